"""Reading one file of observations or forecasts into rows of name, place, time, value and error.

`read_readings` finds the file's table and works out which well each row belongs to. It then reads
the times and the values, converts depths and drawdowns to heads, and checks the rows.

A column's "role" is what its heading means, such as `x` or `std`. The "account" is a list of lines
for the user that say how each file was understood. `keep` is the mask of the rows to return.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.core.exceptions import InputError
from geoinv.data.observations import is_given, level_faults
from geoinv.io.tables.clocks import looks_like_time, tells_time
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.datums import Datums, DatumSettings
from geoinv.io.tables.differences import MINUS_SYNONYMS, read_minus
from geoinv.io.tables.headings import TEST_SYNONYMS, heading_matches, name_of, role_of, roles_in
from geoinv.io.tables.levels import LABEL_ROLES, LEVEL_ROLES, read_labels, read_levels
from geoinv.io.tables.loggers import read_export
from geoinv.io.tables.quantities import quantity_of, value_column
from geoinv.io.tables.table import TextCells, TextTable, is_blank
from geoinv.io.tables.table_files import is_row_of_units, only_table
from geoinv.io.tables.times import elapsed_seconds
from geoinv.io.tables.values import MeasuredValues, ValueReader
from geoinv.io.tables.wells import (
    WELL_SYNONYMS,
    WellLocations,
    is_well_property,
    is_wide_table,
    locations_on_other_sheet,
    read_well_locations,
    single_well_name,
    wells_named_in_preamble,
    wide_to_long,
)
from geoinv.io.text import match_key

# For each role, patterns for the headings that name it, separated by spaces.
_SYNONYMS = WELL_SYNONYMS | {
    "quantity": "quantity variable parameter analyte",
    "test": TEST_SYNONYMS,
    "unit": r"units? uom einheit (?:value|result|level|head|threshold)_units?",
}
_SYNONYMS |= MINUS_SYNONYMS
# The heading of the value that a forecast is compared with.
_THRESHOLD = r"(?:\w+_)?(?:threshold|limit|trigger)(?:_\w+)?"

_SAME_PLACE = 0.5  # m. Coordinates that differ by no more were rounded differently.


@dataclass
class ReadingSettings:
    """The user's settings for reading a set of files, and what is collected across those files.

    Attributes:
        std: the standard deviation of readings that have none.
        start: the date and time at which the simulation starts.
        day_first: whether 01/02/2024 is in February, or None to infer that.
        column: the heading of the values.
        sheet: the sheet of a workbook to read.
        time_range: the first and last time to keep, in s.
        values_needed: whether rows without a value are skipped.
        one_file: whether the set has only one file.
        test: the only pumping test to keep.
        zones: collects the time zones that files have lent to `start`, in seconds ahead of UTC.
        account: collects the lines that say how each file was read.
        used: collects the names of the settings that have taken effect.
    """

    wells: WellLocations
    value_reader: ValueReader
    std: float | None
    start: Any
    day_first: bool | None
    column: str | None
    sheet: str | None
    datums: DatumSettings
    time_range: tuple[float | None, float | None] | None
    values_needed: bool
    one_file: bool
    test: str | None = None
    zones: set[float] = field(default_factory=set)
    account: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)


def _is_header_with_coordinates(headings: list[str], _: list[list[str]]) -> bool:
    return {"x", "y"} <= roles_in(headings, _SYNONYMS)


def _is_header_without_coordinates(headings: list[str], rows_below: list[list[str]]) -> bool:
    """Return whether a row heads a time column beside readings, or names beside their values."""
    time_columns = [column for column, heading in enumerate(headings) if tells_time(heading)]
    if not time_columns or sum(map(bool, headings)) == len(time_columns):
        roles = roles_in(headings, _SYNONYMS)
        has_threshold = any(heading_matches(heading, _THRESHOLD) for heading in headings)
        has_values = "quantity" in roles or has_threshold or any(map(quantity_of, headings))
        return "name" in roles and has_values
    if headings[time_columns[0]][0].isdigit():
        return False  # It is a row of data, with a time such as "1.5 min".
    if any(heading.startswith((",", ";")) for heading in headings):
        return False  # The line was split at its spaces, but has another delimiter.
    # A line of a title may have a word such as "time" too, but then no times follow under it.
    column = time_columns[0]
    cells = [
        row[column] for row in rows_below if len(row) > max(1, column) and not is_row_of_units(row)
    ]
    cells = [cell for cell in cells if not (is_blank(cell) or is_well_property(cell))]
    return bool(cells) and looks_like_time(cells[0]) and not any(map(tells_time, cells))


def _is_header_over_bad_times(headings: list[str], rows_below: list[list[str]]) -> bool:
    """Return whether a row heads times, although what stands under it is not a time at first.

    Reading such a table then names the cell that is wrong.
    """
    others = [heading for heading in headings if heading and not tells_time(heading)]
    has_times = any(map(tells_time, headings))
    full_rows = [row for row in rows_below if len(row) >= len(headings)]
    has_numbers = any(looks_like_time(cell) for row in full_rows for cell in row)
    is_data = any(heading[0].isdigit() for heading in headings if tells_time(heading))
    return has_times and bool(others) and has_numbers and not is_data


def _holds_readings(table: TextTable) -> bool:
    """Return whether a sheet has times or values, unlike one that only lists the wells."""
    return any(
        tells_time(heading) or quantity_of(heading) not in (None, "depth")
        for heading in table.headings
        if role_of(heading, _SYNONYMS) is None
    )


def _select_test(table: TextTable, settings: ReadingSettings) -> TextTable:
    """Return only the rows of the pumping test that the user chose, if any."""
    if settings.test is None:
        return table
    roles = [role_of(heading, _SYNONYMS) for heading in table.headings]
    if "test" not in roles:
        settings.account.append(f"{table.path} names no tests, so table.test keeps all its rows.")
        return table
    settings.used.add("test")
    tests = table.text(roles.index("test"))
    selected = tests.map_rows(lambda name: match_key(name) == match_key(settings.test), bool)
    if not selected.any():
        raise InputError(
            f"{table.path} has no test {settings.test!r}. Choose from {quoted(tests.texts, 12)}, "
            "or leave that file out."
        )
    settings.account.append(f"Skipped {(~selected).sum()} row(s) of other tests in {table.path}.")
    return table.take(selected)


def _open_table(
    path: Path, settings: ReadingSettings
) -> tuple[Columns, WellLocations, TextCells | None]:
    """Return a file's columns, with one row for each reading, the known wells, and each row's well.

    The last is None if the table has coordinates but no names.
    """
    table = read_export(path, settings.sheet) or only_table(
        path,
        tests=(_is_header_with_coordinates, _is_header_without_coordinates),
        wanted="x and y, or time and the wells",
        sheet=settings.sheet,
        prefer=_holds_readings,
        last_resort=_is_header_over_bad_times,
    )
    if table.sheet:
        settings.used.add("sheet")
    # This comes first, since the other tests may be of wells that have no location.
    table = _select_test(table, settings)
    roles = roles_in(table.headings, _SYNONYMS)
    wells = settings.wells
    dropped_headings: list[str] = []
    # A model may know an observation, such as a river gauge, by its name alone.
    names_suffice = "name" in roles and not table.export
    if not {"x", "y"} <= roles:
        settings.used.add("locations")
        if not wells.properties and table.export and table.export.places:
            wells = read_well_locations(table.export.places)
            settings.account.append(f"The wells' x and y are those that {path} gives.")
        elif not wells.properties:
            wells = locations_on_other_sheet(table)
            settings.account += wells.account
        if "name" not in roles and settings.column is None and is_wide_table(table, wells):
            table, dropped_headings = wide_to_long(table, wells)
            quantities = (settings.value_reader.declared_quantity, quantity_of(table.headings[1]))
            names_suffice = "flow" in quantities
        has_coordinates = {"x", "y"} <= roles_in(table.headings, _SYNONYMS)
        if not (names_suffice or wells.properties or has_coordinates):
            raise InputError(
                f"{path} does not say where the wells are. Add x and y, or give a table of name, "
                "x and y, as table.locations=FILE or on one other sheet."
            )
    chosen_by_user = [
        column
        for column, heading in enumerate(table.headings)
        if settings.column in (heading, name_of(heading))
    ]
    columns = Columns(table, _SYNONYMS, reserved=chosen_by_user, left_out=dropped_headings)
    names = _well_names(columns, wells, names_suffice=names_suffice, only_file=settings.one_file)
    return columns, wells, names


def _well_names(
    columns: Columns, wells: WellLocations, *, names_suffice: bool, only_file: bool
) -> TextCells | None:
    """Return each row's well, or None if the table has coordinates but no names.

    Unless `names_suffice`, a table without coordinates may only name wells that have a location.
    """
    table = columns.table
    has_coordinates = {"x", "y"} <= columns.roles.keys()
    if "name" in columns.roles:
        columns.mark_used(columns.roles["name"], "name")
        names = table.text(columns.roles["name"])
        if not (names_suffice or has_coordinates):
            for name in names.texts:
                if name not in wells:
                    raise InputError(
                        f"{table.where_text(names, name)}: the well {name!r} has no location. Add "
                        "it to table.locations."
                    )
        return names
    if has_coordinates:
        return None
    name = single_well_name(table, wells, only_file=only_file)
    columns.notes.append(f"The readings are of the well {name!r}.")
    columns.mark_lines_used(wells_named_in_preamble(table).get(name, ()), "the well's name")
    return TextCells.repeated(name, len(table))


def _coordinates(columns: Columns, wells: WellLocations, names: TextCells | None) -> pd.DataFrame:
    """Return each row's x, y and z in m, from the table itself or else from the row's well."""
    if names is None or {"x", "y"} <= columns.roles.keys():
        points = pd.DataFrame({axis: columns.lengths(axis) for axis in "xyz"})
        if names is not None:
            listed = np.column_stack([wells.column(names, axis) for axis in "xy"])
            offsets = np.hypot(*(points[["x", "y"]].to_numpy() - listed).T)
            if (offsets <= _SAME_PLACE).any() and not (offsets > _SAME_PLACE).any():
                columns.settings_used.add("locations")
        return points
    points = pd.DataFrame({axis: wells.column(names, axis) for axis in "xyz"})
    return points.assign(z=columns.lengths("z")) if "z" in columns.roles else points


def _levels_and_labels(
    columns: Columns, wells: WellLocations, names: TextCells
) -> dict[str, np.ndarray]:
    """Return each row's layer, screen, model and group, from the row or else from its well."""

    def filled_from_wells(role: str, from_rows: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(from_rows), wells.column(names, role), from_rows)

    levels = read_levels(columns, lambda role: filled_from_wells(role, columns.lengths(role)))
    result = {
        role: filled_from_wells(role, levels.get(role, np.array(np.nan))) for role in LEVEL_ROLES
    }
    labels = read_labels(columns)
    blank = np.full(len(names.codes), "", object)
    for role in LABEL_ROLES:
        label_by_well = wells.labels.get(role, {})
        well_labels = [label_by_well.get(match_key(name), "") for name in names.texts]
        from_wells = np.array(well_labels, object)[names.codes]
        from_rows = labels.get(role, blank)
        result[role] = np.where(from_rows == "", from_wells, from_rows)
    return result


