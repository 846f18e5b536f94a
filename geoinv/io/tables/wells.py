"""Tables that name their wells: one column for each, and where they are."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError, number
from geoinv.io.tables.clocks import tells_time
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.headings import PLACE, TEST, likeness, role_of, roles_in, without_unit
from geoinv.io.tables.levels import LEVEL_COLUMNS, LEVELS, read_labels, read_levels
from geoinv.io.tables.quantities import quantity_of
from geoinv.io.tables.table import TextCells, TextTable
from geoinv.io.tables.table_files import find_tables
from geoinv.io.text import match_key, plain

_ELEVATION = "(?:_(?:level|elev|elevation|height|rl))?"
WELL_COLUMNS = PLACE | {
    "reference": f"(?:ref|reference|reference_point|measuring_point|mp|toc|top_of_casing|casing|"
    f"casing_top|well_head|wellhead|datum_level|messpunkt|pok){_ELEVATION}",
    "ground": f"(?:ground|ground_surface|land_surface|surface|collar|gok|maaiveld){_ELEVATION}",
    "sensor": "(?:sensor|logger|transducer)_(?:elev|elevation)",
    "std": r"std sd stdev std_dev sigma error standard_deviation uncertainty \w+_(?:std|sd|error)",
}
WELL_COLUMNS |= LEVEL_COLUMNS
_DESCRIBING = ("x", "y", "z", "std", "reference", "ground", "sensor", *LEVELS)
_LABEL = re.compile(
    r"\W*(?:location|well|site|borehole|piezometer)(?: name| id)?\s*[:=,;\t][\s,;]*(.*)", re.I
)
_NOTES = r"(?:remark|comment|note|bemerkung)\w* (?:.*_)?(?:baro\w*|battery|air_\w+)(?:_.*)?"


def describes_wells(label: str) -> bool:
    """Whether a row with this in its time column says something of the wells below."""
    return len(label) < 40 and role_of(label, WELL_COLUMNS) in _DESCRIBING


@dataclass(frozen=True)
class Places:
    """By each well's `match_key`, its x and y, and any other numbers; lengths are in m."""

    wells: dict[str, dict[str, float]] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    account: tuple[str, ...] = ()
    labels: dict[str, dict[str, str]] = field(default_factory=dict)  # By role, and then by well.

    def __contains__(self, name: str) -> bool:
        return match_key(name) in self.wells

    def column(self, names: TextCells, role: str) -> np.ndarray:
        return names.each(lambda n: self.wells.get(match_key(n), {}).get(role, np.nan), float)


def _listed_places(path: Path, besides: str | None) -> Places:
    def is_header(headings: list[str], _: list[list[str]]) -> bool:
        return {"name", "x", "y"} <= roles_in(headings, PLACE)

    tables = [
        table for table in find_tables(path, is_header) if besides is None or table.sheet != besides
    ]
    if len(tables) != 1:
        raise InputError(f"{path} must have one table with the wells' name, x and y.")
    synonyms = {role: names for role, names in WELL_COLUMNS.items() if role != "std"}
    columns, wells = Columns(tables[0], synonyms), dict[str, dict[str, float]]()
    names = tables[0].text(columns.roles["name"]).each(str).tolist()
    lengths = [role for role in columns.roles if role != "name" and role not in LEVEL_COLUMNS]
    numbers = {role: columns.lengths(role) for role in lengths}
    numbers |= read_levels(columns, columns.lengths)
    roles, rows = list(numbers), np.column_stack(list(numbers.values())).tolist()
    keys = [match_key(name) for name in names]
    labels = {role: dict(zip(keys, own, strict=True)) for role, own in read_labels(columns).items()}
    columns.understand(columns.roles["name"], "name")
    for name, row in zip(names, rows, strict=True):
        earlier = wells.setdefault(match_key(name), dict(zip(roles, row, strict=True)))
        if not np.array_equal(list(earlier.values()), row, equal_nan=True):
            raise InputError(f"{path} gives two places for {name!r}.")
    return Places(wells, tuple(dict.fromkeys(names)), tuple(columns.account()), labels)


def read_places(locations: Any) -> Places:
    """From a mapping or a file."""
    if not isinstance(locations, Mapping):
        return Places() if locations is None else _listed_places(Path(locations), None)
    wells = {}
    for name, point in locations.items():
        if not isinstance(point, list | tuple) or len(point) not in (2, 3):
            raise InputError(f"The location of {name} must be [x, y] or [x, y, z].")
        given = [number(f"The location of {name}", value) for value in point]
        wells[match_key(name)] = dict(zip("xyz", given, strict=False))
    return Places(wells, tuple(map(str, locations)))


def places_beside(table: TextTable) -> Places:
    """On another sheet of its workbook."""
    try:
        return _listed_places(table.path, table.sheet) if table.sheet else Places()
    except InputError:
        return Places()


def _well_and_unit(heading: str, places: Places) -> tuple[str, str]:
    """`P1 level (cm)` is the well P1, if that has a place."""
    stem, unit = without_unit(heading)
    bracketed = unit.known or "/" in unit.text
    if heading in places or (not bracketed and stem not in places):
        words = re.split(r"[\s_]+", heading)
        stem, text = heading, ""
    else:
        words, text = re.split(r"[\s_]+", stem), unit.text
    if stem not in places and len(words) > 1 and quantity_of(stem) not in (None, "temperature"):
        stem = next((word for word in (words[0], words[-1]) if word in places), stem)
    return plain(stem), text


