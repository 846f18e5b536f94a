"""The dense blocks of a multifrontal factorisation in PyTorch, and solves with them.

Nested dissection orders the unknowns of a sparse matrix in a tree. Each node has a small dense
matrix, its "front", over the unknowns that it eliminates (its "pivots") and the later "others" that
they couple to. It passes the Schur complement, its "update", to its parent.

The nodes of one depth are independent, and form a "tier". Their fronts are padded to one size, so
that a tier is one batch of dense matrices, for all members of an ensemble at once. This module
holds what Cholesky and LU share: the indices that assemble the fronts, and the substitutions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.dissection import Dissection


@dataclass(frozen=True)
class Tier:
    """The indices of the fronts of one depth. Padding points at one spare unknown past the last.

    Attributes:
        pivots, others: `(node, pivot)` and `(node, other)`, the unknowns of each front.
        faces: the faces, or off-diagonal couplings, whose entries first appear in this tier.
        face_places: the index of each one's entry below the diagonal, in the flattened fronts
            `(node, row, column)`.
        parent: `(node,)`, the index of each node's parent in the tier above.
        in_parent: `(node, other)`, the row of each of the others in that parent's front.
    """

    pivots: Tensor
    others: Tensor
    faces: Tensor
    face_places: Tensor
    parent: Tensor
    in_parent: Tensor


def _tiers(tree: Dissection, node_of_coupling: np.ndarray, device: torch.device) -> list[Tier]:
    """Return the tier of each depth of the tree, from the root down."""
    spare_unknown = len(tree.cells)
    pivot_counts = np.diff(tree.pivot_start)
    other_counts = np.diff(tree.front_start) - pivot_counts
    # These are filled in tier by tier, so a parent's are known before its children need them.
    index_in_tier = np.zeros_like(pivot_counts)
    pivot_padding = np.zeros_like(pivot_counts)

    def padded(node: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return where a row of a node's front stands once its pivots are padded."""
        return row + pivot_padding[node] * (row >= pivot_counts[node])

    def tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=device)

    tiers = []
    for depth in range(tree.depth.max() + 1):
        nodes = np.flatnonzero(tree.depth == depth)
        most_pivots = max(pivot_counts[nodes].max(), 1)
        most_others = other_counts[nodes].max()
        width = most_pivots + most_others
        index_in_tier[nodes] = np.arange(len(nodes))
        pivot_padding[nodes] = most_pivots - pivot_counts[nodes]

        node = nodes[:, None]
        is_pivot = np.arange(most_pivots) < pivot_counts[node]
        is_other = np.arange(most_others) < other_counts[node]
        pivots = tree.pivot_start[node] + np.arange(most_pivots)
        first_other = tree.front_start[node] + pivot_counts[node]
        # Where each of the others stands in the tree's list of all fronts.
        other_entries = np.where(is_other, first_other + np.arange(most_others), 0)
        in_parent = padded(tree.parent[node], tree.in_parent[other_entries])

        is_in_tier = tree.depth[node_of_coupling] == depth
        face_nodes = node_of_coupling[is_in_tier]
        faces, rows, columns = tree.couplings[is_in_tier].T
        face_rows = index_in_tier[face_nodes] * width + padded(face_nodes, rows)
        tiers.append(
            Tier(
                pivots=tensor(np.where(is_pivot, pivots, spare_unknown)),
                others=tensor(np.where(is_other, tree.front[other_entries], spare_unknown)),
                faces=tensor(faces),
                face_places=tensor(face_rows * width + columns),
                parent=tensor(index_in_tier[tree.parent[nodes]]),
                in_parent=tensor(np.where(is_other, in_parent, 0)),
            )
        )
    return tiers


def _footprint(tiers: list[Tier]) -> int:
    """Estimate how many numbers one member needs, for its factor and for the work on one tier."""
    for_factor = largest_tier = 0
    for tier in tiers:
        nodes, pivots = tier.pivots.shape
        width = pivots + tier.others.shape[1]
        for_factor += nodes * width * (pivots + 3)
        largest_tier = max(largest_tier, nodes * width**2)
    return for_factor + 4 * largest_tier


def _work_layout(tiers: list[Tier], unknowns: int) -> np.ndarray:
    """Return where each unknown stands when the tiers' padded pivots are laid end to end.

    The result is `(3, unknown + 1)`: the start of its tier, the length of that tier, and its index
    within it. The spare unknown comes last, as a tier of its own.
    """
    layout = np.zeros((3, unknowns + 1), np.int64)
    start = 0
    for tier in tiers:
        pivots = tier.pivots.cpu().numpy().ravel()
        layout[:, pivots] = np.broadcast_arrays(start, len(pivots), np.arange(len(pivots)))
        start += len(pivots)
    layout[:, -1] = start, 1, 0
    return layout


