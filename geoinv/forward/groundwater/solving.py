"""What the two solvers of a groundwater system have in common.

A solver is asked for heads by a list of `Request`s. It first makes a plan for them, which is the
same for all members, and then solves that plan for one batch of members after another.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from geoinv.core.settings import Key
from geoinv.forward.groundwater.clock import Moments, Phase
from geoinv.forward.groundwater.system import MemberValues, System
from geoinv.runtime.batches import Result

Backend = Annotated[
    Literal["auto", "torch"],
    Key("With `torch`, the flow solver uses its PyTorch implementation on the CPU too."),
]


class Failure(IntEnum):
    """Why a member has no solution."""

    NONE = 0
    UNSETTLED = 1
    DRY_CELL = 2
    TRAPPED = 3
    DRY_WELL = 4


REASONS = {
    Failure.UNSETTLED: (
        "its properties are not positive and finite, or the flow solver did not converge"
    ),
    Failure.DRY_CELL: (
        "a cell fell dry, which the built-in solver honours only with MODFLOW's option NEWTON"
    ),
    Failure.TRAPPED: (
        "water is trapped behind dry cells, so that its steady level is not determined"
    ),
    Failure.DRY_WELL: "a pumped well, or another level that a package has, fell to its bottom",
}


def named_failures(failures: Tensor) -> dict[int, str]:
    """Return the reason for each member whose `Failure` is not none."""
    return {member: REASONS[code] for member, code in enumerate(failures.tolist()) if code}


class Request(NamedTuple):
    """The heads that are wanted at some nodes, at some moments of one phase and one test."""

    moments: Moments
    nodes: np.ndarray

    @property
    def phase(self) -> Phase:
        return Phase(self.moments.phase[0])

    @property
    def test(self) -> str:
        return str(self.moments.test[0])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.moments.phase), len(self.nodes)


class Solution(NamedTuple):
    """The heads of a batch of members.

    Attributes:
        heads: `(entry, member)` in m: those of each request in turn, flattened from `(moment,
            node)`. They are NaN for a member that failed.
        failures: each member's `Failure`.
        dry: bool like `heads`, true where a member failed because that very node fell dry. It may
            be None if none did.
    """

    heads: Tensor
    failures: Tensor
    dry: Tensor | None = None


class SolverPlan(Protocol):
    """Requests that are ready to be solved."""

    def solve(self, values: MemberValues) -> Solution:
        """Return the requested heads. Autograd passes through them to the members' values."""


class Solver(Protocol):
    """A solver of one system on one device.

    Attributes:
        is_continuous: whether it gives heads at any time, and not only at the ends of steps.
        accuracy: the relative error that derivatives may have, unless a call says otherwise.
    """

    system: System
    device: torch.device
    is_continuous: bool
    accuracy: float

    def plan(self, requests: Sequence[Request], *, changes_only: bool = False) -> SolverPlan:
        """Prepare for the requests.

        With `changes_only`, only differences from the settled start will be used, so a solver may
        leave that start out of all heads.
        """

    def over_members(
        self, work: Callable[[slice], Result], members: int, *, recording: bool
    ) -> list[Result]:
        """Do `work` on slices of the members that suit the solver, perhaps on several threads.

        `recording` says whether autograd records the work.
        """

    def in_single_batches(self, work: Callable[[slice], Result], members: int) -> list[Result]:
        """Do `work` on slices of as many members as are solved together."""
