"""From a solution to the observations. Tensors have the members last."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.forward.groundwater.conductance import face_groups
from geoinv.forward.groundwater.newton.solver import Solution, SystemSolver
from geoinv.forward.groundwater.newton.stresses import FIXED, KINDS, row_flows


class Levels(NamedTuple):
    """Heads at places. A probe reads one layer at one state, and a screen has several.

    Attributes:
        rows, shares: `(reading,)`, the observation that each reading adds to, and its weight there.
        states: `(reading,)`, 0 for the start and then the end of each step.
        readings: `(probe,)`, whose each one is.
        cells, weights: `(probe, neighbour)`. The first is the cell that holds the point.
        screens: `(probe, 2)`, the bottom and top of a screen in that cell; NaN for a point.
        diagonal: bool `(probe,)`; the fourth cell is reached only through the second or third.
    """

    rows: np.ndarray
    shares: np.ndarray
    states: np.ndarray
    readings: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    screens: np.ndarray
    diagonal: np.ndarray


def levels_of(probes: Sequence[np.ndarray], states: np.ndarray, shares: np.ndarray) -> Levels:
    """`probes` are their rows, cells, weights, screens and diagonals.

    Each observation mixes its `states` by its `shares`, both `(observation, term)`.
    """
    rows, term = np.nonzero(shares * np.isin(np.arange(len(shares)), probes[0])[:, None])
    reading = np.full(shares.shape, -1)
    reading[rows, term] = np.arange(len(rows))
    probe, own = np.nonzero(reading[probes[0]] >= 0)
    readings, parts = reading[probes[0][probe], own], (each[probe] for each in probes[1:])
    return Levels(rows, shares[rows, term], states[rows, term], readings, *parts)


class Flow(NamedTuple):
    """Adds to a `row` the flow of some rows of a stress, or of some faces, in one time step.

    Attributes:
        stress: None for faces.
        signs: of faces; 1 counts flow from the first end to the second.
    """

    row: int
    step: int
    stress: int | None
    parts: np.ndarray
    signs: np.ndarray | float = 1.0


def boundary_flow(
    solver: SystemSolver, row: int, step: int, stress: int, parts: np.ndarray, faces: range
) -> Flow:
    """Into the aquifer. A fixed head gives whatever leaves its cell through those `faces`."""
    own = solver.system.stresses[stress]
    if KINDS[own.kind].law != FIXED:
        return Flow(row, step, stress, parts)
    inside = np.isin(solver.system.faces.ends[faces.start : faces.stop], own.cells[parts])
    signs = inside[:, 0] * 1.0 - inside[:, 1]
    return Flow(row, step, None, faces.start + np.flatnonzero(signs), signs[signs != 0])


def _entries(flows: list[Flow]) -> list[np.ndarray]:
    """Rows, steps, parts and signs, with an entry for each part."""
    parts = [np.broadcast_arrays(own.row, own.step, own.parts, own.signs) for own in flows]
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


class Gauges:
    """Heads are read between wet cells, and a screen weighs its layers by their transmissivity.

    Attributes:
        unknowns, steps: what the solver must give.
    """

    def __init__(
        self, solver: SystemSolver, labels: Sequence[str], levels: Levels, flows: Sequence[Flow]
    ) -> None:
        system, layout = solver.system, solver.layout
        self._solver, self._labels, self._warned, tensor = solver, labels, False, layout.tensor
        self.steps = int(max([1, *levels.states.tolist(), *(own.step + 1 for own in flows)]))
        by_stress = defaultdict(list)
        for own in flows:
            by_stress[own.stress].append(own)
        faces = _entries([Flow(0, 0, None, np.empty(0, int)), *by_stress.pop(None, [])])
        faces = [own[np.isin(faces[2], layout.faces)] for own in faces]
        rows = {k: _entries(own) for k, own in by_stress.items() if k is not None}
        ghosts = system.ghosts.cells[np.isin(system.ghosts.faces, faces[2])]
        cells = [
            layout.cells[:1],
            levels.cells.ravel(),
            system.faces.ends[faces[2]].ravel(),
            ghosts,
        ]
        cells += [system.stresses[k].cells[own[2]] for k, own in rows.items()]
        needed = np.unique(np.concatenate(cells))
        needed, place = needed[layout.place[needed] >= 0], np.zeros(len(layout.place), int)
        place[needed], self.unknowns = np.arange(len(needed)), tensor(layout.place[needed])
        self._rows = {}
        for k, (row, step, part, _) in rows.items():
            own = system.stresses[k].cells[part]
            kept = layout.place[own] >= 0
            self._rows[k] = [tensor(each[kept]) for each in (row, step, part, place[own])]
        self._free = ~torch.stack(
            [own[self.unknowns] for own in solver.stepper.fixed[: self.steps]]
        )
        self._faces = []
        for group in face_groups(system, np.unique(faces[2]), place, layout.device):
            row, step, face, sign = (own[np.isin(faces[2], group.faces)] for own in faces)
            order = group.faces.argsort()
            face = order[group.faces[order].searchsorted(face)]
            parts = {
                k: [tensor(own[step == k]) for own in (row, face, sign[:, None])]
                for k in np.unique(step).tolist()
            }
            self._faces.append((group, parts))
        self._place_levels(levels, place)

    def _place_levels(self, levels: Levels, place: np.ndarray) -> None:
        cells, tensor, count = (
            self._solver.system.cells,
            self._solver.layout.tensor,
            len(levels.rows),
        )
        exists = cells.active[levels.cells]
        if (lost := np.bincount(levels.readings, exists[:, 0], count) == 0).any():
            raise InputError(
                f"{self._labels[levels.rows[lost.argmax()]]} lies in a cell that is inactive, or "
                "dry from the start. Move or remove it."
            )
        # Where every layer of a screen is dry, its lowest is read.
        order = np.lexsort((np.nan_to_num(levels.screens[:, 0]), ~exists[:, 0], levels.readings))
        lowest = np.zeros(len(exists), bool)
        lowest[order[np.unique(levels.readings[order], return_index=True)[1]]] = True
        floors = np.where(cells.convertible, cells.bottom, -np.inf)[levels.cells]
        self._levels: Any = Levels._make(map(tensor, levels))
        self._places, self._lowest = tensor(place[levels.cells]), tensor(lowest[:, None])
        self._floors = tensor(np.where(exists, floors, np.inf)[..., None])
        self._is_point = tensor(np.isnan(levels.screens[:, :1]))

    def _heads(self, states: Tensor, solution: Solution) -> Tensor:
        """`(reading, member)`."""
        levels = self._levels
        values = states[levels.states[levels.readings, None], self._places]
        wet = values >= self._floors
        weights = levels.weights[..., None] * wet * wet[:, :1]
        weights[:, 3] *= ~levels.diagonal[:, None] | (weights[:, 1:3] > 0).any(1)
        weights[:, 0].masked_fill_(~wet[:, 0], 1)
        heads = (weights * values).sum(1) / weights.sum(1)
        low, high = levels.screens.nan_to_num().T[..., None]
        high = torch.where(self._floors[:, 0].isinf(), high, high.minimum(values[:, 0]))
        passing = (high - low).clamp_min(0) / solution.resistivity[0, levels.cells[:, 0]]
        shares = torch.where(self._is_point, 1.0, passing) * wet[:, 0]
        zero = heads.new_zeros(len(levels.rows), heads.shape[1])
        dry = (zero.index_add(0, levels.readings, shares) == 0) & (solution.failed == 0)
        if not self._warned and dry.any():
            self._warned, label = True, self._labels[int(levels.rows[dry.any(1)][0])]
            warnings.warn(
                f"{label} is dry in some runs. Its reading is then the head in that cell, which "
                "lies below the cell or the screen.",
                GeoinvWarning,
                stacklevel=2,
            )
        shares = shares + (dry[levels.readings] & self._lowest)
        return zero.index_add(0, levels.readings, shares * heads) / zero.index_add(
            0, levels.readings, shares
        )

    def read(self, solution: Solution) -> Tensor:
        """`(observation, member)`."""
        heads, levels, system = solution.heads, self._levels, self._solver.system
        start = self._solver.layout.start[self.unknowns].expand_as(heads[:1])
        values = heads.new_zeros(len(self._labels), heads.shape[2])
        readings = self._heads(torch.cat([start, heads]), solution)
        values = values.index_add(0, levels.rows, levels.shares[:, None] * readings)
        for k, (rows, steps, parts, places) in self._rows.items():
            law, own = KINDS[system.stresses[k].kind].law, solution.values[k][:, parts]
            flows = row_flows(law, own, heads[steps, places])
            values = values.index_add(0, rows, flows * self._free[steps, places])
        for group, by_step in self._faces:
            coefficients = group.coefficients(solution.resistivity, solution.barriers)
            for step, (rows, faces, signs) in by_step.items():
                flows = group.flows(coefficients, heads[step][group.ends], heads[step])
                values = values.index_add(0, rows, flows[faces] * signs)
        return values.masked_fill(solution.failed != 0, torch.nan)
