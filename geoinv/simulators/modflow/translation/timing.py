"""Find the value that a MODFLOW 6 time series gives to each time step, as MODFLOW does.

A series has one of three methods. STEPWISE holds each value until the next time, and LINEAR
interpolates; a step takes the mean of either. LINEAREND interpolates too, but a step takes the
value at its end. Times and values here are in the model's units.
"""

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import number
from geoinv.simulators.modflow.packages import PackageFile
from geoinv.simulators.modflow.series import Series


def array_series(package: PackageFile, size: int, width: int | None) -> dict[str, Series]:
    """Return a package's time-array series (TAS6) by lower-case name, with values `(time, cell)`.

    Args:
        size: the number of cells in a layer.
        width: the number of columns of a DIS grid, or None for any other.
    """
    series_by_name = {}
    for file in package.attached("tas"):
        with file.reading("A time series"):
            attributes = {row[0].lower(): row[1].lower() for row in file.rows("attributes")}
            blocks = [block for block in file.blocks if block.name == "time"]
            times = np.array([number(block.heading[0]) for block in blocks])
            arrays = []
            for block in blocks:
                # The array in a TIME block has no name, so it is lent one for the parser.
                entry = entries_of(f"top\n{block.body}")["top"]
                arrays.append(file.array(entry, size, width))
            scale_factor = number(attributes.get("sfac", "1"))
            series = Series(attributes["method"], times, np.array(arrays) * scale_factor)
            series_by_name[attributes["name"]] = series
    return series_by_name


def _value_at(series: Series, time: float) -> np.ndarray:
    """Return a series' value at one time. Its last value holds from then on."""
    times, values = series.times, series.values
    before = max(int(times.searchsorted(time, "right")) - 1, 0)
    if series.method == "stepwise" or before == len(times) - 1:
        return values[before]
    after = before + 1
    rise = values[after] - values[before]
    return values[before] + rise * (time - times[before]) / (times[after] - times[before])


def in_step(name: str, series: Series, start: float, end: float) -> np.ndarray:
    """Return a series' mean from `start` to `end`, or for LINEAREND its value at `end`.

    A series that does not cover the step raises `InputError`, which calls it by `name`.
    """
    times = series.times
    tolerance = 1e-9 * abs(end)
    earliest_needed = end if series.method == "linearend" else start
    if (
        not len(times)
        or earliest_needed < times[0] - tolerance
        or (series.method != "stepwise" and end > times[-1] + tolerance)
    ):
        raise InputError(
            f"The time series {name} does not reach from {start:g} to {end:g} in the model's time. "
            "Extend it."
        )
    if earliest_needed == end:  # This is LINEAREND, or a step of no length.
        return _value_at(series, end)
    # Between two knots the series is constant or linear, so its mean is its value halfway.
    knots = np.concatenate([[start], times[(start < times) & (times < end)], [end]])
    halfway_values = [_value_at(series, time) for time in (knots[:-1] + knots[1:]) / 2]
    weights = np.diff(knots) / (end - start)
    return weights @ np.array(halfway_values)
