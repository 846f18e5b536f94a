"""Boundaries whose inflow is a conductance times the difference from a head outside."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, Map, checked

# Each side's cells, and the axis across it.
SIDES: dict[str, tuple[Any, int]] = {
    "bottom": (np.s_[:1], 0),
    "top": (np.s_[-1:], 0),
    "south": (np.s_[:, :1], 1),
    "north": (np.s_[:, -1:], 1),
    "west": (np.s_[:, :, :1], 2),
    "east": (np.s_[:, :, -1:], 2),
}
_Head = Annotated[
    Any,
    Key("Outside: a number or a grid file. Null is the initial head.", "m", written=Map | None),
]


@checked
@dataclass(frozen=True)
class Leakage:
    """Through an aquitard that stores no water, onto the highest active cell of each column."""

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


@checked
@dataclass(frozen=True)
class GeneralHead:
    """A head outside, behind either a `conductance` or a `distance`."""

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


class Outlets(NamedTuple):
    """Links from free `cells` to `heads` outside.

    Attributes:
        sizes: the conductances, or what multiplies the conductivity along `axis` to give them.
    """

    cells: np.ndarray
    heads: np.ndarray
    sizes: np.ndarray
    axis: int | None = None

    def conductances(self, along_axes: Any) -> np.ndarray:
        """For Kz, Ky and Kx, each `(z, y, x)`."""
        return self.sizes * (1 if self.axis is None else along_axes[self.axis].flat[self.cells])


def cell_volumes(grid: Grid) -> np.ndarray:
    dz, dy, dx = np.ix_(*grid.sizes())
    return dz * dy * dx


def plan_areas(grid: Grid) -> np.ndarray:
    """`(y, x)`."""
    return np.outer(*grid.sizes()[1:])


def _outlets(
    name: str, grid: Grid, where: np.ndarray, sizes: np.ndarray, head: Any, initial: Any
) -> Outlets:
    if head is None and initial is None:
        raise InputError(f"With initial_head steady, {name} needs a head of its own. Give one.")
    if not (np.isfinite(sizes[where]) & (sizes[where] >= 0)).all():
        raise InputError(f"{name} must be finite and not negative in every cell that it covers.")
    if not len(cells := np.flatnonzero(where & (sizes > 0))):
        raise InputError(f"{name} reaches no cell whose head is free. Correct or remove it.")
    heads = (initial if head is None else grid.array(f"The head of {name}", head)).flat[cells]
    if not np.isfinite(heads).all():
        raise InputError(f"The head of {name} must be finite in every cell that it applies to.")
    return Outlets(cells, heads, sizes.flat[cells])


def leaks(leakage: Leakage, grid: Grid, top: np.ndarray, initial: Any) -> Outlets:
    if not isinstance(leakage, Leakage):
        raise InputError(f"leakage must be a geoinv.Leakage, not {leakage!r}.")
    sizes = grid.array("leakance", leakage.leakance) * plan_areas(grid)
    return _outlets("leakage", grid, top, sizes, leakage.head, initial)


def general_heads(given: Any, grid: Grid, free: np.ndarray, initial: Any) -> list[Outlets]:
    """`given` has a `GeneralHead` for some sides, or for `cells`; one alone is for cells."""
    found = []
    for side, own in (given if isinstance(given, Mapping) else {"cells": given}).items():
        if side not in (*SIDES, "cells") or not isinstance(own, GeneralHead):
            raise InputError(
                f"general_head takes a geoinv.GeneralHead for any of {', '.join(SIDES)} and "
                f"cells; not {own!r} for {side!r}."
            )
        name, where = f"general_head.{side}", np.zeros(grid.shape, bool)
        cells, axis = SIDES.get(side, (np.s_[:], None))
        where[cells] = free[cells]
        if own.distance is None:
            sizes, axis = grid.array(f"{name}.conductance", own.conductance), None
            sizes[np.isnan(sizes)] = 0
        elif axis is None:
            raise InputError(f"{name} has no side to take a distance from. Give a conductance.")
        else:
            across = np.ix_(*grid.sizes())[axis]
            sizes = cell_volumes(grid) / across / (own.distance + across / 2)
        found.append(_outlets(name, grid, where, sizes, own.head, initial)._replace(axis=axis))
    return found
