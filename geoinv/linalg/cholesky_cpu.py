"""Multifrontal sparse Cholesky as Numba kernels for the CPU, for 16 members of an ensemble at once.

A "row" of an array holds one number for each member, as the lanes of a SIMD vector.

Nested dissection orders the unknowns in a `tree`. Each node has a small dense matrix, its "front",
over the unknowns that it eliminates (its "pivots") and the later ones that they couple to. It
passes the Schur complement, its "update", to its parent. The kernels get the tree as the arrays
`(parent, pivot_start, front_start, front, factor_start)`: each node's parent, its ranges in the
unknowns and in `front`, the unknowns of all fronts, and its range in the factor.

The matrix is given by positive conductances and by its row sums, which come from storage and
boundaries. A diagonal entry is formed as the row sum plus the conductances that remain, so
elimination never subtracts and float32 keeps its digits.

The factor `L` is stored column by column, with reciprocal diagonals and negated off-diagonals. An
update is stored as its strict lower triangle, likewise by columns.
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
# `load` reads one row in the array's precision, `load_double` in float64, `load_four` four rows.
load_double, load, fill = lanes(numba.float64, MEMBERS)
load_four, store_four = runs_of_four(MEMBERS)
# It reads each member's entry of a factor, or repeats the entry of a factor that all lanes share.
entry = load_or_repeat(MEMBERS)


@inline
def _column_origin(size: int, j: int) -> int:
    """Return where entry 0 of column `j` would stand in a packed lower triangle with diagonal."""
    return j * size - ((j * (j + 1)) >> 1)


@kernel(allocates=False)
def _add_products(
    factor: np.ndarray,
    first: int,
    size: int,
    sources: tuple[int, int],
    targets: tuple[int, int],
    out: np.ndarray,
    origin: int,
    is_update: int,
) -> None:
    """Add `L[i, k] L[j, k]`, summed over finished columns k, to entries `(i, j)` of a front.

    It works on blocks of four by four entries, which stay in registers.

    Args:
        first, size: where the front starts in `factor`, and its number of unknowns.
        sources, targets: the ranges of the columns k and j.
        out, origin: the array that holds the target columns, and where their front would start.
        is_update: 1 if `out` is an update, which has no diagonal and is overwritten; otherwise 0.
    """
    zero = like(load(factor, first), 0)
    start = first + _column_origin(size, sources[0])
    for top in range(targets[0], size, _TILE):
        end = min(top + _TILE, size)
        for j in range(targets[0], min(targets[1], end - 1), 4):
            column_step = size - j - 1 - is_update
            columns_left = targets[1] - j
            origin_0 = origin + _column_origin(size, j) - is_update * j
            origin_1 = origin_0 + column_step
            origin_2 = origin_0 + 2 * column_step - 1
            origin_3 = origin_0 + 3 * column_step - 3
            i = max(top, j + 1)
            while i < end:
                if j + 4 <= i <= end - 4:  # A whole 4 × 4 block lies below the diagonal.
                    block_0 = block_1 = block_2 = block_3 = four_times(zero)
                    column = start
                    for k in range(sources[0], sources[1]):
                        rows = load_four(factor, column + i)
                        block_0 = multiply_add(rows, four_times(load(factor, column + j)), block_0)
                        block_1 = multiply_add(
                            rows, four_times(load(factor, column + j + 1)), block_1
                        )
                        block_2 = multiply_add(
                            rows, four_times(load(factor, column + j + 2)), block_2
                        )
                        block_3 = multiply_add(
                            rows, four_times(load(factor, column + j + 3)), block_3
                        )
                        column += size - k - 1
                    store_four(
                        out,
                        origin_0 + i,
                        block_0 if is_update else block_0 + load_four(out, origin_0 + i),
                    )
                    if columns_left > 1:
                        store_four(
                            out,
                            origin_1 + i,
                            block_1 if is_update else block_1 + load_four(out, origin_1 + i),
                        )
                    if columns_left > 2:
                        store_four(
                            out,
                            origin_2 + i,
                            block_2 if is_update else block_2 + load_four(out, origin_2 + i),
                        )
                    if columns_left > 3:
                        store_four(
                            out,
                            origin_3 + i,
                            block_3 if is_update else block_3 + load_four(out, origin_3 + i),
                        )
                    i += 4
                    continue
                # Near the diagonal and at the end of a tile, rows are taken one at a time.
                sum_0 = sum_1 = sum_2 = sum_3 = zero
                column = start
                columns_to_store = min(columns_left, i - j)
                for k in range(sources[0], sources[1]):
                    row = load(factor, column + i)
                    sum_0 = multiply_add(row, load(factor, column + j), sum_0)
                    sum_1 = multiply_add(row, load(factor, column + j + 1), sum_1)
                    sum_2 = multiply_add(row, load(factor, column + j + 2), sum_2)
                    sum_3 = multiply_add(row, load(factor, column + j + 3), sum_3)
                    column += size - k - 1
                store(out, origin_0 + i, sum_0 if is_update else sum_0 + load(out, origin_0 + i))
                if columns_to_store > 1:
                    store(
                        out, origin_1 + i, sum_1 if is_update else sum_1 + load(out, origin_1 + i)
                    )
                if columns_to_store > 2:
                    store(
                        out, origin_2 + i, sum_2 if is_update else sum_2 + load(out, origin_2 + i)
                    )
                if columns_to_store > 3:
                    store(
                        out, origin_3 + i, sum_3 if is_update else sum_3 + load(out, origin_3 + i)
                    )
                i += 1


@kernel(allocates=False)
def _factor(
    tree: tuple,
    update_start: np.ndarray,
    in_parent: np.ndarray,
    coupling_start: np.ndarray,
    couplings: np.ndarray,
    row_sums: np.ndarray,
    faces: np.ndarray,
    updates: np.ndarray,
    factor: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Compute the Cholesky factor into `factor`, node by node, children before parents.

    Args:
        update_start: where each node's update stands in the work array `updates`.
        in_parent: for each non-pivot entry of a front, its place in the parent's front.
        coupling_start, couplings: each node's range of faces, and for each of these its index and
            the row and column of the front that it fills.
        row_sums: `(unknown, member)`; it is overwritten.
        faces: the conductances, `(face, member)`.
        stack: room for the nodes whose updates their parents have yet to take.
    """
    parent, pivot_start, front_start, front, factor_start = tree
    zero = like(load(row_sums, 0), 0)
    one = like(load(row_sums, 0), 1)
    stack_size = 0
    for node in range(len(parent)):
        pivots = pivot_start[node + 1] - pivot_start[node]
        size = front_start[node + 1] - front_start[node]
        first = factor_start[node]
        # Start the pivots' columns from the conductances of the faces.
        for k in range(first, factor_start[node + 1]):
            prefetch_far(factor, k + AHEAD)
            store(factor, k, zero)
        for k in range(coupling_start[node], coupling_start[node + 1]):
            place = first + _column_origin(size, couplings[k, 2]) + couplings[k, 1]
            store(factor, place, load(faces, couplings[k, 0]))
        # The node's children are on top of the stack.
        children_end = stack_size
        while stack_size and parent[stack[stack_size - 1]] == node:
            stack_size -= 1
        # An update has no diagonal, so each of its columns is one shorter than the front's.
        update_origin = update_start[node] - _column_origin(size, pivots) - 1
        # The first round adds the children's updates to the pivots' columns and eliminates these,
        # which starts the node's update. The second adds the rest of the children's to that.
        for is_update in (False, True):
            target = updates if is_update else factor
            for child in stack[stack_size:children_end]:
                end = front_start[child + 1]
                update_position = update_start[child]
                for j in range(end - _non_pivot_count(pivot_start, front_start, child), end):
                    column = in_parent[np.uint64(j)]
                    if (column >= pivots) == is_update:
                        column_origin = first + _column_origin(size, column)
                        if is_update:
                            column_origin = update_origin + _column_origin(size, column) - column
                        for i in range(j + 1, end):
                            place = column_origin + in_parent[np.uint64(i)]
                            value = load(target, place) + load(updates, update_position + i - j - 1)
                            store(target, place, value)
                    update_position += end - j - 1
            if is_update:
                break
            for j in range(pivots):
                # Earlier columns come in by tiles, within a tile by fours, and then singly.
                if j and j % 4 == 0:
                    first_source, width = (j - j % _TILE, 4) if j % _TILE else (0, _TILE)
                    targets = j, min(j + width, pivots)
                    _add_products(factor, first, size, (first_source, j), targets, factor, first, 0)
                column_origin = first + _column_origin(size, j)
                for k in range(j - j % 4, j):
                    column = first + _column_origin(size, k)
                    multiplier = load(factor, column + j)
                    for i in range(j + 1, size):
                        value = multiply_add(
                            load(factor, column + i), multiplier, load(factor, column_origin + i)
                        )
                        store(factor, column_origin + i, value)
                # Finish column j, and pass a share of its row sum to each later unknown.
                diagonal = row_sum = load(row_sums, pivot_start[node] + j)
                for i in range(j + 1, size):
                    diagonal = diagonal + load(factor, column_origin + i)
                inverse_root = one / square_root(diagonal)
                store(factor, column_origin + j, inverse_root)
                row_sum = row_sum * inverse_root
                for i in range(j + 1, size):
                    value = load(factor, column_origin + i) * inverse_root
                    unknown = front[front_start[node] + i]
                    store(factor, column_origin + i, value)
                    store(row_sums, unknown, multiply_add(value, row_sum, load(row_sums, unknown)))
            _add_products(
                factor, first, size, (0, pivots), (pivots, size), updates, update_origin, 1
            )
        stack[stack_size] = node
        stack_size += 1


