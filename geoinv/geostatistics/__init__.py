"""Two-point geostatistics: variograms, covariances, kriging and Gaussian simulation.

Points are `(..., point, axis)`, with the axes in the order x, y, z.
"""
