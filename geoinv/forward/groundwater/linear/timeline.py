"""Time integration of single decaying modes, `c' + λc = q(t)` from `c(0) = 0`.

Linear flow, `M h' + A h = b(t)`, separates into such modes. Each has a decay rate λ, in 1/s, and is
driven by a rate `q`, such as that of a well, which is constant within each step. The solver finds
the modes from a factorisation of `A + σM`. The *shift* σ, in 1/s, is chosen here, since it must
suit the times that are asked for. Times are in s.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import checked_steps, finite_series, step_rates

# Beyond this many exact steps, a sum over the changes of rate may replace the recurrence.
_MANY_TIMES = 128


def share_shift(timelines: "list[Timeline]") -> float:
    """Give all the timelines one shift, so that they can share a factorisation, and return it.

    It is 2 over the geometric mean of the shortest and longest time scales that the output shows.
    """
    longest = max(timeline.longest_scale for timeline in timelines)
    shortest = max(min(timeline.shortest_scale for timeline in timelines), 1e-6 * longest)
    shift = 2 / np.sqrt(shortest * longest)
    for timeline in timelines:
        timeline.shift = shift
    return shift


def _step_ends(times: np.ndarray, steps: Any, changes: np.ndarray) -> np.ndarray:
    """Return 0 and the end of each step that is needed to reach all the `times`."""
    if times.min() < 0:
        raise InputError(f"Time {times.min():g} is before the start of the simulation at 0.")
    if steps is not None:
        ends = np.concatenate([[0.0], checked_steps(steps).cumsum()])
        if times.max() > ends[-1] * (1 + 1e-9):
            raise InputError(
                f"Time {times.max():g} is after the last time step, which ends at "
                f"{ends[-1]:g}. Lengthen the time steps, or set them to null for exact "
                "integration."
            )
    else:
        ends = np.unique(np.concatenate([[0.0, times.max() or 1.0], times, changes]))
    return ends[: max(2, ends.searchsorted(times.max()) + 1)]


class Timeline:
    """Integrates modes up to some times: exactly, or by backward Euler as MODFLOW does.

    With steps, rates are averaged over each step and results interpolated between step ends.

    Args:
        times: at which the modes are wanted.
        steps: the lengths of the backward Euler steps, or None for exact integration.
        changes: the times at which any rate changes.

    Attributes:
        stepped: whether `steps` were given.
        lengths: of the steps, which without `steps` end at each time and change of rate.
        step_of_time, share_of_step: `(time,)`, in which step each time lies and how far along it.
        shortest_scale: the least delay from a change of rate to a later time. With `steps`, a delay
            counts as at least the length of that time's step.
        longest_scale: the end of the last step.
        shift: σ, which `share_shift` may replace.
    """

    def __init__(self, times: Any, steps: Any, changes: np.ndarray, device: torch.device) -> None:
        times = finite_series("times", times)
        self.stepped = steps is not None
        self._step_ends = ends = _step_ends(times, steps, changes)
        lengths = np.diff(ends)
        step = (ends.searchsorted(times) - 1).clip(0, len(lengths) - 1)
        self.lengths = torch.tensor(lengths, device=device)
        self.step_of_time = torch.tensor(step, device=device)
        self.share_of_step = torch.tensor((times - ends[step]) / lengths[step], device=device)

        # With many times and few changes of rate, a sum over the changes is far less work.
        starts = np.unique(np.append(changes, 0.0))
        starts_in_run = starts[starts < ends[-1]]
        self._since_changes: Tensor | None = None  # (change, time), and 0 before the change.
        if not self.stepped and len(lengths) > max(_MANY_TIMES, 16 * len(starts_in_run)):
            since_changes = (times - starts_in_run[:, None]).clip(0)
            self._since_changes = torch.tensor(since_changes, device=device)
            self._step_of_change = torch.tensor(ends.searchsorted(starts_in_run), device=device)

        delays = times - starts[(starts.searchsorted(times) - 1).clip(0)]
        if self.stepped:
            delays = np.maximum(delays, lengths[step])
        self.shortest_scale = delays[delays > 0].min(initial=ends[-1])
        self.longest_scale = ends[-1]
        self.shift = share_shift([self])

    def rates(self, schedule: np.ndarray) -> np.ndarray:
        """Return the mean rate in each step, for a schedule `(change, 2)` of starts and rates."""
        return step_rates(self._step_ends, schedule)

    def response(self, decay: Tensor, rates: Tensor) -> Tensor:
        """Return the value `c` of each mode at each time, `(member, mode, time)`.

        Args:
            decay: λ, `(member, mode)`, for each member of an ensemble.
            rates: `q` in each step, `(step,)`.
        """
        if self._since_changes is not None:
            return self._by_superposition(decay, rates, self._since_changes)
        return self._by_recurrence(decay, rates)

    def _by_superposition(self, decay: Tensor, rates: Tensor, since_changes: Tensor) -> Tensor:
        """Sum `rise * (1 - exp(-λt)) / λ` over the rises of the rate, with `t` since each."""
        decay = decay.clamp_min(1e-30)[..., None]
        new_rates = rates[self._step_of_change]
        rises = new_rates.diff(prepend=new_rates.new_zeros(1))
        by_change = (
            (decay * -elapsed).expm1_().mul_(-rise)
            for rise, elapsed in zip(rises, since_changes, strict=True)
        )
        return sum(by_change) / decay

    def _by_recurrence(self, decay: Tensor, rates: Tensor) -> Tensor:
        """Integrate from step to step, and interpolate between the ends of the steps."""
        # A step retains one share of the value before it, and gains another of its own inflow.
        lengths = self.lengths[:, None, None]
        exponent = (decay * lengths).clamp_min(1e-30)
        if self.stepped:
            retained = gained = (1 + exponent).reciprocal()
        else:
            retained = (-exponent).exp()
            gained = -(-exponent).expm1() / exponent
        modes = rates[:, None, None] * lengths * gained
        # The recurrence c[n] = retained[n] c[n-1] + modes[n], in log(steps) vector operations.
        stride = 1
        while stride < len(lengths):
            retained_later = retained[stride:]
            modes[stride:].add_(retained_later * modes[:-stride])
            retained_later.copy_(retained_later * retained[:-stride])
            stride *= 2
        at_step_ends = torch.nn.functional.pad(modes, (0, 0, 0, 0, 1, 0))
        before = at_step_ends.index_select(0, self.step_of_time)
        after = at_step_ends.index_select(0, self.step_of_time + 1)
        return before.lerp_(after, self.share_of_step[:, None, None]).permute(1, 2, 0)
