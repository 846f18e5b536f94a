"""The rows of a MODFLOW boundary package in every time step, as terms in metres and seconds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.mesh import Cells
from geoinv.forward.groundwater.packages.base import Term
from geoinv.forward.groundwater.packages.drain import DrainTerm
from geoinv.forward.groundwater.packages.evapotranspiration import EvapotranspirationTerm
from geoinv.forward.groundwater.packages.fixed_head import FixedHeadTerm
from geoinv.forward.groundwater.packages.general_head import GeneralHeadTerm
from geoinv.forward.groundwater.packages.recharge import RechargeTerm
from geoinv.forward.groundwater.packages.river import RiverTerm
from geoinv.forward.groundwater.packages.well import TaperedWellTerm, WellTerm
from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import number
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.series import Series, in_step, series_of
from geoinv.simulators.modflow.stresses import Rows, Table, auxiliary_names, segments, value_of
from geoinv.simulators.modflow.translation.support import refusal
from geoinv.simulators.modflow.translation.timing import array_series

_LAWS: dict[str, type[Term]] = {
    "chd": FixedHeadTerm,
    "wel": WellTerm,
    "rch": RechargeTerm,
    "riv": RiverTerm,
    "drn": DrainTerm,
    "ghb": GeneralHeadTerm,
    "evt": EvapotranspirationTerm,
}
# The powers of length and of one over time in each column's unit.
_UNITS = {
    "pumping": (3, 1),
    "conductance": (2, 1),
    "recharge": (1, 1),
    "evapotranspiration": (1, 1),
    **dict.fromkeys(("stage", "bottom", "surface", "depth"), (1, 0)),
}
# MODFLOW's name for a column that is read as an array, where that differs from ours.
_ARRAY_NAMES = {"evapotranspiration": "rate"}


class WrittenColumn(NamedTuple):
    """One column of a PERIOD block in the model's units, with each time series' rows."""

    values: np.ndarray
    series: dict[str, np.ndarray | slice]


class RowOrigins(NamedTuple):
    """Where each row of a term comes from, so that an unknown of a table can change it.

    Attributes:
        periods, places: `(row,)`, the first period in which a row holds, and its place among the
            table's rows of that period.
    """

    table: Table
    periods: np.ndarray
    places: np.ndarray


class Boundary(NamedTuple):
    """One package as terms with the same rows: one, or one for each segment of a curve.

    Attributes:
        listed: `(row,)`, the cell that the file names for a row, which may be dry.
        names: `(row,)`, its boundary name.
    """

    terms: list[Term]
    origins: RowOrigins
    listed: np.ndarray
    names: np.ndarray


def unit_of(simulation: ParsedSimulation, column: str) -> float:
    """Return the model's unit of a column, in metres and seconds."""
    lengths, times = _UNITS.get(column, (0, 0))
    return simulation.metres**lengths / simulation.seconds**times


def _curve_columns(table: Table) -> list[str]:
    """Return the names of the columns of EVT that follow the depth and shape its curve."""
    package = table.package
    if package.kind != "evt" or table.keyword:
        return []
    inner = range(1, segments(package))
    names = [f"depth {k}" for k in inner] + [f"share {k}" for k in inner]
    if "surf_rate_specified" in package.options:
        if not inner:
            raise refusal(f"SURF_RATE_SPECIFIED with one segment in {package}")
        names.append("share 0")
    return names


def _multiplier(table: Table) -> str | None:
    """Return the name of the auxiliary variable that multiplies a package's values, if any."""
    name = folded("".join(table.package.options.get("auxmultname", [])[:1]))
    if name and name not in auxiliary_names(table.package):
        raise InputError(f"AUXMULTNAME in {table.package} is not among its AUXILIARY. Add it.")
    return name or None


