"""Direct Sampling's rotation, scale and zones, as a training image for each part of the grid.

The user may turn and stretch the geology by maps, and give zones their own images. The grid's cells
are put into classes of like zone, angle and scale, and each class gets a copy of its image that is
resampled to suit. To the rest of Direct Sampling, each such class is a zone.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from geoinv.core.exceptions import InputError, naming, one_of
from geoinv.core.grid import AXES, Grid
from geoinv.priors.images import named_arrays

# A training image: each variable's `(z, y, x)` array, by name.
Image = dict[str, np.ndarray]

# The steps between classes, in degrees and as a ratio of scales.
_ANGLE_STEP = 10.0
_SCALE_STEP = 1.15
# A map with at most this many distinct values is not rounded to those steps.
_FEW_VALUES = 12
_MOST_CLASSES = 96
# The resampled images share a budget of cells, but each may have at least the second number.
_CELLS_OF_ALL_IMAGES = 2**23
_LEAST_CELL_BUDGET = 2**16
# The gap between repeats of an image, as a share of its size.
_GAP = 0.15
# A continuous image that is enlarged by more than this factor is interpolated.
_WORTH_SMOOTHING = 1.3
_MOST_SCALE = 50


class ZonedImages(NamedTuple):
    """The training images of all the zones, resampled to one shape.

    Attributes:
        images: each variable as `(zone, z, y, x)`.
        zones: `(z, y, x)`, which zone's image each cell copies from. None if there is one.
        originals: for each zone, the image as it was given.
    """

    images: Image
    zones: np.ndarray | None
    originals: list[Image]


def _shape_of(image: Image) -> tuple[int, ...]:
    return next(iter(image.values())).shape


def _active_values(grid: Grid, active: np.ndarray, name: str, number_or_map: Any) -> np.ndarray:
    """Return an argument's value in each active cell, and refuse any that is missing."""
    values = grid.array(name, number_or_map)[active]
    if not np.isfinite(values).all():
        raise InputError(f"{name} has no value in {np.isnan(values).sum():,} active cell(s).")
    return values


def _scales(grid: Grid, active: np.ndarray, scale: Any, image_cell: Any) -> np.ndarray:
    """Return how many grid cells one cell of the image covers along z, y and x: `(cell, 3)`."""
    stated = scale if isinstance(scale, Mapping) else dict.fromkeys(AXES, scale)
    by_axis = dict.fromkeys(AXES, 1)
    for axis in stated:
        by_axis[one_of("An axis of scale", axis, AXES)] = stated[axis]
    scales = np.column_stack(
        [_active_values(grid, active, "scale", factor) for factor in by_axis.values()]
    )
    if image_cell is not None:
        if np.ndim(image_cell):
            dx, dy, dz = [*image_cell, grid.dz][:3]
        else:
            dx, dy, dz = image_cell, image_cell, grid.dz
        scales = scales * [dz, dy, dx] / grid.spacing
    if not ((scales >= 1 / _MOST_SCALE) & (scales <= _MOST_SCALE)).all():
        raise InputError(
            f"With this scale and image_cell, a cell of the image covers {scales.min():g} to "
            f"{scales.max():g} cells of the grid. Keep that within a factor of {_MOST_SCALE} of 1."
        )
    return np.where(np.array(grid.shape) > 1, scales, 1)


