"""Reading the rows to forecast."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from geoinv.io.tables.columns import ACCOUNT
from geoinv.io.tables.datums import Elevations
from geoinv.io.tables.observations import observation_files, without_blanks
from geoinv.io.tables.readings import Settings, read_readings
from geoinv.io.tables.values import ValueReader
from geoinv.io.tables.wells import read_places


def read_forecasts(
    path: str | Path | Sequence[str | Path],
    *,
    locations: Any = None,
    start: Any = None,
    day_first: bool | None = None,
    reference_elevation: Any = None,
) -> pd.DataFrame:
    """A table like that of `read_observations`, with no `value` or `std`, and a `threshold` that
    is NaN where there is none. `with_forecasts` settles any `quantity` that the file leaves open.
    """
    files, places = observation_files(path, locations), read_places(locations)
    settings = Settings(
        places,
        ValueReader(None, None, forecasting=True),
        None,
        start,
        day_first,
        None,
        None,
        Elevations(None, reference_elevation, None),
        None,
        False,
        one_file=len(files) == 1,
    )
    frame = pd.concat([read_readings(file, settings) for file in files])
    frame["test"] = frame["test"].fillna("") if "test" in frame else ""
    frame = without_blanks(frame).drop(columns=["std", "below_limit"], errors="ignore")
    frame = frame.rename(columns={"value": "threshold"})
    frame.attrs[ACCOUNT] = settings.account
    return frame
