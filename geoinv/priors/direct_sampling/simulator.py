"""Direct Sampling on a pyramid of levels, simulated from coarse to fine.

Depth 0 is the grid itself, and each greater depth is blurred and halved. Above the finest level,
facies are blurred indicators; each such array is called a plane. A guide is a set of values that
steers which pattern a cell copies. Each level below the coarsest is guided by its parent, the
interpolated level above it; every level is guided by hard data and auxiliary variables.

A cell's source is the flat index of the training image's cell that it copies.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.layout import PyramidLayout
from geoinv.priors.direct_sampling.level import CellControls, DistanceTerm, Level
from geoinv.priors.direct_sampling.variables import Coding
from geoinv.runtime.batches import Result, batch_size, in_batches
from geoinv.runtime.devices import uses_kernel

# A pattern below the coarsest level has this share of the neighbours.
_DETAIL_NEIGHBOUR_SHARE = 0.3
# Below the coarsest level, a closer match on blurred values buys nothing.
_BLURRED_THRESHOLD = 0.05
_CELLS_PER_KERNEL_BATCH = 2**17
_MOST_MEMBERS_IN_A_KERNEL_BATCH = 256
# How many of the nearest hard data guide a cell, and their weight against its pattern's.
_HARD_NEIGHBOURS = 8
_HARD_WEIGHT = 2.0
# The weight of `BatchConditions.pull`. More fits data closer, and bends the geology more.
_PULL_WEIGHT = 0.3


@dataclass(frozen=True)
class BatchConditions:
    """What a batch of members is conditioned on. NaN is unknown.

    Attributes:
        hard: each simulated variable's hard data, or None.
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
    """Draws whole fields, by simulating each level of the pyramid in turn.

    Arrays are float32 `(member or 1, plane, z, y, x)` with NaN for unknown.

    Args:
        simulated: the variables to simulate, the primary one first.
        auxiliary: variables known everywhere, each with its values on the grid.
        active: bool `(z, y, x)`, the cells to simulate.
        zones: `(z, y, x)`, which of the codings' images each cell copies from, if they are several.
        neighbours: the known cells in a pattern at the coarsest level; twice that with coherence.

    Attributes:
        levels, active: by depth, the level and its cells to simulate.
        images: by simulated variable and then by depth, its training images.
        auxiliary: by auxiliary variable and then by depth, its values on the grid.
        penalties: the cost of each facies in each coarsest cell, if the proportions follow maps.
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
        self.codings = simulated
        self.layout = layout
        self.coarsest_depth = len(layout.axes)
        self.device = active.device
        self.uses_kernel = uses_kernel(backend, active.device)
        inside = self._thinned_levels(torch.where(active, 1.0, torch.nan))
        self.active = [~level.isnan() for level in inside]
        self._zones = None if zones is None else self._thinned_levels(zones.float()[None, None])
        self.penalties: Tensor | None = None
        self._auxiliary_codings = [coding for coding, _ in auxiliary]
        self.auxiliary = [self._blurred_levels(coding, values) for coding, values in auxiliary]
        self.images = [self._blurred_levels(coding, coding.image) for coding in simulated]
        thinned_images = [self._thinned_levels(levels[0]) for levels in self.images]
        auxiliary_images = [self._blurred_levels(coding, coding.image) for coding, _ in auxiliary]

        self.levels = []
        for depth, search in enumerate(layout.searches):
            terms = self._simulated_terms(depth, neighbours)
            guides = self._guide_terms(depth, thinned_images)
            guides |= self._auxiliary_terms(depth, auxiliary_images)
            self.levels.append(Level(terms, guides, search, backend))

    def _simulated_terms(self, depth: int, neighbours: int) -> list[DistanceTerm]:
        """Return how a level compares the patterns of each simulated variable."""
        is_coarsest = depth == self.coarsest_depth
        if self.layout.searches[depth].coherence:
            neighbours *= 2
        if not is_coarsest:
            neighbours = max(round(_DETAIL_NEIGHBOUR_SHARE * neighbours), self.layout.touching)
        terms = []
        for coding, image_levels in zip(self.codings, self.images, strict=True):
            threshold = coding.threshold
            if depth > 0 and not is_coarsest:
                threshold = max(threshold, _BLURRED_THRESHOLD)
            categories = coding.categories if depth == 0 else 0
            terms.append(
                DistanceTerm(image_levels[depth], categories, neighbours, threshold, coding.weight)
            )
        return terms

    def _guide_terms(
        self, depth: int, thinned_images: list[list[Tensor]]
    ) -> dict[str, DistanceTerm]:
        """Return how a level compares its hard data, its parent and any pull, by guide's name.

        Hard data are point values, so they are compared with the image thinned, not blurred.
        """
        is_coarsest = depth == self.coarsest_depth
        hard_factor = 4 if self.layout.searches[depth].coherence else 1
        terms = {}
        for variable, coding in enumerate(self.codings):
            terms[f"hard {variable}"] = DistanceTerm(
                image=thinned_images[variable][depth],
                categories=coding.categories,
                neighbours=_HARD_NEIGHBOURS,
                threshold=0.0,
                weight=_HARD_WEIGHT * coding.weight * hard_factor,
            )
            if not is_coarsest:
                image, parent = self.images[variable][depth : depth + 2]
                terms[f"parent {variable}"] = DistanceTerm(
                    image=pyramid.expand(parent.round(), self.layout.axes[depth], image.shape[2:]),
                    categories=0,
                    neighbours=self.layout.touching,
                    threshold=max(coding.threshold, _BLURRED_THRESHOLD),
                    weight=coding.weight,
                    exhaustive=True,
                )
        if is_coarsest and depth > 0:
            terms["pyramid"] = DistanceTerm(
                image=self.images[0][depth],
                categories=0,
                neighbours=_HARD_NEIGHBOURS,
                threshold=0.0,
                weight=_PULL_WEIGHT * self.codings[0].weight,
            )
        return terms

    def _auxiliary_terms(self, depth: int, images: list[list[Tensor]]) -> dict[str, DistanceTerm]:
        """Return how a level compares each auxiliary variable, by guide's name."""
        terms = {}
        for number, coding in enumerate(self._auxiliary_codings):
            threshold = coding.threshold
            if depth == 0 and self.coarsest_depth > 0 and not coding.categories:
                # The levels above have placed the bodies; the finest only draws their edges.
                threshold = max(threshold, _BLURRED_THRESHOLD)
            terms[f"auxiliary {number}"] = DistanceTerm(
                image=images[number][depth],
                categories=coding.categories if depth == 0 else 0,
                neighbours=self.layout.touching,
                threshold=threshold,
                weight=coding.weight,
                exhaustive=True,
            )
        return terms

    def _thinned_levels(self, values: Tensor) -> list[Tensor]:
        """Return the values at every depth, halved without blurring."""
        levels = [values]
        for depth, axes in enumerate(self.layout.axes):
            levels.append(pyramid.thin(levels[-1], axes, depth))
        return levels

    def _blurred_levels(self, coding: Coding, values: Tensor) -> list[Tensor]:
        """Return a variable's encoded values at every depth, blurred and halved."""
        levels = [coding.encode(values)]
        for depth, axes in enumerate(self.layout.axes):
            finer = coding.indicators(levels[0]) if depth == 0 else levels[-1]
            levels.append(pyramid.reduce(finer, axes))
        return levels

    def plane_counts(self, depth: int) -> list[int]:
        """Return how many planes each simulated variable has at a level."""
        return [image_levels[depth].shape[1] for image_levels in self.images]

    def hard_data_levels(self, hard: list[Tensor | None]) -> dict[int, list[Tensor]]:
        """Return the encoded hard data at every depth, by the number of each variable with any."""
        return {
            variable: self._thinned_levels(self.codings[variable].encode(values))
            for variable, values in enumerate(hard)
            if values is not None
        }

    def guides(
        self, depth: int, parents: Tensor | None, auxiliary: list[Tensor], hard: dict[int, Tensor]
    ) -> dict[str, Tensor]:
        """Return the values that guide a level, under the names that it knows them by."""
        by_variable = () if parents is None else parents.split(self.plane_counts(depth + 1), dim=1)
        return (
            {f"parent {variable}": planes for variable, planes in enumerate(by_variable)}
            | {f"auxiliary {number}": values for number, values in enumerate(auxiliary)}
            | {f"hard {variable}": values for variable, values in hard.items()}
        )

    def cell_controls(
        self, depth: int, cut: Callable[[Tensor], Tensor] = lambda whole: whole
    ) -> CellControls:
        """Return a level's zones and penalties, or the part that `cut` takes of them."""
        zones = cut(self._zones[depth]) if self._zones else None
        penalties = None
        if depth == self.coarsest_depth and self.penalties is not None:
            penalties = cut(self.penalties)
        return CellControls(zones, penalties)

    def inherited_sources(
        self, depth: int, parent_sources: Tensor, coordinates: list[Tensor]
    ) -> Tensor:
        """Return first guesses of a level's sources: the children of what the parents copied.

        Args:
            parent_sources: `(member, 1, z, y, x)`, of the level above or of a window in it.
            coordinates: the cells' indices along z, y and x, counted from the first child of
                the first of those parents.

        Returns:
            Image indices `(member, 1, z, y, x)`, and -1 where a cell's parent has no source.
        """
        # Along each axis: 1 if it is halved and else 0, as a number of bits to shift by.
        shifts = [int(axis in self.layout.axes[depth]) for axis in (-3, -2, -1)]
        members = torch.arange(len(parent_sources), device=parent_sources.device)
        parent_index = members.view(-1, 1, 1, 1)
        has_parent = parent_index >= 0
        for indices, shift, size in zip(coordinates, shifts, parent_sources.shape[2:], strict=True):
            parent_index = parent_index * size + (indices >> shift).clamp(0, size - 1)
            has_parent = has_parent & (indices >= 0) & (indices >> shift < size)
        sources = parent_sources.take(parent_index)

        # Take x, y and z off each flat source in turn, and step to the same child in the image.
        coarse_shape = self.levels[depth + 1].bank.shape
        fine_shape = self.levels[depth].bank.shape
        remainder = sources
        child = torch.zeros_like(parent_index)
        stride = 1
        for axis in (2, 1, 0):
            first_child = (remainder % coarse_shape[axis]) << shifts[axis]
            position = first_child + (coordinates[axis] & shifts[axis])
            child = child + stride * position.clamp_max(fine_shape[axis] - 1)
            remainder = remainder // coarse_shape[axis]
            stride *= fine_shape[axis]
        # What remains is the zone.
        guesses = torch.where(has_parent & (sources >= 0), child + stride * remainder, -1)
        return guesses.int()[:, None]

    def simulate_levels(
        self, keys: Tensor, conditions: BatchConditions, last_depth: int
    ) -> tuple[dict[int, Tensor], Tensor]:
        """Simulate from the coarsest level to `last_depth`.

        Returns each level's planes by depth, and the sources of the last level.
        """
        hard_levels = self.hard_data_levels(conditions.hard)
        auxiliary_levels = list(self.auxiliary)
        for number, values in conditions.auxiliary.items():
            auxiliary_levels[number] = self._blurred_levels(self._auxiliary_codings[number], values)
        filled: dict[int, Tensor] = {}
        sources: dict[int, Tensor] = {}
        for depth in range(self.coarsest_depth, last_depth - 1, -1):
            shape = self.layout.shapes[depth]
            plane_counts = self.plane_counts(depth)
            start_shape = (len(keys), sum(plane_counts), *shape)
            start = torch.full(start_shape, torch.nan, device=keys.device)
            controls = self.cell_controls(depth)
            parents = None
            pull = {}
            if depth < self.coarsest_depth:
                if self.layout.searches[depth].coherence:
                    coordinates = pyramid.window_coordinates(keys.new_zeros(1, 3), shape)
                    guesses = self.inherited_sources(depth, sources[depth + 1], coordinates)
                    controls = controls._replace(sources=guesses)
                parents = pyramid.expand(filled[depth + 1], self.layout.axes[depth], shape)
            elif conditions.pyramid is not None:
                start[:, : plane_counts[0]] = conditions.pyramid
            elif conditions.pull is not None:
                pull = {"pyramid": conditions.pull}
            hard = {variable: levels[depth] for variable, levels in hard_levels.items()}
            if depth == 0:
                for variable, values in hard.items():
                    start[:, variable : variable + 1] = values
            auxiliary = [levels[depth] for levels in auxiliary_levels]
            filled[depth], sources[depth] = self.levels[depth].simulate(
                random.derive(keys, "level", depth),
                start,
                self.active[depth],
                pull | self.guides(depth, parents, auxiliary, hard),
                controls,
                extra_passes=1 if pull else 0,
            )
        return filled, sources[last_depth]

    def fields(self, sources: Tensor, conditions: BatchConditions) -> Tensor:
        """Return `(member, variable, z, y, x)`: the image's unrounded values at the `sources`."""
        fields = []
        for coding, hard in zip(self.codings, conditions.hard, strict=True):
            values = coding.output_image.take(sources.long().clamp_min(0))
            if hard is not None:
                values = torch.where(hard.isnan(), values, hard)
            fields.append(values.masked_fill(~self.active[0], torch.nan))
        return torch.cat(fields, dim=1)

    def simulate(self, keys: Tensor, conditions: BatchConditions) -> Tensor:
        """Simulate one batch through every level, and return `(member, variable, z, y, x)`."""
        _, sources = self.simulate_levels(keys, conditions, last_depth=0)
        return self.fields(sources, conditions)

    def in_batches(self, work: Callable[[slice], Result], members: int) -> list[Result]:
        """Call `work` on slices of the members, of a size that suits the scan's implementation."""
        if self.uses_kernel:
            members_per_thread = -(-members // torch.get_num_threads())  # Rounded up.
            size = max(1, _CELLS_PER_KERNEL_BATCH // self.active[0].numel())
            size = min(size, _MOST_MEMBERS_IN_A_KERNEL_BATCH, members_per_thread)
        else:
            levels = zip(self.levels, self.layout.shapes, strict=True)
            most_bytes = max(level.bytes_per_member(shape) for level, shape in levels)
            size = batch_size(self.device, most_bytes)
        return in_batches(work, members, size, threaded=self.uses_kernel)

    def simulate_coarsest(self, keys: Tensor, hard: list[Tensor | None]) -> Tensor:
        """Simulate only the coarsest level, in batches, and return its planes."""

        def work(batch: slice) -> Tensor:
            depth = self.coarsest_depth
            filled, _ = self.simulate_levels(keys[batch], BatchConditions(hard), depth)
            return filled[depth]

        return torch.cat(self.in_batches(work, len(keys)))
