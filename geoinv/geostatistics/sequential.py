"""Sequential Gaussian simulation along one path that all members share.

A node's kriging weights are then the same for every member, and the simulation is one sparse
triangular solve: `value = weights · earlier values + spread × noise`. Nodes are in path order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.geostatistics.system import cholesky

_NODES_PER_SOLVE, _QUERIES_PER_BLOCK = 128, 2**15


def nearest_earlier(
    places: np.ndarray, count: int, first: int = 0, radius: float = np.inf
) -> np.ndarray:
    """For each node from `first` on, the `count` nearest before it; -1 where there are fewer."""
    from scipy.spatial import KDTree

    found, start = np.full((len(places) - first, count), -1), first
    while start < len(places):
        # At least two in three of the tree's nodes come earlier, so a short query mostly does.
        stop = min(len(places), max(start + start // 2, start + 16))
        tree = KDTree(places[:stop])
        for low in range(start, stop, _QUERIES_PER_BLOCK):
            nodes, asked = np.arange(low, min(stop, low + _QUERIES_PER_BLOCK)), 2 * count
            while len(nodes):
                near = tree.query(places[nodes], asked, distance_upper_bound=radius)[1]
                earlier = near < nodes[:, None]
                order = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
                found[nodes - first] = np.take_along_axis(np.where(earlier, near, -1), order, 1)
                nodes, asked = nodes[(earlier.sum(1) < count) & (near[:, -1] < stop)], 2 * asked
        start = stop
    return found


@dataclass(frozen=True)
class Conditionals:
    """Each simulated node's `neighbours` and their `weights`, `(node, neighbour)`, and `spread`."""

    neighbours: Tensor
    weights: Tensor
    spread: Tensor

    @classmethod
    def solve(
        cls, neighbours: Tensor, first: int, covariance: Callable[[Tensor], Tensor], block: int
    ) -> "Conditionals":
        """`covariance` takes sets of nodes, `(set, node)`, to their matrices, `block` at a time."""
        own = torch.arange(first, first + len(neighbours), device=neighbours.device)
        weights, spreads = [], []
        for nodes in torch.cat([neighbours, own[:, None]], dim=1).split(block):
            absent = nodes < 0
            matrix = covariance(nodes.clamp_min(0))
            matrix = matrix.masked_fill_(absent[:, None] | absent[..., None], 0)
            root = cholesky(matrix + absent.to(matrix.dtype).diag_embed())[0]
            solved = torch.linalg.solve_triangular(
                root[:, :-1, :-1], root[:, -1:, :-1], upper=False, left=False
            )
            weights.append(solved[:, 0])
            spreads.append(root[:, -1, -1].clone())
        return cls(neighbours.clamp_min(0), torch.cat(weights), torch.cat(spreads))

    def noise_of(self, values: Tensor) -> Tensor:
        """The noise from which `simulate` gives these values of all nodes, `(node, member)`."""
        expected = torch.nn.functional.embedding_bag(
            self.neighbours, values, per_sample_weights=self.weights, mode="sum"
        )
        return (values[-len(expected) :] - expected) / self.spread[:, None]

    def simulate(self, given: Tensor, noise: Tensor) -> Tensor:
        """From the first nodes' values `(node, member)`, and standard normal noise for the rest."""
        return _Simulation.apply(self, given, noise)

    def _coupling(self, part: slice, first: int) -> Tensor:
        """The strictly lower triangle that ties a run of nodes, from node `first`, to itself."""
        inside, weights = self.neighbours[part] - first, self.weights[part]
        coupling = weights.new_zeros(len(weights), len(weights))
        return coupling.scatter_add_(1, inside.clamp_min(0), -weights * (inside >= 0))

    def substitute(self, given: Tensor, noise: Tensor) -> Tensor:
        """`simulate`, outside autograd."""
        values = torch.cat([given, torch.zeros_like(noise)])
        for start in range(0, len(noise), _NODES_PER_SOLVE):
            part = slice(start, start + _NODES_PER_SOLVE)
            neighbours, weights, offset = self.neighbours[part], self.weights[part], len(given)
            right = self.spread[part, None] * noise[part] + torch.nn.functional.embedding_bag(
                neighbours, values, per_sample_weights=weights, mode="sum"
            )
            values[offset:][part] = torch.linalg.solve_triangular(
                self._coupling(part, offset + start), right, upper=False, unitriangular=True
            )
        return values[len(given) :]

    def substitute_transposed(self, loads: Tensor, first: int) -> tuple[Tensor, Tensor]:
        """The adjoint: from a gradient in the simulated nodes to those in `given` and `noise`."""
        loads, solved = torch.nn.functional.pad(loads, (0, 0, first, 0)), []
        for start in reversed(range(0, len(self.spread), _NODES_PER_SOLVE)):
            part = slice(start, start + _NODES_PER_SOLVE)
            coupling = self._coupling(part, first + start)
            right = loads.narrow(0, first + start, len(coupling))
            own = torch.linalg.solve_triangular(coupling.T, right, upper=True, unitriangular=True)
            passed = (self.weights[part, :, None] * own[:, None]).reshape(-1, own.shape[1])
            loads.index_add_(0, self.neighbours[part].flatten(), passed)
            solved.append(own)
        return loads.narrow(0, 0, first), self.spread[:, None] * torch.cat(solved[::-1])


class _Simulation(torch.autograd.Function):
    """Autograd would keep a copy of all values for each run of nodes; the adjoint needs none."""

    @staticmethod
    def forward(ctx: Any, conditionals: Conditionals, given: Tensor, noise: Tensor) -> Tensor:
        ctx.conditionals, ctx.first = conditionals, len(given)
        return conditionals.substitute(given, noise)

    @staticmethod
    def backward(ctx: Any, loads: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.conditionals.substitute_transposed(loads, ctx.first)
