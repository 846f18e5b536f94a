"""Newton's method for the heads of one time step after another. Tensors have the members last.

A step is first tried with whatever factor of the Jacobian is at hand, which serves many steps while
the derivatives change little. A member that does not settle that way starts again, with damped
steps and a new factor in every iteration.
"""

import torch
from torch import Tensor

from geoinv.forward.groundwater.newton.balance import Balance, Imbalance
from geoinv.forward.groundwater.newton.factors import LUFactor, TorchFactors
from geoinv.forward.groundwater.newton.factors_cpu import KernelFactors
from geoinv.forward.groundwater.solving import Failure
from geoinv.forward.groundwater.storage import SMOOTHING

_QUICK_ITERATIONS = 16
_CAREFUL_ITERATIONS = 300
# A factor is renewed when an unknown's diagonal or wetness has changed by this ratio,
_DRIFT = 1.5
# or when a change of the heads is more than this share of the one before.
_SLOW = 0.25
# The next change is expected to be at least this share of the last.
_FASTEST = 0.1
# Each diagonal has at least this share of its cell's conductance, which keeps a dry cell's pivot.
_FLOOR = 1e-13
# One iteration may fill this share of a dry cell.
_REWETTED = 1e-3


def diagonal_floor(balance: Balance) -> Tensor:
    """Return a diagonal `(unknown, member)` too small to matter; a dry cell has no other."""
    total = torch.full_like(balance.coefficients.elastic, 1e-17)
    for group, coefficients in zip(balance.layout.groups, balance.coefficients.faces, strict=True):
        saturated = group.conductances(coefficients, group.base + group.most)
        total.index_add_(0, group.ends[0], saturated).index_add_(0, group.ends[1], saturated)
    return total * _FLOOR


