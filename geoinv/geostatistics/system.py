"""The kriging equations, factored once. Leading dimensions are a batch of systems."""

import warnings

import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError

_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)
_SMALLEST_PIVOT = 1e-13


def cholesky(matrix: Tensor) -> tuple[Tensor, float]:
    """The lower factor, and the largest share of a diagonal that had to be added to get one."""
    scale, added = matrix.diagonal(dim1=-2, dim2=-1), 0.0
    root, failed = torch.linalg.cholesky_ex(matrix)
    for jitter in (*_JITTERS, None):
        pivots = root.diagonal(dim1=-2, dim2=-1).square()
        weak = (failed > 0) | ~(pivots > _SMALLEST_PIVOT * scale).all(-1)
        if not weak.any():
            return root, added
        if jitter is None:
            break
        again, failed_again = torch.linalg.cholesky_ex(matrix + (jitter * scale).diag_embed())
        root = torch.where(weak[..., None, None], again, root)
        failed, added = torch.where(weak, failed_again, failed), jitter
    raise InputError("The covariance matrix is not positive definite. Add a nugget.")


def warn_if_singular(added: float) -> None:
    if added:
        warnings.warn(
            "The kriging system is singular: some points are too close for so smooth a "
            f"covariance. A nugget of {added:g} of the variance was added.",
            GeoinvWarning,
            stacklevel=4,
        )


def lower_solve(root: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, right, upper=False)


class KrigingSystem:
    """Generalised least squares for the drift, and simple kriging of what it leaves.

    Args:
        matrix: the data's covariance, `(..., point, point)`.
        drift: functions with unknown factors, `(..., point, term)`; there may be none.
        values: `(..., point, set)`.
    """

    def __init__(self, matrix: Tensor, drift: Tensor, values: Tensor) -> None:
        self.root, self.jitter = cholesky(matrix)
        white_drift, white = lower_solve(self.root, drift), lower_solve(self.root, values)
        self._basis, self.drift_root = torch.linalg.qr(white_drift)
        pivots = self.drift_root.diagonal(dim1=-2, dim2=-1).abs()
        if drift.shape[-1] > drift.shape[-2] or (pivots <= 1e-9 * white_drift.norm(dim=-2)).any():
            raise InputError(
                f"The trend is singular: the points cannot tell its {drift.shape[-1]} terms apart, "
                "as when they lie on one line. Lower its degree, or use more points or neighbours."
            )
        self._explained = self._basis.mT @ white
        self.residuals = white - self._basis @ self._explained

    def coefficients(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """For any values, what the covariances and the drift are multiplied by to give the mean."""
        white = lower_solve(self.root, values)
        explained = self._basis.mT @ white
        weights = torch.linalg.solve_triangular(
            self.root.mT, white - self._basis @ explained, upper=True
        )
        return weights, torch.linalg.solve_triangular(self.drift_root, explained, upper=True)

    def trend_errors(self, white: Tensor, drift: Tensor) -> Tensor:
        """`(..., target, term)`, whose products are the covariance that the unknown drift adds."""
        return lower_solve(self.drift_root.mT, drift.mT).mT - white @ self._basis

    def predict(
        self, cross: Tensor, drift: Tensor, variance: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """Means `(..., target, set)` and variances `(..., target)`.

        `cross` is the covariance with the data, `(..., target, point)`, and `drift` the drift
        functions, `(..., target, term)`.
        """
        white = lower_solve(self.root, cross.mT).mT
        trend = lower_solve(self.drift_root.mT, drift.mT).mT
        mean = white @ self.residuals + trend @ self._explained
        unsure = self.trend_errors(white, drift).square().sum(-1)
        explained = torch.linalg.vector_norm(white, dim=-1).square()
        return mean, (variance - explained + unsure).clamp_min(0)
