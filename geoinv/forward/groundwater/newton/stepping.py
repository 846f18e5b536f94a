"""Heads through all time steps of one batch. Tensors have the members last."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.newton.balance import Balance, Coefficients, Rows
from geoinv.forward.groundwater.newton.balance_cpu import KernelBalance, KernelShapes
from geoinv.forward.groundwater.newton.factors import TorchFactors
from geoinv.forward.groundwater.newton.factors_cpu import KernelFactors
from geoinv.forward.groundwater.newton.iteration import Newton
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.newton.stresses import FIXED, KINDS


def with_fixed(heads: Tensor, fixed: list[Rows]) -> Tensor:
    """In place."""
    for _, cells, values in fixed:
        heads.index_copy_(0, cells, values[0].expand(-1, heads.shape[1]))
    return heads


class Stepper:
    """A batch's `inputs` are its `Coefficients`, one by one, and then each stress's values.

    Attributes:
        per_second: one over each step's length, or 0 if it is steady.
        fixed: for each step, bool `(unknown, 1)`; the same tensor while they stay the same.
    """

    def __init__(self, layout: Layout, closure: float, kernel: bool) -> None:
        self.layout, self._closure, system = layout, closure, layout.system
        self._shapes = KernelShapes(layout) if kernel else None
        self.factors = (KernelFactors if kernel else TorchFactors)(layout)
        self._laws = [KINDS[stress.kind].law for stress in system.stresses]
        self.per_second = (1 / np.where(system.steady, np.inf, system.steps)).tolist()
        self.fixed = list(self._fixed_cells())

    def _fixed_cells(self) -> Iterator[Tensor]:
        layout, before = self.layout, None
        for step in range(len(self.per_second)):
            fixed = np.zeros((len(layout.cells) + 1, 1), bool)
            for law, stress in zip(self._laws, layout.system.stresses, strict=True):
                if law == FIXED:
                    fixed[layout.place[stress.cells[slice(*stress.spans[step])]]] = True
            if before is None or (fixed != before).any():
                before, mask = fixed, layout.tensor(fixed[:-1])
            yield mask

    @property
    def first_stress(self) -> int:
        """Among the inputs."""
        return 2 + len(self.layout.groups)

    def coefficients(self, inputs: Sequence[Tensor]) -> Coefficients:
        return Coefficients(inputs[0], inputs[1], list(inputs[2 : self.first_stress]))

    def balance(self, inputs: Sequence[Tensor]) -> Balance:
        if self._shapes:
            return KernelBalance(self.layout, self.coefficients(inputs), self._shapes)
        return Balance(self.layout, self.coefficients(inputs))

    def in_step(self, step: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Views of the inputs, with only the rows that hold in that step."""
        pairs = zip(inputs[self.first_stress :], self.layout.rows, strict=True)
        held = (values[:, slice(*spans[step].tolist())] for values, (_, _, spans) in pairs)
        return [*inputs[: self.first_stress], *held]

    def rows(self, step: int, held: Sequence[Tensor]) -> tuple[list[Rows], list[Rows]]:
        """Those of flows and those of fixed heads, from the inputs `in_step`."""
        parts = zip(self._laws, self.layout.rows, held[self.first_stress :], strict=True)
        found = [
            Rows(law, cells[slice(*spans[step].tolist())], values)
            for law, (_, cells, spans), values in parts
            if values.shape[1]
        ]
        return [own for own in found if own.law != FIXED], [
            own for own in found if own.law == FIXED
        ]

    def states(self, inputs: Sequence[Tensor], steps: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The heads at the start and after each step, with the members' failures so far.

        It stops early if all have failed.
        """
        balance, system = self.balance(inputs), self.layout.system
        newton = Newton(balance, self.factors, self._closure)
        recent = [self.layout.start.expand_as(inputs[0]).contiguous()]
        yield recent[-1], newton.failed
        for step in range(steps):
            if newton.failed.all():
                return
            rows, fixed = self.rows(step, self.in_step(step, inputs))
            balance.begin(recent[-1], self.per_second[step], rows)
            start = with_fixed(recent[-1].clone(), fixed)
            if step > 1 and not system.steady[step - 1 : step + 1].any():
                onward = min(system.steps[step] / system.steps[step - 1], 1.0)
                guess = with_fixed(torch.lerp(recent[-2], recent[-1], 1 + onward), fixed)
            else:
                guess = start.clone()
            recent = [
                recent[-1],
                newton.settle(guess, start, self.fixed[step], system.steady[step]),
            ]
            yield recent[-1], newton.failed
