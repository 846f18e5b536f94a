"""What is the same for every member: the unknowns in their order of elimination."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.conductance import face_groups
from geoinv.forward.groundwater.newton.stresses import FIXED, KINDS, LEAKY
from geoinv.forward.groundwater.system import Mean, Storage, System
from geoinv.linalg.graph_dissection import dissect_graph, graph_of

_MOST_CELLS, _MOST_ENTRIES = 1_000_000, 60_000_000


def _too_large(cells: int) -> InputError:
    return InputError(
        f"The built-in solver cannot factor these {cells:,} active cells. Coarsen the grid, or use "
        "forward=modflow6."
    )


class Layout:
    """Tensors of cells are `(unknown, 1)`.

    Attributes:
        cells: the cell of each unknown.
        place: the unknown of each cell, and -1 for one that is inactive or numbered -1.
        faces: those between active cells.
        links: `(2, link)` unknowns, of all `groups` in turn.
        edges: `(edge, 2)` unknowns, each pair once and the earlier first.
        lowest: whether a cell can lose no water through its faces once it is dry.
        rows: for each stress, those in active cells; their unknowns; and each step's range in them.
    """

    def __init__(self, system: System, device: torch.device) -> None:
        cells, ends, ghosts = system.cells, system.faces.ends, system.ghosts
        self.system, self.device, active = system, device, np.flatnonzero(cells.active)
        if len(active) > _MOST_CELLS:
            raise _too_large(len(active))
        self.faces = np.flatnonzero(cells.active[ends].all(1))
        self.place = np.full(len(cells.active) + 1, -1)
        self.place[active] = np.arange(len(active))
        detours = [np.column_stack([own, ghosts.cells]) for own in ends[ghosts.faces].T]
        pairs = np.sort(self.place[np.concatenate([ends, *detours])])
        pairs = pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < pairs[:, 1])]
        edges = np.column_stack(np.divmod(np.unique(pairs @ [len(active), 1]), len(active)))
        tree = dissect_graph(edges, len(active))
        if tree.factor_sizes.sum() > _MOST_ENTRIES:
            raise _too_large(len(active))
        self.cells, self.tree = active[tree.cells], replace(tree, cells=np.arange(len(active)))
        self.place[self.cells] = np.arange(len(active))
        self.edges = np.sort(self.place[active][edges])
        self.groups = face_groups(system, self.faces, self.place, device)
        none = self.tensor(np.empty((2, 0), np.int64))
        self.links = torch.cat([none, *(group.links for group in self.groups)], dim=1)
        self.rows: list[tuple[Tensor, Tensor, np.ndarray]] = []
        for stress in system.stresses:
            kept = np.flatnonzero(self.place[stress.cells] >= 0)
            unknowns = self.tensor(self.place[stress.cells[kept]])
            self.rows.append((self.tensor(kept), unknowns, kept.searchsorted(stress.spans)))
        own = cells.take(self.cells)
        self.bottom, self.thickness, self.area, self.start = (
            self.tensor(values[:, None].astype(float))
            for values in (own.bottom, own.top - own.bottom, own.area, own.start)
        )
        self.convertible, self.must_stay_wet, self.storage = (
            self.tensor(values[:, None])
            for values in (own.convertible, own.must_stay_wet, own.storage.astype(np.int64))
        )
        self.yields = self.storage != Storage.CONFINED
        upright = self.faces[system.faces.mean[self.faces] == Mean.VERTICAL]
        drains = np.isin(self.cells, ends[upright, 0])
        self.lowest = self.tensor((own.must_stay_wet | own.convertible & ~drains)[:, None])
        self._check_steady_states()

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    @cached_property
    def _pieces(self) -> np.ndarray:
        return connected_components(graph_of(self.edges, len(self.cells)), directed=False)[1]

    def _check_steady_states(self) -> None:
        """Cells that nothing holds stay as they are, if they are level and have no stress."""
        system, pieces = self.system, self._pieces
        start = system.cells.start[self.cells]
        uneven = pieces[start != start[np.unique(pieces, return_index=True)[1]][pieces]]
        for step in np.flatnonzero(system.steady):
            held, stressed = np.zeros((2, pieces.max() + 1), bool)
            stressed[uneven] = True
            for stress in system.stresses:
                unknowns = self.place[stress.cells[slice(*stress.spans[step])]]
                holds = KINDS[stress.kind].law in (LEAKY, FIXED)
                (held if holds else stressed)[pieces[unknowns[unknowns >= 0]]] = True
            if (loose := (stressed & ~held)[pieces]).any():
                raise InputError(
                    f"Time step {step + 1} has no single steady state: {loose.sum()} cell(s) are "
                    "joined to no fixed head, general head, river, drain or evapotranspiration. "
                    "Give them one, or make them inactive."
                )
