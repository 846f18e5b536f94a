"""A whole MODFLOW 6 simulation as a `System`, whose cells are numbered as MODFLOW's."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Clock
from geoinv.forward.groundwater.mesh import Cells, Faces, FlowMesh, LevelGrid, Mean, Storage
from geoinv.forward.groundwater.packages.base import Package
from geoinv.forward.groundwater.system import System
from geoinv.simulators.modflow.effects import Effect
from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.translation.boundaries import Boundary, RowOrigins, boundary_of
from geoinv.simulators.modflow.translation.connections import Connections, areas
from geoinv.simulators.modflow.translation.multi_aquifer_wells import MultiAquiferWells
from geoinv.simulators.modflow.translation.support import BOUNDARIES, check_support, refusal


def _initial_heads(simulation: ParsedSimulation, model: Model) -> np.ndarray:
    return model.initial_values() * simulation.metres


def _model_cells(simulation: ParsedSimulation, model: Model, area: np.ndarray) -> Cells:
    """Return one flow model's cells. Without NEWTON, a cell that starts dry is inactive."""
    mesh, npf = simulation.mesh, model.one_of("npf")
    active, top, bottom = (values[model.cells] for values in (mesh.active, mesh.top, mesh.bottom))
    start = _initial_heads(simulation, model)
    cell_types = model.array(npf, "icelltype", whole=True)
    keeps_thickness = (cell_types < 0) & ("thickstrt" in npf.options)
    convertible = (cell_types != 0) & ~keeps_thickness
    wet_top = np.where(keeps_thickness, np.minimum(top, start), top)
    if (active & (wet_top <= bottom)).any():
        raise InputError(f"The model {model.name} has an active cell with no thickness. Mend it.")
    storage = np.full(model.size, Storage.CONFINED)
    for sto in model.all_of("sto"):
        if "iconvert" in sto.entries:
            kind = Storage.ABOVE_TOP if "ss_confined_only" in sto.options else Storage.WET_PART
            storage = np.where(model.array(sto, "iconvert", whole=True) != 0, kind, storage)
    must_stay_wet = convertible & ("newton" not in model.name_file.options)
    starts_dry = must_stay_wet & (start <= bottom)
    return Cells(
        active=active & ~starts_dry,
        top=top,
        wet_top=wet_top,
        bottom=bottom,
        area=area[model.cells],
        convertible=convertible,
        must_stay_wet=must_stay_wet,
        storage=storage,
    )


def _all_cells(simulation: ParsedSimulation) -> Cells:
    """Return the cells of all flow models. One that starts dry is active if its head is fixed."""
    area = areas(simulation)
    cells = Cells.joined([_model_cells(simulation, model, area) for model in simulation.flows])
    dry = simulation.mesh.active & ~cells.active
    fixed = simulation.cells_of("chd")
    if not dry[fixed].any():
        return cells
    lists = [table.at(0) for table in simulation.tables("chd")]
    fixed_at_first = np.concatenate([[-1], *(rows.cells for rows in lists if rows)])
    if not np.isin(fixed[dry[fixed]], fixed_at_first).all():
        raise refusal("a dry cell that is given a fixed head after the first period")
    dry[fixed] = False
    return replace(cells, active=simulation.mesh.active & ~dry)


def _wet_below(faces: Faces, dry: np.ndarray) -> np.ndarray:
    """Return each cell itself or, if it is dry, the first under it that is not."""
    ends = np.sort(faces.ends[faces.mean == Mean.VERTICAL])
    below, reached = np.full(len(dry), len(dry)), np.arange(len(dry))
    np.minimum.at(below, ends[:, 0], ends[:, 1])
    while (sinks := dry[reached] & (below[reached] < len(dry))).any():
        reached[sinks] = below[reached[sinks]]
    return reached


