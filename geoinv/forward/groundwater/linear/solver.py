"""Steady and transient heads for a batch of conductivity fields."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, positive
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.linear.adjoint import Adjoint, SourceResponse
from geoinv.forward.groundwater.linear.attachments import Attachments
from geoinv.forward.groundwater.linear.chebyshev import couplings
from geoinv.forward.groundwater.linear.krylov import Basis, Response, solve_responses
from geoinv.forward.groundwater.linear.network import Network
from geoinv.forward.groundwater.linear.plan import Plan, Request
from geoinv.forward.groundwater.linear.tape import SolvedHeads, Tape
from geoinv.forward.groundwater.packages.general_head import cell_volumes, plan_areas
from geoinv.linalg.cholesky_torch import TorchCholesky
from geoinv.linalg.dissection import dissect, factor_entries
from geoinv.linalg.factor import Factor, SolvingFactor
from geoinv.linalg.multigrid import BYTES_PER_CELL, Multigrid
from geoinv.roles.parameters import Parameters
from geoinv.runtime.batches import Result, batch_size, in_batches
from geoinv.runtime.devices import (
    as_tensor,
    check_backend,
    resolve_device,
    uses_kernel,
    wants_gradient,
)

_KERNEL_LEAF, _TORCH_LEAF = 2, 24
_LARGEST_FACTOR = 9_000_000  # Entries. Beyond it, multigrid is worth its slower derivatives.
_MOST_CELLS, _BYTES_AROUND_A_CELL = 30_000_000, 256
_LOOSE_ENOUGH_FOR_FLOAT32 = 1e-5
_LOOSEST_DERIVATIVE, _TIGHTEST_DERIVATIVE = 1e-4, 1e-9


class FlowSolver:
    """Confined flow by block-centred finite volumes with harmonic-mean conductance.

    Conductivity is `(member, z, y, x)`, or `(member, 3, z, y, x)` for Kz, Ky and Kx. Heads are
    float64, and NaN in inactive cells. A member whose properties are not positive and finite, or
    that does not converge, is all NaN. Autograd passes through `steady` and `transient`.
    If the wells have rates by test, name the `test`.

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
        self._network = Network(aquifer, self.device)
        self.joined = Attachments(aquifer, self.device)
        self._faces = np.concatenate([self._network.face_cells, self.joined.ends])
        self._iterative = factor_entries(aquifer.free) > _LARGEST_FACTOR
        compiled = uses_kernel(check_backend(backend), self.device)
        self._kernel = compiled and not self._iterative
        self._threaded = self._kernel or (self._iterative and self.device.type == "cpu")
        cells, self._steady_plans = self._choose_method(compiled), dict[str, Plan]()
        self._cells, self._link_ends = self.tensor(cells), self.tensor(self.joined.ends.T)
        self.unknown = np.full(len(self.joined.free), -1)
        self.unknown[cells] = np.arange(len(cells))
        ends = np.sort(self.unknown[self._faces], axis=1)
        border = np.flatnonzero((ends[:, 0] < 0) & (ends[:, 1] >= 0))
        self._border_faces, self._bordering = self.tensor(border), self.tensor(ends[border, 1])
        grid, casings = aquifer.grid, self.joined.storage
        self._unlike_cells = not grid.is_even or len(casings) > 0
        recharge = np.append(plan_areas(grid) * aquifer.recharge, 0 * casings)
        self._recharge = self.tensor(recharge[cells, None])
        self._volumes = self.tensor(np.append(cell_volumes(grid), casings)[cells, None])

    def _choose_method(self, compiled: bool) -> np.ndarray:
        """Returns the place of each unknown."""
        free, wells = self.aquifer.free, len(self.joined.storage)
        self._method: Any
        self._response = Response
        if self._iterative:
            if wells:
                raise InputError(
                    f"A grid of {free.size:,} cells is solved by multigrid, which cannot take "
                    "wells with a radius. Use fewer cells, which may grow outward by padding."
                )
            method: Any = Multigrid
            if compiled:
                from geoinv.linalg.multigrid_cpu import KernelMultigrid as method
            self._method = method(free, self._network.face_cells, self.device)
            self._member_bytes = BYTES_PER_CELL * free.size
            self._batch = batch_size(self.device, self._member_bytes, on_cpu=0)
            return np.flatnonzero(free)
        tree = dissect(free, self._faces, _KERNEL_LEAF if self._kernel else _TORCH_LEAF, wells)
        if self._kernel:
            from geoinv.forward.groundwater.linear.modes_cpu import KernelResponse
            from geoinv.linalg.cholesky_cpu import MEMBERS, KernelCholesky

            self._method, self._response = KernelCholesky(tree), KernelResponse
            self._batch, self._member_bytes = MEMBERS, 12 * int(tree.factor_sizes.sum())
        else:
            self._method = TorchCholesky(tree, self.device)
            self._member_bytes = 8 * self._method.footprint
            self._batch = batch_size(self.device, self._member_bytes)
        return tree.cells

    def tensor(self, values: np.ndarray) -> Tensor:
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

    def attached(self, conductivity: Any, parameters: Parameters) -> Tensor | None:
        """The conductances `(member, link)` to wells and boundaries, if there are any."""
        if not len(self.joined):
            return None
        values, shape = as_tensor(conductivity, self.device), self._network.shape
        if values.shape[1:] not in (shape, (3, *shape)):
            raise self._wrong_shape("conductivity", values)
        return self.joined.conductances(self.joined.at_links(values), parameters)

    def _conductances(
        self, conductivity: Any, attached: Tensor | None, dtype: torch.dtype = torch.float64
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """A batch's conductivity, each axis's conductances and any attached, and its valid."""
        values, valid = self._members_last("conductivity", conductivity, dtype)
        conductances = self._network.conductances(values)
        if attached is not None:
            own = attached.detach().to(dtype)
            own = torch.cat([own, own[:1].expand(len(valid) - len(own), -1)]).T
            valid = valid & (own.isfinite() & (own >= 0)).all(0)
            conductances.append(own.masked_fill(~valid, 1.0))
        return values, conductances, valid

    def _factor(self, conductances: list[Tensor], storage: Tensor) -> Factor:
        faces = torch.cat([face.flatten(0, -2) for face in conductances])
        leak = storage.index_add_(0, self._bordering, faces[self._border_faces])
        inner = faces[: len(self._network.face_cells)] if self._iterative else faces
        return self._method.factor(leak, inner)

    def _on_grid(self, heads: Tensor) -> Tensor:
        return heads[: self.aquifer.grid.size].unflatten(0, self._network.shape)

    def _imbalance(self, conductances: list[Tensor], heads: Tensor) -> Tensor:
        inflow = self._network.inflow(conductances[:3], self._on_grid(heads))
        for attached in conductances[3:]:
            cells, others = self._link_ends
            flows = attached * (heads[others] - heads[cells])
            inflow = torch.nn.functional.pad(inflow, (0, 0, 0, len(heads) - len(inflow)))
            inflow.index_add_(0, cells, flows).index_add_(0, others, flows, alpha=-1)
        return inflow[self._cells] + self._recharge

    @cached_property
    def _level_heads(self) -> Tensor:
        heads = self.joined.at_places(self.aquifer.with_fixed_heads(self.aquifer.level))
        return self.tensor(heads[:, None])

    @cached_property
    def _adjoint(self) -> Adjoint:
        parts = self.unknown, self.joined.active, self._faces, self.device
        if not self._kernel:
            return Adjoint(*parts)
        from geoinv.forward.groundwater.linear.adjoint_cpu import KernelAdjoint

        return KernelAdjoint(*parts)

    def _steady(
        self, conductances: list[Tensor], sources: Sequence[tuple[Tensor | float, bool]]
    ) -> tuple[Factor, list[Tensor]]:
        """Heads `(place, member)` for wells, each with or without the boundaries and recharge.

        They are solved as a change from the mean fixed head, to keep digits.
        """
        conductances, found = [faces.double() for faces in conductances], []
        imbalance = self._imbalance(conductances, self._level_heads)
        factor = self._factor(conductances, torch.zeros_like(imbalance))
        for wells, with_start in sources:
            change = factor.solve((imbalance if with_start else 0 * imbalance) + wells)
            found.append((self._level_heads * with_start).repeat(1, change.shape[1]))
            found[-1][self._cells] += change
        return factor, found

    def solve_batch(
        self, conductivity: Any, storage: Any, attached: Any, plan: Plan, accuracy: float | None
    ) -> tuple[Tensor, Any]:
        """Heads for `Plan.split`, perhaps with spare members.

        Given the relative `accuracy` of derivatives, a `Tape` for them comes second.
        """
        compact = self._tolerance >= _LOOSE_ENOUGH_FOR_FLOAT32 and not plan.steady
        dtype = torch.float32 if compact else torch.float64
        values, conductances, valid = self._conductances(conductivity, attached, dtype)
        mass, terms = None, list[SourceResponse]()
        if plan.steady:
            sources = [(run.steady_source, run.with_start) for run in plan.runs]
            (factor, solved), found = self._steady(conductances, sources), []
            for k, (run, own) in enumerate(zip(plan.runs, solved, strict=True)):
                found.append(own.index_select(0, run.places).T[:, None])
                terms += [self._adjoint.steady_term(factor, own, 1, k)] if accuracy else []
        else:
            mass, stores = self._members_last("specific_storage", storage, dtype)
            mass, valid = mass.flatten(0, 3), valid & stores
            if wells := len(self.joined.storage):
                mass = torch.nn.functional.pad(mass, (0, 0, 0, wells), value=1.0)
            mass = mass.index_select(0, self._cells).mul_(self._volumes.to(dtype))
            found = self._transient(conductances, mass, plan, accuracy, terms)
        found = [
            own.masked_fill(~valid[:, None, None] | run.outside, torch.nan).flatten(1)
            for own, run in zip(found, plan.runs, strict=True)
        ]
        heads = found[0] if len(found) == 1 else torch.cat(found, dim=1)
        if len(found) > 1:
            heads.masked_fill_(heads.isnan().any(1, keepdim=True), torch.nan)
        tape = Tape(self._network, self._adjoint, values, mass, terms, plan) if accuracy else None
        return heads, tape

    def _transient(
        self,
        conductances: list[Tensor],
        mass: Tensor,
        plan: Plan,
        accuracy: float | None,
        terms: list[SourceResponse],
    ) -> list[Tensor]:
        """Each run's heads `(member, time, place)`. With an `accuracy`, `terms` is filled."""
        first: Any = plan.start
        if first is None and any(run.with_start for run in plan.runs):
            settled, (first,) = self._steady(conductances, [(0.0, True)])
        factor, slow = self._factor(conductances, plan.shift * mass), self._unlike_cells

        def response(run: Any, wells: Tensor | None, rates: Tensor) -> Response:
            source = self._imbalance(conductances, first) if wells is None else wells
            return self._response(
                source.expand_as(mass),
                rates,
                run.timeline,
                run.probes,
                self._tolerance / plan.sources[run.test],
                slow,
                Basis() if accuracy else None,
            )

        responses = [[response(run, *source) for source in run.sources] for run in plan.runs]
        if self._iterative and plan.sources and isinstance(factor, SolvingFactor):
            factor.slack = plan.slack
        solve_responses(factor, mass, [each for own in responses for each in own])
        found = []
        for k, run in enumerate(plan.runs):
            start = mass.new_zeros(len(run.places), 1, dtype=torch.float64)
            if first is not None and run.with_start:
                start = first[run.places]
                if accuracy and plan.start is None:
                    terms.append(self._adjoint.steady_term(settled, first, run.times, k))
            heads = start.T[:, None].expand(mass.shape[1], run.times, -1)
            for j, own in enumerate(responses[k]):
                heads = heads + own.changes[..., : len(run.places)] * run.free
                if (basis := own.kept) and accuracy:
                    series = plan.series(accuracy)[k][j]
                    unbalanced = first if run.sources[j][0] is None else None
                    fields = self._adjoint.on_nodes(basis.vectors, unbalanced, mass)
                    basis.vectors.clear()
                    tables = couplings(basis, plan.shift, series.shape[1])
                    terms.append(
                        SourceResponse(factor, 4 * plan.shift * mass, series, fields, tables, k)
                    )
            found.append(heads)
        return found

    def planned(
        self, conductivity: Any, specific_storage: Any, plan: Plan, parameters: Parameters
    ) -> Tensor:
        """Heads for `Plan.split`. `parameters` may set the wells' radii and the leakance."""
        storage, attached = None, self.attached(conductivity, parameters)
        if not plan.steady:
            storage = as_tensor(specific_storage, self.device).double()
            try:
                storage = storage.expand(len(conductivity), *self._network.shape)
            except RuntimeError:
                raise self._wrong_shape("specific_storage", storage) from None

        def solve(part: slice, accuracy: float | None = self.accuracy) -> tuple[Tensor, Any]:
            own, links = (None if each is None else each[part] for each in (storage, attached))
            return self.solve_batch(conductivity[part], own, links, plan, accuracy)

        if not wants_gradient(conductivity, storage, attached):
            return self._map(lambda part: solve(part, None)[0], len(conductivity))
        conductivity = as_tensor(conductivity, self.device)
        batches = partial(self.in_single_batches, members=len(conductivity))
        return SolvedHeads.apply(conductivity, storage, attached, solve, batches)

    def plan(self, requests: Sequence[Request], steps: Any = None) -> Plan:
        return Plan(self.aquifer, self.joined, self.unknown, self.device, requests, steps)

    def _whole_test(self, test: str, times: Any = None, cells: Any = None) -> Request:
        if self.aquifer.unconfined:
            raise InputError("Maps of heads and flows cannot take unconfined; only Heads can.")
        return Request(test, self.aquifer.wells_in(test), times, cells)

    def _steady_plan(self, test: str) -> Plan:
        if test not in self._steady_plans:
            self._steady_plans[test] = self.plan([self._whole_test(test)])
        return self._steady_plans[test]

    def steady(self, conductivity: Any, *, test: str = "") -> Tensor:
        """Heads `(member, z, y, x)`."""
        heads = self.planned(conductivity, None, self._steady_plan(test), {})
        return heads.unflatten(1, self._network.shape)

    def steady_flows(self, conductivity: Any, *, test: str = "") -> Tensor:
        """Flow through each cell's upper face along z, y and x, `(member, 3, z, y, x)` in m³/s."""
        wells = self._steady_plan(test).runs[0].steady_source

        def work(part: slice) -> Tensor:
            own = conductivity[part]
            _, conductances, valid = self._conductances(own, self.attached(own, {}))
            _, (heads,) = self._steady(conductances, [(wells, True)])
            flows = self._network.upper_faces(conductances[:3], self._on_grid(heads))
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

    def transient(
        self,
        conductivity: Any,
        specific_storage: Any,
        times: Any,
        *,
        steps: Any = None,
        cells: Any = None,
        test: str = "",
    ) -> Tensor:
        """Heads `(member, time, z, y, x)`, or `(member, time, cell)` at flat indices `cells`.

        `specific_storage` is a number or broadcasts to `(member, z, y, x)`. With `steps`, a list of
        step lengths, time is integrated by backward Euler; without, exactly.
        """
        plan = self.plan([self._whole_test(test, [] if times is None else times, cells)], steps)
        (heads,) = plan.split(self.planned(conductivity, specific_storage, plan, {}))
        return heads.unflatten(2, self._network.shape) if cells is None else heads
