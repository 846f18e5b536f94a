"""Reading borehole logs from AGS4, the exchange format of site investigations.

An AGS4 file is a series of tables called groups. `LOCA` gives each borehole's place and ground
level, and `GEOL` its strata. Each line starts with a word that says what it holds, such as
`HEADING` or `DATA`. The python-ags4 library parses them, once any changes that a spreadsheet made
have been undone here.
"""

import csv
import io
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import warn
from geoinv.io.tables.spreadsheets import is_workbook, read_sheets
from geoinv.io.tables.table import Row, TextCells, TextTable, is_blank
from geoinv.io.tables.table_files import split_rows
from geoinv.io.text import match_key, read_text

# The line that starts a group. The group of the pattern is the file's delimiter.
_GROUP_LINE = re.compile(r'^\W*GROUP[" ]*([,;\t|])[" ]*\w{4}\W*$', re.I | re.M)
_AGS3_GROUP_LINE = re.compile(r'^"?\*\*(?:PROJ|HOLE|GEOL)\b', re.M)
_LINE_KINDS = ("HEADING", "UNIT", "TYPE", "DATA")
# The headings that may hold a stratum's facies, the likeliest first.
_FACIES_HEADINGS = ("GEOL_GEOL", "GEOL_GEO2", "GEOL_LEG", "GEOL_FORM", "GEOL_BGS", "GEOL_DESC")

_Group = dict[str, list[Any]]
"""A group's columns by heading. `HEADING` holds each line's kind, and `line_number` its line."""


def _parts_of(path: Path) -> list[list[Row]]:
    """Return the rows of an AGS4 file, or of each sheet that holds groups. Others give none."""
    if not is_workbook(path):
        text = read_text(path)
        if _AGS3_GROUP_LINE.search(text):
            raise InputError(f"{path} is in the older AGS3 format. Export it as AGS4.")
        group_line = _GROUP_LINE.search(text)
        try:
            return [list(split_rows(text, group_line[1]))] if group_line else []
        except csv.Error as error:
            raise InputError(f"{path} is damaged: {error}. Check for an unclosed quote.") from None
    parts = []
    for name, rows in read_sheets(path).items():
        kinds = {cells[0].upper() for _, cells in rows if cells}
        if {"HEADING", "DATA"} <= kinds:
            # AGS's converter gives each group a sheet of its name, in place of a line.
            parts.append(rows if "GROUP" in kinds else [(0, ["GROUP", name]), *rows])
    return parts


def _standard_rows(path: Path, rows: Iterable[Row]) -> list[Row]:
    """Return the rows of the groups that are needed, without padding, blank lines or comments."""
    standard = []
    group = ""
    width = 0
    for line, raw_cells in rows:
        cells = [" ".join(cell.split()) for cell in raw_cells]
        filled = max((count for count, cell in enumerate(cells, start=1) if cell), default=0)
        kind = cells[0].upper() if filled else "#"
        if kind == "GROUP":
            group, width = "".join(cells[1:2]).upper(), 0
            cells, filled = [kind, group], 2
        if group not in ("LOCA", "GEOL", "HORN") or kind.startswith("#"):
            continue
        if kind == "HEADING" and not width:
            cells, width = [cell.upper() for cell in cells], filled
        elif kind != "GROUP":
            # A worksheet does not store the empty cells at the end of a row.
            is_short = len(cells) < width and not is_workbook(path)
            if kind not in _LINE_KINDS[1:] or filled > width or is_short:
                raise InputError(
                    f"{path}, line {line} does not fit the HEADING line of the group {group}. "
                    "Correct it, or export the file again."
                )
        standard.append((line, [kind, *cells[1:], *[""] * width][: width or 2]))
    return standard


