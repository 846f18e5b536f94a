"""The value that a time series gives to each time step."""

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import number
from geoinv.simulators.modflow.packages import Package
from geoinv.simulators.modflow.series import Series


def array_series(package: Package, size: int, width: int | None) -> dict[str, Series]:
    """Its series of arrays by name, with values `(time, cell)`."""
    found = {}
    for file in package.attached("tas"):
        with file.reading("A time series"):
            given = {row[0].lower(): row[1].lower() for row in file.rows("attributes")}
            blocks = [block for block in file.blocks if block.name == "time"]
            times = np.array([number(block.heading[0]) for block in blocks])
            arrays = [
                file.array(entries_of(f"top\n{own.body}")["top"], size, width) for own in blocks
            ]
            factor = number(given.get("sfac", "1"))
            found[given["name"]] = Series(given["method"], times, np.array(arrays) * factor)
    return found


def _at(series: Series, time: float) -> np.ndarray:
    times, values = series.times, series.values
    k = max(int(times.searchsorted(time, "right")) - 1, 0)
    if series.method == "stepwise" or k == len(times) - 1:
        return values[k]
    return values[k] + (values[k + 1] - values[k]) * (time - times[k]) / (times[k + 1] - times[k])


def in_step(name: str, series: Series, start: float, end: float) -> np.ndarray:
    """The mean between those times, or for LINEAREND the value at the end."""
    times, slack = series.times, 1e-9 * abs(end)
    first = end if series.method == "linearend" else start
    if (
        not len(times)
        or first < times[0] - slack
        or (series.method != "stepwise" and end > times[-1] + slack)
    ):
        raise InputError(
            f"The time series {name} does not reach from {start:g} to {end:g} in the model's time. "
            "Extend it."
        )
    if first == end:
        return _at(series, end)
    knots = np.concatenate([[start], times[(start < times) & (times < end)], [end]])
    middles = [_at(series, time) for time in (knots[:-1] + knots[1:]) / 2]
    return np.diff(knots) / (end - start) @ np.array(middles)
