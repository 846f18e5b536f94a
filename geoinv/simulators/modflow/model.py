"""MODFLOW 6 as a forward model."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.protocols import Predictions
from geoinv.core.settings import File, Key, checked
from geoinv.data.observations import Observations
from geoinv.forward.properties import Properties
from geoinv.roles.parameters import Parameters
from geoinv.runtime.devices import as_tensor
from geoinv.simulators.external.model import find_program
from geoinv.simulators.modflow.blocks import edited
from geoinv.simulators.modflow.cell_maps import cell_maps
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.outputs import Outputs
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.modflow.readings import MODEL_KINDS, Readings
from geoinv.simulators.modflow.simulation import NAME_FILE, Modflow6Simulation
from geoinv.simulators.modflow.unknowns import Unknown
from geoinv.simulators.modflow.writing import member_files, write_files
from geoinv.simulators.running.executors import Executor
from geoinv.simulators.running.simulator import Simulator, Values

_SCREENED = "geoinv_screens.npz"


def readers(
    simulation: Modflow6Simulation, data: Observations
) -> tuple[dict[str, Readings], Outputs | None]:
    """By quantity, of the rows that are read at a place; and of those read from OBS6."""
    locator, quantities = Locator(simulation), np.array(data.quantity)
    placed = ~(np.isnan(data.x) & np.isnan(data.y)) & np.isin(quantities, list(MODEL_KINDS))
    readings = {
        own: Readings(
            locator, simulation, data, own, np.flatnonzero(placed & (quantities == own)).tolist()
        )
        for own in sorted(set(quantities[placed].tolist()))
    }
    named = np.flatnonzero(~placed).tolist()
    return readings, Outputs(locator, simulation, data, named) if named else None


class _ModflowProgram:
    def __init__(self, inputs: ModelInputs, observations: Observations, program: str) -> None:
        self._inputs, self._count, simulation = inputs, len(observations), inputs.simulation
        self.folder, self.commands = simulation.folder, [[program]]
        self._readings, self._outputs = readers(simulation, observations)
        # With CONTINUE, a run that did not converge would still end normally.
        self._files = {NAME_FILE: edited(simulation.name_file.text, "options", ["continue"])}
        for readings in self._readings.values():
            readings.add_files(self._files)

    def write(self, folder: Path, values: Values) -> None:
        files, cells = member_files(self._inputs, values)
        if self._outputs:
            self._outputs.add_files(files)
        write_files(self._inputs, folder, self._files | files)
        if screened := {name: own for name, own in self._readings.items() if own.has_screens}:
            along_x = cells.get("conductivity", self._inputs.arrays.own("conductivity"))
            arrays: Any = {name: along_x[own.probes.cells[:, 0]] for name, own in screened.items()}
            np.savez(folder / _SCREENED, **arrays)

    def read(self, folder: Path, doubts: dict[str, str]) -> np.ndarray:
        predicted, conductivity = np.empty(self._count), {}
        if any(own.has_screens for own in self._readings.values()):
            with np.load(folder / _SCREENED) as stored:
                conductivity = dict(stored)
        parts = [own.read(folder, conductivity, doubts) for own in self._readings.values()]
        for rows, values in parts + ([self._outputs.read(folder)] if self._outputs else []):
            predicted[rows] = values
        return predicted


def find_modflow(program: str | Path | None) -> str:
    if found := find_program(str(program or "mf6"), Path.cwd()):
        return found
    missing = f"{program} is not a program" if program else "MODFLOW 6 (mf6) is not on the PATH"
    raise InputError(
        f"{missing}. FloPy installs it beside Python with `get-modflow :python --subset mf6`. "
        "Or give its path as forward.program."
    )


@checked
class Modflow6(Simulator):
    """Runs a copy of a simulation with each member's geology and unknowns.

    Everything here is in metres and seconds, and is converted to the units that the model declares.

    Args:
        properties: of the geology on `simulation.grid`. With None, the fields are passed over.
        observations: in real coordinates if the simulation is from `with_geology`. Otherwise,
            on a DIS grid that is not regular, pass their table through `simulation.located`.
        unknowns: further uncertain inputs, by name.
        device: of the unknowns' priors.
    """

    def __init__(
        self,
        simulation: Modflow6Simulation,
        properties: Properties | None,
        observations: Observations,
        *,
        program: Annotated[
            str | Path | None,
            Key(
                "The MODFLOW 6 program. Null is `mf6`, on the PATH or beside Python, where FloPy "
                "installs it with `get-modflow :python --subset mf6`.",
                written=File | None,
            ),
        ] = None,
        executor: Executor | None = None,
        unknowns: Mapping[str, Unknown] | None = None,
        device: torch.device | str = "auto",
    ) -> None:
        observations.require_readings()
        program = find_modflow(program)
        self.inputs, self._has_run = ModelInputs(simulation, properties, unknowns), False
        super().__init__(
            _ModflowProgram(self.inputs, observations, program),
            len(observations),
            simulation.grid,
            simulation.active,
            properties,
            executor,
            self.inputs.uncertain(device),
        )
        rates = "flow" in observations.quantity or any(
            own.value and own.input not in ("specific_storage", "specific_yield", "porosity")
            for own in (unknowns or {}).values()
        )
        if rates and "time" in simulation.assumed:
            message = "The model declares no time unit, so its rates are taken to be per second."
            warnings.warn(f"{message} Set experiment.time_unit.", GeoinvWarning, stacklevel=2)
        self.cell_maps = cell_maps(self.inputs)

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        fields = as_tensor(fields)
        if not self._has_run and fields.shape[1:] == self.grid.shape:
            self._has_run = True
            self.inputs.warn_of_large_changes(fields)
        return super().__call__(fields, parameters)
