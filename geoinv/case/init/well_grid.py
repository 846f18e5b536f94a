"""A grid that is fine between a site's wells, and grows outward until its edges do not matter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from geoinv.analysis.well_functions import Pump, Superposition, UniformAquifer
from geoinv.core.grid import Grid
from geoinv.data.observations import Observations

_FEWEST_CELLS, _MOST_CELLS, _COARSEST = 2000, (3500, 8000), 2.0
_CELLS_TIMES_SERIES = 100_000  # An inversion's work grows with both.
_SHARE_OF_DISTANCE, _SHARE_OF_SITE, _SHARE_OF_CONE = 0.18, 0.06, 0.15
_GROWTH = 0.22  # It adds 0.5% to the drawdown, and that rises with its square.
_OFF_CENTRE = 0.01  # Of the distance to the nearest observation well.
_RADII_PER_CELL = 5.8  # Peaceman's radius is 0.198 of a square cell's side.
_MARGIN, _SAMPLES = 4, 400
# With u = 5 for the image wells at ten times the diffusivity, each adds 0.001 to W(u).
_REACH = math.sqrt(5 * 10)


@dataclass(frozen=True)
class WellGrid:
    inner: Grid
    padding: int
    growth: float

    @property
    def whole(self) -> Grid:
        return self.inner.padded(self.padding, self.growth)


@dataclass(frozen=True)
class _Anchor:
    """A pumped well along one axis, in m. Its cell is about `size`, and no less than `least`."""

    at: float
    slack: float
    size: float
    least: float


def _merged(anchors: Sequence[_Anchor]) -> list[_Anchor]:
    """Wells that are nearly in line share a row or column."""
    groups: list[list[_Anchor]] = []
    for anchor in sorted(anchors, key=lambda each: each.at):
        if groups and all(
            anchor.at - other.at
            <= max(anchor.slack + other.slack, 0.8 * min(anchor.least, other.least))
            for other in groups[-1]
        ):
            groups[-1].append(anchor)
        else:
            groups.append([anchor])
    merged = []
    for group in groups:
        at = float(np.average([a.at for a in group], weights=[1 / a.slack for a in group]))
        least = max(a.least for a in group)
        size = max(min(a.size for a in group), least)
        merged.append(_Anchor(at, min(a.slack for a in group), size, least))
    return merged


def _edges(
    anchors: Sequence[_Anchor], wells: np.ndarray, slope: float, largest: float
) -> np.ndarray:
    """Along one axis. A cell is about `slope` times its distance from the nearest anchor."""
    at, slack, size, least = np.array([[a.at, a.slack, a.size, a.least] for a in anchors]).T
    gaps = np.diff(at, prepend=-np.inf, append=np.inf)
    squeezed = np.minimum(size, np.minimum(gaps[1:], gaps[:-1]))

    def wanted(x: np.ndarray) -> np.ndarray:
        away = abs(x[:, None] - at)
        own = np.minimum(np.maximum(size, slope * away), squeezed + away / 2)
        return own.min(1).clip(max=max(largest, least.max()))

    margins = _MARGIN * wanted(ends := np.array([wells.min(), wells.max()]))
    stops, centres, cells = [ends[0] - margins[0], *at, ends[1] + margins[1]], [], []
    for first, last in pairwise(stops):
        x = first + (last - first) * (1 - np.cos(np.linspace(0, np.pi, _SAMPLES))) / 2
        passed = np.append(0, np.cumsum(np.diff(x) / wanted((x[1:] + x[:-1]) / 2)))
        count = max(1, round(passed[-1]))
        centres += [*np.interp(np.arange(count) / count * passed[-1], passed, x)]
        cells.append(len(centres))
    sizes, own = np.gradient([*centres, stops[-1]]), np.array(cells[:-1])
    # Stretch the cells as little as will put each anchor at its centre.
    columns = np.arange(len(sizes))
    reach = ((columns < own[:, None]) + (columns == own[:, None]) / 2) * sizes
    lowest = np.full(len(sizes), 0.3)
    lowest[own] = np.maximum(0.3, least / sizes[own])
    matrix = np.vstack([np.eye(len(sizes)), (reach[1:] - reach[0]) / slack[1:, None] * 3])
    target = np.append(np.ones(len(sizes)), (at[1:] - at[0]) / slack[1:] * 3)
    stretch = lsq_linear(matrix, target, (lowest, np.inf), method="bvls").x
    start = np.average(at - reach @ stretch, weights=slack**-2)
    return start + np.append(0, np.cumsum(sizes * stretch))


def nearest_well(pump: Pump, data: Observations) -> float:
    """The distance to the nearest other well that is read while this one is pumped."""
    others = np.isin(data.test, list(pump.rates)) & ~pump.holds(data)
    return float(pump.distances(data)[others].min(initial=np.inf))


def least_skin(pump: Pump, data: Observations, aquifer: UniformAquifer) -> float:
    """A negative skin widens the well, whose cell must stay clear of the other wells."""
    room = min(nearest_well(pump, data), math.sqrt(aquifer.diffusivity * data.time.max())) / 4
    return min(round(math.log(_RADII_PER_CELL * (pump.radius or room) / room), 2), 0.0)


def _least_sides(pump: Pump, pumps: Sequence[Pump], side: float, slack: float) -> np.ndarray:
    """Along x and y. Only the diagonal counts, so a cell may be narrow beside another well."""
    gaps = abs(np.array([(other.x - pump.x, other.y - pump.y) for other in pumps]))
    gaps = np.where(gaps > 2 * slack, gaps, np.inf).min(0)
    if gaps.min() < side and gaps.max() > math.sqrt(2) * side:
        return math.sqrt(2) * side * (gaps == gaps.max())
    return np.full(2, side)


def _design(
    pumps: Sequence[Pump], data: Observations, aquifer: UniformAquifer, dz: float, coarseness: float
) -> WellGrid:
    wells = np.unique([*zip(data.x, data.y, strict=True), *((p.x, p.y) for p in pumps)], axis=0)
    terms, slope = Superposition(pumps, data), _SHARE_OF_DISTANCE * coarseness
    felt = math.sqrt(aquifer.diffusivity * terms.elapsed.max())
    site = float(np.hypot(*np.ptp(wells, axis=0))) or felt / 10
    largest = coarseness * np.clip(
        _SHARE_OF_CONE * felt, _SHARE_OF_SITE * site / 2, _SHARE_OF_SITE * site
    )
    along_x, along_y = [], []
    for pump in pumps:
        nearest, least = min(nearest_well(pump, data), site), _RADII_PER_CELL * (pump.radius or 0)
        if pump.name in aquifer.skins:
            # A negative skin widens the well. Where there is room, it may yet fall by 1.
            widened = least * math.exp(-aquifer.skins[pump.name])
            least = max(least, widened, min(math.e * widened, slope * nearest))
        size = min(slope * nearest, largest)
        if len(early := terms.elapsed[pump.own(data)[terms.rows]]):
            # Peaceman's correction holds once the cone has passed the well's cell.
            size = min(size, coarseness * math.sqrt(aquifer.diffusivity * early.min()) / 2)
        slack, size = _OFF_CENTRE * nearest, max(size, site / 1e4)
        least_x, least_y = _least_sides(pump, pumps, least, slack)
        along_x.append(_Anchor(pump.x, slack, size, least_x))
        along_y.append(_Anchor(pump.y, slack, size, least_y))
    edges = [
        _edges(_merged(anchors), places, slope, largest)
        for anchors, places in zip((along_x, along_y), wells.T, strict=True)
    ]
    digits = 2 - math.floor(math.log10(min(np.diff(own).min() for own in edges) / 2))
    x, y = (own.round(digits) for own in edges)
    dx, dy = (np.diff(own).round(digits) for own in (x, y))
    inner = Grid(
        len(dx), len(dy), dx=dx.tolist(), dy=dy.tolist(), dz=dz, x0=float(x[0]), y0=float(y[0])
    )
    growth = round(1 + _GROWTH * coarseness**0.3, 2)
    # The head is fixed at the centre of the last cell.
    far, first = max(_REACH * felt, 2 * site), min(*dx[[0, -1]], *dy[[0, -1]])
    padding = math.log(1 + far * (growth - 1) / first / growth) / math.log(growth) + 0.5
    return WellGrid(inner, math.ceil(padding), growth)


def well_grid(
    pumps: Sequence[Pump], data: Observations, aquifer: UniformAquifer, dz: float
) -> WellGrid:
    """With each pumped well at the centre of a cell. Most sites get 2,000 to 8,000 cells."""
    coarseness = 1.0
    design = _design(pumps, data, aquifer, dz, coarseness)
    while design.whole.size < _FEWEST_CELLS and coarseness > 1 / _COARSEST:
        design = _design(pumps, data, aquifer, dz, coarseness := coarseness / 1.1)
    most = np.clip(_CELLS_TIMES_SERIES / len(data.series()), *_MOST_CELLS)
    while design.whole.size > most and coarseness < _COARSEST:
        design = _design(pumps, data, aquifer, dz, coarseness := coarseness * 1.05)
    return design
