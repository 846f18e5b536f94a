"""Build observations from a case's monitoring network, or from a map of heads.

A monitoring network says only where and when readings are taken. Its observations have values of
zero, which a synthetic experiment replaces by the readings of its truth. A time of NaN marks a
steady reading, and a z of NaN a point with no stated elevation.
"""

from typing import Any, Literal

import numpy as np

from geoinv.case.schema.sections import entries
from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.data.observations import Observations


def map_readings(grid: Grid, values: np.ndarray, std: Any) -> Observations:
    """Return a steady reading at the centre of each cell of `values` `(z, y, x)` that is not NaN.

    Args:
        std: the standard deviation of the readings' errors.
    """
    has_value = ~np.isnan(values)
    centres = np.meshgrid(*grid.coordinates().values(), indexing="ij")
    z, y, x = (coordinate[has_value] for coordinate in centres)
    return Observations(values[has_value], std, x=x, y=y, z=z if grid.nz > 1 else np.nan)


def _reading_times(
    experiment: Any, interval: float | Literal["steps"] | None, count: int
) -> np.ndarray:
    """Return the times of the readings in s, or a single NaN for a steady reading."""
    if interval is None:
        return np.array([np.nan])
    if interval == "steps":
        if experiment.steps is None or count > len(experiment.steps):
            raise InputError(f"interval=steps needs at least {count} time_steps.")
        return experiment.steps.cumsum()[:count]
    return interval * np.arange(1, count + 1)


def _names_and_places(experiment: Any, points: Any, std: float) -> tuple[list[str], np.ndarray]:
    """Return the names of the monitored points, and their x, y and z as `(point, 3)`."""
    if points != "all" and not isinstance(points, int):
        places = {name: [*point, np.nan][:3] for name, point in entries(points).items()}
        return list(places), np.array([*places.values()]).reshape(-1, 3)
    grid = experiment.grid
    cells = np.flatnonzero(experiment.aquifer.free)  # Active, and without a fixed head.
    if points != "all":
        cells = np.random.default_rng(0).permutation(cells)[:points]
    is_monitored = np.isin(np.arange(grid.size), cells)
    readings = map_readings(grid, np.where(is_monitored, 0.0, np.nan).reshape(grid.shape), std)
    if points == "all":
        names = [""] * len(readings)
    else:
        names = [f"P{index + 1}" for index in range(len(readings))]
    return names, np.column_stack([readings.x, readings.y, readings.z])


def _in_every_layer(
    grid: Grid, names: list[str], places: np.ndarray, depth: float
) -> tuple[list[str], np.ndarray]:
    """Repeat each point in every layer whose centre is within `depth` of the top, top first."""
    elevations = grid.coordinates()["z"][::-1]
    top = grid.z0 + grid.nz * grid.dz
    elevations = elevations[elevations > top - depth]
    places = places.repeat(len(elevations), axis=0)
    places[:, 2] = np.resize(elevations, len(places))
    return list(np.repeat(names, len(elevations))), places


def _pumping_tests(experiment: Any) -> list[str]:
    """Return the names of the pumping tests in the wells' rates, or one empty name if none."""
    flow = experiment.section.flow
    wells = entries(flow.wells).values() if flow else []
    names: list[str] = []
    for well in wells:
        rate = dict(well)["rate"]
        if isinstance(rate, dict):  # It has a rate for each test.
            names.extend(rate)
    return list(dict.fromkeys(names)) or [""]


def network(
    experiment: Any,
    correlation_time: float,
    points: Any,
    std: float,
    interval: float | Literal["steps"] | None = None,
    count: int = 1,
    quantity: str = "head",
    depth: float | None = None,
) -> Observations:
    """Return the readings of a monitoring network, with values of zero.

    The readings are repeated in each pumping test, and ordered by test, then point, then time.

    Args:
        experiment: the case's `Experiment`, for its grid, aquifer, time steps and wells.
        correlation_time: how long the errors of a series stay correlated, in s.
        points: coordinates by name, or `all` cells, or a number of cells to draw at random.
        std: the standard deviation of the readings' errors.
        interval: the time between readings in s, or `steps` for the ends of the time steps. Without
            one there is a single steady reading at each point.
        count: the number of readings at each point, if there is an interval.
        depth: in m. With it, each point is a well that is read in every layer down to there.
    """
    grid = experiment.grid
    times = _reading_times(experiment, interval, count)
    names, places = _names_and_places(experiment, points, std)
    if depth is not None:
        names, places = _in_every_layer(grid, names, places, depth)
    tests = _pumping_tests(experiment)
    readings_per_test = len(names) * len(times)
    series_names = names * len(tests)
    series_places = np.tile(places, (len(tests), 1))
    x, y, z = series_places.repeat(len(times), axis=0).T
    return Observations(
        np.zeros(len(x)),
        std,
        name=np.repeat(series_names, len(times)),
        x=x,
        y=y,
        z=z,
        time=np.tile(times, len(series_names)),
        quantity=quantity,
        correlation_time=correlation_time,
        test=np.repeat(tests, readings_per_test),
    )
