"""Checking the training images, facies proportions and masks that users give to the priors."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import xarray as xr

from geoinv.core.exceptions import InputError, number, one_of
from geoinv.core.grid import AXES, Grid
from geoinv.core.settings import Key

_MOST_GUESSED_FACIES = 32
# How far from 1 proportions may sum, since users round them.
_SUM_TOLERANCE = 0.011

Categorical = Annotated[
    bool | None,
    Key(
        "Whether the values are facies codes. With null, an image of at most "
        f"{_MOST_GUESSED_FACIES} distinct whole numbers is taken for facies."
    ),
]


def _checked_variable(name: Any, values: Any) -> np.ndarray:
    """Return one variable of a training image as float32 `(z, y, x)`, or refuse it."""
    if isinstance(values, xr.DataArray) and set(values.dims) <= set(AXES):
        absent = [axis for axis in AXES if axis not in values.dims]
        values = values.expand_dims(absent).transpose(*AXES)
    try:
        array = np.ascontiguousarray(np.asarray(values), dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError(
            f"The training image must hold numbers, not {type(values).__name__}. "
            "Read a file with read_grid first."
        ) from None
    if array.ndim not in (2, 3):
        raise InputError(f"The training image must be (y, x) or (z, y, x), not {array.shape}.")
    known = array[~np.isnan(array)]
    if np.isinf(known).any():
        raise InputError(f"The training image's {name!r} holds infinite values.")
    if not known.size or known.min() == known.max():
        raise InputError(f"The training image's {name!r} has no patterns: it is uniform.")
    return array.reshape((1, *array.shape)[-3:])


def named_arrays(image: Any) -> dict[str, np.ndarray]:
    """Return a training image's variables by name, as float32 `(z, y, x)` with NaN in any gaps.

    `image` is an array, a mapping of arrays or an xarray object. A lone array is named `field`.
    """
    variables = image if isinstance(image, Mapping) else {"field": image}
    arrays = {str(name): _checked_variable(name, values) for name, values in variables.items()}
    if len({array.shape for array in arrays.values()}) != 1:
        raise InputError("The training image needs at least one variable, and all of one shape.")
    return arrays


def facies_codes(values: np.ndarray, categorical: bool | None) -> tuple[int, ...] | None:
    """Return the sorted facies codes among the values, or None if they are continuous.

    If `categorical` is None, a few distinct whole numbers are taken for facies.
    """
    if categorical is False:
        return None
    codes = np.unique(values[~np.isnan(values)])
    all_whole = bool((codes == np.round(codes)).all())
    if categorical and not all_whole:
        raise InputError("Facies codes must be whole numbers; this image has fractions.")
    if categorical or (all_whole and len(codes) <= _MOST_GUESSED_FACIES):
        return tuple(int(code) for code in codes)
    return None


def target_shares(
    proportions: Any, facies: tuple[int, ...] | None, image: np.ndarray, keywords: tuple[str, ...]
) -> list[float]:
    """Return the wanted share of each code in `facies`, in that order and summing to 1.

    `proportions` gives a share for each code. Or it is one of the `keywords`, all of which stand
    for the shares in the `image`.
    """
    if not facies:
        raise InputError("proportions apply to facies, and this image is continuous.")
    if not isinstance(proportions, Mapping):
        one_of("proportions", proportions, keywords)
        known_cells = np.count_nonzero(~np.isnan(image))
        proportions = {code: np.count_nonzero(image == code) / known_cells for code in facies}
    total = sum(number("A proportion", share, 0, 1) for share in proportions.values())
    if set(proportions) != set(facies) or abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"proportions must give each of the facies {facies} a share, and sum to 1; "
            f"not {dict(proportions)}."
        )
    return [proportions[code] / total for code in facies]


def active_cells(grid: Grid, mask: Any) -> np.ndarray:
    """Return the cells to simulate as bool `(z, y, x)`, and refuse a mask that leaves none."""
    active = grid.mask("mask", mask)
    if not active.any():
        raise InputError("The mask leaves no cell to simulate.")
    return active
