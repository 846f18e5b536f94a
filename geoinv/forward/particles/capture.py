"""Travel times to pumping wells in steady flow, and the capture zone as a forecast.

For each field of a batch (a member), the steady flow is solved and a particle is tracked forward
from every cell by Pollock's method, with advection alone. The mean of the members' capture zones is
then the probability that a cell's water is captured.
"""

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

    It turns fields into maps `(member, z, y, x)`, which are 1 where water reaches a pumping well
    within `duration` (s), and 0 elsewhere.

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
        pumped_cells = aquifer.well_cells[[rate < 0 for rate in aquifer.steady_rates()]]
        if not len(pumped_cells):
            raise InputError("A capture zone needs a pumping well: one with a negative rate.")
        super().__init__(FlowSolver(aquifer, device=device, backend=backend), properties)
        device = self._solver.device
        self._uses_kernel = uses_kernel(backend, device)
        self._is_pumped = torch.zeros(aquifer.grid.size, dtype=torch.bool, device=device)
        self._is_pumped[pumped_cells.tolist()] = True
        self._active = torch.tensor(aquifer.active, device=device).flatten()

    def travel_times(self, fields: Any) -> Tensor:
        """Return the time from each cell to a pumping well, `(member, z, y, x)` in s.

        It is inf where no well is reached within `duration`, and NaN for a failed member.
        """
        return self._travel_times(self.properties(as_tensor(fields, self._solver.device)))

    def _travel_times(self, rocks: Hydraulics) -> Tensor:
        """Return the travel times in a batch with these hydraulic properties."""
        conductivity, _, porosity = rocks
        grid = self.grid
        flows = self._solver.steady_flows(conductivity).flatten(2)
        pore_volumes = porosity.flatten(1) * (grid.dx * grid.dy * grid.dz)
        # A member fails if an active cell has no flow solution or no positive porosity.
        is_invalid = flows[:, 0].isnan() | ~(pore_volumes > 0)
        failed = (is_invalid & self._active).any(1, keepdim=True)
        track = track_torch
        if self._uses_kernel:
            from geoinv.forward.particles.pollock_cpu import track_cpu as track
        strides = (grid.ny * grid.nx, grid.nx, 1)
        # The tracker needs usable numbers even in inactive cells and failed members.
        pore_volumes = torch.where(pore_volumes > 0, pore_volumes, 1.0)
        times = track(flows.nan_to_num(0.0), pore_volumes, self._is_pumped, strides, self._duration)
        return times.masked_fill(failed, torch.nan).view(porosity.shape)

    def _predict(self, rocks: Hydraulics) -> Tensor:
        """Return 1 inside the capture zone, 0 outside it, and NaN for a failed member."""
        times = self._travel_times(rocks)
        return torch.where(times.isnan(), times, times.isfinite()).float()
