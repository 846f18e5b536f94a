"""Direct Sampling on Gaussian pyramids."""
