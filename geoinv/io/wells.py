"""Tables that name their wells: one column for each, and where they are."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.errors import InputError, number
from geoinv.io.columns import METRES, PLACE, Columns, Synonyms, role_of, roles_in
from geoinv.io.tables import Table, find_tables, split_heading
from geoinv.io.text import match_key

_NOTES = ("remark", "comment", "note")
Places = dict[str, tuple[float, ...]]


def one_row_for_each_reading(table: Table, synonyms: Synonyms) -> Table:
    """From a column for each well. Rows labelled x, y, z or std describe the wells."""
    clocks = [k for k, h in enumerate(table.headings) if role_of(h, synonyms) in ("time", "date")]
    wells = [k for k, heading in enumerate(table.headings) if heading and k not in clocks]
    wells = [k for k in wells if split_heading(table.headings[k])[0].rstrip("s") not in _NOTES]
    labels = [cells[clocks[0]] for _, cells in table.rows]
    describes = [role_of(label, synonyms) in ("x", "y", "z", "std") for label in labels]
    described = [row for row, flag in zip(table.rows, describes, strict=True) if flag]
    readings = [row for row, flag in zip(table.rows, describes, strict=True) if not flag]
    rows, units = [], set[str]()
    for well in wells:
        name, unit = table.headings[well], split_heading(table.headings[well])[1]
        if unit and (unit in METRES or "/" in unit or "bgl" in unit):
            name, units = name[: max(name.rfind("("), name.rfind("["))].strip(), units | {unit}
        else:
            units.add("")
        own = [cells[well] for _, cells in described]
        rows += [
            (line, [name, cells[well], *own, *(cells[k] for k in clocks)])
            for line, cells in readings
        ]
    names = [row[1][0].casefold() for row in rows[:: len(readings) or 1]]
    if len(units) > 1 or len(set(names)) < len(names) or not rows:
        raise InputError(f"{table.path}: each well needs one column of readings, all in one unit.")
    headings = ["name", f"reading ({units.pop()})", *(cells[clocks[0]] for _, cells in described)]
    return replace(
        table,
        headings=headings + [table.headings[k] for k in clocks],
        rows=rows,
        title=" ".join([table.title, *table.headings]),
    )


def _listed_places(path: Path, besides: str | None) -> Places:
    def is_header(headings: list[str], _: list[list[str]]) -> bool:
        return {"name", "x", "y"} <= roles_in(headings, PLACE)

    tables = [
        table for table in find_tables(path, is_header) if besides is None or table.sheet != besides
    ]
    if len(tables) != 1:
        raise InputError(f"{path} must have one table with the wells' name, x and y.")
    columns, places = Columns.of(tables[0], PLACE), Places()
    points = np.column_stack([columns.numbers(axis) for axis in "xyz"])
    for name, point in zip(tables[0].text(columns.roles["name"]), points.tolist(), strict=True):
        if not np.array_equal(places.setdefault(match_key(name), point), point, equal_nan=True):
            raise InputError(f"{path} gives two places for {name!r}.")
    return places


def places_of(columns: Columns, names: list[str], locations: Any) -> np.ndarray:
    """`(row, 3)` in x, y and z, from a mapping, a file, or another sheet of the same workbook."""
    table = columns.table
    if isinstance(locations, Mapping):
        places = {}
        for name, point in locations.items():
            if not isinstance(point, list | tuple) or len(point) not in (2, 3):
                raise InputError(f"The location of {name} must be [x, y] or [x, y, z].")
            given = [number(f"The location of {name}", value) for value in point]
            places[match_key(name)] = (*given, np.nan)[:3]
    elif locations is not None:
        places = _listed_places(Path(locations), None)
    else:
        try:
            places = _listed_places(table.path, table.sheet) if table.sheet else {}
        except InputError:
            places = {}
        if not places:
            raise InputError(
                f"{table.path} does not say where the wells are. Add x and y, or give a table of "
                "name, x and y, as table.locations=FILE or on one other sheet."
            )
    for name, line in zip(names, columns.lines, strict=True):
        if match_key(name) not in places:
            raise InputError(f"{table.path}, line {line}: the well {name!r} has no location.")
    return np.array([places[match_key(name)] for name in names], dtype=float)
