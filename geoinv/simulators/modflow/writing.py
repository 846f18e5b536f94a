"""Write the input files of a MODFLOW 6 simulation that differ for one member of an ensemble.

A member changes two kinds of input: arrays of cell properties, such as K, and the rows of boundary
packages, such as pumping rates. A change to a row is always `value × factor + addend`. Only the
blocks that change are written anew, and the rest of a file stays as it was. If a row names a time
series in place of a number, a scaled copy of that series is written, and the row names the copy.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import torch

from geoinv.simulators.modflow.arrays import array_text, entries_of
from geoinv.simulators.modflow.blocks import Words, block_text, edited, line_of, rows_of
from geoinv.simulators.modflow.cell_arrays import ARRAY_NAMES
from geoinv.simulators.modflow.inputs import ModelInputs, Sizes
from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.series import series_of
from geoinv.simulators.modflow.stresses import Rows, Table, has_keyword, value_of
from geoinv.simulators.running.simulator import Values

Files = dict[str, str]
"""The text of each file to write, by its name in the simulation's folder."""

# LAK's other way to say that a connection's bed leakance is NONE.
_NO_LAKE_BED = 3e30


class _PackageWriter:
    """Adds a package's new text to `files`, with the scaled time series that its rows need."""

    def __init__(self, package: PackageFile, files: Files) -> None:
        self._package = package
        self._files = files
        # The name of each scaled copy, by the original series' name, the factor and the addend.
        self._series_copies: dict[tuple[str, float, float], str] = {}

    def changed_word(self, word: str, value: float, factor: float, addend: float) -> str:
        """Return the word that stands for `value × factor + addend` in place of `word`.

        A value of NaN means that the word names a time series, and the result then names a copy.
        """
        if (factor == 1 and not addend) or word.lower() == "none" or value >= _NO_LAKE_BED:
            return word
        if not math.isnan(value):
            return f"{value * factor + addend:.12g}"
        new_name = f"geoinv_{len(self._series_copies)}"
        return self._series_copies.setdefault((word.lower(), factor, addend), new_name)

    def _add_series_files(self) -> str:
        """Add a file for each scaled time series, and return the OPTIONS lines that name them."""
        originals = series_of(self._package) if self._series_copies else {}
        option_lines = []
        for (original_name, factor, addend), name in self._series_copies.items():
            with self._package.reading(f"The time series {original_name}"):
                series = originals[original_name]
            file = f"{self._package.file}.{name}.ts"
            self._files[file] = series._replace(values=series.values * factor + addend).text(name)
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
        for block in self._package.blocks:
            if block.name == "period" and periods:
                continue
            if block.name in bodies:
                blocks.append(block_text(block.name.upper(), bodies[block.name]))
            else:
                blocks.append(block.text)
        for period in sorted(periods):
            blocks.append(block_text(f"PERIOD {period + 1}", periods[period]))
        text = "\n".join(blocks)
        if series_options := self._add_series_files():
            text = edited(text, "options", drop=[], add=series_options)
        self._files[self._package.file] = text


def _griddata_body(package: PackageFile, new_arrays: Mapping[str, np.ndarray], width: int) -> str:
    """Return the body of a GRIDDATA block in which some arrays are replaced or added."""
    unchanged = [entry.text for name, entry in package.entries.items() if name not in new_arrays]
    changed = [array_text(name, values, width) for name, values in new_arrays.items()]
    return "".join(unchanged + changed)


def _add_time_varying_files(
    files: Files, flow: Model, package: PackageFile, ratios: Mapping[str, np.ndarray]
) -> None:
    """Scale the later values in a package's TVK or TVS files, to keep their ratio to the first.

    Args:
        ratios: each cell's new value over its original one, by the array's name.
    """
    # A row has a cell's identifier, an array's name, and the value.
    name_column = len(flow.shape)
    value_column = name_column + 1
    for time_varying in (*package.attached("tvk"), *package.attached("tvs")):
        writer = _PackageWriter(time_varying, files)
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
    inputs: ModelInputs, properties: Mapping[str, np.ndarray], files: Files
) -> None:
    """Add the packages whose arrays must change to give these properties `(cell,)`."""
    new_arrays: dict[tuple[Model, PackageFile], dict[str, np.ndarray]] = defaultdict(dict)
    ratios_to_original: dict[tuple[Model, PackageFile], dict[str, np.ndarray]] = defaultdict(dict)
    for flow, package, name, values in inputs.arrays.changed(properties):
        original = inputs.arrays.as_written(flow, package, name)
        new_arrays[flow, package][ARRAY_NAMES[name]] = values
        ratios_to_original[flow, package][ARRAY_NAMES[name]] = np.divide(
            values, original, out=np.ones(flow.size), where=original != 0
        )
    for (flow, package), arrays in new_arrays.items():
        body = _griddata_body(package, arrays, flow.width or 1)
        _PackageWriter(package, files).finish(bodies={"griddata": body}, periods={})
        ratios = ratios_to_original[flow, package]
        if "k" in ratios:
            # A K22 or K33 that the package does not give follows K.
            for array_name in ("k22", "k33"):
                if array_name not in package.entries:
                    ratios.setdefault(array_name, ratios["k"])
        _add_time_varying_files(files, flow, package, ratios)


