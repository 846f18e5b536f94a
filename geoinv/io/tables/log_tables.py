"""Finding the table of borehole logs among files and sheets, and the collars that go with it.

A table of logs may have its own x and y. Otherwise it names the boreholes, and a table of "collars"
gives each one's place and ground elevation.
"""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.ags import read_ags
from geoinv.io.tables.columns import Columns, quoted, warn
from geoinv.io.tables.headings import LOCATION_SYNONYMS, heading_matches, roles_in
from geoinv.io.tables.observations import observation_files
from geoinv.io.tables.table import TextTable, is_blank
from geoinv.io.tables.table_files import find_tables
from geoinv.io.text import match_key

_MEASURE = "(?:depth|elev|elevation|level|rl|z)"
# For each role, patterns for the headings that name it, separated by spaces.
LOG_SYNONYMS = LOCATION_SYNONYMS | {
    "name": LOCATION_SYNONYMS["name"] + " loca_id bohrung boring",
    "top": f"(?:top|from)(?:_?{_MEASURE})? {_MEASURE}_?(?:top|from) (?:tiefe_)?von",
    "bottom": f"(?:bottom|base|to)(?:_?{_MEASURE})? {_MEASURE}_?(?:bottom|base|to) (?:tiefe_)?bis",
    "depth": "depth",
    "ground": "(?:ground|surface|ground_surface|collar)(?:_(?:level|elev|elevation|rl|z))? gl rl "
    "elev gok maaiveld",
    "value": "value facies code facies_code lithology litho unit rock",
}
# The files that are read from a folder.
_SUFFIXES = ".csv .tsv .txt .dat .xlsx .ags .sgems .gslib"
_COLLAR_ROLES = ("name", "x", "y", "ground", "z")


def log_files(path: str | Path | Sequence[str | Path]) -> list[Path]:
    """Return the files of logs and collars that a path or a list names, with folders expanded."""
    return observation_files(path, suffixes=_SUFFIXES)


def _roles(table: TextTable) -> set[str | None]:
    return roles_in(table.headings, LOG_SYNONYMS)


def _has_places(headings: list[str], _: list[list[str]]) -> bool:
    return {"x", "y"} <= roles_in(headings, LOG_SYNONYMS)


def _has_named_depths(headings: list[str], _: list[list[str]]) -> bool:
    roles = roles_in(headings, LOG_SYNONYMS)
    return "name" in roles and ({"top", "bottom"} <= roles or {"depth", "value"} <= roles)


def _label(table: TextTable) -> str:
    return table.sheet or table.path.name


def _likeness_to_logs(table: TextTable, facies: Collection[str]) -> tuple[bool, ...]:
    """Return a key by which logs sort after other tables, such as those of collars or screens."""
    roles = _roles(table)
    has_values = "value" in roles or bool(facies_columns(table, facies))
    return has_values, {"top", "bottom"} <= roles, "x" in roles, "depth" in roles


def facies_columns(table: TextTable, facies: Collection[str]) -> list[int]:
    """Return the columns that hold names of facies, and nothing else."""
    names = set(map(match_key, facies))
    return [
        column
        for column, cells in enumerate(table.columns)
        if any(cells.nonblank_texts())
        and all(match_key(text) in names for text in cells.nonblank_texts())
    ]


def find_logs(
    files: Sequence[Path], sheet: str | None, facies: Collection[str]
) -> tuple[TextTable, TextTable | None]:
    """Return the table of logs, and the table of collars if the logs have no x and y.

    Args:
        sheet: the sheet of a workbook that holds the logs. The collars may be on any other.
        facies: the names of the facies.
    """
    tests = _has_places, _has_named_depths
    tables = [
        table for file in files for table in read_ags(file, facies) or find_tables(file, *tests)
    ]
    source = ", ".join(map(str, files))
    if not tables:
        raise InputError(
            f"{source} has no header row with the columns x and y, or borehole, from and to. Add "
            "or rename them."
        )
    candidates = tables
    if sheet is not None and any(table.sheet for table in tables):
        candidates = [table for table in tables if table.sheet == str(sheet)]
        if not candidates:
            sheets = quoted([_label(table) for table in tables])
            raise InputError(f"{source} has no logs on a sheet {sheet!r}. Choose from {sheets}.")
    elif sheet is not None:
        warn(f"{source}: the sheet {sheet!r} is not used, since no file is a workbook.")
    likeness = [_likeness_to_logs(table, facies) for table in candidates]
    logs, *rivals = (
        table for table, key in zip(candidates, likeness, strict=True) if key == max(likeness)
    )
    if rivals:
        raise InputError(
            f"{source} has such a table on each of the sheets or files "
            f"{quoted([_label(table) for table in (logs, *rivals)])}. Say which sheet, or save it "
            "alone."
        )
    collars = []
    if not {"x", "y"} <= _roles(logs):
        collars = [table for table in tables if {"name", "x", "y"} <= _roles(table)]
        if len(collars) != 1:
            raise InputError(
                f"{source}: the logs have no x and y, so they need one table of collars, with "
                f"borehole, x, y and ground, and there are {len(collars)}. Put it on another "
                "sheet, or put both files in a folder and give that."
            )
    others = [
        _label(table) for table in tables if all(table is not used for used in (logs, *collars))
    ]
    if others and sheet is None:
        warn(f"{source}: left out the table(s) {quoted(others)}.")
    return logs, next(iter(collars), None)


def collar_lengths(
    collars: TextTable, logs: Columns, rows: np.ndarray
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return `x`, `y` and any `ground`, in m, for each row of the logs, and the collars' account.

    The rows of the mask `rows` must name a borehole that has a collar.
    """
    columns = Columns(collars, {role: LOG_SYNONYMS[role] for role in _COLLAR_ROLES})
    columns.mark_used(columns.roles["name"], "the borehole's name")
    lengths = {axis: columns.lengths(axis) for axis in "xy"}
    if ground_role := next((role for role in ("ground", "z") if role in columns.roles), None):
        lengths["ground"] = columns.lengths(ground_role)
    for column in columns.unused:
        if heading_matches(collars.headings[column], "dip incl inclination"):
            angles = abs(collars.numbers(column))
            if not (np.isnan(angles) | np.isin(angles, (0, 90))).all():
                columns.warn_and_note("some boreholes are inclined, but are taken as vertical.")

    places = np.column_stack(list(lengths.values()))
    row_by_name: dict[str, int] = {}
    for row, name in enumerate(collars.text(columns.roles["name"]).map_rows(str)):
        first_row = row_by_name.setdefault(match_key(name), row)
        if not np.array_equal(places[first_row], places[row], equal_nan=True):
            raise InputError(f"{collars.path} gives two places for {name!r}.")
    names = logs.table.text(logs.roles["name"])
    collar_rows = names.map_rows(
        lambda name: -1 if is_blank(name) else row_by_name.get(match_key(name), -1), int
    )
    lacks_collar = rows & (collar_rows < 0)
    if lacks_collar.any():
        name = names.texts[names.codes[lacks_collar.argmax()]]
        raise InputError(
            f"{logs.table.where(lacks_collar)}: the borehole {name!r} is not among the collars, in "
            f"{_label(collars)!r}. Add it there, or correct its name."
        )
    columns.require_values(np.isin(np.arange(len(collars)), collar_rows[rows]), lengths)
    return {role: metres[collar_rows] for role, metres in lengths.items()}, columns.account()
