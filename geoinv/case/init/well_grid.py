"""Design a grid for pumping tests, which is fine around the wells and coarse far from them.

The solver puts a well at the centre of its cell, and finds the head in the well from the cell's by
Peaceman's correction. So each pumped well should lie at the centre of a cell that is small beside
the distance to the observation wells, yet large beside the well's radius. The grid is rectilinear,
and its x and y axes are designed separately. Rings of growing cells (the *padding*) then move the
fixed-head boundary beyond the cone of depression.

The sizes follow from a uniform aquifer that was fitted to the data. The *cone radius* here is
sqrt(diffusivity × time), the scale of distance that the drawdown has reached. Lengths are in m.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from geoinv.analysis.well_functions import Pump, UniformAquifer, WellSuperposition
from geoinv.core.grid import Grid
from geoinv.data.observations import Observations

# The grid is refined until it has this many cells.
_MIN_CELLS = 2000
# An inversion's work grows with both the cells and the time series, so the grid is coarsened until
# their product is within this budget. The resulting limit on cells is kept within the range.
_CELLS_TIMES_SERIES = 100_000
_MAX_CELLS_RANGE = (3500, 8000)
# Refining and coarsening stop once the cells' sizes are scaled by about this factor.
_MAX_COARSENESS = 2.0
# A cell's size, as a fraction of its distance from the nearest pumped well.
_SIZE_PER_DISTANCE = 0.18
# The largest inner cell is this fraction of the cone radius, but between half of and the whole of
# the next fraction of the site's extent.
_SIZE_PER_CONE_RADIUS = 0.15
_SIZE_PER_SITE_EXTENT = 0.06
# Each cell of the padding is larger than the last by this fraction. That adds 0.5% to the drawdown,
# an error that rises with the fraction's square.
_PADDING_GROWTH = 0.22
# How far a pumped well may be from its cell's centre, as a fraction of the distance to the nearest
# observation well.
_OFFSET_FRACTION = 0.01
# A well's cell is at least this many well radii wide, since Peaceman's equivalent radius, 0.198 of
# a square cell's side, must exceed the well's.
_RADII_PER_CELL = 5.8
# The inner grid reaches this many cells beyond the outermost wells.
_MARGIN_CELLS = 4
# The number of points at which the target size is sampled between two pumped wells.
_QUADRATURE_POINTS = 400
# A cell may be shrunk to this fraction of its size, to bring a well to the centre of a cell.
_MIN_STRETCH = 0.3
# The distance to the boundary, in cone radii. Its image wells then have u = 5 even at ten times the
# diffusivity, so that each adds only 0.001 to the well function W(u).
_BOUNDARY_IN_CONE_RADII = math.sqrt(5 * 10)


@dataclass(frozen=True)
class WellGrid:
    """A grid around a site's wells, in the form that a case file states it.

    Attributes:
        inner: the cells that cover the wells.
        padding: the number of further rows and columns on each side.
        growth: the ratio of the size of each of those to the one before.
    """

    inner: Grid
    padding: int
    growth: float

    @property
    def whole(self) -> Grid:
        """The inner grid with its padding."""
        return self.inner.padded(self.padding, self.growth)


@dataclass(frozen=True)
class _Anchor:
    """A point on one axis that should be the centre of a cell, because a pumped well lies there.

    Attributes:
        position: the well's coordinate.
        tolerance: how far from it the cell's centre may be.
        size: the size to aim for in that cell.
        min_size: the least size that the cell may have.
    """

    position: float
    tolerance: float
    size: float
    min_size: float


def _can_share_cell(lower: _Anchor, upper: _Anchor) -> bool:
    """Return whether two anchors are within their tolerances, or too close for a cell each."""
    gap = upper.position - lower.position
    return gap <= max(upper.tolerance + lower.tolerance, 0.8 * min(upper.min_size, lower.min_size))


def _merge_close_anchors(anchors: Sequence[_Anchor]) -> list[_Anchor]:
    """Return the anchors in order, merged so that wells nearly in line share a row or column."""
    groups: list[list[_Anchor]] = []
    for anchor in sorted(anchors, key=lambda anchor: anchor.position):
        if groups and all(_can_share_cell(member, anchor) for member in groups[-1]):
            groups[-1].append(anchor)
        else:
            groups.append([anchor])
    merged = []
    for group in groups:
        # The wells with the least tolerance pull the shared centre most.
        weights = [1 / anchor.tolerance for anchor in group]
        position = float(np.average([anchor.position for anchor in group], weights=weights))
        tolerance = min(anchor.tolerance for anchor in group)
        min_size = max(anchor.min_size for anchor in group)
        size = max(min(anchor.size for anchor in group), min_size)
        merged.append(_Anchor(position, tolerance, size, min_size))
    return merged


def _graded_sizes(
    stops: Sequence[float], target_size: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Fill an axis with cells of about the target size, with a cell's centre at every stop.

    Args:
        stops: the two ends of the axis, with the anchors' positions between them, in order.
        target_size: gives the size to aim for at each of an array of positions.

    Returns:
        The sizes `(cell,)`, and the index `(anchor,)` of each anchor's cell.
    """
    centres: list[float] = []
    stop_cells = []
    for first, last in pairwise(stops):
        # Cosine spacing samples most densely near the stops, where the cells are smallest.
        x = first + (last - first) * (1 - np.cos(np.linspace(0, np.pi, _QUADRATURE_POINTS))) / 2
        # The integral of 1 / size is the number of cells that fit before each sample.
        cells_before = np.append(0, np.cumsum(np.diff(x) / target_size((x[1:] + x[:-1]) / 2)))
        count = max(1, round(cells_before[-1]))
        centres += [*np.interp(np.arange(count) / count * cells_before[-1], cells_before, x)]
        stop_cells.append(len(centres))
    return np.gradient([*centres, stops[-1]]), np.array(stop_cells[:-1])


