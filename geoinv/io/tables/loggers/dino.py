"""Reader for the groundwater levels that DINOloket, the Dutch national database, exports as CSV.

A file has some settings, a table that describes the well's filters, and a table of readings. Each
reading is given three times: below the measuring point (MP), below the ground (MV), and above the
national datum (NAP).
"""

import itertools
import re
from dataclasses import replace
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.tables.headings import name_of
from geoinv.io.tables.loggers.header import delimiter_of, find_line, read_delimited
from geoinv.io.tables.table import TextCells, TextTable, is_blank
from geoinv.io.tables.table_files import split_rows, table_under

_READINGS_LINE = r"\W*Locatie\W.*\bPeildatum\b.*\bStand\b"
_FILTERS_LINE = r"\W*Locatie\W.*\bX-co.rdinaat\b.*\bY-co.rdinaat\b"
# A heading such as "Stand (cm t.o.v. NAP)". Groups: the unit, and what it counts from.
_LEVEL = re.compile(r"Stand\s*\((\w+)\s+t\.?o\.?v\.?\s+(NAP|MP|MV)\)", re.I)
# The standard heading of each level, the preferred first.
_LEVEL_HEADINGS = {
    "NAP": "Water level ({} NAP)",
    "MP": "Depth to water ({} bmp)",
    "MV": "Depth to water ({} bgl)",
}


def _well_names(table: TextTable) -> TextCells:
    """Return each row's well: the location for its first filter, and as `B12-002` for others."""
    names = [name_of(heading) for heading in table.headings]
    locations = table.text(names.index("locatie"))
    if "filternummer" not in names:
        return locations
    filters = table.numbers(names.index("filternummer"))
    return TextCells.from_texts(
        f"{location}-{number:03.0f}" if number > 1 else location
        for location, number in zip(locations.map_rows(str), filters, strict=True)
    )


def _places(path: Path, text: str, readings_line: int) -> dict[str, tuple[float, float]]:
    """Return each well's latest x and y, in m, from the table of filters above the readings."""
    heading_row = find_line(text, _FILTERS_LINE)
    if not heading_row:
        return {}
    line_number, heading_line = heading_row
    rows = split_rows(text, delimiter_of(heading_line))
    try:
        table = table_under(
            path, itertools.takewhile(lambda row: row[0] < readings_line, rows), line_number
        )
        names = [name_of(heading) for heading in table.headings]
        x, y = (table.numbers(names.index(f"{axis}_coordinaat")) for axis in "xy")
    except (InputError, ValueError):  # The user is then asked where the wells are.
        return {}
    return dict(zip(_well_names(table).map_rows(str), zip(x, y, strict=True), strict=True))


def read_csv(path: Path, text: str) -> TextTable | None:
    """Read a DINOloket export, or return None if the text is not one."""
    heading_row = find_line(text, _READINGS_LINE)
    if not heading_row:
        return None
    header, table = read_delimited(path, text, *heading_row)
    if not {"locatie", "peildatum"} <= set(map(name_of, table.headings)):
        return None
    columns = {"Well": _well_names(table)}
    heading_by_datum = {}
    for heading, cells in zip(table.headings, table.columns, strict=True):
        name = name_of(heading)
        if level := _LEVEL.fullmatch(" ".join(heading.split())):
            unit, datum = level[1], level[2].upper()
            if any(cells.nonblank_texts()):
                heading_by_datum[datum] = _LEVEL_HEADINGS[datum].format(unit)
                columns[heading_by_datum[datum]] = cells
        elif name not in ("locatie", "filternummer"):
            columns["Date" if name == "peildatum" else heading] = cells
        if name == "bijzonderheid" and (count := (~cells.map_rows(is_blank, bool)).sum()):
            remarks = ", ".join(itertools.islice(cells.nonblank_texts(), 5))
            header.warnings.append(f"{count} reading(s) are marked as unusual: {remarks}.")
    levels = [heading_by_datum[datum] for datum in _LEVEL_HEADINGS if datum in heading_by_datum]
    # A spreadsheet that has rewritten the dates may have put the month first.
    has_dutch_dates = all("-" in date for date in columns["Date"].nonblank_texts())
    return header.attach_to(
        replace(table, headings=list(columns), columns=list(columns.values())),
        "a DINOloket export",
        wells=[],
        levels=levels[:1],
        day_first=has_dutch_dates or None,
        places=_places(path, text, heading_row[0]),
    )
