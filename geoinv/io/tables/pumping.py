"""Reading the two tables that describe pumping tests: the wells, and the pumping schedule.

`geoinv init` builds a case from them. Columns are recognised by their headings, each of which gives
its column a role such as `radius` or `rate`. Results are in metres, seconds and m³/s.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import ACCOUNT, Columns
from geoinv.io.tables.headings import LOCATION_SYNONYMS, TEST_SYNONYMS, Synonyms, roles_in
from geoinv.io.tables.table import is_blank
from geoinv.io.tables.table_files import only_table
from geoinv.io.units import Dimension, Unit, unit_of

_THICKNESS = r"(?:aquifer_|saturated_|sat_)*thickness b (?:aquifer_?)?m(?:a|ae)chtigkeit"
# For each role in the two tables, patterns for the headings that name it, separated by spaces.
_WELL_SYNONYMS = {
    "test": TEST_SYNONYMS,
    **{role: LOCATION_SYNONYMS[role] for role in ("name", "x", "y")},
    "radius": r"(?:well_|screen_|bore_?(?:hole_)?)?radius r_?w",
    "diameter": r"(?:well_|screen_|bore_?(?:hole_)?)?diam(?:eter)? durchmesser",
    "thickness": _THICKNESS,
    "depth": r"(?:well_|total_)?depth",
}
_SCHEDULE_SYNONYMS = {
    "test": TEST_SYNONYMS,
    "name": r"(?:pump(?:ed|ing)?|production|extraction|abstraction|injection|control|test)_?"
    r"(?:well|bore|borehole)(?:_name|_id)? pumped pump pw well(?:_name|_id)? borehole brunnen",
    "rate": r"(?:(?:pump(?:ing|ed)?|flow|extraction|abstraction|discharge|injection)_?)?rate q "
    r"discharge flow yield (?:f(?:o|oe)rder|pump)rate",
    "unit": r"(?:rate_|q_)?units?",
    "start": r"(?:step_|pump(?:ing)?_)?start(?:_time)? t_?start from begin",
    "duration": r"(?:(?:test|step|pump(?:ing)?)_)?duration pump(?:ing)?_time (?:pump)?dauer",
    "end": r"(?:step_|pump(?:ing)?_)?(?:end|stop)(?:_time)? t_?(?:end|stop) to until",
    "thickness": _THICKNESS,
}
# The unit that is assumed if none is given, and examples of others for an error message.
_DEFAULT_UNITS: dict[Dimension, tuple[str, str]] = {
    "rate": ("m³/s", "m3/s, m3/h, m3/d, l/s, l/min or gpm"),
    "time": ("s", "s, min, h or d"),
}
# Larger values draw a warning, since their unit is probably missing.
_MAX_LIKELY_RADIUS = 2.0  # m
_MAX_LIKELY_RATE = 1.0  # m³/s


def _open_table(path: Path, synonyms: Synonyms, required: set[str], wanted: str) -> Columns:
    """Find the file's table with the `required` roles, which `wanted` names for error messages."""

    def is_header(headings: list[str], _: list[list[str]]) -> bool:
        return required <= roles_in(headings, synonyms)

    return Columns(only_table(path, [is_header], wanted), synonyms)


def _read_names(columns: Columns, role: str, meaning: str) -> np.ndarray:
    """Return a role's column as text, which is "" throughout if the table lacks it."""
    if role not in columns.roles:
        return np.full(len(columns.table), "", object)
    columns.mark_used(columns.roles[role], meaning)
    return columns.table.text(columns.roles[role]).map_rows(str)


def _read_converted(columns: Columns, role: str, dimension: Dimension) -> np.ndarray:
    """Return a column of rates in m³/s or of times in s, with NaN for blanks or if it is absent."""
    table = columns.table
    if role not in columns.roles:
        return np.full(len(table), np.nan)
    column = columns.roles[role]
    default_unit, examples = _DEFAULT_UNITS[dimension]
    column_unit = columns.unit(column, {dimension, role, "value", ""}, [dimension])
    unit_texts: list[str] = []

    def checked_factor(unit: Unit) -> float:
        """Return a unit's conversion factor if it suits the column, and record its text."""
        contradicts_column = column_unit.text and unit.factor != column_unit.factor
        if unit.dimension not in ("", dimension) or contradicts_column:
            raise InputError(
                f"{table.path}: {unit.text!r} cannot be the unit of {columns.heading(role)!r}. "
                f"Give it one unit, such as {examples}."
            )
        unit_texts.append(unit.text or f"{default_unit} (assumed)")
        return unit.factor

    if role == "rate" and "unit" in columns.roles:
        columns.mark_used(columns.roles["unit"], "each rate's unit")
        row_units = table.text(columns.roles["unit"])
        if not column_unit.text and 0 < len([*row_units.nonblank_texts()]) < len(row_units.texts):
            raise InputError(f"{table.path}: only some rates have a unit. Fill in all.")
        factors = row_units.map_rows(
            lambda text: checked_factor(column_unit if is_blank(text) else unit_of(text)), float
        )
    else:
        factors = np.array(checked_factor(column_unit))
    columns.mark_used(column, f"{role}, in {' or '.join(dict.fromkeys(unit_texts))}")
    return table.numbers(column) * columns.row_factors(column) * factors


