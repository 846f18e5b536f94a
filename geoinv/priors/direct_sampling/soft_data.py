"""The shares that the facies should have: overall, by zone, from maps or by elevation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.priors.direct_sampling.zones import Zoned
from geoinv.priors.images import target_shares

_SLACK, _SCALINGS = 0.011, 30


def _by_elevation(grid: Grid, code: int, rows: Any) -> np.ndarray:
    curve, levels = np.array(rows, float, ndmin=2), grid.coordinates()["z"]
    if curve.shape[1:] != (2,) or len(np.unique(curve[:, 0])) < len(curve):
        raise InputError(f"The curve of facies {code} needs rows [z, share], each with its own z.")
    z, shares = curve[curve[:, 0].argsort()].T
    bottom, top = grid.edges()[0][[0, -1]]
    if grid.nz < 2 or z[0] > top or z[-1] < bottom:
        raise InputError(
            f"The curve of facies {code} runs from z = {z[0]:g} to {z[-1]:g}, but the grid has "
            f"{grid.nz} layer(s) from {bottom:g} to {top:g}. Give elevations, not depths."
        )
    return np.interp(levels, z, shares)[:, None, None]


def _completed(
    name: str, given: Mapping[int, np.ndarray], codes: tuple[int, ...], usual: np.ndarray
) -> np.ndarray:
    """What is left in a cell goes to the facies without a value there, as in `usual`."""
    if strange := sorted(set(given) - set(codes)):
        raise InputError(f"{name} has the facies {strange[0]}, but the image has only {codes}.")
    stated = np.stack([np.broadcast_to(given.get(code, np.nan), usual.shape[1:]) for code in codes])
    if ((stated < 0) | (stated > 1)).any():
        raise InputError(
            f"{name} runs from {np.nanmin(stated):g} to {np.nanmax(stated):g}. Give shares from 0 "
            "to 1, not percentages."
        )
    rest, free = 1 - np.nansum(stated, 0), np.isnan(stated) * (usual + 1e-9)
    if (wrong := (rest < -_SLACK) | ((rest > _SLACK) & ~free.any(0))).any():
        raise InputError(f"{name} must sum to 1 in each cell, not to {1 - rest[wrong][0]:.3g}.")
    shares = np.nan_to_num(stated) + rest.clip(0) * free / free.sum(0).clip(1e-30)
    return shares / shares.sum(0)


def _probabilities(
    grid: Grid,
    active: np.ndarray,
    codes: tuple[int, ...],
    usual: np.ndarray,
    maps: Mapping[int, Any],
    curves: Mapping[int, Any],
) -> np.ndarray:
    """`(facies, z, y, x)`, like `usual`, which holds where nothing else is said.

    With both, the maps are scaled in each layer until they have the curves' proportions.
    """
    stated = {
        code: grid.array(f"The probability of facies {code}", own) for code, own in maps.items()
    }
    shares = _completed(
        "probabilities",
        {c: np.where(active, own, np.nan) for c, own in stated.items()},
        codes,
        usual,
    )
    if curves:
        stated = {code: _by_elevation(grid, code, rows) for code, rows in curves.items()}
        wanted = (_completed("vertical_proportions", stated, codes, usual) * active).sum((2, 3))
        for _ in range(_SCALINGS):
            shares = (
                shares * (wanted / (shares * active).sum((2, 3)).clip(1e-9))[..., None, None]
                + 1e-12
            )
            shares /= shares.sum(0)
    return shares


def facies_target(
    proportions: Any,
    codes: tuple[int, ...] | None,
    parts: Zoned,
    name: str,
    grid: Grid,
    active: np.ndarray,
    maps: Mapping[int, Any],
    curves: Mapping[int, Any],
) -> np.ndarray | None:
    """Of the variable `name`: `(facies,)`, or `(facies, z, y, x)` if they vary. None is free."""
    if (maps or curves) and not codes:
        raise InputError(
            "Probabilities and vertical proportions apply to facies, and this image is continuous. "
            "Give a trend as an auxiliary variable."
        )
    if not (maps or curves) and (proportions == "free" or (proportions == "image" and not codes)):
        return None
    words = "auto", "image", "free"
    shares = np.array(
        [target_shares(proportions, codes, own[name], words) for own in parts.originals]
    )
    if not (maps or curves or np.ptp(shares, axis=0).any()):
        return shares[0]
    zones = np.zeros(grid.shape) if parts.zones is None else np.nan_to_num(parts.zones)
    return _probabilities(grid, active, codes or (), shares.T[:, zones.astype(int)], maps, curves)
