"""Read the stresses of a MODFLOW 6 model: the rows of its boundary packages in each stress period.

Packages give their stresses in three ways, which are all read into a `Table`:

- List packages, such as WEL and RIV, have one row for each boundary cell.
  With READARRAYGRID they give arrays over the grid, which are turned into such rows.
- RCH and EVT with READASARRAYS have arrays over a layer.
- The advanced packages (MAW, SFR, LAK and UZF) have numbered "features": wells, reaches, lakes or
  unsaturated cells. A period's rows change single settings of those.

An "input" is geoinv's name for one column, such as `pumping`, `stage` or `conductance`; it is what
an unknown can change. Rows keep their words as written, so that a file can be written again with
only those columns altered. Cells are numbered from 0 through all the flow models.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import Block, Words, number, rows_of
from geoinv.simulators.modflow.grid_stresses import GRID_ARRAYS, grid_rows
from geoinv.simulators.modflow.mesh import Mesh
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import Model, PackageFile

# For each list package: its columns after the cell, as far as they are always there.
_LIST_COLUMNS = {
    "wel": ("pumping",),
    "rch": ("recharge",),
    "chd": ("stage",),
    "ghb": ("stage", "conductance"),
    "drn": ("stage", "conductance"),
    "riv": ("stage", "conductance", "bottom"),
    "evt": ("surface", "evapotranspiration", "depth"),
    "hfb": ("barrier",),
}
# For a package read as arrays: its input, the array of that input, and the array of layer numbers.
_ARRAY_PACKAGES = {
    "rch": ("recharge", "recharge", "irch"),
    "evt": ("evapotranspiration", "rate", "ievt"),
}
# For each advanced package: the input that each keyword in a PERIOD block sets. A setting holds for
# a feature until it is given another. UZF's rows have no keyword.
_ADVANCED_SETTINGS = {
    "maw": {"rate": "pumping"},
    "sfr": {"inflow": "inflow", "bedk": "conductance"},
    "uzf": {"": "infiltration"},
}
# For each advanced package: the columns of PACKAGEDATA before the auxiliary variables and the
# boundary name, not counting a cell's identifier.
_PACKAGEDATA_COLUMNS = {"sfr": 11, "maw": 6, "lak": 3, "uzf": 9}


def value_of(word: str) -> float:
    """Return a word's number, or NaN if it is not one, such as the name of a time series."""
    try:
        return number(word)
    except ValueError:
        # Fortran also reads `3*2` and `2/3` as 2, even if a series has that name.
        match = re.fullmatch(r"[1-9]\d*\*(.+)|([^/]+)/.*", word)
        return value_of(match[1] or match[2]) if match else np.nan


@dataclass(frozen=True, eq=False)
class Rows:
    """The boundaries that hold at one time: the rows of a block, or the cells of an array.

    Attributes:
        cells: `(row,)`, among all flow models' cells; -1 for a row that touches none.
        names: `(row,)`, boundary names in lower case; empty where there is none.
        words: each row as written.
        columns: by input, `(row,)`, the index of its word in each row.
        array: the values, if the input is an array. Then there are no words.
    """

    cells: np.ndarray
    names: np.ndarray
    words: list[Words] = field(default_factory=list)
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    array: np.ndarray | None = None

    def values(self, name: str) -> np.ndarray:
        """Return an input `(row,)` in the model's units, with NaN where a time series gives it."""
        return self.array if self.array is not None else self._values_by_input[name]

    @cached_property
    def _values_by_input(self) -> dict[str, np.ndarray]:
        """Parse the words of every input's column."""
        values = {}
        for name, columns in self.columns.items():
            pairs = zip(self.words, columns, strict=True)
            values[name] = np.array([value_of(row[column]) for row, column in pairs])
        return values


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of one package that have the same inputs, through all stress periods.

    Attributes:
        block: `period`, or the name of a block that holds for the whole simulation.
        inputs: the names of the inputs that each row has.
        rows_by_period: the rows, by the stress period (from 0) in which they begin to hold.
        keyword: the array's name, or the setting's; None for a list.
        obstacle: what keeps the values from being changed, such as `a time-array series`; or empty.
    """

    model: Model
    package: PackageFile
    block: str
    inputs: tuple[str, ...]
    rows_by_period: dict[int, Rows]
    keyword: str | None = None
    obstacle: str = ""

    def at(self, period: int) -> Rows | None:
        """Return the rows that hold in a stress period, or None before the first are given."""
        starts = [start for start in self.rows_by_period if start <= period]
        return self.rows_by_period[max(starts)] if starts else None


def auxiliary_names(package: PackageFile) -> Words:
    """Return the names of a package's auxiliary variables, in lower case."""
    rows = (row for row in package.rows("options") if row[0].lower() in ("auxiliary", "aux"))
    return [folded(name) for row in rows for name in row[1:]]