@inline
def _non_pivot_count(pivot_start: np.ndarray, front_start: np.ndarray, node: int) -> int:
    """Return how many unknowns of a node's front are not its pivots."""
    return front_start[node + 1] - front_start[node] - pivot_start[node + 1] + pivot_start[node]


@inline
def forward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    """Substitute forward in `x`, `(unknown, member)`, through one node's columns of `L`."""
    _, pivot_start, front_start, front, factor_start = tree
    first = front_start[node]
    end = front_start[node + 1]
    position = factor_start[node]
    for pivot in range(pivot_start[node], pivot_start[node + 1]):
        value = load(x, pivot) * entry(factor, position)
        store(x, pivot, value)
        position += 1
        first += 1
        for i in range(first, end):
            prefetch_far(factor, position + AHEAD)
            unknown = front[np.uint64(i)]
            store(x, unknown, multiply_add(entry(factor, position), value, load(x, unknown)))
            position += 1


@inline
def backward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    """Substitute backward in `x`, `(unknown, member)`, through one node's rows of `Lᵀ`."""
    _, pivot_start, front_start, front, factor_start = tree
    start = pivot_start[node]
    end = front_start[node + 1]
    position = factor_start[node + 1]
    for pivot in range(pivot_start[node + 1] - 1, start - 1, -1):
        total = load(x, pivot)
        for i in range(end - 1, front_start[node] + pivot - start, -1):
            position -= 1
            prefetch_far(factor, position - AHEAD)
            total = multiply_add(entry(factor, position), load(x, front[np.uint64(i)]), total)
        position -= 1
        store(x, pivot, total * entry(factor, position))


