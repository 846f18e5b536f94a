"""The `experiment` section as a grid, properties, aquifers and a monitoring network."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from geoinv.case.inputs import Inputs
from geoinv.case.monitoring import network
from geoinv.case.sections import build, entries, naming
from geoinv.core.errors import InputError, number, one_of, whole_number
from geoinv.core.grid import Grid
from geoinv.core.observations import Observations
from geoinv.forward.flow.aquifer import Aquifer, Well
from geoinv.forward.flow.heads import Heads
from geoinv.forward.flow.timeline import checked_steps, time_steps
from geoinv.forward.log_scale import LogScale
from geoinv.forward.properties import ContinuousProperties, FaciesProperties, Properties, Rock
from geoinv.simulators.modflow.importing import Imported, import_modflow6
from geoinv.simulators.modflow.readings import reading_times
from geoinv.simulators.modflow.simulation import Modflow6Simulation

_KEYS = (
    "grid", "active", "modflow6", "facies", "continuous", "flow", "time_steps", "capture_zone",
    "monitoring", "synthetic", "image", "fill", "boreholes", "head_forecast", "breakthrough",
    "proxies", "parameters", "rocks", "reservoir", "zones", "geologies",
)  # fmt: skip
# Each side's cells, and the axis along which its head may vary.
_SIDES: dict[str, tuple[Any, int]] = {
    "bottom": (np.s_[:1], 2),
    "top": (np.s_[-1:], 2),
    "south": (np.s_[:, :1], 2),
    "north": (np.s_[:, -1:], 2),
    "west": (np.s_[:, :, :1], 1),
    "east": (np.s_[:, :, -1:], 1),
}


def _side_heads(grid: Grid, sides: Mapping[str, Any] | None) -> np.ndarray:
    heads = np.full(grid.shape, np.nan)
    for side, value in entries(sides).items():
        cells, axis = _SIDES[one_of("A side of fixed_head", side, _SIDES)]
        first, last = value if isinstance(value, list) and len(value) == 2 else (value, value)
        first, last = (number(f"fixed_head.{side}", end) for end in (first, last))
        line = np.linspace(first, last, grid.shape[axis])
        heads[cells] = line if axis == 2 else line[:, None]
    return heads


def _coded_rock(
    code: int,
    conductivity: Any,
    specific_storage: float = 1e-5,
    porosity: float = 0.3,
    uncertainty: Any = None,
) -> tuple[int, Rock]:
    return whole_number("code", code, -(2**24)), Rock(
        conductivity, specific_storage, porosity, uncertainty
    )


def _step_lengths(
    duration: Any = None, count: Any = None, growth: float = 1.0, lengths: Any = None
) -> Any:
    return time_steps(duration, count, growth) if lengths is None else checked_steps(lengths)


@dataclass
class Experiment:
    """Parts are built when asked for, so `simulate` needs no more than a grid.

    With `log_scale`, fields are log10 conductivity whatever the experiment's own are.
    """

    section: dict[str, Any]
    inputs: Inputs
    device: torch.device
    log_scale: bool = False

    @classmethod
    def of(cls, config: dict[str, Any], inputs: Inputs, device: torch.device) -> "Experiment":
        section = config["experiment"]
        by_facies = bool(section.get("facies")) and section.get("continuous") is None
        return cls(section, inputs, device, by_facies and config["prior"].get("name") == "gaussian")

    def __post_init__(self) -> None:
        for key in entries(self.section):
            one_of("A key of experiment", key, _KEYS)

    @cached_property
    def simulation(self) -> Modflow6Simulation | None:
        """It stands for the grid, the mask, the flow and the time steps."""
        if self.section.get("modflow6") is None:
            return None
        with naming("experiment.modflow6"):
            simulation = Modflow6Simulation(self.inputs.path(self.section["modflow6"]))
            for path in simulation.folder.files():
                self.inputs.file(path)
        return simulation

    @cached_property
    def grid(self) -> Grid:
        if self.simulation:
            return self.simulation.grid
        return build(Grid, "experiment.grid", self.section.get("grid"))

    @cached_property
    def active(self) -> np.ndarray | None:
        if self.simulation:
            return self.simulation.active
        with naming("experiment.active"):
            values = self.inputs.array(self.section.get("active"))
            return None if values is None else self.grid.mask("it", values)

    def located(self, table: Any) -> Any:
        return self.simulation.located(table) if self.simulation else table

    @property
    def parameters(self) -> dict[str, Any]:
        with naming("experiment.parameters"):
            return entries(self.section.get("parameters"))

    @property
    def fills(self) -> dict[str, Any]:
        with naming("experiment.fill"):
            return entries(self.section.get("fill"))

    @property
    def facies_codes(self) -> dict[str, int]:
        with naming("experiment.facies"):
            facies = self.fills or entries(self.section.get("facies") or self.section.get("rocks"))
            codes = {name: entries(rock).get("code", 0) for name, rock in facies.items()}
            return {name: code for name, code in codes.items() if not isinstance(code, list)}

    @property
    def member_properties(self) -> Properties:
        """With a simulation's own anisotropy."""
        simulation = self.simulation
        return simulation.keeping_anisotropy(self.properties) if simulation else self.properties

    @cached_property
    def properties(self) -> Properties:
        return LogScale(self.given_properties) if self.log_scale else self.given_properties

    @cached_property
    def given_properties(self) -> Properties:
        if self.section.get("continuous") is not None:
            return build(ContinuousProperties, "experiment.continuous", self.section["continuous"])
        with naming("experiment.facies"):
            facies = entries(self.section.get("facies"))
        rocks = dict(
            build(_coded_rock, f"experiment.facies.{n}", rock) for n, rock in facies.items()
        )
        if len(rocks) < len(facies):
            raise InputError("experiment.facies: two facies have the same code.")
        return FaciesProperties(rocks)

    def aquifer_with(
        self, fixed_head: Any = None, recharge: Any = 0, wells: Any = None, initial_head: Any = 0
    ) -> Aquifer:
        read = self.inputs.array
        return Aquifer(
            self.grid,
            fixed_head=_side_heads(self.grid, fixed_head)
            if isinstance(fixed_head, Mapping | None)
            else read(fixed_head),
            active=True if self.active is None else self.active,
            recharge=read(recharge),
            wells=[build(Well, f"wells.{name}", well) for name, well in entries(wells).items()],
            initial_head=initial_head if initial_head == "steady" else read(initial_head),
        )

    def monitoring(self, correlation_time: float = 0.0) -> Observations:
        section = self.section.get("monitoring")
        return build(network, "experiment.monitoring", section, self, correlation_time)

    @cached_property
    def _imported(self) -> Imported | None:
        with naming("experiment.modflow6"):
            return import_modflow6(self.simulation) if self.simulation else None

    @cached_property
    def aquifer(self) -> Aquifer:
        if self._imported:
            return self._imported.aquifer
        return build(self.aquifer_with, "experiment.flow", self.section.get("flow"))

    @cached_property
    def steps(self) -> Any:
        if self._imported:
            return self._imported.steps
        steps = self.section.get("time_steps")
        return None if steps is None else build(_step_lengths, "experiment.time_steps", steps)

    def heads(self, observations: Observations, options: dict[str, Any]) -> Heads:
        if self.simulation:
            with naming("observations"):
                reading_times(self.simulation, observations)
            if self.steps is None:
                observations = copy.copy(observations)
                observations.time = observations.time * np.nan
        parts = self.aquifer, self.member_properties, observations
        return build(Heads, "forward", options, *parts, steps=self.steps, device=self.device)
