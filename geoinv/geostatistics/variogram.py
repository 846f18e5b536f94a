"""Experimental variograms, and covariances fitted to them."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, flag, positive, whole_number
from geoinv.geostatistics.covariance import Covariance
from geoinv.geostatistics.samples import as_points, as_values, finite
from geoinv.runtime.devices import resolve_device

_PAIRS_PER_BLOCK = 2**20


class Variogram(NamedTuple):
    """For each bin that has pairs: their mean distance, half their mean squared difference
    `(..., bin)`, and their number. `direction` is a unit vector, or None for all directions.
    """

    lags: Tensor
    values: Tensor
    pairs: Tensor
    direction: Tensor | None


def variogram(
    points: Any,
    values: Any,
    bins: Any = 15,
    *,
    direction: Any = None,
    tolerance: float = 22.5,
    device: torch.device | str = "auto",
) -> Variogram:
    """An experimental variogram: half the mean squared difference at each distance.

    Of `values` `(..., point)` at `points` `(point, axis)`.

    Args:
        bins: their edges, or how many to spread over half the points' extent.
        direction: a vector; only pairs within `tolerance` degrees of it count.
    """
    points = as_points("points", points, resolve_device(device))
    values, device = as_values("values", values, points), points.device
    if np.ndim(bins) == 0:
        reach = float((points.amax(0) - points.amin(0)).norm()) / 2
        bins = np.linspace(0, reach, whole_number("bins", bins) + 1)
    edges = finite("bins", bins, device).flatten()
    if len(edges) < 2 or (edges.diff() <= 0).any():
        raise InputError("The bins' edges must ascend, and the points must lie apart.")
    if direction is not None:
        direction = finite("direction", direction, device)
        if direction.shape != points.shape[1:] or not direction.any():
            raise InputError(f"direction must be a vector of {points.shape[1]} numbers, not all 0.")
        direction = direction / direction.norm()
    narrowest = math.cos(math.radians(positive("tolerance", tolerance, 90))) - 1e-12
    sets = values.reshape(-1, len(points))
    totals = sets.new_zeros(2 + len(sets), len(edges) + 1)
    size = max(1, _PAIRS_PER_BLOCK // sets.numel())
    for start in range(0, len(points), size):
        offsets = points[start : start + size, None] - points[start:]
        apart = offsets.norm(dim=-1)
        kept = torch.ones_like(apart, dtype=torch.bool).triu(1)
        if direction is not None:
            kept &= (offsets @ direction).abs() >= narrowest * apart
        halved = (sets[:, start : start + size, None] - sets[:, None, start:]).square() / 2
        summed = torch.cat([torch.ones_like(apart)[None], apart[None], halved]).flatten(1)
        totals.index_add_(1, (torch.bucketize(apart, edges, right=True) * kept).flatten(), summed)
    totals = totals[:, 1:-1][:, totals[0, 1:-1] > 0]
    means = totals[1:] / totals[0]
    return Variogram(means[0], means[1:].view(*values.shape[:-1], -1), totals[0].long(), direction)


def fit_covariance(
    variograms: Variogram | Sequence[Variogram],
    kinds: str | Sequence[str] = "exponential",
    *,
    nugget: bool = True,
    angles: float | Sequence[float] = 0.0,
    smoothness: float = 1.5,
) -> Covariance:
    """Fit a `Covariance` to experimental variograms.

    One nested structure for each of `kinds`, by least squares weighted by pairs over lag.

    Variograms in two or three directions give as many lengths, along the axes that `angles` set.
    """
    from scipy.optimize import least_squares

    curves = [variograms] if isinstance(variograms, Variogram) else list(variograms)
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    axes = min(len(curves), 3) if all(curve.direction is not None for curve in curves) else 1
    unknowns = len(kinds) * (1 + axes) + flag("nugget", nugget)
    bins = sum(len(curve.lags) for curve in curves)
    if bins < unknowns or any(curve.values.ndim != 1 for curve in curves):
        raise InputError(
            f"Fitting {unknowns} numbers takes as many bins of one variable; there are {bins}."
        )
    units = [
        c.lags.new_ones(1) if axes == 1 or c.direction is None else c.direction for c in curves
    ]
    lags = torch.cat([c.lags[:, None] * unit for c, unit in zip(curves, units, strict=True)]).cpu()
    observed = torch.cat([curve.values for curve in curves]).cpu()
    pairs = torch.cat([curve.pairs for curve in curves]).cpu()
    highest, apart = float(observed.max()), lags.norm(dim=1)
    if not highest:
        raise InputError("The values are all equal, so they have no covariance.")
    reach = float(apart.max())
    weights = (pairs / apart.clamp_min(1e-3 * reach)).sqrt()

    def model(logs: np.ndarray) -> Covariance:
        scales = np.exp(logs)
        rows = scales[int(nugget) :].reshape(len(kinds), -1)
        options: dict[str, Any] = {"angles": angles, "smoothness": smoothness}
        parts = (
            Covariance(
                cast(Any, kind),
                highest * row[0],
                reach * row[1:],
                **options,
                nugget=highest * scales[0] * (nugget and not k),
            )
            for k, (kind, row) in enumerate(zip(kinds, rows, strict=True))
        )
        return reduce(add, parts)

    def misses(logs: np.ndarray) -> np.ndarray:
        fitted = model(logs)
        miss = (fitted.variance - fitted.at(lags) - observed) / highest
        return (miss * weights / weights.max()).numpy()

    def start(length: float) -> np.ndarray:
        rows = [[1 / len(kinds), *[length * 4**k] * axes] for k in range(len(kinds))]
        return np.log([*[0.05] * nugget, *np.ravel(rows)]).clip(max=2)

    fits = [least_squares(misses, start(each), bounds=(-25, 3)) for each in (0.03, 0.15, 0.6)]
    return model(min(fits, key=lambda fit: fit.cost).x)


def along_axes(image: np.ndarray, spacing: Sequence[float]) -> list[Variogram]:
    """Of a `(z, y, x)` array with NaN for unknown, along each axis that has room, x first."""
    curves = []
    for axis in (2, 1, 0):
        if image.shape[axis] < 4:
            continue
        lines = np.moveaxis(image, axis, -1).reshape(-1, image.shape[axis])
        lines = lines[:: max(1, lines.size // 500_000)]
        steps = np.unique(np.geomspace(1, min(lines.shape[1] // 2, 100), 20).round().astype(int))
        squares = [np.square(lines[:, step:] - lines[:, :-step], dtype=float) for step in steps]
        pairs = np.array([np.isfinite(each).sum() for each in squares])
        halved = np.array([np.nansum(each) for each in squares]) / (2 * pairs.clip(1))
        arrays = steps * float(spacing[axis]), halved, pairs, np.eye(3)[2 - axis]
        curves.append(Variogram(*map(torch.from_numpy, arrays)))
    return curves
