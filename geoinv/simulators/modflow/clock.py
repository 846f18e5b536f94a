"""Observations' times on a simulation's clock."""

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.clock import bracket
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.running.process import RunFailedError


def reading_times(simulation: Modflow6Simulation, observations: Observations) -> np.ndarray:
    """In seconds. An observation without a time is of the end of a steady simulation."""
    ends, labels = np.concatenate(simulation.steps).cumsum(), observations.labels()
    if len(tests := sorted(set(observations.test) - {""})) > 1:
        raise InputError(
            f"The observations are of the tests {', '.join(tests)}, but a MODFLOW simulation has "
            "one clock. Give every time from its start, without a test."
        )
    timeless = np.isnan(observations.time)
    if timeless.any() and not (len(simulation.steady) == 1 and simulation.steady[0]):
        raise InputError(
            f"{labels[timeless.argmax()]} has no time, but the simulation has several."
        )
    times = np.where(timeless, ends[-1], observations.time)
    if (outside := (times < 0) | (times > ends[-1] * (1 + 1e-6))).any():
        raise InputError(
            f"{labels[outside.argmax()]} is at {times[outside.argmax()]:g} s, but the simulation "
            f"runs from 0 to {ends[-1]:g} s. Give the time's unit in its heading, as 'time (d)'."
        )
    if simulation.seconds != 1 and len(ends) > 1 and 0 < times.max() < ends[0] / 10:
        raise InputError(
            f"Every observation is within {times.max():g} s of the start, and the model is in "
            f"{simulation.time_unit}. Give the time's unit in its heading, as 'time (d)'."
        )
    return times.clip(0, ends[-1])


def in_steady_periods(simulation: Modflow6Simulation, times: np.ndarray) -> np.ndarray:
    ends = np.cumsum([steps.sum() for steps in simulation.steps])
    return np.array(simulation.steady)[ends.searchsorted(times * (1 - 1e-9)).clip(0, len(ends) - 1)]


def between_steps(
    saved: np.ndarray, times: np.ndarray, stepwise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each time, the places in `saved` before and after it, and the share of the later one.

    A flow or a steady head is `stepwise`: it holds for the whole of its time step.
    """
    if not len(saved) or saved[-1] < times.max() * (1 - 1e-6):
        raise RunFailedError(f"its output ends at time {saved[-1] if len(saved) else 0:g}")
    return bracket(saved, times, stepwise)
