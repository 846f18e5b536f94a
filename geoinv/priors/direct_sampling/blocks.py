"""Re-simulating one block of each member, given the rest of its field and pyramid.

Only a window around the block is simulated, so the cost does not grow with the grid.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.bank import UNKNOWN, to_bytes
from geoinv.priors.direct_sampling.simulator import Given, PyramidSimulator

Realisations = dict[str, Tensor]
"""`field`, and each level's planes as uint8 under `level 0`, `level 1` and so on."""

_CELLS_TO_START_A_LEVEL = 2


@dataclass(frozen=True)
class _Window:
    """Boxes of one shape in a level. Beyond the level's edge, they repeat the edge."""

    rows: Tensor
    lines: list[Tensor]
    index: Tensor

    @classmethod
    def at(
        cls, rows: Tensor, corner: Tensor, shape: tuple[int, ...], extent: tuple[int, ...]
    ) -> "_Window":
        lines = pyramid.lines(corner, shape)
        z, y, x = (line.clamp(0, n - 1) for line, n in zip(lines, extent, strict=True))
        return cls(rows, lines, (z * extent[1] + y) * extent[2] + x)

    def within(self, low: Tensor, high: Tensor) -> Tensor:
        """Bool `(member, 1, z, y, x)`."""
        low, high = (bound.T[..., None, None, None] for bound in (low, high))
        z, y, x = ((line >= low[k]) & (line < high[k]) for k, line in enumerate(self.lines))
        return (z & y & x)[:, None]

    def cut(self, values: Tensor) -> Tensor:
        """From `(member or 1, plane, z, y, x)`."""
        planes = torch.arange(values.shape[1], device=values.device)
        starts = (self.rows[:, None] % len(values) * len(planes) + planes) * values[0, 0].numel()
        return values.take(starts[..., None, None, None] + self.index[:, None])


def _floats(planes: Tensor) -> Tensor:
    return planes.float().masked_fill_(planes == UNKNOWN, torch.nan)


