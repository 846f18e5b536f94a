"""Readers and writers; the only code that flips axes."""
