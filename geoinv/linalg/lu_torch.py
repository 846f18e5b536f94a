"""Sparse LU in PyTorch, for matrices that are not symmetric.

Pivots are only sought within a front, which is safe for diagonally dominant matrices.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.dissection import Dissection
from geoinv.linalg.fronts import Fronts, FrontSolver, Panel


class TorchLU(Fronts):
    """`face_cells` `(face, 2)` are the cells before and after each face."""

    def __init__(self, tree: Dissection, face_cells: np.ndarray, device: torch.device) -> None:
        super().__init__(tree, device)
        rows, before = tree.cells[self.ends[0].cpu().numpy()], face_cells[tree.couplings[:, 0], 0]
        from_after = np.zeros(len(face_cells), bool)
        from_after[tree.couplings[:, 0]] = rows != before
        self._from_after = torch.tensor(from_after, device=device)[:, None]

    def by_side(self, forward: Tensor, backward: Tensor) -> tuple[Tensor, Tensor]:
        """The entries below the diagonal, and those above it."""
        after = self._from_after
        return torch.where(after, backward, forward), torch.where(after, forward, backward)

    def factor(self, diagonal: Tensor, forward: Tensor, backward: Tensor) -> FrontSolver:
        """`forward` `(face, member)` is the entry in the row of the cell before the face."""
        lower, upper = self.by_side(forward, backward)
        diagonal = torch.cat([diagonal, torch.ones_like(diagonal[:1])]).T
        panels, update, below = [], diagonal, None
        for tier in reversed(self.tiers):
            front = self.assembled(tier, diagonal, lower, upper, below, update)
            pivots = tier.pivots.shape[1]
            inverse = torch.linalg.inv_ex(front[:, :pivots, :pivots]).inverse
            left, negated = front[:, pivots:, :pivots], -inverse.mT
            right = front[:, :pivots, pivots:].mT @ negated
            update, below = front[:, pivots:, pivots:].baddbmm(left, right.mT), tier
            panels.append(Panel(negated @ left.mT, torch.cat([inverse.mT, right], dim=1)))
        return FrontSolver(self, panels[::-1])
