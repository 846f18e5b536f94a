"""Newton's method for one time step after another. Tensors have the members last.

A step is first tried with whatever factor is at hand, which serves many steps while the slopes
change little. A member that does not settle that way starts again, with damped steps.
"""

import torch
from torch import Tensor

from geoinv.forward.groundwater.conductance import SMOOTHING
from geoinv.forward.groundwater.newton.balance import Balance, Imbalance
from geoinv.forward.groundwater.newton.factors import LUFactor, TorchFactors
from geoinv.forward.groundwater.newton.factors_cpu import KernelFactors

UNSETTLED, DRY, TRAPPED = 1, 2, 3
REASONS = {
    UNSETTLED: "its properties are not positive and finite, or the flow solver did not converge",
    DRY: "a cell fell dry, which the built-in solver honours only with MODFLOW's option NEWTON",
    TRAPPED: "water is trapped behind dry cells, so that its steady level is not determined",
}
_QUICK, _CAREFUL = 16, 300  # Iterations.
_DRIFT = 1.5  # A factor is renewed when a cell's leak or wetness has changed by this ratio,
_SLOW = 0.25  # or when a change is more than this share of the one before.
_FASTEST = 0.1  # The least share that the next change is expected to be.
_FLOOR = 1e-13  # A leak, as a share of the cell's conductance, that keeps a dry cell's pivot.
_REWETTED = 1e-3  # The share of a dry cell that one iteration may fill.


def floor_of(balance: Balance) -> Tensor:
    """`(unknown, member)`, a leak too small to matter, without which a dry cell has no slope."""
    layout, elastic = balance.layout, balance.coefficients.elastic
    total = torch.full_like(elastic, 1e-17)
    for group, own in zip(layout.groups, balance.coefficients.faces, strict=True):
        full = group.conductances(own, group.base + group.most)
        total.index_add_(0, group.ends[0], full).index_add_(0, group.ends[1], full)
    return total * _FLOOR


class Newton:
    """`failed` `(member,)` is 0 or a key of `REASONS`. A failed member's heads mean nothing."""

    def __init__(
        self, balance: Balance, factors: TorchFactors | KernelFactors, closure: float
    ) -> None:
        self._balance, self._factors, self._closure = balance, factors, closure
        self._layout, elastic = balance.layout, balance.coefficients.elastic
        self._floor = floor_of(balance)
        self.failed = (~(self._floor + elastic).isfinite().all(0)).long() * UNSETTLED
        self._film = SMOOTHING * self._layout.thickness
        self._factor: LUFactor | None = None
        self._fixed = self._layout.lowest[:0]
        self._moved = elastic.new_zeros(elastic.shape[1])

    def _refactor(self, heads: Tensor, found: Imbalance, leak: Tensor) -> LUFactor:
        self._factor = None  # So that two are never held at once.
        self._factor = self._factors.factor(leak, self._balance.slopes(heads), self._fixed)
        self._factored = Imbalance(found.inflow, found.leak.clone(), found.wetness.clone())
        return self._factor

    def _under(self, heads: Tensor, cells: Tensor) -> Tensor:
        """`(member,)`: whether any of those cells is dry."""
        level = torch.where(cells, self._layout.bottom + self._film, -torch.inf)
        return (heads - level).amin(0) <= 0

    def _quick(self, heads: Tensor) -> Tensor:
        """Changes `heads`. Returns the members that have not settled."""
        running, lost = self.failed == 0, torch.zeros_like(self.failed, dtype=torch.bool)
        last, slow, balance = torch.full_like(self._moved, torch.inf), lost, self._balance
        for count in range(_QUICK):
            found, factor = balance.at(heads), self._factor
            stale = (
                running & (slow | balance.apart(found, self._factored, _DRIFT))
                if factor
                else running
            )
            if not factor or stale.any():
                factor = self._refactor(heads, found, found.leak + self._floor)
            size = balance.advance(heads, factor.solve(found.inflow), running)
            lost = lost | running & (~size.isfinite() | slow & (size > last) & (count > 2))
            if count:
                rate = (size / last).clamp(_FASTEST, 0.9)
            else:
                rate = torch.full_like(size, 0.5)
                self._moved = torch.where(running, self._moved.fmax(size), self._moved)
            # Where heads have moved little, the closure shrinks with them.
            enough = (1e-5 * self._moved).clamp(min(1e-9, self._closure), self._closure)
            slow, last = size > _SLOW * last, size
            running = running & ~lost & (size * rate / (1 - rate) > enough)
            if not running.any():
                break
        return lost | running

    def _limited(self, heads: Tensor, change: Tensor, inflow: Tensor) -> Tensor:
        """The slopes above a cell's bottom say nothing of those below, so a step stops short."""
        layout, height = self._layout, heads - self._layout.bottom
        passes = ~layout.must_stay_wet & ((height <= 0) | (height < 2 * self._film) & (inflow < 0))
        change = torch.where(layout.lowest & ~passes, change.maximum(-0.9 * height), change)
        rises = (layout.convertible | layout.yields) & (height <= 0)
        return torch.where(rises, change.minimum(_REWETTED * layout.thickness - height), change)

    def _careful(self, heads: Tensor, running: Tensor) -> None:
        """Each cell has a reach, which damps its steps and shrinks whenever it turns back."""
        reach, last = self._layout.thickness.expand_as(heads), torch.zeros_like(heads)
        for _ in range(_CAREFUL):
            found = self._balance.at(heads)
            leak = found.leak + self._floor + found.inflow.abs() / reach
            change = self._refactor(heads, found, leak).solve(found.inflow).double()
            size = change.abs().amax(0)
            reach = (reach * torch.where(change * last < 0, 0.5, 1.5)).clamp(
                100 * self._closure, 1e4
            )
            last = self._limited(heads, change, found.inflow).masked_fill(~running, 0)
            heads += last
            dry = running & self._under(heads, self._layout.must_stay_wet)
            self.failed = self.failed.masked_fill(dry, DRY)
            running = running & ~dry & ~(size < self._closure)
            if not (running & size.isfinite()).any():
                break
        self.failed = self.failed.masked_fill(running, UNSETTLED)

    def _check_outlets(self, heads: Tensor, start: Tensor) -> None:
        """The floor's share in holding a cell is near 1 only if nothing else does."""
        found, layout = self._balance.at(heads), self._layout
        loose = self._refactor(heads, found, found.leak + self._floor).solve(self._floor) > 0.5
        wet = heads > layout.bottom + _REWETTED * layout.thickness
        trapped = (loose & wet & ((heads - start).abs() > self._closure)).any(0)
        self.failed = self.failed.masked_fill(trapped & (self.failed == 0), TRAPPED)

    def settle(self, guess: Tensor, start: Tensor, fixed: Tensor, steady: bool) -> Tensor:
        """From a `guess`, which it uses up, or else from `start`. Both have their fixed heads."""
        if fixed is not self._fixed:
            self._fixed, self._factor = fixed, None
        layout, hard = self._layout, self._quick(guess)
        if (shallow := self._under(guess, layout.lowest)).any():
            was_wet = layout.must_stay_wet | (start > layout.bottom + self._film)
            hard = hard | self._under(guess, layout.lowest & was_wet)
        if (hard := hard & (self.failed == 0)).any():
            guess = torch.where(hard, start, guess)
            self._careful(guess, hard)
            self._factor = None
        if steady and (shallow | hard).any():
            self._check_outlets(guess, start)
        return guess
