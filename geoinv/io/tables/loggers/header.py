"""What the loggers' exports share: settings above the readings, and a heading for each channel."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.tables.dates import zone_in
from geoinv.io.tables.table import LoggerExport, Row, TextTable
from geoinv.io.tables.table_files import lines_of, split_rows, table_under
from geoinv.io.text import plain
from geoinv.io.units import unit_of

HEADER_LINES, CHUNK = 5000, 2**16
TRAILER = "END OF DATA"
UNCOMPENSATED = (
    "Its readings include the air's pressure, about 10 m of water, unless they were compensated. "
    "geoinv does not compensate them."
)


@dataclass
class Header:
    """`lines` are those that nothing has used so far."""

    path: Path
    lines: list[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def find(self, key: str) -> list[tuple[int, str]]:
        """The place and value of each line such as `key: value`."""
        pattern = re.compile(rf"(?:{key})\s*(?:[:=,;\t][\s,;]*(.*)|$)", re.I)
        found = enumerate(map(pattern.match, self.lines))
        return [(k, plain(own[1] or "").strip()) for k, own in found if own]

    def take(self, key: str) -> list[str]:
        """The values, with the last first. Their lines count as used."""
        found = self.find(key)[::-1]
        for place, _ in found:
            del self.lines[place]
        return [value for _, value in found if value]

    def refuse_barometer(self, key: str) -> None:
        for place, value in self.find(key):
            if re.search(r"baro|^M1[.,]5\b", value, re.I):
                raise InputError(
                    f"{self.path} is a barometer's record, by {self.lines[place]!r}, and holds no "
                    "water levels. Compensate the wells' records with it, and leave it out."
                )

    def check_count(self, stated: Iterable[str], table: TextTable) -> None:
        for count in {int(text) for text in stated if text.isdecimal()} - {len(table)}:
            self.warnings.append(f"It announces {count} readings, but holds {len(table)}.")

    def export(
        self,
        table: TextTable,
        name: str,
        wells: Sequence[str],
        levels: Sequence[str],
        zone: str | None = None,
        day_first: bool | None = None,
    ) -> TextTable:
        for place, value in self.find(r"time ?zone")[:1]:
            if not zone and (zone := zone_in(value)):
                del self.lines[place]
        if any("baro" in well.lower() for well in wells):
            self.warnings.append(f"By its location, {wells[0]!r}, it may be a barometer's record.")
        notes = [*self.notes, *[f"Its clock is in {zone}."] * bool(zone)]
        warnings = tuple(dict.fromkeys(self.warnings))
        export = LoggerExport(
            name, tuple(wells), zone, day_first, tuple(notes), warnings, tuple(levels)
        )
        said = (line for line in self.lines if re.search(r"[^\W_]", line))
        return replace(table, preamble=list(dict.fromkeys(said)), export=export)


def tidy(line: str) -> str:
    """Without alignment, or a spreadsheet's quotes and padding."""
    return " ".join(line.replace('"', "").strip(" ,;|\t\n").replace("\t", ", ").split())


def heading(name: str, unit: str, *, above_sensor: bool = False) -> str:
    """A channel without a unit must not pass for metres."""
    own = unit_of(unit)
    datum = " above sensor" * (above_sensor and own.dimension == "length" and not own.datum)
    return f"{name} ({unit or 'unit unknown'}{datum})"


def find_line(text: str, pattern: str) -> tuple[int, str] | None:
    """The number and text of the first line that starts so."""
    start = enumerate(itertools.islice(lines_of(text), HEADER_LINES), start=1)
    return next((own for own in start if re.match(pattern, plain(own[1]), re.I)), None)


def header_above(path: Path, text: str, line: int) -> Header:
    return Header(path, [tidy(own) for own in itertools.islice(lines_of(text), line - 1)])


def delimiter_of(line: str) -> str:
    return max("\t;,|", key=line.count)


def delimited(path: Path, text: str, line: int, headings: str) -> tuple[Header, TextTable]:
    """The settings above that line, and the table under it."""
    header, delimiter = header_above(path, text, line), delimiter_of(headings)

    def is_value(cell: str) -> bool:
        return not re.fullmatch(r"0?|.*\d(?::|[./-]\d+[./-])\d.*", cell.strip())

    def rows() -> Iterator[Row]:
        width = 0
        for number, cells in split_rows(text, delimiter, skip=line - 1):
            width = width or len(cells)
            if cells and not cells[0].upper().startswith(TRAILER):
                # A row of nothing but its time has no value that could slip into another column.
                bare = len(cells) < width and not any(map(is_value, cells))
                yield number, cells + [""] * (width - len(cells)) if bare else cells

    table = table_under(path, rows(), line)
    header.lines += table.preamble
    return header, table
