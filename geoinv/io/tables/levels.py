"""The columns that place a reading in a model: its layer or well screen, its model, and its group.

"Levels" are the numbers that give a vertical position, in place of or besides an elevation `z`.
"Labels" are the texts that name the MODFLOW model and the observation group of a reading.
"""

import re
from collections.abc import Callable

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.headings import name_of, split_unit
from geoinv.io.tables.table import is_blank

DatumElevations = Callable[[str], np.ndarray]
"""Given "ground" or "reference" (the top of the casing), it returns that elevation of each row."""

_SCREEN_ROLES = ("screen_top", "screen_bottom")
LEVEL_ROLES = ("layer", *_SCREEN_ROLES)
LABEL_ROLES = ("model", "group")

_SCREEN = "(?:screen|scr|filter|perforations?)"
_SUFFIX = "(?:_(?:elev|elevation|level|depth))?"
# For each role, patterns for the headings that name it, separated by spaces.
LEVEL_AND_LABEL_SYNONYMS = {
    "layer": r"(?:model_?)?layer(?:_?(?:no|nr|number))? lay ilay",
    "screen_top": rf"{_SCREEN}_?(?:top|from){_SUFFIX} filteroberkante "
    rf"(?:depth_(?:to_)?)?top_?(?:of_)?{_SCREEN}{_SUFFIX}",
    "screen_bottom": rf"{_SCREEN}_?(?:bottom|botm?|base|to){_SUFFIX} filterunterkante "
    rf"(?:depth_(?:to_)?)?(?:bottom|botm?|base)_?(?:of_)?{_SCREEN}{_SUFFIX}",
    "model": r"(?:gwf_?)?model(?:_?name)?",
    "group": r"(?:obs_?|observation_)?group(?:_?name)? obgnme gruppe",
}


def _screen_elevations(columns: Columns, role: str, elevations_of: DatumElevations) -> np.ndarray:
    """Return the elevations, in m, of the screens' tops or bottoms, converting any depths."""
    heading = columns.heading(role)
    _, unit = split_unit(heading)
    if unit.datum != "ground" and "depth" not in name_of(heading):
        return columns.lengths(role)
    datum = "reference" if re.search("toc|btc|bmp|casing|pok", unit.text, re.I) else "ground"
    depths = columns.lengths(role, downward=True)
    datum_elevations = elevations_of(datum)
    lacks_datum = np.isnan(datum_elevations) & ~np.isnan(depths)
    if lacks_datum.any():
        raise InputError(
            f"{columns.table.where(lacks_datum)}: {heading!r} is a depth. Give the elevation that "
            f"it counts from in a column {datum!r}, or give the screen as elevations."
        )
    columns.notes.append(f"The {role} is the {datum} elevation less its depth.")
    return datum_elevations - depths


def read_levels(columns: Columns, elevations_of: DatumElevations) -> dict[str, np.ndarray]:
    """Return those of `layer`, `screen_top` and `screen_bottom` that the table has.

    Layers count from 1 at the top. The screen's ends are elevations in m.
    """
    roles = columns.roles
    levels = {
        role: _screen_elevations(columns, role, elevations_of)
        for role in _SCREEN_ROLES
        if role in roles
    }
    if "layer" in roles:
        texts = columns.table.columns[roles["layer"]].nonblank_texts()
        # A "layer" column of words names the geology, and is left out like any unknown column.
        if any(text.lstrip("+-")[:1].isdigit() for text in texts):
            columns.mark_used(roles["layer"], "layer, counted from 1 at the top")
            levels["layer"] = columns.table.numbers(roles["layer"])
    return levels


def read_labels(columns: Columns) -> dict[str, np.ndarray]:
    """Return those of `model` and `group` that the table has, as text with "" for blanks."""
    labels = {}
    for role in LABEL_ROLES:
        if role not in columns.roles:
            continue
        cells = columns.table.text(columns.roles[role])
        if role == "model" and any(re.fullmatch(r"-?\d*[.,]\d+", text) for text in cells.texts):
            continue  # Decimals under "model" are modelled values, not the names of models.
        columns.mark_used(columns.roles[role], role)
        labels[role] = cells.map_rows(lambda text: "" if is_blank(text) else text)
    return labels
