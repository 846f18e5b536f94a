"""Place the times of observations among a MODFLOW 6 simulation's stress periods and time steps."""

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.clock import bracket
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.running.process import RunFailedError


def reading_times(simulation: ParsedSimulation, observations: Observations) -> np.ndarray:
    """Return each observation's time in seconds from the simulation's start, `(observation,)`.

    If the simulation is one steady period, an observation without a time is read at its end. Times
    that lie outside the simulation, or seem to be in the wrong unit, raise `InputError`.
    """
    step_ends = np.concatenate(simulation.steps).cumsum()
    end_time = step_ends[-1]
    labels = observations.labels()
    tests = sorted(set(observations.test) - {""})
    if len(tests) > 1:
        raise InputError(
            f"The observations are of the tests {', '.join(tests)}, but a MODFLOW simulation has "
            "one clock. Give every time from its start, without a test."
        )
    has_no_time = np.isnan(observations.time)
    is_one_steady_period = len(simulation.steady) == 1 and simulation.steady[0]
    if has_no_time.any() and not is_one_steady_period:
        raise InputError(
            f"{labels[has_no_time.argmax()]} has no time, but the simulation has several."
        )
    times = np.where(has_no_time, end_time, observations.time)
    is_outside = (times < 0) | (times > end_time * (1 + 1e-6))
    if is_outside.any():
        row = is_outside.argmax()
        raise InputError(
            f"{labels[row]} is at {times[row]:g} s, but the simulation "
            f"runs from 0 to {end_time:g} s. Give the time's unit in its heading, as 'time (d)'."
        )
    # Times in the model's unit, such as days, that were read as seconds all fall very early.
    if simulation.seconds != 1 and len(step_ends) > 1 and 0 < times.max() < step_ends[0] / 10:
        raise InputError(
            f"Every observation is within {times.max():g} s of the start, and the model is in "
            f"{simulation.time_unit}. Give the time's unit in its heading, as 'time (d)'."
        )
    return times.clip(0, end_time)


def in_steady_periods(simulation: ParsedSimulation, times: np.ndarray) -> np.ndarray:
    """Return whether each time, in seconds, is in a steady stress period.

    A time at the end of a period belongs to that period, even if rounding puts it slightly later.
    """
    period_ends = np.cumsum([steps.sum() for steps in simulation.steps])
    periods = period_ends.searchsorted(times * (1 - 1e-9)).clip(0, len(period_ends) - 1)
    return np.array(simulation.steady)[periods]


def between_steps(
    saved_times: np.ndarray, times: np.ndarray, stepwise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how to interpolate a run's output to `times`, which have the unit of `saved_times`.

    For each time, the result has the index of the saved time before it, the index of the one after
    it, and the weight of the later one. Output that ends too early raises `RunFailedError`.

    Args:
        saved_times: the ascending times at which MODFLOW saved output.
        stepwise: bool for each time, true for a flow or a steady head. Such a value holds for the
            whole of its time step, and is not interpolated.
    """
    last_saved = saved_times[-1] if len(saved_times) else 0
    if not len(saved_times) or last_saved < times.max() * (1 - 1e-6):
        raise RunFailedError(f"its output ends at time {last_saved:g}")
    return bracket(saved_times, times, stepwise)
