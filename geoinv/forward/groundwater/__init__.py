"""The built-in groundwater model: one description of an aquifer, and two solvers for it."""
