"""Conjugate gradients with a multigrid cycle, for grids too large to factor.

Layers are thin and so tightly coupled: each column is solved whole, and only the plan view is
coarsened. Arrays are `(z, member, y, x)`. Cells that are not free have no couplings and no leak.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from geoinv.forward.flow.krylov import SolvingFactor
from geoinv.forward.flow.network import sides

BYTES_PER_CELL = 400
_AXES, _PLAN = (0, 2, 3), (2, 3)
_DAMPING, _DENSE_CELLS = 0.85, 512
_COARSE_SHARE = 0.5  # Centres that lie twice as far apart conduct half as well.
_PRECISION = {torch.float32: 1e-6, torch.float64: 1e-11}
_MOST_ITERATIONS, _ITERATIONS_BETWEEN_SYNCS = 2000, 2


def _every_other(values: Tensor, axis: int, start: int) -> Tensor:
    return values[:, :, start::2] if axis == 2 else values[..., start::2]


def _paired(values: Tensor, axes: list[int]) -> Tensor:
    for axis in axes:
        values = _every_other(values, axis, 0) + _every_other(values, axis, 1)
    return values


class _Dense:
    """The coarsest level."""

    def __init__(self, leak: Tensor, faces: list[Tensor]) -> None:
        (nz, members, ny, nx), device = leak.shape, leak.device
        cells = torch.arange(nz * ny * nx, device=device).view(nz, 1, ny, nx)
        matrix = leak.new_zeros(members, cells.numel(), cells.numel(), dtype=torch.float64)
        for axis, face in zip(_AXES, faces, strict=True):
            before, after = (each.flatten() for each in sides(cells, axis))
            matrix[:, before, after] = matrix[:, after, before] = -self._rows(face).double()
        diagonal = self._rows(leak) - matrix.sum(2)
        matrix.diagonal(dim1=1, dim2=2).copy_(diagonal.masked_fill(diagonal == 0, 1))
        self._inverse = torch.linalg.inv_ex(matrix).inverse.to(leak.dtype)

    @staticmethod
    def _rows(values: Tensor) -> Tensor:
        return values.movedim(1, 0).flatten(1)

    def cycle(self, right: Tensor) -> Tensor:
        solved = self._rows(right)[:, None] @ self._inverse
        return solved.view(right.shape[1], len(right), *right.shape[2:]).movedim(0, 1)


class _Level:
    def __init__(self, leak: Tensor, faces: list[Tensor]) -> None:
        self._shape = ny, nx = leak.shape[2:]
        self._halved = [axis for axis in _PLAN if leak.shape[axis] > 1]
        margins = (0, nx % 2 * (nx > 1), 0, ny % 2 * (ny > 1))
        leak, vertical, *self._lateral = (pad(each, margins) for each in (leak, *faces))
        self._factor_columns(leak, vertical)
        self._right, self._x, self._work = torch.zeros_like(leak), *leak.new_empty(2, *leak.shape)
        self._slices = self._x.unbind(), self._work.unbind()
        self._neighbours = [
            (target, face, source)
            for axis, face in zip(_PLAN, self._lateral, strict=True)
            for target, source in zip(
                sides(self._work, axis), sides(self._x, axis)[::-1], strict=True
            )
        ]
        coarse_faces = [_paired(vertical, self._halved)] + [
            _COARSE_SHARE
            * _paired(_every_other(face, axis, 1), [a for a in self._halved if a != axis])
            for axis, face in zip(_PLAN, self._lateral, strict=True)
        ]
        self._coarse = _level(_paired(leak, self._halved), coarse_faces)

    def _factor_columns(self, leak: Tensor, vertical: Tensor) -> None:
        """Elimination from the bottom up, which never subtracts."""
        lost = leak.clone()
        for axis, face in zip(_PLAN, self._lateral, strict=True):
            for side in sides(lost, axis):
                side += face
        self._shares = []
        for z, face in enumerate(vertical):
            self._shares.append((face / (lost[z] + face)).nan_to_num(0.0))
            lost[z + 1].addcmul_(self._shares[z], lost[z])
        lost[:-1] += vertical
        self._steps = torch.where(lost > 0, _DAMPING / lost, 0.0)

    def _solve_columns(self, values: Tensor, layers: tuple[Tensor, ...]) -> None:
        """In place, and damped."""
        for z, share in enumerate(self._shares):
            layers[z + 1].addcmul_(share, layers[z])
        values.mul_(self._steps)
        for z in reversed(range(len(self._shares))):
            layers[z].addcmul_(self._shares[z], layers[z + 1])

    def _add_neighbours(self) -> None:
        for target, face, source in self._neighbours:
            target.addcmul_(face, source)

    def cycle(self, right: Tensor) -> Tensor:
        """An approximate solution, which the next call overwrites."""
        (ny, nx), x, work = self._shape, self._x, self._work
        if right.shape != x.shape:
            self._right[..., :ny, :nx], right = right, self._right
        self._solve_columns(x.copy_(right), self._slices[0])
        torch.mul(right, 1 - _DAMPING, out=work)
        self._add_neighbours()
        change = self._coarse.cycle(_paired(work, self._halved))
        change = torch.stack([change, change], -1).flatten(3) if nx > 1 else change
        x.unflatten(2, (change.shape[2], -1)).add_(change[:, :, :, None])
        work.copy_(right)
        self._add_neighbours()
        self._solve_columns(work, self._slices[1])
        return work.add_(x, alpha=1 - _DAMPING)[..., :ny, :nx]


def _level(leak: Tensor, faces: list[Tensor]) -> _Level | _Dense:
    nz, _, ny, nx = leak.shape
    return (_Dense if nz * ny * nx <= max(_DENSE_CELLS, nz) else _Level)(leak, faces)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(_AXES, keepdim=True)


def _conjugate_gradients(
    leak: Tensor, faces: list[Tensor], finest: _Level | _Dense, rest: Tensor
) -> Tensor:
    """Each member stops on its own; NaN for one that does not converge. `rest` is used up."""
    x, image = torch.zeros_like(rest), torch.empty_like(rest)
    direction = finest.cycle(rest).clone(memory_format=torch.contiguous_format)
    ends = [(*sides(direction, axis), *sides(image, axis)) for axis in _AXES]
    size = _dot(rest, direction)
    enough = _PRECISION[rest.dtype] ** 2 * size
    active = size > enough
    for iteration in range(1, _MOST_ITERATIONS + 1):
        torch.mul(leak, direction, out=image)
        # As flows: a diagonal less its neighbours would lose the leak in single precision.
        for face, (before, after, outflow, inflow) in zip(faces, ends, strict=True):
            drop = before - after
            outflow.addcmul_(face, drop)
            inflow.addcmul_(face, drop, value=-1)
        length = torch.where(active, size / _dot(direction, image), 0.0)
        x.addcmul_(length, direction)
        rest.addcmul_(length, image, value=-1)
        smoothed = finest.cycle(rest)
        earlier, size = size, _dot(rest, smoothed)
        active &= size > enough
        if not iteration % _ITERATIONS_BETWEEN_SYNCS and not active.any():
            break
        torch.addcmul(smoothed, torch.where(active, size / earlier, 0.0), direction, out=direction)
    return x.masked_fill_(active, torch.nan)


class Multigrid:
    """Like `TorchCholesky`, with the free cells in their own order as the unknowns."""

    def __init__(self, free: np.ndarray, face_cells: np.ndarray, device: torch.device) -> None:
        self._shape, self._cells = free.shape, torch.tensor(np.flatnonzero(free), device=device)
        self._inner = torch.tensor(free.ravel()[face_cells].all(1, keepdims=True), device=device)

    def _on_grid(self, rows: Tensor) -> Tensor:
        values = rows.new_zeros(len(rows), int(np.prod(self._shape)))
        values[:, self._cells] = rows
        return values.unflatten(1, self._shape).movedim(0, 1).contiguous()

    def factor(self, leak: Tensor, faces: Tensor) -> SolvingFactor:
        """It iterates in the precision of its arguments."""
        shapes = self._shape - np.eye(3, dtype=int)
        by_axis = [
            part.view(*shape, faces.shape[1]).movedim(3, 1).contiguous()
            for part, shape in zip(
                (faces * self._inner).split(shapes.prod(1).tolist()), shapes, strict=True
            )
        ]
        leak = self._on_grid(leak.T)
        iterate = partial(_conjugate_gradients, leak, by_axis, _level(leak, by_axis))

        def inverse(right: Tensor) -> Tensor:
            scale = right.abs().amax(1, keepdim=True).clamp_min(1e-300)
            x = iterate(self._on_grid((right / scale).to(leak.dtype)))
            return scale * x.movedim(1, 0).flatten(1)[:, self._cells]

        return SolvingFactor(inverse)
