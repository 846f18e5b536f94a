"""The likelihood: how probable the observations are, given a model's predictions.

Errors are Gaussian, or follow Student's t, and may correlate within blocks of rows. To "whiten" a
residual is to divide it by its standard deviation and undo the correlations, which leaves
independent numbers of unit scale; to "colour" is the reverse. A member is one realisation in an
ensemble.
"""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from geoinv.core import random

_BRACKET_STDS = 10  # How far beyond the predictions the search for a quantile begins.
_BISECTIONS = 24


@dataclass(frozen=True)
class ErrorModel:
    """The observed values and the distribution of their errors.

    The covariance is `S L Lᵀ S`, with `S` the diagonal of `std` and `L` block-triangular. Methods
    take and return float64 `(member, observation)` unless they say otherwise.

    Attributes:
        value, std: the observed values and their standard deviations, `(observation,)`.
        blocks: for each set of correlated rows, their indices and the lower Cholesky factor of
            their correlation matrix.
        below_limit: the rows whose `value` is a detection limit, each with the likelihood
            `Φ((value - predicted) / std)` and an independent error; None if there are none. A
            method that whitens `predicted - value` itself would take them for readings.
        degrees: of freedom, if each whitened residual follows Student's t; then no row is a limit.
    """

    value: Tensor
    std: Tensor
    blocks: list[tuple[Tensor, Tensor]]
    below_limit: Tensor | None = None
    degrees: float | None = None

    def whiten(self, differences: Tensor) -> Tensor:
        """Return `L⁻¹ S⁻¹` times each member's differences."""
        white = differences / self.std
        for rows, factor in self.blocks:
            white[:, rows] = torch.linalg.solve_triangular(factor, white[:, rows].T, upper=False).T
        return white

    def whiten_transposed(self, white: Tensor) -> Tensor:
        """Apply the transpose of `whiten`, as the chain rule needs for a gradient."""
        result = white.clone()
        for rows, factor in self.blocks:
            result[:, rows] = torch.linalg.solve_triangular(
                factor.T, white[:, rows].T, upper=True
            ).T
        return result / self.std

    def colour(self, white: Tensor) -> Tensor:
        """Turn independent standard normal numbers into errors with this covariance."""
        errors = white.clone()
        for rows, factor in self.blocks:
            errors[:, rows] = white[:, rows] @ factor.T
        return errors * self.std

    def draw(self, keys: Tensor) -> Tensor:
        """Draw one set of errors for each random key in `keys`, `(member,)`."""
        if not self.degrees:
            return self.colour(random.normal(keys, len(self.value)))
        levels = random.uniform(keys, len(self.value)).double().clamp(1e-12, 1 - 1e-12)
        white = special.stdtrit(self.degrees, levels.cpu().numpy())
        return self.colour(torch.from_numpy(white).to(levels))

    def residuals(self, predicted: Tensor) -> Tensor:
        """Return whitened residuals whose sum of squares is `-2 log_fit`.

        Those of detection limits and of Student's t are transformed so that this still holds.
        """
        white = self.whiten(predicted - self.value)
        if self.degrees:
            squares = (self.degrees + 1) * (white.square() / self.degrees).log1p()
            return white.sign() * squares.sqrt()
        if self.below_limit is None:
            return white
        return torch.where(self.below_limit, (-2 * torch.special.log_ndtr(-white)).sqrt(), white)

    def log_fit(self, predicted: Tensor) -> Tensor:
        """Return the log likelihood less `log_peak`, `(member,)`; -inf for a failed member."""
        return -(self.residuals(predicted).square().sum(1) / 2).nan_to_num(torch.inf, torch.inf)

    def log_likelihood_gradient(self, predicted: Tensor, noise: Tensor | None = None) -> Tensor:
        """Return the gradient of `log_fit` with respect to the predictions.

        With standard normal `noise`, return instead a draw whose covariance is minus its Hessian.
        """
        white = self.whiten(self.value - predicted)
        gradient = white if noise is None else noise
        if self.degrees:
            if noise is None:
                gradient = (self.degrees + 1) * white / (self.degrees + white.square())
            else:
                # The Hessian changes sign in the tails, so its mean stands for it.
                gradient = ((self.degrees + 1) / (self.degrees + 3)) ** 0.5 * noise
        if self.below_limit is not None:
            # The normal density over its integral, in a form that holds far into both tails.
            ratio = math.sqrt(2 / math.pi) / torch.special.erfcx(-white / math.sqrt(2))
            if noise is None:
                limit_gradient = -ratio
            else:
                limit_gradient = noise * (ratio * (ratio + white)).clamp(0, 1).sqrt()
            gradient = torch.where(self.below_limit, limit_gradient, gradient)
        return self.whiten_transposed(gradient)

    @property
    def log_peak(self) -> float:
        """The log likelihood of a perfect fit. A limit's is 0, since it is a probability."""
        std = self.std if self.below_limit is None else self.std[~self.below_limit]
        scales = torch.cat([std, *(factor.diagonal() for _, factor in self.blocks)])
        log_density = -math.log(2 * math.pi) / 2
        if self.degrees:
            log_density = -math.log(self.degrees) / 2 - special.betaln(self.degrees / 2, 0.5)
        return -float(scales.log().sum()) + len(std) * float(log_density)

    def misfit(self, predicted: Tensor) -> Tensor:
        """Return the RMS of the `residuals`, `(member,)`; near 1 for a fit within the errors."""
        squares = self.residuals(predicted).square()
        if degrees := self.degrees:  # Divide by their mean for errors that follow Student's t.
            squares /= (degrees + 1) * float(
                special.psi((degrees + 1) / 2) - special.psi(degrees / 2)
            )
        if self.below_limit is None:
            return squares.mean(1).sqrt()
        # Limits that are easily met must not dilute the residuals of the readings.
        counts = torch.where(self.below_limit, squares.clamp_max(1), 1.0)
        return (squares.sum(1) / counts.sum(1).clamp_min(1)).sqrt()

    def censored(self, predicted: Tensor) -> Tensor:
        """Raise predictions below a detection limit to it, as the data cannot tell them apart."""
        if self.below_limit is None:
            return predicted
        return torch.where(self.below_limit, predicted.maximum(self.value), predicted)

    def _predictive_cdf(self, values: Tensor, predicted: Tensor, weights: Tensor) -> Tensor:
        """Return the probability that prediction plus error lies below each of `values`.

        It is a mean over the members with `weights`, `(member,)`, and has shape `(observation,)`.
        """
        standardised = (values - predicted) / self.std
        if self.degrees:
            levels = torch.from_numpy(special.stdtr(self.degrees, standardised.cpu().numpy())).to(
                standardised
            )
        else:
            levels = torch.special.ndtr(standardised)
        return weights.double() @ levels

    def quantile(self, level: float, predicted: Tensor, weights: Tensor) -> Tensor:
        """Return a quantile of prediction plus error over weighted members, `(observation,)`."""
        low = predicted.amin(0) - _BRACKET_STDS * self.std
        high = predicted.amax(0) + _BRACKET_STDS * self.std
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = self._predictive_cdf(middle, predicted, weights) < level
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2

    def covered(self, predicted: Tensor, weights: Tensor) -> Tensor:
        """Return whether each datum lies in the central 90% band of prediction plus error.

        A detection limit counts as covered if the band reaches below it.
        """
        level = self._predictive_cdf(self.value, predicted, weights)
        under_top = level < 0.95
        if self.below_limit is not None:
            under_top = under_top | self.below_limit
        return (level > 0.05) & under_top
