"""A choice among a simulation's cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.settings import File, Key, checked
from geoinv.io.text import existing_file, read_text
from geoinv.simulators.modflow.arrays import entries_of, read_array
from geoinv.simulators.modflow.blocks import blocks_of, number, rows_of
from geoinv.simulators.modflow.mesh import Mesh
from geoinv.simulators.modflow.packages import Model

_DECIMAL_COMMAS = re.compile(r"\s*(-?\d+,0+([\s;]+|$))+")


def listed(given: Any) -> list[Any]:
    return [] if given is None else np.atleast_1d(given).tolist()


def _read_zones(path: Path, cells: int, plan: tuple[int, ...]) -> np.ndarray:
    """`plan` is the rows and columns of a DIS grid."""
    text = read_text(existing_file(path))
    try:
        if blocks := blocks_of(text + "\n", "griddata"):
            entry = entries_of(blocks[0].body)["izone"]
            return read_array(entry, cells, None, path.parent.joinpath, whole=True)
        if _DECIMAL_COMMAS.fullmatch(text) and re.search(r"\d[ \t;]+\d", text):
            text = text.replace(",", ".")
        rows = [list(map(number, row)) for row in rows_of(text.replace(";", " "))]
    except (ValueError, LookupError, OSError) as error:
        raise InputError(f"{path} must hold only the cells' zone numbers: {error}.") from None
    if len(set(plan)) == 2 and min(plan) > 1 and [*map(len, rows)] == [plan[0]] * plan[1]:
        raise InputError(
            f"{path} has {plan[1]} rows of {plan[0]}, but the model has {plan[0]} rows of "
            f"{plan[1]}. Transpose it, or write its values in one column."
        )
    return np.array([value for row in rows for value in row])


@checked
@dataclass(frozen=True, kw_only=True)
class Region:
    model: Annotated[str | None, Key("Only in this flow model. Null is all of them.")] = None
    layers: Annotated[
        int | Sequence[int] | None, Key("Only in these layers; 1 is the top. Null is all.", least=1)
    ] = None
    zone_file: Annotated[
        Any,
        Key(
            "Zone numbers in MODFLOW's order of cells, for one layer or for all: a text array, or "
            "ZONEBUDGET's zone file.",
            written=File | None,
        ),
    ] = None
    zones: Annotated[
        int | Sequence[int] | None, Key("Only in these zones. Null is all but zone 0.")
    ] = None

    @property
    def is_everywhere(self) -> bool:
        return self.model is None and self.layers is None and self.zone_file is None

    def _in_model(self, flows: Sequence[Model], mesh: Mesh) -> np.ndarray:
        names = [model.name for model in flows]
        if self.model is None:
            return np.ones(len(mesh.model), bool)
        if self.model.lower() not in names:
            raise InputError(f"There is no flow model {self.model}; only {', '.join(names)}.")
        return mesh.model == names.index(self.model.lower())

    def zone_of_cells(self, flows: Sequence[Model], mesh: Mesh) -> np.ndarray:
        if self.zone_file is None:
            raise InputError("zones need a zone_file. Give one.")
        cells, given = self._in_model(flows, mesh), self.zone_file
        if isinstance(given, str | Path):
            plan = flows[mesh.model[cells.argmax()]].shape[1:]
            given = _read_zones(Path(given), int(cells.sum()), plan)
        # The usual marks for no data are in no zone.
        given = np.where(np.isnan(given) | np.less_equal(given, -999), 0, given).ravel()
        zones = np.zeros(len(cells), int)
        outlines, own = np.unique(mesh.plan[cells], return_inverse=True)
        whole = np.isfinite(given).all() and (given == given.round()).all()
        if len(given) not in (len(outlines), len(own)) or not whole:
            raise InputError(
                f"zone_file has {len(given):,} values. It needs whole numbers for the "
                f"{len(outlines):,} cells of a layer, or for all {len(own):,}."
            )
        zones[cells] = given if len(given) == len(own) else given[own]
        return zones

    def cells(self, flows: Sequence[Model], mesh: Mesh) -> np.ndarray:
        """Bool `(cell,)`, true in its active cells."""
        chosen = self._in_model(flows, mesh) & mesh.active
        choices = [("layer", mesh.layer, listed(self.layers))]
        if self.zone_file is not None or self.zones is not None:
            zones = self.zone_of_cells(flows, mesh)
            choices.append(("zone", zones, listed(self.zones) or sorted(set(zones[chosen]) - {0})))
        within = chosen.copy()
        for name, numbers, wanted in choices:
            if missing := sorted(set(wanted) - set(known := np.unique(numbers[within]).tolist())):
                raise InputError(
                    f"No active cell is in {name} {missing[0]}. There are the {name}s "
                    f"{', '.join(map(str, known[:30]))}."
                )
            chosen &= np.isin(numbers, wanted) if wanted or name == "zone" else True
        if not chosen.any():
            raise InputError("No active cell is in those layers and zones. Choose others.")
        return chosen
