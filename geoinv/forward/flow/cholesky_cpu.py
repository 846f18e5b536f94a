"""Multifrontal Cholesky as a CPU kernel, with one member in each vector lane.

Fronts are packed lower triangles, row by row. The factor is stored column by column, as a solve
reads it, with reciprocal diagonals and negated off-diagonals.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from geoinv.core.simd import lanes, multiply_add, prefetch, square_root, store
from geoinv.forward.flow.dissection import Dissection

MEMBERS = 16
_AHEAD = 64  # Rows of the factor to prefetch.
load, load_as_stored, fill = lanes(numba.float64, MEMBERS)
_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


@numba.njit(inline="always")
def _row(i: int) -> int:
    return (i * (i + 1)) >> 1


@numba.njit(inline="always")
def _eliminate(front: np.ndarray, size: int, pivots: int) -> None:
    """Factor the first `pivots` columns in place, leaving the Schur complement in the rest."""
    zero, one = fill(0), fill(1)
    for first in range(0, size, 4):
        shared = first if first + 4 <= size else 0
        # Four rows at once, so that each earlier row is read a quarter as often.
        a, b, c, d = _row(first), _row(first + 1), _row(first + 2), _row(first + 3)
        for j in range(shared):
            other = _row(j)
            sum_a = sum_b = sum_c = sum_d = zero
            for k in range(min(j, pivots)):
                entry = load(front, other + k)
                sum_a = multiply_add(load(front, a + k), entry, sum_a)
                sum_b = multiply_add(load(front, b + k), entry, sum_b)
                sum_c = multiply_add(load(front, c + k), entry, sum_c)
                sum_d = multiply_add(load(front, d + k), entry, sum_d)
            scale = load(front, other + j) if j < pivots else one
            store(front, a + j, (load(front, a + j) - sum_a) * scale)
            store(front, b + j, (load(front, b + j) - sum_b) * scale)
            store(front, c + j, (load(front, c + j) - sum_c) * scale)
            store(front, d + j, (load(front, d + j) - sum_d) * scale)
        for i in range(first, min(first + 4, size)):
            row = _row(i)
            for j in range(shared, i + 1):
                other, total = _row(j), zero
                for k in range(min(j, pivots)):
                    total = multiply_add(load(front, row + k), load(front, other + k), total)
                value = load(front, row + j) - total
                if j < pivots:
                    value = one / square_root(value) if j == i else value * load(front, other + j)
                store(front, row + j, value)


@_kernel
def _factor(
    parent: np.ndarray,
    pivot_start: np.ndarray,
    front_start: np.ndarray,
    in_parent: np.ndarray,
    coupling_start: np.ndarray,
    couplings: np.ndarray,
    diagonal: np.ndarray,
    faces: np.ndarray,
    front: np.ndarray,
    stack: np.ndarray,
    factor: np.ndarray,
) -> None:
    zero = fill(0)
    waiting = np.empty(len(parent), np.int64)
    count = top = written = 0
    for node in range(len(parent)):
        pivots = pivot_start[node + 1] - pivot_start[node]
        size = front_start[node + 1] - front_start[node]
        for k in range(_row(size)):
            store(front, k, zero)
        for k in range(pivots):
            store(front, _row(k) + k, load(diagonal, pivot_start[node] + k))
        for k in range(coupling_start[node], coupling_start[node + 1]):
            store(
                front, _row(couplings[k, 1]) + couplings[k, 2], zero - load(faces, couplings[k, 0])
            )
        while count and parent[waiting[count - 1]] == node:
            count -= 1
            child = waiting[count]
            first = front_start[child] + pivot_start[child + 1] - pivot_start[child]
            top -= _row(front_start[child + 1] - first)
            read = top
            for i in range(first, front_start[child + 1]):
                row = _row(in_parent[i])
                for j in range(first, i + 1):
                    place = row + in_parent[np.uint64(j)]
                    store(front, place, load(front, place) + load(stack, read))
                    read += 1
        _eliminate(front, size, pivots)
        for k in range(pivots):
            store(factor, written, load(front, _row(k) + k))
            for i in range(k + 1, size):
                store(factor, written + i - k, zero - load(front, _row(i) + k))
            written += size - k
        for i in range(pivots, size):
            for k in range(_row(i) + pivots, _row(i + 1)):
                store(stack, top, load(front, k))
                top += 1
        waiting[count] = node
        count += 1


@_kernel
def _solve(
    pivot_start: np.ndarray,
    front_start: np.ndarray,
    front: np.ndarray,
    factor: np.ndarray,
    x: np.ndarray,
) -> None:
    read, at = load_as_stored, 0
    for node in range(len(pivot_start) - 1):
        first, end = front_start[node], front_start[node + 1]
        for pivot in range(pivot_start[node], pivot_start[node + 1]):
            value = read(x, pivot) * read(factor, at)
            store(x, pivot, value)
            at += 1
            first += 1
            for i in range(first, end):
                prefetch(factor, at + _AHEAD)
                unknown = front[np.uint64(i)]
                store(x, unknown, multiply_add(read(factor, at), value, read(x, unknown)))
                at += 1
    for node in range(len(pivot_start) - 2, -1, -1):
        start, end = pivot_start[node], front_start[node + 1]
        for pivot in range(pivot_start[node + 1] - 1, start - 1, -1):
            total = read(x, pivot)
            for i in range(end - 1, front_start[node] + pivot - start, -1):
                at -= 1
                prefetch(factor, at - _AHEAD)
                total = multiply_add(read(factor, at), read(x, front[np.uint64(i)]), total)
            at -= 1
            store(x, pivot, total * read(factor, at))


@_kernel
def _orthonormalise(
    mass: np.ndarray, x: np.ndarray, current: np.ndarray, previous: np.ndarray, steps: np.ndarray
) -> None:
    """`steps` holds alpha and beta; on entry, the last step's beta."""
    alpha, norm, beta = fill(0), fill(0), load(steps, 1)
    for k in range(len(x)):
        value = load(x, k) - beta * load(previous, k)
        alpha = multiply_add(value, load(mass, k) * load(current, k), alpha)
        store(x, k, value)
    for k in range(len(x)):
        value = load(x, k) - alpha * load(current, k)
        norm = multiply_add(value * value, load(mass, k), norm)
        store(x, k, value)
    beta = square_root(norm)
    scale = fill(1) / (beta + fill(1e-30))
    for k in range(len(x)):
        store(x, k, load(x, k) * scale)
    store(steps, 0, alpha)
    store(steps, 1, beta)


