"""The Direct Sampling scan as a vectorised CPU kernel. It gives the same fields as `scan_torch`.

For each cell of the grid, the scan lists the known neighbours (the data event) and looks for the
candidate, a cell of the training image, whose neighbours match them at the lowest cost. The cost
is the candidate's bias plus, for each plane (an array that is compared),

    gain * max(0, sum(weight * difference²) - allowance)

The image is stored in a bank, in rows of `LANES` candidates that one vector operation compares at
once. A row is known by its tile cell, which indexes the bank, or by its row number, which indexes
the shuffled list `rows`. A slot is `row number * LANES + lane`. A cell's source is the index in the
image of the candidate that it copied. `Scan` describes every input.

Indices are cast to `np.uint64` so that Numba does not test them for being negative.
"""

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

# After this many neighbours, a row is given up if none of its candidates can still win.
_TERMS_BETWEEN_CHECKS = 6
# The weights of this many neighbours sum to less than 256.
_TERMS_IN_A_BYTE = 24
# With more continuous neighbours than this, a quick test in 16 bits rules out rows first.
_TERMS_WORTH_SCREENING = 12

# A plane: where its layer starts in the bank and in the untiled image, and its range of offsets.
_PLANE = np.dtype(
    [
        ("layer_start", "i8"),
        ("untiled_start", "i8"),
        ("first_offset", "i8"),
        ("last_offset", "i8"),
        ("neighbours", "i8"),
        ("categorical", "i8"),
        ("threshold", "f4"),
        ("gain", "f4"),
    ]
)
# The step from a cell to one neighbour, through each of the flattened arrays.
_OFFSET = np.dtype(
    [
        ("in_grid", "i4"),
        ("in_bank", "i4"),
        ("in_image", "i4"),
        ("in_untiled", "i4"),
        ("weight", "i4"),
    ]
)
# One known neighbour of the current cell, which is one term of the distance.
_TERM = np.dtype([("in_bank", "i8"), ("in_untiled", "i8"), ("value", "i4"), ("weight", "i4")])


@inline
def _gather_event(
    values: np.ndarray,
    cell: int,
    planes: np.ndarray,
    offsets: np.ndarray,
    terms: np.ndarray,
    term_ends: np.ndarray,
    allowances: np.ndarray,
) -> None:
    """Write the cell's nearest known neighbours to `terms`, one plane after another.

    For each plane, `term_ends` gets the end of its terms, and `allowances` the distance that costs
    nothing.
    """
    count = 0
    for plane_number in range(len(planes)):
        plane = planes[plane_number]
        first_term = count
        total_weight = 0
        for k in range(plane.first_offset, plane.last_offset):
            offset = offsets[np.uint64(k)]
            value = values[plane_number, np.uint64(cell + offset.in_grid)]
            # Written regardless and kept only if known: a branch here would be unpredictable.
            term = terms[np.uint64(count)]
            term.in_bank = plane.layer_start + offset.in_bank
            term.in_untiled = plane.untiled_start + offset.in_untiled
            term.value = value
            term.weight = offset.weight
            count += value != UNKNOWN
            total_weight += offset.weight * (value != UNKNOWN)
            if count - first_term == plane.neighbours:
                break
        term_ends[plane_number] = count
        allowances[plane_number] = plane.threshold * np.float32(total_weight)


@inline
def _all_reach_limit(
    bank: np.ndarray, tile_cell: int, terms: np.ndarray, first_term: int, end_term: int, limit: int
) -> bool:
    """Return whether every candidate of a row surely has a distance of at least `limit`.

    Sixteen-bit sums are twice as fast as floats, and overflow only makes them too small.
    """
    distance = fill_words(0)
    limits = fill_words(limit)
    k = first_term
    while k < end_term:
        stop = min(k + _TERMS_BETWEEN_CHECKS, end_term)
        while k < stop:
            term = terms[np.uint64(k)]
            difference = load_words(bank, tile_cell + term.in_bank) - fill_words(term.value)
            distance = add_saturating(distance, difference * difference * fill_words(term.weight))
            k += 1
        if not any_less(distance, limits):
            return True
    return False


