"""Columns that hold the unit of another column, such as `time_unit` or `Depth units`.

Such a column is recognised by its heading, or else by holding nothing but units. What it describes
is told by the other words of its heading, or by its place to the right of a column of numbers.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.headings import Synonyms, name_of, role_of, snake_case
from geoinv.io.tables.preamble import UNIT_WORDS, subject_of
from geoinv.io.tables.table import TextTable, is_blank
from geoinv.io.units import Dimension, Unit, unit_of

# A word for "unit", perhaps joined to what it is the unit of, as in "Zeiteinheit".
_UNIT_WORD = re.compile(rf"(\w*?)(?:{UNIT_WORDS}|uom)")
_FILLERS = ("", "of", "for", "de", "der", "van", "measure", "measurement", "name", "code", "cd")
# With one of these words, a "unit" is a body of rock.
_GEOLOGY = re.compile(r"geo|strat|litho|hydro|aquifer|rock|soil|formation|facies")


@dataclass(frozen=True)
class UnitColumn:
    """A column of units, and what it may describe.

    Attributes:
        units: the distinct units in it.
        owners: the columns that its heading names, or else the one that it follows.
        subjects: what its heading says that it is the unit of, such as `depth`. For a plain `unit`
            that is "".
        is_labelled: whether its heading has a word for "unit".
    """

    column: int
    units: tuple[Unit, ...]
    owners: frozenset[int]
    subjects: frozenset[str]
    is_labelled: bool

    @property
    def dimensions(self) -> set[Dimension]:
        """The dimensions of its units, with `other` for any that is not recognised."""
        return {unit.dimension for unit in self.units}

    def describes(self, column: int, subjects: set[str], dimensions: Collection[Dimension]) -> bool:
        """Return whether it gives the unit of a column of these subjects and dimensions."""
        is_owner = column in self.owners
        if is_owner and self.is_labelled:
            return True
        fits = not self.dimensions.isdisjoint(dimensions)
        return fits and (is_owner or bool(self.subjects & subjects))

    def common_unit(
        self, table: TextTable, column: int, in_heading: Unit
    ) -> tuple[Unit, np.ndarray]:
        """Return one unit for a column, and the factor that takes each row's number to it.

        `in_heading` is the unit in that column's heading, which no row may contradict.
        """
        cells = table.text(self.column)
        heading, unit_heading = table.headings[column], table.headings[self.column]
        common = in_heading if in_heading.known else self.units[0]
        for unit in self.units:
            if unit == common:
                continue
            is_convertible = unit.known and unit.dimension == common.dimension
            has_other_datum = unit.datum and common.datum and unit.datum != common.datum
            contradicts = in_heading.known and unit.factor != in_heading.factor
            if not is_convertible or has_other_datum or contradicts:
                raise InputError(
                    f"{table.where_text(cells, unit.text)}: {unit_heading!r} gives {heading!r} the "
                    f"unit {unit.text!r}, which does not go with {common.text!r}. Correct one."
                )
            if unit.datum and not common.datum:
                common = unit  # One with a datum says more.
        lacks_unit = cells.map_rows(is_blank, bool) & ~table.columns[column].map_rows(
            is_blank, bool
        )
        if lacks_unit.any() and not in_heading.known:
            raise InputError(
                f"{table.where(lacks_unit)}: only some rows of {heading!r} have a unit under "
                f"{unit_heading!r}. Fill in all."
            )
        return common, cells.map_rows(
            lambda text: 1 if is_blank(text) else unit_of(text).factor / common.factor, float
        )


def _described_words(heading: str) -> list[str] | None:
    """Return the words of a heading besides "unit", or None if it has no such word."""
    words = snake_case(heading).split("_")
    matches = [_UNIT_WORD.fullmatch(word) for word in words]
    if not any(matches):
        return None
    stems = (match[1] if match else word for match, word in zip(matches, words, strict=True))
    return [stem for stem in stems if stem not in _FILLERS]


def _is_unmistakable_unit(text: str) -> bool:
    """Return whether a cell is a unit, and not as likely a flag, initials or a datum's name."""
    if text[0].isdigit() or (len(text) < 3 and text.isupper() and text not in ("FT", "CM")):
        return False
    unit = unit_of(text)
    return unit.known and not (unit.datum == "sea" and unit.factor == 1)


def holds_numbers(table: TextTable, column: int) -> bool:
    """Return whether a column's first entry starts like a number."""
    first_entry = next(table.columns[column].nonblank_texts(), "")
    return first_entry.lstrip("<+-−.,")[:1].isdigit()


def _columns_named(table: TextTable, words: list[str], synonyms: Synonyms) -> list[int]:
    """Return the columns of numbers that words such as `depth` or `temp` name, exactly or not."""
    names = {
        column: name_of(heading)
        for column, heading in enumerate(table.headings)
        if holds_numbers(table, column)
    }
    stem = "_".join(words)
    role = role_of(stem, synonyms)
    return [column for column, name in names.items() if name == stem] or [
        column
        for column, name in names.items()
        if (role and role_of(name, synonyms) == role)
        or (len(stem) > 2 and all(f"_{word}" in f"_{name}" for word in words))
    ]


def _looks_like_units(table: TextTable, column: int, synonyms: Synonyms) -> bool:
    """Return whether a column holds units of measurement."""
    heading, cells = table.headings[column], table.columns[column]
    words = _described_words(heading)
    role = role_of(heading, synonyms)
    if not any(cells.nonblank_texts()) or holds_numbers(table, column):
        return False
    if words is None:
        return not role and all(map(_is_unmistakable_unit, cells.nonblank_texts()))
    if _GEOLOGY.search("_".join(words)):
        return False
    if role not in (None, "unit"):  # In a borehole log, "unit" may be the facies.
        return all(unit_of(text).dimension == "length" for text in cells.nonblank_texts())
    is_described = words and (all(map(subject_of, words)) or _columns_named(table, words, synonyms))
    return bool(is_described) or any(unit_of(text).known for text in cells.nonblank_texts())


def find_unit_columns(table: TextTable, synonyms: Synonyms) -> list[UnitColumn]:
    """Return a table's columns of units, without one that has the role `unit` in `synonyms`.

    That one gives the unit of the table's values. It is returned all the same if it holds times,
    or if several columns are called "unit".
    """
    words_by_column = {
        column: _described_words(heading)
        for column, heading in enumerate(table.headings)
        if _looks_like_units(table, column, synonyms)
    }
    plain_count = sum(words == [] for words in words_by_column.values())
    found = []
    for column, words in words_by_column.items():
        units = tuple(map(unit_of, table.text(column).nonblank_texts()))
        is_repeated = words == [] and plain_count > 1
        holds_times = all(unit.dimension == "time" for unit in units)
        if role_of(table.headings[column], synonyms) == "unit" and not (is_repeated or holds_times):
            continue
        owners: list[int] = []
        subjects: set[str] = set()
        if words:
            owners = _columns_named(table, words, synonyms)
            # "Depth units" speaks of all depths, but "well depth units" of one column.
            if len(words) == 1 or not owners:
                subjects = set(filter(None, map(subject_of, words)))
        elif words is None or is_repeated:
            owners = [column - 1] if column and holds_numbers(table, column - 1) else []
        else:
            subjects = {""}
        found.append(
            UnitColumn(column, units, frozenset(owners), frozenset(subjects), words is not None)
        )
    return found
