"""Readers for the exports of In-Situ's TROLL loggers.

The program Win-Situ writes CSV or fixed-width text, and the app VuSitu writes CSV or HTML. All have
a header of settings above a table with a column for each channel. The channels are given standard
headings here, so that "Depth", which is the height of water above the sensor, is not mistaken for a
depth to water.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.dates import SECONDS_PER_DAY, moments
from geoinv.io.tables.loggers.header import (
    CHUNK_LENGTH,
    UNCOMPENSATED_WARNING,
    Header,
    channel_heading,
    find_line,
    header_above,
    read_delimited,
)
from geoinv.io.tables.table import Row, TextCells, TextTable
from geoinv.io.tables.table_files import lines_of
from geoinv.io.text import normalize_text

# The line of headings. One that goes on with "Note" heads the log's notes instead.
_HEADING_LINE = r'\W*Date(?: and | |/)Time"?\s*[,;\t| ]\W*(?!Note\b)\w.*\('
# A heading such as "Depth (ft) (123456)". Groups: name, unit, and the sensor's serial number.
_CHANNEL = re.compile(r"(.*?)\s*\(([^()]*)\)(?:\s*\((\d+)\))?")
# The standard name of each kind of water level, the likeliest first, and In-Situ's names for it.
_LEVEL_CHANNELS = {
    "Level Surface Elevation": r"(?:level\W*)?(?:(?:water |surface )*elevation)",
    "Level Depth to Water": r"(?:level\W*)?(?:depth.to.water|dtw|top of casing|toc)",
    "Depth": r"(?:level\W*)?depth",
    "Level": r"(?:water )?level",
    "Pressure": r"pressure",
}
# Words in the header that show whether the sensor's readings include the air's pressure.
_ABSOLUTE = r"non-?vented|absolute|pres\(a\)|psia\b|rugged troll|level troll [34]00"
_VENTED = r"\bvented|pres\(g\)|psig\b|level troll 500"
_NAMED_ZONE = r"(Eastern|Central|Mountain|Pacific) (Standard|Daylight) Time"
_SECONDS_PER_HOUR = 3600
_UNIX_EPOCH_DAY = 719163  # 1970-01-01, counted as by `date.toordinal`.
_ROWS_SAMPLED = 200  # For comparing the timestamps with the elapsed seconds.


def _pop_time_zone(header: Header) -> str | None:
    """Return the clock's zone as `UTC-07:00` or `MDT`, and remove its line from the header."""
    for index, value in header.find("time offset|time zone"):
        if offset := re.fullmatch(r"([+-]?)(\d\d?):(\d\d)(?::00)?", value):
            zone = f"UTC{offset[1] or '+'}{offset[2]:0>2}:{offset[3]}"
        elif named := re.fullmatch(_NAMED_ZONE, value):
            zone = f"{named[1][0]}{named[2][0]}T"
        else:
            continue
        del header.lines[index]
        return zone
    return None


class _ClockFit(NamedTuple):
    """How timestamps relate to the elapsed seconds that they agree with.

    Attributes:
        origin: the time at zero elapsed seconds, in seconds counted from the year 1.
        has_jump: whether the timestamps shift by an hour on the way, as for summer time.
        resolution: the timestamps' precision, in s.
    """

    origin: float
    has_jump: bool
    resolution: float


def _fit_clock(timestamps: list[str], elapsed: np.ndarray, day_first: bool) -> _ClockFit | None:
    """Return how the timestamps follow the elapsed seconds in this date order, or None if not."""
    try:
        parsed = moments(timestamps, day_first)
    except InputError:
        return None
    origins = parsed.days * SECONDS_PER_DAY + parsed.seconds - elapsed
    shifts = abs(origins - origins[0])
    resolution = parsed.resolution.max()
    if not (np.minimum(shifts, abs(shifts - _SECONDS_PER_HOUR)) <= resolution).all():
        return None
    return _ClockFit(origins[0], shifts.max() > _SECONDS_PER_HOUR / 2, resolution)


