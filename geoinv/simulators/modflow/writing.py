"""Write the input files of a MODFLOW 6 simulation that differ for one member of an ensemble.

A member changes two kinds of input: arrays of cell properties, such as K, and the rows of boundary
packages, such as pumping rates. A change to a row is always `value × factor + addend`. Only the
blocks that change are written anew, and the rest of a file stays as it was. If a row names a time
series in place of a number, a scaled copy of that series is written, and the row names the copy.
A package with READARRAYGRID is written as a list.
"""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from urllib.parse import quote

import numpy as np
import torch

from geoinv.simulators.modflow.arrays import array_text, entries_of
from geoinv.simulators.modflow.blocks import NO_VALUE, Words, block_text, edited, line_of, rows_of
from geoinv.simulators.modflow.cell_arrays import ARRAY_NAMES
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.levels import cell_floors, held_series
from geoinv.simulators.modflow.names import folded, write_input
from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.series import Series, series_of, series_text
from geoinv.simulators.modflow.stresses import Rows, Table, has_keyword, value_of
from geoinv.simulators.running.simulator import Values

Files = dict[str, str]
"""The text of each file to write, by its name in the simulation's folder."""

_Change = Callable[[Rows, str, int], tuple[np.ndarray, np.ndarray] | None]
"""Gives the factors and addends `(row,)` on an input of some rows in a period, or None for none."""


class _PackageWriter:
    """Adds a package's new text to `files`, with the scaled time series that its rows need.

    Args:
        rewrites_all: whether a value is written anew even if it does not change.
    """

    def __init__(self, package: PackageFile, files: Files, rewrites_all: bool) -> None:
        self._package = package
        self._files = files
        self._rewrites_all = rewrites_all
        self._new_series: dict[str, Series] = {}
        # The name of each scaled copy, by the original series' name, the factor and the addend.
        self._series_copies: dict[tuple[str, float, float], str] = {}

    @cached_property
    def _original_series(self) -> dict[str, Series]:
        return series_of(self._package)

    def series(self, word: str) -> Series:
        """Return the package's time series that a word names."""
        with self._package.reading(f"The time series {folded(word)}"):
            return self._original_series[folded(word)]

    def new_series_name(self, series: Series) -> str:
        """Add a time series to the package, and return its name."""
        name = f"geoinv_{len(self._new_series)}"
        while name in self._original_series or name in self._new_series:  # In an exported member.
            name += "_"
        self._new_series[name] = series
        return name

    def changed_word(self, word: str, value: float, factor: float, addend: float) -> str:
        """Return the word that stands for `value × factor + addend` in place of `word`.

        A value of NaN means that the word names a time series, and the result then names a copy.
        """
        is_unchanged = factor == 1 and not addend and not self._rewrites_all
        has_no_bed = self._package.kind == "lak" and (word.lower() == "none" or value >= NO_VALUE)
        if is_unchanged or has_no_bed:
            return word
        if not math.isnan(value):
            return f"{value * factor + addend:.12g}"
        key = folded(word), factor, addend
        if key not in self._series_copies:
            series = self.series(word)
            scaled = series._replace(values=series.values * factor + addend)
            self._series_copies[key] = self.new_series_name(scaled)
        return self._series_copies[key]

    def _add_series_files(self) -> str:
        """Add the files of the new time series, and return the OPTIONS lines that name them.

        MODFLOW keeps every such file open, so all series with the same times share one.
        """
        by_times: dict[bytes, dict[str, Series]] = defaultdict(dict)
        for name, series in self._new_series.items():
            by_times[series.times.tobytes()][name] = series
        option_lines = []
        for group in by_times.values():
            # A name in plain ASCII means the same file on every system.
            file = f"{quote(os.fsencode(self._package.file), safe='')}.{next(iter(group))}.ts"
            self._files[file] = series_text(group)
            option_lines.append(line_of(["TS6", "FILEIN", file]))
        return "".join(option_lines)

    def finish(self, bodies: Mapping[str, str], periods: Mapping[int, str]) -> None:
        """Add the package's file, with some of its blocks replaced.

        Args:
            bodies: the new body of a block, by the block's name.
            periods: the body of each PERIOD block, by its period from 0. If there are any, they
                replace all the package's PERIOD blocks.
        """
        blocks = []
        is_grid = "readarraygrid" in self._package.options
        for block in self._package.blocks:
            if (block.name == "period" and periods) or (block.name == "dimensions" and is_grid):
                continue
            if block.name in bodies or block.name == "options":
                blocks.append(block_text(block.name.upper(), bodies.get(block.name, block.body)))
            else:
                blocks.append(block.text)
        if is_grid:
            most_rows = max([1, *(body.count("\n") for body in periods.values())])
            blocks.append(block_text("DIMENSIONS", f"  MAXBOUND {most_rows}\n"))
        for period in sorted(periods):
            blocks.append(block_text(f"PERIOD {period + 1}", periods[period]))
        grid_options = ["readarraygrid", "export_array_netcdf"] if is_grid else []
        self._files[self._package.file] = edited(
            "\n".join(blocks), "options", drop=grid_options, add=self._add_series_files()
        )


