"""A table's columns in their roles, with an account of what was used and what was left out."""

import warnings
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.io.grids.gslib import blank_no_data
from geoinv.io.tables.headings import Synonyms, likeness, role_of, without_unit
from geoinv.io.tables.preamble import StatedUnit, stated_units
from geoinv.io.tables.table import TextTable
from geoinv.io.units import Dimension, Unit

ACCOUNT = "account"
"""Among the `attrs` of a table that was read: lines that say how."""

_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_MARKERS = (
    -999,
    -999.25,
    -999.9,
    -999.99,
    -999.999,
    -9999,
    -9999.25,
    -9999.9,
    -9999.99,
    -9999.999,
    -99999,
    -99999.9,
    -99999.99,
    -999999,
    -8888,
    -7999,
    -6999,
    -32767,
    -32768,
)
_LIKELY_MARKERS = (-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
_LISTED, _LONGEST_QUOTE = 3, 100


def marks_no_data(values: np.ndarray) -> np.ndarray:
    """Where a column has a no-data marker. Such a number among others like it is a reading."""
    marked = np.isnan(blank_no_data(values)) & ~np.isnan(values)
    others = values[~(marked | np.isnan(values) | np.isin(values, _MARKERS + _LIKELY_MARKERS))]
    for marker in np.intersect1d(values, _MARKERS + _LIKELY_MARKERS):
        if marker in _MARKERS:
            apart = not (abs(others / marker - 1) < 0.1).any()
        else:
            apart = bool(len(others)) and abs(others).max() < abs(marker) / 5
        marked |= apart & (values == marker)
    return marked


def quoted(texts: Collection[str], most: int | None = None) -> str:
    shown = [repr(t if len(t) < _LONGEST_QUOTE else f"{t[:_LONGEST_QUOTE]}…") for t in texts][:most]
    return ", ".join(shown) + f" and {len(texts) - len(shown)} more" * (len(texts) > len(shown))


def warn(message: str) -> None:
    warnings.warn(message, GeoinvWarning, stacklevel=3)


class Columns:
    """`roles` holds the column of each role that the table has."""

    def __init__(
        self,
        table: TextTable,
        synonyms: Synonyms,
        taken: Collection[int] = (),
        left_out: Collection[str] = (),
    ) -> None:
        """`taken` columns get no role. `left_out` are headings that the table has already lost."""
        self._lost = list(left_out)
        self.table, self.roles, self.notes = table, dict[str, int](), list[str]()
        self._understood: dict[int, str] = {}
        self._lines_used: set[int] = set()
        for column, heading in enumerate(table.headings):
            if column not in taken and (role := role_of(heading, synonyms)):
                self._assign(role, column, synonyms[role])
        for text in table.columns[0].texts:
            if len(text) < 9 and text.lower().rstrip(":") in _SUMMARIES:
                where = table.where_is(table.columns[0], text)
                raise InputError(f"{where} looks like a summary row. Remove it.")

    def _assign(self, role: str, column: int, names: str) -> None:
        headings = self.table.headings
        earlier = self.roles.setdefault(role, column)
        if earlier != column and role != "name":
            raise InputError(
                f"{self.table.path}: both {headings[earlier]!r} and {headings[column]!r} could be "
                f"the {role} column. Remove or rename one."
            )
        self.roles[role] = min(earlier, column, key=lambda k: likeness(headings[k], names) or 0)

    @property
    def unused(self) -> list[int]:
        """The columns that hold something, and that nothing has understood so far."""
        own = enumerate(self.table.columns)
        return [k for k, cells in own if k not in self._understood and any(cells.filled())]

    @property
    def spare(self) -> list[int]:
        """Those that have no role either, but a heading."""
        taken, headings = {*self.roles.values(), *self._understood}, self.table.headings
        return [k for k, heading in enumerate(headings) if heading and k not in taken]

    def heading(self, role: str) -> str:
        return self.table.headings[self.roles[role]]

    def understand(self, column: int, meaning: str) -> None:
        self._understood[column] = meaning

    def meaning(self, column: int) -> str:
        return self._understood[column]

    def use_lines(self, lines: Collection[int], meaning: str) -> None:
        """`lines` are places in the table's preamble."""
        if lines:
            text = " ".join(self.table.preamble[line] for line in lines)
            self.notes.append(f"{quoted([text])} gives {meaning}.")
        self._lines_used.update(lines)

    @cached_property
    def _stated(self) -> list[StatedUnit]:
        return stated_units(self.table.preamble)

    def unit(self, column: int, subjects: set[str], dimensions: Collection[Dimension]) -> Unit:
        """The heading's, or else the one that a line above gives to one of `subjects`.

        The subject "" stands for a line that names none.
        """
        heading = self.table.headings[column]
        if (own := without_unit(heading)[1]).dimension:
            return own
        fitting = [each for each in self._stated if each.unit.dimension in dimensions]
        stated = [each for each in fitting if each.subjects & subjects]
        stated = stated or [each for each in fitting if not each.subjects and "" in subjects]
        if len({(s.unit.dimension, s.unit.factor, s.unit.datum == "ground") for s in stated}) > 1:
            lines = quoted([self.table.preamble[each.lines[-1]] for each in stated])
            raise InputError(
                f"{self.table.path}: {lines} could each give the unit of {heading!r}. Put the "
                "right one in the heading, in brackets."
            )
        for each in stated:
            self.use_lines(each.lines, f"the unit {each.unit.text}")
        return stated[0].unit if stated else own

    def lengths(self, role: str, *, downward: bool = False) -> np.ndarray:
        """In metres. NaN for a blank cell, or if the table lacks the role."""
        if role not in self.roles:
            return np.full(len(self.table), np.nan)
        column, subjects = (
            self.roles[role],
            {"depth", "length", ""} if downward else {"place", "length"},
        )
        unit = self.unit(column, subjects, ["length"])
        if unit.dimension not in ("", "length") or (unit.datum == "ground" and not downward):
            raise InputError(
                f"{self.table.path}: the unit of {self.heading(role)!r} is no length above a "
                "datum, such as m, cm or ft. Correct the heading."
            )
        other = [s for s in self._stated if not s.subjects and s.unit.dimension == "length"]
        if role == "x" and not unit.text and any(each.unit.factor != 1 for each in other):
            warn(
                f"{self.table.path}: x and y are taken to be in metres. If they are in "
                f"{other[0].unit.text} too, say so in their headings."
            )
        self.understand(column, f"{role}, in {unit.text or 'm (assumed)'}")
        return blank_no_data(self.table.numbers(column)) * unit.factor

    def doubt(self, message: str) -> None:
        """Warn, and note it in the account."""
        self.notes.append(message[0].upper() + message[1:])
        warn(f"{self.table.path}: {message}")

    def skip(self, rows: np.ndarray, reason: str) -> None:
        if rows.any():
            count, line = rows.sum(), self.table.lines[rows.argmax()]
            self.doubt(f"skipped {count} row(s) {reason}, the first on line {line}.")

    def without_markers(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NaN in place of no-data markers, and the rows that had one. The rows are counted."""
        marked = marks_no_data(values)
        markers = ", ".join(f"{marker:.8g}" for marker in np.unique(values[marked])[:_LISTED])
        self.skip(marked, f"with the no-data marker {markers}")
        return np.where(marked, np.nan, values), marked

    def require(self, kept: np.ndarray, needed: Mapping[str, np.ndarray]) -> None:
        """Refuse rows that are `kept` but lack what is `needed`."""
        if not kept.any():
            raise InputError(f"{self.table.path} has no row with a value.")
        for role, values in needed.items():
            if (gaps := np.isnan(values) & kept).any():
                raise InputError(f"{self.table.where(gaps)} has no {role}. Fill it in.")

    def account(self, command: str = "check") -> list[str]:
        """How the table was read, in lines that `command` prints. It warns of what was left out."""
        table, export = self.table, self.table.export
        columns = self._lost + [table.headings[k] or f"column {k + 1}" for k in self.unused]
        lines = [line for k, line in enumerate(table.preamble) if k not in self._lines_used]
        if left_out := {kind: own for kind, own in (("column", columns), ("line", lines)) if own}:
            parts = (f"the {kind}(s) {quoted(own, _LISTED)}" for kind, own in left_out.items())
            warn(
                f"{table.path}: left out {', and '.join(parts)}. `geoinv {command}` lists them all."
            )
        for message in export.warnings if export else ():
            warn(f"{table.path}: {message}")
        source = [f"sheet {table.sheet!r}"] * bool(table.sheet) + ([export.name] if export else [])
        entries = [
            *(
                f"{table.headings[k]!r}: {meaning}"
                for k, meaning in sorted(self._understood.items())
            ),
            *((*export.notes, *export.warnings) if export else ()),
            *dict.fromkeys(self.notes),
            *(f"Left out, the {kind}(s): {quoted(own)}" for kind, own in left_out.items()),
        ]
        return [f"{', '.join([str(table.path), *source])}:", *(f"  {entry}" for entry in entries)]
