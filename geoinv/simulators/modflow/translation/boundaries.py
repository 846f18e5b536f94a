"""A boundary package's rows in every time step, in metres and seconds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.system import Cells, Stress
from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import number
from geoinv.simulators.modflow.series import Series, series_of
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.stresses import Rows, Table, auxiliary_names, segments, value_of
from geoinv.simulators.modflow.translation.support import refusal
from geoinv.simulators.modflow.translation.timing import array_series, in_step

_KINDS = {
    "chd": "fixed head",
    "wel": "well",
    "rch": "recharge",
    "riv": "river",
    "drn": "drain",
    "ghb": "general head",
    "evt": "evapotranspiration",
}
# The powers of length and of one over time in each column's unit.
_UNITS = {
    "pumping": (3, 1),
    "conductance": (2, 1),
    "recharge": (1, 1),
    "evapotranspiration": (1, 1),
    **dict.fromkeys(("stage", "bottom", "surface", "depth"), (1, 0)),
}
_ARRAYS = {"evapotranspiration": "rate"}


class Column(NamedTuple):
    """`series` has the rows that each named time series gives."""

    values: np.ndarray
    series: dict[str, np.ndarray | slice]


class Boundary(NamedTuple):
    """One package as stresses with the same rows: one, or one for each segment of a curve.

    Attributes:
        periods, places: `(row,)`, the first period in which a row holds, and its place in the
            table's rows of that period.
        listed: `(row,)`, the cell that MODFLOW reads for it, which may be dry.
        names: `(row,)`, its boundary name.
    """

    table: Table
    stresses: list[Stress]
    periods: np.ndarray
    places: np.ndarray
    listed: np.ndarray
    names: np.ndarray


def unit_of(simulation: Modflow6Simulation, column: str) -> float:
    lengths, times = _UNITS.get(column, (0, 0))
    return simulation.metres**lengths / simulation.seconds**times


def _curve(table: Table) -> list[str]:
    """The columns of EVT that follow the depth."""
    package = table.package
    if package.kind != "evt" or table.keyword:
        return []
    inner, first = range(1, segments(package)), "surf_rate_specified" in package.options
    if first and not inner:
        raise refusal(f"SURF_RATE_SPECIFIED with one segment in {package}")
    return [f"depth {k}" for k in inner] + [f"share {k}" for k in inner] + ["share 0"] * first


def _multiplier(table: Table) -> str | None:
    name = "".join(table.package.options.get("auxmultname", [])[:1]).lower()
    if name and name not in auxiliary_names(table.package):
        raise InputError(f"AUXMULTNAME in {table.package} is not among its AUXILIARY. Add it.")
    return name or None


def _of_list(table: Table, rows: Rows) -> dict[str, Column]:
    names = [*table.inputs, *_curve(table)]
    places = {name: len(table.model.shape) + k for k, name in enumerate(names)}
    if name := _multiplier(table):
        places["multiplier"] = (
            len(table.model.shape) + len(names) + auxiliary_names(table.package).index(name)
        )
    found = {}
    for name, place in places.items():
        values = (
            rows.values(name)
            if name in table.inputs
            else np.array([value_of(row[place]) for row in rows.words])
        )
        named = np.flatnonzero(np.isnan(values))
        words = np.array([rows.words[k][place].lower() for k in named], str)
        found[name] = Column(values, {str(own): named[words == own] for own in np.unique(words)})
    return found


def array_blocks(table: Table) -> Iterator[tuple[np.ndarray, dict[str, Column]]]:
    """Each block's cells and columns. An array holds until it is given anew; a multiplier not."""
    model, package = table.model, table.package
    if model.dis.kind == "disu":
        raise refusal(f"READASARRAYS on DISU in {package}")
    size = model.size // model.shape[0]
    names = ("recharge",) if package.kind == "rch" else ("surface", "evapotranspiration", "depth")
    keys, layers = {name: _ARRAYS.get(name, name) for name in names}, np.ones(size)
    held = dict.fromkeys(names, Column(np.zeros(size), {}))
    for block in package.periods.values():
        entries = entries_of(block.body)
        if multiplier := _multiplier(table):
            keys["multiplier"], held["multiplier"] = multiplier, Column(np.zeros(size), {})
        for name, key in keys.items():
            if key not in entries and held[name].series and (multiplier or key) in (key, *entries):
                raise refusal(
                    f"a period that does not name the time series of {key.upper()} again, in "
                    f"{package}"
                )
            if key in entries and entries[key].parts:
                held[name] = Column(package.array(entries[key], size), {})
            elif key in entries:
                held[name] = Column(np.zeros(size), {entries[key].heading[2].lower(): slice(None)})
        if f"i{package.kind}" in entries:
            layers = package.array(entries[f"i{package.kind}"], size, whole=True)
            if not ((layers >= 1) & (layers <= model.shape[0])).all():
                raise ValueError(f"I{package.kind.upper()} names a layer that is not there")
        yield model.first + (layers.astype(int) - 1) * size + np.arange(size), dict(held)


