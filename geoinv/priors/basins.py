"""Synthetic volcanic basins of eight units, as training images that fill the whole grid.

A bowl in the basement holds five sheets, and a dome and a dipping fault zone cut through them. All
lengths here are shares of the grid's extent, so a basin fits a grid of any shape.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from geoinv.core.exceptions import one_of

# Three interpretations of one site: the basin's depth, the dome's radius, and half the fault
# zone's width.
BASINS = {
    "basin": (0.7, 0.2, 0.07),
    "deep_basin": (0.85, 0.14, 0.07),
    "domed_basin": (0.6, 0.3, 0.11),
}

# The codes of the units that are not sheets.
_BASEMENT = 0
_DOME = 6
_FAULT = 7
# The depths of the tops of sheets 1 to 4, as shares of the depth of the basin's floor.
_SHEET_TOPS = (0.78, 0.58, 0.38, 0.18)


def basin(kind: str, shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Return uint8 `(z, y, x)` codes: basement 0, sheets 1–5 upward, dome 6 and fault zone 7.

    `kind` is a name in `BASINS`, and `seed` sets the random relief of the units' boundaries.
    """
    basin_depth, dome_radius, fault_half_width = BASINS[one_of("kind", kind, BASINS)]
    rng = np.random.default_rng(seed)
    z, y, x = np.meshgrid(*((np.arange(size) + 0.5) / size for size in shape), indexing="ij")
    depth = 1 - z

    def relief(std: float) -> np.ndarray:
        """Draw a smooth random surface `(y, x)` with this standard deviation."""
        smoothing = [size / 6 for size in shape[1:]]
        noise = gaussian_filter(rng.standard_normal(shape[1:]), smoothing, mode="wrap")
        return std * noise / noise.std()

    floor_depth = basin_depth * (1 - 1.4 * (x - 0.5) ** 2 - 0.8 * (y - 0.5) ** 2) + relief(0.03)
    image = np.ones(shape, np.uint8)
    for sheet_top in _SHEET_TOPS:
        # Each boundary that a cell lies above raises its code by one.
        image += depth < sheet_top * floor_depth + relief(0.025)
    image[depth > floor_depth] = _BASEMENT

    radius_at_height = dome_radius * np.sqrt((1 - z / 0.8).clip(0))
    in_dome = (np.hypot(x - 0.72, y - 0.3) < radius_at_height) & (z > 0.2)
    image[in_dome] = _DOME

    distance_to_fault = np.abs(x - 0.42 + 0.2 * (z - 0.3) - relief(0.015))
    in_fault = (distance_to_fault < fault_half_width) & (z < 0.65) & (np.abs(y - 0.5) < 0.35)
    image[in_fault] = _FAULT
    return image