def lacks_z(frame: pd.DataFrame) -> np.ndarray:
    """Return a mask of the rows that have an x, but no z, layer or screen. Flows need none."""
    has_height = frame[["z", "layer", "screen_top"]].notna().any(axis=1)
    return (frame["x"].notna() & ~has_height & (frame["quantity"] != "flow")).to_numpy()


def _check_locations(
    columns: Columns, frame: pd.DataFrame, keep: np.ndarray, has_names: bool
) -> None:
    """Raise InputError for a row whose position is incomplete or contradicts itself.

    A row with a name needs no coordinates, since a model may know it by that name.
    """
    lacks_x_and_y = frame[["x", "y"]].isna().all(axis=1).to_numpy()
    by_name_only = lacks_x_and_y & (frame["name"] != "").to_numpy() & has_names & keep
    needs_coordinates = keep & ~by_name_only
    if needs_coordinates.any():
        columns.require_values(needs_coordinates, {axis: frame[axis].to_numpy() for axis in "xy"})
    if frame["z"][keep].notna().any():
        columns.require_values(keep, {"z": np.where(lacks_z(frame), np.nan, 0)})
    for is_faulty, cause in level_faults(*(frame[key].to_numpy() for key in ("z", *LEVEL_ROLES))):
        faulty = is_faulty & keep
        if faulty.any():
            name = frame["name"].iloc[faulty.argmax()]
            raise InputError(f"{columns.table.where(faulty)}: {name!r} {cause}.")
    if by_name_only.any():
        names = quoted(frame["name"][by_name_only].unique().tolist(), 5)
        columns.notes.append(f"Known by their names alone, with no place here: {names}.")


