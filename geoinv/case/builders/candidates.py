"""Propose places at which a further reading could be taken, spread evenly over the aquifer.

With `candidates=N`, a command ranks about N such readings by their worth: by how much each would
reduce the uncertainty of a forecast.
"""

from collections import Counter
from typing import Any

import numpy as np

from geoinv.case.builders.experiment import Experiment
from geoinv.core.exceptions import InputError
from geoinv.core.site import cell_centres
from geoinv.data.observations import Observations
from geoinv.simulators.modflow.simulation import Modflow6Simulation

# The squares of the lattice shrink by this factor at a time, until there are enough of them.
_SHRINK_FACTOR = 0.95


def _evenly_spread_indices(points: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of about `count` of the points `(point, 2)`, spread evenly.

    A square lattice is laid over the points, and in each square the one nearest the middle is
    taken. The squares shrink for as long as no more than `count` of them hold a point.
    """
    points = points - points.min(0)
    side = float(points.max()) + 1e-9
    if count >= len(points):
        return np.arange(len(points))
    while len(np.unique(points // (_SHRINK_FACTOR * side), axis=0)) <= count:
        side *= _SHRINK_FACTOR
    offsets_from_middle = points / side % 1 - 0.5
    nearest_first = np.hypot(*offsets_from_middle.T).argsort(kind="stable")
    _, first_in_square = np.unique(points[nearest_first] // side, axis=0, return_index=True)
    return nearest_first[first_in_square]


def _template_row(data: Observations) -> int:
    """Return the row that candidates imitate: the latest of the commonest quantity and layer."""
    rows = np.flatnonzero(np.isfinite(data.x) & np.not_equal(data.quantity, "flow"))
    if not len(rows):
        raise InputError("no observation has a place to take after. Give a table of candidates.")
    kinds = [(data.quantity[row], np.nan_to_num(data.layer[row])) for row in rows]
    commonest_kind, _ = Counter(kinds).most_common(1)[0]
    rows = rows[[kind == commonest_kind for kind in kinds]]
    return rows[np.nan_to_num(data.time[rows]).argmax()]


def _places_in_modflow_model(
    simulation: Modflow6Simulation, data: Observations, template: int, count: int
) -> dict[str, Any]:
    """Return columns that place about `count` readings in a MODFLOW model's active cells."""
    mesh = simulation.mesh
    mesh.require_places("A lattice of candidates")
    layer = data.layer[template]
    eligible = mesh.active & (np.isnan(layer) | (mesh.layer == layer))
    # Without a layer, take the lowest cell of each column, which is the least likely to fall dry.
    # `mesh.plan` gives the column of each cell.
    cells = np.flatnonzero(eligible)[::-1]
    _, first_in_column = np.unique(mesh.plan[cells], return_index=True)
    cells = cells[first_in_column]
    cells = cells[_evenly_spread_indices(mesh.centres[mesh.plan[cells]], count)]
    x, y = mesh.centres[mesh.plan[cells]].T
    return {"x": x, "y": y, "layer": mesh.layer[cells], "model": data.model[template]}


def _places_on_grid(
    experiment: Experiment, data: Observations, template: int, count: int
) -> dict[str, Any]:
    """Return columns that place about `count` readings in active cells of the template's layer."""
    grid = experiment.grid
    z = data.take(np.array([template])).elevations(grid)[0]
    layer = int(np.clip(np.nan_to_num((z - grid.z0) // grid.dz), 0, grid.nz - 1))
    rows_and_columns = np.argwhere(grid.mask("active", experiment.active)[layer])
    rows_and_columns = rows_and_columns[_evenly_spread_indices(rows_and_columns, count)]
    flat_indices = rows_and_columns @ [grid.nx, 1]
    x, y = cell_centres(grid, flat_indices)
    return {"x": x, "y": y, "z": data.z[template], "layer": data.layer[template]}


def candidate_lattice(experiment: Experiment, data: Observations, count: int) -> Observations:
    """Return about `count` possible readings, spread all over the aquifer.

    They have the quantity and the layer that are commonest in `data`, and the last time at which
    those were read. Their values (0) and standard deviations (1) are placeholders.
    """
    template = _template_row(data)
    if simulation := experiment.simulation:
        places = _places_in_modflow_model(simulation, data, template, count)
    else:
        places = _places_on_grid(experiment, data, template, count)
    return Observations(
        0 * places["x"],
        1.0,
        **places,
        quantity=data.quantity[template],
        time=data.time[template],
        test=data.test[template],
    )
