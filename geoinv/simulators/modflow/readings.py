"""Heads, concentrations and temperatures at places, from MODFLOW's binary output."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.simulators.modflow.blocks import block_text, edited
from geoinv.simulators.modflow.clock import between_steps, in_steady_periods, reading_times
from geoinv.simulators.modflow.packages import Model
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.running.process import RunFailedError

MODEL_KINDS = {"head": "gwf", "concentration": "gwt", "temperature": "gwe"}
_NO_VALUE = 1e29
_HEADER = [("step", "<i4", 2), ("times", "<f8", 2), ("text", "S16"), ("shape", "<i4", 3)]


def named_models(simulation: Modflow6Simulation, name: str, label: str) -> list[Model]:
    models = [model for model in simulation.models if name.lower() in ("", model.name)]
    if not models:
        known = ", ".join(model.name for model in simulation.models)
        raise InputError(f"{label} is in the model {name}, but there are only {known}.")
    return models


def _sources(
    simulation: Modflow6Simulation, quantity: str, name: str, label: str
) -> dict[Model, Model]:
    """By flow model, the model that has the quantity on its cells."""
    named, kind, sources = (
        named_models(simulation, name, label),
        MODEL_KINDS[quantity],
        dict[Model, Model](),
    )
    for flow in simulation.flows:
        own = [flow] if kind == "gwf" else simulation.coupled(flow, kind)
        own = [model for model in own if model in named or flow in named]
        if len(own) > 1:
            known = " and ".join(model.name for model in own)
            raise InputError(f"{label} could be of the models {known}. Add a model column.")
        if own and own[0].shape != flow.shape:
            raise InputError("The transport model must have the flow model's grid.")
        sources |= {flow: own[0]} if own else {}
    if not sources:
        raise InputError(f"{label} is a {quantity}, which needs a {kind.upper()} model.")
    return sources


def read_states(path: Path, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Times, and values `(time, cell)` in the model's units."""
    layers = model.shape[0] if len(model.shape) > 1 else 1
    kind = np.dtype([*_HEADER, ("values", "<f8", (model.size // layers,))])
    try:
        records = np.frombuffer(path.read_bytes(), kind).reshape(-1, layers)
    except (OSError, ValueError) as error:
        raise RunFailedError(f"its file {path.name} cannot be read: {error}") from None
    return records["times"][:, 0, 1], records["values"].reshape(len(records), model.size)


class Readings:
    """Linear in time, and between the centres of the wet cells in the observation's layer.

    A screen gives the mean of its wet layers, weighted by their transmissivity.

    Args:
        rows: the observations of that `quantity` that have a place.
    """

    def __init__(
        self,
        locator: Locator,
        simulation: Modflow6Simulation,
        data: Observations,
        quantity: str,
        rows: Sequence[int],
    ) -> None:
        self._simulation, self._quantity, self._labels = simulation, quantity, data.labels()
        sources = {
            data.model[row]: _sources(simulation, quantity, data.model[row], self._labels[row])
            for row in {data.model[row]: row for row in rows}.values()
        }
        self.probes = probes = locator.probes(data, {r: list(sources[data.model[r]]) for r in rows})
        flows = [simulation.flows[k] for k in simulation.mesh.model[probes.cells[:, 0]]]
        owners = [sources[data.model[r]][flow] for r, flow in zip(probes.rows, flows, strict=True)]
        self._models = {
            pair: np.flatnonzero([owner is pair[0] for owner in owners])
            for pair in dict.fromkeys(zip(owners, flows, strict=True))
        }
        self.times = reading_times(simulation, data)[probes.rows]
        self._stepwise = in_steady_periods(simulation, self.times) & (quantity == "head")
        # Under NEWTON a dry cell has a head below its bottom.
        floors = np.full(len(simulation.mesh.top), -np.inf)
        for flow in (flow for _, flow in self._models if quantity == "head"):
            converts = flow.array(npf := flow.one_of("npf"), "icelltype", whole=True)
            converts = converts > 0 if "thickstrt" in npf.options else converts != 0
            floors[flow.cells] = np.where(converts, simulation.mesh.bottom[flow.cells], -np.inf)
        self._floors = floors[probes.cells]
        self._initial = {
            model: model.array(model.one_of("ic"), "strt") for model, _ in self._models
        }

    @property
    def has_screens(self) -> bool:
        return not np.isnan(self.probes.screens).all()

    def _file(self, model: Model) -> str:
        return f"geoinv_{self._simulation.models.index(model) + 1}.{self._quantity}"

    def _output_control(self, model: Model) -> str:
        """It saves only the steps next to an observation."""
        simulation, name = self._simulation, self._quantity.upper()
        text = block_text("OPTIONS", f"  {name} FILEOUT {self._file(model)}\n")
        if simulation.adapts_steps:
            return text + block_text("PERIOD 1", f"  SAVE {name} ALL\n")
        ends = np.concatenate(simulation.steps).cumsum()
        after = ends.searchsorted(self.times * (1 - 1e-9)).clip(0, len(ends) - 1)
        wanted = np.isin(np.arange(len(ends)), [after, after - 1])
        starts = np.cumsum([len(steps) for steps in simulation.steps[:-1]], dtype=int)
        for period, own in enumerate(np.split(wanted, starts), start=1):
            lines = (f"  SAVE {name} STEPS {step + 1}\n" for step in np.flatnonzero(own))
            text += block_text(f"PERIOD {period}", "".join(lines))
        return text

    def add_files(self, files: dict[str, str]) -> None:
        for model, _ in self._models:
            control, names = f"{self._file(model)}.oc", model.name_file
            files[control] = self._output_control(model)
            text = files.get(names.file, names.text)
            files[names.file] = edited(text, "packages", ["oc6"], f"  OC6 {control}\n")

    def _around(self, folder: Path) -> tuple[np.ndarray, np.ndarray]:
        """Values `(2, probe, neighbour)` before and after each time, and the later one's share."""
        cells, simulation = self.probes.cells, self._simulation
        around, shares = np.empty((2, *cells.shape)), np.empty(len(cells))
        for (model, flow), own in self._models.items():
            saved, values = read_states(folder / self._file(model), model)
            if not (self._quantity == "head" and simulation.steady[0]):
                saved, values = np.append(0, saved), np.vstack([self._initial[model], values])
            times = self.times[own] / simulation.seconds
            *steps, shares[own] = between_steps(saved, times, self._stepwise[own])
            around[:, own] = [values[k[:, None], cells[own] - flow.first] for k in steps]
        return around, shares

    def _of_rows(
        self, values: np.ndarray, conductivity: np.ndarray, doubts: dict[str, str]
    ) -> np.ndarray:
        probes, exists = self.probes, np.abs(values) < _NO_VALUE
        values = values * (self._simulation.metres if self._quantity == "head" else 1)
        wet = exists & (values >= self._floors)
        weights = probes.weights * wet * wet[:, :1]
        weights[:, 3] *= ~probes.diagonal | (weights[:, 1:3] > 0).any(1)
        weights[~wet[:, 0], 0] = 1
        readings = (weights * values).sum(1) / weights.sum(1)
        low, high = probes.screens.T
        high = np.where(np.isinf(self._floors[:, 0]), high, np.minimum(high, values[:, 0]))
        shares = np.where(np.isnan(low), 1, (high - low).clip(0) * conductivity) * wet[:, 0]
        for row in np.setdiff1d(probes.rows, probes.rows[shares > 0]).tolist():
            own = np.flatnonzero((probes.rows == row) & exists[:, 0])
            if not len(own):
                raise RunFailedError(f"the cell of {self._labels[row]} fell dry")
            shares[own[np.nan_to_num(low[own]).argmin()]] = 1
            doubts.setdefault(
                "dry",
                f"{self._labels[row]} is dry in some runs. Its reading is then MODFLOW's head in "
                "that cell, which lies below the cell or the screen.",
            )
        _, row = np.unique(probes.rows, return_inverse=True)
        return np.bincount(row, shares * np.where(shares > 0, readings, 0)) / np.bincount(
            row, shares
        )

    def read(
        self, folder: Path, conductivity: Mapping[str, np.ndarray], doubts: dict[str, str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their values. `conductivity` has that of each probe's cell, by quantity."""
        (around, shares), own = self._around(folder), conductivity.get(self._quantity, np.ones(1))
        rows, first = np.unique(self.probes.rows, return_index=True)
        before, after = (self._of_rows(values, own, doubts) for values in around)
        return rows, before + shares[first] * (after - before)
