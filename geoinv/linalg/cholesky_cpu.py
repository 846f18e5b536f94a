"""Multifrontal Cholesky as a CPU kernel, with one member in each vector lane.

The matrix is a network: positive couplings, and a leak at each unknown. A pivot is the sum of its
leak and its remaining couplings, so elimination never subtracts and float32 keeps its digits.

The factor is stored column by column, with reciprocal diagonals and negated off-diagonals. A
front's update is its strict lower triangle, likewise by columns.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.dissection import Dissection
from geoinv.linalg.lanczos_cpu import AHEAD, MEMBERS, SOURCES, joint_pass
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import (
    four_times,
    lanes,
    like,
    load_or_repeat,
    multiply_add,
    prefetch_far,
    runs_of_four,
    square_root,
    store,
)

_TILE = 32  # Rows of a large front that stay in the cache together.
wide, load, fill = lanes(numba.float64, MEMBERS)
load_four, store_four = runs_of_four(MEMBERS)
entry = load_or_repeat(MEMBERS)


@inline
def _column(size: int, j: int) -> int:
    """Where row 0 of column `j` would stand in a packed triangle with its diagonal."""
    return j * size - ((j * (j + 1)) >> 1)


@kernel(allocates=False)
def _add_products(
    factor: np.ndarray,
    first: int,
    size: int,
    given: tuple[int, int],
    wanted: tuple[int, int],
    target: np.ndarray,
    origin: int,
    gap: int,
) -> None:
    """What a front's `given` columns add to the `wanted` ones, four rows of four at a time.

    With a `gap` of 1 the target has no diagonal, and is not added to but overwritten.
    """
    zero, start = like(load(factor, first), 0), first + _column(size, given[0])
    for top in range(wanted[0], size, _TILE):
        end = min(top + _TILE, size)
        for j in range(wanted[0], min(wanted[1], end - 1), 4):
            step, count = size - j - 1 - gap, wanted[1] - j
            at_a = origin + _column(size, j) - gap * j
            at_b, at_c, at_d = at_a + step, at_a + 2 * step - 1, at_a + 3 * step - 3
            i = max(top, j + 1)
            while i < end:
                if j + 4 <= i <= end - 4:
                    p = q = r = s = four_times(zero)
                    column = start
                    for k in range(given[0], given[1]):
                        rows = load_four(factor, column + i)
                        p = multiply_add(rows, four_times(load(factor, column + j)), p)
                        q = multiply_add(rows, four_times(load(factor, column + j + 1)), q)
                        r = multiply_add(rows, four_times(load(factor, column + j + 2)), r)
                        s = multiply_add(rows, four_times(load(factor, column + j + 3)), s)
                        column += size - k - 1
                    store_four(target, at_a + i, p if gap else p + load_four(target, at_a + i))
                    if count > 1:
                        store_four(target, at_b + i, q if gap else q + load_four(target, at_b + i))
                    if count > 2:
                        store_four(target, at_c + i, r if gap else r + load_four(target, at_c + i))
                    if count > 3:
                        store_four(target, at_d + i, s if gap else s + load_four(target, at_d + i))
                    i += 4
                    continue
                a = b = c = d = zero
                column, below = start, min(count, i - j)
                for k in range(given[0], given[1]):
                    row = load(factor, column + i)
                    a = multiply_add(row, load(factor, column + j), a)
                    b = multiply_add(row, load(factor, column + j + 1), b)
                    c = multiply_add(row, load(factor, column + j + 2), c)
                    d = multiply_add(row, load(factor, column + j + 3), d)
                    column += size - k - 1
                store(target, at_a + i, a if gap else a + load(target, at_a + i))
                if below > 1:
                    store(target, at_b + i, b if gap else b + load(target, at_b + i))
                if below > 2:
                    store(target, at_c + i, c if gap else c + load(target, at_c + i))
                if below > 3:
                    store(target, at_d + i, d if gap else d + load(target, at_d + i))
                i += 1


@kernel(allocates=False)
def _factor(
    tree: tuple,
    update_start: np.ndarray,
    in_parent: np.ndarray,
    coupling_start: np.ndarray,
    couplings: np.ndarray,
    leak: np.ndarray,
    faces: np.ndarray,
    updates: np.ndarray,
    factor: np.ndarray,
    waiting: np.ndarray,
) -> None:
    parent, pivot_start, front_start, front, factor_start = tree
    zero, one = like(load(leak, 0), 0), like(load(leak, 0), 1)
    count = 0
    for node in range(len(parent)):
        pivots = pivot_start[node + 1] - pivot_start[node]
        size, first = front_start[node + 1] - front_start[node], factor_start[node]
        for k in range(first, factor_start[node + 1]):
            prefetch_far(factor, k + AHEAD)
            store(factor, k, zero)
        for k in range(coupling_start[node], coupling_start[node + 1]):
            place = first + _column(size, couplings[k, 2]) + couplings[k, 1]
            store(factor, place, load(faces, couplings[k, 0]))
        children = count
        while count and parent[waiting[count - 1]] == node:
            count -= 1
        # An update has no diagonal, so each of its columns is one shorter than the front's.
        origin = update_start[node] - _column(size, pivots) - 1
        for is_update in (False, True):
            target = updates if is_update else factor
            for child in waiting[count:children]:
                end, read = front_start[child + 1], update_start[child]
                for j in range(end - _others(pivot_start, front_start, child), end):
                    column = in_parent[np.uint64(j)]
                    if (column >= pivots) == is_update:
                        at = first + _column(size, column)
                        if is_update:
                            at = origin + _column(size, column) - column
                        for i in range(j + 1, end):
                            place = at + in_parent[np.uint64(i)]
                            value = load(target, place) + load(updates, read + i - j - 1)
                            store(target, place, value)
                    read += end - j - 1
            if is_update:
                break
            for j in range(pivots):
                # Earlier columns come in by tiles, within a tile by fours, and then singly.
                if j and j % 4 == 0:
                    since, width = (j - j % _TILE, 4) if j % _TILE else (0, _TILE)
                    wanted = j, min(j + width, pivots)
                    _add_products(factor, first, size, (since, j), wanted, factor, first, 0)
                at = first + _column(size, j)
                for k in range(j - j % 4, j):
                    column = first + _column(size, k)
                    shared = load(factor, column + j)
                    for i in range(j + 1, size):
                        value = multiply_add(load(factor, column + i), shared, load(factor, at + i))
                        store(factor, at + i, value)
                total = lost = load(leak, pivot_start[node] + j)
                for i in range(j + 1, size):
                    total = total + load(factor, at + i)
                scale = one / square_root(total)
                store(factor, at + j, scale)
                lost = lost * scale
                for i in range(j + 1, size):
                    value, unknown = load(factor, at + i) * scale, front[front_start[node] + i]
                    store(factor, at + i, value)
                    store(leak, unknown, multiply_add(value, lost, load(leak, unknown)))
            _add_products(factor, first, size, (0, pivots), (pivots, size), updates, origin, 1)
        waiting[count] = node
        count += 1


@inline
def _others(pivot_start: np.ndarray, front_start: np.ndarray, node: int) -> int:
    return front_start[node + 1] - front_start[node] - pivot_start[node + 1] + pivot_start[node]


@inline
def forward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    _, pivot_start, front_start, front, factor_start = tree
    first, end, at = front_start[node], front_start[node + 1], factor_start[node]
    for pivot in range(pivot_start[node], pivot_start[node + 1]):
        value = load(x, pivot) * entry(factor, at)
        store(x, pivot, value)
        at += 1
        first += 1
        for i in range(first, end):
            prefetch_far(factor, at + AHEAD)
            unknown = front[np.uint64(i)]
            store(x, unknown, multiply_add(entry(factor, at), value, load(x, unknown)))
            at += 1


@inline
def backward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    _, pivot_start, front_start, front, factor_start = tree
    start, end, at = pivot_start[node], front_start[node + 1], factor_start[node + 1]
    for pivot in range(pivot_start[node + 1] - 1, start - 1, -1):
        total = load(x, pivot)
        for i in range(end - 1, front_start[node] + pivot - start, -1):
            at -= 1
            prefetch_far(factor, at - AHEAD)
            total = multiply_add(entry(factor, at), load(x, front[np.uint64(i)]), total)
        at -= 1
        store(x, pivot, total * entry(factor, at))


@kernel(allocates=False)
def _forward(tree: tuple, factor: np.ndarray, x: np.ndarray) -> None:
    """It passes over the nodes that nothing reaches, which from a well is nearly all."""
    for node in range(len(tree[0])):
        reached = False
        for k in range(tree[1][node], tree[1][node + 1]):
            for lane in range(MEMBERS):
                reached |= x[np.uint64(k), lane] != 0
        if reached:
            forward_node(tree, factor, x, node)


@kernel(allocates=False)
def _backward(tree: tuple, factor: np.ndarray, x: np.ndarray) -> None:
    for node in range(len(tree[0]) - 1, -1, -1):
        backward_node(tree, factor, x, node)


@kernel(allocates=False)
def _lanczos_pass(
    tree: tuple,
    factor: np.ndarray,
    mass: np.ndarray,
    image: np.ndarray,
    current: np.ndarray,
    previous: np.ndarray,
    x: np.ndarray,
    shares: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Combine three vectors into `previous`, and put the operator's image of it in `image`.

    Going down the tree solves with Lᵀ and coming back up with L, while a subtree's part of the
    factor is still in the cache. Memory, not arithmetic, limits these solves.
    """
    parent, pivot_start = tree[0], tree[1]
    a, b, c = load(shares, 0), load(shares, 1), load(shares, 2)
    norm = energy = fill(0)
    for node in range(len(parent) - 1, -1, -1):
        for k in range(pivot_start[node], pivot_start[node + 1]):
            for vector in (mass, image, current, previous, x):
                prefetch_far(vector, k - 32)
            value = a * load(image, k) - b * load(current, k) - c * load(previous, k)
            store(previous, k, value)
            store(x, k, value)
            norm = multiply_add(wide(x, k), wide(x, k), norm)
        backward_node(tree, factor, x, node)
        for k in range(pivot_start[node], pivot_start[node + 1]):
            store(image, k, load(mass, k) * load(x, k))
            energy = multiply_add(wide(image, k), wide(x, k), energy)
        finished = node
        while finished != (parent[node - 1] if node else -1):
            forward_node(tree, factor, image, finished)
            finished = parent[finished]
    store(sums, 0, norm)
    store(sums, 1, energy)


