"""Requested heads as sums of the linear solver's runs.

Each request has one run for all its sources that members share. A source that a parameter scales,
such as a well with an uncertain rate, gets a run of its own, which is then multiplied for each
member. Where the steady start is read too, as for drawdowns, it is one more run that all share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.clock import Phase
from geoinv.forward.groundwater.linear.form import LinearForm, Source
from geoinv.forward.groundwater.linear.plan import Plan, RunRequest
from geoinv.forward.groundwater.packages.base import Scale
from geoinv.forward.groundwater.solving import Request, Solution
from geoinv.forward.groundwater.system import MemberValues


class RunUse(NamedTuple):
    """The requests that one run adds to.

    Attributes:
        scale, offset: if there is a scale, the run is multiplied by its factor plus the offset.
    """

    requests: Sequence[int]
    scale: Scale | None = None
    offset: float = 0.0


class Superposition:
    """The runs for some requests, when the parameters named in `scaled` are set.

    With `changes_only`, a steady start is left out, as if it were zero.

    Attributes:
        plan: the runs.
        uses: what each run adds to.
    """

    def __init__(
        self,
        form: LinearForm,
        requests: Sequence[Request],
        scaled: frozenset[str],
        changes_only: bool,
        unknown: np.ndarray,
        steps: np.ndarray | None,
        device: torch.device,
    ) -> None:
        self._requests = requests
        runs: list[RunRequest] = []
        self.uses: list[RunUse] = []
        reads_start = any(request.phase == Phase.SETTLED for request in requests)
        is_scaled = [bool(s.scale and s.scale.name in scaled) for s in form.sources]
        # The start already holds the background once, so its run adds only what a factor changes.
        backgrounds = [
            s for s, k in zip(form.sources, is_scaled, strict=True) if k and not s.schedule
        ]
        is_timed = [r.phase == Phase.TIMED and not form.is_steady for r in requests]
        starts_from_given_heads = any(is_timed) and not form.settles_first

        for index, request in enumerate(requests):
            if request.phase == Phase.SETTLED:
                continue
            times = request.moments.time if is_timed[index] else None
            run = RunRequest(request.test, [], times, form.places(request.nodes), with_start=False)
            shared, apart = list[Source](), list[Source]()
            for source, has_factor in zip(form.sources, is_scaled, strict=True):
                if source.schedule and source.schedule.in_test(request.test) is not None:
                    (apart if has_factor else shared).append(source)
            runs.append(run._replace(sources=shared, with_start=not reads_start))
            self.uses.append(RunUse([index]))
            for source in [*apart, *(backgrounds if starts_from_given_heads else [])]:
                runs.append(run._replace(sources=[source]))
                self.uses.append(RunUse([index], source.scale, 0.0 if source.schedule else -1.0))

        self._runs_of_one_request = len(runs)
        if not (changes_only or starts_from_given_heads) and (reads_start or backgrounds):
            nodes = np.unique(np.concatenate([request.nodes for request in requests]))
            self._among_shared = [
                torch.tensor(nodes.searchsorted(request.nodes), device=device)
                for request in requests
            ]
            run = RunRequest("", [], None, form.places(nodes), with_start=False)
            if reads_start:
                runs.append(run._replace(with_start=True))
                self.uses.append(RunUse(range(len(requests))))
            for source in backgrounds:
                runs.append(run._replace(sources=[source]))
                self.uses.append(RunUse(range(len(requests)), source.scale, -1.0))
        self.plan = Plan(form, unknown, device, runs, steps)

    def factor(self, run: int, values: MemberValues) -> Tensor | None:
        """Return the factor `(member, 1, 1)` on a run, or None if it has none."""
        factor = values.factor(self.uses[run].scale)
        return None if factor is None else (factor + self.uses[run].offset).view(-1, 1, 1)

    def solution(self, run_heads: Tensor, values: MemberValues) -> Solution:
        """Return the requested heads, from the solver's result `(member, entry)` for the runs."""
        totals: dict[int, Tensor] = {}
        for run, heads in enumerate(self.plan.split(run_heads)):
            if (factor := self.factor(run, values)) is not None:
                heads = heads * factor
            for request in self.uses[run].requests:
                is_shared = run >= self._runs_of_one_request
                part = heads[..., self._among_shared[request]] if is_shared else heads
                totals[request] = totals[request] + part if request in totals else part
        zero = run_heads.new_zeros(len(run_heads), 1, 1)
        by_request = [
            totals.get(index, zero).expand(-1, *request.shape).flatten(1)
            for index, request in enumerate(self._requests)
        ]
        heads = by_request[0] if len(by_request) == 1 else torch.cat(by_request, dim=1)
        return Solution(heads.T, heads.isnan().any(1).long())
