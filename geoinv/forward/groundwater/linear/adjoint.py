"""Derivatives of heads by the conductance of each face and the storage of each cell.

Both are *links*: a face joins two nodes, and storage joins one to a last node that is always
zero. The derivative by a link is a sum of products of two drops across it: of an adjoint field,
and of a field of the forward run. The system is symmetric, so the adjoint fields of an observed
place are its own response to pumping.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.runtime.batches import batch_size

SITES_AT_ONCE = 16


@dataclass(frozen=True)
class SourceResponse:
    """What one source adds to a batch's heads.

    Attributes:
        mass: `4σM`, `(unknown, member)`; zero for steady flow.
        series: `(time, step)`, the strength of an adjoint source at each step of the recurrence.
        fields: `(vector, node, member)`, of the forward run.
        couplings: `(member, 2, step, vector)`, for faces and for storage.
        run: which of the plan's runs it is part of.
    """

    factor: Any
    mass: Tensor
    series: Tensor
    fields: Tensor
    couplings: Tensor
    run: int


class Directions(NamedTuple):
    """Of the `inputs`, link `l` grows by `weights[member, l, k]` with number `slots[l, k]`."""

    slots: Tensor
    weights: Tensor
    inputs: int


class Sites(NamedTuple):
    """Observed places are `weights` `(member or 1, probe, site)` on the unknowns `probes`."""

    probes: Tensor
    weights: Tensor


class RowBlock(NamedTuple):
    """From row `start` of a Jacobian, a run's `functions` of time at each of some `sites`."""

    run: int
    functions: Tensor
    sites: Tensor
    start: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.functions.shape[1] * len(self.sites))

    def among(self, first: int, count: int) -> tuple[int, Tensor]:
        """How many of its sites come before `first`, and which of the next `count` it has."""
        shifted = self.sites - first
        return int((shifted < 0).sum()), shifted[(shifted >= 0) & (shifted < count)]


def by_factor(terms: list[SourceResponse]) -> list[list[SourceResponse]]:
    """Terms that share a factor share their adjoint fields."""
    groups: dict[int, list[SourceResponse]] = {}
    for term in terms:
        groups.setdefault(id(term.factor), []).append(term)
    return list(groups.values())


def convolved(term: SourceResponse, functions: Tensor) -> Tensor:
    """`(member, 2, function, step, vector)`: couplings to the recurrence of a single impulse."""
    series = functions.T @ term.series
    steps = torch.arange(series.shape[1], device=series.device)
    lags = steps - steps[:, None]
    return (series[:, lags.clamp_min(0)] * (lags >= 0)) @ term.couplings[:, :, None]


