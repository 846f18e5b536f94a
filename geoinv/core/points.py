"""Point data, such as borehole logs, placed on a grid."""

from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid


def rasterise(grid: Grid, table: Any, column: str, *, categorical: bool) -> np.ndarray:
    """One column of a table with `x`, `y` and perhaps `z`, as `(z, y, x)` with NaN elsewhere.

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
        mean = np.bincount(cells, values[rows], grid.size) / np.bincount(cells, None, grid.size)
    if categorical and (clash := mean[cells] != values[rows]).any():
        together = rows[cells == cells[clash.argmax()]]
        raise InputError(
            f"Hard data {', '.join(str(row + 1) for row in together)} lie in one cell but give "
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
    """A variable's hard data, `(z, y, x)` with NaN elsewhere.

    They stand in the column of the variable's name or, for the primary variable, in `value`.
    """
    if table is None or (name not in table and not primary):
        return np.full(grid.shape, np.nan)
    values = rasterise(grid, table, name if name in table else "value", categorical=bool(codes))
    if codes and (strange := np.setdiff1d(values[~np.isnan(values)], codes)).size:
        raise InputError(
            f"The hard data hold facies {strange[0]:g}, but the prior has only "
            f"{', '.join(map(str, codes))}. Use the same codes in both."
        )
    if not np.isnan(values[~active]).all():
        raise InputError("Some hard data lie in masked cells. Remove them or widen the mask.")
    return values
