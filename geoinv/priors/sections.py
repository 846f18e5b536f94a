"""A synthetic vertical section of gravel, and variables that keep an image's layering.

Direct Sampling takes patterns from anywhere in its training image. An auxiliary variable that is
known in both the image and the grid, such as `elevation` or `main_units`, makes it take them from
like places.
"""

from typing import Annotated

import numpy as np
from scipy import ndimage

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.priors.images import facies_codes

# The five sheets from the bottom up: each one's base as a share of the height, and its facies.
_SHEET_BASES = (0.0, 0.2, 0.45, 0.58, 0.85)
_SHEET_FACIES = (5, 2, 4, 1, 4)
# The share of each sheet that is lenses of open gravel, and their dip as rise over run.
_LENS_SHARES = (0.04, 0.1, 0.0, 0.25, 0.0)
_LENS_DIPS = (0.03, 0.2, 0, 0.35, 0)
_OPEN_GRAVEL = 6
# The window that `main_units` averages over, as shares of the image's size along z, y and x.
_UNIT_WINDOW = (0.06, 0.12, 0.12)


@checked
def gravel_section(
    shape: Annotated[
        tuple[int, int, int],
        Key("The section's size as `[nz, 1, nx]`, with at least 16 each way.", "cells", least=1),
    ] = (36, 1, 240),
    seed: Annotated[
        int | None, Key("Another seed gives another section. Null draws one each time.", least=0)
    ] = 0,
) -> np.ndarray:
    """Return a uint8 section `(z, 1, x)` of five sheets, three with dipping lenses of open gravel.

    The facies are coded as at Herten.
    """
    nz, ny, nx = shape
    if ny != 1 or min(nz, nx) < 16:
        raise InputError(f"A section's shape must be (nz, 1, nx), from 16 cells; not {shape!r}.")
    rng = np.random.default_rng(seed)
    z, x = np.indices((nz, nx), float)
    noise = rng.standard_normal((len(_SHEET_BASES), nx))
    relief = ndimage.gaussian_filter1d(noise, nx / 15, mode="wrap")
    bases = nz * (np.array(_SHEET_BASES)[:, None] + 0.025 * relief / relief.std())
    sheet_of_cell = (z >= bases[1:, None]).sum(0)
    image = np.array(_SHEET_FACIES, np.uint8)[sheet_of_cell]
    for sheet, (share, dip) in enumerate(zip(_LENS_SHARES, _LENS_DIPS, strict=True)):
        in_sheet = sheet_of_cell == sheet
        while in_sheet.any() and (image[in_sheet] == _OPEN_GRAVEL).mean() < share:
            # A lens is a sheared ellipse around a random centre.
            dx = x - rng.uniform(0, nx)
            dz = z - rng.uniform(0, nz)
            half_length = nz * rng.uniform(0.1, 0.3)
            half_thickness = nz / 50
            in_lens = (dx / half_length) ** 2 + ((dz - dip * dx) / half_thickness) ** 2 < 1
            image[in_lens & in_sheet] = _OPEN_GRAVEL
    return image[:, None]


def elevation(shape: tuple[int, ...]) -> np.ndarray:
    """Return each cell's height in a `(z, y, x)` array, from 0 at the bottom to 1 at the top."""
    return np.broadcast_to(np.linspace(0, 1, shape[0], dtype=np.float32)[:, None, None], shape)


def main_units(image: np.ndarray) -> np.ndarray:
    """Return the commonest facies around each cell, or the local mean of a continuous image."""
    window = [
        max(1, round(share * size)) for share, size in zip(_UNIT_WINDOW, image.shape, strict=True)
    ]
    codes = facies_codes(image, categorical=None)
    if not codes:
        return ndimage.uniform_filter(np.nan_to_num(image, nan=np.nanmean(image)), window)
    shares = [ndimage.uniform_filter((image == code).astype(np.float32), window) for code in codes]
    return np.array(codes, np.float32)[np.argmax(shares, axis=0)]


def resample_nearest(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample `values` by the nearest cell, so that the whole of it covers `shape`."""
    nearest = [
        ((np.arange(new_size) + 0.5) * old_size / new_size).astype(int)
        for old_size, new_size in zip(values.shape, shape, strict=True)
    ]
    return values[np.ix_(*nearest)]