def _list_columns(table: Table, rows: Rows) -> dict[str, WrittenColumn]:
    """Return the columns of one block of a list."""
    names = [*table.inputs, *_curve_columns(table)]
    first = len(table.model.shape)
    places = {name: first + k for k, name in enumerate(names)}
    if multiplier := _multiplier(table):
        places["multiplier"] = first + len(names) + auxiliary_names(table.package).index(multiplier)
    columns = {}
    for name, place in places.items():
        if name in table.inputs:
            values = rows.values(name)
        else:
            values = np.array([value_of(row[place]) for row in rows.words])
        from_series = np.flatnonzero(np.isnan(values))
        words = np.array([folded(rows.words[k][place]) for k in from_series], str)
        by_series: dict = {str(word): from_series[words == word] for word in np.unique(words)}
        columns[name] = WrittenColumn(values, by_series)
    return columns


def _array_blocks(
    table: Table, active: np.ndarray
) -> Iterator[tuple[np.ndarray, dict[str, WrittenColumn]]]:
    """Yield the cells and the columns of each block of a package that is read as arrays.

    An array holds until it is given anew, but a multiplier does so only in some versions of
    MODFLOW. `active` is bool `(cell,)`.
    """
    model, package = table.model, table.package
    if model.dis.kind == "disu":
        raise refusal(f"READASARRAYS on DISU in {package}")
    size = model.size // model.shape[0]
    names = ("recharge",) if package.kind == "rch" else ("surface", "evapotranspiration", "depth")
    rate = "recharge" if package.kind == "rch" else "evapotranspiration"
    keys = {name: _ARRAY_NAMES.get(name, name) for name in names}
    layers = np.ones(size)
    columns = dict.fromkeys(names, WrittenColumn(np.zeros(size), {}))
    if multiplier := _multiplier(table):
        keys["multiplier"] = multiplier
        columns["multiplier"] = WrittenColumn(np.zeros(size), {})
    for period, block in package.periods.items():
        entries = entries_of(block.body)
        is_omitted = multiplier and multiplier not in entries and period < package.period_count
        if is_omitted and columns["multiplier"].values.any():
            raise refusal(
                f"PERIOD {period + 1} of {package}, which does not give the multiplier "
                f"{keys['multiplier'].upper()} again. MODFLOW 6.8 keeps that array, and 6.7 sets "
                "it to zero, so repeat it in every PERIOD block"
            )
        # An empty block switches off a rate and a multiplier that both follow time series.
        is_off = (
            multiplier and not entries and columns[rate].series and columns["multiplier"].series
        )
        for name, key in keys.items():
            if key not in entries:
                if columns[name].series and not is_off and (multiplier or key) in (key, *entries):
                    raise refusal(
                        f"a period that does not name the time series of {key.upper()} again, in "
                        f"{package}"
                    )
            elif entries[key].records:
                columns[name] = WrittenColumn(package.array(entries[key], size), {})
            else:
                series_name = folded(entries[key].heading[2])
                columns[name] = WrittenColumn(np.zeros(size), {series_name: slice(None)})
        if f"i{package.kind}" in entries:
            layers = package.array(entries[f"i{package.kind}"], size, whole=True)
            if not ((layers >= 1) & (layers <= model.shape[0])).all():
                raise ValueError(f"I{package.kind.upper()} names a layer that is not there")
        cells = model.first_cell + (layers.astype(int) - 1) * size + np.arange(size)
        usable = {}
        for name, (values, series) in columns.items():
            # An inactive cell may hold NaN. It takes no water, but its depth is divided by.
            is_unused = ~active[cells] & ~np.isfinite(values)
            usable[name] = WrittenColumn(
                np.where(is_unused, float(name == "depth"), values), series
            )
        if is_off:
            usable["multiplier"] = WrittenColumn(np.zeros(size), {})
        yield cells, usable


def _values_in_step(
    column: WrittenColumn, series: dict[str, Series], start: float, end: float
) -> np.ndarray:
    """Return a column's values in the time step between two of the model's times."""
    values = column.values.copy()
    for name, rows in column.series.items():
        if name not in series:
            raise ValueError(f"{name} is neither a number nor a time series")
        values[rows] = in_step(name, series[name], start, end)
    return values


