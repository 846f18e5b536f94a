"""A MODFLOW 6 simulation in the built-in groundwater model, as a forward model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, naming
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.linear.solver import LinearSolver
from geoinv.forward.groundwater.model import GroundwaterModel
from geoinv.forward.groundwater.solver_choice import solver_for
from geoinv.forward.groundwater.system import MemberValues
from geoinv.forward.properties import STORAGE, Properties
from geoinv.roles.parameters import Parameters
from geoinv.runtime.devices import as_tensor
from geoinv.simulators.modflow.cell_arrays import CONDUCTIVITIES
from geoinv.simulators.modflow.cell_maps import cell_maps
from geoinv.simulators.modflow.importing import aquifer_of
from geoinv.simulators.modflow.inputs import ModelInputs, Sizes
from geoinv.simulators.modflow.levels import cell_floors
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.stresses import Table
from geoinv.simulators.modflow.translation.boundaries import unit_of
from geoinv.simulators.modflow.translation.observed import observed_in_simulation
from geoinv.simulators.modflow.translation.support import check_support
from geoinv.simulators.modflow.translation.translation import Translation
from geoinv.simulators.modflow.unknowns import Unknown

_YIELD = "specific_yield"


class ImportedFlow(GroundwaterModel):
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
        self._has_run = False
        with naming("experiment.modflow6"):
            check_support(simulation)  # First, since what it refuses may explain other faults.
        self.inputs = inputs = ModelInputs(simulation, properties, unknowns)
        with naming("experiment.modflow6"):
            self._translation = translation = Translation(simulation, inputs.effects)
            system = replace(translation.system, lacks_storage=self._lacks_storage())
            solver = solver_for(system, tolerance, device, backend)
        with naming("observations"):
            rows = observed_in_simulation(simulation, translation, observations)
        super().__init__(solver, rows, simulation.grid, simulation.active, properties)
        self.add_parameters(inputs.uncertain(solver.device), {})
        self.cell_maps = cell_maps(inputs)

        given = [effect.unknown for effect in inputs.effects]
        fills_the_cells = bool(simulation.geometry) and simulation.placement.is_whole
        changes_rows = any(effect.tables for effect in inputs.effects)
        self.maps_cell_by_cell = fills_the_cells and not (
            changes_rows or any(u.length for u in given)
        )
        # An unknown of one facies looks for its code in the field itself.
        self.sees_only_properties &= all(unknown.facies is None for unknown in given)
        if isinstance(solver, LinearSolver) and fills_the_cells and not changes_rows:
            with suppress(InputError):  # Not every linear system can be stated as an aquifer.
                self.aquifer = aquifer_of(solver.form)

    def _lacks_storage(self) -> bool:
        """Return whether a transient run leaves some active cell without specific storage."""
        inputs, simulation = self.inputs, self.inputs.simulation
        if all(simulation.steady):
            return False
        stores = inputs.arrays.untouched(STORAGE) > 0
        if inputs.properties and inputs.properties.states_storage == "all":
            stores[simulation.placement.cells] = True
        return not stores[simulation.mesh.active].all()

    def with_properties(self, properties: Properties) -> Self:
        model = super().with_properties(properties)
        model.inputs = self.inputs.with_properties(model.properties)
        return model

    def _before_run(self, fields: Any) -> None:
        if not self._has_run and np.shape(fields)[1:] == self.grid.shape:
            self._has_run = True
            self.inputs.warn_of_large_changes(as_tensor(fields, self.solver.device))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.solver.device)

    def _change(self, table: Table, name: str, period: int, sizes: Sizes) -> tuple[Tensor, Tensor]:
        """Return the factor and the addend `(row, member)` on a column's rows in a period."""
        rows, like = table.at(period), next(iter(sizes.values()))
        if rows and (change := self.inputs.stress(rows, name, period, sizes)):
            return change[0].T, change[1].T
        zeros = like.new_zeros(len(rows.cells) if rows else 0, len(like))
        return zeros + 1, zeros

    def _columns(self, sizes: Sizes) -> dict[int, dict[str, Tensor]]:
        """Return, by the index of a term, the columns `(row, member)` that the unknowns change."""
        system, columns = self.solver.system, dict[int, dict[str, Tensor]]()
        for file, origins in self._translation.origins.items():
            terms = system.terms_of(self._translation.packages[file])
            terms = [index for index in terms if system.terms[index].varies and len(origins.places)]
            periods, of_row = np.unique(origins.periods, return_inverse=True)
            for name in sorted(system.terms[terms[0]].varies) if terms else []:
                changes = [self._change(origins.table, name, k, sizes) for k in periods.tolist()]
                starts = np.cumsum([0, *(len(factor) for factor, _ in changes)])
                rows = self._tensor(starts[of_row] + origins.places)
                factor, addend = (torch.cat(parts)[rows] for parts in zip(*changes, strict=True))
                written = self._tensor(system.terms[terms[0]].columns[name][:, None])
                values = written * factor + addend * unit_of(self.inputs.simulation, name)
                if name == "stage":
                    term = system.terms[terms[0]]
                    if file.kind == "riv":
                        floors = term.columns["bottom"]
                    else:
                        floors = cell_floors(self.inputs.simulation, origins.table, term.nodes)
                    values = values.maximum(self._tensor(floors[:, None]).minimum(written))
                for index in terms:
                    columns.setdefault(index, {})[name] = values
        return columns

    def _barrier_factors(self, sizes: Sizes) -> Tensor | None:
        """Return the factors `(barred face, member)` of the unknowns on the barriers, if any."""
        if not any(effect.unknown.input == "barrier" for effect in sizes):
            return None
        tables = self.inputs.simulation.tables("hfb")
        factors = [self._change(table, "barrier", 0, sizes)[0] for table in tables]
        return torch.cat(factors)[self._tensor(self._translation.connections.barrier_rows)]

    def member_values(self, fields: Tensor, parameters: Parameters) -> MemberValues:
        inputs = self.inputs
        cells = inputs.cells(fields, parameters, (*CONDUCTIVITIES, STORAGE, _YIELD))
        sizes = inputs.sizes(fields, parameters)
        storage, specific_yield = (
            cells[name].masked_fill(self._tensor(np.isnan(inputs.arrays.untouched(name))), 0)
            for name in (STORAGE, _YIELD)
        )
        along_axes = CONDUCTIVITIES[-1:] if inputs.is_isotropic else CONDUCTIVITIES
        return MemberValues(
            conductivity=torch.stack([cells[name] for name in along_axes], dim=1),
            specific_storage=storage,
            parameters=parameters,
            specific_yield=specific_yield,
            columns=self._columns(sizes),
            barrier_factors=self._barrier_factors(sizes),
        )
