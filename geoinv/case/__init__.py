"""Turn a case file, or a shipped experiment, into a problem, an objective and a method.

A case is the description of a site and of what to do with it, written in YAML. It passes through
three stages: `config` merges it with the defaults and the command line into a plain dictionary,
`schema` checks that dictionary and makes typed settings of it, and `builders` makes the grid, the
prior, the forward model and the other objects from those settings.
"""
