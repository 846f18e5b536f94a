"""Predict observations that are given by name, and flows at boundaries, through MODFLOW 6's OBS6.

OBS6 is MODFLOW's observation utility: each line of an OBS6 file, here called an "output", asks for
one value to be written to a CSV file at every time step. An observation is matched to one of the
model's outputs by its name. A flow may instead name a package or a boundary, or give a place; it is
then the sum of new outputs for the boundaries there. Each run gets OBS6 files with just the outputs
that are needed. A "row" is an observation's index in the table of observations.
"""

import csv
import difflib
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.simulators.modflow.blocks import block_text, edited, line_of
from geoinv.simulators.modflow.clock import between_steps, in_steady_periods, reading_times
from geoinv.simulators.modflow.dry_rows import DryRows
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.modflow.readings import named_models
from geoinv.simulators.modflow.stresses import Rows, Table, value_of
from geoinv.simulators.running.process import RunFailedError

# The packages whose flows can be observed without an output in the model.
_BOUNDARY_PACKAGES = ("riv", "drn", "ghb", "chd", "wel", "sfr")
# MODFLOW writes a larger magnitude than this for a dry cell or an inactive boundary.
_NO_VALUE = 1e29
# A boundary name that Fortran would read as an integer.
_LIKE_A_NUMBER = re.compile(r"[+-]?\d+([\s,/].*)?")
# An observation of either of these may match an output of the other.
_WATER_LEVELS = ("head", "stage")
_LENGTHS = (*_WATER_LEVELS, "drawdown", "depth")
# An output of a flow model is a flow of water, unless its type contains one of these.
_NON_FLOW_WORDS = (
    "compaction",
    "thickness",
    "stress",
    "theta",
    "area",
    "conductance",
    "volume",
    "perimeter",
    "width",
    "content",
    "delay-head",
)


class ObsOutput(NamedTuple):
    """One line of an OBS6 file, without its name.

    Attributes:
        model: the model that it belongs to; None for an output of an exchange.
        owner: the package or exchange that it observes, or the OBS6 file of the model itself.
        words: its type, such as `head` or `riv`, and then the cell, feature or boundary name.
    """

    model: Model | None
    owner: PackageFile
    words: tuple[str, ...]

    @property
    def quantity(self) -> str | None:
        """Return what it measures, such as `head` or `flow`, or None if its unit is not known."""
        output_type = self.words[0].lower()
        if output_type in (*_LENGTHS, "concentration", "temperature"):
            return output_type
        is_of_water = self.model.kind == "gwf" if self.model else self.owner.kind == "gwf6-gwf"
        is_skeletal_storage = output_type.startswith("sk")  # CSUB's SK and SKE.
        is_flow = not is_skeletal_storage and not any(
            word in output_type for word in _NON_FLOW_WORDS
        )
        return "flow" if is_of_water and is_flow else None


def named_outputs(simulation: ParsedSimulation) -> dict[str, list[ObsOutput]]:
    """Return all the outputs in a simulation's OBS6 files, by their names in lower case."""
    owners: list[tuple[Model | None, PackageFile]] = [
        (None, exchange) for exchange, *_ in simulation.exchanges
    ]
    owners += [(model, package) for model in simulation.models for package in model.packages]
    outputs_by_name = defaultdict(list)
    for model, owner in owners:
        if not owner.path(owner.file).is_file():
            continue
        obs_files = [owner] if owner.kind == "obs" else owner.attached("obs")
        for obs_file in obs_files:
            for name, *words in obs_file.rows("continuous"):
                outputs_by_name[folded(name)].append(ObsOutput(model, owner, tuple(words)))
    return outputs_by_name


def _identifiers(table: Table, select: Callable[[Rows], np.ndarray]) -> list[tuple[str, ...]]:
    """Return the distinct cell identifiers, or reach numbers, of some boundaries in any period.

    Args:
        select: gives a mask of the boundaries wanted among one period's rows.
    """
    word_count = 1 if table.package.kind == "sfr" else len(table.model.shape)
    identifiers = []
    for rows in table.rows_by_period.values():
        for index in np.flatnonzero(select(rows)):
            words = rows.words[index][:word_count]
            identifiers.append(tuple(str(int(word)) for word in words))
    return list(dict.fromkeys(identifiers))


def _identifiers_for_name(table: Table, name: str) -> list[tuple[str, ...]]:
    """Return the words by which OBS6 finds the boundaries that have a name.

    Usually the name will do. But OBS6 would take a name such as 12 for a cell or a reach, so such
    boundaries are identified by their cells.
    """
    if not name.isascii():
        # MODFLOW compares the bytes, and ignores the case only of letters without an accent.
        words = (word for rows in table.rows_by_period.values() for word in chain(*rows.words))
        spellings = {
            word.encode(errors="surrogateescape").upper(): word
            for word in words
            if folded(word) == name
        }
        return [(word,) for word in spellings.values()]
    if not _LIKE_A_NUMBER.fullmatch(name):
        return [(name,)]
    identifiers = _identifiers(table, lambda rows: rows.names == name)
    if set(identifiers) & set(_identifiers(table, lambda rows: rows.names != name)):
        raise InputError(
            f"MODFLOW takes the boundary name {name} in {table.package} for a number, and another "
            "boundary shares its cell. Let the name begin with a letter."
        )
    return identifiers


