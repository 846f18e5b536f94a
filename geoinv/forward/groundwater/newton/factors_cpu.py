"""Sparse LU as a CPU kernel, with one member in each vector lane.

A pivot is the sum of its column's leak and its remaining slopes, so elimination does not subtract
and float32 keeps its digits. Both triangles are stored by the pattern of the later unknowns,
negated and divided by the pivot.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.newton.factors import LUFactor
from geoinv.forward.groundwater.newton.lanes_cpu import load, rows
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.linalg.cholesky_cpu import without_denormals
from geoinv.runtime.kernels import kernel
from geoinv.runtime.simd import like, multiply_add, prefetch, store

_AHEAD = 64  # Rows of the factor to prefetch.


@kernel(allocates=False)
def _factor(
    pattern: tuple,
    fixed: np.ndarray,
    slopes: np.ndarray,
    leak: np.ndarray,
    work: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Column by column. `leak` is used up, and `work` is zero before and after."""
    start, later, earlier_start, earlier, mirror, link_start, link, other = pattern
    zero = like(load(leak, 0), 0)
    for j in range(len(fixed)):
        lost = load(leak, j)
        for k in range(link_start[j], link_start[j + 1]):
            if fixed[other[k]] or fixed[j]:
                lost = lost + load(slopes, link[k])
            else:
                store(work, other[k], load(work, other[k]) + load(slopes, link[k]))
        for k in range(earlier_start[j], earlier_start[j + 1]):
            pivot = earlier[k]
            value = load(work, pivot)
            store(work, pivot, zero)
            store(upper, mirror[k], value * load(inverse, pivot))
            lost = multiply_add(value, load(leak, pivot), lost)
            for at in range(start[pivot], start[pivot + 1]):
                store(work, later[at], multiply_add(value, load(lower, at), load(work, later[at])))
        store(work, j, zero)
        total = lost
        for at in range(start[j], start[j + 1]):
            total = total + load(work, later[at])
        scale = zero if fixed[j] else like(zero, 1) / total
        store(inverse, j, scale)
        store(leak, j, lost * scale)
        for at in range(start[j], start[j + 1]):
            store(lower, at, load(work, later[at]) * scale)
            store(work, later[at], zero)


@kernel(allocates=False)
def _solve(
    start: np.ndarray,
    later: np.ndarray,
    down: np.ndarray,
    up: np.ndarray,
    inverse: np.ndarray,
    x: np.ndarray,
) -> None:
    for j in range(len(x)):
        value = load(x, j)
        for at in range(start[j], start[j + 1]):
            prefetch(down, at + _AHEAD)
            store(x, later[at], multiply_add(load(down, at), value, load(x, later[at])))
    for j in range(len(x) - 1, -1, -1):
        total = load(x, j) * load(inverse, j)
        for at in range(np.int64(start[j + 1]) - 1, np.int64(start[j]) - 1, -1):
            prefetch(up, at - _AHEAD)
            total = multiply_add(load(up, at), load(x, later[np.uint64(at)]), total)
        store(x, j, total)


@kernel(allocates=False)
def _solve_many(
    start: np.ndarray,
    later: np.ndarray,
    down: np.ndarray,
    up: np.ndarray,
    inverse: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve in place for `x` `(unknown, member, column)`. The factor is `(entry, member)`."""
    count, members, columns = x.shape
    for member in range(members):
        for j in range(count):
            pivot = x[j, member]
            for at in range(start[j], start[j + 1]):
                entry, row = down[at, member], x[later[at], member]
                for column in range(columns):
                    row[column] += entry * pivot[column]
        for j in range(count - 1, -1, -1):
            pivot, scale = x[j, member], inverse[j, member]
            for column in range(columns):
                pivot[column] *= scale
            for at in range(start[j], start[j + 1]):
                entry, row = up[at, member], x[later[at], member]
                for column in range(columns):
                    pivot[column] += entry * row[column]


def _starts(groups: np.ndarray, count: int) -> np.ndarray:
    return np.append(0, np.bincount(groups, minlength=count).cumsum())


def _room(count: int, members: int, dtype: type) -> Tensor:
    """It starts on a cache line. NumPy, unlike torch, asks for huge pages."""
    size = count * members * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return torch.from_numpy(raw[-raw.ctypes.data % 64 :][:size].view(dtype)).view(count, members)


class KernelFactors:
    """For one member or for `LANES`; otherwise like `TorchFactors`."""

    def __init__(self, layout: Layout) -> None:
        tree, count = layout.tree, len(layout.nodes)
        node = np.repeat(np.arange(len(tree.parent)), np.diff(tree.pivot_start))
        first = tree.front_start[node] + np.arange(count) - tree.pivot_start[node] + 1
        pivot = np.repeat(np.arange(count), tree.front_start[node + 1] - first)
        start = _starts(pivot, count)
        later = tree.front[(first - start[:-1])[pivot] + np.arange(len(pivot))]
        mirror, links = np.argsort(later, kind="stable"), layout.links.numpy()
        own, other = links.ravel(), links[::-1].ravel()
        link = np.argsort(own, kind="stable")
        link = link[own[link] != other[link]]
        pattern = (
            start,
            later,
            _starts(later, count),
            pivot[mirror],
            mirror,
            _starts(own[link], count),
            link,
            other[link],
        )
        self._pattern = tuple(array.astype(np.uint32) for array in pattern)
        self.bytes_each = 16 * len(later)

    def factor(
        self, leak: Tensor, slopes: Tensor, fixed: Tensor, adjoint: bool = False
    ) -> LUFactor:
        """Iterations mend what single precision loses; an adjoint has none, and takes double."""
        (count, members), entries = leak.shape, len(self._pattern[1])
        single = members > 1 and not adjoint
        room = _room(2 * entries + 3 * count, members, np.float32 if single else np.float64)
        lower, upper, inverse, work, lost = room.split([entries, entries, count, count, count])
        parts = slopes.to(room.dtype), lost.copy_(leak), work.zero_(), lower, upper, inverse
        with without_denormals():
            _factor(self._pattern, fixed.flatten().numpy(), *map(rows, parts))
        down, up = (upper, lower) if adjoint else (lower, upper)
        return _KernelFactor((*self._pattern[:2], rows(down), rows(up), rows(inverse)), room.dtype)


@dataclass(frozen=True)
class _KernelFactor:
    arrays: tuple
    dtype: torch.dtype

    def solve(self, right: Tensor) -> Tensor:
        x = right.to(self.dtype, memory_format=torch.contiguous_format, copy=True)
        with without_denormals():
            _solve(*self.arrays, rows(x))
        return x

    def solve_many(self, right: Tensor) -> Tensor:
        start, later, *factor = self.arrays
        members = factor[-1].size // len(right)
        if right.shape[1:] == (members, 1):
            return self.solve(right[..., 0])[..., None]
        x = right.to(self.dtype, memory_format=torch.contiguous_format, copy=True)
        with without_denormals():
            _solve_many(start, later, *(each.reshape(-1, members) for each in factor), x.numpy())
        return x
