"""Sequential Gaussian simulation along one path that all members share.

A node's kriging weights are then the same for every member, and the simulation is one sparse
triangular solve: `value = weights · earlier values + std × noise`. A member is one realisation.
A node is a place with a value, and nodes are numbered along the path: first those whose values are
known, and then those that are simulated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.geostatistics.system import cholesky

_NODES_PER_SOLVE = 128  # So many consecutive nodes are found by one dense triangular solve.
_QUERIES_PER_BLOCK = 2**15  # Limits the memory of the search for neighbours.


def nearest_earlier(
    places: np.ndarray, count: int, first: int = 0, radius: float = np.inf
) -> np.ndarray:
    """Return, for each node from `first` on, the `count` nearest nodes that come before it.

    `places` is `(node, axis)`. The result is `(node, neighbour)`, padded with -1 where fewer lie
    within `radius`.
    """
    from scipy.spatial import KDTree

    neighbours = np.full((len(places) - first, count), -1)
    start = first
    while start < len(places):
        # At least two in three of the tree's nodes come earlier, so a short query mostly suffices.
        stop = min(len(places), max(start + start // 2, start + 16))
        tree = KDTree(places[:stop])
        for block_start in range(start, stop, _QUERIES_PER_BLOCK):
            nodes = np.arange(block_start, min(stop, block_start + _QUERIES_PER_BLOCK))
            query_size = 2 * count
            while len(nodes):
                nearest = tree.query(places[nodes], query_size, distance_upper_bound=radius)[1]
                is_earlier = nearest < nodes[:, None]
                order = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
                candidates = np.where(is_earlier, nearest, -1)
                neighbours[nodes - first] = np.take_along_axis(candidates, order, 1)
                # The tree pads with the index `stop` once it has no more nodes within the radius.
                tree_has_more = nearest[:, -1] < stop
                nodes = nodes[(is_earlier.sum(1) < count) & tree_has_more]
                query_size *= 2
        start = stop
    return neighbours


@dataclass(frozen=True)
class Conditionals:
    """The distribution of each simulated node, given its neighbours earlier on the path.

    Attributes:
        neighbours: their indices among all nodes, `(simulated node, neighbour)`.
        weights: their simple kriging weights, in the same shape; 0 for padding.
        std: the kriging standard deviation, `(simulated node,)`.
    """

    neighbours: Tensor
    weights: Tensor
    std: Tensor

    @classmethod
    def solve(
        cls, neighbours: Tensor, first: int, covariance: Callable[[Tensor], Tensor], block: int
    ) -> "Conditionals":
        """Solve the kriging system of every simulated node.

        Args:
            neighbours: as `nearest_earlier` gives them.
            first: the index of the first simulated node, which is the number of known ones.
            covariance: maps sets of nodes, `(set, node)`, to matrices `(set, node, node)`.
            block: how many systems to solve at once.
        """
        simulated = torch.arange(first, first + len(neighbours), device=neighbours.device)
        weights = []
        stds = []
        # With the node after its neighbours, the factor's last row gives the weights and the std.
        for nodes in torch.cat([neighbours, simulated[:, None]], dim=1).split(block):
            absent = nodes < 0
            matrix = covariance(nodes.clamp_min(0))
            matrix = matrix.masked_fill_(absent[:, None] | absent[..., None], 0)
            root = cholesky(matrix + absent.to(matrix.dtype).diag_embed())[0]
            solved = torch.linalg.solve_triangular(
                root[:, :-1, :-1], root[:, -1:, :-1], upper=False, left=False
            )
            weights.append(solved[:, 0])
            stds.append(root[:, -1, -1].clone())
        return cls(neighbours.clamp_min(0), torch.cat(weights), torch.cat(stds))

    def noise_of(self, values: Tensor) -> Tensor:
        """Return the noise with which `simulate` gives `values`, `(node, member)` of all nodes."""
        kriged = torch.nn.functional.embedding_bag(
            self.neighbours, values, per_sample_weights=self.weights, mode="sum"
        )
        return (values[-len(kriged) :] - kriged) / self.std[:, None]

    def simulate(self, known: Tensor, noise: Tensor) -> Tensor:
        """Return the values `(simulated node, member)`, through which autograd can pass.

        `known` holds the first nodes' values, `(known node, member)`, and `noise` is standard
        normal in the shape of the result.
        """
        return _Simulation.apply(self, known, noise)

    def _coupling(self, block: slice, first: int) -> Tensor:
        """Return minus the weights among a block of nodes, as a strictly lower triangle.

        `first` is the index, among all nodes, at which the block starts.
        """
        index_in_block = self.neighbours[block] - first
        weights = self.weights[block]
        coupling = weights.new_zeros(len(weights), len(weights))
        entries = -weights * (index_in_block >= 0)
        return coupling.scatter_add_(1, index_in_block.clamp_min(0), entries)

    def substitute(self, known: Tensor, noise: Tensor) -> Tensor:
        """Do the work of `simulate` by forward substitution, outside autograd."""
        first = len(known)
        values = torch.cat([known, torch.zeros_like(noise)])
        for start in range(0, len(noise), _NODES_PER_SOLVE):
            block = slice(start, start + _NODES_PER_SOLVE)
            # The block's values are still zero, so this sums only over nodes before the block.
            from_earlier = torch.nn.functional.embedding_bag(
                self.neighbours[block], values, per_sample_weights=self.weights[block], mode="sum"
            )
            right = self.std[block, None] * noise[block] + from_earlier
            values[first:][block] = torch.linalg.solve_triangular(
                self._coupling(block, first + start), right, upper=False, unitriangular=True
            )
        return values[first:]

    def substitute_transposed(self, gradient: Tensor, first: int) -> tuple[Tensor, Tensor]:
        """Apply the adjoint of `substitute`, which had `first` known nodes.

        From a gradient by the simulated values, return those by `known` and by `noise`.
        """
        gradient = torch.nn.functional.pad(gradient, (0, 0, first, 0))
        adjoints = []
        for start in reversed(range(0, len(self.std), _NODES_PER_SOLVE)):
            block = slice(start, start + _NODES_PER_SOLVE)
            coupling = self._coupling(block, first + start)
            right = gradient.narrow(0, first + start, len(coupling))
            adjoint = torch.linalg.solve_triangular(
                coupling.T, right, upper=True, unitriangular=True
            )
            to_neighbours = self.weights[block, :, None] * adjoint[:, None]
            to_neighbours = to_neighbours.reshape(-1, adjoint.shape[1])
            gradient.index_add_(0, self.neighbours[block].flatten(), to_neighbours)
            adjoints.append(adjoint)
        return gradient.narrow(0, 0, first), self.std[:, None] * torch.cat(adjoints[::-1])


class _Simulation(torch.autograd.Function):
    """The simulation with its adjoint, since autograd would copy all values for each block."""

    @staticmethod
    def forward(ctx: Any, conditionals: Conditionals, known: Tensor, noise: Tensor) -> Tensor:
        ctx.conditionals = conditionals
        ctx.first = len(known)
        return conditionals.substitute(known, noise)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.conditionals.substitute_transposed(gradient, ctx.first)
