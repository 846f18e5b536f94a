"""The shares that Direct Sampling's facies should have: overall, by zone, from maps or by height.

Soft data say how likely each facies is, not which one a cell has. They come as probability maps,
or as vertical proportion curves, which give a facies' share at each elevation.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.priors.direct_sampling.zones import ZonedImages
from geoinv.priors.images import target_shares

# How far from 1 the shares may sum, since users round them.
_SUM_TOLERANCE = 0.011
# The rounds of iterative proportional fitting that reconcile maps with curves.
_FITTING_ROUNDS = 30


def _shares_by_layer(grid: Grid, code: int, rows: Any) -> np.ndarray:
    """Interpolate one facies' curve, rows `[z, share]`, to the grid's layers: `(z, 1, 1)`."""
    curve = np.array(rows, float, ndmin=2)
    layer_centres = grid.coordinates()["z"]
    if curve.shape[1:] != (2,) or len(np.unique(curve[:, 0])) < len(curve):
        raise InputError(f"The curve of facies {code} needs rows [z, share], each with its own z.")
    z, shares = curve[curve[:, 0].argsort()].T
    bottom, top = grid.edges()[0][[0, -1]]
    if grid.nz < 2 or z[0] > top or z[-1] < bottom:
        raise InputError(
            f"The curve of facies {code} runs from z = {z[0]:g} to {z[-1]:g}, but the grid has "
            f"{grid.nz} layer(s) from {bottom:g} to {top:g}. Give elevations, not depths."
        )
    return np.interp(layer_centres, z, shares)[:, None, None]


def _complete_shares(
    name: str, by_code: Mapping[int, np.ndarray], codes: tuple[int, ...], default: np.ndarray
) -> np.ndarray:
    """Return shares `(facies, z, y, x)` that sum to 1, from those stated for some of the facies.

    What is left in a cell goes to the facies without a value there, in the ratios of `default`.
    `name` is the user's argument, for messages.
    """
    if unknown := sorted(set(by_code) - set(codes)):
        raise InputError(f"{name} has the facies {unknown[0]}, but the image has only {codes}.")
    grid_shape = default.shape[1:]
    stated = np.stack([np.broadcast_to(by_code.get(code, np.nan), grid_shape) for code in codes])
    if ((stated < 0) | (stated > 1)).any():
        raise InputError(
            f"{name} runs from {np.nanmin(stated):g} to {np.nanmax(stated):g}. Give shares from 0 "
            "to 1, not percentages."
        )
    remainder = 1 - np.nansum(stated, 0)
    unstated = np.isnan(stated) * (default + 1e-9)
    too_much = remainder < -_SUM_TOLERANCE
    too_little = (remainder > _SUM_TOLERANCE) & ~unstated.any(0)
    wrong = too_much | too_little
    if wrong.any():
        total = 1 - remainder[wrong][0]
        raise InputError(f"{name} must sum to 1 in each cell, not to {total:.3g}.")
    shares = np.nan_to_num(stated) + remainder.clip(0) * unstated / unstated.sum(0).clip(1e-30)
    return shares / shares.sum(0)


def _probabilities(
    grid: Grid,
    active: np.ndarray,
    codes: tuple[int, ...],
    default: np.ndarray,
    maps: Mapping[int, Any],
    curves: Mapping[int, Any],
) -> np.ndarray:
    """Return each facies' probability in each cell, `(facies, z, y, x)`.

    `default` has that shape too, and holds where nothing else is said. With both maps and curves,
    the maps are scaled in each layer until they have the curves' proportions.
    """
    from_maps = {}
    for code, values in maps.items():
        probability = grid.array(f"The probability of facies {code}", values)
        from_maps[code] = np.where(active, probability, np.nan)
    shares = _complete_shares("probabilities", from_maps, codes, default)
    if curves:
        from_curves = {code: _shares_by_layer(grid, code, rows) for code, rows in curves.items()}
        curve_shares = _complete_shares("vertical_proportions", from_curves, codes, default)
        wanted_cells = (curve_shares * active).sum((2, 3))  # `(facies, z)`
        for _ in range(_FITTING_ROUNDS):
            factors = wanted_cells / (shares * active).sum((2, 3)).clip(1e-9)
            shares = shares * factors[..., None, None] + 1e-12
            shares /= shares.sum(0)
    return shares


def facies_target(
    proportions: Any,
    codes: tuple[int, ...] | None,
    zoned: ZonedImages,
    name: str,
    grid: Grid,
    active: np.ndarray,
    maps: Mapping[int, Any],
    curves: Mapping[int, Any],
) -> np.ndarray | None:
    """Return the target shares: `(facies,)`, `(facies, z, y, x)` if they vary, or None if free.

    Args:
        proportions: `image`, `free`, or a share for each facies code.
        codes: the facies codes, or None if the variable is continuous.
        zoned: the training image of each zone of the grid.
        name: the variable of those images that holds the facies.
        active: bool `(z, y, x)`, the cells to simulate.
        maps, curves: by facies code, any probability map and any rows `[z, share]`.
    """
    has_soft_data = bool(maps or curves)
    if has_soft_data and not codes:
        raise InputError(
            "Probabilities and vertical proportions apply to facies, and this image is continuous. "
            "Give a trend as an auxiliary variable."
        )
    if not has_soft_data and (proportions == "free" or (proportions == "image" and not codes)):
        return None
    keywords = "auto", "image", "free"
    shares_by_zone = np.array(
        [target_shares(proportions, codes, image[name], keywords) for image in zoned.originals]
    )
    if not has_soft_data and not np.ptp(shares_by_zone, axis=0).any():
        return shares_by_zone[0]
    zones = np.zeros(grid.shape) if zoned.zones is None else np.nan_to_num(zoned.zones)
    default = shares_by_zone.T[:, zones.astype(int)]
    return _probabilities(grid, active, codes or (), default, maps, curves)
