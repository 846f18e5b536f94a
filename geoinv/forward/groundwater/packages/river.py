"""Rivers with a given stage, as in MODFLOW's RIV package."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.forward.groundwater.grid_mesh import GridMesh
from geoinv.forward.groundwater.packages.base import Columns, Package
from geoinv.forward.groundwater.packages.bed import FORMS_OF_A_LEVEL, WRITTEN_LEVEL, Bed
from geoinv.forward.groundwater.packages.head_dependent import HeadDependentTerm


class RiverTerm(HeadDependentTerm):
    """Each row brings `conductance` times `multiplier` times the fall from `stage` to the head.

    A head below the bed's `bottom` draws no more than one at it.
    """

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        conductance = columns["conductance"] * columns["multiplier"]
        return [conductance, columns["stage"], columns["bottom"], self.unbounded(conductance)]


@checked
@dataclass(frozen=True)
class River(Bed):
    """A river that gains water from the aquifer, or loses water to it, through its bed.

    Give a `path` with its `conductance_per_metre`, or else a map `(y, x)` of `conductance`.
    """

    stage: Annotated[
        Any, Key(f"A river's water level. {FORMS_OF_A_LEVEL}", "m", written=WRITTEN_LEVEL)
    ]
    bottom: Annotated[
        Any,
        Key(
            "Of a river's bed, likewise. A head below it draws no more water.",
            "m",
            written=WRITTEN_LEVEL,
        ),
    ]

    def package(self, name: str, mesh: GridMesh, lowest_shift: float = 0.0) -> Package:
        """Return the river on a mesh. A schedule may lower its stage by the `lowest_shift`."""
        bed = self.rows(f"rivers.{name}", mesh, stage=self.stage, bottom=self.bottom)
        if (bed.levels["stage"] + lowest_shift < bed.levels["bottom"]).any():
            raise InputError(f"The stage of the river {name} is below its bottom. Correct one.")
        columns = {**bed.levels, "conductance": bed.conductance, "multiplier": 1.0}
        term = RiverTerm(bed.cells, columns, scales={"conductance": self.scale(name)})
        return Package(name, [term])
