"""Build the geothermal parts of an experiment: its forward model, and a geology of simple zones.

The forward model finds a reservoir's *natural state*: the steady temperatures and pressures before
any production. Each cell of a geology holds a code, and `experiment.rocks` gives each code a rock.
"""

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


def _rock_by_code(key: str, section: RockKeys) -> dict[int, ReservoirRock]:
    """Build one entry of `experiment.rocks`, and return it under each of its codes."""
    code = needed(key, section, "code")
    rock = build(ReservoirRock, key, section)
    return dict.fromkeys(code if isinstance(code, list) else [code], rock)


def _build_rocks(experiment: Experiment) -> dict[int, ReservoirRock]:
    """Return every rock by its code. There must be some, and no two may share a code."""
    rocks: dict[int, ReservoirRock] = {}
    code_count = 0
    for name, section in entries(experiment.section.rocks).items():
        rock_by_code = _rock_by_code(f"experiment.rocks.{name}", section)
        rocks |= rock_by_code
        code_count += len(rock_by_code)
    if len(rocks) < code_count or not rocks:
        raise InputError("forward=geothermal needs experiment.rocks, each code in one of them.")
    return rocks


def natural_state(
    experiment: Experiment, observations: Observations, warm_start: dict[str, float] | None
) -> NaturalState:
    """Build the model of `forward=geothermal`, which predicts `observations`.

    Args:
        warm_start: values of parameters, whose steady state every run then starts from. Its names
            may be shell patterns with `*`.
    """
    rocks = _build_rocks(experiment)
    if experiment.active is not None:
        raise InputError(
            "forward=geothermal has no inactive cells. Give them a tight rock instead."
        )
    section = experiment.section.reservoir or ReservoirKeys()
    flux = experiment.array(dict(section)["background_flux"])
    reservoir = build(
        Reservoir, "experiment.reservoir", section, experiment.grid, background_flux=flux
    )
    parameter_names = [*RockTable(rocks).nominal, *reservoir.nominal]
    if warm_start:
        warm_start = {
            name: value
            for pattern, value in warm_start.items()
            for name in parameter_names
            if fnmatchcase(name, pattern)
        }
    with naming("forward"):
        return NaturalState(
            reservoir, rocks, observations, warm_start=warm_start, device=experiment.device
        )


def zoned_field(grid: Grid, zones: ZoneKeys) -> np.ndarray:
    """Return a field `(z, y, x)` that numbers the blocks into which planes cut the grid.

    The blocks are numbered from 0, with x fastest and the lowest first.
    """
    codes = np.zeros((), int)
    planes_by_axis = (zones.z, zones.y, zones.x)
    for (axis, centres), planes in zip(grid.coordinates().items(), planes_by_axis, strict=True):
        if sorted(planes) != list(planes):
            raise InputError(
                f"experiment.zones.{axis} must be in ascending order, not {list(planes)}."
            )
        # Each pass adds one axis to the array, and one digit to a mixed-radix number.
        block_count = len(planes) + 1
        codes = np.add.outer(codes * block_count, np.digitize(centres, planes))
    return codes
