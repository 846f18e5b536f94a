"""The likelihood: how probable the observations are, given predictions."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from geoinv.core import random

_WIDEST, _HALVINGS = 10, 24


@dataclass(frozen=True)
class ErrorModel:
    """The covariance as `S L Lᵀ S`, with `S` diagonal and `L` block-triangular.

    Every method takes and returns float64 `(member, observation)`.

    Attributes:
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
        white = differences / self.std
        for rows, root in self.blocks:
            white[:, rows] = torch.linalg.solve_triangular(root, white[:, rows].T, upper=False).T
        return white

    def whiten_transposed(self, white: Tensor) -> Tensor:
        """The adjoint of `whiten`."""
        result = white.clone()
        for rows, root in self.blocks:
            result[:, rows] = torch.linalg.solve_triangular(root.T, white[:, rows].T, upper=True).T
        return result / self.std

    def colour(self, white: Tensor) -> Tensor:
        """Standard normal numbers to errors with this covariance."""
        errors = white.clone()
        for rows, root in self.blocks:
            errors[:, rows] = white[:, rows] @ root.T
        return errors * self.std

    def draw(self, keys: Tensor) -> Tensor:
        """One set of errors for each key."""
        if not self.degrees:
            return self.colour(random.normal(keys, len(self.value)))
        levels = random.uniform(keys, len(self.value)).double().clamp(1e-12, 1 - 1e-12)
        white = special.stdtrit(self.degrees, levels.cpu().numpy())
        return self.colour(torch.from_numpy(white).to(levels))

    def residuals(self, predicted: Tensor) -> Tensor:
        """Whitened, and such that their sum of squares is `-2 log_fit`, for limits too."""
        white = self.whiten(predicted - self.value)
        if self.degrees:
            return (
                white.sign() * ((self.degrees + 1) * (white.square() / self.degrees).log1p()).sqrt()
            )
        if self.below_limit is None:
            return white
        return torch.where(self.below_limit, (-2 * torch.special.log_ndtr(-white)).sqrt(), white)

    def log_fit(self, predicted: Tensor) -> Tensor:
        """Log likelihood `(member,)`, less `log_peak`; minus infinity for a failed member."""
        return -(self.residuals(predicted).square().sum(1) / 2).nan_to_num(torch.inf, torch.inf)

    def slope(self, predicted: Tensor, noise: Tensor | None = None) -> Tensor:
        """The gradient of `log_fit` in the predictions.

        With standard normal `noise`, a draw whose covariance is minus its Hessian instead.
        """
        white = self.whiten(self.value - predicted)
        pulls = white if noise is None else noise
        if self.degrees:
            # The Hessian changes sign in the tails, so its mean stands for it.
            size, mean = self.degrees + 1, ((self.degrees + 1) / (self.degrees + 3)) ** 0.5
            pulls = (
                size * white / (self.degrees + white.square()) if noise is None else mean * noise
            )
        if self.below_limit is not None:
            # The normal density over its integral, in a form that holds far into both tails.
            ratio = math.sqrt(2 / math.pi) / torch.special.erfcx(-white / math.sqrt(2))
            own = -ratio if noise is None else noise * (ratio * (ratio + white)).clamp(0, 1).sqrt()
            pulls = torch.where(self.below_limit, own, pulls)
        return self.whiten_transposed(pulls)

    @property
    def log_peak(self) -> float:
        """The log likelihood of a perfect fit. A limit's is 0, since it is a probability."""
        std = self.std if self.below_limit is None else self.std[~self.below_limit]
        scales = torch.cat([std, *(root.diagonal() for _, root in self.blocks)])
        peak = -math.log(2 * math.pi) / 2
        if self.degrees:
            peak = -math.log(self.degrees) / 2 - special.betaln(self.degrees / 2, 0.5)
        return -float(scales.log().sum()) + len(std) * float(peak)

    def misfit(self, predicted: Tensor) -> Tensor:
        """Root mean square of the `residuals`, `(member,)`; near 1 for a fit within the errors."""
        squares = self.residuals(predicted).square()
        if degrees := self.degrees:  # Over their mean for errors of just that law.
            squares /= (degrees + 1) * float(
                special.psi((degrees + 1) / 2) - special.psi(degrees / 2)
            )
        if self.below_limit is None:
            return squares.mean(1).sqrt()
        # Limits that are easily met must not dilute the misses of the readings.
        counts = torch.where(self.below_limit, squares.clamp_max(1), 1.0)
        return (squares.sum(1) / counts.sum(1).clamp_min(1)).sqrt()

    def censored(self, predicted: Tensor) -> Tensor:
        """With predictions below a limit raised to it, since the data cannot tell them apart."""
        if self.below_limit is None:
            return predicted
        return torch.where(self.below_limit, predicted.maximum(self.value), predicted)

    def _level(self, values: Tensor, predicted: Tensor, weights: Tensor) -> Tensor:
        """The chance that a member's prediction plus its error lies below each value."""
        misses = (values - predicted) / self.std
        if self.degrees:
            levels = torch.from_numpy(special.stdtr(self.degrees, misses.cpu().numpy())).to(misses)
        else:
            levels = torch.special.ndtr(misses)
        return weights.double() @ levels

    def quantile(self, level: float, predicted: Tensor, weights: Tensor) -> Tensor:
        """Of prediction plus error, `(observation,)`, by bisection."""
        low, high = predicted.amin(0) - _WIDEST * self.std, predicted.amax(0) + _WIDEST * self.std
        for _ in range(_HALVINGS):
            below = self._level(middle := (low + high) / 2, predicted, weights) < level
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2

    def covered(self, predicted: Tensor, weights: Tensor) -> Tensor:
        """Whether each datum lies in the 90% band, or the band reaches below its limit."""
        level = self._level(self.value, predicted, weights)
        under_top = level < 0.95
        return (level > 0.05) & (
            under_top if self.below_limit is None else under_top | self.below_limit
        )
