"""The rectangular grid on which fields are defined, and the placing of points in its cells.

Arrays on a grid are indexed `(z, y, x)` with every axis ascending, so index 0 is the bottom layer,
the southern row and the western column. A "flat index" counts the cells in that order, x fastest.
A grid is "even" if all its cells have the same size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from geoinv.core.exceptions import InputError
from geoinv.core.memory import require_memory
from geoinv.core.settings import Key, checked

AXES = ("z", "y", "x")
MAX_CELLS = 500_000_000
_BYTES_PER_MAP_CELL = 16  # A map of float64 values, and one copy of it to work on.
if TYPE_CHECKING:
    _Sizes = Any  # Most models refuse a list of sizes first, and then use a plain number.
else:
    _Sizes = float | Sequence[float]


@checked
@dataclass(frozen=True)
class Grid:
    """A rectangular grid, in metres.

    `nx × ny × nz` cells of size `dx × dy × dz`; `(x0, y0, z0)` is the lowest corner.

    Arrays on the grid are `(z, y, x)` with every axis ascending. `dx` and `dy` may list the size
    of each column and row. Such an uneven grid has `sizes` and `edges`, but no `spacing`.
    """

    nx: Annotated[int, Key("The number of cells along x.", least=1)]
    ny: Annotated[int, Key("The number of cells along y.", least=1)]
    nz: Annotated[int, Key("The number of layers.", least=1)] = 1
    dx: Annotated[
        _Sizes,
        Key("The size of a cell along x, or a list of them from west to east.", "m", above=0),
    ] = 1.0
    dy: Annotated[
        _Sizes,
        Key("The size of a cell along y, or a list of them from south to north.", "m", above=0),
    ] = 1.0
    dz: Annotated[float, Key("The thickness of a layer.", "m", above=0)] = 1.0
    x0: Annotated[float, Key("The x of the grid's lowest corner.", "m")] = 0.0
    y0: Annotated[float, Key("The y of the grid's lowest corner.", "m")] = 0.0
    z0: Annotated[float, Key("The elevation of the grid's bottom.", "m")] = 0.0

    def __post_init__(self) -> None:
        if self.size > MAX_CELLS:
            raise InputError(f"The grid has {self.size:,} cells; the limit is {MAX_CELLS:,}.")
        for axis, count, size in (("x", self.nx, self.dx), ("y", self.ny, self.dy)):
            if np.ndim(size):
                sizes = tuple(map(float, size))
                if len(sizes) != count:
                    raise InputError(f"d{axis} lists {len(sizes)} sizes, but n{axis} is {count}.")
                # A list of equal sizes becomes one number, so that the grid counts as even.
                object.__setattr__(self, f"d{axis}", sizes if len(set(sizes)) > 1 else sizes[0])

    @property
    def is_even(self) -> bool:
        """Whether all cells have the same size."""
        return not (isinstance(self.dx, tuple) or isinstance(self.dy, tuple))

    def require_even(self, user: str) -> None:
        """Refuse an uneven grid. `user` names, for the message, what needs an even one."""
        if not self.is_even:
            raise InputError(
                f"{user} needs cells of one size. Give grid.dx and grid.dy one number each, and no "
                "padding."
            )

    def require_memory(
        self, bytes_per_cell: int = _BYTES_PER_MAP_CELL, what: str = "Each map"
    ) -> None:
        """Refuse a grid on which `what`, such as "A flow model", cannot fit in memory."""
        require_memory(
            bytes_per_cell * self.size,
            f"{what} on a grid of {self.nx:,} × {self.ny:,} × {self.nz:,} cells",
            "Use fewer and larger cells.",
        )

    def padded(self, cells: int, growth: float) -> "Grid":
        """Return the grid with `cells` more columns and rows on each side.

        Going outwards, each added cell is `growth` times as wide as the one before it.
        """
        if not cells:
            return self
        factors = growth ** np.arange(1.0, cells + 1)
        _, row_sizes, column_sizes = self.sizes()
        dy, dx = (
            np.concatenate([sizes[0] * factors[::-1], sizes, sizes[-1] * factors])
            for sizes in (row_sizes, column_sizes)
        )
        x0 = self.x0 - float(dx[:cells].sum())
        y0 = self.y0 - float(dy[:cells].sum())
        return replace(self, nx=len(dx), ny=len(dy), dx=dx, dy=dy, x0=x0, y0=y0)

    def sizes(self) -> list[np.ndarray]:
        """Return the size of every cell along z, y and x, as three arrays in m."""
        axes = zip((self.dz, self.dy, self.dx), self.shape, strict=True)
        return [np.broadcast_to(np.array(size, float), count).copy() for size, count in axes]

    def edges(self) -> list[np.ndarray]:
        """Return the coordinates of the cell faces along z, y and x, the outer ones included."""
        edges = []
        axes = zip(self.origin, (self.dz, self.dy, self.dx), self.shape, strict=True)
        for start, size, count in axes:
            if np.ndim(size):
                edges.append(start + np.append(0, np.cumsum(size)))
            else:
                edges.append(start + size * np.arange(count + 1))
        return edges

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.nz, self.ny, self.nx

    @property
    def spacing(self) -> tuple[float, float, float]:
        """The cell size `(dz, dy, dx)` in m. An uneven grid raises an `InputError`."""
        self.require_even("This part of geoinv")
        return self.dz, self.dy, self.dx

    @property
    def origin(self) -> tuple[float, float, float]:
        """The lowest corner `(z0, y0, x0)`, in m."""
        return self.z0, self.y0, self.x0

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.nx * self.ny * self.nz

    def coordinates(self) -> dict[str, np.ndarray]:
        """Return the coordinates of the cell centres in m, by the name of the axis."""
        if not self.is_even:
            return {
                axis: (edges[1:] + edges[:-1]) / 2
                for axis, edges in zip(AXES, self.edges(), strict=True)
            }
        return {
            axis: start + step * (np.arange(count) + 0.5)
            for axis, start, step, count in zip(
                AXES, self.origin, self.spacing, self.shape, strict=True
            )
        }

    def positions(
        self, x: ArrayLike, y: ArrayLike, z: ArrayLike | None, labels: Sequence[str]
    ) -> np.ndarray:
        """Convert coordinates in m to distances in cells from the lowest corner, `(point, 3)`.

        The columns are in `(z, y, x)` order, and the centre of the first cell is at 0.5. `z` may be
        None or NaN on a one-layer grid. A point off the grid is refused, by its name in `labels`.
        """
        coordinates = np.broadcast_arrays(np.nan if z is None else z, y, x)
        points = np.column_stack(coordinates).astype(float)
        unplaced = np.isnan(points[:, 1:]).any(1)
        if unplaced.any():
            raise InputError(
                f"{labels[unplaced.argmax()]} has no x and y, and this model needs a place. Give "
                "them, or check its name against the locations."
            )
        no_elevation = np.isnan(points[:, 0])
        if self.nz > 1 and no_elevation.any():
            raise InputError(
                f"{labels[no_elevation.argmax()]} has no z, but the grid has {self.nz} layers. "
                "Give its elevation."
            )
        points[no_elevation, 0] = self.z0 + self.dz / 2
        if self.is_even:
            position = (points - self.origin) / self.spacing
        else:
            position = self._uneven_positions(points)
        outside = ~((position >= -1e-9) & (position <= np.array(self.shape) + 1e-9))
        if outside.any():
            point, axis = np.argwhere(outside)[0]
            start, end = self.edges()[axis][[0, -1]]
            raise InputError(
                f"{labels[point]} is off the grid: {AXES[axis]} = {points[point, axis]:.10g} is "
                f"outside {start:.10g} to {end:.10g}. "
                "Correct the point or enlarge the grid."
            )
        return position

    def _uneven_positions(self, points: np.ndarray) -> np.ndarray:
        """Return, along each axis, the index of each point's cell plus its fraction across it."""
        columns = []
        for coordinate, edges, sizes in zip(points.T, self.edges(), self.sizes(), strict=True):
            cell = (edges.searchsorted(coordinate, "right") - 1).clip(0, len(sizes) - 1)
            columns.append(cell + (coordinate - edges[cell]) / sizes[cell])
        return np.column_stack(columns)

    def cells(
        self, x: ArrayLike, y: ArrayLike, z: ArrayLike | None, labels: Sequence[str]
    ) -> np.ndarray:
        """Return the flat index of the cell that holds each point; see `positions`."""
        index = np.floor(self.positions(x, y, z, labels)).astype(np.int64)
        return np.ravel_multi_index(tuple(index.T), self.shape, mode="clip")

    def mask(self, name: str, values: Any) -> np.ndarray:
        """Return a `(z, y, x)` mask: true where `values` are non-zero and not NaN, or are None."""
        return np.nan_to_num(self.array(name, 1 if values is None else values)) != 0

    def array(self, name: str, values: Any) -> np.ndarray:
        """Expand a number, a `(y, x)` map or a `(z, y, x)` block to floats of the grid's shape.

        `name` is what to call the values in an error message.
        """
        try:
            block = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or an array, not {values!r}.") from None
        if block.shape not in ((), self.shape[1:], (1, *self.shape[1:]), self.shape):
            raise InputError(
                f"{name} has shape {block.shape}, but the grid is {self.shape} in (z, y, x)."
            )
        self.require_memory()
        return np.broadcast_to(block, self.shape).copy()
