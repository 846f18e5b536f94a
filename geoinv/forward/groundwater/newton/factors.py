"""Sparse LU of the Jacobian of the water balance, for Newton's method, in PyTorch.

Entry `(i, j)` of the matrix is how the net outflow of unknown i grows with the head of unknown j,
in m²/s. A *link* is a pair of unknowns between which water flows. Water that leaves one end enters
the other, so the matrix is given in two parts:

- the *outflow derivatives*, how the flow out of each end of a link grows with that end's head. Each
  adds to the diagonal of its end's column, and is subtracted in the other end's row;
- the *column sums*, which the links do not change. They come from storage and boundaries.

A cell with a fixed head is not solved for: its solution is zero. Tensors have the members of the
ensemble last.
"""

from typing import Protocol

import numpy as np
from torch import Tensor

from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.linalg.fronts import FrontSolver
from geoinv.linalg.lu_torch import TorchLU


class LUFactor(Protocol):
    """The factored matrices of one batch of members."""

    def solve(self, right: Tensor) -> Tensor:
        """Solve for right-hand sides `(unknown, member)`, perhaps in single precision."""

    def solve_many(self, right: Tensor) -> Tensor:
        """Solve for `(unknown, member, column)`, whose members may be only the factor's first."""


class TorchFactors:
    """Factors the Jacobians of one model, whose pattern all members and time steps share.

    Attributes:
        bytes_each: the memory that factoring takes for one member.
    """

    def __init__(self, layout: Layout) -> None:
        self._lu = TorchLU(layout.tree, layout.edges, layout.device)
        self._links = layout.links
        # An edge is a pair of coupled unknowns, which several links may share.
        self._edge_count = edge_count = len(layout.edges)
        unknowns = len(layout.nodes)
        links = layout.links.cpu().numpy()
        edge_keys = layout.edges @ [unknowns, 1]
        link_keys = links.min(0) * unknowns + links.max(0)
        order = np.append(edge_keys.argsort(), 0)
        edge_of_link = order[np.sort(edge_keys).searchsorted(link_keys)]

        # The edges' entries above the diagonal come first, and then those below it. A derivative
        # stands in the column of its end. A last place takes links from an unknown to itself.
        other_ends = links[::-1]
        places = edge_of_link + edge_count * (links < other_ends)
        self._places = layout.tensor(np.where(links == other_ends, 2 * edge_count, places).ravel())
        self._ends_differ = layout.tensor((links != other_ends)[..., None])
        self.bytes_each = 8 * self._lu.footprint

    def factor(
        self, column_sums: Tensor, outflow_derivatives: Tensor, fixed: Tensor, adjoint: bool = False
    ) -> LUFactor:
        """Factor each member's matrix.

        Args:
            column_sums: `(unknown, member)`.
            outflow_derivatives: `(2, link, member)`, for the two ends of each link.
            fixed: bool `(unknown, 1)`, whether the head is fixed.
            adjoint: whether the factor is to solve with the transpose.
        """
        derivatives = outflow_derivatives * self._ends_differ
        diagonal = column_sums.index_add(0, self._links.flatten(), derivatives.flatten(0, 1))
        # A link to a fixed head adds to the diagonal alone.
        between_free = (derivatives * ~fixed[self._links].any(0)).flatten(0, 1)
        entries = column_sums.new_zeros(2 * self._edge_count + 1, column_sums.shape[1])
        entries.index_add_(0, self._places, -between_free)
        triangles = entries[:-1].unflatten(0, (2, self._edge_count))
        upper, lower = triangles.flip(0) if adjoint else triangles
        return _TorchFactor(self._lu.factor(diagonal.masked_fill(fixed, 1), upper, lower), fixed)


class _TorchFactor:
    """An `LUFactor` around a solver that has the members first. Fixed heads get zero."""

    def __init__(self, solver: FrontSolver, fixed: Tensor) -> None:
        self._solver = solver
        self._fixed = fixed

    def solve(self, right: Tensor) -> Tensor:
        """Solve for right-hand sides `(unknown, member)`."""
        by_member = right.masked_fill(self._fixed, 0).T.contiguous()
        return self._solver.solve(by_member).T.contiguous()

    def solve_many(self, right: Tensor) -> Tensor:
        """Solve for right-hand sides `(unknown, member, column)`."""
        by_member = right.masked_fill(self._fixed[..., None], 0).transpose(0, 1).contiguous()
        return self._solver.solve_many(by_member).transpose(0, 1).contiguous()
