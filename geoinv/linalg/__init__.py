"""Sparse linear algebra for batches of matrices that share one pattern."""
