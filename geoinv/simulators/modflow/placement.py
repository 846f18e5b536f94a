"""The regular grid on which a geology is drawn, and where that grid lies among a model's cells.

Priors draw fields on a regular grid, while a MODFLOW model's cells may have any shape. A
`Placement` builds such a grid for a region of the model, and maps between the two.

In plan, the grid either has the rows and columns of a DIS model, or is a north-up grid around the
cells. In the vertical, its layers either follow the model's layers, whatever their elevations, or
are level and of one thickness. The piece of a model cell that lies in one layer of the grid is
called a "slab", and a cell's polygon in plan view is its "outline".
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.simulators.modflow.averaging import Averaging
from geoinv.simulators.modflow.geometry import Geometry
from geoinv.simulators.modflow.mesh import Mesh
from geoinv.simulators.modflow.packages import Model
from geoinv.simulators.modflow.region import Region

# A grid whose cell size is chosen automatically has about this many cells in a layer at most.
_MAX_DEFAULT_CELLS_IN_PLAN = 256**2
# Level layers whose thickness is chosen automatically are at most this many.
_MAX_DEFAULT_LAYERS = 40
# More cells than this in a layer are refused.
_MAX_CELLS_IN_PLAN = 50_000_000

_Slabs = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each slab: the index of its cell among those filled, its grid layer, and its thickness."""


@checked
@dataclass(frozen=True, kw_only=True)
class GeologyGrid(Region):
    """Where a geology lies in a MODFLOW model, and the size of its cells."""

    cell: Annotated[
        float | tuple[float, float] | Literal["model"] | None,
        Key(
            "The size of the geology's cells, or `[dx, dy]`; or `model` for one in each cell of a "
            "DIS grid. Null is the model's smallest cell, or larger if a layer would have over "
            "65,536.",
            "m",
            above=0,
        ),
    ] = None
    dz: Annotated[
        float | None,
        Key(
            "The thickness of level layers of geology. Null follows the model's layers, unless "
            "several flow models have different ones.",
            "m",
            above=0,
        ),
    ] = None


