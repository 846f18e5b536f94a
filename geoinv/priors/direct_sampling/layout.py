"""Which levels the pyramid has, and how each one searches."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.priors.direct_sampling.level import SearchLimits
from geoinv.priors.direct_sampling.pyramid import Axes, coarse_shape

SMALLEST_IMAGE = 16
_SMALLEST_COARSE_GRID, _SHORTEST_LONG_AXIS, _THIN = 4, 6, 5
_USUAL_LEVELS, _MOST_LEVELS, _ROOM_FOR_MORE = 2, 5, 64
_DEFAULT_CANDIDATES = 2048
_ROUNDING = 1.32  # A cell is doubled if that lag is at least so many cells.
_SPECKLE = 1.5  # Times the roughness between neighbours that clean bodies would have.
_FURTHER_PASSES, _FINE_DISCOUNT, _CONTINUOUS_DISCOUNT = 2, 0.25, 0.5


@dataclass(frozen=True)
class PyramidLayout:
    """
    Attributes:
        axes: for each step down the pyramid, the axes that are halved.
        shapes: the grid at each level, finest first.
        searches: likewise.
        touching: how many cells touch a cell, itself included.
        lengthwise: how many of the last steps halve only along the bodies' length.
    """

    axes: list[Axes]
    shapes: list[tuple[int, ...]]
    searches: list[SearchLimits]
    touching: int
    lengthwise: int


def _describe(shape: tuple[int, ...]) -> str:
    return " × ".join(str(n) for n in reversed(shape))


def check_image_size(image: tuple[int, ...], grid: tuple[int, ...]) -> None:
    for axis, have, need in zip(AXES, image, grid, strict=True):
        # Layers are few by nature; a plan view needs room for whole bodies.
        least = min(need, 3 if axis == "z" else SMALLEST_IMAGE)
        if have < least:
            raise InputError(
                f"The training image ({_describe(image)} cells) is too small for the grid "
                f"({_describe(grid)}): it needs at least {least} cells along {axis}. "
                "Use a larger image, or one that lies in the grid's plane."
            )


def halvings_of(images: np.ndarray, codes: tuple[int, ...] | None) -> list[int]:
    """Along z, y and x, how often the image can be halved before its bodies blur away.

    A coarse cell is then about as long as the lag at which the variogram reaches half its sill.
    `images` is `(zone, z, y, x)`, and each axis gets the middle one of their counts.
    """
    counts = np.sort([_halvings(own[:32, :400, :400], codes) for own in images], 0)
    return counts[len(counts) // 2].tolist()


def _roughness(lines: np.ndarray, lag: int, codes: tuple[int, ...] | None) -> float:
    gaps = np.square(lines[lag:] - lines[:-lag])
    gaps = gaps[~np.isnan(gaps)].clip(max=1 if codes else None)
    return float(gaps.mean()) if gaps.size else math.inf


def _halvings(values: np.ndarray, codes: tuple[int, ...] | None) -> list[int]:
    sill, found = 0.0, []
    if (known := values[~np.isnan(values)]).size:
        shares = np.unique(known, return_counts=True)[1] / known.size
        sill = 1 - np.square(shares).sum() if codes else 2 * known.var()
    for axis in range(3):
        lines, count = np.moveaxis(values, axis, 0), 0
        while count < _MOST_LEVELS:
            if 2 * (lag := round(reach := _ROUNDING * 2**count)) > len(lines):
                break
            # The lag is whole, so the bar follows it.
            if _roughness(lines, lag, codes) >= sill / 2 * lag / reach:
                break
            # In a speckled image, one borehole says little of a large coarse cell.
            large = count >= _USUAL_LEVELS and codes and len(values) == 1
            if large and _roughness(lines, 1, codes) >= _SPECKLE * sill / 2 / reach:
                break
            count += 1
        found.append(count)
    return found


def _steps(
    image: tuple[int, ...], grid: tuple[int, ...], counts: list[int], most: list[int], room: bool
) -> tuple[list[Axes], int]:
    """Each axis is halved `counts` times, or up to `most` if others have stopped.

    With `room`, going beyond the usual levels must leave patterns enough to choose from.
    """
    steps, lengthwise = list[Axes](), 0
    for depth in range(_MOST_LEVELS if room else max(counts)):
        least = 2 * SMALLEST_IMAGE if depth < _USUAL_LEVELS or not room else _ROOM_FOR_MORE
        able = [axis for axis in (-3, -2, -1) if grid[axis] > _SMALLEST_COARSE_GRID]
        axes = [axis for axis in able if depth < counts[axis] and image[axis] >= least]
        if depth >= _USUAL_LEVELS and room and min(grid[a] for a in axes or [-1]) < least / 2:
            axes = []
        long = [a for a in able if counts[a] < most[a] > depth and image[a] >= _SHORTEST_LONG_AXIS]
        if not (both := tuple(sorted({*axes, *long}))):
            break
        steps.append(both)
        lengthwise += not axes
        image, grid = coarse_shape(image, both), coarse_shape(grid, both)
    return steps, lengthwise


def plan_levels(
    image: tuple[int, ...],
    grid: tuple[int, ...],
    levels: int | None,
    radius: float | tuple[float, float, float] | None,
    scan_fraction: float | None,
    passes: int,
    coherence: int,
    continuous: bool,
    halvings: list[int] | None,
) -> PyramidLayout:
    """Without `levels` or `halvings`, it has the usual levels as far as there is room."""
    check_image_size(image, grid)
    counts = most = [_USUAL_LEVELS if levels is None else levels] * 3
    dimensions = sum(n > 1 for n in grid)
    if from_bodies := levels is None and halvings is not None:
        assert halvings
        plan = [own for own, n in zip(halvings, grid, strict=True) if n > 1][-2:]
        counts = most = [max(1, min(plan, default=1))] * 3
        if coherence:
            counts[0] = min(counts[0], halvings[0]) if dimensions == 3 else counts[0]
            most = [counts[0], *halvings[1:]]
    steps, lengthwise = _steps(image, grid, counts, most, from_bodies)
    if levels and len(steps) < levels:
        raise InputError(
            f"The training image ({_describe(image)} cells) or the grid ({_describe(grid)}) "
            f"is too small for pyramid_levels={levels}. Use {len(steps)} or fewer."
        )
    images, shapes = (list(accumulate(steps, coarse_shape, initial=own)) for own in (image, grid))

    widest = [10 if dimensions < 3 else 5] * 3
    if radius is not None:
        cell_sizes = [2 ** sum(axis in axes for axes in steps) for axis in (-3, -2, -1)]
        radii = np.broadcast_to(radius, 3).tolist()[::-1]
        widest = [math.ceil(r / size) for r, size in zip(radii, cell_sizes, strict=True)]
    # A scan finds chance matches among continuous values, which would fray thin features.
    discount = _CONTINUOUS_DISCOUNT if coherence and continuous else 1.0
    # In a plane, one gap cuts a joint or a crack, so the seams between pieces get more work.
    seamless = continuous and dimensions < 3
    searches = []
    for depth, (image_shape, shape) in enumerate(zip(images, shapes, strict=True)):
        coarsest = depth == len(steps)
        limits = zip(widest if coarsest else [2] * 3, image_shape, shape, strict=True)
        # Cells that cannot see across a thin image would copy its layers at odds with each other.
        thin = _THIN * bool(coherence and coarsest)
        reach = tuple(min(r, max(i // 3, min(i, thin) - 1), n - 1) for r, i, n in limits)
        if coarsest:
            more = _FURTHER_PASSES * bool(coherence) * (1 + seamless)
            search = SearchLimits(reach, _DEFAULT_CANDIDATES, passes + more, coherence, discount)
        elif coherence:
            rounds, favour = (3, 1.0) if seamless else (2, _FINE_DISCOUNT)
            search = SearchLimits(reach, _DEFAULT_CANDIDATES // 8, rounds, coherence, favour, True)
        else:
            search = SearchLimits(reach, _DEFAULT_CANDIDATES // 2, 1, 0, 1.0)
        if scan_fraction is not None:
            search = replace(search, candidates=math.ceil(scan_fraction * math.prod(image_shape)))
        searches.append(search)
    return PyramidLayout(steps, shapes, searches, 2 * dimensions + 1, lengthwise)
