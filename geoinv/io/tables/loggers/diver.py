"""Van Essen Divers' MON and CSV files, and Solinst's LEV files, which share their layout."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import marks_no_data
from geoinv.io.tables.dates import zone_in
from geoinv.io.tables.headings import without_unit
from geoinv.io.tables.loggers import solinst
from geoinv.io.tables.loggers.header import (
    TRAILER,
    UNCOMPENSATED,
    Header,
    delimited,
    find_line,
    header_above,
    heading,
    tidy,
)
from geoinv.io.tables.table import Row, TextCells, TextTable
from geoinv.io.tables.table_files import lines_of
from geoinv.io.units import folded

_HEADINGS = r'"?(?:date|datum|fecha|data)\W+(?:time|tijd|\w*zeit|heure|h?ora)"?[,;\t|]'
_STAMP = re.compile(r"\s*\S+\s+\d+:\S+(?: [AP]M)?")
_PRESSURE = r"press|pres[is]|druc?k"
_COLUMN = r"\bwc\b|water ?(?:head|column|kolom)|wassersaule|colonne|columna"
_LEVEL = r"level|niveau|nivel|pegel|wasserstand|waterstand|stijghoogte"
_CASING = r"\b(?:toc|bkb|bkpb|pok|rok)\b|casing|bovenkant"
_DATUM = r"\b(?:vrd|nap|taw|a?msl|aod|nh?n|ngf|datum)\b"


def _channels(header: Header) -> list[tuple[str, str]]:
    """Names and units. The series' own sections come last, and overrule the logger's."""
    channels: dict[int, dict[str, str]] = {}
    own: dict[str, str] | None = None
    kept = []
    for line in header.lines:
        key, _, value = (part.strip() for part in line.partition("="))
        if line.startswith("["):
            number = re.match(r"\[(?:channel|kanaal|kanal) (\d+)", line, re.I)
            own = None
            if number:
                own = channels[int(number[1])] = {}
        elif own is not None and key.lower() in ("identification", "unit"):
            own[key.lower()] = value
        else:
            kept.append(line)
            if own is not None and re.match("reference|range", key, re.I):
                own.setdefault("range", value.lstrip("+-0123456789., "))
    header.lines = kept
    return [
        (own.get("identification", f"channel {k}"), own.get("unit") or own.get("range", ""))
        for k, own in sorted(channels.items())
    ]


def _aligned_rows(path: Path, text: str, skip: int, width: int) -> Iterator[Row]:
    """A missing value leaves a gap, so a short row's values are placed by where they end."""
    full = ""
    for number, line in itertools.islice(enumerate(lines_of(text), start=1), skip, None):
        if not (stamp := _STAMP.match(line)):
            if line.strip() and not line.lstrip().upper().startswith(TRAILER):
                raise InputError(f"{path}, line {number} is no reading. Export the file again.")
            continue
        values = line[stamp.end() :].split()
        if len(values) == width:
            full = line
        else:
            ends = [word.end() for word in re.finditer(r"\S+", full)][-width:]
            own = {w.end(): w[0] for w in re.compile(r"\S+").finditer(line, stamp.end())}
            if "\t" in line or own.keys() - set(ends):
                raise InputError(
                    f"{path}, line {number} has {len(values)} value(s) for {width} channel(s). "
                    "Correct or remove it."
                )
            values = [own.get(end, "") for end in ends or [0] * width]
        yield number, [stamp[0], *values]


def _below_casing(header: Header, table: TextTable, column: int) -> TextTable:
    """The file does not say which way such a level counts, but water seldom tops the casing."""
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
    return table.with_column(column, TextCells.of(f"{value:.10e}" for value in abs(values)))


def _diver(header: Header, table: TextTable, channels: list[tuple[str, str, str]]) -> TextTable:
    """`channels` are the name, the unit, and what else the settings call each."""
    header.refuse_barometer("instrument type")
    status = header.take(r"comp\.? ?status")
    done = any(re.fullmatch("done|fertig|gedaan|klaar|gereed|fait|hecho", s, re.I) for s in status)
    header.notes += [f"Its state of compensation is {own!r}." for own in status]
    headings, levels = ["Date and time"], []
    for column, (name, unit, called) in enumerate(channels, start=1):
        words = folded(f"{name} {called}")
        if re.search(r"baro|\bair\b|lucht|luft", words):
            headings.append(heading("Barometric pressure", unit))
            continue
        if re.search(_CASING, words):
            table = _below_casing(header, table, column)
            headings.append(heading("Depth to water", unit and f"{unit} btoc"))
        elif re.search(_COLUMN, words):
            headings.append(heading("Water head", unit, above_sensor=True))
            header.warnings += [UNCOMPENSATED] * (bool(status) and not done)
        elif re.search(_DATUM, words):
            header.notes.append(f"Its level is {called or name!r}.")
            headings.append(heading("Water level", unit))
        elif re.search(_PRESSURE, words):
            headings.append(heading("Pressure", unit))
            header.warnings += [UNCOMPENSATED] * (not done)
        elif re.search(_LEVEL, words):
            headings.append(heading("Level", unit, above_sensor=not done))
            vague = (
                "It does not say whether its level counts from a datum, the casing or the sensor."
            )
            header.warnings.append(vague if done else UNCOMPENSATED)
        else:
            headings.append(heading(name, unit))
            continue
        levels.append(headings[-1])
    # Diver-Office keeps the clock's zone in this field.
    zones = [zone for _, own in header.find("instrument number") if (zone := zone_in(own))]
    if zones:
        header.take("instrument number")
    table, wells = replace(table, headings=headings), header.take("location")
    return header.export(table, "a Diver export", wells, levels, zones[-1] if zones else None)


def read_mon(path: Path, text: str) -> TextTable | None:
    if found := find_line(text, _HEADINGS):
        header, table = delimited(path, text, *found)
        called = [name for name, _ in _channels(header)]
        if len(called) != len(table.headings) - 1:
            called = [""] * (len(table.headings) - 1)
        channels = [
            (without_unit(own)[0], without_unit(own)[1].text, other)
            for own, other in zip(table.headings[1:], called, strict=True)
        ]
        return _diver(header, table, channels)
    if not (found := find_line(text, r"\W*\[Data\]")):
        raise InputError(f"{path} has a logger's settings, but no [Data]. Export it again.")
    line, header = found[0], header_above(path, text, found[0])
    solinst_made = any(re.search(r"^\[instrument info|levelogger", s, re.I) for s in header.lines)
    count = tidy(next(itertools.islice(lines_of(text), line, None), ""))
    own = _channels(header)
    rows = _aligned_rows(path, text, line + count.isdecimal(), len(own))
    table = TextTable.of_rows(path, ["Date and time", *(name for name, _ in own)], rows)
    header.check_count([count], table)
    if not solinst_made:
        return _diver(header, table, [(name, unit, "") for name, unit in own])
    # A LEV file calls the level's offset its reference.
    for place, _ in header.find("reference"):
        if re.search(r"\d (?:c?m|ft)$", header.lines[place]):
            header.lines[place] = "Offset" + header.lines[place][len("reference") :]
    return solinst.finished(header, table, own)
