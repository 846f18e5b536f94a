"""`Modflow6Simulation`: the class by which a user loads a MODFLOW 6 simulation.

Its base class, `ParsedSimulation`, reads the files. This one adds what a user does with the result:
laying a geology on the model, moving observations into the geology's grid, giving the model's
anisotropy to the built-in solvers, and opening it in FloPy.
"""

import copy
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.forward.properties import Properties
from geoinv.simulators.modflow.inputs import on_model_cells
from geoinv.simulators.modflow.names import read_input, stored_name
from geoinv.simulators.modflow.parsed import NAME_FILE, ParsedSimulation
from geoinv.simulators.modflow.placement import GeologyGrid

# The name file of an earlier MODFLOW has lines with a file's type, a unit number and a name.
_OLDER_NAME_FILE = re.compile(r"(?im)^[ \t]*(bas6?|bcf6?|lpf|upw)[ \t,]+\d+[ \t,]+\S")


def _missing_simulation_message(path: Path) -> str:
    """Return what to tell a user who gave a folder, or a file, that is no MODFLOW 6 simulation."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    for file in files:
        is_name_file = file.suffix.lower() in (".nam", ".mfn") and file.is_file()
        if is_name_file and _OLDER_NAME_FILE.search(read_input(file)):
            return (
                f"{file} is a model for MODFLOW-2005, MODFLOW-NWT or another earlier version, and "
                "geoinv reads MODFLOW 6. Convert it with mf5to6, which comes with MODFLOW 6, as "
                f"`mf5to6 {file.name} converted` in a copy of its folder, and compare the heads. "
                "Or run it as it is, with forward=external."
            )
    folder = path.parent if path.name.lower() == NAME_FILE else path
    return f"{folder} has no {NAME_FILE}. Give a MODFLOW 6 simulation's folder."


@checked
class Modflow6Simulation(ParsedSimulation):
    """A MODFLOW 6 simulation, read from its files.

    Args:
        path: the folder that holds `mfsim.nam`, or that file.

    Attributes:
        grid: the regular `Grid` to build the prior on, in metres. Until `with_geology` is used,
            it has the cells of a DIS model, even if those are uneven or rotated.
        active: bool `(z, y, x)`, the mask of that grid's active cells.
        metres, seconds: the model's unit of length in metres, and its unit of time in seconds.
        assumed: which of the `length` and `time` units nothing declares.
        steps: the lengths of each stress period's time steps, in seconds.
        steady: for each stress period, whether it is steady in every flow model.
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
        if not (folder / stored_name(folder, NAME_FILE)).is_file():
            raise InputError(_missing_simulation_message(path))
        super().__init__(folder, length_unit, time_unit)

    @property
    def flopy(self) -> Any:
        """Return the simulation as FloPy loads it, anew. Changes to that have no effect here."""
        from flopy.mf6 import MFSimulation

        return MFSimulation.load(sim_ws=self.folder.path, verbosity_level=0)

    @property
    def flow(self) -> Any:
        """Return the first flow model as FloPy loads it, anew. Changes have no effect here."""
        return self.flopy.get_model(self.flows[0].name)

    def with_geology(self, geology: GeologyGrid | None = None) -> Self:
        """Return the same simulation, with a `grid` that lies on the model by real position."""
        simulation = copy.copy(self)
        simulation.geology = geology or GeologyGrid()
        vars(simulation).pop("placement", None)  # The cached one is of the other grid.
        return simulation

    def keeping_anisotropy(self, properties: Properties) -> Properties:
        """Return properties for the built-in models, with this model's anisotropy and storage.

        They take the model's ratios of K22 and K33 to K, unless they are anisotropic themselves,
        and the model's specific storage, unless they state one.
        """
        return on_model_cells(self, properties)

    def located(self, table: Any) -> Any:
        """Return a table of observations or hard data, with `x`, `y` and `z` moved into `grid`."""
        return self.placement.located(table, row_labels(table))


def row_labels(table: Any) -> list[str]:
    """Return a label for each row of a table, such as `Row 3 (P1)`, for use in error messages."""
    names = table["name"] if "name" in table else [""] * len(table)
    return [f"Row {row} ({name})" if name else f"Row {row}" for row, name in enumerate(names, 1)]
