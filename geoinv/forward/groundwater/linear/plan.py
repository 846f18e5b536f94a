"""What a solution needs that is the same for every member, sent to the device once."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.linear.attachments import Attachments
from geoinv.forward.groundwater.linear.chebyshev import chebyshev_series
from geoinv.forward.groundwater.linear.timeline import Timeline, share_shift

_MARGIN = 0.1  # Derivatives lean on the late terms of a series, whose coefficients are small.
_FAINTEST_TERM, _MOST_SLACK = 1e-8, 1e4


class Request(NamedTuple):
    """The heads that some of a test's `wells` cause.

    Attributes:
        times: None for steady flow, or for the start alone.
        places: None for every cell.
        with_start: whether to add the heads without wells; if not, the change alone is given.
    """

    test: str
    wells: Sequence[int]
    times: Any = None
    places: Any = None
    with_start: bool = True


class Run:
    """A request, ready to solve. Its result is `(member, time, place)`.

    Attributes:
        places: those whose heads are wanted; `free` and `outside` mark some.
        probes: the unknowns of those places, and then of the wells.
        sources: `(unknown, 1)` or None for the start's imbalance, each with its rate in every step.
        steady_source: `(unknown, 1)`, of the wells of a run without times.
    """

    def __init__(self, plan: "Plan", request: Request, steps: Any) -> None:
        aquifer, joined, unknown, tensor = plan.aquifer, plan.joined, plan.unknown, plan.tensor
        self.test, self.with_start, wells = request.test, request.with_start, list(request.wells)
        places = np.arange(aquifer.grid.size) if request.places is None else request.places
        places, pumped = np.asarray(places), unknown[joined.well_places[wells]]
        # Heads change most at wells, so watching them guards against an early stop.
        self.probes = tensor(np.concatenate([unknown[places], pumped]).clip(0))
        self.places, self.free = tensor(places), tensor(unknown[places] >= 0)
        self.outside = tensor(~joined.active[places])

        def source(own: Any, rates: Any) -> Tensor:
            return tensor(np.bincount(pumped[own], rates, unknown.max() + 1)[:, None])

        self.sources: list[tuple[Tensor | None, Tensor]] = []
        self.times, self.timeline = 1, None
        if request.times is None:
            rates: Any = np.array(aquifer.steady_rates(self.test))[wells] if wells else []
            self.steady_source = source(slice(None), rates)
            return
        schedules = [aquifer.wells[k].schedule(self.test) for k in wells]
        changes = np.concatenate([[0.0], *(own[:, 0] for own in schedules)])
        self.timeline = Timeline(request.times, steps, changes, plan.device)
        self.times = len(request.times)
        for pattern, own, peaks in _groups(self.timeline, schedules):
            self.sources.append((source(own, peaks), tensor(pattern)))
        if self.with_start and not plan.at_rest:
            self.sources.append((None, tensor(self.timeline.rates(np.array([[0.0, 1.0]])))))

    @property
    def size(self) -> int:
        return self.times * len(self.places)

    @cached_property
    def loaded(self) -> tuple[Tensor, Tensor]:
        """The free places' unknowns in ascending order, and where each is among the places."""
        own = self.free.nonzero()[:, 0]
        probes, order = self.probes[own].sort()
        return probes, own[order]


def _groups(timeline: Timeline, schedules: list[np.ndarray]) -> list[tuple[np.ndarray, list, list]]:
    """Wells that change in proportion share one solution."""
    groups: dict[bytes, tuple[np.ndarray, list[int], list[float]]] = {}
    for k, schedule in enumerate(schedules):
        rates = timeline.rates(schedule)
        if peak := rates[np.abs(rates).argmax()]:
            pattern = np.round(rates / peak, 9) + 0.0
            _, wells, peaks = groups.setdefault(pattern.tobytes(), (pattern, [], []))
            wells.append(k)
            peaks.append(peak)
    return list(groups.values())


class Plan:
    """Runs that share one factorisation. `unknown` numbers the places, with -1 where not free.

    Attributes:
        start: heads `(place, 1)`, or None for each member's steady state.
        at_rest: whether the start would stay as it is without the wells.
        shift: σ, which is 0 for steady flow.
        sources: how many each test has.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        joined: Attachments,
        unknown: np.ndarray,
        device: torch.device,
        requests: Sequence[Request],
        steps: Any = None,
    ) -> None:
        self.aquifer, self.joined, self.unknown, self.device = aquifer, joined, unknown, device
        self.steady = all(request.times is None for request in requests)
        self.start, self.at_rest = None, True
        if self.steady or aquifer.initial_head is None:
            aquifer.check_has_steady_state()
        else:
            start = joined.at_places(aquifer.initial_head)
            self.start, heads = self.tensor(start[:, None]), start[joined.active]
            # The mean along a screen is rounded.
            rounding = 1e-15 * np.abs(heads).max() * len(joined.storage)
            self.at_rest = not (np.ptp(heads) > rounding or aquifer.recharge.any())
        self.runs = [Run(self, request, steps) for request in requests]
        timelines = [run.timeline for run in self.runs if run.timeline]
        self.shift = share_shift(timelines) if timelines else 0.0
        self.sources = Counter(run.test for run in self.runs for _ in run.sources)
        self._series: dict[float, list[list[Tensor]]] = {}

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    def split(self, heads: Tensor) -> list[Tensor]:
        """The solver's result as each run's `(member, time, place)`."""
        parts = heads.split([run.size for run in self.runs], dim=1)
        return [
            own.unflatten(1, (run.times, -1)) for own, run in zip(parts, self.runs, strict=True)
        ]

    def series(self, accuracy: float) -> list[list[Tensor]]:
        """For each source of each run, its response as `chebyshev_series` gives it."""
        if accuracy not in self._series:
            pairs = [(run.timeline, [rates for _, rates in run.sources]) for run in self.runs]
            found = [chebyshev_series(line, own, accuracy) if line else [] for line, own in pairs]
            # Of one length, so that all runs can share the adjoints of a place.
            most = max((own[0].shape[1] for own in found if own), default=0)
            self._series[accuracy] = [
                [torch.nn.functional.pad(each, (most - each.shape[1], 0)) for each in own]
                for own in found
            ]
        return self._series[accuracy]

    @cached_property
    def slack(self) -> list[float]:
        """For each Lanczos vector, how many times the first one's error its solve may have.

        Its share in any response is at most the sum of the Chebyshev terms from its own order on,
        and in practice less than a quarter of that.
        """
        series = [each for own in self.series(_FAINTEST_TERM) for each in own]
        shares = torch.cat(series).abs().cumsum(1).amax(0).flip(0)
        return (4 / shares).clamp(1, _MOST_SLACK).tolist()

    def functions(self, accuracy: float) -> list[Tensor]:
        """For each run, orthonormal `(time, function)` of which all its derivatives are mixed.

        A run that depends on nothing has none, unless no run does.
        """
        found = []
        for run, series in zip(self.runs, self.series(accuracy), strict=True):
            constant = torch.ones(run.times, 1, dtype=torch.float64, device=self.device)
            spans = [each / each.norm().clamp_min(1e-300) for each in series]
            solved = self.start is None and run.with_start
            if solved or self.steady or not self.sources:
                spans.append(constant / constant.norm())
            if not spans:
                found.append(constant[:, :0])
                continue
            functions, sizes, _ = torch.linalg.svd(torch.cat(spans, dim=1), full_matrices=False)
            count = max(1, int((sizes > _MARGIN * accuracy * sizes[0]).sum()))
            found.append(functions[:, :count])
        return found
