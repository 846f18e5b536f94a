"""Storing and reading results, checkpoints and generators."""