def _cell_edges(
    anchors: Sequence[_Anchor], wells: np.ndarray, size_per_distance: float, max_size: float
) -> np.ndarray:
    """Return the edges `(cell + 1,)` of the inner cells along one axis.

    Args:
        anchors: the pumped wells, in order along the axis.
        wells: the coordinates of all the wells, which the cells must cover.
        size_per_distance: a cell's size, as a fraction of its distance from the nearest anchor.
        max_size: the largest size to aim for, unless an anchor needs more.
    """
    positions, tolerances, anchor_sizes, min_sizes = np.array(
        [[anchor.position, anchor.tolerance, anchor.size, anchor.min_size] for anchor in anchors]
    ).T
    # An anchor's cell can be no larger than the gap to a neighbouring anchor.
    gaps = np.diff(positions, prepend=-np.inf, append=np.inf)
    squeezed_sizes = np.minimum(anchor_sizes, np.minimum(gaps[1:], gaps[:-1]))

    def target_size(x: np.ndarray) -> np.ndarray:
        distances = abs(x[:, None] - positions)
        size_by_anchor = np.minimum(
            np.maximum(anchor_sizes, size_per_distance * distances), squeezed_sizes + distances / 2
        )
        return size_by_anchor.min(1).clip(max=max(max_size, min_sizes.max()))

    outermost_wells = np.array([wells.min(), wells.max()])
    margins = _MARGIN_CELLS * target_size(outermost_wells)
    stops = [outermost_wells[0] - margins[0], *positions, outermost_wells[1] + margins[1]]
    sizes, anchor_cells = _graded_sizes(stops, target_size)

    # Laid edge to edge, those cells leave the anchors a little off centre. Each cell is therefore
    # stretched by a factor, which bounded least squares keeps as near 1 as will centre the anchors.
    # `centre_offsets @ stretch` is the distance from the first edge to each anchor cell's centre.
    cells = np.arange(len(sizes))
    is_before = cells < anchor_cells[:, None]
    is_anchor_cell = cells == anchor_cells[:, None]
    centre_offsets = (is_before + is_anchor_cell / 2) * sizes
    min_stretch = np.full(len(sizes), _MIN_STRETCH)
    min_stretch[anchor_cells] = np.maximum(_MIN_STRETCH, min_sizes / sizes[anchor_cells])
    # Each anchor's distance from the first is fitted in units of a third of its tolerance.
    spacing_rows = (centre_offsets[1:] - centre_offsets[0]) / tolerances[1:, None] * 3
    spacing_targets = (positions[1:] - positions[0]) / tolerances[1:] * 3
    matrix = np.vstack([np.eye(len(sizes)), spacing_rows])
    target = np.append(np.ones(len(sizes)), spacing_targets)
    stretch = lsq_linear(matrix, target, (min_stretch, np.inf), method="bvls").x
    first_edge = np.average(positions - centre_offsets @ stretch, weights=tolerances**-2)
    return first_edge + np.append(0, np.cumsum(sizes * stretch))


