"""Solinst Leveloggers: CSV and XLE. Their LEV files have the layout of a Diver's."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from geoinv.core.exceptions import InputError
from geoinv.io.tables.headings import without_unit
from geoinv.io.tables.loggers.header import (
    CHUNK,
    UNCOMPENSATED,
    Header,
    delimited,
    find_line,
    header_above,
    heading,
)
from geoinv.io.tables.quantities import DEPTH, quantity_of
from geoinv.io.tables.table import Row, TextTable
from geoinv.io.text import plain
from geoinv.io.units import unit_of

_HEADINGS = r"\W*Date\W+Time\W*[,;\t|]"
_SPLIT_KEYS = r"(?:serial.number|project id|location|identification|unit|offset|altitude|range):?"


def finished(header: Header, table: TextTable, channels: Sequence[tuple[str, str]]) -> TextTable:
    """`channels` are the names and units of the table's last columns."""
    header.refuse_barometer("instrument.type|model.number")
    headings, levels = table.headings[: len(table.headings) - len(channels)], []
    for name, unit in channels:
        kind = quantity_of(name)
        if not (kind or unit):
            headings.append(name)  # A user may have added it.
            continue
        headings.append(heading(name, unit, above_sensor=kind == "head"))
        if kind in ("head", "pressure", DEPTH):
            levels.append(headings[-1])
            if unit_of(unit).dimension == "pressure":
                header.warnings.append(f"Its level is in {unit}, as a barometer's would be.")
    if not re.search(r"(?<!un)(?<!not.)(?<!non.)compensated", header.path.stem, re.I):
        header.warnings.append(UNCOMPENSATED)
    for offset in header.take("offset"):
        if re.search(r"[1-9]", offset):
            header.warnings.append(
                f"Its logger was set to an offset of {offset}, which is not applied again. "
                "Allow for it in table.sensor_elevation."
            )
    table = replace(table, headings=headings)
    return header.export(table, "a Solinst export", header.take("location"), levels)


def _paired(lines: list[str]) -> list[str]:
    """A value may stand on the line under its key."""
    paired: list[str] = []
    for above, line in zip(["", *lines], lines, strict=False):
        if re.fullmatch(_SPLIT_KEYS, above, re.I) and not re.fullmatch(
            f"{_SPLIT_KEYS}|LEVEL", line, re.I
        ):
            paired[-1] = f"{above.rstrip(':')}: {line}"
        else:
            paired.append(line)
    return paired


def read_csv(path: Path, text: str) -> TextTable | None:
    if not (found := find_line(text, _HEADINGS)):
        return None
    above = header_above(path, text, found[0])
    if not (above.find("level|temperature|identification") or re.search(r"\bms\b", found[1])):
        return None
    header, table = delimited(path, text, *found)
    header.lines, names = _paired(header.lines), [own.upper() for own in table.headings]
    # Older programs count the rows in a first column, and the time in tenths of a second.
    first = int(not names[0])
    if names[first : first + 2] != ["DATE", "TIME"] or len(names) < first + 3:
        return None
    table = replace(table, headings=table.headings[first:], columns=table.columns[first:])
    if plain(names[first + 2]) == "100 MS":
        tenths = table.with_column(2, table.columns[2].changed(lambda own: own and f"{own}e2"))
        table = replace(tenths, headings=[*table.headings[:2], "ms", *table.headings[3:]])
    units, channel = dict[str, str](), ""
    for line in list(header.lines):
        if (name := re.sub(r"^IDENTIFICATION: ", "", line.upper())) in names and name:
            channel = name
            header.lines.remove(line)
        elif channel and (unit := re.match(r"(unit|offset)\W+?\s*(?:[-\d., ]+ )?(.+)", line, re.I)):
            units.setdefault(channel, unit[2].strip())
            if unit[1].lower() == "unit":
                units[channel] = unit[2].strip()
                header.lines.remove(line)
    timed = table.headings[2].lower() == "ms"
    if not (units or (timed and header.find("serial.number"))):
        return None  # It is a user's own table, with a serial number above it.
    named = map(without_unit, table.headings[2 + timed :])
    channels = [(name, unit.text or units.get(name.upper(), "")) for name, unit in named]
    return finished(header, table, channels)


class _Xle:
    """The settings, and the readings that were parsed but not yet handed on."""

    def __init__(self, path: Path) -> None:
        self.header, self.channels = Header(path, []), dict[str, dict[str, str]]()
        self._open, self._text, self._log = list[str](), "", dict[str, str]()
        self._ready: list[tuple[int, dict[str, str]]] = []
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._add

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError(f"{self.header.path} declares a DTD, as no XLE does. Export it again.")

    def _add(self, text: str) -> None:
        self._text += text

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(tag.lower())
        self._text = ""
        if "Val" in attributes:
            self.header.lines.append(f"{tag}: {attributes['Val']} {attributes.get('Unit', '')}")

    def _end(self, tag: str) -> None:
        own, text, self._text = self._open.pop(), self._text.strip(), ""
        parent = self._open[-1] if self._open else ""
        if parent == "log":
            self._log[own] = text
        elif own == "log":
            self._ready.append((self._parser.CurrentLineNumber, self._log))
            self._log = {}
        elif own in ("identification", "unit") and re.fullmatch(r"ch\d+_data_header", parent):
            self.channels.setdefault(parent.split("_")[0], {})[own] = text
        elif text:
            self.header.lines.append(f"{tag}: {text}")

    def logs(self, text: str) -> Iterator[tuple[int, dict[str, str]]]:
        # Solinst's programs do not escape the ampersand in a name.
        text = re.sub(r"&(?!#?\w+;)", "&amp;", text.lstrip())
        try:
            for at in range(0, len(text), CHUNK):
                self._parser.Parse(text[at : at + CHUNK], at + CHUNK >= len(text))
                yield from self._ready
                self._ready.clear()
        except expat.ExpatError as error:
            raise InputError(f"{self.header.path} is damaged: {error}. Export it again.") from None


def read_xle(path: Path, text: str) -> TextTable:
    """The text is already decoded, since the declared encoding is often not the one used."""
    xle = _Xle(path)
    logs = xle.logs(text)
    first = list(itertools.islice(logs, 1))
    own = dict.fromkeys([*xle.channels, *(key for _, log in first for key in log)])
    keys = ["date", "time", "ms", *(key for key in own if key not in ("date", "time", "ms"))]
    rows: Iterator[Row] = (
        (line, [log.get(key, "") for key in keys]) for line, log in itertools.chain(first, logs)
    )
    table = TextTable.of_rows(path, ["Date", "Time", *keys[2:]], rows)
    xle.header.check_count(xle.header.take("num_log"), table)
    said = {key: xle.channels.get(key, {}) for key in keys[3:]}
    channels = [(own.get("identification", key), own.get("unit", "")) for key, own in said.items()]
    return finished(xle.header, table, channels)
