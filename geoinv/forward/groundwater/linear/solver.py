"""The solver of linear flow, `M h' + A h = b(t)`, which does not step through time.

`A` holds the conductances and `M` the storage. One factorisation of `A + σM` serves a steady state,
or a Lanczos basis for each source, whose few decaying modes give the heads at every time. Small
grids are factored by sparse Cholesky, and large ones are solved by multigrid. Inside a batch,
tensors have the members last.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.grid_mesh import cell_volumes
from geoinv.forward.groundwater.linear.adjoint import Adjoint, SourceResponse
from geoinv.forward.groundwater.linear.chebyshev import couplings
from geoinv.forward.groundwater.linear.form import LinearForm
from geoinv.forward.groundwater.linear.krylov import Basis, Response, solve_responses
from geoinv.forward.groundwater.linear.network import Network
from geoinv.forward.groundwater.linear.plan import Plan, Run
from geoinv.forward.groundwater.linear.superposition import Superposition
from geoinv.forward.groundwater.linear.tape import SolvedHeads, Tape
from geoinv.forward.groundwater.solving import Request, Solution
from geoinv.forward.groundwater.system import MemberValues, TermRows
from geoinv.linalg.cholesky_torch import TorchCholesky
from geoinv.linalg.dissection import dissect, factor_entries
from geoinv.linalg.factor import Factor, SolvingFactor
from geoinv.linalg.multigrid import BYTES_PER_CELL, Multigrid
from geoinv.runtime.batches import Result, batch_size, in_batches
from geoinv.runtime.devices import uses_kernel, wants_gradient

# How many cells a leaf of the nested dissection has, for the CPU kernel and for PyTorch.
_KERNEL_LEAF = 2
_TORCH_LEAF = 24
# Beyond this many entries in the factor, multigrid is worth its slower derivatives.
_LARGEST_FACTOR = 9_000_000
_MOST_CELLS = 30_000_000
# What a member's properties and other work around the solver take, for each cell.
_BYTES_AROUND_A_CELL = 256
# From this tolerance on, in m, transient flow is solved in single precision.
_LOOSE_ENOUGH_FOR_FLOAT32 = 1e-5
# The relative accuracy of derivatives follows the tolerance, between these.
_LOOSEST_DERIVATIVE = 1e-4
_TIGHTEST_DERIVATIVE = 1e-9


class LinearSolver:
    """Solves a linear system for batches of members.

    A member whose properties are not positive and finite, or that does not converge, is all NaN.

    Args:
        tolerance: on transient heads, in m.
        backend: `torch` runs the PyTorch implementation on the CPU too.

    Attributes:
        unknown: the number of each of the form's places in the matrix, and -1 if it is not free.
        link_rows: the rows of the terms that join cells to boreholes and to heads outside.
    """

    is_continuous = True

    def __init__(
        self, form: LinearForm, tolerance: float, device: torch.device, backend: str
    ) -> None:
        self.form, self.system, self.device = form, form.system, device
        self._tolerance = tolerance
        self.accuracy = min(max(tolerance, _TIGHTEST_DERIVATIVE), _LOOSEST_DERIVATIVE)
        if form.grid.size > _MOST_CELLS:
            raise InputError(
                f"A grid of {form.grid.size:,} cells is too large for the built-in flow solver, "
                f"which takes {_MOST_CELLS:,}. Coarsen it."
            )
        self.network = Network(form, device)
        self.link_rows = [
            TermRows(form.system, term, rows, 0.0, device) for term, rows in form.links
        ]
        # Links are numbered on from the grid's faces, and are treated as faces from here on.
        self._faces = np.concatenate([self.network.face_cells, form.link_ends])
        self._link_ends = self.tensor(form.link_ends.T)
        self._iterative = factor_entries(form.free) > _LARGEST_FACTOR
        compiled = uses_kernel(backend, device)
        self._kernel = compiled and not self._iterative
        self._threaded = self._kernel or (self._iterative and device.type == "cpu")

        places = self._choose_method(compiled)
        self._places = self.tensor(places)
        self.unknown = np.full(len(form.free_places), -1)
        self.unknown[places] = np.arange(len(places))
        ends = np.sort(self.unknown[self._faces], axis=1)
        to_known_head = np.flatnonzero((ends[:, 0] < 0) & (ends[:, 1] >= 0))
        self._border_faces = self.tensor(to_known_head)
        self._border_unknowns = self.tensor(ends[to_known_head, 1])
        self._background = self.tensor(form.background[places, None])
        self._volumes = self.tensor(np.append(cell_volumes(form.grid), form.areas)[places, None])
        # Lanczos converges slowly where the storage differs vastly between unknowns.
        self._converges_slowly = not form.grid.is_even or len(form.areas) > 0

    def _choose_method(self, compiled: bool) -> np.ndarray:
        """Set up multigrid or a Cholesky factorisation, and return the place of each unknown."""
        free, wells = self.form.free, len(self.form.areas)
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
            self._method = method(free, self.network.face_cells, self.device)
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

    def plan(self, requests: Sequence[Request], *, changes_only: bool = False) -> "LinearPlan":
        return LinearPlan(self, requests, changes_only)

    def _in_batches(self, work: Callable[[slice], Result], members: int, size: int) -> list[Result]:
        if not members:
            raise InputError("There are no members to solve for.")
        bytes_each = self._batch * self._member_bytes
        return in_batches(work, members, size, threaded=self._threaded, bytes_each=bytes_each)

    def over_members(
        self, work: Callable[[slice], Result], members: int, *, recording: bool
    ) -> list[Result]:
        """Do `work` on slices of whole batches that stay in the CPU's cache."""
        if recording:
            # In one piece, so that the solver can spread the backward pass over the threads too.
            return [work(slice(0, members))]
        bytes_each = _BYTES_AROUND_A_CELL * self.form.grid.size * self._batch
        batches = batch_size(self.device, bytes_each, on_cpu=2**24)
        if self._threaded:
            batches = min(batches, math.ceil(members / self._batch / torch.get_num_threads()))
        return self._in_batches(work, members, batches * self._batch)

    def in_single_batches(self, work: Callable[[slice], Result], members: int) -> list[Result]:
        """Do `work` on slices of as many members as are solved together."""
        return self._in_batches(work, members, self._batch)

    def on_grid(self, values: MemberValues) -> tuple[Tensor, Tensor | None]:
        """Return the conductivity `(member, 1 or 3, z, y, x)` and storage `(member, z, y, x)`."""

        def shaped(by_cell: Tensor) -> Tensor:
            block = by_cell.unflatten(-1, self.network.shape)
            return block.flip(-3, -2) if self.form.level_grid.top_down else block

        storage = values.specific_storage
        return shaped(values.conductivity), None if storage is None else shaped(storage)

    def link_conductances(self, values: MemberValues) -> Tensor | None:
        """Return the conductances `(member, link)` to boreholes and boundaries, if any."""
        if not len(self.form.link_ends):
            return None
        by_term = [rows.coefficients(values)[0].expand(-1, values.count) for rows in self.link_rows]
        return torch.cat(by_term).T

    def _members_last(self, values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return a batch's property as `(1 or 3, z, y, x, member)`, and which members are valid.

        The kernel's batch is filled up with copies. Inactive cells and invalid members hold 1.
        """
        values = values.detach()
        if self._kernel and len(values) < self._batch:
            values = torch.cat([values, *[values[:1]] * (self._batch - len(values))])
        values = values.reshape(len(values), -1, *self.network.shape).to(dtype)
        if not self.form.active.all():
            values = values.masked_fill(self.network.inactive[..., 0], 1.0)
        flat, least = values.flatten(1), torch.finfo(dtype).tiny ** 0.75
        valid = (flat.amin(1) > least) & (flat.amax(1) < 1 / least)
        if not (self._kernel and valid.all()):
            values = values.masked_fill(~valid.view(-1, 1, 1, 1, 1), 1.0)
        return values.movedim(0, -1).contiguous(), valid

    def _factor(self, conductances: list[Tensor], shifted_mass: Tensor) -> Factor:
        """Factor `A + σM`, given `σM` `(unknown, member)`, which is used up."""
        faces = torch.cat([face.flatten(0, -2) for face in conductances])
        row_sums = shifted_mass.index_add_(0, self._border_unknowns, faces[self._border_faces])
        inner = faces[: len(self.network.face_cells)] if self._iterative else faces
        return self._method.factor(row_sums, inner)

    def _imbalance(self, conductances: list[Tensor], heads: Tensor) -> Tensor:
        """Return the net inflow `(unknown, member)` without wells, at heads `(place, member)`."""
        in_cells = heads[: self.form.grid.size].unflatten(0, self.network.shape)
        inflow = self.network.inflow(conductances[:3], in_cells)
        for of_links in conductances[3:]:
            cells, others = self._link_ends
            flows = of_links * (heads[others] - heads[cells])
            inflow = torch.nn.functional.pad(inflow, (0, 0, 0, len(heads) - len(inflow)))
            inflow.index_add_(0, cells, flows).index_add_(0, others, flows, alpha=-1)
        return inflow[self._places] + self._background

    @cached_property
    def _level_heads(self) -> Tensor:
        return self.tensor(self.form.at_places(self.form.level)[:, None])

    @cached_property
    def _adjoint(self) -> Adjoint:
        parts = self.unknown, self.form.active_places, self._faces, self.device
        if not self._kernel:
            return Adjoint(*parts)
        from geoinv.forward.groundwater.linear.adjoint_cpu import KernelAdjoint

        return KernelAdjoint(*parts)

    def _steady(
        self, conductances: list[Tensor], sources: Sequence[tuple[Tensor | float, bool]]
    ) -> tuple[Factor, list[Tensor]]:
        """Return the steady heads `(place, member)` of each inflow, and the factor that gave them.

        Each inflow comes with whether the boundaries and the recharge act too. Heads are solved as
        a change from the mean fixed head, to keep digits.
        """
        conductances = [faces.double() for faces in conductances]
        imbalance = self._imbalance(conductances, self._level_heads)
        factor = self._factor(conductances, torch.zeros_like(imbalance))
        solved = []
        for inflow, with_start in sources:
            change = factor.solve((imbalance if with_start else 0 * imbalance) + inflow)
            heads = (self._level_heads * with_start).repeat(1, change.shape[1])
            heads[self._places] += change
            solved.append(heads)
        return factor, solved

    def solve_batch(
        self, conductivity: Tensor, storage: Any, links: Any, plan: Plan, accuracy: float | None
    ) -> tuple[Tensor, Any]:
        """Return one batch's heads `(member, entry)` for `Plan.split`, perhaps with spare members.

        The first three arguments are as `on_grid` and `link_conductances` give them. Given the
        relative `accuracy` of derivatives, a `Tape` for them comes second.
        """
        single = self._tolerance >= _LOOSE_ENOUGH_FOR_FLOAT32 and not plan.steady
        dtype = torch.float32 if single else torch.float64
        along_axes, valid = self._members_last(conductivity, dtype)
        conductances = self.network.conductances(along_axes)
        if links is not None:
            links = links.detach().to(dtype)
            links = torch.cat([links, links[:1].expand(len(valid) - len(links), -1)]).T
            valid = valid & (links.isfinite() & (links >= 0)).all(0)
            conductances.append(links.masked_fill(~valid, 1.0))
        mass = None
        if not plan.steady:
            mass, stores = self._members_last(storage, dtype)
            mass, valid = mass.flatten(0, 3), valid & stores
            if wells := len(self.form.areas):
                mass = torch.nn.functional.pad(mass, (0, 0, 0, wells), value=1.0)
            mass = mass.index_select(0, self._places).mul_(self._volumes.to(dtype))

        responses: list[SourceResponse] = []
        by_run = self._solve_runs(conductances, mass, plan, accuracy, responses)
        failed = ~valid
        if len(by_run) > 1:
            # A member that has not converged in one run has failed in all.
            for heads in by_run:
                failed = failed | heads.isnan().flatten(1).any(1)
        by_run = [
            heads.masked_fill(failed[:, None, None] | run.outside, torch.nan).flatten(1)
            for heads, run in zip(by_run, plan.runs, strict=True)
        ]
        heads = by_run[0] if len(by_run) == 1 else torch.cat(by_run, dim=1)
        if not accuracy:
            return heads, None
        return heads, Tape(self.network, self._adjoint, along_axes, mass, responses, plan)

    def _solve_runs(
        self,
        conductances: list[Tensor],
        mass: Tensor | None,
        plan: Plan,
        accuracy: float | None,
        taped: list[SourceResponse],
    ) -> list[Tensor]:
        """Return each run's heads `(member, time, place)`. An `accuracy` fills `taped`."""
        steady_runs = [index for index, run in enumerate(plan.runs) if run.timeline is None]
        inflows: list[tuple[Tensor | float, bool]] = [
            (plan.runs[index].steady_source, plan.runs[index].with_start) for index in steady_runs
        ]
        settles = plan.start is None and any(run.with_start and run.timeline for run in plan.runs)
        start: Any = plan.start
        by_run = {}
        if settles:
            inflows.append((0.0, True))
        if inflows:
            steady_factor, solved = self._steady(conductances, inflows)
            start = solved[-1] if settles else start
            for index, heads in zip(steady_runs, solved, strict=False):
                by_run[index] = heads.index_select(0, plan.runs[index].places).T[:, None]
                if accuracy:
                    taped.append(self._adjoint.steady_term(steady_factor, heads, 1, index))
        if mass is None:
            return list(by_run.values())

        factor = self._factor(conductances, plan.shift * mass)

        def response(run: Run, inflow: Tensor | None, rates: Tensor) -> Response:
            assert run.timeline is not None
            source = self._imbalance(conductances, start) if inflow is None else inflow
            return self._response(
                source.expand_as(mass),
                rates,
                run.timeline,
                run.probes,
                self._tolerance / plan.source_counts[run.test],
                self._converges_slowly,
                Basis() if accuracy else None,
            )

        responses = [[response(run, *source) for source in run.sources] for run in plan.runs]
        if self._iterative and plan.source_counts and isinstance(factor, SolvingFactor):
            factor.slack = plan.slack
        solve_responses(factor, mass, [each for of_run in responses for each in of_run])

        for index, run in enumerate(plan.runs):
            if run.timeline is None:
                continue
            first = mass.new_zeros(len(run.places), 1, dtype=torch.float64)
            if run.with_start:
                first = start[run.places]
                if accuracy and settles:
                    taped.append(self._adjoint.steady_term(steady_factor, start, run.times, index))
            heads = first.T[:, None].expand(mass.shape[1], run.times, -1)
            for source, solved_response in enumerate(responses[index]):
                heads = heads + solved_response.changes[..., : len(run.places)] * run.free
                if accuracy and (basis := solved_response.kept):
                    series = plan.series(accuracy)[index][source]
                    unbalanced = start if run.sources[source][0] is None else None
                    fields = self._adjoint.on_nodes(basis.vectors, unbalanced, mass)
                    basis.vectors.clear()
                    tables = couplings(basis, plan.shift, series.shape[1])
                    scaled_mass = 4 * plan.shift * mass
                    taped.append(SourceResponse(factor, scaled_mass, series, fields, tables, index))
            by_run[index] = heads
        return [by_run[index] for index in range(len(plan.runs))]

    def run_heads(self, values: MemberValues, plan: Plan) -> Tensor:
        """Return the heads `(member, entry)` of any number of members. Autograd passes through."""
        conductivity, storage = self.on_grid(values)
        storage = None if plan.steady else storage
        links = self.link_conductances(values)

        def solve(members: slice, accuracy: float | None = self.accuracy) -> tuple[Tensor, Any]:
            batch_storage = None if storage is None else storage[members]
            batch_links = None if links is None else links[members]
            return self.solve_batch(
                conductivity[members], batch_storage, batch_links, plan, accuracy
            )

        if wants_gradient(conductivity, storage, links):
            batches = partial(self.in_single_batches, members=values.count)
            return SolvedHeads.apply(conductivity, storage, links, solve, batches)

        def without_spares(members: slice) -> Tensor:
            return solve(members, None)[0][: members.stop - members.start]

        return torch.cat(self.in_single_batches(without_spares, values.count))


class LinearPlan:
    """Requests to the linear solver. Their runs depend on which rates a call's parameters scale."""

    def __init__(
        self, solver: LinearSolver, requests: Sequence[Request], changes_only: bool
    ) -> None:
        self.solver, self._requests, self._changes_only = solver, requests, changes_only
        self._rate_factors = {source.scale.name for source in solver.form.sources if source.scale}
        self._superpositions: dict[frozenset[str], Superposition] = {}
        self.superposition([])  # Now, so that a mistake shows before any long work.

    def superposition(self, parameters: Iterable[str]) -> Superposition:
        """Return the runs for a call that sets the parameters of those names."""
        scaled, solver = frozenset(self._rate_factors.intersection(parameters)), self.solver
        if scaled not in self._superpositions:
            steps = solver.system.clock.steps
            self._superpositions[scaled] = Superposition(
                solver.form,
                self._requests,
                scaled,
                self._changes_only,
                solver.unknown,
                None if steps is None else steps[steps > 0],
                solver.device,
            )
        return self._superpositions[scaled]

    def solve(self, values: MemberValues) -> Solution:
        superposition = self.superposition(values.parameters)
        return superposition.solution(self.solver.run_heads(values, superposition.plan), values)
