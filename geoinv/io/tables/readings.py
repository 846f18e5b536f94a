"""One file of readings, as rows of name, place, time, value and error."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.core.exceptions import InputError
from geoinv.data.observations import is_given, level_faults
from geoinv.io.tables.clocks import looks_like_time, tells_time
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.datums import Datums, Elevations
from geoinv.io.tables.differences import MINUS_COLUMNS, read_minus
from geoinv.io.tables.headings import TEST, likeness, name_of, role_of, roles_in
from geoinv.io.tables.levels import LABELS, LEVELS, read_labels, read_levels
from geoinv.io.tables.loggers import read_export
from geoinv.io.tables.quantities import quantity_of, value_column
from geoinv.io.tables.table import TextCells, TextTable, is_blank
from geoinv.io.tables.table_files import is_row_of_units, only_table
from geoinv.io.tables.times import elapsed_seconds
from geoinv.io.tables.values import ValueReader, Values
from geoinv.io.tables.wells import (
    WELL_COLUMNS,
    Places,
    describes_wells,
    has_a_column_for_each_well,
    one_row_for_each_reading,
    places_beside,
    the_one_well,
    well_labels,
)
from geoinv.io.text import match_key

_SYNONYMS = WELL_COLUMNS | {
    "quantity": "quantity variable parameter analyte",
    "test": TEST,
    "unit": r"units? uom einheit (?:value|result|level|head|threshold)_units?",
}
_SYNONYMS |= MINUS_COLUMNS
_THRESHOLD = r"(?:\w+_)?(?:threshold|limit|trigger)(?:_\w+)?"


@dataclass
class Settings:
    """The arguments of `read_observations`, and what its files share."""

    places: Places
    values: ValueReader
    std: float | None
    start: Any
    day_first: bool | None
    column: str | None
    sheet: str | None
    elevations: Elevations
    time_range: tuple[float | None, float | None] | None
    values_needed: bool
    one_file: bool
    test: str | None = None
    zones: set[float] = field(default_factory=set)
    account: list[str] = field(default_factory=list)


def _has_places(headings: list[str], _: list[list[str]]) -> bool:
    return {"x", "y"} <= roles_in(headings, _SYNONYMS)


def _names_wells(headings: list[str], below: list[list[str]]) -> bool:
    """Without coordinates: a name column, or a time column beside the readings of the wells."""
    clocks = [column for column, heading in enumerate(headings) if tells_time(heading)]
    if not clocks or sum(map(bool, headings)) == len(clocks):
        roles = roles_in(headings, _SYNONYMS)
        limit = any(likeness(heading, _THRESHOLD) is not None for heading in headings)
        return "name" in roles and ("quantity" in roles or limit or any(map(quantity_of, headings)))
    # A line of a title may have such words too, but then no times follow under them.
    rows = (row for row in below if len(row) > max(1, clocks[0]) and not is_row_of_units(row))
    cells = [c for row in rows if not (is_blank(c := row[clocks[0]]) or describes_wells(c))]
    return bool(cells) and looks_like_time(cells[0]) and not any(map(tells_time, cells))


def _is_readings(table: TextTable) -> bool:
    """Beside other sheets, one that only lists the wells' places is not the readings."""
    own = [h for h in table.headings if not roles_in([h], _SYNONYMS) - {None}]
    return any(
        tells_time(heading) or quantity_of(heading) not in (None, "depth") for heading in own
    )


def _of_test(table: TextTable, settings: Settings) -> TextTable:
    """Before anything is read, since the other tests may be of other wells."""
    found = [k for k, h in enumerate(table.headings) if role_of(h, _SYNONYMS) == "test"]
    if settings.test is None:
        return table
    if not found:
        settings.account.append(f"{table.path} names no tests, so table.test keeps all its rows.")
        return table
    tests = table.text(found[0])
    own = tests.each(lambda name: match_key(name) == match_key(settings.test), bool)
    if not own.any():
        raise InputError(
            f"{table.path} has no test {settings.test!r}. Choose from {quoted(tests.texts, 12)}, "
            "or leave that file out."
        )
    settings.account.append(f"Skipped {(~own).sum()} row(s) of other tests in {table.path}.")
    return table.take(own)


