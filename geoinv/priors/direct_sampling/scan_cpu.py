"""The Direct Sampling scan as a vectorised CPU kernel. It gives the same fields as `scan_torch`."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from geoinv.priors.direct_sampling.bank import LANES, UNKNOWN, flat_offsets
from geoinv.priors.direct_sampling.scan import Scan, Tilt
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import (
    add_saturating,
    any_less,
    first_lowest,
    lanes,
    multiply_add,
    store,
    where_less,
    widen,
)

load, _, fill = lanes(numba.float32, LANES)
load_bytes, _, fill_bytes = lanes(numba.uint8, LANES)
load_words, _, fill_words = lanes(numba.uint16, LANES)

_TERMS_BETWEEN_CHECKS = 6
_TERMS_IN_A_BYTE = 24  # Their weights sum to less than 256.
_TERMS_WORTH_SCREENING = 12
_PLANE = np.dtype(
    [
        ("layer_start", "i8"),
        ("plain_start", "i8"),
        ("first_offset", "i8"),
        ("last_offset", "i8"),
        ("neighbours", "i8"),
        ("categorical", "i8"),
        ("threshold", "f4"),
        ("gain", "f4"),
    ]
)
_OFFSET = np.dtype(
    [("in_grid", "i4"), ("in_bank", "i4"), ("in_image", "i4"), ("in_plain", "i4"), ("weight", "i4")]
)
_TERM = np.dtype([("in_bank", "i8"), ("in_plain", "i8"), ("value", "i4"), ("weight", "i4")])


@inline
def _gather_event(
    values: np.ndarray,
    cell: int,
    planes: np.ndarray,
    offsets: np.ndarray,
    terms: np.ndarray,
    ends: np.ndarray,
    allowances: np.ndarray,
) -> None:
    """List each plane's nearest known neighbours in `terms`, up to `ends[plane]`."""
    count = 0
    for p in range(len(planes)):
        plane, start, total = planes[p], count, 0
        for k in range(plane.first_offset, plane.last_offset):
            offset = offsets[np.uint64(k)]
            value = values[p, np.uint64(cell + offset.in_grid)]
            # Written regardless and kept only if known: a branch here would be unpredictable.
            term = terms[np.uint64(count)]
            term.in_bank = plane.layer_start + offset.in_bank
            term.in_plain = plane.plain_start + offset.in_plain
            term.value = value
            term.weight = offset.weight
            count += value != UNKNOWN
            total += offset.weight * (value != UNKNOWN)
            if count - start == plane.neighbours:
                break
        ends[p] = count
        allowances[p] = plane.threshold * np.float32(total)


@inline
def _reaches(
    bank: np.ndarray, row: int, terms: np.ndarray, first: int, end: int, limit: int
) -> bool:
    """Whether every candidate's distance is surely at least `limit`.

    Sixteen-bit sums are twice as fast as floats, and overflow only makes them too small.
    """
    distance, bar, k = fill_words(0), fill_words(limit), first
    while k < end:
        stop = min(k + _TERMS_BETWEEN_CHECKS, end)
        while k < stop:
            term = terms[np.uint64(k)]
            difference = load_words(bank, row + term.in_bank) - fill_words(term.value)
            distance = add_saturating(distance, difference * difference * fill_words(term.weight))
            k += 1
        if not any_less(distance, bar):
            return True
    return False


@inline
def _row_costs(
    bank: np.ndarray,
    row: int,
    cost: Any,
    planes: np.ndarray,
    terms: np.ndarray,
    ends: np.ndarray,
    allowances: np.ndarray,
    best: float,
    costs: np.ndarray,
) -> bool:
    """Write the costs of one row's candidates, from their bias, unless none beats `best`."""
    zero, none, bar = fill(0), fill_bytes(0), fill(best)
    k = 0
    for p in range(len(planes)):
        gain, allowance = fill(planes[p].gain), fill(allowances[p])
        distance, so_far = zero, cost
        while k < ends[p]:
            if planes[p].categorical:
                stop, missed = min(k + _TERMS_IN_A_BYTE, ends[p]), none
                while k < stop:
                    term = terms[np.uint64(k)]
                    gap = load_bytes(bank, row + term.in_bank) - fill_bytes(term.value)
                    missed = where_less(none, gap, missed + fill_bytes(term.weight), missed)
                    k += 1
                distance = distance + widen(missed, distance)
            else:
                stop = min(k + _TERMS_BETWEEN_CHECKS, ends[p])
                while k < stop:
                    term = terms[np.uint64(k)]
                    difference = load(bank, row + term.in_bank) - fill(term.value)
                    distance = multiply_add(difference * difference, fill(term.weight), distance)
                    k += 1
            excess = distance - allowance
            so_far = cost + gain * where_less(excess, zero, zero, excess)
            if not any_less(so_far, bar):
                return False
        cost = so_far
    store(costs, 0, cost)
    return True


