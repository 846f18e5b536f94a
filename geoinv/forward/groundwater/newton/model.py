"""Heads and flows of a `System` at observations, as a forward model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.grid import Grid
from geoinv.core.protocols import Predictions
from geoinv.forward.gridded import GriddedModel
from geoinv.forward.groundwater.newton.gauges import Gauges
from geoinv.forward.groundwater.newton.iteration import REASONS
from geoinv.forward.groundwater.newton.solver import SystemSolver
from geoinv.forward.groundwater.system import Members
from geoinv.forward.properties import Properties
from geoinv.roles.parameters import Parameters
from geoinv.runtime.batches import in_batches
from geoinv.runtime.devices import as_tensor


class SystemModel(GriddedModel):
    """Autograd passes through a call, to the fields and the parameters."""

    differentiable = True

    def __init__(
        self,
        solver: SystemSolver,
        gauges: Gauges,
        grid: Grid,
        active: np.ndarray,
        properties: Properties | None,
    ) -> None:
        super().__init__(grid, active, properties)
        self.solver, self._gauges = solver, gauges

    def members(self, fields: Tensor, parameters: Parameters) -> Members:
        raise NotImplementedError

    def _harmless(self, fields: Tensor) -> Tensor:
        """Without the NaN of inactive cells, which would spread through a gradient."""
        if self.active.all() or fields.shape[1:] != self.active.shape:
            return fields
        inside = fields.flatten(1)[:, int(self.active.argmax())].detach().view(-1, 1, 1, 1)
        return torch.where(torch.tensor(self.active, device=fields.device), fields, inside)

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        solver, gauges, recording = self.solver, self._gauges, torch.is_grad_enabled()
        fields = self._harmless(as_tensor(fields, solver.device))

        def work(part: slice) -> tuple[Tensor, Tensor]:
            with torch.set_grad_enabled(recording):  # Each thread has its own mode.
                own = {
                    name: each[part].to(solver.device) for name, each in (parameters or {}).items()
                }
                solution = solver.solve(
                    self.members(fields[part], own), gauges.unknowns, gauges.steps
                )
                return gauges.read(solution).T, solution.failed

        parts = in_batches(
            work,
            len(fields),
            solver.batch,
            threaded=solver.kernel,
            bytes_each=solver.batch * solver.bytes_each,
        )
        values, failed = (torch.cat(own) for own in zip(*parts, strict=True))
        return Predictions(
            values, {k: REASONS[own] for k, own in enumerate(failed.tolist()) if own}
        )
