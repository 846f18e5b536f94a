"""The two operations of the comparison model method: the reference head map, and the update.

Fields are log10 conductivity, and like heads `(member, z, y, x)` with NaN in inactive cells.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.data.observations import Observations
from geoinv.geostatistics.covariance import Covariance
from geoinv.geostatistics.kriging import krige
from geoinv.geostatistics.system import KrigingSystem
from geoinv.linalg.stencil import sides

_MOST_BOUNDARY_POINTS, _MOST_IN_ONE_SYSTEM, _NEIGHBOURS, _MOST_TO_FIT = 200, 2000, 24, 500


def gradient_size(heads: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """By central differences, or one-sided ones at an edge."""
    total = torch.zeros_like(heads)
    for axis, step in enumerate(spacing, start=1):
        slopes = heads.new_full((2, *heads.shape), torch.nan)
        for side in (0, 1):
            sides(slopes[side], axis)[side].copy_(heads.diff(dim=axis) / step)
        total += slopes.nanmean(0).nan_to_num(0.0).square()
    return total.sqrt() + 0 * heads


def updated(fields: Tensor, own: Tensor, reference: Tensor, floor: float) -> Tensor:
    """Conductivity times the ratio of its `own` gradient to the `reference` one.

    A `floor`, as a share of the mean reference gradient, makes that 1 where both vanish.
    """
    least = (floor * reference.flatten(1).nanmean(1)).clamp_min(1e-300).view(-1, 1, 1, 1)
    return fields + ((own + least) / (reference + least)).log10()


def _likeliest(points: Tensor, values: Tensor, std: Tensor, reach: float) -> Covariance:
    rows = slice(None, None, math.ceil(len(points) / _MOST_TO_FIT))
    points, values, noise = points[rows], values[rows], std[rows].square().diag()
    variance = max(float(values.square().mean()), 1e-24)

    def surprise(covariance: Covariance) -> float:
        matrix = covariance.between(points, points) + noise
        system = KrigingSystem(matrix, points[:, :0], values[:, None])
        return float(system.root.diagonal().log().sum() + system.residuals.square().sum() / 2)

    candidates = [
        Covariance("matern", variance * factor, reach * length)
        for factor in (0.3, 1, 3, 10)
        for length in np.geomspace(0.02, 1, 9)
    ]
    return min(candidates, key=surprise)


def reference_heads(forward: Any, data: Observations, values: Tensor, trend: Tensor) -> Tensor:
    """Maps for sets of `values` `(set, observation)`, given a comparison model's heads `trend`.

    Readings in over half of the cells are a map already, and only its gaps are kriged. What is
    kriged is the departure from the trend, which is nil where the head is fixed.
    """
    aquifer, grid = forward.aquifer, forward.grid
    centres = torch.cartesian_prod(*map(trend.new_tensor, grid.coordinates().values())).flip(1)
    cells = torch.as_tensor(grid.cells(data.x, data.y, data.z, data.labels()), device=trend.device)
    places = trend.new_tensor(grid.origin + data.positions(grid) * grid.spacing).flip(1)
    misses, std = values - forward.read(trend), trend.new_tensor(data.std)
    counts = cells.bincount(minlength=grid.size)
    free = torch.as_tensor(aquifer.free.ravel(), device=trend.device)
    changes = misses.new_zeros(len(misses), grid.size)
    if (counts > 0)[free].double().mean() > 0.5:
        changes.index_add_(1, cells, misses).div_(counts.clamp_min(1))
        free = free & (counts == 0)
    if free.any():
        covariance = _likeliest(places, misses[0], std, float((centres[-1] - centres[0]).norm()))
        fixed = centres[np.flatnonzero(aquifer.active & ~aquifer.free)]
        fixed = fixed[:: 1 + len(fixed) // _MOST_BOUNDARY_POINTS]
        nothing = misses.new_zeros(len(misses), len(fixed))
        changes[:, free] = krige(
            torch.cat([places, fixed]),
            torch.cat([misses, nothing], dim=1),
            centres[free],
            covariance,
            mean=0.0,
            std=torch.cat([std, nothing[0] + std.min()]),
            neighbours=_NEIGHBOURS if len(places) > _MOST_IN_ONE_SYSTEM else None,
            device=trend.device,
        ).mean
    return trend + changes.view(-1, *grid.shape)
