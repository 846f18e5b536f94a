"""Sparse LU of a balance's slopes, in PyTorch. Tensors have the members last.

Water that leaves one cell enters another, so the matrix is given by its `slopes` along the links
and each column's sum, its `leak`. A fixed cell is no unknown: its solution is zero.
"""

from typing import Protocol

import numpy as np
from torch import Tensor

from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.linalg.fronts import FrontSolver
from geoinv.linalg.lu_torch import TorchLU


class LUFactor(Protocol):
    def solve(self, right: Tensor) -> Tensor:
        """`(unknown, member)`, perhaps in single precision."""

    def solve_many(self, right: Tensor) -> Tensor:
        """Solve for `(unknown, member, column)`, whose members may be only the factor's first."""


class TorchFactors:
    def __init__(self, layout: Layout) -> None:
        self._lu, count = TorchLU(layout.tree, layout.edges, layout.device), len(layout.nodes)
        self._links, self._edges = layout.links, len(layout.edges)
        links, keys = layout.links.cpu().numpy(), layout.edges @ [count, 1]
        order = np.append(keys.argsort(), 0)
        edge = order[np.sort(keys).searchsorted(links.min(0) * count + links.max(0))]
        # A link's slope stands in the column of its own end. The last place takes what has none.
        places = edge + len(keys) * (links < links[::-1])
        self._places = layout.tensor(np.where(links == links[::-1], 2 * len(keys), places).ravel())
        self._distinct = layout.tensor((links != links[::-1])[..., None])
        self.bytes_each = 8 * self._lu.footprint

    def factor(
        self, leak: Tensor, slopes: Tensor, fixed: Tensor, adjoint: bool = False
    ) -> LUFactor:
        """`fixed` is bool `(unknown, 1)`. For the `adjoint`, it solves with the transpose."""
        slopes = slopes * self._distinct
        diagonal = leak.index_add(0, self._links.flatten(), slopes.flatten(0, 1))
        joined = (slopes * ~fixed[self._links].any(0)).flatten(0, 1)
        entries = leak.new_zeros(2 * self._edges + 1, leak.shape[1])
        sides = entries.index_add_(0, self._places, -joined)[:-1].unflatten(0, (2, self._edges))
        forward, backward = sides.flip(0) if adjoint else sides
        return _TorchFactor(
            self._lu.factor(diagonal.masked_fill(fixed, 1), forward, backward), fixed
        )


class _TorchFactor:
    def __init__(self, rows: FrontSolver, fixed: Tensor) -> None:
        self._rows, self._fixed = rows, fixed

    def solve(self, right: Tensor) -> Tensor:
        return self._rows.solve(right.masked_fill(self._fixed, 0).T.contiguous()).T.contiguous()

    def solve_many(self, right: Tensor) -> Tensor:
        by_member = right.masked_fill(self._fixed[..., None], 0).transpose(0, 1).contiguous()
        return self._rows.solve_many(by_member).transpose(0, 1).contiguous()
