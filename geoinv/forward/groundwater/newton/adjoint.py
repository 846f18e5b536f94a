"""The discrete adjoint of the time steps, for many right-hand sides at once.

A *column* is one weighted sum of the heads in a solution. One sweep back in time gives the
derivatives of all columns by the coefficients of the equations, with one factorisation a step.
Tensors have the members, and then the columns, last.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from geoinv.forward.groundwater.newton.balance import Coefficients, StepRows
from geoinv.forward.groundwater.newton.factors import LUFactor
from geoinv.forward.groundwater.newton.iteration import diagonal_floor
from geoinv.forward.groundwater.newton.stepping import Stepper
from geoinv.forward.groundwater.newton.steps import StepList

# Factors are kept up to this many bytes, in case the same run is swept again.
_KEPT_BYTES = 2**28

StateWeights = Callable[[int], tuple[Tensor, Tensor] | None]
"""Gives, for a state, some unknowns and the weights `(unknown, member, column)` on their heads."""


def _entrywise_derivatives(law: Callable[..., Tensor], *arguments: Tensor) -> Sequence[Tensor]:
    """Return a law's derivatives by its arguments, each entry of which acts on one output alone."""
    leaves = [argument.detach().requires_grad_() for argument in arguments]
    with torch.enable_grad():
        total = law(*leaves).sum() + 0 * leaves[0].sum()
    return torch.autograd.grad(total, leaves, materialize_grads=True)


class SolvedSteps:
    """One batch that has been solved through a list of steps.

    With `keep`, all its states are kept, so that it can give derivatives.

    Attributes:
        heads: `(entry, member)`, as a `Solution` has them.
        failures: each member's `Failure`.
    """

    def __init__(
        self, stepper: Stepper, steps: StepList, coefficients: Coefficients, *, keep: bool
    ) -> None:
        self._stepper, self._steps, self._coefficients = stepper, steps, coefficients
        self._states: list[Tensor] = []
        self._factors: dict[int, tuple[LUFactor, Tensor]] = {}
        heads = coefficients.elastic.new_zeros(steps.entries, coefficients.elastic.shape[1])
        self._failures_by_state: list[Tensor] = []
        for state, (everywhere, failures, dried) in enumerate(stepper.states(steps, coefficients)):
            self.failures, self._dried = failures, dried
            self._failures_by_state.append(failures)
            if state in steps.readouts:
                entries, unknowns = steps.readouts[state]
                heads[entries] = everywhere[unknowns]
            if keep:
                self._states.append(everywhere)
        self.heads = heads.masked_fill(self.failures != 0, torch.nan)

    def dry_entries(self) -> Tensor:
        """Return bool `(entry, member)`, the heads of the nodes whose drying failed a member.

        A cell stays dry through the steps that follow, as in MODFLOW. A well may fill again.
        """
        steps = self._steps
        dry = torch.zeros_like(self.heads, dtype=torch.bool)
        if self._dried is None or not self.failures.any():
            return dry
        failed_at = (torch.stack(self._failures_by_state) == 0).sum(0)
        has_dried = [failed_at == 0]  # By state. Each pumping test is a branch of its own.
        for state, previous in enumerate(steps.previous, start=1):
            has_dried.append(has_dried[previous] | (failed_at == state))
        for state, (entries, unknowns) in steps.readouts.items():
            stays_dry = steps.layout.is_cell[unknowns] & has_dried[state]
            dry[entries] = self._dried[unknowns] & (stays_dry | (failed_at == state))
        return dry

    def _factor(self, step: int, flows: list[StepRows]) -> tuple[LUFactor, Tensor]:
        """Return the factor of a step's transposed Jacobian, and its links' outflow derivatives."""
        if step in self._factors:
            return self._factors[step]
        stepper, steps, heads = self._stepper, self._steps, self._states[step + 1]
        balance = stepper.balance(self._coefficients)
        balance.begin(self._states[steps.previous[step]], 1 / steps.lengths[step], flows)
        diagonal = balance.at(heads).diagonal + diagonal_floor(balance)
        outflows = balance.outflow_derivatives(heads, exact=True)
        factor = stepper.factors.factor(diagonal, outflows, steps.fixed[step], adjoint=True)
        bytes_each = stepper.factors.bytes_each * heads.shape[1] + outflows.nbytes
        if (len(self._factors) + 1) * bytes_each < _KEPT_BYTES:
            self._factors[step] = factor, outflows
        return factor, outflows

    def _step_back(self, step: int, source: Tensor, totals: Coefficients) -> Tensor | None:
        """Add a step's share to the derivatives, and return the weights on the heads before it.

        `source` holds the weights on the step's own heads. A total that is empty is not wanted.
        """
        layout, steps, members = self._stepper.layout, self._steps, source.shape[1]
        flows, fixed = steps.rows(step, self._coefficients)
        factor, outflows = self._factor(step, flows)
        adjoint = factor.solve_many(source)

        def used(values: Tensor) -> Tensor:
            """Leave out the copies that fill up the kernel's batch."""
            return values[..., :members].expand(*values.shape[:-1], members)

        heads = used(self._states[step + 1])
        for group, values, total in zip(
            layout.groups, self._coefficients.faces, totals.faces, strict=True
        ):
            if total.numel():
                (local,) = _entrywise_derivatives(
                    lambda c, group=group: group.flows_at(c, heads), used(values)
                )
                gain = adjoint.index_select(0, group.ends[1]).sub_(
                    adjoint.index_select(0, group.ends[0])
                )
                total.addcmul_(local[..., None], gain)
        for rows in flows:
            if totals.terms[rows.number].numel():
                (local,) = _entrywise_derivatives(
                    lambda c, rows=rows: rows.term.flow(c, heads[rows.ends]),
                    used(rows.coefficients),
                )
                gain = (
                    adjoint[rows.ends[0]] if rows.links is None else torch.sub(*adjoint[rows.ends])
                )
                totals.terms[rows.number][:, rows.span].addcmul_(local[..., None], gain)
        if fixed := [rows for rows in fixed if totals.terms[rows.number].numel()]:
            # A fixed head is read itself, and sends water to the other end of each of its links.
            sent = used(outflows)[..., None] * adjoint[layout.links.flip(0)]
            by_fixed = source.index_add(0, layout.links.flatten(), sent.flatten(0, 1))
            for rows in fixed:
                totals.terms[rows.number][0, rows.span] += by_fixed[rows.ends[0]]

        per_second = 1 / steps.lengths[step]
        if not per_second:
            return None

        def released(elastic: Tensor, drainable: Tensor, before: Tensor) -> Tensor:
            stored = layout.shapes.stored
            return (
                stored(elastic, drainable, before) - stored(elastic, drainable, heads)
            ) * per_second

        before = self._states[steps.previous[step]]
        *by_capacity, by_before = _entrywise_derivatives(
            released, *map(used, (*self._coefficients[:2], before))
        )
        for total, local in zip(totals[:2], by_capacity, strict=True):
            if total.numel():
                total.addcmul_(local[..., None], adjoint)
        return adjoint.mul_(by_before[..., None])

    def derivatives(
        self, weights_of: StateWeights, wanted: Sequence[bool], members: int, columns: int
    ) -> list[Tensor]:
        """Return the columns' derivatives by the flat coefficients, `(..., member, column)`.

        Only the first so many `members` are taken. Those that are not `wanted` are empty.
        """
        layout, elastic = self._stepper.layout, self._coefficients.elastic
        totals = [
            elastic.new_zeros((*values.shape[:-1], members, columns) if is_wanted else 0)
            for values, is_wanted in zip(self._coefficients.flat(), wanted, strict=True)
        ]
        failed = self.failures[:members, None] != 0
        passed: dict[int, Tensor] = {}
        for state in range(len(self._states) - 1, 0, -1):
            source = passed.pop(state, None)
            if read := weights_of(state):
                if source is None:
                    source = elastic.new_zeros(len(elastic), members, columns)
                source.index_add_(0, read[0], read[1].masked_fill(failed, 0))
            if source is None:
                continue
            earlier = self._step_back(state - 1, source, Coefficients.from_flat(totals, layout))
            previous = self._steps.previous[state - 1]
            if earlier is not None:
                passed[previous] = earlier + passed[previous] if previous in passed else earlier
        # A failed member's NaN must not reach a value that all members share.
        return [total.masked_fill_(failed, 0) if total.numel() else total for total in totals]


