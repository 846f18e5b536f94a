"""Randomised maximum likelihood by Gauss–Newton steps."""
