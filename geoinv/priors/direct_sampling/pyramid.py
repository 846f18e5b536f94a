"""Moving arrays `(..., z, y, x)` between the levels of a Gaussian pyramid.

A pyramid holds one image at several resolutions. Each level is the one below it, blurred and halved
along some axes. Axes are counted from the end, so z, y and x are -3, -2 and -1. NaN is unknown.
"""

import torch
from torch import Tensor

Axes = tuple[int, ...]


def _slices(values: Tensor, axis: int, *, start: int, step: int, count: int) -> Tensor:
    """Return every `step`-th slice along an axis, repeating the edge beyond either end."""
    index = start + step * torch.arange(count, device=values.device)
    return values.index_select(axis, index.clamp(0, values.shape[axis] - 1))


def _neighbours(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return each cell's neighbour before it and after it. At an edge, that is the cell itself."""
    count = values.shape[axis]
    before = _slices(values, axis, start=-1, step=1, count=count)
    after = _slices(values, axis, start=1, step=1, count=count)
    return before, after


def coarse_shape(shape: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    """Return a `(z, y, x)` shape with the given axes halved, rounding up."""
    return tuple((size + 1) // 2 if axis - 3 in axes else size for axis, size in enumerate(shape))


def _halve(values: Tensor, axes: Axes) -> Tensor:
    """Replace each pair of cells by a mean of four, weighted 1, 3, 3, 1. Edges are repeated."""
    for axis in axes:
        count = (values.shape[axis] + 1) // 2
        first, last = values.narrow(axis, 0, 1), values.narrow(axis, -1, 1)
        padded = torch.cat([first, values, last, last], axis).narrow(axis, 0, 2 * count + 2)
        before, left, right, after = padded.unfold(axis, 4, 2).unbind(-1)
        values = (before + after).add_((left + right).mul_(3)).div_(8)
    return values


def reduce(values: Tensor, axes: Axes) -> Tensor:
    """Blur with a binomial kernel and halve. A cell is unknown only if all its contributors are."""
    sums = _halve(values.nan_to_num(0.0), axes)
    known_weights = _halve((~values.isnan()).to(values.dtype), axes)
    return sums / known_weights


def expand(values: Tensor, axes: Axes, shape: tuple[int, ...]) -> Tensor:
    """Interpolate linearly onto the next finer level, whose `(z, y, x)` shape is given."""
    for axis in reversed(axes):
        # Each of a cell's two children lies a quarter of the way to one of its neighbours.
        children = [
            (3 * values + torch.where(neighbour.isnan(), values, neighbour)) / 4
            for neighbour in _neighbours(values, axis)
        ]
        interleaved = torch.stack(children, dim=axis).flatten(axis - 1, axis)
        values = interleaved.narrow(axis, 0, shape[axis])
    return values


def thin(values: Tensor, axes: Axes, depth: int) -> Tensor:
    """Halve without blurring: keep one cell of each pair, and a known one where there is one.

    The preferred side alternates with the level's `depth`, so that over several levels the kept
    cells stay near the middle.
    """
    for axis in axes:
        count = (values.shape[axis] + 1) // 2
        preferred = _slices(values, axis, start=(depth + 1) % 2, step=2, count=count)
        fallback = _slices(values, axis, start=depth % 2, step=2, count=count)
        values = torch.where(preferred.isnan(), fallback, preferred)
    return values


def blur(values: Tensor, axes: Axes, passes: int) -> Tensor:
    """Smooth along each axis with the weights 1, 2, 1, `passes` times. The shape stays."""
    for axis in axes * passes:
        before, after = _neighbours(values, axis)
        values = (before + 2 * values + after) / 4
    return values


def window_coordinates(corner: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
    """Return the z, y and x indices of the cells in a window, as three tensors.

    `corner` is each member's first cell, `(member, 3)`. The three results broadcast to
    `(member, *shape)`.
    """
    coordinates = []
    for axis, size in enumerate(shape):
        broadcast_shape = [1, 1, 1]
        broadcast_shape[axis] = size
        indices = corner[:, axis, None] + torch.arange(size, device=corner.device)
        coordinates.append(indices.view(-1, *broadcast_shape))
    return coordinates