def _check_and_annotate(columns: Columns, frame: pd.DataFrame, *required: str) -> pd.DataFrame:
    """Check the rows, and add each one's file and line and an account of how the table was read."""
    table = columns.table
    all_rows = np.ones(len(frame), bool)
    columns.require_values(all_rows, {key: frame[key].to_numpy() for key in required})
    lacks_well = (frame["well"] == "").to_numpy()
    if lacks_well.any():
        raise InputError(f"{table.where(lacks_well)} names no well. Fill it in.")
    for key in frame.columns.intersection(["radius", "thickness"]):
        invalid = (frame[key] <= 0).to_numpy()
        if invalid.any():
            raise InputError(f"{table.where(invalid)}: the {key} must be positive, or left empty.")
    frame["where"] = [f"{table.path}, line {line}" for line in table.lines]
    frame.attrs[ACCOUNT] = columns.account(command="init")
    return frame


def read_wells(path: Path) -> pd.DataFrame:
    """Read a table of wells into the columns `test, well, x, y, radius, thickness, depth, where`.

    Lengths are in m, and NaN if not given. `thickness` is the aquifer's, and `where` is each row's
    file and line, for messages.
    """
    columns = _open_table(path, _WELL_SYNONYMS, {"name", "x", "y"}, "well, x and y")
    frame = pd.DataFrame(
        {
            "test": _read_names(columns, "test", meaning="test"),
            "well": _read_names(columns, "name", meaning="well"),
            **{role: columns.lengths(role) for role in ("x", "y", "radius", "thickness")},
            "depth": columns.lengths("depth", downward=True),
        }
    )
    frame["radius"] = frame["radius"].fillna(pd.Series(columns.lengths("diameter") / 2))
    largest_radius = frame["radius"].max()
    if largest_radius > _MAX_LIKELY_RADIUS:
        columns.warn_and_note(
            f"a well has a radius of {largest_radius:g} m. If not, put the unit in the heading."
        )
    return _check_and_annotate(columns, frame, "x", "y")


def read_tests(path: Path) -> pd.DataFrame:
    """Read a pumping schedule into the columns `test, well, rate, start, end, thickness, where`.

    Each row is one well pumping at a constant rate, in m³/s and positive for extraction. Times are
    in s, and NaN if not given. `where` is each row's file and line, for messages.
    """
    columns = _open_table(path, _SCHEDULE_SYNONYMS, {"name", "rate"}, "pumped_well and rate")
    table = columns.table
    rate = _read_converted(columns, "rate", dimension="rate")
    if re.search("inject", columns.heading("rate"), re.I):
        rate = -rate
        columns.notes.append("A positive rate is an injection, as its heading says.")
    start, duration, end = (
        _read_converted(columns, role, dimension="time") for role in ("start", "duration", "end")
    )
    start_or_zero = np.nan_to_num(start)
    disagree = abs(start_or_zero + duration - end) > 1e-3 * duration
    if disagree.any():
        raise InputError(
            f"{table.where(disagree)}: the start, duration and end disagree. Remove one."
        )
    end = np.where(np.isnan(end), start_or_zero + duration, end)
    invalid = (start_or_zero < 0) | (end <= start_or_zero)
    if invalid.any():
        raise InputError(
            f"{table.where(invalid)}: pumping must start at 0 or later, and then last."
        )
    largest_rate = np.nan_to_num(abs(rate)).max()
    if largest_rate > _MAX_LIKELY_RATE:
        columns.warn_and_note(
            f"a rate is {largest_rate:g} m³/s. If not, put the unit in the heading."
        )
    frame = pd.DataFrame(
        {
            "test": _read_names(columns, "test", meaning="test"),
            "well": _read_names(columns, "name", meaning="pumped well"),
            "rate": rate,
            "start": start,
            "end": end,
            "thickness": columns.lengths("thickness"),
        }
    )
    lacks_test = (frame["test"] == "").to_numpy()
    if "test" in columns.roles and lacks_test.any():
        raise InputError(f"{table.where(lacks_test)} names no test. Fill it in.")
    return _check_and_annotate(columns, frame, "rate")
