"""Time steps, and schedules of rates."""

from typing import Annotated, Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked


@checked
def time_steps(
    duration: Annotated[float, Key("The time that the steps fill.", "s", above=0)],
    count: Annotated[int, Key("The number of steps.", least=1)],
    growth: Annotated[float, Key("Each step is this many times the one before.", above=0)] = 1.0,
) -> np.ndarray:
    """`count` step lengths that fill `duration`, each `growth` times the one before."""
    lengths = float(growth) ** np.arange(count, dtype=float)
    return lengths * (float(duration) / lengths.sum())


def finite_series(name: str, values: Any) -> np.ndarray:
    try:
        series = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        series = np.empty(0)
    if series.ndim != 1 or not len(series) or not np.isfinite(series).all():
        raise InputError(f"{name} must be a list of finite numbers.")
    return series


def checked_steps(steps: Any) -> np.ndarray:
    lengths = finite_series("steps", steps)
    if lengths.min() <= 0:
        raise InputError("Every time step must be positive.")
    return lengths


def step_rates(nodes: np.ndarray, schedule: np.ndarray) -> np.ndarray:
    """The mean rate between the times `nodes`, for `(change, 2)` start times and rates."""
    knots = np.append(schedule[:, 0], max(nodes[-1], schedule[-1, 0]) + 1)
    volume = np.concatenate([[0.0], (np.diff(knots) * schedule[:, 1]).cumsum()])
    return np.diff(np.interp(nodes, knots, volume)) / np.diff(nodes)
