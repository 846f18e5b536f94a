"""The ever coarser grids of a multigrid cycle, which the PyTorch and CPU solvers share.

Arrays are `(z, member, y, x)`, with one matrix for each member of an ensemble. A matrix is given
by the conductances between cells, and by its row sums, which come from storage and boundaries.
A cell is "free" if its value is unknown; any other has no conductances and a row sum of zero.

Layers are thin and so tightly coupled: each vertical column is solved whole, and only the plan view
is coarsened.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.stencil import sides

DAMPING = 0.85  # The share of a Jacobi correction that a smoothing step applies.
# The residual to reach before the last step of conjugate gradients, relative to the first.
PRECISION = {torch.float32: 2e-6, torch.float64: 2e-11}
# Where the cycle misses some errors, the residual hides them, by a factor that grows as the square
# of the iterations. So beyond the usual number, the precision is tightened by as much.
USUAL_ITERATIONS = 14
MOST_ITERATIONS = 2000
_COARSE_SHARE = 0.5  # Centres that lie twice as far apart conduct half as well.
_Y_AXIS, _X_AXIS = 2, 3


def _every_other(values: Tensor, axis: int, start: int) -> Tensor:
    return values[:, :, start::2] if axis == _Y_AXIS else values[..., start::2]


def _sum_pairs(values: Tensor, *axes: int) -> Tensor:
    """Add neighbours two by two along each axis. An odd one at the end stays alone."""
    for axis in axes:
        second = _every_other(values, axis, 1)
        values = _every_other(values, axis, 0).clone()
        values.narrow(axis, 0, second.shape[axis]).add_(second)
    return values


class MultigridLevel(NamedTuple):
    """The matrix of one grid.

    Attributes:
        row_sums: for each cell, its diagonal entry less its conductances to other cells.
        faces: the conductances of the inner faces along z, y and x.
    """

    row_sums: Tensor
    faces: list[Tensor]

    def coarser(self) -> "MultigridLevel":
        """Return the level in which each 2 × 2 cells of a layer are merged into one."""
        vertical, along_y, along_x = self.faces
        # Every other lateral face lies inside a merged cell, and drops out.
        faces = [
            _sum_pairs(vertical, _Y_AXIS, _X_AXIS),
            _COARSE_SHARE * _sum_pairs(_every_other(along_y, _Y_AXIS, 1), _X_AXIS),
            _COARSE_SHARE * _sum_pairs(_every_other(along_x, _X_AXIS, 1), _Y_AXIS),
        ]
        return MultigridLevel(_sum_pairs(self.row_sums, _Y_AXIS, _X_AXIS), faces)

    def factor_columns(self) -> tuple[Tensor, Tensor]:
        """Factor the tridiagonal matrix of every vertical column of cells.

        Return the multipliers, which are the share of its right-hand side that each layer passes to
        the one above, and `DAMPING` over the pivots. Elimination runs from the bottom up, and never
        subtracts.
        """
        vertical = self.faces[0]
        # Each pivot is built up without its face to the layer above, which is added last.
        pivots = self.row_sums.clone()
        for axis, face in enumerate(self.faces[1:], start=_Y_AXIS):
            for side in sides(pivots, axis):
                side += face
        multipliers = torch.empty_like(vertical)
        layers = pivots.unbind()
        for z, (face, multiplier) in enumerate(zip(vertical, multipliers, strict=True)):
            torch.div(face, layers[z] + face, out=multiplier).nan_to_num_(0.0)
            layers[z + 1].addcmul_(multiplier, layers[z])
        pivots[:-1] += vertical
        return multipliers, torch.where(pivots > 0, DAMPING / pivots, 0.0)


class FreeCells:
    """The base of the multigrid solvers, whose unknowns are a grid's free cells in flat order.

    Args:
        free: bool `(z, y, x)`.
        face_cells: `(face, 2)`, the cells of every inner face, along z, then y and then x.
    """

    def __init__(self, free: np.ndarray, face_cells: np.ndarray, device: torch.device) -> None:
        self.shape = free.shape
        self.cells = torch.tensor(np.flatnonzero(free), device=device)
        joins_free_cells = free.ravel()[face_cells].all(1, keepdims=True)
        self._joins_free_cells = torch.tensor(joins_free_cells, device=device)

    def finest(self, row_sums: Tensor, faces: Tensor) -> MultigridLevel:
        """Lay `row_sums`, `(unknown, member)`, and `faces`, `(face, member)`, out on the grid."""
        members = row_sums.shape[1]

        def on_grid(values: Tensor, shape: Iterable[int]) -> Tensor:
            return values.view(*shape, members).movedim(3, 1).contiguous()

        all_row_sums = row_sums.new_zeros(int(np.prod(self.shape)), members)
        all_row_sums[self.cells] = row_sums
        face_shapes = self.shape - np.eye(3, dtype=int)
        faces_by_axis = (faces * self._joins_free_cells).split(face_shapes.prod(1).tolist())
        return MultigridLevel(
            row_sums=on_grid(all_row_sums, self.shape),
            faces=list(map(on_grid, faces_by_axis, face_shapes)),
        )
