"""Gaussian process regression with given hyperparameters, which the emulators are built on.

This is kriging over a model's inputs, `(point, input)`. A "batch" is several processes on the same
points, each with its correlation lengths and nugget. The trend's coefficients and the variance are
integrated out, so predictions are Student-t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.geostatistics.covariance import correlation
from geoinv.geostatistics.system import KrigingSystem, lower_solve


class Prediction(NamedTuple):
    """The predicted mean and standard deviation of a model's outputs."""

    mean: Tensor
    std: Tensor


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Return the squared distances between two sets of points, `(..., first, second)`.

    A matrix product is fast in many dimensions but loses digits, so centre the points first.
    """
    squared_norms = first.square().sum(-1)[..., None] + second.square().sum(-1)[..., None, :]
    return squared_norms.add_(first @ second.mT, alpha=-2)


@dataclass(frozen=True)
class Kernel:
    """A batch of covariance functions, in units of each process's variance.

    Attributes:
        kind, smoothness: `gaussian`, or `matern` with its order.
        lengths: the correlation lengths, `(batch, input)`.
        nugget: the variance of the noise in the data, `(batch,)`.
        trend_variance: `(batch,)`, that of a linear trend's coefficients if they have a proper
            prior, which makes the trend part of the kernel; otherwise None.
    """

    kind: str
    smoothness: float
    lengths: Tensor
    nugget: Tensor
    trend_variance: Tensor | None = None

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the covariances `(batch, first, second)`, without the nugget."""
        squared = squared_distances(first / self.lengths[:, None], second / self.lengths[:, None])
        matrix = correlation(self.kind, squared.clamp_min(1e-30).sqrt(), self.smoothness)
        if self.trend_variance is not None:
            matrix = matrix + self.trend_variance[:, None, None] * (1 + first @ second.mT)
        return matrix

    def diagonal(self, points: Tensor) -> Tensor | float:
        """Return the prior variance at the points, without the nugget."""
        if self.trend_variance is None:
            return 1.0
        return 1 + self.trend_variance[:, None] * (1 + points.square().sum(1))

    def of_data(self, points: Tensor) -> Tensor:
        """Return the covariances among data at the points, with the nugget."""
        identity = torch.eye(points.shape[-2], dtype=points.dtype, device=points.device)
        return self(points, points) + self.nugget[:, None, None] * identity

    def prior_functions(
        self, count: int, waves: int, rng: np.random.Generator
    ) -> Callable[[Tensor], Tensor]:
        """Draw from the prior, as a function from points to `(batch, point, count)`.

        Each draw is a sum of so many random `waves`, known as random Fourier features.
        """
        input_count = self.lengths.shape[1]
        as_tensor = self.lengths.new_tensor
        # The frequencies follow the kernel's spectrum: a normal, or for Matérn a Student's t.
        degrees = 2 * self.smoothness
        variance = 2.0 if self.kind == "gaussian" else degrees / rng.chisquare(degrees, waves)
        frequencies = as_tensor(rng.standard_normal((input_count, waves)) * variance**0.5)
        phases = as_tensor(rng.uniform(0, 2 * math.pi, waves))
        amplitudes = as_tensor(rng.standard_normal((waves, count)) * math.sqrt(2 / waves))
        coefficients = as_tensor(rng.standard_normal((1 + input_count, count)))

        def functions(points: Tensor) -> Tensor:
            values = (points / self.lengths[:, None] @ frequencies).add_(phases).cos_() @ amplitudes
            if self.trend_variance is None:
                return values
            trend = coefficients[0] + points @ coefficients[1:]
            return values + self.trend_variance.sqrt()[:, None, None] * trend

        return functions


