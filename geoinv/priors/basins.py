"""Synthetic volcanic basins of eight units, as training images that fill the whole grid."""

import numpy as np
from scipy.ndimage import gaussian_filter

from geoinv.core.exceptions import one_of

# Three readings of one field: the basin's depth, the dome's radius and the fault zone's width.
BASINS = {
    "basin": (0.7, 0.2, 0.07),
    "deep_basin": (0.85, 0.14, 0.07),
    "domed_basin": (0.6, 0.3, 0.11),
}
_BASEMENT, _DOME, _FAULT, _SHEET_TOPS = 0, 6, 7, (0.78, 0.58, 0.38, 0.18)


def basin(kind: str, shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Basement 0, sheets 1–5 upward, a dome 6 and a fault zone 7, as uint8 `(z, y, x)`."""
    (depth, radius, width), rng = BASINS[one_of("kind", kind, BASINS)], np.random.default_rng(seed)
    z, y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")

    def relief(size: float) -> np.ndarray:
        noise = gaussian_filter(
            rng.standard_normal(shape[1:]), [n / 6 for n in shape[1:]], mode="wrap"
        )
        return size * noise / noise.std()

    floor = depth * (1 - 1.4 * (x - 0.5) ** 2 - 0.8 * (y - 0.5) ** 2) + relief(0.03)
    image = np.ones(shape, np.uint8)
    for top in _SHEET_TOPS:
        image += 1 - z < top * floor + relief(0.025)
    image[1 - z > floor] = _BASEMENT
    image[(np.hypot(x - 0.72, y - 0.3) < radius * np.sqrt((1 - z / 0.8).clip(0))) & (z > 0.2)] = (
        _DOME
    )
    image[
        (np.abs(x - 0.42 + 0.2 * (z - 0.3) - relief(0.015)) < width)
        & (z < 0.65)
        & (np.abs(y - 0.5) < 0.35)
    ] = _FAULT
    return image
