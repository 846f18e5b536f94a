"""Autograd's way through the time steps: the discrete adjoint. Members come last."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from geoinv.forward.groundwater.newton.balance import Balance
from geoinv.forward.groundwater.newton.factors import LUFactor
from geoinv.forward.groundwater.newton.iteration import floor_of
from geoinv.forward.groundwater.newton.stepping import Stepper, with_fixed

_KEPT_BYTES = 2**28  # Of the adjoint's factors, for the further rows of a Jacobian.


class SteppedAdjoint:
    """`states` are the heads at the start and after each step, and `failed` is bool."""

    def __init__(self, stepper: Stepper, states: list[Tensor], failed: Tensor) -> None:
        self._stepper, self._states, self._failed = stepper, states, failed
        self._factors: dict[int, LUFactor] = {}

    def _factor(self, step: int, held: Sequence[Tensor]) -> LUFactor:
        if step in self._factors:
            return self._factors[step]
        stepper, heads = self._stepper, self._states[step + 1]
        balance = stepper.balance(held)
        balance.begin(self._states[step], stepper.per_second[step], stepper.rows(step, held)[0])
        leak, slopes = balance.at(heads).leak + floor_of(balance), balance.slopes(heads, exact=True)
        factor = stepper.factors.factor(leak, slopes, stepper.fixed[step], adjoint=True)
        if (len(self._factors) + 1) * stepper.factors.bytes_each * heads.shape[1] < _KEPT_BYTES:
            self._factors[step] = factor
        return factor

    def _back(
        self, step: int, load: Tensor, held: list[Tensor], wanted: list[int]
    ) -> Sequence[Tensor]:
        """From a `load` on a step's heads to those on the heads before, and on `wanted` inputs."""
        stepper, weights = self._stepper, self._factor(step, held).solve(load)
        # One value may stand for all members, and a failed one's NaN must not reach it.
        leaves = [own.expand(*own.shape[:-1], load.shape[1]) for own in held]
        before = self._states[step].detach()
        sources = [own.requires_grad_() for own in (before, *(leaves[k] for k in wanted))]
        with torch.enable_grad():
            rows, fixed = stepper.rows(step, leaves)
            heads = with_fixed(self._states[step + 1].clone(), fixed)
            balance = Balance(stepper.layout, stepper.coefficients(leaves))
            balance.begin(before, stepper.per_second[step], rows)
            total = (weights * balance.inflow(heads) + load * heads).sum() + 0 * before[0, 0]
        return torch.autograd.grad(total, sources, materialize_grads=True)

    def gradients(
        self, inputs: Sequence[Tensor], wanted: list[int], unknowns: Tensor, loads: Tensor
    ) -> list[Tensor]:
        """By the inputs, for `loads` `(step, unknown, member)` on the heads of some `unknowns`."""
        totals, passed = [torch.zeros_like(own) for own in inputs], torch.zeros_like(inputs[0])
        loads = loads[: len(self._states) - 1].masked_fill(self._failed, 0)
        loaded = loads.flatten(1).any(1).nonzero()[:, 0].tolist()
        for step in range(max(loaded, default=-1), -1, -1):
            held, targets = (self._stepper.in_step(step, own) for own in (inputs, totals))
            load = passed.index_add(0, unknowns, loads[step])
            passed, *found = self._back(step, load, held, wanted)
            for k, slope in zip(wanted, found, strict=True):
                targets[k] += slope.masked_fill(self._failed, 0).sum_to_size(targets[k].shape)
        return totals


class SteppedHeads(torch.autograd.Function):
    """Those of some `unknowns`, `(step, unknown, member)`, and why any member failed."""

    @staticmethod
    def forward(
        context: Any, stepper: Stepper, unknowns: Tensor, steps: int, taped: bool, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        found, states = inputs[0].new_zeros(steps + 1, len(unknowns), inputs[0].shape[1]), []
        for k, state in enumerate(stepper.states([own.detach() for own in inputs], steps)):
            heads, failed = state
            found[k] = heads[unknowns]
            states += [heads] * taped
        if taped:
            context.save_for_backward(unknowns, *inputs)
            context.adjoint = SteppedAdjoint(stepper, states, failed != 0)
        context.mark_non_differentiable(failed)
        return found[1:].masked_fill(failed != 0, torch.nan), failed

    @staticmethod
    @once_differentiable
    def backward(context: Any, loads: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        unknowns, *inputs = (own.detach() for own in context.saved_tensors)
        wanted = [k for k, needed in enumerate(context.needs_input_grad[4:]) if needed]
        totals = context.adjoint.gradients(inputs, wanted, unknowns, loads)
        return *[None] * 4, *(own if k in wanted else None for k, own in enumerate(totals))
