"""Hard data: points, or borehole logs in depth intervals."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.core.errors import GeoinvWarning, InputError
from geoinv.core.grid import Grid
from geoinv.io.columns import METRES, PLACE, Columns, roles_in
from geoinv.io.gslib import blank_no_data
from geoinv.io.tables import is_blank, only_table
from geoinv.io.text import match_key, parse_number

Levels = Callable[[Any, Any, Sequence[str]], np.ndarray]
"""From points' x, y and labels to `(point, nz + 1)` ascending elevations of the layers' bounds."""

_SYNONYMS = PLACE | {
    "top": "top from depth_from from_depth top_depth depth_top z_top",
    "bottom": "bottom base to depth_to to_depth bottom_depth depth_bottom z_bottom",
    "depth": "depth",
    "ground": "ground ground_level ground_elevation surface surface_elevation collar",
    "value": "value facies code facies_code lithology litho unit rock",
}
_DEPTHS = METRES | {"m bgl": 1, "mbgl": 1, "m b.g.l.": 1, "ft bgl": 0.3048}


def _coded(columns: Columns, column: int, facies: Mapping[str, int]) -> np.ndarray:
    """Facies may be given by their names."""
    table, codes, rows = columns.table, {match_key(n): c for n, c in facies.items()}, []
    for (line, cells), text in zip(table.rows, table.text(column), strict=True):
        is_number = any(parse_number(text, mark) is not None for mark in ".,")
        if codes and not (is_number or is_blank(text) or match_key(text) in codes):
            raise InputError(
                f"{table.path}, line {line}: {text!r} is not one of the facies "
                f"{', '.join(map(str, facies))}."
            )
        code = text if is_number else str(codes.get(match_key(text), text))
        rows.append((line, [*cells[:column], code, *cells[column + 1 :]]))
    return blank_no_data(replace(table, rows=rows).numbers(column))


def _ground(columns: Columns, surface: np.ndarray) -> np.ndarray:
    """Beside depths, an elevation is the ground's."""
    for role in ("ground", "z"):
        if role in columns.roles:
            return columns.numbers(role)
    message = f"{columns.table.path} has no ground column, so depths count from the grid's top."
    warnings.warn(message, GeoinvWarning, stacklevel=4)
    return surface


