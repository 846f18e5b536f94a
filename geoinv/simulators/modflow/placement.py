"""The geology's own grid, and where it lies among a model's cells."""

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

_MOST_IN_PLAN, _MOST_LAYERS, _MOST_CELLS = 256**2, 40, 50_000_000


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


def _plan(mesh: Mesh, cells: np.ndarray, cell: Any, coarsest: float) -> Grid:
    """North-up, around those cells."""
    mesh.require_places("A field")
    outlines = np.unique(mesh.plan[cells])
    corners, (low, high) = mesh.corners[outlines], mesh.boxes
    start, extent = corners.min((0, 1)), np.ptp(corners, axis=(0, 1))
    if cell is None:
        cell = (high - low)[outlines].min(0)
        if np.ptp((high - low)[outlines], axis=0).max() > 1e-6 * cell.min() or mesh.angle.any():
            cell = np.full(2, cell.min())
        # A whole multiple keeps the two grids' edges together.
        fewest = math.sqrt(np.ceil(extent / cell - 1e-6).prod() / _MOST_IN_PLAN)
        cell = cell * max(math.ceil(fewest - 1e-9), coarsest // cell.max())
    sizes = np.broadcast_to(cell, 2)
    if (counts := np.ceil(extent / sizes - 1e-6).clip(1)).prod() > _MOST_CELLS:
        raise InputError(f"The geology would have {counts.prod():,.0f} cells. Give larger ones.")
    (nx, ny), (dx, dy), (x0, y0) = counts.astype(int).tolist(), sizes.tolist(), start.tolist()
    return Grid(nx, ny, 1, dx, dy, x0=x0, y0=y0)


def _level_thickness(mesh: Mesh, cells: np.ndarray) -> float | None:
    """None if a layer's number means the same in every model."""
    groups = [cells[mesh.model[cells] == k] for k in np.unique(mesh.model[cells])]
    overlap = min(mesh.top[own].max() for own in groups) > max(mesh.bottom[g].min() for g in groups)
    if overlap and len({mesh.layer[own].max() for own in groups}) == 1:
        return None
    finest = min(np.median((mesh.top - mesh.bottom)[own]) for own in groups)
    return float(max(finest, (mesh.top[cells].max() - mesh.bottom[cells].min()) / _MOST_LAYERS))


class Placement:
    """
    Args:
        geometry: of a DIS model, whose cells the grid has if it is even and not rotated.
        flat: one layer for all of the model's.
        coarsest: a size of cell that is fine enough, in metres.

    Attributes:
        cells: the model's cells that the grid fills.
        by_cells: the grid has the model's columns and rows, and the coordinates of `geometry`.
        is_whole: it has the model's layers too, and fills all of them.
    """

    def __init__(
        self,
        flows: Sequence[Model],
        mesh: Mesh,
        geometry: Geometry | None,
        keys: GeologyGrid,
        *,
        flat: bool = False,
        coarsest: float = 0.0,
    ) -> None:
        self._mesh, self.cells = mesh, np.flatnonzero(keys.cells(flows, mesh))
        if keys.cell == "model" and not geometry:
            raise InputError("cell: model needs one flow model, on a DIS grid. Give a size.")
        fits = geometry and geometry.is_upright
        own = geometry if keys.cell == "model" or (keys.cell is None and fits) else None
        self._geometry, self.by_cells = own, own is not None
        self._dz = None if flat else keys.dz or _level_thickness(mesh, self.cells)
        self.is_level = self._dz is not None
        self.is_whole = self.by_cells and keys.is_everywhere and not (self._dz or flat)
        plan, in_plan = own.grid if own else _plan(mesh, self.cells, keys.cell, coarsest), None
        if geometry and not (own or keys.cell) and plan.shape[1:] == geometry.grid.shape[1:]:
            plan = replace(plan, nx=plan.nx + 1)  # A file's shape tells which grid it is for.
        if own:
            in_plan = np.arange(plan.ny * plan.nx).reshape(plan.ny, -1)[::-1].ravel()
        self._layers = np.unique(mesh.layer[self.cells])[::-1]
        if self.by_cells and keys.layers is None:
            self._layers = np.arange(plan.nz, 0, -1)
        self.grid, slabs = self._level(plan, self._dz) if self._dz else self._following(plan, flat)
        self.averaging = Averaging(mesh, self.grid, self.cells, slabs, in_plan)
        self.active = self.averaging.used if self.by_cells else self._filled(self.averaging.used)

    def _filled(self, used: np.ndarray) -> np.ndarray:
        """A rotated lattice passes over single cells, which would be holes in the geology."""
        from scipy.ndimage import binary_closing

        return used | binary_closing(used, np.ones((1, 3, 3)))

    def _following(self, plan: Grid, flat: bool) -> tuple[Grid, Any]:
        mesh, cells = self._mesh, self.cells
        layer, thickness = (-self._layers).searchsorted(-mesh.layer[cells]), mesh.top - mesh.bottom
        slabs = np.arange(len(cells)), layer * (not flat), np.ones(len(cells))
        if self.by_cells and not flat and len(self._layers) == plan.nz:
            return plan, slabs
        z0, dz = (
            float(mesh.bottom[cells[layer == layer.min()]].mean()),
            float(thickness[cells].mean()),
        )
        return replace(plan, nz=1 if flat else len(self._layers), dz=dz, z0=z0), slabs

    def _level(self, plan: Grid, dz: float) -> tuple[Grid, Any]:
        top, bottom = self._mesh.top[self.cells], self._mesh.bottom[self.cells]
        z0 = float(bottom.min())
        grid = replace(plan, nz=max(1, math.ceil((top.max() - z0) / dz - 1e-6)), dz=dz, z0=z0)
        first = np.floor((bottom - z0) / dz + 1e-9).astype(int).clip(0, grid.nz - 1)
        counts = (np.ceil((top - z0) / dz - 1e-6).astype(int) - first).clip(1)
        owner = np.arange(len(top)).repeat(counts)
        layer = first[owner] + np.arange(len(owner)) - owner.searchsorted(owner)
        low = z0 + layer * dz
        thickness = np.minimum(top[owner], low + dz) - np.maximum(bottom[owner], low)
        return grid, (owner, layer, thickness.clip(1e-9 * dz))

    def on_map(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._geometry.on_map(x, y) if self._geometry else (x, y)

    def in_plan(self, table: Any, labels: Sequence[str]) -> Any:
        """The table, with its `x` and `y` in the grid."""
        if not (self._geometry and "x" in table and "y" in table):
            return table
        return table.assign(**self._geometry.in_plan(table["x"], table["y"], labels))

    def levels(self, x: Any, y: Any, labels: Sequence[str]) -> np.ndarray:
        """`(point, bound)` elevations between the layers at boreholes, ascending."""
        levels = self._mesh.levels(list(x), list(y), labels)
        return self.grid.edges()[0].clip(levels[:, :1], levels[:, -1:]) if self._dz else levels

    def located(self, table: Any, labels: Sequence[str]) -> Any:
        """The table, with `x`, `y` and `z` in the grid. Rows beyond the geology are left out."""
        if self.is_whole and self._geometry and self._geometry.is_regular:
            return table
        mesh, grid, filled = self._mesh, self.grid, np.zeros(len(self._mesh.top), bool)
        filled[self.cells] = True
        z = np.array(table["z"] if "z" in table else np.full(len(table), np.nan), float)
        kept = np.ones(len(table), bool)
        for row, (x, y) in enumerate(zip(table["x"], table["y"], strict=True)):
            if np.isnan(x):
                continue
            cells = mesh.column(x, y, labels[row])
            cells = cells if np.isnan(z[row]) else mesh.at(cells, z[row], labels[row])[:1]
            kept[row] = self.is_whole or filled[cells].any()
            if not (self._dz or np.isnan(z[row])):
                layer = (-self._layers).searchsorted(-mesh.layer[cells[0]])
                z[row] = grid.z0 + (layer + 0.5) * grid.dz
        if not kept.all():
            message = f"Skipped: {(~kept).sum()} point(s) outside the geology's layers and zones."
            warnings.warn(message, GeoinvWarning, stacklevel=3)
        moved = self.in_plan(table.assign(z=z) if "z" in table else table, labels)
        return moved if kept.all() else moved[kept]