def _rows(count: int, dtype: type = np.float64) -> np.ndarray:
    """Work space that starts on a cache line. NumPy, unlike torch, asks for huge pages."""
    size = count * MEMBERS * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(count, MEMBERS)


@contextmanager
def _without_denormals() -> Iterator[None]:
    """Far from a well, heads underflow float32, and denormal arithmetic is very slow."""
    already = not np.float32(2e-38) * np.float32(0.125)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(already)


class KernelCholesky:
    """Takes exactly `MEMBERS` members at a time; otherwise like `TorchCholesky`."""

    def __init__(self, tree: Dissection) -> None:
        self.tree, self._factor_size = tree, tree.factor_size
        sizes = np.diff(tree.front_start)
        others = sizes - np.diff(tree.pivot_start)
        updates = others * (others + 1) // 2
        consumed = np.bincount(tree.parent[:-1], updates[:-1], len(updates))
        self._stack_size = int((updates - consumed).cumsum().max()) + 1
        self._front_size = int(sizes.max() * (sizes.max() + 1) // 2)

    def factor(self, diagonal: Tensor, faces: Tensor, *, compact: bool) -> "KernelFactor":
        """`compact` rounds the finished factor to float32 and solves in that, twice as fast.

        The inverse factors of an M-matrix have no negative entries, so the substitutions do not
        amplify rounding errors and solutions keep about seven digits.
        """
        tree = self.tree
        values = _rows(self._factor_size, np.float32 if compact else np.float64)
        _factor(
            tree.parent, tree.pivot_start, tree.front_start, tree.in_parent, tree.coupling_start,
            tree.couplings, diagonal.contiguous().numpy(), faces.contiguous().numpy(),
            _rows(self._front_size), _rows(self._stack_size), values,
        )  # fmt: skip
        return KernelFactor(tree, values)


@dataclass(frozen=True)
class KernelFactor:
    tree: Dissection
    values: np.ndarray

    def _solve_in_place(self, x: Tensor) -> Tensor:
        tree = self.tree
        with _without_denormals():
            _solve(tree.pivot_start, tree.front_start, tree.front, self.values, x.numpy())
        return x

    def solve(self, right: Tensor) -> Tensor:
        dtype = torch.from_numpy(self.values).dtype
        return self._solve_in_place(
            right.to(dtype, memory_format=torch.contiguous_format, copy=True)
        )

    def lanczos_step(
        self, mass: Tensor, current: Tensor, previous: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        following, steps = self._solve_in_place(mass * current), torch.stack([beta, beta])
        _orthonormalise(*(v.numpy() for v in (mass, following, current, previous, steps)))
        return following, steps[0], steps[1]
