"""Build the objects that a case describes: its grid, prior, forward model, data and method.

The builders take settings that `geoinv.case.schema` has already checked, read the files that those
settings name, and call the same classes that a user would call from Python.
"""
