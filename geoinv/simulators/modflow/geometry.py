"""A structured MODFLOW grid, and the regular grid that stands in for it.

The two have the same cells. They have the same coordinates too, unless the model's grid is
rotated or uneven.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.simulators.modflow.mesh import Mesh, turned
from geoinv.simulators.modflow.packages import Model


def ascending(values: Any) -> np.ndarray:
    """Between `(layer, row, column)` and `(z, y, x)`, in either direction."""
    return np.asarray(values)[..., ::-1, ::-1, :]


class Geometry:
    """Of a simulation with one flow model, on DIS. Lengths are in metres.

    Attributes:
        sized_grid: `grid` with the model's own widths of columns and rows.
        is_flat: whether the layers are level, and all of one thickness.
        is_upright: whether `grid` has the model's x and y.
    """

    def __init__(self, model: Model, mesh: Mesh, metres: float) -> None:
        shape, dis = model.shape, model.dis
        along_x, along_y = (
            metres * dis.array("delr", shape[2]),
            metres * dis.array("delc", shape[1]),
        )
        self._edges = [np.append(0, widths.cumsum()) for widths in (along_x, along_y[::-1])]
        self._levels = ascending(
            np.concatenate([mesh.top.reshape(shape)[:1], mesh.bottom.reshape(shape)])
        )
        self._origin, self._angle = mesh.corners[-shape[2], 3].tolist(), float(mesh.angle[0])
        x0, y0 = self._origin
        self.active = ascending(mesh.active.reshape(shape))
        thickness, used = np.diff(self._levels, axis=0), self.active.any(0)
        self.grid = Grid(
            len(along_x),
            len(along_y),
            len(self.active),
            float(along_x.mean()),
            float(along_y.mean()),
            float(thickness[self.active].mean()),
            x0,
            y0,
            float(self._levels[0][used].mean()),
        )
        level = np.ptp(self._levels[:, used], axis=1).max() < 1e-6 * self.grid.dz
        even = [np.ptp(own) < 1e-6 * own.max() for own in (along_x, along_y, thickness[:, used])]
        self.is_flat, self.is_upright = level and even[2], all(even[:2]) and not self._angle
        self.is_regular = self.is_flat and self.is_upright
        self.sized_grid = replace(
            self.grid,
            dx=self.grid.dx if even[0] else along_x,
            dy=self.grid.dy if even[1] else along_y[::-1],
        )

    def on_map(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `grid` to real coordinates. A point beyond it stays beyond."""
        if self.is_upright:
            return x, y
        along, grid = [], self.grid
        for own, edges, size in zip(
            (x - grid.x0, y - grid.y0), self._edges, (grid.dx, grid.dy), strict=True
        ):
            regular = size * np.arange(len(edges))
            along.append(own + np.interp(own, regular, edges - regular))
        east, north = turned(np.stack(along, axis=-1), self._angle).T
        return east + grid.x0, north + grid.y0

    def in_sized_grid(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From real coordinates to those of `sized_grid`, which is not rotated."""
        if not self._angle:
            return x, y
        east, north = turned(np.column_stack([x, y]) - self._origin, -self._angle).T
        return east + self._origin[0], north + self._origin[1]

    def in_plan(self, x: Any, y: Any, labels: Sequence[str]) -> dict[str, np.ndarray]:
        """From real coordinates to the `x` and `y` of `grid`. NaN stays NaN."""
        points, grid = np.column_stack([x, y]).astype(float), self.grid
        if not self.is_upright:
            moved = turned(points - self._origin, -self._angle).T
            for axis, (along, edges) in enumerate(zip(moved, self._edges, strict=True)):
                if (outside := (along < -1e-6) | (along > edges[-1] + 1e-6)).any():
                    raise InputError(
                        f"{labels[outside.argmax()]} is off the MODFLOW grid, whose corner is at "
                        f"x = {grid.x0:.10g}, y = {grid.y0:.10g} m. Correct the point."
                    )
                cells = np.interp(along, edges, np.arange(len(edges)))
                points[:, axis] = self._origin[axis] + cells * (grid.dx, grid.dy)[axis]
        return {"x": points[:, 0], "y": points[:, 1]}