class Blocks:
    def __init__(self, simulator: PyramidSimulator, hard: list[Tensor | None]) -> None:
        self._simulator, self._given, self._hard = simulator, Given(hard), simulator.thinned(hard)
        self._halved = [[int(a in axes) for a in (-3, -2, -1)] for axes in simulator.layout.axes]
        self._cell_sizes = [
            [2 ** sum(halved[axis] for halved in self._halved[:depth]) for axis in range(3)]
            for depth in range(simulator.top + 1)
        ]

    def sample(self, keys: Tensor) -> Realisations:
        levels, sources = self._simulator.descend(keys, self._given, last=0)
        planes = {f"level {depth}": to_bytes(values) for depth, values in levels.items()}
        return {"field": self._simulator.fields(sources, self._given)[:, 0], **planes}

    def rooms(self, low: Tensor, high: Tensor) -> Tensor:
        """A power of two that each block's widths fit in.

        Blocks of one room share a window's shape, so a member does not depend on its batch.
        """
        return 2 ** torch.frexp((high - low).amax(1) - 0.5).exponent

    def resimulate(
        self, state: Realisations, rows: Tensor, keys: Tensor, low: Tensor, high: Tensor, room: int
    ) -> None:
        """In place, in the state's `rows`, from cell `low` up to `high`, both `(row, 3)`."""
        top, across = self._simulator.top, self._simulator.top - self._simulator.layout.lengthwise
        sizes = self._cell_sizes[1 : across + 1]
        first = sum(room > _CELLS_TO_START_A_LEVEL * max(size) for size in sizes)
        first = top if first == across else first
        size = low.new_tensor(self._cell_sizes[first])
        low, high = (low + size // 2) // size, (high + size // 2) // size
        last = low.new_tensor(self._simulator.layout.shapes[first]) - 1
        # A sliver of a cell at the far edge goes with its neighbour.
        high = torch.where(high * size + size > low.new_tensor(self._shape), last + 1, high)
        low = low.minimum(last)
        high = high.maximum(low + 1)
        widths = [math.ceil(room / n) + 2 for n in self._cell_sizes[first]]
        above = None
        for depth in range(first, -1, -1):
            own = random.derive(keys, "level", depth)
            changed, sources, corner = self._level(
                state, rows, own, depth, low, high, widths, above
            )
            if not depth or not changed.any():
                break
            # Interpolation carries a changed parent one cell beyond its children.
            halved, rows, keys = self._halved[depth - 1], rows[changed], keys[changed]
            step = low.new_tensor(halved)
            above = sources[changed], corner[changed] << step
            low, high = (low[changed] << step) - step, (high[changed] << step) + step
            widths = [(n << h) + 2 * h for n, h in zip(widths, halved, strict=True)]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._simulator.layout.shapes[0]

    def _frame(self, depth: int, low: Tensor, widths: list[int]) -> tuple[Tensor, tuple[int, ...]]:
        """Corners and shape that hold a block and all it can see, from a parent's first child."""
        layout = self._simulator.layout
        extent, reach = layout.shapes[depth], layout.searches[depth].radius
        shape = tuple(min(n + 2 * r + 1, e) for n, r, e in zip(widths, reach, extent, strict=True))
        spare = low.new_tensor(extent) - low.new_tensor(shape)
        return (low - low.new_tensor(reach)).clamp_min(0).minimum(spare + 1) // 2 * 2, shape

    def _parents(
        self, state: Realisations, rows: Tensor, depth: int, corner: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        layout, halved = self._simulator.layout, self._halved[depth]
        step = corner.new_tensor(halved)
        coarse = tuple(((n + h) >> h) + 2 * h for n, h in zip(shape, halved, strict=True))
        above = _Window.at(rows, (corner >> step) - step, coarse, layout.shapes[depth + 1])
        planes = _floats(above.cut(state[f"level {depth + 1}"]))
        wide = pyramid.expand(planes, layout.axes[depth], tuple(2 * n for n in coarse))
        for axis, (n, h) in enumerate(zip(shape, halved, strict=True)):
            wide = wide.narrow(2 + axis, 2 * h, n)
        return wide

    def _level(
        self,
        state: Realisations,
        rows: Tensor,
        keys: Tensor,
        depth: int,
        low: Tensor,
        high: Tensor,
        widths: list[int],
        above: tuple[Tensor, Tensor] | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Returns which of the rows changed, and their windows' sources and corners.

        `above` has the last two of the level above. Cells outside the block propose no candidates,
        or they would often bring back what was there.
        """
        simulator, planes = self._simulator, state[f"level {depth}"]
        extent, (corner, shape) = simulator.layout.shapes[depth], self._frame(depth, low, widths)
        window = _Window.at(rows, corner, shape, extent)
        beyond = ~window.within(0 * low, low.new_tensor([extent]))
        free = window.within(low, high) & ~beyond & window.cut(simulator.active[depth][None, None])
        before = window.cut(planes)
        start = _floats(before).masked_fill_(free | beyond, torch.nan)

        def guide(levels: list[Tensor]) -> Tensor:
            return window.cut(levels[depth]).masked_fill_(beyond, torch.nan)

        hard, parents = {v: guide(levels) for v, levels in self._hard.items()}, None
        for v, values in hard.items() if depth == 0 else ():
            start[:, v : v + 1] = torch.where(values.isnan(), start[:, v : v + 1], values)
        if depth < simulator.top:
            parents = self._parents(state, rows, depth, corner, shape).masked_fill(
                beyond, torch.nan
            )
        guides = simulator.guides(depth, parents, list(map(guide, simulator.auxiliary)), hard)
        local = simulator.local(depth, window.cut)
        if above and simulator.layout.searches[depth].coherence:
            lines = pyramid.lines(corner - above[1], shape)
            local = local._replace(sources=simulator.children(depth, above[0], lines))
        filled, sources = simulator.levels[depth].simulate(keys, start, free, guides, local)

        after, index = to_bytes(filled), window.index.flatten(1)
        changed = ((after != before) & free).any(1).flatten(1)
        member, cell = changed.nonzero().unbind(1)
        planes.flatten(2)[rows[member], :, index[member, cell]] = after.flatten(2)[member, :, cell]
        if depth == 0:
            coding = simulator.codings[0]
            if not coding.codes:
                member, cell = (free & start[:, :1].isnan()).flatten(1).nonzero().unbind(1)
            source = sources.flatten(1)[member, cell].long()
            values, field = coding.copied.take(source), state["field"].flatten(1)
            place = rows[member], index[member, cell]
            measured = ~start[:, 0].flatten(1)[member, cell].isnan()
            field[place] = torch.where(measured, field[place], values)
        return changed.any(1), sources, corner