@inline
def _cost(
    plain: np.ndarray,
    place: int,
    cost: float,
    planes: np.ndarray,
    terms: np.ndarray,
    ends: np.ndarray,
    allowances: np.ndarray,
) -> float:
    """The same for one candidate. A row of the bank would take a cache line for every term."""
    first = 0
    for p in range(len(planes)):
        distance, most = 0, 1 if planes[p].categorical else UNKNOWN**2
        for k in range(first, ends[p]):
            term = terms[np.uint64(k)]
            gap = plain[np.uint64(place + term.in_plain)] - np.int64(term.value)
            distance += term.weight * min(gap * gap, most)
        first, excess = ends[p], np.float32(distance) - allowances[p]
        cost += planes[p].gain * max(excess, np.float32(0))
    return cost


@inline
def _bias(
    bias: np.ndarray,
    shares: np.ndarray,
    waivers: np.ndarray,
    penalties: np.ndarray,
    index: int,
    slot: int,
) -> Any:
    cost = load(bias, slot)
    if len(penalties):
        total = zero = fill(0)
        for f in range(len(penalties)):
            total = multiply_add(
                load(shares, f * len(bias) + slot), fill(penalties[f, index]), total
            )
        total = total - load(waivers, slot)
        cost = cost + where_less(total, zero, zero, total)
    return cost


@inline
def _proposals(
    sources: np.ndarray,
    cell: int,
    offsets: np.ndarray,
    first: int,
    slots: np.ndarray,
    low: int,
    high: int,
    found: np.ndarray,
) -> int:
    """How many distinct slots, in rows from `low` to `high`, the nearest sources propose."""
    count, asked, last = 0, 0, -1
    for k in range(first, len(offsets)):
        if asked == len(found):
            break
        source = sources[np.uint64(cell + offsets[k].in_grid)]
        if source < 0:
            continue
        asked, place = asked + 1, source - offsets[k].in_image
        if place == last:
            continue
        slot, last = slots[np.uint64(place)] if 0 <= place < len(slots) else -1, place
        for earlier in range(count):
            slot = -1 if found[earlier] == slot else slot
        found[count] = slot
        count += low * LANES <= slot < high * LANES
    return count


@inline
def _copy(
    bank: np.ndarray,
    planes: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    cell: int,
    row: int,
    lane: int,
) -> None:
    for s in range(len(free)):
        if free[s]:
            plane = len(planes) - len(free) + s
            values[plane, cell] = bank[planes[plane].layer_start + row, lane]


