"""One pyramid level of the training image, laid out for scanning.

The image is cut into `LANES` tiles with a halo and stored tile-innermost. One row then holds the
same position in every tile, so one vector load compares a neighbour with `LANES` candidates that
lie far apart. Adjacent candidates would be near copies of each other.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from geoinv.core import random

LANES = 64
TOP = 63  # Continuous values are compared as whole numbers 0..TOP, which keeps float32 sums exact.
UNKNOWN = 127  # So far above TOP that a pattern reaching outside the image is a poor match.


def to_bytes(values: Tensor) -> Tensor:
    return values.round().nan_to_num_(UNKNOWN).to(torch.uint8)


def with_halo(values: Tensor, halo: tuple[int, ...], fill: int) -> Tensor:
    return pad(values, [side for width in reversed(halo) for side in (width, width)], value=fill)


def flat_offsets(offsets: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`(..., 3)` steps in `(z, y, x)` as steps through a flattened array of that shape."""
    return (offsets[..., 0] * shape[-2] + offsets[..., 1]) * shape[-1] + offsets[..., 2]


def lattice(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Every `(z, y, x)` index of an array, `(cell, 3)`."""
    return torch.cartesian_prod(*(torch.arange(n, device=device) for n in shape))


def _tiling(shape: tuple[int, ...], halo: tuple[int, ...]) -> tuple[int, ...]:
    """Tiles along each axis: the split that stores least, counting halo and overhang."""

    def cost(tiles: tuple[int, ...]) -> int:
        core = [math.ceil(n / t) for n, t in zip(shape, tiles, strict=True)]
        stored = math.prod(n + 2 * h for n, h in zip(core, halo, strict=True))
        return stored * math.prod(core)

    splits = itertools.product([2**k for k in range(7)], repeat=3)
    return min((tiles for tiles in splits if math.prod(tiles) == LANES), key=cost)


@dataclass(frozen=True)
class Bank:
    """The images of all zones, one after another. An image index is flat in `(zone, z, y, x)`.

    Attributes:
        values: uint8 `(layer, tile cell, lane)`; `UNKNOWN` outside the image.
        shape, tile: `(z, y, x)` of an image, and of a tile with its halo.
        rows: `(row,)` tile cells that may be candidates, in a fixed random order in each zone.
        cell_index, lane_index: `(tile cell,)` and `(lane,)`; their sum is an image index.
        plain: the same values as `(layer, zone, z, y, x)`, with a halo.
        plain_index: the like pair for an index into one layer of those.
    """

    values: Tensor
    shape: tuple[int, ...]
    tile: tuple[int, ...]
    rows: Tensor
    cell_index: Tensor
    lane_index: Tensor
    plain: Tensor
    plain_index: tuple[Tensor, Tensor]

    @classmethod
    def build(cls, layers: Tensor, halo: tuple[int, ...]) -> "Bank":
        """`layers` is uint8 `(zone, layer, z, y, x)`."""
        (zones, count, *sizes), device = layers.shape, layers.device
        tiles = _tiling(shape := tuple(sizes), halo)
        core = tuple(math.ceil(n / t) for n, t in zip(shape, tiles, strict=True))
        overhang = [c * t - n for c, t, n in zip(core, tiles, shape, strict=True)]
        cut = pad(layers, [0, overhang[2], 0, overhang[1], 0, overhang[0]], value=UNKNOWN)
        cut = with_halo(cut, halo, UNKNOWN)
        tile = tuple(c + 2 * h for c, h in zip(core, halo, strict=True))
        for axis in range(3):
            cut = cut.unfold(axis + 2, tile[axis], core[axis])
        values = cut.reshape(zones, count, LANES, -1).permute(1, 0, 3, 2).flatten(1, 2)
        margin, zone = (
            torch.tensor(halo, device=device),
            torch.arange(zones, device=device)[:, None],
        )
        rows = flat_offsets(lattice(core, device) + margin, tile)
        rows = rows[random.permutation(random.member_keys(0, 1, device)[0], len(rows))]
        corners = lattice(tiles, device) * torch.tensor(core, device=device)

        def index(shape: tuple[int, ...], corners: Tensor) -> tuple[Tensor, Tensor]:
            cells = flat_offsets(lattice(tile, device), shape) + zone * math.prod(shape)
            return cells.flatten(), flat_offsets(corners, shape)

        plain = with_halo(layers, halo, UNKNOWN).transpose(0, 1).contiguous()
        return cls(
            values.contiguous(),
            shape,
            tile,
            (rows + zone * math.prod(tile)).flatten(),
            *index(shape, corners - margin),
            plain,
            index(plain.shape[2:], corners),
        )

    @cached_property
    def zone_starts(self) -> list[int]:
        """Where each zone's `rows` begin, and where the last one's end."""
        zones = self.values.shape[1] // math.prod(self.tile)
        counts = (self.rows // math.prod(self.tile)).bincount(minlength=zones)
        return [0, *counts.cumsum(0).tolist()]

    def image_index(self, candidate: Tensor) -> Tensor:
        """Of candidates numbered `tile cell * LANES + lane`."""
        return self.cell_index[candidate // LANES] + self.lane_index[candidate % LANES]

    def slots(self, usable: Tensor) -> Tensor:
        """For each image index, its place in the flattened `(row, lane)`; -1 unless `usable`."""
        size = (len(self.zone_starts) - 1) * math.prod(self.shape)
        index, places = self.cell_index[self.rows, None] + self.lane_index, usable.flatten()
        slots = torch.full((size,), -1, dtype=torch.int32, device=usable.device)
        return slots.index_put_((index[usable],), places.nonzero()[:, 0].int())
