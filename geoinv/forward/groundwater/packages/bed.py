"""The bed of a river or a drain: where it lies in a grid, and its conductance in each cell."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, Map
from geoinv.forward.groundwater.grid_mesh import (
    GridMesh,
    checked_path,
    distances_along,
    plan_values,
)
from geoinv.forward.groundwater.packages.base import Scale, finite_values, parameter_name

Course = Annotated[
    Any,
    Key(
        "Its course in plan, as `[[x, y], ...]`. What lies off the aquifer is left out.",
        "m",
        written=list[tuple[float, float]] | None,
    ),
]
WRITTEN_LEVEL = Map | list[float] | None
FORMS_OF_A_LEVEL = (
    "A number, a grid file, `[first, last]` along the `path`, or one value for each point."
)


class BedRows(NamedTuple):
    """A bed cut into rows: each one's cell, its conductance in m²/s, and its levels by name."""

    cells: np.ndarray
    conductance: np.ndarray
    levels: dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Bed:
    """A bed along a `path`, or in the columns that a map gives a `conductance`."""

    path: Course = None
    conductance_per_metre: Annotated[
        float | None,
        Key(
            "With a `path`: the bed's conductivity times its width, over its thickness.",
            "m/s",
            above=0,
        ),
    ] = None
    conductance: Annotated[
        Any,
        Key(
            "Instead of a `path`: of each column, as a number or a grid file.",
            "m²/s",
            written=Map | None,
        ),
    ] = None
    layer: Annotated[
        int | None,
        Key("1 is the top. Null is the layer that holds its bottom, or the nearest.", least=1),
    ] = None
    uncertainty: Annotated[
        float | None, Key("95% of the prior is within this factor of the conductance.", least=1)
    ] = None

    def __post_init__(self) -> None:
        stated = self.path is not None, self.conductance_per_metre is not None
        if stated != (self.conductance is None,) * 2:
            raise InputError(
                "A bed needs either a path with conductance_per_metre, or a conductance."
            )

    def scale(self, name: str) -> Scale:
        """Return the parameter that multiplies the conductance of a bed with that name."""
        return Scale(parameter_name("boundary", name, "conductance"), self.uncertainty)

    def rows(self, key: str, mesh: GridMesh, **levels: Any) -> BedRows:
        """Lay the bed on a mesh. The last of its `levels` decides the layer, unless that is given.

        Messages call the bed by `key`.
        """
        path = middles = None
        if self.path is None:
            by_column = plan_values(mesh.grid, f"{key}.conductance", self.conductance).ravel()
            columns = np.flatnonzero(np.nan_to_num(by_column))
            conductance = finite_values(f"{key}.conductance", by_column[columns], signed=False)
        else:
            path = checked_path(key, self.path)
            columns, lengths, middles = mesh.pieces_of(path)
            conductance = lengths * np.float64(self.conductance_per_metre)

        inside = np.isin(columns, mesh.highest_cells % mesh.columns)
        in_rows = {}
        for name, level in levels.items():
            if np.ndim(level) != 1:
                values = plan_values(mesh.grid, f"{key}.{name}", level).flat[columns]
            elif path is not None and middles is not None and len(level) in (2, len(path)):
                reached = distances_along(path)
                values = np.interp(middles, reached if len(level) > 2 else reached[[0, -1]], level)
            else:
                raise InputError(
                    f"{key}.{name} is a list, so it needs a path, and two values or one for each "
                    "point."
                )
            in_rows[name] = finite_values(f"{key}.{name}", values[inside])

        cells = mesh.cells_in_columns(columns[inside], [*in_rows.values()][-1], self.layer)
        if not (cells >= 0).any():
            raise InputError(f"{key} reaches no active cell. Check its place and its layer.")
        return BedRows(cells, conductance[inside], in_rows)
