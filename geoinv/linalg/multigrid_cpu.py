"""Multigrid as a CPU kernel: one member at a time, with neighbours along x in the vector lanes.

A level is stored as `(y, z, x)`, so that all the work on one y, a *slab*, stays in the cache.
Empty slabs lie between the levels. A cell holds the faces before it, which are zero at the grid's
edge, so no loop needs to know where a row ends.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.cholesky_cpu import MEMBERS, aligned_rows, without_denormals
from geoinv.linalg.factor import SolvingFactor
from geoinv.linalg.multigrid_levels import (
    DAMPING,
    MOST_ITERATIONS,
    PRECISION,
    USUAL_ITERATIONS,
    FreeCells,
    MultigridLevel,
)
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import (
    each_twice,
    lane_sum,
    lanes,
    like,
    multiply_add,
    pair_sums,
    store,
    widen,
)

_LANES = MEMBERS  # The width of `aligned_rows`.
_FIELDS = 12
LEAK, BELOW, SOUTH, WEST, SHARE, STEP, RIGHT, WORK, RESULT, SLAB, DIRECTION, X = range(_FIELDS)
_, load, fill = lanes(numba.float64, _LANES)
load_half = lanes(numba.float64, _LANES // 2).load_as_stored


@inline
def _before(values: np.ndarray, k: int) -> float:
    return load(values[_LANES - 1 :], k - 1)


@inline
def _after(values: np.ndarray, k: int) -> float:
    return load(values[1:], k)


@inline
def _with_neighbours(room: np.ndarray, k: int, slab: int, total: float) -> float:
    south, west, x = room[SOUTH], room[WEST], room[WORK]
    total = multiply_add(load(south, k), load(x, k - slab), total)
    total = multiply_add(load(south, k + slab), load(x, k + slab), total)
    total = multiply_add(load(west, k), _before(x, k), total)
    return multiply_add(_after(west, k), _after(x, k), total)


@kernel(allocates=False)
def _descend(room: np.ndarray, level: np.ndarray, coarse: np.ndarray, last: bool) -> None:
    """Smooth from nothing, and pass what is left of the right-hand side to the coarser level."""
    first, ny, row, slab = level
    right, x, share, step = room[RIGHT], room[WORK], room[SHARE], room[STEP]
    kept = like(load(x, 0), 1 - DAMPING)
    for y in range(ny + 1):
        start = first + y * slab
        if y < ny:
            for k in range(start, start + slab):
                store(x, k, multiply_add(load(share, k), load(x, k - row), load(right, k)))
            for k in range(start + slab - 1, start - 1, -1):
                own = load(x, k) * load(step, k)
                store(x, k, multiply_add(load(share, k + row), load(x, k + row), own))
        if y == 0 or last:
            continue
        target = 2 * (coarse[0] + (y - 1) // 2 * coarse[3])
        for layer in range(start - slab, start, row):
            for j in range(row):
                rest = _with_neighbours(room, layer + j, slab, kept * load(right, layer + j))
                summed = pair_sums(rest)
                if y % 2 == 0:
                    summed = summed + load_half(right, target + j)
                store(right, target + j, summed)
            target += 2 * coarse[2]


@kernel(allocates=False)
def _ascend(room: np.ndarray, level: np.ndarray, coarse: np.ndarray, last: bool) -> float:
    """Add the coarser level's result and smooth again. Returns the result times the right side."""
    first, ny, row, slab = level
    right, x, share, step = room[RIGHT], room[WORK], room[SHARE], room[STEP]
    result, column = room[RESULT], room[SLAB]
    kept, total = like(load(x, 0), 1 - DAMPING), fill(0)
    for y in range(ny + 1):
        start = first + y * slab
        if y < ny and not last:
            source = 2 * (coarse[0] + y // 2 * coarse[3])
            for layer in range(start, start + slab, row):
                for j in range(row):
                    change = each_twice(load_half(result, source + j))
                    store(x, layer + j, load(x, layer + j) + change)
                source += 2 * coarse[2]
        if y == 0:
            continue
        shift, part = start - slab - row, like(kept, 0)
        for k in range(start - slab, start):
            own = _with_neighbours(room, k, slab, load(right, k))
            store(
                column, k - shift, multiply_add(load(share, k), load(column, k - shift - row), own)
            )
        for k in range(start - 1, start - slab - 1, -1):
            own = load(column, k - shift) * load(step, k)
            own = multiply_add(load(share, k + row), load(column, k - shift + row), own)
            store(column, k - shift, own)
            own = multiply_add(kept, load(x, k), own)
            store(result, k, own)
            part = multiply_add(own, load(right, k), part)
        total = total + widen(part, total)
    return lane_sum(total)


@kernel(allocates=False)
def _turn(room: np.ndarray, level: np.ndarray, length: float, memory: float) -> float:
    """Step along the direction and take the next. Its image goes to `WORK`; returns its energy."""
    first, ny, row, slab = level
    x, direction, result, image = room[X], room[DIRECTION], room[RESULT], room[WORK]
    leak, below, south, west = room[LEAK], room[BELOW], room[SOUTH], room[WEST]
    along, carried, total = like(load(x, 0), length), like(load(x, 0), memory), fill(0)
    for y in range(ny + 1):
        start, part = first + y * slab, like(along, 0)
        for k in range(start, start + slab * (y < ny)):
            store(x, k, multiply_add(along, load(direction, k), load(x, k)))
            store(direction, k, multiply_add(carried, load(direction, k), load(result, k)))
        for k in range(start - slab * (y > 0), start):
            own = load(direction, k)
            out = load(leak, k) * own
            out = multiply_add(load(below, k), own - load(direction, k - row), out)
            out = multiply_add(load(below, k + row), own - load(direction, k + row), out)
            out = multiply_add(load(south, k), own - load(direction, k - slab), out)
            out = multiply_add(load(south, k + slab), own - load(direction, k + slab), out)
            out = multiply_add(load(west, k), own - _before(direction, k), out)
            out = multiply_add(_after(west, k), own - _after(direction, k), out)
            store(image, k, out)
            part = multiply_add(own, out, part)
        total = total + widen(part, total)
    return lane_sum(total)


@kernel(allocates=False)
def _conjugate_gradients(
    room: np.ndarray,
    levels: np.ndarray,
    places: np.ndarray,
    given: np.ndarray,
    precision: float,
    out: np.ndarray,
) -> None:
    """`places` are those of the unknowns in a field. All NaN if it does not converge."""
    right, x, direction, last = room[RIGHT], room[X], room[DIRECTION], len(levels) - 1
    first, end = levels[0, 0], levels[0, 0] + levels[0, 1] * levels[0, 3]
    zero = like(load(x, 0), 0)
    for k in range(first, end):
        store(x, k, zero)
        store(direction, k, zero)
    for k in range(len(places)):
        right[places[k]] = given[k]
    size, enough, length = np.inf, 0.0, 0.0
    for iteration in range(1, MOST_ITERATIONS + 1):
        earlier = size
        for depth in range(last + 1):
            _descend(room, levels[depth], levels[min(depth + 1, last)], depth == last)
        for depth in range(last, -1, -1):
            size = _ascend(room, levels[depth], levels[min(depth + 1, last)], depth == last)
        if iteration == 1:
            enough = precision**2 * size
        if iteration > USUAL_ITERATIONS:
            enough *= (1 - 1 / iteration) ** 4
        if not size > 0:
            break
        length = size / _turn(room, levels[0], length, size / earlier)
        if size <= enough:
            break
        for k in range(first, end):
            store(right, k, multiply_add(like(zero, -length), load(room[WORK], k), load(right, k)))
    if not size <= enough < np.inf:
        length = np.nan
    for k in range(len(places)):
        out[k] = x[places[k]] + length * direction[places[k]]


class KernelMultigrid(FreeCells):
    """Like `Multigrid`. It coarsens down to one column, and the longer side lies along x."""

    def __init__(self, free: np.ndarray, face_cells: np.ndarray, device: torch.device) -> None:
        super().__init__(free, face_cells, device)
        (nz, ny, nx), (z, y, x) = free.shape, np.nonzero(free)
        self._turned = ny > nx
        if self._turned:
            ny, nx, y, x = nx, ny, x, y
        # For each level, in vectors: its start, its number of slabs, a row's length and a slab's.
        levels, end = [], 0
        for depth in range((nx - 1).bit_length() + 1):
            count, row = -(-ny >> depth), -(-nx // (_LANES << depth))
            levels.append((end + nz * row, count, row, nz * row))
            end += (count + 2) * nz * row
        self._levels, self._size = np.array(levels), end | 1  # Odd, to spread over the cache.
        first, _, row, slab = levels[0]
        self._places = ((first + y * slab + z * row) * _LANES + x).astype(np.uint32)

    def _filled(self, level: MultigridLevel) -> np.ndarray:
        """`(member, field, entry)`."""
        if self._turned:
            level = MultigridLevel(level.leak.mT, [level.faces[axis].mT for axis in (0, 2, 1)])
        (nz, members, _, _), dtype = level.leak.shape, level.leak.numpy().dtype
        room = aligned_rows(members * _FIELDS * self._size, dtype).reshape(members, _FIELDS, -1)
        room.fill(0)
        for first, ny, _, slab in self._levels:
            own = torch.from_numpy(room[..., first * _LANES : (first + ny * slab) * _LANES])
            own = own.unflatten(2, (ny, nz, -1))[..., : level.leak.shape[3]].permute(1, 3, 0, 2, 4)
            own[LEAK], own[BELOW, 1:] = level.leak, level.faces[0]
            own[SOUTH, :, :, 1:], own[WEST, ..., 1:] = level.faces[1:]
            own[SHARE, 1:], own[STEP] = level.columns()
            level = level.coarser()
        return room

    def factor(self, leak: Tensor, faces: Tensor) -> SolvingFactor:
        rooms = self._filled(self.finest(leak, faces))

        def inverse(right: Tensor, slack: float) -> Tensor:
            solved, precision = torch.empty_like(right), slack * PRECISION[leak.dtype]
            with without_denormals():
                for room, given, out in zip(rooms, right.numpy(), solved.numpy(), strict=True):
                    _conjugate_gradients(room, self._levels, self._places, given, precision, out)
            return solved

        return SolvingFactor(inverse, leak.dtype)
