"""A MODFLOW 6 simulation in the built-in solver, as a forward model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import naming, positive
from geoinv.core.protocols import Predictions
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.newton.model import SystemModel
from geoinv.forward.groundwater.newton.solver import SystemSolver
from geoinv.forward.groundwater.system import Members
from geoinv.forward.properties import STORAGE, Properties
from geoinv.roles.parameters import Parameters
from geoinv.runtime.devices import as_tensor
from geoinv.simulators.modflow.cell_arrays import CONDUCTIVITIES
from geoinv.simulators.modflow.inputs import ModelInputs, Sizes
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.stresses import Table
from geoinv.simulators.modflow.translation.boundaries import unit_of
from geoinv.simulators.modflow.translation.observed import gauges_of
from geoinv.simulators.modflow.translation.support import check_support, refusal
from geoinv.simulators.modflow.translation.translation import Translation
from geoinv.simulators.modflow.unknowns import Unknown

_YIELD = "specific_yield"


class ImportedFlow(SystemModel):
    """A MODFLOW 6 simulation as a forward model that the built-in solver runs.

    It takes what `Modflow6` takes, and gives the same heads and flows without the program.

    Whatever the built-in solver cannot honour is refused by name.
    """

    def __init__(
        self,
        simulation: Modflow6Simulation,
        properties: Properties | None,
        observations: Observations,
        *,
        unknowns: Mapping[str, Unknown] | None = None,
        tolerance: float = 2e-4,
        device: torch.device | str = "auto",
        backend: str = "auto",
    ) -> None:
        tolerance = positive("tolerance", tolerance)
        with naming("experiment.modflow6"):
            check_support(simulation)
        self.inputs, self._has_run = ModelInputs(simulation, properties, unknowns), False
        effects = self.inputs.effects
        by_period = {t.package for own in effects if own.varies_in_time for t in own.tables}
        if timed := [package for package in by_period if package.kind == "hfb"]:
            raise refusal(f"an unknown of {timed[0]} that changes between stress periods")
        with naming("experiment.modflow6"):
            self._translation = Translation(simulation, by_period)
            solver = SystemSolver(
                self._translation.system, tolerance=tolerance, device=device, backend=backend
            )
        with naming("observations"):
            gauges = gauges_of(simulation, self._translation, solver, observations)
        super().__init__(solver, gauges, simulation.grid, simulation.active, properties)
        self.add_parameters(self.inputs.uncertain(solver.device), {})
        self._changed = {(t.package, own.unknown.input) for own in effects for t in own.tables}

    def _change(self, table: Table, name: str, period: int, sizes: Sizes) -> tuple[Tensor, Tensor]:
        """The factor and the addend `(row, member)` of the rows that hold in a period."""
        rows, like = table.at(period), next(iter(sizes.values()))
        if rows and (found := self.inputs.stress(rows, name, period, sizes)):
            return found[0].T, found[1].T
        zeros = like.new_zeros(len(rows.cells) if rows else 0, len(like))
        return zeros + 1, zeros

    def _columns(self, sizes: Sizes) -> dict[int, dict[str, Tensor]]:
        found: dict[int, dict[str, Tensor]] = {}
        for package, name in (own for own in self._changed if own[0].kind != "hfb"):
            boundary, first = self._translation.boundaries[package]
            if not boundary.stresses:
                continue
            periods, back = np.unique(boundary.periods, return_inverse=True)
            parts = [self._change(boundary.table, name, k, sizes) for k in periods.tolist()]
            starts = np.cumsum([0, *(len(factor) for factor, _ in parts)])
            rows = self.solver.layout.tensor(starts[back] + boundary.places)
            factor, addend = (torch.cat(own)[rows] for own in zip(*parts, strict=True))
            values = self.solver.columns[first][name] * factor + addend * unit_of(
                self.inputs.simulation, name
            )
            for k in range(first, first + len(boundary.stresses)):
                found.setdefault(k, {})[name] = values
        return found

    def _barriers(self, sizes: Sizes) -> Tensor | None:
        if not any(package.kind == "hfb" for package, _ in self._changed):
            return None
        factors = [
            self._change(own, "barrier", 0, sizes)[0]
            for own in self.inputs.simulation.tables("hfb")
        ]
        rows = self.solver.layout.tensor(self._translation.connections.barrier_rows)
        return self.solver.barriers * torch.cat(factors)[rows]

    def members(self, fields: Tensor, parameters: Parameters) -> Members:
        cells = self.inputs.cells(fields, parameters, (*CONDUCTIVITIES, STORAGE, _YIELD))
        sizes, storage = self.inputs.sizes(fields, parameters), []
        for name in (STORAGE, _YIELD):
            lacking = self.solver.layout.tensor(np.isnan(self.inputs.arrays.own(name)))
            storage.append(cells[name].masked_fill(lacking, 0).T)
        conductivity = torch.stack([cells[name].T for name in reversed(CONDUCTIVITIES)])
        return Members(
            conductivity, storage[0], storage[1], self._columns(sizes), self._barriers(sizes)
        )

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        fields = as_tensor(fields, self.solver.device)
        if not self._has_run and fields.shape[1:] == self.grid.shape:
            self._has_run = True
            self.inputs.warn_of_large_changes(fields)
        return super().__call__(fields, parameters)
