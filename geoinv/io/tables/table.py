"""A table as it was read from a file: headings, columns of text, and line numbers.

Cells stay text until a reader asks for a column's numbers, because whether `1.234` is about one or
over a thousand depends on the decimal marks in the rest of the file.
"""

import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.text import normalize_text, parse_number

Row = tuple[int, list[str]]
"""A row's line number and cells."""

_BLANKS = {"", "-", "--", "---", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "no data"}
# A number that `float` can read at once. This excludes the likes of 1.234, which are ambiguous.
_PLAIN_NUMBER = re.compile(r"(?![+-]?[1-9]\d{0,2}\.\d{3}$)[+-]?\d{1,99}(?:\.\d*)?", re.ASCII)
_ROWS_PER_BATCH = 2000


def is_blank(cell: str) -> bool:
    """Return whether a cell is empty, or holds a placeholder such as `NA` or `-`."""
    return cell.lower() in _BLANKS


def _new_text_codes() -> defaultdict[str, int]:
    """Return a dictionary that gives each new text the next code: 0, 1, 2 and so on."""
    return defaultdict(itertools.count().__next__)


@dataclass(frozen=True)
class TextCells:
    """A column of text, stored like a categorical: row `i` holds `texts[codes[i]]`.

    A long series repeats most of its texts, so each is stored and parsed only once.
    """

    texts: list[str]
    codes: np.ndarray

    @classmethod
    def from_texts(cls, texts: Iterable[str]) -> "TextCells":
        """Build a column from the text of each row."""
        code_of = _new_text_codes()
        codes = np.fromiter(map(code_of.__getitem__, texts), np.int32)
        return cls(list(code_of), codes)

    @classmethod
    def repeated(cls, text: str, rows: int) -> "TextCells":
        """Build a column with the same text in every row."""
        return cls([text], np.zeros(rows, np.int32))

    def map_rows(self, function: Callable[[str], Any], dtype: Any = object) -> np.ndarray:
        """Return `function(text)` for every row as an array, calling it once per stored text."""
        return np.fromiter(map(function, self.texts), dtype, len(self.texts))[self.codes]

    def map_texts(self, function: Callable[[str], str]) -> "TextCells":
        """Return the column with `function` applied to its texts, merging those that turn equal."""
        mapped = TextCells.from_texts(map(function, self.texts))
        return TextCells(mapped.texts, mapped.codes[self.codes])

    def take(self, rows: np.ndarray) -> "TextCells":
        """Return the rows selected by a mask or by indices, with only the texts that they use."""
        used_codes, codes = np.unique(self.codes[rows], return_inverse=True)
        return TextCells([self.texts[code] for code in used_codes.tolist()], codes.astype(np.int32))

    def nonblank_texts(self) -> Iterator[str]:
        """Yield the stored texts that are neither empty nor placeholders."""
        return (text for text in self.texts if not is_blank(text))


@dataclass(frozen=True)
class LoggerExport:
    """The metadata of a file in a known format of a data logger or an agency.

    Attributes:
        name: the format, such as "a Solinst export".
        wells: for a file of one well, the names that its header offers, the likeliest first.
        zone: the time zone of its clock, such as `UTC+01:00`.
        day_first: whether 01/02/2024 is in February, or None if the format does not settle that.
        notes: whole sentences for `geoinv check` to print.
        warnings: whole sentences on what makes its numbers doubtful.
        levels: the headings of its likeliest water levels; the user chooses among several.
        places: the x and y, in m, of any wells that it locates itself, by their names.
    """

    name: str
    wells: tuple[str, ...] = ()
    zone: str | None = None
    day_first: bool | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    places: Mapping[str, tuple[float, float]] | None = None