@inline
def _write_row_costs(
    bank: np.ndarray,
    tile_cell: int,
    cost: Any,
    planes: np.ndarray,
    terms: np.ndarray,
    term_ends: np.ndarray,
    allowances: np.ndarray,
    best_cost: float,
    costs: np.ndarray,
) -> bool:
    """Write the costs of a row's candidates to `costs`, starting from their biases in `cost`.

    Return False, and write nothing, as soon as none of them can beat `best_cost`.
    """
    zero = fill(0)
    zero_bytes = fill_bytes(0)
    cost_to_beat = fill(best_cost)
    k = 0
    for plane_number in range(len(planes)):
        gain = fill(planes[plane_number].gain)
        allowance = fill(allowances[plane_number])
        distance = zero
        cost_so_far = cost
        while k < term_ends[plane_number]:
            if planes[plane_number].categorical:
                stop = min(k + _TERMS_IN_A_BYTE, term_ends[plane_number])
                mismatches = zero_bytes
                while k < stop:
                    term = terms[np.uint64(k)]
                    # Bytes are unsigned, so any mismatch leaves a gap above zero.
                    gap = load_bytes(bank, tile_cell + term.in_bank) - fill_bytes(term.value)
                    mismatches = where_less(
                        zero_bytes, gap, mismatches + fill_bytes(term.weight), mismatches
                    )
                    k += 1
                distance = distance + widen(mismatches, distance)
            else:
                stop = min(k + _TERMS_BETWEEN_CHECKS, term_ends[plane_number])
                while k < stop:
                    term = terms[np.uint64(k)]
                    difference = load(bank, tile_cell + term.in_bank) - fill(term.value)
                    distance = multiply_add(difference * difference, fill(term.weight), distance)
                    k += 1
            excess = distance - allowance
            cost_so_far = cost + gain * where_less(excess, zero, zero, excess)
            if not any_less(cost_so_far, cost_to_beat):
                return False
        cost = cost_so_far
    store(costs, 0, cost)
    return True


@inline
def _candidate_cost(
    untiled: np.ndarray,
    candidate: int,
    cost: float,
    planes: np.ndarray,
    terms: np.ndarray,
    term_ends: np.ndarray,
    allowances: np.ndarray,
) -> float:
    """Return the cost of a single candidate, starting from its bias in `cost`.

    It reads the untiled image, since a row of the bank would take a cache line for every term.
    """
    first_term = 0
    for plane_number in range(len(planes)):
        distance = 0
        largest_square = 1 if planes[plane_number].categorical else UNKNOWN**2
        for k in range(first_term, term_ends[plane_number]):
            term = terms[np.uint64(k)]
            gap = untiled[np.uint64(candidate + term.in_untiled)] - np.int64(term.value)
            distance += term.weight * min(gap * gap, largest_square)
        first_term = term_ends[plane_number]
        excess = np.float32(distance) - allowances[plane_number]
        cost += planes[plane_number].gain * max(excess, np.float32(0))
    return cost


@inline
def _row_bias(
    bias: np.ndarray,
    shares: np.ndarray,
    waivers: np.ndarray,
    penalties: np.ndarray,
    index: int,
    row_number: int,
) -> Any:
    """Return the biases of a row's candidates, with any penalties of the grid cell `index`."""
    cost = load(bias, row_number)
    if len(penalties):
        total = zero = fill(0)
        for facies in range(len(penalties)):
            facies_shares = load(shares, facies * len(bias) + row_number)
            total = multiply_add(facies_shares, fill(penalties[facies, index]), total)
        total = total - load(waivers, row_number)
        cost = cost + where_less(total, zero, zero, total)
    return cost


@inline
def _gather_proposals(
    sources: np.ndarray,
    cell: int,
    offsets: np.ndarray,
    first_offset: int,
    slots: np.ndarray,
    zone_start: int,
    zone_end: int,
    proposed: np.ndarray,
) -> int:
    """Write to `proposed` the slots that would continue what the nearest neighbours copied.

    It asks as many neighbours as `proposed` is long. It keeps the distinct slots in the zone's
    rows, from `zone_start` up to `zone_end`, and returns how many those are.
    """
    count = 0
    asked = 0
    previous_index = -1
    for k in range(first_offset, len(offsets)):
        if asked == len(proposed):
            break
        source = sources[np.uint64(cell + offsets[k].in_grid)]
        if source < 0:
            continue
        asked += 1
        image_index = source - offsets[k].in_image
        if image_index == previous_index:
            continue
        previous_index = image_index
        slot = slots[np.uint64(image_index)] if 0 <= image_index < len(slots) else -1
        for earlier in range(count):
            slot = -1 if proposed[earlier] == slot else slot
        proposed[count] = slot
        count += zone_start * LANES <= slot < zone_end * LANES
    return count


