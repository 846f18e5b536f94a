"""The Direct Sampling scan in PyTorch, batched over members and over the cells of a wave.

For each cell of the grid, the scan takes the known neighbours (the data event) and copies the
candidate, a cell of the training image, whose neighbours match them at the lowest cost. A wave is
a lattice of cells too far apart to see each other. `Scan` defines the cost and every input.

The image is stored in a bank, in rows of `LANES` candidates. A row is known by its tile cell,
which indexes the bank, or by its row number, which indexes the shuffled list `bank.rows`. A
candidate is numbered `tile cell * LANES + lane`, and its slot is `row number * LANES + lane`.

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

# A larger wave is simulated in chunks of this many cells, to bound the memory.
CELLS_AT_ONCE = 2**13


class _Comparison:
    """Computes one plane's part of the cost. A plane is one of the arrays that are compared.

    A distance is a sum of whole numbers, so it is exact in any order.
    """

    def __init__(self, scan: Scan, plane_number: int, plane: Plane) -> None:
        self._plane = plane
        self._layer = scan.bank.values[plane.layer]
        self._bank_offsets = flat_offsets(plane.offsets, scan.bank.tile)[:, None]
        plane_start = plane_number * scan.values[0, 0].numel()
        self._grid_offsets = plane_start + flat_offsets(plane.offsets, scan.values.shape)
        self._values = scan.values
        self._codes = torch.arange(plane.categories, dtype=torch.uint8, device=scan.values.device)

    def event(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values around `cells` `(member, cell, 1)`, and their weights.

        Both are `(member, cell, offset)`. Only the nearest known values have a weight above zero.
        """
        plane = self._plane
        event = self._values.take(cells + self._grid_offsets)
        known = event != UNKNOWN
        if plane.neighbours < len(plane.offsets):
            known &= known.cumsum(-1) <= plane.neighbours
        return event, plane.weights * known

    def _to_cost(self, distance: Tensor, weights: Tensor) -> Tensor:
        """Turn distances into costs in place, by the plane's threshold and gain."""
        if threshold := self._plane.threshold:
            distance.sub_(threshold * weights.sum(-1, keepdim=True)).clamp_min_(0)
        return distance.mul_(self._plane.gain)

    def row_costs(self, event: Tensor, weights: Tensor, tile_cells: Tensor) -> Tensor:
        """Return costs `(member, cell, candidate)` for whole rows, given as `(member, 1, row)`."""
        patterns = embedding(tile_cells + self._bank_offsets, self._layer).flatten(2)
        if self._plane.categories:
            # The distance is the total weight, less that of the neighbours that match.
            wanted = (weights[..., None] * (event[..., None] == self._codes)).flatten(2)
            offered = (patterns[:, :, None] == self._codes[:, None]).flatten(1, 2)
            distance = weights.sum(-1, keepdim=True).baddbmm(wanted, offered.float(), alpha=-1)
        else:
            # The sum of w (a - b)² is expanded as w a² - 2 w a b + w b².
            weighted_event = weights * event
            offered = patterns.float()
            constant = (weighted_event * event).sum(-1, keepdim=True)
            distance = constant.baddbmm(weighted_event, offered, alpha=-2)
            distance.baddbmm_(weights, offered.square_())
        return self._to_cost(distance, weights)

    def candidate_costs(self, event: Tensor, weights: Tensor, candidates: Tensor) -> Tensor:
        """Return the costs of `candidates` that differ by cell, `(member, cell, candidate)`."""
        weights, used = weights.topk(min(self._plane.neighbours, weights.shape[2]))
        neighbours = candidates[..., None] + LANES * self._bank_offsets.take(used)[:, :, None]
        offered = self._layer.take(neighbours).float()
        squares = offered.sub_(event.gather(2, used)[:, :, None]).square_()
        if self._plane.categories:
            squares.clamp_max_(1)
        return self._to_cost((squares @ weights[..., None])[..., 0], weights)


def _cyclic_orders(count: int, device: torch.device) -> Tensor:
    """Return a table whose row `k` goes round `range(count)`, starting from `k`."""
    return torch.arange(count, device=device).repeat(2).unfold(0, count, 1)


def _first_lowest(costs: Tensor, order: Tensor) -> Tensor:
    """Return the index of the lowest cost along the last axis, the first in `order` on a tie."""
    return order.gather(-1, costs.gather(-1, order).argmin(-1, keepdim=True))