def segments(package: PackageFile) -> int:
    """Return the number of segments (NSEG) in an EVT package's curve of rate against depth."""
    is_stated = any(row[0].lower() == "nseg" for row in package.rows("dimensions"))
    return package.dimension("nseg") if is_stated else 1


def has_keyword(row: Words, keyword: str | None) -> bool:
    """Return whether a PERIOD row has that keyword after its feature's number.

    Every row matches if the keyword is empty or None.
    """
    return not keyword or row[1].lower() == keyword


def _boundary_name(package: PackageFile, row: Words, column: int) -> str:
    """Return the boundary name in a row's column in lower case, or "" if it has none."""
    if "boundnames" in package.options and column < len(row):
        return folded(row[column])
    return ""


def _checked_rows(
    words: list[Words], cells: list[int], names: Words, **columns: int | list[int]
) -> Rows:
    """Return `Rows`. Each keyword gives an input's column: the same in all rows, or one each."""
    column_arrays = {
        name: np.zeros(len(words), int) + np.array(column, int) for name, column in columns.items()
    }
    rows = Rows(np.array(cells, int), np.array(names, str), words, column_arrays)
    for name in columns:
        rows.values(name)  # Parsed at once, so that a short row is reported with its file.
    return rows


def _list_words(
    package: PackageFile, block: Block, cell_columns: int, value_count: int
) -> list[Words]:
    """Return the words of each row in a list package's block, even if they are in a binary file.

    A binary record has `cell_columns` integers, and then `value_count` real numbers.
    """
    rows = rows_of(block.body)
    # A text file has already taken the place of its OPEN/CLOSE line.
    if not rows or rows[0][0].lower() != "open/close":
        return rows
    if len(rows) > 1:
        raise ValueError("no row may follow OPEN/CLOSE of a binary file")
    record_type = np.dtype([("cell", "<i4", (cell_columns,)), ("values", "<f8", (value_count,))])
    records = np.frombuffer(package.path(rows[0][1]).read_bytes(), record_type)
    return [list(map(repr, cell.tolist() + values.tolist())) for cell, values in records]


def _list_table(model: Model, package: PackageFile, mesh: Mesh) -> Table:
    """Read a list package, each of whose rows has a cell, some values, and perhaps a name."""
    inputs = _LIST_COLUMNS[package.kind]
    cells_per_row = 2 if package.kind == "hfb" else 1  # A barrier lies between two cells.
    cell_columns = len(model.shape) * cells_per_row
    value_count = len(inputs) + len(auxiliary_names(package))
    if package.kind == "evt":
        value_count += 2 * (segments(package) - 1)  # PXDP and PETM.
        if "surf_rate_specified" in package.options:
            value_count += 1  # PETM0.
    columns = {name: cell_columns + index for index, name in enumerate(inputs)}
    obstacle = ""
    if "readarraygrid" in package.options and package.kind in GRID_ARRAYS:
        words_by_period, obstacle = grid_rows(model, package, auxiliary_names(package), mesh.active)
    else:
        words_by_period = {
            period: _list_words(package, block, cell_columns, value_count)
            for period, block in package.periods.items()
        }
    rows_by_period = {}
    for period, words in words_by_period.items():
        names = [_boundary_name(package, row, cell_columns + value_count) for row in words]
        cells = [model.cell(row) for row in words]
        rows_by_period[period] = _checked_rows(words, cells, names, **columns)
    return Table(model, package, "period", inputs, rows_by_period, obstacle=obstacle)


def _array_table(model: Model, package: PackageFile, mesh: Mesh) -> Table:
    """Read an RCH or EVT package that gives arrays, with one row for each cell of a layer.

    The rates fall on the layers that IRCH or IEVT name, or else on the top one. MODFLOW drops what
    falls on an inactive cell there. An array that a period leaves out keeps its earlier values.
    """
    input_name, rate_keyword, layer_keyword = _ARRAY_PACKAGES[package.kind]
    layer_size = model.size // model.shape[0] if len(model.shape) > 1 else model.size
    rates = np.zeros(layer_size)
    layers = np.zeros(layer_size)
    obstacle = ""
    rows_by_period = {}
    for period, block in package.periods.items():
        entries = entries_of(block.body)
        if layer_keyword in entries:
            layers = package.array(entries[layer_keyword], layer_size, whole=True) - 1
        if rate_keyword in entries:
            entry = entries[rate_keyword]
            if entry.records:
                rates = package.array(entry, layer_size)
            else:
                rates, obstacle = np.full(layer_size, np.nan), "a time-array series"
        cells = model.first_cell + layers.astype(int) * layer_size + np.arange(layer_size)
        cells = np.where(mesh.active[cells], cells, -1)
        rows_by_period[period] = Rows(cells, names=np.full(layer_size, ""), array=rates)
    return Table(model, package, "period", (input_name,), rows_by_period, rate_keyword, obstacle)