def _rows_text(
    inputs: ModelInputs, writer: _PackageWriter, table: Table, rows: Rows, period: int, sizes: Sizes
) -> str:
    """Return the text of a table's rows, or of its array, with the unknowns of a period applied."""
    words: list[Words] = [list(row) for row in rows.words]
    array = rows.array
    for input_name in table.inputs:
        change = inputs.stress(rows, input_name, period, sizes)
        if change is None:
            continue
        factors, addends = (by_member[0].numpy() for by_member in change)
        if array is not None:
            array = array * factors + addends
            continue
        for row, column, value, factor, addend in zip(
            words,
            rows.columns[input_name].tolist(),
            rows.values(input_name).tolist(),
            factors.tolist(),
            addends.tolist(),
            strict=True,
        ):
            row[column] = writer.changed_word(row[column], value, factor, addend)
    if array is not None:
        return array_text(table.keyword or "", array, table.model.width or 1)
    return "".join(map(line_of, words))


def _unchanged_period_text(package: PackageFile, period: int, tables: list[Table]) -> str:
    """Return the arrays or settings that a period's block needs besides the rows of the tables."""
    keywords = [table.keyword for table in tables]
    if "readasarrays" in package.options:
        # A new block resets the auxiliary arrays, so it repeats those of the block that held.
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
    inputs: ModelInputs,
    writer: _PackageWriter,
    tables: list[Table],
    periods: Iterable[int],
    sizes: Sizes,
) -> dict[int, str]:
    """Return the new body of the PERIOD block, by period, for some tables of one package."""
    package = tables[0].package
    bodies = {}
    for period in periods:
        texts = [
            _rows_text(inputs, writer, table, rows, period, sizes)
            for table in tables
            if (rows := table.at(period))
        ]
        if texts or period in package.periods:
            bodies[period] = "".join([_unchanged_period_text(package, period, tables), *texts])
    return bodies


def _add_boundary_files(inputs: ModelInputs, sizes: Sizes, files: Files) -> None:
    """Add the boundary packages that unknowns act on. `sizes` has the member's value of each."""
    tables_by_package: dict[PackageFile, list[Table]] = defaultdict(list)
    varying_in_time = set()
    for effect in inputs.effects:
        for table in effect.tables:
            if table not in tables_by_package[table.package]:
                tables_by_package[table.package].append(table)
            if effect.varies_in_time:
                varying_in_time.add(table.package)
    for package, tables in tables_by_package.items():
        writer = _PackageWriter(package, files)
        bodies = {
            table.block: _rows_text(inputs, writer, table, table.rows_by_period[0], 0, sizes)
            for table in tables
            if table.block != "period"
        }
        period_bodies = {}
        if period_tables := [table for table in tables if table.block == "period"]:
            # An unknown that varies in time needs a block in every period.
            all_periods = range(len(inputs.simulation.steps))
            periods = all_periods if package in varying_in_time else package.periods
            period_bodies = _period_bodies(inputs, writer, period_tables, periods, sizes)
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
    files: Files = {}
    _add_property_files(inputs, properties, files)
    _add_boundary_files(inputs, inputs.sizes(fields, parameters), files)
    return files, properties


def write_files(inputs: ModelInputs, folder: Path, files: Files) -> None:
    """Write files into a copy of the simulation, and make the subfolders that its outputs need."""
    for name in inputs.simulation.output_folders:
        (folder / name).mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="latin-1")


def export_member(inputs: ModelInputs, folder: Path, values: Values) -> None:
    """Write a complete copy of the simulation, with one member's values, into a folder."""
    inputs.simulation.folder.copy_to(folder)
    files, _ = member_files(inputs, values)
    write_files(inputs, folder, files)