@inline
def _copy_candidate(
    bank: np.ndarray,
    planes: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    cell: int,
    tile_cell: int,
    lane: int,
) -> None:
    """Write a candidate's values to the cell, in those simulated planes that are `free` there."""
    for simulated_plane in range(len(free)):
        if free[simulated_plane]:
            plane = len(planes) - len(free) + simulated_plane
            values[plane, cell] = bank[planes[plane].layer_start + tile_cell, lane]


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
    """Simulate one member in place, in waves: lattices of cells with the spacing `period`."""
    bank, rows, zone_starts, cell_index, lane_index, slots = image[:6]
    untiled, untiled_cell_index, untiled_lane_index = image[6:]
    values, free, sources, trusted_from, zones, penalties, phases, first_rows, shuffles = member
    bias, shares, waivers = biases
    terms, term_ends, allowances, costs, proposed = scratch
    rows_scanned, discount, biased = search
    simulated_count, nz, ny, nx = free.shape
    guide_count = len(planes) - simulated_count
    last_plane = len(planes) - 1
    for wave in range(len(phases)):
        for z in range(phases[wave, 0], nz, period[0]):
            for y in range(phases[wave, 1], ny, period[1]):
                for x in range(phases[wave, 2], nx, period[2]):
                    # `cell` is a flat index in the grid with its halo, and `index` without it.
                    line = (z + halo[0]) * (ny + 2 * halo[1]) + y + halo[1]
                    cell = line * (nx + 2 * halo[2]) + x + halo[2]
                    any_free = False
                    for plane in range(simulated_count):
                        any_free |= free[plane, z, y, x]
                    if not any_free:
                        continue
                    index = (z * ny + y) * nx + x
                    first_offset = planes[last_plane].first_offset
                    zone_start = zone_starts[zones[index]]
                    zone_end = zone_starts[zones[index] + 1]

                    # A trusted cell whose neighbours all agree needs no search.
                    proposal_count = _gather_proposals(
                        sources, cell, offsets, first_offset, slots, zone_start, zone_end, proposed
                    )
                    if proposal_count == 1 and wave >= trusted_from[index]:
                        tile_cell, lane = rows[proposed[0] // LANES], proposed[0] % LANES
                        sources[cell] = cell_index[tile_cell] + lane_index[lane]
                        _copy_candidate(
                            bank, planes, values, free[:, z, y, x], cell, tile_cell, lane
                        )
                        continue

                    # What an earlier pass left in the cell must not count as known.
                    for plane in range(simulated_count):
                        if free[plane, z, y, x]:
                            values[guide_count + plane, cell] = UNKNOWN
                    _gather_event(values, cell, planes, offsets, terms, term_ends, allowances)

                    first_lane = shuffles[index] % LANES
                    row_offset = shuffles[index] // LANES % rows_scanned
                    first_row = zone_start + first_rows[wave] % (zone_end - zone_start)
                    # Rows are screened on the last plane's terms, once there is a `limit`.
                    first_term = term_ends[last_plane - 1] if last_plane else 0
                    limit = 0
                    screened = term_ends[last_plane] - first_term > _TERMS_WORTH_SCREENING
                    screened &= not planes[last_plane].categorical
                    best_cost, best_tile_cell, best_lane = np.float32(np.inf), 0, 0

                    # First try the neighbours' proposals.
                    for k in range(proposal_count):
                        row_number, lane = proposed[k] // LANES, proposed[k] % LANES
                        cost = np.float32(0)
                        if biased:
                            bias_of_row = _row_bias(
                                bias, shares, waivers, penalties, index, row_number
                            )
                            store(costs, 0, bias_of_row)
                            cost = costs[lane]
                        candidate = untiled_cell_index[rows[row_number]] + untiled_lane_index[lane]
                        cost = _candidate_cost(
                            untiled, candidate, cost, planes, terms, term_ends, allowances
                        )
                        if cost < best_cost:
                            best_cost, best_tile_cell, best_lane = cost, rows[row_number], lane
                            if best_cost == 0:
                                break
                    best_cost *= discount

                    # Then scan the rows, unless a proposal costs nothing.
                    for _ in range(rows_scanned if best_cost else 0):
                        row_number = first_row + row_offset
                        row_number -= (zone_end - zone_start) * (row_number >= zone_end)
                        row_offset = row_offset + 1 if row_offset + 1 < rows_scanned else 0
                        if limit and _all_reach_limit(
                            bank, rows[row_number], terms, first_term, term_ends[last_plane], limit
                        ):
                            continue
                        bias_of_row = _row_bias(bias, shares, waivers, penalties, index, row_number)
                        if not _write_row_costs(
                            bank,
                            rows[row_number],
                            bias_of_row,
                            planes,
                            terms,
                            term_ends,
                            allowances,
                            best_cost,
                            costs,
                        ):
                            continue
                        lane = first_lowest(load(costs, 0), first_lane)
                        if costs[lane] < best_cost:
                            best_cost = costs[lane]
                            best_tile_cell, best_lane = rows[row_number], lane
                            if best_cost == 0:
                                break
                            # The last plane alone loses beyond this, whatever the rounding.
                            tying = best_cost / planes[last_plane].gain + allowances[last_plane]
                            losing = 1.00001 * tying + 1
                            limit = int(losing) if screened and losing < 2**16 else 0

                    sources[cell] = cell_index[best_tile_cell] + lane_index[best_lane]
                    _copy_candidate(
                        bank, planes, values, free[:, z, y, x], cell, best_tile_cell, best_lane
                    )


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    """Return the tensors as C-contiguous arrays. One that is so already shares its memory."""
    return tuple(tensor.contiguous().numpy() for tensor in tensors)


def _plane_table(scan: Scan) -> np.ndarray:
    """Return the scan's planes as `_PLANE` records."""
    planes = np.empty(len(scan.planes), _PLANE)
    first_offset = 0
    for number, plane in enumerate(scan.planes):
        planes[number] = (
            plane.layer * scan.bank.values.shape[1],
            plane.layer * scan.bank.untiled[0].numel(),
            first_offset,
            first_offset + len(plane.offsets),
            plane.neighbours,
            plane.categories > 0,
            plane.threshold,
            plane.gain,
        )
        first_offset += len(plane.offsets)
    return planes


def _offset_table(scan: Scan) -> np.ndarray:
    """Return the offsets of all the scan's planes, one plane after another, as `_OFFSET`s."""
    steps = torch.cat([plane.offsets for plane in scan.planes])
    offsets = np.empty(len(steps), _OFFSET)
    offsets["in_grid"] = flat_offsets(steps, scan.values.shape).numpy()
    offsets["in_bank"] = flat_offsets(steps, scan.bank.tile).numpy()
    offsets["in_image"] = flat_offsets(steps, scan.bank.shape).numpy()
    offsets["in_untiled"] = flat_offsets(steps, scan.bank.untiled.shape).numpy()
    offsets["weight"] = torch.cat([plane.weights for plane in scan.planes]).numpy()
    return offsets


def scan_cpu(scan: Scan) -> None:
    """Simulate the scan's free cells, filling its `values` and `sources` in place."""
    bank = scan.bank
    planes = _plane_table(scan)
    offsets = _offset_table(scan)
    # The kernel takes penalties for no facies to mean that there is no tilt.
    tilt = scan.tilt or Tilt(scan.bias.new_empty(len(scan.free), 0, 0), scan.bias[None], scan.bias)
    image = _arrays(
        bank.values.flatten(0, 1),
        bank.rows,
        bank.rows.new_tensor(bank.zone_starts),
        bank.cell_index,
        bank.lane_index,
        scan.slots,
        bank.untiled.flatten(),
        *bank.untiled_index,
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
        np.empty(len(offsets) + 1, _TERM),  # terms
        np.empty(len(planes), np.int64),  # term_ends
        np.empty(len(planes), np.float32),  # allowances
        np.empty(LANES, np.float32),  # costs
        np.empty(scan.coherence, np.int64),  # proposed
    )
    search = scan.rows_scanned, np.float32(scan.discount), scan.biased
    for member in zip(*members, strict=True):
        _simulate_member(
            image, biases, search, planes, offsets, scan.halo, scan.period, member, scratch
        )
