"""A solved batch that can give its derivatives, and autograd's way into it."""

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
from geoinv.forward.property_slopes import Change
from geoinv.linalg.stencil import sides


@dataclass(frozen=True)
class Tape:
    """Tensors have the members last, spare ones included.

    Attributes:
        conductivity: `(1 or 3, z, y, x, member)`.
        mass: each unknown's storage, or None for steady flow.
    """

    network: Network
    adjoint: Adjoint
    conductivity: Tensor
    mass: Tensor | None
    terms: list[SourceResponse]
    plan: Plan

    def _faces(self) -> int:
        return len(self.network.face_cells) + len(self.plan.joined)

    def gradient(self, loads: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By log conductivity, log storage and the attachments' conductances, members first.

        `loads` weigh the heads, and have their shape.
        """
        adjoint, values = self.adjoint, self.conductivity
        links = values.new_zeros(len(adjoint.ends), values.shape[-1])
        by_run, spare = self.plan.split(loads), values.shape[-1] - len(loads)
        for term in self.terms:
            probes, order = self.plan.runs[term.run].loaded
            own = torch.nn.functional.pad(by_run[term.run][..., order].permute(1, 2, 0), (0, spare))
            links += adjoint.gradient(term, probes, torch.tensordot(term.series, own, ([0], [0])))
        faces = links.new_zeros(self._faces(), links.shape[1])
        faces[adjoint.faces] = links[: len(adjoint.faces)]
        slopes = self.network.slopes(values)
        counts = [pair[0][..., 0].numel() for pair in slopes]
        *by_axis, attached = faces.split([*counts, len(self.plan.joined)])
        by_conductivity, size = torch.zeros_like(values), values[0, ..., 0].numel()
        for axis, own in enumerate(by_axis):
            cells = sides(by_conductivity[axis % len(values)], axis)
            for side, slope in zip(cells, slopes[axis], strict=True):
                side.addcmul_(own.view_as(slope), slope)
        by_storage = values.new_zeros(len(self.plan.unknown), values.shape[-1])
        if self.mass is not None:
            by_storage[adjoint.cells[: adjoint.unknowns]] = self.mass * links[len(adjoint.faces) :]
        return by_conductivity.movedim(-1, 0), by_storage[:size].T, attached.T

    def _directions(self, changes: list[Change], members: int) -> Directions:
        adjoint, cells = self.adjoint, self.conductivity[0, ..., 0]
        slopes = self.network.slopes(self.conductivity[..., :members])
        faces, grid_faces, size = len(adjoint.faces), len(self.network.face_cells), cells.numel()
        # An end that is no cell has no weight, so any slot will do.
        ends = adjoint.cells[adjoint.ends.clamp_max(len(adjoint.cells) - 1)].clamp_max(size - 1)
        weights, slots, inputs = [], [], 0
        for conductivity, storage, by_cell, attached in changes:
            pair = cells.new_zeros(2, len(adjoint.ends), members)
            every = cells.new_zeros(2, self._faces(), members)
            if conductivity is not None:
                own = conductivity.to(cells).reshape(members, -1, *cells.shape).movedim(0, -1)
                own = own.contiguous().expand(3, -1, -1, -1, -1)
                for end in (0, 1):
                    parts = [slopes[a][end] * sides(own[a], a)[end] for a in range(3)]
                    torch.cat([each.flatten(0, 2) for each in parts], out=every[end, :grid_faces])
            if attached is not None:
                every[0, grid_faces:] = attached.T
            pair[:, :faces] = every[:, adjoint.faces]
            if self.mass is not None and storage is not None:
                stored = storage.to(cells).flatten(1).T[ends[faces:, 0]]
                in_cell = adjoint.cells[: adjoint.unknowns, None] < size
                pair[0, faces:] = self.mass[:, :members] * stored * in_cell
            weights.append(pair if by_cell else pair.sum(0, keepdim=True))
            slots.append(inputs + (ends if by_cell else 0 * ends[:, :1]))
            inputs += size if by_cell else 1
        by_member = torch.cat(weights).permute(2, 1, 0).contiguous()
        return Directions(torch.cat(slots, dim=1), by_member, inputs)

    def jacobian(
        self, sites: Sites, blocks: list[RowBlock], changes: list[Change], members: int
    ) -> Tensor:
        """`(member, input, row)`, where each change is one input, or one for each cell."""
        return self.adjoint.jacobian(self.terms, sites, blocks, self._directions(changes, members))


Batches = Callable[[Callable[[slice], Any]], list[Any]]
"""Runs work on every batch of members."""


class SolvedHeads(torch.autograd.Function):
    """Heads from `solve`, which gives a batch's heads and its tape."""

    @staticmethod
    def forward(
        ctx: Any,
        conductivity: Tensor,
        storage: Tensor | None,
        attached: Tensor | None,
        solve: Callable[[slice], tuple[Tensor, Tape]],
        batches: Batches,
    ) -> Tensor:
        def work(part: slice) -> tuple[Tensor, tuple[slice, Tape]]:
            heads, tape = solve(part)
            return heads[: part.stop - part.start], (part, tape)

        parts, ctx.tapes = zip(*batches(work), strict=True)
        heads = torch.cat(parts)
        ctx.batches, ctx.failed = batches, heads.isnan()
        ctx.save_for_backward(conductivity, storage, attached)
        return heads

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, loads: Tensor) -> tuple[Tensor | None, ...]:
        loads = loads.masked_fill(ctx.failed, 0.0)
        inputs: list[Any] = [each if each is None else each.detach() for each in ctx.saved_tensors]
        gradients = [
            values.new_zeros(values.shape) if wanted else None
            for values, wanted in zip(inputs, ctx.needs_input_grad, strict=False)
        ]

        def work(batch: slice) -> None:
            for part, tape in (
                pair for pair in ctx.tapes if batch.start <= pair[0].start < batch.stop
            ):
                found = tape.gradient(loads[part])
                for k, (out, values) in enumerate(zip(gradients, inputs, strict=True)):
                    if out is None:
                        continue
                    own = out[part].copy_(found[k][: len(out[part])].reshape(out[part].shape))
                    if values is not inputs[2]:
                        # Inactive cells and failed members may hold anything, and have no effect.
                        own.copy_(torch.where(own == 0, own, own / values[part]))

        ctx.batches(work)
        return *gradients, None, None
