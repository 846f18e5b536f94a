"""A site's own names, dates and landmarks, which results carry for their figures."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid

MARKS = ("fixed head", "rivers and drains", "barriers", "boreholes", "wells", "observations")
Marks = Mapping[str, Any]


@dataclass(frozen=True)
class Site:
    """What a report needs to speak of a case in its own terms. None of it changes a result.

    Attributes:
        facies: their names, by code.
        quantity: what a continuous field holds, with its unit, as `ln conductivity (m/d)`.
        start: the moment of time 0. Times are then shown as dates.
        marks: the `(x, y)` coordinates, in m, of any `wells`, `fixed head`, `rivers and drains`,
            `barriers` and `boreholes`. A built-in model's wells and fixed heads are known.
    """

    facies: Mapping[int, str] = field(default_factory=dict)
    quantity: str | None = None
    start: datetime | None = None
    marks: Marks = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.start, datetime | None):
            raise InputError(f"start must be a datetime, not {self.start!r}.")
        for kind, places in self.marks.items():
            one_of("A kind of mark", kind, MARKS)
            if len(places) != 2 or np.shape(places[0]) != np.shape(places[1]):
                raise InputError(f"The marks of {kind} must be (x, y), with as many of each.")

    def attributes(self, facies: tuple[int, ...] | None) -> dict[str, Any]:
        names = (" ".join(str(self.facies.get(code, "")).split()) for code in facies or ())
        return {
            "facies_names": "\n".join(names) if facies and self.facies else None,
            "quantity": self.quantity,
            "start": self.start and self.start.replace(tzinfo=None).isoformat(),
        }


def cell_centres(grid: Grid, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, y, x = np.unravel_index(cells, grid.shape)
    return grid.coordinates()["x"][x], grid.coordinates()["y"][y]


def aquifer_marks(aquifer: Any, grid: Grid) -> Marks:
    """Of an `Aquifer` that has the cells of `grid`."""
    cells = {
        "fixed head": np.flatnonzero(aquifer.active & ~aquifer.free),
        "wells": aquifer.well_cells,
    }
    return {name: cell_centres(grid, own) for name, own in cells.items() if len(own)}


def mark_variables(marks: Marks) -> dict[str, Any]:
    points = {kind: np.unique(np.column_stack(xy), axis=0) for kind, xy in marks.items()}
    points = {kind: own[np.isfinite(own).all(1)] for kind, own in points.items()}
    x, y = np.concatenate([np.empty((0, 2)), *points.values()]).T
    kinds = np.repeat(np.array([*points], str), [len(own) for own in points.values()])
    return (
        {"mark_kind": ("mark", kinds), "mark_x": ("mark", x), "mark_y": ("mark", y)}
        if len(x)
        else {}
    )


def marks_of(result: Any) -> Marks:
    if "mark_kind" not in result:
        return {}
    kinds, x, y = (result[f"mark_{key}"].to_numpy() for key in ("kind", "x", "y"))
    return {kind: (x[kinds == kind], y[kinds == kind]) for kind in MARKS if kind in kinds}


def facies_names(result: Any) -> dict[int, str]:
    """By code; none if the field is continuous."""
    codes = np.atleast_1d(result.attrs.get("facies", [])).tolist()
    names = str(result.attrs.get("facies_names", "")).split("\n")
    named = dict(zip(codes, names, strict=True)) if len(names) == len(codes) else {}
    return {int(code): named.get(code) or f"facies {code:g}" for code in codes}


def quantity_of(result: Any) -> str:
    logs = "log10 conductivity (m/s)" if result.attrs.get("scale") == "log10" else "value"
    return str(result.attrs.get("quantity", logs))


def start_of(result: Any) -> datetime | None:
    return datetime.fromisoformat(result.attrs["start"]) if "start" in result.attrs else None


def when(seconds: float | None, start: datetime | None = None) -> str:
    if seconds is None:
        return ""
    if start:
        return f"{start + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    return f"day {seconds / 86400:.6g}" if seconds >= 2 * 86400 else f"{seconds:.6g} s"
