"""The cells of a groundwater model and the faces between them, in metres.

A mesh is any graph of cells, as in MODFLOW 6, whose names for the ways of averaging and of storing
water are followed here. It holds geometry alone: properties differ between members, and are given
to a solver apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from geoinv.core.grid import Grid


class Storage(IntEnum):
    """Where a cell's specific storage acts. The last two have a specific yield as well."""

    CONFINED = 0
    WET_PART = 1
    ABOVE_TOP = 2


class Mean(IntEnum):
    """How a face averages its two cells. The middle two take the mean of their thicknesses."""

    HARMONIC = 0
    LOGARITHMIC = 1
    LOGARITHMIC_CONDUCTIVITY = 2
    HARMONIC_CONDUCTIVITY = 3
    VERTICAL = 4


class Wetting(IntEnum):
    """Which of its two ends' saturations a conductance follows."""

    NEITHER = 0
    UPSTREAM = 1
    BOTH = 2
    UPPER = 3


@dataclass(frozen=True)
class _Columns:
    """A table whose fields are arrays with one entry for each row."""

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """Return the rows of all the tables, one table after another."""
        names = [column.name for column in fields(cls)]
        return cls(*(np.concatenate([vars(table)[name] for table in tables]) for name in names))

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(vars(self)[column.name][rows] for column in fields(self)))


@dataclass(frozen=True)
class Cells(_Columns):
    """The shape and the kind of each cell, as arrays `(cell,)`.

    Attributes:
        wet_top: the top of the part that conducts. It is below the cell's top where the initial
            water table is kept, as by MODFLOW's THICKSTRT.
        area: in plan, in m².
        convertible: whether it conducts in its saturated part alone.
        must_stay_wet: whether a run fails if its head falls to its bottom.
        storage: its `Storage`.
    """

    active: np.ndarray
    top: np.ndarray
    wet_top: np.ndarray
    bottom: np.ndarray
    area: np.ndarray
    convertible: np.ndarray
    must_stay_wet: np.ndarray
    storage: np.ndarray


@dataclass(frozen=True)
class Faces(_Columns):
    """The faces through which water passes from one cell to another, as arrays `(face, ...)`.

    Attributes:
        ends: `(face, 2)` cells. Of two above one another, the upper is first.
        lengths: `(face, 2)`, from each end's centre to the face.
        width: of the face in plan, or its area if it is `Mean.VERTICAL`.
        shares: `(face, 2, 3)`, the squared cosines between its normal and the axes of each end's
            Kz, Ky and Kx.
        mean, wetting: its `Mean` and its `Wetting`.
        staggered: whether the cells conduct only where they overlap in height.
        perched: whether the second end draws no harder once its head is below its top.
    """

    ends: np.ndarray
    lengths: np.ndarray
    width: np.ndarray
    shares: np.ndarray
    mean: np.ndarray
    wetting: np.ndarray
    staggered: np.ndarray
    perched: np.ndarray

    @classmethod
    def of(
        cls,
        ends: np.ndarray,
        lengths: Any,
        width: Any,
        shares: Any,
        mean: Any,
        wetting: Any,
        staggered: Any = False,
        perched: Any = False,
    ) -> Self:
        """Return faces from values that may be the same for all of them."""
        count = len(ends)
        return cls(
            ends,
            np.broadcast_to(lengths, (count, 2)),
            np.broadcast_to(width, count),
            np.broadcast_to(shares, (count, 2, 3)),
            *(np.broadcast_to(values, count) for values in (mean, wetting, staggered, perched)),
        )


class Ghosts(NamedTuple):
    """Ghost-node corrections, for faces that are not at right angles to the line between centres.

    In each entry, the end `side` (0 or 1) of a face takes the head that lies a `share` of the way
    from its own centre to that of a third cell.
    """

    faces: np.ndarray = np.empty(0, int)
    side: np.ndarray = np.empty(0, int)
    cells: np.ndarray = np.empty(0, int)
    share: np.ndarray = np.empty(0)


class LevelGrid(NamedTuple):
    """A mesh seen as the rectangular grid with level layers that the linear solver needs.

    Attributes:
        top_down: whether the mesh numbers its cells as MODFLOW does, from the top layer and the
            northern row, while the grid's `(z, y, x)` ascend.
    """

    grid: Grid
    top_down: bool = False

    def renumbered(self, cells: np.ndarray) -> np.ndarray:
        """Return the grid's numbers for the mesh's cells, or the mesh's for the grid's."""
        if not self.top_down:
            return cells
        z, y, x = np.unravel_index(cells, self.grid.shape)
        return np.ravel_multi_index(
            (self.grid.nz - 1 - z, self.grid.ny - 1 - y, x), self.grid.shape
        )

    def shaped(self, values: np.ndarray) -> np.ndarray:
        """Return an array `(cell,)` of the mesh as `(z, y, x)`."""
        block = values.reshape(self.grid.shape)
        return block[::-1, ::-1].copy() if self.top_down else block


class FlowMesh:
    """The cells and faces of a model.

    Attributes:
        active: bool `(cell,)`, as in `cells`.
        has_water_table: whether any active cell conducts or stores by its saturation.
        level_grid: the mesh as a level grid or, if it is none, words that say why not.
    """

    cells: Cells
    faces: Faces
    ghosts: Ghosts = Ghosts()
    active: np.ndarray
    has_water_table: bool
    level_grid: LevelGrid | str

    def __init__(
        self, cells: Cells, faces: Faces, ghosts: Ghosts, level_grid: LevelGrid | str
    ) -> None:
        self.cells = cells
        self.faces = faces
        self.ghosts = ghosts
        self.level_grid = level_grid
        self.active = cells.active
        unconfined = cells.convertible | (cells.storage != Storage.CONFINED)
        self.has_water_table = bool(unconfined[cells.active].any())

    @property
    def size(self) -> int:
        """Return the number of cells, active or not."""
        return len(self.active)
