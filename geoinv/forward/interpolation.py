"""From cells to the places of observations."""

import itertools

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid


def interpolation(
    grid: Grid, active: np.ndarray, well_cells: np.ndarray, positions: np.ndarray, labels: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Cells and weights, `(observation, 8)`, linear between the centres of active cells.

    `positions` are as `Grid.positions` gives them.
    """
    own = np.ravel_multi_index(tuple(positions.astype(int).T), grid.shape, mode="clip")
    if (outside := ~active.flat[own]).any():
        raise InputError(f"{labels[outside.argmax()]} lies in an inactive cell. Move or remove it.")
    centred = positions - 0.5
    if not grid.is_even:
        for axis, edges in enumerate(grid.edges()):
            metres = np.interp(positions[:, axis], np.arange(len(edges)), edges)
            centres = (edges[1:] + edges[:-1]) / 2
            centred[:, axis] = np.interp(metres, centres, np.arange(len(centres)))
    corners = np.floor(centred)[:, None] + list(itertools.product((0, 1), repeat=3))
    weights = (1 - np.abs(corners - centred[:, None])).prod(-1)
    cells = np.ravel_multi_index(tuple(corners.astype(int).T), grid.shape, mode="clip").T
    weights *= active.flat[cells]
    # The head has a cusp at a well, so a reading in its cell takes that cell alone.
    alone = np.isin(own, well_cells)[:, None] | (weights < 1e-12)
    return np.where(alone, own[:, None], cells), weights / weights.sum(1, keepdims=True)