def has_a_column_for_each_well(table: TextTable, places: Places) -> bool:
    """Otherwise it is of one well, such as a logger's."""
    others = [h for h in table.headings if h and not tells_time(h)]
    named = any(_well_and_unit(heading, places)[0] in places for heading in others)
    clock = next(k for k, heading in enumerate(table.headings) if tells_time(heading))
    described = any(map(describes_wells, table.columns[clock].texts[:10]))
    gauges = len(others) > 1 and all(quantity_of(heading) == "flow" for heading in others)
    return not table.export and (named or described or gauges or not any(map(quantity_of, others)))


def one_row_for_each_reading(table: TextTable, places: Places) -> tuple[TextTable, list[str]]:
    """From a column for each well; and the headings of the columns that are no well's."""
    headings = table.headings
    clocks = [k for k, h in enumerate(headings) if tells_time(h) and h not in places]
    tests = [k for k, h in enumerate(headings) if likeness(h, TEST) is not None and h not in places]
    others = [k for k in range(len(headings)) if k not in clocks + tests]
    named = {k: _well_and_unit(headings[k], places) for k in others if headings[k]}
    wells = {
        k: own
        for k, own in named.items()
        if own[0] in places
        or (likeness(headings[k], _NOTES) is None and quantity_of(headings[k]) != "temperature")
    }
    if not clocks or len({match_key(name) for name, _ in wells.values()}) < max(len(wells), 1):
        raise InputError(f"{table.path}: each well needs one column of readings, beside the time.")
    labels = table.columns[clocks[0]]
    described = labels.each(describes_wells, bool)
    if not len(readings := np.flatnonzero(~described)):
        raise InputError(f"{table.path} has a header but no data rows.")
    rows, count = np.tile(readings, len(wells)), len(readings)

    def for_each_well(texts: list[str]) -> TextCells:
        return TextCells.of(texts).take(np.arange(len(wells)).repeat(count))

    own = [table.columns[k].take(readings) for k in wells]
    offsets = np.cumsum([0, *(len(cells.texts) for cells in own)])
    codes = np.concatenate([cells.codes + at for cells, at in zip(own, offsets, strict=False)])
    names, units = zip(*wells.values(), strict=True)
    shared = len(set(units)) == 1
    # The wells' headings may say what was read, as in `P1 drawdown`.
    said = {
        quantity_of(headings[k]) if " " in headings[k] or "_" in headings[k] else None
        for k in wells
    }
    reading, *more = sorted(kind for kind in said if kind and kind != "value") or ["reading"]
    more = more or ["other readings"] * (reading == "flow" and len(said) > 1)
    if more:
        raise InputError(
            f"{table.path} has columns of {reading} and of {more[0]}. Give each a file."
        )
    columns = {
        "name": for_each_well(list(names)),
        f"{reading} ({units[0]})" if shared and units[0] else reading: TextCells(
            [text for cells in own for text in cells.texts], codes
        ).changed(str),
        **({} if shared else {"unit": for_each_well(list(units))}),
        **{headings[k]: table.columns[k].take(rows) for k in clocks + tests},
    }
    for row in np.flatnonzero(described):
        texts = [table.columns[k].texts[table.columns[k].codes[row]] for k in wells]
        columns[labels.texts[labels.codes[row]]] = for_each_well(texts)
    left_out = [
        headings[k] or f"column {k + 1}"
        for k in others
        if k not in wells and any(table.columns[k].filled())
    ]
    melted = replace(
        table, headings=list(columns), columns=list(columns.values()), lines=table.lines[rows]
    )
    return melted, left_out


def well_labels(table: TextTable) -> dict[str, range]:
    """Names such as that in `Location: P1`, and the lines of the preamble that give each."""
    labels = {}
    for k, line in enumerate(table.preamble):
        if found := _LABEL.match(line):
            inline = found[1].strip(' "')
            name = inline or " ".join(table.preamble[k + 1 : k + 2])
            labels[plain(name)] = range(k, k + 1 if inline else k + 2)
    return {name: lines for name, lines in labels.items() if name}


def the_one_well(table: TextTable, places: Places, *, alone: bool) -> str:
    """Of a file that has no column of names. `alone` is whether it is the only file read."""
    stated = [*filter(None, table.export.wells if table.export else ()), *well_labels(table)]
    starts = sorted(
        (n for n in places.names if re.match(rf"{re.escape(n)}(?![^\W_])", table.path.stem, re.I)),
        key=len,
    )
    offered = [*stated, table.path.stem, table.sheet or "", *starts[-1:]]
    if found := next((name for name in offered if name in places), None):
        return plain(found)
    if alone and len(places.names) == 1 and not stated:
        return places.names[0]
    raise InputError(
        f"{table.path} is of one well, and table.locations has none called "
        f"{quoted(list(dict.fromkeys([*stated, table.path.stem])))}. Add it there, or name the "
        "file after its well."
    )
