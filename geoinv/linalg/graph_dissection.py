"""Nested dissection of any graph, which need have no coordinates.

A region is cut along a front of a breadth-first search from one of its far ends. On a grid those
fronts run diagonally, which gives the least fill.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from geoinv.linalg.dissection import Dissection, tree_of

_LEAF, _DEEPEST, _SMALLEST_SIDE = 2, 60, 0.2


def graph_of(edges: np.ndarray, count: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (count, count))


def _least(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The place of each group's least value."""
    order = np.lexsort((values, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]


def _fronts(graph: sparse.csr_matrix, region: np.ndarray) -> np.ndarray:
    """Numbered on through the pieces of each region, with an empty front between two pieces."""
    piece = csgraph.connected_components(graph, directed=False)[1]
    steps = np.zeros(len(piece))
    for _ in range(3):
        starts = _least(piece, -steps)
        steps = csgraph.dijkstra(graph, False, starts, unweighted=True, min_only=True)
    last = _least(piece, -steps)
    order, room = np.argsort(region[last], kind="stable"), steps[last].astype(int) + 2
    first = np.empty_like(room)
    first[order] = room[order].cumsum() - room[order]
    return first[piece] + steps.astype(int)


def _sides(graph: sparse.csr_matrix, region: np.ndarray) -> np.ndarray:
    """-1 or 1 for the two sides of each region's cut, and 0 in the cut and in small regions."""
    front, sizes = _fronts(graph, region), np.bincount(region)
    counts, of_front = np.bincount(front), np.zeros(front.max() + 1, int)
    of_front[front] = region
    of_front = np.maximum.accumulate(of_front)
    below = counts.cumsum() - counts - (sizes.cumsum() - sizes)[of_front]
    above = sizes[of_front] - below - counts
    lopsided = np.maximum(0, _SMALLEST_SIDE * sizes[of_front] - np.minimum(below, above))
    cost = (counts + 0.5) / ((below + 0.5) * (above + 0.5)) + 10 * lopsided
    return np.sign(front - _least(of_front, cost)[region]) * (sizes[region] > _LEAF)


def dissect_graph(edges: np.ndarray, count: int) -> Dissection:
    """`edges` `(edge, 2)` join `count` cells, and none is there twice."""
    owner, waiting, graph = np.ones(count, np.int64), np.arange(count), graph_of(edges, count)
    for _ in range(_DEEPEST):
        if not len(waiting):
            break
        side = _sides(graph, np.unique(owner[waiting], return_inverse=True)[1])
        kept = np.flatnonzero(side)
        waiting, graph = waiting[kept], graph[kept][:, kept]
        owner[waiting] = 2 * owner[waiting] + (side[kept] > 0)
    return tree_of(owner, np.arange(count), edges, count)
