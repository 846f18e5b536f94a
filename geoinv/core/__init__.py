"""Grids, observations, problems, results and the roles that everything else plays."""
