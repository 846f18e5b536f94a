"""Sparse Cholesky in PyTorch."""

import torch
from torch import Tensor

from geoinv.forward.flow.fronts import Fronts, FrontSolver, Panel
from geoinv.forward.flow.krylov import SolvingFactor


class TorchCholesky(Fronts):
    def factor(self, leak: Tensor, faces: Tensor) -> SolvingFactor:
        """The matrix has minus `(face, member)` off the diagonal, and row sums `leak`."""
        diagonal, inner = leak, faces[self.faces]
        for ends in self.ends:
            diagonal = diagonal.index_add(0, ends, inner)
        diagonal = torch.cat([diagonal, torch.ones_like(diagonal[:1])]).T
        panels, update, below, lower = [], diagonal, None, -faces
        for tier in reversed(self.tiers):
            front = self.assembled(tier, diagonal, lower, None, below, update)
            pivots = tier.pivots.shape[1]
            # Only lower triangles are filled, and only those are read.
            root = torch.linalg.cholesky_ex(front[:, :pivots, :pivots].mT, upper=True).L.mT
            identity = torch.eye(pivots, dtype=root.dtype, device=root.device)
            inverse = torch.linalg.solve_triangular(root, identity, upper=False)
            panel = front[:, pivots:, :pivots] @ inverse.mT
            update, below = front[:, pivots:, pivots:].baddbmm(panel, panel.mT, alpha=-1), tier
            up = torch.cat([inverse.mT, -panel], dim=1) @ inverse
            panels.append(Panel(up[:, pivots:].mT, up))
        return SolvingFactor(FrontSolver(self, panels[::-1]).solve)
