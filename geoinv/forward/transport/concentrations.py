"""The forward model that predicts breakthrough curves of an inert solute in steady flow.

For each field of a batch (a member), it solves the steady flow, builds the finite-volume balance
of the solute, and steps that through time by backward Euler. A long run of steps is taken in a
small Krylov subspace, which needs far fewer solves.

Only a source that lasts for ever is simulated. The problem is linear, so the response to a pulse is
that response less a copy of it that is delayed by the length of the pulse.
"""

from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, Map, checked
from geoinv.data.observations import Observations
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.flow_solver import FlowSolver
from geoinv.forward.groundwater.solving import Backend
from geoinv.forward.hydraulic_model import HydraulicModel
from geoinv.forward.interpolation import interpolation
from geoinv.forward.properties import Hydraulics, Properties
from geoinv.forward.transport.solver import SoluteBalance, SoluteEquations
from geoinv.forward.transport.stepping import (
    MAX_KRYLOV_VECTORS,
    LinearMap,
    step_directly,
    step_in_subspace,
)
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import as_tensor

# The name of a series that observes all the water that leaves the aquifer, and not one point.
OUTLET = "outlet"
# Up to this many time steps are solved one by one, and more in a Krylov subspace.
_MAX_DIRECT_STEPS = 32
_MAX_STEPS = 100_000