def _apply_elapsed_seconds(header: Header, table: TextTable) -> tuple[TextTable, bool | None]:
    """Use any column of elapsed seconds to settle the date order, and to improve the timestamps.

    The elapsed seconds know no summer time, and may be more precise. Returns the table, and
    whether the day comes first, or None if that stays open.
    """
    if table.headings[1].lower() != "seconds":
        return table, None
    elapsed = table.numbers(1)
    sample = np.unique(np.linspace(0, len(table) - 1, _ROWS_SAMPLED).astype(int))
    timestamps = table.columns[0].take(sample).map_rows(str).tolist()
    fits = {}
    for day_first in (True, False):
        if fit := _fit_clock(timestamps, elapsed[sample], day_first):
            fits[day_first] = fit
    if not fits or np.isnan(elapsed).any():
        return table, None
    origin, has_jump, resolution = next(iter(fits.values()))
    if len({fit.origin for fit in fits.values()}) > 1:
        # Both orders fit. Only the user knows which is right, so the dates stay as they are.
        if has_jump:
            header.warnings.append("Its clock changes by an hour on the way.")
        return table, None
    if has_jump:
        header.warnings.append(
            "Its clock changes by an hour on the way, so the times follow its elapsed seconds "
            "from the first reading."
        )
    lacks_fractions = (elapsed % 1).any() and not re.search(r":\d\d[.,]", timestamps[0])
    if has_jump or resolution > 1 or lacks_fractions:
        unix_seconds = origin - _UNIX_EPOCH_DAY * SECONDS_PER_DAY + elapsed
        exact_times = np.rint(unix_seconds * 1000).astype("datetime64[ms]")
        table = table.with_column(0, TextCells.from_texts(map(str, exact_times)))
    return table, next(iter(fits)) if len(fits) == 1 else None


def _level_kind(channel_name: str) -> str | None:
    """Return the standard name of a water-level channel, or None for any other channel."""
    for kind, pattern in _LEVEL_CHANNELS.items():
        if re.fullmatch(pattern, channel_name, re.I):
            return kind
    return None


def _standardize_channels(header: Header, table: TextTable) -> tuple[TextTable, list[str]]:
    """Return the table with standard headings, and the headings of its likeliest water levels.

    Values that the logger marked as errors are blanked.
    """
    channels = [_CHANNEL.fullmatch(normalize_text(heading)) for heading in table.headings]
    name_counts = Counter(channel[1] for channel in channels if channel)
    headings = list(table.headings)
    headings_by_kind: dict[str | None, list[str]] = {}
    for column, channel in enumerate(channels):
        if not channel:
            continue
        channel_name, unit, serial_number = channel.groups()
        kind = _level_kind(channel_name)
        name = kind or channel_name
        if name_counts[channel_name] > 1:
            name += f" {serial_number or column + 1}"
            if kind == "Depth":
                name = f"Level {name}"  # "Depth" with a number would not be recognised as a level.
        headings[column] = channel_heading(name, unit, above_sensor=kind in ("Depth", "Level"))
        headings_by_kind.setdefault(kind, []).append(headings[column])
        cells = table.columns[column]
        if any(text.endswith("(ERR)") for text in cells.texts):
            cells = cells.map_texts(lambda text: "" if text.endswith("(ERR)") else text)
            table = table.with_column(column, cells)
            header.warnings.append(f"Values of {name!r} that are marked (ERR) count as missing.")
    levels = next(
        (headings_by_kind[kind] for kind in _LEVEL_CHANNELS if kind in headings_by_kind), []
    )
    return replace(table, headings=headings), levels


def _finish_export(header: Header, table: TextTable) -> TextTable:
    """Check an export of any In-Situ layout, and return its table with headings and metadata."""
    if len(table.headings) < 2:
        raise InputError(
            f"{header.path} has no columns beside the time. If it is fixed-width text, the line of "
            "dashes under its headings is missing. Export it again."
        )
    header.refuse_barometer("device|device model")
    header.check_count(header.pop_values("record count"), table)
    settings = "\n".join(header.lines)
    if re.search(_ABSOLUTE, settings, re.I) or not re.search(_VENTED, settings, re.I):
        header.warnings.append(UNCOMPENSATED_WARNING)
    table, levels = _standardize_channels(header, table)
    table, day_first = _apply_elapsed_seconds(header, table)
    wells = header.pop_values("site|location name")
    wells += [name for _, name in header.find("log name")]
    zone = _pop_time_zone(header)
    return header.attach_to(table, "an In-Situ export", wells, levels, zone, day_first)


