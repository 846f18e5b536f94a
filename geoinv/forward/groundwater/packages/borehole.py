"""The screen of a borehole, which joins the water level in it to the cells that it is open to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.grid_mesh import GridMesh
from geoinv.forward.groundwater.mesh import Wetting
from geoinv.forward.groundwater.packages.base import Columns, Scale, Term
from geoinv.forward.groundwater.storage import saturation

# Peaceman: a cell's head is that of radial flow at this share of half its diagonal from the well.
_PEACEMAN = 0.28
# A screen's resistance, ln(Peaceman's distance / apparent radius), must be at least this as given.
_LEAST_RESISTANCE = 0.1
# Where a parameter would make it smaller still, it levels off smoothly at this floor.
_FLOOR = 0.01
_SHARPNESS = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class ScreenTerm(Term):
    """Each row brings water from a well's level, its other node, into one screened cell.

    The flow is a conductance times the fall of head. The columns `bottom` and `top` are those of
    the screen in the cell. Where `convertible` is 1, only the screen's wet part conducts. A
    subclass gives the conductance of the whole screen.

    Attributes:
        wetting: which level decides the wet part: the higher of the two, or their mean with `BOTH`.
        seeps: whether a level below the screen's bottom draws no more than one at it.
    """

    wetting: Wetting = Wetting.UPSTREAM
    seeps: bool = False

    uses_conductivity = True

    @property
    def is_linear(self) -> bool:
        return not (self.seeps or self.columns["convertible"].any())

    def conductance(self, columns: Columns) -> Tensor:
        """Return the conductance `(row, member)` of each row's screen when full, in m²/s."""
        raise NotImplementedError

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        shape = [columns[name] for name in ("bottom", "top", "convertible")]
        return [self.conductance(columns), *shape]

    def flow(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        conductance, bottom, top, convertible = coefficients
        in_cell, in_well = heads
        if self.wetting == Wetting.UPSTREAM:
            level = torch.where(in_cell > in_well, in_cell, in_well)
        else:
            level = (in_cell.maximum(bottom) + in_well.maximum(bottom)) / 2
        wet = torch.where(convertible > 0, saturation((level - bottom) / (top - bottom)), 1.0)
        if self.seeps:
            in_well = in_well.maximum(bottom)
            in_cell = torch.where(convertible > 0, in_cell.maximum(bottom), in_cell)
        return conductance * wet * (in_well - in_cell)


class PeacemanScreenTerm(ScreenTerm):
    """A screen of a `length` and an apparent `radius`, in a rectangular cell of `dx` by `dy`."""

    def conductance(self, columns: Columns) -> Tensor:
        ratio = (columns["ky"] / columns["kx"]).sqrt()
        diagonal = ((ratio * columns["dx"]) ** 2 + columns["dy"] ** 2).sqrt()
        distance = _PEACEMAN * diagonal / (1 + ratio)
        resistance = _FLOOR + softplus((distance / columns["radius"]).log() - _FLOOR, _SHARPNESS)
        return 2 * math.pi * columns["length"] * columns["kx"] * ratio / resistance


def borehole_screen(
    label: str,
    mesh: GridMesh,
    cells: np.ndarray,
    intervals: np.ndarray,
    apparent_radius: float,
    scale: Scale | None,
) -> PeacemanScreenTerm:
    """Return the screen of a borehole whose level is the first unknown of its package.

    Args:
        cells, intervals: the screened cells, and the bottom and top `(2, cell)` of their screen.
        apparent_radius: of a well without skin that has the same drawdown, in m.
        scale: the parameter that sets that radius, if there is one.
    """
    _, row, column = np.unravel_index(cells[0], mesh.grid.shape)
    _, row_widths, column_widths = mesh.grid.sizes()
    dx, dy = column_widths[column], row_widths[row]
    least_diagonal = apparent_radius * math.exp(_LEAST_RESISTANCE) / (_PEACEMAN / 2)
    if math.hypot(dx, dy) < least_diagonal:
        raise InputError(
            f"{label} lies in a cell of {dx:.3g} × {dy:.3g} m, which is too small for its radius "
            f"and skin. Make that cell {1.01 * least_diagonal / 2**0.5:.3g} m wide or more."
        )
    bottom, top = intervals
    columns = {
        "length": top - bottom,
        "radius": apparent_radius,
        "dx": dx,
        "dy": dy,
        "bottom": bottom,
        "top": top,
        "convertible": mesh.has_water_table,
    }
    return PeacemanScreenTerm(
        cells,
        columns,
        others=np.array(mesh.size),
        scales={"radius": scale} if scale else {},
        seeps=mesh.has_water_table,
    )
