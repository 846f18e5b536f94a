"""Observations of a simulation as the built-in solver reads them: by place, or by OBS6 name."""

from collections.abc import Iterator, Sequence

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.newton.gauges import Flow, Gauges, boundary_flow, levels_of
from geoinv.forward.groundwater.newton.solver import SystemSolver
from geoinv.simulators.modflow.clock import between_steps, in_steady_periods, reading_times
from geoinv.simulators.modflow.outputs import ObsOutput, Outputs
from geoinv.simulators.modflow.packages import Model
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.modflow.readings import named_models
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.translation.support import refusal
from geoinv.simulators.modflow.translation.translation import Translation


def _in_time(
    simulation: Modflow6Simulation, data: Observations, placed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States and shares `(observation, 3)`: before and after the time, and a drawdown's start."""
    times, quantity = reading_times(simulation, data), np.array(data.quantity)
    stepwise = in_steady_periods(simulation, times) | (quantity == "flow")
    ends = np.concatenate([[0], *simulation.steps]).cumsum()
    before, after, share = between_steps(ends, times, stepwise)
    after = np.where(stepwise, after.clip(1), after)
    drawn = quantity == "drawdown"
    if (drawn & placed).any() and all(simulation.steady):
        raise InputError(
            f"{data.labels()[(drawn & placed).argmax()]} is a drawdown, but the simulation is "
            "steady. Give heads."
        )
    # OBS6 counts from the initial heads, even if they are only a first guess.
    start = placed * simulation.steady[0] * len(simulation.steps[0])
    shares = np.column_stack([1 - share, share]) * np.where(drawn, -1, 1)[:, None]
    return np.column_stack([before, after, start]), np.column_stack([shares, drawn])


class _Flows:
    def __init__(
        self, simulation: Modflow6Simulation, translation: Translation, solver: SystemSolver
    ) -> None:
        self._translation, self._solver = translation, solver
        self._exchanges = {own: names for own, *names in simulation.exchanges}
        self._models = {model.name: model for model in simulation.flows}

    def _of_face(self, model: Model, words: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """MODFLOW counts flow into the first cell."""
        joined, width = self._translation.connections, len(model.shape)
        ends = np.array([[model.cell(list(words)), model.cell(list(words[width:]))]])
        if (faces := joined.between(model, ends))[0] < 0:
            raise ValueError("its cells are not joined")
        return faces, np.where(joined.faces.ends[faces, 1] == ends[:, 0], 1.0, -1.0)

    def _of_exchange(self, output: ObsOutput) -> tuple[np.ndarray, np.ndarray]:
        """Into the first model; by a row's number, or by its boundary name."""
        package, joined, word = output.owner, self._translation.connections, output.words[1].lower()
        rows, first = package.rows("exchangedata"), self._models[self._exchanges[package][0]]
        own = (
            [int(word) - 1]
            if word.isdigit()
            else [k for k, row in enumerate(rows) if row[-1].lower() == word]
        )
        faces = np.array(joined.ranges[package], int)[own]
        into = joined.faces.ends[faces, 1] == [first.cell(rows[k]) for k in own]
        return faces, np.where(into, 1.0, -1.0)

    def of(self, row: int, step: int, outputs: list[ObsOutput], label: str) -> Iterator[Flow]:
        """The outputs have one owner."""
        (model, owner, (kind, *_)), boundaries = outputs[0], self._translation.boundaries
        with owner.reading(f"The output of {label}"):
            if kind.lower() == "flow-ja-face":
                for own in outputs:
                    parts = self._of_face(model, own.words[1:]) if model else self._of_exchange(own)
                    yield Flow(row, step, None, *parts)
                return
            if not model or owner not in boundaries or kind.lower() != owner.kind:
                raise refusal(f"the OBS6 output {kind.upper()} of {label}")
            places = [list(own.words[1:]) for own in outputs]
            names = [own[0].lower() for own in places if not own[0].isdigit()]
            cells = [model.cell(own) for own in places if own[0].isdigit()]
        boundary, first = boundaries[owner]
        for k, stress in enumerate(boundary.stresses):
            span = slice(*stress.spans[step])
            chosen = np.isin(boundary.listed[span], cells) | np.isin(boundary.names[span], names)
            faces = self._translation.connections.ranges[model]
            yield boundary_flow(
                self._solver, row, step, first + k, span.start + np.flatnonzero(chosen), faces
            )


def gauges_of(
    simulation: Modflow6Simulation,
    translation: Translation,
    solver: SystemSolver,
    data: Observations,
) -> Gauges:
    locator, labels, quantity = Locator(simulation), data.labels(), np.array(data.quantity)
    if others := sorted(set(data.quantity) - {"head", "drawdown", "flow"}):
        raise refusal(f"observations of {others[0]}")
    placed = ~(np.isnan(data.x) & np.isnan(data.y)) & (quantity != "flow")
    states, shares = _in_time(simulation, data, placed)
    named, flows, found = (
        np.flatnonzero(~placed).tolist(),
        list[Flow](),
        _Flows(simulation, translation, solver),
    )
    single: dict[int, int] = {}
    for row, outputs in (Outputs(locator, simulation, data, named).terms if named else {}).items():
        if quantity[row] == "flow":
            flows += found.of(row, int(states[row, 1]) - 1, outputs, labels[row])
        else:
            model, owner, words = outputs[0]
            assert model
            with owner.reading(f"The output of {labels[row]}"):
                single[row] = model.cell(list(words[1:]))
    parts, width = [], 4
    if placed.any():
        models: dict[int, Sequence[Model]] = {
            row: [
                m for m in named_models(simulation, data.model[row], labels[row]) if m.kind == "gwf"
            ]
            for row in np.flatnonzero(placed).tolist()
        }
        parts.append(tuple(probes := locator.probes(data, models)))
        width = probes.cells.shape[1]
    rows, cells = (np.array(list(own), int) for own in (single, single.values()))
    weights, screens = np.eye(1, width).repeat(len(rows), 0), np.full((len(rows), 2), np.nan)
    parts.append((rows, cells[:, None].repeat(width, 1), weights, screens, rows < 0))
    joined = [np.concatenate(own) for own in zip(*parts, strict=True)]
    return Gauges(solver, labels, levels_of(joined, states, shares), flows)
