"""Read a MODFLOW 6 boundary package that has READARRAYGRID, as the list that it stands for.

Such a package gives each column as an array over the whole grid, with 3e30 in the cells that have
no boundary. The first array of a PERIOD block says which cells have one, an array that the block
leaves out keeps its values, and an empty block switches the package off.
"""

import numpy as np

from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import NO_VALUE, Words
from geoinv.simulators.modflow.packages import Model, PackageFile

# For each package that may have the option: its arrays, in the order of the list's columns.
GRID_ARRAYS = {
    "wel": ("q",),
    "chd": ("head",),
    "ghb": ("bhead", "cond"),
    "drn": ("elev", "cond"),
    "riv": ("stage", "cond", "rbot"),
}


def grid_rows(
    model: Model, package: PackageFile, auxiliary: Words, active: np.ndarray
) -> tuple[dict[int, list[Words]], str]:
    """Return the words of the list's rows by period from 0, and any doubt about their values.

    The doubt describes a period for which MODFLOW's values are not defined, or else is empty.

    Args:
        auxiliary: the names of the package's auxiliary variables, in lower case.
        active: bool `(cell,)`, for the cells of all flow models.
    """
    names = (*GRID_ARRAYS[package.kind], *auxiliary)
    # The cells and the values of each array, from the latest block that gave it.
    latest: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    rows_by_period: dict[int, list[Words]] = {}
    doubt = ""
    for period, block in package.periods.items():
        arrays = {
            name: package.array(entry, model.size, model.width)
            for name, entry in entries_of(block.body).items()
        }
        if not arrays:
            rows_by_period[period] = []
            continue
        cells = np.flatnonzero(next(iter(arrays.values())) != NO_VALUE)
        latest |= {name: (cells, values[cells]) for name, values in arrays.items()}
        if not active[model.first_cell + cells].all():
            doubt = f"a value in an inactive cell in period {period + 1}"
        columns = []
        for name in names:
            given_cells, values = latest.get(name, (cells[:0], np.empty(0)))
            if not np.array_equal(given_cells, cells) or (values == NO_VALUE).any():
                values = np.zeros(len(cells))
                if name not in auxiliary or "auxmultname" in package.options:
                    doubt = f"no {name.upper()} for some boundaries in period {period + 1}"
            columns.append(values.tolist())
        rows_by_period[period] = [
            [*model.identifier(model.first_cell + cell), *map(repr, row)]
            for cell, *row in zip(cells.tolist(), *columns, strict=True)
        ]
    return rows_by_period, doubt
