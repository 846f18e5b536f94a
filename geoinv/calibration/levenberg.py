"""Levenberg–Marquardt within bounds, on the model itself or on a surrogate of its residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.trials import Proposal, SearchMethod, Trials
from geoinv.core.exceptions import PairingError
from geoinv.core.settings import Key, checked
from geoinv.roles.space import Space

_FIRST_DAMPING, _FEWEST_TRIED, _HOPELESS = 1e-2, 3, 1e3
_SURROGATE_ROUNDS, _SURROGATE_STEP = 4, 1e-4


def nudged(point: Tensor, free: Tensor, step: float) -> Tensor:
    """One point for each `free` parameter, moved toward the middle of the cube."""
    return point + (step * torch.where(point > 0.5, -1.0, 1.0) * free).diag()[free]


def slopes(points: Tensor, point: Tensor, changes: Tensor) -> Tensor:
    """`(residual, parameter)`, from the `changes` at nudged `points`; 0 where a run failed."""
    steps = points - point
    return changes.nan_to_num(0.0).T @ (steps / steps.square().sum(1, keepdim=True))


def damped_points(
    jacobian: Tensor, residuals: Tensor, point: Tensor, dampings: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """One for each damping, a share of the largest curvature. What presses on a bound stays."""
    gradient = residuals @ jacobian
    pressed = ((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0))
    u, s, v = torch.linalg.svd(jacobian * ~pressed, full_matrices=False)
    gains = s / (s.square() + dampings[:, None] * s[0].square() + 1e-300)
    return (point - (gains * (residuals @ u)) @ v).clamp(low, high)


def descend(
    residuals: Callable[[Tensor], Tensor], point: Tensor, free: Tensor, reach: float
) -> Tensor:
    """Toward the least sum of squares of cheap `residuals`, within `reach` along each side."""
    low, high = (point - reach * free).clamp_min(0), (point + reach * free).clamp_max(1)
    dampings = 10 ** point.new_tensor(range(-8, 2))
    for _ in range(_SURROGATE_ROUNDS * bool(free.any())):
        near = nudged(point, free, _SURROGATE_STEP)
        values = residuals(torch.cat([point[None], near]))
        tried = damped_points(
            slopes(near, point, values[1:] - values[0]), values[0], point, dampings, low, high
        )
        tried = torch.cat([point[None], tried])
        point = tried[residuals(tried).square().sum(1).argmin()]
    return point


@dataclass(frozen=True, kw_only=True)
class Descent:
    """
    Attributes:
        seen, base: the count of runs at the last proposal, and the run that the steps start from.
        damping: to go on with, while the runs of a Jacobian are out.
        jacobian, dampings: `(residual, parameter)`, and those tried with it, while steps are out.
    """

    seen: int
    base: int
    damping: float | None = None
    jacobian: Tensor | None = None
    dampings: list[float] | None = None


@checked
@dataclass(frozen=True)
class LevenbergMarquardt(SearchMethod):
    """Least squares by finite differences, for `calibrate`.

    From the middle of the box, or the best of `initial` runs. Discrete parameters stay there.

    A batch is either a whole Jacobian or several dampings. It ends early once no step helps.
    """

    step: Annotated[
        float,
        Key("The finite difference, as a share of each parameter's range.", above=0, most=0.5),
    ] = 0.005

    local, memory_type = True, Descent

    def check(self, space: Space, *, fitted: bool, constraints: int) -> None:
        super().check(space, fitted=fitted, constraints=constraints)
        if not fitted or space.size < np.inf:
            raise PairingError("Levenberg–Marquardt needs observations and a continuous parameter.")

    def first_design(self, space: Space, seed: int) -> Tensor:
        middle = torch.full((1, len(space)), 0.5, dtype=torch.float64, device="cpu")
        return super().first_design(space, seed) if self.initial else middle

    def propose(
        self, trials: Trials, memory: Descent | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        units, outputs = trials.units, trials.outputs
        free, seen = trials.space.column("bins", units) == 0, len(trials)

        def probes(base: int, damping: float) -> Proposal:
            return nudged(units[base], free, self.step), Descent(
                seen=seen, base=base, damping=damping
            )

        if memory is None:
            return probes(trials.best, _FIRST_DAMPING)
        new, base = slice(memory.seen, None), memory.base
        damping = _FIRST_DAMPING if memory.damping is None else memory.damping
        if memory.dampings:
            costs = trials.costs[new].nan_to_num(torch.inf)[: len(memory.dampings)]
            if costs.min() < (1 - 1e-6) * trials.costs[base]:
                best = int(costs.argmin())
                return probes(memory.seen + best, memory.dampings[best] / 3)
            damping = memory.dampings[-1] * 100
        if damping > _HOPELESS:
            return units[:0], memory
        jacobian = memory.jacobian
        if jacobian is None:
            alone = (units[new] - units[base]).abs().gt(1e-12).sum(1) == 1
            jacobian = slopes(units[new][alone], units[base], outputs[new][alone] - outputs[base])
        dampings = damping * np.logspace(-1, 1, max(count, _FEWEST_TRIED))
        cube = torch.zeros_like(units[0]), torch.ones_like(units[0])
        points = damped_points(
            jacobian, outputs[base], units[base], units.new_tensor(dampings), *cube
        )
        return points, Descent(seen=seen, base=base, jacobian=jacobian, dampings=dampings.tolist())
