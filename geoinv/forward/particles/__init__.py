"""Particle tracking by Pollock's method: capture zones, and random walks that add dispersion.

Each tracker is defined in PyTorch, in a module `*_torch`, and has a faster compiled counterpart for
the CPU, in a module `*_cpu`.
"""
