"""The built-in groundwater model as a forward model: from fields to heads, drawdowns and flows.

A subclass says only how its system is made, where its observations lie, and how a field and
parameters become the members' values. The solver, the derivatives, held-out rows and the cluster
are the same for all.
"""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, positive
from geoinv.core.grid import Grid
from geoinv.core.protocols import Predictions
from geoinv.forward.gridded import GriddedModel
from geoinv.forward.groundwater.clock import Phase
from geoinv.forward.groundwater.field import FieldRequest, FlowField
from geoinv.forward.groundwater.linear.jacobian import ReciprocalJacobian
from geoinv.forward.groundwater.linear.solver import LinearSolver
from geoinv.forward.groundwater.newton.jacobian import SteppedJacobian
from geoinv.forward.groundwater.newton.solver import NewtonSolver
from geoinv.forward.groundwater.observe.observer import Observer
from geoinv.forward.groundwater.observe.sites import ObservedRows
from geoinv.forward.groundwater.solving import Solution, named_failures
from geoinv.forward.groundwater.system import MemberValues
from geoinv.forward.properties import Properties, declared_properties
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.parameters import Parameters
from geoinv.runtime.cluster import shared_out
from geoinv.runtime.devices import as_tensor, wants_gradient


def _of_members(parameters: Parameters, members: slice) -> Parameters:
    return {name: values[members] for name, values in parameters.items()}


