"""Nested dissection of the free cells, analysed once because all members share the pattern.

Each node of the tree owns some unknowns, its pivots. Its front is those pivots followed by the
later unknowns that they couple to. Cuts may run diagonally, which on a five- or seven-point
stencil separates as well as a straight cut and roughly halves the fill.
"""

import itertools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Dissection:
    """Nodes are in elimination order, children before parents.

    Attributes:
        cells: the grid cell, or the well's place, of each unknown.
        depth, parent: of each node; the root's parent is -1.
        pivot_start, front_start: `(node + 1,)` ranges in the unknowns and in `front`.
        front: the unknowns of every front, ascending within each.
        in_parent: for each non-pivot entry of `front`, its place in the parent's front.
        coupling_start: `(node + 1,)` ranges in `couplings`.
        couplings: `(coupling, 3)` a face, and the row and column of the front that it fills.
    """

    cells: np.ndarray
    depth: np.ndarray
    parent: np.ndarray
    pivot_start: np.ndarray
    front_start: np.ndarray
    front: np.ndarray
    in_parent: np.ndarray
    coupling_start: np.ndarray
    couplings: np.ndarray

    @property
    def factor_sizes(self) -> np.ndarray:
        """How many entries of the factor each node has."""
        pivots, sizes = np.diff(self.pivot_start), np.diff(self.front_start)
        return pivots * sizes - pivots * (pivots - 1) // 2


def factor_entries(free: np.ndarray) -> int:
    """Roughly: they grow with the cells and with the aquifer's thickness."""
    thickness = min(int(free.any(axes).sum()) for axes in ((1, 2), (0, 2), (0, 1)))
    return int(free.sum()) * (18 + 10 * thickness)


def _owners(points: np.ndarray, leaf_size: int) -> np.ndarray:
    """The node that owns each point, numbered as in a heap: node n has children 2n and 2n + 1."""
    spans = [(0, 1, -1) if extent else (0,) for extent in np.ptp(points, axis=0)]
    normals = np.array([n for n in itertools.product(*spans) if n > (0, 0, 0)] or [(0, 0, 1)])
    heights = normals @ points.T
    owner, waiting = np.ones(len(points), np.int64), np.arange(len(points))
    while len(waiting):
        _, region, size = np.unique(owner[waiting], return_inverse=True, return_counts=True)
        best, side = np.full(len(size), np.inf), np.zeros(len(waiting), np.int64)
        for height in heights[:, waiting]:
            trial = np.sign(height - np.floor(np.bincount(region, height) / size + 0.5)[region])
            below, above = (np.bincount(region, trial == s) for s in (-1, 1))
            with np.errstate(divide="ignore"):
                cost = (size - below - above + 0.01) / (below * above)
            better = (cost < best) & (size > leaf_size)
            best, side = np.where(better, cost, best), np.where(better[region], trial, side)
        waiting, side = waiting[side != 0], side[side != 0]
        owner[waiting] = 2 * owner[waiting] + (side > 0)
    return owner


def _starts(groups: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([[0], np.bincount(groups, minlength=count).cumsum()])


def _common_ancestor(nodes: np.ndarray) -> int:
    found = set(nodes.tolist())
    while len(found) > 1:
        found = found - {max(found)} | {max(found) >> 1}
    return found.pop()


def dissect(free: np.ndarray, face_cells: np.ndarray, leaf_size: int, wells: int = 0) -> Dissection:
    """`free` is bool `(z, y, x)`, and `face_cells` the `(face, 2)` places that each face joins.

    The first places after the cells are `wells`, which are unknowns too and end their faces.
    """
    owner, cells = _owners(np.argwhere(free), leaf_size), np.flatnonzero(free)
    for well in range(free.size, free.size + wells):
        joined = cells.searchsorted(face_cells[face_cells[:, 1] == well, 0])
        owner, cells = np.append(owner, _common_ancestor(owner[joined])), np.append(cells, well)
    return tree_of(owner, cells, face_cells, free.size)


def tree_of(
    owner: np.ndarray, cells: np.ndarray, face_cells: np.ndarray, places: int
) -> Dissection:
    """From the node that owns each of the `cells`, numbered as in a heap."""
    height = int(owner.max()).bit_length()
    heap = np.unique(np.concatenate([np.unique(owner) >> k for k in range(height)]))
    heap = heap[heap > 0]
    depth = np.frexp(heap)[1] - 1
    order = np.lexsort((-depth, (heap + 1) << (height - depth)))
    rank, depth = order.argsort(), depth[order]
    parent = np.where(depth > 0, rank[heap.searchsorted(heap[order] >> 1)], -1)
    node = rank[heap.searchsorted(owner)]
    cells, node = cells[node.argsort(kind="stable")], np.sort(node)

    count = len(cells)
    unknown = np.full(max(places, face_cells.max(initial=0) + 1), -1)
    unknown[cells] = np.arange(count)
    faces = np.flatnonzero((unknown[face_cells] >= 0).all(1))
    earlier, later = np.sort(unknown[face_cells[faces]], axis=1).T

    # An unknown belongs to every front on the way from a neighbour's node up to its own.
    keys, climbing = [node * count + np.arange(count)], node[earlier] * count + later
    while len(climbing):
        at, member = np.divmod(np.unique(climbing), count)
        at, member = at[at != node[member]], member[at != node[member]]
        keys.append(at * count + member)
        climbing = parent[at] * count + member
    entries = np.unique(np.concatenate(keys))
    entry_node, front = np.divmod(entries, count)
    front_start = _starts(entry_node, len(heap))

    def place(at: np.ndarray, member: np.ndarray) -> np.ndarray:
        return entries.searchsorted(at * count + member) - front_start[at]

    at = node[earlier]
    couplings = np.column_stack([faces, place(at, later), place(at, earlier)])
    return Dissection(
        cells,
        depth,
        parent,
        _starts(node, len(heap)),
        front_start,
        front,
        place(parent[entry_node], front),
        _starts(at, len(heap)),
        couplings[at.argsort(kind="stable")],
    )
