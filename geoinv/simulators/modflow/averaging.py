"""Upscale properties from the regular grid of a geology to a MODFLOW model's cells.

The model's cells may be larger than the grid's, and of any shape. Each is sampled in two steps:

- In the vertical it is cut into "slabs", one for each layer of the grid that it overlaps.
- In plan, its "outline" (its polygon) is covered with a lattice of points as fine as the grid.

Every point of every slab takes the value of the grid cell that it falls in. These samples are then
averaged: arithmetically for storage and the like, and according to the direction of flow for
conductivity. All of it is done in PyTorch, for many members at once and differentiably.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.core.grid import Grid
from geoinv.simulators.modflow.mesh import Mesh, inside, rotated


class _GroupMeans:
    """Weighted means along a tensor's last axis, over the entries that share a label.

    The groups are in the order of their labels.

    Attributes:
        first_entries: `(group,)`, the index of each group's first entry.
        total_weights: `(group,)`, the sum of its entries' weights.
    """

    def __init__(self, labels: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        _, self.first_entries, groups = np.unique(labels, return_index=True, return_inverse=True)
        weights = np.broadcast_to(weights, groups.shape)
        self.total_weights = np.bincount(groups, weights)
        self._group_of_entry = groups
        self._shares = weights / self.total_weights[groups]

    def mean(self, values: Tensor) -> Tensor:
        """Return the arithmetic means `(..., group)` of values `(..., entry)`."""
        groups = torch.as_tensor(self._group_of_entry, device=values.device)
        means = values.new_zeros(*values.shape[:-1], len(self.total_weights))
        return means.index_add(-1, groups, values * values.new_tensor(self._shares))

    def harmonic_mean(self, values: Tensor) -> Tensor:
        return 1 / self.mean(1 / values)


def _index_within_group(sorted_labels: np.ndarray) -> np.ndarray:
    """Number the entries from 0 within each run of equal labels: 5, 5, 7 gives 0, 1, 0."""
    return np.arange(len(sorted_labels)) - sorted_labels.searchsorted(sorted_labels)


def _lattice_points(mesh: Mesh, outlines: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """Cover each outline with a lattice of points, along its model's axes and as fine as the grid.

    Returns four arrays `(point,)`: the index of each point's outline in `outlines`, its row and its
    column in that lattice, and the flat index of the cell of the grid's plan that it falls in.
    """
    low, high = (corner[outlines] for corner in mesh.boxes)
    cell_sizes = np.array([grid.dx, grid.dy])
    # The lattice's numbers of columns and rows, `(outline, 2)`.
    counts = np.ceil((high - low) / cell_sizes - 1e-6).astype(int).clip(1)
    spacing = (high - low) / counts
    owner = np.arange(len(outlines)).repeat(counts.prod(1))
    row, column = np.divmod(_index_within_group(owner), counts[owner, 0])
    offsets = low[owner] + (np.column_stack([column, row]) + 0.5) * spacing[owner]
    centres = mesh.centres[outlines[owner]]
    points = centres + rotated(offsets, mesh.angle[outlines[owner]])
    is_inside = inside(mesh.corners[outlines[owner]], points)
    # If every point misses a thin outline, the first one moves to the outline's centre.
    outline_is_missed = np.bincount(owner, is_inside) == 0
    is_moved = outline_is_missed[owner] & (row + column == 0)
    points[is_moved] = centres[is_moved]
    is_used = is_inside | is_moved
    ix, iy = np.floor((points[is_used] - (grid.x0, grid.y0)) / cell_sizes + 1e-9).astype(int).T
    plan_cell = np.ravel_multi_index((iy, ix), grid.shape[1:], mode="clip")
    return owner[is_used], row[is_used], column[is_used], plan_cell


def _strip_means(slab: np.ndarray, strip: np.ndarray) -> tuple[_GroupMeans, _GroupMeans]:
    """Return the means over the samples of each strip, and over the strips of each slab.

    A strip is one row, or one column, of a slab's lattice. Both arguments are `(sample,)`.
    """
    within = _GroupMeans(slab * (strip.max() + 1) + strip)
    across = _GroupMeans(slab[within.first_entries], within.total_weights)
    return within, across


class Averaging:
    """Averages from values on a grid, `(member, z, y, x)`, to model cells, `(member, cell)`.

    Args:
        cells: the cells of `mesh` that the results are for.
        slabs: three arrays `(slab,)`: the index in `cells` of the cell that each slab is part of,
            the grid's layer that it lies in, and its thickness.
        in_plan: if the grid has the model's own rows and columns, each outline's flat index in the
            grid's plan. An outline then needs only one point.

    Attributes:
        used: bool `(z, y, x)`, the grid's cells whose values reach the model.
        is_one_to_one: whether every model cell takes the value of a single cell of the grid.
    """

    def __init__(
        self,
        mesh: Mesh,
        grid: Grid,
        cells: np.ndarray,
        slabs: tuple[np.ndarray, np.ndarray, np.ndarray],
        in_plan: np.ndarray | None = None,
    ) -> None:
        cell_of_slab, layer_of_slab, slab_thickness = slabs
        outlines, outline_of_slab = np.unique(mesh.plan[cells[cell_of_slab]], return_inverse=True)
        if in_plan is None:
            outline_of_point, row, column, plan_cell = _lattice_points(mesh, outlines, grid)
        else:
            outline_of_point = np.arange(len(outlines))
            plan_cell = in_plan[outlines]
            row = column = np.zeros_like(outline_of_point)

        # A sample is one point in one slab. `slab` and `point` say which, for each sample.
        points_per_slab = np.bincount(outline_of_point)[outline_of_slab]
        slab = np.arange(len(cell_of_slab)).repeat(points_per_slab)
        first_point_of_slab = outline_of_point.searchsorted(outline_of_slab)
        point = first_point_of_slab[slab] + _index_within_group(slab)
        self._sampled_cells = layer_of_slab[slab] * grid.ny * grid.nx + plan_cell[point]

        self.used = np.zeros(grid.shape, bool)
        self.used.flat[self._sampled_cells] = True
        self.is_one_to_one = len(slab) == len(cells)
        self._within_slabs = _GroupMeans(slab)
        self._across_slabs = _GroupMeans(cell_of_slab, slab_thickness)
        self._rows = _strip_means(slab, row[point])
        self._columns = _strip_means(slab, column[point])

    def _samples(self, values: Tensor) -> Tensor:
        """Return the grid's values at the samples, `(member, sample)`."""
        return values.flatten(1)[:, torch.as_tensor(self._sampled_cells, device=values.device)]

    def mean(self, values: Tensor) -> Tensor:
        """Return each cell's arithmetic mean, by volume."""
        samples = self._samples(values)
        if self.is_one_to_one:
            return samples
        return self._across_slabs.mean(self._within_slabs.mean(samples))

    def conductivity(self, values: Tensor, axis: int) -> Tensor:
        """Return each cell's equivalent conductivity along z, y or x, which are `axis` 0, 1 and 2.

        Slabs act in series for vertical flow, and in parallel for horizontal flow. Within a slab,
        the horizontal value is the geometric mean of Cardwell and Parsons' bounds, so that a
        channel which crosses a cell still conducts along itself.
        """
        samples = self._samples(values)
        if self.is_one_to_one:
            return samples
        if axis == 0:
            return self._across_slabs.harmonic_mean(self._within_slabs.mean(samples))
        # Tubes are the strips that run along the flow, and slices those that lie across it.
        tubes, slices = (self._rows, self._columns) if axis == 2 else (self._columns, self._rows)
        within_tubes, across_tubes = tubes
        within_slices, across_slices = slices
        lower_bound = across_tubes.mean(within_tubes.harmonic_mean(samples))
        upper_bound = across_slices.harmonic_mean(within_slices.mean(samples))
        return self._across_slabs.mean((lower_bound * upper_bound).sqrt())
