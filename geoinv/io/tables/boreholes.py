"""Reading hard data: known facies or values at points, which every simulated field must honour.

A table lists either points, or borehole logs as intervals with a top and a bottom. Intervals are
reduced to one point in each layer of the grid that they cross. Columns are recognised by their
headings, each of which gives its column a role such as `top` or `value`. Lengths are in metres.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import Grid
from geoinv.io.tables.columns import ACCOUNT, Columns
from geoinv.io.tables.intervals import interval_elevations, point_elevations
from geoinv.io.tables.log_tables import (
    LOG_SYNONYMS,
    collar_lengths,
    facies_columns,
    find_logs,
    log_files,
)
from geoinv.io.tables.table import is_blank
from geoinv.io.text import match_key, parse_number

LayerBounds = Callable[[Any, Any, Sequence[str]], np.ndarray]
"""Given points' x, y and labels for messages, it returns the elevations of the layers' boundaries.

The result has the shape `(point, nz + 1)`, and ascends.
"""

_ROUNDING = 1e-9  # m. Overlaps no thicker than this are ignored.


def _read_values(
    columns: Columns, column: int, facies: Mapping[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, and a mask of the rows that had a no-data marker such as -9999.

    Names of facies are replaced by their codes. A facies code is never taken for a marker.
    """
    table = columns.table
    codes = {match_key(name): code for name, code in facies.items()}
    cells = table.text(column)

    def name_to_code(text: str) -> str:
        numbers = {parse_number(text, mark) for mark in ".,"} - {None}
        # A facies may be named by a number, such as that of a legend, unless that is a code too.
        is_name = match_key(text) in codes and numbers.isdisjoint(codes.values())
        if not is_name and (numbers or is_blank(text)):
            return text
        if codes and match_key(text) not in codes:
            raise InputError(
                f"{table.where_text(cells, text)}: {text!r} is not one of the facies "
                f"{', '.join(map(str, facies))}."
            )
        return str(codes.get(match_key(text), text))

    values = table.with_column(column, cells.map_texts(name_to_code)).numbers(column)
    columns.mark_used(column, "facies" if facies else "the field's value, as it is written")
    is_code = np.isin(values, list(codes.values()))
    other_values, had_marker = columns.blank_markers(np.where(is_code, np.nan, values))
    return np.where(is_code, values, other_values), had_marker


def _ground_elevations(
    path: Path, lengths: Mapping[str, np.ndarray], grid_top: np.ndarray
) -> np.ndarray:
    """Return the elevations that depths count from: the column `ground`, `z`, or the grid's top."""
    for role in ("ground", "z"):
        if role in lengths:
            return lengths[role]
    message = f"{path} has no ground column, so depths count from the grid's top."
    warnings.warn(message, GeoinvWarning, stacklevel=4)
    return grid_top


def _merge_pieces(values: pd.Series, thicknesses: np.ndarray, *, categorical: bool) -> pd.Series:
    """Return one value for each `(x, y, z)` in the index, from pieces of these thicknesses.

    It is the facies of the greatest total thickness, or else the thickness-weighted mean.
    """
    point = [0, 1, 2]  # The index levels x, y and z.
    weights = pd.Series(thicknesses, values.index).where(values.notna(), 0)
    if not categorical:
        return (values * weights).groupby(level=point).sum() / weights.groupby(level=point).sum()
    point_and_facies = [*map(values.index.get_level_values, point), values.to_numpy()]
    totals = weights.groupby(point_and_facies).sum()
    return totals.groupby(level=point).idxmax().map(lambda key: key[-1])


def _intervals_to_points(
    path: Path, logs: pd.DataFrame, layer_bounds: np.ndarray, *, categorical: bool
) -> pd.DataFrame:
    """Return a point at the middle of every layer that a borehole's log crosses.

    Args:
        logs: a row for each interval, with `x`, `y`, the values, the elevations `top` and
            `bottom`, and its `line` in the file. The last three are removed from it.
        layer_bounds: `(interval, nz + 1)` ascending elevations of the layers' boundaries.
    """
    top, bottom = (logs.pop(name).to_numpy()[:, None] for name in ("top", "bottom"))
    lines = logs.pop("line").to_numpy()
    for rows in logs.groupby(["x", "y"]).indices.values():
        downward = rows[np.argsort(-top[rows, 0], kind="stable")]
        upper, lower = downward[:-1], downward[1:]
        overlaps = top[lower, 0] > bottom[upper, 0] + _ROUNDING
        if overlaps.any():
            raise InputError(f"{path}, line {lines[lower][overlaps][0]} overlaps another interval.")
    # A piece is the part of one interval that lies in one layer.
    thickness = np.minimum(top, layer_bounds[:, 1:]) - np.maximum(bottom, layer_bounds[:, :-1])
    interval, layer = np.nonzero(thickness > _ROUNDING)
    outside_count = len(logs) - len(set(interval))
    if outside_count:
        problem = f"{outside_count} interval(s) of {path} lie above or below the grid"
        if not len(interval):
            raise InputError(f"All {problem}. Check the depths and the ground's elevation.")
        warnings.warn(f"Skipped: {problem}.", GeoinvWarning, stacklevel=3)
    layer_middles = (layer_bounds[interval, layer] + layer_bounds[interval, layer + 1]) / 2
    pieces = logs.iloc[interval].assign(z=layer_middles).set_index(["x", "y", "z"])
    merged = {
        name: _merge_pieces(values, thickness[interval, layer], categorical=categorical)
        for name, values in pieces.items()
    }
    return pd.DataFrame(merged).reset_index()