@kernel(allocates=False)
def _forward(tree: tuple, factor: np.ndarray, x: np.ndarray) -> None:
    """Replace `x` by `L⁻¹ x`. Nodes where it is zero are skipped: for one well, nearly all."""
    parent = tree[0]
    pivot_start = tree[1]
    for node in range(len(parent)):
        reached = False
        for k in range(pivot_start[node], pivot_start[node + 1]):
            for lane in range(MEMBERS):
                reached |= x[np.uint64(k), lane] != 0
        if reached:
            forward_node(tree, factor, x, node)


@kernel(allocates=False)
def _backward(tree: tuple, factor: np.ndarray, x: np.ndarray) -> None:
    """Replace `x` by `L⁻ᵀ x`."""
    parent = tree[0]
    for node in range(len(parent) - 1, -1, -1):
        backward_node(tree, factor, x, node)


@kernel(allocates=False)
def _lanczos_pass(
    tree: tuple,
    factor: np.ndarray,
    mass: np.ndarray,
    product: np.ndarray,
    current: np.ndarray,
    previous: np.ndarray,
    x: np.ndarray,
    coefficients: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Form the next Lanczos vector y, not yet normalised, and apply `L⁻¹ M L⁻ᵀ` to it.

    Going down the tree solves with Lᵀ and coming back up with L, while a subtree's part of the
    factor is still in the cache. Memory, not arithmetic, limits these solves.

    Args:
        mass: the diagonal of M, `(unknown, member)`.
        product: the operator times `current`; it is replaced by that times y.
        current, previous: the last two vectors; y replaces `previous`.
        x: receives `L⁻ᵀ y`.
        coefficients: three rows; y is the first times `product`, less the second times `current`
            and the third times `previous`.
        sums: two rows, which receive `y · y` and `x · M x`.
    """
    parent = tree[0]
    pivot_start = tree[1]
    product_weight = load(coefficients, 0)
    current_weight = load(coefficients, 1)
    previous_weight = load(coefficients, 2)
    squared_norm = energy = fill(0)
    for node in range(len(parent) - 1, -1, -1):
        for k in range(pivot_start[node], pivot_start[node + 1]):
            for vector in (mass, product, current, previous, x):
                prefetch_far(vector, k - 32)
            value = (
                product_weight * load(product, k)
                - current_weight * load(current, k)
                - previous_weight * load(previous, k)
            )
            store(previous, k, value)
            store(x, k, value)
            squared_norm = multiply_add(load_double(x, k), load_double(x, k), squared_norm)
        backward_node(tree, factor, x, node)
        for k in range(pivot_start[node], pivot_start[node + 1]):
            store(product, k, load(mass, k) * load(x, k))
            energy = multiply_add(load_double(product, k), load_double(x, k), energy)
        # After a leaf, solve with L in every subtree that the descent has completed.
        finished = node
        while finished != (parent[node - 1] if node else -1):
            forward_node(tree, factor, product, finished)
            finished = parent[finished]
    store(sums, 0, squared_norm)
    store(sums, 1, energy)


def aligned_rows(count: int, dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array `(count, MEMBERS)` that starts on a cache line.

    It comes from NumPy, which unlike torch asks for huge pages.
    """
    size = count * MEMBERS * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(count, MEMBERS)


@contextmanager
def without_denormals() -> Iterator[None]:
    """Flush denormal numbers to zero inside the `with` block.

    Far from a well, heads underflow float32, and denormal arithmetic is very slow.
    """
    # The product is denormal, so it is zero only if flushing is on.
    was_flushing = not np.float32(2e-38) * np.float32(0.125)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_flushing)


