"""Assignment of a table's columns to roles, and the account of how the table was read.

A role is what a column means to a reader, such as `x`, `name` or `std`; it is recognised from the
heading. The account is a list of lines for the user, which `geoinv check` prints. It says how each
column was interpreted and what was left out, so that nothing in a file is ignored silently. The
preamble is the free text above the headings, which may state units.
"""

import warnings
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from geoinv.core.exceptions import GeoinvWarning, InputError, Notice
from geoinv.io.grids.gslib import blank_no_data
from geoinv.io.tables.headings import Synonyms, match_rank, role_of, split_unit
from geoinv.io.tables.preamble import StatedUnit, stated_units
from geoinv.io.tables.table import TextTable, is_blank
from geoinv.io.tables.unit_columns import UnitColumn, find_unit_columns, holds_numbers
from geoinv.io.units import Dimension, Unit

ACCOUNT = "account"
"""The key in `DataFrame.attrs` under which a reader stores its account."""

# A first cell with one of these words starts a summary row, which must not be read as data.
_SUMMARY_LABELS = ("total", "totals", "sum", "mean", "average")
# Numbers that loggers and databases commonly write in place of a missing value.
_NO_DATA_MARKERS = (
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
# Numbers that are used likewise, but could more easily be real readings.
_DOUBTFUL_MARKERS = (-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
# The roles of lengths that are elevations.
_ELEVATION_ROLES = ("z", "minus_z", "ground", "reference", "sensor", "screen_top", "screen_bottom")
_MAX_LISTED = 3  # Items that a warning names.
_MAX_QUOTE_LENGTH = 100  # Characters.


def marks_no_data(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are no-data markers, such as -9999.

    A marker counts only if it stands apart from the column's ordinary values: none of those may be
    within 10% of a usual marker, and all must be under a fifth of a doubtful one in size.
    """
    all_markers = _NO_DATA_MARKERS + _DOUBTFUL_MARKERS
    is_marker = np.isnan(blank_no_data(values)) & ~np.isnan(values)
    ordinary = values[~(is_marker | np.isnan(values) | np.isin(values, all_markers))]
    for marker in np.intersect1d(values, all_markers):
        if marker in _NO_DATA_MARKERS:
            stands_apart = not (abs(ordinary / marker - 1) < 0.1).any()
        else:
            stands_apart = bool(len(ordinary)) and abs(ordinary).max() < abs(marker) / 5
        is_marker |= stands_apart & (values == marker)
    return is_marker


def quoted(texts: Collection[str], most: int | None = None) -> str:
    """Return up to `most` texts in quotes for a message, as in `'a', 'b' and 3 more`."""
    shown = [
        repr(text if len(text) < _MAX_QUOTE_LENGTH else f"{text[:_MAX_QUOTE_LENGTH]}…")
        for text in texts
    ][:most]
    omitted = len(texts) - len(shown)
    return ", ".join(shown) + (f" and {omitted} more" if omitted else "")


def warn(message: str, *, doubt: bool = True) -> None:
    """Issue a GeoinvWarning, which is a mere `Notice` if it casts no `doubt` on the input."""
    warnings.warn(message, GeoinvWarning if doubt else Notice, stacklevel=3)


class Columns:
    """A table's columns by role, with a record of which of them have been used, and as what.

    Attributes:
        roles: the index of the column for each role that the table has.
        notes: sentences for the account, to which any reader may append.
        units: the unit of each column that `unit` was asked for.
        settings_used: the user's settings that have taken effect, to which any reader may add.
    """

    def __init__(
        self,
        table: TextTable,
        synonyms: Synonyms,
        reserved: Collection[int] = (),
        left_out: Collection[str] = (),
    ) -> None:
        """Give each column the role that its heading has in `synonyms`.

        Args:
            reserved: the indices of columns that must get no role.
            left_out: the headings of columns that were already dropped, for the account.
        """
        self.table = table
        self.roles: dict[str, int] = {}
        self.notes: list[str] = []
        self.units: dict[int, Unit] = {}
        self.settings_used: set[str] = set()
        self._dropped_headings = list(left_out)
        self._unit_columns = {found.column: found for found in find_unit_columns(table, synonyms)}
        self._row_factors: dict[int, np.ndarray] = {}
        self._dimensions_read: set[Dimension] = set()
        self._meanings: dict[int, str] = {}
        self._lines_used: set[int] = set()
        for column, heading in enumerate(table.headings):
            is_free = column not in reserved and column not in self._unit_columns
            if is_free and (role := role_of(heading, synonyms)):
                self._assign(role, column, synonyms[role])
        for text in table.columns[0].texts:
            if len(text) < 9 and text.lower().rstrip(":") in _SUMMARY_LABELS:
                self._refuse_summary_rows(text)

    def _refuse_summary_rows(self, label: str) -> None:
        """Refuse the rows that begin with this label, unless it is the name of a model's output.

        Such a row has no place, and states its quantity, which a spreadsheet's total does not.
        """
        is_summary = self.table.columns[0].map_rows(label.__eq__, bool)
        if self.roles.get("name") == 0 and "quantity" in self.roles and "x" not in self.roles:
            is_summary &= self.table.columns[self.roles["quantity"]].map_rows(is_blank, bool)
        if is_summary.any():
            raise InputError(f"{self.table.where(is_summary)} looks like a summary row. Remove it.")

    def _assign(self, role: str, column: int, patterns: str) -> None:
        """Give a column its role. Only `name` may have rivals, and then the likeliest wins."""
        headings = self.table.headings
        earlier = self.roles.setdefault(role, column)
        if earlier != column and role != "name":
            raise InputError(
                f"{self.table.path}: both {headings[earlier]!r} and {headings[column]!r} could be "
                f"the {role} column. Remove or rename one."
            )
        self.roles[role] = min(
            earlier, column, key=lambda index: match_rank(headings[index], patterns) or 0
        )

    @property
    def unused(self) -> list[int]:
        """The indices of the columns that hold something, but have not been used so far."""
        return [
            column
            for column, cells in enumerate(self.table.columns)
            if column not in self._meanings and any(cells.nonblank_texts())
        ]

    @property
    def unassigned(self) -> list[int]:
        """The indices of the columns that have a heading, but neither a role nor a use so far."""
        assigned = {*self.roles.values(), *self._meanings, *self._unit_columns}
        return [
            column
            for column, heading in enumerate(self.table.headings)
            if heading and column not in assigned
        ]

    def heading(self, role: str) -> str:
        """Return the heading of the column that has this role."""
        return self.table.headings[self.roles[role]]

    def mark_used(self, column: int, meaning: str) -> None:
        """Record for the account how a column was interpreted, as in "x, in ft"."""
        self._meanings[column] = meaning

    def meaning(self, column: int) -> str:
        """Return what `mark_used` recorded for a column."""
        return self._meanings[column]

    def mark_lines_used(self, lines: Collection[int], meaning: str) -> None:
        """Record for the account what the preamble's lines of these indices were used for."""
        if lines:
            text = " ".join(self.table.preamble[line] for line in lines)
            self.notes.append(f"{quoted([text])} gives {meaning}.")
        self._lines_used.update(lines)

    @cached_property
    def _preamble_units(self) -> list[StatedUnit]:
        return stated_units(self.table.preamble)

    def unit_column(
        self, column: int, subjects: set[str], dimensions: Collection[Dimension]
    ) -> UnitColumn | None:
        """Return the column that gives another's unit row by row, if any. See `unit`."""
        self._dimensions_read.update(dimensions)
        matching = [
            found
            for found in self._unit_columns.values()
            if found.describes(column, subjects, dimensions)
        ]
        # One that names the column goes before one that names its subject, and that before "unit".
        matching = (
            [found for found in matching if column in found.owners]
            or [found for found in matching if "" not in found.subjects]
            or matching
        )
        if len({tuple(self.table.text(found.column).map_rows(str)) for found in matching}) > 1:
            rivals = quoted([self.table.headings[found.column] for found in matching])
            raise InputError(
                f"{self.table.path}: {rivals} could each give the unit of "
                f"{self.table.headings[column]!r}. Remove one."
            )
        for found in matching:
            self.mark_used(found.column, "each row's unit")
        return matching[0] if matching else None

    def unit(
        self,
        column: int,
        subjects: set[str],
        dimensions: Collection[Dimension],
        in_heading: Unit | None = None,
    ) -> Unit:
        """Return a column's unit, from a column of units, its heading, or else the preamble.

        If its rows differ in their units, `row_factors` then takes them all to this one.

        Args:
            subjects: what a unit elsewhere must be said to be of, such as `time` or `depth`.
                Include "" to fall back on one that names no subject, such as `Units: ft`.
            dimensions: the dimensions that such a unit may have.
            in_heading: the heading's unit, if it is not written after a name, as in `Minutes`.
        """
        unit = in_heading or split_unit(self.table.headings[column])[1]
        if found := self.unit_column(column, subjects, dimensions):
            unit, self._row_factors[column] = found.common_unit(self.table, column, unit)
        elif not unit.dimension:
            unit = self._preamble_unit(column, subjects, dimensions) or unit
        self.units[column] = unit
        return unit

    def row_factors(self, column: int) -> np.ndarray:
        """Return what takes each row's number to the unit that `unit` gave for its column."""
        return self._row_factors.get(column, np.ones(len(self.table)))

    def _preamble_unit(
        self, column: int, subjects: set[str], dimensions: Collection[Dimension]
    ) -> Unit | None:
        """Return the unit that the preamble states for a column, if any."""
        heading = self.table.headings[column]
        possible = [
            stated for stated in self._preamble_units if stated.unit.dimension in dimensions
        ]
        matching = [stated for stated in possible if stated.subjects & subjects]
        if not matching and "" in subjects:
            matching = [stated for stated in possible if stated.is_general]
        units = [stated.unit for stated in matching]
        if len({(unit.dimension, unit.factor, unit.datum == "ground") for unit in units}) > 1:
            lines = quoted([self.table.preamble[stated.lines[-1]] for stated in matching])
            raise InputError(
                f"{self.table.path}: {lines} could each give the unit of {heading!r}. Put the "
                "right one in the heading, in brackets."
            )
        for stated in matching:
            self.mark_lines_used(stated.lines, f"the unit {stated.unit.text}")
        return units[0] if units else None

    def lengths(self, role: str, *, downward: bool = False) -> np.ndarray:
        """Return a role's column in metres, with NaN for blanks or if the table lacks the role.

        `downward` says that the column holds depths, so that a unit such as `m bgl` is allowed.
        """
        if role not in self.roles:
            return np.full(len(self.table), np.nan)
        column = self.roles[role]
        subjects = {"depth", "length", ""} if downward else {"place", "length"}
        subjects.add(role.partition("_")[0])  # Such as `radius`, `ground` or `screen`.
        if role in _ELEVATION_ROLES and not downward:
            subjects.add("elevation")
        unit = self.unit(column, subjects, ["length"])
        if unit.dimension not in ("", "length") or (unit.datum == "ground" and not downward):
            raise InputError(
                f"{self.table.path}: the unit of {self.heading(role)!r} is no length above a "
                "datum, such as m, cm or ft. Correct the heading."
            )
        if not unit.text:
            self._check_metres_assumed(role)
        self.mark_used(column, f"{role}, in {unit.text or 'm (assumed)'}")
        return blank_no_data(self.table.numbers(column)) * self.row_factors(column) * unit.factor

    def _check_metres_assumed(self, role: str) -> None:
        """Warn, or raise InputError, if a unit without a subject may be meant for this length too.

        A line such as `Units: ft`, or a column `unit`, is applied to readings and depths alone.
        """
        in_lines = [stated.unit for stated in self._preamble_units if not stated.subjects]
        in_columns = [
            unit
            for found in self._unit_columns.values()
            if "" in found.subjects
            for unit in found.units
        ]
        for unit in (*in_columns, *in_lines):
            if unit.dimension != "length" or unit.factor == 1 or role == "y":
                continue
            if role != "x" and unit in in_columns:
                raise InputError(
                    f"{self.table.path}: {self.heading(role)!r} may be in m or in {unit.text}. "
                    "Put its unit in its heading, in brackets."
                )
            names = "x and y are" if role == "x" else f"the values of {self.heading(role)!r} are"
            warn(
                f"{self.table.path}: {names} taken to be in metres. If they are in {unit.text} "
                "too, say so in their headings."
            )
            return

    def warn_and_note(self, message: str, *, doubt: bool = True) -> None:
        """Issue a warning about this table, and add it to the account."""
        self.notes.append(message[0].upper() + message[1:])
        warn(f"{self.table.path}: {message}", doubt=doubt)

    def report_skipped(self, rows: np.ndarray, reason: str, *, doubt: bool = False) -> None:
        """Warn that the rows of this mask are skipped, if there are any."""
        if rows.any():
            line = self.table.lines[rows.argmax()]
            message = f"skipped {rows.sum()} row(s) {reason}, the first on line {line}."
            self.warn_and_note(message, doubt=doubt)

    def blank_markers(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values with NaN for no-data markers, and a mask of the rows that had one.

        Those rows are reported as skipped.
        """
        is_marker = marks_no_data(values)
        markers = ", ".join(
            f"{marker:.8g}" for marker in np.unique(values[is_marker])[:_MAX_LISTED]
        )
        self.report_skipped(is_marker, f"with the no-data marker {markers}")
        return np.where(is_marker, np.nan, values), is_marker

    def require_values(self, rows: np.ndarray, required: Mapping[str, np.ndarray]) -> None:
        """Raise InputError if the mask `rows` is empty, or a required column has NaN in it."""
        if not rows.any():
            raise InputError(f"{self.table.path} has no row with a value.")
        for role, values in required.items():
            missing = np.isnan(values) & rows
            if missing.any():
                raise InputError(f"{self.table.where(missing)} has no {role}. Fill it in.")

    def _refuse_unused_units(self) -> None:
        """Raise InputError for an unused column of units that could change what was read."""
        table = self.table
        unused = set(self.unused)
        for column, found in self._unit_columns.items():
            # A plain "unit" after numbers that were left out is taken to be theirs.
            is_plain = "" in found.subjects and column and holds_numbers(table, column - 1)
            owners = {column - 1} if is_plain else found.owners
            if column not in unused or (owners and owners <= unused):
                continue
            would_convert = any(
                unit.dimension in self._dimensions_read
                and (unit.factor != 1 or unit.datum == "ground")
                for unit in found.units
            )
            is_unknown = "other" in found.dimensions and found.subjects and not found.owners
            is_mixed = found.owners and len({unit.text.casefold() for unit in found.units}) > 1
            if would_convert or is_unknown or is_mixed:
                raise InputError(
                    f"{table.path}: {table.headings[column] or f'column {column + 1}'!r} holds "
                    f"units, such as {found.units[0].text!r}, that no column can be read in. Put "
                    "each unit in its column's heading, in brackets, and remove this column."
                )

    def _left_out(self) -> dict[str, list[str]]:
        """Return the unused headings under "column" and preamble lines under "line", if any."""
        table = self.table
        headings = [table.headings[column] or f"column {column + 1}" for column in self.unused]
        lines = [line for index, line in enumerate(table.preamble) if index not in self._lines_used]
        left_out = {"column": self._dropped_headings + headings, "line": lines}
        return {kind: texts for kind, texts in left_out.items() if texts}

    def account(self, command: str = "check") -> list[str]:
        """Return the lines that say how the table was read, and warn of what was left out.

        `command` is the geoinv command that prints the lines, to which the warning refers.
        """
        table = self.table
        export = table.export
        self._refuse_unused_units()
        left_out = self._left_out()
        if left_out:
            summary = ", and ".join(
                f"the {kind}(s) {quoted(texts, _MAX_LISTED)}" for kind, texts in left_out.items()
            )
            message = f"{table.path}: left out {summary}. `geoinv {command}` lists them all."
            warn(message, doubt=False)
        title = str(table.path)
        if table.sheet:
            title += f", sheet {table.sheet!r}"
        entries = [
            f"{table.headings[column]!r}: {meaning}"
            for column, meaning in sorted(self._meanings.items())
        ]
        if export:
            title += f", {export.name}"
            entries += [*export.notes, *export.warnings]
            for message in export.warnings:
                warn(f"{table.path}: {message}")
        entries += dict.fromkeys(self.notes)
        entries += [f"Left out, the {kind}(s): {quoted(texts)}" for kind, texts in left_out.items()]
        return [f"{title}:", *(f"  {entry}" for entry in entries)]
