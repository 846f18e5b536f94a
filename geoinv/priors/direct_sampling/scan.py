"""The inputs of Direct Sampling's scan at one level; `scan_torch` and `scan_cpu` both carry it out.

The scan visits the cells of the grid. For each, it tries candidates, which are cells of the
training image, and copies the one whose surroundings best match what is known around the cell. The
image is stored in a `Bank`, as rows of candidates; a candidate's place in its row is its lane.

A cell takes the values of the candidate with the lowest cost, the first in its own random order
on a tie. The cost is the candidate's bias plus, for each plane,

    gain * max(0, sum(weight * difference²) - threshold * sum(weight))

over the plane's nearest known neighbours. A cost of zero ends the scan. A cell's candidates are
those of its own zone's image. With coherence, it first tries the places that would continue what
its nearest neighbours copied.

The path visits a regular lattice of cells at a time, called a wave, whose first cell is its phase.
The lattice is wider than the search radius, so the cells of a wave cannot see each other, and
simulating them together is exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from geoinv.priors.direct_sampling.bank import Bank


@dataclass(frozen=True)
class Plane:
    """One grid of values that patterns are compared on.

    Attributes:
        layer: the bank's layer to compare with.
        categories: how many there are; a difference is then 0 or 1. Zero if continuous.
        offsets: `(offset, 3)` places to look for neighbours, nearest first.
        weights: `(offset,)` whole numbers, as float32.
        neighbours: how many known ones to use at most.
        threshold: the weighted mean of the squared differences that costs nothing.
        gain: the factor on this plane's part of the cost.
    """

    layer: int
    categories: int
    offsets: Tensor
    weights: Tensor
    neighbours: int
    threshold: float
    gain: float


class Tilt(NamedTuple):
    """A further bias that varies over the grid, to steer the facies toward probability maps.

    It adds `max(0, sum(penalty * share) - waiver)` to a candidate's bias, summing over the facies.
    Penalties and shares have so few digits that float32 sums their products exactly.

    Attributes:
        penalties: `(member, facies, cell)`, the cost of each facies in each cell of the grid.
        shares: `(facies, row, lane)`, how much of each facies a candidate holds.
        waivers: `(row, lane)`, a fixed random amount that each candidate is let off.
    """

    penalties: Tensor
    shares: Tensor
    waivers: Tensor


@dataclass(frozen=True)
class Scan:
    """All that the simulation of one level reads and writes, for a batch of members.

    Attributes:
        bank: the training images at this level.
        planes: first the guides, which are only compared, and last the simulated planes.
        values: uint8 `(member, plane, z, y, x)` with a halo; simulated in place.
        free: bool `(member, simulated plane, z, y, x)`, the values to simulate.
        sources: int32 `(member, z, y, x)` with a halo, the image index that each cell copies, or
            -1. It may hold first guesses, and is filled in place.
        coherence: how many neighbours' sources propose a candidate.
        discount: the factor on the cost of the best of those proposals.
        trusted_from: int16 `(member, cell)`. From this wave on, if the proposals all agree, the
            cell takes that candidate untried.
        slots: with coherence, each image index's place in the flattened `(row, lane)`, or -1.
        zones: uint8 `(member, cell)`, whose image each cell copies from.
        tilt: the bias that varies over the grid, if there is one.
        halo: the search radius along `(z, y, x)`, and so the margin around `values` and `sources`.
        period: the lattice's spacing along `(z, y, x)`.
        bias: float32 `(row, lane)`, not negative; infinite where the image has no value.
        biased: if false, there is no tilt and every finite bias is zero.
        rows_scanned: how many of the bank's rows a cell may try.
        phases: `(member, wave, 3)` first cell of each wave.
        first_rows: `(member, wave)` random integers that set where a wave's candidates begin.
        shuffles: `(member, cell)` random integers that set each cell's order of candidates.
    """

    bank: Bank
    planes: list[Plane]
    values: Tensor
    free: Tensor
    sources: Tensor
    coherence: int
    discount: float
    trusted_from: Tensor
    slots: Tensor
    zones: Tensor
    tilt: Tilt | None
    halo: tuple[int, ...]
    period: tuple[int, ...]
    bias: Tensor
    biased: bool
    rows_scanned: int
    phases: Tensor
    first_rows: Tensor
    shuffles: Tensor
