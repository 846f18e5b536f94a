"""The pyramid of levels, simulated from coarse to fine.

Above the finest level, facies are blurred indicators. Each level below the coarsest is guided by
the interpolated level above it; every level is guided by hard data and auxiliary variables.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.layout import PyramidLayout
from geoinv.priors.direct_sampling.level import DistanceTerm, Level, Local
from geoinv.priors.direct_sampling.variables import Coding
from geoinv.runtime.batches import Result, batch_size, in_batches
from geoinv.runtime.devices import uses_kernel

_DETAIL_NEIGHBOUR_SHARE = 0.3
_BLURRED_THRESHOLD = (
    0.05  # Below the coarsest level, a closer match on blurred values buys nothing.
)
_CELLS_PER_KERNEL_BATCH, _MOST_IN_A_KERNEL_BATCH = 2**17, 256
_HARD_NEIGHBOURS, _HARD_WEIGHT = 8, 2.0
_PULL_WEIGHT = 0.3  # More fits data closer, and bends the geology more.


@dataclass(frozen=True)
class Given:
    """What a batch of members is conditioned on.

    Attributes:
        hard: each simulated variable's data.
        pyramid: values that the primary variable must have at the coarsest level.
        pull: values that it is drawn toward there. They may contradict the image's patterns, so
            they weigh in the distance instead of being fixed, and a further pass mends the rest.
        auxiliary: by its number, the members' own values of an auxiliary variable.
    """

    hard: list[Tensor | None]
    pyramid: Tensor | None = None
    pull: Tensor | None = None
    auxiliary: dict[int, Tensor] = field(default_factory=dict)


class PyramidSimulator:
    """Arrays are float32 `(member or 1, plane, z, y, x)` with NaN for unknown.

    Args:
        simulated: the variables to simulate, the primary one first.
        auxiliary: variables known everywhere, each with its values on the grid.
        active: bool `(z, y, x)`, the cells to simulate.
        zones: `(z, y, x)`, which of the codings' images each cell copies from, if they are several.
    """

    def __init__(
        self,
        simulated: list[Coding],
        auxiliary: list[tuple[Coding, Tensor]],
        active: Tensor,
        zones: Tensor | None,
        layout: PyramidLayout,
        neighbours: int,
        backend: str,
    ) -> None:
        self.codings, self.layout, self.top = simulated, layout, len(layout.axes)
        self.device, self.kernel = active.device, uses_kernel(backend, active.device)
        inside = self._thinned(torch.where(active, 1.0, torch.nan))
        self.active = [~level.isnan() for level in inside]
        self._zones = None if zones is None else self._thinned(zones.float()[None, None])
        self.penalties: Tensor | None = None  # At the coarsest level, to control the proportions.
        self._auxiliary_codings = [coding for coding, _ in auxiliary]
        self.auxiliary = [self._blurred(coding, values) for coding, values in auxiliary]
        self.images = [self._blurred(coding, coding.image) for coding in simulated]
        thinned = [self._thinned(image[0]) for image in self.images]
        auxiliary_images = [self._blurred(coding, coding.image) for coding, _ in auxiliary]

        self.levels = []
        for depth, search in enumerate(layout.searches):
            coarsest = depth == self.top
            count = neighbours * (2 if search.coherence else 1)
            count = count if coarsest else round(_DETAIL_NEIGHBOUR_SHARE * count)
            count = count if coarsest else max(count, layout.touching)
            terms, guides = [], {}
            for v, (coding, image) in enumerate(zip(simulated, self.images, strict=True)):
                loose = max(coding.threshold, _BLURRED_THRESHOLD)
                threshold = coding.threshold if coarsest or depth == 0 else loose
                categories = coding.categories if depth == 0 else 0
                terms.append(
                    DistanceTerm(image[depth], categories, count, threshold, coding.weight)
                )
                guides[f"hard {v}"] = DistanceTerm(
                    thinned[v][depth],
                    coding.categories,
                    _HARD_NEIGHBOURS,
                    0.0,
                    _HARD_WEIGHT * coding.weight * (4 if search.coherence else 1),
                )
                if not coarsest:
                    above = pyramid.expand(
                        image[depth + 1].round(), layout.axes[depth], image[depth].shape[2:]
                    )
                    guides[f"parent {v}"] = DistanceTerm(
                        above, 0, layout.touching, loose, coding.weight, exhaustive=True
                    )
            if coarsest and depth:
                guides["pyramid"] = DistanceTerm(
                    terms[0].image, 0, _HARD_NEIGHBOURS, 0.0, _PULL_WEIGHT * simulated[0].weight
                )
            for a, (coding, _) in enumerate(auxiliary):
                # The levels above have placed the bodies; the finest only draws their edges.
                least = _BLURRED_THRESHOLD * (depth == 0 < self.top and not coding.categories)
                guides[f"auxiliary {a}"] = DistanceTerm(
                    auxiliary_images[a][depth],
                    coding.categories if depth == 0 else 0,
                    layout.touching,
                    max(coding.threshold, least),
                    coding.weight,
                    exhaustive=True,
                )
            self.levels.append(Level(terms, guides, search, backend))

    def _descend(self, first: Tensor, step: Callable[[Tensor, int], Tensor]) -> list[Tensor]:
        levels = [first]
        for depth in range(self.top):
            levels.append(step(levels[-1], depth))
        return levels

    def _thinned(self, values: Tensor) -> list[Tensor]:
        return self._descend(
            values, lambda v, depth: pyramid.thin(v, self.layout.axes[depth], depth)
        )

    def _blurred(self, coding: Coding, values: Tensor) -> list[Tensor]:
        return self._descend(
            coding.encode(values),
            lambda v, depth: pyramid.reduce(
                v if depth else coding.spread(v), self.layout.axes[depth]
            ),
        )

    def planes(self, depth: int) -> list[int]:
        """How many planes each simulated variable has at a level."""
        return [image[depth].shape[1] for image in self.images]

    def thinned(self, hard: list[Tensor | None]) -> dict[int, list[Tensor]]:
        """The hard data at every level, for the variables that have any."""
        return {
            v: self._thinned(self.codings[v].encode(values))
            for v, values in enumerate(hard)
            if values is not None
        }

    def guides(
        self, depth: int, parents: Tensor | None, auxiliary: list[Tensor], hard: dict[int, Tensor]
    ) -> dict[str, Tensor]:
        """By the names that the level knows them under."""
        above = () if parents is None else parents.split(self.planes(depth + 1), dim=1)
        return (
            {f"parent {v}": planes for v, planes in enumerate(above)}
            | {f"auxiliary {a}": values for a, values in enumerate(auxiliary)}
            | {f"hard {v}": values for v, values in hard.items()}
        )

    def local(self, depth: int, cut: Callable[[Tensor], Tensor] = lambda whole: whole) -> Local:
        """A level's zones and penalties, or the part that `cut` takes of them."""
        zones = self._zones[depth] if self._zones else None
        own = zones, self.penalties if depth == self.top else None
        return Local(*(None if each is None else cut(each) for each in own))

    def children(self, depth: int, sources: Tensor, lines: list[Tensor]) -> Tensor:
        """First guesses at a level, from the `sources` of the level above.

        `lines` are the cells' numbers along each axis, counted from those sources' first child.
        """
        coarse, fine = (self.levels[depth + k].bank.shape for k in (1, 0))
        halved = [int(axis in self.layout.axes[depth]) for axis in (-3, -2, -1)]
        index = torch.arange(len(sources), device=sources.device).view(-1, 1, 1, 1)
        inside = index >= 0
        for line, h, size in zip(lines, halved, sources.shape[2:], strict=True):
            index = index * size + (line >> h).clamp(0, size - 1)
            inside = inside & (line >= 0) & (line >> h < size)
        rest, child, stride = (parents := sources.take(index)), torch.zeros_like(index), 1
        for line, h, above, size in reversed(list(zip(lines, halved, coarse, fine, strict=True))):
            child = child + stride * ((rest % above << h) + (line & h)).clamp_max(size - 1)
            rest, stride = rest // above, stride * size
        return torch.where(inside & (parents >= 0), child + stride * rest, -1).int()[:, None]

    def descend(self, keys: Tensor, given: Given, last: int) -> tuple[dict[int, Tensor], Tensor]:
        """Simulate down to level `last`; returns each level's planes, and its sources."""
        data, filled = self.thinned(given.hard), dict[int, Tensor]()
        auxiliary, sources = list(self.auxiliary), keys
        for a, values in given.auxiliary.items():
            auxiliary[a] = self._blurred(self._auxiliary_codings[a], values)
        for depth in range(self.top, last - 1, -1):
            shape, counts = self.layout.shapes[depth], self.planes(depth)
            start = torch.full((len(keys), sum(counts), *shape), torch.nan, device=keys.device)
            parents, pull, local = None, {}, self.local(depth)
            if depth < self.top:
                if self.layout.searches[depth].coherence:
                    lines = pyramid.lines(keys.new_zeros(1, 3), shape)
                    local = local._replace(sources=self.children(depth, sources, lines))
                parents = pyramid.expand(filled[depth + 1], self.layout.axes[depth], shape)
            elif given.pyramid is not None:
                start[:, : counts[0]] = given.pyramid
            elif given.pull is not None:
                pull = {"pyramid": given.pull}
            hard = {v: levels[depth] for v, levels in data.items()}
            if depth == 0:
                for v, values in hard.items():
                    start[:, v : v + 1] = values
            guides = self.guides(depth, parents, [levels[depth] for levels in auxiliary], hard)
            filled[depth], sources = self.levels[depth].simulate(
                random.derive(keys, "level", depth),
                start,
                self.active[depth],
                pull | guides,
                local,
                extra_passes=len(pull),
            )
        return filled, sources

    def fields(self, sources: Tensor, given: Given) -> Tensor:
        """Every simulated variable, with the training image's own unrounded values."""
        fields = []
        for coding, data in zip(self.codings, given.hard, strict=True):
            own = coding.copied.take(sources.long().clamp_min(0))
            own = own if data is None else torch.where(data.isnan(), own, data)
            fields.append(own.masked_fill(~self.active[0], torch.nan))
        return torch.cat(fields, dim=1)

    def simulate(self, keys: Tensor, given: Given) -> Tensor:
        return self.fields(self.descend(keys, given, last=0)[1], given)

    def in_batches(self, work: Callable[[slice], Result], members: int) -> list[Result]:
        if self.kernel:
            size = max(1, _CELLS_PER_KERNEL_BATCH // self.active[0].numel())
            size = min(size, _MOST_IN_A_KERNEL_BATCH, -(-members // torch.get_num_threads()))
        else:
            levels = zip(self.levels, self.layout.shapes, strict=True)
            size = batch_size(self.device, max(level.footprint(shape) for level, shape in levels))
        return in_batches(work, members, size, threaded=self.kernel)

    def coarsest(self, keys: Tensor, hard: list[Tensor | None]) -> Tensor:
        def work(part: slice) -> Tensor:
            return self.descend(keys[part], Given(hard), self.top)[0][self.top]

        return torch.cat(self.in_batches(work, len(keys)))
