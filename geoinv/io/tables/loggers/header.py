"""What the readers of logger exports share.

An export has a header, which is a block of settings such as `Location: P1`, and then a table with
a column for each channel, such as level or temperature. A logger that is not vented measures the
air's pressure along with the water's; "compensating" means subtracting a barometer's record.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.tables.dates import zone_in
from geoinv.io.tables.table import LoggerExport, Row, TextTable
from geoinv.io.tables.table_files import lines_of, split_rows, table_under
from geoinv.io.text import normalize_text
from geoinv.io.units import unit_of

_MAX_HEADER_LINES = 5000
CHUNK_LENGTH = 2**16  # The characters that an XML or HTML parser is fed at a time.
END_OF_DATA = "END OF DATA"  # The start of a closing line below the readings.
UNCOMPENSATED_WARNING = (
    "Its readings include the air's pressure, about 10 m of water, unless they were compensated. "
    "geoinv does not compensate them."
)


@dataclass
class Header:
    """The settings above an export's readings, and the messages that arise while reading it.

    Attributes:
        lines: the lines of settings that have not been used so far.
        notes: sentences that `geoinv check` prints.
        warnings: sentences on what makes the readings doubtful.
    """

    path: Path
    lines: list[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def find(self, key: str) -> list[tuple[int, str]]:
        """Return the index and the value of each line such as `key: value`. `key` is a pattern."""
        pattern = re.compile(rf"(?:{key})\s*(?:[:=,;\t][\s,;]*(.*)|$)", re.I)
        matches = enumerate(map(pattern.match, self.lines))
        return [
            (index, normalize_text(match[1] or "").strip()) for index, match in matches if match
        ]

    def pop_values(self, key: str) -> list[str]:
        """Remove the lines of this key, and return their non-empty values, the last first."""
        entries = self.find(key)[::-1]
        for index, _ in entries:
            del self.lines[index]
        return [value for _, value in entries if value]

    def refuse_barometer(self, key: str) -> None:
        """Raise InputError if the setting `key`, the type of instrument, names a barometer."""
        for index, value in self.find(key):
            # M1.5 is the model number of Solinst's Barologger.
            if re.search(r"baro|^M1[.,]5\b", value, re.I):
                raise InputError(
                    f"{self.path} is a barometer's record, by {self.lines[index]!r}, and holds no "
                    "water levels. Compensate the wells' records with it, and leave it out."
                )

    def check_count(self, stated_counts: Iterable[str], table: TextTable) -> None:
        """Add a warning if the file states another number of readings than the table has."""
        for count in {int(text) for text in stated_counts if text.isdecimal()} - {len(table)}:
            self.warnings.append(f"It announces {count} readings, but holds {len(table)}.")

    def attach_to(
        self,
        table: TextTable,
        name: str,
        wells: Sequence[str],
        levels: Sequence[str],
        zone: str | None = None,
        day_first: bool | None = None,
        places: Mapping[str, tuple[float, float]] | None = None,
    ) -> TextTable:
        """Return the table with the export's metadata, and the unused lines as its preamble.

        Args:
            name: the format, such as "a Solinst export".
            wells: the names that the header offers for the well, the likeliest first.
            levels: the headings of the likeliest water levels.
            zone: the time zone of the logger's clock. By default a line "time zone" gives it.
            day_first: whether 01/02/2024 is in February, if that is known.
            places: the x and y of the wells, if the file gives them.
        """
        zone_settings = self.find(r"time ?zone")
        if zone_settings and not zone:
            index, value = zone_settings[0]
            zone = zone_in(value)
            if zone:
                del self.lines[index]
        if any("baro" in well.lower() for well in wells):
            self.warnings.append(f"By its location, {wells[0]!r}, it may be a barometer's record.")
        notes = list(self.notes)
        if zone:
            notes.append(f"Its clock is in {zone}.")
        export = LoggerExport(
            name=name,
            wells=tuple(wells),
            zone=zone,
            day_first=day_first,
            notes=tuple(notes),
            warnings=tuple(dict.fromkeys(self.warnings)),
            levels=tuple(levels),
            places=places,
        )
        lines_with_text = (line for line in self.lines if re.search(r"[^\W_]", line))
        return replace(table, preamble=list(dict.fromkeys(lines_with_text)), export=export)


def tidy_line(line: str) -> str:
    """Return a line without the spaces that align it, or a spreadsheet's quotes and empty cells."""
    return " ".join(line.replace('"', "").strip(" ,;|\t\n").replace("\t", ", ").split())


def channel_heading(name: str, unit: str, *, above_sensor: bool = False) -> str:
    """Return a heading such as `Level (m)`, or with `above_sensor`, `Level (m above sensor)`.

    A missing unit is written as unknown, so that the channel does not pass for metres.
    """
    parsed_unit = unit_of(unit)
    needs_datum = above_sensor and parsed_unit.dimension == "length" and not parsed_unit.datum
    datum = " above sensor" if needs_datum else ""
    return f"{name} ({unit or 'unit unknown'}{datum})"


def find_line(text: str, pattern: str) -> tuple[int, str] | None:
    """Return the number, from 1, and the text of the first line that starts with a pattern."""
    for number, line in enumerate(itertools.islice(lines_of(text), _MAX_HEADER_LINES), start=1):
        if re.match(pattern, normalize_text(line), re.I):
            return number, line
    return None


def header_above(path: Path, text: str, line_number: int) -> Header:
    """Return the header made of the lines above the one with this number."""
    lines = itertools.islice(lines_of(text), line_number - 1)
    return Header(path, [tidy_line(line) for line in lines])


def delimiter_of(line: str) -> str:
    """Return the delimiter that is most frequent in a line."""
    return max("\t;,|", key=line.count)


def _is_measurement(cell: str) -> bool:
    """Return whether a cell holds anything other than a date, a time, a zero or nothing."""
    return not re.fullmatch(r"0?|.*\d(?::|[./-]\d+[./-])\d.*", cell.strip())


def read_delimited(
    path: Path, text: str, line_number: int, heading_line: str
) -> tuple[Header, TextTable]:
    """Return the header above the line of headings, and the delimited table that it starts."""
    header = header_above(path, text, line_number)

    def rows() -> Iterator[Row]:
        width = 0
        for number, cells in split_rows(text, delimiter_of(heading_line), skip=line_number - 1):
            width = width or len(cells)  # That of the headings, which come first.
            if not cells or cells[0].upper().startswith(END_OF_DATA):
                continue
            # A short row of nothing but its time is safe to pad: no value can be in a wrong column.
            if len(cells) < width and not any(map(_is_measurement, cells)):
                cells = cells + [""] * (width - len(cells))
            yield number, cells

    table = table_under(path, rows(), line_number)
    header.lines += table.preamble
    return header, table
