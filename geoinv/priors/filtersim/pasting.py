"""FILTERSIM's simulation of one grid level, by pasting patterns from the training image.

The template is the window that a pattern covers, and the patch is its inner part. At each visit,
what is known under the template (the data event) selects a pattern. The whole pattern is pasted,
and its patch is frozen, so that no later visit overwrites it.

The grid is cut into tiles of the patch's size, and those are grouped in equal blocks. Each member
visits a block's tiles in its own random order, and all its blocks at once: their templates lie too
far apart to touch. A servo adds a cost to the facies that a member has too much of so far.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from geoinv.core import random
from geoinv.priors.direct_sampling.bank import lattice
from geoinv.priors.filtersim.patterns import Patterns, as_planes

# A cell's status. Only unknown and pasted cells may be overwritten.
UNKNOWN, PASTED, FROZEN, HARD = range(4)
# The weight that all the cells of each status share, in the distance to a pattern.
_STATUS_WEIGHTS = (0.0, 0.2, 0.3, 0.5)
_CLASSES_TRIED = 4
_PATTERNS_TRIED_PER_CLASS = 8
# The cost of a pattern from elsewhere in the image, per squared relative distance.
_POSITION_COST = 10.0
# The scale of the random noise on each class's cost.
_CLASS_NOISE = 0.01
# A block's least size in templates, which keeps the order random around every tile.
_TEMPLATES_APART = 2.5


@dataclass
class Paster:
    """Fills the fields of one grid level with patterns.

    Attributes:
        patterns: the training patterns of this level, in classes.
        categories: how many facies there are; zero for continuous values.
        offsets: `(offset, 3)`, the template's cells as steps from its centre in `(z, y, x)`.
        patch: the size of the template's inner part along z, y and x.
        target: the facies' shares, or the mean standardised value.
        servo: how hard each member is pulled toward the target.
    """

    patterns: Patterns
    categories: int
    offsets: Tensor
    patch: tuple[int, ...]
    target: Tensor
    servo: float

    def __post_init__(self) -> None:
        patterns = self.patterns
        self._reach = self.offsets.amax(0).tolist()
        self._in_patch = (self.offsets.abs() <= self.offsets.new_tensor(self.patch) // 2).all(1)
        self._status_after_pasting = torch.where(self._in_patch, FROZEN, PASTED)
        self._status_weights = patterns.values.new_tensor(_STATUS_WEIGHTS)
        # The facies' shares, or the mean value, in the patch of each pattern and of each class.
        self._pattern_shares = as_planes(patterns.values[:, self._in_patch], self.categories).mean(
            2
        )
        self._class_shares = patterns.prototypes[..., self._in_patch].mean(2)
        self._class_size_bonus = _CLASS_NOISE * patterns.class_sizes.log()
        self._prototype_squares = patterns.prototypes.square().sum(1)

    def _cell_weights(self, status: Tensor) -> Tensor:
        """Return weights `(tile, offset)`. Hard, frozen and pasted cells each share a fixed one."""
        counts = torch.zeros_like(status[:, :1]).repeat(1, len(_STATUS_WEIGHTS))
        counts.scatter_add_(1, status, torch.ones_like(status))
        return (self._status_weights / counts.clamp_min(1)).gather(1, status)

    @staticmethod
    def _position_cost(image_positions: Tensor, grid_position: Tensor) -> Tensor:
        """Return the cost of taking patterns from another relative position than the tile's."""
        return _POSITION_COST * (image_positions - grid_position).square().sum(-1)

    def _choose_patterns(
        self, keys: Tensor, event: Tensor, weights: Tensor, position: Tensor, servo_costs: Tensor
    ) -> Tensor:
        """Return the best of a few random patterns from the nearest classes, `(tile, offset)`.

        Args:
            keys: `(tile,)` random keys.
            event, weights: `(tile, offset)`, the values under each template, and their weights.
            position: `(tile, 1, 3)`, where each tile lies, on the scale of `Patterns.positions`.
            servo_costs: `(tile, plane)`, the cost of each facies, or of a high value.
        """
        patterns = self.patterns
        class_count = len(patterns.class_sizes)
        classes_tried = min(_CLASSES_TRIED, class_count)
        uniform = random.uniform(keys, class_count + classes_tried * _PATTERNS_TRIED_PER_CLASS)

        # Gumbel noise draws classes by their size wherever the data leave the choice open.
        noise = (-uniform[:, :class_count].log()).float().log()
        class_costs = _CLASS_NOISE * noise - self._class_size_bonus
        # This is half the squared distance to each prototype, less a term that all of them share.
        weighted_event = (as_planes(event, self.categories) * weights[:, None]).flatten(1)
        prototypes = patterns.prototypes.flatten(1)
        class_costs += weights @ self._prototype_squares.T / 2 - weighted_event @ prototypes.T
        position_costs = self._position_cost(patterns.class_positions, position)
        class_costs += servo_costs @ self._class_shares.T + position_costs
        classes = class_costs.topk(classes_tried, largest=False).indices
        classes = classes.repeat_interleave(_PATTERNS_TRIED_PER_CLASS, 1)

        within_class = (uniform[:, class_count:] * patterns.class_sizes[classes]).long()
        candidates = patterns.class_starts[classes] + within_class
        gaps = embedding(candidates, patterns.values).sub_(event[:, None])
        gaps = gaps.abs_().clamp_max_(1) if self.categories else gaps.square_() / 2
        shares = embedding(candidates, self._pattern_shares)
        costs = (gaps @ weights[..., None] + shares @ servo_costs[..., None])[..., 0]
        costs = costs + self._position_cost(embedding(candidates, patterns.positions), position)
        best = candidates.gather(1, costs.argmin(1, keepdim=True))
        return patterns.values.index_select(0, best[:, 0])

    def blocks(self, shape: tuple[int, ...]) -> tuple[list[int], list[int]]:
        """Return how many blocks cover the grid, and how many tiles each has, along z, y and x."""
        block_counts = []
        tiles_per_block = []
        for cells, patch, reach in zip(shape, self.patch, self._reach, strict=True):
            # The tiles are shifted at random by up to `patch - 1` cells, and must still cover it.
            tiles_needed = math.ceil((cells + patch - 1) / patch)
            fewest_per_block = math.ceil(_TEMPLATES_APART * (2 * reach + 1) / patch)
            block_count = max(1, tiles_needed // fewest_per_block)
            block_counts.append(block_count)
            tiles_per_block.append(math.ceil(tiles_needed / block_count))
        return block_counts, tiles_per_block

    def _path(self, keys: Tensor, block_counts: list[int], tiles_per_block: list[int]) -> Tensor:
        """Return the tiles' centres in order, `(visit, member, block, 3)`, some off the grid."""
        patch, block_tiles = self.offsets.new_tensor([self.patch, tiles_per_block])
        order = random.permutation(random.derive(keys, "path"), math.prod(tiles_per_block))
        shifts = random.integers(random.derive(keys, "shift"), 3) % patch
        tiles = lattice(tuple(tiles_per_block), keys.device)[order.T]
        in_first_block = tiles * patch + patch // 2 - shifts
        block_corners = lattice(tuple(block_counts), keys.device) * block_tiles * patch
        return in_first_block[:, :, None] + block_corners

    def _margins(self, shape: tuple[int, ...]) -> tuple[list[int], list[int]]:
        """Return the padding before and after z, y and x that holds every visit's template."""
        block_counts, tiles_per_block = self.blocks(shape)
        before = []
        after = []
        for axis in range(3):
            covered_cells = block_counts[axis] * tiles_per_block[axis] * self.patch[axis]
            before.append(self._reach[axis] + self.patch[axis])
            after.append(self._reach[axis] + covered_cells - shape[axis])
        return before, after

    def simulate(
        self, keys: Tensor, values: Tensor, status: Tensor, position_step: Tensor
    ) -> Tensor:
        """Return the fields `(member, z, y, x)`, with a pattern pasted on every tile.

        Args:
            keys: `(member,)` random keys.
            values, status: `(member, z, y, x)`, what the cells hold so far, and how firmly.
            position_step: `(3,)`, one cell along z, y and x on the scale of `Patterns.positions`.
        """
        members = len(keys)
        shape = values.shape[1:]
        block_counts, tiles_per_block = self.blocks(shape)
        blocks = math.prod(block_counts)

        # From here on, cells are flat indices in a padded grid.
        before, after = self._margins(shape)
        padding = [margin for axis in (2, 1, 0) for margin in (before[axis], after[axis])]
        on_grid = pad(torch.ones_like(status[0]), padding)
        padded_shape = on_grid.shape
        strides, corner, extent = self.offsets.new_tensor([on_grid.stride(), before, shape])
        on_grid = on_grid.flatten().bool()
        values = pad(values, padding).flatten(1)
        status = pad(status, padding).flatten(1)
        offsets = (self.offsets * strides).sum(1)

        path = self._path(keys, block_counts, tiles_per_block)
        positions = position_step * path.clamp_min(0).minimum(extent - 1)
        positions = positions.flatten(1, 2)[:, :, None]
        centres = ((path + corner) * strides).sum(3, keepdim=True)
        keys_by_visit = random.stream(random.derive(keys, "visits"), len(path) * blocks)
        keys_by_visit = keys_by_visit.view(members, len(path), -1).transpose(0, 1).flatten(1)

        # The servo compares the frozen cells with the target. The head start in their count keeps
        # the first few tiles from being corrected at once.
        excess = values.new_zeros(members, len(self.target))
        frozen_count = values.new_full((members, 1), 0.1 * shape.numel())
        by_tile = (members * blocks, len(offsets))
        for centre, position, tile_keys in zip(centres, positions, keys_by_visit, strict=True):
            cells = (centre + offsets).view(members, -1)
            event = values.gather(1, cells).view(by_tile)
            event_status = status.gather(1, cells).view(by_tile)
            inside = on_grid[cells.view(by_tile)]
            servo_costs = (self.servo * excess / frozen_count).repeat_interleave(blocks, 0)
            # Where a template juts out of the grid, less holds it, and the servo would decide.
            servo_costs = servo_costs * inside.float().mean(1, keepdim=True) ** 2
            weights = self._cell_weights(event_status)
            pattern = self._choose_patterns(tile_keys, event, weights, position, servo_costs)

            free = (event_status < FROZEN) & inside
            new_status = torch.where(free, self._status_after_pasting, event_status)
            values.scatter_(1, cells, torch.where(free, pattern, event).view_as(cells))
            status.scatter_(1, cells, new_status.view_as(cells))

            newly_frozen = (free & self._in_patch).view(members, 1, -1)
            planes = as_planes(pattern.view_as(cells), self.categories)
            excess += ((planes - self.target[:, None]) * newly_frozen).sum(2)
            frozen_count += newly_frozen.sum(2)
        unpadded = [slice(start, start + size) for start, size in zip(before, shape, strict=True)]
        return values.unflatten(1, padded_shape)[:, *unpadded]
