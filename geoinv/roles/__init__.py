"""The parts of an inversion, and all that each may ask of another."""
