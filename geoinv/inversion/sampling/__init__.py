"""Markov chains, sequential Monte Carlo and importance sampling."""
