"""Read a user's MODFLOW 6 simulation: its models, units, cells and stress periods.

Two grids are involved. The `mesh` is the cells of all the flow models, of any shape, numbered in
MODFLOW's order. The `grid` is the regular one on which a prior draws the geology, and the
`placement` maps between the two.

Users create the subclass `Modflow6Simulation`. It builds on the code that computes a member's
inputs, which in turn needs only the `ParsedSimulation` here.
"""

from collections.abc import Collection
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.simulators.modflow.blocks import number, rows_of
from geoinv.simulators.modflow.folder import simulation_files
from geoinv.simulators.modflow.geometry import Geometry
from geoinv.simulators.modflow.mesh import read_mesh
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.placement import GeologyGrid, Placement
from geoinv.simulators.modflow.stresses import Table, tables_of

# The file in which every simulation lists its models, exchanges and timing.
NAME_FILE = "mfsim.nam"
# MODFLOW's units of length, in metres.
_METRES = {"meters": 1.0, "feet": 0.3048, "centimeters": 0.01}
# MODFLOW's units of time, in seconds.
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "years": 365.25 * 86400}


def _agreed_unit(
    kind: str, packages: list[PackageFile], known_units: Collection[str], user_unit: str | None
) -> str | None:
    """Return the unit that the packages declare or the user states, or None if neither does.

    `kind` is `length` or `time`. Units that disagree raise `InputError`.
    """
    declared = set()
    for package in packages:
        words = package.options.get(f"{kind}_units")
        if words and words[0].lower() in known_units:
            declared.add(words[0].lower())
    units = declared | {user_unit} if user_unit else declared
    if len(units) > 1:
        advice = f"Remove {kind}_unit." if user_unit else "geoinv needs one for all flow models."
        raise InputError(f"The simulation declares {' and '.join(sorted(declared))}. {advice}")
    return next(iter(units), None)