class Process:
    """A batch of Gaussian processes conditioned on data. Results are `(batch, point, output)`.

    Args:
        inputs: `(point, input)`, the same for the whole batch.
        outputs: `(batch, point, output)`; the outputs of one batch entry share its kernel.
        trend_terms: how many coefficients of the trend have a flat prior: 0, 1 for a constant, or
            one more for each input.
        prior_points: the prior of the variance is worth so many data of unit variance.

    Attributes:
        degrees: of freedom of the predictions.
        variance: the estimate that multiplies the kernel, `(batch, 1, output)`.
    """

    def __init__(
        self,
        kernel: Kernel,
        inputs: Tensor,
        outputs: Tensor,
        trend_terms: int,
        prior_points: float = 0.0,
    ) -> None:
        self.kernel = kernel
        self.inputs = inputs
        self.outputs = outputs
        self._trend_terms = trend_terms
        self._system = KrigingSystem(kernel.of_data(inputs), self._drift(inputs), outputs)
        self.degrees = len(inputs) - trend_terms + prior_points
        sum_of_squares = self._system.residuals.square().sum(1, keepdim=True)
        self.variance = (prior_points + sum_of_squares) / self.degrees

    def _drift(self, points: Tensor) -> Tensor:
        """Return the trend's functions at the points, `(batch, point, term)`."""
        terms = torch.cat([torch.ones_like(points[:, :1]), points], dim=1)[:, : self._trend_terms]
        return terms.expand(len(self.kernel.lengths), -1, -1)

    def _std(self, relative_variance: Tensor) -> Tensor:
        """Convert kriging variances `(batch, point)` to the standard deviations of Student's t."""
        return (relative_variance[..., None] * self.variance / (1 - 2 / self.degrees)).sqrt()

    def log_evidence(self) -> Tensor:
        """Return the log marginal likelihood of the whole batch, up to a constant."""
        roots = self._system.root, self._system.drift_root
        log_determinant = sum(root.diagonal(dim1=1, dim2=2).abs().log().sum() for root in roots)
        misfit = self.variance.clamp_min(1e-300).log().sum() * self.degrees / 2
        return -misfit - log_determinant * self.outputs.shape[2]

    def mean(self, points: Tensor) -> Tensor:
        """Return the posterior mean at the points."""
        weights, trend = self._system.coefficients(self.outputs)
        return self.kernel(points, self.inputs) @ weights + self._drift(points) @ trend

    def predict(self, points: Tensor) -> Prediction:
        """Return the posterior mean and standard deviation at the points, without the nugget."""
        cross = self.kernel(points, self.inputs)
        prior_variance = self.kernel.diagonal(points)
        mean, relative_variance = self._system.predict(cross, self._drift(points), prior_variance)
        return Prediction(mean, self._std(relative_variance))

    def leave_one_out(self) -> Prediction:
        """Predict each datum from the others, by Dubrule's formulae. The std has the nugget too."""
        identity = torch.ones_like(self.outputs[..., 0]).diag_embed()
        precision = self._system.coefficients(identity)[0]
        diagonal = precision.diagonal(dim1=1, dim2=2)
        mean = self.outputs - precision @ self.outputs / diagonal[..., None]
        return Prediction(mean, self._std(1 / diagonal))

    def variance_reduction(self, candidates: Tensor, reference: Tensor) -> Tensor:
        """Return how far a run at each candidate would lower the variance, `(candidate,)`.

        The fall is summed over the `reference` points, the outputs and the batch.
        """
        points = torch.cat([candidates, reference])
        # The data explain the products of `white`; the unknown trend adds those of `trend_errors`.
        white = lower_solve(self._system.root, self.kernel(self.inputs, points)).mT
        trend_errors = self._system.trend_errors(white, self._drift(points))
        candidate_white, reference_white = white.tensor_split([len(candidates)], dim=1)
        candidate_trend, reference_trend = trend_errors.tensor_split([len(candidates)], dim=1)
        covariance = (
            self.kernel(candidates, reference)
            - candidate_white @ reference_white.mT
            + candidate_trend @ reference_trend.mT
        )
        candidate_variance = (
            self.kernel.diagonal(candidates)
            - candidate_white.square().sum(2)
            + candidate_trend.square().sum(2)
        )
        run_variance = candidate_variance.clamp_min(0) + self.kernel.nugget[:, None] + 1e-12
        reduction = covariance.square().sum(2) / run_variance
        return (reduction * self.variance.sum(2)).sum(0)

    def functions(
        self, count: int, waves: int, rng: np.random.Generator
    ) -> Callable[[Tensor], Tensor]:
        """Draw from the posterior, as a function from points to `(draw, batch, point, output)`.

        Each is a draw of the prior, less what kriging makes of that draw, added to the mean.
        """
        batch, data_count, outputs = self.outputs.shape
        as_tensor = self.outputs.new_tensor
        prior = self.kernel.prior_functions(count * outputs, waves, rng)
        noise = as_tensor(rng.standard_normal((data_count, count * outputs)))
        prior_at_data = prior(self.inputs) + self.kernel.nugget.sqrt()[:, None, None] * noise
        weights, trend = self._system.coefficients(torch.cat([self.outputs, prior_at_data], dim=2))
        # Each draw takes a separate variance from the posterior, which makes the draws Student-t.
        chi_squares = rng.chisquare(self.degrees, (count, batch, 1, outputs))
        scales = (as_tensor(self.degrees / chi_squares) * self.variance).sqrt()

        def functions(points: Tensor) -> Tensor:
            kriged = self.kernel(points, self.inputs) @ weights + self._drift(points) @ trend
            errors = (prior(points) - kriged[..., outputs:]).unflatten(2, (count, outputs))
            return kriged[..., :outputs] + scales * errors.movedim(2, 0)

        return functions
