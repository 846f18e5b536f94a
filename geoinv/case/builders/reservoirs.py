"""The geothermal parts of an experiment: rocks, inflows and zones."""

from fnmatch import fnmatchcase

import numpy as np

from geoinv.case.builders.experiment import Experiment
from geoinv.case.schema.geothermal import ReservoirKeys, RockKeys, ZoneKeys
from geoinv.case.schema.sections import build, entries, needed
from geoinv.core.exceptions import InputError, naming
from geoinv.core.grid import Grid
from geoinv.data.observations import Observations
from geoinv.forward.geothermal.natural_state import NaturalState
from geoinv.forward.geothermal.reservoir import Reservoir, ReservoirRock, RockTable


def _coded_rocks(key: str, section: RockKeys) -> dict[int, ReservoirRock]:
    code, rock = needed(key, section, "code"), build(ReservoirRock, key, section)
    return dict.fromkeys(code if isinstance(code, list) else [code], rock)


def natural_state(
    experiment: Experiment, observations: Observations, warm_start: dict[str, float] | None
) -> NaturalState:
    """The names in `warm_start` may be patterns."""
    given, section = (
        entries(experiment.section.rocks),
        experiment.section.reservoir or ReservoirKeys(),
    )
    groups = [_coded_rocks(f"experiment.rocks.{name}", rock) for name, rock in given.items()]
    rocks = {code: rock for group in groups for code, rock in group.items()}
    if len(rocks) < sum(map(len, groups)) or not rocks:
        raise InputError("forward=geothermal needs experiment.rocks, each code in one of them.")
    if experiment.active is not None:
        raise InputError(
            "forward=geothermal has no inactive cells. Give them a tight rock instead."
        )
    flux = experiment.array(dict(section)["background_flux"])
    reservoir = build(
        Reservoir, "experiment.reservoir", section, experiment.grid, background_flux=flux
    )
    known = [*RockTable(rocks).nominal, *reservoir.nominal]
    warm_start = warm_start and {
        name: value
        for pattern, value in warm_start.items()
        for name in known
        if fnmatchcase(name, pattern)
    }
    with naming("forward"):
        return NaturalState(
            reservoir, rocks, observations, warm_start=warm_start, device=experiment.device
        )


def zoned_field(grid: Grid, zones: ZoneKeys) -> np.ndarray:
    """The blocks between these planes, numbered from 0 with x fastest and the lowest first."""
    codes, planes = np.zeros((), int), (zones.z, zones.y, zones.x)
    for (axis, centres), given in zip(grid.coordinates().items(), planes, strict=True):
        if sorted(given) != list(given):
            raise InputError(
                f"experiment.zones.{axis} must be in ascending order, not {list(given)}."
            )
        codes = np.add.outer(codes * (len(given) + 1), np.digitize(centres, given))
    return codes