def _interval_elevations(columns: Columns, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    top, bottom = (columns.numbers(role, _DEPTHS) for role in ("top", "bottom"))
    if (top < bottom).any() and (top > bottom).any():
        line = columns.lines[min(top < bottom, top > bottom, key=np.sum)][0]
        raise InputError(f"{columns.table.path}, line {line}: this interval runs the other way.")
    if (top > bottom).any():
        return top, bottom
    ground = _ground(columns, surface)
    return ground - top, ground - bottom


def _by_layer(
    path: Path, logs: pd.DataFrame, levels: np.ndarray, *, categorical: bool
) -> pd.DataFrame:
    """A point in every layer that a log crosses: its thickest facies there, or the mean value."""
    top, bottom = (logs.pop(name).to_numpy()[:, None] for name in ("top", "bottom"))
    lines = logs.pop("line").to_numpy()
    for rows in logs.groupby(["x", "y"]).indices.values():
        rows = rows[np.argsort(-top[rows, 0], kind="stable")]
        if (overlap := top[rows[1:], 0] > bottom[rows[:-1], 0] + 1e-9).any():
            raise InputError(
                f"{path}, line {lines[rows[1:]][overlap][0]} overlaps another interval."
            )
    thickness = np.minimum(top, levels[:, 1:]) - np.maximum(bottom, levels[:, :-1])
    row, layer = np.nonzero(thickness > 1e-9)
    if missed := len(logs) - len(set(row)):
        where = f"{missed} interval(s) of {path} lie above or below the grid"
        if not len(row):
            raise InputError(f"All {where}. Check the depths and the ground's elevation.")
        warnings.warn(f"Skipped: {where}.", GeoinvWarning, stacklevel=3)
    pieces = logs.iloc[row].assign(z=(levels[row, layer] + levels[row, layer + 1]) / 2)
    pieces, lengths = pieces.set_index(["x", "y", "z"]), thickness[row, layer]

    def merged(values: pd.Series) -> pd.Series:
        own = pd.Series(lengths, values.index).where(values.notna(), 0)
        if not categorical:
            return (values * own).groupby(level=[0, 1, 2]).sum() / own.groupby(
                level=[0, 1, 2]
            ).sum()
        totals = own.groupby(
            [*map(values.index.get_level_values, range(3)), values.to_numpy()]
        ).sum()
        return totals.groupby(level=[0, 1, 2]).idxmax().map(lambda key: key[-1])

    return pd.DataFrame({name: merged(values) for name, values in pieces.items()}).reset_index()


def read_boreholes(
    path: str | Path,
    grid: Grid,
    *,
    facies: Mapping[str, int] | None = None,
    variables: Sequence[str] = (),
    categorical: bool = True,
    levels: Levels | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Hard data for a prior: `x`, `y`, perhaps `z`, and `value`. Intervals become points.

    Args:
        facies: the code of each name that the logs use.
        variables: of a multivariate image; columns of these names are read as well.
        categorical: a layer takes the thickest of the intervals in it, or if false their mean.
        levels: gives the layers' elevations at the boreholes, where they are not the grid's.
        sheet: of a workbook that has several tables.
    """
    table = only_table(
        path, [lambda row, _: {"x", "y"} <= roles_in(row, PLACE)], "x and y", sheet,
        readings=lambda each: bool({"top", "depth", "value"} & roles_in(each.headings, _SYNONYMS)),
    )  # fmt: skip
    columns, wanted = Columns.of(table, _SYNONYMS), {name.lower(): name for name in variables}
    named = {wanted[h.lower()]: k for k, h in enumerate(table.headings) if h.lower() in wanted}
    named = {
        name: k for name, k in named.items() if k != columns.roles.get("depth") or len(named) > 1
    }
    roles = {role: k for role, k in columns.roles.items() if k not in named.values()}
    if "value" in roles or (not named and len(columns.others) == 1):
        named["value"] = roles["value"] if "value" in roles else columns.others[0]
    if not named or len({"top", "bottom"} & set(roles)) == 1:
        missing = (
            "a column named facies or value" if not named else "both a top and a bottom column"
        )
        raise InputError(f"{table.path} needs {missing}. Add or rename it.")
    values = pd.DataFrame({name: _coded(columns, k, facies or {}) for name, k in named.items()})
    place = {axis: columns.numbers(axis) for axis in "xy"}
    needed = place | {
        r: columns.numbers(r, _DEPTHS)
        for r in ("top", "bottom", "depth", "ground", "z")
        if r in roles
    }
    needed = {
        role: given for role, given in needed.items() if role != "z" or not np.isnan(given).all()
    }
    kept = columns.rows_to_keep(values.notna().any(axis=1).to_numpy(), needed)
    columns = replace(
        columns, table=replace(table, rows=[table.rows[k] for k in kept.nonzero()[0]])
    )
    logs = pd.concat([pd.DataFrame(place), values], axis=1)[kept].reset_index(drop=True)
    if not {"top", "depth"} & set(roles):
        return logs.assign(z=needed["z"][kept]) if "z" in needed else logs
    bounds = np.tile(grid.z0 + grid.dz * np.arange(grid.nz + 1), (len(logs), 1))
    if levels:
        bounds = levels(logs["x"], logs["y"], [f"{table.path}, line {n}" for n in columns.lines])
    if "top" not in roles:
        return logs.assign(z=_ground(columns, bounds[:, -1]) - columns.numbers("depth", _DEPTHS))
    top, bottom = _interval_elevations(columns, bounds[:, -1])
    logs = logs.assign(top=top, bottom=bottom, line=columns.lines)
    return _by_layer(table.path, logs, bounds, categorical=categorical)
