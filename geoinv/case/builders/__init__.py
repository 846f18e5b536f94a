"""Building the objects that the sections of a case describe."""