def _boundary_outputs(
    simulation: ParsedSimulation, models: Sequence[Model], name: str, cells: Sequence[int]
) -> Iterator[ObsOutput]:
    """Yield new outputs that add up to the flow into the aquifer from some boundaries.

    Those are the boundaries or the package called `name`, or else the boundaries in `cells`.
    """
    for table in simulation.tables(*_BOUNDARY_PACKAGES):
        package, model = table.package, table.model
        # SFR lists its reaches in PACKAGEDATA, and the others list their boundaries by period.
        lists_boundaries = (package.kind == "sfr") == (table.block == "packagedata")
        if model not in models or not lists_boundaries:
            continue
        if name and any(name in rows.names for rows in table.rows_by_period.values()):
            identifiers = _identifiers_for_name(table, name)
        elif name == package.name:
            identifiers = _identifiers(table, lambda rows: np.ones(len(rows.cells)))
        else:
            identifiers = _identifiers(table, lambda rows: np.isin(rows.cells, cells))
        output_types = [package.kind]
        if "mover" in package.options and package.kind != "sfr":
            # What a mover takes has left the aquifer too, but MODFLOW counts it apart.
            output_types.append("to-mvr")
        for output_type in output_types:
            for identifier in identifiers:
                yield ObsOutput(model, package, (output_type, *identifier))


def _owner_names(outputs: list[ObsOutput]) -> list[str]:
    """Return the distinct packages of some outputs, as a message names them."""
    return list(dict.fromkeys(str(output.owner) for output in outputs))


