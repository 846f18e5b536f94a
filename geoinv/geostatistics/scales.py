"""A Matérn or exponential covariance as a sum of Gaussian ones, on a ladder of scales.

A Matérn correlation of order ν and length L is the mean of `exp(-(distance / scale)²)` over
`scale = L √(2u / ν)`, where u has a gamma distribution of shape ν. The "ladder" takes that mean
as a sum over "rungs", which are evenly spaced values of `log u`.

Each Gaussian is a product over the axes, so the covariance of its cell means has a square root
along each axis alone, whatever the cells' sizes. Another correlation length changes only the
weights of the scales.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import erf
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.geostatistics.covariance import Structure

_LUMPED_SCALES = 60  # How many rungs' variances are summed into a lumped first scale.
_NEGLIGIBLE_VARIANCE = 2e-3  # A share of the sill; scales and modes below it are dropped.
_FINEST_SCALE = 0.3  # In units of the smallest cell.


def _cell_correlations(edges: np.ndarray, scale: float) -> np.ndarray:
    """Return the mean of `exp(-(distance / scale)²)` over each pair of cells along one axis."""
    if len(edges) == 2:  # A single layer is a map, and not a mean over its thickness.
        return np.ones((1, 1))
    lags = (edges[:, None] - edges) / scale
    sizes = np.diff(edges) / scale
    twice_integrated = (math.sqrt(math.pi) * lags * erf(lags) + np.expm1(-(lags**2))) / 2
    return -np.diff(np.diff(twice_integrated, axis=0), axis=1) / np.outer(sizes, sizes)


def _truncated_root(covariance: np.ndarray, allowed_loss: float) -> np.ndarray:
    """Return a square root `(cell, mode)` of a covariance matrix, from its leading eigenvectors.

    It has as few modes as leave no cell short of more variance than `allowed_loss`.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    root = (eigenvectors * np.sqrt(eigenvalues.clip(0)))[:, ::-1]
    # For each mode, the most that any cell would lose without it and all weaker ones.
    loss = (root**2)[:, ::-1].cumsum(1)[:, ::-1].max(0)
    root = root[:, : max(1, int((loss > allowed_loss).sum()))]
    # An eigenvector's sign is the library's choice, but a seed must give the same field anywhere.
    return root * np.where(np.linspace(1, 2, len(root)) ** 3 @ root < 0, -1, 1)


@dataclass(frozen=True)
class Ladder:
    """The Gaussian scales that add up to one Matérn or exponential structure on a grid.

    Attributes:
        roots: for each scale, its square roots along z, y and x, each `(cell, mode)`.
        rungs: `log u` for each scale, at the structure's stated length.
        step: the distance between rungs.
        order: the Matérn order ν; 0.5 is the exponential.
        sill: the structure's variance.
        lumped: whether the first scale stands for all finer ones too.
    """

    roots: list[list[np.ndarray]]
    rungs: np.ndarray
    step: float
    order: float
    sill: float
    lumped: bool

    @classmethod
    def of(
        cls, structure: Structure, grid: Grid, stretch: float, resolution: float | None
    ) -> "Ladder":
        """Build a ladder for lengths up to `stretch` times shorter or longer than the structure's.

        With a `resolution` in m, along the longest axis, that scale takes all finer ones' variance.
        """
        lengths = np.array(structure.length[::-1])
        has_extent = np.array(grid.shape) > 1
        rotated = any(structure.angles) and len(set(lengths[has_extent])) > 1
        if structure.kind not in ("exponential", "matern") or rotated:
            raise InputError(
                "On uneven cells, or with an uncertainty, a covariance must be exponential or "
                "matern, with its lengths along x, y and z. Change its kind, or remove its angles."
            )
        order = 0.5 if structure.kind == "exponential" else structure.smoothness
        step = min(1.8, 1.45 / math.sqrt(order))
        unit_scales = lengths * math.sqrt(2 / order)  # Along z, y and x, where u is 1.
        if resolution:
            lowest = 2 * math.log(resolution / unit_scales[has_extent].max(initial=resolution))
        else:
            axes = zip(grid.sizes(), unit_scales, strict=True)
            smallest_cell = min(
                (sizes.min() / scale for sizes, scale in axes if len(sizes) > 1), default=1e-3
            )
            lowest = 2 * math.log(min(_FINEST_SCALE * smallest_cell, 0.05 / stretch))
        highest = math.log((order + 4 * math.sqrt(order) + 2) * stretch**2)
        rungs = np.arange(lowest, max(highest, lowest) + step, step)
        ladder = cls([], rungs, step, order, structure.sill, lumped=bool(resolution))
        return ladder._with_roots(grid, unit_scales, stretch)

    def _with_roots(self, grid: Grid, unit_scales: np.ndarray, stretch: float) -> "Ladder":
        """Return the ladder with its roots, less the scales that matter at no allowed length."""
        factors = torch.logspace(-1, 1, 21, base=stretch, dtype=torch.float64, device="cpu")
        largest_shares = self.log_variances(factors.log()).exp().amax(0).numpy() / self.sill
        rungs: list[float] = []
        roots = []
        for rung, share in zip(self.rungs, largest_shares, strict=True):
            scales = unit_scales * math.exp(rung / 2)
            matrices = [
                _cell_correlations(edges, scale)
                for edges, scale in zip(grid.edges(), scales, strict=True)
            ]
            cell_share = share * math.prod(matrix.diagonal().max() for matrix in matrices)
            if cell_share > _NEGLIGIBLE_VARIANCE or (self.lumped and not rungs):
                loss = _NEGLIGIBLE_VARIANCE / cell_share
                rungs.append(rung)
                roots.append(
                    [_truncated_root(matrix, loss * matrix.diagonal().max()) for matrix in matrices]
                )
        return replace(self, roots=roots, rungs=np.array(rungs))

    def log_variances(self, log_stretch: Tensor) -> Tensor:
        """Return the logarithm of each scale's variance, `(member, scale)`.

        `log_stretch`, `(member,)`, is the log of each member's length over the structure's.
        """
        rungs = log_stretch.new_tensor(self.rungs) - 2 * log_stretch[:, None]
        constant = math.log(self.sill * self.step) - math.lgamma(self.order)
        logs = constant + self.order * rungs - rungs.exp()
        if not self.lumped:
            return logs
        finer = rungs[:, :1] - self.step * torch.arange(_LUMPED_SCALES, device=rungs.device)
        first = (constant + self.order * finer - finer.exp()).logsumexp(1, keepdim=True)
        return torch.cat([first, logs[:, 1:]], dim=1)