def _level_grid(simulation: ParsedSimulation, connections: Connections) -> LevelGrid | str:
    """Return the mesh as a grid of level confined layers, or else the feature that forbids it."""
    geometry, flow, mesh = simulation.geometry, simulation.flows[0], simulation.mesh
    if not geometry:
        return "DISV, DISU or several flow models"
    if len(connections.ranges) > 1:
        return "the exchange GWF-GWF"
    for package in (*flow.all_of("npf"), *flow.all_of("sto")):
        for name in ("angle1", "angle2", "angle3", "icelltype", "iconvert"):
            if (
                name in package.entries
                and flow.array(package, name, whole=name[0] == "i")[mesh.active].any()
            ):
                return f"a non-zero {package.kind.upper()}'s {name.upper()}"
    if not np.isin(connections.faces.mean, (Mean.HARMONIC, Mean.VERTICAL)).all():
        return "the option ALTERNATIVE_CELL_AVERAGING of NPF"
    if len(connections.ghosts.faces):
        return "the package GNC"
    if not geometry.is_flat or (mesh.idomain < 0).any():
        return "DIS with uneven or sloping layers, or pass-through cells"
    return LevelGrid(geometry.sized_grid, top_down=True)


def _clock(simulation: ParsedSimulation) -> Clock:
    steady = np.repeat(simulation.steady, [len(steps) for steps in simulation.steps])
    steps = np.concatenate(simulation.steps)
    if not (steps[~steady] > 0).all():
        raise InputError(f"A transient period in {simulation.tdis} has no length. Give it one.")
    return Clock(steps, steady)


class Translation:
    """A simulation as a `system`, and the way back from its parts to MODFLOW's packages.

    Whatever the built-in solvers cannot honour is refused by name. The `effects` are the unknowns
    that will change the boundaries from member to member.

    Attributes:
        connections: the faces, by model and by exchange.
        packages: for each MODFLOW package that has rows, the index of its own in the system.
        boundaries, wells: what the translation of each of those found, for lists and for MAW.
        origins: for each whose rows an unknown may change, where they come from.
    """

    def __init__(self, simulation: ParsedSimulation, effects: Iterable[Effect] = ()) -> None:
        check_support(simulation)
        changed = [(table.package, effect) for effect in effects for table in effect.tables]
        by_period = {file for file, effect in changed if effect.varies_in_time}
        if timed := [file for file in by_period if file.kind == "hfb"]:
            raise refusal(f"an unknown of {timed[0]} that changes between stress periods")

        def varies(file: PackageFile) -> frozenset[str]:
            return frozenset(
                str(effect.unknown.input) for other, effect in changed if other is file
            )

        def name_of(model: Model, file: PackageFile) -> str:
            return f"{model.name} {file.name}" if len(simulation.flows) > 1 else file.name

        cells = _all_cells(simulation)
        self.connections = connections = Connections(simulation, cells)
        within_models = np.arange(connections.ranges[simulation.flows[-1]].stop)
        dry = simulation.mesh.active & ~cells.active
        wet_below = _wet_below(connections.faces.take(within_models), dry)

        translated: dict[PackageFile, Package] = {}
        self.boundaries: dict[PackageFile, Boundary] = {}
        self.wells: dict[PackageFile, MultiAquiferWells] = {}
        self.origins: dict[PackageFile, RowOrigins] = {}
        for table in simulation.tables(*BOUNDARIES):
            file = table.package
            if boundary := boundary_of(
                simulation, table, cells, wet_below, varies(file), file in by_period
            ):
                self.boundaries[file], self.origins[file] = boundary, boundary.origins
                translated[file] = Package(name_of(table.model, file), boundary.terms)
        for model in simulation.flows:
            for file in model.all_of("maw"):
                wells = MultiAquiferWells(
                    simulation, model, file, cells, name_of(model, file), bool(varies(file))
                )
                self.wells[file], translated[file] = wells, wells.package
                if wells.origins:
                    self.origins[file] = wells.origins
        self.packages = {file: index for index, file in enumerate(translated)}

        self.system = System(
            FlowMesh(
                cells, connections.faces, connections.ghosts, _level_grid(simulation, connections)
            ),
            list(translated.values()),
            _clock(simulation),
            np.concatenate([_initial_heads(simulation, model) for model in simulation.flows]),
            barriers=[connections.barriers] if len(connections.barrier_rows) else [],
        )