class Fronts:
    """The fronts of one dissection, which any matrix with its pattern can be assembled into.

    Attributes:
        tiers: from the root down.
        faces: `(coupling,)`, the face of each entry below the diagonal of the matrix.
        ends: `(2, coupling)`, the row and the column of that entry, as unknowns.
        footprint: about how many doubles one member needs, to size batches by.
    """

    def __init__(self, tree: Dissection, device: torch.device) -> None:
        node_of_coupling = np.repeat(np.arange(len(tree.parent)), np.diff(tree.coupling_start))
        self.faces = torch.tensor(tree.couplings[:, 0], device=device)
        ends = tree.front[tree.front_start[node_of_coupling] + tree.couplings[:, 1:].T]
        self.ends = torch.tensor(ends, device=device)
        self.tiers = _tiers(tree, node_of_coupling, device)
        self.footprint = _footprint(self.tiers)
        self._layout = torch.tensor(_work_layout(self.tiers, len(tree.cells)), device=device)

    def places(self, members: int) -> Tensor:
        """Return the index `(member, unknown + 1)` of each unknown in a solver's work vector.

        That vector holds one tier after another, each as `(member, node, pivot)`.
        """
        tier_start, tier_length, index_in_tier = self._layout
        member = torch.arange(members, device=tier_start.device)[:, None]
        return tier_start * members + member * tier_length + index_in_tier

    def assembled(
        self,
        tier: Tier,
        diagonal: Tensor,
        lower: Tensor,
        upper: Tensor | None,
        below: Tier | None,
        update: Tensor,
    ) -> Tensor:
        """Return a tier's fronts `(member × node, row, column)`, with the pivots first.

        Args:
            diagonal: `(member, unknown + 1)`, the matrix's diagonal and that of the spare unknown.
            lower, upper: `(face, member)`, its entries below and above the diagonal. The upper ones
                may be left out.
            below: the tier of the children, or None for the deepest tier.
            update: `(member × node, other, other)`, the Schur complements of the tier `below`.
        """
        nodes, pivots = tier.pivots.shape
        members = len(diagonal)
        width = pivots + tier.others.shape[1]
        flat = diagonal.new_zeros(members, nodes * width * width)
        flat[:, tier.face_places] = lower[tier.faces].T
        if upper is not None:
            row, column = tier.face_places // width % width, tier.face_places % width
            transposed_places = tier.face_places + (column - row) * (width - 1)
            flat[:, transposed_places] = upper[tier.faces].T
        front = flat.view(members, nodes, width, width)
        front.diagonal(dim1=2, dim2=3)[..., :pivots] = diagonal[:, tier.pivots]
        if below is not None:
            row_starts = (below.parent[:, None] * width + below.in_parent) * width
            places = row_starts[:, :, None] + below.in_parent[:, None, :]
            places = places.view(1, -1).expand(members, -1)
            flat.scatter_add_(1, places, update.reshape(places.shape))
        return front.flatten(0, 1)


class Panel(NamedTuple):
    """One tier's part of a factor, as matrices that multiply row vectors from the right.

    Attributes:
        forward: `(member × node, pivot, other)`, what the pivots' right-hand side adds to that of
            the others in the forward substitution.
        backward: `(member × node, pivot + other, pivot)`, which gives the pivots' solution from
            their right-hand side and the others' solution.
    """

    forward: Tensor
    backward: Tensor


class FrontSolver:
    """Solves equations with a multifrontal factor, whose `panels` are in the order of the tiers.

    Forward substitution runs from the leaves to the root, and back substitution the other way. Each
    tier's pivots lie together in one work vector, and all views and buffers are made beforehand, so
    a solve takes only four tensor operations for each tier.
    """

    def __init__(self, fronts: Fronts, panels: list[Panel]) -> None:
        members = len(panels[0].backward)  # The first tier is the root alone.
        places = fronts.places(members)
        self._places = places[:, :-1].flatten()
        tier_sizes = [members * tier.pivots.numel() for tier in fronts.tiers]
        self._x = panels[0].backward.new_empty(sum(tier_sizes) + members)
        x_by_tier = self._x.split([*tier_sizes, members])
        self._forward_steps = []
        self._backward_steps = []
        for tier, (forward, backward), x_of_tier in zip(
            fronts.tiers, panels, x_by_tier, strict=False
        ):
            front_count = len(backward)
            pivots = x_of_tier.view(front_count, 1, -1)
            other_places = places[:, tier.others].flatten()
            front_places = places[:, torch.cat([tier.pivots, tier.others], dim=1)].flatten()
            # One buffer serves both substitutions, as row vectors and flat.
            gathered = backward.new_empty(front_count, 1, backward.shape[1])
            flat_gathered = gathered.view(-1)
            self._backward_steps.append((front_places, flat_gathered, gathered, backward, pivots))
            if len(other_places):
                flat_passed = flat_gathered[: len(other_places)]
                passed = flat_passed.view(front_count, 1, -1)
                self._forward_steps.append((pivots, forward, passed, other_places, flat_passed))

    def solve(self, right: Tensor) -> Tensor:
        """Return the solution for right-hand sides `(member, unknown)`."""
        x = self._x.zero_().scatter_(0, self._places, right.flatten())
        for pivots, forward, passed, other_places, flat_passed in reversed(self._forward_steps):
            torch.bmm(pivots, forward, out=passed)
            x.scatter_add_(0, other_places, flat_passed)
        for front_places, flat_gathered, gathered, backward, pivots in self._backward_steps:
            torch.gather(x, 0, front_places, out=flat_gathered)
            torch.bmm(gathered, backward, out=pivots)
        return x.gather(0, self._places).view_as(right)

    def solve_many(self, right: Tensor) -> Tensor:
        """Solve for many right-hand sides `(member, unknown, column)` at once."""
        columns = right.shape[2]
        x = right.new_zeros(len(self._x), columns).index_copy_(0, self._places, right.flatten(0, 1))

        def rows_of(pivots: Tensor) -> Tensor:
            """Return the rows of `x` that stand where a tier's pivots do in the work vector."""
            rows = x.narrow(0, int(pivots.storage_offset()), pivots.numel())
            return rows.view(len(pivots), -1, columns)

        for pivots, forward, _, other_places, _ in reversed(self._forward_steps):
            x.index_add_(0, other_places, (forward.mT @ rows_of(pivots)).flatten(0, 1))
        for front_places, _, _, backward, pivots in self._backward_steps:
            rows_of(pivots).copy_(backward.mT @ x[front_places].view(len(backward), -1, columns))
        return x[self._places].view(right.shape)
