"""Rotation, scale and zones, as an image of its own for each part of the grid."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from geoinv.core.exceptions import InputError, naming, one_of
from geoinv.core.grid import AXES, Grid
from geoinv.priors.images import named_arrays

Image = dict[str, np.ndarray]
_DEGREES, _RATIO, _FEW, _MOST = 10.0, 1.15, 12, 96  # Steps between classes, and their number.
_ALL_CELLS, _FEWEST_CELLS = 2**23, 2**16
_GAP, _WORTH_SMOOTHING, _MOST_SCALE = 0.15, 1.3, 50


class Zoned(NamedTuple):
    """
    Attributes:
        images: each variable as `(zone, z, y, x)`.
        zones: `(z, y, x)`, which of them each cell copies from. None if there is one.
        originals: for each of them, the image as it was given.
    """

    images: Image
    zones: np.ndarray | None
    originals: list[Image]


def _map(grid: Grid, active: np.ndarray, name: str, given: Any) -> np.ndarray:
    """The values in the active cells."""
    values = grid.array(name, given)[active]
    if not np.isfinite(values).all():
        raise InputError(f"{name} has no value in {np.isnan(values).sum():,} active cell(s).")
    return values


def _scales(grid: Grid, active: np.ndarray, scale: Any, image_cell: Any) -> np.ndarray:
    """`(cell, 3)`, the grid cells to a cell of the image along z, y and x."""
    each = scale if isinstance(scale, Mapping) else dict.fromkeys(AXES, scale)
    each = dict.fromkeys(AXES, 1) | {one_of("An axis of scale", a, AXES): each[a] for a in each}
    scales = np.column_stack([_map(grid, active, "scale", own) for own in each.values()])
    if image_cell is not None:
        sizes = (
            [*image_cell, grid.dz][2::-1] if np.ndim(image_cell) else [grid.dz, *[image_cell] * 2]
        )
        scales = scales * sizes / grid.spacing
    if not ((scales >= 1 / _MOST_SCALE) & (scales <= _MOST_SCALE)).all():
        raise InputError(
            f"With this scale and image_cell, a cell of the image covers {scales.min():g} to "
            f"{scales.max():g} cells of the grid. Keep that within a factor of {_MOST_SCALE} of 1."
        )
    return np.where(np.array(grid.shape) > 1, scales, 1)


def _classes(zones: np.ndarray, angles: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rows of a zone, an angle and three log scales; and each cell's row."""
    columns = np.column_stack([zones, angles % 360, logs])
    exact = [len(np.unique(own)) <= _FEW for own in columns.T]
    steps = np.array([1, _DEGREES, *[math.log(_RATIO)] * 3])
    while True:
        rounded = np.where(exact, columns, (columns / steps).round() * steps)
        rounded[:, 1] %= 360
        rows, places = np.unique(rounded, axis=0, return_inverse=True)
        if len(rows) <= _MOST:
            return rows, places.ravel()
        if steps[1] > 3 * _DEGREES:
            raise InputError(
                f"These zones, rotations and scales need over {_MOST} images. Simplify the maps."
            )
        exact, steps[1:] = [True, *[False] * 4], 1.2 * steps[1:]


def _matrix(grid: Grid, angle: float, scales: np.ndarray) -> np.ndarray:
    """From steps in the grid to steps in the image. A section turns in its own plane."""
    up, right = [k for k in range(3) if grid.shape[k] > 1 or sum(np.array(grid.shape) > 1) < 2][-2:]
    turn, (cos, sin) = np.eye(3), (math.cos(math.radians(angle)), math.sin(math.radians(angle)))
    turn[np.ix_([up, right], [up, right])] = [[cos, -sin], [sin, cos]]
    return (turn * grid.spacing / (scales * grid.spacing)[:, None]).round(12)


