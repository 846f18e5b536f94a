"""The ever coarser grids of a multigrid cycle. Arrays are `(z, member, y, x)`.

Layers are thin and so tightly coupled: each column is solved whole, and only the plan view is
coarsened. Cells that are not free have no couplings and no leak.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.stencil import sides

DAMPING = 0.85
# Of the residual before the last step of conjugate gradients, relative to the first.
PRECISION = {torch.float32: 2e-6, torch.float64: 2e-11}
# Where the cycle misses some errors, the residual hides them, by a factor that grows as the square
# of the iterations. So beyond the usual number, the precision is tightened by as much.
USUAL_ITERATIONS, MOST_ITERATIONS = 14, 2000
_COARSE_SHARE = 0.5  # Centres that lie twice as far apart conduct half as well.


def _every_other(values: Tensor, axis: int, start: int) -> Tensor:
    return values[:, :, start::2] if axis == 2 else values[..., start::2]


def _paired(values: Tensor, *axes: int) -> Tensor:
    for axis in axes:
        values, second = _every_other(values, axis, 0).clone(), _every_other(values, axis, 1)
        values.narrow(axis, 0, second.shape[axis]).add_(second)
    return values


class MultigridLevel(NamedTuple):
    """Each cell's leak, and the conductances of the inner faces along z, y and x."""

    leak: Tensor
    faces: list[Tensor]

    def coarser(self) -> "MultigridLevel":
        vertical, along_y, along_x = self.faces
        faces = [
            _paired(vertical, 2, 3),
            _COARSE_SHARE * _paired(_every_other(along_y, 2, 1), 3),
            _COARSE_SHARE * _paired(_every_other(along_x, 3, 1), 2),
        ]
        return MultigridLevel(_paired(self.leak, 2, 3), faces)

    def columns(self) -> tuple[Tensor, Tensor]:
        """The share that each layer passes to the one above, and the damped reciprocal pivots.

        Elimination runs from the bottom up, and never subtracts.
        """
        lost, vertical = self.leak.clone(), self.faces[0]
        for axis, face in enumerate(self.faces[1:], start=2):
            for side in sides(lost, axis):
                side += face
        shares, layers = torch.empty_like(vertical), lost.unbind()
        for z, (face, share) in enumerate(zip(vertical, shares, strict=True)):
            torch.div(face, layers[z] + face, out=share).nan_to_num_(0.0)
            layers[z + 1].addcmul_(share, layers[z])
        lost[:-1] += vertical
        return shares, torch.where(lost > 0, DAMPING / lost, 0.0)


class FreeCells:
    """The unknowns of a grid, which are its free cells in their own order."""

    def __init__(self, free: np.ndarray, face_cells: np.ndarray, device: torch.device) -> None:
        self.shape, self.cells = free.shape, torch.tensor(np.flatnonzero(free), device=device)
        self._inner = torch.tensor(free.ravel()[face_cells].all(1, keepdims=True), device=device)

    def finest(self, leak: Tensor, faces: Tensor) -> MultigridLevel:
        """From `(unknown, member)` and `(face, member)`."""
        members, shapes = leak.shape[1], self.shape - np.eye(3, dtype=int)
        everywhere = leak.new_zeros(int(np.prod(self.shape)), members)
        everywhere[self.cells] = leak
        parts = everywhere, *(faces * self._inner).split(shapes.prod(1).tolist())
        leak, *by_axis = (
            part.view(*shape, members).movedim(3, 1).contiguous()
            for part, shape in zip(parts, (self.shape, *shapes), strict=True)
        )
        return MultigridLevel(leak, by_axis)
