"""Reading observations and point data."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from geoinv.core.errors import GeoinvWarning, InputError
from geoinv.io.gslib import blank_no_data
from geoinv.io.tables import Table, read_table, split_heading
from geoinv.io.text import existing_file

_SYNONYMS = {
    "name": "name well well_name well_id id piezometer borehole station site label obsnme",
    "x": "x easting east x_coord",
    "y": "y northing north y_coord",
    "z": "z elevation z_coord",
    "time": "time t elapsed elapsed_time",
    "value": "value head heads hydraulic_head water_level observed facies code",
    "std": "std sd stdev std_dev sigma error standard_deviation uncertainty",
}
_METRES = {"": 1, "m": 1, "masl": 1, "cm": 0.01, "mm": 0.001, "km": 1000, "ft": 0.3048}
_METRES |= {"m asl": 1, "m a.s.l.": 1, "metres": 1, "meters": 1, "feet": 0.3048}
_SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "min": 60, "minutes": 60, "h": 3600}
_SECONDS |= {"hr": 3600, "hours": 3600, "d": 86400, "day": 86400, "days": 86400}
_UNITS = {unit for unit in (*_METRES, *_SECONDS) if unit}


def _role_and_unit(heading: str) -> tuple[str | None, str]:
    name, unit = split_heading(heading)
    stem, _, suffix = name.rpartition("_")
    if stem and not unit and suffix in _UNITS:
        name, unit = stem, suffix
    return next((role for role, names in _SYNONYMS.items() if name in names.split()), None), unit


def _open(path: str | Path) -> tuple[Table, dict[str, int], list[int]]:
    """The table, the column of each role, and the other named columns."""
    table = read_table(
        existing_file(path),
        lambda names: {"x", "y"} <= {_role_and_unit(name)[0] for name in names},
        "x and y",
    )
    roles: dict[str, int] = {}
    others = []
    for column, heading in enumerate(table.headings):
        role = _role_and_unit(heading)[0]
        if role in roles and role != "name":
            raise InputError(
                f"{table.path}: both {table.headings[roles[role]]!r} and {heading!r} could be the "
                f"{role} column. Remove or rename one."
            )
        if role and (role not in roles or split_heading(heading)[0] == "name"):
            roles[role] = column
        elif heading and not role:
            others.append(column)
    for line, cells in table.rows:
        if cells[0].lower().rstrip(":") in ("total", "totals", "sum", "mean", "average"):
            raise InputError(f"{table.path}, line {line} looks like a summary row. Remove it.")
    return table, roles, others


def _in_si_units(table: Table, role: str, column: int) -> np.ndarray:
    unit, factors = (
        _role_and_unit(table.headings[column])[1],
        _SECONDS if role == "time" else _METRES,
    )
    # Any quantity may be called value, but a head in "m bgl" is a depth.
    generic = role == "std" or split_heading(table.headings[column])[0] in ("value", "observed")
    if unit not in factors and not generic:
        raise InputError(
            f"{table.path}: the unit of {table.headings[column]!r} is not one of "
            f"{', '.join(filter(None, factors))}."
        )
    return blank_no_data(table.numbers(column)) * factors.get(unit, 1)


def _complete_rows(table: Table, frame: pd.DataFrame, values: list[str]) -> pd.DataFrame:
    """Drop, and report, rows without a value; refuse those with a value but a gap elsewhere."""
    lines = np.array([line for line, _ in table.rows])
    measured = frame[values].notna().any(axis=1).to_numpy()
    if not measured.any():
        raise InputError(f"{table.path} has no row with a value.")
    for role in ("x", "y", "z", "time", "std"):
        blank = frame[role].isna().to_numpy() if role in frame else np.ones(len(frame), bool)
        if (gaps := blank & measured).any() and (role in ("x", "y") or not blank.all()):
            raise InputError(f"{table.path}, line {lines[gaps][0]} has no {role}. Fill it in.")
    if not measured.all():
        warnings.warn(
            f"{table.path}: skipped {(~measured).sum()} row(s) without a value, the first on "
            f"line {lines[~measured][0]}.",
            GeoinvWarning,
            stacklevel=3,
        )
    return frame[measured].reset_index(drop=True)


def read_observations(path: str | Path, *, values_needed: bool = True) -> pd.DataFrame:
    """A table with `name, x, y, time, value, std`, and `z` where given, in the file's row order.

    Units in headings, as in `time (min)`, are converted to metres and seconds. A `time` or `std`
    that the file lacks is NaN. Rows without a value are skipped with a warning, unless
    `values_needed` is false.
    """
    table, roles, others = _open(path)
    if values_needed and "value" not in roles:
        if any("drawdown" in heading.lower() for heading in table.headings):
            raise InputError(
                f"{table.path} holds drawdown, not head. Add a head column: the initial head "
                "minus the drawdown."
            )
        if len(others) != 1:
            raise InputError(f"{table.path} needs a column named value or head. Rename yours.")
        roles["value"] = others.pop()
    if "time" not in roles:
        for heading in (table.headings[column] for column in others):
            if "time" in heading.lower() or "date" in heading.lower():
                raise InputError(
                    f"{table.path}: {heading!r} is not understood. Give the time since the start "
                    "of the simulation in a column named time."
                )
    if "value" in roles and "std" in roles:
        unit, std_unit = (_role_and_unit(table.headings[roles[r]])[1] for r in ("value", "std"))
        if _METRES.get(unit, 1) != 1 and not std_unit:
            raise InputError(f"{table.path}: the values are in {unit}, so give the std a unit too.")
    columns = {
        role: _in_si_units(table, role, roles[role]) if role in roles else np.nan
        for role in ("x", "y", "z", "time", "value", "std")
        if role != "z" or role in roles
    }
    frame = pd.DataFrame(columns)
    if (bad := (frame["std"] <= 0).to_numpy()).any():
        raise InputError(f"{table.path}, line {table.rows[bad.argmax()][0]}: std must be positive.")
    places = frame.groupby([axis for axis in "xyz" if axis in frame], sort=False, dropna=False)
    names = table.text(roles["name"]) if "name" in roles else [f"P{k + 1}" for k in places.ngroup()]
    frame.insert(0, "name", names)
    return _complete_rows(table, frame, ["value"] if values_needed else ["x", "y"])


def read_points(path: str | Path, variables: list[str]) -> pd.DataFrame:
    """Hard data: `x, y`, perhaps `z`, and the columns named after `variables`, or else `value`."""
    table, roles, _ = _open(path)
    wanted = {name.lower(): name for name in variables}
    named = {wanted[h.lower()]: k for k, h in enumerate(table.headings) if h.lower() in wanted}
    if not named:
        return read_observations(path)
    if roles.get("value", -1) not in (-1, *named.values()):
        named["value"] = roles["value"]
    frame = {axis: _in_si_units(table, axis, roles[axis]) for axis in "xyz" if axis in roles}
    frame |= {name: blank_no_data(table.numbers(column)) for name, column in named.items()}
    return _complete_rows(table, pd.DataFrame(frame), list(named))
