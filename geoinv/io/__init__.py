"""Readers and writers of tables, grids and results.

The rest of geoinv holds every grid as `(z, y, x)` with ascending coordinates. Many file formats
order their cells differently, and this package is the only code that flips axes to suit them.
"""
