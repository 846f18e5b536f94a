"""Solving one batch through a list of time steps, by backward Euler. Members come last."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.newton.balance import Balance, Coefficients, StepRows
from geoinv.forward.groundwater.newton.balance_cpu import KernelBalance, KernelShapes
from geoinv.forward.groundwater.newton.factors import TorchFactors
from geoinv.forward.groundwater.newton.factors_cpu import KernelFactors
from geoinv.forward.groundwater.newton.iteration import Newton
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.newton.steps import StepList


def _with_fixed_heads(heads: Tensor, fixed: list[StepRows]) -> Tensor:
    """Put the fixed heads into `(unknown, member)`, in place, and return that."""
    for rows in fixed:
        heads.index_copy_(0, rows.ends[0], rows.coefficients[0].expand(-1, heads.shape[1]))
    return heads


class Stepper:
    """Steps the batches of one layout through time, in the CPU `kernel` or in PyTorch.

    The `closure` is the error in the heads, in m, that one step may leave.
    """

    def __init__(self, layout: Layout, closure: float, kernel: bool) -> None:
        self.layout, self._closure = layout, closure
        self._shapes = KernelShapes(layout) if kernel else None
        self.factors = KernelFactors(layout) if kernel else TorchFactors(layout)

    def balance(self, coefficients: Coefficients) -> Balance:
        if self._shapes:
            return KernelBalance(self.layout, coefficients, self._shapes)
        return Balance(self.layout, coefficients)

    def states(
        self, steps: StepList, coefficients: Coefficients
    ) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Yield the heads at the start and after each step, with the members' failures so far.

        With them comes `Newton.dried`. It stops early if all have failed.
        """
        balance = self.balance(coefficients)
        newton = Newton(balance, self.factors, self._closure)
        states = {0: steps.start.expand_as(coefficients.elastic).contiguous()}
        yield states[0], newton.failures, newton.dried
        for step, previous in enumerate(steps.previous):
            if newton.failures.all():
                return
            length, before = steps.lengths[step], states[previous]
            flows, fixed = steps.rows(step, coefficients)
            balance.begin(before, 1 / length, flows)
            level = steps.guesses[step]
            start = before.clone() if level is None else torch.full_like(before, level)
            guess = _with_fixed_heads(start, fixed).clone()
            earlier = steps.previous[previous - 1] if previous else 0
            if earlier and np.isfinite(length + steps.lengths[previous - 1]):
                # The heads will probably go on as they did in the step before.
                onward = min(length / steps.lengths[previous - 1], 1.0)
                guess = _with_fixed_heads(torch.lerp(states[earlier], before, 1 + onward), fixed)
            states[step + 1] = newton.settle(guess, start, steps.fixed[step], np.isinf(length))
            yield states[step + 1], newton.failures, newton.dried
            if step > 2:
                # Any test may still begin from state 0 or 1, but later ones serve two steps only.
                del states[step - 1]
