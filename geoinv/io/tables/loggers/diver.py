"""Reader for Van Essen Divers' MON and CSV files, and Solinst's LEV files of the same layout.

These have a header of `key = value` settings in sections such as `[Channel 1]`, and then the
readings. A channel's name, in any of several languages, tells whether it holds a pressure, a height
of water above the sensor, or a level from the casing or a datum. Readings are "compensated" once
the air's pressure has been subtracted.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import marks_no_data
from geoinv.io.tables.dates import zone_in
from geoinv.io.tables.headings import split_unit
from geoinv.io.tables.loggers import solinst
from geoinv.io.tables.loggers.header import (
    END_OF_DATA,
    UNCOMPENSATED_WARNING,
    Header,
    channel_heading,
    find_line,
    header_above,
    read_delimited,
    tidy_line,
)
from geoinv.io.tables.table import Row, TextCells, TextTable
from geoinv.io.tables.table_files import lines_of
from geoinv.io.units import fold_text

# The line of headings in a CSV file. MON and LEV files have none.
_HEADING_LINE = r'"?(?:date|datum|fecha|data)\W+(?:time|tijd|\w*zeit|heure|h?ora)"?[,;\t|]'
# The date and time that start a reading in a MON or LEV file.
_TIMESTAMP = re.compile(r"\s*\S+\s+\d+:\S+(?: [AP]M)?")
_WORD = re.compile(r"\S+")
# Words in a channel's name that tell what it measures, or what its level is measured from.
_PRESSURE = r"press|pres[is]|druc?k"
_WATER_COLUMN = r"\bwc\b|water ?(?:head|column|kolom)|wassersaule|colonne|columna"
_LEVEL = r"level|niveau|nivel|pegel|wasserstand|waterstand|stijghoogte"
_CASING = r"\b(?:toc|bkb|bkpb|pok|rok)\b|casing|bovenkant"
_DATUM = r"\b(?:vrd|nap|taw|a?msl|aod|nh?n|ngf|datum)\b"


def _pop_channels(header: Header) -> list[tuple[str, str]]:
    """Return each channel's name and unit, and remove the lines that give them from the header.

    A channel is described twice. The series' section comes last, and overrules the logger's.
    """
    channels: dict[int, dict[str, str]] = {}
    current: dict[str, str] | None = None  # The settings of the channel whose section this is.
    remaining_lines = []
    for line in header.lines:
        key, _, value = (part.strip() for part in line.partition("="))
        if line.startswith("["):
            current = None
            if section := re.match(r"\[(?:channel|kanaal|kanal) (\d+)", line, re.I):
                current = channels[int(section[1])] = {}
        elif current is not None and key.lower() in ("identification", "unit"):
            current[key.lower()] = value
        else:
            remaining_lines.append(line)
            # Without a line of its own, the unit is that in a line such as "Range = 1750.0 cm".
            if current is not None and re.match("reference|range", key, re.I):
                current.setdefault("range", value.lstrip("+-0123456789., "))
    header.lines = remaining_lines
    return [
        (
            settings.get("identification", f"channel {number}"),
            settings.get("unit") or settings.get("range", ""),
        )
        for number, settings in sorted(channels.items())
    ]


def _aligned_rows(path: Path, text: str, skip: int, channel_count: int) -> Iterator[Row]:
    """Yield the timestamp and the values of each reading, after the first `skip` lines.

    Values are right-aligned, and a missing one leaves a gap. Those of a short row are therefore
    assigned to channels by where they end, compared with the last complete row.
    """
    last_complete_line = ""
    for number, line in itertools.islice(enumerate(lines_of(text), start=1), skip, None):
        timestamp = _TIMESTAMP.match(line)
        if not timestamp:
            if line.strip() and not line.lstrip().upper().startswith(END_OF_DATA):
                raise InputError(f"{path}, line {number} is no reading. Export the file again.")
            continue
        values = line[timestamp.end() :].split()
        if len(values) == channel_count:
            last_complete_line = line
        else:
            column_ends = [word.end() for word in _WORD.finditer(last_complete_line)][
                -channel_count:
            ]
            value_by_end = {word.end(): word[0] for word in _WORD.finditer(line, timestamp.end())}
            if "\t" in line or value_by_end.keys() - set(column_ends):
                raise InputError(
                    f"{path}, line {number} has {len(values)} value(s) for {channel_count} "
                    "channel(s). Correct or remove it."
                )
            values = [value_by_end.get(end, "") for end in column_ends] or [""] * channel_count
        yield number, [timestamp[0], *values]


def _as_depths_below_casing(header: Header, table: TextTable, column: int) -> TextTable:
    """Return the table with a column of levels relative to the casing's top as positive depths.

    The file does not say which way such a level counts, but water seldom stands above the casing.
    """
    values = table.numbers(column)
    values = np.where(marks_no_data(values), np.nan, values)
    if (values < 0).any() and (values > 0).any():
        raise InputError(
            f"{table.path} has levels on both sides of the casing's top, and does not say which "
            "way they count. Export them with respect to a datum."
        )
    header.warnings.append(
        "Its levels count from the top of the casing, and the water is taken to stand below that."
    )
    return table.with_column(column, TextCells.from_texts(f"{depth:.10e}" for depth in abs(values)))


def _finish_export(
    header: Header, table: TextTable, channels: list[tuple[str, str, str]]
) -> TextTable:
    """Check a Diver export, and return its table with standard headings and metadata.

    For each column after the time, `channels` holds its name, its unit, and any other name that
    the settings give it.
    """
    header.refuse_barometer("instrument type")
    statuses = header.pop_values(r"comp\.? ?status")
    is_compensated = any(
        re.fullmatch("done|fertig|gedaan|klaar|gereed|fait|hecho", status, re.I)
        for status in statuses
    )
    header.notes += [f"Its state of compensation is {status!r}." for status in statuses]
    headings = ["Date and time"]
    level_headings = []
    for column, (name, unit, other_name) in enumerate(channels, start=1):
        words = fold_text(f"{name} {other_name}")
        is_level = True
        if re.search(r"baro|\bair\b|lucht|luft", words):
            heading = channel_heading("Barometric pressure", unit)
            is_level = False
        elif re.search(_CASING, words):
            table = _as_depths_below_casing(header, table, column)
            heading = channel_heading("Depth to water", f"{unit} btoc" if unit else "")
        elif re.search(_WATER_COLUMN, words):
            heading = channel_heading("Water head", unit, above_sensor=True)
            if statuses and not is_compensated:
                header.warnings.append(UNCOMPENSATED_WARNING)
        elif re.search(_DATUM, words):
            header.notes.append(f"Its level is {other_name or name!r}.")
            heading = channel_heading("Water level", unit)
        elif re.search(_PRESSURE, words):
            heading = channel_heading("Pressure", unit)
            if not is_compensated:
                header.warnings.append(UNCOMPENSATED_WARNING)
        elif re.search(_LEVEL, words):
            heading = channel_heading("Level", unit, above_sensor=not is_compensated)
            unknown_datum = (
                "It does not say whether its level counts from a datum, the casing or the sensor."
            )
            header.warnings.append(unknown_datum if is_compensated else UNCOMPENSATED_WARNING)
        else:
            heading = channel_heading(name, unit)
            is_level = False
        headings.append(heading)
        if is_level:
            level_headings.append(heading)
    # Diver-Office keeps the clock's zone in this field.
    zones = [zone for _, value in header.find("instrument number") if (zone := zone_in(value))]
    if zones:
        header.pop_values("instrument number")
    return header.attach_to(
        replace(table, headings=headings),
        "a Diver export",
        wells=header.pop_values("location"),
        levels=level_headings,
        zone=zones[-1] if zones else None,
    )


def _read_csv(path: Path, text: str, line_number: int, heading_line: str) -> TextTable:
    """Read a Diver's CSV file, whose channels are named both in the headings and the settings."""
    header, table = read_delimited(path, text, line_number, heading_line)
    channel_headings = table.headings[1:]
    other_names = [name for name, _ in _pop_channels(header)]
    if len(other_names) != len(channel_headings):
        other_names = [""] * len(channel_headings)
    channels = []
    for heading, other_name in zip(channel_headings, other_names, strict=True):
        name, unit = split_unit(heading)
        channels.append((name, unit.text, other_name))
    return _finish_export(header, table, channels)


