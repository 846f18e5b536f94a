"""The files of a simulation that differ for one member."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from geoinv.simulators.modflow.arrays import array_text, entries_of
from geoinv.simulators.modflow.blocks import Words, block_text, edited, line_of, rows_of
from geoinv.simulators.modflow.cell_arrays import ARRAY_NAMES
from geoinv.simulators.modflow.inputs import ModelInputs, Sizes
from geoinv.simulators.modflow.packages import Model, Package
from geoinv.simulators.modflow.series import series_of
from geoinv.simulators.modflow.stresses import Rows, Table, sets, value_of
from geoinv.simulators.running.simulator import Values

Files = dict[str, str]
_NO_BED = 3e30  # LAK's other way to say NONE.


class _Rewritten:
    """A package with some of its blocks replaced, and any time series that their rows need."""

    def __init__(self, package: Package, files: Files) -> None:
        self._package, self._files = package, files
        self._series: dict[tuple[str, float, float], str] = {}

    def word(self, word: str, value: float, factor: float, addend: float) -> str:
        if (factor == 1 and not addend) or word.lower() == "none" or value >= _NO_BED:
            return word
        if value == value:
            return f"{value * factor + addend:.12g}"
        return self._series.setdefault(
            (word.lower(), factor, addend), f"geoinv_{len(self._series)}"
        )

    def _series_files(self) -> str:
        known, lines = series_of(self._package) if self._series else {}, []
        for (word, factor, addend), name in self._series.items():
            with self._package.reading(f"The time series {word}"):
                series, file = known[word], f"{self._package.file}.{name}.ts"
            self._files[file] = series._replace(values=series.values * factor + addend).text(name)
            lines.append(line_of(["TS6", "FILEIN", file]))
        return "".join(lines)

    def finish(self, bodies: Mapping[str, str], periods: Mapping[int, str]) -> None:
        parts = [
            block_text(block.name.upper(), bodies[block.name])
            if block.name in bodies
            else block.text
            for block in self._package.blocks
            if block.name != "period" or not periods
        ]
        parts += [block_text(f"PERIOD {k + 1}", periods[k]) for k in sorted(periods)]
        text, series = "\n".join(parts), self._series_files()
        self._files[self._package.file] = edited(text, "options", [], series) if series else text


def _with_arrays(package: Package, arrays: Mapping[str, np.ndarray], width: int) -> str:
    kept = (entry.text for name, entry in package.entries.items() if name not in arrays)
    return "".join([*kept, *(array_text(name, own, width) for name, own in arrays.items())])


def _scale_in_time(
    files: Files, flow: Model, package: Package, ratios: Mapping[str, np.ndarray]
) -> None:
    """TVK and TVS set later values, which keep their ratio to the first."""
    for later in (*package.attached("tvk"), *package.attached("tvs")):
        own, periods, at = _Rewritten(later, files), {}, len(flow.shape)
        for period, block in later.periods.items():
            rows = rows_of(block.body)
            for row in rows:
                with later.reading("A row"):
                    if (name := row[at].lower()) in ratios:
                        ratio = float(ratios[name][flow.cell(row) - flow.first])
                        row[at + 1] = own.word(row[at + 1], value_of(row[at + 1]), ratio, 0)
            periods[period] = "".join(map(line_of, rows))
        own.finish({}, periods)


def _cell_files(inputs: ModelInputs, cells: Mapping[str, np.ndarray], files: Files) -> None:
    arrays: dict[tuple[Model, Package], dict[str, np.ndarray]] = defaultdict(dict)
    ratios: dict[tuple[Model, Package], dict[str, np.ndarray]] = defaultdict(dict)
    for flow, package, name, values in inputs.arrays.changed(cells):
        given, key = inputs.arrays.given(flow, package, name), (flow, package)
        arrays[key][ARRAY_NAMES[name]] = values
        ratios[key][ARRAY_NAMES[name]] = np.divide(
            values, given, np.ones(flow.size), where=given != 0
        )
    for (flow, package), own in arrays.items():
        body = _with_arrays(package, own, flow.width or 1)
        _Rewritten(package, files).finish({"griddata": body}, {})
        scales = ratios[flow, package]
        if "k" in scales:
            scales = {
                name: scales["k"] for name in ("k22", "k33") if name not in package.entries
            } | scales
        _scale_in_time(files, flow, package, scales)


def _rows_text(
    inputs: ModelInputs, own: _Rewritten, table: Table, rows: Rows, period: int, sizes: Sizes
) -> str:
    words: list[Words] = [list(row) for row in rows.words]
    array = rows.array
    for name in table.inputs:
        if (change := inputs.stress(rows, name, period, sizes)) is None:
            continue
        factor, addend = (each[0].numpy() for each in change)
        if array is not None:
            array = array * factor + addend
            continue
        columns = rows.columns[name], rows.values(name), factor, addend
        for row, k, *numbers in zip(words, *(each.tolist() for each in columns), strict=True):
            row[k] = own.word(row[k], *numbers)
    if array is not None:
        return array_text(table.keyword or "", array, table.model.width or 1)
    return "".join(map(line_of, words))


def _other_lines(package: Package, period: int, tables: list[Table]) -> str:
    """What a period's block has beside those tables' rows."""
    keywords = [table.keyword for table in tables]
    if "readasarrays" in package.options:
        # A new block resets the auxiliary arrays, so it repeats those of the block that held.
        body = package.periods[max(start for start in package.periods if start <= period)].body
        return "".join(own.text for name, own in entries_of(body).items() if name not in keywords)
    if period not in package.periods or keywords[0] is None:
        return ""
    rows = rows_of(package.periods[period].body)
    return "".join(line_of(row) for row in rows if not any(sets(row, k) for k in keywords))


def _stress_files(inputs: ModelInputs, sizes: Sizes, files: Files) -> None:
    tables: dict[Package, dict[Table, None]] = defaultdict(dict)
    changing = set()
    for effect in inputs.effects:
        for table in effect.tables:
            tables[table.package][table] = None
            changing |= {table.package} if effect.varies_in_time else set()
    for package, chosen in tables.items():
        own, timed = _Rewritten(package, files), [t for t in chosen if t.block == "period"]
        bodies = {
            table.block: _rows_text(inputs, own, table, table.given[0], 0, sizes)
            for table in chosen
            if table not in timed
        }
        count, periods = len(inputs.simulation.steps), {}
        for period in (range(count) if package in changing else package.periods) if timed else ():
            holding = [(table, rows) for table in timed if (rows := table.at(period))]
            if holding or period in package.periods:
                texts = [_rows_text(inputs, own, *pair, period, sizes) for pair in holding]
                periods[period] = "".join([_other_lines(package, period, timed), *texts])
        own.finish(bodies, periods)


def member_files(inputs: ModelInputs, values: Values) -> tuple[Files, dict[str, np.ndarray]]:
    """The text of each file by its name, and the cells' properties that went into them."""
    names = [*(name for effect in inputs.effects for name in effect.names)]
    names += [*inputs.properties.nominal, *inputs.properties.uncertain] if inputs.properties else []
    fields, files = torch.tensor(values["field"], device="cpu")[None], Files()
    parameters = {
        name: torch.tensor(np.asarray(values[name], float), device="cpu")[None]
        for name in names
        if name in values
    }
    cells = {name: own[0].numpy() for name, own in inputs.cells(fields, parameters).items()}
    _cell_files(inputs, cells, files)
    _stress_files(inputs, inputs.sizes(fields, parameters), files)
    return files, cells


def write_files(inputs: ModelInputs, folder: Path, files: Files) -> None:
    for name in inputs.simulation.output_folders:
        (folder / name).mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="latin-1")


def export_member(inputs: ModelInputs, folder: Path, values: Values) -> None:
    inputs.simulation.folder.copy_to(folder)
    write_files(inputs, folder, member_files(inputs, values)[0])
