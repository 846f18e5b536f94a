"""Sparse LU of the Jacobian of the water balance, for Newton's method, as Numba kernels.

Entry `(i, j)` of the matrix is how the net outflow of unknown i grows with the head of unknown j.
It is given in two parts. The *outflow derivatives* say how the flow out of each end of a *link*,
such as a face, grows with that end's head; they are minus the off-diagonal entries. The *column
sums* come from storage and boundaries. A pivot is formed as its column's sum plus the derivatives
that remain, so elimination does not subtract and float32 keeps its digits.

The factor is `L D U`, with unit diagonals in `L` and `U`. The pattern is symmetric, so column j of
`L` and row j of `U` are both stored by one list of the later unknowns that j couples to. Their
entries are negated, and `D` is stored as the reciprocals of the pivots.

The kernels work on SIMD vectors with one member of the ensemble in each lane. `load` and `store`
move one such row of an array. A batch of one member has no axis of members.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.newton.factors import LUFactor
from geoinv.forward.groundwater.newton.lanes_cpu import as_rows, load
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.linalg.cholesky_cpu import without_denormals
from geoinv.runtime.kernels import kernel
from geoinv.runtime.simd import like, multiply_add, prefetch, store

_AHEAD = 64  # Rows of the factor to prefetch.


@kernel(allocates=False)
def _factor(
    pattern: tuple,
    fixed: np.ndarray,
    derivatives: np.ndarray,
    column_sums: np.ndarray,
    work: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse_pivots: np.ndarray,
) -> None:
    """Factor the matrix column by column, each from the earlier columns that it couples to.

    Args:
        pattern: the index arrays that `_sparsity_pattern` describes.
        fixed: bool `(unknown,)`. A fixed head gets a zero inverse pivot, and so a zero solution.
        derivatives: `(2 × link, member)`, the outflow derivatives.
        column_sums: `(unknown, member)`. It is used up: each is divided by its pivot in turn.
        work: `(unknown, member)`, for the negated column in hand. It is zero before and after.
        lower, upper: `(entry, member)`, which receive the two triangles.
        inverse_pivots: `(unknown, member)`, which receives the diagonal.
    """
    start, later, earlier_start, earlier, earlier_entry, link_start, link_end, neighbour = pattern
    zero = like(load(column_sums, 0), 0)
    for j in range(len(fixed)):
        # Assemble the column. Water that flows to a fixed head leaves the system.
        column_sum = load(column_sums, j)
        for k in range(link_start[j], link_start[j + 1]):
            if fixed[neighbour[k]] or fixed[j]:
                column_sum = column_sum + load(derivatives, link_end[k])
            else:
                store(work, neighbour[k], load(work, neighbour[k]) + load(derivatives, link_end[k]))
        # Eliminate the earlier unknowns, each of which passes on the water that it gets from j.
        for k in range(earlier_start[j], earlier_start[j + 1]):
            i = earlier[k]
            value = load(work, i)
            store(work, i, zero)
            store(upper, earlier_entry[k], value * load(inverse_pivots, i))
            column_sum = multiply_add(value, load(column_sums, i), column_sum)
            for at in range(start[i], start[i + 1]):
                store(work, later[at], multiply_add(value, load(lower, at), load(work, later[at])))
        # What returns to j is dropped, since the pivot is summed from the rest of the column.
        store(work, j, zero)
        pivot = column_sum
        for at in range(start[j], start[j + 1]):
            pivot = pivot + load(work, later[at])
        inverse = zero if fixed[j] else like(zero, 1) / pivot
        store(inverse_pivots, j, inverse)
        store(column_sums, j, column_sum * inverse)
        for at in range(start[j], start[j + 1]):
            store(lower, at, load(work, later[at]) * inverse)
            store(work, later[at], zero)


@kernel(allocates=False)
def _solve(
    start: np.ndarray,
    later: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse_pivots: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve in place for `x`, `(unknown, member)`, by forward and then back substitution.

    Unknown j has the entries `start[j]` to `start[j + 1]` of both triangles, `(entry, member)`,
    and `later` is the other unknown of each entry.
    """
    for j in range(len(x)):
        value = load(x, j)
        for at in range(start[j], start[j + 1]):
            prefetch(lower, at + _AHEAD)
            store(x, later[at], multiply_add(load(lower, at), value, load(x, later[at])))
    for j in range(len(x) - 1, -1, -1):
        total = load(x, j) * load(inverse_pivots, j)
        for at in range(np.int64(start[j + 1]) - 1, np.int64(start[j]) - 1, -1):
            prefetch(upper, at - _AHEAD)
            total = multiply_add(load(upper, at), load(x, later[np.uint64(at)]), total)
        store(x, j, total)


