"""The rows of the boundary packages in each stress period, and what their columns mean."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import Block, Words, number, rows_of
from geoinv.simulators.modflow.mesh import Mesh
from geoinv.simulators.modflow.packages import Model, Package

# For each list package: its columns after the cell, as far as they are always there.
_LISTS = {
    "wel": ("pumping",),
    "rch": ("recharge",),
    "chd": ("stage",),
    "ghb": ("stage", "conductance"),
    "drn": ("stage", "conductance"),
    "riv": ("stage", "conductance", "bottom"),
    "evt": ("surface", "evapotranspiration", "depth"),
    "hfb": ("barrier",),
}
_ARRAYS = {"rch": ("recharge", "recharge", "irch"), "evt": ("evapotranspiration", "rate", "ievt")}
# The advanced packages' settings, which hold for a feature until it is given another.
_SETTINGS = {
    "maw": {"rate": "pumping"},
    "sfr": {"inflow": "inflow", "bedk": "conductance"},
    "uzf": {"": "infiltration"},
}
_BEFORE_AUXILIARY = {"sfr": 11, "maw": 6, "lak": 3, "uzf": 9}


def value_of(word: str) -> float:
    """NaN for the name of a time series."""
    try:
        return number(word)
    except ValueError:
        return np.nan


@dataclass(frozen=True, eq=False)
class Rows:
    """One block's rows, or the cells of an array.

    Attributes:
        cells: among all flow models' cells; -1 for a row that touches none.
        names: boundary names in lower case; empty where there is none.
        columns: by input, its place in each row of `words`.
        array: the values, if the input is an array. Then there are no words.
    """

    cells: np.ndarray
    names: np.ndarray
    words: list[Words] = field(default_factory=list)
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    array: np.ndarray | None = None

    def values(self, name: str) -> np.ndarray:
        """In the model's units; NaN where a time series gives them."""
        return self.array if self.array is not None else self._values[name]

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return {
            name: np.array([value_of(row[k]) for row, k in zip(self.words, own, strict=True)])
            for name, own in self.columns.items()
        }


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of one package that have the same inputs.

    Attributes:
        block: `period`, or the block that holds for the whole simulation.
        given: by the period from 0 in which they begin to hold.
        keyword: the array's name, or the setting's; None for a list.
    """

    model: Model
    package: Package
    block: str
    inputs: tuple[str, ...]
    given: dict[int, Rows]
    keyword: str | None = None

    def at(self, period: int) -> Rows | None:
        earlier = [start for start in self.given if start <= period]
        return self.given[max(earlier)] if earlier else None


def auxiliary_names(package: Package) -> Words:
    rows = (row for row in package.rows("options") if row[0].lower() in ("auxiliary", "aux"))
    return [name.lower() for row in rows for name in row[1:]]


def _name(package: Package, row: Words, place: int) -> str:
    return "".join(row[place : place + 1]).lower() if "boundnames" in package.options else ""


def _rows(words: list[Words], cells: list[int], names: Words, **columns: object) -> Rows:
    places = {name: np.zeros(len(words), int) + np.array(k, int) for name, k in columns.items()}
    rows = Rows(np.array(cells, int), np.array(names, str), words, places)
    for name in columns:
        rows.values(name)  # Now, so that a short row is reported with its file.
    return rows


def _words(package: Package, block: Block, numbers: int, values: int) -> list[Words]:
    rows = rows_of(block.body)
    if not rows or rows[0][0].lower() != "open/close":
        return rows
    kind = np.dtype([("cell", "<i4", (numbers,)), ("values", "<f8", (values,))])
    records = np.frombuffer(package.path(rows[0][1]).read_bytes(), kind)
    return [list(map(repr, cell.tolist() + own.tolist())) for cell, own in records]


def segments(package: Package) -> int:
    """Of the curve of EVT."""
    given = any(row[0].lower() == "nseg" for row in package.rows("dimensions"))
    return package.dimension("nseg") if given else 1


def _list_table(model: Model, package: Package) -> Table:
    inputs, first = _LISTS[package.kind], len(model.shape) * (1 + (package.kind == "hfb"))
    count = len(inputs) + len(auxiliary_names(package))
    if package.kind == "evt":
        count += 2 * segments(package) - 2 + ("surf_rate_specified" in package.options)
    given, columns = {}, {name: first + k for k, name in enumerate(inputs)}
    for period, block in package.periods.items():
        words = _words(package, block, first, count)
        names = [_name(package, row, first + count) for row in words]
        given[period] = _rows(words, list(map(model.cell, words)), names, **columns)
    return Table(model, package, "period", inputs, given)


def _array_table(model: Model, package: Package, mesh: Mesh) -> Table:
    """MODFLOW drops what falls on an inactive cell of the layer named, or else of the top one."""
    name, keyword, layers = _ARRAYS[package.kind]
    count = model.size // model.shape[0] if len(model.shape) > 1 else model.size
    given, values, start = {}, np.zeros(count), np.zeros(count)
    for period, block in package.periods.items():
        entries = entries_of(block.body)
        if layers in entries:
            start = package.array(entries[layers], count, whole=True) - 1
        if keyword in entries:
            own = entries[keyword]
            values = package.array(own, count) if own.parts else np.full(count, np.nan)
        cells = model.first + start.astype(int) * count + np.arange(count)
        cells = np.where(mesh.active[cells], cells, -1)
        given[period] = Rows(cells, np.full(count, ""), array=values)
    return Table(model, package, "period", (name,), given, keyword)


def _reach_cell(model: Model, words: Words) -> tuple[int, int]:
    """A reach may touch no cell. Returns that and how many words said so."""
    if words[0].lower() == "none":
        return -1, 1
    return model.cell(words) if int(words[0]) else -1, len(model.shape)


def _advanced_tables(model: Model, package: Package) -> list[Table]:
    kind, width, tables = package.kind, len(model.shape), []
    features, links = package.rows("packagedata"), package.rows("connectiondata")
    extra = _BEFORE_AUXILIARY[kind] + len(auxiliary_names(package)) * (kind != "uzf")
    if kind in ("sfr", "uzf"):
        found = {int(row[0]): _reach_cell(model, row[1:]) for row in features}
    else:
        found = {int(row[0]): (model.cell(row[2:]), 0) for row in reversed(links)}
    cells = {int(row[0]): found.get(int(row[0]), (-1, 0)) for row in features}
    names = {int(row[0]): _name(package, row, extra + cells[int(row[0])][1]) for row in features}

    def of_features(words: list[Words], **columns: object) -> Rows:
        own = [int(row[0]) for row in words]
        return _rows(words, [cells[k][0] for k in own], [names[k] for k in own], **columns)

    if kind == "sfr":
        rows = of_features(features, conductance=[cells[int(row[0])][1] + 6 for row in features])
        tables.append(Table(model, package, "packagedata", ("conductance",), {0: rows}))
    if kind == "lak":
        touched, own = [model.cell(row[2:]) for row in links], [names[int(r[0])] for r in links]
        rows = _rows(links, touched, own, conductance=width + 3)
        tables.append(Table(model, package, "connectiondata", ("conductance",), {0: rows}))
    for keyword, name in _SETTINGS.get(kind, {}).items():
        given, held = {}, dict[int, Words]()
        for period, block in package.periods.items():
            if new := {int(r[0]): r for r in rows_of(block.body) if sets(r, keyword)}:
                held |= new
                given[period] = of_features(list(held.values()), **{name: 1 + bool(keyword)})
        if given:
            tables.append(Table(model, package, "period", (name,), given, keyword))
    return tables


def sets(row: Words, keyword: str | None) -> bool:
    """Whether a row of a period is one of a table with that keyword."""
    return not keyword or row[1].lower() == keyword


def tables_of(model: Model, package: Package, mesh: Mesh) -> list[Table]:
    if "readarraygrid" in package.options:
        raise InputError(f"{package} has READARRAYGRID, which geoinv cannot read. Give it a list.")
    with package.reading("A row"):
        if package.kind in _ARRAYS and "readasarrays" in package.options:
            return [_array_table(model, package, mesh)]
        if package.kind in _LISTS:
            return [_list_table(model, package)]
        return _advanced_tables(model, package) if package.kind in _BEFORE_AUXILIARY else []


def kinds_with(name: str) -> list[str]:
    """The kinds of package that have an input."""
    listed = [kind for kind, inputs in _LISTS.items() if name in inputs]
    listed += [kind for kind, settings in _SETTINGS.items() if name in settings.values()]
    return listed + ["lak"] * (name == "conductance")
