"""The solver for any groundwater system: backward Euler in time, and Newton's method in each step.

It takes water tables, boundaries that switch on and off, and meshes of any shape. Inside a batch,
tensors have the members last.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Phase
from geoinv.forward.groundwater.newton.adjoint import SolvedSteps, SteppedHeads
from geoinv.forward.groundwater.newton.balance import Coefficients
from geoinv.forward.groundwater.newton.lanes_cpu import LANES
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.newton.stepping import Stepper
from geoinv.forward.groundwater.newton.steps import StepList
from geoinv.forward.groundwater.solving import Request, Solution
from geoinv.forward.groundwater.system import MemberValues, System
from geoinv.runtime.batches import Result, batch_size, in_batches
from geoinv.runtime.devices import uses_kernel, wants_gradient

# The error that one time step may leave, as a share of the tolerance.
_CLOSURE = 0.03
# Up to this many members are quicker one by one than in the kernel's vector lanes.
_FEW = 3


class NewtonSolver:
    """Solves a system for batches of members.

    Args:
        tolerance: on the heads, in m.
        backend: `torch` runs the PyTorch implementation on the CPU too.
    """

    is_continuous = False
    accuracy = 1e-4  # The adjoint is exact, so this only answers for the linear solver's.

    def __init__(
        self, system: System, tolerance: float, device: torch.device, backend: str
    ) -> None:
        self.system, self.device = system, device
        self._kernel = uses_kernel(backend, device)
        self.layout = layout = Layout(system, device)
        self.stepper = Stepper(layout, _CLOSURE * tolerance, self._kernel)
        steps = 1 if system.clock.steps is None else len(system.clock.steps)
        states = steps * max(1, len(system.tests))
        rows = sum(len(term.nodes) for term in system.terms)
        numbers = (states + 30) * len(layout.nodes) + 30 * layout.links.shape[1] + 8 * rows
        self._member_bytes = self.stepper.factors.bytes_each + 8 * numbers
        self._batch = batch_size(device, self._member_bytes)
        if self._kernel:
            self._batch = LANES if self._batch >= LANES else 1

    def require_steps(self) -> None:
        """Refuse transient flow in a system that has no time steps."""
        if self.system.clock.steps is None:
            raise InputError(
                "Flow with a water table, rivers, uneven layers or their like is solved step by "
                "step. Give experiment.time_steps, or in Python the steps."
            )

    def plan(self, requests: Sequence[Request], *, changes_only: bool = False) -> "NewtonPlan":
        if any(request.phase == Phase.TIMED for request in requests):
            self.require_steps()
        return NewtonPlan(self, StepList(self.system, self.layout, requests))

    def over_members(
        self, work: Callable[[slice], Result], members: int, *, recording: bool
    ) -> list[Result]:
        return self.in_single_batches(work, members)

    def in_single_batches(self, work: Callable[[slice], Result], members: int) -> list[Result]:
        """Do `work` on slices of as many members as are solved together."""
        bytes_each = self._batch * self._member_bytes
        return in_batches(work, members, self._batch, threaded=self._kernel, bytes_each=bytes_each)

    def in_lanes(self, coefficients: Coefficients) -> Iterator[tuple[int, list[Tensor]]]:
        """Yield the flat coefficients of as many members as are stepped together, with their count.

        The kernel takes one member or a whole vector of them, so copies of the last fill it up.
        """
        members = width = coefficients.elastic.shape[1]
        if self._kernel:
            width = 1 if members <= _FEW else self._batch
        for first in range(0, members, width):
            lanes = torch.arange(first, first + width, device=self.device).clamp_max(members - 1)
            flat = [
                values if values.shape[-1] == 1 or width == members else values[..., lanes]
                for values in coefficients.flat()
            ]
            yield min(width, members - first), flat


class NewtonPlan:
    """Requests to the Newton solver, as a list of time steps."""

    def __init__(self, solver: NewtonSolver, steps: StepList) -> None:
        self.solver, self.steps = solver, steps

    def solved(self, flat: Sequence[Tensor], *, keep: bool) -> SolvedSteps:
        """Solve for one set of flat coefficients from `NewtonSolver.in_lanes`, without autograd."""
        coefficients = Coefficients.from_flat([each.detach() for each in flat], self.solver.layout)
        with torch.no_grad():
            return SolvedSteps(self.solver.stepper, self.steps, coefficients, keep=keep)

    def solve(self, values: MemberValues) -> Solution:
        heads, failures, dry = [], [], []
        for count, flat in self.solver.in_lanes(self.steps.coefficients(values)):
            if wants_gradient(*flat):
                solution = Solution(*SteppedHeads.apply(self.solver.stepper, self.steps, *flat))
            else:
                solved = self.solved(flat, keep=False)
                solution = Solution(solved.heads, solved.failures)
                dry.append(solved.dry_entries()[:, :count])
            heads.append(solution.heads[:, :count])
            failures.append(solution.failures[:count])
        all_dry = torch.cat(dry, dim=1) if dry else None
        return Solution(torch.cat(heads, dim=1), torch.cat(failures), all_dry)
