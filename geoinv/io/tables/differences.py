"""The columns that say what a row subtracts: `minus`, `minus_time`, `minus_layer` and the like."""

from dataclasses import replace
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.clocks import tells_time, unit_in
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.levels import LEVELS
from geoinv.io.tables.table import TextCells, is_blank
from geoinv.io.tables.times import elapsed_seconds
from geoinv.io.tables.wells import Places
from geoinv.io.text import match_key

_LESS = "(?:minus|subtract|relative_to)"
MINUS_COLUMNS = {
    "minus_name": f"{_LESS}(?:_(?:name|well))?",
    "minus_time": f"{_LESS}_(?:time|date|datetime)",
    **{f"minus_{key}": f"{_LESS}_{key}" for key in ("x", "y", "z", "layer")},
}
MINUS = (*MINUS_COLUMNS, "minus_screen_top", "minus_screen_bottom", "minus_model")


def _times(columns: Columns, start: Any, day_first: bool | None) -> np.ndarray:
    """Read as a time column of its own. Without a unit, it has that of the rows' times."""
    table, column = columns.table, columns.roles["minus_time"]
    times, filled = np.full(len(table), np.nan), ~table.columns[column].each(is_blank, bool)
    stated = [columns.heading("minus_time"), *filter(tells_time, table.headings)]
    unit = next((own.text for own in map(unit_in, stated) if own.dimension == "time"), "")
    if filled.any():
        heading = "date" if "date" in stated[0].lower() else f"time ({unit})" if unit else "time"
        alone = replace(table, headings=[heading], columns=[table.columns[column]])
        own = Columns(alone.take(filled), {})
        times[filled] = elapsed_seconds(own, start, day_first)[0]
        columns.understand(column, f"what is subtracted has this {own.meaning(0)}")
    return times


def read_minus(
    columns: Columns, places: Places, start: Any, day_first: bool | None
) -> dict[str, np.ndarray]:
    """Each of `MINUS`; blank throughout if the table has no differences."""
    table, roles = columns.table, columns.roles
    found = {key: np.full(len(table), np.nan) for key in MINUS}
    names = TextCells.same("", len(table))
    if "minus_name" in roles:
        names = table.text(roles["minus_name"]).changed(lambda t: "" if is_blank(t) else t)
        columns.understand(roles["minus_name"], "the name of what is subtracted")
    if "minus_time" in roles:
        found["minus_time"] = _times(columns, start, day_first)
    if "minus_layer" in roles:
        found["minus_layer"] = table.numbers(roles["minus_layer"])
        columns.understand(roles["minus_layer"], "the layer of what is subtracted")
    found |= {f"minus_{axis}": columns.lengths(f"minus_{axis}") for axis in "xyz"}
    if (half := np.isnan(found["minus_x"]) != np.isnan(found["minus_y"])).any():
        raise InputError(f"{table.where(half)} needs both minus_x and minus_y. Fill them in.")
    for keys in (("x", "y"), ("z", *LEVELS)):
        blank = np.all([np.isnan(found[f"minus_{key}"]) for key in keys], axis=0)
        for key in keys:
            found[f"minus_{key}"][blank] = places.column(names, key)[blank]
    models = places.labels.get("model", {})
    found["minus_model"] = names.each(lambda name: models.get(match_key(name), ""))
    return found | {"minus_name": names.each(str)}
