"""The Direct Sampling scan in PyTorch, batched over members and over the cells of a wave.

The cells of a wave share their candidates, so all their distances are one matrix product.
"""

import math

import torch
from torch import Tensor

from geoinv.priors.direct_sampling.bank import LANES, UNKNOWN, flat_offsets, lattice
from geoinv.priors.direct_sampling.scan import Plane, Scan

_WORKING_ELEMENTS = 2**25


def _excess(plane: Plane, event: Tensor, patterns: Tensor) -> Tensor:
    """One plane's cost `(member, cell, candidate)`.

    `event` is uint8 `(member, cell, offset)` and `patterns` uint8 `(member, offset, candidate)`.
    """
    known = event != UNKNOWN
    weights = plane.weights * (known & (known.cumsum(-1) <= plane.neighbours))
    total = weights.sum(-1, keepdim=True)
    if plane.categories:
        codes = torch.arange(plane.categories, device=event.device)
        wanted = (weights[..., None] * (event[..., None] == codes)).flatten(2)
        offered = (patterns[:, :, None] == codes[:, None]).flatten(1, 2)
        distance = total - wanted @ offered.float()
    else:
        a, b = event.float(), patterns.float()
        constant = (weights * a * a).sum(-1, keepdim=True)
        distance = constant.baddbmm(weights, b * b).baddbmm(weights * a, b, alpha=-2)
    return plane.gain * (distance - plane.threshold * total).clamp_min(0)


def _choose(scan: Scan, slots: Tensor, cells: Tensor, shuffles: Tensor) -> Tensor:
    """The winning candidate of each cell `(member, cell)` among the rows at `slots`."""
    bank, values = scan.bank, scan.values.flatten(2)
    rows = bank.rows[slots]
    cost = scan.bias[slots].flatten(1)[:, None]
    for p, plane in enumerate(scan.planes):
        around = cells[..., None] + flat_offsets(plane.offsets, scan.values.shape)
        event = values[:, p].gather(1, around.flatten(1)).view_as(around)
        beside = rows[:, None] + flat_offsets(plane.offsets, bank.tile)[:, None]
        cost = cost + _excess(plane, event, bank.values[plane.layer][beside].flatten(2))

    def first_lowest(costs: Tensor, start: Tensor) -> Tensor:
        count = costs.shape[-1]
        order = (start[..., None] + torch.arange(count, device=costs.device)) % count
        return order.gather(-1, costs.gather(-1, order).argmin(-1, keepdim=True))[..., 0]

    by_row = cost.unflatten(2, (-1, LANES))
    turn = first_lowest(by_row.amin(-1), shuffles // LANES)
    in_row = by_row.gather(2, turn[..., None, None].expand(-1, -1, 1, LANES))[:, :, 0]
    return rows.gather(1, turn) * LANES + first_lowest(in_row, shuffles)


def scan_torch(scan: Scan) -> Tensor:
    """Simulate in place. Returns each cell's chosen candidate, `(member, cell)`."""
    device = scan.values.device
    members, simulated, *shape = scan.free.shape
    size, halo, period = (torch.tensor(v, device=device) for v in (shape, scan.halo, scan.period))
    repeats = tuple(math.ceil(n / p) for n, p in zip(shape, scan.period, strict=True))
    per_batch = max(1, _WORKING_ELEMENTS // (members * scan.rows_scanned * LANES))
    batches = (lattice(repeats, device) * period).split(per_batch)
    turns = torch.arange(scan.rows_scanned, device=device)
    layers = torch.tensor([plane.layer for plane in scan.planes[-simulated:]], device=device)
    values = scan.values.flatten(2)[:, -simulated:]
    chosen = torch.zeros_like(scan.shuffles)

    for phase, first_row in zip(scan.phases.unbind(1), scan.first_rows.unbind(1), strict=True):
        slots = (first_row[:, None] + turns) % len(scan.bank.rows)
        for corners in batches:
            place = phase[:, None] + corners
            # A place beyond the edge repeats the wave's last cell, which is harmless.
            place = torch.where(place < size, place, place - period)
            index = flat_offsets(place, scan.free.shape)
            cells = flat_offsets(place + halo, scan.values.shape)
            in_planes = cells[:, None].expand(-1, simulated, -1)
            free = scan.free.flatten(2).gather(2, index[:, None].expand_as(in_planes))
            kept = values.gather(2, in_planes).masked_fill(free, UNKNOWN)
            values.scatter_(2, in_planes, kept)
            winner = _choose(scan, slots, cells, scan.shuffles.gather(1, index))
            drawn = scan.bank.values.flatten(1)[layers[:, None], winner[:, None]]
            values.scatter_(2, in_planes, torch.where(free, drawn, kept))
            chosen.scatter_(1, index, winner * free.any(1))
    return chosen
