"""The locations of wells, and which well each reading of a table belongs to.

A table of readings need not have coordinates. They then come from a table of well locations, by
the well's name. That name may stand in a column, in the heading of each well's column (a "wide"
table, which is reshaped here to one row for each reading), above the table, or in the file's name.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError, number
from geoinv.io.tables.clocks import tells_time
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.headings import (
    LOCATION_SYNONYMS,
    TEST_SYNONYMS,
    heading_matches,
    role_of,
    roles_in,
    split_unit,
)
from geoinv.io.tables.levels import LEVEL_AND_LABEL_SYNONYMS, LEVEL_ROLES, read_labels, read_levels
from geoinv.io.tables.quantities import quantity_of
from geoinv.io.tables.table import TextCells, TextTable
from geoinv.io.tables.table_files import find_tables
from geoinv.io.text import match_key, normalize_text

_ELEVATION = "(?:_(?:level|elev|elevation|height|rl))?"
# For each property of a well, patterns for the headings that name it, separated by spaces.
# `reference` is the measuring point that depths to water count from, usually the top of the casing.
WELL_SYNONYMS = LOCATION_SYNONYMS | {
    "reference": f"(?:ref|reference|reference_point|measuring_point|mp|toc|top_of_casing|casing|"
    f"casing_top|well_head|wellhead|datum_level|messpunkt|pok){_ELEVATION}",
    "ground": f"(?:ground|ground_surface|land_surface|surface|collar|gok|maaiveld){_ELEVATION}",
    "sensor": "(?:sensor|logger|transducer)_(?:elev|elevation)",
    "std": r"std sd stdev std_dev sigma error standard_deviation uncertainty \w+_(?:std|sd|error)",
}
WELL_SYNONYMS |= LEVEL_AND_LABEL_SYNONYMS
# The properties that a wide table may give in rows of their own, above the readings.
_PROPERTY_ROLES = ("x", "y", "z", "std", "reference", "ground", "sensor", *LEVEL_ROLES)
# A line such as "Location: P1". The group is the name.
_WELL_NAME_LINE = re.compile(
    r"\W*(?:location|well|site|borehole|piezometer)(?: name| id)?\s*[:=,;\t][\s,;]*(.*)", re.I
)
# Headings in a wide table that are not the names of wells.
_NOT_A_WELL = r"(?:remark|comment|note|bemerkung)\w* (?:.*_)?(?:baro\w*|battery|air_\w+)(?:_.*)?"


def is_well_property(label: str) -> bool:
    """Return whether a cell in a wide table's time column labels a row of properties, like `x`."""
    return len(label) < 40 and role_of(label, WELL_SYNONYMS) in _PROPERTY_ROLES


@dataclass(frozen=True)
class WellLocations:
    """The coordinates and other properties of wells. Names are matched regardless of case.

    Attributes:
        properties: by each well's `match_key`, its x, y and any other numbers. Lengths are in m.
        names: the wells' names as they were written.
        account: lines for the user that say how the table of locations was read.
        labels: for `model` and `group`, the text of each well by its `match_key`.
    """

    properties: dict[str, dict[str, float]] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    account: tuple[str, ...] = ()
    labels: dict[str, dict[str, str]] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return match_key(name) in self.properties

    def column(self, names: TextCells, role: str) -> np.ndarray:
        """Return a property, such as `x`, of the well that each row names; NaN if unknown."""
        return names.map_rows(
            lambda name: self.properties.get(match_key(name), {}).get(role, np.nan), float
        )


def _read_location_table(path: Path, except_sheet: str | None = None) -> WellLocations:
    """Read a file's one table of name, x and y, with any further properties of the wells."""

    def is_header(headings: list[str], _: list[list[str]]) -> bool:
        return {"name", "x", "y"} <= roles_in(headings, LOCATION_SYNONYMS)

    tables = find_tables(path, is_header)
    if except_sheet is not None:
        tables = [table for table in tables if table.sheet != except_sheet]
    if len(tables) != 1:
        raise InputError(f"{path} must have one table with the wells' name, x and y.")
    synonyms = {role: patterns for role, patterns in WELL_SYNONYMS.items() if role != "std"}
    columns = Columns(tables[0], synonyms)
    names = columns.table.text(columns.roles["name"]).map_rows(str).tolist()
    numbers = {
        role: columns.lengths(role)
        for role in columns.roles
        if role != "name" and role not in LEVEL_AND_LABEL_SYNONYMS
    }
    numbers |= read_levels(columns, columns.lengths)
    rows = np.column_stack(list(numbers.values())).tolist()
    keys = [match_key(name) for name in names]
    labels = {
        role: dict(zip(keys, texts, strict=True)) for role, texts in read_labels(columns).items()
    }
    columns.mark_used(columns.roles["name"], "name")
    properties: dict[str, dict[str, float]] = {}
    for name, row in zip(names, rows, strict=True):
        first_entry = properties.setdefault(match_key(name), dict(zip(numbers, row, strict=True)))
        if not np.array_equal(list(first_entry.values()), row, equal_nan=True):
            raise InputError(f"{path} gives two places for {name!r}.")
    return WellLocations(properties, tuple(dict.fromkeys(names)), tuple(columns.account()), labels)


