"""The geothermal parts of an experiment: rocks, inflows and zones."""

from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.sections import build, entries, naming
from geoinv.core.errors import InputError, flag, whole_number
from geoinv.core.grid import Grid
from geoinv.core.observations import Observations
from geoinv.forward.geothermal.natural_state import NaturalState
from geoinv.forward.geothermal.reservoir import Reservoir, ReservoirRock, RockTable


def _coded_rocks(
    code: Any, permeability: Any, thermal_conductivity: float = 2.5
) -> dict[int, ReservoirRock]:
    rock = ReservoirRock(permeability, thermal_conductivity)
    return {
        whole_number("code", each, -(2**24)): rock
        for each in (code if isinstance(code, list) else [code])
    }


def natural_state(
    experiment: Experiment, observations: Observations, options: Config, middles: Config
) -> NaturalState:
    with naming("experiment.rocks"):
        given, section = (
            entries(experiment.section.get("rocks")),
            entries(experiment.section.get("reservoir")),
        )
    groups = [build(_coded_rocks, f"experiment.rocks.{name}", rock) for name, rock in given.items()]
    rocks = {code: rock for group in groups for code, rock in group.items()}
    if len(rocks) < sum(map(len, groups)) or not rocks:
        raise InputError("forward=geothermal needs experiment.rocks, each code in one of them.")
    if experiment.active is not None:
        raise InputError(
            "forward=geothermal has no inactive cells. Give them a tight rock instead."
        )
    if "background_flux" in section:
        section["background_flux"] = experiment.inputs.array(section["background_flux"])
    reservoir = build(Reservoir, "experiment.reservoir", section, experiment.grid)
    warm = flag("forward.warm_start", options.pop("warm_start", False))
    known = [*RockTable(rocks).nominal, *reservoir.nominal]
    middles = {
        name: value
        for pattern, value in middles.items()
        for name in known
        if fnmatchcase(name, pattern)
    }
    return build(
        NaturalState, "forward", options, reservoir, rocks, observations,
        warm_start=middles if warm else None, water=None, device=experiment.device,
    )  # fmt: skip


def _zones(grid: Grid, x: Any = (), y: Any = (), z: Any = ()) -> np.ndarray:
    """The blocks between these planes, numbered from 0 with x fastest and the lowest first."""
    codes = np.zeros((), int)
    for (axis, centres), given in zip(grid.coordinates().items(), (z, y, x), strict=True):
        if (
            not isinstance(given, list | tuple)
            or not all(isinstance(v, int | float) for v in given)
            or sorted(given) != list(given)
        ):
            raise InputError(f"{axis} must be a list of ascending numbers, not {given!r}.")
        codes = np.add.outer(codes * (len(given) + 1), np.digitize(centres, given))
    return codes


def zoned_field(experiment: Experiment) -> np.ndarray:
    return build(_zones, "experiment.zones", experiment.section["zones"], experiment.grid)
