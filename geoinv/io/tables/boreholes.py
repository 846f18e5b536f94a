"""Hard data: points, or borehole logs in depth intervals."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import Grid
from geoinv.io.tables.columns import ACCOUNT, Columns
from geoinv.io.tables.headings import PLACE, roles_in
from geoinv.io.tables.table import TextTable, is_blank
from geoinv.io.tables.table_files import only_table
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


def _coded(
    columns: Columns, column: int, facies: Mapping[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and where they had a no-data marker. Facies may be given by their names."""
    table, codes = columns.table, {match_key(name): code for name, code in facies.items()}
    cells = table.text(column)

    def coded(text: str) -> str:
        if is_blank(text) or any(parse_number(text, mark) is not None for mark in ".,"):
            return text
        if codes and match_key(text) not in codes:
            raise InputError(
                f"{table.where_is(cells, text)}: {text!r} is not one of the facies "
                f"{', '.join(map(str, facies))}."
            )
        return str(codes.get(match_key(text), text))

    values = table.with_column(column, cells.changed(coded)).numbers(column)
    columns.understand(column, "facies" if facies else "the field's value, as it is written")
    known = np.isin(values, list(codes.values()))
    others, marked = columns.without_markers(np.where(known, np.nan, values))
    return np.where(known, values, others), marked


def _ground(path: Path, lengths: Mapping[str, np.ndarray], surface: np.ndarray) -> np.ndarray:
    """Beside depths, an elevation is the ground's."""
    for role in ("ground", "z"):
        if role in lengths:
            return lengths[role]
    message = f"{path} has no ground column, so depths count from the grid's top."
    warnings.warn(message, GeoinvWarning, stacklevel=4)
    return surface


def _interval_elevations(
    table: TextTable, lengths: Mapping[str, np.ndarray], surface: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    top, bottom = lengths["top"], lengths["bottom"]
    if (top < bottom).any() and (top > bottom).any():
        where = table.where(min(top < bottom, top > bottom, key=np.sum))
        raise InputError(f"{where}: this interval runs the other way.")
    if (top > bottom).any():
        return top, bottom
    ground = _ground(table.path, lengths, surface)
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


def _placed(
    table: TextTable,
    logs: pd.DataFrame,
    lengths: Mapping[str, np.ndarray],
    grid: Grid,
    levels: Levels | None,
    *,
    categorical: bool,
) -> pd.DataFrame:
    """With elevations, from points' depths or from intervals."""
    if not {"top", "depth"} & lengths.keys():
        return logs.assign(z=lengths["z"]) if "z" in lengths else logs
    bounds = np.tile(grid.z0 + grid.dz * np.arange(grid.nz + 1), (len(logs), 1))
    if levels:
        bounds = levels(logs["x"], logs["y"], [f"{table.path}, line {n}" for n in table.lines])
    if "top" not in lengths:
        return logs.assign(z=_ground(table.path, lengths, bounds[:, -1]) - lengths["depth"])
    top, bottom = _interval_elevations(table, lengths, bounds[:, -1])
    logs = logs.assign(top=top, bottom=bottom, line=table.lines)
    return _by_layer(table.path, logs, bounds, categorical=categorical)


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
        path,
        [lambda row, _: {"x", "y"} <= roles_in(row, PLACE)],
        "x and y",
        sheet,
        readings=lambda each: bool({"top", "depth", "value"} & roles_in(each.headings, _SYNONYMS)),
    )
    columns, wanted = Columns(table, _SYNONYMS), {name.lower(): name for name in variables}
    named = {wanted[h.lower()]: k for k, h in enumerate(table.headings) if h.lower() in wanted}
    named = {
        name: k for name, k in named.items() if k != columns.roles.get("depth") or len(named) > 1
    }
    roles = {role: k for role, k in columns.roles.items() if k not in named.values()}
    if "value" in roles or (not named and len(columns.spare) == 1):
        named["value"] = roles["value"] if "value" in roles else columns.spare[0]
    if not named or len({"top", "bottom"} & set(roles)) == 1:
        missing = (
            "a column named facies or value" if not named else "both a top and a bottom column"
        )
        raise InputError(f"{table.path} needs {missing}. Add or rename it.")
    read = {name: _coded(columns, k, facies or {}) for name, k in named.items()}
    values = pd.DataFrame({name: own for name, (own, _) in read.items()})
    kept, marked = (
        values.notna().any(axis=1).to_numpy(),
        np.any([own for _, own in read.values()], 0),
    )
    columns.skip(~kept & ~marked, "without a value")
    lengths: dict[str, np.ndarray] = {
        role: columns.lengths(role, downward=role in ("top", "bottom", "depth"))
        for role in ("x", "y", "top", "bottom", "depth", "ground", "z")
        if role in roles
    }
    lengths = {role: own for role, own in lengths.items() if role != "z" or not np.isnan(own).all()}
    columns.require(kept, lengths)
    if "name" in roles:
        columns.understand(roles["name"], "the borehole's name; its place tells it from the others")
    lengths = {role: own[kept] for role, own in lengths.items()}
    logs = pd.concat(
        [pd.DataFrame({a: lengths[a] for a in "xy"}), values[kept].reset_index(drop=True)], axis=1
    )
    logs = _placed(table.take(kept), logs, lengths, grid, levels, categorical=categorical)
    logs.attrs[ACCOUNT] = columns.account()
    return logs