def aligned_rows(count: int, dtype: np.dtype) -> np.ndarray:
    """Work space that starts on a cache line. NumPy, unlike torch, asks for huge pages."""
    size = count * MEMBERS * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(count, MEMBERS)


@contextmanager
def without_denormals() -> Iterator[None]:
    """Far from a well, heads underflow float32, and denormal arithmetic is very slow."""
    already = not np.float32(2e-38) * np.float32(0.125)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(already)


def _place_updates(tree: Dissection) -> tuple[np.ndarray, int]:
    """Where each front's update stands, and the room for all: two slots at every depth."""
    others = np.diff(tree.front_start) - np.diff(tree.pivot_start)
    last_child = tree.parent == np.arange(len(others)) + 1
    slots = 2 * tree.depth + last_child
    room = np.zeros(slots.max() + 1, np.int64)
    np.maximum.at(room, slots, others * (others - 1) // 2)
    return (room.cumsum() - room)[slots], int(room.sum()) + 1


class KernelCholesky:
    """Takes exactly `MEMBERS` members at a time; otherwise like `TorchCholesky`."""

    def __init__(self, tree: Dissection) -> None:
        self.tree = tree
        starts = np.append(0, tree.factor_sizes.cumsum())
        self._arrays = tuple(
            array.astype(np.int32)
            for array in (tree.parent, tree.pivot_start, tree.front_start, tree.front, starts)
        )
        self._update_start, self._update_room = _place_updates(tree)

    def factor(self, leak: Tensor, faces: Tensor) -> "KernelFactor":
        """In the precision of its arguments. `leak` is used up."""
        tree, leaks = self.tree, leak.contiguous().numpy()
        # Products read a few rows past the last, and discard what comes of them.
        values = aligned_rows(self._arrays[-1][-1].item() + 3, leaks.dtype)
        with without_denormals():
            _factor(
                self._arrays,
                self._update_start,
                tree.in_parent,
                tree.coupling_start,
                tree.couplings,
                leaks,
                faces.contiguous().numpy(),
                aligned_rows(self._update_room, leaks.dtype),
                values,
                np.empty_like(tree.parent),
            )
        return KernelFactor(self._arrays, values)


@dataclass(frozen=True)
class KernelFactor:
    tree: tuple
    values: np.ndarray
    sources_at_once = SOURCES

    def _forward(self, right: Tensor) -> Tensor:
        x = torch.from_numpy(aligned_rows(len(right), self.values.dtype)).copy_(right)
        with without_denormals():
            _forward(self.tree, self.values, x.numpy())
        return x

    def solve(self, right: Tensor) -> Tensor:
        x = self._forward(right)
        with without_denormals():
            _backward(self.tree, self.values, x.numpy())
        return x

    def lanczos(self, mass: Tensor, *sources: Tensor) -> Iterator[list[tuple[Tensor, ...]]]:
        """A vector's length is known only after its pass, so it is divided out in the next."""
        dtype, (count, run) = self.values.dtype, (1, _lanczos_pass)
        if len(sources) == 1:
            image = self._forward(sources[0]).numpy()
        else:
            count, run, image = SOURCES, joint_pass, aligned_rows(SOURCES * len(mass), dtype)
            for k in range(SOURCES):
                image[k::SOURCES] = self._forward(sources[k]).numpy() if k < len(sources) else 0
        current, previous, x = np.split(aligned_rows(3 * len(image), dtype), 3)
        current.fill(0)
        previous.fill(0)
        shares, sums = np.zeros((3, count, MEMBERS), dtype), np.empty((2, count, MEMBERS))
        shares[0], earlier = 1, np.full((count, MEMBERS), np.inf)
        vectors = [torch.from_numpy(x[k::count]) for k in range(len(sources))]
        while True:
            with without_denormals():
                run(self.tree, self.values, mass.numpy(), image, current, previous, x, shares, sums)
            current, previous = previous, current
            beta = np.sqrt(sums[0])
            length = np.where(beta > 1e-30, beta, np.inf)
            alpha = sums[1] / length**2
            shares[:], earlier = (1 / length, alpha / length, beta / earlier), length
            alphas, betas, lengths = (map(torch.from_numpy, own) for own in (alpha, beta, length))
            yield list(zip(alphas, betas, vectors, lengths, strict=False))
