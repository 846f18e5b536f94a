"""In-Situ's TROLLs: Win-Situ's CSV and text, and VuSitu's CSV and HTML."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.dates import DAY, moments
from geoinv.io.tables.loggers.header import (
    CHUNK,
    UNCOMPENSATED,
    Header,
    delimited,
    find_line,
    header_above,
    heading,
)
from geoinv.io.tables.table import Row, TextCells, TextTable
from geoinv.io.tables.table_files import lines_of
from geoinv.io.text import plain

_HEADINGS = r'\W*Date(?: and | |/)Time"?\s*[,;\t| ]\W*(?!Note\b)\w.*\('
_CHANNEL = re.compile(r"(.*?)\s*\(([^()]*)\)(?:\s*\((\d+)\))?")
# The likeliest readings come first.
_LEVELS = {
    "Level Surface Elevation": r"(?:level\W*)?(?:(?:water |surface )*elevation)",
    "Level Depth to Water": r"(?:level\W*)?(?:depth.to.water|dtw|top of casing|toc)",
    "Depth": r"(?:level\W*)?depth",
    "Level": r"(?:water )?level",
    "Pressure": r"pressure",
}
_ABSOLUTE = r"non-?vented|absolute|pres\(a\)|psia\b|rugged troll|level troll [34]00"
_VENTED = r"\bvented|pres\(g\)|psig\b|level troll 500"
_NAMED_ZONE = r"(Eastern|Central|Mountain|Pacific) (Standard|Daylight) Time"
_HOUR, _UNIX_DAY, _SAMPLES = 3600, 719163, 200


def _zone(header: Header) -> str | None:
    for place, value in header.find("time offset|time zone"):
        if offset := re.fullmatch(r"([+-]?)(\d\d?):(\d\d)(?::00)?", value):
            zone = f"UTC{offset[1] or '+'}{offset[2]:0>2}:{offset[3]}"
        elif named := re.fullmatch(_NAMED_ZONE, value):
            zone = f"{named[1][0]}{named[2][0]}T"
        else:
            continue
        del header.lines[place]
        return zone
    return None


def _by_seconds(header: Header, table: TextTable) -> tuple[TextTable, bool | None]:
    """The elapsed seconds settle the order of the dates, and know no summer time."""
    if table.headings[1].lower() != "seconds":
        return table, None
    seconds = table.numbers(1)
    rows = np.unique(np.linspace(0, len(table) - 1, _SAMPLES).astype(int))
    texts, fitting = table.columns[0].take(rows).each(str).tolist(), {}
    for day_first in (True, False):
        with suppress(InputError):
            own = moments(texts, day_first)
            gap = own.days * DAY + own.seconds - seconds[rows]
            jumps = abs(gap - gap[0])
            if (np.minimum(jumps, abs(jumps - _HOUR)) <= own.resolution.max()).all():
                fitting[day_first] = gap[0], jumps.max() > _HOUR / 2, own.resolution.max()
    if not fitting or np.isnan(seconds).any():
        return table, None
    origin, jumped, resolution = next(iter(fitting.values()))
    if len({own[0] for own in fitting.values()}) > 1:
        # Only the user knows the order, so the dates stay as they are.
        if jumped:
            header.warnings.append("Its clock changes by an hour on the way.")
        return table, None
    if jumped:
        header.warnings.append(
            "Its clock changes by an hour on the way, so the times follow its elapsed seconds "
            "from the first reading."
        )
    if jumped or resolution > 1 or ((seconds % 1).any() and not re.search(r":\d\d[.,]", texts[0])):
        stamps = np.rint((origin - _UNIX_DAY * DAY + seconds) * 1000).astype("datetime64[ms]")
        table = table.with_column(0, TextCells.of(map(str, stamps)))
    return table, next(iter(fitting)) if len(fitting) == 1 else None


def _finished(header: Header, table: TextTable) -> TextTable:
    header.refuse_barometer("device|device model")
    header.check_count(header.take("record count"), table)
    said = "\n".join(header.lines)
    if re.search(_ABSOLUTE, said, re.I) or not re.search(_VENTED, said, re.I):
        header.warnings.append(UNCOMPENSATED)
    parts = [_CHANNEL.fullmatch(plain(own)) for own in table.headings]
    repeats = Counter(own[1] for own in parts if own)
    headings, levels = list(table.headings), dict[str, list[str]]()
    for column, own in enumerate(parts):
        if not own:
            continue
        kind = next((k for k, names in _LEVELS.items() if re.fullmatch(names, own[1], re.I)), None)
        name = (kind or own[1]) + f" {own[3] or column + 1}" * (repeats[own[1]] > 1)
        if kind == "Depth" and name != kind:
            name = f"Level {name}"  # Only alone is the word known as a logger's.
        headings[column] = heading(name, own[2], above_sensor=kind in ("Depth", "Level"))
        levels.setdefault(kind or "", []).append(headings[column])
        if any(text.endswith("(ERR)") for text in table.columns[column].texts):
            cells = table.columns[column].changed(lambda t: "" if t.endswith("(ERR)") else t)
            table = table.with_column(column, cells)
            header.warnings.append(f"Values of {name!r} that are marked (ERR) count as missing.")
    table, day_first = _by_seconds(header, replace(table, headings=headings))
    wells = [*header.take("site|location name"), *(own for _, own in header.find("log name"))]
    best = next((levels[kind] for kind in _LEVELS if kind in levels), [])
    return header.export(table, "an In-Situ export", wells, best, _zone(header), day_first)


def read_log(path: Path, text: str) -> TextTable:
    if not (found := find_line(text, _HEADINGS)):
        # As a plain table, its depth above the sensor would pass for a depth to water.
        raise InputError(
            f"{path} has the header of an In-Situ export, but no row that starts with 'Date and "
            "Time' and names the channels. Export it again, or remove that header."
        )
    line, names = found
    below = itertools.islice(enumerate(lines_of(text), start=1), line, None)
    if not re.fullmatch(r"-+( +-+)+\s*", rule := next(below, (0, ""))[1]):
        return _finished(*delimited(path, text, line, names))
    # A rule of dashes marks where each column starts.
    starts = [dashes.start() for dashes in re.finditer("-+", rule)]
    spans = list(map(slice, starts, [*starts[1:], None]))
    rows = ((k, [own[span] for span in spans]) for k, own in below if re.search(r"[^\W_]", own))
    table = TextTable.of_rows(path, [names[span].strip() for span in spans], rows)
    return _finished(header_above(path, text, line), table)


class _Report(HTMLParser):
    """VuSitu marks the row of headings, and each row of readings, with an attribute."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.header, self.headings = Header(path, []), list[str]()
        self.qualities = Counter[tuple[int, str]]()
        self._marks, self._cells, self._ready = set[str](), list[str](), list[Row]()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "tr":
            self.handle_endtag(tag)
        elif tag in ("td", "th"):
            if (quality := dict(attrs).get("isi-data-quality") or "0") != "0":
                self.qualities[len(self._cells), quality] += 1
            self._cells.append("")
        self._marks.update(name for name, _ in attrs)

    def handle_data(self, data: str) -> None:
        if self._cells:
            self._cells[-1] += data

    def handle_endtag(self, tag: str) -> None:
        if tag != "tr":
            return
        cells, line = [cell.strip() for cell in self._cells], self.getpos()[0]
        where = f"{self.header.path}, line {line}"
        if "isi-data-column-header" in self._marks:
            if self.headings:
                raise InputError(f"{where} starts a second table. Export each log alone.")
            self.headings = cells
        elif "isi-data-row" in self._marks:
            if len(cells) != len(self.headings):
                raise InputError(f"{where} does not fit the headings. Export the file again.")
            self._ready.append((line, cells))
        else:
            self.header.lines.append(" = ".join(filter(None, cells)))
        self._marks, self._cells = set(), []

    def rows(self, text: str) -> Iterator[Row]:
        for at in range(0, len(text), CHUNK):
            self.feed(text[at : at + CHUNK])
            yield from self._ready
            self._ready.clear()
        if "isi-data-row" in self._marks:
            self.header.warnings.append("It breaks off inside its last row, which is left out.")


def read_html(path: Path, text: str) -> TextTable:
    """A report names the public DTD of XHTML, which the parser never fetches."""
    if re.search(r"<!\[(?!CDATA|if|endif)|<!ENTITY", text, re.I):
        raise InputError(f"{path} declares entities, as no VuSitu report does. Export it again.")
    report = _Report(path)
    rows = report.rows(text)
    first = list(itertools.islice(rows, 1))
    table = TextTable.of_rows(path, report.headings, itertools.chain(first, rows))
    for (column, code), count in report.qualities.items():
        name = "".join(report.headings[column : column + 1])
        if re.search("level|depth|elevation|pressure|temperature", name, re.I):
            report.header.warnings.append(f"{count} value(s) of {name!r} have quality code {code}.")
    return _finished(report.header, table)
