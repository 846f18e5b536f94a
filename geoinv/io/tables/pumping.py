"""The tables of a pumping campaign's wells and tests, in metres and seconds."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import ACCOUNT, Columns
from geoinv.io.tables.headings import PLACE, TEST, Synonyms, roles_in
from geoinv.io.tables.table import is_blank
from geoinv.io.tables.table_files import only_table
from geoinv.io.units import Dimension, Unit, unit_of

_THICKNESS = r"(?:aquifer_|saturated_|sat_)*thickness b (?:aquifer_?)?m(?:a|ae)chtigkeit"
_WELLS = {
    "test": TEST,
    **{role: PLACE[role] for role in ("name", "x", "y")},
    "radius": r"(?:well_|screen_|bore_?(?:hole_)?)?radius r_?w",
    "diameter": r"(?:well_|screen_|bore_?(?:hole_)?)?diam(?:eter)? durchmesser",
    "thickness": _THICKNESS,
    "depth": r"(?:well_|total_)?depth",
}
_TESTS = {
    "test": TEST,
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
_USUAL: dict[Dimension, tuple[str, str]] = {
    "rate": ("m³/s", "m3/s, m3/h, m3/d, l/s, l/min or gpm"),
    "time": ("s", "s, min, h or d"),
}
_WIDEST_WELL, _LARGEST_RATE = 2.0, 1.0


def _columns(path: Path, synonyms: Synonyms, needed: set[str], wanted: str) -> Columns:
    table = only_table(path, [lambda headings, _: needed <= roles_in(headings, synonyms)], wanted)
    return Columns(table, synonyms)


def _names(columns: Columns, role: str, meaning: str) -> np.ndarray:
    """Empty if the table lacks the role."""
    if role not in columns.roles:
        return np.full(len(columns.table), "", object)
    columns.understand(columns.roles[role], meaning)
    return columns.table.text(columns.roles[role]).each(str)


def _measures(columns: Columns, role: str, dimension: Dimension) -> np.ndarray:
    """In m³/s or s. NaN for a blank cell, or if the table lacks the role."""
    table = columns.table
    if role not in columns.roles:
        return np.full(len(table), np.nan)
    column, (usual, examples) = columns.roles[role], _USUAL[dimension]
    general, written = columns.unit(column, {dimension, ""}, [dimension]), dict[str, None]()

    def factor(unit: Unit) -> float:
        if unit.dimension not in ("", dimension) or (
            general.text and unit.factor != general.factor
        ):
            raise InputError(
                f"{table.path}: {unit.text!r} cannot be the unit of {columns.heading(role)!r}. "
                f"Give it one unit, such as {examples}."
            )
        written[unit.text or f"{usual} (assumed)"] = None
        return unit.factor

    if role == "rate" and "unit" in columns.roles:
        columns.understand(columns.roles["unit"], "each rate's unit")
        units = table.text(columns.roles["unit"])
        if not general.text and 0 < len([*units.filled()]) < len(units.texts):
            raise InputError(f"{table.path}: only some rates have a unit. Fill in all.")
        factors = units.each(
            lambda text: factor(general if is_blank(text) else unit_of(text)), float
        )
    else:
        factors = np.array(factor(general))
    columns.understand(column, f"{role}, in {' or '.join(written)}")
    return table.numbers(column) * factors


def _finished(columns: Columns, frame: pd.DataFrame, *needed: str) -> pd.DataFrame:
    table = columns.table
    columns.require(np.ones(len(frame), bool), {key: frame[key].to_numpy() for key in needed})
    if (nameless := (frame["well"] == "").to_numpy()).any():
        raise InputError(f"{table.where(nameless)} names no well. Fill it in.")
    for key in frame.columns.intersection(["radius", "thickness"]):
        if (bad := (frame[key] <= 0).to_numpy()).any():
            raise InputError(f"{table.where(bad)}: the {key} must be positive, or left empty.")
    frame["where"] = [f"{table.path}, line {line}" for line in table.lines]
    frame.attrs[ACCOUNT] = columns.account("init")
    return frame


def read_wells(path: Path) -> pd.DataFrame:
    """`test, well, x, y, radius, thickness, depth`, and `where` each row is. NaN if not given."""
    columns = _columns(path, _WELLS, {"name", "x", "y"}, "well, x and y")
    frame = pd.DataFrame(
        {"test": _names(columns, "test", "test"), "well": _names(columns, "name", "well")}
        | {role: columns.lengths(role) for role in ("x", "y", "radius", "thickness")}
        | {"depth": columns.lengths("depth", downward=True)}
    )
    frame["radius"] = frame["radius"].fillna(pd.Series(columns.lengths("diameter") / 2))
    if (widest := frame["radius"].max()) > _WIDEST_WELL:
        columns.doubt(f"a well has a radius of {widest:g} m. If not, put the unit in the heading.")
    return _finished(columns, frame, "x", "y")


def read_tests(path: Path) -> pd.DataFrame:
    """`test, well, rate, start, end, thickness, where`. A rate is positive for extraction."""
    columns = _columns(path, _TESTS, {"name", "rate"}, "pumped_well and rate")
    table, rate = columns.table, _measures(columns, "rate", "rate")
    if re.search("inject", columns.heading("rate"), re.I):
        rate = -rate
        columns.notes.append("A positive rate is an injection, as its heading says.")
    start, duration, end = (
        _measures(columns, role, "time") for role in ("start", "duration", "end")
    )
    first = np.nan_to_num(start)
    if (bad := abs(first + duration - end) > 1e-3 * duration).any():
        raise InputError(f"{table.where(bad)}: the start, duration and end disagree. Remove one.")
    end = np.where(np.isnan(end), first + duration, end)
    if (bad := (first < 0) | (end <= first)).any():
        raise InputError(f"{table.where(bad)}: pumping must start at 0 or later, and then last.")
    if (largest := np.nan_to_num(abs(rate)).max()) > _LARGEST_RATE:
        columns.doubt(f"a rate is {largest:g} m³/s. If not, put the unit in the heading.")
    frame = pd.DataFrame(
        {"test": _names(columns, "test", "test"), "well": _names(columns, "name", "pumped well")}
        | {"rate": rate, "start": start, "end": end, "thickness": columns.lengths("thickness")}
    )
    if "test" in columns.roles and (nameless := (frame["test"] == "").to_numpy()).any():
        raise InputError(f"{table.where(nameless)} names no test. Fill it in.")
    return _finished(columns, frame, "rate")
