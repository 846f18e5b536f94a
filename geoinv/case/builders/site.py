"""A case's names, dates and landmarks."""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from geoinv.case.builders.experiment import Experiment
from geoinv.case.schema.commands import TableKeys
from geoinv.case.schema.sections import entries
from geoinv.core.site import Marks, Site, aquifer_marks, cell_centres
from geoinv.io.tables.dates import UnreadableError, moments
from geoinv.simulators.modflow.cell_maps import boundary_marks, has_real_coordinates

_POINTS_ON_A_PATH = 200


def _start(table: TableKeys | None) -> datetime | None:
    own = dict(table or TableKeys())
    with suppress(UnreadableError):  # Only the table's dates could settle its order.
        if own["start"] is not None:
            start = moments([str(own["start"])], own["day_first"])
            return datetime.min + timedelta(start.days[0] - 1, start.seconds[0])
    return None


def _quantity(experiment: Experiment) -> str | None:
    if experiment.log_scale or not (section := experiment.section.continuous):
        return None
    own = dict(section)
    units = {"m/s": 1, "m/d": 1 / 86400, "ft/d": 0.3048 / 86400, "cm/s": 0.01}
    named = (name for name, size in units.items() if np.isclose(own["unit"], size, 1e-3, 0))
    unit = next(named, f"{own['unit']:.3g} m/s")
    return f"{own['scale']} conductivity ({unit})".removeprefix("linear ")


def _course(experiment: Experiment, section: Any) -> np.ndarray:
    """`(2, point)` of a river, drain or barrier."""
    if section.path is None:
        cells = experiment.grid.array("conductance", experiment.array(section.conductance)) > 0
        return np.array(cell_centres(experiment.grid, np.flatnonzero(cells)))
    path = np.array(section.path, float).T
    along = np.append(0, np.hypot(*np.diff(path)).cumsum())
    return np.array(
        [np.interp(np.linspace(0, along[-1], _POINTS_ON_A_PATH), along, own) for own in path]
    )


def _marks(experiment: Experiment) -> Marks:
    if simulation := experiment.simulation:
        return boundary_marks(simulation) if has_real_coordinates(simulation) else {}
    if not ((flow := experiment.section.flow) and flow.basin_features):
        return {}
    marks = dict(aquifer_marks(experiment.aquifer, experiment.grid))
    lines = {"rivers and drains": (flow.rivers, flow.drains), "barriers": (flow.barriers,)}
    for kind, sections in lines.items():
        if found := [
            _course(experiment, own) for each in sections for own in entries(each).values()
        ]:
            marks[kind] = np.hstack(found)
    return marks


def facies_site(experiment: Experiment) -> Site:
    """What is known without a forward model."""
    names = {code: str(name) for name, code in experiment.facies_codes.items()}
    return Site(names, _quantity(experiment))


def site_of(experiment: Experiment, table: TableKeys | None) -> Site:
    own = facies_site(experiment)
    return Site(own.facies, own.quantity, _start(table), _marks(experiment))
