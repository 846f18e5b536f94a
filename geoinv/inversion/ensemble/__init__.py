"""Ensemble smoothers and filters, which update all members together."""
