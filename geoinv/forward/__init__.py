"""Models from a batch of fields to a batch of predictions."""
