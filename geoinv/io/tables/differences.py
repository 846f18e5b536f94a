"""The columns of a table that make an observation a difference of two values.

A row may observe its own head less that of another well, place, layer or time, as for a vertical
gradient or a change in level. Columns such as `minus`, `minus_time` and `minus_layer` say what is
subtracted.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.clocks import tells_time, time_unit_in
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.levels import LEVEL_ROLES
from geoinv.io.tables.table import TextCells, is_blank
from geoinv.io.tables.times import elapsed_seconds
from geoinv.io.tables.wells import WellLocations
from geoinv.io.text import match_key

_MINUS_WORDS = "(?:minus|subtract|relative_to)"
# For each role, a pattern for the headings that name it.
MINUS_SYNONYMS = {
    "minus_name": f"{_MINUS_WORDS}(?:_(?:name|well))?",
    "minus_time": f"{_MINUS_WORDS}_(?:time|date|datetime)",
    **{f"minus_{key}": f"{_MINUS_WORDS}_{key}" for key in ("x", "y", "z", "layer")},
}
# The columns of the result. The last three can only come from the table of well locations.
MINUS_KEYS = (*MINUS_SYNONYMS, "minus_screen_top", "minus_screen_bottom", "minus_model")


def _read_minus_times(columns: Columns, start: Any, day_first: bool | None) -> np.ndarray:
    """Return the `minus_time` column in seconds since the start, with NaN for blanks.

    If its heading has no unit, it has that of the rows' ordinary times.
    """
    table = columns.table
    column = columns.roles["minus_time"]
    heading = columns.heading("minus_time")
    seconds = np.full(len(table), np.nan)
    has_time = ~table.columns[column].map_rows(is_blank, bool)
    if not has_time.any():
        return seconds
    units = map(time_unit_in, [heading, *filter(tells_time, table.headings)])
    unit_text = next((unit.text for unit in units if unit.dimension == "time"), "")
    # Under an ordinary heading in a table of its own, it is read like any other time column.
    if "date" in heading.lower():
        ordinary_heading = "date"
    else:
        unit_text = unit_text or columns.unit(column, {"time", ""}, ["time"]).text
        ordinary_heading = f"time ({unit_text})" if unit_text else "time"
    time_table = replace(table, headings=[ordinary_heading], columns=[table.columns[column]])
    time_columns = Columns(time_table.take(has_time), synonyms={})
    seconds[has_time] = elapsed_seconds(time_columns, start, day_first).seconds
    columns.mark_used(column, f"what is subtracted has this {time_columns.meaning(0)}")
    columns.settings_used |= time_columns.settings_used
    return seconds * columns.row_factors(column)


def read_minus(
    columns: Columns, wells: WellLocations, start: Any, day_first: bool | None
) -> dict[str, np.ndarray]:
    """Return what each row subtracts, as an array for each of `MINUS_KEYS`, in m and s.

    Entries that are not given are NaN or "", as all are in a table without differences. `start`
    is the date on which the simulation starts, and `day_first` says how to read 01/02/2024.
    """
    table = columns.table
    roles = columns.roles
    minus = {key: np.full(len(table), np.nan) for key in MINUS_KEYS}
    names = TextCells.repeated("", len(table))
    if "minus_name" in roles:
        names = table.text(roles["minus_name"]).map_texts(
            lambda name: "" if is_blank(name) else name
        )
        columns.mark_used(roles["minus_name"], "the name of what is subtracted")
    if "minus_time" in roles:
        minus["minus_time"] = _read_minus_times(columns, start, day_first)
    if "minus_layer" in roles:
        minus["minus_layer"] = table.numbers(roles["minus_layer"])
        columns.mark_used(roles["minus_layer"], "the layer of what is subtracted")
    minus |= {f"minus_{axis}": columns.lengths(f"minus_{axis}") for axis in "xyz"}
    incomplete = np.isnan(minus["minus_x"]) != np.isnan(minus["minus_y"])
    if incomplete.any():
        raise InputError(f"{table.where(incomplete)} needs both minus_x and minus_y. Fill them in.")
    # A row that gives no horizontal position, or no vertical one, takes that of the named well.
    for keys in (("x", "y"), ("z", *LEVEL_ROLES)):
        not_given = np.all([np.isnan(minus[f"minus_{key}"]) for key in keys], axis=0)
        for key in keys:
            minus[f"minus_{key}"][not_given] = wells.column(names, key)[not_given]
    model_by_well = wells.labels.get("model", {})
    minus["minus_model"] = names.map_rows(lambda name: model_by_well.get(match_key(name), ""))
    minus["minus_name"] = names.map_rows(str)
    return minus