def _classify(
    image_numbers: np.ndarray, angles: np.ndarray, log_scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group the cells into classes, rounding more coarsely until those are few enough.

    Returns:
        The classes, as rows of an image's number, an angle and three log scales; and the number
        of each cell's class.
    """
    columns = np.column_stack([image_numbers, angles % 360, log_scales])
    keep_exact = [len(np.unique(column)) <= _FEW_VALUES for column in columns.T]
    steps = np.array([1, _ANGLE_STEP, *[math.log(_SCALE_STEP)] * 3])
    while True:
        rounded = np.where(keep_exact, columns, (columns / steps).round() * steps)
        rounded[:, 1] %= 360
        classes, class_of_cell = np.unique(rounded, axis=0, return_inverse=True)
        if len(classes) <= _MOST_CLASSES:
            return classes, class_of_cell.ravel()
        if steps[1] > 3 * _ANGLE_STEP:
            raise InputError(
                f"These zones, rotations and scales need over {_MOST_CLASSES} images. "
                "Simplify the maps."
            )
        keep_exact = [True, False, False, False, False]
        steps[1:] = 1.2 * steps[1:]


def _grid_to_image(grid: Grid, angle: float, scales: np.ndarray) -> np.ndarray:
    """Return the 3 × 3 matrix from steps in the grid to steps in the image.

    `angle` is in degrees. A vertical section turns in its own plane, and any other grid in plan.
    """
    long_axes = [axis for axis in range(3) if grid.shape[axis] > 1]
    up, right = long_axes[-2:] if len(long_axes) >= 2 else (1, 2)
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    rotation = np.eye(3)
    rotation[np.ix_([up, right], [up, right])] = [[cos, -sin], [sin, cos]]
    return (rotation * grid.spacing / (scales * grid.spacing)[:, None]).round(12)


def _values_at(values: np.ndarray, positions: np.ndarray, *, linear: bool) -> np.ndarray:
    """Return an array's values at `(3, point)` positions: interpolated, or the nearest ones."""
    return ndimage.map_coordinates(
        values.astype(np.float32), positions, order=int(linear), mode="nearest"
    )


def _resample(image: Image, matrix: np.ndarray, shape: tuple[int, ...], codes: Any) -> Image:
    """Return the image turned and stretched about its centre by `matrix`, with the given shape.

    Where that shape is the larger, the image repeats, with a gap of NaN that no pattern matches.
    """
    sizes = np.array(_shape_of(image))[:, None]
    from_centre = np.indices(shape).reshape(3, -1) - (np.array(shape)[:, None] - 1) // 2
    period = np.ceil((1 + _GAP) * sizes)
    positions = (matrix @ from_centre + (sizes - 1) // 2 + 0.5) % period - 0.5
    in_gap = (positions >= sizes - 0.5).any(0)
    singular_values = np.linalg.svd(matrix)[1]
    enlarged = singular_values.min() < 1 / _WORTH_SMOOTHING
    resampled = {}
    for name, values in image.items():
        # Several variables must stay together, and a mean of values lacks their extremes.
        smooth = len(image) == 1 and bool(codes or enlarged) and not np.isnan(values).any()
        if smooth and codes:
            shares = [_values_at(values == code, positions, linear=True) for code in codes]
            sampled = np.array(codes, np.float32)[np.argmax(shares, axis=0)]
        else:
            sampled = _values_at(values, positions, linear=smooth)
        resampled[name] = np.where(in_gap, np.nan, sampled).reshape(shape)
    return resampled


def _common_shape(originals: list[Image], matrices: list[np.ndarray]) -> tuple[int, ...]:
    """Return a shape to hold every resampled image, with its longest axes cut to fit the memory."""
    bounding_boxes = [
        np.abs(np.linalg.inv(matrix)) @ _shape_of(image)
        for image, matrix in zip(originals, matrices, strict=True)
    ]
    shape = np.max(bounding_boxes, 0).round().astype(int).clip(1)
    while shape.prod() > max(_CELLS_OF_ALL_IMAGES // len(originals), _LEAST_CELL_BUDGET):
        shape = shape.clip(max=int(0.95 * shape.max()))
    return tuple(shape.tolist())


def read_zone_images(image: Image, zone_images: Mapping[int, Any] | None) -> dict[int, Image]:
    """Return the user's images by zone, each with the variables of the main `image`."""
    images = {}
    for zone, zone_image in (zone_images or {}).items():
        with naming(f"The image of zone {zone}"):
            arrays = named_arrays(zone_image)
            if len(arrays) == len(image) == 1:  # A single variable may have any name.
                arrays = dict(zip(image, arrays.values(), strict=True))
            if set(arrays) != set(image):
                raise InputError(f"it must have the variables {', '.join(image)}.")
        images[int(zone)] = {name: arrays[name] for name in image}
    return images


def _image_numbers(
    grid: Grid, active: np.ndarray, zones: Any, zone_images: Mapping[int, Image]
) -> np.ndarray:
    """Return each active cell's image: 0 for the main one, and from 1 on the zones' in order."""
    image_numbers = np.zeros(active.sum())
    if not zone_images:
        return image_numbers
    zone_of_cell = _active_values(grid, active, "zones", zones)
    if missing := sorted(set(zone_images) - set(zone_of_cell.tolist())):
        raise InputError(f"No active cell is in zone {missing[0]}, which has an image.")
    for number, zone in enumerate(zone_images, 1):
        image_numbers[zone_of_cell == zone] = number
    return image_numbers


def resample_by_zone(
    image: Image,
    zone_images: Mapping[int, Image],
    codes: tuple[int, ...] | None,
    grid: Grid,
    active: np.ndarray,
    *,
    zones: Any,
    rotation: Any,
    scale: Any,
    image_cell: Any,
) -> ZonedImages:
    """Return an image for each class of cells that share a zone, a rotation and a scale.

    Args:
        image: the main training image, for cells whose zone has none in `zone_images`.
        codes: the facies codes of the first variable in all the images, or None if continuous.
        active: bool `(z, y, x)`, the cells to simulate.
        zones, rotation, scale, image_cell: as for `DirectSampling`.
    """
    if (zones is not None) != bool(zone_images):
        raise InputError("zones and zone_images go together: give both or neither.")
    unrotated = np.isscalar(rotation) and rotation == 0
    unscaled = np.isscalar(scale) and scale == 1 and image_cell is None
    if unrotated and unscaled and not zone_images:
        return ZonedImages({name: values[None] for name, values in image.items()}, None, [image])

    image_numbers = _image_numbers(grid, active, zones, zone_images)
    angles = _active_values(grid, active, "rotation", rotation)
    scales = _scales(grid, active, scale, image_cell)
    classes, class_of_cell = _classify(image_numbers, angles, np.log(scales))

    all_images = [image, *zone_images.values()]
    originals = [all_images[int(row[0])] for row in classes]
    matrices = [_grid_to_image(grid, angle=row[1], scales=np.exp(row[2:])) for row in classes]
    shape = _common_shape(originals, matrices)
    resampled = [
        _resample(original, matrix, shape, codes)
        for original, matrix in zip(originals, matrices, strict=True)
    ]
    stacked = {name: np.stack([arrays[name] for arrays in resampled]) for name in image}
    class_map = np.full(grid.shape, np.nan)
    class_map[active] = class_of_cell
    return ZonedImages(stacked, class_map if len(classes) > 1 else None, originals)
