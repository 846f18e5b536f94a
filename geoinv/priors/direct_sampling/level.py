"""One level of the pyramid: what its patterns are compared on, and its simulation."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling.bank import (
    LANES,
    TOP,
    UNKNOWN,
    Bank,
    lattice,
    to_bytes,
    with_halo,
)
from geoinv.priors.direct_sampling.scan import Plane, Scan, Tilt
from geoinv.priors.direct_sampling.scan_torch import CELLS_AT_ONCE, scan_torch
from geoinv.runtime.devices import uses_kernel

_NEAREST_WEIGHT = 8
_ENOUGH_CELLS = 200_000


@dataclass(frozen=True)
class SearchLimits:
    """How far and how long a level searches. `radius` is in its cells, along `(z, y, x)`.

    `coherence` and `discount` are those of its `Scan`. With `seams_only`, the inside of a copied
    piece is taken on trust.
    """

    radius: tuple[int, ...]
    candidates: int
    passes: int
    coherence: int
    discount: float
    seams_only: bool = False


class Local(NamedTuple):
    """What differs from cell to cell. Each is `(member or 1, plane, z, y, x)`, if there is any.

    Attributes:
        zones: whose image a cell copies from.
        penalties: on a candidate's share of each facies.
        sources: the image index that a cell tries first, or -1.
    """

    zones: Tensor | None = None
    penalties: Tensor | None = None
    sources: Tensor | None = None


@dataclass(frozen=True)
class DistanceTerm:
    """One part of the pattern distance.

    Attributes:
        image: `(zone, plane, z, y, x)` encoded values of the training images at this level.
        categories: zero if continuous.
        neighbours: how many known cells to compare.
        exhaustive: known in every cell, so the search need not look beyond the nearest.
    """

    image: Tensor
    categories: int
    neighbours: int
    threshold: float
    weight: float
    exhaustive: bool = False

    def typical_distance(self) -> float:
        """Between two unrelated cells; dividing by it makes the terms comparable."""
        values = self.image.movedim(1, 0).flatten(1)
        if values.shape[1] > _ENOUGH_CELLS:
            cells = random.integers(random.member_keys(0, 1, values.device)[0], _ENOUGH_CELLS)
            values = values[:, cells % values.shape[1]]
        values = values[:, ~values[0].isnan()]
        if self.categories:
            shares = values[0].long().bincount() / values.shape[1]
            return max(1 - float(shares.square().sum()), 1e-3)
        return max(2 * float(values.double().var(dim=1, correction=0).sum()), 1.0)


def _stencil(radius: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Offsets within the search ellipsoid, nearest first, and their inverse-distance weights."""
    reach = torch.tensor(radius, device=device)
    offsets = lattice(tuple(2 * r + 1 for r in radius), device) - reach
    offsets = offsets[(offsets / (reach + 0.3)).square().sum(1) <= 1]
    squared, order = offsets.square().sum(1).sort(stable=True)
    weights = _NEAREST_WEIGHT / squared.float().sqrt().clamp_min(1)
    return offsets[order], weights.round().clamp_min(1)


