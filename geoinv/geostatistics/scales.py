"""A Matérn or exponential covariance as a sum of bell-shaped ones, on a ladder of scales.

Each bell is a product over the axes, so its cell means have a square root along each axis alone,
whatever the cells' sizes. Another correlation length changes only the weights of the scales.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import erf
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.geostatistics.covariance import Structure

_FINER_SCALES = 60
_LOST_VARIANCE, _FINEST_SCALE = 2e-3, 0.3  # The second is in smallest cells.


def _between_cells(edges: np.ndarray, scale: float) -> np.ndarray:
    """The mean of `exp(-(distance / scale)²)` over each pair of cells."""
    if len(edges) == 2:  # A single layer is a map, and not a mean over its thickness.
        return np.ones((1, 1))
    apart, sizes = (edges[:, None] - edges) / scale, np.diff(edges) / scale
    twice_integrated = (math.sqrt(math.pi) * apart * erf(apart) + np.expm1(-(apart**2))) / 2
    return -np.diff(np.diff(twice_integrated, axis=0), axis=1) / np.outer(sizes, sizes)


def _root(covariance: np.ndarray, allowed: float) -> np.ndarray:
    """`(cell, mode)`, with as few modes as leave no cell short of more variance than `allowed`."""
    sizes, modes = np.linalg.eigh(covariance)
    root = (modes * np.sqrt(sizes.clip(0)))[:, ::-1]
    lost = (root**2)[:, ::-1].cumsum(1)[:, ::-1].max(0)
    root = root[:, : max(1, int((lost > allowed).sum()))]
    # An eigenvector's sign is the library's choice, but a seed must give the same field anywhere.
    return root * np.where(np.linspace(1, 2, len(root)) ** 3 @ root < 0, -1, 1)


@dataclass(frozen=True)
class Ladder:
    """
    Attributes:
        roots: for each scale, its square roots along z, y and x, each `(cell, mode)`.
        rungs: the logarithm of each scale's gamma variable, at the structure's own length.
        lumped: the first scale stands for all finer ones too.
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
        """For lengths up to `stretch` times shorter or longer than the structure's.

        With a `resolution` in m, along the longest axis, that scale takes all finer ones' variance.
        """
        lengths = np.array(structure.length[::-1])
        used = np.array(grid.shape) > 1
        turned = any(structure.angles) and len(set(lengths[used])) > 1
        if structure.kind not in ("exponential", "matern") or turned:
            raise InputError(
                "On uneven cells, or with an uncertainty, a covariance must be exponential or "
                "matern, with its lengths along x, y and z. Change its kind, or remove its angles."
            )
        order = 0.5 if structure.kind == "exponential" else structure.smoothness
        step, unit = min(1.8, 1.45 / math.sqrt(order)), lengths * math.sqrt(2 / order)
        cells = zip(grid.sizes(), unit, strict=True)
        finest = min((own.min() / length for own, length in cells if len(own) > 1), default=1e-3)
        lowest = 2 * math.log(min(_FINEST_SCALE * finest, 0.05 / stretch))
        lowest = (
            2 * math.log(resolution / unit[used].max(initial=resolution)) if resolution else lowest
        )
        highest = math.log((order + 4 * math.sqrt(order) + 2) * stretch**2)
        rungs = np.arange(lowest, max(highest, lowest) + step, step)
        ladder = cls([], rungs, step, order, structure.sill, bool(resolution))
        factors = torch.logspace(-1, 1, 21, stretch, dtype=torch.float64, device="cpu")
        shares = ladder.log_variances(factors.log()).exp().amax(0).numpy() / structure.sill
        kept: list[tuple[float, list[np.ndarray]]] = []
        for rung, share in zip(rungs, shares, strict=True):
            scales = unit * math.exp(rung / 2)
            pairs = [_between_cells(*pair) for pair in zip(grid.edges(), scales, strict=True)]
            largest = share * math.prod(pair.diagonal().max() for pair in pairs)
            if largest > _LOST_VARIANCE or (resolution and not kept):
                allowed = _LOST_VARIANCE / largest
                kept.append((rung, [_root(p, allowed * p.diagonal().max()) for p in pairs]))
        roots, rungs = [roots for _, roots in kept], np.array([rung for rung, _ in kept])
        return cls(roots, rungs, step, order, structure.sill, bool(resolution))

    def log_variances(self, log_stretch: Tensor) -> Tensor:
        """`(member, scale)`, for each member's length over the structure's."""
        rungs = log_stretch.new_tensor(self.rungs) - 2 * log_stretch[:, None]
        constant = math.log(self.sill * self.step) - math.lgamma(self.order)
        logs = constant + self.order * rungs - rungs.exp()
        if not self.lumped:
            return logs
        finer = rungs[:, :1] - self.step * torch.arange(_FINER_SCALES, device=rungs.device)
        first = (constant + self.order * finer - finer.exp()).logsumexp(1, keepdim=True)
        return torch.cat([first, logs[:, 1:]], dim=1)
