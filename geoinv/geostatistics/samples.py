"""Checking scattered data, and merging those that share a place."""

import warnings
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.runtime.devices import as_tensor


def finite(name: str, values: Any, device: torch.device) -> Tensor:
    try:
        tensor = as_tensor(values, device).double()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if not tensor.isfinite().all():
        where = (~tensor.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} must be finite, and {name}{where} is not. Remove that point.")
    return tensor


def as_points(name: str, values: Any, device: torch.device, axes: int | None = None) -> Tensor:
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
    """`(..., point)`; one number stands for all."""
    tensor = finite(name, values, points.device)
    if tensor.ndim and tensor.shape[-1] != len(points):
        raise InputError(f"{name} has shape {(*tensor.shape,)}, for {len(points)} points.")
    return tensor if tensor.ndim else tensor.expand(len(points))


def merge_duplicates(points: Tensor, values: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """The rows that remain, with their values `(set, point)` and error variances.

    Readings at one place are averaged by their precision, and exact ones outweigh all others.
    """
    _, group = points.unique(dim=0, return_inverse=True)
    rows, count = torch.arange(len(points), device=points.device), int(group.max()) + 1
    if count == len(points):
        return rows, values, noise

    def summed(each: Tensor) -> Tensor:
        return each.new_zeros(*each.shape[:-1], count).index_add_(-1, group, each)

    exact = noise == 0
    has_exact = summed(exact.double()) > 0
    weights = torch.where(has_exact[group], exact.double(), 1 / noise)
    merged = summed(values * weights) / summed(weights)
    differs = exact & ~torch.isclose(merged[:, group], values, rtol=1e-9, atol=0).all(0)
    if differs.any():
        together = rows[group == group[differs][0]].tolist()
        warnings.warn(
            f"Points {', '.join(map(str, together))} share a place but differ in value. Such "
            "points are averaged; to weigh them instead, give their std.",
            GeoinvWarning,
            stacklevel=4,
        )
    first = rows.new_zeros(count).scatter_reduce_(0, group, rows, "amin", include_self=False)
    first, order = first.sort()
    return first, merged[:, order], torch.where(has_exact, 0.0, 1 / summed(weights))[order]
