"""A whole simulation as a `System`."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.system import Cells, Faces, Mean, Storage, Stress, System
from geoinv.simulators.modflow.packages import Model, Package
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.translation.boundaries import boundary_of
from geoinv.simulators.modflow.translation.connections import Connections, areas
from geoinv.simulators.modflow.translation.support import BOUNDARIES, refusal


def _cells(simulation: Modflow6Simulation, model: Model, area: np.ndarray) -> Cells:
    """Without NEWTON, a cell that starts dry stays so, unless its head is fixed."""
    mesh, npf = simulation.mesh, model.one_of("npf")
    active, top, bottom = (own[model.cells] for own in (mesh.active, mesh.top, mesh.bottom))
    start = model.array(model.one_of("ic"), "strt") * simulation.metres
    kinds, storage = model.array(npf, "icelltype", whole=True), np.zeros(model.size, int)
    keeps = (kinds < 0) & ("thickstrt" in npf.options)
    convertible, wet_top = (kinds != 0) & ~keeps, np.where(keeps, np.minimum(top, start), top)
    if (active & (wet_top <= bottom)).any():
        raise InputError(f"The model {model.name} has an active cell with no thickness. Mend it.")
    for sto in (own for own in model.all_of("sto") if "iconvert" in own.entries):
        where = Storage.ABOVE_TOP if "ss_confined_only" in sto.options else Storage.WET_PART
        storage = np.where(model.array(sto, "iconvert", whole=True) != 0, where, storage)
    must_stay_wet = convertible & ("newton" not in model.name_file.options)
    dry = active & must_stay_wet & (start <= bottom)
    return Cells(
        active & ~dry,
        top,
        wet_top,
        bottom,
        area[model.cells],
        convertible,
        must_stay_wet,
        storage,
        start,
    )


def _wet_below(faces: Faces, dry: np.ndarray) -> np.ndarray:
    ends = np.sort(faces.ends[faces.mean == Mean.VERTICAL])
    below, found = np.full(len(dry), len(dry)), np.arange(len(dry))
    np.minimum.at(below, ends[:, 0], ends[:, 1])
    while (sinks := dry[found] & (below[found] < len(dry))).any():
        found[sinks] = below[found[sinks]]
    return found


class Translation:
    """Of a simulation that has passed `check_support`.

    `by_period` are the packages whose rows may differ between members from period to period.

    Attributes:
        boundaries: each with the first of its stresses among the system's.
    """

    def __init__(self, simulation: Modflow6Simulation, by_period: Collection[Package] = ()) -> None:
        area = areas(simulation)
        cells = Cells.joined([_cells(simulation, model, area) for model in simulation.flows])
        dry = simulation.mesh.active & ~cells.active
        if dry[fixed := simulation.cells_of("chd")].any():
            lists = [table.at(0) for table in simulation.tables("chd")]
            first = np.concatenate([[-1], *(rows.cells for rows in lists if rows)])
            if not np.isin(fixed[dry[fixed]], first).all():
                raise refusal("a dry cell that is given a fixed head after the first period")
            dry[fixed] = False
            cells = replace(cells, active=simulation.mesh.active & ~dry)
        self.connections = joined = Connections(simulation, cells)
        inner = joined.faces.take(np.arange(joined.ranges[simulation.flows[-1]].stop))
        wet_below, stresses = _wet_below(inner, dry), list[Stress]()
        self.boundaries = {}
        for table in simulation.tables(*BOUNDARIES):
            own = boundary_of(simulation, table, cells, wet_below, table.package in by_period)
            self.boundaries[table.package] = own, len(stresses)
            stresses += own.stresses
        steady = np.repeat(simulation.steady, list(map(len, simulation.steps)))
        steps = np.concatenate(simulation.steps)
        if not (steps[~steady] > 0).all():
            raise InputError(f"A transient period in {simulation.tdis} has no length. Give it one.")
        self.system = System(
            cells, joined.faces, stresses, steps, steady, joined.barriers, joined.ghosts
        )
