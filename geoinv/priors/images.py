"""Training images and masks as the priors take them."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import xarray as xr

from geoinv.core.exceptions import InputError, number, one_of
from geoinv.core.grid import AXES, Grid
from geoinv.core.settings import Key

_MOST_GUESSED_FACIES = 32

Categorical = Annotated[
    bool | None,
    Key(
        "Whether the values are facies codes. With null, an image of at most "
        f"{_MOST_GUESSED_FACIES} distinct whole numbers is taken for facies."
    ),
]


def named_arrays(image: Any) -> dict[str, np.ndarray]:
    """An array, a mapping of arrays or an xarray object, as float32 `(z, y, x)` arrays by name."""
    arrays = {}
    for name, values in (image if isinstance(image, Mapping) else {"field": image}).items():
        if isinstance(values, xr.DataArray) and set(values.dims) <= set(AXES):
            absent = [axis for axis in AXES if axis not in values.dims]
            values = values.expand_dims(absent).transpose(*AXES)
        try:
            block = np.ascontiguousarray(np.asarray(values), dtype=np.float32)
        except (TypeError, ValueError):
            raise InputError(
                f"The training image must hold numbers, not {type(values).__name__}. "
                "Read a file with read_grid first."
            ) from None
        if block.ndim not in (2, 3):
            raise InputError(f"The training image must be (y, x) or (z, y, x), not {block.shape}.")
        known = block[~np.isnan(block)]
        if np.isinf(known).any():
            raise InputError(f"The training image's {name!r} holds infinite values.")
        if not known.size or known.min() == known.max():
            raise InputError(f"The training image's {name!r} has no patterns: it is uniform.")
        arrays[str(name)] = block.reshape((1, *block.shape)[-3:])
    if len({block.shape for block in arrays.values()}) != 1:
        raise InputError("The training image needs at least one variable, and all of one shape.")
    return arrays


def facies_codes(values: np.ndarray, categorical: bool | None) -> tuple[int, ...] | None:
    """The sorted codes, or None if continuous. By default, a few whole numbers mean facies."""
    if categorical is False:
        return None
    codes = np.unique(values[~np.isnan(values)])
    whole = bool((codes == np.round(codes)).all())
    if categorical and not whole:
        raise InputError("Facies codes must be whole numbers; this image has fractions.")
    if categorical or (whole and len(codes) <= _MOST_GUESSED_FACIES):
        return tuple(int(code) for code in codes)
    return None


def target_shares(
    proportions: Any, facies: tuple[int, ...] | None, image: np.ndarray, names: tuple[str, ...]
) -> list[float]:
    """Of each facies: as given by code or, for any of the `names`, the image's own."""
    if not facies:
        raise InputError("proportions apply to facies, and this image is continuous.")
    if not isinstance(proportions, Mapping):
        one_of("proportions", proportions, names)
        known = np.count_nonzero(~np.isnan(image))
        proportions = {code: np.count_nonzero(image == code) / known for code in facies}
    shares = [number("A proportion", share, 0, 1) for share in proportions.values()]
    if set(proportions) != set(facies) or abs(sum(shares) - 1) > 0.011:
        raise InputError(
            f"proportions must give each of the facies {facies} a share, and sum to 1; "
            f"not {dict(proportions)}."
        )
    return [proportions[code] / sum(shares) for code in facies]


def active_cells(grid: Grid, mask: Any) -> np.ndarray:
    active = grid.mask("mask", mask)
    if not active.any():
        raise InputError("The mask leaves no cell to simulate.")
    return active