class Outputs:
    """The observations that are read through OBS6, and how to read them from a run.

    Each is the sum of some outputs, in metres and seconds and with MODFLOW's sign.

    Args:
        locator: finds the cells at a place.
        rows: the observations in `data` to read.

    Attributes:
        terms: by row, the outputs that add up to it.
        times: of every row in `data`, in seconds from the start of the simulation.
    """

    def __init__(
        self,
        locator: Locator,
        simulation: ParsedSimulation,
        data: Observations,
        rows: Sequence[int],
    ) -> None:
        self._simulation = simulation
        self._labels = data.labels()
        self._dry_rows = DryRows(data)
        self._model_outputs = named_outputs(simulation)
        places = locator.places(data)
        # The readings of one time series have the same outputs, so those are sought only once.
        outputs_by_series: dict[str, list[ObsOutput]] = {}
        self.terms: dict[int, list[ObsOutput]] = {}
        for row in rows:
            # As text, a place with NaN in it equals itself.
            series = repr((data.name[row], data.quantity[row], data.model[row], places[row]))
            if series not in outputs_by_series:
                outputs_by_series[series] = self._find_outputs(locator, data, row, places[row])
            self.terms[row] = outputs_by_series[series]
        all_outputs = (output for outputs in outputs_by_series.values() for output in outputs)
        self._outputs_by_owner: dict[PackageFile, list[ObsOutput]] = defaultdict(list)
        for output in dict.fromkeys(all_outputs):
            self._outputs_by_owner[output.owner].append(output)

        self.times = reading_times(simulation, data)
        # A flow or a steady value holds for its whole time step, and is not interpolated in time.
        self._stepwise = in_steady_periods(simulation, self.times) | np.equal(data.quantity, "flow")
        first_output_time = 0.0 if simulation.adapts_steps else simulation.steps[0][0] * (1 - 1e-6)
        for row in rows:
            if self.times[row] < first_output_time and not self._stepwise[row]:
                raise InputError(
                    f"{self._labels[row]} is before the end of the first time step, when OBS6 "
                    "outputs begin. Give its x and y, or leave it out."
                )

        # The factors from the model's units to metres and seconds.
        factors = dict.fromkeys(_LENGTHS, simulation.metres)
        factors["flow"] = simulation.metres**3 / simulation.seconds
        self._unit_factors = np.array([factors.get(quantity, 1.0) for quantity in data.quantity])

    def _find_outputs(
        self, locator: Locator, data: Observations, row: int, place: Sequence[float]
    ) -> list[ObsOutput]:
        """Return the outputs that add up to one observation. `place` begins with its x."""
        simulation = self._simulation
        label = self._labels[row]
        name = folded(data.name[row].strip())
        quantity = data.quantity[row]
        models = named_models(simulation, data.model[row], label)
        same_name = [
            output
            for output in self._model_outputs.get(name, [])
            if output.model in models or not data.model[row]
        ]
        if same_name:
            return [self._output_of_quantity(same_name, quantity, label)]
        if quantity == "flow":
            outputs = list(_boundary_outputs(simulation, models, name, cells=())) if name else []
            if not outputs and not math.isnan(place[0]):
                flow_models = [model for model in models if model.kind == "gwf"]
                cells = locator.cells(place, flow_models, label).tolist()
                outputs = list(_boundary_outputs(simulation, models, name="", cells=cells))
            packages = _owner_names(outputs)
            if len(packages) > 1:
                raise InputError(
                    f"{label} could be the flow of {' or '.join(packages)}. Name an OBS6 output."
                )
            if outputs:
                return outputs
        raise self._unmatched_error(name, quantity, models, label)

    @staticmethod
    def _output_of_quantity(outputs: list[ObsOutput], quantity: str, label: str) -> ObsOutput:
        """Return the only one of these outputs that measures the quantity, or raise an error."""
        accepted = _WATER_LEVELS if quantity in _WATER_LEVELS else (quantity,)
        matching = list(dict.fromkeys(output for output in outputs if output.quantity in accepted))
        if len(matching) > 1:
            where = " and ".join(_owner_names(matching))
            raise InputError(
                f"{label} names several outputs, in {where}. Add a model column, or rename one."
            )
        if not matching:
            actual = outputs[0].quantity or "of a kind that geoinv has no unit for"
            raise InputError(
                f"{label} is a {quantity}, but the OBS6 output of that name is "
                f"{outputs[0].words[0].upper()}, which is {actual}. Correct its quantity."
            )
        return matching[0]

    def _unmatched_error(
        self, name: str, quantity: str, models: Sequence[Model], label: str
    ) -> InputError:
        """Return the error for an observation that matches nothing, with the closest names."""
        valid_names = list(self._model_outputs)
        alternatives = ""
        if quantity == "flow":
            valid_names += [
                package.name for model in models for package in model.all_of(*_BOUNDARY_PACKAGES)
            ]
            alternatives = ", a package or a boundary"
        closest = difflib.get_close_matches(name, valid_names, n=8, cutoff=0)
        hint = f"Names include {', '.join(closest)}." if closest else "The model has no outputs."
        return InputError(
            f"{label} is a {quantity} that is neither at a place where MODFLOW gives one, nor "
            f"named as an OBS6 output{alternatives}. {hint}"
        )

    def add_files(self, files: dict[str, str]) -> None:
        """Add OBS6 files that take the place of the model's, so that no digit is lost.

        Args:
            files: the text of each file to write, by its name. It may already hold a package.
        """
        for number, (owner, outputs) in enumerate(self._outputs_by_owner.items(), start=1):
            lines = (line_of([f"o{index}", *output.words]) for index, output in enumerate(outputs))
            continuous = block_text(f"CONTINUOUS FILEOUT geoinv_{number}.csv", "".join(lines))
            obs_file = owner.file if owner.kind == "obs" else f"geoinv_{number}.obs"
            files[obs_file] = block_text("OPTIONS", "  DIGITS 15\n") + continuous
            if owner.kind != "obs":
                package_text = files.get(owner.file, owner.editable_text)
                files[owner.file] = edited(
                    package_text, "options", drop=["obs6"], add=f"  OBS6 FILEIN {obs_file}\n"
                )

    def read(self, folder: Path, run_warnings: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations' rows, and their values in a finished run's folder."""
        series_by_output: dict[ObsOutput, np.ndarray] = {}
        for number, outputs in enumerate(self._outputs_by_owner.values(), start=1):
            try:
                lines = (folder / f"geoinv_{number}.csv").read_text("latin-1").splitlines()[1:]
                table = np.array([list(map(value_of, words)) for words in csv.reader(lines)])
                saved_times = table[:, 0]  # These are the same in every file.
                series_by_output |= dict(zip(outputs, table.T[1:], strict=True))
            except (OSError, ValueError, IndexError) as error:
                raise RunFailedError(f"its OBS6 output cannot be read: {error}") from None
        rows = np.array(list(self.terms))
        times = self.times[rows] / self._simulation.seconds
        before, after, later_weights = between_steps(saved_times, times, self._stepwise[rows])
        values = np.zeros(len(rows))
        for index, (row, terms) in enumerate(self.terms.items()):
            steps = [before[index], after[index]]
            bracketing = np.array([series_by_output[output][steps] for output in terms])
            # A boundary without a value has no flow, but any other quantity cannot be predicted.
            is_missing = np.abs(bracketing) > _NO_VALUE
            weight = later_weights[index]
            if is_missing[:, [weight < 1, weight > 0]].any() and terms[0].quantity != "flow":
                values[index] = self._dry_rows.value(row, run_warnings)
                continue
            values[index] = np.where(is_missing, 0, bracketing).sum(0) @ (1 - weight, weight)
        return rows, values * self._unit_factors[rows]