def _griddata_body(package: PackageFile, new_arrays: Mapping[str, np.ndarray], width: int) -> str:
    """Return the body of a GRIDDATA block in which some arrays are replaced or added."""
    unchanged = [entry.text for name, entry in package.entries.items() if name not in new_arrays]
    changed = [array_text(name, values, width) for name, values in new_arrays.items()]
    return "".join(unchanged + changed)


def _add_time_varying_files(
    files: Files,
    flow: Model,
    package: PackageFile,
    ratios: Mapping[str, np.ndarray],
    rewrites_all: bool,
) -> None:
    """Scale the later values in a package's TVK or TVS files, to keep their ratio to the first.

    Args:
        ratios: each cell's new value over its original one, by the array's name.
    """
    # A row has a cell's identifier, an array's name, and the value.
    name_column = len(flow.shape)
    value_column = name_column + 1
    for time_varying in (*package.attached("tvk"), *package.attached("tvs")):
        writer = _PackageWriter(time_varying, files, rewrites_all)
        periods = {}
        for period, block in time_varying.periods.items():
            rows = rows_of(block.body)
            for row in rows:
                with time_varying.reading("A row"):
                    array_name = row[name_column].lower()
                    if array_name in ratios:
                        ratio = float(ratios[array_name][flow.cell(row) - flow.first_cell])
                        word = row[value_column]
                        row[value_column] = writer.changed_word(word, value_of(word), ratio, 0)
            periods[period] = "".join(map(line_of, rows))
        writer.finish(bodies={}, periods=periods)


def _add_property_files(
    inputs: ModelInputs,
    arrays_to_write: Iterable[tuple[Model, PackageFile, str, np.ndarray]],
    files: Files,
    rewrites_all: bool = False,
) -> None:
    """Add the packages that hold some new arrays, which are as `CellArrays.changed` yields them."""
    new_arrays: dict[tuple[Model, PackageFile], dict[str, np.ndarray]] = defaultdict(dict)
    ratios_to_original: dict[tuple[Model, PackageFile], dict[str, np.ndarray]] = defaultdict(dict)
    for flow, package, name, values in arrays_to_write:
        original = inputs.arrays.as_written(flow, package, name)
        new_arrays[flow, package][ARRAY_NAMES[name]] = values
        ratios_to_original[flow, package][ARRAY_NAMES[name]] = np.divide(
            values, original, out=np.ones(flow.size), where=original != 0
        )
    for (flow, package), arrays in new_arrays.items():
        body = _griddata_body(package, arrays, flow.width or 1)
        _PackageWriter(package, files, rewrites_all).finish(bodies={"griddata": body}, periods={})
        ratios = ratios_to_original[flow, package]
        if "k" in ratios:
            # A K22 or K33 that the package does not give follows K.
            for array_name in ("k22", "k33"):
                if array_name not in package.entries:
                    ratios.setdefault(array_name, ratios["k"])
        _add_time_varying_files(files, flow, package, ratios, rewrites_all)


