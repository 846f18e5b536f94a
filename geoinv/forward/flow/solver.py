"""Steady and transient heads for a batch of conductivity fields."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.batches import Result, batch_size, in_batches
from geoinv.core.devices import (
    as_tensor,
    check_backend,
    resolve_device,
    uses_kernel,
    wants_gradient,
)
from geoinv.core.errors import InputError, positive
from geoinv.forward.flow.adjoint import Adjoint, Sites, Term
from geoinv.forward.flow.aquifer import Aquifer
from geoinv.forward.flow.chebyshev import couplings
from geoinv.forward.flow.cholesky_torch import TorchCholesky
from geoinv.forward.flow.dissection import dissect
from geoinv.forward.flow.krylov import Basis, Factor, head_changes
from geoinv.forward.flow.multigrid import BYTES_PER_CELL, Multigrid
from geoinv.forward.flow.network import Network
from geoinv.forward.flow.plan import TransientPlan, well_source
from geoinv.forward.flow.tape import SolvedHeads, Tape

_KERNEL_LEAF, _TORCH_LEAF = 2, 24
_LARGEST_FACTOR = 9_000_000  # Beyond about this many entries, multigrid is quicker.
_MOST_CELLS, _BYTES_AROUND_A_CELL = 30_000_000, 256
_LOOSE_ENOUGH_FOR_FLOAT32 = 1e-5
_LOOSEST_DERIVATIVE, _TIGHTEST_DERIVATIVE = 1e-4, 1e-9


def _factor_entries(free: np.ndarray) -> int:
    """Roughly, by nested dissection: they grow with the cells and with the aquifer's thickness."""
    thickness = min(int(free.any(axes).sum()) for axes in ((1, 2), (0, 2), (0, 1)))
    return int(free.sum()) * (18 + 10 * thickness)


