"""Reading a table of forecasts: the places and times at which the model is to predict a value."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from geoinv.io.tables.columns import ACCOUNT
from geoinv.io.tables.datums import DatumSettings
from geoinv.io.tables.observations import drop_blank_columns, observation_files
from geoinv.io.tables.readings import ReadingSettings, read_readings
from geoinv.io.tables.unused_settings import warn_of_unused
from geoinv.io.tables.values import ValueReader
from geoinv.io.tables.wells import read_well_locations


def read_forecasts(
    path: str | Path | Sequence[str | Path],
    *,
    locations: Any = None,
    start: Any = None,
    day_first: bool | None = None,
    reference_elevation: Any = None,
) -> pd.DataFrame:
    """Read the places and times to forecast, in metres and seconds.

    The result is like that of `read_observations`, but has no `value` or `std`. It has a
    `threshold` to compare each forecast with, which is NaN where there is none. Any `quantity` that
    the file leaves open is settled later, by `with_forecasts`.

    Args:
        path: a file, a folder of files, or a list of either.
        locations: for files without coordinates, a table of name, x and y, or `{NAME: [x, y]}`.
        start: when the simulation starts, as `'2024-03-21 14:30'`, for files with dates.
        day_first: whether 01/02/2024 is in February, if the other dates do not settle it.
        reference_elevation: what thresholds that are depths to water count down from, in m. It is
            one number, or `{NAME: elevation}`.
    """
    files = observation_files(path, locations)
    settings = ReadingSettings(
        wells=read_well_locations(locations),
        value_reader=ValueReader(quantity=None, unit=None, forecasting=True),
        std=None,
        start=start,
        day_first=day_first,
        column=None,
        sheet=None,
        datums=DatumSettings(
            initial_head=None, reference_elevation=reference_elevation, sensor_elevation=None
        ),
        time_range=None,
        values_needed=False,
        one_file=len(files) == 1,
    )
    frame = pd.concat([read_readings(file, settings) for file in files])
    given = {
        "locations": locations,
        "start": start,
        "day_first": day_first,
        "reference_elevation": reference_elevation,
    }
    warn_of_unused(given, settings.used)
    frame["test"] = frame["test"].fillna("") if "test" in frame else ""
    frame = drop_blank_columns(frame).drop(columns=["std", "below_limit"], errors="ignore")
    frame = frame.rename(columns={"value": "threshold"})
    frame.attrs[ACCOUNT] = settings.account
    return frame
