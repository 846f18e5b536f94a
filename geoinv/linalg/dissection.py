"""Nested dissection: an order of elimination that keeps the factor of a sparse matrix small.

The free cells, those whose values are unknown, are cut in two by a thin separator, and each half
is cut again, which makes a binary tree. All members of an ensemble share the pattern, so this is
done once. Each node of the tree owns some unknowns, its "pivots". Its "front" is those pivots
followed by the later unknowns that they couple to. While the tree is built, nodes have "heap
numbers": the root is 1, and node n has the children 2n and 2n + 1.

Cuts may run diagonally, which on a five- or seven-point stencil separates as well as a straight
cut and roughly halves the fill.
"""

import itertools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Dissection:
    """The elimination tree of a sparse matrix, and the pattern of each node's front.

    Nodes and unknowns are numbered in elimination order, children before parents.

    Attributes:
        cells: the flat index of each unknown's grid cell; a well's index follows the cells.
        depth, parent: of each node; the root's parent is -1.
        pivot_start, front_start: `(node + 1,)` ranges in the unknowns and in `front`.
        front: the unknowns of every front, ascending within each.
        in_parent: for each non-pivot entry of `front`, its place in the parent's front.
        coupling_start: `(node + 1,)` ranges in `couplings`.
        couplings: `(coupling, 3)` the index of a face, and the row and column of the front that
            it fills.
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
    """Estimate the entries of the factor for the bool `(z, y, x)` cells, without dissecting them.

    They grow with the number of cells, and with the aquifer's thickness along its thinnest axis.
    """
    thickness = min(int(free.any(axes).sum()) for axes in ((1, 2), (0, 2), (0, 1)))
    return int(free.sum()) * (18 + 10 * thickness)


def _owners(points: np.ndarray, leaf_size: int) -> np.ndarray:
    """Return the heap number of the node that owns each cell, from their indices `(cell, 3)`.

    Each round cuts every region of more than `leaf_size` cells by a plane through its centroid.
    The cells on the plane stay with the region's node, and the others go to its two children.
    """
    components = [(0, 1, -1) if extent else (0,) for extent in np.ptp(points, axis=0)]
    # Of two opposite normals, only the positive one is tried.
    positive = [normal for normal in itertools.product(*components) if normal > (0, 0, 0)]
    normals = np.array(positive or [(0, 0, 1)])
    heights = normals @ points.T
    owner = np.ones(len(points), np.int64)
    unsettled = np.arange(len(points))
    while len(unsettled):
        _, region, size = np.unique(owner[unsettled], return_inverse=True, return_counts=True)
        best_cost = np.full(len(size), np.inf)
        side = np.zeros(len(unsettled), np.int64)
        for height in heights[:, unsettled]:
            plane = np.floor(np.bincount(region, height) / size + 0.5)
            trial_side = np.sign(height - plane[region])
            below = np.bincount(region, trial_side == -1)
            above = np.bincount(region, trial_side == 1)
            with np.errstate(divide="ignore"):  # A good cut is small, and its sides are even.
                cost = (size - below - above + 0.01) / (below * above)
            better = (cost < best_cost) & (size > leaf_size)
            best_cost = np.where(better, cost, best_cost)
            side = np.where(better[region], trial_side, side)
        unsettled, side = unsettled[side != 0], side[side != 0]
        owner[unsettled] = 2 * owner[unsettled] + (side > 0)
    return owner


def _starts(groups: np.ndarray, count: int) -> np.ndarray:
    """Return where each of `count` groups starts among items sorted by group, and then the end."""
    return np.concatenate([[0], np.bincount(groups, minlength=count).cumsum()])


def _common_ancestor(nodes: np.ndarray) -> int:
    """Return the deepest node whose subtree holds all these nodes, by heap numbers."""
    ancestors = set(nodes.tolist())
    while len(ancestors) > 1:
        deepest = max(ancestors)
        ancestors.remove(deepest)
        ancestors.add(deepest >> 1)
    return ancestors.pop()


def dissect(free: np.ndarray, face_cells: np.ndarray, leaf_size: int, wells: int = 0) -> Dissection:
    """Return the nested dissection of a rectangular grid.

    Args:
        free: bool `(z, y, x)`, the cells whose values are unknown.
        face_cells: `(face, 2)`, the flat indices of the two cells that each face joins.
        leaf_size: a region of at most so many cells is not cut.
        wells: how many wells are unknowns too. Their indices follow the grid's cells, and stand
            second in the faces that join them to their cells.
    """
    owner = _owners(np.argwhere(free), leaf_size)
    cells = np.flatnonzero(free)
    for well in range(free.size, free.size + wells):
        screened = cells.searchsorted(face_cells[face_cells[:, 1] == well, 0])
        owner = np.append(owner, _common_ancestor(owner[screened]))
        cells = np.append(cells, well)
    return tree_of(owner, cells, face_cells, free.size)


def _number_nodes(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the nodes in elimination order, given the heap number of each cell's owner.

    Return the node of each cell, and the depth and the parent of each node.
    """
    height = int(owner.max()).bit_length()
    # The owners and all their ancestors, some of which may own no cell.
    heap = np.unique(np.concatenate([np.unique(owner) >> levels for levels in range(height)]))
    heap = heap[heap > 0]
    depth = np.frexp(heap)[1] - 1
    # Sorting by where each subtree ends, deepest first, puts children before their parents.
    order = np.lexsort((-depth, (heap + 1) << (height - depth)))
    rank = order.argsort()
    depth = depth[order]
    parent = np.where(depth > 0, rank[heap.searchsorted(heap[order] >> 1)], -1)
    return rank[heap.searchsorted(owner)], depth, parent