def _place_updates(tree: Dissection) -> tuple[np.ndarray, int]:
    """Return where each node's update starts in one work array, and that array's length.

    Only two siblings at each depth need their updates at once, so each depth has two slots.
    """
    non_pivots = np.diff(tree.front_start) - np.diff(tree.pivot_start)
    is_last_child = tree.parent == np.arange(len(non_pivots)) + 1
    slots = 2 * tree.depth + is_last_child
    slot_sizes = np.zeros(slots.max() + 1, np.int64)
    np.maximum.at(slot_sizes, slots, non_pivots * (non_pivots - 1) // 2)
    return (slot_sizes.cumsum() - slot_sizes)[slots], int(slot_sizes.sum()) + 1


class KernelCholesky:
    """The compiled counterpart of `TorchCholesky`, for exactly `MEMBERS` members at a time."""

    def __init__(self, tree: Dissection) -> None:
        self.tree = tree
        factor_start = np.append(0, tree.factor_sizes.cumsum())
        self._tree_arrays = tuple(
            array.astype(np.int32)
            for array in (tree.parent, tree.pivot_start, tree.front_start, tree.front, factor_start)
        )
        self._entry_count = self._tree_arrays[-1][-1].item()
        self._update_start, self._update_rows = _place_updates(tree)

    def factor(self, row_sums: Tensor, faces: Tensor) -> "KernelFactor":
        """Factor each member's matrix, in the precision of the arguments.

        Args:
            row_sums: `(unknown, member)`; it may be overwritten.
            faces: the conductances `(face, member)`, which are minus the off-diagonal entries.
        """
        tree = self.tree
        row_sum_array = row_sums.contiguous().numpy()
        # Products read a few rows past the last, and discard what comes of them.
        values = aligned_rows(self._entry_count + 3, row_sum_array.dtype)
        with without_denormals():
            _factor(
                self._tree_arrays,
                self._update_start,
                tree.in_parent,
                tree.coupling_start,
                tree.couplings,
                row_sum_array,
                faces.contiguous().numpy(),
                aligned_rows(self._update_rows, row_sum_array.dtype),
                values,
                np.empty_like(tree.parent),
            )
        return KernelFactor(self._tree_arrays, values)


@dataclass(frozen=True)
class KernelFactor:
    """The Cholesky factors of `MEMBERS` matrices. Vectors are `(unknown, member)`.

    Attributes:
        tree: the five arrays that the kernels take.
        values: the entries of the factors, `(entry, member)`.
    """

    tree: tuple
    values: np.ndarray
    sources_at_once = SOURCES

    def _forward(self, right: Tensor) -> Tensor:
        """Return `L⁻¹ right` in a new, aligned array."""
        x = torch.from_numpy(aligned_rows(len(right), self.values.dtype)).copy_(right)
        with without_denormals():
            _forward(self.tree, self.values, x.numpy())
        return x

    def solve(self, right: Tensor) -> Tensor:
        """Return the `x` for which `L Lᵀ x = right`."""
        x = self._forward(right)
        with without_denormals():
            _backward(self.tree, self.values, x.numpy())
        return x

    def lanczos(self, mass: Tensor, *sources: Tensor) -> Iterator[list[tuple[Tensor, ...]]]:
        """Run the Lanczos process on `L⁻¹ M L⁻ᵀ` from up to `SOURCES` sources, without end.

        Each step yields, for each source, alpha, beta, `L⁻ᵀ y` for the unnormalised Lanczos vector
        y, and the length of y. That length is known only after the vector's pass, so it is divided
        out in the next, which also overwrites the vector.
        """
        dtype = self.values.dtype
        if len(sources) == 1:
            count = 1
            run_pass = _lanczos_pass
            product = self._forward(sources[0]).numpy()
        else:
            count = SOURCES
            run_pass = joint_pass
            product = aligned_rows(SOURCES * len(mass), dtype)
            for k in range(SOURCES):
                product[k::SOURCES] = self._forward(sources[k]).numpy() if k < len(sources) else 0
        current, previous, x = np.split(aligned_rows(3 * len(product), dtype), 3)
        current.fill(0)
        previous.fill(0)
        coefficients = np.zeros((3, count, MEMBERS), dtype)
        coefficients[0] = 1  # The first vector is L⁻¹ source, which `product` holds.
        sums = np.empty((2, count, MEMBERS))
        previous_length = np.full((count, MEMBERS), np.inf)
        vectors = [torch.from_numpy(x[k::count]) for k in range(len(sources))]
        while True:
            with without_denormals():
                run_pass(
                    self.tree,
                    self.values,
                    mass.numpy(),
                    product,
                    current,
                    previous,
                    x,
                    coefficients,
                    sums,
                )
            current, previous = previous, current
            beta = np.sqrt(sums[0])
            # An infinite length makes all later vectors zero, once the process is exhausted.
            length = np.where(beta > 1e-30, beta, np.inf)
            alpha = sums[1] / length**2
            coefficients[:] = 1 / length, alpha / length, beta / previous_length
            previous_length = length
            alphas, betas, lengths = map(torch.from_numpy, (alpha, beta, length))
            yield list(zip(alphas, betas, vectors, lengths, strict=False))
