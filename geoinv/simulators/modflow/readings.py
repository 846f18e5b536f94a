"""Predict heads, concentrations and temperatures at given places, from MODFLOW 6's binary output.

Each run gets an output control file that saves only the time steps next to an observation. The
saved values are then interpolated to each observation's place and time.

An observation is read by one or more "probes", each in a single layer: a point has one, and a well
screen has one for each layer that it crosses. A probe is a few neighbouring cells with weights for
interpolation, of which the first is the cell that holds the point. A "row" is an observation's
index in the table of observations.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.simulators.modflow.blocks import block_text, edited
from geoinv.simulators.modflow.clock import between_steps, in_steady_periods, reading_times
from geoinv.simulators.modflow.dry_rows import DryRows
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import Model
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.running.process import RunFailedError

# The kind of model that computes each quantity.
MODEL_KINDS = {"head": "gwf", "concentration": "gwt", "temperature": "gwe"}
# MODFLOW writes ±1e30 for a dry or inactive cell.
_NO_VALUE = 1e29
# What comes before each layer's values. The times are that within the period, and the total.
_RECORD_HEADER = [("step", "<i4", 2), ("times", "<f8", 2), ("text", "S16"), ("shape", "<i4", 3)]


def named_models(simulation: ParsedSimulation, name: str, label: str) -> list[Model]:
    """Return the model with that name, or all models if the name is empty.

    `label` names the observation in the error for a model that does not exist.
    """
    models = [model for model in simulation.models if folded(name) in ("", model.name)]
    if not models:
        all_names = ", ".join(model.name for model in simulation.models)
        raise InputError(f"{label} is in the model {name}, but there are only {all_names}.")
    return models


def _source_models(
    simulation: ParsedSimulation, quantity: str, model_name: str, label: str
) -> dict[Model, Model]:
    """Return, by flow model, the model that computes a quantity on that flow model's cells.

    For head, it is the flow model itself. A `model_name` that is not empty may name either of them.
    """
    named = named_models(simulation, model_name, label)
    kind = MODEL_KINDS[quantity]
    sources: dict[Model, Model] = {}
    for flow in simulation.flows:
        of_kind = [flow] if kind == "gwf" else simulation.coupled(flow, kind)
        candidates = [model for model in of_kind if model in named or flow in named]
        if not candidates:
            continue
        if len(candidates) > 1:
            names = " and ".join(model.name for model in candidates)
            raise InputError(f"{label} could be of the models {names}. Add a model column.")
        if candidates[0].shape != flow.shape:
            raise InputError("The transport model must have the flow model's grid.")
        sources[flow] = candidates[0]
    if not sources:
        raise InputError(f"{label} is a {quantity}, which needs a {kind.upper()} model.")
    return sources


def read_states(path: Path, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the times `(time,)` and values `(time, cell)` in a binary file, in model units."""
    layer_count = model.shape[0] if len(model.shape) > 1 else 1
    record_type = np.dtype([*_RECORD_HEADER, ("values", "<f8", (model.size // layer_count,))])
    try:
        records = np.frombuffer(path.read_bytes(), record_type).reshape(-1, layer_count)
    except (OSError, ValueError) as error:
        raise RunFailedError(f"its file {path.name} cannot be read: {error}") from None
    total_times = records["times"][:, 0, 1]
    return total_times, records["values"].reshape(len(records), model.size)


class Readings:
    """The observations of one quantity that have a place, and how to read them from a run.

    Values are linear in time, and between the centres of the wet cells in the observation's layer.
    A screen gives the mean of its wet layers, weighted by their transmissivity.

    Args:
        locator: finds the probes of each place.
        rows: the observations in `data` that are of this `quantity` and have a place.

    Attributes:
        probes: the rows, cells, weights and screens of all the probes.
        times: `(probe,)`, in seconds from the start of the simulation.
    """

    def __init__(
        self,
        locator: Locator,
        simulation: ParsedSimulation,
        data: Observations,
        quantity: str,
        rows: Sequence[int],
    ) -> None:
        self._simulation = simulation
        self._quantity = quantity
        self._labels = data.labels()
        self._dry_rows = DryRows(data)
        # Rows that name the same model have the same sources, so one row stands for them all.
        row_by_model_name = {data.model[row]: row for row in rows}
        sources_by_name = {
            model_name: _source_models(simulation, quantity, model_name, self._labels[row])
            for model_name, row in row_by_model_name.items()
        }
        flows_by_row: dict[int, Sequence[Model]] = {
            row: list(sources_by_name[data.model[row]]) for row in rows
        }
        self.probes = probes = locator.probes(data, flows_by_row)

        # Each probe's flow model, and the model whose output it reads.
        flows = [simulation.flows[index] for index in simulation.mesh.model[probes.cells[:, 0]]]
        sources = [
            sources_by_name[data.model[row]][flow]
            for row, flow in zip(probes.rows, flows, strict=True)
        ]
        self._probes_by_model = {
            (model, flow): np.flatnonzero([source is model for source in sources])
            for model, flow in dict.fromkeys(zip(sources, flows, strict=True))
        }
        self.times = reading_times(simulation, data)[probes.rows]
        # A steady head holds for its whole time step, and is not interpolated in time.
        self._stepwise = in_steady_periods(simulation, self.times) & (quantity == "head")
        # Under NEWTON, MODFLOW does not mark a dry cell, but gives it a head below its bottom.
        self._dry_below = np.where(
            quantity == "head", simulation.drying_levels[probes.cells], -np.inf
        )
        self._initial_values = {model: model.initial_values() for model, _ in self._probes_by_model}

    @property
    def has_screens(self) -> bool:
        return not np.isnan(self.probes.screens).all()

    def _output_file(self, model: Model) -> str:
        return f"geoinv_{self._simulation.models.index(model) + 1}.{self._quantity}"

    def _output_control(self, model: Model) -> str:
        """Return the text of an OC file that saves only the time steps next to an observation."""
        simulation = self._simulation
        keyword = self._quantity.upper()
        text = block_text("OPTIONS", f"  {keyword} FILEOUT {self._output_file(model)}\n")
        if simulation.adapts_steps:  # The steps are not known beforehand, so all are saved.
            return text + block_text("PERIOD 1", f"  SAVE {keyword} ALL\n")
        step_ends = np.concatenate(simulation.steps).cumsum()
        step_after = step_ends.searchsorted(self.times * (1 - 1e-9)).clip(0, len(step_ends) - 1)
        is_saved = np.isin(np.arange(len(step_ends)), [step_after, step_after - 1])
        period_starts = np.cumsum([len(steps) for steps in simulation.steps[:-1]], dtype=int)
        for period, is_saved_in_period in enumerate(np.split(is_saved, period_starts), start=1):
            steps = np.flatnonzero(is_saved_in_period)
            lines = (f"  SAVE {keyword} STEPS {step + 1}\n" for step in steps)
            text += block_text(f"PERIOD {period}", "".join(lines))
        return text

    def add_files(self, files: dict[str, str]) -> None:
        """Add each model's new OC file to `files`, and a name file that lists it in place of any.

        Every other model without an OC file gets an empty one, since MODFLOW stops at a model that
        has none if an earlier one has.

        Args:
            files: the text of each file to write, by its name.
        """
        read_models = [model for model, _ in self._probes_by_model]
        for model in self._simulation.models:
            has_control = model.all_of("oc") or model.name_file.file in files
            if model in read_models:
                control = self._output_control(model)
            elif model.kind in MODEL_KINDS.values() and not has_control:
                control = block_text("OPTIONS", "")
            else:
                continue
            control_file = f"{self._output_file(model)}.oc"
            files[control_file] = control
            name_file = model.name_file
            text = files.get(name_file.file, name_file.editable_text)
            files[name_file.file] = edited(
                text, "packages", drop=["oc6"], add=f"  OC6 {control_file}\n"
            )

    def _bracketing_values(self, folder: Path) -> tuple[np.ndarray, np.ndarray]:
        """Return the saved values before and after each probe's time, and the later one's weight.

        The values are `(2, probe, neighbour)` in the model's units, and the weights `(probe,)`.
        """
        simulation = self._simulation
        cells = self.probes.cells
        bracketing = np.empty((2, *cells.shape))
        later_weights = np.empty(len(cells))
        for (model, flow), probes in self._probes_by_model.items():
            saved_times, values = read_states(folder / self._output_file(model), model)
            # The initial values hold at time 0, but before a steady period heads are only a guess.
            if not (self._quantity == "head" and simulation.steady[0]):
                saved_times = np.append(0, saved_times)
                values = np.vstack([self._initial_values[model], values])
            times = self.times[probes] / simulation.seconds
            before, after, weights = between_steps(saved_times, times, self._stepwise[probes])
            later_weights[probes] = weights
            model_cells = cells[probes] - flow.first_cell
            bracketing[:, probes] = [values[step[:, None], model_cells] for step in (before, after)]
        return bracketing, later_weights

    def _interpolated_in_layer(self, values: np.ndarray, is_wet: np.ndarray) -> np.ndarray:
        """Return each probe's value from its wet cells. Both arguments are `(probe, neighbour)`.

        If the cell that holds the point is dry, the probe takes that cell's value alone.
        """
        probes = self.probes
        weights = probes.weights * is_wet * is_wet[:, :1]
        # On a structured grid the fourth cell lies diagonally, and needs a wet cell between.
        weights[:, 3] *= ~probes.diagonal | (weights[:, 1:3] > 0).any(1)
        weights[~is_wet[:, 0], 0] = 1
        return (weights * values).sum(1) / weights.sum(1)

    def _observed_values(
        self, values: np.ndarray, conductivity: np.ndarray, run_warnings: dict[str, str]
    ) -> np.ndarray:
        """Return one value for each observation, in the order of their rows.

        It is -inf for one whose cells MODFLOW marks as dry.

        Args:
            values: `(probe, neighbour)` at one saved time, in the model's units.
            conductivity: `(probe,)`, in the cell that holds each probe's point.
        """
        probes = self.probes
        if np.isnan(values).any():
            raise RunFailedError("it gave values that are not finite")
        has_value = np.abs(values) < _NO_VALUE
        values = values * (self._simulation.metres if self._quantity == "head" else 1)
        is_wet = has_value & (values >= self._dry_below)
        probe_values = self._interpolated_in_layer(values, is_wet)

        # A layer's weight in a screen is the transmissivity of its saturated part. A point has NaN
        # for a screen, and the weight 1.
        screen_bottom, screen_top = probes.screens.T
        is_confined = np.isinf(self._dry_below[:, 0])
        wet_top = np.where(is_confined, screen_top, np.minimum(screen_top, values[:, 0]))
        transmissivity = (wet_top - screen_bottom).clip(0) * conductivity
        weights = np.where(np.isnan(screen_bottom), 1, transmissivity) * is_wet[:, 0]

        # An observation that is dry throughout takes its lowest cell that still has a value.
        for row in np.setdiff1d(probes.rows, probes.rows[weights > 0]).tolist():
            candidates = np.flatnonzero((probes.rows == row) & has_value[:, 0])
            if not len(candidates):
                probe_values[probes.rows == row], weights[probes.rows == row] = -np.inf, 1
                continue
            lowest = candidates[np.nan_to_num(screen_bottom[candidates]).argmin()]
            weights[lowest] = 1
            run_warnings.setdefault(
                "dry",
                f"{self._labels[row]} is dry in some runs. Its reading is then MODFLOW's head in "
                "that cell, which lies below the cell or the screen.",
            )
        _, observation_of_probe = np.unique(probes.rows, return_inverse=True)
        weighted = weights * np.where(weights > 0, probe_values, 0)
        total_weights = np.bincount(observation_of_probe, weights)
        return np.bincount(observation_of_probe, weighted) / total_weights

    def read(
        self, folder: Path, conductivity: Mapping[str, np.ndarray], run_warnings: dict[str, str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations' rows, and their values in a finished run. Heads are in metres.

        Args:
            conductivity: by quantity, that of each probe's cell. Only screens need it.
            run_warnings: gets a warning, under `dry`, if an observation is dry.
        """
        bracketing, later_weights = self._bracketing_values(folder)
        probe_conductivity = conductivity.get(self._quantity, np.ones(1))
        rows, first_probes = np.unique(self.probes.rows, return_index=True)
        before, after = (
            self._observed_values(values, probe_conductivity, run_warnings) for values in bracketing
        )
        later = later_weights[first_probes]
        before, after = np.where(later == 1, after, before), np.where(later == 0, before, after)
        is_dry = np.isinf(before) | np.isinf(after)
        before[is_dry] = after[is_dry] = 0
        values = before + later * (after - before)
        values[is_dry] = [self._dry_rows.value(row, run_warnings) for row in rows[is_dry]]
        return rows, values
