"""Reading and writing grids, rasters and contours."""