def _north_up_grid(mesh: Mesh, cells: np.ndarray, cell_size: Any, coarsest: float) -> Grid:
    """Return a grid of one layer that covers the cells, with its axes to the east and north.

    Args:
        cell_size: one size or `(dx, dy)` in metres. None takes the smallest of the model's cells,
            or a multiple of it.
        coarsest: without a `cell_size`, that multiple may be as large as this many metres.
    """
    mesh.require_places("A field")
    outlines = np.unique(mesh.plan[cells])
    corners = mesh.corners[outlines]
    origin = corners.min((0, 1))
    extent = np.ptp(corners, axis=(0, 1))
    if cell_size is None:
        low, high = mesh.boxes
        model_sizes = (high - low)[outlines]
        cell_size = model_sizes.min(0)
        is_uneven = np.ptp(model_sizes, axis=0).max() > 1e-6 * cell_size.min()
        if is_uneven or mesh.angle.any():
            cell_size = np.full(2, cell_size.min())
        # A whole multiple keeps the two grids' edges together.
        finest_count = np.ceil(extent / cell_size - 1e-6).prod()
        least_multiple = math.sqrt(finest_count / _MAX_DEFAULT_CELLS_IN_PLAN)
        cell_size = cell_size * max(math.ceil(least_multiple - 1e-9), coarsest // cell_size.max())
    sizes = np.broadcast_to(cell_size, 2)
    counts = np.ceil(extent / sizes - 1e-6).clip(1)
    if counts.prod() > _MAX_CELLS_IN_PLAN:
        raise InputError(f"The geology would have {counts.prod():,.0f} cells. Give larger ones.")
    nx, ny = counts.astype(int).tolist()
    dx, dy = sizes.tolist()
    x0, y0 = origin.tolist()
    return Grid(nx, ny, 1, dx, dy, x0=x0, y0=y0)


def _default_level_thickness(mesh: Mesh, cells: np.ndarray) -> float | None:
    """Return a thickness for level layers, or None if the grid can follow the model's layers.

    It can if a layer's number means the same in every flow model, which is taken to be so when the
    models overlap in elevation and have equally many layers.
    """
    by_model = [cells[mesh.model[cells] == model] for model in np.unique(mesh.model[cells])]
    lowest_top = min(mesh.top[model_cells].max() for model_cells in by_model)
    highest_bottom = max(mesh.bottom[model_cells].min() for model_cells in by_model)
    layer_counts = {mesh.layer[model_cells].max() for model_cells in by_model}
    if lowest_top > highest_bottom and len(layer_counts) == 1:
        return None
    thinnest = min(np.median((mesh.top - mesh.bottom)[model_cells]) for model_cells in by_model)
    height = mesh.top[cells].max() - mesh.bottom[cells].min()
    return float(max(thinnest, height / _MAX_DEFAULT_LAYERS))


def _without_holes(mask: np.ndarray) -> np.ndarray:
    """Fill the small gaps in each layer of a mask `(z, y, x)`.

    The sample points of a rotated model pass over single cells of the grid, which would otherwise
    be holes in the geology.
    """
    from scipy.ndimage import binary_closing

    return mask | binary_closing(mask, np.ones((1, 3, 3)))


class Placement:
    """A regular grid laid over a region of a simulation. Lengths are in metres.

    In the methods, `labels` name the points in error messages.

    Args:
        geometry: the grid of a simulation with one DIS model, or None. If that is even and not
            rotated, the new grid has its rows and columns by default.
        settings: the region, and any sizes of cells that the user gave.
        flat: whether the grid has a single layer for all of the model's.
        coarsest: a size of cell that is fine enough, even if the model's cells are smaller.

    Attributes:
        grid: the regular grid.
        active: bool `(z, y, x)`, the part of the grid that lies in the region.
        cells: the indices of the model's cells that the grid fills.
        averaging: takes values from the grid to those cells.
        by_cells: whether the grid has the model's columns and rows, and the coordinates of
            `geometry`.
        is_whole: whether it has the model's layers too, and fills all of them.
        is_level: whether its layers are level, and do not follow the model's.
    """

    def __init__(
        self,
        flows: Sequence[Model],
        mesh: Mesh,
        geometry: Geometry | None,
        settings: GeologyGrid,
        *,
        flat: bool = False,
        coarsest: float = 0.0,
    ) -> None:
        self._mesh = mesh
        self.cells = np.flatnonzero(settings.cells(flows, mesh))
        if settings.cell == "model" and not geometry:
            raise InputError("cell: model needs one flow model, on a DIS grid. Give a size.")
        is_upright = geometry and geometry.is_upright
        takes_model_cells = settings.cell == "model" or (settings.cell is None and is_upright)
        self._geometry = geometry if takes_model_cells else None
        self.by_cells = self._geometry is not None
        self._dz = None if flat else settings.dz or _default_level_thickness(mesh, self.cells)
        self.is_level = self._dz is not None
        self.is_whole = self.by_cells and settings.is_everywhere and not (self._dz or flat)

        if self._geometry:
            plan = self._geometry.grid
            # The model's rows run southwards, and the grid's northwards.
            plan_cell_of_outline = np.arange(plan.ny * plan.nx).reshape(plan.ny, -1)[::-1].ravel()
        else:
            plan = _north_up_grid(mesh, self.cells, settings.cell, coarsest)
            plan_cell_of_outline = None
            if geometry and not settings.cell and plan.shape[1:] == geometry.grid.shape[1:]:
                # A file's shape tells which of the two grids it is for, so they must differ.
                plan = replace(plan, nx=plan.nx + 1)

        # The numbers of the model's layers that the grid may follow, from the bottom up.
        self._layers = np.unique(mesh.layer[self.cells])[::-1]
        if self.by_cells and settings.layers is None:
            self._layers = np.arange(plan.nz, 0, -1)
        if self._dz:
            self.grid, slabs = self._with_level_layers(plan, self._dz)
        else:
            self.grid, slabs = self._with_model_layers(plan, flat)
        self.averaging = Averaging(mesh, self.grid, self.cells, slabs, plan_cell_of_outline)
        self.active = self.averaging.used if self.by_cells else _without_holes(self.averaging.used)

    def _grid_layer(self, cells: Any) -> Any:
        """Return the z index of each model cell, in a grid that follows the model's layers."""
        return (-self._layers).searchsorted(-self._mesh.layer[cells])

    def _with_model_layers(self, plan: Grid, flat: bool) -> tuple[Grid, _Slabs]:
        """Return the grid with a layer for each of the model's, and one slab for each cell.

        Its elevations are only nominal: the cells' mean thickness, and the lowest layer's mean
        bottom.
        """
        mesh, cells = self._mesh, self.cells
        layer = self._grid_layer(cells)
        slabs = np.arange(len(cells)), np.zeros_like(layer) if flat else layer, np.ones(len(cells))
        if self.by_cells and not flat and len(self._layers) == plan.nz:
            return plan, slabs
        z0 = float(mesh.bottom[cells[layer == layer.min()]].mean())
        dz = float((mesh.top - mesh.bottom)[cells].mean())
        return replace(plan, nz=1 if flat else len(self._layers), dz=dz, z0=z0), slabs

    def _with_level_layers(self, plan: Grid, dz: float) -> tuple[Grid, _Slabs]:
        """Return the grid with level layers `dz` thick, and the cells' slabs in those layers."""
        top, bottom = self._mesh.top[self.cells], self._mesh.bottom[self.cells]
        z0 = float(bottom.min())
        grid = replace(plan, nz=max(1, math.ceil((top.max() - z0) / dz - 1e-6)), dz=dz, z0=z0)
        lowest_layer = np.floor((bottom - z0) / dz + 1e-9).astype(int).clip(0, grid.nz - 1)
        slabs_per_cell = (np.ceil((top - z0) / dz - 1e-6).astype(int) - lowest_layer).clip(1)
        cell_of_slab = np.arange(len(top)).repeat(slabs_per_cell)
        index_in_cell = np.arange(len(cell_of_slab)) - cell_of_slab.searchsorted(cell_of_slab)
        layer = lowest_layer[cell_of_slab] + index_in_cell
        layer_bottom = z0 + layer * dz
        slab_top = np.minimum(top[cell_of_slab], layer_bottom + dz)
        slab_bottom = np.maximum(bottom[cell_of_slab], layer_bottom)
        return grid, (cell_of_slab, layer, (slab_top - slab_bottom).clip(1e-9 * dz))

    def on_map(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert points from the grid's coordinates to the model's map coordinates."""
        return self._geometry.on_map(x, y) if self._geometry else (x, y)

    def in_plan(self, table: Any, labels: Sequence[str]) -> Any:
        """Return a data frame with its `x` and `y` converted from the map to the grid."""
        if not (self._geometry and "x" in table and "y" in table):
            return table
        return table.assign(**self._geometry.in_plan(table["x"], table["y"], labels))

    def levels(self, x: Any, y: Any, labels: Sequence[str]) -> np.ndarray:
        """Return the real elevations between the layers at boreholes, `(point, bound)` ascending.

        They are the model's layers, or the grid's level ones cut off at the model's top and bottom.
        """
        levels = self._mesh.levels(list(x), list(y), labels)
        return self.grid.edges()[0].clip(levels[:, :1], levels[:, -1:]) if self._dz else levels

    def located(self, table: Any, labels: Sequence[str]) -> Any:
        """Return a data frame with its `x`, `y` and `z` converted from the map to the grid.

        Rows beyond the geology's layers and zones are left out, with a warning. If the grid follows
        the model's layers, a `z` moves to the middle of its layer of the grid.
        """
        if self.is_whole and self._geometry and self._geometry.is_regular:
            return table
        mesh, grid = self._mesh, self.grid
        is_filled = np.zeros(len(mesh.top), bool)
        is_filled[self.cells] = True
        z = np.array(table["z"] if "z" in table else np.full(len(table), np.nan), float)
        in_geology = np.ones(len(table), bool)
        for row, (x, y) in enumerate(zip(table["x"], table["y"], strict=True)):
            if np.isnan(x):
                continue
            has_z = not np.isnan(z[row])
            cells = mesh.column(x, y, labels[row])
            if has_z:
                cells = mesh.at(cells, z[row], labels[row])[:1]
            in_geology[row] = self.is_whole or is_filled[cells].any()
            if has_z and not self._dz:
                z[row] = grid.z0 + (self._grid_layer(cells[0]) + 0.5) * grid.dz
        if not in_geology.all():
            skipped_count = (~in_geology).sum()
            message = f"Skipped: {skipped_count} point(s) outside the geology's layers and zones."
            warnings.warn(message, GeoinvWarning, stacklevel=3)
        converted = self.in_plan(table.assign(z=z) if "z" in table else table, labels)
        return converted if in_geology.all() else converted[in_geology]
