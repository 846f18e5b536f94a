"""The translation of a MODFLOW 6 simulation to a `System` for the built-in solvers."""