def read_log(path: Path, text: str) -> TextTable:
    """Read a CSV export of Win-Situ or VuSitu, or Win-Situ's fixed-width text."""
    heading_row = find_line(text, _HEADING_LINE)
    if not heading_row:
        # As a plain table, its depth above the sensor would pass for a depth to water.
        raise InputError(
            f"{path} has the header of an In-Situ export, but no row that starts with 'Date and "
            "Time' and names the channels. Export it again, or remove that header."
        )
    line_number, heading_line = heading_row
    lines_below = itertools.islice(enumerate(lines_of(text), start=1), line_number, None)
    _, next_line = next(lines_below, (0, ""))
    if not re.fullmatch(r"-+( +-+)+\s*", next_line):
        return _finish_export(*read_delimited(path, text, line_number, heading_line))
    # In fixed-width text, a rule of dashes under the headings marks where each column starts.
    starts = [dashes.start() for dashes in re.finditer("-+", next_line)]
    spans = list(map(slice, starts, [*starts[1:], None]))
    rows = (
        (number, [line[span] for span in spans])
        for number, line in lines_below
        if re.search(r"[^\W_]", line)
    )
    table = TextTable.from_rows(path, [heading_line[span].strip() for span in spans], rows)
    return _finish_export(header_above(path, text, line_number), table)


class _VuSituParser(HTMLParser):
    """Parses a VuSitu report, which is one HTML table of settings, headings and readings.

    An attribute marks the row of headings, and each row of readings. Other rows are settings.

    Attributes:
        quality_counts: the number of flagged values, by their column's index and quality code.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.header = Header(path, [])
        self.headings: list[str] = []
        self.quality_counts: Counter[tuple[int, str]] = Counter()
        self._row_attributes: set[str] = set()
        self._row_cells: list[str] = []
        self._finished_rows: list[Row] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        """Start a row or a cell, and note the tag's attributes."""
        if tag == "tr":
            self.handle_endtag(tag)  # HTML need not close the row before.
        elif tag in ("td", "th"):
            quality = dict(attrs).get("isi-data-quality") or "0"
            if quality != "0":
                self.quality_counts[len(self._row_cells), quality] += 1
            self._row_cells.append("")
        self._row_attributes.update(name for name, _ in attrs)

    def handle_data(self, data: str) -> None:
        if self._row_cells:
            self._row_cells[-1] += data

    def handle_endtag(self, tag: str) -> None:
        """At the end of a row, store it as the headings, a reading or a setting."""
        if tag != "tr":
            return
        cells = [cell.strip() for cell in self._row_cells]
        line, _ = self.getpos()
        where = f"{self.header.path}, line {line}"
        if "isi-data-column-header" in self._row_attributes:
            if self.headings:
                raise InputError(f"{where} starts a second table. Export each log alone.")
            self.headings = cells
        elif "isi-data-row" in self._row_attributes:
            if len(cells) != len(self.headings):
                raise InputError(f"{where} does not fit the headings. Export the file again.")
            self._finished_rows.append((line, cells))
        else:
            self.header.lines.append(" = ".join(filter(None, cells)))
        self._row_attributes = set()
        self._row_cells = []

    def rows(self, text: str) -> Iterator[Row]:
        """Parse the text in chunks, and yield the rows of readings as they are completed."""
        for start in range(0, len(text), CHUNK_LENGTH):
            self.feed(text[start : start + CHUNK_LENGTH])
            yield from self._finished_rows
            self._finished_rows.clear()
        if "isi-data-row" in self._row_attributes:
            self.header.warnings.append("It breaks off inside its last row, which is left out.")


def read_html(path: Path, text: str) -> TextTable:
    """Read a VuSitu HTML report."""
    # A report names the public DTD of XHTML, which the parser never fetches, and declares no more.
    if re.search(r"<!\[(?!CDATA|if|endif)|<!ENTITY", text, re.I):
        raise InputError(f"{path} declares entities, as no VuSitu report does. Export it again.")
    parser = _VuSituParser(path)
    rows = parser.rows(text)
    # The headings are only known once the first row of readings has been parsed.
    first_rows = list(itertools.islice(rows, 1))
    table = TextTable.from_rows(path, parser.headings, itertools.chain(first_rows, rows))
    for (column, code), count in parser.quality_counts.items():
        name = parser.headings[column] if column < len(parser.headings) else ""
        if re.search("level|depth|elevation|pressure|temperature", name, re.I):
            parser.header.warnings.append(f"{count} value(s) of {name!r} have quality code {code}.")
    return _finish_export(parser.header, table)
