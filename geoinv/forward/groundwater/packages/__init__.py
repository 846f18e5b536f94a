"""The boundaries and wells of a groundwater model, one kind to a file."""
