"""Re-simulating one block of each member by Direct Sampling, given the rest of its field.

This is the move that Monte Carlo samplers propose. A member's state holds its field and every level
of its pyramid, the coarser copies that the field was simulated from. Depth 0 is the finest level.
A block is drawn again from the coarsest level that resolves it, down to the finest.

Only a window around the block is simulated, so the cost does not grow with the grid. A cell's
source is the index of the training image's cell that it copies.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.bank import UNKNOWN, to_bytes
from geoinv.priors.direct_sampling.simulator import BatchConditions, PyramidSimulator

Realisations = dict[str, Tensor]
"""`field`, and each level's planes as uint8 under `level 0`, `level 1` and so on."""

# A block is drawn again at a level only if its size class is over this many of that level's cells.
_CELLS_TO_START_A_LEVEL = 2


@dataclass(frozen=True)
class _Window:
    """A box in one level for each member, all of one shape. Beyond an edge, it repeats the edge.

    Attributes:
        rows: `(member,)`, the members' rows in the state.
        coordinates: the cells' z, y and x indices, which broadcast to `(member, z, y, x)`.
        index: `(member, z, y, x)`, the cells' flat indices in the level.
    """

    rows: Tensor
    coordinates: list[Tensor]
    index: Tensor

    @classmethod
    def at(
        cls, rows: Tensor, corner: Tensor, shape: tuple[int, ...], level_shape: tuple[int, ...]
    ) -> "_Window":
        """Return the boxes of `shape` whose first cells are at `corner`, `(member, 3)`."""
        coordinates = pyramid.window_coordinates(corner, shape)
        z, y, x = (coordinates[axis].clamp(0, level_shape[axis] - 1) for axis in range(3))
        return cls(rows, coordinates, (z * level_shape[1] + y) * level_shape[2] + x)

    def within(self, low: Tensor, high: Tensor) -> Tensor:
        """Return which cells lie from `low` up to `high`, as bool `(member, 1, z, y, x)`."""
        low, high = (bound.T[..., None, None, None] for bound in (low, high))
        in_z, in_y, in_x = (
            (indices >= low[axis]) & (indices < high[axis])
            for axis, indices in enumerate(self.coordinates)
        )
        return (in_z & in_y & in_x)[:, None]

    def cut(self, values: Tensor) -> Tensor:
        """Return the boxes' part of a whole level's `(member or 1, plane, z, y, x)`."""
        planes = torch.arange(values.shape[1], device=values.device)
        starts = (self.rows[:, None] % len(values) * len(planes) + planes) * values[0, 0].numel()
        return values.take(starts[..., None, None, None] + self.index[:, None])


class _LevelBlocks(NamedTuple):
    """The blocks that are to be drawn again, in the cells of one level.

    Attributes:
        rows: `(member,)`, the members' rows in the state.
        low, high: `(member, 3)`, each block's first cell and the one past its last.
        widths: along z, y and x, a number of cells that every block fits in.
    """

    rows: Tensor
    low: Tensor
    high: Tensor
    widths: list[int]


def _to_floats(planes: Tensor) -> Tensor:
    """Return uint8 planes as float32, with NaN where they are unknown."""
    return planes.float().masked_fill_(planes == UNKNOWN, torch.nan)


