"""The experiment's monitoring network, and a map of heads, as observations."""

from typing import Any

import numpy as np

from geoinv.case.sections import entries
from geoinv.core.errors import InputError, number, positive, whole_number
from geoinv.core.grid import Grid
from geoinv.core.observations import Observations


def map_readings(grid: Grid, values: np.ndarray, std: Any) -> Observations:
    """One steady reading at the centre of each cell that has a value."""
    known = ~np.isnan(values)
    z, y, x = (axis[known] for axis in np.meshgrid(*grid.coordinates().values(), indexing="ij"))
    return Observations(values[known], std, x=x, y=y, z=z if grid.nz > 1 else np.nan)


def named_points(points: Any) -> dict[str, list[float]]:
    """Each as x, y and z, which may be NaN."""
    places = {}
    for name, point in entries(points).items():
        if not isinstance(point, list) or len(point) not in (2, 3):
            raise InputError(f"point {name} must be [x, y] or [x, y, z], not {point!r}.")
        places[name] = [*(number(f"point {name}", value) for value in point), np.nan][:3]
    return places


def network(
    experiment: Any,
    correlation_time: float,
    points: Any,
    std: float,
    interval: float | str | None = None,
    count: int = 1,
    quantity: str = "head",
    depth: float | None = None,
) -> Observations:
    """`points` are named, or `all` cells, or a number of cells drawn at random.

    Without an interval there is one steady reading at each; `steps` reads at the steps' ends.
    With a `depth`, each point is a well that is read in every layer down to there.
    """
    grid, times = experiment.grid, np.array([np.nan])
    if interval == "steps":
        if experiment.steps is None or whole_number("count", count) > len(experiment.steps):
            raise InputError(f"interval=steps needs at least {count} time_steps.")
        times = experiment.steps.cumsum()[:count]
    elif interval is not None:
        times = positive("interval", interval) * np.arange(1, whole_number("count", count) + 1)
    if points == "all" or isinstance(points, int):
        cells = np.flatnonzero(experiment.aquifer.free)
        if points != "all":
            cells = np.random.default_rng(0).permutation(cells)[: whole_number("points", points)]
        chosen = np.where(np.isin(np.arange(grid.size), cells), 0.0, np.nan).reshape(grid.shape)
        own = map_readings(grid, chosen, std)
        names = [""] * len(own) if points == "all" else [f"P{k + 1}" for k in range(len(own))]
        places = np.column_stack([own.x, own.y, own.z])
    else:
        named = named_points(points)
        names, places = list(named), np.array([*named.values()]).reshape(-1, 3)
    if depth is not None:
        levels = grid.coordinates()["z"][::-1]
        levels = levels[levels > grid.z0 + grid.nz * grid.dz - positive("depth", depth)]
        names, places = list(np.repeat(names, len(levels))), places.repeat(len(levels), axis=0)
        places[:, 2] = np.resize(levels, len(places))
    x, y, z = places.repeat(len(times), axis=0).T
    return Observations(
        np.zeros(len(x)), std, name=np.repeat(names, len(times)), x=x, y=y, z=z,
        time=np.tile(times, len(names)), quantity=quantity, correlation_time=correlation_time,
    )  # fmt: skip