def _laws(
    table: Table, cells: Cells, nodes: np.ndarray, columns: dict[str, np.ndarray]
) -> list[tuple[type[Term], dict[str, np.ndarray]]]:
    """Return the kind and the columns of each term that a package's rows in those `nodes` make."""
    kind, options = table.package.kind, table.package.options
    if kind in ("rch", "evt"):
        columns["multiplier"] = columns["multiplier"] * cells.area[nodes]
    if "auto_flow_reduce" in options:
        share = min(number(options["auto_flow_reduce"][0]), 1)
        reach = (share if share > 0 else 0.1) * (cells.top - cells.bottom)[nodes]
        # In a confined cell the rate never fades, so there the range lies below any head.
        columns["low"] = np.where(cells.convertible[nodes], cells.bottom[nodes], -2e30)
        columns["high"] = np.where(cells.convertible[nodes], cells.bottom[nodes] + reach, -1e30)
        return [(TaperedWellTerm, columns)]
    if kind != "evt":
        return [(_LAWS[kind], columns)]
    inner, ones = range(1, len(_curve_columns(table)) // 2 + 1), np.ones(len(nodes))
    depths = [0 * ones, *(columns.pop(f"depth {k}") for k in inner), ones]
    shares = [columns.pop("share 0", ones), *(columns.pop(f"share {k}") for k in inner), 0 * ones]
    pieces = [
        {
            "upper": depths[k],
            "lower": depths[k + 1],
            "multiplier": columns["multiplier"] * (shares[k] - shares[k + 1]),
        }
        for k in range(len(inner) + 1)
    ]
    return [(EvapotranspirationTerm, columns | piece) for piece in pieces]


def boundary_of(
    simulation: ParsedSimulation,
    table: Table,
    cells: Cells,
    wet_below: np.ndarray,
    varies: frozenset[str],
    by_period: bool,
) -> Boundary | None:
    """Return a package's table as terms, or None if it has no rows in any time step.

    Args:
        wet_below: each cell itself or, if it is dry, the first under it that is not.
        varies: the columns that unknowns change.
        by_period: whether they do so from period to period. Otherwise steps share their rows while
            nothing changes.
    """
    package, model = table.package, table.model
    if table.obstacle and not table.keyword:
        raise refusal(f"{table.obstacle} of {package}")
    with package.reading("A stress period"):
        layer_size = model.size // model.shape[0]
        series = series_of(package) | array_series(package, layer_size, model.width)
        if table.keyword:
            blocks = list(_array_blocks(table, simulation.mesh.active))
        else:
            blocks = [
                (rows.cells, _list_columns(table, rows)) for rows in table.rows_by_period.values()
            ]
        by_first_period = dict(zip(table.rows_by_period, blocks, strict=True))

        # Each set of rows is its period, its cells and its values.
        sets: list[tuple[int, np.ndarray, dict[str, np.ndarray]]] = []
        spans, span, block, time = [], (0, 0), None, 0.0
        for period, steps in enumerate(simulation.steps):
            block = by_first_period.get(period, block)
            for step, length in enumerate(steps / simulation.seconds):
                is_new = not step and (period in by_first_period or by_period)
                if block and (is_new or any(column.series for column in block[1].values())):
                    values = {
                        name: _values_in_step(column, series, time, time + length)
                        for name, column in block[1].items()
                    }
                    sets.append((period, block[0], values))
                    span = span[1], span[1] + len(block[0])
                spans.append(span)
                time += length
        if not span[1]:
            return None
        columns = {"multiplier": np.ones(span[1])}
        for name in sets[0][2]:
            written = np.concatenate([values[name] for _, _, values in sets])
            columns[name] = unit_of(simulation, name) * written
        listed = np.concatenate([of_set for _, of_set, _ in sets])
        passes_down = package.kind in ("rch", "evt") and "fixed_cell" not in package.options
        nodes = wet_below[listed] if passes_down else listed
        terms = [
            law(nodes, of_term, spans=np.array(spans), varies=varies)
            for law, of_term in _laws(table, cells, nodes, columns)
        ]
    periods = np.concatenate([np.full(len(of_set), period) for period, of_set, _ in sets])
    places = np.concatenate([np.arange(len(of_set)) for _, of_set, _ in sets])
    names = np.concatenate([rows.names for period, _, _ in sets if (rows := table.at(period))])
    return Boundary(terms, RowOrigins(table, periods, places), listed, names)
