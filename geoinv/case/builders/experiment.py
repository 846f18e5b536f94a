"""The `experiment` section as a grid, properties, aquifers and a monitoring network."""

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
from geoinv.io.grids.placing import Frame, placed
from geoinv.io.grids.rasters import sidecars
from geoinv.io.grids.reading import holds_log_conductivity, read_fields, read_grid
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

_NOT_SI = re.compile(
    r"(mm|cm|km|(us.*)?(ft|feet|foot)|in|inch(es)?|(milli|centi)met\w+)\b.*"
    r"|.*[/ ](d|day|h|hr|hour|a|y|yr|year)(\^?-1)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Experiment:
    """Parts are built when asked for, so `simulate` needs no more than a grid.

    Attributes:
        hard_data: a file, or rows of x, y, perhaps z, and a facies code.
        log_scale: fields are log10 conductivity, whatever the experiment's own are.
        by_cells: the geology needs a MODFLOW model's own cells, as another program's arrays do.
        grid_files: given for the geology's grid. If they have those cells, the geology has too.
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
        section = settings.experiment
        gridless = not any(dict(section.grid or GridKeys())[name] for name in ("nx", "ny"))
        external = isinstance(dict(settings).get("forward"), ExternalKeys)
        if settings.prior.name == "none" and gridless and external:
            cell = GridKeys.model_validate(dict.fromkeys(("nx", "ny", *CELL_SIZES), 1))
            section = section.model_copy(update={"grid": cell})
        by_facies = bool(section.facies) and section.continuous is None
        log_scale = by_facies and settings.prior.name == "gaussian"
        forward, given = dict(settings).get("forward"), dict(settings) | dict(settings.prior)
        fills = section.facies or section.continuous or settings.prior.name == "none"
        if section.modflow6 and forward and forward.name != "external" and not fills:
            raise InputError(
                "The geology would change nothing in the model. Say what its values mean, with "
                "experiment.facies or experiment.continuous; or remove it, and give prior=none."
            )
        by_cells = forward is not None and forward.name not in ("modflow6", "flow")
        files = [given.get(key) for key in ("fields", "truth", "head_map", "mean")]
        files += [
            *entries(given.get("auxiliary")).values(),
            *(f.mean for f in entries(section.fill).values()),
        ]
        return cls(
            section,
            inputs,
            device,
            settings.hard_data or section.boreholes,
            log_scale,
            by_cells,
            tuple(file for file in files if isinstance(file, str)),
        )

    def logged_at(self, rows: Logs | None) -> "Experiment":
        """With other boreholes, unless the user has given a file of them."""
        return self if isinstance(self.hard_data, str) else replace(self, hard_data=rows)

    def for_fields(self, path: Path) -> "Experiment":
        log_scale = self.log_scale or holds_log_conductivity(path)
        return replace(self, log_scale=log_scale, grid_files=(*self.grid_files, path))

    @cached_property
    def simulation(self) -> Modflow6Simulation | None:
        """It stands for the grid, the mask, the flow and the time steps."""
        if self.section.modflow6 is None:
            check_without_modflow(self.section)
            return None
        files = map(self.inputs.path, self.grid_files)
        return load_simulation(self.section, self.inputs, files, by_cells=self.by_cells)

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        return load_unknowns(self.section, self.inputs, self.simulation, self.log_scale)

    @cached_property
    def model_inputs(self) -> ModelInputs | None:
        if self.simulation is None:
            return None
        return ModelInputs(self.simulation, self.geology, self.unknowns)

    @cached_property
    def frame(self) -> Frame:
        frame, simulation = Frame(self.grid, self._crs), self.simulation
        if not simulation:
            return frame
        placement, geometry = simulation.placement, simulation.geometry
        upright = not placement.by_cells or bool(geometry and geometry.is_upright)
        level = placement.is_level or bool(geometry and geometry.is_flat and placement.is_whole)
        return replace(frame, model_unit=simulation.metres, upright=upright, level=level)

    @cached_property
    def _crs(self) -> str | None:
        if (given := self.section.crs) is None:
            return None
        crs = f"EPSG:{given}" if isinstance(given, int) else given
        with naming("experiment.crs"):
            map_unit(crs)
        return crs

    def array(self, value: Any, variable: str | None = None) -> Any:
        """Text names a grid file, which is laid on the grid; anything else is returned as it is."""
        if not isinstance(value, str):
            return value
        path = self._with_sidecars(self.inputs.file(value))
        grid = placed(path, read_grid(path), self.frame)
        if variable not in grid and len(grid) > 1:
            names = ", ".join(map(str, grid))
            raise InputError(f"{value} has several variables ({names}); give a file with one.")
        values = grid[variable if variable in grid else next(iter(grid))]
        if _NOT_SI.fullmatch(unit := str(values.attrs.get("units", "")).strip()):
            message = f"{value} is in {unit}, but its values are taken as metres and seconds."
            warnings.warn(f"{message} Convert them.", GeoinvWarning, stacklevel=2)
        return np.asarray(values)

    def _with_sidecars(self, path: Path) -> Path:
        """They place a raster, so a resumed run must find them unchanged too."""
        for sidecar in (file for kind, file in sidecars(path).items() if kind != "aux"):
            self.inputs.file(sidecar)
        return path

    def fields(self, path: Path) -> np.ndarray:
        """`(member, z, y, x)`, laid on the grid."""
        return read_fields(self._with_sidecars(path), self.frame)

    @cached_property
    def grid(self) -> Grid:
        _ = self._crs  # A wrong one is refused now, not at the export after a long run.
        if self.simulation:
            return self.simulation.grid
        key, section = "experiment.grid", needed("experiment", self.section, "grid")
        sizes = {name: needed(key, section, name) for name in ("nx", "ny", *CELL_SIZES)}
        return build(Grid, key, section, **sizes).padded(section.padding, section.growth)

    @cached_property
    def active(self) -> np.ndarray | None:
        if self.simulation:
            return self.simulation.active
        with naming("experiment.active"):
            values = self.array(self.section.active)
            return None if values is None else self.grid.mask("it", values)

    def located(self, table: Any) -> Any:
        """Observations. They move only if the geology has an irregular MODFLOW model's cells."""
        if not (simulation := self.simulation) or not simulation.mesh.is_placed:
            return table
        move = simulation.placement.located if self.by_cells else simulation.placement.in_plan
        return move(table, row_labels(table))

    @property
    def ranges(self) -> dict[str, Any]:
        """Of the parameters, as `Space` takes them, or as `{factor: number}`."""
        return {
            name: own if isinstance(own, tuple) else entries(dict(own))
            for name, own in entries(self.section.parameters).items()
        }

    @property
    def fills(self) -> dict[Any, FillKeys]:
        return entries(self.section.fill)

    @property
    def facies_codes(self) -> dict[str, int]:
        given: Any = self.fills or self.section.facies or self.section.rocks
        facies: dict[Any, Any] = entries(given)
        return {n: own.code or 0 for n, own in facies.items() if not isinstance(own.code, list)}

    @property
    def member_properties(self) -> Properties:
        """For the built-in models: with what a simulation has, where the case is silent."""
        if not self.simulation:
            return self.properties
        return on_model_cells(self.simulation, self.geology, self.unknowns, self.device)

    @property
    def geology(self) -> Properties | None:
        """The properties, unless the case leaves a MODFLOW model its own."""
        return self.properties if self.section.facies or self.section.continuous else None

    @cached_property
    def properties(self) -> Properties:
        return LogScale(self.given_properties) if self.log_scale else self.given_properties

    def _storage_prior(self, section: StorageKeys, median: float) -> MultiscaleGaussian:
        key = "experiment.storage_field"
        covariance = covariance_of(f"{key}.covariance", needed(key, section, "covariance"))
        options: dict[str, Any] = {"mean": np.log10(median), "device": self.device}
        return build(MultiscaleGaussian, key, section, self.grid, covariance, **options)

    @cached_property
    def given_properties(self) -> Properties:
        if continuous := self.section.continuous:
            storage = self.section.storage_field and self._storage_prior(
                self.section.storage_field, dict(continuous)["specific_storage"]
            )
            return build(
                ContinuousProperties, "experiment.continuous", continuous, storage_field=storage
            )
        if self.section.storage_field:
            raise InputError(
                "experiment.storage_field needs experiment.continuous. Add that, or remove it."
            )
        facies = {f"experiment.facies.{n}": own for n, own in entries(self.section.facies).items()}
        rocks = {}
        for key, own in facies.items():
            factors = {n: f for n, f in (own.uncertainty or {}).items() if n != "specific_yield"}
            rocks[needed(key, own, "code")] = build(Rock, key, own, uncertainty=factors or None)
        if len(rocks) < len(facies):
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
        if (steps := self.section.time_steps) is None:
            return None
        if steps.lengths is not None:
            return checked_steps(steps.lengths)
        return build(time_steps, "experiment.time_steps", steps)

    def heads(self, observations: Observations, options: Section) -> GroundwaterModel:
        """Return the built-in model of heads and flows at the observations, with `options`."""
        if self.simulation:
            parts = self.simulation, self.geology, observations
            return build(
                ImportedFlow, "", options, *parts, unknowns=self.unknowns, device=self.device
            )
        stated = self.aquifer, self.properties, observations
        return build(Heads, "forward", options, *stated, steps=self.steps, device=self.device)
