"""Build a site's grid, properties, aquifer and monitoring network from a case's `experiment`.

A case is the YAML description of a job, and its `experiment` section describes the site. It either
states a grid and a flow problem for the built-in solver, or names a MODFLOW 6 simulation that
supplies them. The *geology* is the field that the prior draws: facies codes or continuous values.
*Properties* turn that field into conductivity, storage and porosity.

Two helpers read the case. `build(factory, key, section, ...)` calls `factory` with any remaining
arguments taken from the section, and puts `key` before its errors. `entries` drops null entries.
"""

import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from geoinv.case.builders.aquifers import build_aquifer
from geoinv.case.builders.modflow import check_without_modflow, load_simulation, load_unknowns
from geoinv.case.builders.monitoring import network
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Geology
from geoinv.case.schema.experiment import (
    CELL_SIZES,
    ExperimentKeys,
    FillKeys,
    GridKeys,
    Logs,
    StorageKeys,
    StressKeys,
)
from geoinv.case.schema.parts import ExternalKeys, covariance_of
from geoinv.case.schema.sections import Section, build, entries, needed
from geoinv.core.exceptions import GeoinvWarning, InputError, naming
from geoinv.core.grid import Grid
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.clock import checked_steps, time_steps
from geoinv.forward.groundwater.heads import Heads
from geoinv.forward.groundwater.model import GroundwaterModel
from geoinv.forward.log_scale import LogScale
from geoinv.forward.properties import ContinuousProperties, FaciesProperties, Properties, Rock
from geoinv.io.grids.crs import map_unit
from geoinv.io.grids.placing import Frame
from geoinv.io.grids.rasters import sidecars
from geoinv.io.grids.reading import holds_log_conductivity, read_fields, read_placed
from geoinv.priors.multiscale import MultiscaleGaussian
from geoinv.simulators.modflow.importing import (
    check_known_stresses,
    import_modflow6,
    transient_steps,
)
from geoinv.simulators.modflow.inputs import ModelInputs, on_model_cells
from geoinv.simulators.modflow.simulation import Modflow6Simulation, row_labels
from geoinv.simulators.modflow.translation.model import ImportedFlow
from geoinv.simulators.modflow.unknowns import Unknown

# Matches units of length other than the metre, and rates per hour, day or year.
_NOT_SI = re.compile(
    r"(mm|cm|km|(us.*)?(ft|feet|foot)|in|inch(es)?|(milli|centi)met\w+)\b.*"
    r"|.*[/ ](d|day|h|hr|hour|a|y|yr|year)(\^?-1)?",
    re.IGNORECASE,
)


def _geology_files(settings: Geology) -> tuple[str, ...]:
    """Return the names of the case's files that hold values on the geology's grid."""
    options = dict(settings) | dict(settings.prior)
    values = [options.get(key) for key in ("fields", "truth", "head_map", "mean")]
    values += entries(options.get("auxiliary")).values()
    values += [fill.mean for fill in entries(settings.experiment.fill).values()]
    return tuple(value for value in values if isinstance(value, str))


