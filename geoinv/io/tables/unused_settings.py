"""Warnings for the settings of a table that were given, but changed nothing.

Such a setting usually means that a file was not understood as its user expects: an elevation for
depths to count from goes unused if the depths were taken for heads.
"""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from geoinv.io.tables.columns import warn

# Why each setting can go unused.
_REASONS = {
    "std": "every reading has a std in its table",
    "locations": "the table's x and y go first, and are not these",
    "start": "no time is counted from a date",
    "day_first": "no column holds dates",
    "quantity": "every row states its quantity",
    "initial_head": "no value is read as a drawdown. If they are, name their column so",
    "reference_elevation": "no value is read as a depth to water. If they are depths, name their "
    "column so",
    "sensor_elevation": "no value is read as a height above a sensor",
    "time_range": "the readings have no times",
    "thin": "the readings have no times",
    "spacing": "table.thin is not given",
    "sheet": "no file is a workbook",
    "test": "no column names the tests, so all rows are kept",
}


def warn_of_unused(given: Mapping[str, Any], used: Collection[str]) -> None:
    """Issue a warning for each setting that is not None, and is not among those `used`."""
    for key, value in given.items():
        if value is not None and key not in used:
            warn(f"table.{key} is not used: {_REASONS[key]}.")


@contextmanager
def used_elsewhere(keys: Collection[str]) -> Iterator[None]:
    """Withhold the warnings for these settings, which also serve more than this table."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", rf"table\.(?:{'|'.join(keys)}) is not used")
        yield
