"""A table of text, held column by column, and the numbers in it."""

import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.text import parse_number, plain

Row = tuple[int, list[str]]
"""A row's line number and cells."""

_BLANKS = {"", "-", "--", "---", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "no data"}
# What 1.234 means depends on the rest of the file.
_PLAIN_NUMBER = re.compile(r"(?![+-]?[1-9]\d{0,2}\.\d{3}$)[+-]?\d{1,99}(?:\.\d*)?", re.ASCII)
_ROWS_AT_ONCE = 2000


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


@dataclass(frozen=True)
class TextCells:
    """A column: the texts that occur in it, and each row's place among them.

    A long series repeats most of its texts, so each is stored and read only once.
    """

    texts: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, texts: Iterable[str]) -> "TextCells":
        places = defaultdict[str, int](itertools.count().__next__)
        codes = np.fromiter(map(places.__getitem__, texts), np.int32)
        return cls(list(places), codes)

    @classmethod
    def same(cls, text: str, rows: int) -> "TextCells":
        return cls([text], np.zeros(rows, np.int32))

    def each(self, function: Callable[[str], Any], dtype: Any = object) -> np.ndarray:
        """Its result for every row."""
        return np.fromiter(map(function, self.texts), dtype, len(self.texts))[self.codes]

    def changed(self, function: Callable[[str], str]) -> "TextCells":
        """Texts that become the same are one text afterwards."""
        new = TextCells.of(map(function, self.texts))
        return TextCells(new.texts, new.codes[self.codes])

    def take(self, rows: np.ndarray) -> "TextCells":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return TextCells([self.texts[k] for k in used.tolist()], codes.astype(np.int32))

    def filled(self) -> Iterator[str]:
        return (text for text in self.texts if not is_blank(text))


@dataclass(frozen=True)
class LoggerExport:
    """What a known format says beside its columns.

    Attributes:
        name: such as "a Solinst export".
        wells: for a file of one well, the names that its header offers, the likeliest first.
        zone: of its clock, such as `UTC+01:00`.
        day_first: if the format settles how 01/02/2024 reads.
        notes: whole sentences for `geoinv check`.
        warnings: whole sentences on what makes its numbers doubtful.
        levels: the headings of its likeliest water levels; the user chooses among several.
    """

    name: str
    wells: tuple[str, ...] = ()
    zone: str | None = None
    day_first: bool | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()


@dataclass(frozen=True)
class TextTable:
    """`lines` are the rows' line numbers. `preamble` is the lines above them, and any comments."""

    path: Path
    headings: list[str]
    columns: list[TextCells]
    lines: np.ndarray
    preamble: Sequence[str] = ()
    sheet: str | None = None
    export: LoggerExport | None = None

    @classmethod
    def of_rows(cls, path: Path, headings: list[str], rows: Iterable[Row]) -> "TextTable":
        """Each row has a cell for each heading. The rows are never all held at once."""
        places = [defaultdict[str, int](itertools.count().__next__) for _ in headings]
        codes, lines, rows = [array("i") for _ in headings], array("i"), iter(rows)
        while some := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            numbers, cells = zip(*some, strict=True)
            lines.extend(numbers)
            for own, place, texts in zip(codes, places, zip(*cells, strict=True), strict=True):
                own.extend(map(place.__getitem__, texts))
        if not lines:
            raise InputError(f"{path} has a header but no data rows.")
        columns = [
            TextCells([text.strip() for text in place], np.asarray(own))
            for place, own in zip(places, codes, strict=True)
        ]
        return cls(path, headings, columns, np.asarray(lines))

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> "TextTable":
        return replace(self, columns=[c.take(rows) for c in self.columns], lines=self.lines[rows])

    def with_column(self, column: int, cells: TextCells) -> "TextTable":
        return replace(self, columns=[*self.columns[:column], cells, *self.columns[column + 1 :]])

    def text(self, column: int) -> TextCells:
        return self.columns[column].changed(plain)

    def where(self, rows: np.ndarray) -> str:
        """The file, and the line of the first true row."""
        return f"{self.path}, line {self.lines[rows.argmax()]}"

    def where_is(self, cells: TextCells, text: str) -> str:
        return self.where(cells.codes == cells.texts.index(text))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell proves, by being a number under one and not the other."""
        return {
            mark
            for mark, other in (".,", ",.")
            if any(
                parse_number(cell, mark) is not None and parse_number(cell, other) is None
                for cells in self.columns
                for cell in cells.texts
                if mark in cell and ":" not in cell
            )
        }

    @cached_property
    def _has_decimal_commas(self) -> bool:
        return any("," in cell for own in self.columns for cell in own.texts) and (
            "," in self._decimal_marks
        )

    def _number(self, column: int, cell: str) -> float:
        if _PLAIN_NUMBER.fullmatch(cell) or (
            cell.isascii() and cell.replace(".", "", 1).isdigit() and not self._has_decimal_commas
        ):
            return float(cell)
        if is_blank(cell):
            return np.nan
        readings = {mark: parse_number(cell, mark) for mark in ".,"}
        values = {value for value in readings.values() if value is not None}
        cure = "is not a number. Correct it, or leave the cell empty."
        if len(values) == 2:
            # Numbers such as 1.234 and 1,234 follow the rest of the file.
            marks = self._decimal_marks or ({"."} if "," not in cell else set())
            values = {value for mark, value in readings.items() if mark in marks and value}
            cure = (
                "could be a decimal or a thousand. Save the file with decimal points and no "
                "thousands separators."
            )
        if len(values) != 1 or not np.isfinite(value := values.pop()):
            where = self.where_is(self.columns[column], cell)
            raise InputError(f"{where}: {cell!r} in column {self.headings[column]!r} {cure}")
        return value

    def numbers(self, column: int) -> np.ndarray:
        """NaN for blank cells."""
        return self.columns[column].each(lambda cell: self._number(column, cell), float)
