"""Nested dissection of any graph of cells, such as an unstructured grid, without coordinates.

Nested dissection orders the unknowns so that a sparse factor stays small: it cuts the cells into
two regions by a thin separator, and cuts each region again. Here a cut is one "level" of a
breadth-first search, the cells at one distance from a far end of the region. On a grid those
levels run diagonally, which gives the least fill.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from geoinv.linalg.dissection import Dissection, tree_of

_LEAF_SIZE = 2  # A region of at most so many cells is not cut.
_MAX_DEPTH = 60  # Nodes are numbered as in a heap, and must fit in an int64.
_SMALLEST_SIDE = 0.2  # A cut that leaves a smaller share of its region on one side is penalised.


def graph_of(edges: np.ndarray, count: int) -> sparse.csr_matrix:
    """Return the adjacency matrix of `count` cells, with one entry for each of `(edge, 2)`."""
    return sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (count, count))


def _argmin_by_group(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of the least value in each group, in the order of the groups."""
    order = np.lexsort((values, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]


def _search_levels(graph: sparse.csr_matrix, region: np.ndarray) -> np.ndarray:
    """Return each cell's level in a breadth-first search from a far end of its connected piece.

    Levels are numbered on through all pieces, region by region. An empty level lies between two
    pieces, so that they can be parted at no cost.
    """
    piece = csgraph.connected_components(graph, directed=False)[1]
    distance = np.zeros(len(piece))
    for _ in range(3):  # Each search starts from the farthest cell of the one before.
        starts = _argmin_by_group(piece, -distance)
        distance = csgraph.dijkstra(
            graph, directed=False, indices=starts, unweighted=True, min_only=True
        )
    farthest = _argmin_by_group(piece, -distance)
    order = np.argsort(region[farthest], kind="stable")
    level_counts = distance[farthest].astype(int) + 2
    first_level = np.empty_like(level_counts)
    first_level[order] = level_counts[order].cumsum() - level_counts[order]
    return first_level[piece] + distance.astype(int)


def _sides_of_cuts(graph: sparse.csr_matrix, region: np.ndarray) -> np.ndarray:
    """Cut each region, and return each cell's side: -1 or 1, or 0 in a cut or a small region."""
    level = _search_levels(graph, region)
    region_sizes = np.bincount(region)
    level_sizes = np.bincount(level)
    region_of_level = np.zeros(level.max() + 1, int)
    region_of_level[level] = region
    region_of_level = np.maximum.accumulate(region_of_level)  # This fills in the empty levels.

    # For each level as the cut, count the cells of its region on either side.
    size = region_sizes[region_of_level]
    in_earlier_regions = (region_sizes.cumsum() - region_sizes)[region_of_level]
    below = level_sizes.cumsum() - level_sizes - in_earlier_regions
    above = size - below - level_sizes
    imbalance = np.maximum(0, _SMALLEST_SIDE * size - np.minimum(below, above))
    cost = (level_sizes + 0.5) / ((below + 0.5) * (above + 0.5)) + 10 * imbalance
    cut_level = _argmin_by_group(region_of_level, cost)
    return np.sign(level - cut_level[region]) * (region_sizes[region] > _LEAF_SIZE)


def dissect_graph(edges: np.ndarray, count: int) -> Dissection:
    """Return the nested dissection of `count` cells that distinct `edges`, `(edge, 2)`, join."""
    graph = graph_of(edges, count)
    owner = np.ones(count, np.int64)  # Each cell's node; node n has the children 2n and 2n + 1.
    unsettled = np.arange(count)
    for _ in range(_MAX_DEPTH):
        if not len(unsettled):
            break
        region = np.unique(owner[unsettled], return_inverse=True)[1]
        side = _sides_of_cuts(graph, region)
        off_cut = np.flatnonzero(side)
        unsettled = unsettled[off_cut]
        graph = graph[off_cut][:, off_cut]
        owner[unsettled] = 2 * owner[unsettled] + (side[off_cut] > 0)
    return tree_of(owner, np.arange(count), edges, count)
