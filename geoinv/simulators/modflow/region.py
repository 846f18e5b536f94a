"""Select cells of a MODFLOW 6 simulation by flow model, by layer and by zone.

A `Region` says where an unknown acts, or where a geology lies. Its methods take the simulation's
flow models and its `Mesh`, and return arrays `(cell,)` over the cells of all those models.
"""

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
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import Model

# Whole numbers as a spreadsheet writes them where the decimal mark is a comma: `1,0 2,0`.
_DECIMAL_COMMAS = re.compile(r"\s*(-?\d+,0+([\s;]+|$))+")


def as_list(setting: Any) -> list[Any]:
    """Return a setting that is None, one value or a sequence, as a list."""
    return [] if setting is None else np.atleast_1d(setting).tolist()


def _read_zones(path: Path, cell_count: int, layer_shape: tuple[int, ...]) -> np.ndarray:
    """Return the zone numbers in a text array or in ZONEBUDGET's zone file, as a flat array.

    Args:
        layer_shape: for a DIS grid, its rows and columns, by which a transposed array is detected.
    """
    text = read_text(existing_file(path))
    try:
        if blocks := blocks_of(text + "\n", "griddata"):
            entry = entries_of(blocks[0].body)["izone"]
            return read_array(entry, cell_count, None, path.parent.joinpath, whole=True)
        # Commas are decimal marks only if something else separates the values.
        if _DECIMAL_COMMAS.fullmatch(text) and re.search(r"\d[ \t;]+\d", text):
            text = text.replace(",", ".")
        rows = [list(map(number, row)) for row in rows_of(text.replace(";", " "))]
    except (ValueError, LookupError, OSError) as error:
        raise InputError(f"{path} must hold only the cells' zone numbers: {error}.") from None
    if len(layer_shape) == 2:
        row_count, column_count = layer_shape
        is_transposed = [len(row) for row in rows] == [row_count] * column_count
        # A square grid would look the same, and in a single row or column the order is the same.
        if is_transposed and row_count != column_count and min(layer_shape) > 1:
            raise InputError(
                f"{path} has {column_count} rows of {row_count}, but the model has {row_count} "
                f"rows of {column_count}. Transpose it, or write its values in one column."
            )
    return np.array([value for row in rows for value in row])


def _check_present(kind: str, requested: list[Any], numbers: np.ndarray) -> None:
    """Refuse a requested layer or zone that is not among the `numbers` of the active cells."""
    present = np.unique(numbers).tolist()
    if missing := sorted(set(requested) - set(present)):
        raise InputError(
            f"No active cell is in {kind} {missing[0]}. There are the {kind}s "
            f"{', '.join(map(str, present[:30]))}."
        )


@checked
@dataclass(frozen=True, kw_only=True)
class Region:
    """The active cells that lie in a chosen flow model, in chosen layers, and in chosen zones."""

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
        """Return whether no model, layer or zone is chosen."""
        return self.model is None and self.layers is None and self.zone_file is None

    def _in_model(self, flows: Sequence[Model], mesh: Mesh) -> np.ndarray:
        """Return bool `(cell,)`, true in the chosen flow model, or everywhere if none is chosen."""
        names = [model.name for model in flows]
        if self.model is None:
            return np.ones(len(mesh.model), bool)
        if folded(self.model) not in names:
            raise InputError(f"There is no flow model {self.model}; only {', '.join(names)}.")
        return mesh.model == names.index(folded(self.model))

    def zone_of_cells(self, flows: Sequence[Model], mesh: Mesh) -> np.ndarray:
        """Return each cell's zone number `(cell,)`, with 0 for a cell in no zone.

        `zone_file` may be a file's name or an array. Values for one layer apply to every layer.
        """
        if self.zone_file is None:
            raise InputError("zones need a zone_file. Give one.")
        in_model = self._in_model(flows, mesh)
        values = self.zone_file
        if isinstance(values, str | Path):
            first_model = flows[mesh.model[in_model.argmax()]]
            values = _read_zones(Path(values), int(in_model.sum()), first_model.shape[1:])
        # The usual marks for no data are in no zone.
        values = np.where(np.isnan(values) | np.less_equal(values, -999), 0, values).ravel()
        # Cells above one another share an outline, so a layer has one cell for each outline.
        outlines, outline_of_cell = np.unique(mesh.plan[in_model], return_inverse=True)
        layer_size, cell_count = len(outlines), len(outline_of_cell)
        are_integers = np.isfinite(values).all() and (values == values.round()).all()
        if len(values) not in (layer_size, cell_count) or not are_integers:
            raise InputError(
                f"zone_file has {len(values):,} values. It needs whole numbers for the "
                f"{layer_size:,} cells of a layer, or for all {cell_count:,}."
            )
        zones = np.zeros(len(in_model), int)
        zones[in_model] = values if len(values) == cell_count else values[outline_of_cell]
        return zones

    def cells(self, flows: Sequence[Model], mesh: Mesh) -> np.ndarray:
        """Return bool `(cell,)`, true in the region's active cells, of which there must be some."""
        candidates = self._in_model(flows, mesh) & mesh.active
        has_zones = self.zone_file is not None or self.zones is not None
        zone_of_cell = self.zone_of_cells(flows, mesh) if has_zones else None
        selected = candidates.copy()
        if layers := as_list(self.layers):
            _check_present("layer", layers, mesh.layer[candidates])
            selected &= np.isin(mesh.layer, layers)
        if zone_of_cell is not None:
            zones = as_list(self.zones) or sorted(set(zone_of_cell[candidates]) - {0})
            _check_present("zone", zones, zone_of_cell[candidates])
            selected &= np.isin(zone_of_cell, zones)
        if not selected.any():
            raise InputError("No active cell is in those layers and zones. Choose others.")
        return selected
