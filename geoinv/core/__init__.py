"""What every other part builds on: grids, settings, random keys and exceptions."""
