"""The sizes of the errors that make the data most probable, found before the inversion.

The model is made linear, so that the data are Gaussian with the covariance `F Fᵀ + Σ`: F is what
the prior can do to the predictions, and Σ the errors'. What no geology could explain is then error.

The sizes are judged on a few readings of each series. In a dense and smooth one, the small steps
between neighbours would outvote the misses of the curve as a whole.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import RunError
from geoinv.data.error_sizes import (
    Errors,
    SeriesGroup,
    Sizes,
    reading_noise,
    series_groups,
    sparse_rows,
)
from geoinv.inversion.gradients import why_no_derivatives
from geoinv.inversion.rml.latent import Latents
from geoinv.inversion.rml.sensitivity import ROUGH
from geoinv.roles.problem import Evaluator

PRIOR_RUNS = 96
_MOST_STEPS, _STEP_SHARES, _SMALL_GAIN = 8, (1.0, 0.6, 0.3, 0.1), 2.0
_REWEIGHINGS, _FAINT_MODE = 6, 1e-4
# Wide log-normal priors, which matter only where the data say nothing.
_MEDIANS = Sizes(noise=1.0, relative_noise=0.002, shared=1.0, relative_shared=0.02)
_LOG_SPREADS = Sizes(noise=2.0, relative_noise=1.5, shared=2.0, relative_shared=1.5)
_SCATTER_SPREAD = 0.2
_FARTHEST = 5.0


@dataclass(frozen=True)
class FittedErrors:
    """
    Attributes:
        sizes: as `Sizes` names them.
        widening: `(observation,)`, by which heavy tails multiply each reading's noise variance.
        curves: `(observation,)`, a fit to the data, of whose signal the relative sizes are shares.
            Shares of the readings themselves would pull the fit low (Peelle's puzzle).
    """

    sizes: dict[str, float]
    widening: Tensor
    curves: Tensor


class _Factored:
    """`F Fᵀ + Σ` by Woodbury's identity. Everything is in units of the stated std."""

    def __init__(
        self, groups: list[SeriesGroup], spread: Tensor, sizes: Sizes, widening: Tensor
    ) -> None:
        self._groups = groups
        self._roots = [torch.linalg.cholesky(g.covariance(sizes, widening)) for g in groups]
        self._spread = self.whitened(spread)
        inner = self._spread.T @ self._spread
        self._inner = torch.linalg.cholesky(inner + torch.eye(len(inner)).to(inner))

    def whitened(self, columns: Tensor) -> Tensor:
        """By Σ alone, from `(observation, column)`, with the rows in the groups' order."""
        parts = []
        for group, root in zip(self._groups, self._roots, strict=True):
            own = columns[group.rows] * group.present[..., None]
            parts.append(torch.linalg.solve_triangular(root, own, upper=False)[group.present])
        return torch.cat(parts)

    def explained(self, white: Tensor) -> Tensor:
        """The likeliest weights of F's columns."""
        return torch.cholesky_solve(self._spread.T @ white, self._inner)

    def resolved(self, directions: Tensor) -> Tensor:
        """The share of each unknown's variance that the data remove, if F's columns are these."""
        left = torch.linalg.solve_triangular(self._inner, directions, upper=False)
        return directions.square().sum(0) - left.square().sum(0)

    def surprise(self, residual: Tensor) -> Tensor:
        """Minus the log probability of the residual, but for a constant."""
        weights = self.explained(white := self.whitened(residual[:, None]))
        squares = (white - self._spread @ weights).square().sum() + weights.square().sum()
        return squares / 2 + sum(
            r.diagonal(0, -2, -1).log().sum() for r in (self._inner, *self._roots)
        )

    def inverse(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse's product with the residual, and its diagonal."""
        white = self.whitened(residual[:, None])
        left = white - self._spread @ self.explained(white)
        through = torch.linalg.solve_triangular(self._inner, self._spread.T, upper=False).T
        product, diagonal = torch.empty_like(residual), torch.empty_like(residual)
        counts = [int(g.present.sum()) for g in self._groups]
        parts = torch.cat([left, through], dim=1).split(counts)
        for g, root, part in zip(self._groups, self._roots, parts, strict=True):
            padded = part.new_zeros(*g.present.shape, part.shape[1])
            padded[g.present] = part
            back = torch.linalg.solve_triangular(root.mT, padded, upper=True)
            own = torch.cholesky_inverse(root).diagonal(0, 1, 2) - back[..., 1:].square().sum(2)
            product[g.rows[g.present]], diagonal[g.rows[g.present]] = (
                back[..., 0][g.present],
                own[g.present],
            )
        return product, diagonal


class _Linear(NamedTuple):
    """`residual` is the data less the linear model's prediction for the prior's mean."""

    spread: Tensor
    residual: Tensor


class _Fit:
    def __init__(self, evaluator: Evaluator, errors: Errors) -> None:
        data = evaluator.problem.observations
        self._errors, self._data = errors, data
        self.widening = torch.ones_like(evaluator.errors.value)
        self._scores = np.zeros(len(_MEDIANS))
        self._rows = sparse_rows(data)
        self._medians, self._spreads = _MEDIANS, _LOG_SPREADS
        if scatter := reading_noise(data, data.value / data.std):
            self._medians = _MEDIANS._replace(noise=scatter, shared=scatter)
            self._spreads = _LOG_SPREADS._replace(noise=_SCATTER_SPREAD)

    def _sizes(self, scores: Tensor) -> Sizes:
        if not self._errors.estimate:
            return Sizes()
        medians, spreads = scores.new_tensor(self._medians), scores.new_tensor(self._spreads)
        return Sizes(*(medians * (scores * spreads).exp()))

    @property
    def sizes(self) -> Sizes:
        return self._sizes(self.widening.new_tensor(self._scores))

    def factored(self, linear: _Linear) -> _Factored:
        return _Factored(self.groups, linear.spread, self.sizes, self.widening)

    def _maximise(self, linear: _Linear) -> None:
        spread, residual, widening = (each[self._rows] for each in (*linear, self.widening))

        def surprise(values: np.ndarray) -> tuple[float, np.ndarray]:
            scores = widening.new_tensor(values).requires_grad_()
            with torch.enable_grad():
                try:
                    whole = _Factored(self._sparse, spread, self._sizes(scores), widening)
                except torch.linalg.LinAlgError:  # Absurd sizes; the search turns back.
                    return 1e30, values
                # A size far too small makes this huge, and its logarithm keeps the steps sane.
                total = whole.surprise(residual) + scores.square().sum() / 2
                total = (total / len(residual)).asinh()
            return float(total.detach()), torch.autograd.grad(total, scores)[0].cpu().numpy()

        bounds = [(-_FARTHEST, _FARTHEST)] * len(self._scores)
        options = {"maxfun": 60, "ftol": 1e-7, "gtol": 0.01 / len(residual)}
        self._scores = minimize(surprise, self._scores, jac=True, bounds=bounds, options=options).x

    def _reweigh(self, linear: _Linear, degrees: float) -> None:
        """A t-distributed error is a Gaussian one of uncertain variance; this is its EM step."""
        usual = torch.empty_like(self.widening)
        for group in self.groups:
            usual[group.rows[group.present]] = group.noise(self.sizes)[group.present]
        for _ in range(_REWEIGHINGS):
            (product, diagonal), own = (
                self.factored(linear).inverse(linear.residual),
                usual * self.widening,
            )
            square = (own * product).square() + (own - own.square() * diagonal).clamp_min(0)
            self.widening = (degrees + square / usual) / (degrees + 1)

    def update(self, linear: _Linear, curves: Tensor) -> None:
        self.curves, values, device = curves, curves.cpu().numpy(), curves.device
        self.groups = series_groups(self._data, values, device)
        self._sparse = series_groups(self._data.take(self._rows), values[self._rows], device)
        degrees = self._errors.degrees_of_freedom
        for _ in range(2 if degrees and self._errors.estimate else 1):
            if self._errors.estimate:
                self._maximise(linear)
            if degrees:
                self._reweigh(linear, degrees)


def _by_derivatives(evaluator: Evaluator, fit: _Fit) -> None:
    """Gauss–Newton steps toward the likeliest field, with the errors fitted anew at each."""
    prior, errors = evaluator.problem.prior, evaluator.errors
    keys = random.member_keys(0, 1, evaluator.problem.device)
    latent = torch.zeros_like(prior.sample_latent(keys).double())
    members, unknowns = (
        {"latent": latent.clone(), "keys": keys},
        Latents(evaluator, latent.shape[1]),
    )
    for _ in range(_MOST_STEPS):
        inputs, _, pull_back, tilting = unknowns.linearisation(members, latent)
        found = unknowns.model.sensitivity(inputs, None, ROUGH)
        if found.predicted.isnan().any():
            raise RunError(
                "The errors cannot be estimated, since the prior's mean field does not run."
            )
        slopes = found.whitened(pull_back(found.rows)).nan_to_num(0.0, 0.0, 0.0)[0]
        sizes, modes = torch.linalg.eigh(slopes @ slopes.T)
        strong = sizes > _FAINT_MODE * float(fit.sizes.noise) ** 2
        strong &= sizes > 1e-14 * sizes[-1]
        lengths, modes = sizes[strong].sqrt(), modes[:, strong]
        spread = modes * lengths if found.basis is None else found.basis @ (modes * lengths)
        directions = (modes / lengths).T @ slopes
        miss = errors.whiten(errors.value - found.predicted)[0]
        fit.update(
            linear := _Linear(spread, miss + spread @ (directions @ latent[0])), found.predicted[0]
        )
        whole = fit.factored(linear)
        tilt = tilting(whole.resolved(directions)[None]) if tilting else 0 * latent
        right = linear.residual + spread @ (directions @ tilt[0])
        aim = whole.explained(whole.whitened(right[:, None])).T @ directions - tilt
        trials = latent + latent.new_tensor(_STEP_SHARES)[:, None] * (aim - latent)
        many = {
            name: values.expand(len(trials), *values.shape[1:]) for name, values in members.items()
        }
        misses = errors.whiten(errors.value - unknowns.model.predict(unknowns.inputs(many, trials)))
        costs = whole.whitened(torch.cat([miss[None], misses]).T).square().sum(0)
        costs = (costs + (torch.cat([latent, trials]) + tilt).square().sum(1)).nan_to_num(torch.inf)
        if costs[0] - costs.min() < _SMALL_GAIN:
            return
        latent = trials[costs.argmin() - 1][None]


def _by_draws(evaluator: Evaluator, fit: _Fit, seed: int) -> None:
    keys = random.derive(
        random.member_keys(seed, PRIOR_RUNS, evaluator.problem.device), "errors fit"
    )
    predicted, errors = evaluator.predict(evaluator.problem.prior.sample(keys)), evaluator.errors
    misses = errors.whiten(errors.value - predicted[~predicted[:, 0].isnan()])
    mean = misses.mean(0)
    linear, curves = _Linear((misses - mean).T / max(len(misses) - 1, 1) ** 0.5, mean), errors.value
    for _ in range(2):
        fit.update(linear, curves)
        whole = fit.factored(linear)
        explained = linear.spread @ whole.explained(whole.whitened(mean[:, None]))
        curves = errors.value - (mean - explained[:, 0]) * errors.std


@torch.no_grad()
def fit_errors(evaluator: Evaluator, errors: Errors, seed: int) -> FittedErrors:
    """The evaluator's own errors must be independent, with the stated std."""
    fit, given = _Fit(evaluator, errors), evaluator.given
    smooth = given.prior.has_independent_latent and not given.prior.unfilled.facies
    if smooth and not why_no_derivatives(given, latent=True):
        _by_derivatives(evaluator, fit)
    else:
        _by_draws(evaluator, fit, seed)
    sizes = {name: float(size) for name, size in fit.sizes._asdict().items()}
    return FittedErrors(sizes, fit.widening, fit.curves)