def read_mon(path: Path, text: str) -> TextTable | None:
    """Read a Diver's MON or CSV file, or a Solinst LEV file."""
    if heading_row := find_line(text, _HEADING_LINE):
        return _read_csv(path, text, *heading_row)
    data_section = find_line(text, r"\W*\[Data\]")
    if not data_section:
        raise InputError(f"{path} has a logger's settings, but no [Data]. Export it again.")
    line_number, _ = data_section
    header = header_above(path, text, line_number)
    is_solinst = any(
        re.search(r"^\[instrument info|levelogger", line, re.I) for line in header.lines
    )
    # The line after [Data] usually holds the number of readings.
    stated_count = tidy_line(next(itertools.islice(lines_of(text), line_number, None), ""))
    lines_to_skip = line_number + 1 if stated_count.isdecimal() else line_number
    channels = _pop_channels(header)
    rows = _aligned_rows(path, text, lines_to_skip, len(channels))
    table = TextTable.from_rows(path, ["Date and time", *(name for name, _ in channels)], rows)
    header.check_count([stated_count], table)
    if not is_solinst:
        return _finish_export(header, table, [(name, unit, "") for name, unit in channels])
    # A LEV file calls the level's offset its reference.
    for index, _ in header.find("reference"):
        if re.search(r"\d (?:c?m|ft)$", header.lines[index]):
            header.lines[index] = "Offset" + header.lines[index][len("reference") :]
    return solinst.finish_export(header, table, channels)
