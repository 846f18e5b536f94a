"""Advective particle tracking by Pollock's method."""
