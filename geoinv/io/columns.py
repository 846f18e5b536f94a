"""What a table's headings mean: roles, synonyms and units."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from geoinv.core.errors import GeoinvWarning, InputError
from geoinv.io.gslib import blank_no_data
from geoinv.io.tables import Table, split_heading

Synonyms = Mapping[str, str]
"""For each role, its headings, between spaces."""

PLACE = {
    "name": "name well well_name well_id id piezometer borehole bh hole station site label obsnme",
    "x": "x easting east x_coord",
    "y": "y northing north y_coord",
    "z": "z elevation z_coord",
}
METRES = {"": 1, "m": 1, "masl": 1, "cm": 0.01, "mm": 0.001, "km": 1000, "ft": 0.3048}
METRES |= {"m asl": 1, "m a.s.l.": 1, "metres": 1, "meters": 1, "feet": 0.3048}
SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "min": 60, "minutes": 60, "h": 3600}
SECONDS |= {"hr": 3600, "hours": 3600, "d": 86400, "day": 86400, "days": 86400}
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


def name_and_unit(heading: str) -> tuple[str, str]:
    """Also of `head_cm`."""
    name, unit = split_heading(heading)
    stem, _, suffix = name.rpartition("_")
    return (stem, suffix) if stem and not unit and suffix in (*METRES, *SECONDS) else (name, unit)


def role_of(heading: str, synonyms: Synonyms) -> str | None:
    name = name_and_unit(heading)[0]
    return next((role for role, names in synonyms.items() if name in names.split()), None)


def roles_in(headings: Iterable[str], synonyms: Synonyms) -> set[str | None]:
    return {role_of(heading, synonyms) for heading in headings}


@dataclass(frozen=True)
class Columns:
    """A table, the column of each role that it has, and its other named columns."""

    table: Table
    roles: dict[str, int]
    others: list[int]

    @classmethod
    def of(cls, table: Table, synonyms: Synonyms) -> "Columns":
        roles: dict[str, int] = {}
        others = []
        for column, heading in enumerate(table.headings):
            role = role_of(heading, synonyms)
            if role in roles and role != "name":
                raise InputError(
                    f"{table.path}: both {table.headings[roles[role]]!r} and {heading!r} could be "
                    f"the {role} column. Remove or rename one."
                )
            if role and (role not in roles or split_heading(heading)[0] == "name"):
                roles[role] = column
            elif heading and not role:
                others.append(column)
        for line, cells in table.rows:
            if cells[0].lower().rstrip(":") in _SUMMARIES:
                raise InputError(f"{table.path}, line {line} looks like a summary row. Remove it.")
        return cls(table, roles, others)

    @property
    def lines(self) -> np.ndarray:
        return np.array([line for line, _ in self.table.rows])

    def heading(self, role: str) -> str:
        return self.table.headings[self.roles[role]]

    def numbers(
        self, role: str, units: Mapping[str, float] = METRES, *, any_unit: bool = False
    ) -> np.ndarray:
        """Converted by `units`. NaN for a blank cell, or if the table lacks the role."""
        if role not in self.roles:
            return np.full(len(self.table.rows), np.nan)
        unit = name_and_unit(self.heading(role))[1]
        if unit not in units and not any_unit:
            raise InputError(
                f"{self.table.path}: the unit of {self.heading(role)!r} is not one of "
                f"{', '.join(filter(None, units))}."
            )
        return blank_no_data(self.table.numbers(self.roles[role])) * units.get(unit, 1)

    def rows_to_keep(self, measured: np.ndarray, needed: Mapping[str, np.ndarray]) -> np.ndarray:
        """Report rows that are not `measured`; refuse those that are but lack what is `needed`."""
        path = self.table.path
        if not measured.any():
            raise InputError(f"{path} has no row with a value.")
        for role, values in needed.items():
            if (gaps := np.isnan(values) & measured).any():
                raise InputError(f"{path}, line {self.lines[gaps][0]} has no {role}. Fill it in.")
        if not measured.all():
            warnings.warn(
                f"{path}: skipped {(~measured).sum()} row(s) without a value, the first on "
                f"line {self.lines[~measured][0]}.",
                GeoinvWarning,
                stacklevel=3,
            )
        return measured
