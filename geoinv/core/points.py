"""Placing hard data on a grid.

Hard data are values known at points, such as the facies in borehole logs, which every realisation
must honour. They come as a table with the columns `x`, `y` and perhaps `z`, in m.
"""

from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid


def rasterise(grid: Grid, table: Any, column: str, *, categorical: bool) -> np.ndarray:
    """Return one column of a table of points as `(z, y, x)`, with NaN in cells without data.

    Continuous values that share a cell are averaged; categories that share one must agree.
    """
    missing = [name for name in ("x", "y", column) if name not in table]
    if missing:
        raise InputError(f"The hard data have no column {missing[0]!r}.")
    values = np.asarray(table[column], dtype=float)
    rows = np.flatnonzero(~np.isnan(values))
    x, y, z = (np.asarray(table[axis], float)[rows] if axis in table else None for axis in "xyz")
    assert x is not None and y is not None
    cells = grid.cells(x, y, z, [f"Hard datum {row + 1}" for row in rows])
    with np.errstate(invalid="ignore"):
        sums = np.bincount(cells, weights=values[rows], minlength=grid.size)
        counts = np.bincount(cells, minlength=grid.size)
        mean = sums / counts  # A cell without data gets 0 / 0, which is NaN.
    disagrees = mean[cells] != values[rows]
    if categorical and disagrees.any():
        rows_in_cell = rows[cells == cells[disagrees.argmax()]]
        raise InputError(
            f"Hard data {', '.join(str(row + 1) for row in rows_in_cell)} lie in one cell but give "
            "different facies. Keep one of them, or refine the grid."
        )
    return mean.reshape(grid.shape)


def hard_values(
    grid: Grid,
    table: Any,
    name: str,
    codes: tuple[int, ...] | None,
    active: np.ndarray,
    *,
    primary: bool,
) -> np.ndarray:
    """Return the checked hard data of one variable, `(z, y, x)` with NaN in other cells.

    Args:
        table: the points, or None if there are none.
        name: of the variable, and of its column in the table.
        codes: the facies that the variable can take, or None if it is continuous.
        active: bool `(z, y, x)`, the cells in which data may lie.
        primary: whether this is the prior's main variable, whose column may also be `value`.
    """
    if table is None or (name not in table and not primary):
        return np.full(grid.shape, np.nan)
    column = name if name in table else "value"
    values = rasterise(grid, table, column, categorical=bool(codes))
    if codes:
        unknown_codes = np.setdiff1d(values[~np.isnan(values)], codes)
        if unknown_codes.size:
            raise InputError(
                f"The hard data hold facies {unknown_codes[0]:g}, but the prior has only "
                f"{', '.join(map(str, codes))}. Use the same codes in both."
            )
    if not np.isnan(values[~active]).all():
        raise InputError("Some hard data lie in masked cells. Remove them or widen the mask.")
    return values