class Newton:
    """Settles one batch's balance in each step, to within the `closure`, in m.

    Attributes:
        failures: each member's `Failure` so far. A failed member's heads mean nothing.
        dried: bool `(unknown, member)`, those whose falling dry made a member fail; or None.
    """

    def __init__(
        self, balance: Balance, factors: TorchFactors | KernelFactors, closure: float
    ) -> None:
        self._balance, self._factors, self._closure = balance, factors, closure
        self._layout, self._shapes = balance.layout, balance.layout.shapes
        elastic = balance.coefficients.elastic
        self._floor = diagonal_floor(balance)
        is_invalid = ~(self._floor + elastic).isfinite().all(0)
        self.failures = is_invalid.long() * int(Failure.UNSETTLED)
        self.dried: Tensor | None = None
        # A cell with less water than this above its bottom is dry.
        self._film = SMOOTHING * self._shapes.thickness
        self._factor: LUFactor | None = None
        self._fixed = self._layout.is_lowest[:0]
        self._largest_move = elastic.new_zeros(elastic.shape[1])

    def _fail(self, members: Tensor, failure: Failure) -> None:
        self.failures = self.failures.masked_fill(members & (self.failures == 0), int(failure))

    def _refactor(self, heads: Tensor, state: Imbalance, diagonal: Tensor) -> LUFactor:
        """Factor the Jacobian at those heads, with that diagonal, and remember the state."""
        self._factor = None  # So that two are never held at once.
        outflows = self._balance.outflow_derivatives(heads)
        self._factor = self._factors.factor(diagonal, outflows, self._fixed)
        self._factored = Imbalance(state.inflow, state.diagonal.clone(), state.wetness.clone())
        return self._factor

    def _any_dry(self, heads: Tensor, among: Tensor) -> Tensor:
        """Return bool `(member,)`, whether any unknown that is true in `among` is dry."""
        level = torch.where(among, self._shapes.bottom + self._film, -torch.inf)
        return (heads - level).amin(0) <= 0

    def _quick(self, heads: Tensor) -> Tensor:
        """Iterate on `heads` in place with few factors, and return the unsettled members."""
        balance = self._balance
        running = self.failures == 0
        diverged = slow = torch.zeros_like(running)
        last_change = torch.full_like(self._largest_move, torch.inf)
        for iteration in range(_QUICK_ITERATIONS):
            state, factor = balance.at(heads), self._factor
            if (
                not factor
                or (running & (slow | balance.has_drifted(state, self._factored, _DRIFT))).any()
            ):
                factor = self._refactor(heads, state, state.diagonal + self._floor)
            change = balance.advance(heads, factor.solve(state.inflow), running)
            grows = slow & (change > last_change) & (iteration > 2)
            diverged = diverged | running & (~change.isfinite() | grows)
            if iteration:
                rate = (change / last_change).clamp(_FASTEST, 0.9)
            else:
                rate = torch.full_like(change, 0.5)
                largest = self._largest_move.fmax(change)
                self._largest_move = torch.where(running, largest, self._largest_move)
            # Where heads have moved little, the closure shrinks with them.
            closure = (1e-5 * self._largest_move).clamp(min(1e-9, self._closure), self._closure)
            slow, last_change = change > _SLOW * last_change, change
            # The changes still to come are taken as a geometric series.
            running = running & ~diverged & (change * rate / (1 - rate) > closure)
            if not running.any():
                break
        return diverged | running

    def _limited(self, heads: Tensor, change: Tensor, inflow: Tensor) -> Tensor:
        """Stop a change short of a cell's bottom, since derivatives above say nothing of below."""
        layout, shapes = self._layout, self._shapes
        height = heads - shapes.bottom
        drains_away = (height <= 0) | (height < 2 * self._film) & (inflow < 0)
        is_held = layout.is_lowest & (layout.must_stay_wet | ~drains_away)
        change = torch.where(is_held, change.maximum(-0.9 * height), change)
        rewets = (shapes.convertible | shapes.yields) & (height <= 0)
        return torch.where(rewets, change.minimum(_REWETTED * shapes.thickness - height), change)

    def _careful(self, heads: Tensor, running: Tensor) -> None:
        """Iterate on the `running` members' heads in place, with damping.

        Each unknown has a reach, which limits its steps and shrinks whenever it turns back.
        """
        layout = self._layout
        reach = self._shapes.thickness.expand_as(heads)
        last_change = torch.zeros_like(heads)
        for _ in range(_CAREFUL_ITERATIONS):
            state = self._balance.at(heads)
            diagonal = state.diagonal + self._floor + state.inflow.abs() / reach
            change = self._refactor(heads, state, diagonal).solve(state.inflow).double()
            size = change.abs().amax(0)
            growth = torch.where(change * last_change < 0, 0.5, 1.5)
            reach = (reach * growth).clamp(100 * self._closure, 1e4)
            last_change = self._limited(heads, change, state.inflow).masked_fill(~running, 0)
            heads += last_change
            dry_cell = self._any_dry(heads, layout.must_stay_wet & layout.is_cell)
            dry_well = self._any_dry(heads, layout.must_stay_wet & ~layout.is_cell)
            is_dry = layout.must_stay_wet & (heads <= self._shapes.bottom + self._film) & running
            self.dried = is_dry if self.dried is None else self.dried | is_dry
            self._fail(running & dry_cell, Failure.DRY_CELL)
            self._fail(running & dry_well, Failure.DRY_WELL)
            running = running & ~dry_cell & ~dry_well & ~(size < self._closure)
            if not (running & size.isfinite()).any():
                break
        self._fail(running, Failure.UNSETTLED)

    def _check_outlets(self, heads: Tensor, start: Tensor) -> None:
        """Fail the members in which only the floor holds some water, as no outlet does."""
        state, shapes = self._balance.at(heads), self._shapes
        factor = self._refactor(heads, state, state.diagonal + self._floor)
        is_loose = factor.solve(self._floor) > 0.5
        is_wet = heads > shapes.bottom + _REWETTED * shapes.thickness
        has_moved = (heads - start).abs() > self._closure
        self._fail((is_loose & is_wet & has_moved & self._layout.is_cell).any(0), Failure.TRAPPED)

    def settle(self, guess: Tensor, start: Tensor, fixed: Tensor, steady: bool) -> Tensor:
        """Return the heads that balance the step that the balance has begun.

        They are sought from a `guess`, which is used up, or else from `start`. Both hold the fixed
        heads, in the unknowns that are true in `fixed`.
        """
        if fixed is not self._fixed:
            self._fixed, self._factor = fixed, None
        layout = self._layout
        is_hard = self._quick(guess)
        has_dry_cells = self._any_dry(guess, layout.is_lowest)
        if has_dry_cells.any():
            was_wet = layout.must_stay_wet | (start > self._shapes.bottom + self._film)
            is_hard = is_hard | self._any_dry(guess, layout.is_lowest & was_wet)
        is_hard = is_hard & (self.failures == 0)
        if is_hard.any():
            guess = torch.where(is_hard, start, guess)
            self._careful(guess, is_hard)
            self._factor = None
        if steady and (has_dry_cells | is_hard).any():
            self._check_outlets(guess, start)
        return guess
