"""Read and write MODFLOW 6 time series (TS6 files).

A row of a boundary package may give the name of a time series in place of a number, such as a
pumping rate or a stage. The series stand in separate files, which the package's options name.

A series has one of three methods. STEPWISE holds each value until the next time, and LINEAR
interpolates; a time step takes the mean of either. LINEAREND interpolates too, but a step takes the
value at its end. Times and values here are in the model's units.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.blocks import NO_VALUE, block_text, line_of, number
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import PackageFile


class Series(NamedTuple):
    """One time series, in the model's units.

    Attributes:
        method: how MODFLOW interpolates it: `stepwise`, `linear` or `linearend`.
        times, values: `(time,)`. The values include the file's scale factor, SFAC.
    """

    method: str
    times: np.ndarray
    values: np.ndarray


def series_text(series_by_name: Mapping[str, Series]) -> str:
    """Return the text of a TS6 file that holds several series with the same times."""
    all_series = list(series_by_name.values())
    table = np.column_stack([all_series[0].times, *(series.values for series in all_series)])
    records = "".join(line_of(map(repr, row)) for row in table.tolist())
    attributes = line_of(["NAMES", *series_by_name])
    attributes += line_of(["METHODS", *(series.method for series in all_series)])
    return block_text("ATTRIBUTES", attributes) + block_text("TIMESERIES", records)


def checked_method(word: str) -> str:
    """Return a method of interpolation in lower case, or raise `ValueError`."""
    if word.lower() not in ("stepwise", "linear", "linearend"):
        raise ValueError(f"{word} is not STEPWISE, LINEAR or LINEAREND")
    return word.lower()


def _attributes(file: PackageFile) -> list[tuple[str, str, float]]:
    """Return the name, the method and the scale factor of each series in a TS6 file."""
    names: list[str] = []
    by_keyword: dict[str, list[str]] = {}
    for keyword, *words in file.rows("attributes"):
        keyword = keyword.lower()
        if keyword in ("name", "names"):
            names = words
        elif keyword in ("method", "sfac"):  # One word holds for all, and the rest are ignored.
            by_keyword[keyword] = words[:1] * len(names)
        elif keyword in ("methods", "sfacs"):
            by_keyword[keyword.removesuffix("s")] = words
    factors = by_keyword.get("sfac", ["1"] * len(names))
    return [
        (folded(name), checked_method(by_keyword["method"][index]), number(factors[index]))
        for index, name in enumerate(names)
    ]


def series_of(package: PackageFile) -> dict[str, Series]:
    """Return every time series in a package's TS6 files, by its name in lower case."""
    series_by_name = {}
    for file in package.attached("ts"):
        with file.reading("A time series"):
            attributes = _attributes(file)
            # Each row has a time, and then a value for each series.
            rows = file.rows("timeseries")
            table = np.array([list(map(number, row[: len(attributes) + 1])) for row in rows])
            for column, (name, method, scale_factor) in enumerate(attributes, start=1):
                has_value = np.abs(table[:, column]) != NO_VALUE
                values = table[has_value, column] * scale_factor
                series_by_name[name] = Series(method, table[has_value, 0], values)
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
