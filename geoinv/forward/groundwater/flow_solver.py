"""Heads and flows in every cell of an aquifer."""

from geoinv.forward.groundwater.linear.solver import FlowSolver

__all__ = ["FlowSolver"]
