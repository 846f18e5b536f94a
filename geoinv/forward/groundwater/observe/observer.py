"""The rows of an observation table, from a solver's heads.

Each row is a weighted sum of at most three readings of its site: before its time, after its time,
and, for a drawdown, at the start. Jacob's correction, if there is one, comes last.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Moments, Phase
from geoinv.forward.groundwater.observe.sampler import Sampler
from geoinv.forward.groundwater.observe.sites import ObservedRows, distinct
from geoinv.forward.groundwater.solving import Solution, Solver
from geoinv.forward.groundwater.system import MemberValues, System


class JacobCorrection:
    """Turns the drawdowns of a confined aquifer into those of a thin unconfined one.

    The drawdown `s` is that for which `s - s²/2b` is the confined one, where `b` is the saturated
    `thickness`. Beyond `s = b/2` the curve goes on straight. Flows stay as they are.

    Attributes:
        observed_derivative: `(row,)`, of a corrected value by the confined one, where the
            prediction equals what was measured.
    """

    def __init__(
        self, system: System, rows: ObservedRows, thickness: float, device: torch.device
    ) -> None:
        is_head = ~(rows.is_drawdown | rows.is_flow)
        initial = np.zeros(len(rows.site))
        if is_head.any():
            if system.initial_heads is None:
                raise InputError(
                    "With unconfined and initial_head steady, only drawdowns can be predicted. "
                    "Give the initial head, or observations of drawdown."
                )
            at_probes = (system.start[rows.probes.cells] * rows.probes.weights).sum(1)
            initial[is_head] = np.bincount(rows.probes.rows, at_probes)[rows.site[is_head]]
        # A row's drawdown is its initial head plus its sign times its value.
        sign = np.where(is_head, -1.0, 1.0 * rows.is_drawdown)
        remaining = 1 - ((initial + sign * rows.value) / thickness).clip(max=0.5)
        self._thickness = thickness
        self._initial, self._sign, self.observed_derivative = (
            torch.tensor(values, device=device) for values in (initial, sign, 1 / remaining)
        )

    def apply(self, confined: Tensor) -> tuple[Tensor, Tensor]:
        """Return the corrected values `(member, row)`, and their derivatives by the confined."""
        drawdown = self._initial + self._sign * confined
        curved = drawdown.clamp_max(3 / 8 * self._thickness)
        remaining = (1 - 2 * curved / self._thickness).sqrt()
        corrected = 2 * curved / (1 + remaining) + 2 * (drawdown - curved)
        values = torch.where(self._sign == 0, confined, self._sign * (corrected - self._initial))
        return values, 1 / remaining


class Observer:
    """The observation operator of one table, for one solver.

    With a `thickness`, in m, the levels take Jacob's correction.

    Attributes:
        sampler: takes the readings, and says which heads they need.
        readings, shares: `(row, term)`, the readings that each row sums, and their weights.
        changes_only: whether every row is a drawdown from a settled start.
    """

    def __init__(self, solver: Solver, rows: ObservedRows, thickness: float | None = None) -> None:
        system, device = solver.system, solver.device
        self.rows = rows
        before, after, later_share = system.clock.locate(
            rows.test, rows.time, rows.is_flow, continuous=solver.is_continuous
        )
        sign = np.where(rows.is_drawdown, -1.0, 1.0)
        shares = np.column_stack([sign * later_share, sign * (1 - later_share), rows.is_drawdown])
        of_terms = zip(after, before, rows.reference, strict=True)
        moments = Moments(*(np.column_stack(columns) for columns in of_terms))

        row, term = np.nonzero(shares)
        moments = moments.take((row, term))
        first, reading = distinct(*moments, rows.site[row])
        # In the order in which the table first needs them, which is also that of its tests.
        order = first.argsort()
        first, reading = first[order], order.argsort()[reading]
        self.sampler = Sampler(
            system,
            rows.probes,
            rows.flows,
            rows.site[row[first]],
            moments.take(first),
            rows.labels[row[first]],
            device,
        )
        readings = np.zeros(shares.shape, np.int64)
        readings[row, term] = reading
        self.readings, self.shares = readings[:, shares.any(0)], shares[:, shares.any(0)]
        self._readings = torch.tensor(self.readings, device=device)
        self._shares = torch.tensor(self.shares[..., None], device=device)
        self.changes_only = bool((rows.is_drawdown & (rows.reference.phase == Phase.SETTLED)).all())
        self.correction = None
        if thickness is not None:
            self.correction = JacobCorrection(system, rows, thickness, device)

    def __len__(self) -> int:
        return len(self.shares)

    def summed(self, readings: Tensor, failures: Tensor) -> Tensor:
        """Return the rows `(member, row)` before any correction, from `(reading, member)`."""
        values = (readings[self._readings] * self._shares).sum(1)
        return values.masked_fill(failures != 0, torch.nan).T.contiguous()

    def predictions(self, solution: Solution, values: MemberValues) -> Tensor:
        """Return the rows `(member, row)`, which are NaN for a member that failed."""
        rows = self.summed(self.sampler.read(solution, values), solution.failures)
        return self.correction.apply(rows)[0] if self.correction else rows

    def known_when_dry(self, solution: Solution) -> dict[int, Tensor]:
        """Return `Predictions.dry`, for the members that failed as a row's own cell fell dry.

        A screen is dry only if all its cells are.
        """
        if solution.dry is None or not solution.dry.any():
            return {}
        sampler, probes, dry = self.sampler, self.rows.probes, solution.dry.cpu().numpy()
        holding = set(zip(probes.rows.tolist(), probes.cells[:, 0].tolist(), strict=True))
        sites = sampler.sites[sampler.entry_readings]
        pairs = zip(sites.tolist(), sampler.entry_nodes.tolist(), strict=True)
        holds_point = np.array([pair in holding for pair in pairs], dtype=bool)
        readings, heads = sampler.entry_readings[holds_point], sampler.entry_heads[holds_point]
        known = {}
        for member in np.flatnonzero(dry.any(0)).tolist():
            # Places beyond the solution's end are initial heads, which are wet.
            is_wet = ~np.append(dry[:, member], False)[heads.clip(max=len(dry))]
            is_dry = np.zeros(len(sampler.sites), bool)
            is_dry[np.setdiff1d(readings, readings[is_wet])] = True
            # The shares of a drawdown cancel if the cell is dry at its reference time too.
            side = (is_dry[self.readings] * self.shares).sum(1) * ~self.rows.is_flow
            values = np.select([side > 1e-9, side < -1e-9], [-np.inf, np.inf], np.nan)
            known[member] = torch.from_numpy(values)
        return known

    def reading_weights(self, row_weights: Tensor) -> Tensor:
        """Return the weights `(reading, column)` that equal some weights `(row, column)`."""
        weights = row_weights.new_zeros(len(self.sampler.sites), row_weights.shape[1])
        for readings, shares in zip(self._readings.T, self._shares.unbind(1), strict=True):
            weights.index_add_(0, readings, shares * row_weights)
        return weights
