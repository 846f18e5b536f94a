"""A solved batch of linear flow that can give its derivatives, and autograd's way into it.

The adjoint differentiates by *links*: the conductance of each face or connection, and the storage
of each unknown. Here they become derivatives by the cells' properties.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from geoinv.forward.groundwater.linear.adjoint import (
    Adjoint,
    Directions,
    RowBlock,
    Sites,
    SourceResponse,
)
from geoinv.forward.groundwater.linear.network import Network
from geoinv.forward.groundwater.linear.plan import Plan
from geoinv.forward.property_derivatives import Change
from geoinv.linalg.stencil import sides


@dataclass(frozen=True)
class Tape:
    """What a batch's derivatives need. Tensors have the members last, spare ones included.

    Attributes:
        conductivity: `(1 or 3, z, y, x, member)`.
        mass: each unknown's storage in m², or None for steady flow.
        responses: what each source of each of the plan's runs adds to the heads.
    """

    network: Network
    adjoint: Adjoint
    conductivity: Tensor
    mass: Tensor | None
    responses: list[SourceResponse]
    plan: Plan

    @property
    def _connections(self) -> int:
        """Return how many connections to boreholes and boundaries follow the grid's faces."""
        return len(self.plan.form.link_ends)

    def gradient(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the derivatives of the heads' sum, with `weights` `(member, entry)` on them.

        They are by log conductivity, by log storage and by the connections' conductances, each
        with the members first.
        """
        adjoint, conductivity = self.adjoint, self.conductivity
        members = conductivity.shape[-1]
        by_link = conductivity.new_zeros(len(adjoint.ends), members)
        by_run = self.plan.split(weights)
        for response in self.responses:
            probes, order = self.plan.runs[response.run].free_probes
            at_probes = by_run[response.run][..., order].permute(1, 2, 0)
            at_probes = torch.nn.functional.pad(at_probes, (0, members - len(weights)))
            sources = torch.tensordot(response.series, at_probes, ([0], [0]))
            by_link += adjoint.gradient(response, probes, sources)

        by_face = by_link.new_zeros(len(self.network.face_cells) + self._connections, members)
        by_face[adjoint.faces] = by_link[: len(adjoint.faces)]
        derivatives = self.network.derivatives(conductivity)
        counts = [before[..., 0].numel() for before, _ in derivatives]
        *by_axis, by_connection = by_face.split([*counts, self._connections])
        by_conductivity = torch.zeros_like(conductivity)
        for axis, of_faces in enumerate(by_axis):
            cells = sides(by_conductivity[axis % len(conductivity)], axis)
            for side, derivative in zip(cells, derivatives[axis], strict=True):
                side.addcmul_(of_faces.view_as(derivative), derivative)
        by_storage = conductivity.new_zeros(len(self.plan.unknown), members)
        if self.mass is not None:
            by_storage[adjoint.cells[: adjoint.unknowns]] = (
                self.mass * by_link[len(adjoint.faces) :]
            )
        return (
            by_conductivity.movedim(-1, 0),
            by_storage[: self.plan.form.grid.size].T,
            by_connection.T,
        )

    def _directions(self, changes: list[Change], members: int, by_connection: bool) -> Directions:
        """Return how each link grows with each input of a Jacobian."""
        adjoint, cells = self.adjoint, self.conductivity[0, ..., 0]
        derivatives = self.network.derivatives(self.conductivity[..., :members])
        faces, grid_faces, size = len(adjoint.faces), len(self.network.face_cells), cells.numel()
        # An end that is no cell has no weight, so any slot will do.
        ends = adjoint.cells[adjoint.ends.clamp_max(len(adjoint.cells) - 1)].clamp_max(size - 1)
        weights, slots, inputs = [], [], 0
        for change in changes:
            by_end = cells.new_zeros(2, len(adjoint.ends), members)
            of_faces = cells.new_zeros(2, grid_faces + self._connections, members)
            if change.conductivity is not None:
                along = change.conductivity.to(cells).reshape(members, -1, *cells.shape)
                along = along.movedim(0, -1).contiguous().expand(3, -1, -1, -1, -1)
                for end in (0, 1):
                    by_axis = [derivatives[a][end] * sides(along[a], a)[end] for a in range(3)]
                    torch.cat([v.flatten(0, 2) for v in by_axis], out=of_faces[end, :grid_faces])
            if change.connections is not None:
                of_faces[0, grid_faces:] = change.connections.T
            by_end[:, :faces] = of_faces[:, adjoint.faces]
            if self.mass is not None and change.storage is not None:
                stored = change.storage.to(cells).flatten(1).T[ends[faces:, 0]]
                in_cell = adjoint.cells[: adjoint.unknowns, None] < size
                by_end[0, faces:] = self.mass[:, :members] * stored * in_cell
            weights.append(by_end if change.by_cell else by_end.sum(0, keepdim=True))
            slots.append(inputs + (ends if change.by_cell else 0 * ends[:, :1]))
            inputs += size if change.by_cell else 1
        if by_connection:
            connection = torch.nn.functional.pad(
                adjoint.faces - grid_faces, (0, adjoint.unknowns), value=-1
            )
            weights.append((connection >= 0).to(cells)[None, :, None].expand(-1, -1, members))
            slots.append(inputs + connection.clamp_min(0)[:, None])
            inputs += self._connections
        by_member = torch.cat(weights).permute(2, 1, 0).contiguous()
        return Directions(torch.cat(slots, dim=1), by_member, inputs)

    def jacobian(
        self,
        sites: Sites,
        blocks: list[RowBlock],
        width: int,
        changes: list[Change],
        members: int,
        *,
        by_connection: bool = False,
    ) -> Tensor:
        """Return the derivatives `(member, input, width)`, with the blocks' rows filled in.

        Each of the `changes` is one input, or one for each cell. With `by_connection`, the
        conductance of each connection is a further input.
        """
        directions = self._directions(changes, members, by_connection)
        return self.adjoint.jacobian(self.responses, sites, blocks, width, directions)


Batches = Callable[[Callable[[slice], Any]], list[Any]]
"""Does some work on every batch of members, and returns the results."""


class SolvedHeads(torch.autograd.Function):
    """Heads that autograd can pass through. `solve` gives one batch's heads and its tape."""

    @staticmethod
    def forward(
        ctx: Any,
        conductivity: Tensor,
        storage: Tensor | None,
        connections: Tensor | None,
        solve: Callable[[slice], tuple[Tensor, Tape]],
        batches: Batches,
    ) -> Tensor:
        def work(members: slice) -> tuple[Tensor, tuple[slice, Tape]]:
            heads, tape = solve(members)
            return heads[: members.stop - members.start], (members, tape)

        by_batch, ctx.tapes = zip(*batches(work), strict=True)
        heads = torch.cat(by_batch)
        ctx.batches, ctx.failed = batches, heads.isnan()
        ctx.save_for_backward(conductivity, storage, connections)
        return heads

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        weights = weights.masked_fill(ctx.failed, 0.0)
        inputs: list[Any] = [each if each is None else each.detach() for each in ctx.saved_tensors]
        gradients = [
            values.new_zeros(values.shape) if wanted else None
            for values, wanted in zip(inputs, ctx.needs_input_grad, strict=False)
        ]

        def work(batch: slice) -> None:
            for members, tape in ctx.tapes:
                if not batch.start <= members.start < batch.stop:
                    continue
                taped = tape.gradient(weights[members])
                for whole, values, derivative, is_by_logarithm in zip(
                    gradients, inputs, taped, (True, True, False), strict=True
                ):
                    if whole is None:
                        continue
                    part = whole[members]
                    part.copy_(derivative[: len(part)].reshape(part.shape))
                    if is_by_logarithm:
                        # Inactive cells and failed members may hold anything, and have no effect.
                        part.copy_(torch.where(part == 0, part, part / values[members]))

        ctx.batches(work)
        return *gradients, None, None
