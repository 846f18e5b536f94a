"""A user's MODFLOW 6 simulation."""

import copy
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.forward.properties import Properties
from geoinv.simulators.modflow.blocks import number, rows_of
from geoinv.simulators.modflow.folder import input_folder
from geoinv.simulators.modflow.geometry import Geometry
from geoinv.simulators.modflow.mesh import read_mesh
from geoinv.simulators.modflow.packages import Model, Package
from geoinv.simulators.modflow.placement import GeologyGrid, Placement
from geoinv.simulators.modflow.stresses import Table, tables_of

NAME_FILE = "mfsim.nam"
_METRES = {"meters": 1.0, "feet": 0.3048, "centimeters": 0.01}
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "years": 365.25 * 86400}


def _unit(kind: str, packages: list[Package], known: Any, given: str | None) -> str | None:
    words = ("".join(own.options.get(f"{kind}_units", [])[:1]).lower() for own in packages)
    declared = sorted({word for word in words if word in known})
    if len({*declared, *[given] * bool(given)}) > 1:
        cure = f"Remove {kind}_unit." if given else "geoinv needs one for all flow models."
        raise InputError(f"The simulation declares {' and '.join(declared)}. {cure}")
    return given or next(iter(declared), None)


@checked
class Modflow6Simulation:
    """A MODFLOW 6 simulation, read from its files.

    The folder that holds `mfsim.nam`, or that file.

    Attributes:
        grid: the regular `Grid` to build the prior on, in metres. Until `with_geology` is used,
            it has the cells of a DIS model, even if those are uneven or rotated.
        active: bool `(z, y, x)`, its mask.
        metres, seconds: in the model's units.
        assumed: the units that nothing declares.
        steps: the lengths of each stress period's time steps, in seconds.
        steady: whether each period is, in every flow model.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        length_unit: Annotated[
            Literal["meters", "feet", "centimeters"] | None,
            Key("Of a MODFLOW model that declares none. Null assumes metres."),
        ] = None,
        time_unit: Annotated[
            Literal["seconds", "minutes", "hours", "days", "years"] | None,
            Key("Of a MODFLOW model that declares none. Null assumes seconds."),
        ] = None,
    ) -> None:
        path = Path(path).expanduser().absolute()
        folder = path.parent if path.name.lower() == NAME_FILE else path
        if not (folder / NAME_FILE).is_file():
            raise InputError(f"{folder} has no {NAME_FILE}. Give a MODFLOW 6 simulation's folder.")
        self.folder, self.output_folders = input_folder(folder, NAME_FILE)
        self.name_file = names = Package(folder, "nam", NAME_FILE)
        with names.reading("A line"):
            self.models = [Model(folder, *[*row, ""][:3]) for row in names.rows("models")]
            self.exchanges = [
                (Package(folder, row[0], row[1]), row[2].lower(), row[3].lower())
                for row in names.rows("exchanges")
            ]
            self.tdis = Package(folder, *names.rows("timing")[0][:2])
        self.flows = [model for model in self.models if model.kind == "gwf"]
        if not self.flows:
            raise InputError(f"{folder} has no flow model. Run it with forward=external.")
        for before, model in zip(self.flows, self.flows[1:], strict=False):
            model.first = before.cells.stop
        length = _unit("length", [model.dis for model in self.flows], _METRES, length_unit)
        time = _unit("time", [self.tdis], _SECONDS, time_unit)
        self.assumed = [kind for kind, unit in (("length", length), ("time", time)) if not unit]
        self.length_unit, self.time_unit = length or "meters", time or "seconds"
        self.metres, self.seconds = _METRES[self.length_unit], _SECONDS[self.time_unit]
        self.mesh, first = read_mesh(self.flows, self.metres), self.flows[0]
        is_structured = len(self.flows) == 1 and first.dis.kind == "dis"
        self.geometry = Geometry(first, self.mesh, self.metres) if is_structured else None
        self.geology: GeologyGrid | None = None
        self._tables: dict[Package, list[Table]] = {}
        self._read_time()

    def _read_time(self) -> None:
        self.adapts_steps, self.steps = "ats6" in self.tdis.options, []
        with self.tdis.reading("PERIODDATA"):
            for length, count, growth, *_ in self.tdis.rows("perioddata"):
                shares = number(growth) ** np.arange(int(count))
                self.steps.append(number(length) * self.seconds * shares / shares.sum())
        del self.steps[self.tdis.dimension("nper") :]
        self.steady = np.all([self.steady_in(model) for model in self.flows], axis=0).tolist()

    def steady_in(self, model: Model) -> np.ndarray:
        """Bool `(period,)`."""
        steady = np.full(len(self.steps), not model.all_of("sto"))
        for package in model.all_of("sto"):
            for period, block in package.periods.items():
                for state, *_ in rows_of(block.body):
                    steady[period:] = state.lower() != "transient"
        return steady

    @property
    def flopy(self) -> Any:
        """FloPy's view of it, loaded anew. Changes to that have no effect here."""
        from flopy.mf6 import MFSimulation

        return MFSimulation.load(sim_ws=self.folder.path, verbosity_level=0)

    @property
    def flow(self) -> Any:
        """Likewise, of its first flow model."""
        return self.flopy.get_model(self.flows[0].name)

    def with_geology(self, geology: GeologyGrid | None = None) -> Self:
        """The same simulation, with a `grid` that lies on the model by real position."""
        placed = copy.copy(self)
        placed.geology = geology or GeologyGrid()
        vars(placed).pop("placement", None)
        return placed

    @cached_property
    def placement(self) -> Placement:
        keys = self.geology or GeologyGrid(cell="model" if self.geometry else None)
        return Placement(self.flows, self.mesh, self.geometry, keys)

    @property
    def grid(self) -> Grid:
        return self.placement.grid if self.mesh.is_placed else Grid(1, 1)

    @property
    def active(self) -> np.ndarray:
        return self.placement.active if self.mesh.is_placed else np.ones((1, 1, 1), bool)

    @property
    def is_regular(self) -> bool:
        """Whether `grid` is the model's own, in every cell and coordinate."""
        return bool(self.geometry and self.geometry.is_regular and self.placement.is_whole)

    def tables(self, *kinds: str) -> list[Table]:
        """Of the flow models' packages of those kinds, such as `wel`."""
        found = []
        for model in self.flows:
            for package in model.all_of(*kinds):
                if package not in self._tables:
                    self._tables[package] = tables_of(model, package, self.mesh)
                found += self._tables[package]
        return found

    def cells_of(self, *kinds: str) -> np.ndarray:
        """The cells of `mesh` that packages of those kinds ever list."""
        listed = [rows.cells for table in self.tables(*kinds) for rows in table.given.values()]
        return np.setdiff1d(np.concatenate([[-1], *listed]), [-1]).astype(int)

    def coupled(self, flow: Model, *kinds: str) -> list[Model]:
        """The models of those kinds, such as `gwt`, that take a flow model's flows."""
        names = {second for _, first, second in self.exchanges if first == flow.name}
        return [model for model in self.models if model.kind in kinds and model.name in names]

    def keeping_anisotropy(self, properties: Properties) -> Properties:
        """For the built-in models: with the model's own ratios of K22 and K33 to K, unless the
        properties have theirs, and with its storage, unless they state one."""
        from geoinv.simulators.modflow.inputs import on_model_cells

        return on_model_cells(self, properties)

    def located(self, table: Any) -> Any:
        """A table of observations or hard data, with its `x`, `y` and `z` moved into `grid`."""
        return self.placement.located(table, row_labels(table))


def row_labels(table: Any) -> list[str]:
    names = table["name"] if "name" in table else [""] * len(table)
    return [f"Row {k}" + (f" ({name})" if name else "") for k, name in enumerate(names, 1)]