class Level:
    """Simulates the planes of the `simulated` terms, steered by any of the named `guides`."""

    def __init__(
        self,
        simulated: list[DistanceTerm],
        guides: dict[str, DistanceTerm],
        search: SearchLimits,
        backend: str,
    ) -> None:
        terms = [*guides.values(), *simulated]
        layers = torch.cat([to_bytes(term.image) for term in terms], dim=1)
        self.device, self.search, self.backend = layers.device, search, backend
        self.bank = Bank.build(layers, search.radius)
        offsets, weights = _stencil(search.radius, self.device)
        groups: list[list[Plane]] = []
        for term in terms:
            first, reach = sum(map(len, groups)), term.neighbours if term.exhaustive else None
            plane = Plane(
                first,
                term.categories,
                offsets[:reach],
                weights[:reach],
                term.neighbours,
                threshold=term.threshold if term.categories else (TOP * term.threshold) ** 2,
                gain=term.weight / term.typical_distance(),
            )
            groups.append([replace(plane, layer=first + k) for k in range(term.image.shape[1])])
        self.guides = dict(zip(guides, groups, strict=False))
        self.simulated = [plane for group in groups[len(guides) :] for plane in group]

        centres = self.bank.values[-len(self.simulated) :, self.bank.rows]
        usable = (centres != UNKNOWN).all(0)
        self.bank = replace(self.bank, rows=self.bank.rows[usable.any(1)])
        self.centres = centres[:, usable.any(1)]
        self.bias = torch.where(usable := usable[usable.any(1)], 0.0, torch.inf)
        self._slots = self.bank.slots(usable) if search.coherence else layers.new_empty(0).int()
        self._fewest_rows = min(b - a for a, b in pairwise(self.bank.zone_starts))
        # The candidates' shares and waivers of a `Tilt`, which control of the proportions sets.
        self.tilting = self.bias[:0], self.bias

    def footprint(self, shape: tuple[int, ...]) -> int:
        """About the bytes that `scan_torch` needs for one member."""
        cells = math.prod(shape)
        in_a_wave = min(cells / math.prod(r + 1 for r in self.search.radius), CELLS_AT_ONCE)
        patterns = max(len(p.offsets) * (2 + p.categories) for p in self.simulated)
        candidates = min(self.search.candidates, LANES * len(self.bank.rows))
        return int(256 * cells + candidates * (9 * in_a_wave + 5 * patterns))

    def _trusted_from(self, parts: list[Tensor], names: Iterable[str], waves: int) -> Tensor:
        """Near anything known beside the level above, a cell is tried in the first pass."""
        start = parts[-1][:, 0]
        if not self.search.seams_only:
            return torch.full_like(start, 2**15 - 1, dtype=torch.int16)
        known = start != UNKNOWN
        for name, part in zip(names, parts, strict=False):
            known = known if name.startswith("parent") else known | (part[:, 0] != UNKNOWN)
        for axis, reach in enumerate(self.search.radius):
            halo = tuple(reach * (k == axis) for k in range(3))
            known = with_halo(known, halo, 0).unfold(axis + 1, 2 * reach + 1, 1).any(-1)
        return known.short() * waves

    def simulate(
        self,
        keys: Tensor,
        start: Tensor,
        active: Tensor,
        guides: dict[str, Tensor],
        local: Local,
        extra_passes: int = 0,
    ) -> tuple[Tensor, Tensor]:
        """Fill the unknown values of `start`, `(member or 1, plane, z, y, x)`, where `active`.

        Returns the filled planes, and the image index that each cell copies, as one plane.
        """
        members, shape, halo = len(keys), tuple(start.shape[2:]), self.search.radius
        parts = [to_bytes(part).expand(members, -1, *shape) for part in (*guides.values(), start)]
        period = tuple(min(r + 1, n) for r, n in zip(halo, shape, strict=True))
        phases = lattice(period, self.device)
        paths = [
            random.permutation(random.derive(keys, "path", k), len(phases))
            for k in range(self.search.passes + extra_passes)
        ]
        unset = parts[-1].new_zeros(())
        zones = (unset if local.zones is None else local.zones.byte()).expand(members, 1, *shape)
        sources = unset.int() - 1 if local.sources is None else local.sources
        penalties = local.penalties
        if penalties is not None:
            penalties = penalties.expand(members, -1, *shape).flatten(2)
        scan = Scan(
            bank=self.bank,
            planes=[plane for name in guides for plane in self.guides[name]] + self.simulated,
            values=with_halo(torch.cat(parts, dim=1), halo, UNKNOWN),
            free=(parts[-1] == UNKNOWN) & active,
            sources=with_halo(sources.expand(members, 1, *shape)[:, 0], halo, -1).contiguous(),
            coherence=self.search.coherence,
            discount=self.search.discount,
            trusted_from=self._trusted_from(parts, guides, len(phases)).flatten(1),
            slots=self._slots,
            zones=zones.flatten(1),
            tilt=None if penalties is None else Tilt(penalties, *self.tilting),
            halo=halo,
            period=period,
            bias=self.bias,
            biased=not self.search.seams_only,
            rows_scanned=min(math.ceil(self.search.candidates / LANES), self._fewest_rows),
            phases=phases[torch.cat(paths, dim=1)],
            first_rows=random.integers(random.derive(keys, "rows"), len(phases) * len(paths)),
            shuffles=random.integers(random.derive(keys, "shuffle"), math.prod(shape)),
        )
        if uses_kernel(self.backend, self.device):
            from geoinv.priors.direct_sampling.scan_cpu import scan_cpu

            scan_cpu(scan)
        else:
            scan_torch(scan)
        inner = [slice(r, r + n) for r, n in zip(halo, shape, strict=True)]
        filled = scan.values[:, -len(self.simulated) :, *inner]
        return filled.float().masked_fill(filled == UNKNOWN, torch.nan), scan.sources[
            :, None, *inner
        ]
