"""A structured (DIS) MODFLOW grid, and the regular grid that stands in for it.

geoinv's priors work on a regular grid, with cells of one size and axes that point east and north.
The stand-in has the same layers, rows and columns as the model, with their mean sizes. The two have
the same coordinates too, unless the model's grid is rotated or uneven; `Geometry` then converts
points between them. "Real" or map coordinates are those in which the model is georeferenced.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.simulators.modflow.mesh import Mesh, rotated
from geoinv.simulators.modflow.packages import Model


def ascending(values: Any) -> np.ndarray:
    """Flip an array between MODFLOW's `(layer, row, column)` and `(z, y, x)`, in either direction.

    MODFLOW's layers run downwards and its rows southwards, while z and y ascend.
    """
    return np.asarray(values)[..., ::-1, ::-1, :]


def _are_even(sizes: np.ndarray) -> bool:
    """Return whether the sizes are all the same, to one part in a million."""
    return np.ptp(sizes) < 1e-6 * sizes.max()


class Geometry:
    """The grid of a simulation that has one flow model, on DIS. Lengths are in metres.

    Args:
        mesh: the model's cells in real space.
        metres: the length of the model's unit, in metres.

    Attributes:
        grid: the regular stand-in, which begins at the model's lower left corner.
        sized_grid: `grid` with the model's true widths of columns and rows.
        active: bool `(z, y, x)`, the active cells.
        is_flat: whether the layers are level, and all of one thickness.
        is_upright: whether `grid` has the model's x and y: it is even in plan and not rotated.
        is_regular: whether it is both flat and upright, so that `grid` is the model's grid exactly.
    """

    def __init__(self, model: Model, mesh: Mesh, metres: float) -> None:
        shape = model.shape
        _, row_count, column_count = shape
        column_widths = metres * model.dis.array("delr", column_count)
        row_widths = metres * model.dis.array("delc", row_count)
        # Distances of the cells' edges from the lower left corner, along the model's x and y.
        self._edges = [
            np.append(0, widths.cumsum()) for widths in (column_widths, row_widths[::-1])
        ]
        # The origin is the last corner, the lower left, of the first cell in the last row.
        self._origin = mesh.corners[-column_count, 3].tolist()
        self._angle = float(mesh.angle[0])
        x0, y0 = self._origin

        # The elevations between the layers, `(z + 1, y, x)`.
        surfaces = ascending(
            np.concatenate([mesh.top.reshape(shape)[:1], mesh.bottom.reshape(shape)])
        )
        thickness = np.diff(surfaces, axis=0)
        self.active = ascending(mesh.active.reshape(shape))
        active_in_plan = self.active.any(0)
        self.grid = Grid(
            nx=len(column_widths),
            ny=len(row_widths),
            nz=len(self.active),
            dx=float(column_widths.mean()),
            dy=float(row_widths.mean()),
            dz=float(thickness[self.active].mean()),
            x0=x0,
            y0=y0,
            z0=float(surfaces[0][active_in_plan].mean()),
        )

        is_level = np.ptp(surfaces[:, active_in_plan], axis=1).max() < 1e-6 * self.grid.dz
        even_columns = _are_even(column_widths)
        even_rows = _are_even(row_widths)
        self.is_flat = is_level and _are_even(thickness[:, active_in_plan])
        self.is_upright = bool(even_columns and even_rows) and not self._angle
        self.is_regular = self.is_flat and self.is_upright
        self.sized_grid = replace(
            self.grid,
            dx=self.grid.dx if even_columns else column_widths,
            dy=self.grid.dy if even_rows else row_widths[::-1],
        )

    def on_map(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert points from `grid` to real coordinates. A point beyond the grid stays beyond."""
        if self.is_upright:
            return x, y
        grid = self.grid
        model_offsets = []
        for offsets, edges, cell_size in zip(
            (x - grid.x0, y - grid.y0), self._edges, (grid.dx, grid.dy), strict=True
        ):
            regular_edges = cell_size * np.arange(len(edges))
            # Interpolating the shift, and not the position, leaves outside points outside.
            model_offsets.append(offsets + np.interp(offsets, regular_edges, edges - regular_edges))
        east, north = rotated(np.stack(model_offsets, axis=-1), self._angle).T
        return east + grid.x0, north + grid.y0

    def in_plan(self, x: Any, y: Any, labels: Sequence[str]) -> dict[str, np.ndarray]:
        """Convert points from real coordinates to the `x` and `y` of `grid`. NaN stays NaN.

        Args:
            labels: each point's name, for the message if it is off a rotated or uneven grid.
        """
        points = np.column_stack([x, y]).astype(float)
        grid = self.grid
        if not self.is_upright:
            model_offsets = rotated(points - self._origin, -self._angle).T
            for axis, (offsets, edges) in enumerate(zip(model_offsets, self._edges, strict=True)):
                outside = (offsets < -1e-6) | (offsets > edges[-1] + 1e-6)
                if outside.any():
                    raise InputError(
                        f"{labels[outside.argmax()]} is off the MODFLOW grid, whose corner is at "
                        f"x = {grid.x0:.10g}, y = {grid.y0:.10g} m. Correct the point."
                    )
                offsets_in_cells = np.interp(offsets, edges, np.arange(len(edges)))
                points[:, axis] = self._origin[axis] + offsets_in_cells * (grid.dx, grid.dy)[axis]
        return {"x": points[:, 0], "y": points[:, 1]}
