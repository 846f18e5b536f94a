"""Readers and writers of gridded data: GSLIB, NetCDF, NumPy, rasters, pictures and contours.

`reading` and `exports` are the entry points. `placing` lays a file's cells on a model's grid.
"""
