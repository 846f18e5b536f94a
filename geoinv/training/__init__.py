"""Training a generator with Lightning."""
