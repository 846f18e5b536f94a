"""A solved batch that can give its derivatives, and autograd's way into it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from geoinv.forward.flow.adjoint import Adjoint, Directions, Sites, Term
from geoinv.forward.flow.network import Network, sides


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
    terms: list[Term]

    def gradient(self, probes: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
        """By log conductivity and log storage, each `(member, 1 or 3, z, y, x)`.

        `loads`, `(member, time, probe)`, weigh the heads of the ascending unknowns `probes`.
        """
        adjoint, values = self.adjoint, self.conductivity
        loads = torch.nn.functional.pad(loads.permute(1, 2, 0), (0, values.shape[-1] - len(loads)))
        links = values.new_zeros(len(adjoint.ends), values.shape[-1])
        for term in self.terms:
            links += adjoint.gradient(term, probes, torch.tensordot(term.series, loads, ([0], [0])))
        faces = links.new_zeros(len(self.network.face_cells), links.shape[1])
        faces[adjoint.faces] = links[: len(adjoint.faces)]
        slopes = self.network.slopes(values)
        by_conductivity, by_storage = torch.zeros_like(values), torch.zeros_like(values[:1])
        for axis, own in enumerate(faces.split([pair[0][..., 0].numel() for pair in slopes])):
            cells = sides(by_conductivity[axis % len(values)], axis)
            for side, slope in zip(cells, slopes[axis], strict=True):
                side.addcmul_(own.view_as(slope), slope)
        if self.mass is not None:
            stored = self.mass * links[len(adjoint.faces) :]
            by_storage.flatten(0, 3)[adjoint.cells[: adjoint.unknowns]] = stored
        return by_conductivity.movedim(-1, 0), by_storage.movedim(-1, 0)

    def _directions(self, changes: list[tuple[Tensor, Tensor]]) -> Directions:
        adjoint, members, cells = self.adjoint, len(changes[0][0]), self.conductivity[0, ..., 0]
        slopes = self.network.slopes(self.conductivity[..., :members])
        weights: list[Tensor] = []
        faces = len(adjoint.faces)
        for conductivity, storage in changes:
            conductivity = conductivity.to(cells).reshape(members, -1, *cells.shape).movedim(0, -1)
            conductivity = conductivity.contiguous().expand(3, -1, -1, -1, -1)
            pair = cells.new_zeros(2, len(adjoint.ends), members)
            for end in (0, 1):
                own = [slopes[a][end] * sides(conductivity[a], a)[end] for a in range(3)]
                pair[end, :faces] = torch.cat([each.flatten(0, 2) for each in own])[adjoint.faces]
            if self.mass is not None:
                stored = storage.to(cells).flatten(1).T[adjoint.cells[: adjoint.unknowns]]
                pair[0, faces:] = self.mass[:, :members] * stored
            weights.append(pair.sum(0, keepdim=True) if weights else pair)
        shared = cells.numel() + torch.arange(len(changes) - 1, device=cells.device)
        own_cells = adjoint.cells[adjoint.ends.clamp_max(len(adjoint.cells) - 1)]
        return Directions(
            torch.cat([own_cells, shared.expand(len(own_cells), -1)], dim=1),
            torch.cat(weights).permute(2, 1, 0).contiguous(),
            cells.numel() + len(shared),
        )

    def jacobian(
        self, sites: Sites, functions: Tensor, changes: list[tuple[Tensor, Tensor]]
    ) -> Tensor:
        """`(member, cell + parameter, function × site)`.

        `changes` are those of log conductivity and log storage, with the members first: by each
        cell's own value, and then by each parameter.
        """
        return self.adjoint.jacobian(self.terms, sites, functions, self._directions(changes))


Batches = Callable[[Callable[[slice], Any]], list[Any]]
"""Runs work on every batch of members."""


class SolvedHeads(torch.autograd.Function):
    """Heads `(member, time, cell)` from `solve`, which gives a batch's heads and its tape.

    `unknowns` has the unknown of each of those cells, or -1 where the head is not free.
    """

    @staticmethod
    def forward(
        ctx: Any,
        conductivity: Tensor,
        storage: Tensor | None,
        solve: Callable[[slice], tuple[Tensor, Tape]],
        batches: Batches,
        unknowns: Tensor,
    ) -> Tensor:
        def work(part: slice) -> tuple[Tensor, tuple[slice, Tape]]:
            heads, tape = solve(part)
            return heads[: part.stop - part.start], (part, tape)

        parts, ctx.tapes = zip(*batches(work), strict=True)
        heads = torch.cat(parts)
        ctx.batches, ctx.unknowns, ctx.failed = batches, unknowns, heads.isnan()
        ctx.save_for_backward(conductivity, storage)
        return heads

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, loads: Tensor) -> tuple[Tensor | None, ...]:
        probes, order = ctx.unknowns.sort()
        probes, order = probes[probes >= 0], order[probes >= 0]
        loads = loads.masked_fill(ctx.failed, 0.0)[..., order]
        inputs: list[Any] = [each if each is None else each.detach() for each in ctx.saved_tensors]
        gradients = [
            values.new_zeros(values.shape) if wanted else None
            for values, wanted in zip(inputs, ctx.needs_input_grad, strict=False)
        ]

        def work(batch: slice) -> None:
            for part, tape in (
                pair for pair in ctx.tapes if batch.start <= pair[0].start < batch.stop
            ):
                by_logs = tape.gradient(probes, loads[part])
                for out, values, by_log in zip(gradients, inputs, by_logs, strict=True):
                    if out is not None:
                        own = out[part].copy_(by_log[: len(out[part])].reshape(out[part].shape))
                        # Inactive cells and failed members may hold anything, and have no effect.
                        own.copy_(torch.where(own == 0, own, own / values[part]))

        ctx.batches(work)
        return *gradients, None, None, None
