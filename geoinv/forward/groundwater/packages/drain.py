"""Drains and springs, as in MODFLOW's DRN package."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from torch import Tensor

from geoinv.core.settings import Key, checked
from geoinv.forward.groundwater.grid_mesh import GridMesh
from geoinv.forward.groundwater.packages.base import Columns, Package
from geoinv.forward.groundwater.packages.bed import FORMS_OF_A_LEVEL, WRITTEN_LEVEL, Bed
from geoinv.forward.groundwater.packages.head_dependent import HeadDependentTerm


class DrainTerm(HeadDependentTerm):
    """Each row takes `conductance` times `multiplier` times the head's height above `stage`."""

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        conductance = columns["conductance"] * columns["multiplier"]
        return [conductance, columns["stage"], columns["stage"], self.unbounded(conductance)]


@checked
@dataclass(frozen=True)
class Drain(Bed):
    """A drain or spring, which takes water while the head is above it and never gives any.

    Give a `path` with its `conductance_per_metre`, or else a map `(y, x)` of `conductance`.
    """

    elevation: Annotated[
        Any,
        Key(f"A drain takes water above this head. {FORMS_OF_A_LEVEL}", "m", written=WRITTEN_LEVEL),
    ]

    def package(self, name: str, mesh: GridMesh) -> Package:
        """Return the drain on a mesh."""
        bed = self.rows(f"drains.{name}", mesh, elevation=self.elevation)
        columns = {
            "stage": bed.levels["elevation"],
            "conductance": bed.conductance,
            "multiplier": 1.0,
        }
        term = DrainTerm(bed.cells, columns, scales={"conductance": self.scale(name)})
        return Package(name, [term])
