"""The Direct Sampling scan in PyTorch, batched over members and over the cells of a wave.

The cells of a wave in one zone share their candidates, so all their distances are one matrix
product. What does not depend on the values is worked out for every wave at once, before the loop.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding

from geoinv.priors.direct_sampling.bank import LANES, UNKNOWN, flat_offsets, lattice
from geoinv.priors.direct_sampling.scan import Plane, Scan

CELLS_AT_ONCE = 2**13


class _Comparison:
    """One plane's cost. A distance is a sum of whole numbers, so it is exact in any order."""

    def __init__(self, scan: Scan, number: int, plane: Plane) -> None:
        self._plane, self._bank = plane, scan.bank.values[plane.layer]
        self._in_bank = flat_offsets(plane.offsets, scan.bank.tile)[:, None]
        first = number * scan.values[0, 0].numel()
        self._in_grid = first + flat_offsets(plane.offsets, scan.values.shape)
        self._values = scan.values
        self._codes = torch.arange(plane.categories, dtype=torch.uint8, device=scan.values.device)

    def event(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The values about `cells` `(member, cell, 1)`, and their weights."""
        plane = self._plane
        event = self._values.take(cells + self._in_grid)
        known = event != UNKNOWN
        if plane.neighbours < len(plane.offsets):
            known &= known.cumsum(-1) <= plane.neighbours
        return event, plane.weights * known

    def _cost(self, distance: Tensor, weights: Tensor) -> Tensor:
        if threshold := self._plane.threshold:
            distance.sub_(threshold * weights.sum(-1, keepdim=True)).clamp_min_(0)
        return distance.mul_(self._plane.gain)

    def of_rows(self, event: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
        """Costs `(member, cell, candidate)`, for `rows` `(member, 1, row)`."""
        patterns = embedding(rows + self._in_bank, self._bank).flatten(2)
        if self._plane.categories:
            wanted = (weights[..., None] * (event[..., None] == self._codes)).flatten(2)
            offered = (patterns[:, :, None] == self._codes[:, None]).flatten(1, 2)
            distance = weights.sum(-1, keepdim=True).baddbmm(wanted, offered.float(), alpha=-1)
        else:
            weighted, offered = weights * event, patterns.float()
            constant = (weighted * event).sum(-1, keepdim=True)
            distance = constant.baddbmm(weighted, offered, alpha=-2)
            distance.baddbmm_(weights, offered.square_())
        return self._cost(distance, weights)

    def of_own(self, event: Tensor, weights: Tensor, candidates: Tensor) -> Tensor:
        """The same, for each cell's own `candidates` `(member, cell, candidate)`."""
        weights, used = weights.topk(min(self._plane.neighbours, weights.shape[2]))
        places = candidates[..., None] + LANES * self._in_bank.take(used)[:, :, None]
        gaps = self._bank.take(places).float().sub_(event.gather(2, used)[:, :, None]).square_()
        gaps = gaps.clamp_max_(1) if self._plane.categories else gaps
        return self._cost((gaps @ weights[..., None])[..., 0], weights)


def _orders(count: int, device: torch.device) -> Tensor:
    """Row `k` goes round `range(count)` from `k`."""
    steps = torch.arange(count, device=device)
    return steps.repeat(2).unfold(0, count, 1)


def _first_lowest(costs: Tensor, order: Tensor) -> Tensor:
    return order.gather(-1, costs.gather(-1, order).argmin(-1, keepdim=True))


def _cells(scan: Scan) -> tuple[Tensor, Tensor]:
    """Flat places `(wave, member, cell)` in one plane, without its halo and with it."""
    device, shape = scan.values.device, scan.free.shape[2:]
    size, halo, period = torch.tensor([shape, scan.halo, scan.period], device=device)
    repeats = tuple(math.ceil(n / p) for n, p in zip(shape, scan.period, strict=True))
    place = scan.phases.transpose(0, 1)[:, :, None] + lattice(repeats, device) * period
    # A place beyond the edge repeats the wave's last cell, which is harmless.
    place = torch.where(place < size, place, place - period)
    return flat_offsets(place, shape), flat_offsets(place + halo, scan.values.shape)


class _Part(NamedTuple):
    """Some cells of a wave, all in one zone. Each is `(member, cell, ...)`.

    Attributes:
        flat: their places in one plane; `places` and `spots` are those in `values` and `sources`.
        targets, free, before: of each simulated plane: where to write, whether, and what else.
        first_row, first_lane: where each cell's order of candidates begins.
        slots: `(member, row)`, which of the bank's rows they scan.
    """

    flat: Tensor
    places: Tensor
    spots: Tensor
    targets: Tensor
    free: Tensor
    before: Tensor
    first_row: Tensor
    first_lane: Tensor
    slots: Tensor


def _parts(scan: Scan, zone: int, index: Tensor, cells: Tensor) -> Iterator[Iterator[_Part]]:
    """Each part of a zone's cells, wave by wave."""
    values, (members, simulated), count = scan.values, scan.free.shape[:2], scan.rows_scanned
    member, planes = (torch.arange(n, device=values.device) for n in (members, simulated))
    member, size, (low, high) = (
        member[:, None],
        values[0, 0].numel(),
        scan.bank.zone_starts[zone:][:2],
    )
    inside = scan.zones[member, index] == zone
    if len(scan.bank.zone_starts) > 2:
        if not (most := int(inside.sum(2).max())):
            return
        inside, order = inside.byte().topk(most)
        inside, index, cells = inside.bool(), index.gather(2, order), cells.gather(2, order)
    free = scan.free.flatten(2).mT[member, index] & inside[..., None]
    # Cells of other zones fill up a wave. They write to a corner of the halo, and change nothing.
    targets = (cells * inside + member * values[0].numel())[..., None]
    targets = targets + (planes + len(scan.planes) - simulated) * size
    shuffles = scan.shuffles[member, index]
    by_cell = (
        index,
        (cells + member * values[0].numel())[..., None],
        (cells + member * size)[..., None],
        targets,
        free,
        values.take(targets).masked_fill_(free, UNKNOWN),
        shuffles // LANES % count,
        shuffles % LANES,
    )
    turns = torch.arange(count, device=values.device)
    slots = low + (scan.first_rows.T[..., None] % (high - low) + turns) % (high - low)
    for part in zip(*(each.split(CELLS_AT_ONCE, 2) for each in by_cell), strict=True):
        yield map(_Part._make, zip(*part, slots, strict=True))


class _Chooser:
    """Gives each cell of a part its candidate, as `tile cell * LANES + lane`."""

    def __init__(self, scan: Scan) -> None:
        self._scan, device, offsets = scan, scan.values.device, scan.planes[-1].offsets
        self._comparisons = [_Comparison(scan, *numbered) for numbered in enumerate(scan.planes)]
        self._orders = _orders(scan.rows_scanned, device), _orders(LANES, device)
        self._in_grid = flat_offsets(offsets, scan.values.shape)
        self._in_image = flat_offsets(offsets, scan.bank.shape)

    def _bias(self, part: _Part, places: Tensor) -> Tensor:
        """Of `places` `(member, cell or 1, candidate)` in the flattened `(row, lane)`."""
        if not (tilt := self._scan.tilt):
            return self._scan.bias.take(places)
        penalties = tilt.penalties.take_along_dim(part.flat[:, None], 2).movedim(1, 0)
        total = sum(
            own[..., None] * shares.take(places)
            for own, shares in zip(penalties, tilt.shares, strict=True)
        )
        return self._scan.bias.take(places) + (total - tilt.waivers.take(places)).clamp_min(0)

    def _proposed(self, part: _Part, zone: int, events: list, wave: int) -> tuple[Tensor, Tensor]:
        """The least cost among the neighbours' proposals, and whose it is."""
        scan, (low, high) = self._scan, self._scan.bank.zone_starts[zone:][:2]
        sources = scan.sources.take(part.spots + self._in_grid)
        nearest = (sources < 0).byte().argsort(stable=True)[..., : scan.coherence]
        sources = sources.gather(2, nearest)
        image = sources - self._in_image[nearest]
        places = scan.slots[image.clamp(0, len(scan.slots) - 1)].long()
        good = (sources >= 0) & (image >= 0) & (image < len(scan.slots))
        good &= (places >= low * LANES) & (places < high * LANES)
        places = places * good
        candidates = scan.bank.rows[places // LANES] * LANES + places % LANES
        cost = self._bias(part, places)
        for comparison, event in zip(self._comparisons, events, strict=True):
            cost = comparison.of_own(event[0], event[1], candidates).add_(cost)
        least, which = cost.masked_fill_(~good, torch.inf).min(2, keepdim=True)
        agreed = ((places == places.gather(2, which)) | ~good).all(2) & good.any(2)
        trusted = agreed & (wave >= scan.trusted_from.gather(1, part.flat))
        least.masked_fill_(trusted[..., None], 0)
        return least, candidates.gather(2, which)

    def __call__(self, part: _Part, zone: int, wave: int) -> Tensor:
        scan, (row_orders, lane_orders) = self._scan, self._orders
        rows, events = scan.bank.rows[part.slots][:, None], []
        cost = self._bias(
            part, (LANES * part.slots[..., None] + lane_orders[0]).flatten(1)[:, None]
        )
        for comparison in self._comparisons:
            events.append(comparison.event(part.places))
            cost = comparison.of_rows(*events[-1], rows).add_(cost)
        turn = _first_lowest(cost.unflatten(2, (-1, LANES)).amin(-1), row_orders[part.first_row])
        first = _first_lowest(cost, lane_orders[part.first_lane].add_(turn, alpha=LANES))
        best = first.add(rows.take_along_dim(turn, 2).sub_(turn), alpha=LANES)
        if not scan.coherence:
            return best
        least, proposal = self._proposed(part, zone, events, wave)
        return torch.where(least * scan.discount <= cost.gather(2, first), proposal, best)


def scan_torch(scan: Scan) -> None:
    """Simulate in place."""
    bank, values, choose, cells = scan.bank, scan.values, _Chooser(scan), _cells(scan)
    simulated = scan.planes[-scan.free.shape[1] :]
    layers = bank.rows.new_tensor([plane.layer for plane in simulated]) * bank.values[0].numel()
    zones = range(len(bank.zone_starts) - 1)
    zoned = [(zone, parts) for zone in zones for parts in _parts(scan, zone, *cells)]
    for number, wave in enumerate(zip(*(parts for _, parts in zoned), strict=True)):
        for (zone, _), part in zip(zoned, wave, strict=True):
            values.put_(part.targets, part.before)
            best = choose(part, zone, number)
            copied = torch.where(part.free, bank.values.take(best + layers), part.before)
            values.put_(part.targets, copied)
            sources = bank.image_index(best).int()
            kept = scan.sources.take(part.spots)
            scan.sources.put_(part.spots, torch.where(part.free.any(2, True), sources, kept))
