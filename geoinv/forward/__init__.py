"""Forward models, which turn a batch of fields into a batch of predictions.

A field holds one value for each cell of the grid, such as a facies code or a log conductivity. The
fields of a batch are its members, and are `(member, z, y, x)` together.
"""
