"""Heads and flows in every cell of an aquifer, from conductivities instead of fields."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.clock import Moments, Phase, finite_series
from geoinv.forward.groundwater.field import FieldRequest
from geoinv.forward.groundwater.heads import values_on_grid
from geoinv.forward.groundwater.linear.solver import LinearSolver
from geoinv.forward.groundwater.observe.on_grid import check_times
from geoinv.forward.groundwater.solver_choice import solver_for
from geoinv.forward.groundwater.solving import Request, SolverPlan
from geoinv.forward.groundwater.system import MemberValues
from geoinv.runtime.devices import as_tensor


class FlowSolver:
    """Groundwater flow by block-centred finite volumes with harmonic-mean conductance.

    Conductivity is `(member, z, y, x)`, or `(member, 3, z, y, x)` for Kz, Ky and Kx. Heads are
    float64, and NaN in inactive cells. A member whose properties are not positive and finite, or
    that does not converge, is all NaN. Autograd passes through `steady` and `transient`.
    If the wells have rates by test, name the `test`.

    Args:
        tolerance: on transient heads, in their unit.
        backend: `torch` runs the PyTorch implementation on the CPU too.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        *,
        tolerance: float = 2e-4,
        device: torch.device | str = "auto",
        backend: str = "auto",
    ) -> None:
        self.aquifer = aquifer
        self._solver = solver_for(aquifer.system(), tolerance, device, backend)
        self.device = self._solver.device
        self._steady_plans: dict[str, SolverPlan] = {}

    def _values(self, conductivity: Any, specific_storage: Any, test: str) -> MemberValues:
        """Return the arguments of a call as the solver takes them, after checking them."""
        if self.aquifer.unconfined:
            raise InputError("Maps of heads and flows cannot take unconfined; only Heads can.")
        self.aquifer.check_test(test)
        storage = None if specific_storage is None else as_tensor(specific_storage, self.device)
        return values_on_grid(self.aquifer.grid, as_tensor(conductivity, self.device), storage, {})

    def _linear_request(self, phase: Phase, test: str, times: Any, cells: Any) -> Request:
        """Return a request for the linear solver, which takes any times and any cells."""
        moments = Moments.of(phase, test if self.aquifer.tests else "", 0, np.atleast_1d(times))
        return Request(moments, np.arange(self.aquifer.grid.size) if cells is None else cells)

    def over_members(self, work: Callable[[slice], Tensor], members: int) -> Tensor:
        """Do `work` that calls this solver on slices of the members that suit it, and join them."""
        return torch.cat(self._solver.over_members(work, members, recording=False))

    def steady(self, conductivity: Any, *, test: str = "") -> Tensor:
        """Return the steady heads `(member, z, y, x)`, in m."""
        values = self._values(conductivity, None, test)
        if not isinstance(self._solver, LinearSolver):
            heads = FieldRequest(self._solver, None, test).cell_heads(values)[:, 0]
            return heads.unflatten(1, self.aquifer.grid.shape)
        if test not in self._steady_plans:
            request = self._linear_request(Phase.STEADY, test, 0.0, None)
            self._steady_plans[test] = self._solver.plan([request])
        return self._steady_plans[test].solve(values).heads.T.unflatten(1, self.aquifer.grid.shape)

    def steady_flows(self, conductivity: Any, *, test: str = "") -> Tensor:
        """Return the steady flow through each cell's upper faces, `(member, 3, z, y, x)` in m³/s.

        It runs along z, y and x, and is 0 at the grid's edge.
        """
        conductivity = as_tensor(conductivity, self.device).detach()
        if isinstance(self._solver, LinearSolver):
            return self._upper_face_flows(conductivity, self.steady(conductivity, test=test))
        field = FieldRequest(self._solver, None, test).field(self._values(conductivity, None, test))
        grid, (higher, lower) = self.aquifer.grid, field.face_cells.T
        # A grid lists its faces across z, then y, then x, with the higher-numbered cell first.
        axis = np.repeat(np.arange(3), [grid.size // count * (count - 1) for count in grid.shape])
        flows = (0 * field.heads).repeat(1, 3, 1).flatten(1)
        places = torch.tensor(axis * grid.size + np.minimum(higher, lower), device=self.device)
        return flows.index_add(1, places, -field.face_flows[:, 0]).unflatten(1, (3, *grid.shape))

    def _upper_face_flows(self, conductivity: Tensor, heads: Tensor) -> Tensor:
        """Return the flows that heads `(member, z, y, x)` drive in a linear aquifer."""
        assert isinstance(self._solver, LinearSolver)
        network = self._solver.network
        along_axes = conductivity.double().reshape(len(heads), -1, *network.shape).movedim(0, -1)
        conductances = network.conductances(along_axes.masked_fill(network.inactive, 1.0))
        heads = heads.movedim(0, -1).contiguous()
        flows = network.upper_faces(conductances, heads.nan_to_num(0.0))
        return flows.masked_fill(heads.isnan(), torch.nan).movedim(-1, 0)

    def transient_flows(self, conductivity: Tensor, specific_storage: Any, times: Any) -> Tensor:
        """Return a linear aquifer's flows `(member, time, 3, z, y, x)` through upper faces."""
        conductivity = conductivity.detach()
        heads = self.transient(conductivity, specific_storage, times).detach()
        return torch.stack([self._upper_face_flows(conductivity, h) for h in heads.unbind(1)], 1)

    def transient(
        self,
        conductivity: Any,
        specific_storage: Any,
        times: Any,
        *,
        steps: Any = None,
        cells: Any = None,
        test: str = "",
    ) -> Tensor:
        """Return heads `(member, time, z, y, x)`, or `(member, time, cell)` in the flat `cells`.

        `specific_storage` is a number or broadcasts to `(member, z, y, x)`. With `steps`, a list of
        step lengths, time is integrated by backward Euler. Without, it is integrated exactly, which
        only a linear aquifer allows.
        """
        values = self._values(conductivity, specific_storage, test)
        self.aquifer.check_can_be_transient()
        times = finite_series("times", times)
        solver = copy.copy(self._solver)
        solver.system = self.aquifer.system(steps)
        check_times(solver.system, times, ["A time"] * len(times))
        cells = None if cells is None else np.asarray(cells)
        if isinstance(solver, LinearSolver):
            request = self._linear_request(Phase.TIMED, test, times, cells)
            heads = solver.plan([request]).solve(values).heads.T.unflatten(1, request.shape)
        else:
            solver.require_steps()
            heads = FieldRequest(solver, times, test, between_steps=True).cell_heads(values)
            heads = heads if cells is None else heads[..., torch.tensor(cells, device=self.device)]
        return heads.unflatten(2, self.aquifer.grid.shape) if cells is None else heads
