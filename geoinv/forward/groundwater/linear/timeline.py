"""Time integration of single decaying modes, `c' + λc = q(t)` from `c(0) = 0`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import checked_steps, finite_series, step_rates

_MANY_TIMES = 128


def share_shift(timelines: "list[Timeline]") -> float:
    """Give all one pole, between the fastest and slowest time scales that the output can show."""
    longest = max(own.scales[1] for own in timelines)
    shortest = max(min(own.scales[0] for own in timelines), 1e-6 * longest)
    shift = 2 / np.sqrt(shortest * longest)
    for own in timelines:
        own.shift = shift
    return shift


class Timeline:
    """Gives modes at `times`: exactly, or by backward Euler over `steps` as MODFLOW does.

    With steps, rates are averaged over each step and results interpolated between step ends.

    Attributes:
        lengths: of the steps, which without `steps` end at each time and change of rate.
        step, share: in which step each time lies, and how far along it.
    """

    def __init__(self, times: Any, steps: Any, changes: np.ndarray, device: torch.device) -> None:
        times, self.stepped = finite_series("times", times), steps is not None
        if times.min() < 0:
            raise InputError(f"Time {times.min():g} is before the start of the simulation at 0.")
        if self.stepped:
            nodes = np.concatenate([[0.0], checked_steps(steps).cumsum()])
            if times.max() > nodes[-1] * (1 + 1e-9):
                raise InputError(
                    f"Time {times.max():g} is after the last time step, which ends at "
                    f"{nodes[-1]:g}. Lengthen the time steps, or set them to null for exact "
                    "integration."
                )
        else:
            nodes = np.unique(np.concatenate([[0.0, times.max() or 1.0], times, changes]))
        self._nodes = nodes[: max(2, nodes.searchsorted(times.max()) + 1)]
        lengths = np.diff(self._nodes)
        step = (self._nodes.searchsorted(times) - 1).clip(0, len(lengths) - 1)
        self.lengths, self.step, self.share = (
            torch.tensor(values, device=device)
            for values in (lengths, step, (times - self._nodes[step]) / lengths[step])
        )
        starts = np.unique(np.append(changes, 0.0))
        # With many times and few changes of rate, a sum over the changes is far less work.
        early, self._lags = starts[starts < self._nodes[-1]], None
        if not self.stepped and len(lengths) > max(_MANY_TIMES, 16 * len(early)):
            self._lags = torch.tensor((times - early[:, None]).clip(0), device=device)
            self._changes = torch.tensor(self._nodes.searchsorted(early), device=device)
        lags = times - starts[(starts.searchsorted(times) - 1).clip(0)]
        lags = np.maximum(lags, lengths[step]) if self.stepped else lags
        shortest = lags[lags > 0].min(initial=self._nodes[-1])
        self.scales = shortest, self._nodes[-1]
        self.shift = share_shift([self])

    def rates(self, schedule: np.ndarray) -> np.ndarray:
        return step_rates(self._nodes, schedule)

    def response(self, decay: Tensor, rates: Tensor) -> Tensor:
        """Modes `(member, mode, time)` with `decay` rates `(member, mode)`."""
        if self._lags is not None:
            decay, levels = decay.clamp_min(1e-30)[..., None], rates[self._changes]
            pairs = zip(levels.diff(prepend=levels.new_zeros(1)), self._lags, strict=True)
            return sum((decay * -lags).expm1_().mul_(-rise) for rise, lags in pairs) / decay
        lengths = self.lengths[:, None, None]
        scaled = (decay * lengths).clamp_min(1e-30)
        kept = (1 + scaled).reciprocal() if self.stepped else (-scaled).exp()
        gained = kept if self.stepped else -(-scaled).expm1() / scaled
        modes = rates[:, None, None] * lengths * gained
        # The recurrence c[n] = kept[n] c[n-1] + modes[n], in log(steps) vector operations.
        reach = 1
        while reach < len(lengths):
            late = kept[reach:]
            modes[reach:].add_(late * modes[:-reach])
            late.copy_(late * kept[:-reach])
            reach *= 2
        modes = torch.nn.functional.pad(modes, (0, 0, 0, 0, 1, 0))
        before, after = (modes.index_select(0, self.step + k) for k in (0, 1))
        return before.lerp_(after, self.share[:, None, None]).permute(1, 2, 0)
