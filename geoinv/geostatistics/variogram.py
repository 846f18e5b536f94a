"""Experimental variograms of scattered points or of images, and covariances fitted to them."""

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

_PAIRS_PER_BLOCK = 2**20  # Limits the memory for pairs of points.


class Variogram(NamedTuple):
    """An experimental variogram, in those bins of distance that hold any pairs of points.

    Attributes:
        lags: the mean distance of the pairs, `(bin,)`.
        values: half their mean squared difference, `(..., bin)`.
        pairs: their number, `(bin,)`.
        direction: a unit vector in `(x, y, z)`, or None for all directions.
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
    """Return the experimental variogram: half the mean squared difference at each distance.

    Args:
        points: `(point, axis)`, with the axes in the order x, y, z.
        values: `(..., point)`; every leading index gets a variogram.
        bins: their edges, or how many to spread over half the points' extent.
        direction: a vector; only pairs within `tolerance` degrees of it count.
    """
    points = as_points("points", points, resolve_device(device))
    values = as_values("values", values, points)
    device = points.device
    if np.ndim(bins) == 0:
        max_lag = float((points.amax(0) - points.amin(0)).norm()) / 2
        bins = np.linspace(0, max_lag, whole_number("bins", bins) + 1)
    edges = finite("bins", bins, device).flatten()
    if len(edges) < 2 or (edges.diff() <= 0).any():
        raise InputError("The bins' edges must ascend, and the points must lie apart.")
    if direction is not None:
        direction = finite("direction", direction, device)
        if direction.shape != points.shape[1:] or not direction.any():
            raise InputError(f"direction must be a vector of {points.shape[1]} numbers, not all 0.")
        direction = direction / direction.norm()
    min_cosine = math.cos(math.radians(positive("tolerance", tolerance, 90))) - 1e-12
    totals = _sum_pairs(points, values.reshape(-1, len(points)), edges, direction, min_cosine)
    totals = totals[:, totals[0] > 0]
    means = totals[1:] / totals[0]
    return Variogram(
        lags=means[0],
        values=means[1:].view(*values.shape[:-1], -1),
        pairs=totals[0].long(),
        direction=direction,
    )


def _sum_pairs(
    points: Tensor, sets: Tensor, edges: Tensor, direction: Tensor | None, min_cosine: float
) -> Tensor:
    """Return sums over the pairs of points in each bin, `(2 + set, bin)`.

    The rows hold the number of pairs, their distances, and half their squared differences in each
    of the `sets` of values, `(set, point)`.
    """
    # The first and last columns collect the pairs that do not count or lie outside the bins.
    totals = sets.new_zeros(2 + len(sets), len(edges) + 1)
    block_size = max(1, _PAIRS_PER_BLOCK // sets.numel())
    for start in range(0, len(points), block_size):
        block = slice(start, start + block_size)
        offsets = points[block, None] - points[start:]
        distances = offsets.norm(dim=-1)
        counted = torch.ones_like(distances, dtype=torch.bool).triu(1)  # Each pair once.
        if direction is not None:
            counted &= (offsets @ direction).abs() >= min_cosine * distances
        semivariances = (sets[:, block, None] - sets[:, None, start:]).square() / 2
        terms = torch.cat([torch.ones_like(distances)[None], distances[None], semivariances])
        columns = torch.bucketize(distances, edges, right=True) * counted
        totals.index_add_(1, columns.flatten(), terms.flatten(1))
    return totals[:, 1:-1]


def fit_covariance(
    variograms: Variogram | Sequence[Variogram],
    kinds: str | Sequence[str] = "exponential",
    *,
    nugget: bool = True,
    angles: float | Sequence[float] = 0.0,
    smoothness: float = 1.5,
) -> Covariance:
    """Fit a `Covariance` to experimental variograms.

    It has one nested structure for each of `kinds`. The fit is by least squares, with each bin
    weighted by its number of pairs over its lag.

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
    lags = torch.cat([_lag_vectors(curve, axes) for curve in curves]).cpu()
    observed = torch.cat([curve.values for curve in curves]).cpu()
    pairs = torch.cat([curve.pairs for curve in curves]).cpu()
    max_value = float(observed.max())
    if not max_value:
        raise InputError("The values are all equal, so they have no covariance.")
    distances = lags.norm(dim=1)
    max_lag = float(distances.max())
    weights = (pairs / distances.clamp_min(1e-3 * max_lag)).sqrt()

    # The unknowns are logarithms: of any nugget, and then of each structure's sill and lengths.
    # Variances are in units of `max_value`, and lengths in units of `max_lag`.
    def covariance_from(logs: np.ndarray) -> Covariance:
        scales = np.exp(logs)
        rows = scales[int(nugget) :].reshape(len(kinds), -1)
        structures = [
            Covariance(
                cast(Any, kind),
                sill=max_value * row[0],
                length=max_lag * row[1:],
                angles=angles,
                smoothness=smoothness,
                nugget=max_value * scales[0] if nugget and index == 0 else 0.0,
            )
            for index, (kind, row) in enumerate(zip(kinds, rows, strict=True))
        ]
        return reduce(add, structures)

    def weighted_residuals(logs: np.ndarray) -> np.ndarray:
        fitted = covariance_from(logs)
        residuals = (fitted.variance - fitted.at(lags) - observed) / max_value
        return (residuals * weights / weights.max()).numpy()

    def first_guess(length: float) -> np.ndarray:
        scales = [0.05] if nugget else []
        for index in range(len(kinds)):
            scales += [1 / len(kinds)] + [length * 4**index] * axes
        return np.log(scales).clip(max=2)

    fits = [
        least_squares(weighted_residuals, first_guess(length), bounds=(-25, 3))
        for length in (0.03, 0.15, 0.6)
    ]
    return covariance_from(min(fits, key=lambda fit: fit.cost).x)


def _lag_vectors(curve: Variogram, axes: int) -> Tensor:
    """Return the lags as vectors `(bin, axis)`. An isotropic fit has only one axis."""
    isotropic = axes == 1
    unit = curve.lags.new_ones(1) if isotropic or curve.direction is None else curve.direction
    return curve.lags[:, None] * unit


def along_axes(image: np.ndarray, spacing: Sequence[float]) -> list[Variogram]:
    """Return the variograms of a `(z, y, x)` array along x, y and z.

    NaN is unknown, and `spacing` is the cell size `(dz, dy, dx)`. An axis of fewer than four cells
    is left out.
    """
    curves = []
    for axis in (2, 1, 0):
        if image.shape[axis] < 4:
            continue
        lines = np.moveaxis(image, axis, -1).reshape(-1, image.shape[axis])
        lines = lines[:: max(1, lines.size // 500_000)]  # A sample of a large image is enough.
        longest_step = min(lines.shape[1] // 2, 100)
        steps = np.unique(np.geomspace(1, longest_step, 20).round().astype(int))
        squares = [np.square(lines[:, step:] - lines[:, :-step], dtype=float) for step in steps]
        pairs = np.array([np.isfinite(at_step).sum() for at_step in squares])
        semivariances = np.array([np.nansum(at_step) for at_step in squares]) / (2 * pairs.clip(1))
        curves.append(
            Variogram(
                lags=torch.from_numpy(steps * float(spacing[axis])),
                values=torch.from_numpy(semivariances),
                pairs=torch.from_numpy(pairs),
                direction=torch.from_numpy(np.eye(3)[2 - axis]),
            )
        )
    return curves