class FlowSolver:
    """Confined flow by block-centred finite volumes with harmonic-mean conductance.

    Conductivity is `(member, z, y, x)`, or `(member, 3, z, y, x)` for Kz, Ky and Kx. Heads are
    float64, and NaN in inactive cells. A member whose properties are not positive and finite, or
    that does not converge, is all NaN. Autograd passes through `steady` and `transient`.

    Args:
        tolerance: on transient heads, in their unit.
        backend: `torch` runs the PyTorch implementation on the CPU too.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        *,
        tolerance: float = 2e-4,
        device: torch.device | str = "auto",
        backend: str = "auto",
    ) -> None:
        self.aquifer, self.device = aquifer, resolve_device(device)
        self._tolerance = positive("tolerance", tolerance)
        self.accuracy = min(max(tolerance, _TIGHTEST_DERIVATIVE), _LOOSEST_DERIVATIVE)
        if aquifer.grid.size > _MOST_CELLS:
            raise InputError(
                f"A grid of {aquifer.grid.size:,} cells is too large for the built-in flow solver, "
                f"which takes {_MOST_CELLS:,}. Coarsen it."
            )
        self._network = network = Network(aquifer, self.device)
        self._iterative = _factor_entries(aquifer.free) > _LARGEST_FACTOR
        self._kernel = uses_kernel(check_backend(backend), self.device) and not self._iterative
        self._threaded = self._kernel or (self._iterative and self.device.type == "cpu")
        cells = self._choose_method()
        self._cells = self._tensor(cells)
        self._unknown = np.full(aquifer.grid.size, -1)
        self._unknown[cells] = np.arange(len(cells))
        ends = np.sort(self._unknown[network.face_cells], axis=1)
        border = np.flatnonzero((ends[:, 0] < 0) & (ends[:, 1] >= 0))
        self._border_faces, self._bordering = self._tensor(border), self._tensor(ends[border, 1])
        area = aquifer.grid.dx * aquifer.grid.dy
        self._recharge = self._tensor(area * aquifer.recharge.reshape(-1, 1)[cells])

    def _choose_method(self) -> np.ndarray:
        """Returns the cell of each unknown."""
        free, faces = self.aquifer.free, self._network.face_cells
        self._method: Any
        if self._iterative:
            self._method = Multigrid(free, faces, self.device)
            self._member_bytes = BYTES_PER_CELL * free.size
            self._batch = batch_size(self.device, self._member_bytes, on_cpu=0)
            return np.flatnonzero(free)
        tree = dissect(free, faces, _KERNEL_LEAF if self._kernel else _TORCH_LEAF)
        if self._kernel:
            from geoinv.forward.flow.cholesky_cpu import MEMBERS, KernelCholesky

            self._method, self._batch = KernelCholesky(tree), MEMBERS
            self._member_bytes = 12 * int(tree.factor_sizes.sum())
        else:
            self._method = TorchCholesky(tree, self.device)
            self._member_bytes = 8 * self._method.footprint
            self._batch = batch_size(self.device, self._member_bytes)
        return tree.cells

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    def _wrong_shape(self, name: str, values: Tensor) -> InputError:
        needed = ", ".join(map(str, self._network.shape))
        return InputError(
            f"{name} has shape {(*values.shape,)}, but the grid needs (member, {needed})."
        )

    def _members_last(
        self, name: str, values: Any, dtype: torch.dtype = torch.float64
    ) -> tuple[Tensor, Tensor]:
        """One batch as `(1 or 3, z, y, x, member)`, safe to compute with, and its valid members."""
        values, shape = as_tensor(values, self.device).detach(), self._network.shape
        if values.shape[1:] not in (shape, (3, *shape)):
            raise self._wrong_shape(name, values)
        if self._kernel and len(values) < self._batch:
            values = torch.cat([values, *[values[:1]] * (self._batch - len(values))])
        values = values.reshape(len(values), -1, *shape).to(dtype)
        if not self.aquifer.active.all():
            values = values.masked_fill(self._network.inactive[..., 0], 1.0)
        flat, least = values.flatten(1), torch.finfo(dtype).tiny ** 0.75
        valid = (flat.amin(1) > least) & (flat.amax(1) < 1 / least)
        if not (self._kernel and valid.all()):
            values = values.masked_fill(~valid.view(-1, 1, 1, 1, 1), 1.0)
        return values.movedim(0, -1).contiguous(), valid

    def _in_batches(self, work: Callable[[slice], Result], members: int, size: int) -> list[Result]:
        if not members:
            raise InputError("There are no members to solve for.")
        each = self._batch * self._member_bytes
        return in_batches(work, members, size, threaded=self._threaded, bytes_each=each)

    def in_whole_batches(self, work: Callable[[slice], Tensor], members: int) -> Tensor:
        """For work around the solver: slices that suit it, and that stay in the CPU's cache."""
        each = _BYTES_AROUND_A_CELL * self.aquifer.grid.size * self._batch
        count = batch_size(self.device, each, on_cpu=2**24)
        if self._threaded:
            count = min(count, math.ceil(members / self._batch / torch.get_num_threads()))
        return torch.cat(self._in_batches(work, members, count * self._batch))

    def in_single_batches(self, work: Callable[[slice], Result], members: int) -> list[Result]:
        """`work` on slices of as many members as are solved together."""
        return self._in_batches(work, members, self._batch)

    def _map(self, work: Callable[[slice], Tensor], members: int) -> Tensor:
        """`work` on batches of members; it may return spare members after the real ones."""

        def trimmed(part: slice) -> Tensor:
            return work(part)[: part.stop - part.start]

        return torch.cat(self.in_single_batches(trimmed, members))

    def _factor(self, conductances: list[Tensor], storage: Tensor) -> Factor:
        faces = torch.cat([face.flatten(0, 2) for face in conductances])
        leak = storage.index_add_(0, self._bordering, faces[self._border_faces])
        return self._method.factor(leak, faces)

    def _imbalance(self, conductances: list[Tensor], heads: Tensor) -> Tensor:
        return self._network.inflow(conductances, heads)[self._cells] + self._recharge

    @cached_property
    def _steady_wells(self) -> Tensor:
        aquifer = self.aquifer
        aquifer.check_has_steady_state()
        return well_source(self._unknown, aquifer.well_cells, aquifer.steady_rates(), self.device)

    @cached_property
    def _level_heads(self) -> Tensor:
        level = float(np.nanmean(self.aquifer.fixed_head))
        return self._tensor(self.aquifer.with_fixed_heads(level)[..., None])

    @cached_property
    def _adjoint(self) -> Adjoint:
        parts = self._unknown, self.aquifer.active, self._network.face_cells, self.device
        if not self._kernel:
            return Adjoint(*parts)
        from geoinv.forward.flow.adjoint_cpu import KernelAdjoint

        return KernelAdjoint(*parts)

    def _steady(
        self, conductances: list[Tensor], wells: Tensor | float, terms: list[Term] | None = None,
        times: int = 1,
    ) -> Tensor:  # fmt: skip
        """Heads `(z, y, x, member)`, solved as a change from the mean fixed head to keep digits."""
        heads = self._level_heads
        conductances = [faces.double() for faces in conductances]
        right = self._imbalance(conductances, heads) + wells
        factor = self._factor(conductances, torch.zeros_like(right))
        change = factor.solve(right)
        heads = heads.repeat(1, 1, 1, change.shape[1])
        heads.flatten(0, 2)[self._cells] += change
        if terms is not None:
            table = right.new_zeros(right.shape[1], 2, 1, 1)
            table[:, 0] = -1
            fields = self._adjoint.on_nodes([], heads, right)
            terms.append(
                Term(factor, torch.zeros_like(right), right.new_ones(times, 1), fields, table)
            )
        return heads

    def _steady_batch(
        self, conductivity: Any, terms: list[Term] | None
    ) -> tuple[Tensor, Tape | None]:
        values, valid = self._members_last("conductivity", conductivity)
        heads = self._steady(self._network.conductances(values), self._steady_wells, terms)
        heads = heads.masked_fill(~valid | self._network.inactive, torch.nan)
        tape = None if terms is None else Tape(self._network, self._adjoint, values, None, terms)
        return heads.movedim(-1, 0).reshape(len(valid), 1, -1), tape

    def solve_batch(
        self, conductivity: Any, storage: Any, plan: TransientPlan | None, accuracy: float | None
    ) -> tuple[Tensor, Any]:
        """Heads `(member, time, cell)`, perhaps with spare members; steady if there is no plan.

        Given the relative `accuracy` of derivatives, a `Tape` for them comes second.
        """
        if plan is None:
            return self._steady_batch(conductivity, None if accuracy is None else [])
        return self._transient_batch(conductivity, storage, plan, accuracy)

    def _heads(
        self, conductivity: Any, storage: Tensor | None, plan: TransientPlan | None
    ) -> Tensor:
        def solve(part: slice, accuracy: float | None = self.accuracy) -> tuple[Tensor, Any]:
            own = None if storage is None else storage[part]
            return self.solve_batch(conductivity[part], own, plan, accuracy)

        if not wants_gradient(conductivity, storage):
            return self._map(lambda part: solve(part, None)[0], len(conductivity))
        conductivity = as_tensor(conductivity, self.device)
        batches = partial(self.in_single_batches, members=len(conductivity))
        unknowns = self._tensor(self._unknown)[slice(None) if plan is None else plan.cells]
        return SolvedHeads.apply(conductivity, storage, solve, batches, unknowns)

    def sites(self, cells: np.ndarray, weights: np.ndarray) -> Sites:
        """Places that each mix some cells, given as `(site, cell)`."""
        unknowns = self._unknown[cells]
        probes, rows = np.unique(unknowns, return_inverse=True)
        table = np.zeros((len(probes), len(cells)))
        np.add.at(table, (rows.reshape(cells.shape), np.arange(len(cells))[:, None]), weights)
        return Sites(self._tensor(probes[probes >= 0]), self._tensor(table[probes >= 0]))

    def steady(self, conductivity: Any) -> Tensor:
        """Heads `(member, z, y, x)`."""
        return self._heads(conductivity, None, None)[:, 0].unflatten(1, self._network.shape)

    def steady_flows(self, conductivity: Any) -> Tensor:
        """Flow through each cell's upper face along z, y and x, `(member, 3, z, y, x)` in m³/s."""

        def work(part: slice) -> Tensor:
            values, valid = self._members_last("conductivity", conductivity[part])
            conductances = self._network.conductances(values)
            heads = self._steady(conductances, self._steady_wells)
            flows = self._network.upper_faces(conductances, heads)
            return flows.masked_fill(~valid | self._network.inactive, torch.nan).movedim(-1, 0)

        return self._map(work, len(conductivity))

    def transient_flows(self, conductivity: Tensor, specific_storage: Any, times: Any) -> Tensor:
        """As `steady_flows`, but `(member, time, 3, z, y, x)`."""
        conductivity = conductivity.detach()
        heads = self.transient(conductivity, specific_storage, times).detach().movedim(0, -1)
        values = conductivity.reshape(len(conductivity), -1, *self._network.shape).movedim(0, -1)
        conductances = self._network.conductances(values.masked_fill(self._network.inactive, 1.0))
        flows = [self._network.upper_faces(conductances, each.nan_to_num(0.0)) for each in heads]
        return (torch.stack(flows) + 0 * heads[:, None]).movedim(-1, 0)

    def plan(self, times: Any, steps: Any, cells: Any) -> TransientPlan:
        return TransientPlan(self.aquifer, self._unknown, self.device, times, steps, cells)

    def transient(
        self,
        conductivity: Any,
        specific_storage: Any,
        times: Any,
        *,
        steps: Any = None,
        cells: Any = None,
    ) -> Tensor:
        """Heads `(member, time, z, y, x)`, or `(member, time, cell)` at flat indices `cells`.

        `specific_storage` is a number or broadcasts to `(member, z, y, x)`. With `steps`, a list of
        step lengths, time is integrated by backward Euler; without, exactly.
        """
        heads = self.planned(conductivity, specific_storage, self.plan(times, steps, cells))
        return heads.unflatten(2, self._network.shape) if cells is None else heads

    def planned(self, conductivity: Any, specific_storage: Any, plan: TransientPlan) -> Tensor:
        storage = as_tensor(specific_storage, self.device).double()
        try:
            storage = storage.expand(len(conductivity), *self._network.shape)
        except RuntimeError:
            raise self._wrong_shape("specific_storage", storage) from None
        return self._heads(conductivity, storage, plan)

    def _transient_batch(
        self, conductivity: Any, storage: Tensor, plan: TransientPlan, accuracy: float | None
    ) -> tuple[Tensor, Tape | None]:
        network, timeline = self._network, plan.timeline
        compact = (self._kernel or self._iterative) and self._tolerance >= _LOOSE_ENOUGH_FOR_FLOAT32
        dtype = torch.float32 if compact else torch.float64
        values, valid = self._members_last("conductivity", conductivity, dtype)
        mass, stores = self._members_last("specific_storage", storage, dtype)
        mass = mass.flatten(0, 3).index_select(0, self._cells).mul_(network.cell_volume)
        conductances, first = network.conductances(values), plan.start
        terms: list[Term] = []
        if first is None:
            first = self._steady(conductances, 0.0, terms if accuracy else None, plan.times)
        sources: list[Any] = [(each.expand_as(mass), rates, None) for each, rates in plan.stresses]
        if not plan.at_rest:
            sources.append((self._imbalance(conductances, first), plan.constant_rate, first))
        factor = self._factor(conductances, timeline.shift * mass)
        heads = first.flatten(0, 2)[plan.cells].T[:, None].expand(len(valid), plan.times, -1)
        for k, (source, rates, unbalanced) in enumerate(sources):
            basis, tolerance = Basis() if accuracy else None, self._tolerance / len(sources)
            change = head_changes(
                factor, mass, source, rates, timeline, plan.probes, tolerance, basis
            )
            heads = heads + change[..., : len(plan.cells)] * plan.free
            if basis and accuracy:
                series = plan.series(accuracy)[k]
                fields = self._adjoint.on_nodes(basis.vectors, unbalanced, mass)
                tables = couplings(basis, timeline.shift, series.shape[1])
                terms.append(Term(factor, 4 * timeline.shift * mass, series, fields, tables))
        heads = heads.masked_fill(~(valid & stores)[:, None, None] | plan.outside, torch.nan)
        return heads, Tape(network, self._adjoint, values, mass, terms) if accuracy else None
