"""The unknowns of Newton's method and the pattern of its matrix, which all members share.

The *unknowns* are the system's active nodes, in the order in which a sparse factorisation
eliminates them. A *link* is a pair of unknowns between which water flows.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.conductance import face_groups
from geoinv.forward.groundwater.mesh import Mean
from geoinv.forward.groundwater.storage import CellShapes
from geoinv.forward.groundwater.system import System
from geoinv.linalg.graph_dissection import dissect_graph, graph_of

_MOST_UNKNOWNS = 1_000_000
_MOST_FACTOR_ENTRIES = 60_000_000


def _too_large(cells: int) -> InputError:
    return InputError(
        f"The built-in solver cannot factor these {cells:,} active cells. Coarsen the grid, or use "
        "forward=modflow6."
    )


def _connections(system: System) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return, by index, the connections of each term whose water comes from other nodes.

    They are its distinct pairs `(pair, 2)` of other node and node, and each row's pair.
    """
    by_term = {}
    for index, term in enumerate(system.terms):
        if term.others is not None:
            rows = system.active_rows(term)
            ends = np.column_stack([term.others, term.nodes])[rows]
            pair_of_row = np.zeros(len(rows), int)
            pairs, which = np.unique(ends, axis=0, return_inverse=True)
            pair_of_row[rows] = which.ravel()
            by_term[index] = pairs, pair_of_row
    return by_term


class Layout:
    """A system's unknowns and links on one device. Tensors of unknowns are `(unknown, 1)`.

    Attributes:
        nodes: the node of each unknown.
        unknown: that of each node, and -1 for one that is inactive or is itself -1.
        tree: the nested dissection that orders them.
        edges: `(edge, 2)` unknowns that the matrix couples, each pair once and the earlier first.
        groups: the faces between active cells.
        links: `(2, link)`, of all those groups in turn, and then of the packages' connections.
        term_links: by the index of a term with connections, the link of each of its rows.
        shapes: the unknowns' bottoms, thicknesses and kinds of storage.
        is_cell, must_stay_wet: bool, as in the mesh.
        is_lowest: whether an unknown can lose no water through its faces once it is dry.
    """

    def __init__(self, system: System, device: torch.device) -> None:
        self.device = device
        mesh, active = system.mesh, np.flatnonzero(system.active)
        if len(active) > _MOST_UNKNOWNS:
            raise _too_large(len(active))
        connections = _connections(system)
        self._order_unknowns(system, active, [pairs for pairs, _ in connections.values()])

        faces = np.flatnonzero(mesh.active[mesh.faces.ends].all(1))
        self.groups = face_groups(system, faces, self.unknown, device)
        links = [self.tensor(np.empty((2, 0), np.int64)), *(group.links for group in self.groups)]
        self.term_links = {}
        for index, (pairs, pair_of_row) in connections.items():
            self.term_links[index] = sum(each.shape[1] for each in links) + pair_of_row
            links.append(self.tensor(self.unknown[pairs].T))
        self.links = torch.cat(links, dim=1)

        nodes = system.nodes.take(self.nodes)
        self.shapes = CellShapes(nodes, device)
        self.is_cell = self.tensor(self.nodes[:, None] < mesh.size)
        self.must_stay_wet = self.tensor(nodes.must_stay_wet[:, None])
        vertical = faces[mesh.faces.mean[faces] == Mean.VERTICAL]
        drains_down = np.isin(self.nodes, mesh.faces.ends[vertical, 0])
        self.is_lowest = self.tensor(
            (nodes.must_stay_wet | nodes.convertible & ~drains_down)[:, None]
        )

    def _order_unknowns(
        self, system: System, active: np.ndarray, connections: list[np.ndarray]
    ) -> None:
        """Number the `active` nodes by nested dissection of the graph that joins them."""
        count, ends, ghosts = len(active), system.mesh.faces.ends, system.mesh.ghosts
        self.unknown = np.full(len(system.active), -1)
        self.unknown[active] = np.arange(count)
        detours = [np.column_stack([side, ghosts.cells]) for side in ends[ghosts.faces].T]
        pairs = np.sort(self.unknown[np.concatenate([ends, *detours, *connections])])
        pairs = pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < pairs[:, 1])]
        edges = np.column_stack(np.divmod(np.unique(pairs @ [count, 1]), count))
        tree = dissect_graph(edges, count)
        if tree.factor_sizes.sum() > _MOST_FACTOR_ENTRIES:
            raise _too_large(count)
        self.nodes = active[tree.cells]
        self.tree = replace(tree, cells=np.arange(count))
        self.unknown[self.nodes] = np.arange(count)
        self.edges = np.sort(self.unknown[active][edges])

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), device=self.device)

    @cached_property
    def pieces(self) -> np.ndarray:
        """Return the number of the connected piece of the model that each unknown lies in."""
        return connected_components(graph_of(self.edges, len(self.nodes)), directed=False)[1]
