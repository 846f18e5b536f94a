"""The water that cells hold, under pressure or below a water table."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, Map, checked
from geoinv.forward.groundwater.mesh import Cells, Storage
from geoinv.forward.groundwater.packages.base import Scale

SMOOTHING = 1e-6
"""The share of a cell's thickness over which its saturation rounds off, as in MODFLOW."""


@checked
@dataclass(frozen=True)
class WaterTable:
    """A free water table: cells conduct in their saturated part, and may fall dry and fill again.

    Heads are then elevations. The specific yield is a number, `(y, x)` or `(z, y, x)`.
    """

    specific_yield: Annotated[
        Any, Key("A number or a grid file. Steady flow needs none.", written=Map | None)
    ] = None
    uncertainty: Annotated[
        float | None,
        Key("95% of the prior is within this factor of the specific yield.", least=1),
    ] = None

    def yields(self, grid: Grid, active: np.ndarray) -> tuple[np.ndarray, Scale] | None:
        """Return each cell's specific yield and the parameter that scales it, if one is given."""
        if self.specific_yield is None:
            return None
        name = "water_table.specific_yield"
        values = np.where(active, grid.array(name, self.specific_yield), 0)
        if not ((values > 0) & (values <= 1))[active].all():
            raise InputError(f"{name} must be above 0 and at most 1 in every active cell.")
        typical = self.specific_yield
        if np.ndim(typical):
            typical = np.exp(np.log(values[active]).mean())
        return values.ravel(), Scale("specific_yield", self.uncertainty, float(typical))


def saturation(share: Tensor) -> Tensor:
    """Return the wet share of a cell, from the head's place between its bottom, 0, and top, 1."""
    share = share.clamp(0, 1)
    low = share.clamp_max(SMOOTHING)
    high = (share - (1 - SMOOTHING)).clamp_min(0)
    return (share - low + (low * low - high * high) / (2 * SMOOTHING)) / (1 - SMOOTHING)


class CellShapes:
    """Some cells on a device, as tensors `(cell, 1)` that broadcast over the members.

    Attributes:
        yields: whether a cell has a specific yield.
    """

    def __init__(self, cells: Cells, device: torch.device) -> None:
        def column(values: np.ndarray) -> Tensor:
            return torch.tensor(values[:, None], device=device)

        self.bottom = column(cells.bottom.astype(float))
        self.thickness = column((cells.top - cells.bottom).astype(float))
        self.volume = column(cells.area.astype(float)) * self.thickness
        self.convertible = column(cells.convertible)
        self.storage = column(cells.storage.astype(np.int64))
        self.yields = self.storage != Storage.CONFINED

    def wetness(self, heads: Tensor) -> Tensor:
        """Return the share of each cell that conducts, for heads `(cell, member)`."""
        wet = saturation((heads - self.bottom) / self.thickness)
        return torch.where(self.convertible, wet, 1.0)

    def stored(self, elastic: Tensor, drainable: Tensor, heads: Tensor) -> Tensor:
        """Return each cell's water in m³, beyond what it has with its head at its bottom.

        Args:
            elastic: the water that a full cell gains as its head rises, in m³/m.
            drainable: the water that its pores can yield, in m³.
        """
        height = heads - self.bottom
        wet = saturation(height / self.thickness)
        pressure_head = torch.where(
            self.storage == Storage.WET_PART,
            wet * (height - self.thickness * wet / 2),
            (height - self.thickness).clamp_min(0),
        )
        return torch.where(self.yields, elastic * pressure_head + drainable * wet, elastic * height)
