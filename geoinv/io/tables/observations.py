"""Reading observations from tables, workbooks and logger exports into one data frame.

Each file is read by `read_readings`. This module lists the files, joins their rows, and thins long
series. The `Key` annotations describe the settings of a case's `table` section, such as
`table.start`, which are the arguments of `read_observations`.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from geoinv.core.exceptions import InputError
from geoinv.core.settings import File, Key, checked
from geoinv.io.tables.columns import ACCOUNT, quoted, warn
from geoinv.io.tables.datums import DatumSettings
from geoinv.io.tables.differences import MINUS_KEYS
from geoinv.io.tables.levels import LABEL_ROLES, LEVEL_ROLES
from geoinv.io.tables.readings import ReadingSettings, lacks_z, read_readings
from geoinv.io.tables.unused_settings import warn_of_unused
from geoinv.io.tables.values import ValueReader
from geoinv.io.tables.wells import read_well_locations
from geoinv.io.text import existing_file

# The files that are read from a folder.
_SUFFIXES = ".csv .tsv .txt .dat .rdb .xlsx .xle .lev .mon .htm .html .sgems .gslib"
# One number for all wells, or a number for each by its name.
_PER_WELL = float | dict[Any, float | None] | None
# Rows that agree in these columns form one time series.
_SERIES_KEYS = ["name", "x", "y", "z", *LEVEL_ROLES, "model", "quantity", "test"]
_SERIES_KEYS += [key for key in MINUS_KEYS if key != "minus_time"]

_Std = Annotated[
    float | None,
    Key(
        "The error of readings that have none: in m, m³/s, °C, or the unit of concentration.",
        above=0,
    ),
]
_Locations = Annotated[
    Any,
    Key(
        "For a file without coordinates: a table of name, x, y and perhaps z, or `{NAME: [x, y]}`. "
        "In a workbook, another sheet will do.",
        written=File | dict[Any, list[float]] | None,
    ),
]
_Start = Annotated[
    Any, Key("When the simulation starts, as `'2024-03-21 14:30'`.", written=str | None)
]
_DayFirst = Annotated[
    bool | None,
    Key(
        "How to read 01/02/2024, if the other dates do not settle it. Dotted dates have the day "
        "first."
    ),
]
_InitialHead = Annotated[
    Any,
    Key(
        "One number, or `{NAME: head}`. Drawdown is subtracted from it, or else stays drawdown.",
        "m",
        written=_PER_WELL,
    ),
]
_Reference = Annotated[
    Any,
    Key(
        "One number, or `{NAME: elevation}`. Depths to water count down from it, and are refused "
        "without it.",
        "m",
        written=_PER_WELL,
    ),
]
_Sensor = Annotated[
    Any,
    Key(
        "One number, or `{NAME: elevation}`. It is added to a logger's levels or pressures.",
        "m",
        written=_PER_WELL,
    ),
]
_TimeRange = Annotated[
    tuple[float | None, float | None] | None,
    Key("Keep only the readings from the first time to the last. Either may be null.", "s"),
]
_Thin = Annotated[
    int | None,
    Key("Keep at most so many readings of each series, with its first and last.", least=2),
]
_Spacing = Annotated[
    Literal["even", "log"],
    Key("Of the readings that `thin` keeps. `log` suits a pumping test, whose start changes fast."),
]


def _files_in_folder(folder: Path, besides: Any, suffixes: str) -> list[Path]:
    """Return a folder's tables and exports sorted by name, and warn of anything else in it.

    Hidden files, Excel's lock files and the file `besides` are passed over silently.
    """
    excluded = Path(besides).resolve() if isinstance(besides, str | os.PathLike) else None
    entries = [
        entry
        for entry in sorted(folder.iterdir())
        if entry.name[0] not in ".~" and entry.resolve() != excluded
    ]
    files = [
        entry
        for entry in entries
        if entry.is_file()
        and entry.suffix.lower() in suffixes.split()
        and entry.stem.lower() != "readme"
    ]
    if not files:
        raise InputError(f"{folder} holds no file that ends in {suffixes}.")
    left_out = [entry.name for entry in entries if entry not in files]
    if left_out:
        warn(f"{folder}: left out {quoted(left_out, 5)}.", doubt=False)
    return files


def observation_files(
    path: str | Path | Sequence[str | Path], besides: Any = None, suffixes: str = _SUFFIXES
) -> list[Path]:
    """Return the files named by a path or a list of paths, each once, with folders expanded.

    If `besides` is a path, such as that of the wells' locations, folders do not give that file.
    `suffixes`, separated by spaces, are those of the files that a folder gives.
    """
    files = []
    for name in [path] if isinstance(path, str | os.PathLike) else path:
        entry = Path(name).expanduser()
        if entry.is_dir():
            files += _files_in_folder(entry, besides, suffixes)
        else:
            files.append(existing_file(entry))
    if not files:
        raise InputError("Give at least one file.")
    return list({file.resolve(): file for file in files}.values())


def _thin_series(frame: pd.DataFrame, max_readings: int, spacing: str) -> pd.DataFrame:
    """Keep, of each series, the readings nearest to times spaced evenly in time or its logarithm.

    No reading is averaged or moved.
    """
    keep = np.zeros(len(frame), bool)
    all_times = frame["time"].to_numpy()
    for rows in frame.groupby(_SERIES_KEYS, sort=False, dropna=False).indices.values():
        rows = rows[np.argsort(all_times[rows], kind="stable")]
        times = all_times[rows]
        if len(rows) > max_readings and times[-1] > times[0]:
            if spacing == "log" and times[-1] > 0:
                # Times up to zero have no logarithm, and count as half the first positive one.
                times = np.log(times.clip(times[times > 0][0] / 2))
            targets = np.linspace(times[0], times[-1], max_readings)
            nearest = np.rint(np.interp(targets, times, np.arange(len(times)))).astype(int)
            rows = rows[nearest]
        keep[rows] = True
    return frame[keep]


def _warn_of_overlaps(files: list[Path], frame: pd.DataFrame) -> None:
    """Warn if two files hold readings of the same series at the same time."""
    keys = [*_SERIES_KEYS, "time", "minus_time"]
    # With the file's index as a column, only repeats within one file are dropped.
    readings = frame[keys].reset_index(level=0).drop_duplicates()
    is_repeat = readings.duplicated(keys).to_numpy()
    if is_repeat.any():
        file_index, name = readings.iloc[is_repeat.argmax(), :2]
        warn(
            f"{files[file_index]} has {is_repeat.sum()} reading(s) of {name!r} at times that "
            "another file has too. Each counts as a reading of its own; remove any copy."
        )


def _join_files(
    files: list[Path], frames: list[pd.DataFrame], settings: ReadingSettings
) -> pd.DataFrame:
    """Join the files' rows, after checking that the files are consistent with each other.

    The first level of the result's index is the position of each row's file in `files`.
    """
    if len(settings.zones) > 1:
        raise InputError("The files are in different time zones. Give table.start its zone too.")
    frame = pd.concat(frames, keys=range(len(files)))
    frame["test"] = frame["test"].fillna("") if "test" in frame else ""
    for key in ("z", "time", "std") if settings.values_needed else ("z", "time"):
        missing = frame[key].isna()
        if key == "z":
            missing = missing & lacks_z(frame)
        if missing.any() and frame[key].notna().any():
            file_index = missing.idxmax()[0]
            raise InputError(f"{files[file_index]} has no {key}, but the other files have.")
    if len(files) > 1:
        with_default_std = set(frame["quantity"][frame["std"] == settings.std])
        if settings.values_needed and "flow" in with_default_std and len(with_default_std) > 1:
            warn("table.std is the error of both flows, in m³/s, and other readings.")
        _warn_of_overlaps(files, frame)
    return frame


def drop_blank_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the optional columns that no row uses, and number the rows from 0."""
    optional = ("z", *LEVEL_ROLES, "test", *LABEL_ROLES, *MINUS_KEYS)
    blank = [key for key in optional if (frame[key].isna() | (frame[key] == "")).all()]
    if not frame["below_limit"].any():
        blank.append("below_limit")
    return frame.drop(columns=blank).reset_index(drop=True)