def nearest_well_distance(pump: Pump, data: Observations) -> float:
    """Return the distance to the nearest other well that is read while this one is pumped.

    It is infinite if there is no such well.
    """
    in_other_well = np.isin(data.test, list(pump.rates)) & ~pump.contains(data)
    return float(pump.distances(data)[in_other_well].min(initial=np.inf))


def least_skin(pump: Pump, data: Observations, aquifer: UniformAquifer) -> float:
    """Return the most negative skin that the grid can give a well.

    A negative skin widens the well, to its radius times exp(-skin), and its cell must widen with
    it. That cell must stay small beside the distance to other wells, and beside the cone radius.
    """
    cone_radius = math.sqrt(aquifer.diffusivity * data.time.max())
    max_cell_size = min(nearest_well_distance(pump, data), cone_radius) / 4
    skin = math.log(_RADII_PER_CELL * (pump.radius or max_cell_size) / max_cell_size)
    return min(round(skin, 2), 0.0)


def _min_cell_sides(pump: Pump, pumps: Sequence[Pump], side: float, tolerance: float) -> np.ndarray:
    """Return the least sides, along x and y, of a well's cell that needs a square of `side`.

    Peaceman's radius depends only on the cell's diagonal. So if another pumped well is close along
    one axis, the cell may be narrow along that axis and long along the other.
    """
    gaps = abs(np.array([(other.x - pump.x, other.y - pump.y) for other in pumps]))
    # Wells that are in line with this one will share its row or column, and so do not crowd it.
    gaps = np.where(gaps > 2 * tolerance, gaps, np.inf).min(0)
    diagonal = math.sqrt(2) * side
    if gaps.min() < side and gaps.max() > diagonal:
        return np.where(gaps == gaps.max(), diagonal, 0.0)
    return np.full(2, side)


def _padding_cells(distance: float, inner_size: float, growth: float) -> int:
    """Return how many cells of padding put the boundary `distance` beyond the inner grid.

    Their sizes are a geometric series that starts from `inner_size * growth`.
    """
    count = math.log(1 + distance * (growth - 1) / inner_size / growth) / math.log(growth)
    # The head is fixed at the centre of the last cell, so half a cell more is needed.
    return math.ceil(count + 0.5)


