"""Collect what a report needs to describe a case in the terms of its site.

A `Site` holds the names of the facies, the quantity that a continuous field stands for, the date of
time 0, and *marks*: the places of wells, rivers and other landmarks to draw on maps. None of it
changes a result.
"""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.maps import result_crs
from geoinv.case.schema.commands import TableKeys
from geoinv.case.schema.sections import entries
from geoinv.core.site import Marks, Site, aquifer_marks, cell_centres
from geoinv.io.tables.dates import UnreadableError, moments
from geoinv.simulators.modflow.cell_maps import boundary_marks, has_real_coordinates

_POINTS_ON_A_PATH = 200  # A line is drawn as so many evenly spaced points.
# The units of conductivity that have a name, each in m/s.
_CONDUCTIVITY_UNITS = {"m/s": 1, "m/d": 1 / 86400, "ft/d": 0.3048 / 86400, "cm/s": 0.01}


def _start_date(table: TableKeys | None) -> datetime | None:
    """Return the moment of time 0 from `table.start`, or None if it is absent or unreadable."""
    options = dict(table or TableKeys())
    # Whether the day or the month comes first may be clear only from the table's other dates.
    with suppress(UnreadableError):
        if options["start"] is not None:
            start = moments([str(options["start"])], options["day_first"])
            return datetime.min + timedelta(days=start.days[0] - 1, seconds=start.seconds[0])
    return None


def _unit_name(size: float) -> str:
    """Return the name of the unit of conductivity that equals `size` m/s."""
    for name, named_size in _CONDUCTIVITY_UNITS.items():
        if np.isclose(size, named_size, rtol=1e-3, atol=0):
            return name
    return f"{size:.3g} m/s"


def _field_quantity(experiment: Experiment) -> str | None:
    """Return what the values of `experiment.continuous` are, such as `ln conductivity (m/d)`."""
    if experiment.log_scale or not experiment.section.continuous:
        return None
    options = dict(experiment.section.continuous)
    unit = _unit_name(options["unit"])
    return f"{options['scale']} conductivity ({unit})".removeprefix("linear ")


def _points_along(experiment: Experiment, feature: Any) -> np.ndarray:
    """Return the x and y, `(2, point)`, of points along a river, drain or barrier.

    They follow the feature's path or, without one, are the centres of its cells with a conductance.
    """
    if feature.path is None:
        conductance = experiment.grid.array("conductance", experiment.array(feature.conductance))
        return np.array(cell_centres(experiment.grid, np.flatnonzero(conductance > 0)))
    vertices = np.array(feature.path, float).T
    vertex_distances = np.append(0, np.hypot(*np.diff(vertices)).cumsum())
    distances = np.linspace(0, vertex_distances[-1], _POINTS_ON_A_PATH)
    return np.array([np.interp(distances, vertex_distances, x_or_y) for x_or_y in vertices])


def _landmarks(experiment: Experiment) -> Marks:
    """Return the places of the wells, boundaries and barriers to draw on maps, by their kind.

    A plain built-in aquifer needs none, since the report finds its wells and fixed heads itself.
    """
    simulation = experiment.simulation
    if simulation:
        return boundary_marks(simulation) if has_real_coordinates(simulation) else {}
    flow = experiment.section.flow
    if not (flow and flow.basin_features):
        return {}
    marks = dict(aquifer_marks(experiment.aquifer, experiment.grid))
    features_by_kind: dict[str, list[Any]] = {
        "rivers and drains": [*entries(flow.rivers).values(), *entries(flow.drains).values()],
        "barriers": [*entries(flow.barriers).values()],
    }
    for kind, features in features_by_kind.items():
        if features:
            marks[kind] = np.hstack([_points_along(experiment, feature) for feature in features])
    return marks


def facies_site(experiment: Experiment) -> Site:
    """Return what is known of the site without a forward model: what a field's values mean."""
    names = {code: str(name) for name, code in experiment.facies_codes.items()}
    return Site(names, _field_quantity(experiment), crs=result_crs(experiment))


def site_of(experiment: Experiment, table: TableKeys | None) -> Site:
    """Return the whole site, with its landmarks and the start date from the `table` section."""
    site = facies_site(experiment)
    return Site(site.facies, site.quantity, _start_date(table), _landmarks(experiment), site.crs)
