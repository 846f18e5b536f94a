"""Whole runs, such as an inversion or a calibration: their loop, checkpoints and output folder."""
