"""Cubic radial basis functions with a linear tail, factored as points arrive.

The tail is a wide Gaussian prior within the kernel. That makes the matrix positive definite, so
a new point adds one row to its Cholesky factor, and any number of points will do.
"""

import torch
from torch import Tensor

from geoinv.geostatistics.system import cholesky, lower_solve
from geoinv.runtime.batches import batch_size
from geoinv.surrogates.process import squared_distances


def _tail_variance(points: Tensor) -> float:
    return 1e3 * max(points.shape[1], 4) ** 1.5


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    cubic = squared_distances(first, second).clamp_min_(0) ** 1.5
    return cubic + _tail_variance(first) * (1 + first @ second.T)


def extended_factor(root: Tensor | None, points: Tensor) -> Tensor:
    """The factor for `points` in the unit cube, given that of the first of them."""
    known, centred = 0 if root is None else len(root), points - 0.5
    if root is not None and known == len(points):
        return root
    corner = _kernel(centred[known:], centred[known:])
    corner.diagonal().mul_(1 + 1e-13)
    if root is None:
        return cholesky(corner)[0]
    border = lower_solve(root, _kernel(centred[:known], centred[known:])).T
    rest, failed = torch.linalg.cholesky_ex(corner - border @ border.T)
    if failed:
        return extended_factor(None, points)
    grown = torch.nn.functional.pad(root, (0, len(rest), 0, len(rest)))
    grown[known:] = torch.cat([border, rest], dim=1)
    return grown


class RBF:
    """Interpolates `values` `(point, output)`; `root` is from `extended_factor`."""

    def __init__(self, root: Tensor, points: Tensor, values: Tensor) -> None:
        self._points, level = points - 0.5, values.mean(0)
        white = lower_solve(root, values - level)
        self._weights = torch.linalg.solve_triangular(root.T, white, upper=True)
        self._constant = level + _tail_variance(points) * self._weights.sum(0)
        self._slopes = _tail_variance(points) * self._points.T @ self._weights

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Values `(point, output)`, and the distance to the nearest known point."""
        own, points = self._points, points - 0.5
        # With these two extra columns, one product gives the squared distances.
        right = torch.cat([-2 * own.T, own.square().sum(1)[None], torch.ones_like(own.T[:1])])
        left = torch.cat(
            [points, torch.ones_like(points[:, :1]), points.square().sum(1, keepdim=True)], 1
        )
        values, nearest = [], []
        for block in left.split(max(64, batch_size(own.device, 16 * len(own), on_cpu=2**20))):
            squared = (block @ right).clamp_min_(0)
            nearest.append(squared.amin(1))
            values.append(squared.mul_(squared.sqrt()) @ self._weights)
        return torch.cat(values) + points @ self._slopes + self._constant, torch.cat(nearest).sqrt()
