"""A trained generator as a prior."""
