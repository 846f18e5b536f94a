"""Time in a groundwater model: its steps, its schedules, and the moments at which it is read.

Each pumping test runs on its own clock from time 0. Before that comes the initial state, which is
either given or is each member's steady state without pumping. Times are in seconds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked

# A time may pass the end of a step by this share, through rounding, and still belong to it.
_ROUNDING = 1e-9


@checked
def time_steps(
    duration: Annotated[float, Key("The time that the steps fill.", "s", above=0)],
    count: Annotated[int, Key("The number of steps.", least=1)],
    growth: Annotated[float, Key("Each step is this many times the one before.", above=0)] = 1.0,
) -> np.ndarray:
    """Return `count` step lengths that fill `duration`, each `growth` times the one before."""
    lengths = float(growth) ** np.arange(count, dtype=float)
    return lengths * (float(duration) / lengths.sum())


def finite_series(name: str, values: Any) -> np.ndarray:
    """Return a list of numbers as an array, or refuse it by that name."""
    try:
        series = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        series = np.empty(0)
    if series.ndim != 1 or not len(series) or not np.isfinite(series).all():
        raise InputError(f"{name} must be a list of finite numbers.")
    return series


def checked_steps(steps: Any) -> np.ndarray:
    """Return the lengths of time steps as an array, and refuse any that is not positive."""
    lengths = finite_series("steps", steps)
    if lengths.min() <= 0:
        raise InputError("Every time step must be positive.")
    return lengths


def step_rates(step_ends: np.ndarray, schedule: np.ndarray) -> np.ndarray:
    """Return a schedule's mean between each two of the times `step_ends`.

    The schedule is `(change, 2)` start times and values, and is 0 before its first start.
    """
    knots = np.append(schedule[:, 0], max(step_ends[-1], schedule[-1, 0]) + 1)
    volume = np.concatenate([[0.0], (np.diff(knots) * schedule[:, 1]).cumsum()])
    return np.diff(np.interp(step_ends, knots, volume)) / np.diff(step_ends)


def bracket(
    saved: np.ndarray, times: np.ndarray, stepwise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices of the `saved` times before and after each time, and the later's share.

    A value that is `stepwise`, such as a flow, holds for the whole of its time step, and so is
    taken from the later one alone.
    """
    after = saved.searchsorted(times * (1 - _ROUNDING)).clip(0, len(saved) - 1)
    before = (after - 1).clip(0)
    lengths = saved[after] - saved[before]
    share = ((times - saved[before]) / np.where(lengths > 0, lengths, np.inf)).round(9).clip(0, 1)
    share[stepwise | (lengths == 0)] = 1
    return np.where(share == 1, after, before), np.where(share == 0, before, after), share


class Phase(IntEnum):
    """The kinds of state in which a model can be read."""

    INITIAL = 0  # The initial heads as they were given, which need no solver.
    SETTLED = 1  # The steady state without pumping, from which all tests start.
    STEADY = 2  # The steady state of a test, with its wells pumping.
    TIMED = 3  # A time on a test's clock.


class Moments(NamedTuple):
    """States of a model, as arrays of one shape.

    Attributes:
        phase: the `Phase` of each.
        test: the name of its pumping test, or empty.
        step, time: if it is timed, the index of its time step and its time; or else 0.
    """

    phase: np.ndarray
    test: np.ndarray
    step: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, phase: Any, test: Any, step: Any = 0, time: Any = 0.0) -> "Moments":
        """Return moments from values that broadcast, with whatever a phase ignores cleared."""
        phase, test, step, time = np.broadcast_arrays(phase, np.asarray(test, str), step, time)
        timed = phase == Phase.TIMED
        return cls(
            phase.astype(int),
            np.where(phase >= Phase.STEADY, test, ""),
            np.where(timed, step, 0),
            np.where(timed, time, 0.0),
        )

    def take(self, index: Any) -> "Moments":
        return Moments(*(values[index] for values in self))