class GroundwaterModel(GriddedModel):
    """A groundwater system and a table of observations, as a forward model.

    Autograd passes through a call, to the fields and the parameters.

    Args:
        grid, active: of the fields, which need not be the cells of the system's mesh.
        thickness: with it, in m, the levels take Jacob's correction.

    Attributes:
        maps_cell_by_cell: false if the mesh's cells are known to take their properties from other
            cells of a field, or from a parameter's.
    """

    differentiable = True
    maps_cell_by_cell = True

    def __init__(
        self,
        solver: LinearSolver | NewtonSolver,
        rows: ObservedRows,
        grid: Grid,
        active: np.ndarray,
        properties: Properties | None,
        thickness: float | None = None,
    ) -> None:
        super().__init__(grid, active, properties)
        self.solver, self._thickness = solver, thickness
        self.swaps_properties = properties is not None
        self.combines_rows = isinstance(solver, NewtonSolver) and self._is_unchanged
        self.thread_safe = self.sees_only_properties = self._is_unchanged
        self._observe(rows)

    @property
    def _is_unchanged(self) -> bool:
        """Return false in a user's subclass with a call of its own, which may predict otherwise."""
        return type(self).__call__ is GroundwaterModel.__call__

    def _observe(self, rows: ObservedRows) -> None:
        """Make the observation operator of those rows, and the solver's plan for it."""
        solver = self.solver
        self._observer = observer = Observer(solver, rows, self._thickness)
        requests = observer.sampler.requests
        self._derivatives: ReciprocalJacobian | SteppedJacobian
        if isinstance(solver, LinearSolver):
            plan = solver.plan(requests, changes_only=observer.changes_only)
            self._derivatives = ReciprocalJacobian(plan, observer)
        else:
            self._derivatives = SteppedJacobian(solver.plan(requests), observer)
        self._plan = self._derivatives.plan

    def member_values(self, fields: Tensor, parameters: Parameters) -> MemberValues:
        """Return what the solver takes, for fields `(member, z, y, x)` and their parameters."""
        raise NotImplementedError

    @property
    def steady(self) -> bool:
        """Return whether every row is read in one steady state."""
        clock, requests = self.solver.system.clock, self._observer.sampler.requests
        if clock.steady is not None:
            return bool(clock.steady.all()) and len(clock.steady) == 1
        return all(request.phase != Phase.TIMED for request in requests)

    def with_properties(self, properties: Properties) -> Self:
        model = copy.copy(self)
        model.properties = declared_properties(properties)
        return model

    def for_rows(self, rows: np.ndarray) -> Self | None:
        """Return the same model on some rows of its table, which solves only what they need."""
        if not self._is_unchanged:
            return None
        model = copy.copy(self)
        model._observe(self._observer.rows.take(rows))
        return model

    def _prepared(self, fields: Any, parameters: Parameters | None) -> tuple[Tensor, Parameters]:
        """Return the inputs of a call on the solver's device, with a value for each member."""
        fields = as_tensor(fields, self.solver.device)
        if not len(fields):
            raise InputError("There are no members to solve for.")
        if not self.active.all() and fields.shape[1:] == self.active.shape:
            # The NaN of an inactive cell would spread through an average or a gradient.
            inside = fields.flatten(1)[:, int(self.active.argmax())].detach().view(-1, 1, 1, 1)
            fields = torch.where(torch.tensor(self.active, device=fields.device), fields, inside)
        on_device = {}
        for name, given in (parameters or {}).items():
            values = as_tensor(given, fields.device)
            on_device[name] = values.expand(len(fields), *values.shape[1:])
        return fields, on_device

    def _before_run(self, fields: Any) -> None:
        """Warn of anything in the fields that a user should know. It runs on this machine."""

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        self._before_run(fields)
        return self._predictions(fields, parameters)

    @shared_out
    def _predictions(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        fields, by_name = self._prepared(fields, parameters)
        grad_enabled = torch.is_grad_enabled()
        dry: dict[int, Tensor] = {}

        def work(members: slice) -> tuple[Tensor, Tensor]:
            with torch.set_grad_enabled(grad_enabled):  # Each thread has its own mode.
                values = self.member_values(fields[members], _of_members(by_name, members))
                solution = self._plan.solve(values)
                for member, known in self._observer.known_when_dry(solution).items():
                    dry[range(len(fields))[members][member]] = known
                return self._observer.predictions(solution, values), solution.failures

        recording = wants_gradient(fields, *by_name.values())
        batches = self.solver.over_members(work, len(fields), recording=recording)
        predicted, failures = (torch.cat(parts) for parts in zip(*batches, strict=True))
        return Predictions(predicted, named_failures(failures), dry)

    def has_jacobian(self, fields: Tensor) -> bool:
        return self._is_unchanged

    def jacobian_rows(self, accuracy: float) -> int | None:
        return self._derivatives.row_count(self.uncertain, accuracy) if self._is_unchanged else None

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        """Return every row's derivatives by each cell's value, and then by the `parameters`.

        In linear flow it costs one adjoint for each observed place, however many times it was
        read. Otherwise all rows share one sweep back through the time steps. A parameter that is a
        field, `(member, z, y, x)`, has one input for each cell.

        Args:
            cells: bool, like `fields`; derivatives by the others are not needed, and are zero.
            accuracy: relative; by default the solver's tolerance, and 1e-4 at the most.
        """
        fields, by_name = self._prepared(fields, parameters)
        accuracy = self.solver.accuracy if accuracy is None else positive("accuracy", accuracy, 1)
        derivatives = self._derivatives
        if isinstance(derivatives, SteppedJacobian):
            identity = torch.eye(len(self._observer), dtype=torch.float64, device=fields.device)
            found = self.combined_jacobian(fields, by_name, identity, cells=cells)
            return Jacobian(found.predictions, found.rows, identity)

        by_cell = self.maps_cell_by_cell and derivatives.acts_cell_by_cell(
            self.member_values, fields
        )
        layout = derivatives.layout(by_name, accuracy)

        def work(members: slice) -> tuple[Tensor, Tensor, Tensor]:
            inputs = fields[members].detach(), _of_members(by_name, members)
            wanted = None if cells is None else cells[members]
            return derivatives.of_batch(self.member_values, *inputs, layout, wanted, by_cell)

        predicted, failures, rows = self._joined(work, len(fields))
        mixing, scale = derivatives.mixing(layout), None
        if correction := self._observer.correction:
            predicted, derivative = correction.apply(predicted)
            mixing = mixing * correction.observed_derivative[:, None]
            scale = derivative / correction.observed_derivative
        return Jacobian(Predictions(predicted, named_failures(failures)), rows, mixing, scale)

    def combined_jacobian(
        self,
        fields: Any,
        parameters: Parameters | None,
        weights: Tensor,
        *,
        cells: Tensor | None = None,
    ) -> Jacobian:
        fields, by_name = self._prepared(fields, parameters)
        derivatives = self._derivatives
        assert isinstance(derivatives, SteppedJacobian)

        def work(members: slice) -> tuple[Tensor, Tensor, Tensor]:
            inputs = fields[members], _of_members(by_name, members)
            return derivatives.of_batch(self.member_values, *inputs, weights.to(fields.device))

        predicted, failures, rows = self._joined(work, len(fields))
        if cells is not None:
            rows[:, : fields[0].numel()] *= cells.flatten(1)[..., None]
        return Jacobian(Predictions(predicted, named_failures(failures)), rows)

    def _joined(self, work: Any, members: int) -> list[Tensor]:
        """Do `work` on each batch, and join each of its results along the members."""
        batches = self.solver.in_single_batches(work, members)
        return [p[0] if len(p) == 1 else torch.cat(p) for p in zip(*batches, strict=True)]

    def flow_field(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        times: Any = None,
        test: str = "",
    ) -> FlowField:
        """Return the heads, flows, saturation and stored water everywhere in the model.

        Autograd passes through them, to the fields and the parameters.

        Args:
            times: in s; by default the steady state. With time steps, each is taken at the end of
                the step that holds it, so that the flows balance.
            test: the pumping test, if the wells have rates by test.
        """
        if self._thickness is not None:
            raise InputError("A flow field cannot take unconfined. Use water_table.")
        fields, by_name = self._prepared(fields, parameters)
        request = FieldRequest(self.solver, times, test)
        return request.field(self.member_values(fields, by_name))

    def head_maps(self, fields: Tensor) -> Tensor:
        """Return the steady heads `(member, z, y, x)` of a model whose cells are the grid's."""
        fields, _ = self._prepared(fields, None)
        request = FieldRequest(self.solver, None, "")
        heads = request.cell_heads(self.member_values(fields, {}))[:, 0]
        return heads[:, self._mesh_cells(np.arange(self.grid.size))].view(fields.shape)

    def _mesh_cells(self, cells: np.ndarray) -> Tensor:
        """Return the mesh's numbers for the grid's cells, or the other way round."""
        level_grid = self.solver.system.mesh.level_grid
        numbers = cells if isinstance(level_grid, str) else level_grid.renumbered(cells)
        return torch.tensor(numbers, device=self.solver.device)

    def read(self, heads: Tensor) -> Tensor:
        """Return the rows `(member, row)` that maps of steady heads `(member, z, y, x)` give."""
        observer, sampler = self._observer, self._observer.sampler
        beyond_cells = sampler.entry_nodes.max(initial=0) >= self.grid.size
        if (
            beyond_cells
            or sampler.uses_properties.any()
            or observer.rows.is_drawdown.any()
            or self._thickness
        ):
            raise InputError(
                "A map gives heads at points in cells; not drawdowns, flows, or the levels in "
                "wells and along screens."
            )
        nodes = np.concatenate([request.nodes for request in sampler.requests])
        at_nodes = heads.flatten(1)[:, self._mesh_cells(nodes)].T
        solution = Solution(at_nodes, at_nodes.isnan().any(0).long())
        return observer.predictions(solution, MemberValues(heads.flatten(1)[:, None], None))
