"""Finding the sites of an observation table in a translated MODFLOW simulation.

A row with x and y is a head at that place. Any other is one of the model's OBS6 outputs, or the
flow of a package or boundary with its name. Both are found just as when MODFLOW itself is run.
"""

from collections.abc import Sequence

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.clock import Moments, Phase
from geoinv.forward.groundwater.observe.sites import (
    FaceFlow,
    ObservedRows,
    Probes,
    TermFlow,
    distinct,
)
from geoinv.simulators.modflow.clock import reading_times
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.outputs import ObsOutput, Outputs
from geoinv.simulators.modflow.packages import Model
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.probes import Locator
from geoinv.simulators.modflow.readings import named_models
from geoinv.simulators.modflow.translation.multi_aquifer_wells import RATES, SCREENS
from geoinv.simulators.modflow.translation.support import BOUNDARIES, refusal
from geoinv.simulators.modflow.translation.translation import Translation


class _OutputSites:
    """Turns OBS6 outputs into nodes and flows of a translation. A `label` names one in messages."""

    def __init__(self, simulation: ParsedSimulation, translation: Translation) -> None:
        self._translation, self._system = translation, translation.system
        self._first_models = {file: first for file, first, _ in simulation.exchanges}
        self._models = {model.name: model for model in simulation.flows}

    def _wells(self, output: ObsOutput) -> list[int]:
        """Return the multi-aquifer wells that an output names, by number or by boundary name."""
        names, word = self._translation.wells[output.owner].names, folded(output.words[1])
        wells = [k for k, name in enumerate(names) if word in (name, str(k + 1))]
        if not wells:
            raise ValueError(f"there is no well {word}")
        return wells

    def node(self, output: ObsOutput, steps: np.ndarray, label: str) -> int:
        """Return the node of an output of head, which is read in those time steps."""
        model, file, words = output
        with file.reading(f"The output of {label}"):
            if file.kind != "maw":
                assert model
                return model.cell(list(words[1:]))
            well, *others = self._wells(output)
        if others or self._translation.wells[file].is_inactive(well, steps):
            raise InputError(
                f"{label} is the head of several wells in {file}, or of one that is inactive then. "
                "Correct or remove it."
            )
        return int(self._system.first_unknowns[self._translation.packages[file]]) + well

    def _through_face(self, model: Model, words: Sequence[str]) -> FaceFlow:
        """Return the flow between two cells, which MODFLOW counts into the first."""
        connections = self._translation.connections
        ends = np.array([[model.cell(list(words)), model.cell(list(words[len(model.shape) :]))]])
        faces = connections.between(model, ends)
        if faces[0] < 0:
            raise ValueError("its cells are not joined")
        return FaceFlow(faces, np.where(connections.faces.ends[faces, 1] == ends[:, 0], 1.0, -1.0))

    def _through_exchange(self, output: ObsOutput) -> FaceFlow:
        """Return the flow into an exchange's first model, by a row's number or boundary name."""
        file, connections, word = (
            output.owner,
            self._translation.connections,
            folded(output.words[1]),
        )
        rows, first = file.rows("exchangedata"), self._models[self._first_models[file]]
        chosen = [k for k, row in enumerate(rows) if folded(row[-1]) == word]
        if word.isdigit():
            chosen = [int(word) - 1]
        faces = np.array(connections.ranges[file], int)[chosen]
        enters = connections.faces.ends[faces, 1] == [first.cell(rows[k]) for k in chosen]
        return FaceFlow(faces, np.where(enters, 1.0, -1.0))

    def _of_wells(self, output: ObsOutput) -> TermFlow:
        """Return the rate of multi-aquifer wells, or what their screens bring into them."""
        wells, chosen = self._translation.wells[output.owner], self._wells(output)
        terms = self._system.terms_of(self._translation.packages[output.owner])
        if output.words[0].lower() == "rate":
            return TermFlow(terms[RATES], np.flatnonzero(np.isin(wells.rate_wells, chosen)))
        rows = np.isin(wells.screen_wells, chosen)
        if output.words[1].isdigit():
            rows &= wells.screen_numbers == int(output.words[2])
        return TermFlow(terms[SCREENS], np.flatnonzero(rows), -1.0)

    def flows(self, outputs: list[ObsOutput], label: str) -> Sequence[TermFlow | FaceFlow]:
        """Return the parts of a flow that is the sum of some outputs of one package."""
        model, file, (kind, *_) = outputs[0]
        kind = kind.lower()
        with file.reading(f"The output of {label}"):
            if kind == "flow-ja-face" and model:
                return [self._through_face(model, output.words[1:]) for output in outputs]
            if kind == "flow-ja-face":
                return [self._through_exchange(output) for output in outputs]
            if file.kind == "maw" and kind in ("maw", "rate"):
                return [self._of_wells(output) for output in outputs]
            if not model or file.kind not in BOUNDARIES or kind != file.kind:
                raise refusal(f"the OBS6 output {kind.upper()} of {label}")
            places = [list(output.words[1:]) for output in outputs]
            names = [folded(words[0]) for words in places if not words[0].isdigit()]
            cells = [model.cell(words) for words in places if words[0].isdigit()]
        if not (boundary := self._translation.boundaries.get(file)):
            return []
        rows = np.flatnonzero(np.isin(boundary.listed, cells) | np.isin(boundary.names, names))
        faces = self._translation.connections.ranges[model]
        terms = self._system.terms_of(self._translation.packages[file])
        return [TermFlow(term, rows, faces=faces) for term in terms]