def _std_with_default(
    columns: Columns, measured: MeasuredValues, keep: np.ndarray, default: float | None
) -> np.ndarray:
    """Return each row's standard deviation, with the user's default where the table gives none."""
    quantities_without_std = measured.quantity.take(np.isnan(measured.std) & keep).texts
    if quantities_without_std:
        columns.settings_used.add("std")
    if default and "flow" in quantities_without_std and len(quantities_without_std) > 1:
        raise InputError(
            f"{columns.table.path}: table.std is one number, and cannot be the error of both flows "
            "and other readings. Give the flows theirs in a std column."
        )
    return np.where(np.isnan(measured.std), default or np.nan, measured.std)


def _restrict_to_time_range(
    columns: Columns, time: np.ndarray, keep: np.ndarray, settings: ReadingSettings
) -> np.ndarray:
    """Return `keep` without the rows outside the user's time range, or before the start."""
    first, last = settings.time_range or (None, None)
    before_start = keep & (time < 0)
    if settings.start is not None and first is None and before_start.any():
        # Loggers often run before a test begins. In any other table, the start is likely wrong.
        if not columns.table.export or not (keep & ~before_start).any():
            raise InputError(
                f"{columns.table.where(before_start)}: this reading is before the start, "
                f"{settings.start}. Correct table.start, or skip such readings with "
                "table.time_range=[0,null]."
            )
        columns.report_skipped(before_start, "from before the start")
        keep = keep & ~before_start
    earliest = -np.inf if first is None else first
    latest = np.inf if last is None else last
    outside = keep & ((time < earliest) | (time > latest))
    if outside.any():
        columns.notes.append(f"Skipped {outside.sum()} row(s) outside table.time_range.")
    return keep & ~outside


