"""The solver for linear flow on a rectangular grid, which needs no time stepping."""