def _optional_cell(model: Model, words: Words) -> tuple[int, int]:
    """Return the cell that the words begin with, and how many words its identifier takes.

    A reach may touch no cell, which is written as NONE or as zeros. The cell is then -1.
    """
    if words[0].lower() == "none":
        return -1, 1
    cell = model.cell(words) if int(words[0]) else -1
    return cell, len(model.shape)


class _Features:
    """The wells, reaches, lakes or unsaturated cells of an advanced package, by their numbers.

    Attributes:
        cells: each one's cell, or -1. A well or a lake has that of its first connection.
        cell_columns: how many words of its PACKAGEDATA row identify a cell.
        names: each one's boundary name, or "".
    """

    def __init__(self, model: Model, package: PackageFile) -> None:
        feature_rows = package.rows("packagedata")
        fixed_columns = _PACKAGEDATA_COLUMNS[package.kind]
        if package.kind != "uzf":  # UZF gives its auxiliary values in its PERIOD blocks.
            fixed_columns += len(auxiliary_names(package))
        if package.kind in ("sfr", "uzf"):
            located = {int(row[0]): _optional_cell(model, row[1:]) for row in feature_rows}
        else:
            last_to_first = reversed(package.rows("connectiondata"))
            located = {int(row[0]): (model.cell(row[2:]), 0) for row in last_to_first}
        self.cells: dict[int, int] = {}
        self.cell_columns: dict[int, int] = {}
        self.names: dict[int, str] = {}
        for row in feature_rows:
            feature = int(row[0])
            cell, cell_columns = located.get(feature, (-1, 0))
            self.cells[feature] = cell
            self.cell_columns[feature] = cell_columns
            self.names[feature] = _boundary_name(package, row, fixed_columns + cell_columns)

    def rows(self, words: list[Words], **columns: int | list[int]) -> Rows:
        """Return `Rows` for lines that begin with a feature's number, given each input's column."""
        features = [int(row[0]) for row in words]
        cells = [self.cells[feature] for feature in features]
        names = [self.names[feature] for feature in features]
        return _checked_rows(words, cells, names, **columns)


def _advanced_tables(model: Model, package: PackageFile) -> list[Table]:
    """Read MAW, SFR, LAK or UZF: a table for the bed's conductance, and one for each setting."""
    features = _Features(model, package)
    tables = []
    if package.kind == "sfr":
        reaches = package.rows("packagedata")
        # The bed's conductivity, RHK, follows the reach's number, its cell and five other values.
        columns = [features.cell_columns[int(row[0])] + 6 for row in reaches]
        rows = features.rows(reaches, conductance=columns)
        tables.append(Table(model, package, "packagedata", ("conductance",), {0: rows}))
    if package.kind == "lak":
        connections = package.rows("connectiondata")
        cells = [model.cell(row[2:]) for row in connections]
        names = [features.names[int(row[0])] for row in connections]
        # BEDLEAK follows the numbers of the lake and the connection, the cell, and the type.
        rows = _checked_rows(connections, cells, names, conductance=len(model.shape) + 3)
        tables.append(Table(model, package, "connectiondata", ("conductance",), {0: rows}))
    for keyword, input_name in _ADVANCED_SETTINGS.get(package.kind, {}).items():
        value_column = 2 if keyword else 1
        row_in_force: dict[int, Words] = {}  # By feature.
        rows_by_period = {}
        for period, block in package.periods.items():
            new_rows = {
                int(row[0]): row for row in rows_of(block.body) if has_keyword(row, keyword)
            }
            if new_rows:
                row_in_force |= new_rows
                words = list(row_in_force.values())
                rows_by_period[period] = features.rows(words, **{input_name: value_column})
        if rows_by_period:
            tables.append(Table(model, package, "period", (input_name,), rows_by_period, keyword))
    return tables


def tables_of(model: Model, package: PackageFile, mesh: Mesh) -> list[Table]:
    """Return a package's tables of stresses, or none if it is not a known boundary package."""
    with package.reading("A row"):
        if package.kind in _ARRAY_PACKAGES and "readasarrays" in package.options:
            return [_array_table(model, package, mesh)]
        if package.kind in _LIST_COLUMNS:
            return [_list_table(model, package, mesh)]
        if package.kind in _PACKAGEDATA_COLUMNS:
            return _advanced_tables(model, package)
        return []


def kinds_with(input_name: str) -> list[str]:
    """Return the kinds of package that have an input, such as `wel` and `maw` for `pumping`."""
    kinds = [kind for kind, inputs in _LIST_COLUMNS.items() if input_name in inputs]
    kinds += [
        kind for kind, settings in _ADVANCED_SETTINGS.items() if input_name in settings.values()
    ]
    if input_name == "conductance":
        kinds.append("lak")
    return kinds