def _check_repeats(columns: Columns, frame: pd.DataFrame, keep: np.ndarray) -> None:
    """Warn of several readings at one place and time. `frame` holds only the rows of `keep`.

    If an unused column tells them apart, they are no repeats: that column, perhaps the time, was
    not recognised, and InputError is raised.
    """
    table = columns.table
    keys = [key for key in frame if key not in ("value", "std", "below_limit", "group")]
    is_repeated = frame.duplicated(keys, keep=False).to_numpy()
    if not is_repeated.any():
        return
    table_rows = np.flatnonzero(keep)[is_repeated]
    repeats = frame.loc[is_repeated, keys]
    distinct_count = len(repeats.drop_duplicates())
    distinguishing = []
    for column in columns.unused:
        with_column = repeats.assign(other=table.columns[column].codes[table_rows])
        if len(with_column.drop_duplicates()) > distinct_count:
            distinguishing.append(table.headings[column] or f"column {column + 1}")
    name = repeats["name"].iloc[0]
    line = table.lines[table_rows[0]]
    cause = f"{name!r} has several readings at one place and time, first on line {line}"
    if distinguishing:
        raise InputError(
            f"{table.path}: {cause}, and they differ in {quoted(distinguishing)}, which is not "
            "understood. If that is the time, name it so, with its unit. If they are repeats, "
            "remove that column."
        )
    columns.warn_and_note(
        f"{cause}. Each counts as a reading of its own; check that no column is missing."
    )


def _read_values(columns: Columns, settings: ReadingSettings, *, timed: bool) -> MeasuredValues:
    """Find and read the column of values, which for forecasts is that of their thresholds."""
    reader = settings.value_reader
    if reader.forecasting:
        thresholds = [
            column
            for column in columns.unassigned
            if heading_matches(columns.table.headings[column], _THRESHOLD)
        ]
        if len(thresholds) > 1:
            raise InputError(
                f"{columns.table.path} has several thresholds. Keep one column, and give a row for "
                "each, under a name of its own."
            )
        columns.roles.pop("std", None)
        return reader.read(columns, thresholds[0] if thresholds else None, every_row=True)
    try:
        column = value_column(columns, settings.column, reader.declared_quantity, timed=timed)
    except InputError:
        if settings.values_needed:
            raise
        column = None
    if column is None and settings.values_needed:
        raise InputError(f"{columns.table.path} needs a column named value or head. Rename yours.")
    return reader.read(columns, column, every_row=not settings.values_needed)