def read_well_locations(locations: Any) -> WellLocations:
    """Read the wells from a file, or from `{NAME: [x, y]}` with perhaps a z. None gives none."""
    if locations is None:
        return WellLocations()
    if not isinstance(locations, Mapping):
        return _read_location_table(Path(locations))
    properties = {}
    for name, point in locations.items():
        if not isinstance(point, list | tuple) or len(point) not in (2, 3):
            raise InputError(f"The location of {name} must be [x, y] or [x, y, z].")
        coordinates = [number(f"The location of {name}", value) for value in point]
        properties[match_key(name)] = dict(zip("xyz", coordinates, strict=False))
    return WellLocations(properties, tuple(map(str, locations)))


def locations_on_other_sheet(table: TextTable) -> WellLocations:
    """Return the wells that another sheet of the table's workbook lists, if one can be read."""
    if not table.sheet:
        return WellLocations()
    try:
        return _read_location_table(table.path, except_sheet=table.sheet)
    except InputError:
        return WellLocations()


def _well_and_unit(heading: str, wells: WellLocations) -> tuple[str, str]:
    """Return the well's name and the unit's text in a heading of a wide table.

    `P1 level (cm)` gives P1 and cm, provided that P1 is among the wells.
    """
    name, unit = split_unit(heading)
    unit_text = unit.text
    looks_like_unit = unit.known or "/" in unit.text
    if heading in wells or (not looks_like_unit and name not in wells):
        name = heading  # What was split off is part of the name, as in "P1 (deep)".
        unit_text = ""
    words = re.split(r"[\s_]+", name)
    if name not in wells and len(words) > 1 and quantity_of(name) not in (None, "temperature"):
        name = next((word for word in (words[0], words[-1]) if word in wells), name)
    return normalize_text(name), unit_text


def is_wide_table(table: TextTable, wells: WellLocations) -> bool:
    """Return whether a table without a name column has one column for each well.

    Otherwise it holds the readings of a single well, as a logger's export does.
    """
    headings = [heading for heading in table.headings if heading and not tells_time(heading)]
    names_a_well = any(_well_and_unit(heading, wells)[0] in wells for heading in headings)
    time_column = next(
        column for column, heading in enumerate(table.headings) if tells_time(heading)
    )
    has_property_rows = any(map(is_well_property, table.columns[time_column].texts[:10]))
    quantities = [quantity_of(heading) for heading in headings]
    has_several_gauges = len(headings) > 1 and all(quantity == "flow" for quantity in quantities)
    return not table.export and (
        names_a_well or has_property_rows or has_several_gauges or not any(quantities)
    )


def _well_columns(
    headings: list[str], candidates: list[int], wells: WellLocations
) -> dict[int, tuple[str, str]]:
    """Return the well's name and the unit's text for each candidate column that is a well's."""
    well_columns = {}
    for column in candidates:
        heading = headings[column]
        if not heading:
            continue
        name, unit_text = _well_and_unit(heading, wells)
        is_auxiliary = (
            heading_matches(heading, _NOT_A_WELL) or quantity_of(heading) == "temperature"
        )
        if name in wells or not is_auxiliary:
            well_columns[column] = name, unit_text
    return well_columns


def _common_quantity(path: Path, well_headings: list[str]) -> str:
    """Return the quantity that headings such as `P1 drawdown` name, or else "reading"."""
    named = {
        quantity_of(heading) if " " in heading or "_" in heading else None
        for heading in well_headings
    }
    quantities = sorted(name for name in named if name and name != "value") or ["reading"]
    if quantities == ["flow"] and len(named) > 1:
        quantities.append("other readings")
    if len(quantities) > 1:
        raise InputError(
            f"{path} has columns of {quantities[0]} and of {quantities[1]}. Give each a file."
        )
    return quantities[0]


def _stack_columns(columns: list[TextCells]) -> TextCells:
    """Return columns placed end to end as one."""
    texts: list[str] = []
    offsets = np.cumsum([0, *(len(cells.texts) for cells in columns)])
    codes = []
    for cells, offset in zip(columns, offsets, strict=False):
        texts += cells.texts
        codes.append(cells.codes + offset)
    return TextCells(texts, np.concatenate(codes)).map_texts(str)  # Merges repeated texts.