class ParsedSimulation:
    """What the files of a MODFLOW 6 simulation say, and where a geology's grid lies on it.

    Args:
        folder: holds `mfsim.nam`.
        length_unit, time_unit: for a model that declares none.

    Attributes:
        folder: the simulation's input files, which are copied for each run.
        output_folders: the subfolders that MODFLOW writes into.
        mended_files: the text, by name, that a copy needs in place of a file made on Windows.
        models: all of them, whether of flow, transport, heat or particles.
        flows: the groundwater flow (GWF) models.
        exchanges: each one's file, and the names of the two models that it joins.
        mesh: the cells of all flow models, in metres and map coordinates.
        geometry: the rows, columns and layers of a single DIS model; None for any other grid.
        geology: where the geology lies; None until `Modflow6Simulation.with_geology` is used.
        metres, seconds: the model's unit of length in metres, and its unit of time in seconds.
        assumed: which of the `length` and `time` units nothing declares.
        steps: the lengths of each stress period's time steps, in seconds.
        steady: for each stress period, whether it is steady in every flow model.
        start: the date and time of time 0 as TDIS has it, or None.
        adapts_steps: whether MODFLOW chooses time steps as it runs (ATS).
    """

    def __init__(self, folder: Path, length_unit: str | None, time_unit: str | None) -> None:
        self.folder, self.output_folders, self.mended_files = simulation_files(folder, NAME_FILE)
        self._read_name_file(folder)
        self._read_units(length_unit, time_unit)
        self.mesh = read_mesh(self.flows, self.metres)
        is_structured = len(self.flows) == 1 and self.flows[0].dis.kind == "dis"
        self.geometry = Geometry(self.flows[0], self.mesh, self.metres) if is_structured else None
        self.geology: GeologyGrid | None = None
        self._tables: dict[PackageFile, list[Table]] = {}
        self._read_time()

    def _read_name_file(self, folder: Path) -> None:
        """Find the models, the exchanges and TDIS, and number the cells through the flow models."""
        self.name_file = PackageFile(folder, "nam", NAME_FILE)
        with self.name_file.reading("A line"):
            timing = self.name_file.rows("timing")[0]
            self.tdis = PackageFile(folder, kind=timing[0], file=timing[1])
            period_count = self.tdis.dimension("nper")
            # A model's row has its type, its name file and perhaps its name.
            self.models = [
                Model(folder, row[0], row[1], "".join(row[2:3]), period_count)
                for row in self.name_file.rows("models")
            ]
            # An exchange's row has its type, its file and the names of two models.
            self.exchanges = [
                (PackageFile(folder, kind=row[0], file=row[1]), folded(row[2]), folded(row[3]))
                for row in self.name_file.rows("exchanges")
            ]
        self.flows = [model for model in self.models if model.kind == "gwf"]
        if not self.flows:
            raise InputError(f"{folder} has no flow model. Run it with forward=external.")
        for previous, model in pairwise(self.flows):
            model.first_cell = previous.cells.stop

    def _read_units(self, length_unit: str | None, time_unit: str | None) -> None:
        """Set the units from the files or the arguments, or else assume metres and seconds."""
        length = _agreed_unit("length", [model.dis for model in self.flows], _METRES, length_unit)
        time = _agreed_unit("time", [self.tdis], _SECONDS, time_unit)
        self.assumed = [kind for kind, unit in (("length", length), ("time", time)) if not unit]
        self.length_unit = length or "meters"
        self.time_unit = time or "seconds"
        self.metres = _METRES[self.length_unit]
        self.seconds = _SECONDS[self.time_unit]

    def _read_time(self) -> None:
        """Read the time steps from TDIS, and which stress periods are steady from STO."""
        self.adapts_steps = "ats6" in self.tdis.options
        self.start = next(iter(self.tdis.options.get("start_date_time", [])), None)
        self.steps: list[np.ndarray] = []
        with self.tdis.reading("PERIODDATA"):
            for period_length, step_count, multiplier, *_ in self.tdis.rows("perioddata"):
                shares = number(multiplier) ** np.arange(int(step_count))
                self.steps.append(number(period_length) * self.seconds * shares / shares.sum())
        del self.steps[self.tdis.dimension("nper") :]  # MODFLOW reads no rows beyond NPER.
        self.steady = np.all([self.steady_in(model) for model in self.flows], axis=0).tolist()

    def steady_in(self, model: Model) -> np.ndarray:
        """Return bool `(period,)`: true where a stress period is steady in one flow model."""
        # Without STO all periods are steady. With it, they are transient until it says otherwise.
        steady = np.full(len(self.steps), not model.all_of("sto"))
        for package in model.all_of("sto"):
            for period, block in package.periods.items():
                for state, *_ in rows_of(block.body):
                    steady[period:] = state.lower() != "transient"
        return steady

    @cached_property
    def drying_levels(self) -> np.ndarray:
        """Return the head `(cell,)` in m below which a cell is dry: its bottom, or else -inf."""
        levels = np.full(len(self.mesh.top), -np.inf)
        for flow in self.flows:
            for npf in flow.all_of("npf"):
                cell_types = flow.array(npf, "icelltype", whole=True)
                # With THICKSTRT, a negative type is confined.
                is_convertible = cell_types > 0 if "thickstrt" in npf.options else cell_types != 0
                levels[flow.cells] = np.where(is_convertible, self.mesh.bottom[flow.cells], -np.inf)
        return levels

    @cached_property
    def placement(self) -> Placement:
        """Return the mapping between the geology's `grid` and the model's cells."""
        geology = self.geology or GeologyGrid(cell="model" if self.geometry else None)
        return Placement(self.flows, self.mesh, self.geometry, geology)

    @property
    def grid(self) -> Grid:
        """Return the regular grid to build the prior on, in metres.

        While `geology` is None, it has the cells of a DIS model, even if those are uneven or
        rotated. It is a single cell for a DISU model without coordinates.
        """
        return self.placement.grid if self.mesh.is_placed else Grid(1, 1)

    @property
    def active(self) -> np.ndarray:
        """Return the mask of the active cells of `grid`, bool `(z, y, x)`."""
        return self.placement.active if self.mesh.is_placed else np.ones((1, 1, 1), bool)

    @property
    def is_regular(self) -> bool:
        """Return whether `grid` is the same as the model's grid, in every cell and coordinate."""
        return bool(self.geometry and self.geometry.is_regular and self.placement.is_whole)

    def tables(self, *kinds: str) -> list[Table]:
        """Return the rows, through all periods, of the flow packages of such kinds as `wel`."""
        tables = []
        for model in self.flows:
            for package in model.all_of(*kinds):
                if package not in self._tables:
                    self._tables[package] = tables_of(model, package, self.mesh)
                tables += self._tables[package]
        return tables

    def cells_of(self, *kinds: str) -> np.ndarray:
        """Return the cells of `mesh`, sorted, that packages of those kinds list in any period."""
        listed = [
            rows.cells for table in self.tables(*kinds) for rows in table.rows_by_period.values()
        ]
        no_cell = [-1]  # It marks a row that touches none, and here stands in for an empty list.
        return np.setdiff1d(np.concatenate([no_cell, *listed]), no_cell).astype(int)

    def coupled(self, flow: Model, *kinds: str) -> list[Model]:
        """Return the models of those kinds, such as `gwt`, that take a flow model's flows."""
        receivers = {receiver for _, source, receiver in self.exchanges if source == flow.name}
        return [model for model in self.models if model.kind in kinds and model.name in receivers]
