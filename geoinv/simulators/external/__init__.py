"""Any program, or a Python function, as a forward model."""
