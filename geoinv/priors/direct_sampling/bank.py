"""One pyramid level of the training image, laid out so that Direct Sampling can scan it quickly.

A scan compares the pattern around a grid cell with that around many cells of the image, the
candidates. The image is cut into `LANES` tiles, each with a halo (a margin as wide as the search
radius), and stored tile-innermost. One row then holds the same position in every tile, so one
vector load compares a neighbour with `LANES` candidates that lie far apart. Adjacent candidates
would be near copies of each other.

A lane is thus a tile, and a layer is one of the arrays that patterns are compared on.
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
# Continuous values are compared as whole numbers from 0 to this, which keeps float32 sums exact.
FULL_SCALE = 63
# The byte for no value. It is so large that a pattern reaching outside the image matches poorly.
UNKNOWN = 127


def to_bytes(values: Tensor) -> Tensor:
    """Round encoded values to uint8, with `UNKNOWN` in place of NaN."""
    return values.round().nan_to_num_(UNKNOWN).to(torch.uint8)


def with_halo(values: Tensor, halo: tuple[int, ...], fill: int) -> Tensor:
    """Pad `(..., z, y, x)` with `fill`, by `halo` cells on both sides of each axis."""
    return pad(values, [side for width in reversed(halo) for side in (width, width)], value=fill)


def flat_offsets(offsets: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Turn `(..., 3)` steps in `(z, y, x)` into steps through a flattened array of that shape."""
    return (offsets[..., 0] * shape[-2] + offsets[..., 1]) * shape[-1] + offsets[..., 2]


def lattice(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return every `(z, y, x)` index of an array, as `(cell, 3)`."""
    return torch.cartesian_prod(*(torch.arange(size, device=device) for size in shape))


def _core_shape(shape: tuple[int, ...], tile_counts: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a tile without its halo, if so many tiles are to cover the image."""
    return tuple(math.ceil(size / count) for size, count in zip(shape, tile_counts, strict=True))


def _tile_counts(shape: tuple[int, ...], halo: tuple[int, ...]) -> tuple[int, ...]:
    """Return the tiles along each axis: the split that stores least, counting halo and overhang."""

    def cost(tile_counts: tuple[int, ...]) -> int:
        core = _core_shape(shape, tile_counts)
        stored = math.prod(size + 2 * width for size, width in zip(core, halo, strict=True))
        return stored * math.prod(core)

    splits = itertools.product([2**power for power in range(7)], repeat=3)
    return min((counts for counts in splits if math.prod(counts) == LANES), key=cost)


@dataclass(frozen=True)
class Bank:
    """The tiled images of all zones at one level, one zone after another.

    A zone is a part of the grid that has its own training image. An image index is a flat index
    into `(zone, z, y, x)`, and a tile cell is one into `(zone, *tile)`.

    Attributes:
        values: uint8 `(layer, tile cell, lane)`; `UNKNOWN` outside the image.
        shape: `(z, y, x)` of one image.
        tile: `(z, y, x)` of a tile with its halo.
        rows: `(row,)` tile cells that may be candidates, in a fixed random order in each zone.
        cell_index, lane_index: `(tile cell,)` and `(lane,)`; their sum is an image index.
        untiled: the same values as `(layer, zone, z, y, x)`, with a halo. It is quicker for
            reading a single candidate.
        untiled_index: a pair like `cell_index` and `lane_index`, for one layer of `untiled`.
    """

    values: Tensor
    shape: tuple[int, ...]
    tile: tuple[int, ...]
    rows: Tensor
    cell_index: Tensor
    lane_index: Tensor
    untiled: Tensor
    untiled_index: tuple[Tensor, Tensor]

    @classmethod
    def build(cls, layers: Tensor, halo: tuple[int, ...]) -> "Bank":
        """Tile `layers`, uint8 `(zone, layer, z, y, x)`, for a search radius of `halo` cells."""
        device = layers.device
        zone_count, layer_count = layers.shape[:2]
        shape = tuple(layers.shape[2:])
        tile_counts = _tile_counts(shape, halo)
        core = _core_shape(shape, tile_counts)
        tile = tuple(size + 2 * width for size, width in zip(core, halo, strict=True))

        overhang = [core[axis] * tile_counts[axis] - shape[axis] for axis in range(3)]
        tiles = pad(layers, [0, overhang[2], 0, overhang[1], 0, overhang[0]], value=UNKNOWN)
        tiles = with_halo(tiles, halo, UNKNOWN)
        for axis in range(3):
            tiles = tiles.unfold(axis + 2, tile[axis], core[axis])
        values = tiles.reshape(zone_count, layer_count, LANES, -1).permute(1, 0, 3, 2).flatten(1, 2)

        margin = torch.tensor(halo, device=device)
        zones = torch.arange(zone_count, device=device)[:, None]
        rows = flat_offsets(lattice(core, device) + margin, tile)
        rows = rows[random.permutation(random.member_keys(0, 1, device)[0], len(rows))]
        tile_corners = lattice(tile_counts, device) * torch.tensor(core, device=device)

        def index_pair(array_shape: tuple[int, ...], corners: Tensor) -> tuple[Tensor, Tensor]:
            cells = flat_offsets(lattice(tile, device), array_shape)
            cells = cells + zones * math.prod(array_shape)
            return cells.flatten(), flat_offsets(corners, array_shape)

        cell_index, lane_index = index_pair(shape, tile_corners - margin)
        untiled = with_halo(layers, halo, UNKNOWN).transpose(0, 1).contiguous()
        return cls(
            values=values.contiguous(),
            shape=shape,
            tile=tile,
            rows=(rows + zones * math.prod(tile)).flatten(),
            cell_index=cell_index,
            lane_index=lane_index,
            untiled=untiled,
            untiled_index=index_pair(untiled.shape[2:], tile_corners),
        )

    @cached_property
    def zone_starts(self) -> list[int]:
        """The position in `rows` where each zone begins, followed by where the last one ends."""
        zone_count = self.values.shape[1] // math.prod(self.tile)
        rows_per_zone = (self.rows // math.prod(self.tile)).bincount(minlength=zone_count)
        return [0, *rows_per_zone.cumsum(0).tolist()]

    def image_index(self, candidate: Tensor) -> Tensor:
        """Return the image index of candidates that are numbered `tile cell * LANES + lane`."""
        return self.cell_index[candidate // LANES] + self.lane_index[candidate % LANES]

    def slots(self, usable: Tensor) -> Tensor:
        """Return each image index's slot, which is its place in the flattened `(row, lane)`.

        `usable` is bool `(row, lane)`. An image index that is not usable gets -1.
        """
        image_cells = (len(self.zone_starts) - 1) * math.prod(self.shape)
        image_index = self.cell_index[self.rows, None] + self.lane_index
        usable_slots = usable.flatten().nonzero()[:, 0].int()
        slots = torch.full((image_cells,), -1, dtype=torch.int32, device=usable.device)
        return slots.index_put_((image_index[usable],), usable_slots)
