"""The Direct Sampling scan in PyTorch, batched over members and over the cells of a wave.

The cells of a wave share their candidates, so all their distances are one matrix product. What
does not depend on the values is worked out for every wave at once, before the loop.
"""

import math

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

    def cost(self, cells: Tensor, rows: Tensor) -> Tensor:
        """`(member, cell, candidate)`, for `cells` `(member, cell, 1)` and `(member, 1, row)`."""
        plane = self._plane
        event = self._values.take(cells + self._in_grid)
        patterns = embedding(rows + self._in_bank, self._bank).flatten(2)
        known = event != UNKNOWN
        if plane.neighbours < len(plane.offsets):
            known &= known.cumsum(-1) <= plane.neighbours
        weights = plane.weights * known
        if plane.categories:
            wanted = (weights[..., None] * (event[..., None] == self._codes)).flatten(2)
            offered = (patterns[:, :, None] == self._codes[:, None]).flatten(1, 2)
            distance = weights.sum(-1, keepdim=True).baddbmm(wanted, offered.float(), alpha=-1)
        else:
            weighted, offered = weights * event, patterns.float()
            constant = (weighted * event).sum(-1, keepdim=True)
            distance = constant.baddbmm(weighted, offered, alpha=-2)
            distance.baddbmm_(weights, offered.square_())
        if plane.threshold:
            distance.sub_(plane.threshold * weights.sum(-1, keepdim=True)).clamp_min_(0)
        return distance.mul_(plane.gain)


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


def scan_torch(scan: Scan) -> Tensor:
    """Simulate in place. Returns each cell's chosen candidate, `(member, cell)`."""
    bank, values, device = scan.bank, scan.values, scan.values.device
    (members, simulated), count = scan.free.shape[:2], scan.rows_scanned
    comparisons = [_Comparison(scan, *numbered) for numbered in enumerate(scan.planes)]
    index, cells = _cells(scan)
    member, planes = (torch.arange(n, device=device) for n in (members, simulated))
    cells = (cells + member[:, None] * values[0].numel())[..., None]
    targets = cells + (planes + len(scan.planes) - simulated) * values[0, 0].numel()
    free = scan.free.flatten(2).mT[member[:, None], index]
    kept = values.take(targets).masked_fill_(free, UNKNOWN)
    shuffles = scan.shuffles[member[:, None], index]
    by_cell = cells, targets, free, kept, shuffles // LANES % count, shuffles % LANES
    slots = (scan.first_rows.T[..., None] + torch.arange(count, device=device)) % len(bank.rows)
    layers = (planes + scan.planes[-simulated].layer) * bank.values[0].numel()
    row_orders, lane_orders = _orders(count, device), _orders(LANES, device)

    # Each part of the cells, wave by wave.
    splits = zip(*(each.split(CELLS_AT_ONCE, 2) for each in by_cell), strict=True)
    parts = zip(*(zip(*part, strict=True) for part in splits), strict=True)
    by_wave = bank.rows[slots][:, :, None], scan.bias[slots].flatten(2)[:, :, None], parts
    winners = []
    for rows, bias, wave in zip(*by_wave, strict=True):
        for places, target, is_free, before, first_row, first_lane in wave:
            values.put_(target, before)
            cost = bias
            for comparison in comparisons:
                cost = comparison.cost(places, rows).add_(cost)
            by_row = cost.unflatten(2, (count, LANES))
            turn = _first_lowest(by_row.amin(-1), row_orders[first_row])
            order = lane_orders[first_lane].add_(turn, alpha=LANES)
            best = _first_lowest(cost, order)
            winners.append(best.add_(rows.take_along_dim(turn, 2).sub_(turn), alpha=LANES))
            values.put_(target, torch.where(is_free, bank.values.take(best + layers), before))

    # Only the last pass counts, and it meets every cell.
    last = math.prod(scan.period)
    found = torch.cat(winners, dim=1).view(members, len(index), -1)[:, -last:]
    found = found * free[-last:].any(3).transpose(0, 1)
    order = index[-last:].transpose(0, 1).flatten(1)
    return torch.zeros_like(scan.shuffles).scatter_(1, order, found.flatten(1))
