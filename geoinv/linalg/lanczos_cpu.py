"""A Lanczos pass that serves four sources, so that the factor is read once for all of them.

Each unknown has four rows in a vector. The arithmetic of each source is that of a pass of its own.
"""

import numba
import numpy as np

from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import four_times, lanes, multiply_add, prefetch_far, runs_of_four, store

MEMBERS, SOURCES = 16, 4
AHEAD = 320  # Rows of the factor to prefetch.
wide, load, fill = lanes(numba.float64, MEMBERS)
load_four, store_four = runs_of_four(MEMBERS)


@inline
def _entry(factor: np.ndarray, at: int) -> float:
    return four_times(load(factor, at))


@inline
def _forward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    """By two columns at a time, which halves the loads and stores of `x`."""
    _, pivot_start, front_start, front, factor_start = tree
    first, end, at = front_start[node], front_start[node + 1], factor_start[node]
    for pivot in range(pivot_start[node], pivot_start[node + 1], 2):
        a = load_four(x, SOURCES * pivot) * _entry(factor, at)
        store_four(x, SOURCES * pivot, a)
        if pivot + 1 == pivot_start[node + 1]:
            for i in range(first + 1, end):
                row, own = SOURCES * front[np.uint64(i)], _entry(factor, at + i - first)
                store_four(x, row, multiply_add(own, a, load_four(x, row)))
            break
        gap, row = end - first - 1, SOURCES * (pivot + 1)
        b = multiply_add(_entry(factor, at + 1), a, load_four(x, row)) * _entry(
            factor, at + 1 + gap
        )
        store_four(x, row, b)
        first, at = first + 2, at + 2
        for i in range(first, end):
            row = SOURCES * front[np.uint64(i)]
            value = multiply_add(_entry(factor, at), a, load_four(x, row))
            store_four(x, row, multiply_add(_entry(factor, at + gap), b, value))
            at += 1
        at += gap


@inline
def _backward_node(tree: tuple, factor: np.ndarray, x: np.ndarray, node: int) -> None:
    _, pivot_start, front_start, front, factor_start = tree
    start, end, at = pivot_start[node], front_start[node + 1], factor_start[node + 1]
    for pivot in range(pivot_start[node + 1] - 1, start - 1, -1):
        total = load_four(x, SOURCES * pivot)
        for i in range(end - 1, front_start[node] + pivot - start, -1):
            at -= 1
            prefetch_far(factor, at - AHEAD)
            other = load_four(x, SOURCES * front[np.uint64(i)])
            total = multiply_add(_entry(factor, at), other, total)
        at -= 1
        store_four(x, SOURCES * pivot, total * _entry(factor, at))


@kernel(allocates=False)
def joint_pass(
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
    """As the pass of one source; `shares` and `sums` have four rows for each of theirs too."""
    parent, pivot_start = tree[0], tree[1]
    for row in range(2 * SOURCES):
        store(sums, row, fill(0))
    for node in range(len(parent) - 1, -1, -1):
        first, end = pivot_start[node], pivot_start[node + 1]
        for source in range(SOURCES):
            a, b = load(shares, source), load(shares, SOURCES + source)
            c, norm = load(shares, 2 * SOURCES + source), load(sums, source)
            for k in range(first, end):
                row = SOURCES * k + source
                for vector in (image, current, previous, x):
                    prefetch_far(vector, row - 8 * SOURCES)
                value = a * load(image, row) - b * load(current, row) - c * load(previous, row)
                store(previous, row, value)
                store(x, row, value)
                norm = multiply_add(wide(x, row), wide(x, row), norm)
            store(sums, source, norm)
        _backward_node(tree, factor, x, node)
        for source in range(SOURCES):
            energy = load(sums, SOURCES + source)
            for k in range(first, end):
                row = SOURCES * k + source
                prefetch_far(mass, k - 16)
                store(image, row, load(mass, k) * load(x, row))
                energy = multiply_add(wide(image, row), wide(x, row), energy)
            store(sums, SOURCES + source, energy)
        finished = node
        while finished != (parent[node - 1] if node else -1):
            _forward_node(tree, factor, image, finished)
            finished = parent[finished]
