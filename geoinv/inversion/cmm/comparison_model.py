"""The two operations of the comparison model method: the reference head map, and the update.

The method compares two maps of steady heads. The *reference* map is interpolated from the
observations, and the other is that of the current estimate, the *comparison model*. If both carry
the same flow, Darcy's law says that the conductivity should be multiplied by the ratio of the
modelled head gradient to the reference one.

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

_MOST_BOUNDARY_POINTS = 200  # Fixed-head cells are thinned to so many for the kriging.
_MOST_IN_ONE_SYSTEM = 2000  # With more readings, each cell is kriged from its neighbours alone.
_NEIGHBOURS = 24
_MOST_TO_FIT = 500  # The readings from which the covariance is chosen.


def gradient_size(heads: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """Return the magnitude of the head gradient in each cell, for a `spacing` in `(z, y, x)`.

    Differences are central, or one-sided at an edge and beside an inactive cell.
    """
    squared_size = torch.zeros_like(heads)
    for axis, cell_size in enumerate(spacing, start=1):
        # Each face's derivative goes to the cell before it, and to the cell after it.
        one_sided = heads.new_full((2, *heads.shape), torch.nan)
        for side in (0, 1):
            sides(one_sided[side], axis)[side].copy_(heads.diff(dim=axis) / cell_size)
        squared_size += one_sided.nanmean(0).nan_to_num(0.0).square()
    return squared_size.sqrt() + 0 * heads  # The second term restores NaN in inactive cells.


def updated(
    fields: Tensor, model_gradient: Tensor, reference_gradient: Tensor, floor: float
) -> Tensor:
    """Return the fields with conductivity multiplied by the modelled over the reference gradient.

    Args:
        model_gradient, reference_gradient: magnitudes, as from `gradient_size`.
        floor: this share of the mean reference gradient is added to both, which makes the ratio 1
            where both vanish.
    """
    epsilon = (floor * reference_gradient.flatten(1).nanmean(1)).clamp_min(1e-300).view(-1, 1, 1, 1)
    return fields + ((model_gradient + epsilon) / (reference_gradient + epsilon)).log10()


def _likeliest_covariance(points: Tensor, values: Tensor, std: Tensor, extent: float) -> Covariance:
    """Return the likeliest of a grid of Matérn covariances, for values with a mean of zero.

    Args:
        points: `(reading, 3)`.
        values, std: `(reading,)`; the second is of the readings' errors.
        extent: the longest correlation length to try.
    """
    sampled = slice(None, None, math.ceil(len(points) / _MOST_TO_FIT))
    points = points[sampled]
    values = values[sampled]
    error_covariance = std[sampled].square().diag()
    variance = max(float(values.square().mean()), 1e-24)

    def negative_log_likelihood(covariance: Covariance) -> float:
        matrix = covariance.between(points, points) + error_covariance
        no_drift = points[:, :0]
        system = KrigingSystem(matrix, no_drift, values[:, None])
        return float(system.root.diagonal().log().sum() + system.residuals.square().sum() / 2)

    candidates = [
        Covariance("matern", variance * variance_factor, extent * length_share)
        for variance_factor in (0.3, 1, 3, 10)
        for length_share in np.geomspace(0.02, 1, 9)
    ]
    return min(candidates, key=negative_log_likelihood)


def reference_heads(forward: Any, data: Observations, values: Tensor, trend: Tensor) -> Tensor:
    """Interpolate sets of head readings into maps, `(set, z, y, x)`.

    What is kriged is the readings' departure from the trend, which is nil where the head is fixed.
    Readings in over half of the cells are a map already, and only its gaps are kriged.

    Args:
        forward: the flow model, for its grid and aquifer, and to read heads at the wells.
        data: the positions and errors of the readings.
        values: `(set, observation)`. The covariance is fitted to the first set, and serves all.
        trend: a comparison model's heads, `(1, z, y, x)`.
    """
    aquifer = forward.aquifer
    grid = forward.grid
    device = trend.device
    # Kriging takes points in `(x, y, z)`, hence the flips.
    centres = torch.cartesian_prod(*map(trend.new_tensor, grid.coordinates().values())).flip(1)
    reading_cells = torch.as_tensor(
        grid.cells(data.x, data.y, data.z, data.labels()), device=device
    )
    reading_points = trend.new_tensor(grid.origin + data.positions(grid) * grid.spacing).flip(1)
    residuals = values - forward.read(trend)
    std = trend.new_tensor(data.std)

    readings_per_cell = reading_cells.bincount(minlength=grid.size)
    to_krige = torch.as_tensor(aquifer.free.ravel(), device=device)  # Active, and not fixed.
    departures = residuals.new_zeros(len(residuals), grid.size)
    if (readings_per_cell > 0)[to_krige].double().mean() > 0.5:
        departures.index_add_(1, reading_cells, residuals).div_(readings_per_cell.clamp_min(1))
        to_krige = to_krige & (readings_per_cell == 0)

    if to_krige.any():
        diagonal_length = float((centres[-1] - centres[0]).norm())
        covariance = _likeliest_covariance(reading_points, residuals[0], std, diagonal_length)
        fixed_points = centres[np.flatnonzero(aquifer.active & ~aquifer.free)]
        fixed_points = fixed_points[:: 1 + len(fixed_points) // _MOST_BOUNDARY_POINTS]
        fixed_residuals = residuals.new_zeros(len(residuals), len(fixed_points))
        fixed_std = fixed_residuals[0] + std.min()
        departures[:, to_krige] = krige(
            torch.cat([reading_points, fixed_points]),
            torch.cat([residuals, fixed_residuals], dim=1),
            centres[to_krige],
            covariance,
            mean=0.0,
            std=torch.cat([std, fixed_std]),
            neighbours=_NEIGHBOURS if len(reading_points) > _MOST_IN_ONE_SYSTEM else None,
            device=device,
        ).mean
    return trend + departures.view(-1, *grid.shape)
