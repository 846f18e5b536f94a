"""Declare and check the keys of a case file, as frozen pydantic models.

The same declarations give the command line's help, the manual's tables and a JSON Schema.
"""
