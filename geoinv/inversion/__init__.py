"""Methods that condition a prior on observations."""
