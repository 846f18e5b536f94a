"""The columns that put a reading in a model: its layer or screen, its model and its group."""

import re
from collections.abc import Callable

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.headings import name_of, without_unit
from geoinv.io.tables.table import is_blank

LEVELS, LABELS = ("layer", "screen_top", "screen_bottom"), ("model", "group")
_SCREEN, _KIND = "(?:screen|scr|filter|perforations?)", "(?:_(?:elev|elevation|level|depth))?"
LEVEL_COLUMNS = {
    "layer": r"(?:model_?)?layer(?:_?(?:no|nr|number))? lay ilay",
    "screen_top": rf"{_SCREEN}_?(?:top|from){_KIND} filteroberkante "
    rf"(?:depth_(?:to_)?)?top_?(?:of_)?{_SCREEN}{_KIND}",
    "screen_bottom": rf"{_SCREEN}_?(?:bottom|botm?|base|to){_KIND} filterunterkante "
    rf"(?:depth_(?:to_)?)?(?:bottom|botm?|base)_?(?:of_)?{_SCREEN}{_KIND}",
    "model": r"(?:gwf_?)?model(?:_?name)?",
    "group": r"(?:obs_?|observation_)?group(?:_?name)? obgnme gruppe",
}


def _screen_end(columns: Columns, role: str, datum: Callable[[str], np.ndarray]) -> np.ndarray:
    heading = columns.heading(role)
    unit = without_unit(heading)[1]
    if unit.datum != "ground" and "depth" not in name_of(heading):
        return columns.lengths(role)
    start = "reference" if re.search("toc|btc|bmp|casing|pok", unit.text, re.I) else "ground"
    depths, tops = columns.lengths(role, downward=True), datum(start)
    if (lacking := np.isnan(tops) & ~np.isnan(depths)).any():
        raise InputError(
            f"{columns.table.where(lacking)}: {heading!r} is a depth. Give the elevation that it "
            f"counts from in a column {start!r}, or give the screen as elevations."
        )
    columns.notes.append(f"The {role} is the {start} elevation less its depth.")
    return tops - depths


def read_levels(columns: Columns, datum: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
    """Those of `LEVELS` that the table has. `datum` gives each row's `ground` or `reference`."""
    roles = columns.roles
    found = {role: _screen_end(columns, role, datum) for role in LEVELS[1:] if role in roles}
    # A column of words names the geology, and is left out like any other.
    texts = columns.table.columns[roles["layer"]].filled() if "layer" in roles else ()
    if any(text.lstrip("+-")[:1].isdigit() for text in texts):
        columns.understand(roles["layer"], "layer, counted from 1 at the top")
        found["layer"] = columns.table.numbers(roles["layer"])
    return found


def read_labels(columns: Columns) -> dict[str, np.ndarray]:
    """Those of `LABELS` that the table has."""
    found = {}
    for role in (role for role in LABELS if role in columns.roles):
        cells = columns.table.text(columns.roles[role])
        # Decimals under "model" are somebody's modelled values.
        if role == "group" or not any(re.fullmatch(r"-?\d*[.,]\d+", t) for t in cells.texts):
            columns.understand(columns.roles[role], role)
            found[role] = cells.each(lambda text: "" if is_blank(text) else text)
    return found
