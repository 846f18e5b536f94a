"""A synthetic vertical section of gravel, and variables that keep an image's layering."""

from typing import Annotated

import numpy as np
from scipy import ndimage

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.priors.images import facies_codes

_BASES, _SHEETS = (0.0, 0.2, 0.45, 0.58, 0.85), (5, 2, 4, 1, 4)
_OPEN_GRAVEL, _LENS_SHARES, _LENS_DIPS = 6, (0.04, 0.1, 0.0, 0.25, 0.0), (0.03, 0.2, 0, 0.35, 0)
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
    """Five sheets, three with dipping lenses of open gravel; facies are coded as at Herten."""
    nz, ny, nx = shape
    if ny != 1 or min(nz, nx) < 16:
        raise InputError(f"A section's shape must be (nz, 1, nx), from 16 cells; not {shape!r}.")
    rng, (z, x) = np.random.default_rng(seed), np.indices((nz, nx), float)
    waves = ndimage.gaussian_filter1d(rng.standard_normal((len(_BASES), nx)), nx / 15, mode="wrap")
    bases = nz * (np.array(_BASES)[:, None] + 0.025 * waves / waves.std())
    sheet = (z >= bases[1:, None]).sum(0)
    image = np.array(_SHEETS, np.uint8)[sheet]
    for k, (share, dip) in enumerate(zip(_LENS_SHARES, _LENS_DIPS, strict=True)):
        while (sheet == k).any() and (image[sheet == k] == _OPEN_GRAVEL).mean() < share:
            along, up = x - rng.uniform(0, nx), z - rng.uniform(0, nz)
            lens = (along / (nz * rng.uniform(0.1, 0.3))) ** 2 + (
                (up - dip * along) / (nz / 50)
            ) ** 2 < 1
            image[lens & (sheet == k)] = _OPEN_GRAVEL
    return image[:, None]


def elevation(shape: tuple[int, ...]) -> np.ndarray:
    """From 0 at the bottom to 1 at the top."""
    return np.broadcast_to(np.linspace(0, 1, shape[0], dtype=np.float32)[:, None, None], shape)


def main_units(image: np.ndarray) -> np.ndarray:
    """The commonest facies about each cell, or the mean of a continuous image."""
    window = [max(1, round(share * n)) for share, n in zip(_UNIT_WINDOW, image.shape, strict=True)]
    if not (codes := facies_codes(image, None)):
        return ndimage.uniform_filter(np.nan_to_num(image, nan=np.nanmean(image)), window)
    shares = [ndimage.uniform_filter((image == code).astype(np.float32), window) for code in codes]
    return np.array(codes, np.float32)[np.argmax(shares, axis=0)]


def stretched(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The nearest cells, so that the whole of `values` covers `shape`."""
    pairs = zip(values.shape, shape, strict=True)
    return values[np.ix_(*(((np.arange(n) + 0.5) * old / n).astype(int) for old, n in pairs))]
