"""Each depth of a dissection as one batch of padded dense fronts, and solves on them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.dissection import Dissection


@dataclass(frozen=True)
class Tier:
    """The fronts of one depth. Padding points at one spare unknown past the last.

    Attributes:
        pivots, others: `(node, place)` unknowns.
        faces, face_places: the couplings, and their flat places in the tier's fronts.
        parent, in_parent: `(node,)` and `(node, other)` places in the tier above.
    """

    pivots: Tensor
    others: Tensor
    faces: Tensor
    face_places: Tensor
    parent: Tensor
    in_parent: Tensor


class Fronts:
    def __init__(self, tree: Dissection, device: torch.device) -> None:
        self.tiers: list[Tier] = []
        own, size = np.diff(tree.pivot_start), np.diff(tree.front_start)
        coupled = np.repeat(np.arange(len(own)), np.diff(tree.coupling_start))
        self.faces = torch.tensor(tree.couplings[:, 0], device=device)
        ends = tree.front[tree.front_start[coupled] + tree.couplings[:, 1:].T]
        self.ends = torch.tensor(ends, device=device)
        slot, gap = np.zeros_like(own), np.zeros_like(own)
        # Doubles that one member needs, to size batches by.
        self.footprint, widest = 0, 0
        layout, start = np.zeros((3, len(tree.cells) + 1), np.int64), 0

        def padded(node: np.ndarray, place: np.ndarray) -> np.ndarray:
            return place + gap[node] * (place >= own[node])

        for depth in range(tree.depth.max() + 1):
            nodes = np.flatnonzero(tree.depth == depth)
            pivots, others = max(own[nodes].max(), 1), (size - own)[nodes].max()
            slot[nodes], gap[nodes], width = (
                np.arange(len(nodes)),
                pivots - own[nodes],
                pivots + others,
            )
            column = nodes[:, None]
            is_pivot, is_other = (
                np.arange(pivots) < own[column],
                np.arange(others) < (size - own)[column],
            )
            entry = np.where(
                is_other, tree.front_start[column] + own[column] + np.arange(others), 0
            )
            here = tree.depth[coupled] == depth
            at, (faces, rows, columns) = coupled[here], tree.couplings[here].T
            arrays = (
                np.where(is_pivot, tree.pivot_start[column] + np.arange(pivots), len(tree.cells)),
                np.where(is_other, tree.front[entry], len(tree.cells)),
                faces,
                (slot[at] * width + padded(at, rows)) * width + columns,
                slot[tree.parent[nodes]],
                np.where(is_other, padded(tree.parent[column], tree.in_parent[entry]), 0),
            )
            self.tiers.append(Tier(*(torch.tensor(array, device=device) for array in arrays)))
            self.footprint += int(len(nodes) * width * (pivots + 3))
            widest, count = max(widest, int(len(nodes) * width**2)), len(nodes) * pivots
            layout[:, arrays[0].ravel()] = np.broadcast_arrays(start, count, np.arange(count))
            start += count
        layout[:, -1] = start, 1, 0
        self._layout = torch.tensor(layout, device=device)
        self.footprint += 4 * widest

    def places(self, members: int) -> Tensor:
        """`(member, unknown + 1)` in a vector that holds each tier as `(member, node, pivot)`."""
        start, count, place = self._layout
        return start * members + torch.arange(members, device=start.device)[:, None] * count + place

    def assembled(
        self,
        tier: Tier,
        diagonal: Tensor,
        lower: Tensor,
        upper: Tensor | None,
        below: Tier | None,
        update: Tensor,
    ) -> Tensor:
        """A tier's fronts `(member × node, place, place)`, with the `update` from the tier below.

        `lower` and `upper` are the entries `(face, member)` on either side of the diagonal.
        """
        (nodes, pivots), members = tier.pivots.shape, len(diagonal)
        width = pivots + tier.others.shape[1]
        flat = diagonal.new_zeros(members, nodes * width * width)
        flat[:, tier.face_places] = lower[tier.faces].T
        if upper is not None:
            row, column = tier.face_places // width % width, tier.face_places % width
            flat[:, tier.face_places + (column - row) * (width - 1)] = upper[tier.faces].T
        front = flat.view(members, nodes, width, width)
        front.diagonal(dim1=2, dim2=3)[..., :pivots] = diagonal[:, tier.pivots]
        if below is not None:
            rows = (below.parent[:, None] * width + below.in_parent) * width
            places = rows[:, :, None] + below.in_parent[:, None, :]
            places = places.view(1, -1).expand(members, -1)
            flat.scatter_add_(1, places, update.reshape(places.shape))
        return front.flatten(0, 1)


class Panel(NamedTuple):
    """One tier's factor, for row vectors, with a matrix for each member and node.

    Attributes:
        down: `(pivot, other)`, what the pivots' right-hand side adds to the others'.
        up: `(pivot + other, pivot)`, from that side and the others' solution to the pivots'.
    """

    down: Tensor
    up: Tensor


class FrontSolver:
    """A solve takes four operators a tier: each tier's pivots lie together in one work vector.

    `panels` are in the order of the tiers.
    """

    def __init__(self, fronts: Fronts, panels: list[Panel]) -> None:
        members = len(panels[0].up)
        places = fronts.places(members)
        self._places = places[:, :-1].flatten()
        sizes = [members * tier.pivots.numel() for tier in fronts.tiers]
        self._x = panels[0].up.new_empty(sum(sizes) + members)
        self._down, self._up = [], []
        for tier, (down, up), own in zip(
            fronts.tiers, panels, self._x.split([*sizes, members]), strict=False
        ):
            own, others = own.view(len(up), 1, -1), places[:, tier.others].flatten()
            front = places[:, torch.cat([tier.pivots, tier.others], dim=1)].flatten()
            gathered = up.new_empty(len(up), 1, up.shape[1])
            passed = gathered.view(-1)[: len(others)]
            self._up.append((front, gathered.view(-1), gathered, up, own))
            if len(others):
                self._down.append((own, down, passed.view(len(up), 1, -1), others, passed))

    def solve(self, right: Tensor) -> Tensor:
        """Vectors are `(member, unknown)`."""
        x = self._x.zero_().scatter_(0, self._places, right.flatten())
        for own, down, rows, others, passed in reversed(self._down):
            torch.bmm(own, down, out=rows)
            x.scatter_add_(0, others, passed)
        for front, gathered, rows, up, own in self._up:
            torch.gather(x, 0, front, out=gathered)
            torch.bmm(rows, up, out=own)
        return x.gather(0, self._places).view_as(right)

    def solve_many(self, right: Tensor) -> Tensor:
        """Solve for many right-hand sides `(member, unknown, column)` at once."""
        columns = right.shape[2]
        x = right.new_zeros(len(self._x), columns).index_copy_(0, self._places, right.flatten(0, 1))

        def rows_of(pivots: Tensor) -> Tensor:
            """Return the rows of `x` that stand where a tier's pivots do in the work vector."""
            rows = x.narrow(0, int(pivots.storage_offset()), pivots.numel())
            return rows.view(len(pivots), -1, columns)

        for pivots, down, _, others, _ in reversed(self._down):
            x.index_add_(0, others, (down.mT @ rows_of(pivots)).flatten(0, 1))
        for front, _, _, up, pivots in self._up:
            rows_of(pivots).copy_(up.mT @ x[front].view(len(up), -1, columns))
        return x[self._places].view(right.shape)
