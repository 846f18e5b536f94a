"""Transport of an inert solute in steady flow, by finite volumes.

`solver` builds the equations, `stepping` integrates them in time, and `concentrations` holds the
forward model that uses both.
"""
