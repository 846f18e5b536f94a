"""Finding the table in a delimited text file."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from geoinv.core.errors import InputError
from geoinv.io.text import parse_number, read_text

_HEADER_SEARCH_ROWS = 100
_BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_Rows = list[tuple[int, list[str]]]


def split_heading(heading: str) -> tuple[str, str]:
    """`Head [m]` as its lower-case name and unit."""
    text = heading.strip().lstrip("#").strip().lower()
    match = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", text)
    name, unit = match.groups() if match else (text, "")
    return re.sub(r"[\s_.-]+", "_", name).strip("_"), unit.strip()


@dataclass(frozen=True)
class Table:
    """`rows` holds each data row's line number and cells."""

    path: Path
    headings: list[str]
    rows: _Rows

    def text(self, column: int) -> list[str]:
        return [unicodedata.normalize("NFC", cells[column]) for _, cells in self.rows]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell proves, by being a number under one and not the other."""
        cells = {cell for _, row in self.rows for cell in row if "." in cell or "," in cell}
        valid = [[mark for mark in ".," if parse_number(cell, mark) is not None] for cell in cells]
        return {marks[0] for marks in valid if len(marks) == 1}

    def _number(self, line: int, column: int, cell: str) -> float:
        if cell.lower() in _BLANKS:
            return np.nan
        readings = {mark: parse_number(cell, mark) for mark in ".,"}
        values = {value for value in readings.values() if value is not None}
        where = f"{self.path}, line {line}: {cell!r} in column {self.headings[column]!r}"
        if len(values) == 2:
            # Numbers such as 1.234 and 1,234 follow the rest of the file.
            marks = self._decimal_marks or ({"."} if "," not in cell else set())
            values = {value for mark, value in readings.items() if mark in marks and value}
            if len(values) != 1:
                raise InputError(
                    f"{where} could be a decimal or a thousand. Save the file with decimal points "
                    "and no thousands separators."
                )
        if not values or not np.isfinite(value := values.pop()):
            raise InputError(f"{where} is not a number. Correct it, or leave the cell empty.")
        return value

    def numbers(self, column: int) -> np.ndarray:
        """NaN for blank cells."""
        return np.array([self._number(line, column, cells[column]) for line, cells in self.rows])


def _split(text: str, delimiter: str | None) -> _Rows:
    if delimiter is None:
        lines = enumerate(text.split("\n"), start=1)
        words = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
        return [(n, [word.strip('"') for word in words.findall(line)]) for n, line in lines]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]


def _gslib_points(text: str) -> _Rows:
    """A GSLIB point set as a header row and data rows; nothing if the text is not one."""
    rows = [row for row in _split(text, None)[1:] if row[1]]
    if not rows or len(rows[0][1]) != 1 or not rows[0][1][0].isdecimal():
        return []
    count = int(rows[0][1][0])
    return [(rows[0][0], [" ".join(cells) for _, cells in rows[1 : count + 1]]), *rows[count + 1 :]]


def read_table(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """The table under the first row whose column names satisfy `is_header`."""
    text = read_text(path)
    start = "\n".join(text.split("\n", _HEADER_SEARCH_ROWS)[:_HEADER_SEARCH_ROWS])
    splitters = [
        *((lambda t, d=d: _split(t, d)) for d in (",", ";", "\t", "|", None)),
        _gslib_points,
    ]
    try:
        for split in splitters:
            for at, (_, headings) in enumerate(split(start)):
                if is_header([split_heading(heading)[0] for heading in headings]):
                    return _table(path, headings, split(text)[at + 1 :])
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Check for an unclosed quote.") from None
    raise InputError(f"{path} has no header row with the columns {wanted}. Add or rename them.")


def _table(path: Path, headings: list[str], rows: _Rows) -> Table:
    headings = headings[headings[0] == "#" :]
    width = max(k for k, heading in enumerate(headings, start=1) if heading)
    kept = []
    for line, cells in rows:
        # A name may start with '#', so only a line that is no full row counts as a comment.
        comment = cells and cells[0].startswith("#") and sum(map(bool, cells)) < width - 1
        if not any(cells) or comment or cells == headings:
            continue
        if any(cells[width:]) or len(cells) < width:
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the header has {width}. Look for "
                "a missing value, a stray note, or a separator inside a name or number."
            )
        kept.append((line, cells[:width]))
    if not kept:
        raise InputError(f"{path} has a header but no data rows.")
    return Table(path, headings[:width], kept)
