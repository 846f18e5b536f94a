"""The names, dates and landmarks of a field site, which label the figures of a report.

A "mark" is a landmark drawn on maps, such as a well or a river cell. A "result" is the xarray
dataset that a run writes. It stores the site's description, so that its figures can be drawn
without the case; the functions here write that description and read it back.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid

MARKS = ("fixed head", "rivers and drains", "barriers", "boreholes", "wells", "observations")
"""The kinds of landmark that a map can show."""

Marks = Mapping[str, Any]
"""For each kind of landmark, a pair of arrays: the x and the y of its points, in m."""

_SECONDS_PER_DAY = 86400


@dataclass(frozen=True)
class Site:
    """What a report needs to speak of a case in the site's terms. None of it changes a result.

    Attributes:
        facies: the names of the facies, by code.
        quantity: what a continuous field holds, with its unit, as `ln conductivity (m/d)`.
        start: the moment of time 0. Times are then shown as dates.
        marks: the `(x, y)` coordinates, in m, of any `wells`, `fixed head`, `rivers and drains`,
            `barriers` and `boreholes`. A built-in model's wells and fixed heads are known.
        crs: the projected coordinate system, such as `EPSG:32632`, in which a GIS opens results.
    """

    facies: Mapping[int, str] = field(default_factory=dict)
    quantity: str | None = None
    start: datetime | None = None
    marks: Marks = field(default_factory=dict)
    crs: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.start, datetime | None):
            raise InputError(f"start must be a datetime, not {self.start!r}.")
        if not isinstance(self.crs, str | None):
            raise InputError(f"crs must be a text such as 'EPSG:32632', not {self.crs!r}.")
        for kind, places in self.marks.items():
            one_of("A kind of mark", kind, MARKS)
            if len(places) != 2 or np.shape(places[0]) != np.shape(places[1]):
                raise InputError(f"The marks of {kind} must be (x, y), with as many of each.")

    def attributes(self, facies: tuple[int, ...] | None) -> dict[str, Any]:
        """Return the attributes to store with a result whose fields have these facies codes.

        The facies names are stored as one text, a line for each code. Whatever is unknown is None.
        """
        names = (" ".join(str(self.facies.get(code, "")).split()) for code in facies or ())
        return {
            "facies_names": "\n".join(names) if facies and self.facies else None,
            "quantity": self.quantity,
            "start": self.start and self.start.replace(tzinfo=None).isoformat(),
            "crs": self.crs,
        }


def cell_centres(grid: Grid, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y, in m, of the centres of the cells with these flat indices."""
    _, rows, columns = np.unravel_index(cells, grid.shape)
    return grid.coordinates()["x"][columns], grid.coordinates()["y"][rows]


def aquifer_marks(aquifer: Any, grid: Grid) -> Marks:
    """Return the fixed heads and wells of an `Aquifer` that has the cells of `grid`."""
    cells_by_kind = {
        "fixed head": np.flatnonzero(aquifer.active & ~aquifer.free),
        "wells": aquifer.well_cells,
    }
    return {kind: cell_centres(grid, cells) for kind, cells in cells_by_kind.items() if len(cells)}


def mark_variables(marks: Marks) -> dict[str, Any]:
    """Return the xarray variables that store the marks, without repeated or non-finite points."""
    points_by_kind = {}
    for kind, coordinates in marks.items():
        points = np.unique(np.column_stack(coordinates), axis=0)
        points_by_kind[kind] = points[np.isfinite(points).all(1)]
    x, y = np.concatenate([np.empty((0, 2)), *points_by_kind.values()]).T
    counts = [len(points) for points in points_by_kind.values()]
    kinds = np.repeat(np.array([*points_by_kind], str), counts)
    if not len(x):
        return {}
    return {"mark_kind": ("mark", kinds), "mark_x": ("mark", x), "mark_y": ("mark", y)}


def marks_of(result: Any) -> Marks:
    """Return the marks that `mark_variables` stored in a result."""
    if "mark_kind" not in result:
        return {}
    kinds, x, y = (result[f"mark_{key}"].to_numpy() for key in ("kind", "x", "y"))
    return {kind: (x[kinds == kind], y[kinds == kind]) for kind in MARKS if kind in kinds}


def facies_names(result: Any) -> dict[int, str]:
    """Return the names of a result's facies by code, or none if its field is continuous."""
    codes = np.atleast_1d(result.attrs.get("facies", [])).tolist()
    names = str(result.attrs.get("facies_names", "")).split("\n")
    name_by_code = dict(zip(codes, names, strict=True)) if len(names) == len(codes) else {}
    return {int(code): name_by_code.get(code) or f"facies {code:g}" for code in codes}


def quantity_of(result: Any) -> str:
    """Return the label, with any unit, for the values of a result's continuous field."""
    default = "log10 conductivity (m/s)" if result.attrs.get("scale") == "log10" else "value"
    return str(result.attrs.get("quantity", default))


def start_of(result: Any) -> datetime | None:
    """Return the date of time 0 in a result, or None if it has no dates."""
    return datetime.fromisoformat(result.attrs["start"]) if "start" in result.attrs else None


def format_time(seconds: float | None, start: datetime | None = None) -> str:
    """Format a time as a date if `start` is known, and otherwise in days or in seconds."""
    if seconds is None:
        return ""
    if start:
        return f"{start + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    if seconds >= 2 * _SECONDS_PER_DAY:
        return f"day {seconds / _SECONDS_PER_DAY:.6g}"
    return f"{seconds:.6g} s"