@kernel(allocates=False)
def _solve_many(
    start: np.ndarray,
    later: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse_pivots: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve in place for `x`, `(unknown, member, column)`, one member at a time.

    The factor is as for `_solve`, but has an axis of members even if there is only one.
    """
    unknowns, members, columns = x.shape
    for member in range(members):
        for j in range(unknowns):
            pivot_row = x[j, member]
            for at in range(start[j], start[j + 1]):
                entry, later_row = lower[at, member], x[later[at], member]
                for column in range(columns):
                    later_row[column] += entry * pivot_row[column]
        for j in range(unknowns - 1, -1, -1):
            pivot_row, inverse = x[j, member], inverse_pivots[j, member]
            for column in range(columns):
                pivot_row[column] *= inverse
            for at in range(start[j], start[j + 1]):
                entry, later_row = upper[at, member], x[later[at], member]
                for column in range(columns):
                    pivot_row[column] += entry * later_row[column]


def _starts(groups: np.ndarray, count: int) -> np.ndarray:
    """Return where each of `count` groups starts among items sorted by group, and then the end."""
    return np.append(0, np.bincount(groups, minlength=count).cumsum())


def _aligned_empty(count: int, members: int, dtype: type) -> Tensor:
    """Return an uninitialised tensor `(count, member)` that starts on a cache line.

    It comes from NumPy, which unlike torch asks for huge pages.
    """
    size = count * members * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return torch.from_numpy(raw[-raw.ctypes.data % 64 :][:size].view(dtype)).view(count, members)


def _sparsity_pattern(layout: Layout) -> tuple[np.ndarray, ...]:
    """Return the eight index arrays with which the kernels walk the matrix and its factor.

    They make three lists for each unknown. Each begins with the unknowns' ranges, `(unknown + 1,)`.

    - `start, later`: the later unknowns that it couples to in the factor, one for each entry.
    - `earlier_start, earlier, earlier_entry`: the earlier unknowns that couple to it, in ascending
      order, and the index of each such entry.
    - `link_start, link_end, neighbour`: its ends among the flattened `(2, link)`, and the unknown
      at the other end of each.
    """
    tree = layout.tree
    count = len(layout.nodes)
    # Each node of the elimination tree lists its unknowns in a "front", and then those that they
    # couple to. An unknown couples to all that follow it in its node's front.
    node = np.repeat(np.arange(len(tree.parent)), np.diff(tree.pivot_start))
    next_in_front = tree.front_start[node] + np.arange(count) - tree.pivot_start[node] + 1
    column_of_entry = np.repeat(np.arange(count), tree.front_start[node + 1] - next_in_front)
    start = _starts(column_of_entry, count)
    entries = np.arange(len(column_of_entry))
    later = tree.front[(next_in_front - start[:-1])[column_of_entry] + entries]
    earlier_entry = np.argsort(later, kind="stable")

    links = layout.links.numpy()
    near_ends, far_ends = links.ravel(), links[::-1].ravel()
    link_end = np.argsort(near_ends, kind="stable")
    link_end = link_end[near_ends[link_end] != far_ends[link_end]]
    pattern = (
        start,
        later,
        _starts(later, count),
        column_of_entry[earlier_entry],
        earlier_entry,
        _starts(near_ends[link_end], count),
        link_end,
        far_ends[link_end],
    )
    return tuple(array.astype(np.uint32) for array in pattern)


class KernelFactors:
    """Factors the Jacobians of one model on the CPU, for batches of one member or of `LANES`.

    It is the compiled counterpart of `TorchFactors`.

    Attributes:
        bytes_each: the memory of one member's two triangles, in double precision.
    """

    def __init__(self, layout: Layout) -> None:
        self._pattern = _sparsity_pattern(layout)
        self._start, self._later = self._pattern[:2]
        self.bytes_each = 16 * len(self._later)

    def factor(
        self, column_sums: Tensor, outflow_derivatives: Tensor, fixed: Tensor, adjoint: bool = False
    ) -> LUFactor:
        """Factor each member's matrix.

        A full batch takes single precision, since Newton's iterations mend what that loses. An
        adjoint has no iterations, and takes double precision, as a lone member does.

        Args:
            column_sums: `(unknown, member)`.
            outflow_derivatives: `(2, link, member)`, for the two ends of each link.
            fixed: bool `(unknown, 1)`, whether the head is fixed.
            adjoint: whether the factor is to solve with the transpose.
        """
        unknowns, members = column_sums.shape
        entries = len(self._later)
        dtype = np.float32 if members > 1 and not adjoint else np.float64
        memory = _aligned_empty(2 * entries + 3 * unknowns, members, dtype)
        lower, upper, inverse_pivots, work, sums = memory.split(
            [entries, entries, unknowns, unknowns, unknowns]
        )
        derivatives = outflow_derivatives.to(memory.dtype)
        sums.copy_(column_sums)
        work.zero_()
        arrays = derivatives, sums, work, lower, upper, inverse_pivots
        with without_denormals():
            _factor(self._pattern, fixed.flatten().numpy(), *map(as_rows, arrays))
        if adjoint:
            # The triangles share their pattern, so exchanging them transposes the matrix.
            lower, upper = upper, lower
        values = as_rows(lower), as_rows(upper), as_rows(inverse_pivots)
        return _KernelFactor((self._start, self._later, *values), memory.dtype)


@dataclass(frozen=True)
class _KernelFactor:
    """The factored matrices of one batch, which solve in the precision `dtype`.

    Attributes:
        arrays: `(start, later, lower, upper, inverse_pivots)`, as `_solve` takes them.
    """

    arrays: tuple
    dtype: torch.dtype

    def solve(self, right: Tensor) -> Tensor:
        """Solve for right-hand sides `(unknown, member)`."""
        x = right.to(self.dtype, memory_format=torch.contiguous_format, copy=True)
        with without_denormals():
            _solve(*self.arrays, as_rows(x))
        return x

    def solve_many(self, right: Tensor) -> Tensor:
        """Solve for `(unknown, member, column)`, whose members may be only the factor's first."""
        start, later, lower, upper, inverse_pivots = self.arrays
        members = inverse_pivots.size // len(right)
        if right.shape[1:] == (members, 1):
            return self.solve(right[..., 0])[..., None]
        x = right.to(self.dtype, memory_format=torch.contiguous_format, copy=True)
        by_member = [values.reshape(-1, members) for values in (lower, upper, inverse_pivots)]
        with without_denormals():
            _solve_many(start, later, *by_member, x.numpy())
        return x