def _with_elevations(
    columns: Columns,
    lines: np.ndarray,
    logs: pd.DataFrame,
    lengths: Mapping[str, np.ndarray],
    grid: Grid,
    bounds_at: LayerBounds | None,
    *,
    categorical: bool,
) -> pd.DataFrame:
    """Return the data as points with an elevation `z`, if the table gives any vertical position."""
    path = columns.table.path
    if not {"top", "depth"} & lengths.keys():
        return logs.assign(z=lengths["z"]) if "z" in lengths else logs
    layer_bounds = np.tile(grid.z0 + grid.dz * np.arange(grid.nz + 1), (len(logs), 1))
    if bounds_at:
        labels = [f"{path}, line {line}" for line in lines]
        layer_bounds = bounds_at(logs["x"], logs["y"], labels)
    ground = partial(_ground_elevations, path, lengths, grid_top=layer_bounds[:, -1])
    if "top" not in lengths:
        return logs.assign(z=point_elevations(columns, lengths["depth"], ground))
    top, bottom = interval_elevations(columns, lengths, lines, ground)
    logs = logs.assign(top=top, bottom=bottom, line=lines)
    return _intervals_to_points(path, logs, layer_bounds, categorical=categorical)


def _choose_columns(
    columns: Columns, variables: Sequence[str], facies: Mapping[str, int]
) -> tuple[dict[str, int], dict[str, int]]:
    """Return the indices of the columns of values by name, and of the remaining ones by role."""
    table = columns.table
    variable_by_heading = {name.lower(): name for name in variables}
    value_columns = {
        variable_by_heading[heading.lower()]: column
        for column, heading in enumerate(table.headings)
        if heading.lower() in variable_by_heading
    }
    # A variable may be called "depth". Without other variables, that column is the position.
    if list(value_columns.values()) == [columns.roles.get("depth")]:
        value_columns = {}
    roles = {
        role: column
        for role, column in columns.roles.items()
        if column not in value_columns.values()
    }
    if "value" in roles:
        value_columns["value"] = roles["value"]
    elif not value_columns and len(columns.unassigned) == 1:
        value_columns["value"] = columns.unassigned[0]
    elif not value_columns and len(with_facies := facies_columns(table, facies)) == 1:
        value_columns["value"] = with_facies[0]
    if not value_columns or ("top" in roles) != ("bottom" in roles):
        missing = (
            "both a top and a bottom column" if value_columns else "a column named facies or value"
        )
        raise InputError(f"{table.path} needs {missing}. Add or rename it.")
    return value_columns, roles


def read_boreholes(
    path: str | Path | Sequence[str | Path],
    grid: Grid,
    *,
    facies: Mapping[str, int] | None = None,
    variables: Sequence[str] = (),
    categorical: bool = True,
    levels: LayerBounds | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read hard data for a prior, as a table of `x`, `y`, perhaps `z`, and `value`.

    Depth intervals become one point in each layer of the grid that they cross.

    Args:
        path: a table or an AGS4 file. Logs without x and y need a table of collars too: on another
            sheet, or as a second file in a list or a folder.
        facies: the code of each name that the logs use.
        variables: the variables of a multivariate training image. Columns of these names are read
            as well.
        categorical: if true, a layer takes the facies that is thickest in it. If false, it takes
            the thickness-weighted mean of its intervals.
        levels: a function that gives the layers' elevations at the boreholes, if they are not the
            grid's.
        sheet: the sheet to read, for a workbook that has several tables.
    """
    table, collars = find_logs(log_files(path), sheet, facies or {})
    columns = Columns(table, LOG_SYNONYMS)
    value_columns, roles = _choose_columns(columns, variables, facies or {})

    values_by_name = {}
    had_marker = np.zeros(len(table), bool)
    for name, column in value_columns.items():
        values_by_name[name], is_marker = _read_values(columns, column, facies or {})
        had_marker |= is_marker
    values = pd.DataFrame(values_by_name)
    has_value = values.notna().any(axis=1).to_numpy()
    columns.report_skipped(~has_value & ~had_marker, "without a value")

    lengths: dict[str, np.ndarray] = {
        role: columns.lengths(role, downward=role in ("top", "bottom", "depth"))
        for role in ("x", "y", "top", "bottom", "depth", "ground", "z")
        if role in roles
    }
    if "z" in lengths and np.isnan(lengths["z"]).all():
        del lengths["z"]
    columns.require_values(has_value, lengths)
    collar_account: list[str] = []
    if collars:
        at_collars, collar_account = collar_lengths(collars, columns, has_value)
        lengths = at_collars | lengths
    if "name" in roles:
        columns.mark_used(roles["name"], "the borehole's name; its place tells it from the others")
    lengths = {role: metres[has_value] for role, metres in lengths.items()}

    positions = pd.DataFrame({axis: lengths[axis] for axis in "xy"})
    logs = pd.concat([positions, values[has_value].reset_index(drop=True)], axis=1)
    points = _with_elevations(
        columns, table.lines[has_value], logs, lengths, grid, levels, categorical=categorical
    )
    points.attrs[ACCOUNT] = [*columns.account(), *collar_account]
    return points
