"""One level of Direct Sampling's pyramid: what its patterns are compared on, and its simulation.

Each cell copies the candidate, a cell of the training image, whose surroundings best match its own.
The distance between the two patterns is a sum of terms. There is one for each simulated variable,
and one for each guide: values that steer the choice but are not written, such as the level above.
A term has one or more planes, which are the arrays that it compares.

Cells are visited in waves, which are lattices of cells too far apart to see each other.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling.bank import (
    FULL_SCALE,
    LANES,
    UNKNOWN,
    Bank,
    lattice,
    to_bytes,
    with_halo,
)
from geoinv.priors.direct_sampling.scan import Plane, Scan, Tilt
from geoinv.priors.direct_sampling.scan_torch import CELLS_AT_ONCE, scan_torch
from geoinv.runtime.devices import uses_kernel

# The weight of an adjacent cell in a pattern. Weights fall with distance, as whole numbers.
_NEAREST_WEIGHT = 8
# The statistics of a larger image are taken from a sample of this many cells.
_SAMPLED_CELLS = 200_000
# The largest int16, as the number of a wave that never comes.
_NEVER = 2**15 - 1


@dataclass(frozen=True)
class SearchLimits:
    """How far and how long a level searches.

    Attributes:
        radius: how far a pattern reaches along `(z, y, x)`, in the level's cells.
        candidates: how many cells of the image one cell of the grid may try.
        passes: how often every cell is simulated.
        coherence: how many neighbours propose to continue the piece of the image that they copied.
        discount: the factor on the cost of the best such proposal.
        seams_only: whether the inside of a copied piece is taken on trust, without a search.
    """

    radius: tuple[int, ...]
    candidates: int
    passes: int
    coherence: int
    discount: float
    seams_only: bool = False


class CellControls(NamedTuple):
    """Settings that differ from cell to cell. Each is `(member or 1, plane, z, y, x)`, or None.

    Attributes:
        zones: whose image a cell copies from.
        penalties: the cost of a candidate's share of each facies.
        sources: the image index that a cell tries first, or -1.
    """

    zones: Tensor | None = None
    penalties: Tensor | None = None
    sources: Tensor | None = None


@dataclass(frozen=True)
class DistanceTerm:
    """One term of the distance between two patterns.

    Attributes:
        image: `(zone, plane, z, y, x)` encoded values of the training images at this level.
        categories: how many facies there are; zero if continuous.
        neighbours: how many known cells to compare.
        threshold: the distance that is close enough, from 0 to 1.
        weight: how much the term counts against the others.
        exhaustive: known in every cell, so the search need not look beyond the nearest.
    """

    image: Tensor
    categories: int
    neighbours: int
    threshold: float
    weight: float
    exhaustive: bool = False

    def typical_distance(self) -> float:
        """Return the distance between two unrelated cells, which makes the terms comparable."""
        values = self.image.movedim(1, 0).flatten(1)
        if values.shape[1] > _SAMPLED_CELLS:
            cells = random.integers(random.member_keys(0, 1, values.device)[0], _SAMPLED_CELLS)
            values = values[:, cells % values.shape[1]]
        values = values[:, ~values[0].isnan()]
        if self.categories:
            shares = values[0].long().bincount() / values.shape[1]
            return max(1 - float(shares.square().sum()), 1e-3)
        return max(2 * float(values.double().var(dim=1, correction=0).sum()), 1.0)


def _stencil(radius: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the offsets in the search ellipsoid, nearest first, and inverse-distance weights."""
    reach = torch.tensor(radius, device=device)
    offsets = lattice(tuple(2 * cells + 1 for cells in radius), device) - reach
    offsets = offsets[(offsets / (reach + 0.3)).square().sum(1) <= 1]
    squared_distances, order = offsets.square().sum(1).sort(stable=True)
    weights = _NEAREST_WEIGHT / squared_distances.float().sqrt().clamp_min(1)
    return offsets[order], weights.round().clamp_min(1)