def _front_keys(
    node: np.ndarray, parent: np.ndarray, earlier: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """Return the entries of all fronts, as sorted keys `node × number of unknowns + unknown`.

    `node` is the owner of each unknown, and `earlier` and `later` are the unknowns of each face.
    An unknown belongs to every front on the way from an earlier neighbour's node up to its owner.
    """
    count = len(node)
    keys = [node * count + np.arange(count)]
    climbing = node[earlier] * count + later
    while len(climbing):
        nodes, unknowns = np.divmod(np.unique(climbing), count)
        below_owner = nodes != node[unknowns]
        nodes, unknowns = nodes[below_owner], unknowns[below_owner]
        keys.append(nodes * count + unknowns)
        climbing = parent[nodes] * count + unknowns
    return np.unique(np.concatenate(keys))


def tree_of(
    owner: np.ndarray, cells: np.ndarray, face_cells: np.ndarray, cell_count: int
) -> Dissection:
    """Build a `Dissection` from the heap number of the node that owns each of the `cells`.

    `face_cells`, `(face, 2)`, may also join cells that are not unknowns, of `cell_count` in all.
    """
    node, depth, parent = _number_nodes(owner)
    cells = cells[node.argsort(kind="stable")]
    node = np.sort(node)

    count = len(cells)
    unknown_of_cell = np.full(max(cell_count, face_cells.max(initial=0) + 1), -1)
    unknown_of_cell[cells] = np.arange(count)
    faces = np.flatnonzero((unknown_of_cell[face_cells] >= 0).all(1))
    earlier, later = np.sort(unknown_of_cell[face_cells[faces]], axis=1).T

    keys = _front_keys(node, parent, earlier, later)
    node_of_entry, front = np.divmod(keys, count)
    front_start = _starts(node_of_entry, len(parent))

    def place_in_front(nodes: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return keys.searchsorted(nodes * count + unknowns) - front_start[nodes]

    # A face enters the front in which the earlier of its two unknowns is eliminated.
    node_of_face = node[earlier]
    rows = place_in_front(node_of_face, later)
    columns = place_in_front(node_of_face, earlier)
    couplings = np.column_stack([faces, rows, columns])
    return Dissection(
        cells=cells,
        depth=depth,
        parent=parent,
        pivot_start=_starts(node, len(parent)),
        front_start=front_start,
        front=front,
        in_parent=place_in_front(parent[node_of_entry], front),
        coupling_start=_starts(node_of_face, len(parent)),
        couplings=couplings[node_of_face.argsort(kind="stable")],
    )
