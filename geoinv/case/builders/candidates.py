"""Places at which a further reading could be taken."""

from collections import Counter

import numpy as np

from geoinv.case.builders.experiment import Experiment
from geoinv.core.exceptions import InputError
from geoinv.core.site import cell_centres
from geoinv.data.observations import Observations


def _spread_out(places: np.ndarray, count: int) -> np.ndarray:
    """About so many of the `(point, 2)`: those nearest to the middles of a lattice's squares."""
    places = places - places.min(0)
    side = float(places.max()) + 1e-9
    while len(np.unique(places // (0.95 * side), axis=0)) <= count < len(places):
        side *= 0.95
    if count >= len(places):
        return np.arange(len(places))
    order = np.hypot(*(places / side % 1 - 0.5).T).argsort(kind="stable")
    return order[np.unique(places[order] // side, axis=0, return_index=True)[1]]


def candidate_lattice(experiment: Experiment, data: Observations, count: int) -> Observations:
    """Readings like the commonest observed ones, at their last time, all over the aquifer."""
    usable = np.flatnonzero(np.isfinite(data.x) & np.not_equal(data.quantity, "flow"))
    if not len(usable):
        raise InputError("no observation has a place to take after. Give a table of candidates.")
    kinds = [(data.quantity[k], np.nan_to_num(data.layer[k])) for k in usable]
    commonest = Counter(kinds).most_common(1)[0][0]
    usable = usable[[own == commonest for own in kinds]]
    like = usable[np.nan_to_num(data.time[usable]).argmax()]
    if simulation := experiment.simulation:
        (mesh := simulation.mesh).require_places("A lattice of candidates")
        # Without a layer, the lowest cell of a column is the least likely to fall dry.
        cells = np.flatnonzero(
            mesh.active & (np.isnan(data.layer[like]) | (mesh.layer == data.layer[like]))
        )[::-1]
        cells = cells[np.unique(mesh.plan[cells], return_index=True)[1]]
        cells = cells[_spread_out(mesh.centres[mesh.plan[cells]], count)]
        x, y = mesh.centres[mesh.plan[cells]].T
        places = {"x": x, "y": y, "layer": mesh.layer[cells], "model": data.model[like]}
    else:
        grid, one = experiment.grid, data.take(np.array([like]))
        z = one.elevations(grid)[0]
        layer = int(np.clip(np.nan_to_num((z - grid.z0) // grid.dz), 0, grid.nz - 1))
        rows = np.argwhere(grid.mask("active", experiment.active)[layer])
        x, y = cell_centres(grid, rows[_spread_out(rows, count)] @ [grid.nx, 1])
        places = {"x": x, "y": y, "z": data.z[like], "layer": data.layer[like]}
    what = {"quantity": data.quantity[like], "time": data.time[like], "test": data.test[like]}
    return Observations(0 * x, 1.0, **places, **what)