def _names_by_position(frame: pd.DataFrame) -> TextCells:
    """Return the names P1, P2 and so on, one for each distinct row of positions."""
    codes = frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()
    return TextCells([f"P{code + 1}" for code in range(codes.max() + 1)], codes)


def _correct_differences(
    columns: Columns, frame: pd.DataFrame, measured: MeasuredValues, minus: dict[str, np.ndarray]
) -> None:
    """Take the unit's offset out of values that are differences, in which it cancels.

    A difference must not have been converted by a datum either, and is refused if it was.
    """
    is_difference = np.any([is_given(values) for values in minus.values()], axis=0)
    was_converted = ~np.isnan(measured.value) & (frame["value"].to_numpy() != measured.value)
    invalid = is_difference & was_converted
    if invalid.any():
        raise InputError(
            f"{columns.table.where(invalid)} is a difference, which has no datum to count from. "
            "Give it as a difference of heads, in a file without depths or a sensor's elevation."
        )
    frame["value"] -= is_difference * measured.unit_offset


def read_readings(path: Path, settings: ReadingSettings) -> pd.DataFrame:
    """Read one file, in metres and seconds, and add to `settings.account` and `settings.zones`.

    The columns are `name, x, y, z, layer, screen_top, screen_bottom, time, value, std, quantity,
    below_limit, model, group`, those that start with `minus_`, and `test` if the file has it.
    """
    # Where each reading was taken.
    columns, wells, names = _open_table(path, settings)
    has_names = names is not None
    frame = _coordinates(columns, wells, names)
    levels_and_labels = _levels_and_labels(
        columns, wells, names or TextCells.repeated("", len(frame))
    )
    frame = frame.assign(**{role: levels_and_labels[role] for role in LEVEL_ROLES})
    if names is None:
        names = _names_by_position(frame)

    # When it was taken, and what is subtracted from it if it is a difference.
    time, zone = elapsed_seconds(columns, settings.start, settings.day_first)
    if zone is not None:
        settings.zones.add(zone)
    minus = read_minus(columns, wells, settings.start, settings.day_first)

    # Its value, as a head where possible.
    measured = _read_values(columns, settings, timed=not np.isnan(time).all())
    datums = Datums(columns, wells, names, settings.datums)
    quantities = measured.quantity.map_texts(datums.converted_quantity)
    if settings.values_needed or settings.value_reader.forecasting:
        frame["value"] = datums.to_heads(measured)
    else:
        frame["value"] = measured.value
    keep = ~np.isnan(measured.value)
    if settings.values_needed:
        columns.report_skipped(~keep & ~measured.had_marker, "without a value")
    else:
        keep = keep | frame[["x", "y"]].notna().any(axis=1).to_numpy()
        keep = keep | (names.map_rows(bool, bool) & has_names)
        columns.report_skipped(~keep, "without a place", doubt=True)
    _correct_differences(columns, frame, measured, minus)
    # Beside readings other than heads, a column of depths says where the samples were taken.
    if "z" not in columns.roles and "head" not in quantities.take(keep).texts:
        frame["z"] = datums.sample_elevations(default=frame["z"].to_numpy())

    frame.insert(0, "name", names.map_rows(str))
    frame.insert(7, "time", time)  # Just before the value.
    if "test" in columns.roles:
        columns.mark_used(columns.roles["test"], "test")
        frame["test"] = columns.table.text(columns.roles["test"]).map_rows(str)
    frame["std"] = _std_with_default(columns, measured, keep & settings.values_needed, settings.std)
    frame = frame.assign(quantity=quantities.map_rows(str), below_limit=measured.below_limit)
    frame = frame.assign(**{role: levels_and_labels[role] for role in LABEL_ROLES}, **minus)

    _check_locations(columns, frame, keep, has_names)
    # These columns are optional, but if one row has a value in them, all must.
    optional = ("time", "std") if settings.values_needed else ("time",)
    required = [key for key in optional if frame[key][keep].notna().any()]
    columns.require_values(keep, {key: frame[key].to_numpy() for key in required})
    keep = _restrict_to_time_range(columns, time, keep, settings)
    frame = frame[keep]
    _check_repeats(columns, frame, keep)
    settings.account += columns.account()
    settings.used |= columns.settings_used
    return frame