def _wave_cells(scan: Scan) -> tuple[Tensor, Tensor]:
    """Return flat indices `(wave, member, cell)` in one plane, without its halo and with it."""
    device = scan.values.device
    shape = scan.free.shape[2:]
    sizes, halo, period = torch.tensor([shape, scan.halo, scan.period], device=device)
    repeats = tuple(math.ceil(size / step) for size, step in zip(shape, scan.period, strict=True))
    cells = scan.phases.transpose(0, 1)[:, :, None] + lattice(repeats, device) * period
    # A place beyond the edge repeats the wave's last cell, which is harmless.
    cells = torch.where(cells < sizes, cells, cells - period)
    return flat_offsets(cells, shape), flat_offsets(cells + halo, scan.values.shape)


class _WaveChunk(NamedTuple):
    """Some cells of one wave, all in one zone. Each attribute is `(member, cell, ...)`.

    Attributes:
        in_plane: the cells' flat indices in one plane without its halo.
        in_values, in_sources: their flat indices in the scan's `values` and `sources`.
        targets: for each simulated plane, the flat index in `values` to write to.
        free: for each simulated plane, whether it is to be simulated.
        fixed_values: for each simulated plane, the value to keep, or `UNKNOWN` if it is free.
        first_row, first_lane: where each cell's order of candidates begins.
        row_numbers: `(member, row)`, the rows that all these cells scan.
    """

    in_plane: Tensor
    in_values: Tensor
    in_sources: Tensor
    targets: Tensor
    free: Tensor
    fixed_values: Tensor
    first_row: Tensor
    first_lane: Tensor
    row_numbers: Tensor


def _chunks_of_zone(
    scan: Scan, zone: int, index: Tensor, padded_index: Tensor
) -> Iterator[Iterator[_WaveChunk]]:
    """Split a zone's cells into chunks, and yield for each chunk an iterator over the waves.

    `index` and `padded_index` are `(wave, member, cell)`, without the halo and with it.
    """
    values = scan.values
    member_count, simulated_count = scan.free.shape[:2]
    members = torch.arange(member_count, device=values.device)[:, None]
    simulated_planes = torch.arange(simulated_count, device=values.device)
    plane_size = values[0, 0].numel()
    member_size = values[0].numel()
    in_zone = scan.zones[members, index] == zone
    if len(scan.bank.zone_starts) > 2:
        # With several zones, keep only as many cells as any wave has in this one.
        most_cells = int(in_zone.sum(2).max())
        if not most_cells:
            return
        in_zone, order = in_zone.byte().topk(most_cells)
        in_zone = in_zone.bool()
        index = index.gather(2, order)
        padded_index = padded_index.gather(2, order)
    free = scan.free.flatten(2).mT[members, index] & in_zone[..., None]
    # Cells of other zones fill up a wave. They write to a corner of the halo, and change nothing.
    targets = (padded_index * in_zone + members * member_size)[..., None]
    targets = targets + (simulated_planes + len(scan.planes) - simulated_count) * plane_size
    shuffles = scan.shuffles[members, index]
    # These are the attributes of a `_WaveChunk` but the last, for all waves and cells.
    by_cell = (
        index,
        (padded_index + members * member_size)[..., None],
        (padded_index + members * plane_size)[..., None],
        targets,
        free,
        values.take(targets).masked_fill_(free, UNKNOWN),
        shuffles // LANES % scan.rows_scanned,
        shuffles % LANES,
    )
    zone_start, zone_end = scan.bank.zone_starts[zone : zone + 2]
    zone_rows = zone_end - zone_start
    steps = torch.arange(scan.rows_scanned, device=values.device)
    row_numbers = zone_start + (scan.first_rows.T[..., None] % zone_rows + steps) % zone_rows
    for chunk in zip(*(tensor.split(CELLS_AT_ONCE, 2) for tensor in by_cell), strict=True):
        yield map(_WaveChunk._make, zip(*chunk, row_numbers, strict=True))


