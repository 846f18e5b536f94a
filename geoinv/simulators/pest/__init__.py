"""The control, template and instruction files of PEST."""
