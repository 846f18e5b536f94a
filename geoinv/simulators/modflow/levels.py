"""Keep an uncertain water level at or above the lowest that MODFLOW 6 accepts.

MODFLOW stops if a river's stage is below its bed, or if a drain, a general head or a fixed head is
below the bottom of a convertible cell. Losing such members would cut the prior on one side, so both
forward models hold the level at that "floor" instead.
"""

from itertools import pairwise

import numpy as np

from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.series import Series, in_step
from geoinv.simulators.modflow.stresses import Table

# A level stays this share of a cell's thickness above its bottom, where the cell would be dry.
_WET_SHARE = 1e-6
# MODFLOW's mean of a series is rounded, so a series stays this far above its floor, in model units.
_ROUNDING_MARGIN = 1e-7


def cell_floors(simulation: ParsedSimulation, table: Table, cells: np.ndarray) -> np.ndarray:
    """Return the floor in metres of a DRN, GHB or CHD row in each of the cells; -inf if none."""
    if table.package.kind == "chd" and "auxmultname" in table.package.options:
        return np.full(len(cells), -np.inf)  # The written value is then not the head.
    thickness = simulation.mesh.top[cells] - simulation.mesh.bottom[cells]
    return simulation.drying_levels[cells] + _WET_SHARE * thickness


def held_series(
    simulation: ParsedSimulation,
    periods: range,
    level: float | Series,
    floor: float | Series,
    factor: float,
    addend: float,
) -> Series | None:
    """Return `level × factor + addend` in each time step of some periods, held at its floor.

    The result is None if the level stays above the floor anyway. All is in the model's units.
    """
    level_values, floor_values = (
        np.array([source]) if isinstance(source, float) else source.values
        for source in (level, floor)
    )
    if (level_values * factor + addend).min() >= floor_values.max():
        return None
    first_step = sum(map(len, simulation.steps[: periods.start]))
    lengths = np.concatenate(simulation.steps[: periods.stop]) / simulation.seconds
    times = np.unique(np.append(0, lengths.cumsum())[first_step:])
    spans = list(pairwise(times)) or [(times[0], times[0])]
    written, floors = (
        np.array(
            [
                source if isinstance(source, float) else in_step("of a stage", source, *span)
                for span in spans
            ]
        )
        for source in (level, floor)
    )
    changed = written * factor + addend
    floors = np.minimum(floors, written)
    if (changed >= floors).all():
        return None
    held = np.maximum(changed, floors + _ROUNDING_MARGIN)
    # The first and last values reach beyond the periods, whose limits MODFLOW may round otherwise.
    starts = [times[0] - 1, *times[1:-1], times[-1] + 1]
    return Series("stepwise", np.array(starts), np.append(held, held[-1]))
