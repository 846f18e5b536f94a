"""The Direct Sampling scan as a vectorised CPU kernel. It gives the same fields as `scan_torch`."""

import numba
import numpy as np
import torch
from torch import Tensor

from geoinv.core.kernels import inline, kernel
from geoinv.core.simd import (
    add_saturating,
    any_less,
    first_lowest,
    lanes,
    multiply_add,
    store,
    where_less,
    widen,
)
from geoinv.priors.direct_sampling.bank import LANES, UNKNOWN, flat_offsets
from geoinv.priors.direct_sampling.scan import Scan

load, _, fill = lanes(numba.float32, LANES)
load_bytes, _, fill_bytes = lanes(numba.uint8, LANES)
load_words, _, fill_words = lanes(numba.uint16, LANES)

_TERMS_BETWEEN_CHECKS = 6
_TERMS_IN_A_BYTE = 24  # Their weights sum to less than 256.
_TERMS_WORTH_SCREENING = 12
_PLANE = np.dtype(
    [
        ("layer_start", "i8"),
        ("first_offset", "i8"),
        ("last_offset", "i8"),
        ("neighbours", "i8"),
        ("categorical", "i8"),
        ("threshold", "f4"),
        ("gain", "f4"),
    ]
)
_OFFSET = np.dtype([("in_grid", "i4"), ("in_bank", "i4"), ("weight", "i4")])
_TERM = np.dtype([("in_bank", "i8"), ("value", "i4"), ("weight", "i4")])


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
    bias: np.ndarray,
    slot: int,
    planes: np.ndarray,
    terms: np.ndarray,
    ends: np.ndarray,
    allowances: np.ndarray,
    best: float,
    costs: np.ndarray,
) -> bool:
    """Write the costs of one row's candidates, unless it turns out that none beats `best`."""
    zero, none, bar = fill(0), fill_bytes(0), fill(best)
    cost, k = load(bias, slot), 0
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


@kernel(allocates=False)
def _simulate_member(
    bank: np.ndarray,
    rows: np.ndarray,
    bias: np.ndarray,
    rows_scanned: int,
    planes: np.ndarray,
    offsets: np.ndarray,
    halo: tuple[int, int, int],
    period: tuple[int, int, int],
    values: np.ndarray,
    free: np.ndarray,
    phases: np.ndarray,
    first_rows: np.ndarray,
    shuffles: np.ndarray,
    chosen: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    simulated, nz, ny, nx = free.shape
    guides = len(planes) - simulated
    terms, ends, allowances, costs = scratch
    last = len(planes) - 1
    for wave in range(len(phases)):
        for z in range(phases[wave, 0], nz, period[0]):
            for y in range(phases[wave, 1], ny, period[1]):
                for x in range(phases[wave, 2], nx, period[2]):
                    line = (z + halo[0]) * (ny + 2 * halo[1]) + y + halo[1]
                    cell = line * (nx + 2 * halo[2]) + x + halo[2]
                    wanted = False
                    for s in range(simulated):
                        if free[s, z, y, x]:
                            values[guides + s, cell] = UNKNOWN
                            wanted = True
                    if not wanted:
                        continue
                    _gather_event(values, cell, planes, offsets, terms, ends, allowances)

                    index = (z * ny + y) * nx + x
                    first_lane = shuffles[index] % LANES
                    turn = shuffles[index] // LANES % rows_scanned
                    first_term, limit = ends[last - 1] if last else 0, 0
                    screened = ends[last] - first_term > _TERMS_WORTH_SCREENING
                    screened &= not planes[last].categorical
                    best, best_row, best_lane = np.float32(np.inf), 0, 0
                    for _ in range(rows_scanned):
                        slot = first_rows[wave] + turn
                        slot -= len(rows) * (slot >= len(rows))
                        turn = turn + 1 if turn + 1 < rows_scanned else 0
                        if limit and _reaches(
                            bank, rows[slot], terms, first_term, ends[last], limit
                        ):
                            continue
                        if not _row_costs(
                            bank, rows[slot], bias, slot, planes, terms, ends, allowances, best,
                            costs,
                        ):  # fmt: skip
                            continue
                        lane = first_lowest(load(costs, 0), first_lane)
                        if costs[lane] < best:
                            best, best_row, best_lane = costs[lane], rows[slot], lane
                            if best == 0:
                                break
                            # The last plane alone loses beyond this, whatever the rounding.
                            losing = 1.00001 * (best / planes[last].gain + allowances[last]) + 1
                            limit = int(losing) if screened and losing < 2**16 else 0

                    chosen[index] = best_row * LANES + best_lane
                    for s in range(simulated):
                        if free[s, z, y, x]:
                            layer_start = planes[guides + s].layer_start
                            values[guides + s, cell] = bank[layer_start + best_row, best_lane]


def scan_cpu(scan: Scan) -> Tensor:
    """Simulate in place. Returns each cell's chosen candidate, `(member, cell)`."""
    bank = scan.bank
    planes = np.empty(len(scan.planes), _PLANE)
    end = 0
    for p, plane in enumerate(scan.planes):
        start, end = end, end + len(plane.offsets)
        planes[p] = (
            plane.layer * bank.values.shape[1], start, end, plane.neighbours,
            plane.categories > 0, plane.threshold, plane.gain,
        )  # fmt: skip
    steps = torch.cat([plane.offsets for plane in scan.planes])
    offsets = np.empty(end, _OFFSET)
    offsets["in_grid"] = flat_offsets(steps, scan.values.shape).numpy()
    offsets["in_bank"] = flat_offsets(steps, bank.tile).numpy()
    offsets["weight"] = torch.cat([plane.weights for plane in scan.planes]).numpy()
    shared = bank.values.flatten(0, 1).numpy(), bank.rows.numpy(), scan.bias.numpy()
    chosen = torch.zeros_like(scan.shuffles)
    own = scan.values.flatten(2), scan.free, scan.phases, scan.first_rows, scan.shuffles, chosen
    scratch = (
        np.empty(end + 1, _TERM), np.empty(len(planes), np.int64),
        np.empty(len(planes), np.float32), np.empty(LANES, np.float32),
    )  # fmt: skip
    for member in zip(*(tensor.contiguous().numpy() for tensor in own), strict=True):
        _simulate_member(
            *shared, scan.rows_scanned, planes, offsets, scan.halo, scan.period, *member, scratch
        )
    return chosen
