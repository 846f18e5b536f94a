"""Planning Direct Sampling's pyramid: which levels it has, and how each one searches.

The pyramid holds the training image and the grid at several resolutions. Depth 0 is the finest,
and each step to the next depth halves some of the axes. Large bodies are placed at the coarsest
level, and the finer ones add detail. Shapes are `(z, y, x)`, and those axes are -3, -2 and -1.

With coherence, a cell first tries to continue the piece of the image that its neighbours copied.
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.priors.direct_sampling.level import SearchLimits
from geoinv.priors.direct_sampling.pyramid import Axes, coarse_shape

# The fewest cells that an image needs along x and y.
SMALLEST_IMAGE = 16
# An axis of the grid is halved only while it has more cells than this.
_SMALLEST_COARSE_GRID = 4
# The fewest cells of the image along the bodies' length, for that axis to be halved further.
_SHORTEST_LONG_AXIS = 6
# With coherence, the coarsest search sees right across an image of up to this many cells.
_THIN_IMAGE = 5
_USUAL_HALVINGS = 2
_MOST_HALVINGS = 5
# The cells that the image needs along an axis, for more than the usual halvings.
_CELLS_FOR_MORE_HALVINGS = 64
_DEFAULT_CANDIDATES = 2048
# A cell is doubled if the variogram reaches half its sill no sooner than at this many cells.
_LAG_TO_DOUBLE = 1.32
# An image is speckled if neighbours differ this many times as much as in clean bodies.
_SPECKLE = 1.5
# The passes that coherence adds at the coarsest level.
_FURTHER_PASSES = 2
# The factor on the cost of continuing a piece, below the coarsest level.
_FINE_DISCOUNT = 0.25
# That factor at the coarsest level, for continuous values.
_CONTINUOUS_DISCOUNT = 0.5


@dataclass(frozen=True)
class PyramidLayout:
    """The levels of a pyramid, finest first.

    Attributes:
        axes: for each step to a coarser level, the axes that are halved.
        shapes: the grid's shape at each level.
        searches: the limits of the search at each level.
        touching: how many cells share a face with a cell, itself included.
        lengthwise: how many of the last steps halve only along the bodies' length.
    """

    axes: list[Axes]
    shapes: list[tuple[int, ...]]
    searches: list[SearchLimits]
    touching: int
    lengthwise: int


def _describe(shape: tuple[int, ...]) -> str:
    return " × ".join(str(size) for size in reversed(shape))


def _dimensions(shape: tuple[int, ...]) -> int:
    return sum(size > 1 for size in shape)


def check_image_size(image_shape: tuple[int, ...], grid_shape: tuple[int, ...]) -> None:
    """Refuse a training image that is too small for the grid along any axis."""
    for axis, image_size, grid_size in zip(AXES, image_shape, grid_shape, strict=True):
        # Layers are few by nature; a plan view needs room for whole bodies.
        least = min(grid_size, 3 if axis == "z" else SMALLEST_IMAGE)
        if image_size < least:
            raise InputError(
                f"The training image ({_describe(image_shape)} cells) is too small for the grid "
                f"({_describe(grid_shape)}): it needs at least {least} cells along {axis}. "
                "Use a larger image, or one that lies in the grid's plane."
            )


def halvings_of(images: np.ndarray, codes: tuple[int, ...] | None) -> list[int]:
    """Return how often an image can be halved along z, y and x before its bodies blur away.

    A coarse cell is then about as long as the lag at which the variogram reaches half its sill.

    Args:
        images: `(zone, z, y, x)`. Each axis gets the median of the zones' counts.
        codes: the facies codes, or None for continuous values.
    """
    by_zone = [_halvings_of_one(image[:32, :400, :400], codes) for image in images]
    return np.sort(by_zone, 0)[len(by_zone) // 2].tolist()


def _variogram(values: np.ndarray, lag: int, codes: tuple[int, ...] | None) -> float:
    """Return the mean squared difference, or the share of unlike facies, along the first axis."""
    squares = np.square(values[lag:] - values[:-lag])
    squares = squares[~np.isnan(squares)].clip(max=1 if codes else None)
    return float(squares.mean()) if squares.size else math.inf


def _sill(image: np.ndarray, codes: tuple[int, ...] | None) -> float:
    """Return what `_variogram` gives for cells that are unrelated."""
    known = image[~np.isnan(image)]
    if not known.size:
        return 0.0
    if not codes:
        return 2 * known.var()
    shares = np.unique(known, return_counts=True)[1] / known.size
    return 1 - np.square(shares).sum()


def _halvings_of_one(image: np.ndarray, codes: tuple[int, ...] | None) -> list[int]:
    """Return `halvings_of` for a single `(z, y, x)` image."""
    sill = _sill(image, codes)
    is_facies_map = bool(codes) and len(image) == 1
    halvings = []
    for axis in range(3):
        values = np.moveaxis(image, axis, 0)
        count = 0
        while count < _MOST_HALVINGS:
            exact_lag = _LAG_TO_DOUBLE * 2**count
            lag = round(exact_lag)
            if 2 * lag > len(values):
                break
            # The lag was rounded, so the limit of half the sill is scaled to match.
            if _variogram(values, lag, codes) >= sill / 2 * lag / exact_lag:
                break
            # In a speckled image, one borehole says little of a large coarse cell.
            speckle_matters = is_facies_map and count >= _USUAL_HALVINGS
            if speckle_matters and _variogram(values, 1, codes) >= _SPECKLE * sill / 2 / exact_lag:
                break
            count += 1
        halvings.append(count)
    return halvings


def _halvings_for_bodies(
    grid_shape: tuple[int, ...], halvings: list[int], coherence: int
) -> tuple[list[int], list[int]]:
    """Return how often to halve each axis with the others, and how often at most.

    The bodies' width sets the first. With coherence, y or x may go on along the bodies' length.
    """
    along_grid = [count for count, size in zip(halvings, grid_shape, strict=True) if size > 1]
    counts = [max(1, min(along_grid[-2:], default=1))] * 3
    if not coherence:
        return counts, counts
    if _dimensions(grid_shape) == 3:
        counts[0] = min(counts[0], halvings[0])
    return counts, [counts[0], *halvings[1:]]


def _halving_steps(
    image_shape: tuple[int, ...],
    grid_shape: tuple[int, ...],
    counts: list[int],
    most_counts: list[int],
    automatic: bool,
) -> tuple[list[Axes], int]:
    """Return the axes that each step halves, and how many steps halve only lengthwise.

    Each axis is halved `counts` times, or up to `most_counts` if others have stopped. If the counts
    are `automatic`, going beyond the usual ones must leave patterns enough to choose from.
    """
    steps: list[Axes] = []
    lengthwise = 0
    for depth in range(_MOST_HALVINGS if automatic else max(counts)):
        beyond_usual = automatic and depth >= _USUAL_HALVINGS
        least = _CELLS_FOR_MORE_HALVINGS if beyond_usual else 2 * SMALLEST_IMAGE
        halvable = [axis for axis in (-3, -2, -1) if grid_shape[axis] > _SMALLEST_COARSE_GRID]
        regular = [axis for axis in halvable if depth < counts[axis] and image_shape[axis] >= least]
        if beyond_usual and any(grid_shape[axis] < least / 2 for axis in regular):
            regular = []
        elongated = [
            axis
            for axis in halvable
            if most_counts[axis] > max(counts[axis], depth)
            and image_shape[axis] >= _SHORTEST_LONG_AXIS
        ]
        axes = tuple(sorted({*regular, *elongated}))
        if not axes:
            break
        steps.append(axes)
        if not regular:
            lengthwise += 1
        image_shape = coarse_shape(image_shape, axes)
        grid_shape = coarse_shape(grid_shape, axes)
    return steps, lengthwise


def _coarsest_radius(
    radius: float | tuple[float, float, float] | None, steps: list[Axes], dimensions: int
) -> list[int]:
    """Return the search radius along z, y and x in cells of the coarsest level.

    `radius` is the user's: in cells of the grid, as one number or along x, y and z.
    """
    if radius is None:
        return [10 if dimensions < 3 else 5] * 3
    cell_sizes = [2 ** sum(axis in axes for axes in steps) for axis in (-3, -2, -1)]
    radii = np.broadcast_to(radius, 3).tolist()[::-1]
    return [math.ceil(length / size) for length, size in zip(radii, cell_sizes, strict=True)]


def _fitted_radius(
    radius: list[int], image_shape: tuple[int, ...], grid_shape: tuple[int, ...], see_across: int
) -> tuple[int, ...]:
    """Cut a radius to the grid, and to a third of the image or to a span of `see_across` cells."""
    fitted = []
    for wanted, image_size, grid_size in zip(radius, image_shape, grid_shape, strict=True):
        image_limit = max(image_size // 3, min(image_size, see_across) - 1)
        fitted.append(min(wanted, image_limit, grid_size - 1))
    return tuple(fitted)


def _coarsest_search(
    radius: tuple[int, ...], passes: int, coherence: int, continuous: bool, mend_seams: bool
) -> SearchLimits:
    """Return the limits of the search at the coarsest level, which places the bodies."""
    if coherence:
        passes += 2 * _FURTHER_PASSES if mend_seams else _FURTHER_PASSES
    # A scan finds chance matches among continuous values, which would fray thin features.
    discount = _CONTINUOUS_DISCOUNT if coherence and continuous else 1.0
    return SearchLimits(radius, _DEFAULT_CANDIDATES, passes, coherence, discount)


def _finer_search(radius: tuple[int, ...], coherence: int, mend_seams: bool) -> SearchLimits:
    """Return the limits of the search at a level below the coarsest, which only adds detail."""
    if not coherence:
        return SearchLimits(radius, _DEFAULT_CANDIDATES // 2, passes=1, coherence=0, discount=1.0)
    return SearchLimits(
        radius,
        _DEFAULT_CANDIDATES // 8,
        passes=3 if mend_seams else 2,
        coherence=coherence,
        discount=1.0 if mend_seams else _FINE_DISCOUNT,
        seams_only=True,
    )


def plan_levels(
    image_shape: tuple[int, ...],
    grid_shape: tuple[int, ...],
    levels: int | None,
    radius: float | tuple[float, float, float] | None,
    scan_fraction: float | None,
    passes: int,
    coherence: int,
    continuous: bool,
    halvings: list[int] | None,
) -> PyramidLayout:
    """Return the pyramid for a training image and a grid.

    Args:
        levels: how often to halve. None follows the `halvings`, or without them takes the usual
            number as far as there is room.
        radius, scan_fraction, passes, coherence: as for `DirectSampling`.
        continuous: whether the primary variable is continuous, and not facies.
        halvings: what `halvings_of` gives for the image.
    """
    check_image_size(image_shape, grid_shape)
    if levels is None and halvings is not None:
        counts, most_counts = _halvings_for_bodies(grid_shape, halvings, coherence)
        automatic = True
    else:
        counts = most_counts = [_USUAL_HALVINGS if levels is None else levels] * 3
        automatic = False
    steps, lengthwise = _halving_steps(image_shape, grid_shape, counts, most_counts, automatic)
    if levels and len(steps) < levels:
        raise InputError(
            f"The training image ({_describe(image_shape)} cells) or the grid "
            f"({_describe(grid_shape)}) is too small for pyramid_levels={levels}. "
            f"Use {len(steps)} or fewer."
        )
    image_shapes = list(accumulate(steps, coarse_shape, initial=image_shape))
    grid_shapes = list(accumulate(steps, coarse_shape, initial=grid_shape))

    dimensions = _dimensions(grid_shape)
    # In a plane, one gap cuts a joint or a crack, so the seams between pieces get more work.
    mend_seams = continuous and dimensions < 3
    searches = []
    for depth, (level_image, level_grid) in enumerate(zip(image_shapes, grid_shapes, strict=True)):
        if depth == len(steps):
            # Cells that cannot see across a thin image would copy its layers at odds.
            see_across = _THIN_IMAGE if coherence else 0
            wanted_radius = _coarsest_radius(radius, steps, dimensions)
            level_radius = _fitted_radius(wanted_radius, level_image, level_grid, see_across)
            search = _coarsest_search(level_radius, passes, coherence, continuous, mend_seams)
        else:
            level_radius = _fitted_radius([2, 2, 2], level_image, level_grid, see_across=0)
            search = _finer_search(level_radius, coherence, mend_seams)
        if scan_fraction is not None:
            search = replace(search, candidates=math.ceil(scan_fraction * math.prod(level_image)))
        searches.append(search)
    return PyramidLayout(
        axes=steps,
        shapes=grid_shapes,
        searches=searches,
        touching=2 * dimensions + 1,
        lengthwise=lengthwise,
    )
