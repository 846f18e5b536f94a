"""Linear interpolation from the centres of a rectangular grid's cells to points between them."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid

# The cells around a point, as steps along (z, y, x) from its own cell toward the point. The first
# four lie in its layer: its own, the two beside it, and the one diagonally across.
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def neighbour_weights(
    widths: Sequence[np.ndarray],
    active: np.ndarray,
    cells: np.ndarray,
    offsets: np.ndarray,
    barred: Collection[frozenset[int]] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells around some points and their weights, both `(point, 8)`.

    The weights sum to 1. None is given to an inactive cell, or across a barrier. A cell without
    weight is replaced by the point's own.

    Args:
        widths: of the cells along each of the grid's three axes, in m.
        active: bool, for the grid's cells.
        cells: `(point,)`, the flat index of the cell that holds each point.
        offsets: `(point, 3)`, from that cell's centre toward the higher indices, in m.
        barred: the pairs of cells that have a barrier between them.
    """
    shape = tuple(len(along) for along in widths)
    index = np.column_stack(np.unravel_index(cells, shape))
    neighbour = (index + np.where(offsets > 0, 1, -1)).clip(0, np.subtract(shape, 1))
    shares = np.zeros(offsets.shape)
    for axis, along in enumerate(widths):
        between_centres = (along[index[:, axis]] + along[neighbour[:, axis]]) / 2
        shares[:, axis] = np.abs(offsets[:, axis]) / between_centres
    shares[neighbour == index] = 0

    corners = np.where(_CORNERS, neighbour[:, None], index[:, None])
    around = np.ravel_multi_index(tuple(corners.T), shape).T
    weights = np.where(_CORNERS, shares[:, None], 1 - shares[:, None]).prod(-1)
    weights *= active.flat[around]
    if barred:
        for square, of_square in zip(around.reshape(-1, 4), weights.reshape(-1, 4), strict=True):
            cut = [frozenset(square[pair]) in barred for pair in ([0, 1], [0, 2], [1, 3], [2, 3])]
            of_square[1:] *= ~np.array([cut[0], cut[1], any(cut)])
    weights[weights < 1e-12] = 0
    return np.where(weights > 0, around, cells[:, None]), weights / weights.sum(1, keepdims=True)


def interpolation(
    grid: Grid,
    active: np.ndarray,
    well_cells: np.ndarray,
    positions: np.ndarray,
    labels: list[str],
    barred: Collection[frozenset[int]] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells and the weights `(point, 8)` that give a value at points in a grid.

    `positions` are `(point, 3)` distances in cells from the grid's lowest corner, in `(z, y, x)`
    order, and `labels` name the points in messages.
    """
    index = positions.astype(int).clip(0, np.subtract(grid.shape, 1))
    cells = np.ravel_multi_index(tuple(index.T), grid.shape)
    if (outside := ~active.flat[cells]).any():
        raise InputError(f"{labels[outside.argmax()]} lies in an inactive cell. Move or remove it.")
    widths = np.column_stack([along[index[:, axis]] for axis, along in enumerate(grid.sizes())])
    offsets = (positions - index - 0.5) * widths
    # The head has a cusp at a well, so a reading in its cell takes that cell alone.
    offsets[np.isin(cells, well_cells)] = 0
    return neighbour_weights(grid.sizes(), active, cells, offsets, barred)