def _values(column: Column, series: dict[str, Series], start: float, end: float) -> np.ndarray:
    values = column.values.copy()
    for name, rows in column.series.items():
        if name not in series:
            raise ValueError(f"{name} is neither a number nor a time series")
        values[rows] = in_step(name, series[name], start, end)
    return values


def _stresses(
    table: Table, cells: Cells, at: np.ndarray, spans: np.ndarray, columns: dict[str, np.ndarray]
) -> list[Stress]:
    kind, options = _KINDS[table.package.kind], table.package.options
    if kind in ("recharge", "evapotranspiration"):
        columns["multiplier"] = columns["multiplier"] * cells.area[at]
    if "auto_flow_reduce" in options:
        share = min(number(options["auto_flow_reduce"][0]), 1)
        reach = (share if share > 0 else 0.1) * (cells.top - cells.bottom)[at]
        kind, columns["low"] = (
            "tapered well",
            np.where(cells.convertible[at], cells.bottom[at], -2e30),
        )
        columns["high"] = np.where(cells.convertible[at], cells.bottom[at] + reach, -1e30)
    if kind != "evapotranspiration":
        return [Stress(kind, at, spans, columns)]
    inner, ones = range(1, len(_curve(table)) // 2 + 1), np.ones(len(at))
    depths = [0 * ones, *(columns.pop(f"depth {k}") for k in inner), ones]
    shares = [columns.pop("share 0", ones), *(columns.pop(f"share {k}") for k in inner), 0 * ones]
    pieces = (
        {
            "upper": depths[k],
            "lower": depths[k + 1],
            "multiplier": columns["multiplier"] * (shares[k] - shares[k + 1]),
        }
        for k in range(len(inner) + 1)
    )
    return [Stress(kind, at, spans, columns | piece) for piece in pieces]


def boundary_of(
    simulation: Modflow6Simulation,
    table: Table,
    cells: Cells,
    wet_below: np.ndarray,
    by_period: bool,
) -> Boundary:
    """`wet_below` is each cell, or if that is dry the first under it that is not.

    Steps share rows while nothing changes; with `by_period`, no two periods do.
    """
    package, model = table.package, table.model
    with package.reading("A stress period"):
        series = series_of(package) | array_series(
            package, model.size // model.shape[0], model.width
        )
        blocks = (
            array_blocks(table)
            if table.keyword
            else ((own.cells, _of_list(table, own)) for own in table.given.values())
        )
        given, time, count = dict(zip(table.given, blocks, strict=True)), 0.0, 0
        sets, spans, span, block = [], [], (0, 0), None
        for period, steps in enumerate(simulation.steps):
            block = given.get(period, block)
            for step, length in enumerate(steps / simulation.seconds):
                new = not step and (period in given or by_period)
                if block and (new or any(own.series for own in block[1].values())):
                    values = {
                        n: _values(own, series, time, time + length) for n, own in block[1].items()
                    }
                    sets.append((period, block[0], values))
                    span, count = (count, count + len(block[0])), count + len(block[0])
                spans.append(span)
                time += length
        if not count:
            none = np.empty(0, int)
            return Boundary(table, [], none, none, none, none)
        columns = {"multiplier": np.ones(count)}
        for name in sets[0][2]:
            unit = unit_of(simulation, name)
            columns[name] = unit * np.concatenate([values[name] for _, _, values in sets])
        listed = np.concatenate([own for _, own, _ in sets])
        sinks = package.kind in ("rch", "evt") and "fixed_cell" not in package.options
        stresses = _stresses(
            table, cells, wet_below[listed] if sinks else listed, np.array(spans), columns
        )
    periods = np.concatenate([np.full(len(own), period) for period, own, _ in sets])
    places = np.concatenate([np.arange(len(own)) for _, own, _ in sets])
    names = np.concatenate([rows.names for period, _, _ in sets if (rows := table.at(period))])
    return Boundary(table, stresses, periods, places, listed, names)
