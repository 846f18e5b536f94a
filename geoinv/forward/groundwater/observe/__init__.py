"""The observation operator: from heads at the nodes to the rows of an observation table."""
