"""A rectangular grid as a mesh, perhaps with uneven layers, and what lies where in it.

Cells are numbered as the grid's flattened `(z, y, x)`, so layer 1, the top, comes last. A *column*
is the cells above one another, numbered as the flattened `(y, x)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, Map, checked
from geoinv.forward.groundwater.mesh import (
    Cells,
    Faces,
    FlowMesh,
    LevelGrid,
    Mean,
    Storage,
    Wetting,
)


def cell_volumes(grid: Grid) -> np.ndarray:
    """Return the volumes `(z, y, x)` of a grid's cells, in m³."""
    dz, dy, dx = np.ix_(*grid.sizes())
    return dz * dy * dx


def plan_areas(grid: Grid) -> np.ndarray:
    """Return the areas `(y, x)` of a grid's columns, in m²."""
    return np.outer(*grid.sizes()[1:])


def plan_values(grid: Grid, name: str, value: Any) -> np.ndarray:
    """Return a number or a map as `(y, x)`, and refuse one that differs between layers."""
    values = grid.array(name, value)
    if not np.array_equal(values, values[:1].repeat(len(values), 0), equal_nan=True):
        raise InputError(f"{name} differs between layers. Give a number, or a map in plan.")
    return values[0]


def checked_path(name: str, path: Any) -> np.ndarray:
    """Return a course in plan as `(point, 2)` x and y, or refuse it by that name."""
    try:
        points = np.array(path, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[1:] != (2,) or not (np.isfinite(points).all() and np.ptp(points, 0).any()):
        raise InputError(f"{name}.path needs two or more different points, as [[x, y], [x, y]].")
    return points


def distances_along(path: np.ndarray) -> np.ndarray:
    """Return how far each point of a path `(point, 2)` lies along it."""
    return np.append(0, np.hypot(*np.diff(path, axis=0).T).cumsum())


@checked
@dataclass(frozen=True)
class Layers:
    """Uneven or sloping layers, in place of the grid's `z0` and `dz`.

    Each surface is an elevation in m: a number, or a map `(y, x)`.
    """

    top: Annotated[
        Any, Key("Of the first layer: a number or a grid file.", "m", written=Map | None)
    ]
    bottoms: Annotated[
        Sequence[Any],
        Key(
            "Of each of the grid's layers, from the top down: numbers or grid files.",
            "m",
            written=list[Map] | None,
        ),
    ]

    def surfaces(self, grid: Grid, active: np.ndarray) -> np.ndarray:
        """Return the elevations `(z + 1, y, x)` between the layers, from the bottom up."""
        count = len(self.bottoms) if np.iterable(self.bottoms) else "no"
        if count != grid.nz:
            raise InputError(
                f"layers.bottoms has {count} entries, but the grid has {grid.nz} layer(s)."
            )
        downward = [plan_values(grid, "A surface of layers", s) for s in (self.top, *self.bottoms)]
        surfaces = np.array(downward[::-1])
        with np.errstate(invalid="ignore"):
            thickness = np.diff(surfaces, axis=0)
        thin = active & ~(np.isfinite(thickness) & (thickness > 0))
        if thin.any():
            z, y, x = np.argwhere(thin)[-1]
            centres = grid.coordinates()
            raise InputError(
                f"layers: layer {grid.nz - z} has no thickness in {thin[z].sum()} active cell(s), "
                f"as at x = {centres['x'][x]:g}, y = {centres['y'][y]:g}. Give the bottoms from "
                "the top down, or make those cells inactive."
            )
        return np.nan_to_num(surfaces)


class GridMesh(FlowMesh):
    """The mesh of a grid. Its cells and faces are listed only when asked for, as they are large.

    Attributes:
        surfaces: the elevations `(z + 1, y, x)` between the layers, from the bottom up.
        has_level_layers: whether those are the grid's own.
    """

    def __init__(
        self, grid: Grid, active: np.ndarray, layers: Layers | None, has_water_table: bool
    ) -> None:
        self.grid = grid
        self.active = active.ravel()
        self.has_water_table = has_water_table
        self.has_level_layers = layers is None
        if layers is None:
            self.level_grid = LevelGrid(grid)
            levels = grid.edges()[0][:, None, None]
            self.surfaces = np.broadcast_to(levels, (grid.nz + 1, grid.ny, grid.nx))
        else:
            self.level_grid = "uneven or sloping layers"
            self.surfaces = layers.surfaces(grid, active)

    @property
    def columns(self) -> int:
        """Return the number of columns, which is also that of the cells in a layer."""
        return self.grid.nx * self.grid.ny

    def bottoms(self, cells: np.ndarray) -> np.ndarray:
        return self.surfaces.flat[cells]

    def tops(self, cells: np.ndarray) -> np.ndarray:
        return self.surfaces.flat[cells + self.columns]

    def areas(self, cells: np.ndarray) -> np.ndarray:
        return plan_areas(self.grid).flat[cells % self.columns]

    @cached_property
    def cells(self) -> Cells:  # type: ignore[override]
        top = self.surfaces[1:].ravel()
        storage = Storage.WET_PART if self.has_water_table else Storage.CONFINED
        return Cells(
            active=self.active,
            top=top,
            wet_top=top,
            bottom=self.surfaces[:-1].ravel(),
            area=self.areas(np.arange(self.size)),
            convertible=np.full(self.size, self.has_water_table),
            must_stay_wet=np.zeros(self.size, bool),
            storage=np.full(self.size, storage),
        )

    @cached_property
    def faces(self) -> Faces:  # type: ignore[override]
        """Return the faces across z, then y, then x, each with its higher-numbered cell first.

        A water table's conductance follows the upstream cell, as under MODFLOW's NEWTON.
        """
        numbers = np.arange(self.size).reshape(self.grid.shape)
        dz, dy, dx = (np.broadcast_to(s, numbers.shape).ravel() for s in np.ix_(*self.grid.sizes()))
        by_axis = []
        for axis, (length, width) in enumerate([(dz, dy * dx), (dy, dx), (dx, dy)]):
            along = np.moveaxis(numbers, axis, 0)
            ends = np.column_stack([along[1:].ravel(), along[:-1].ravel()])
            law = (Mean.HARMONIC, Wetting.UPSTREAM) if axis else (Mean.VERTICAL, Wetting.NEITHER)
            by_axis.append(
                Faces.of(ends, length[ends] / 2, width[ends[:, 0]], np.eye(3)[axis], *law)
            )
        return Faces.joined(by_axis)

    @cached_property
    def highest_cells(self) -> np.ndarray:
        """Return the highest active cell of each column that has one."""
        active = self.active.reshape(self.grid.nz, -1)
        columns = np.flatnonzero(active.any(0))
        return (self.grid.nz - 1 - active[::-1].argmax(0))[columns] * self.columns + columns

    def cells_in_columns(
        self, columns: np.ndarray, elevations: np.ndarray, layer: int | None
    ) -> np.ndarray:
        """Return each column's active cell in that layer, or else that nearest to an elevation.

        It is -1 for a column that has no such cell.
        """
        active = self.active.reshape(self.grid.nz, -1)[:, columns]
        surfaces = self.surfaces.reshape(self.grid.nz + 1, -1)[:, columns]
        if layer is not None:
            active = active & (np.arange(self.grid.nz, 0, -1) == layer)[:, None]
        distance = np.maximum(surfaces[:-1] - elevations, elevations - surfaces[1:])
        nearest = np.where(active, distance, np.inf).argmin(0)
        return np.where(active.any(0), nearest * self.columns + columns, -1)

    def pieces_of(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut a path `(point, 2)` at the cells' edges, and drop what lies off the grid.

        Returns each piece's column, its length, and how far along the path its middle lies.
        """
        _, y_edges, x_edges = self.grid.edges()
        reached = distances_along(path)
        cuts = [reached]
        for k in range(len(path) - 1):
            for edges, (start, end) in zip((x_edges, y_edges), path[k : k + 2].T, strict=True):
                crossed = edges[(edges - start) * (edges - end) < 0]
                share = (crossed - start) / (end - start)
                cuts.append(reached[k] + share * (reached[k + 1] - reached[k]))
        stops = np.unique(np.concatenate(cuts))
        lengths = np.diff(stops)
        middles = (stops[1:] + stops[:-1]) / 2
        x, y = (np.interp(middles, reached, coordinate) for coordinate in path.T)
        inside = (x_edges[0] <= x) & (x <= x_edges[-1]) & (y_edges[0] <= y) & (y <= y_edges[-1])
        inside &= lengths > 1e-9 * reached[-1]
        row = y_edges[1:-1].searchsorted(y, "right")
        columns = row * self.grid.nx + x_edges[1:-1].searchsorted(x, "right")
        return columns[inside], lengths[inside], middles[inside]

    def faces_across(self, path: np.ndarray, layers: Sequence[int] | None) -> np.ndarray:
        """Return the faces between active cells whose centres lie on either side of a path."""
        z, y, x = np.unravel_index(self.faces.ends, self.grid.shape)
        centres = self.grid.coordinates()
        # Points are complex numbers. A nudge, so that a path through a centre leaves no gap.
        nudge = 1e-6 * self.grid.sizes()[2].min() * (1 + 0.618j)
        ends = centres["x"][x] + 1j * centres["y"][y] + nudge
        points = path @ [1, 1j]
        crossed = np.zeros(len(ends), bool)
        for segment in np.column_stack([points[:-1], points[1:]]):
            cell_side = ((ends - segment[0]) * np.diff(segment).conj()).imag > 0
            path_side = ((segment - ends[:, :1]) * np.diff(ends).conj()).imag > 0
            crossed ^= (cell_side[:, 0] != cell_side[:, 1]) & (path_side[:, 0] != path_side[:, 1])
        if layers:
            crossed &= np.isin(self.grid.nz - z[:, 0], layers)
        return np.flatnonzero(crossed & self.active[self.faces.ends].all(1))

    def column_at(self, x: float, y: float, label: str) -> np.ndarray:
        """Return the cells at a place, from the bottom up."""
        lowest = self.grid.cells([x], [y], self.grid.z0, [label])
        return lowest + self.columns * np.arange(self.grid.nz)

    def cells_at(
        self,
        x: float,
        y: float,
        label: str,
        z: float = np.nan,
        layer: float = np.nan,
        screen: Sequence[float] = (np.nan, np.nan),
    ) -> np.ndarray:
        """Return the active cell at an elevation or in a layer, or those that a screen crosses.

        The screen is its bottom and top. Whatever is not known is NaN.
        """
        layers = self.grid.nz
        cells = self.column_at(x, y, label)
        bottom, top = self.bottoms(cells), self.tops(cells)
        low, high = screen
        if low == high:
            z = low
        chosen = self.active[cells]
        if not np.isnan(layer):
            chosen &= np.arange(layers, 0, -1) == layer
        if layers > 1 and not np.isnan(z):
            chosen &= (bottom <= z) & (z <= top)
        elif low < high:
            chosen &= (bottom < high) & (low < top)
        elif layers > 1 and np.isnan(layer):
            raise InputError(f"{label} needs a layer or an elevation, since the grid has {layers}.")
        if not chosen.any():
            raise InputError(
                f"{label} lies in no active cell. The layers there reach from {bottom[0]:g} to "
                f"{top[-1]:g} m, and layer 1 is the top. Move or remove it."
            )
        return cells[chosen] if low < high and np.isnan(z) else cells[chosen][-1:]