@checked
def read_observations(
    path: str | Path | Sequence[str | Path],
    *,
    std: _Std = None,
    locations: _Locations = None,
    start: _Start = None,
    day_first: _DayFirst = None,
    quantity: Annotated[str | None, Key("What the values are, if the file does not say.")] = None,
    unit: Annotated[str | None, Key("Their unit, such as `ft`, if the file does not say.")] = None,
    column: Annotated[str | None, Key("The heading of the values, if several could be.")] = None,
    initial_head: _InitialHead = None,
    reference_elevation: _Reference = None,
    sensor_elevation: _Sensor = None,
    time_range: _TimeRange = None,
    thin: _Thin = None,
    spacing: _Spacing = "even",
    sheet: Annotated[str | None, Key("For a workbook with several tables of readings.")] = None,
    values_needed: bool = True,
    test: Annotated[str | int | None, Key("Keep only the rows of this pumping test.")] = None,
) -> pd.DataFrame:
    """Read observations into a table of `name, x, y, time, value, std`, in metres and seconds.

    `path` is a file, a folder of them, or a list of either. The rows keep the files' order.

    The table also has `z`, `layer`, `screen_top`, `screen_bottom`, `model`, `group` and `test`
    where given, `quantity` if that is not always head, and `below_limit` if any value is a
    detection limit. Flows are in m³/s.

    A `time` or `std` that the files lack is NaN. Rows without a value are skipped, unless
    `values_needed` is false. Whatever is skipped, left out or unused is named in a warning, and
    `attrs["account"]` says how each column was understood.
    """
    files = observation_files(path, locations)
    wells = read_well_locations(locations)
    settings = ReadingSettings(
        wells=wells,
        value_reader=ValueReader(quantity, unit),
        std=std,
        start=start,
        day_first=day_first,
        column=column,
        sheet=sheet,
        datums=DatumSettings(initial_head, reference_elevation, sensor_elevation),
        time_range=time_range,
        values_needed=values_needed,
        one_file=len(files) == 1,
        test=None if test is None else str(test),
    )
    frame = _join_files(files, [read_readings(file, settings) for file in files], settings)
    if frame.empty:
        raise InputError(f"No reading lies in table.time_range, {list(time_range or ())} s.")
    if thin is not None:
        count_before = len(frame)
        frame = _thin_series(frame, thin, spacing)
        settings.account.append(f"Thinned from {count_before:,} readings to {len(frame):,}.")
    given = {
        "locations": locations,
        "start": start,
        "day_first": day_first,
        "sheet": sheet,
        "test": test,
    }
    if frame["time"].isna().all():
        given |= {"time_range": time_range, "thin": thin}
    if thin is None and spacing != "even":
        given["spacing"] = spacing
    if values_needed:
        given |= {"std": std, "quantity": quantity, **settings.datums._asdict()}
    warn_of_unused(given, settings.used)
    frame = drop_blank_columns(frame)
    if (frame["quantity"] == "head").all():
        frame = frame.drop(columns=["quantity"])
    frame.attrs[ACCOUNT] = [*settings.account, *wells.account]
    return frame
