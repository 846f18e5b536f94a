"""Readers for the CSV and XLE (XML) exports of Solinst Leveloggers.

Both have a header of settings, and then a column for each channel, such as level or temperature.
A level is the height of water above the sensor. It includes the air's pressure unless the file has
been "compensated" with a barometer's record. Solinst's LEV files have the layout of a Diver's, and
are parsed in `diver`.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from geoinv.core.exceptions import InputError
from geoinv.io.tables.headings import split_unit
from geoinv.io.tables.loggers.header import (
    CHUNK_LENGTH,
    UNCOMPENSATED_WARNING,
    Header,
    channel_heading,
    find_line,
    header_above,
    read_delimited,
)
from geoinv.io.tables.quantities import DEPTH_TO_WATER, quantity_of
from geoinv.io.tables.table import Row, TextTable
from geoinv.io.text import normalize_text
from geoinv.io.units import unit_of

_HEADING_LINE = r"\W*Date\W+Time\W*[,;\t|]"
# The keys of a CSV file's settings whose value may stand on the next line.
_TWO_LINE_KEYS = (
    r"(?:serial.number|project id|location|identification|unit|offset|altitude|range):?"
)


def finish_export(
    header: Header, table: TextTable, channels: Sequence[tuple[str, str]]
) -> TextTable:
    """Check a Solinst export of any layout, and return its table with headings and metadata.

    `channels` are the names and units of the table's last columns, which follow those of the time.
    """
    header.refuse_barometer("instrument.type|model.number")
    headings = table.headings[: len(table.headings) - len(channels)]
    level_headings = []
    for name, unit in channels:
        quantity = quantity_of(name)
        if not (quantity or unit):
            headings.append(name)  # A user may have added this column.
            continue
        heading = channel_heading(name, unit, above_sensor=quantity == "head")
        headings.append(heading)
        if quantity in ("head", "pressure", DEPTH_TO_WATER):
            level_headings.append(heading)
            if unit_of(unit).dimension == "pressure":
                header.warnings.append(f"Its level is in {unit}, as a barometer's would be.")
    # Only the file's name shows that it has been compensated.
    if not re.search(r"(?<!un)(?<!not.)(?<!non.)compensated", header.path.stem, re.I):
        header.warnings.append(UNCOMPENSATED_WARNING)
    for offset in header.pop_values("offset"):
        if re.search(r"[1-9]", offset):
            header.warnings.append(
                f"Its logger was set to an offset of {offset}, which is not applied again. "
                "Allow for it in table.sensor_elevation."
            )
    table = replace(table, headings=headings)
    wells = header.pop_values("location")
    return header.attach_to(table, "a Solinst export", wells, level_headings)


def _join_keys_and_values(lines: list[str]) -> list[str]:
    """Return the lines, with each value that stands under its key joined to it as `key: value`."""
    joined: list[str] = []
    for line_above, line in itertools.pairwise(["", *lines]):
        follows_key = re.fullmatch(_TWO_LINE_KEYS, line_above, re.I)
        if follows_key and not re.fullmatch(f"{_TWO_LINE_KEYS}|LEVEL", line, re.I):
            joined[-1] = f"{line_above.rstrip(':')}: {line}"
        else:
            joined.append(line)
    return joined


def _pop_channel_units(header: Header, names: list[str]) -> dict[str, str]:
    """Return the unit of each channel by its upper-case name, and remove the lines that give it.

    A line that names a channel is followed by its `UNIT`, or by an `Offset` that shows the unit.
    """
    units: dict[str, str] = {}
    channel = ""
    for line in list(header.lines):
        name = re.sub(r"^IDENTIFICATION: ", "", line.upper())
        if name and name in names:
            channel = name
            header.lines.remove(line)
        elif channel and (
            match := re.match(r"(unit|offset)\W+?\s*(?:[-\d., ]+ )?(.+)", line, re.I)
        ):
            key, unit = match[1].lower(), match[2].strip()
            if key == "unit":
                units[channel] = unit
                header.lines.remove(line)
                channel = ""  # A further unit is that of a channel whose name has been lost.
            else:
                units.setdefault(channel, unit)
    return units


def read_csv(path: Path, text: str) -> TextTable | None:
    """Read a Solinst CSV export, or return None if the text is not one."""
    heading_row = find_line(text, _HEADING_LINE)
    if not heading_row:
        return None
    line_number, heading_line = heading_row
    channel_settings = header_above(path, text, line_number).find(
        "level|temperature|identification"
    )
    if not (channel_settings or re.search(r"\bms\b", heading_line)):
        return None
    header, table = read_delimited(path, text, line_number, heading_line)
    header.lines = _join_keys_and_values(header.lines)
    names = [heading.upper() for heading in table.headings]
    # Older programs number the rows in a first column without a heading.
    first = 0 if names[0] else 1
    if names[first : first + 2] != ["DATE", "TIME"] or len(names) < first + 3:
        return None
    table = replace(table, headings=table.headings[first:], columns=table.columns[first:])
    # They also count tenths of a second, which the exponent turns into milliseconds.
    if normalize_text(names[first + 2]) == "100 MS":
        milliseconds = table.columns[2].map_texts(lambda tenths: f"{tenths}e2" if tenths else "")
        headings = [*table.headings[:2], "ms", *table.headings[3:]]
        table = replace(table.with_column(2, milliseconds), headings=headings)
    units = _pop_channel_units(header, names)
    has_milliseconds = table.headings[2].lower() == "ms"
    if not (units or (has_milliseconds and header.find("serial.number"))):
        return None  # It is an ordinary table, with a serial number above it.
    first_channel = 3 if has_milliseconds else 2
    channels = [
        (name, unit.text or units.get(name.upper(), ""))
        for name, unit in map(split_unit, table.headings[first_channel:])
    ]
    return finish_export(header, table, channels)


class _XleParser:
    """Parses an XLE file, in which each reading is a `<Log>` of a date, a time and the channels.

    Attributes:
        header: the settings, as lines of `tag: text`.
        channels: the `identification` and `unit` of each channel, by its tag, such as `ch1`.
    """

    def __init__(self, path: Path) -> None:
        self.header = Header(path, [])
        self.channels: dict[str, dict[str, str]] = {}
        self._open_tags: list[str] = []
        self._text = ""
        self._reading: dict[str, str] = {}
        self._finished_readings: list[tuple[int, dict[str, str]]] = []
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler = self._start_element
        parser.EndElementHandler = self._end_element
        parser.CharacterDataHandler = self._add_text

    def _refuse_doctype(self, *_: object) -> NoReturn:
        """Refuse a DTD, whose entities could expand without limit."""
        raise InputError(f"{self.header.path} declares a DTD, as no XLE does. Export it again.")

    def _add_text(self, text: str) -> None:
        self._text += text

    def _start_element(self, tag: str, attributes: dict[str, str]) -> None:
        """Open an element, and keep any setting that it gives in its attributes."""
        self._open_tags.append(tag.lower())
        self._text = ""
        if "Val" in attributes:
            self.header.lines.append(f"{tag}: {attributes['Val']} {attributes.get('Unit', '')}")

    def _end_element(self, tag: str) -> None:
        """Store an element's text as part of a reading, of a channel, or of the settings."""
        name = self._open_tags.pop()
        parent = self._open_tags[-1] if self._open_tags else ""
        text = self._text.strip()
        self._text = ""
        if parent == "log":
            self._reading[name] = text
        elif name == "log":
            self._finished_readings.append((self._parser.CurrentLineNumber, self._reading))
            self._reading = {}
        elif name in ("identification", "unit") and re.fullmatch(r"ch\d+_data_header", parent):
            self.channels.setdefault(parent.split("_")[0], {})[name] = text
        elif text:
            self.header.lines.append(f"{tag}: {text}")

    def readings(self, text: str) -> Iterator[tuple[int, dict[str, str]]]:
        """Parse the text in chunks, and yield each reading's line number and its texts by tag."""
        # Solinst's programs do not escape the ampersand in a name.
        text = re.sub(r"&(?!#?\w+;)", "&amp;", text.lstrip())
        try:
            for start in range(0, len(text), CHUNK_LENGTH):
                is_last_chunk = start + CHUNK_LENGTH >= len(text)
                self._parser.Parse(text[start : start + CHUNK_LENGTH], is_last_chunk)
                yield from self._finished_readings
                self._finished_readings.clear()
        except expat.ExpatError as error:
            raise InputError(f"{self.header.path} is damaged: {error}. Export it again.") from None


def read_xle(path: Path, text: str) -> TextTable:
    """Read an XLE file from its decoded text; the encoding that it declares is often wrong."""
    parser = _XleParser(path)
    readings = parser.readings(text)
    # The channels are only known once the first reading has been parsed.
    first_readings = list(itertools.islice(readings, 1))
    first_tags = [tag for _, reading in first_readings for tag in reading]
    time_tags = ["date", "time", "ms"]
    channel_tags = [
        tag for tag in dict.fromkeys([*parser.channels, *first_tags]) if tag not in time_tags
    ]
    tags = time_tags + channel_tags
    rows: Iterator[Row] = (
        (line, [reading.get(tag, "") for tag in tags])
        for line, reading in itertools.chain(first_readings, readings)
    )
    table = TextTable.from_rows(path, ["Date", "Time", "ms", *channel_tags], rows)
    parser.header.check_count(parser.header.pop_values("num_log"), table)
    channels = []
    for tag in channel_tags:
        settings = parser.channels.get(tag, {})
        channels.append((settings.get("identification", tag), settings.get("unit", "")))
    return finish_export(parser.header, table, channels)
