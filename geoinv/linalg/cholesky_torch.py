"""Multifrontal sparse Cholesky in PyTorch, for the flow equations of many members at once.

Nested dissection orders the unknowns in a tree. Each node has a small dense matrix, its "front",
over the unknowns that it eliminates (its "pivots") and the "others" that they couple to. It passes
the Schur complement, its "update", to its parent. The nodes of one depth form a "tier", which is
eliminated as one batch.

The matrix is given by its conductances and its row sums, which come from storage and boundaries.
As in the CPU kernel, a diagonal entry is formed as the row sum plus the conductances that remain.
Only the small blocks of pivots subtract, and they are inverted in float64, so float32 keeps its
digits elsewhere.
"""

import torch
from torch import Tensor

from geoinv.linalg.factor import SolvingFactor
from geoinv.linalg.fronts import Fronts, FrontSolver, Panel


class TorchCholesky(Fronts):
    """Factors batches of symmetric matrices that have the pattern of one dissection."""

    def factor(self, row_sums: Tensor, faces: Tensor) -> SolvingFactor:
        """Factor each member's matrix, in the precision of the arguments.

        Args:
            row_sums: `(unknown, member)`.
            faces: the conductances `(face, member)`, which are minus the off-diagonal entries.
        """
        # The padding of the fronts points at one spare unknown, whose row sum is 1.
        row_sums = torch.cat([row_sums, torch.ones_like(row_sums[:1])]).T.contiguous()
        panels = []
        tier_below = None
        update = row_sums  # A placeholder, since the deepest tier gets no update.
        for tier in reversed(self.tiers):
            # The fronts hold positive conductances, and only their strict lower triangles are read.
            front = self.assembled(tier, row_sums, faces, None, tier_below, update)
            pivots = tier.pivots.shape[1]
            to_others = front[:, pivots:, :pivots]
            pivot_row_sums = row_sums[:, tier.pivots].flatten(0, 1)

            # Build the matrix among the pivots, and invert its Cholesky factor.
            block = front[:, :pivots, :pivots].tril(-1).double()
            block = block + block.mT
            block = (block.sum(2) + (pivot_row_sums + to_others.sum(1))).diag_embed() - block
            root = torch.linalg.cholesky_ex(block).L
            identity = torch.eye(pivots, dtype=root.dtype, device=root.device)
            inverse = torch.linalg.solve_triangular(root, identity, upper=False).to(row_sums.dtype)

            # Eliminating the pivots joins the other unknowns, and adds to their row sums.
            panel = to_others @ inverse.mT
            update = front[:, pivots:, pivots:].baddbmm(panel, panel.mT)
            back_substitution = torch.cat([inverse.mT, panel], dim=1) @ inverse
            forward_substitution = back_substitution[:, pivots:].mT
            panels.append(Panel(forward_substitution, back_substitution))
            increments = (pivot_row_sums[:, None] @ forward_substitution).view(len(row_sums), -1)
            row_sums.index_add_(1, tier.others.flatten(), increments)
            tier_below = tier
        solver = FrontSolver(self, panels[::-1])
        return SolvingFactor(lambda right, _slack: solver.solve(right), row_sums.dtype)