@dataclass(frozen=True)
class Experiment:
    """A case's site, whose parts are built only when they are asked for.

    A command thus needs only the keys that it uses: `simulate` needs no more than a grid.

    Attributes:
        section: the case's `experiment` section.
        inputs: finds the case's files, and records them so that a resumed run can check them.
        hard_data: the known facies, as a file or as rows of x, y, perhaps z, and a facies code.
        log_scale: whether fields are log10 conductivity, whatever the section says that they are.
        by_cells: whether the geology must have a MODFLOW model's own cells, as the arrays of
            another program must.
        grid_files: the files that are given on the geology's grid. If they have a MODFLOW model's
            own cells, so has the geology.
    """

    section: ExperimentKeys
    inputs: Inputs
    device: torch.device
    hard_data: str | Logs | None = None
    log_scale: bool = False
    by_cells: bool = False
    grid_files: tuple[str | Path, ...] = ()

    @classmethod
    def of(cls, settings: Geology, inputs: Inputs, device: torch.device) -> "Experiment":
        """Return the experiment of a command's settings, suited to its prior and forward model."""
        section = settings.experiment
        forward = dict(settings).get("forward")
        has_no_prior = settings.prior.name == "none"
        grid_keys = dict(section.grid or GridKeys())
        has_no_grid = not (grid_keys["nx"] or grid_keys["ny"])
        if has_no_prior and has_no_grid and isinstance(forward, ExternalKeys):
            # A program that takes only parameters needs no grid, so one cell stands in.
            one_cell = GridKeys.model_validate(dict.fromkeys(("nx", "ny", *CELL_SIZES), 1))
            section = section.model_copy(update={"grid": one_cell})
        geology_has_no_meaning = not (section.facies or section.continuous or has_no_prior)
        if section.modflow6 and forward and forward.name != "external" and geology_has_no_meaning:
            raise InputError(
                "The geology would change nothing in the model. Say what its values mean, with "
                "experiment.facies or experiment.continuous; or remove it, and give prior=none."
            )
        has_only_facies = bool(section.facies) and section.continuous is None
        return cls(
            section,
            inputs,
            device,
            hard_data=settings.hard_data or section.boreholes,
            # A Gaussian prior cannot draw facies codes, so it draws log10 conductivity.
            log_scale=has_only_facies and settings.prior.name == "gaussian",
            by_cells=forward is not None and forward.name not in ("modflow6", "flow"),
            grid_files=_geology_files(settings),
        )

    def logged_at(self, rows: Logs | None) -> "Experiment":
        """Return the experiment with these borehole logs, unless the user gave a file of logs."""
        return self if isinstance(self.hard_data, str) else replace(self, hard_data=rows)

    def for_fields(self, path: Path) -> "Experiment":
        """Return the experiment suited to the cells and the scale of the fields in a file."""
        log_scale = self.log_scale or holds_log_conductivity(path)
        return replace(self, log_scale=log_scale, grid_files=(*self.grid_files, path))

    @cached_property
    def simulation(self) -> Modflow6Simulation | None:
        """The MODFLOW 6 simulation, if any. It supplies the grid, mask, flow and time steps."""
        if self.section.modflow6 is None:
            check_without_modflow(self.section)
            return None
        files = map(self.inputs.path, self.grid_files)
        return load_simulation(self.section, self.inputs, files, by_cells=self.by_cells)

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        """The inputs of the MODFLOW model that the case declares uncertain, by name."""
        return load_unknowns(self.section, self.inputs, self.simulation, self.log_scale)

    @cached_property
    def model_inputs(self) -> ModelInputs | None:
        """What the geology and the unknowns set in the MODFLOW model, or None without one."""
        if self.simulation is None:
            return None
        return ModelInputs(self.simulation, self.geology, self.unknowns)

    @cached_property
    def frame(self) -> Frame:
        """The grid with what is known of its place on the map, for laying rasters on it."""
        frame = Frame(self.grid, self._crs)
        simulation = self.simulation
        if not simulation:
            return frame
        placement = simulation.placement
        geometry = simulation.geometry
        # Upright means that the grid's x and y are the map's, and level that its z is an elevation.
        upright = not placement.by_cells or bool(geometry and geometry.is_upright)
        level = placement.is_level or bool(geometry and geometry.is_flat and placement.is_whole)
        return replace(frame, model_unit=simulation.metres, upright=upright, level=level)

    @cached_property
    def _crs(self) -> str | None:
        """The checked coordinate reference system, such as `EPSG:32632`, or None."""
        stated = self.section.crs
        if stated is None:
            return None
        crs = f"EPSG:{stated}" if isinstance(stated, int) else stated
        with naming("experiment.crs"):
            map_unit(crs)  # Called only to refuse an unusable system.
        return crs

    def array(self, value: Any, variable: str | None = None) -> Any:
        """Read the grid file that a text `value` names onto the grid. Return other values as given.

        Args:
            variable: the variable to take if the file has several.
        """
        if not isinstance(value, str):
            return value
        path = self._with_sidecars(self.inputs.file(value))
        variables = read_placed(path, self.frame)
        if variable not in variables and len(variables) > 1:
            names = ", ".join(map(str, variables))
            raise InputError(f"{value} has several variables ({names}); give a file with one.")
        values = variables[variable if variable in variables else next(iter(variables))]
        unit = str(values.attrs.get("units", "")).strip()
        if _NOT_SI.fullmatch(unit):
            message = f"{value} is in {unit}, but its values are taken as metres and seconds."
            warnings.warn(f"{message} Convert them.", GeoinvWarning, stacklevel=2)
        return np.asarray(values)

    def _with_sidecars(self, path: Path) -> Path:
        """Record a raster's sidecar files among the inputs, and return its `path`.

        They place the raster on the map, so a resumed run must find them unchanged too.
        """
        for kind, sidecar in sidecars(path).items():
            if kind != "aux":
                self.inputs.file(sidecar)
        return path

    def fields(self, path: Path) -> np.ndarray:
        """Read a file of fields onto the grid, as `(member, z, y, x)`."""
        return read_fields(self._with_sidecars(path), self.frame)

    @cached_property
    def grid(self) -> Grid:
        """The geology's grid: the MODFLOW simulation's, or the stated one with its padding."""
        _ = self._crs  # A wrong one is refused now, not at the export after a long run.
        if self.simulation:
            return self.simulation.grid
        key = "experiment.grid"
        section = needed("experiment", self.section, "grid")
        sizes = {name: needed(key, section, name) for name in ("nx", "ny", *CELL_SIZES)}
        grid = build(Grid, key, section, **sizes).padded(section.padding, section.growth)
        grid.require_memory()
        return grid

    @cached_property
    def active(self) -> np.ndarray | None:
        """The mask `(z, y, x)` of the cells in the aquifer, or None if all are."""
        if self.simulation:
            return self.simulation.active
        with naming("experiment.active"):
            values = self.array(self.section.active)
            return None if values is None else self.grid.mask("it", values)

    def located(self, table: Any) -> Any:
        """Return a table of observations with its places converted from the map to the grid.

        They move only if the geology has the cells of an irregular MODFLOW model.
        """
        simulation = self.simulation
        if not simulation or not simulation.mesh.is_placed:
            return table
        convert = simulation.placement.located if self.by_cells else simulation.placement.in_plan
        return convert(table, row_labels(table))

    @property
    def ranges(self) -> dict[str, Any]:
        """The range of each parameter by name, as `Space` takes it or as `{"factor": number}`."""
        return {
            name: bounds if isinstance(bounds, tuple) else entries(dict(bounds))
            for name, bounds in entries(self.section.parameters).items()
        }

    @property
    def fills(self) -> dict[Any, FillKeys]:
        """The settings of the continuous random field that fills each facies, if there are any."""
        return entries(self.section.fill)

    @property
    def facies_codes(self) -> dict[str, int]:
        """The code of each facies by its name, leaving out entries that list several codes."""
        sections: Any = self.fills or self.section.facies or self.section.rocks
        facies_by_name: dict[Any, Any] = entries(sections)
        return {
            name: facies.code or 0
            for name, facies in facies_by_name.items()
            if not isinstance(facies.code, list)
        }

    @property
    def member_properties(self) -> Properties:
        """The properties for built-in models, with MODFLOW's values where the case gives none."""
        if not self.simulation:
            return self.properties
        return on_model_cells(self.simulation, self.geology, self.unknowns, self.device)

    @property
    def geology(self) -> Properties | None:
        """The properties, or None if the case states none, so that a program keeps its own."""
        return self.properties if self.section.facies or self.section.continuous else None

    @cached_property
    def properties(self) -> Properties:
        """What turns the prior's fields into hydraulic properties, allowing for `log_scale`."""
        return LogScale(self.given_properties) if self.log_scale else self.given_properties

    def _storage_prior(self, section: StorageKeys, median: float) -> MultiscaleGaussian:
        """Return the prior of a field of log10 specific storage about `median`, in 1/m."""
        key = "experiment.storage_field"
        covariance = covariance_of(f"{key}.covariance", needed(key, section, "covariance"))
        options: dict[str, Any] = {"mean": np.log10(median), "device": self.device}
        return build(MultiscaleGaussian, key, section, self.grid, covariance, **options)

    @cached_property
    def given_properties(self) -> Properties:
        """The properties as the case states them, under `continuous` or else under `facies`."""
        continuous = self.section.continuous
        storage_field = self.section.storage_field
        if continuous:
            storage = None
            if storage_field:
                storage = self._storage_prior(storage_field, dict(continuous)["specific_storage"])
            return build(
                ContinuousProperties, "experiment.continuous", continuous, storage_field=storage
            )
        if storage_field:
            raise InputError(
                "experiment.storage_field needs experiment.continuous. Add that, or remove it."
            )
        return self._facies_properties()

    def _facies_properties(self) -> FaciesProperties:
        """Return the properties of the facies under `experiment.facies`, by their codes."""
        facies_by_name = entries(self.section.facies)
        rocks = {}
        for name, facies in facies_by_name.items():
            key = f"experiment.facies.{name}"
            factors = dict(facies.uncertainty or {})
            factors.pop("specific_yield", None)  # A `Rock` has no such property.
            rock = build(Rock, key, facies, uncertainty=factors or None)
            rocks[needed(key, facies, "code")] = rock
        if len(rocks) < len(facies_by_name):
            raise InputError("experiment.facies: two facies have the same code.")
        return FaciesProperties(rocks)

    def aquifer_of(self, key: str, section: StressKeys) -> Aquifer:
        """Return the aquifer that the section at `key` states on the experiment's grid."""
        return build_aquifer(key, section, self.grid, self.active, self.array)

    def monitoring(self, correlation_time: float = 0.0) -> Observations:
        """Return the readings of the monitoring network, with values of zero."""
        section = needed("experiment", self.section, "monitoring")
        return build(network, "experiment.monitoring", section, self, correlation_time)

    @cached_property
    def aquifer(self) -> Aquifer:
        """Return the aquifer under `flow`, or else that of a MODFLOW model, if that is linear."""
        if not self.simulation:
            return self.aquifer_of("experiment.flow", needed("experiment", self.section, "flow"))
        with naming("experiment.modflow6"):
            aquifer = import_modflow6(self.simulation).aquifer
        check_known_stresses(self.unknowns)
        return aquifer

    @cached_property
    def steps(self) -> Any:
        """Return the lengths of the time steps in s, or None if there are none."""
        if self.simulation:
            return transient_steps(self.simulation)
        steps = self.section.time_steps
        if steps is None:
            return None
        if steps.lengths is not None:
            return checked_steps(steps.lengths)
        return build(time_steps, "experiment.time_steps", steps)

    def heads(self, observations: Observations, options: Section) -> GroundwaterModel:
        """Return the built-in model of heads and flows at the observations, with `options`."""
        if self.simulation:
            return build(
                ImportedFlow,
                "",
                options,
                self.simulation,
                self.geology,
                observations,
                unknowns=self.unknowns,
                device=self.device,
            )
        return build(
            Heads,
            "forward",
            options,
            self.aquifer,
            self.properties,
            observations,
            steps=self.steps,
            device=self.device,
        )
