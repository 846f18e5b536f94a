"""`Modflow6`: a user's MODFLOW 6 simulation as a forward model.

For each member of an ensemble, the simulation's folder is copied, the inputs that the member
changes are written anew, and MODFLOW is run. Heads, concentrations and temperatures that have a
place are then interpolated from its binary output (`Readings`). All other observations, such as
flows and those known only by name, are read through its OBS6 utility (`Outputs`).
"""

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
from geoinv.simulators.modflow.parsed import NAME_FILE, ParsedSimulation
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.modflow.readings import MODEL_KINDS, Readings
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.unknowns import Unknown
from geoinv.simulators.modflow.writing import member_files, write_files
from geoinv.simulators.running.executors import Executor
from geoinv.simulators.running.simulator import Simulator, Values

# A well screen weights its layers by conductivity, which differs between members. This file in a
# run's folder carries those conductivities from writing the inputs to reading the outputs.
_SCREEN_CONDUCTIVITY_FILE = "geoinv_screens.npz"
# The inputs whose unit has no time in it.
_TIMELESS_INPUTS = ("specific_storage", "specific_yield", "porosity")


def _readers(
    simulation: ParsedSimulation, data: Observations
) -> tuple[dict[str, Readings], Outputs | None]:
    """Return a reader for each quantity that is observed at places, and any for OBS6 outputs."""
    locator = Locator(simulation)
    quantities = np.array(data.quantity)
    has_place = ~(np.isnan(data.x) & np.isnan(data.y))
    is_interpolated = has_place & np.isin(quantities, list(MODEL_KINDS))
    readings = {}
    for quantity in sorted(set(quantities[is_interpolated].tolist())):
        rows = np.flatnonzero(is_interpolated & (quantities == quantity)).tolist()
        readings[quantity] = Readings(locator, simulation, data, quantity, rows)
    obs_rows = np.flatnonzero(~is_interpolated).tolist()
    outputs = Outputs(locator, simulation, data, obs_rows) if obs_rows else None
    return readings, outputs


class _ModflowProgram:
    """How one run of MODFLOW 6 is written, started and read."""

    def __init__(self, inputs: ModelInputs, observations: Observations, program: str) -> None:
        simulation = inputs.simulation
        self.folder = simulation.folder
        self.commands = [[program]]
        self._inputs = inputs
        self._observation_count = len(observations)
        self._readings, self._outputs = _readers(simulation, observations)
        # These files are the same for every member. CONTINUE is dropped, since with it a run that
        # did not converge would still end normally.
        name_file_text = edited(simulation.name_file.editable_text, "options", drop=["continue"])
        self._common_files = {NAME_FILE: name_file_text}
        for readings in self._readings.values():
            readings.add_files(self._common_files)

    def write(self, folder: Path, values: Values) -> None:
        """Write a member's input files, and those that ask for output, into a run's folder."""
        files, properties = member_files(self._inputs, values)
        if self._outputs:
            self._outputs.add_files(files)
        write_files(self._inputs.simulation, folder, self._common_files | files)
        if self._has_screens():
            conductivity = properties.get(
                "conductivity", self._inputs.arrays.untouched("conductivity")
            )
            by_quantity: Any = {
                quantity: conductivity[readings.probes.cells[:, 0]]
                for quantity, readings in self._readings.items()
                if readings.has_screens
            }
            np.savez(folder / _SCREEN_CONDUCTIVITY_FILE, **by_quantity)

    def _has_screens(self) -> bool:
        return any(readings.has_screens for readings in self._readings.values())

    def read(self, folder: Path, run_warnings: dict[str, str]) -> np.ndarray:
        """Return a run's predictions `(observation,)`, and add to its warnings."""
        conductivity = {}
        if self._has_screens():
            with np.load(folder / _SCREEN_CONDUCTIVITY_FILE) as stored:
                conductivity = dict(stored)
        predicted = np.empty(self._observation_count)
        for readings in self._readings.values():
            rows, values = readings.read(folder, conductivity, run_warnings)
            predicted[rows] = values
        if self._outputs:
            rows, values = self._outputs.read(folder, run_warnings)
            predicted[rows] = values
        return predicted


def find_modflow(program: str | Path | None) -> str:
    """Return the absolute path of the MODFLOW 6 executable, which by default is `mf6`."""
    if path := find_program(str(program or "mf6"), Path.cwd()):
        return path
    problem = f"{program} is not a program" if program else "MODFLOW 6 (mf6) is not on the PATH"
    raise InputError(
        f"{problem}. FloPy installs it beside Python with `get-modflow :python --subset mf6`. "
        "Or give its path as forward.program."
    )


@checked
class Modflow6(Simulator):
    """Runs a copy of a simulation with each member's geology and unknowns.

    Everything here is in metres and seconds, and is converted to the units that the model declares.

    Args:
        properties: turns the geology on `simulation.grid` into hydraulic properties. With None,
            the fields are ignored.
        observations: in real coordinates if the simulation is from `with_geology`. Otherwise,
            on a DIS grid that is not regular, pass their table through `simulation.located`.
        executor: where the runs take place; by default in local processes.
        unknowns: further uncertain inputs, by name.
        device: where the unknowns' priors are computed.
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
        self.inputs = ModelInputs(simulation, properties, unknowns)
        self._has_run = False
        super().__init__(
            _ModflowProgram(self.inputs, observations, program),
            count=len(observations),
            grid=simulation.grid,
            active=simulation.active,
            properties=properties,
            executor=executor,
            uncertain=self.inputs.uncertain(device),
        )
        replaces_a_rate = any(
            unknown.value and unknown.input not in _TIMELESS_INPUTS
            for unknown in (unknowns or {}).values()
        )
        converts_rates = "flow" in observations.quantity or replaces_a_rate
        if converts_rates and "time" in simulation.assumed:
            message = "The model declares no time unit, so its rates are taken to be per second."
            warnings.warn(f"{message} Set experiment.time_unit.", GeoinvWarning, stacklevel=2)
        self.cell_maps = cell_maps(self.inputs)

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        """Run each member of `fields`, and return the predictions `(member, observation)`.

        The first call warns if the conductivity is far from that of the original model.
        """
        fields = as_tensor(fields)
        if not self._has_run and fields.shape[1:] == self.grid.shape:
            self._has_run = True
            self.inputs.warn_of_large_changes(fields)
        return super().__call__(fields, parameters)
