"""One step of the Lanczos process for four sources at once, as a Numba kernel for the CPU.

The process runs on `L⁻¹ M L⁻ᵀ`, where `L` is a sparse Cholesky factor and M the diagonal `mass`.
Reading the factor limits the speed, so one reading serves four sources, such as four pumping tests.
Each source's arithmetic is the same as in the pass for one source in `cholesky_cpu`.

A "row" of an array holds one number for each of 16 members of an ensemble, as the lanes of a SIMD
vector. Each unknown has four rows in a Lanczos vector, one for each source. The factor follows a
`tree` of nested dissection: each node eliminates its "pivots", and its "front" lists those and then
the later unknowns that they couple to. It is stored by columns, each with the reciprocal of its
diagonal first and then its negated off-diagonals.
"""

import numba
import numpy as np

from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import four_times, lanes, multiply_add, prefetch_far, runs_of_four, store

MEMBERS = 16  # The members that a kernel solves together, one in each lane.
SOURCES = 4
AHEAD = 320  # How many rows of the factor ahead to prefetch.
# `load` reads one row in the array's precision, `load_double` in float64, `load_four` four rows.
load_double, load, fill = lanes(numba.float64, MEMBERS)
load_four, store_four = runs_of_four(MEMBERS)


@inline
def _load_entry(factor: np.ndarray, position: int) -> float:
    """Return one entry of the factor, repeated for the four sources."""
    return four_times(load(factor, position))


@inline
def _forward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    """Substitute forward in `x` through one node's columns of `L`.

    It takes two columns at a time, which halves the loads and stores of `x`.
    """
    _, pivot_start, front_start, front, factor_start = tree
    first = front_start[node]
    end = front_start[node + 1]
    position = factor_start[node]
    for pivot in range(pivot_start[node], pivot_start[node + 1], 2):
        first_solved = load_four(x, SOURCES * pivot) * _load_entry(factor, position)
        store_four(x, SOURCES * pivot, first_solved)
        if pivot + 1 == pivot_start[node + 1]:  # An odd column is left over.
            for i in range(first + 1, end):
                row = SOURCES * front[np.uint64(i)]
                coefficient = _load_entry(factor, position + i - first)
                store_four(x, row, multiply_add(coefficient, first_solved, load_four(x, row)))
            break
        to_second_column = end - first - 1
        row = SOURCES * (pivot + 1)
        second_solved = multiply_add(
            _load_entry(factor, position + 1), first_solved, load_four(x, row)
        )
        second_solved = second_solved * _load_entry(factor, position + 1 + to_second_column)
        store_four(x, row, second_solved)
        first = first + 2
        position = position + 2
        for i in range(first, end):
            row = SOURCES * front[np.uint64(i)]
            value = multiply_add(_load_entry(factor, position), first_solved, load_four(x, row))
            store_four(
                x,
                row,
                multiply_add(
                    _load_entry(factor, position + to_second_column), second_solved, value
                ),
            )
            position += 1
        position += to_second_column


@inline
def _backward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    """Substitute backward in `x` through one node's rows of `Lᵀ`."""
    _, pivot_start, front_start, front, factor_start = tree
    start = pivot_start[node]
    end = front_start[node + 1]
    position = factor_start[node + 1]
    for pivot in range(pivot_start[node + 1] - 1, start - 1, -1):
        total = load_four(x, SOURCES * pivot)
        for i in range(end - 1, front_start[node] + pivot - start, -1):
            position -= 1
            prefetch_far(factor, position - AHEAD)
            solved = load_four(x, SOURCES * front[np.uint64(i)])
            total = multiply_add(_load_entry(factor, position), solved, total)
        position -= 1
        store_four(x, SOURCES * pivot, total * _load_entry(factor, position))


@kernel(allocates=False)
def joint_pass(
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
    """Form each source's next Lanczos vector, not yet normalised, and apply the operator to it.

    Args:
        tree: the arrays `(parent, pivot_start, front_start, front, factor_start)`.
        product: the operator times `current`; it is replaced by that times the new vector.
        current, previous: the last two vectors. The new one, y, replaces `previous`.
        x: receives `L⁻ᵀ y`.
        coefficients: `(3, source, member)`; y is the first times `product`, less the second times
            `current` and the third times `previous`.
        sums: `(2, source, member)`; receives `y · y` and `x · M x`.
    """
    parent = tree[0]
    pivot_start = tree[1]
    for row in range(2 * SOURCES):
        store(sums, row, fill(0))
    for node in range(len(parent) - 1, -1, -1):
        first, end = pivot_start[node], pivot_start[node + 1]
        for source in range(SOURCES):
            product_weight = load(coefficients, source)
            current_weight = load(coefficients, SOURCES + source)
            previous_weight = load(coefficients, 2 * SOURCES + source)
            squared_norm = load(sums, source)
            for k in range(first, end):
                row = SOURCES * k + source
                for vector in (product, current, previous, x):
                    prefetch_far(vector, row - 8 * SOURCES)
                value = (
                    product_weight * load(product, row)
                    - current_weight * load(current, row)
                    - previous_weight * load(previous, row)
                )
                store(previous, row, value)
                store(x, row, value)
                squared_norm = multiply_add(load_double(x, row), load_double(x, row), squared_norm)
            store(sums, source, squared_norm)
        _backward_node(tree, factor, x, node)
        for source in range(SOURCES):
            energy = load(sums, SOURCES + source)
            for k in range(first, end):
                row = SOURCES * k + source
                prefetch_far(mass, k - 16)
                store(product, row, load(mass, k) * load(x, row))
                energy = multiply_add(load_double(product, row), load_double(x, row), energy)
            store(sums, SOURCES + source, energy)
        # After a leaf, solve with L in every subtree that the descent has completed.
        finished = node
        while finished != (parent[node - 1] if node else -1):
            _forward_node(tree, factor, product, finished)
            finished = parent[finished]
