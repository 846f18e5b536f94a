"""Evapotranspiration from a shallow water table, as in MODFLOW's EVT package."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from torch import Tensor

from geoinv.core.settings import Key, Map, checked
from geoinv.forward.groundwater.grid_mesh import GridMesh, plan_values
from geoinv.forward.groundwater.packages.base import Columns, Package, Scale, finite_values
from geoinv.forward.groundwater.packages.head_dependent import HeadDependentTerm

# The range of heads in which the rate changes is never thinner than this, in m.
_THINNEST = 1e-7


class EvapotranspirationTerm(HeadDependentTerm):
    """One straight piece of the curve of evapotranspiration against depth.

    The piece runs from the share `upper` of the extinction `depth` below the `surface` to the share
    `lower`. Above it, a row takes `evapotranspiration`, in m/s, from the area `multiplier`, in m².
    Below it, the row takes nothing.
    """

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        highest = columns["surface"] - columns["depth"] * columns["upper"]
        height = (columns["depth"] * (columns["lower"] - columns["upper"])).clamp_min(_THINNEST)
        lowest = highest - height
        conductance = columns["evapotranspiration"] * columns["multiplier"] / (highest - lowest)
        return [conductance, lowest, lowest, highest]


@checked
@dataclass(frozen=True)
class Evapotranspiration:
    """Evapotranspiration from the highest active cell of each column.

    Each value is a number or a map `(y, x)`.
    """

    rate: Annotated[
        Any, Key("The most that it takes: a number or a grid file.", "m/s", written=Map | None)
    ]
    depth: Annotated[
        Any,
        Key(
            "It falls linearly to nothing at this depth below the surface.", "m", written=Map | None
        ),
    ]
    surface: Annotated[
        Any,
        Key(
            "The head from which it takes that rate. Null is the aquifer's top.",
            "m",
            written=Map | None,
        ),
    ] = None
    uncertainty: Annotated[
        float | None, Key("95% of the prior is within this factor of the rate.", least=1)
    ] = None

    def package(self, mesh: GridMesh) -> Package:
        """Return the evapotranspiration on a mesh."""
        cells = mesh.highest_cells

        def in_cells(name: str, *, signed: bool) -> np.ndarray:
            key = f"evapotranspiration.{name}"
            by_column = plan_values(mesh.grid, key, vars(self)[name])
            return finite_values(key, by_column.flat[cells % mesh.columns], signed=signed)

        columns = {
            "evapotranspiration": in_cells("rate", signed=False),
            "surface": mesh.tops(cells)
            if self.surface is None
            else in_cells("surface", signed=True),
            "depth": in_cells("depth", signed=False),
            "multiplier": mesh.areas(cells),
            "upper": 0.0,
            "lower": 1.0,
        }
        scales = {"evapotranspiration": Scale("evapotranspiration_factor", self.uncertainty)}
        return Package(
            "evapotranspiration", [EvapotranspirationTerm(cells, columns, scales=scales)]
        )
