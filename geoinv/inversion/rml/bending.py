"""Bend facies bodies by a smooth displacement, with edges soft enough to have derivatives.

Whole facies codes have no derivatives, so Gauss–Newton steps could not move a body's edge. Here
each facies' indicator is blurred, read at the displaced positions, and sharpened again. A cell on
an edge then holds a mixture of two facies, whose share changes smoothly with the displacement.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from geoinv.inversion.rml.displacement import Displacements

_MOST_PINS = 256  # Cells at which the displacement is held at zero.
_THICK_ENOUGH_TO_BLUR = 6.0  # In cells. Thinner bodies are blurred less, in proportion.
_LEAD = 1.3  # After blurring, a cell's facies is at least this many times as strong as any other.


class Edges(NamedTuple):
    """Facies with soft edges: each cell mixes two. Every tensor is `(member, z, y, x)`.

    Attributes:
        first, second: the two facies, as indices into the list of codes.
        share: that of the second, from 0 to 1.
    """

    first: Tensor
    second: Tensor
    share: Tensor


@dataclass(frozen=True, kw_only=True)
class Survey:
    """What bending must know of a prior, as measured on some of its draws.

    Attributes:
        thickness: `(3,)`, the mean chord of the bodies along z, y and x, in cells.
        fixed: bool `(z, y, x)`, the cells that are the same in every draw, such as hard data.
        inactive: bool `(z, y, x)`, the cells without a facies.
    """

    thickness: Tensor
    fixed: Tensor
    inactive: Tensor


def survey(fields: Tensor, codes: tuple[int, ...]) -> Survey:
    """Measure draws `(member, z, y, x)` of a prior. Bodies are all but the commonest facies."""
    known = ~fields.isnan()
    body_cells = known.sum() - max((fields == code).sum() for code in codes)
    thickness = []
    for axis, length in enumerate(fields.shape[1:], start=1):
        # Every chord through a body has two ends.
        chord_ends = (fields.diff(dim=axis).abs() > 0).sum()
        thickness.append((2 * body_cells / chord_ends.clamp_min(1)).clamp(1, length))
    return Survey(
        thickness=torch.stack(thickness),
        fixed=(fields == fields[:1]).all(0),
        inactive=~known.all(0),
    )


def _blurred(values: Tensor, axis: int, weight: float) -> Tensor:
    """Move each value by `weight` toward the mean of its two neighbours along an axis."""
    length = values.shape[axis]
    first, last = values.narrow(axis, 0, 1), values.narrow(axis, length - 1, 1)
    padded = torch.cat([first, values, last], axis)
    neighbours = (padded.narrow(axis, 0, length) + padded.narrow(axis, 2, length)) / 2
    return values.lerp(neighbours, weight)


class Bending:
    """Turns fields of whole facies `codes` and their displacements into `Edges`.

    Inside, `*shape` is the grid without its axes of one cell.

    Attributes:
        displacements: the map from standard normal coefficients to displacements.
        mean_thickness: the geometric mean of the bodies' thickness over those axes, in cells.
        inactive: bool `(z, y, x)`, the cells without a facies.
    """

    def __init__(self, codes: tuple[int, ...], surveyed: Survey) -> None:
        fixed = surveyed.fixed
        self.inactive = surveyed.inactive
        self._unchanging = fixed | self.inactive
        self._codes = torch.tensor(codes, dtype=torch.float32, device=fixed.device)
        axes = [axis for axis, length in enumerate(fixed.shape) if length > 1] or [2]
        self._shape = [fixed.shape[axis] for axis in axes]
        self._thickness = surveyed.thickness[axes].tolist()
        self.mean_thickness = float(surveyed.thickness[axes].log().mean().exp())
        self.displacements = Displacements(self._shape, self._thickness, self._pins(fixed)[:, axes])
        self._nearest_active = None
        if self.inactive.any():
            indices = ndimage.distance_transform_edt(
                self.inactive.cpu().numpy(), return_distances=False, return_indices=True
            )
            flat_indices = np.ravel_multi_index(tuple(indices), self.inactive.shape).ravel()
            self._nearest_active = torch.tensor(flat_indices, device=fixed.device)

    def _pins(self, fixed: Tensor) -> Tensor:
        """Return the indices `(pin, 3)` of the fixed cells beside free ones, thinned evenly."""
        beside_free = functional.max_pool3d((~self._unchanging)[None].float(), 3, 1, 1)[0] > 0
        cells = (fixed & beside_free).nonzero()
        return cells[:: 1 + len(cells) // _MOST_PINS]

    def _indicators(self, fields: Tensor) -> Tensor:
        """Return indicators `(member, facies, *shape)`. Inactive cells copy the nearest active."""
        values = fields.flatten(1)
        if self._nearest_active is not None:
            values = values[:, self._nearest_active]
        return (values[:, None] == self._codes[:, None]).float().unflatten(2, self._shape)

    def _smoothed(self, indicators: Tensor) -> Tensor:
        """Blur the indicators. Each cell's facies keeps the lead, so that no thin body is lost."""
        blurred = indicators
        for axis, thickness in enumerate(self._thickness, start=2):
            weight = min(1.0, thickness / _THICK_ENOUGH_TO_BLUR) / 2
            blurred = _blurred(_blurred(blurred, axis, weight), axis, weight)
        strongest_rival = (blurred * (1 - indicators)).amax(1, keepdim=True)
        return blurred.maximum(indicators * _LEAD * strongest_rival)

    def _displaced(self, values: Tensor, displacement: Tensor) -> Tensor:
        """Interpolate `(member, facies, *shape)` at each cell's centre plus its displacement."""
        lines = [torch.arange(length, device=values.device) + 0.5 for length in self._shape]
        centres = torch.meshgrid(*lines, indexing="ij")
        # `grid_sample` takes coordinates from -1 to 1, with x first, in two or three dimensions.
        coordinates = [
            (centre + shift) * (2 / length) - 1
            for centre, shift, length in zip(
                centres, displacement.unbind(1), self._shape, strict=True
            )
        ]
        if len(coordinates) == 1:
            values = values[:, :, None]
            coordinates = [0 * coordinates[0][:, None], coordinates[0][:, None]]
        grid = torch.stack(coordinates[::-1], dim=-1)
        return functional.grid_sample(values, grid, padding_mode="border", align_corners=False)

    def edges(self, fields: Tensor, displacement: Tensor, sharpness: float) -> Edges:
        """Bend `fields` `(member, z, y, x)` by a `displacement` `(member, axis, *shape)` in cells.

        Each cell mixes its two strongest facies. An edge is about 2.7 / `sharpness` cells wide.
        """
        indicators = self._indicators(fields)
        full_shape = *indicators.shape[:2], *self._unchanging.shape
        strengths = self._displaced(self._smoothed(indicators), displacement).view(full_shape)
        strengths = torch.where(self._unchanging, indicators.view(full_shape), strengths)
        if len(self._codes) == 2:
            # The indices are 0 and 1 in every cell, so they need no memory.
            first = strengths.new_zeros((), dtype=torch.long).expand_as(fields)
            second = (first[:1, :1, :1, :1] + 1).expand_as(first)
            first_strength, second_strength = strengths.unbind(1)
        else:
            strongest_two = strengths.topk(2, dim=1).indices
            first, second = strongest_two.amin(1), strongest_two.amax(1)
            first_strength = strengths.gather(1, first[:, None])[:, 0]
            second_strength = strengths.gather(1, second[:, None])[:, 0]
        first_weight = first_strength**sharpness
        second_weight = second_strength**sharpness
        return Edges(first, second, share=second_weight / (first_weight + second_weight))
