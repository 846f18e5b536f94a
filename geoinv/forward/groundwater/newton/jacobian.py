"""The Jacobian of flow that is solved step by step, with all its rows in one backward sweep.

Each row is a weighted sum of observations, and one right-hand side of the adjoint. So a long series
of readings costs only as many rows as the caller keeps sums of it.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.chain_rule import RecordedInputs, ToValues
from geoinv.forward.groundwater.newton.adjoint import SolvedSteps
from geoinv.forward.groundwater.newton.solver import NewtonPlan
from geoinv.forward.groundwater.observe.observer import Observer
from geoinv.forward.groundwater.solving import Solution
from geoinv.roles.parameters import Parameters
from geoinv.runtime.batches import batch_size


class SteppedJacobian:
    """The derivatives of one observer's rows, in one plan of the Newton solver."""

    def __init__(self, plan: NewtonPlan, observer: Observer) -> None:
        self.plan, self._observer, self._sampler = plan, observer, observer.sampler

    def row_count(self, parameters: Collection[str], accuracy: float) -> int:
        return len(self._observer)

    @cached_property
    def _entries_by_state(self) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        """Return for each state that is read the sampler's entries, their readings and unknowns."""
        sampler, layout = self._sampler, self.plan.solver.layout
        by_state = {}
        for state, (heads, _) in self.plan.steps.readouts.items():
            entries = np.flatnonzero(
                (heads.start <= sampler.entry_heads) & (sampler.entry_heads < heads.stop)
            )
            readings = layout.tensor(sampler.entry_readings[entries])
            unknowns = layout.tensor(layout.unknown[sampler.entry_nodes[entries]])
            by_state[state] = layout.tensor(entries), readings, unknowns
        return by_state

    def _last_states(self, weights: Tensor) -> np.ndarray:
        """Return the last state that each column of weights `(reading, column)` reads."""
        of_readings = weights.new_zeros(len(weights))
        for state, (_, readings, _) in self._entries_by_state.items():
            of_readings.index_fill_(0, readings, state)
        return ((weights != 0) * of_readings[:, None]).amax(0).cpu().numpy()

    def _by_coefficients(
        self,
        solved: SolvedSteps,
        by_heads: Tensor,
        weights: Tensor,
        last_state: int,
        wanted: list[bool],
    ) -> list[Tensor]:
        """Return the derivatives by the flat coefficients, for the members that `solved` holds.

        `by_heads` `(entry, member)` are the readings' own derivatives, and `weights` are on them.
        """

        def weights_of(state: int) -> tuple[Tensor, Tensor] | None:
            if state > last_state or state not in self._entries_by_state:
                return None
            entries, readings, unknowns = self._entries_by_state[state]
            return unknowns, by_heads[entries, :, None] * weights[readings, None]

        return solved.derivatives(weights_of, wanted, by_heads.shape[1], weights.shape[1])

    @torch.no_grad()
    def of_batch(
        self, to_values: ToValues, fields: Tensor, parameters: Parameters, row_weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return a batch's observations, its failures, and derivatives `(member, input, column)`.

        Each column is of the observations' sum with one column of `row_weights`.
        """
        inputs = RecordedInputs(to_values, fields, parameters)
        with torch.enable_grad():
            coefficients = self.plan.steps.coefficients(inputs.values)
            outputs = [v.expand(*v.shape[:-1], len(fields)) for v in coefficients.flat()]
        counts, runs = [], []
        for count, flat in self.plan.solver.in_lanes(coefficients):
            counts.append(count)
            runs.append(self.plan.solved(flat, keep=True))
        solution = Solution(
            torch.cat([run.heads[:, :count] for run, count in zip(runs, counts, strict=True)], 1),
            torch.cat([run.failures[:count] for run, count in zip(runs, counts, strict=True)]),
        )
        linearised = self._sampler.linearised(solution, inputs.values)
        direct = linearised.by_properties

        wanted = [output.requires_grad and output.numel() > 0 for output in outputs]
        recorded = [output for output, is_wanted in zip(outputs, wanted, strict=True) if is_wanted]
        recorded += [each.properties for each in direct]
        weights = self._observer.reading_weights(row_weights.double())
        jacobian = weights.new_zeros(len(fields), inputs.count, weights.shape[1])
        # Columns that end early are swept together, since they can skip the later steps.
        last_states = self._last_states(weights)
        order = last_states.argsort(kind="stable")
        column_bytes = 8 * sum(each.numel() for each in (*outputs, *recorded))
        size = batch_size(fields.device, column_bytes, on_cpu=2**26)
        for start in range(0, len(order) if recorded else 0, size):
            columns = order[start : start + size]
            index = torch.tensor(columns, device=weights.device)
            chosen, last_state = weights[:, index], int(last_states[columns].max())
            by_run = [
                self._by_coefficients(run, by_heads, chosen, last_state, wanted)
                for run, by_heads in zip(runs, linearised.by_heads.split(counts, 1), strict=True)
            ]
            derivatives = [
                parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)
                for parts, is_wanted in zip(zip(*by_run, strict=True), wanted, strict=True)
                if is_wanted
            ]
            derivatives += [each.combined(chosen) for each in direct]
            jacobian[..., index] = inputs.pull_back(recorded, derivatives)
        jacobian.masked_fill_(solution.failures[:, None, None] != 0, 0.0)
        return (
            self._observer.summed(linearised.readings, solution.failures),
            solution.failures,
            jacobian,
        )