def _planes_of(terms: list[DistanceTerm], offsets: Tensor, weights: Tensor) -> list[list[Plane]]:
    """Return each term's planes, whose layers are numbered through all the terms."""
    planes_by_term = []
    first_layer = 0
    for term in terms:
        offset_count = term.neighbours if term.exhaustive else None
        plane = Plane(
            layer=first_layer,
            categories=term.categories,
            offsets=offsets[:offset_count],
            weights=weights[:offset_count],
            neighbours=term.neighbours,
            threshold=term.threshold if term.categories else (FULL_SCALE * term.threshold) ** 2,
            gain=term.weight / term.typical_distance(),
        )
        layers = range(first_layer, first_layer + term.image.shape[1])
        planes_by_term.append([replace(plane, layer=layer) for layer in layers])
        first_layer = layers.stop
    return planes_by_term


class Level:
    """Simulates the planes of the `simulated` terms, steered by any of the named `guides`.

    Attributes:
        bank: the training images, stored as rows of candidates. A place in a row is a lane.
        guides: each guide's planes, by name.
        simulated: the planes that are written.
        candidate_values: uint8 `(simulated plane, row, lane)`, what each candidate would give.
        bias: `(row, lane)`, a cost added to each candidate; infinite where the image has a gap.
        tilt_tables: the `shares` and `waivers` of a `Tilt`. Control of the facies proportions
            sets either these or the `bias`.
    """

    def __init__(
        self,
        simulated: list[DistanceTerm],
        guides: dict[str, DistanceTerm],
        search: SearchLimits,
        backend: str,
    ) -> None:
        terms = [*guides.values(), *simulated]
        layers = torch.cat([to_bytes(term.image) for term in terms], dim=1)
        self.device = layers.device
        self.search = search
        self.backend = backend
        planes_by_term = _planes_of(terms, *_stencil(search.radius, self.device))
        self.guides = dict(zip(guides, planes_by_term, strict=False))
        self.simulated = [plane for planes in planes_by_term[len(guides) :] for plane in planes]

        # A candidate is usable if it has every simulated value. Rows without one are dropped.
        bank = Bank.build(layers, search.radius)
        candidate_values = bank.values[-len(self.simulated) :, bank.rows]
        usable = (candidate_values != UNKNOWN).all(0)
        usable_rows = usable.any(1)
        usable = usable[usable_rows]
        self.bank = replace(bank, rows=bank.rows[usable_rows])
        self.candidate_values = candidate_values[:, usable_rows]
        self.bias = torch.where(usable, 0.0, torch.inf)
        self._slots = self.bank.slots(usable) if search.coherence else layers.new_empty(0).int()
        self._fewest_rows = min(end - start for start, end in pairwise(self.bank.zone_starts))
        self.tilt_tables = self.bias[:0], self.bias

    def bytes_per_member(self, shape: tuple[int, ...]) -> int:
        """Return about the memory that `scan_torch` needs for one member of this shape."""
        cells = math.prod(shape)
        waves = math.prod(reach + 1 for reach in self.search.radius)
        cells_at_once = min(cells / waves, CELLS_AT_ONCE)
        pattern_size = max(len(plane.offsets) * (2 + plane.categories) for plane in self.simulated)
        candidates = min(self.search.candidates, LANES * len(self.bank.rows))
        return int(256 * cells + candidates * (9 * cells_at_once + 5 * pattern_size))

    def _trusted_from(
        self, encoded: list[Tensor], guide_names: Iterable[str], waves_per_pass: int
    ) -> Tensor:
        """Return the wave from which each cell may take its neighbours' proposal untried.

        Near anything known other than the level above, a cell is searched in the first pass.
        `encoded` has the bytes of each guide, and last those of the simulated planes.
        """
        start = encoded[-1][:, 0]
        if not self.search.seams_only:
            return torch.full_like(start, _NEVER, dtype=torch.int16)
        near_known = start != UNKNOWN
        for name, guide in zip(guide_names, encoded, strict=False):
            if not name.startswith("parent"):
                near_known = near_known | (guide[:, 0] != UNKNOWN)
        for axis, reach in enumerate(self.search.radius):
            halo = tuple(reach if halo_axis == axis else 0 for halo_axis in range(3))
            near_known = with_halo(near_known, halo, 0).unfold(axis + 1, 2 * reach + 1, 1).any(-1)
        return near_known.short() * waves_per_pass

    def _prepare_scan(
        self,
        keys: Tensor,
        start: Tensor,
        active: Tensor,
        guides: dict[str, Tensor],
        controls: CellControls,
        passes: int,
    ) -> Scan:
        """Encode the arguments of `simulate` for the scan, and draw its random numbers."""
        members = len(keys)
        shape = tuple(start.shape[2:])
        halo = self.search.radius
        encoded = [
            to_bytes(planes).expand(members, -1, *shape) for planes in (*guides.values(), start)
        ]
        period = tuple(min(reach + 1, size) for reach, size in zip(halo, shape, strict=True))
        phases = lattice(period, self.device)
        wave_orders = [
            random.permutation(random.derive(keys, "path", number), len(phases))
            for number in range(passes)
        ]
        zero = encoded[-1].new_zeros(())
        zones = zero if controls.zones is None else controls.zones.byte()
        sources = zero.int() - 1 if controls.sources is None else controls.sources
        tilt = None
        if controls.penalties is not None:
            penalties = controls.penalties.expand(members, -1, *shape).flatten(2)
            tilt = Tilt(penalties, *self.tilt_tables)
        return Scan(
            bank=self.bank,
            planes=[plane for name in guides for plane in self.guides[name]] + self.simulated,
            values=with_halo(torch.cat(encoded, dim=1), halo, UNKNOWN),
            free=(encoded[-1] == UNKNOWN) & active,
            sources=with_halo(sources.expand(members, 1, *shape)[:, 0], halo, -1).contiguous(),
            coherence=self.search.coherence,
            discount=self.search.discount,
            trusted_from=self._trusted_from(encoded, guides, len(phases)).flatten(1),
            slots=self._slots,
            zones=zones.expand(members, 1, *shape).flatten(1),
            tilt=tilt,
            halo=halo,
            period=period,
            bias=self.bias,
            biased=not self.search.seams_only,
            rows_scanned=min(math.ceil(self.search.candidates / LANES), self._fewest_rows),
            phases=phases[torch.cat(wave_orders, dim=1)],
            first_rows=random.integers(random.derive(keys, "rows"), len(phases) * passes),
            shuffles=random.integers(random.derive(keys, "shuffle"), math.prod(shape)),
        )

    def simulate(
        self,
        keys: Tensor,
        start: Tensor,
        active: Tensor,
        guides: dict[str, Tensor],
        controls: CellControls,
        extra_passes: int = 0,
    ) -> tuple[Tensor, Tensor]:
        """Fill the NaN values of `start`, `(member or 1, plane, z, y, x)`, where `active`.

        Args:
            keys: `(member,)`, each member's random key.
            guides: the values on the grid of those guides that are to be used, by name.

        Returns:
            The filled planes, and the image index that each cell copies, `(member, 1, z, y, x)`.
        """
        passes = self.search.passes + extra_passes
        scan = self._prepare_scan(keys, start, active, guides, controls, passes)
        if uses_kernel(self.backend, self.device):
            from geoinv.priors.direct_sampling.scan_cpu import scan_cpu

            scan_cpu(scan)
        else:
            scan_torch(scan)
        without_halo = [
            slice(margin, margin + size)
            for margin, size in zip(scan.halo, start.shape[2:], strict=True)
        ]
        filled = scan.values[:, -len(self.simulated) :, *without_halo]
        sources = scan.sources[:, None, *without_halo]
        return filled.float().masked_fill(filled == UNKNOWN, torch.nan), sources