def _resampled(image: Image, matrix: np.ndarray, shape: tuple[int, ...], codes: Any) -> Image:
    """Where `shape` is the larger, the image repeats, with a gap that no pattern matches."""
    sizes = np.array(next(iter(image.values())).shape)[:, None]
    steps = np.indices(shape).reshape(3, -1) - (np.array(shape)[:, None] - 1) // 2
    places = (matrix @ steps + (sizes - 1) // 2 + 0.5) % np.ceil((1 + _GAP) * sizes) - 0.5
    outside, found = (places >= sizes - 0.5).any(0), {}
    enlarged = np.linalg.svd(matrix)[1].min() < 1 / _WORTH_SMOOTHING
    for name, values in image.items():
        # Several variables must stay together, and a mean of values lacks their extremes.
        smooth = len(image) == 1 and bool(codes or enlarged) and not np.isnan(values).any()
        planes = [values == code for code in codes] if smooth and codes else [values]
        own = np.array(
            [
                ndimage.map_coordinates(
                    plane.astype(np.float32), places, order=smooth, mode="nearest"
                )
                for plane in planes
            ]
        )
        own = np.array(codes, np.float32)[own.argmax(0)] if smooth and codes else own[0]
        found[name] = np.where(outside, np.nan, own).reshape(shape)
    return found


def _common_shape(wanted: np.ndarray, count: int) -> tuple[int, ...]:
    """Its longest axes are cut until all the images fit in memory."""
    while wanted.prod() > max(_ALL_CELLS // count, _FEWEST_CELLS):
        wanted = wanted.clip(max=int(0.95 * wanted.max()))
    return tuple(wanted.tolist())


def images_of_zones(image: Image, given: Mapping[int, Any] | None) -> dict[int, Image]:
    """By zone, with the variables of the main `image`."""
    found = {}
    for zone, own in (given or {}).items():
        with naming(f"The image of zone {zone}"):
            named = named_arrays(own)
            if len(named) == len(image) == 1:
                named = dict(zip(image, named.values(), strict=True))
            if set(named) != set(image):
                raise InputError(f"it must have the variables {', '.join(image)}.")
        found[int(zone)] = {name: named[name] for name in image}
    return found


def zoned(
    image: Image,
    others: Mapping[int, Image],
    codes: tuple[int, ...] | None,
    grid: Grid,
    active: np.ndarray,
    *,
    zones: Any,
    rotation: Any,
    scale: Any,
    image_cell: Any,
) -> Zoned:
    """`codes` are those of the first variable, in all the images."""
    if (zones is None) != (not others):
        raise InputError("zones and zone_images go together: give both or neither.")
    plain = all(np.isscalar(own) and own == usual for own, usual in ((rotation, 0), (scale, 1)))
    if plain and not others and image_cell is None:
        return Zoned({name: values[None] for name, values in image.items()}, None, [image])
    numbers = _map(grid, active, "zones", zones) if others else np.zeros(active.sum())
    if missing := sorted(set(others) - set(numbers.tolist())):
        raise InputError(f"No active cell is in zone {missing[0]}, which has an image.")
    which = sum((numbers == zone) * k for k, zone in enumerate(others, 1)) + 0 * numbers
    angles, scales = (
        _map(grid, active, "rotation", rotation),
        _scales(grid, active, scale, image_cell),
    )
    rows, places = _classes(which, angles, np.log(scales))
    originals = [[image, *others.values()][int(row[0])] for row in rows]
    matrices = [_matrix(grid, row[1], np.exp(row[2:])) for row in rows]
    boxes = [
        np.abs(np.linalg.inv(matrix)) @ next(iter(own.values())).shape
        for own, matrix in zip(originals, matrices, strict=True)
    ]
    shape = _common_shape(np.max(boxes, 0).round().astype(int).clip(1), len(rows))
    images = [_resampled(*pair, shape, codes) for pair in zip(originals, matrices, strict=True)]
    cells = np.full(grid.shape, np.nan)
    cells[active] = places
    stacked = {name: np.stack([own[name] for own in images]) for name in image}
    return Zoned(stacked, cells if len(rows) > 1 else None, originals)
