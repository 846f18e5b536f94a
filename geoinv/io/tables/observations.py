"""Reading observations."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from geoinv.core.exceptions import InputError
from geoinv.core.settings import File, Key, checked
from geoinv.io.tables.columns import ACCOUNT, quoted, warn
from geoinv.io.tables.datums import Elevations
from geoinv.io.tables.differences import MINUS
from geoinv.io.tables.levels import LABELS, LEVELS
from geoinv.io.tables.readings import Settings, lacks_z, read_readings
from geoinv.io.tables.values import ValueReader
from geoinv.io.tables.wells import read_places
from geoinv.io.text import existing_file

_SUFFIXES = ".csv .tsv .txt .dat .rdb .xlsx .xle .lev .mon .htm .html .sgems .gslib"
_PER_WELL = float | dict[Any, float | None] | None
_SERIES = ["name", "x", "y", "z", *LEVELS, "model", "quantity", "test"]
_SERIES += [key for key in MINUS if key != "minus_time"]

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


def observation_files(path: str | Path | Sequence[str | Path], besides: Any = None) -> list[Path]:
    """Folders give the tables and exports in them, by name, but not the file `besides`."""
    files = []
    for name in [path] if isinstance(path, str | os.PathLike) else path:
        if not (folder := Path(name).expanduser()).is_dir():
            files.append(existing_file(folder))
            continue
        other = Path(besides).resolve() if isinstance(besides, str | os.PathLike) else None
        inside = [
            p for p in sorted(folder.iterdir()) if p.name[0] not in ".~" and p.resolve() != other
        ]
        own = [
            p
            for p in inside
            if p.is_file() and p.suffix.lower() in _SUFFIXES.split() and p.stem.lower() != "readme"
        ]
        if not own:
            raise InputError(f"{folder} holds no file that ends in {_SUFFIXES}.")
        if others := [p.name for p in inside if p not in own]:
            warn(f"{folder}: left out {quoted(others, 5)}.")
        files += own
    if not files:
        raise InputError("Give at least one file of observations.")
    return list({file.resolve(): file for file in files}.values())


def _thinned(frame: pd.DataFrame, most: int, spacing: str) -> pd.DataFrame:
    """Of each series, the readings nearest to evenly spaced times. None is averaged or moved."""
    kept, times = np.zeros(len(frame), bool), frame["time"].to_numpy()
    for rows in frame.groupby(_SERIES, sort=False, dropna=False).indices.values():
        rows = rows[np.argsort(times[rows], kind="stable")]
        own = times[rows]
        if len(rows) > most and own[-1] > own[0]:
            logarithmic = spacing == "log" and own[-1] > 0
            own = np.log(own.clip(own[own > 0][0] / 2)) if logarithmic else own
            wanted = np.linspace(own[0], own[-1], most)
            rows = rows[np.rint(np.interp(wanted, own, np.arange(len(own)))).astype(int)]
        kept[rows] = True
    return frame[kept]


def _combined(files: list[Path], frames: list[pd.DataFrame], settings: Settings) -> pd.DataFrame:
    if len(settings.zones) > 1:
        raise InputError("The files are in different time zones. Give table.start its zone too.")
    frame = pd.concat(frames, keys=range(len(files)))
    frame["test"] = frame["test"].fillna("") if "test" in frame else ""
    for key in ("z", "time", "std"):
        lacking = frame[key].isna() & (lacks_z(frame) if key == "z" else True)
        if lacking.any() and frame[key].notna().any() and (key != "std" or settings.values_needed):
            raise InputError(
                f"{files[lacking.idxmax()[0]]} has no {key}, but the other files have."
            )
    if len(files) > 1:
        filled = set(frame["quantity"][frame["std"] == settings.std])
        if settings.values_needed and "flow" in filled and len(filled) > 1:
            warn("table.std is the error of both flows, in m³/s, and other readings.")
        readings = frame[[*_SERIES, "time", "minus_time"]].reset_index(level=0).drop_duplicates()
        if (again := readings.duplicated([*_SERIES, "time", "minus_time"]).to_numpy()).any():
            file, name = readings.iloc[again.argmax(), :2]
            warn(
                f"{files[file]} has {again.sum()} reading(s) of {name!r} at times that another "
                "file has too. Each counts as a reading of its own; remove any copy."
            )
    return frame


def without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Less the further columns that say nothing."""
    further = ("z", *LEVELS, "test", *LABELS, *MINUS)
    blank = [key for key in further if (frame[key].isna() | (frame[key] == "")).all()]
    blank += ["below_limit"] * (not frame["below_limit"].any())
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
    """A table with `name, x, y, time, value, std`, in the files' row order, in metres and seconds.

    `path` is a file, a folder of them, or a list of either. The table also has `z`, `layer`,
    `screen_top`, `screen_bottom`, `model`, `group` and `test` where given, `quantity` if that is
    not always head, and `below_limit` if any value is a detection limit. Flows are in m³/s.
    A `time` or `std` that the files lack is NaN. Rows without a value are skipped, unless
    `values_needed` is false. Whatever is skipped or left out is named in a warning, and
    `attrs["account"]` says how each column was understood.
    """
    files, places = observation_files(path, locations), read_places(locations)
    settings = Settings(
        places,
        ValueReader(quantity, unit),
        std,
        start,
        day_first,
        column,
        sheet,
        Elevations(initial_head, reference_elevation, sensor_elevation),
        time_range,
        values_needed,
        one_file=len(files) == 1,
        test=None if test is None else str(test),
    )
    frame = _combined(files, [read_readings(file, settings) for file in files], settings)
    if frame.empty:
        raise InputError(f"No reading lies in table.time_range, {list(time_range or ())} s.")
    if thin is not None:
        count, frame = len(frame), _thinned(frame, thin, spacing)
        settings.account.append(f"Thinned from {count:,} readings to {len(frame):,}.")
    frame = without_blanks(frame)
    frame = frame.drop(columns=["quantity"] * bool((frame["quantity"] == "head").all()))
    frame.attrs[ACCOUNT] = [*settings.account, *places.account]
    return frame