def _level_words(
    simulation: ParsedSimulation,
    writer: _PackageWriter,
    table: Table,
    rows: Rows,
    periods: range,
    factors: np.ndarray,
    addends: np.ndarray,
) -> dict[int, str]:
    """Return, by row, the word for each stage that must be held at its floor in those periods."""
    levels = rows.values("stage")
    if table.package.kind == "riv":
        floors = rows.values("bottom")
    else:
        floors = cell_floors(simulation, table, rows.cells) / simulation.metres
    is_changed = (factors != 1) | (addends != 0)
    # The margin covers the rounding of a written number. A time series is NaN, and so is not clear.
    is_clear = levels * factors + addends > floors + 1e-11 * np.abs(levels)
    words = {}
    for index in np.flatnonzero(is_changed & ~is_clear & ~np.isinf(floors)).tolist():
        level, floor = float(levels[index]), float(floors[index])
        if not math.isnan(level + floor):
            words[index] = repr(min(level, floor))
        elif periods:
            row, column = rows.words[index], rows.columns["stage"][index]
            held = held_series(
                simulation,
                periods,
                writer.series(row[column]) if math.isnan(level) else level,
                writer.series(row[rows.columns["bottom"][index]]) if math.isnan(floor) else floor,
                factors[index],
                addends[index],
            )
            if held:
                words[index] = writer.new_series_name(held)
    return words


def _rows_text(
    simulation: ParsedSimulation,
    writer: _PackageWriter,
    table: Table,
    rows: Rows,
    periods: range,
    change_of: _Change,
) -> str:
    """Return the text of a table's rows, or of its array, for the periods that a block holds in."""
    words: list[Words] = [list(row) for row in rows.words]
    array = rows.array
    for input_name in table.inputs:
        change = change_of(rows, input_name, periods.start)
        if change is None:
            continue
        factors, addends = change
        if array is not None:
            array = array * factors + addends
            continue
        held = {}
        if input_name == "stage":
            held = _level_words(simulation, writer, table, rows, periods, factors, addends)
        changes = zip(
            rows.values(input_name).tolist(), factors.tolist(), addends.tolist(), strict=True
        )
        for index, (column, numbers) in enumerate(
            zip(rows.columns[input_name].tolist(), changes, strict=True)
        ):
            row = words[index]
            row[column] = held.get(index) or writer.changed_word(row[column], *numbers)
    if array is not None:
        return array_text(table.keyword or "", array, table.model.width or 1)
    return "".join(map(line_of, words))


def _unchanged_period_text(package: PackageFile, period: int, tables: list[Table]) -> str:
    """Return the arrays or settings that a period's block needs besides the rows of the tables."""
    keywords = [table.keyword for table in tables]
    if "readasarrays" in package.options:
        # In MODFLOW 6.7 a new block resets the auxiliary arrays, so it repeats those that held.
        latest_start = max(start for start in package.periods if start <= period)
        entries = entries_of(package.periods[latest_start].body)
        return "".join(entry.text for name, entry in entries.items() if name not in keywords)
    is_list = keywords[0] is None  # A list's block holds nothing but its rows.
    if period not in package.periods or is_list:
        return ""
    return "".join(
        line_of(row)
        for row in rows_of(package.periods[period].body)
        if not any(has_keyword(row, keyword) for keyword in keywords)
    )


def _period_bodies(
    simulation: ParsedSimulation,
    writer: _PackageWriter,
    tables: list[Table],
    periods: Iterable[int],
    change_of: _Change,
) -> dict[int, str]:
    """Return the new body of the PERIOD block, by period, for some tables of one package."""
    package = tables[0].package
    bodies = {}
    period_count = len(simulation.steps)
    for period, next_period in pairwise([*periods, period_count]):
        holds_in = range(period, min(next_period, period_count))
        texts = [
            _rows_text(simulation, writer, table, rows, holds_in, change_of)
            for table in tables
            if (rows := table.at(period))
        ]
        if texts or period in package.periods:
            bodies[period] = "".join([_unchanged_period_text(package, period, tables), *texts])
    return bodies


