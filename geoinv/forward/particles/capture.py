"""Travel times to pumping wells in steady flow, and the capture zone as a forecast."""

from typing import Annotated, Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.flow_solver import FlowSolver
from geoinv.forward.hydraulic_model import HydraulicModel
from geoinv.forward.particles.pollock_torch import track_torch
from geoinv.forward.properties import Hydraulics, Properties
from geoinv.runtime.devices import as_tensor, uses_kernel


@checked
class CaptureZone(HydraulicModel):
    """A forecast of where the water of the pumping wells comes from.

    Fields to `(member, z, y, x)`: 1 where water reaches a pumping well within `duration` (s).

    A particle starts at each cell's centre and is captured on entering the well's cell.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        properties: Properties,
        duration: Annotated[
            float,
            Key(
                "The zone holds the cells whose water reaches a pumping well within this time.",
                "s",
                above=0,
            ),
        ],
        *,
        device: torch.device | str = "auto",
        backend: str = "auto",
    ) -> None:
        self._duration = float(duration)
        aquifer.require_plain("A capture zone")
        aquifer.check_has_steady_state()
        pumped = aquifer.well_cells[[rate < 0 for rate in aquifer.steady_rates()]]
        if not len(pumped):
            raise InputError("A capture zone needs a pumping well: one with a negative rate.")
        super().__init__(FlowSolver(aquifer, device=device, backend=backend), properties)
        device = self._solver.device
        self._kernel = uses_kernel(backend, device)
        self._target = torch.zeros(aquifer.grid.size, dtype=torch.bool, device=device)
        self._target[pumped.tolist()] = True
        self._active = torch.tensor(aquifer.active, device=device).flatten()

    def travel_times(self, fields: Any) -> Tensor:
        """Seconds to a pumping well, `(member, z, y, x)`; inf beyond `duration`, NaN on failure."""
        return self._travel_times(self.properties(as_tensor(fields, self._solver.device)))

    def _travel_times(self, rocks: Hydraulics) -> Tensor:
        (conductivity, _, porosity), grid = rocks, self.grid
        flows = self._solver.steady_flows(conductivity).flatten(2)
        pores = porosity.flatten(1) * (grid.dx * grid.dy * grid.dz)
        failed = ((flows[:, 0].isnan() | ~(pores > 0)) & self._active).any(1, keepdim=True)
        track = track_torch
        if self._kernel:
            from geoinv.forward.particles.pollock_cpu import track_cpu as track
        strides = (grid.ny * grid.nx, grid.nx, 1)
        pores = torch.where(pores > 0, pores, 1.0)
        times = track(flows.nan_to_num(0.0), pores, self._target, strides, self._duration)
        return times.masked_fill(failed, torch.nan).view(porosity.shape)

    def _predict(self, rocks: Hydraulics) -> Tensor:
        times = self._travel_times(rocks)
        return torch.where(times.isnan(), times, times.isfinite()).float()
