"""Scores and geological statistics."""
