"""The experiment's monitoring network, and a map of heads, as observations."""

from typing import Any, Literal

import numpy as np

from geoinv.case.schema.sections import entries
from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.data.observations import Observations


def map_readings(grid: Grid, values: np.ndarray, std: Any) -> Observations:
    """One steady reading at the centre of each cell that has a value."""
    known = ~np.isnan(values)
    z, y, x = (axis[known] for axis in np.meshgrid(*grid.coordinates().values(), indexing="ij"))
    return Observations(values[known], std, x=x, y=y, z=z if grid.nz > 1 else np.nan)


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
    """`points` are named, or `all` cells, or a number of cells drawn at random.

    Without an interval there is one steady reading at each; `steps` reads at the steps' ends.
    With a `depth`, each point is a well that is read in every layer down to there.
    The readings are repeated in each pumping test.
    """
    grid, times = experiment.grid, np.array([np.nan])
    if interval == "steps":
        if experiment.steps is None or count > len(experiment.steps):
            raise InputError(f"interval=steps needs at least {count} time_steps.")
        times = experiment.steps.cumsum()[:count]
    elif interval is not None:
        times = interval * np.arange(1, count + 1)
    if points == "all" or isinstance(points, int):
        cells = np.flatnonzero(experiment.aquifer.free)
        if points != "all":
            cells = np.random.default_rng(0).permutation(cells)[:points]
        chosen = np.where(np.isin(np.arange(grid.size), cells), 0.0, np.nan).reshape(grid.shape)
        own = map_readings(grid, chosen, std)
        names = [""] * len(own) if points == "all" else [f"P{k + 1}" for k in range(len(own))]
        places = np.column_stack([own.x, own.y, own.z])
    else:
        named = {name: [*point, np.nan][:3] for name, point in entries(points).items()}
        names, places = list(named), np.array([*named.values()]).reshape(-1, 3)
    if depth is not None:
        levels = grid.coordinates()["z"][::-1]
        levels = levels[levels > grid.z0 + grid.nz * grid.dz - depth]
        names, places = list(np.repeat(names, len(levels))), places.repeat(len(levels), axis=0)
        places[:, 2] = np.resize(levels, len(places))
    flow = experiment.section.flow
    wells = entries(flow.wells).values() if flow else []
    rates = [rate for well in wells if isinstance(rate := dict(well)["rate"], dict)]
    tests = list(dict.fromkeys(test for rate in rates for test in rate)) or [""]
    each = len(names) * len(times)
    names, places = names * len(tests), np.tile(places, (len(tests), 1))
    x, y, z = places.repeat(len(times), axis=0).T
    return Observations(
        np.zeros(len(x)),
        std,
        name=np.repeat(names, len(times)),
        x=x,
        y=y,
        z=z,
        time=np.tile(times, len(names)),
        quantity=quantity,
        correlation_time=correlation_time,
        test=np.repeat(tests, each),
    )
