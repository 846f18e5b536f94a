"""Sparse Cholesky in PyTorch.

As in the CPU kernel, a diagonal is the sum of a leak and the couplings that remain. Only the small
blocks of pivots subtract, and they are inverted in float64, so float32 keeps its digits elsewhere.
"""

import torch
from torch import Tensor

from geoinv.linalg.factor import SolvingFactor
from geoinv.linalg.fronts import Fronts, FrontSolver, Panel


class TorchCholesky(Fronts):
    def factor(self, leak: Tensor, faces: Tensor) -> SolvingFactor:
        """The matrix has minus `(face, member)` off the diagonal, and row sums `leak`.

        It works in the precision of its arguments.
        """
        leak = torch.cat([leak, torch.ones_like(leak[:1])]).T.contiguous()
        panels, update, below = [], leak, None
        for tier in reversed(self.tiers):
            # Only strict lower triangles are read.
            front = self.assembled(tier, leak, faces, None, below, update)
            pivots = tier.pivots.shape[1]
            outward, lost = front[:, pivots:, :pivots], leak[:, tier.pivots].flatten(0, 1)
            block = front[:, :pivots, :pivots].tril(-1).double()
            block = block + block.mT
            block = (block.sum(2) + (lost + outward.sum(1))).diag_embed() - block
            root = torch.linalg.cholesky_ex(block).L
            identity = torch.eye(pivots, dtype=root.dtype, device=root.device)
            inverse = torch.linalg.solve_triangular(root, identity, upper=False).to(leak.dtype)
            panel = outward @ inverse.mT
            update, below = front[:, pivots:, pivots:].baddbmm(panel, panel.mT), tier
            up = torch.cat([inverse.mT, panel], dim=1) @ inverse
            panels.append(Panel(up[:, pivots:].mT, up))
            passed = (lost[:, None] @ panels[-1].down).view(len(leak), -1)
            leak.index_add_(1, tier.others.flatten(), passed)
        solver = FrontSolver(self, panels[::-1])
        return SolvingFactor(lambda right, _slack: solver.solve(right), leak.dtype)
