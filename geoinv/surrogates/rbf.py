"""Interpolation by cubic radial basis functions (RBF), factored as a search adds points.

The interpolant is a weighted sum of cubed distances to the known points, plus a linear function,
the "tail". The tail is taken into the kernel as a wide Gaussian prior. That makes the matrix
positive definite, so a new point adds one row to its Cholesky factor, and any number of points
will do.
"""

import torch
from torch import Tensor

from geoinv.geostatistics.system import cholesky, lower_solve
from geoinv.runtime.batches import batch_size
from geoinv.surrogates.process import squared_distances


def _tail_variance(points: Tensor) -> float:
    """Return a prior variance for the tail that dwarfs any cubed distance in the unit cube."""
    return 1e3 * max(points.shape[1], 4) ** 1.5


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    """Return the cubed distances plus the tail's covariance, `(first, second)`."""
    cubic = squared_distances(first, second).clamp_min_(0) ** 1.5
    return cubic + _tail_variance(first) * (1 + first @ second.T)


def extended_factor(root: Tensor | None, points: Tensor) -> Tensor:
    """Return the Cholesky factor of the kernel matrix of `points`, which lie in the unit cube.

    `root` is the factor for the first so many of these points, or None.
    """
    known = 0 if root is None else len(root)
    if root is not None and known == len(points):
        return root
    centred = points - 0.5
    among_new = _kernel(centred[known:], centred[known:])
    among_new.diagonal().mul_(1 + 1e-13)
    if root is None:
        return cholesky(among_new)[0]
    border = lower_solve(root, _kernel(centred[:known], centred[known:])).T
    corner, failed = torch.linalg.cholesky_ex(among_new - border @ border.T)
    if failed:  # Start again, since a whole factorisation can add what the diagonal needs.
        return extended_factor(None, points)
    extended = torch.nn.functional.pad(root, (0, len(corner), 0, len(corner)))
    extended[known:] = torch.cat([border, corner], dim=1)
    return extended


class RBF:
    """An interpolant of `values`, `(point, output)`, at `points` in the unit cube.

    `root` is what `extended_factor` gives for those points.
    """

    def __init__(self, root: Tensor, points: Tensor, values: Tensor) -> None:
        self._points = points - 0.5
        mean = values.mean(0)
        half_solved = lower_solve(root, values - mean)
        self._weights = torch.linalg.solve_triangular(root.T, half_solved, upper=True)
        # The tail is summed over the points once, into a constant and a gradient.
        self._constant = mean + _tail_variance(points) * self._weights.sum(0)
        self._gradient = _tail_variance(points) * self._points.T @ self._weights

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values `(point, output)`, and the distances to the nearest known points."""
        known = self._points
        points = points - 0.5
        # With these two extra columns, one product gives the squared distances.
        right = torch.cat([-2 * known.T, known.square().sum(1)[None], torch.ones_like(known.T[:1])])
        left = torch.cat(
            [points, torch.ones_like(points[:, :1]), points.square().sum(1, keepdim=True)], 1
        )
        block_size = max(64, batch_size(known.device, 16 * len(known), on_cpu=2**20))
        cubic_terms = []
        nearest_squared = []
        for block in left.split(block_size):
            squared = (block @ right).clamp_min_(0)
            nearest_squared.append(squared.amin(1))
            cubic_terms.append(squared.mul_(squared.sqrt()) @ self._weights)
        values = torch.cat(cubic_terms) + points @ self._gradient + self._constant
        return values, torch.cat(nearest_squared).sqrt()
