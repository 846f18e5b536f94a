"""Multifrontal sparse LU in PyTorch, for unsymmetric matrices such as those of transport.

Nested dissection orders the unknowns in a tree. Each node has a small dense matrix, its "front",
over the unknowns that it eliminates (its "pivots") and the later ones that they couple to. It
passes the Schur complement, its "update", to its parent. The nodes of one depth form a "tier",
which is eliminated as one batch, for all members of an ensemble at once.

Rows are exchanged only within a front, which is safe for diagonally dominant matrices.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.dissection import Dissection
from geoinv.linalg.fronts import Fronts, FrontSolver, Panel


class TorchLU(Fronts):
    """Factors batches of matrices that have the pattern of the dissection `tree`.

    `face_cells`, `(face, 2)`, are the cells before and after each face.
    """

    def __init__(self, tree: Dissection, face_cells: np.ndarray, device: torch.device) -> None:
        super().__init__(tree, device)
        faces = tree.couplings[:, 0]
        # The row of a face's entry below the diagonal is that of the cell eliminated later.
        later_cells = tree.cells[self.ends[0].cpu().numpy()]
        lower_is_backward = np.zeros(len(face_cells), bool)
        lower_is_backward[faces] = later_cells != face_cells[faces, 0]
        self._lower_is_backward = torch.tensor(lower_is_backward, device=device)[:, None]

    def by_side(self, forward: Tensor, backward: Tensor) -> tuple[Tensor, Tensor]:
        """Sort each face's two entries into those below and those above the diagonal."""
        lower = torch.where(self._lower_is_backward, backward, forward)
        upper = torch.where(self._lower_is_backward, forward, backward)
        return lower, upper

    def factor(self, diagonal: Tensor, forward: Tensor, backward: Tensor) -> FrontSolver:
        """Factor each member's matrix, and return a solver for it.

        Args:
            diagonal: `(unknown, member)`.
            forward: `(face, member)`, the entry in the row of the cell before the face.
            backward: likewise, in the row of the cell after it.
        """
        lower, upper = self.by_side(forward, backward)
        # The padding of the fronts points at one spare unknown, whose diagonal entry is 1.
        diagonal = torch.cat([diagonal, torch.ones_like(diagonal[:1])]).T
        panels = []
        tier_below = None
        update = diagonal  # A placeholder, since the deepest tier gets no update.
        for tier in reversed(self.tiers):
            # With the pivots first, a front is [[A, B], [C, D]], and its update D - C A⁻¹ B.
            front = self.assembled(tier, diagonal, lower, upper, tier_below, update)
            pivots = tier.pivots.shape[1]
            inverse = torch.linalg.inv_ex(front[:, :pivots, :pivots]).inverse
            lower_left = front[:, pivots:, :pivots]
            negated_inverse = -inverse.mT
            solved_upper_right = front[:, :pivots, pivots:].mT @ negated_inverse  # -(A⁻¹ B)ᵀ
            update = front[:, pivots:, pivots:].baddbmm(lower_left, solved_upper_right.mT)
            forward_substitution = negated_inverse @ lower_left.mT
            back_substitution = torch.cat([inverse.mT, solved_upper_right], dim=1)
            panels.append(Panel(forward_substitution, back_substitution))
            tier_below = tier
        return FrontSolver(self, panels[::-1])
