"""Checking scattered data for kriging and variograms, and merging those that share a place.

Each check takes the `name` by which the user knows the argument, for its error message.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.runtime.devices import as_tensor


def finite(name: str, values: Any, device: torch.device) -> Tensor:
    """Return the values as a float64 tensor on `device`, refusing NaN and infinity."""
    try:
        tensor = as_tensor(values, device).double()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if not tensor.isfinite().all():
        where = (~tensor.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} must be finite, and {name}{where} is not. Remove that point.")
    return tensor


def as_points(name: str, values: Any, device: torch.device, axes: int | None = None) -> Tensor:
    """Return coordinates as float64 `(point, axis)`. A flat list is points on a line.

    There must be exactly `axes` axes if that is given, and otherwise one to three.
    """
    points = finite(name, values, device)
    points = points[:, None] if points.ndim == 1 else points
    allowed = (1, 2, 3) if axes is None else (axes,)
    if points.ndim != 2 or points.shape[1] not in allowed or not len(points):
        raise InputError(
            f"{name} must be (point, axis) with {' or '.join(map(str, allowed))} axes and at "
            f"least one point, not {(*points.shape,)}."
        )
    return points


def as_values(name: str, values: Any, points: Tensor) -> Tensor:
    """Return values at the points as float64 `(..., point)`. One number stands for all."""
    tensor = finite(name, values, points.device)
    if tensor.ndim and tensor.shape[-1] != len(points):
        raise InputError(f"{name} has shape {(*tensor.shape,)}, for {len(points)} points.")
    return tensor if tensor.ndim else tensor.expand(len(points))


def merge_duplicates(points: Tensor, values: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """Merge the readings at each place into one, since repeats would make kriging singular.

    They are averaged by their precision, and exact ones outweigh all others.

    Args:
        points: `(point, axis)`.
        values: `(set, point)`, any number of sets of readings.
        noise: the variances of their errors, `(point,)`; 0 is exact.

    Returns:
        The index of the first point at each place, and the values and error variances there.
    """
    _, place_of_row = points.unique(dim=0, return_inverse=True)
    rows = torch.arange(len(points), device=points.device)
    place_count = int(place_of_row.max()) + 1
    if place_count == len(points):
        return rows, values, noise

    def sum_by_place(terms: Tensor) -> Tensor:
        return terms.new_zeros(*terms.shape[:-1], place_count).index_add_(-1, place_of_row, terms)

    exact = noise == 0
    has_exact = sum_by_place(exact.double()) > 0
    weights = torch.where(has_exact[place_of_row], exact.double(), 1 / noise)
    merged = sum_by_place(values * weights) / sum_by_place(weights)
    conflicts = exact & ~torch.isclose(merged[:, place_of_row], values, rtol=1e-9, atol=0).all(0)
    if conflicts.any():
        rows_at_place = rows[place_of_row == place_of_row[conflicts][0]].tolist()
        warnings.warn(
            f"Points {', '.join(map(str, rows_at_place))} share a place but differ in value. Such "
            "points are averaged; to weigh them instead, give their std.",
            GeoinvWarning,
            stacklevel=4,
        )
    merged_noise = torch.where(has_exact, 0.0, 1 / sum_by_place(weights))
    first_rows = rows.new_zeros(place_count)
    first_rows.scatter_reduce_(0, place_of_row, rows, "amin", include_self=False)
    first_rows, order = first_rows.sort()
    return first_rows, merged[:, order], merged_noise[order]
