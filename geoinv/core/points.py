"""Point data, such as borehole logs, placed on a grid."""

from typing import Any

import numpy as np

from geoinv.core.errors import InputError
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