@dataclass(frozen=True)
class Clock:
    """How a model passes through time.

    Attributes:
        steps: the lengths of the time steps. With None, linear flow is integrated exactly.
        steady: true for each step without storage, as in MODFLOW's steady stress periods.
        settles_first: whether the tests start from the steady state without pumping.
    """

    steps: np.ndarray | None = None
    steady: np.ndarray | None = None
    settles_first: bool = False

    @property
    def step_ends(self) -> np.ndarray:
        """Return 0 and then the time at the end of each step."""
        assert self.steps is not None
        return np.concatenate([[0.0], self.steps.cumsum()])

    @property
    def start(self) -> Phase:
        """Return the phase from which the tests start."""
        return Phase.SETTLED if self.settles_first else Phase.INITIAL

    def locate(
        self, tests: np.ndarray, times: np.ndarray, stepwise: np.ndarray, *, continuous: bool
    ) -> tuple[Moments, Moments, np.ndarray]:
        """Return the moments before and after each time, and the share of the later one.

        A time of NaN is the test's steady state. A `stepwise` reading is taken at the end of its
        time step. A `continuous` solver gives heads at any time, and so needs only the later one.
        """
        timeless = np.isnan(times)
        if self.steps is None or timeless.all():
            phase = np.where(timeless, Phase.STEADY, Phase.TIMED)
            moments = Moments.of(phase, tests, 0, times)
            return moments, moments, np.ones(len(times))

        ends = self.step_ends
        times = times.clip(0, ends[-1])
        if self.steady is not None:
            stepwise = stepwise | self.steady[ends[1:].searchsorted(times * (1 - _ROUNDING))]
        before, after, share = bracket(ends, times, stepwise)
        if not self.settles_first:
            # Given heads are no solution, so they have no flows; the first step's stand in.
            after = np.where(stepwise, after.clip(1), after)

        def at_end(index: np.ndarray) -> Moments:
            phase = np.where(index > 0, Phase.TIMED, self.start)
            return Moments.of(phase, tests, index - 1, ends[index])

        if not continuous:
            return at_end(before), at_end(after), share
        moments = Moments.of(
            np.where(stepwise & (after == 0), self.start, Phase.TIMED),
            tests,
            (after - 1).clip(0),
            np.where(stepwise, ends[after], times),
        )
        return moments, moments, np.ones(len(times))


@dataclass(frozen=True)
class Schedule:
    """A number that changes in time, and multiplies or shifts one column of a boundary's rows.

    Attributes:
        name: of the well or boundary, for messages.
        column: the one that it changes.
        by_test: `(change, 2)` start times and values for each pumping test, or under "" for all.
            The value is 0 before the first start, and in a test that is not named.
        shifts: whether the value is added to the column, as to a stage, and does not multiply it.
        pumps: whether it is 0 in the steady state from which the tests start, as a well's rate is.
    """

    name: str
    column: str
    by_test: Mapping[str, np.ndarray]
    shifts: bool = False
    pumps: bool = False

    def in_test(self, test: str) -> np.ndarray | None:
        """Return the start times and values in a test, or None if it is off there."""
        return self.by_test.get(test, self.by_test.get(""))

    def constant_in(self, test: str) -> float:
        """Return its one value in a test of steady flow."""
        changes = self.in_test(test)
        if changes is None:
            return 0.0
        if len(changes) > 1:
            raise InputError(
                f"Steady flow needs a constant rate or level, not a schedule: {self.name} changes "
                "in time, but no observation has a time."
            )
        return float(changes[0, 1])

    def at(self, moments: Moments, clock: Clock) -> np.ndarray:
        """Return its value at each moment, which in a time step is the step's mean."""
        values = np.zeros(len(moments.phase))
        for test in np.unique(moments.test).tolist():
            changes = self.in_test(test)
            if changes is None:
                continue
            in_test = moments.test == test
            starts, levels = changes[:, 0], np.append(0.0, changes[:, 1])
            if not self.pumps:
                values[in_test] = levels[starts.searchsorted(0.0, "right")]
            if (steady := in_test & (moments.phase == Phase.STEADY)).any():
                values[steady] = self.constant_in(test)
            if not (timed := in_test & (moments.phase == Phase.TIMED)).any():
                continue
            if clock.steps is None:
                # A reading at the time of a change still has the value from before it.
                values[timed] = levels[starts.searchsorted(moments.time[timed].clip(1e-300))]
                continue
            ends = clock.step_ends
            means = step_rates(ends, changes)
            # Within one entry the mean is its value exactly, so that those steps share their rows.
            entry = starts.searchsorted(ends[:-1], "right")
            unchanged = entry == starts.searchsorted(ends[1:])
            means[unchanged] = levels[entry[unchanged]]
            values[timed] = means[moments.step[timed]]
        return values
