"""The solver for any groundwater system, by Newton's method in each time step."""
