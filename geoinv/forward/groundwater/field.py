"""The flow field: heads, flows, saturation and stored water everywhere in a groundwater system.

It is made from the heads alone, by the same laws as the solvers use, and so is the same for both.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Phase, finite_series
from geoinv.forward.groundwater.conductance import face_groups
from geoinv.forward.groundwater.observe.on_grid import check_times
from geoinv.forward.groundwater.observe.sites import distinct, inflow_signs
from geoinv.forward.groundwater.packages.fixed_head import FixedHeadTerm
from geoinv.forward.groundwater.solving import Request, Solver, named_failures
from geoinv.forward.groundwater.storage import CellShapes
from geoinv.forward.groundwater.system import MemberValues, TermRows


@dataclass(frozen=True)
class FlowField:
    """The state of a groundwater model, as tensors `(member, time, ...)`.

    Cells are numbered as a flattened `(z, y, x)`, or in MODFLOW's order. An inactive cell has
    a head of NaN and zero otherwise. A member that failed is all NaN.

    Attributes:
        heads: `(member, time, cell)`, in m.
        face_cells: `(face, 2)`, the two cells of each face.
        face_flows: `(member, time, face)`, from the first of those cells to the second, in m³/s.
        boundary_flows: by the name of a package, what it brings into each cell, in m³/s. Those
            without a name are summed under "".
        saturation: `(member, time, cell)`, the share of each cell that conducts.
        storage: `(member, time, cell)`, the water in each cell in m³, beyond what it would hold
            with its head at its bottom.
        failures: the reason for each member that failed.
    """

    heads: Tensor
    face_cells: np.ndarray
    face_flows: Tensor
    boundary_flows: dict[str, Tensor]
    saturation: Tensor
    storage: Tensor
    failures: dict[int, str]


class FieldRequest:
    """A solver's plan for the heads at every active node, at some `times` of one pumping `test`.

    Without times it is the steady state. Unless `between_steps`, a time is taken at the end of the
    step that holds it; otherwise heads are interpolated.
    """

    def __init__(
        self, solver: Solver, times: Any, test: str, *, between_steps: bool = False
    ) -> None:
        self._solver, self._system = solver, solver.system
        system, clock = solver.system, solver.system.clock
        if system.tests and test not in system.tests:
            raise InputError(f"The test must be one of {', '.join(system.tests)}; not {test!r}.")
        if times is not None:
            times = finite_series("times", times)
            check_times(system, times, ["A time"] * len(times))
            if clock.steps is None and not solver.is_continuous:
                raise InputError("This model has no time steps, so give no times.")
        elif clock.steady is None:
            times = np.array([np.nan])
        elif clock.steady.all():
            times = clock.step_ends[-1:]
        else:
            raise InputError("The simulation is transient, so give the times.")

        before, self._moments, share = clock.locate(
            np.full(len(times), test if system.tests else ""),
            times,
            np.full(len(times), not between_steps),
            continuous=solver.is_continuous,
        )
        self._later_share = None if (share == 1).all() else self._tensor(share[:, None, None])
        both = type(before)(*map(np.append, self._moments, before))
        first, state = distinct(both.phase, both.time, both.step)
        moments = both.take(first)
        self._states = self._tensor(state.reshape(2, -1))
        self._nodes = np.flatnonzero(system.active)
        self._has_initial = bool(moments.phase[0] == Phase.INITIAL)
        phases = np.setdiff1d(moments.phase, [Phase.INITIAL])
        self._plan = solver.plan(
            [Request(moments.take(moments.phase == phase), self._nodes) for phase in phases]
        )

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self._solver.device)

    def _node_heads(self, values: MemberValues) -> tuple[Tensor, Tensor]:
        """Return the heads `(time, node, member)`, which are 0 where inactive, and the failures."""
        solution = self._plan.solve(values)
        states = solution.heads.reshape(-1, len(self._nodes), values.count)
        if self._has_initial:
            initial = self._tensor(self._system.start[None, self._nodes, None])
            states = torch.cat([initial.expand(-1, -1, values.count), states])
        heads = states[self._states[0]]
        if self._later_share is not None:
            heads = torch.lerp(states[self._states[1]], heads, self._later_share)
        if len(self._nodes) < (count := len(self._system.active) - 1):
            everywhere = heads.new_zeros(len(heads), count, values.count)
            heads = everywhere.index_copy(1, self._tensor(self._nodes), heads)
        return heads, solution.failures

    @cached_property
    def _inactive(self) -> Tensor:
        return self._tensor(~self._system.mesh.active[:, None])

    def cell_heads(self, values: MemberValues) -> Tensor:
        """Return the heads `(member, time, cell)`; NaN in inactive cells and failed members."""
        heads, failures = self._node_heads(values)
        heads = heads[:, : self._system.mesh.size]
        return heads.masked_fill(self._inactive | (failures != 0), torch.nan).permute(2, 0, 1)

    def _face_flows(self, heads: Tensor, values: MemberValues) -> Tensor:
        """Return the flows `(time, face, member)` through all the mesh's faces."""
        system, mesh = self._system, self._system.mesh
        between_active = np.flatnonzero(mesh.active[mesh.faces.ends].all(1))
        flows = heads.new_zeros(len(heads), len(mesh.faces.ends), values.count)
        leakances = system.leakances(values)
        for group in face_groups(system, between_active, np.arange(mesh.size), heads.device):
            coefficients = group.coefficients(values, leakances)
            in_group = torch.stack([group.flows_at(coefficients, state) for state in heads])
            flows = flows.index_copy(1, self._tensor(group.faces), in_group)
        return flows

    def _term_inflow(
        self, index: int, time: int, heads: Tensor, outflow: Tensor, values: MemberValues
    ) -> Tensor:
        """Return what one term brings into each cell at one time, `(cell, member)`.

        `heads` are those of all nodes then, and `outflow` what leaves each cell through its faces.
        """
        system = self._system
        term, moment = system.terms[index], self._moments.take([time])
        spans, scheduled = system.rows_in_force(term, moment)
        rows = np.arange(*spans[0])
        rows = rows[system.active_rows(term)[rows]]
        inflow = torch.zeros_like(heads)
        if isinstance(term, FixedHeadTerm):
            cells = np.unique(term.nodes[rows])
            fixed = self._tensor(cells[cells < system.mesh.size])
            return torch.zeros_like(outflow).index_copy(0, fixed, outflow[fixed])
        if term.others is None:
            rows = rows[~np.isin(term.nodes[rows], system.fixed_nodes(moment.step[0]))]
            rows = rows[inflow_signs(system, index)[rows] != 0]
        ends = [
            self._tensor(nodes[rows]) for nodes in (term.nodes, term.others) if nodes is not None
        ]
        coefficients = TermRows(system, index, rows, scheduled[0], heads.device).coefficients(
            values
        )
        flows = term.flow(coefficients.expand(-1, -1, values.count), heads[torch.stack(ends)])
        for nodes, sign in zip(ends, (1, -1), strict=False):
            inflow = inflow.index_add(0, nodes, sign * flows)
        return inflow[: system.mesh.size]

    def field(self, values: MemberValues) -> FlowField:
        """Return the whole flow field of a batch of members."""
        system, mesh = self._system, self._system.mesh
        heads, failures = self._node_heads(values)
        failed = failures != 0
        # So that a failed member's NaN reaches no gradient that the members share.
        heads = heads.masked_fill(failed, 0.0)
        face_flows = self._face_flows(heads, values)
        first, second = self._tensor(mesh.faces.ends).T
        cell_heads = heads[:, : mesh.size]
        outflow = torch.zeros_like(cell_heads).index_add(1, first, face_flows)
        outflow = outflow.index_add(1, second, -face_flows)

        boundary_flows: dict[str, Tensor] = {}
        for index, owner in enumerate(system.owners):
            by_time = [
                self._term_inflow(index, time, heads[time], outflow[time], values)
                for time in range(len(heads))
            ]
            name = system.packages[owner].name
            boundary_flows[name] = boundary_flows.get(name, 0) + torch.stack(by_time)

        cells = np.flatnonzero(mesh.active)
        shapes, active = CellShapes(mesh.cells.take(cells), heads.device), self._tensor(cells)
        elastic, drainable = (each[active] * shapes.volume for each in system.capacities(values))
        zero = torch.zeros_like(cell_heads)
        saturation = zero.index_copy(1, active, shapes.wetness(heads[:, active]))
        storage = zero.index_copy(1, active, shapes.stored(elastic, drainable, heads[:, active]))

        def members_first(by_time: Tensor) -> Tensor:
            return by_time.masked_fill(failed, torch.nan).permute(2, 0, 1)

        return FlowField(
            heads=members_first(cell_heads.masked_fill(self._inactive, torch.nan)),
            face_cells=mesh.faces.ends,
            face_flows=members_first(face_flows),
            boundary_flows={name: members_first(flows) for name, flows in boundary_flows.items()},
            saturation=members_first(saturation),
            storage=members_first(storage),
            failures=named_failures(failures),
        )