def _drawdown_references(
    simulation: ParsedSimulation, data: Observations, placed: np.ndarray
) -> Moments:
    """Return the moment from which each row's drawdown counts.

    At a place that is the end of a steady first period. OBS6 counts from the initial heads, even if
    they are only a first guess.
    """
    at_places = placed & np.equal(data.quantity, "drawdown")
    if at_places.any() and all(simulation.steady):
        raise InputError(
            f"{data.labels()[at_places.argmax()]} is a drawdown, but the simulation is steady. "
            "Give heads."
        )
    phase = np.where(placed & simulation.steady[0], Phase.TIMED, Phase.INITIAL)
    first_period = simulation.steps[0]
    return Moments.of(phase, "", len(first_period) - 1, first_period.cumsum()[-1])


def observed_in_simulation(
    simulation: ParsedSimulation, translation: Translation, data: Observations
) -> ObservedRows:
    """Return the heads, drawdowns and flows of a table, as they are read in a translation."""
    if others := sorted(set(data.quantity) - {"head", "drawdown", "flow"}):
        raise refusal(f"observations of {others[0]}")
    data.require_readings()
    locator, labels, times = Locator(simulation), data.labels(), reading_times(simulation, data)
    quantity = np.array(data.quantity)
    placed = ~(np.isnan(data.x) & np.isnan(data.y)) & (quantity != "flow")
    first_rows, site = distinct(
        np.where(placed, "", data.name),
        np.where(placed, "", quantity),
        np.array(data.model),
        *(data.z, data.layer, data.screen_bottom, data.screen_top, data.y, data.x),
    )

    flows, nodes = {}, {}
    if named := np.flatnonzero(~placed).tolist():
        outputs = Outputs(locator, simulation, data, named).terms
        sites = _OutputSites(simulation, translation)
        steps = translation.system.clock.step_ends[1:].searchsorted(times * (1 - 1e-9))
        for row in first_rows[~placed[first_rows]].tolist():
            if quantity[row] == "flow":
                flows[int(site[row])] = sites.flows(outputs[row], labels[row])
            else:
                nodes[row] = sites.node(outputs[row][0], steps[site == site[row]], labels[row])
    parts = [Probes.at_nodes(np.array(list(nodes), int), np.array(list(nodes.values()), int))]
    if placed.any():
        models: dict[int, Sequence[Model]] = {
            row: [
                m for m in named_models(simulation, data.model[row], labels[row]) if m.kind == "gwf"
            ]
            for row in first_rows[placed[first_rows]].tolist()
        }
        parts.append(locator.probes(data, models))
    probes = Probes.joined(parts)
    return ObservedRows(
        labels=np.array(labels, object),
        site=site,
        test=np.full(len(data), ""),
        time=times,
        is_drawdown=quantity == "drawdown",
        reference=_drawdown_references(simulation, data, placed),
        value=data.value,
        probes=probes._replace(rows=site[probes.rows]),
        flows=flows,
    )
