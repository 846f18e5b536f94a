"""Observations, their errors, and the choice of which of them are fitted."""