def _add_boundary_files(
    inputs: ModelInputs, change_of: _Change, files: Files, rewrites_all: bool = False
) -> None:
    """Add the boundary packages that unknowns act on."""
    simulation = inputs.simulation
    all_periods = range(len(simulation.steps))
    tables_by_package: dict[PackageFile, list[Table]] = defaultdict(list)
    varying_in_time = set()
    for effect in inputs.effects:
        for table in effect.tables:
            if table not in tables_by_package[table.package]:
                tables_by_package[table.package].append(table)
            if effect.varies_in_time:
                varying_in_time.add(table.package)
    for package, tables in tables_by_package.items():
        writer = _PackageWriter(package, files, rewrites_all)
        bodies = {
            table.block: _rows_text(
                simulation, writer, table, table.rows_by_period[0], all_periods, change_of
            )
            for table in tables
            if table.block != "period"
        }
        period_bodies = {}
        if period_tables := [table for table in tables if table.block == "period"]:
            # An unknown that varies in time needs a block in every period.
            periods = all_periods if package in varying_in_time else package.periods
            period_bodies = _period_bodies(simulation, writer, period_tables, periods, change_of)
        writer.finish(bodies, period_bodies)


def member_files(inputs: ModelInputs, values: Values) -> tuple[Files, dict[str, np.ndarray]]:
    """Return the files that differ for a member, and the cells' properties that went into them.

    The properties are `(cell,)` in metres and seconds, by name.

    Args:
        values: the member's `field` and its parameters, by name.
    """
    parameter_names = [name for effect in inputs.effects for name in effect.names]
    if inputs.properties:
        parameter_names += [*inputs.properties.nominal, *inputs.properties.uncertain]
    # `inputs` works on ensembles, so this member becomes an ensemble of one.
    fields = torch.tensor(values["field"], device="cpu")[None]
    parameters = {
        name: torch.tensor(np.asarray(values[name], float), device="cpu")[None]
        for name in parameter_names
        if name in values
    }
    properties = {
        name: by_member[0].numpy() for name, by_member in inputs.cells(fields, parameters).items()
    }
    sizes = inputs.sizes(fields, parameters)

    def change_of(rows: Rows, name: str, period: int) -> tuple[np.ndarray, np.ndarray] | None:
        change = inputs.stress(rows, name, period, sizes)
        return change and (change[0][0].numpy(), change[1][0].numpy())

    files: Files = {}
    _add_property_files(inputs, inputs.arrays.changed(properties), files)
    _add_boundary_files(inputs, change_of, files)
    return files, properties


def write_files(simulation: ParsedSimulation, folder: Path, files: Files) -> None:
    """Write files into a copy of the simulation, and make that copy ready to run on this system."""
    for name in simulation.output_folders:
        (folder / name).mkdir(parents=True, exist_ok=True)
    for name, text in (simulation.mended_files | files).items():
        write_input(folder / name, text)


def export_member(inputs: ModelInputs, folder: Path, values: Values) -> None:
    """Write a complete copy of the simulation, with one member's values, into a folder."""
    inputs.simulation.folder.copy_to(folder)
    files, _ = member_files(inputs, values)
    write_files(inputs.simulation, folder, files)


def export_rewritten(inputs: ModelInputs, folder: Path) -> list[str]:
    """Write a copy in which all that a member may change is written anew, at a factor of one.

    MODFLOW gives the same results for it as for the original, unless an input was misread.

    Returns:
        The names of the simulation's files that were written anew.
    """
    changing = {effect.unknown.input for effect in inputs.effects}

    def change_of(rows: Rows, name: str, _period: int) -> tuple[np.ndarray, np.ndarray] | None:
        return (np.ones(len(rows.cells)), np.zeros(len(rows.cells))) if name in changing else None

    arrays = (
        (flow, package, name, inputs.arrays.as_written(flow, package, name))
        for name in inputs.changed
        for flow, package in inputs.arrays.packages(name)
        if ARRAY_NAMES[name] in package.entries
    )
    files: Files = {}
    _add_property_files(inputs, arrays, files, rewrites_all=True)
    _add_boundary_files(inputs, change_of, files, rewrites_all=True)
    inputs.simulation.folder.copy_to(folder)
    write_files(inputs.simulation, folder, files)
    return sorted(set(files) & set(inputs.simulation.folder.names))