def wide_to_long(table: TextTable, wells: WellLocations) -> tuple[TextTable, list[str]]:
    """Reshape a table with a column for each well into one with a row for each reading.

    Rows that give a property of the wells, such as `x`, become columns. Also returns the headings
    of the columns that were dropped because they are no well's.
    """
    headings = table.headings
    not_wells = {column: heading for column, heading in enumerate(headings) if heading not in wells}
    time_columns = [column for column, heading in not_wells.items() if tells_time(heading)]
    test_columns = [
        column for column, heading in not_wells.items() if heading_matches(heading, TEST_SYNONYMS)
    ]
    shared_columns = time_columns + test_columns
    candidates = [column for column in range(len(headings)) if column not in shared_columns]
    well_columns = _well_columns(headings, candidates, wells)
    distinct_wells = {match_key(name) for name, _ in well_columns.values()}
    if not time_columns or not well_columns or len(distinct_wells) < len(well_columns):
        raise InputError(f"{table.path}: each well needs one column of readings, beside the time.")
    row_labels = table.columns[time_columns[0]]
    is_property_row = row_labels.map_rows(is_well_property, bool)
    reading_rows = np.flatnonzero(~is_property_row)
    if not len(reading_rows):
        raise InputError(f"{table.path} has a header but no data rows.")
    # The long table has all the readings of the first well, then those of the second, and so on.
    source_rows = np.tile(reading_rows, len(well_columns))

    def repeat_for_readings(text_by_well: list[str]) -> TextCells:
        well_of_row = np.arange(len(well_columns)).repeat(len(reading_rows))
        return TextCells.from_texts(text_by_well).take(well_of_row)

    names, units = zip(*well_columns.values(), strict=True)
    has_one_unit = len(set(units)) == 1
    value_heading = _common_quantity(table.path, [headings[column] for column in well_columns])
    if has_one_unit and units[0]:
        value_heading += f" ({units[0]})"
    well_cells = [table.columns[column] for column in well_columns]
    long_columns = {
        "name": repeat_for_readings(list(names)),
        value_heading: _stack_columns([cells.take(reading_rows) for cells in well_cells]),
    }
    if not has_one_unit:
        long_columns["unit"] = repeat_for_readings(list(units))
    for column in shared_columns:
        long_columns[headings[column]] = table.columns[column].take(source_rows)
    for row in np.flatnonzero(is_property_row):
        label = row_labels.texts[row_labels.codes[row]]
        long_columns[label] = repeat_for_readings(
            [cells.texts[cells.codes[row]] for cells in well_cells]
        )
    dropped_headings = [
        headings[column] or f"column {column + 1}"
        for column in candidates
        if column not in well_columns and any(table.columns[column].nonblank_texts())
    ]
    long_table = replace(
        table,
        headings=list(long_columns),
        columns=list(long_columns.values()),
        lines=table.lines[source_rows],
    )
    return long_table, dropped_headings


def wells_named_in_preamble(table: TextTable) -> dict[str, range]:
    """Return names such as that in `Location: P1`, each with the indices of the lines that give it.

    The preamble is the text above the table. A name may also stand on the line below its label.
    """
    lines_by_name = {}
    for index, line in enumerate(table.preamble):
        if match := _WELL_NAME_LINE.match(line):
            on_same_line = match[1].strip(' "')
            name = on_same_line or " ".join(table.preamble[index + 1 : index + 2])
            if name:
                line_count = 1 if on_same_line else 2
                lines_by_name[normalize_text(name)] = range(index, index + line_count)
    return lines_by_name


def single_well_name(table: TextTable, wells: WellLocations, *, only_file: bool) -> str:
    """Return which of the known wells a table without a name column belongs to.

    The logger's settings and the text above the table are tried first, then the name of the file,
    that of the sheet, and the longest well name that starts the file's name. If this is the
    `only_file`, it names no well, and only one well is known, it belongs to that one.
    """
    export_names = table.export.wells if table.export else ()
    stated_names = [*filter(None, export_names), *wells_named_in_preamble(table)]
    file_name = table.path.stem
    prefixes = [
        name for name in wells.names if re.match(rf"{re.escape(name)}(?![^\W_])", file_name, re.I)
    ]
    candidates = [*stated_names, file_name, table.sheet or "", *sorted(prefixes, key=len)[-1:]]
    if well := next((name for name in candidates if name in wells), None):
        return normalize_text(well)
    if only_file and len(wells.names) == 1 and not stated_names:
        return wells.names[0]
    raise InputError(
        f"{table.path} is of one well, and table.locations has none called "
        f"{quoted(list(dict.fromkeys([*stated_names, file_name])))}. Add it there, or name the "
        "file after its well."
    )