class Blocks:
    """Samples members together with their pyramids, and draws blocks of them again.

    Args:
        hard: each simulated variable's hard data, `(1, 1, z, y, x)` with NaN elsewhere, or None.
    """

    def __init__(self, simulator: PyramidSimulator, hard: list[Tensor | None]) -> None:
        self._simulator = simulator
        self._conditions = BatchConditions(hard)
        self._hard_levels = simulator.hard_data_levels(hard)
        # For each step to a coarser level: along z, y and x, 1 if the axis is halved and else 0.
        self._halved = [
            [int(axis in axes) for axis in (-3, -2, -1)] for axes in simulator.layout.axes
        ]
        # For each level: the size of its cells along z, y and x, in cells of the grid.
        self._cell_sizes = [
            [2 ** sum(halved[axis] for halved in self._halved[:depth]) for axis in range(3)]
            for depth in range(simulator.coarsest_depth + 1)
        ]

    def sample(self, keys: Tensor) -> Realisations:
        """Simulate one member for each key, and return its field and every level's planes."""
        levels, sources = self._simulator.simulate_levels(keys, self._conditions, last_depth=0)
        planes = {f"level {depth}": to_bytes(values) for depth, values in levels.items()}
        return {"field": self._simulator.fields(sources, self._conditions)[:, 0], **planes}

    def size_classes(self, low: Tensor, high: Tensor) -> Tensor:
        """Return, for each block, the least power of two that all its widths fit in.

        Blocks of one class share a window's shape, so a member does not depend on its batch.
        """
        return 2 ** torch.frexp((high - low).amax(1) - 0.5).exponent

    def resimulate(
        self,
        state: Realisations,
        rows: Tensor,
        keys: Tensor,
        low: Tensor,
        high: Tensor,
        size_class: int,
    ) -> None:
        """Draw blocks of one size class again, in place in the state's `rows`.

        Each block runs from the grid cell `low` up to `high`, both `(row, 3)`.
        """
        first_depth = self._first_depth(size_class)
        low, high = self._round_to_level(low, high, first_depth)
        widths = [math.ceil(size_class / size) + 2 for size in self._cell_sizes[first_depth]]
        blocks = _LevelBlocks(rows, low, high, widths)
        above = None
        for depth in range(first_depth, -1, -1):
            level_keys = random.derive(keys, "level", depth)
            changed, sources, corner = self._resimulate_level(
                state, blocks, level_keys, depth, above
            )
            if depth == 0 or not changed.any():
                break
            # Only the members that changed go on to the next finer level.
            keys = keys[changed]
            halved = self._halved[depth - 1]
            shift = low.new_tensor(halved)
            above = sources[changed], corner[changed] << shift
            # Interpolation carries a changed parent one cell beyond its children.
            blocks = _LevelBlocks(
                rows=blocks.rows[changed],
                low=(blocks.low[changed] << shift) - shift,
                high=(blocks.high[changed] << shift) + shift,
                widths=[
                    (width << bit) + 2 * bit
                    for width, bit in zip(blocks.widths, halved, strict=True)
                ],
            )

    def _first_depth(self, size_class: int) -> int:
        """Return the coarsest level at which blocks of this size class are drawn again."""
        coarsest_depth = self._simulator.coarsest_depth
        # Levels that halve only along the bodies' length go with the last one that halves across.
        depth_across = coarsest_depth - self._simulator.layout.lengthwise
        depth = sum(
            size_class > _CELLS_TO_START_A_LEVEL * max(cell_size)
            for cell_size in self._cell_sizes[1 : depth_across + 1]
        )
        return coarsest_depth if depth == depth_across else depth

    def _round_to_level(self, low: Tensor, high: Tensor, depth: int) -> tuple[Tensor, Tensor]:
        """Return the blocks' bounds in whole cells of a level, and at least one cell wide."""
        shapes = self._simulator.layout.shapes
        cell_size = low.new_tensor(self._cell_sizes[depth])
        low = (low + cell_size // 2) // cell_size
        high = (high + cell_size // 2) // cell_size
        last_cell = low.new_tensor(shapes[depth]) - 1
        # A sliver of a cell at the far edge goes with its neighbour.
        at_far_edge = high * cell_size + cell_size > low.new_tensor(shapes[0])
        high = torch.where(at_far_edge, last_cell + 1, high)
        low = low.minimum(last_cell)
        return low, high.maximum(low + 1)

    def _frame(self, depth: int, low: Tensor, widths: list[int]) -> tuple[Tensor, tuple[int, ...]]:
        """Return the corners and the shape of windows that hold a block and all that it can see.

        A corner's indices are even, so that it is the first child of a cell of the level above.
        """
        layout = self._simulator.layout
        level_shape = layout.shapes[depth]
        radius = layout.searches[depth].radius
        shape = tuple(
            min(widths[axis] + 2 * radius[axis] + 1, level_shape[axis]) for axis in range(3)
        )
        spare = low.new_tensor(level_shape) - low.new_tensor(shape)
        corner = (low - low.new_tensor(radius)).clamp_min(0).minimum(spare + 1)
        return corner // 2 * 2, shape

    def _interpolated_parents(
        self, state: Realisations, rows: Tensor, depth: int, corner: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        """Return the level above, interpolated onto the windows: `(member, plane, *shape)`."""
        layout = self._simulator.layout
        halved = self._halved[depth]
        shift = corner.new_tensor(halved)
        # Along a halved axis, interpolation needs one more coarse cell on either side.
        coarse_shape = tuple(
            ((size + bit) >> bit) + 2 * bit for size, bit in zip(shape, halved, strict=True)
        )
        window = _Window.at(rows, (corner >> shift) - shift, coarse_shape, layout.shapes[depth + 1])
        planes = _to_floats(window.cut(state[f"level {depth + 1}"]))
        doubled_shape = tuple(2 * size for size in coarse_shape)
        parents = pyramid.expand(planes, layout.axes[depth], doubled_shape)
        for axis in range(3):
            parents = parents.narrow(2 + axis, 2 * halved[axis], shape[axis])
        return parents

    def _resimulate_level(
        self,
        state: Realisations,
        blocks: _LevelBlocks,
        keys: Tensor,
        depth: int,
        above: tuple[Tensor, Tensor] | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Draw the blocks again at one level, and write them to the state.

        Cells outside a block have no source here, so they propose no candidates. They would
        often bring back what was there.

        Args:
            above: the windows' sources at the level above, and their corners in this level's
                cells. None at the first level.

        Returns:
            Which members changed, `(member,)`, and their windows' sources and corners.
        """
        simulator = self._simulator
        rows, low, high, widths = blocks
        planes = state[f"level {depth}"]
        level_shape = simulator.layout.shapes[depth]
        corner, shape = self._frame(depth, low, widths)
        window = _Window.at(rows, corner, shape, level_shape)
        off_grid = ~window.within(0 * low, low.new_tensor([level_shape]))
        active = window.cut(simulator.active[depth][None, None])
        free = window.within(low, high) & ~off_grid & active
        before = window.cut(planes)
        start = _to_floats(before).masked_fill_(free | off_grid, torch.nan)

        def in_window(levels: list[Tensor]) -> Tensor:
            return window.cut(levels[depth]).masked_fill_(off_grid, torch.nan)

        hard = {variable: in_window(levels) for variable, levels in self._hard_levels.items()}
        if depth == 0:
            for variable, values in hard.items():
                plane = slice(variable, variable + 1)
                start[:, plane] = torch.where(values.isnan(), start[:, plane], values)
        parents = None
        if depth < simulator.coarsest_depth:
            parents = self._interpolated_parents(state, rows, depth, corner, shape)
            parents = parents.masked_fill(off_grid, torch.nan)
        auxiliary = [in_window(levels) for levels in simulator.auxiliary]
        guides = simulator.guides(depth, parents, auxiliary, hard)
        controls = simulator.cell_controls(depth, window.cut)
        if above and simulator.layout.searches[depth].coherence:
            parent_sources, parent_corner = above
            coordinates = pyramid.window_coordinates(corner - parent_corner, shape)
            guesses = simulator.inherited_sources(depth, parent_sources, coordinates)
            controls = controls._replace(sources=guesses)
        filled, sources = simulator.levels[depth].simulate(keys, start, free, guides, controls)

        after = to_bytes(filled)
        index = window.index.flatten(1)
        changed = ((after != before) & free).any(1).flatten(1)
        member, cell = changed.nonzero().unbind(1)
        planes.flatten(2)[rows[member], :, index[member, cell]] = after.flatten(2)[member, :, cell]
        if depth == 0:
            coding = simulator.codings[0]
            if not coding.codes:
                # A continuous value can change while its rounded byte stays the same.
                member, cell = (free & start[:, :1].isnan()).flatten(1).nonzero().unbind(1)
            values = coding.output_image.take(sources.flatten(1)[member, cell].long())
            field = state["field"].flatten(1)
            in_field = rows[member], index[member, cell]
            measured = ~start[:, 0].flatten(1)[member, cell].isnan()
            field[in_field] = torch.where(measured, field[in_field], values)
        return changed.any(1), sources, corner
