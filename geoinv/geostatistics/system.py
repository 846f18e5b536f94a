"""The kriging equations, factored once and then solved for any number of targets.

With the data's covariance factored as `L Lᵀ`, a vector is "white" once multiplied by `L⁻¹`, which
turns generalised least squares into ordinary least squares. The "drift" is the set of functions,
such as 1, x and y, whose unknown coefficients make up the trend. Leading dimensions of all tensors
are a batch of separate systems.
"""

import warnings

import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError

_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)  # Shares of the diagonal to add in turn, until one is enough.
_SMALLEST_PIVOT = 1e-13  # A smaller share of its diagonal entry marks a matrix as singular.


def cholesky(matrix: Tensor) -> tuple[Tensor, float]:
    """Return the lower Cholesky factor, and the largest jitter that a matrix in the batch needed.

    A jitter is a share of the diagonal, added only to matrices that are numerically singular.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    added = 0.0
    root, failed = torch.linalg.cholesky_ex(matrix)
    for jitter in (*_JITTERS, None):
        pivots = root.diagonal(dim1=-2, dim2=-1).square()
        singular = (failed > 0) | ~(pivots > _SMALLEST_PIVOT * diagonal).all(-1)
        if not singular.any():
            return root, added
        if jitter is None:
            break
        new_root, new_failed = torch.linalg.cholesky_ex(matrix + (jitter * diagonal).diag_embed())
        root = torch.where(singular[..., None, None], new_root, root)
        failed = torch.where(singular, new_failed, failed)
        added = jitter
    raise InputError("The covariance matrix is not positive definite. Add a nugget.")


def warn_if_singular(added: float) -> None:
    """Warn the user if `cholesky` had to add a jitter."""
    if added:
        warnings.warn(
            "The kriging system is singular: some points are too close for so smooth a "
            f"covariance. A nugget of {added:g} of the variance was added.",
            GeoinvWarning,
            stacklevel=4,
        )


def lower_solve(root: Tensor, right: Tensor) -> Tensor:
    """Return `root⁻¹ right` for a lower triangular `root`."""
    return torch.linalg.solve_triangular(root, right, upper=False)


class KrigingSystem:
    """Generalised least squares for the trend, and simple kriging of what the trend leaves.

    Args:
        matrix: the data's covariance, `(..., point, point)`.
        drift: the drift functions at the data, `(..., point, term)`; there may be no terms.
        values: `(..., point, set)`, any number of sets of data at the same points.

    Attributes:
        root, jitter: the factor `L`, and what `cholesky` added to get it.
        drift_root: the upper triangle `R` in the QR factors of the white drift.
        residuals: the white values less their trend, `(..., point, set)`.
    """

    def __init__(self, matrix: Tensor, drift: Tensor, values: Tensor) -> None:
        self.root, self.jitter = cholesky(matrix)
        white_drift = lower_solve(self.root, drift)
        white = lower_solve(self.root, values)
        self._drift_basis, self.drift_root = torch.linalg.qr(white_drift)
        pivots = self.drift_root.diagonal(dim1=-2, dim2=-1).abs()
        if drift.shape[-1] > drift.shape[-2] or (pivots <= 1e-9 * white_drift.norm(dim=-2)).any():
            raise InputError(
                f"The trend is singular: the points cannot tell its {drift.shape[-1]} terms apart, "
                "as when they lie on one line. Lower its degree, or use more points or neighbours."
            )
        self._trend_in_basis = self._drift_basis.mT @ white
        self.residuals = white - self._drift_basis @ self._trend_in_basis

    def coefficients(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the dual kriging weights `(..., point, set)` and trend `(..., term, set)`.

        For any `values` at the data, the kriged mean is a target's covariances with the data times
        the first, plus its drift functions times the second.
        """
        white = lower_solve(self.root, values)
        trend_in_basis = self._drift_basis.mT @ white
        weights = torch.linalg.solve_triangular(
            self.root.mT, white - self._drift_basis @ trend_in_basis, upper=True
        )
        return weights, torch.linalg.solve_triangular(self.drift_root, trend_in_basis, upper=True)

    def trend_errors(self, white: Tensor, drift: Tensor) -> Tensor:
        """Return `E`, `(..., target, term)`, where `E Eᵀ` is the covariance that the trend adds.

        `white` is the targets' white covariance with the data, `(..., target, point)`, and `drift`
        their drift functions, `(..., target, term)`.
        """
        return lower_solve(self.drift_root.mT, drift.mT).mT - white @ self._drift_basis

    def predict(
        self, cross: Tensor, drift: Tensor, variance: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """Return the kriged means `(..., target, set)` and variances `(..., target)`.

        Args:
            cross: the targets' covariance with the data, `(..., target, point)`.
            drift: the drift functions at the targets, `(..., target, term)`.
            variance: the variance at the targets before any data.
        """
        white = lower_solve(self.root, cross.mT).mT
        drift_in_basis = lower_solve(self.drift_root.mT, drift.mT).mT
        mean = white @ self.residuals + drift_in_basis @ self._trend_in_basis
        trend_variance = self.trend_errors(white, drift).square().sum(-1)
        explained_variance = torch.linalg.vector_norm(white, dim=-1).square()
        return mean, (variance - explained_variance + trend_variance).clamp_min(0)