class Adjoint:
    """The nodes are the unknowns, then the fixed places, then the zero.

    Attributes:
        cells: the place of each node but the last.
        faces: which faces and attachments are links; one link for each unknown follows them.
        ends: `(link, 2)` nodes.
    """

    def __init__(
        self, unknown: np.ndarray, active: np.ndarray, face_cells: np.ndarray, device: torch.device
    ) -> None:
        self.unknowns = int(unknown.max()) + 1
        cells = np.argsort(np.where(unknown < 0, self.unknowns, unknown), kind="stable")
        cells = cells[active.ravel()[cells]]
        node = np.full(len(unknown), -1)
        node[cells] = np.arange(len(cells))
        ends = node[face_cells]
        faces = np.flatnonzero((ends.min(1) >= 0) & (ends.min(1) < self.unknowns))
        faces = faces[ends[faces].min(1).argsort(kind="stable")]
        storage = np.column_stack([np.arange(self.unknowns), np.full(self.unknowns, len(cells))])
        self.nodes = len(cells) + 1
        self.cells, self.faces, self.ends = (
            torch.tensor(values, device=device)
            for values in (cells, faces, np.concatenate([ends[faces], storage]))
        )

    def on_nodes(self, vectors: list[Tensor], heads: Tensor | None, like: Tensor) -> Tensor:
        """`(vector + 1, node, member)`: vectors of unknowns, and then any heads of all places."""
        fields = like.new_empty(len(vectors) + 1, self.nodes, like.shape[1])
        fields[:, self.unknowns :], fields[-1] = 0, 0
        for field, vector in zip(fields, vectors, strict=False):
            field[: self.unknowns] = vector
        if heads is not None:
            values = heads[self.cells]
            # Only differences count, and single precision would lose them beside a high datum.
            fields[-1, :-1] = values - values[:1]
        return fields

    def steady_term(self, factor: Any, heads: Tensor, times: int, run: int) -> SourceResponse:
        """For steady `heads`, `(place, member)`, that are part of a run at all its times."""
        mass = heads.new_zeros(self.unknowns, heads.shape[1])
        table = heads.new_zeros(heads.shape[1], 2, 1, 1)
        table[:, 0] = -1
        fields = self.on_nodes([], heads, mass)
        return SourceResponse(factor, mass, heads.new_ones(times, 1), fields, table, run)

    def _recurrence(self, term: SourceResponse, probes: Tensor, sources: Tensor) -> Tensor:
        """Clenshaw's terms `(member, node, step)`, for sources `(step, probe, member)`."""
        mass = term.mass.double()
        latest = before = torch.zeros_like(mass)
        terms = mass.new_zeros(mass.shape[1], self.nodes, len(sources))
        for step, source in enumerate(sources):
            solved = term.factor.solve((mass * latest).index_add_(0, probes, source))
            latest, before = solved - 2 * latest - before, latest
            terms[:, : self.unknowns, step] = latest.T
        return terms

    def _products(
        self, term: SourceResponse, tables: Tensor, adjoints: Tensor
    ) -> Iterator[tuple[slice, Tensor]]:
        """Slices of links, each with `(member, link, function, site)`.

        `tables` are as `convolved` gives them, and `adjoints` `(member, node, step, site)`.
        """
        fields, (members, _, functions, steps, _) = term.fields.permute(2, 1, 0), tables.shape
        each = 8 * members * (functions + 3 * adjoints.shape[3]) * (steps + functions)
        size = batch_size(fields.device, each, on_cpu=2**25)
        for kind, (low, high) in enumerate(
            [(0, len(self.faces)), (len(self.faces), len(self.ends))]
        ):
            for start in range(low, high, size):
                links = slice(start, min(start + size, high))
                a, b = self.ends[links].T
                mixed = (fields[:, a] - fields[:, b]).double() @ tables[:, kind].flatten(1, 2).mT
                yield links, mixed.unflatten(2, (functions, -1)) @ (adjoints[:, a] - adjoints[:, b])

    def gradient(self, term: SourceResponse, probes: Tensor, sources: Tensor) -> Tensor:
        """`(link, member)`, for sources `(step, probe, member)` at ascending unknowns."""
        adjoints = self._recurrence(term, probes, sources)[..., None]
        parts = self._products(term, term.couplings[:, :, None], adjoints)
        return torch.cat([values[:, :, 0, 0].T for _, values in parts])

    def jacobian(
        self,
        terms: list[SourceResponse],
        sites: Sites,
        blocks: list[RowBlock],
        width: int,
        directions: Directions,
    ) -> Tensor:
        """`(member, input, row)`, for as many members as have directions."""
        (slots, weights, count), total = directions, sites.weights.shape[2]
        rows = sites.weights.new_zeros(len(weights), count, width)
        of_run = {block.run: block for block in blocks}
        terms = [term for term in terms if term.run in of_run]
        for start, shared in product(range(0, total, SITES_AT_ONCE), by_factor(terms)):
            adjoints = self._responses(shared[0], sites, slice(start, start + SITES_AT_ONCE))
            for term in shared:
                block = of_run[term.run]
                before, own = block.among(start, SITES_AT_ONCE)
                if not len(own):
                    continue
                out = rows[..., block.columns].unflatten(2, (-1, len(block.sites)))
                out, tables = out[..., before : before + len(own)], convolved(term, block.functions)
                for links, values in self._products(term, tables, adjoints[..., own]):
                    for slot, weight in zip(
                        slots[links].T, weights[:, links].unbind(2), strict=True
                    ):
                        out.index_add_(1, slot, weight[..., None, None] * values)
        return rows

    def _responses(self, term: SourceResponse, sites: Sites, part: slice) -> Tensor:
        impulse = term.series.new_zeros(term.series.shape[1], 1, term.mass.shape[1])
        impulse[0] = 1
        each = sites.weights.permute(2, 1, 0)[part]
        return torch.stack([self._recurrence(term, sites.probes, impulse * w) for w in each], 3)
