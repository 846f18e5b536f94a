"""Minimise a sum of squares by Levenberg–Marquardt, on the model itself or on a surrogate.

Points lie on the unit cube, with each parameter's range mapped to 0–1, and its faces are the
bounds. Jacobians come from one-sided finite differences. A boolean mask `free`, `(parameter,)`,
marks the parameters that may change, which are the continuous ones.
"""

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

_FIRST_DAMPING = 1e-2  # Dampings are shares of the largest curvature.
_HOPELESS_DAMPING = 1e3  # Beyond this, the search ends.
_FEWEST_DAMPINGS_TRIED = 3  # In one batch.
_SURROGATE_ITERATIONS = 4
_SURROGATE_DIFFERENCE_STEP = 1e-4


def difference_points(point: Tensor, free: Tensor, step: float) -> Tensor:
    """Return one point for each `free` parameter, with it moved by `step` toward the middle."""
    return point + (step * torch.where(point > 0.5, -1.0, 1.0) * free).diag()[free]


def difference_jacobian(points: Tensor, point: Tensor, changes: Tensor) -> Tensor:
    """Return the Jacobian `(residual, parameter)` at `point`, with zeros where a run failed.

    Each of the `points` differs from it in one parameter, and `changes` are the resulting changes
    in the residuals, `(point, residual)`.
    """
    steps = points - point
    return changes.nan_to_num(0.0).T @ (steps / steps.square().sum(1, keepdim=True))


def damped_points(
    jacobian: Tensor, residuals: Tensor, point: Tensor, dampings: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Return the end of the step from `point` for each of the `dampings`, `(damping, parameter)`.

    A damping is a share of the largest curvature. Steps are clipped to the bounds `low` and
    `high`, and a parameter that presses against its bound stays there.
    """
    gradient = residuals @ jacobian
    pressed = ((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0))
    left, singular, right = torch.linalg.svd(jacobian * ~pressed, full_matrices=False)
    gains = singular / (singular.square() + dampings[:, None] * singular[0].square() + 1e-300)
    return (point - (gains * (residuals @ left)) @ right).clamp(low, high)


def descend(
    residuals: Callable[[Tensor], Tensor], point: Tensor, free: Tensor, reach: float
) -> Tensor:
    """Return a point with a lower sum of squares if there is one, within `reach` along each axis.

    `residuals` maps `(point, parameter)` to `(point, residual)`. It must be cheap, such as a
    surrogate, because every iteration tries a wide range of dampings.
    """
    if not free.any():
        return point
    low = (point - reach * free).clamp_min(0)
    high = (point + reach * free).clamp_max(1)
    dampings = 10 ** point.new_tensor(range(-8, 2))
    for _ in range(_SURROGATE_ITERATIONS):
        neighbours = difference_points(point, free, _SURROGATE_DIFFERENCE_STEP)
        values = residuals(torch.cat([point[None], neighbours]))
        jacobian = difference_jacobian(neighbours, point, values[1:] - values[0])
        stepped = damped_points(jacobian, values[0], point, dampings, low, high)
        candidates = torch.cat([point[None], stepped])
        point = candidates[residuals(candidates).square().sum(1).argmin()]
    return point


@dataclass(frozen=True, kw_only=True)
class Descent:
    """What Levenberg–Marquardt remembers while a batch is being run.

    Attributes:
        seen: the number of runs before that batch.
        base: the index of the run that the differences and the steps start from.
        damping: if the batch is a Jacobian's differences, the damping to go on with.
        jacobian: if the batch is of steps, the Jacobian that gave them, `(residual, parameter)`.
        dampings: if the batch is of steps, the damping of each.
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

    It starts from the middle of the parameters' ranges, or from the best of `initial` runs, and
    discrete parameters keep their first values. A batch of runs is either a whole Jacobian or the
    steps of several dampings. The search ends early once no step helps.
    """

    step: Annotated[
        float,
        Key("The finite difference, as a share of each parameter's range.", above=0, most=0.5),
    ] = 0.005

    local = True
    memory_type = Descent

    def check(self, space: Space, *, fitted: bool, constraints: int) -> None:
        """Refuse a problem with constraints, without observations, or with nothing continuous."""
        super().check(space, fitted=fitted, constraints=constraints)
        all_discrete = space.size < np.inf
        if not fitted or all_discrete:
            raise PairingError("Levenberg–Marquardt needs observations and a continuous parameter.")

    def first_design(self, space: Space, seed: int) -> Tensor:
        """Return a Latin hypercube of `initial` points, or else just the middle of the cube."""
        if self.initial:
            return super().first_design(space, seed)
        return torch.full((1, len(space)), 0.5, dtype=torch.float64, device="cpu")

    def propose(
        self, trials: Trials, memory: Descent | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Return the differences for a new Jacobian, or damped steps, or nothing at the end."""
        units = trials.units
        residuals = trials.outputs
        free = trials.space.column("bins", units) == 0

        def differences_at(base: int, damping: float) -> Proposal:
            points = difference_points(units[base], free, self.step)
            return points, Descent(seen=len(trials), base=base, damping=damping)

        if memory is None:
            return differences_at(trials.best, _FIRST_DAMPING)
        base = memory.base
        new_runs = slice(memory.seen, None)
        damping = _FIRST_DAMPING if memory.damping is None else memory.damping
        if memory.dampings:
            # The last batch was of steps: move to the best one, or else damp more strongly.
            costs = trials.costs[new_runs].nan_to_num(torch.inf)[: len(memory.dampings)]
            if costs.min() < (1 - 1e-6) * trials.costs[base]:
                best_step = int(costs.argmin())
                return differences_at(memory.seen + best_step, memory.dampings[best_step] / 3)
            damping = memory.dampings[-1] * 100
        if damping > _HOPELESS_DAMPING:
            return units[:0], memory
        jacobian = memory.jacobian
        if jacobian is None:
            # The caller may have added runs of other points, which are no differences.
            is_difference = (units[new_runs] - units[base]).abs().gt(1e-12).sum(1) == 1
            changes = residuals[new_runs][is_difference] - residuals[base]
            jacobian = difference_jacobian(units[new_runs][is_difference], units[base], changes)
        dampings = damping * np.logspace(-1, 1, max(count, _FEWEST_DAMPINGS_TRIED))
        points = damped_points(
            jacobian,
            residuals[base],
            units[base],
            units.new_tensor(dampings),
            low=torch.zeros_like(units[0]),
            high=torch.ones_like(units[0]),
        )
        memory = Descent(seen=len(trials), base=base, jacobian=jacobian, dampings=dampings.tolist())
        return points, memory
