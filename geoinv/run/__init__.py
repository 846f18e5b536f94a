"""The driver, its checkpoints and its output folder."""