def _design_grid(
    pumps: Sequence[Pump], data: Observations, aquifer: UniformAquifer, dz: float, coarseness: float
) -> WellGrid:
    """Design the grid, with the sizes of its cells scaled by `coarseness`."""
    pump_positions = [(pump.x, pump.y) for pump in pumps]
    wells = np.unique([*zip(data.x, data.y, strict=True), *pump_positions], axis=0)
    # There is a term for each reading and each earlier change of rate, with the time between them.
    terms = WellSuperposition(pumps, data)
    size_per_distance = _SIZE_PER_DISTANCE * coarseness
    cone_radius = math.sqrt(aquifer.diffusivity * terms.elapsed.max())
    site_extent = float(np.hypot(*np.ptp(wells, axis=0))) or cone_radius / 10
    max_size = coarseness * np.clip(
        _SIZE_PER_CONE_RADIUS * cone_radius,
        _SIZE_PER_SITE_EXTENT * site_extent / 2,
        _SIZE_PER_SITE_EXTENT * site_extent,
    )

    x_anchors = []
    y_anchors = []
    for pump in pumps:
        distance = min(nearest_well_distance(pump, data), site_extent)
        min_size = _RADII_PER_CELL * (pump.radius or 0)
        if pump.name in aquifer.skins:
            # A negative skin widens the well. Where there is room, allow for the skin to fall by 1.
            widened = min_size * math.exp(-aquifer.skins[pump.name])
            min_size = max(min_size, widened, min(math.e * widened, size_per_distance * distance))
        size = min(size_per_distance * distance, max_size)
        in_pumped_well = pump.readings_while_pumped(data)
        elapsed_times = terms.elapsed[in_pumped_well[terms.rows]]
        if len(elapsed_times):
            # Peaceman's correction holds only once the cone has passed the well's cell.
            earliest_cone_radius = math.sqrt(aquifer.diffusivity * elapsed_times.min())
            size = min(size, coarseness * earliest_cone_radius / 2)
        size = max(size, site_extent / 1e4)
        tolerance = _OFFSET_FRACTION * distance
        min_dx, min_dy = _min_cell_sides(pump, pumps, min_size, tolerance)
        x_anchors.append(_Anchor(pump.x, tolerance, size, min_dx))
        y_anchors.append(_Anchor(pump.y, tolerance, size, min_dy))
    x_edges = _cell_edges(_merge_close_anchors(x_anchors), wells[:, 0], size_per_distance, max_size)
    y_edges = _cell_edges(_merge_close_anchors(y_anchors), wells[:, 1], size_per_distance, max_size)

    # The edges are rounded, so that the case file has short numbers.
    smallest_size = min(np.diff(x_edges).min(), np.diff(y_edges).min())
    decimals = 2 - math.floor(math.log10(smallest_size / 2))
    x_edges = x_edges.round(decimals)
    y_edges = y_edges.round(decimals)
    dx = np.diff(x_edges).round(decimals)
    dy = np.diff(y_edges).round(decimals)
    x0, y0 = float(x_edges[0]), float(y_edges[0])
    inner = Grid(len(dx), len(dy), dx=dx.tolist(), dy=dy.tolist(), dz=dz, x0=x0, y0=y0)

    growth = round(1 + _PADDING_GROWTH * coarseness**0.3, 2)
    boundary_distance = max(_BOUNDARY_IN_CONE_RADII * cone_radius, 2 * site_extent)
    smallest_outer_size = min(*dx[[0, -1]], *dy[[0, -1]])
    padding = _padding_cells(boundary_distance, smallest_outer_size, growth)
    return WellGrid(inner, padding, growth)


def well_grid(
    pumps: Sequence[Pump], data: Observations, aquifer: UniformAquifer, dz: float
) -> WellGrid:
    """Design a grid of one layer, `dz` thick, with each pumped well at the centre of a cell.

    The design is refined or coarsened in small steps, so that most sites get 2,000 to 8,000 cells.

    Args:
        data: the drawdowns, whose places and times the grid must resolve.
        aquifer: the uniform aquifer that fits them.
    """
    coarseness = 1.0
    design = _design_grid(pumps, data, aquifer, dz, coarseness)
    while design.whole.size < _MIN_CELLS and coarseness > 1 / _MAX_COARSENESS:
        coarseness /= 1.1
        design = _design_grid(pumps, data, aquifer, dz, coarseness)
    max_cells = np.clip(_CELLS_TIMES_SERIES / len(data.series()), *_MAX_CELLS_RANGE)
    while design.whole.size > max_cells and coarseness < _MAX_COARSENESS:
        coarseness *= 1.05
        design = _design_grid(pumps, data, aquifer, dz, coarseness)
    return design