def _parse_groups(path: Path, rows: list[Row]) -> dict[str, _Group]:
    """Return the groups in these rows by name."""
    try:
        from python_ags4 import AGS4
    except ImportError:
        raise InputError(
            f"{path} is an AGS4 file. To read it, run `pip install --no-deps python-ags4`."
        ) from None
    names = [cells[1] for _, cells in rows if cells[0] == "GROUP"]
    if len(set(names)) < len(names):
        raise InputError(f"{path} has the group {max(names, key=names.count)} twice. Join them.")
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(row for _, row in rows)
    try:
        groups, *_ = AGS4.AGS4_to_dict(text, get_line_numbers=True, rename_duplicate_headers=False)
    except AGS4.AGS4Error:
        raise InputError(f"{path} has a heading twice in one group. Remove one.") from None
    for group in groups.values():
        group["line_number"] = [rows[line - 1][0] for line in group.get("line_number", [])]
    return groups


def _entries(group: _Group, heading: str, kind: str = "DATA") -> list[Any]:
    """Return what stands under a heading in the lines of one kind; nothing if it is absent."""
    pairs = zip(group.get("HEADING", []), group.get(heading, []), strict=False)
    return [entry for line_kind, entry in pairs if line_kind == kind]


def _is_filled(group: _Group, heading: str) -> bool:
    return not all(map(is_blank, _entries(group, heading)))


def _as_table(path: Path, name: str, group: _Group, headings: dict[str, str]) -> TextTable:
    """Return a group's columns under ordinary headings, in which `{}` stands for the unit."""
    for ags_heading in headings:
        if not _is_filled(group, ags_heading):
            raise InputError(f"{path} has no {ags_heading} in its group {name}. Add it.")
    return TextTable(
        path,
        headings=[
            heading.format("".join(_entries(group, ags_heading, "UNIT")[:1]) or "m")
            for ags_heading, heading in headings.items()
        ],
        columns=[TextCells.from_texts(_entries(group, ags_heading)) for ags_heading in headings],
        lines=np.array(_entries(group, "line_number")),
        sheet=name,
    )


def _facies_heading(strata: _Group, facies: Collection[str]) -> str:
    """Return the heading under which most strata have the name of one of the facies."""
    names = set(map(match_key, facies))
    filled = [heading for heading in _FACIES_HEADINGS if _is_filled(strata, heading)]
    return max(
        filled or _FACIES_HEADINGS,
        key=lambda heading: sum(match_key(entry) in names for entry in _entries(strata, heading)),
    )


def read_ags(path: Path, facies: Collection[str]) -> Sequence[TextTable]:
    """Return an AGS4 file's tables of collars and of intervals, or nothing for any other file.

    `facies` are the names of the facies, by which their column is chosen.
    """
    parts = _parts_of(path)
    if not parts:
        return []
    groups = _parse_groups(path, [row for rows in parts for row in _standard_rows(path, rows)])
    holes, strata = groups.get("LOCA", {}), groups.get("GEOL", {})
    if "HORN" in groups:
        warn(f"{path} gives the directions of boreholes, in HORN, but all are taken as vertical.")
    is_local = _is_filled(holes, "LOCA_LOCX") and not _is_filled(holes, "LOCA_NATE")
    x, y = ("LOCA_LOCX", "LOCA_LOCY") if is_local else ("LOCA_NATE", "LOCA_NATN")
    collar_headings = {"LOCA_ID": "borehole", x: "x ({})", y: "y ({})"}
    for ground in ("LOCA_LOCZ", "LOCA_GL") if is_local else ("LOCA_GL",):
        if _is_filled(holes, ground):
            collar_headings[ground] = "ground ({})"
            break
    facies_heading = _facies_heading(strata, facies)
    interval_headings = {
        "LOCA_ID": "borehole",
        "GEOL_TOP": "depth from ({})",
        "GEOL_BASE": "depth to ({})",
        facies_heading: f"facies ({facies_heading})",
    }
    return [
        _as_table(path, "LOCA", holes, collar_headings),
        _as_table(path, "GEOL", strata, interval_headings),
    ]
