"""Scores of ensembles, verdicts on results, geological statistics and pumping-test analysis."""