def _columns(path: Path, settings: Settings) -> tuple[Columns, Places, TextCells | None]:
    """Also the wells' places, and each row's name if the file gives any."""
    table = read_export(path, settings.sheet) or only_table(
        path,
        (_has_places, _names_wells),
        "x and y, or time and the wells",
        settings.sheet,
        _is_readings,
    )
    table = _of_test(table, settings)
    roles, places, left_out = roles_in(table.headings, _SYNONYMS), settings.places, list[str]()
    by_name = "name" in roles and not table.export
    if not {"x", "y"} <= roles:
        if not places.wells:
            places = places_beside(table)
            settings.account += places.account
        if (
            "name" not in roles
            and settings.column is None
            and has_a_column_for_each_well(table, places)
        ):
            table, left_out = one_row_for_each_reading(table, places)
            by_name = "flow" in (settings.values.declared, quantity_of(table.headings[1]))
        if not (by_name or places.wells or {"x", "y"} <= roles_in(table.headings, _SYNONYMS)):
            raise InputError(
                f"{path} does not say where the wells are. Add x and y, or give a table of name, "
                "x and y, as table.locations=FILE or on one other sheet."
            )
    own = [k for k, h in enumerate(table.headings) if settings.column in (h, name_of(h))]
    columns = Columns(table, _SYNONYMS, taken=own, left_out=left_out)
    if "name" in columns.roles:
        columns.understand(columns.roles["name"], "name")
        names = table.text(columns.roles["name"])
        if not (by_name or {"x", "y"} <= columns.roles.keys()):
            for name in (name for name in names.texts if name not in places):
                raise InputError(
                    f"{table.where_is(names, name)}: the well {name!r} has no location. Add it to "
                    "table.locations."
                )
        return columns, places, names
    if {"x", "y"} <= columns.roles.keys():
        return columns, places, None
    name = the_one_well(table, places, alone=settings.one_file)
    columns.notes.append(f"The readings are of the well {name!r}.")
    columns.use_lines(well_labels(table).get(name, ()), "the well's name")
    return columns, places, TextCells.same(name, len(table))


def _points(columns: Columns, places: Places, names: TextCells | None) -> pd.DataFrame:
    if names is None or {"x", "y"} <= columns.roles.keys():
        return pd.DataFrame({axis: columns.lengths(axis) for axis in "xyz"})
    points = pd.DataFrame({axis: places.column(names, axis) for axis in "xyz"})
    return points.assign(z=columns.lengths("z")) if "z" in columns.roles else points


def _in_the_model(columns: Columns, places: Places, names: TextCells) -> dict[str, np.ndarray]:
    """Any layer, screen, model and group: the row's own, or else its well's."""

    def of_wells(role: str, own: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(own), places.column(names, role), own)

    levels = read_levels(columns, lambda role: of_wells(role, columns.lengths(role)))
    found = {role: of_wells(role, levels.get(role, np.array(np.nan))) for role in LEVELS}
    labels, blank = read_labels(columns), np.full(len(names.codes), "", object)
    for role in LABELS:
        listed, own = places.labels.get(role, {}), labels.get(role, blank)
        wells = np.array([listed.get(match_key(name), "") for name in names.texts], object)
        found[role] = np.where(own == "", wells[names.codes], own)
    return found


def lacks_z(frame: pd.DataFrame) -> np.ndarray:
    """The rows that have a place, but nothing to say how high it lies."""
    heights = frame[["z", "layer", "screen_top"]].notna().any(axis=1)
    return (frame["x"].notna() & ~heights & (frame["quantity"] != "flow")).to_numpy()


def _check_places(columns: Columns, frame: pd.DataFrame, kept: np.ndarray, named: bool) -> None:
    """A row with a name needs no place, since a model may know it by that name."""
    nowhere = frame[["x", "y"]].isna().all(axis=1).to_numpy() & (frame["name"] != "").to_numpy()
    nowhere = nowhere & named & kept
    for axis in "xy" if (kept & ~nowhere).any() else "":
        columns.require(kept & ~nowhere, {axis: frame[axis].to_numpy()})
    if frame["z"][kept].notna().any():
        columns.require(kept, {"z": np.where(lacks_z(frame), np.nan, 0)})
    for bad, cause in level_faults(*(frame[key].to_numpy() for key in ("z", *LEVELS))):
        if (bad := bad & kept).any():
            name = frame["name"].iloc[bad.argmax()]
            raise InputError(f"{columns.table.where(bad)}: {name!r} {cause}.")
    if nowhere.any():
        names = quoted(frame["name"][nowhere].unique().tolist(), 5)
        columns.notes.append(f"Known by their names alone, with no place here: {names}.")


def _errors(columns: Columns, read: Values, kept: np.ndarray, std: float | None) -> np.ndarray:
    lacking = read.quantity.take(np.isnan(read.std) & kept).texts
    if std and "flow" in lacking and len(lacking) > 1:
        raise InputError(
            f"{columns.table.path}: table.std is one number, and cannot be the error of both flows "
            "and other readings. Give the flows theirs in a std column."
        )
    return np.where(np.isnan(read.std), std or np.nan, read.std)


def _in_range(
    columns: Columns, time: np.ndarray, kept: np.ndarray, settings: Settings
) -> np.ndarray:
    first, last = settings.time_range or (None, None)
    if settings.start is not None and first is None and (early := kept & (time < 0)).any():
        if not columns.table.export or not (kept & ~early).any():
            raise InputError(
                f"{columns.table.where(early)}: this reading is before the start, "
                f"{settings.start}. Correct table.start, or skip such readings with "
                "table.time_range=[0,null]."
            )
        columns.skip(early, "from before the start")
        kept = kept & ~early
    outside = kept & (
        (time < (-np.inf if first is None else first)) | (time > (np.inf if last is None else last))
    )
    if outside.any():
        columns.notes.append(f"Skipped {outside.sum()} row(s) outside table.time_range.")
    return kept & ~outside


