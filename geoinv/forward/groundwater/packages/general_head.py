"""Heads outside the aquifer behind a resistance, as in MODFLOW's GHB package.

Leakage through an aquitard is the same law, over the aquifer's top.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, Map, checked
from geoinv.forward.groundwater.grid_mesh import GridMesh, plan_areas
from geoinv.forward.groundwater.packages.base import Columns, Package, Scale
from geoinv.forward.groundwater.packages.head_dependent import HeadDependentTerm

SIDES: dict[str, tuple[Any, int]] = {
    "bottom": (np.s_[:1], 0),
    "top": (np.s_[-1:], 0),
    "south": (np.s_[:, :1], 1),
    "north": (np.s_[:, -1:], 1),
    "west": (np.s_[:, :, :1], 2),
    "east": (np.s_[:, :, -1:], 2),
}
"""The cells of each side of a grid `(z, y, x)`, and the axis across it."""

_Head = Annotated[
    Any,
    Key("Outside: a number or a grid file. Null is the initial head.", "m", written=Map | None),
]


class GeneralHeadTerm(HeadDependentTerm):
    """Each row brings `conductance` times `multiplier` times the fall from `stage` to the head."""

    @property
    def is_linear(self) -> bool:
        return True

    def conductance(self, columns: Columns) -> Tensor:
        return columns["conductance"] * columns["multiplier"]

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        far = self.unbounded(columns["stage"])
        return [self.conductance(columns), columns["stage"], -far, far]


class DistantHeadTerm(GeneralHeadTerm):
    """A general head behind more of each cell's own rock.

    The columns `along_z`, `along_y` and `along_x` hold the cell's cross-section over the distance
    to that head, in m, and are zero along the other axes.
    """

    uses_conductivity = True

    def conductance(self, columns: Columns) -> Tensor:
        z, y, x = (columns[f"along_{axis}"] * columns[f"k{axis}"] for axis in "zyx")
        return z + y + x


def _reached_cells(
    name: str, grid: Grid, covered: np.ndarray, sizes: np.ndarray, head: Any, initial: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `covered` cells whose conductance, or its `sizes`, is positive, and their heads.

    The `head` outside is the `initial` one if it is None.
    """
    if head is None and initial is None:
        raise InputError(f"With initial_head steady, {name} needs a head of its own. Give one.")
    if not (np.isfinite(sizes[covered]) & (sizes[covered] >= 0)).all():
        raise InputError(f"{name} must be finite and not negative in every cell that it covers.")
    cells = np.flatnonzero(covered & (sizes > 0))
    if not len(cells):
        raise InputError(f"{name} reaches no cell whose head is free. Correct or remove it.")
    heads = (initial if head is None else grid.array(f"The head of {name}", head)).flat[cells]
    if not np.isfinite(heads).all():
        raise InputError(f"The head of {name} must be finite in every cell that it applies to.")
    return cells, heads


@checked
@dataclass(frozen=True)
class Leakage:
    """Leakage through an aquitard that stores no water.

    It reaches the highest active cell of each column.
    """

    leakance: Annotated[
        Any,
        Key(
            "The aquitard's vertical conductivity over its thickness: a number or a grid file.",
            "1/s",
            written=Map,
        ),
    ]
    head: _Head = None
    uncertainty: Annotated[
        float | None,
        Key("95% of the prior is within this factor of the leakance. Null is known.", least=1),
    ] = None

    def package(self, mesh: GridMesh, top: np.ndarray, initial: np.ndarray | None) -> Package:
        """Return the package on the cells that are true in `top`, given any initial heads."""
        grid = mesh.grid
        conductance = grid.array("leakance", self.leakance) * plan_areas(grid)
        cells, heads = _reached_cells("leakage", grid, top, conductance, self.head, initial)
        typical = self.leakance
        if np.ndim(typical):
            typical = np.exp(np.log(conductance.flat[cells] / mesh.areas(cells)).mean())
        term = GeneralHeadTerm(
            cells,
            {"stage": heads, "conductance": conductance.flat[cells], "multiplier": 1.0},
            scales={"conductance": Scale("leakance", self.uncertainty, float(typical))},
        )
        return Package("leakage", [term])


@checked
@dataclass(frozen=True)
class GeneralHead:
    """A head outside the aquifer, behind either a `conductance` or a `distance`."""

    head: _Head = None
    conductance: Annotated[
        Any,
        Key("Of each cell, as in MODFLOW: a number or a grid file.", "m²/s", written=Map | None),
    ] = None
    distance: Annotated[
        float | None,
        Key("Instead, from the side to that head, at each cell's own conductivity.", "m", least=0),
    ] = None

    def __post_init__(self) -> None:
        if (self.conductance is None) == (self.distance is None):
            raise InputError("Give a general head either a conductance or a distance.")

    def term(
        self, side: str, mesh: GridMesh, free: np.ndarray, initial: np.ndarray | None
    ) -> GeneralHeadTerm:
        """Return the term on the `free` cells of a side, or on any of them if that is `cells`."""
        grid = mesh.grid
        name = f"general_head.{side}"
        on_side, axis = SIDES.get(side, (np.s_[:], None))
        covered = np.zeros(grid.shape, bool)
        covered[on_side] = free[on_side]
        if self.distance is None:
            sizes = grid.array(f"{name}.conductance", self.conductance)
            sizes[np.isnan(sizes)] = 0
            cells, heads = _reached_cells(name, grid, covered, sizes, self.head, initial)
            columns = {"stage": heads, "conductance": sizes.flat[cells], "multiplier": 1.0}
            return GeneralHeadTerm(cells, columns)

        if axis is None:
            raise InputError(f"{name} has no side to take a distance from. Give a conductance.")
        if mesh.has_water_table:
            raise InputError(
                f"{name} takes a distance only in confined layers. Give it a conductance."
            )
        dz, dy, dx = np.ix_(*grid.sizes())
        if not mesh.has_level_layers:
            dz = np.where(free, np.diff(mesh.surfaces, axis=0), 1.0)
        across = (dz, dy, dx)[axis]
        sizes = dz * dy * dx / across / (self.distance + across / 2)
        cells, heads = _reached_cells(name, grid, covered, sizes, self.head, initial)
        along = {"along_z": 0.0, "along_y": 0.0, "along_x": 0.0}
        return DistantHeadTerm(
            cells, {"stage": heads, **along, f"along_{'zyx'[axis]}": sizes.flat[cells]}
        )


def general_head_package(
    by_side: Any, mesh: GridMesh, free: np.ndarray, initial: np.ndarray | None
) -> Package:
    """Return the package of a `GeneralHead` for each of some sides; one alone is for any cells."""
    terms = []
    for side, boundary in (by_side if isinstance(by_side, Mapping) else {"cells": by_side}).items():
        if side not in (*SIDES, "cells") or not isinstance(boundary, GeneralHead):
            raise InputError(
                f"general_head takes a geoinv.GeneralHead for any of {', '.join(SIDES)} and "
                f"cells; not {boundary!r} for {side!r}."
            )
        terms.append(boundary.term(side, mesh, free, initial))
    return Package("general_head", terms)