class SteppedHeads(torch.autograd.Function):
    """A solution's heads and failures, from the flat coefficients. Autograd passes through it."""

    @staticmethod
    def forward(
        context: Any, stepper: Stepper, steps: StepList, *flat: Tensor
    ) -> tuple[Tensor, Tensor]:
        coefficients = Coefficients.from_flat([values.detach() for values in flat], stepper.layout)
        context.solved = solved = SolvedSteps(stepper, steps, coefficients, keep=True)
        context.readouts, context.shapes = steps.readouts, [values.shape for values in flat]
        failures = solved.failures.clone()
        context.mark_non_differentiable(failures)
        return solved.heads.clone(), failures

    @staticmethod
    @once_differentiable
    def backward(context: Any, weights: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        weighted = set(weights.any(1).nonzero()[:, 0].tolist())

        def weights_of(state: int) -> tuple[Tensor, Tensor] | None:
            if state not in context.readouts:
                return None
            entries, unknowns = context.readouts[state]
            if weighted.isdisjoint(range(entries.start, entries.stop)):
                return None
            return unknowns, weights[entries, :, None]

        wanted = context.needs_input_grad[2:]
        totals = context.solved.derivatives(weights_of, wanted, weights.shape[1], 1)
        return (
            None,
            None,
            *(
                total[..., 0].sum_to_size(shape) if total.numel() else None
                for total, shape in zip(totals, context.shapes, strict=True)
            ),
        )