@dataclass(frozen=True)
class TextTable:
    """A table of text cells, which remembers where in its file each row came from.

    Attributes:
        lines: each row's line number in the file, for error messages.
        preamble: the lines above the headings, and any comment lines among the rows.
        sheet: the name of the worksheet, if the file is a workbook.
        export: further metadata, if the file is in a known logger format.
    """

    path: Path
    headings: list[str]
    columns: list[TextCells]
    lines: np.ndarray
    preamble: Sequence[str] = ()
    sheet: str | None = None
    export: LoggerExport | None = None

    @classmethod
    def from_rows(cls, path: Path, headings: list[str], rows: Iterable[Row]) -> "TextTable":
        """Build a table from rows that have one cell for each heading.

        The rows are encoded in batches, so they are never all held in memory at once.
        """
        codes_by_text = [_new_text_codes() for _ in headings]
        column_codes = [array("i") for _ in headings]
        lines = array("i")
        rows = iter(rows)
        while batch := list(itertools.islice(rows, _ROWS_PER_BATCH)):
            line_numbers, cells_by_row = zip(*batch, strict=True)
            lines.extend(line_numbers)
            by_column = zip(*cells_by_row, strict=True)
            for codes, code_of, texts in zip(column_codes, codes_by_text, by_column, strict=True):
                codes.extend(map(code_of.__getitem__, texts))
        if not lines:
            raise InputError(f"{path} has a header but no data rows.")
        columns = [
            TextCells([text.strip() for text in code_of], np.asarray(codes))
            for code_of, codes in zip(codes_by_text, column_codes, strict=True)
        ]
        return cls(path, headings, columns, np.asarray(lines))

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> "TextTable":
        """Return a table of the rows selected by a mask or by indices."""
        columns = [cells.take(rows) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def with_column(self, column: int, cells: TextCells) -> "TextTable":
        """Return a table in which `cells` replace the column of that index."""
        return replace(self, columns=[*self.columns[:column], cells, *self.columns[column + 1 :]])

    def text(self, column: int) -> TextCells:
        """Return a column with its accents and spaces normalised, so that names compare equal."""
        return self.columns[column].map_texts(normalize_text)

    def where(self, rows: np.ndarray) -> str:
        """Return "FILE, line N" for the first true row of a mask, to start an error message."""
        return f"{self.path}, line {self.lines[rows.argmax()]}"

    def where_text(self, cells: TextCells, text: str) -> str:
        """Return "FILE, line N" for the first row in which the column `cells` holds `text`."""
        return self.where(cells.codes == cells.texts.index(text))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks that some cell proves, by being a number under one mark only."""
        return {
            mark
            for mark, other_mark in (".,", ",.")
            if any(
                parse_number(cell, mark) is not None and parse_number(cell, other_mark) is None
                for cells in self.columns
                for cell in cells.texts
                if mark in cell and ":" not in cell
            )
        }

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether some cell proves a decimal comma. The cheap test for any comma comes first."""
        has_commas = any("," in cell for cells in self.columns for cell in cells.texts)
        return has_commas and "," in self._decimal_marks

    def _parse_cell(self, column: int, cell: str) -> float:
        """Return a cell's number, or NaN for a blank. Anything else raises InputError."""
        if _PLAIN_NUMBER.fullmatch(cell) or (
            cell.isascii() and cell.replace(".", "", 1).isdigit() and not self._has_decimal_commas
        ):
            return float(cell)
        if is_blank(cell):
            return np.nan
        value_by_mark = {mark: parse_number(cell, mark) for mark in ".,"}
        values = {value for value in value_by_mark.values() if value is not None}
        problem = "is not a number. Correct it, or leave the cell empty."
        if len(values) == 2:
            # Numbers such as 1.234 and 1,234 follow the rest of the file.
            marks = self._decimal_marks or ({"."} if "," not in cell else set())
            values = {value for mark, value in value_by_mark.items() if mark in marks and value}
            problem = (
                "could be a decimal or a thousand. Save the file with decimal points and no "
                "thousands separators."
            )
        if len(values) != 1 or not np.isfinite(value := values.pop()):
            where = self.where_text(self.columns[column], cell)
            raise InputError(f"{where}: {cell!r} in column {self.headings[column]!r} {problem}")
        return value

    def numbers(self, column: int) -> np.ndarray:
        """Return a column as floats, with NaN for blank cells."""
        return self.columns[column].map_rows(lambda cell: self._parse_cell(column, cell), float)
