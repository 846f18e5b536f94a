"""Breakthrough curves, as a forward model."""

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
from geoinv.forward.transport.solver import SoluteBalance, TransportStep
from geoinv.forward.transport.stepping import MOST_VECTORS, projected, stepped
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import as_tensor

OUTLET = "outlet"
_MOST_PLAIN_STEPS, _MOST_STEPS = 32, 100_000


@checked
class Transport(HydraulicModel):
    """Advection and dispersion of a solute, as a forward model.

    Fields to concentrations `(member, observation)`, in an aquifer that is clean at time 0.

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
                most=_MOST_STEPS,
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
        times, labels, grid = observations.time, observations.labels(), aquifer.grid
        if others := set(observations.quantity) - {"concentration"}:
            raise InputError(
                f"Transport gives concentration, not {others.pop()}. Name the column so."
            )
        if not (times >= 0).all() or not times.max() > 0:
            raise InputError("Every concentration needs a time from 0 on, and one a later time.")
        aquifer.require_plain("Transport")
        aquifer.check_has_steady_state()
        super().__init__(FlowSolver(aquifer, device=device, backend=backend), properties)
        device, self._steps, self._length = self._solver.device, steps, times.max() / steps
        self._balance = SoluteBalance(aquifer, dispersion or Dispersion(), source, device)
        self._tolerance = float(tolerance) * np.nanmax(np.abs(source))
        local = np.array([name.lower() != OUTLET for name in observations.name])
        named = [label for label, own in zip(labels, local, strict=True) if own]
        positions = observations.positions(grid, local)
        places, which = np.unique(positions, axis=0, return_inverse=True)
        first = np.unique(which, return_index=True)[1]
        cells, weights = interpolation(
            grid, aquifer.free, aquifer.well_cells, places, [named[k] for k in first]
        )
        unknown, reading = np.zeros(grid.size, int), np.full(len(times), len(places))
        unknown[self._balance.cells], reading[local] = (
            np.arange(len(self._balance.cells)),
            which.ravel(),
        )
        since = np.stack([times, times - (np.inf if pulse is None else pulse)])
        self._cells, self._weights, self._reading, self._when, self._open = (
            torch.tensor(array, device=device)
            for array in (
                unknown[cells],
                weights,
                reading,
                since.clip(0) / self._length,
                aquifer.active,
            )
        )

    def _balanced(self, rocks: Hydraulics) -> tuple[TransportStep, Tensor]:
        """And which members have failed."""
        flows = self._solver.steady_flows(rocks.conductivity)
        failed = ((flows[:, 0].isnan() | ~(rocks.porosity > 0)) & self._open).flatten(1).any(1)
        porosity = torch.where(rocks.porosity > 0, rocks.porosity, 1.0) * self._open
        return self._balance(flows.nan_to_num(0.0) * ~failed.view(-1, 1, 1, 1, 1), porosity), failed

    def _histories(self, balance: TransportStep) -> Tensor:
        shares = balance.outflow / balance.outflow.sum(1, keepdim=True).clamp_min(1e-300)

        def read(values: Tensor) -> Tensor:
            outlet = (shares * values).sum(1, keepdim=True)
            return torch.cat([(values[:, self._cells] * self._weights).sum(2), outlet], dim=1)

        parts, length, count = (read, balance.mass, balance.source), self._length, self._steps
        if count > _MOST_PLAIN_STEPS:
            shift = 2 * min(count, 1000) ** 0.5 / (length * count)
            short = projected(balance.inverse(shift), *parts, shift, length, count, self._tolerance)
            if not short.isnan().any():
                return short
        plain = stepped(balance.inverse(1 / length), *parts, length, count)
        return plain if count <= _MOST_PLAIN_STEPS else torch.where(short.isnan(), plain, short)

    def _predict(self, rocks: Hydraulics) -> Tensor:
        def work(part: slice) -> Tensor:
            balance, failed = self._balanced(Hydraulics(*(values[part] for values in rocks)))
            history, step = self._histories(balance), self._when.long().clamp_max(self._steps - 1)
            on, off = torch.lerp(
                history[:, step, self._reading],
                history[:, step + 1, self._reading],
                self._when - step,
            ).unbind(1)
            return (on - off).masked_fill(failed[:, None], torch.nan)

        each = self._balance.footprint + self.grid.size * MOST_VECTORS // 4
        size = batch_size(self._solver.device, 8 * each, on_cpu=2**28)
        return torch.cat(in_batches(work, len(rocks.porosity), size, threaded=False))

    def concentrations(self, fields: Any) -> Tensor:
        """Of a lasting source, `(member, step + 1, z, y, x)`; NaN outside the free cells."""
        balance, failed = self._balanced(self.properties(as_tensor(fields, self._solver.device)))
        solve, parts = balance.inverse(1 / self._length), (balance.mass, balance.source)
        history = stepped(solve, torch.clone, *parts, self._length, self._steps)
        maps = history.new_full((*history.shape[:2], self.grid.size), torch.nan)
        maps[..., self._balance.cells] = history.masked_fill(failed[:, None, None], torch.nan)
        return maps.unflatten(2, self.grid.shape)