class _Chooser:
    """Chooses the candidate that each cell of a chunk copies."""

    def __init__(self, scan: Scan) -> None:
        device = scan.values.device
        self._scan = scan
        self._comparisons = [
            _Comparison(scan, number, plane) for number, plane in enumerate(scan.planes)
        ]
        self._row_orders = _cyclic_orders(scan.rows_scanned, device)
        self._lane_orders = _cyclic_orders(LANES, device)
        offsets = scan.planes[-1].offsets
        self._grid_offsets = flat_offsets(offsets, scan.values.shape)
        self._image_offsets = flat_offsets(offsets, scan.bank.shape)

    def _bias(self, chunk: _WaveChunk, slots: Tensor) -> Tensor:
        """Return the bias, with any tilt, of the slots `(member, cell or 1, candidate)`."""
        tilt = self._scan.tilt
        if not tilt:
            return self._scan.bias.take(slots)
        penalties = tilt.penalties.take_along_dim(chunk.in_plane[:, None], 2).movedim(1, 0)
        total = sum(
            penalty[..., None] * shares.take(slots)
            for penalty, shares in zip(penalties, tilt.shares, strict=True)
        )
        return self._scan.bias.take(slots) + (total - tilt.waivers.take(slots)).clamp_min(0)

    def _best_proposal(
        self, chunk: _WaveChunk, zone: int, events: list[tuple[Tensor, Tensor]], wave: int
    ) -> tuple[Tensor, Tensor]:
        """Return the lowest cost among the neighbours' proposals, and the candidate that has it.

        A neighbour proposes the candidate that would continue the piece of image that it copied.
        """
        scan = self._scan
        zone_start, zone_end = scan.bank.zone_starts[zone : zone + 2]
        sources = scan.sources.take(chunk.in_sources + self._grid_offsets)
        nearest = (sources < 0).byte().argsort(stable=True)[..., : scan.coherence]
        sources = sources.gather(2, nearest)
        image_index = sources - self._image_offsets[nearest]
        slots = scan.slots[image_index.clamp(0, len(scan.slots) - 1)].long()
        valid = (sources >= 0) & (image_index >= 0) & (image_index < len(scan.slots))
        valid &= (slots >= zone_start * LANES) & (slots < zone_end * LANES)
        slots = slots * valid
        candidates = scan.bank.rows[slots // LANES] * LANES + slots % LANES
        costs = self._bias(chunk, slots)
        for comparison, (event, weights) in zip(self._comparisons, events, strict=True):
            costs = comparison.candidate_costs(event, weights, candidates).add_(costs)
        lowest_cost, best = costs.masked_fill_(~valid, torch.inf).min(2, keepdim=True)
        unanimous = ((slots == slots.gather(2, best)) | ~valid).all(2) & valid.any(2)
        trusted = unanimous & (wave >= scan.trusted_from.gather(1, chunk.in_plane))
        lowest_cost.masked_fill_(trusted[..., None], 0)
        return lowest_cost, candidates.gather(2, best)

    def __call__(self, chunk: _WaveChunk, zone: int, wave: int) -> Tensor:
        """Return each cell's candidate, `(member, cell, 1)`."""
        scan = self._scan
        tile_cells = scan.bank.rows[chunk.row_numbers][:, None]
        slots = (LANES * chunk.row_numbers[..., None] + self._lane_orders[0]).flatten(1)
        costs = self._bias(chunk, slots[:, None])
        events = []
        for comparison in self._comparisons:
            event, weights = comparison.event(chunk.in_values)
            events.append((event, weights))
            costs = comparison.row_costs(event, weights, tile_cells).add_(costs)
        # Ties go to the first row in the cell's own order, and then to the first lane.
        lowest_by_row = costs.unflatten(2, (-1, LANES)).amin(-1)
        row = _first_lowest(lowest_by_row, self._row_orders[chunk.first_row])
        winner = _first_lowest(costs, self._lane_orders[chunk.first_lane].add_(row, alpha=LANES))
        # The winner is `row * LANES + lane`, and the row's tile cell takes the place of `row`.
        candidate = winner.add(tile_cells.take_along_dim(row, 2).sub_(row), alpha=LANES)
        if not scan.coherence:
            return candidate
        proposal_cost, proposal = self._best_proposal(chunk, zone, events, wave)
        proposal_wins = proposal_cost * scan.discount <= costs.gather(2, winner)
        return torch.where(proposal_wins, proposal, candidate)


def scan_torch(scan: Scan) -> None:
    """Simulate the scan's free cells, filling its `values` and `sources` in place."""
    bank, values = scan.bank, scan.values
    choose = _Chooser(scan)
    index, padded_index = _wave_cells(scan)
    simulated_layers = [plane.layer for plane in scan.planes[-scan.free.shape[1] :]]
    layer_starts = bank.rows.new_tensor(simulated_layers) * bank.values[0].numel()
    zone_of_chunk = []
    waves_of_chunk = []
    for zone in range(len(bank.zone_starts) - 1):
        for waves in _chunks_of_zone(scan, zone, index, padded_index):
            zone_of_chunk.append(zone)
            waves_of_chunk.append(waves)
    for wave, chunks in enumerate(zip(*waves_of_chunk, strict=True)):
        for zone, chunk in zip(zone_of_chunk, chunks, strict=True):
            # What an earlier pass left in the free cells must not count as known.
            values.put_(chunk.targets, chunk.fixed_values)
            candidates = choose(chunk, zone, wave)
            copied = bank.values.take(candidates + layer_starts)
            values.put_(chunk.targets, torch.where(chunk.free, copied, chunk.fixed_values))
            new_sources = bank.image_index(candidates).int()
            old_sources = scan.sources.take(chunk.in_sources)
            any_free = chunk.free.any(2, keepdim=True)
            scan.sources.put_(chunk.in_sources, torch.where(any_free, new_sources, old_sources))
