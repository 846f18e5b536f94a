"""Estimate the sizes of the observations' errors from the data, before the inversion.

The errors have four `Sizes`: the noise of each reading and a model error that the readings of a
series share, each with an absolute and a relative part. The estimate is the set of sizes that
makes the data most probable.

The forward model is linearised, so that the data are Gaussian with the covariance `F Fᵀ + Σ`. The
columns of F, the "prior factor", span what the prior can do to the predictions, and Σ is the
errors' covariance. What no geology could explain is then error. F comes from the Jacobian where
there is one, and otherwise from runs of prior draws.

The sizes are judged on a few readings of each series. In a dense and smooth series, the small
steps between neighbours would outvote the residuals of the curve as a whole.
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

PRIOR_RUNS = 96  # The prior draws that stand in for a Jacobian.
_MAX_GAUSS_NEWTON_STEPS = 8
_LINE_SEARCH_SHARES = (1.0, 0.6, 0.3, 0.1)  # Of a full Gauss–Newton step.
_MIN_COST_DECREASE = 2.0  # In the sum of squares; a smaller one ends the search.
_REWEIGHTING_STEPS = 6
_MIN_MODE_VARIANCE = 1e-4  # As a share of the noise variance; weaker modes are left out of F.

# The sizes have wide log-normal priors, which matter only where the data say nothing.
_PRIOR_MEDIANS = Sizes(noise=1.0, relative_noise=0.002, shared=1.0, relative_shared=0.02)
_PRIOR_LOG_STDS = Sizes(noise=2.0, relative_noise=1.5, shared=2.0, relative_shared=1.5)
_MEASURED_NOISE_LOG_STD = 0.2  # For a noise that the readings' scatter already shows.
_MAX_SCORE = 5.0  # How many prior standard deviations a log size may lie from its median.


@dataclass(frozen=True)
class FittedErrors:
    """The errors that were estimated from the data.

    Attributes:
        sizes: the value of each field of `Sizes`, by name.
        widening: `(observation,)`, the factor by which heavy tails multiply each reading's noise
            variance.
        curves: `(observation,)`, a fit to the data. The relative sizes are shares of its signal.
            Shares of the readings themselves would pull the fit low (Peelle's puzzle).
    """

    sizes: dict[str, float]
    widening: Tensor
    curves: Tensor


class _DataCovariance:
    """The data's covariance `F Fᵀ + Σ`, factored so that Woodbury's identity inverts it.

    Everything is in units of the stated std. Σ has one block for each series. The only other
    matrix to factor is `I + Fᵀ Σ⁻¹ F`, the posterior precision of the weights of F's columns.

    Args:
        groups: the series, in groups of similar length.
        prior_factor: F, `(observation, column)`.
        widening: `(observation,)`, a factor on each reading's noise variance.
    """

    def __init__(
        self, groups: list[SeriesGroup], prior_factor: Tensor, sizes: Sizes, widening: Tensor
    ) -> None:
        self._groups = groups
        self._error_roots = [
            torch.linalg.cholesky(group.covariance(sizes, widening)) for group in groups
        ]
        self._white_factor = self.whiten(prior_factor)
        gram = self._white_factor.T @ self._white_factor
        self._precision_root = torch.linalg.cholesky(gram + torch.eye(len(gram)).to(gram))

    def whiten(self, columns: Tensor) -> Tensor:
        """Whiten `(observation, column)` by Σ alone. The rows come back in the groups' order."""
        white_groups = []
        for group, root in zip(self._groups, self._error_roots, strict=True):
            padded = columns[group.rows] * group.present[..., None]
            white = torch.linalg.solve_triangular(root, padded, upper=False)
            white_groups.append(white[group.present])
        return torch.cat(white_groups)

    def likeliest_weights(self, white_residual: Tensor) -> Tensor:
        """Return the weights `(column, 1)` of F's columns that best explain a whitened residual."""
        return torch.cholesky_solve(self._white_factor.T @ white_residual, self._precision_root)

    def resolution(self, directions: Tensor) -> Tensor:
        """Return the share of each unknown's prior variance that the data remove, `(latent,)`.

        `directions` is `(column, latent)`: the move in the latent behind each of F's columns.
        """
        remaining = torch.linalg.solve_triangular(self._precision_root, directions, upper=False)
        return directions.square().sum(0) - remaining.square().sum(0)

    def negative_log_likelihood(self, residual: Tensor) -> Tensor:
        """Return minus the log density of a residual `(observation,)`, up to a constant."""
        white = self.whiten(residual[:, None])
        weights = self.likeliest_weights(white)
        squares = (white - self._white_factor @ weights).square().sum() + weights.square().sum()
        roots = (self._precision_root, *self._error_roots)
        return squares / 2 + sum(root.diagonal(0, -2, -1).log().sum() for root in roots)

    def inverse_product_and_diagonal(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return `C⁻¹ residual` and the diagonal of `C⁻¹`, where C is this covariance."""
        white = self.whiten(residual[:, None])
        unexplained = white - self._white_factor @ self.likeliest_weights(white)
        woodbury_factor = torch.linalg.solve_triangular(
            self._precision_root, self._white_factor.T, upper=False
        ).T
        product = torch.empty_like(residual)
        diagonal = torch.empty_like(residual)
        reading_counts = [int(group.present.sum()) for group in self._groups]
        # One solve serves both: column 0 gives the product, and the others the diagonal.
        blocks = torch.cat([unexplained, woodbury_factor], dim=1).split(reading_counts)
        for group, root, block in zip(self._groups, self._error_roots, blocks, strict=True):
            padded = block.new_zeros(*group.present.shape, block.shape[1])
            padded[group.present] = block
            solved = torch.linalg.solve_triangular(root.mT, padded, upper=True)
            error_precisions = torch.cholesky_inverse(root).diagonal(0, 1, 2)
            precisions = error_precisions - solved[..., 1:].square().sum(2)
            rows = group.rows[group.present]
            product[rows] = solved[..., 0][group.present]
            diagonal[rows] = precisions[group.present]
        return product, diagonal


class _LinearisedData(NamedTuple):
    """The data as a linearised forward model sees them, in units of the stated std.

    Attributes:
        prior_factor: F, `(observation, column)`.
        residual: `(observation,)`, the data less the linear prediction for the prior's mean.
    """

    prior_factor: Tensor
    residual: Tensor


class _ErrorSizeEstimator:
    """The current estimate of the errors, which each call of `update` improves.

    The sizes are held as standard normal scores of their log-normal priors.

    Attributes:
        widening, curves: as in `FittedErrors`. There are no curves before the first update.
    """

    def __init__(self, evaluator: Evaluator, options: Errors) -> None:
        observations = evaluator.problem.observations
        self._options = options
        self._observations = observations
        self.widening = torch.ones_like(evaluator.errors.value)
        self._scores = np.zeros(len(_PRIOR_MEDIANS))
        self._sparse_rows = sparse_rows(observations)
        self._medians = _PRIOR_MEDIANS
        self._log_stds = _PRIOR_LOG_STDS
        if scatter := reading_noise(observations, observations.value / observations.std):
            self._medians = _PRIOR_MEDIANS._replace(noise=scatter, shared=scatter)
            self._log_stds = _PRIOR_LOG_STDS._replace(noise=_MEASURED_NOISE_LOG_STD)

    def _sizes_from_scores(self, scores: Tensor) -> Sizes:
        """Return the sizes that these scores stand for, or the stated ones if none is estimated."""
        if not self._options.estimate:
            return Sizes()
        medians = scores.new_tensor(self._medians)
        log_stds = scores.new_tensor(self._log_stds)
        return Sizes(*(medians * (scores * log_stds).exp()))

    @property
    def sizes(self) -> Sizes:
        return self._sizes_from_scores(self.widening.new_tensor(self._scores))

    def covariance(self, linear: _LinearisedData) -> _DataCovariance:
        """Return the covariance of all readings under the current estimate."""
        return _DataCovariance(self._groups, linear.prior_factor, self.sizes, self.widening)

    def _fit_sizes(self, linear: _LinearisedData) -> None:
        """Maximise the posterior density of the sizes, on a few readings of each series."""
        prior_factor = linear.prior_factor[self._sparse_rows]
        residual = linear.residual[self._sparse_rows]
        widening = self.widening[self._sparse_rows]

        def cost_and_gradient(trial_scores: np.ndarray) -> tuple[float, np.ndarray]:
            scores = widening.new_tensor(trial_scores).requires_grad_()
            with torch.enable_grad():
                try:
                    sizes = self._sizes_from_scores(scores)
                    covariance = _DataCovariance(self._sparse_groups, prior_factor, sizes, widening)
                except torch.linalg.LinAlgError:  # Absurd sizes; the search turns back.
                    return 1e30, trial_scores
                cost = covariance.negative_log_likelihood(residual) + scores.square().sum() / 2
                # A size far too small makes the cost huge. Its logarithm keeps the steps sane.
                cost = (cost / len(residual)).asinh()
            return float(cost.detach()), torch.autograd.grad(cost, scores)[0].cpu().numpy()

        self._scores = minimize(
            cost_and_gradient,
            self._scores,
            jac=True,
            bounds=[(-_MAX_SCORE, _MAX_SCORE)] * len(self._scores),
            options={"maxfun": 60, "ftol": 1e-7, "gtol": 0.01 / len(residual)},
        ).x

    def _fit_widening(self, linear: _LinearisedData, degrees_of_freedom: float) -> None:
        """Widen the noise of outlying readings, as Student's t distribution would.

        A t-distributed error is a Gaussian one of uncertain variance. These are the
        expectation–maximisation steps for that variance.
        """
        base_variance = torch.empty_like(self.widening)
        for group in self._groups:
            base_variance[group.rows[group.present]] = group.noise(self.sizes)[group.present]
        for _ in range(_REWEIGHTING_STEPS):
            covariance = self.covariance(linear)
            product, diagonal = covariance.inverse_product_and_diagonal(linear.residual)
            variance = base_variance * self.widening
            # The mean and variance of each reading's noise, given the data.
            noise_mean = variance * product
            noise_variance = (variance - variance.square() * diagonal).clamp_min(0)
            mean_square = (noise_mean.square() + noise_variance) / base_variance
            self.widening = (degrees_of_freedom + mean_square) / (degrees_of_freedom + 1)

    def update(self, linear: _LinearisedData, curves: Tensor) -> None:
        """Fit the errors to a new linearisation, given its predictions as `curves`."""
        self.curves = curves
        values = curves.cpu().numpy()
        self._groups = series_groups(self._observations, values, curves.device)
        self._sparse_groups = series_groups(
            self._observations.take(self._sparse_rows), values[self._sparse_rows], curves.device
        )
        degrees_of_freedom = self._options.degrees_of_freedom
        # The sizes and the widening depend on each other, so fitting both takes a second round.
        for _ in range(2 if degrees_of_freedom and self._options.estimate else 1):
            if self._options.estimate:
                self._fit_sizes(linear)
            if degrees_of_freedom:
                self._fit_widening(linear, degrees_of_freedom)


def _strong_modes(
    jacobian: Tensor, basis: Tensor | None, noise_size: float
) -> tuple[Tensor, Tensor]:
    """Return F and its `directions`, from the singular vectors that stand out from the noise.

    Args:
        jacobian: whitened, `(row, latent)`.
        basis: `(observation, row)`, or None if the Jacobian's rows are the observations.

    Returns:
        F, `(observation, mode)`, and orthonormal directions `(mode, latent)`. Their product is
        the Jacobian without its weak modes.
    """
    variances, modes = torch.linalg.eigh(jacobian @ jacobian.T)
    strong = variances > _MIN_MODE_VARIANCE * noise_size**2
    strong &= variances > 1e-14 * variances[-1]
    singular_values = variances[strong].sqrt()
    modes = modes[:, strong]
    prior_factor = modes * singular_values
    if basis is not None:
        prior_factor = basis @ prior_factor
    return prior_factor, (modes / singular_values).T @ jacobian


def _fit_with_jacobian(evaluator: Evaluator, estimator: _ErrorSizeEstimator) -> None:
    """Take Gauss–Newton steps toward the likeliest field, and fit the errors anew at each."""
    prior = evaluator.problem.prior
    errors = evaluator.errors
    keys = random.member_keys(0, 1, evaluator.problem.device)
    latent = torch.zeros_like(prior.sample_latent(keys).double())
    # One member at the prior's mean; `latent` is the offset from it.
    mean_member = {"latent": latent.clone(), "keys": keys}
    unknowns = Latents(evaluator, latent.shape[1])
    for _ in range(_MAX_GAUSS_NEWTON_STEPS):
        inputs, _, pull_back, tilt_of = unknowns.linearisation(mean_member, latent)
        sensitivity = unknowns.model.sensitivity(inputs, None, ROUGH)
        if sensitivity.predicted.isnan().any():
            raise RunError(
                "The errors cannot be estimated, since the prior's mean field does not run."
            )
        jacobian = sensitivity.whitened(pull_back(sensitivity.rows)).nan_to_num(0.0, 0.0, 0.0)[0]
        prior_factor, directions = _strong_modes(
            jacobian, sensitivity.basis, float(estimator.sizes.noise)
        )
        residual = errors.whiten(errors.value - sensitivity.predicted)[0]
        linear = _LinearisedData(prior_factor, residual + prior_factor @ (directions @ latent[0]))
        estimator.update(linear, sensitivity.predicted[0])

        covariance = estimator.covariance(linear)
        # Where the prior's variance is itself uncertain, a larger one makes any fit cheaper. The
        # tilt is a term in the cost's gradient that charges for this.
        tilt = tilt_of(covariance.resolution(directions)[None]) if tilt_of else 0 * latent
        tilted_residual = linear.residual + prior_factor @ (directions @ tilt[0])
        weights = covariance.likeliest_weights(covariance.whiten(tilted_residual[:, None]))
        target = weights.T @ directions - tilt

        trials = latent + latent.new_tensor(_LINE_SEARCH_SHARES)[:, None] * (target - latent)
        trial_members = {
            name: values.expand(len(trials), *values.shape[1:])
            for name, values in mean_member.items()
        }
        trial_predicted = unknowns.model.predict(unknowns.inputs(trial_members, trials))
        trial_residuals = errors.whiten(errors.value - trial_predicted)
        # Entry 0 is the current latent's cost.
        residuals = torch.cat([residual[None], trial_residuals])
        data_costs = covariance.whiten(residuals.T).square().sum(0)
        prior_costs = (torch.cat([latent, trials]) + tilt).square().sum(1)
        costs = (data_costs + prior_costs).nan_to_num(torch.inf)
        if costs[0] - costs.min() < _MIN_COST_DECREASE:
            return
        latent = trials[costs.argmin() - 1][None]


def _fit_with_prior_draws(evaluator: Evaluator, estimator: _ErrorSizeEstimator, seed: int) -> None:
    """Fit the errors with F taken from the scatter of the predictions of prior draws."""
    errors = evaluator.errors
    keys = random.member_keys(seed, PRIOR_RUNS, evaluator.problem.device)
    keys = random.derive(keys, "errors fit")
    predicted = evaluator.predict(evaluator.problem.prior.sample(keys))
    succeeded = ~predicted[:, 0].isnan()
    residuals = errors.whiten(errors.value - predicted[succeeded])
    mean_residual = residuals.mean(0)
    prior_factor = (residuals - mean_residual).T / max(len(residuals) - 1, 1) ** 0.5
    linear = _LinearisedData(prior_factor, mean_residual)
    # The readings stand in for the curves at first, and the linear model's fit after that.
    curves = errors.value
    for _ in range(2):
        estimator.update(linear, curves)
        covariance = estimator.covariance(linear)
        weights = covariance.likeliest_weights(covariance.whiten(mean_residual[:, None]))
        explained = prior_factor @ weights
        curves = errors.value - (mean_residual - explained[:, 0]) * errors.std


@torch.no_grad()
def fit_errors(evaluator: Evaluator, errors: Errors, seed: int) -> FittedErrors:
    """Return the errors that make the data most probable.

    Args:
        evaluator: runs the forward model. Its error model must be independent, with the stated std.
        errors: says whether to estimate the sizes, and whether the errors have heavy tails.
        seed: for the prior draws that are run if there is no Jacobian.
    """
    estimator = _ErrorSizeEstimator(evaluator, errors)
    problem = evaluator.given
    smooth_prior = problem.prior.has_independent_latent and not problem.prior.unfilled.facies
    if smooth_prior and not why_no_derivatives(problem, latent=True):
        _fit_with_jacobian(evaluator, estimator)
    else:
        _fit_with_prior_draws(evaluator, estimator, seed)
    sizes = {name: float(size) for name, size in estimator.sizes._asdict().items()}
    return FittedErrors(sizes, estimator.widening, estimator.curves)