@checked
class Transport(HydraulicModel):
    """A forward model of the advection and dispersion of a solute.

    It turns fields into concentrations `(member, observation)`. The aquifer is clean at time 0.

    A series named `outlet` is the mean concentration of all the water that leaves.
    Without `dispersion` there is advection alone.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        properties: Properties,
        observations: Observations,
        *,
        dispersion: Dispersion | None = None,
        source: Annotated[
            Any,
            Key(
                "The concentration of the water that enters by a fixed head, a well or recharge: "
                "a number, or a grid file with one for each cell.",
                written=Map,
            ),
        ] = 1.0,
        pulse: Annotated[
            float | None,
            Key("How long the source lasts. With null, it lasts for ever.", "s", above=0),
        ] = None,
        steps: Annotated[
            int,
            Key(
                "The number of equal steps of backward Euler, up to the last observation.",
                least=1,
                most=_MAX_STEPS,
            ),
        ] = 1000,
        tolerance: Annotated[
            float,
            Key(
                "The error allowed in the shortcut that many steps take, as a share of the source.",
                above=0,
            ),
        ] = 1e-4,
        device: torch.device | str = "auto",
        backend: Backend = "auto",
    ) -> None:
        times = observations.time
        other_quantities = set(observations.quantity) - {"concentration"}
        if other_quantities:
            raise InputError(
                f"Transport gives concentration, not {other_quantities.pop()}. Name the column so."
            )
        if not (times >= 0).all() or not times.max() > 0:
            raise InputError("Every concentration needs a time from 0 on, and one a later time.")
        aquifer.require_plain("Transport")
        aquifer.check_has_steady_state()
        super().__init__(FlowSolver(aquifer, device=device, backend=backend), properties)
        device = self._solver.device
        self._step_count = steps
        self._step_length = times.max() / steps
        self._balance = SoluteBalance(aquifer, dispersion or Dispersion(), source, device)
        self._tolerance = float(tolerance) * np.nanmax(np.abs(source))
        self._active = torch.tensor(aquifer.active, device=device)

        unknowns, weights, sites = self._locate_sites(observations)
        self._site_unknowns = torch.tensor(unknowns, device=device)
        self._site_weights = torch.tensor(weights, device=device)
        self._site_of_observation = torch.tensor(sites, device=device)

        # `(2, observation)`: the time since the source began, and since it ended or else 0.
        elapsed = np.stack([times, times - (np.inf if pulse is None else pulse)])
        self._elapsed_steps = torch.tensor(elapsed.clip(0) / self._step_length, device=device)

    def _locate_sites(self, observations: Observations) -> tuple[np.ndarray, ...]:
        """Return how to read the observations from the concentrations of the free cells.

        A site is a distinct observed point, or the outlet, which is numbered last.

        Returns:
            The unknowns of the balance around each point, and their weights in the interpolation,
            both `(point, 8)`; and the site of each observation.
        """
        aquifer, grid = self.aquifer, self.grid
        is_at_point = np.array([name.lower() != OUTLET for name in observations.name])
        labels = [
            label
            for label, at_point in zip(observations.labels(), is_at_point, strict=True)
            if at_point
        ]
        positions = observations.positions(grid, is_at_point)
        points, point_of_position = np.unique(positions, axis=0, return_inverse=True)
        first_at_point = np.unique(point_of_position, return_index=True)[1]
        point_labels = [labels[index] for index in first_at_point]
        cells, weights = interpolation(grid, aquifer.free, aquifer.well_cells, points, point_labels)

        unknown_of_cell = np.zeros(grid.size, int)
        unknown_of_cell[self._balance.cells] = np.arange(len(self._balance.cells))
        outlet_site = len(points)
        sites = np.full(len(observations.time), outlet_site)
        sites[is_at_point] = point_of_position.ravel()
        return unknown_of_cell[cells], weights, sites

    def _equations(self, rocks: Hydraulics) -> tuple[SoluteEquations, Tensor]:
        """Solve the flow, and return the solute's equations and which members have failed.

        A member fails if an active cell has no flow solution or no positive porosity. It is given
        still water, so that it does not disturb the rest of the batch.
        """
        flows = self._solver.steady_flows(rocks.conductivity)
        is_invalid = flows[:, 0].isnan() | ~(rocks.porosity > 0)
        failed = (is_invalid & self._active).flatten(1).any(1)
        porosity = torch.where(rocks.porosity > 0, rocks.porosity, 1.0) * self._active
        flows = flows.nan_to_num(0.0) * ~failed.view(-1, 1, 1, 1, 1)
        return self._balance(flows, porosity), failed

    def _breakthrough_curves(self, equations: SoluteEquations) -> Tensor:
        """Return the concentrations `(member, step + 1, site)` from a source that lasts."""
        outflow = equations.outflow
        outflow_shares = outflow / outflow.sum(1, keepdim=True).clamp_min(1e-300)

        def read_sites(concentrations: Tensor) -> Tensor:
            at_outlet = (outflow_shares * concentrations).sum(1, keepdim=True)
            at_points = (concentrations[:, self._site_unknowns] * self._site_weights).sum(2)
            return torch.cat([at_points, at_outlet], dim=1)

        if self._step_count <= _MAX_DIRECT_STEPS:
            return self._step_directly(equations, read_sites)
        # The subspace is built for a rate, in 1/s, between those of the whole run and of one step.
        shift = 2 * min(self._step_count, 1000) ** 0.5 / (self._step_length * self._step_count)
        curves = step_in_subspace(
            equations.factor(shift),
            read_sites,
            equations.pore_volumes,
            equations.source,
            shift=shift,
            step_length=self._step_length,
            step_count=self._step_count,
            tolerance=self._tolerance,
        )
        if not curves.isnan().any():
            return curves
        # Members that did not converge in the subspace take every step in full.
        return torch.where(curves.isnan(), self._step_directly(equations, read_sites), curves)

    def _step_directly(self, equations: SoluteEquations, read: LinearMap) -> Tensor:
        """Return what `read` makes of the concentrations at each step, with one solve a step."""
        return step_directly(
            equations.factor(1 / self._step_length),
            read,
            equations.pore_volumes,
            equations.source,
            step_length=self._step_length,
            step_count=self._step_count,
        )

    def _predict(self, rocks: Hydraulics) -> Tensor:
        """Return the concentrations `(member, observation)`, with NaN for a failed member."""

        def predict_batch(members: slice) -> Tensor:
            equations, failed = self._equations(Hydraulics(*(values[members] for values in rocks)))
            curves = self._breakthrough_curves(equations)
            step_before = self._elapsed_steps.long().clamp_max(self._step_count - 1)
            since_start, since_end = torch.lerp(
                curves[:, step_before, self._site_of_observation],
                curves[:, step_before + 1, self._site_of_observation],
                self._elapsed_steps - step_before,
            ).unbind(1)
            return (since_start - since_end).masked_fill(failed[:, None], torch.nan)

        floats_per_member = self._balance.footprint + self.grid.size * MAX_KRYLOV_VECTORS // 4
        size = batch_size(self._solver.device, 8 * floats_per_member, on_cpu=2**28)
        return torch.cat(in_batches(predict_batch, len(rocks.porosity), size, threaded=False))

    def concentrations(self, fields: Any) -> Tensor:
        """Return maps `(member, step + 1, z, y, x)` of the concentration from a source that lasts.

        They are NaN in inactive and fixed-head cells, and for a failed member.
        """
        equations, failed = self._equations(self.properties(as_tensor(fields, self._solver.device)))
        history = self._step_directly(equations, torch.clone)
        maps = history.new_full((*history.shape[:2], self.grid.size), torch.nan)
        maps[..., self._balance.cells] = history.masked_fill(failed[:, None, None], torch.nan)
        return maps.unflatten(2, self.grid.shape)