def _check_repeats(columns: Columns, frame: pd.DataFrame, kept: np.ndarray) -> None:
    """Readings that only an unused column tells apart are no repeats: that column was lost."""
    table, keys = (
        columns.table,
        [key for key in frame if key not in ("value", "std", "below_limit", "group")],
    )
    if not (repeated := frame.duplicated(keys, keep=False).to_numpy()).any():
        return
    rows, twins = np.flatnonzero(kept)[repeated], frame.loc[repeated, keys]
    sets = len(twins.drop_duplicates())
    lost = [
        table.headings[k] or f"column {k + 1}"
        for k in columns.unused
        if len(twins.assign(other=table.columns[k].codes[rows]).drop_duplicates()) > sets
    ]
    name, line = twins["name"].iloc[0], table.lines[rows[0]]
    cause = f"{name!r} has several readings at one place and time, first on line {line}"
    if lost:
        raise InputError(
            f"{table.path}: {cause}, and they differ in {quoted(lost)}, which is not understood. "
            "If that is the time, name it so, with its unit. If they are repeats, remove that "
            "column."
        )
    columns.doubt(f"{cause}. Each counts as a reading of its own; check that no column is missing.")


def _values(columns: Columns, settings: Settings, *, timed: bool) -> Values:
    if settings.values.forecasting:
        headings = columns.table.headings
        found = [k for k in columns.spare if likeness(headings[k], _THRESHOLD) is not None]
        if len(found) > 1:
            raise InputError(
                f"{columns.table.path} has several thresholds. Keep one column, and give a row for "
                "each, under a name of its own."
            )
        columns.roles.pop("std", None)
        return settings.values.read(columns, found[0] if found else None, every_row=True)
    try:
        column = value_column(columns, settings.column, settings.values.declared, timed=timed)
    except InputError:
        if settings.values_needed:
            raise
        column = None
    if column is None and settings.values_needed:
        raise InputError(f"{columns.table.path} needs a column named value or head. Rename yours.")
    return settings.values.read(columns, column, every_row=not settings.values_needed)


def read_readings(path: Path, settings: Settings) -> pd.DataFrame:
    """`name, x, y, z, time, value, std, quantity, below_limit`, the layer and the screen, the
    `model` and the `group`, and any `test`.

    It adds to the account.
    """
    columns, places, names = _columns(path, settings)
    frame, named = _points(columns, places, names), names is not None
    further = _in_the_model(columns, places, names or TextCells.same("", len(frame)))
    frame = frame.assign(**{role: further[role] for role in LEVELS})
    if names is None:
        numbers = frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()
        names = TextCells([f"P{k + 1}" for k in range(numbers.max() + 1)], numbers)
    time, zone = elapsed_seconds(columns, settings.start, settings.day_first)
    settings.zones |= set() if zone is None else {zone}
    minus = read_minus(columns, places, settings.start, settings.day_first)
    read = _values(columns, settings, timed=not np.isnan(time).all())
    datums, kept = Datums(columns, places, names, settings.elevations), ~np.isnan(read.value)
    kinds = read.quantity.changed(datums.resulting)
    if settings.values_needed:
        frame["value"] = datums.heads(read)
        columns.skip(~kept & ~read.marked, "without a value")
    else:
        frame["value"] = datums.heads(read) if settings.values.forecasting else read.value
        kept = kept | frame[["x", "y"]].notna().any(axis=1).to_numpy()
        kept = kept | (names.each(bool, bool) & named)
        columns.skip(~kept, "without a place")
    less = np.any([is_given(own) for own in minus.values()], axis=0)
    if (bad := less & ~np.isnan(read.value) & (frame["value"].to_numpy() != read.value)).any():
        raise InputError(
            f"{columns.table.where(bad)} is a difference, which has no datum to count from. Give "
            "it as a difference of heads, in a file without depths or a sensor's elevation."
        )
    frame["value"] -= less * read.shift
    if "z" not in columns.roles and "head" not in kinds.take(kept).texts:
        frame["z"] = datums.sampled_elevations(frame["z"].to_numpy())
    frame.insert(0, "name", names.each(str))
    frame.insert(7, "time", time)
    if "test" in columns.roles:
        columns.understand(columns.roles["test"], "test")
        frame["test"] = columns.table.text(columns.roles["test"]).each(str)
    frame["std"] = _errors(columns, read, kept & settings.values_needed, settings.std)
    frame = frame.assign(quantity=kinds.each(str), below_limit=read.below_limit)
    frame = frame.assign(**{role: further[role] for role in LABELS}, **minus)
    _check_places(columns, frame, kept, named)
    optional = ("time", "std") if settings.values_needed else ("time",)
    needed = [key for key in optional if frame[key][kept].notna().any()]
    columns.require(kept, {key: frame[key].to_numpy() for key in needed})
    kept = _in_range(columns, time, kept, settings)
    frame = frame[kept]
    _check_repeats(columns, frame, kept)
    settings.account += columns.account()
    return frame