@kernel(allocates=False)
def _simulate_member(
    image: tuple,
    biases: tuple[np.ndarray, np.ndarray, np.ndarray],
    search: tuple[int, np.float32, bool],
    planes: np.ndarray,
    offsets: np.ndarray,
    halo: tuple[int, int, int],
    period: tuple[int, int, int],
    member: tuple,
    scratch: tuple,
) -> None:
    bank, rows, zone_starts, cell_index, lane_index, slots, plain, plain_rows, plain_lanes = image
    values, free, sources, trusted_from, zones, penalties, phases, first_rows, shuffles = member
    (bias, shares, waivers), (terms, ends, allowances, costs, proposed) = biases, scratch
    (simulated, nz, ny, nx), (rows_scanned, discount, biased) = free.shape, search
    guides, last = len(planes) - simulated, len(planes) - 1
    for wave in range(len(phases)):
        for z in range(phases[wave, 0], nz, period[0]):
            for y in range(phases[wave, 1], ny, period[1]):
                for x in range(phases[wave, 2], nx, period[2]):
                    line = (z + halo[0]) * (ny + 2 * halo[1]) + y + halo[1]
                    cell = line * (nx + 2 * halo[2]) + x + halo[2]
                    wanted = False
                    for s in range(simulated):
                        wanted |= free[s, z, y, x]
                    if not wanted:
                        continue
                    index, first = (z * ny + y) * nx + x, planes[last].first_offset
                    low, high = zone_starts[zones[index]], zone_starts[zones[index] + 1]
                    count = _proposals(sources, cell, offsets, first, slots, low, high, proposed)
                    if count == 1 and wave >= trusted_from[index]:
                        row, lane = rows[proposed[0] // LANES], proposed[0] % LANES
                        sources[cell] = cell_index[row] + lane_index[lane]
                        _copy(bank, planes, values, free[:, z, y, x], cell, row, lane)
                        continue
                    for s in range(simulated):
                        if free[s, z, y, x]:
                            values[guides + s, cell] = UNKNOWN
                    _gather_event(values, cell, planes, offsets, terms, ends, allowances)

                    first_lane = shuffles[index] % LANES
                    turn = shuffles[index] // LANES % rows_scanned
                    first_slot = low + first_rows[wave] % (high - low)
                    first_term, limit = ends[last - 1] if last else 0, 0
                    screened = ends[last] - first_term > _TERMS_WORTH_SCREENING
                    screened &= not planes[last].categorical
                    best, best_row, best_lane = np.float32(np.inf), 0, 0
                    for k in range(count):
                        slot, lane = proposed[k] // LANES, proposed[k] % LANES
                        own = np.float32(0)
                        if biased:
                            store(costs, 0, _bias(bias, shares, waivers, penalties, index, slot))
                            own = costs[lane]
                        place = plain_rows[rows[slot]] + plain_lanes[lane]
                        own = _cost(plain, place, own, planes, terms, ends, allowances)
                        if own < best:
                            best, best_row, best_lane = own, rows[slot], lane
                            if best == 0:
                                break
                    best *= discount
                    for _ in range(rows_scanned if best else 0):
                        slot = first_slot + turn
                        slot -= (high - low) * (slot >= high)
                        turn = turn + 1 if turn + 1 < rows_scanned else 0
                        if limit and _reaches(
                            bank, rows[slot], terms, first_term, ends[last], limit
                        ):
                            continue
                        cost = _bias(bias, shares, waivers, penalties, index, slot)
                        if not _row_costs(
                            bank, rows[slot], cost, planes, terms, ends, allowances, best, costs
                        ):
                            continue
                        lane = first_lowest(load(costs, 0), first_lane)
                        if costs[lane] < best:
                            best, best_row, best_lane = costs[lane], rows[slot], lane
                            if best == 0:
                                break
                            # The last plane alone loses beyond this, whatever the rounding.
                            losing = 1.00001 * (best / planes[last].gain + allowances[last]) + 1
                            limit = int(losing) if screened and losing < 2**16 else 0

                    sources[cell] = cell_index[best_row] + lane_index[best_lane]
                    _copy(bank, planes, values, free[:, z, y, x], cell, best_row, best_lane)


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(own.contiguous().numpy() for own in tensors)


def scan_cpu(scan: Scan) -> None:
    """Simulate in place."""
    bank = scan.bank
    planes = np.empty(len(scan.planes), _PLANE)
    end = 0
    for p, plane in enumerate(scan.planes):
        start, end = end, end + len(plane.offsets)
        planes[p] = (
            plane.layer * bank.values.shape[1],
            plane.layer * bank.plain[0].numel(),
            start,
            end,
            plane.neighbours,
            plane.categories > 0,
            plane.threshold,
            plane.gain,
        )
    steps = torch.cat([plane.offsets for plane in scan.planes])
    offsets = np.empty(end, _OFFSET)
    shapes = {"in_grid": scan.values.shape, "in_bank": bank.tile, "in_image": bank.shape}
    for name, shape in (shapes | {"in_plain": bank.plain.shape}).items():
        offsets[name] = flat_offsets(steps, shape).numpy()
    offsets["weight"] = torch.cat([plane.weights for plane in scan.planes]).numpy()
    tilt = scan.tilt or Tilt(scan.bias.new_empty(len(scan.free), 0, 0), scan.bias[None], scan.bias)
    image = _arrays(
        bank.values.flatten(0, 1),
        bank.rows,
        bank.rows.new_tensor(bank.zone_starts),
        bank.cell_index,
        bank.lane_index,
        scan.slots,
        bank.plain.flatten(),
        *bank.plain_index,
    )
    biases = _arrays(scan.bias, tilt.shares.flatten(0, 1), tilt.waivers)
    members = _arrays(
        scan.values.flatten(2),
        scan.free,
        scan.sources.flatten(1),
        scan.trusted_from,
        scan.zones,
        tilt.penalties,
        scan.phases,
        scan.first_rows,
        scan.shuffles,
    )
    scratch = (
        np.empty(end + 1, _TERM),
        np.empty(len(planes), np.int64),
        np.empty(len(planes), np.float32),
        np.empty(LANES, np.float32),
        np.empty(scan.coherence, np.int64),
    )
    search = scan.rows_scanned, np.float32(scan.discount), scan.biased
    for member in zip(*members, strict=True):
        _simulate_member(
            image, biases, search, planes, offsets, scan.halo, scan.period, member, scratch
        )
