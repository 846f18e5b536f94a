"""Observations by name, and flows of boundaries, through MODFLOW's OBS6 outputs."""

import csv
import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.simulators.modflow.blocks import block_text, edited, line_of
from geoinv.simulators.modflow.clock import between_steps, in_steady_periods, reading_times
from geoinv.simulators.modflow.packages import Model, Package
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.modflow.readings import named_models
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.stresses import Rows, Table, value_of
from geoinv.simulators.running.process import RunFailedError

_BOUNDARIES = ("riv", "drn", "ghb", "chd", "wel", "sfr")
_NO_VALUE, _LIKE_A_NUMBER = 1e29, re.compile(r"[+-]?\d+([\s,/].*)?")
_LEVELS, _OTHER_LENGTHS = ("head", "stage"), ("drawdown", "depth")
_NOT_FLOWS = (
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
    """One line of an OBS6 file.

    Attributes:
        owner: the package or exchange that it observes, or the model's own OBS6 file.
        words: its type, such as `head` or `riv`, and then the cell, feature or boundary name.
    """

    model: Model | None
    owner: Package
    words: tuple[str, ...]

    @property
    def quantity(self) -> str | None:
        """None if it is of a kind that geoinv has no unit for."""
        kind = self.words[0].lower()
        if kind in (*_LEVELS, *_OTHER_LENGTHS, "concentration", "temperature"):
            return kind
        of_water = self.model.kind == "gwf" if self.model else self.owner.kind == "gwf6-gwf"
        is_flow = not kind.startswith("sk") and not any(word in kind for word in _NOT_FLOWS)
        return "flow" if of_water and is_flow else None


def _obs_files(owner: Package) -> list[Package]:
    return [owner] if owner.kind == "obs" else owner.attached("obs")


def named_outputs(simulation: Modflow6Simulation) -> dict[str, list[ObsOutput]]:
    """By name, in lower case."""
    owners: list[tuple[Model | None, Package]] = [(None, own) for own, *_ in simulation.exchanges]
    owners += [(model, package) for model in simulation.models for package in model.packages]
    named = defaultdict(list)
    for model, owner in owners:
        if owner.path(owner.file).is_file():
            for name, *words in (
                row for own in _obs_files(owner) for row in own.rows("continuous")
            ):
                named[name.lower()].append(ObsOutput(model, owner, tuple(words)))
    return named


def _identifiers(table: Table, chosen: Callable[[Rows], np.ndarray]) -> list[tuple[str, ...]]:
    """The cells of the chosen rows, or their reaches."""
    width = 1 if table.package.kind == "sfr" else len(table.model.shape)
    words = (
        rows.words[k][:width] for rows in table.given.values() for k in np.flatnonzero(chosen(rows))
    )
    return list(dict.fromkeys(tuple(str(int(word)) for word in own) for own in words))


def _named(table: Table, name: str) -> list[tuple[str, ...]]:
    """How OBS6 finds a boundary. It would take a name such as 12 for a cell or a reach."""
    if not _LIKE_A_NUMBER.fullmatch(name):
        return [(name,)]
    own = _identifiers(table, lambda rows: rows.names == name)
    if set(own) & set(_identifiers(table, lambda rows: rows.names != name)):
        raise InputError(
            f"MODFLOW takes the boundary name {name} in {table.package} for a number, and another "
            "boundary shares its cell. Let the name begin with a letter."
        )
    return own


def _boundary_outputs(
    simulation: Modflow6Simulation, models: Sequence[Model], name: str, cells: Sequence[int]
) -> Iterator[ObsOutput]:
    """Flows into the aquifer in those cells; or else of the package or boundaries of that name."""
    for table in simulation.tables(*_BOUNDARIES):
        package, model = table.package, table.model
        if model not in models or (package.kind == "sfr") != (table.block == "packagedata"):
            continue
        if name and any(name in rows.names for rows in table.given.values()):
            found = _named(table, name)
        elif name == package.name:
            found = _identifiers(table, lambda rows: np.ones(len(rows.cells)))
        else:
            found = _identifiers(table, lambda rows: np.isin(rows.cells, cells))
        # What a mover takes has left the aquifer too, but MODFLOW counts it apart.
        moved = ["to-mvr"] * ("mover" in package.options and package.kind != "sfr")
        for kind in (package.kind, *moved):
            yield from (ObsOutput(model, package, (kind, *words)) for words in found)


class Outputs:
    """Each row is the sum of some outputs, in metres and seconds and with MODFLOW's sign.

    Attributes:
        terms: by row, its outputs.
    """

    def __init__(
        self,
        locator: Locator,
        simulation: Modflow6Simulation,
        data: Observations,
        rows: Sequence[int],
    ) -> None:
        self._simulation, self._labels, self._named = (
            simulation,
            data.labels(),
            named_outputs(simulation),
        )
        places, known = locator.places(data), dict[str, list[ObsOutput]]()
        self.terms: dict[int, list[ObsOutput]] = {}
        for row in rows:
            key = repr((data.name[row], data.quantity[row], data.model[row], places[row]))
            if key not in known:
                known[key] = self._find(locator, data, row, places[row])
            self.terms[row] = known[key]
        self._owners: dict[Package, list[ObsOutput]] = defaultdict(list)
        for output in dict.fromkeys(output for terms in known.values() for output in terms):
            self._owners[output.owner].append(output)
        self.times = reading_times(simulation, data)
        self._stepwise = in_steady_periods(simulation, self.times) | np.equal(data.quantity, "flow")
        first = simulation.steps[0][0] * (1 - 1e-6) * (not simulation.adapts_steps)
        if early := [row for row in rows if self.times[row] < first and not self._stepwise[row]]:
            raise InputError(
                f"{self._labels[early[0]]} is before the end of the first time step, when OBS6 "
                "outputs begin. Give its x and y, or leave it out."
            )
        metres = dict.fromkeys((*_LEVELS, *_OTHER_LENGTHS), simulation.metres)
        units = metres | {"flow": simulation.metres**3 / simulation.seconds}
        self._units = np.array([units.get(quantity, 1.0) for quantity in data.quantity])

    def _find(
        self, locator: Locator, data: Observations, row: int, place: Sequence[float]
    ) -> list[ObsOutput]:
        simulation, label = self._simulation, self._labels[row]
        name, quantity = data.name[row].strip().lower(), data.quantity[row]
        models = named_models(simulation, data.model[row], label)
        found = [o for o in self._named.get(name, []) if o.model in models or not data.model[row]]
        kinds = _LEVELS if quantity in _LEVELS else (quantity,)
        suited = list(dict.fromkeys(output for output in found if output.quantity in kinds))
        if len(suited) > 1:
            where = " and ".join(dict.fromkeys(str(output.owner) for output in suited))
            raise InputError(
                f"{label} names several outputs, in {where}. Add a model column, or rename one."
            )
        if not suited and found:
            kind = found[0].quantity or "of a kind that geoinv has no unit for"
            raise InputError(
                f"{label} is a {quantity}, but the OBS6 output of that name is "
                f"{found[0].words[0].upper()}, which is {kind}. Correct its quantity."
            )
        if not suited and quantity == "flow":
            suited = list(_boundary_outputs(simulation, models, name, ())) if name else []
            if not suited and place[0] == place[0]:
                cells = locator.cells(place, [m for m in models if m.kind == "gwf"], label).tolist()
                suited = list(_boundary_outputs(simulation, models, "", cells))
            if len(packages := list(dict.fromkeys(str(output.owner) for output in suited))) > 1:
                raise InputError(
                    f"{label} could be the flow of {' or '.join(packages)}. Name an OBS6 output."
                )
        if not suited:
            known = [*self._named]
            if quantity == "flow":
                known += [own.name for model in models for own in model.all_of(*_BOUNDARIES)]
            near = difflib.get_close_matches(name, known, 8, 0)
            others = ", a package or a boundary" * (quantity == "flow")
            raise InputError(
                f"{label} is a {quantity} that is neither at a place where MODFLOW gives one, nor "
                f"named as an OBS6 output{others}. "
                + (f"Names include {', '.join(near)}." if near else "The model has no outputs.")
            )
        return suited

    def add_files(self, files: dict[str, str]) -> None:
        """Its own OBS6 files take the place of the model's, so that no digit is lost."""
        for number, (owner, outputs) in enumerate(self._owners.items(), start=1):
            lines = (line_of([f"o{k}", *output.words]) for k, output in enumerate(outputs))
            text = block_text(f"CONTINUOUS FILEOUT geoinv_{number}.csv", "".join(lines))
            file = owner.file if owner.kind == "obs" else f"geoinv_{number}.obs"
            files[file] = block_text("OPTIONS", "  DIGITS 15\n") + text
            if owner.kind != "obs":
                own = files.get(owner.file, owner.text)
                files[owner.file] = edited(own, "options", ["obs6"], f"  OBS6 FILEIN {file}\n")

    def read(self, folder: Path) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their values."""
        columns: dict[ObsOutput, np.ndarray] = {}
        for number, outputs in enumerate(self._owners.values(), start=1):
            try:
                lines = (folder / f"geoinv_{number}.csv").read_text().splitlines()[1:]
                table = np.array([list(map(value_of, row)) for row in csv.reader(lines)])
                saved = table[:, 0]
                columns |= dict(zip(outputs, table.T[1:], strict=True))
            except (OSError, ValueError, IndexError) as error:
                raise RunFailedError(f"its OBS6 output cannot be read: {error}") from None
        rows = np.array(list(self.terms))
        times = self.times[rows] / self._simulation.seconds
        before, after, share = between_steps(saved, times, self._stepwise[rows])
        values = np.zeros(len(rows))
        for k, (row, terms) in enumerate(self.terms.items()):
            own = np.array([columns[output][[before[k], after[k]]] for output in terms])
            if (missing := np.abs(own) > _NO_VALUE).any() and terms[0].quantity != "flow":
                raise RunFailedError(f"{self._labels[row]} fell dry")
            values[k] = np.where(missing, 0, own).sum(0) @ (1 - share[k], share[k])
        return rows, values * self._units[rows]
