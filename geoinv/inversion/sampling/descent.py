"""Batched L-BFGS in the latent, which brings Markov chains to the data before they sample.

The latent is the standard normal vector from which the prior builds a field. Every member has its
own search, and all advance together, so that each iteration is one batch of forward runs. A step
that fails Armijo's test is refused, and the member tries a shorter one in the next iteration.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.inversion.sampling.hamiltonian import ChainPoints, GradientFunction, where_accepted

_HISTORY_LENGTH = 12  # The curvature pairs that L-BFGS keeps.
_SUFFICIENT_GAIN = 1e-4  # Armijo's constant: the share of its predicted gain that a step must make.
_BACKTRACK = 0.3  # The factor on the step length after a refusal.
_LONGEST_STEP = 0.5  # In prior standard deviations of any one entry.
_NEGLIGIBLE_GAIN = 1e-3  # A gain in log density that is not worth a run.


class _CurvaturePair(NamedTuple):
    """One earlier step of each member, and what it showed of the curvature.

    Attributes:
        step: `(member, latent)`.
        gradient_drop: `(member, latent)`, the gradient before the step minus that after it.
        inverse_curvature: `(member, 1)`, one over their dot product, or 0 to ignore the pair.
    """

    step: Tensor
    gradient_drop: Tensor
    inverse_curvature: Tensor


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return each member's dot product, `(member, 1)`."""
    return (first * second).sum(1, keepdim=True)


def _search_direction(gradient: Tensor, history: list[_CurvaturePair], scale: Tensor) -> Tensor:
    """Return the gradient times L-BFGS's inverse Hessian, by the two-loop recursion.

    `scale`, `(member, 1)`, is the inverse Hessian that the history starts from.
    """
    direction = gradient
    coefficients = []
    for pair in reversed(history):
        coefficient = pair.inverse_curvature * _dot(pair.step, direction)
        coefficients.append(coefficient)
        direction = direction - coefficient * pair.gradient_drop
    direction = scale * direction
    for pair, coefficient in zip(history, reversed(coefficients), strict=True):
        correction = pair.inverse_curvature * _dot(pair.gradient_drop, direction)
        direction = direction + (coefficient - correction) * pair.step
    return direction


def descend(
    gradient_at: GradientFunction, points: ChainPoints, allowed_violations: Tensor, max_runs: int
) -> tuple[ChainPoints, int]:
    """Maximise each member's log likelihood less half its squared distance from its start.

    Each member is held to its own start and not to zero, so the members stay as far apart as the
    data let them.

    Args:
        points: where the members start.
        allowed_violations: `(member,)`, how many hard data each may violate.
        max_runs: the most forward runs of each member.

    Returns:
        The points reached, and the number of runs that each member made.
    """
    start = points["latent"]
    members = torch.arange(len(allowed_violations), device=allowed_violations.device)

    def objective_and_gradient(at: ChainPoints) -> tuple[Tensor, Tensor]:
        offset = at["latent"] - start
        return at["fit"][:, None] - _dot(offset, offset) / 2, at["gradient"] - offset

    history: list[_CurvaturePair] = []
    step_length = scale = torch.ones_like(start[:, :1])
    for runs_made in range(max_runs):
        objective, gradient = objective_and_gradient(points)
        direction = _search_direction(gradient, history, scale)
        shortening = (_LONGEST_STEP / direction.abs().amax(1, keepdim=True)).clamp_max(1)
        step = direction * step_length * shortening
        predicted_gain = _dot(step, gradient)
        if (predicted_gain < _NEGLIGIBLE_GAIN).all():
            return points, runs_made

        latent = points["latent"] + step
        likelihood = gradient_at(latent, members)
        trial = likelihood._asdict() | {"latent": latent}
        new_objective, new_gradient = objective_and_gradient(trial)
        accepted = new_objective > objective + _SUFFICIENT_GAIN * predicted_gain
        accepted &= (likelihood.violations <= allowed_violations)[:, None]

        gradient_drop = gradient - new_gradient
        curvature = _dot(step, gradient_drop)
        informative = accepted & (curvature > 1e-12)
        pair = _CurvaturePair(step, gradient_drop, torch.where(informative, 1 / curvature, 0))
        history = [*history, pair][-_HISTORY_LENGTH:]
        scale = torch.where(informative, curvature / _dot(gradient_drop, gradient_drop), scale)
        step_length = torch.where(
            accepted, (step_length / _BACKTRACK).clamp_max(1), step_length * _BACKTRACK
        )
        points = where_accepted(accepted[:, 0], trial, points)
    return points, max_runs
