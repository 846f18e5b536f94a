"""The runs of the linear solver that share one factorisation, prepared once for all members.

Linear flow can be superposed, so a *run* is the heads that some sources cause, with or without the
heads that there would be anyway. Its result is `(member, time, place)`.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.linear.chebyshev import chebyshev_series
from geoinv.forward.groundwater.linear.form import LinearForm, Source
from geoinv.forward.groundwater.linear.timeline import Timeline, share_shift

# Derivatives lean on the late terms of a series, whose coefficients are small, so the functions of
# time are kept down to this share of the accuracy.
_MARGIN = 0.1
# The accuracy of the series that bound each Lanczos vector's share, and the most slack given.
_FAINTEST_TERM = 1e-8
_MOST_SLACK = 1e4
_ALWAYS = np.array([[0.0, 1.0]])


class RunRequest(NamedTuple):
    """The heads that some `sources` cause at some `places`, in one pumping `test`.

    Attributes:
        times: None for steady flow.
        with_start: whether to add the heads without wells; if not, the change alone is given.
    """

    test: str
    sources: Sequence[Source]
    times: np.ndarray | None
    places: np.ndarray
    with_start: bool


def _schedule(source: Source, test: str) -> np.ndarray:
    """Return the start times and the factors `(change, 2)` of a source that is on in a test."""
    changes = source.schedule.in_test(test) if source.schedule else _ALWAYS
    assert changes is not None
    return changes


def _proportional_groups(
    timeline: Timeline, schedules: list[np.ndarray]
) -> list[tuple[np.ndarray, list[int], list[float]]]:
    """Group the schedules that change in proportion, since those share one solution.

    Each group is its pattern in time, the indices of its schedules, and their peak rates.
    """
    groups: dict[bytes, tuple[np.ndarray, list[int], list[float]]] = {}
    for index, schedule in enumerate(schedules):
        rates = timeline.rates(schedule)
        if peak := rates[np.abs(rates).argmax()]:
            pattern = np.round(rates / peak, 9) + 0.0
            _, members, peaks = groups.setdefault(pattern.tobytes(), (pattern, [], []))
            members.append(index)
            peaks.append(peak)
    return list(groups.values())


class Run:
    """A `RunRequest`, ready to solve.

    Attributes:
        places: those whose heads are wanted; `free` and `outside` mark the free and the inactive.
        probes: the unknowns of those places, and then of the wells.
        timeline: None for a steady run, whose inflow `(unknown, 1)` is `steady_source`.
        sources: of a transient run. Each is an inflow `(unknown, 1)`, or None for the imbalance of
            the start, with its factor in every step of the timeline.
    """

    def __init__(self, plan: "Plan", request: RunRequest) -> None:
        unknown, tensor = plan.unknown, plan.tensor
        self.test, self.with_start = request.test, request.with_start
        wells = [source.places for source in request.sources if source.schedule]
        # Heads change most at wells, so watching them guards against an early stop.
        self.probes = tensor(unknown[np.concatenate([request.places, *wells])].clip(0))
        self.places = tensor(request.places)
        self.free = tensor(unknown[request.places] >= 0)
        self.outside = tensor(~plan.form.active_places[request.places])

        def inflow(indices: Sequence[int], factors: Sequence[float]) -> Tensor:
            total = np.zeros(unknown.max() + 1)
            for index, factor in zip(indices, factors, strict=True):
                source = request.sources[index]
                np.add.at(total, unknown[source.places], source.rates * factor)
            return tensor(total[:, None])

        self.sources: list[tuple[Tensor | None, Tensor]] = []
        self.times, self.timeline = 1, None
        if request.times is None:
            schedules = [source.schedule for source in request.sources]
            factors = [each.constant_in(self.test) if each else 1.0 for each in schedules]
            self.steady_source = inflow(range(len(factors)), factors)
            return
        changes = [_schedule(source, self.test) for source in request.sources]
        starts = np.concatenate([[0.0], *(schedule[:, 0] for schedule in changes)])
        self.timeline = Timeline(request.times, plan.steps, starts, plan.device)
        self.times = len(request.times)
        for pattern, indices, peaks in _proportional_groups(self.timeline, changes):
            self.sources.append((inflow(indices, peaks), tensor(pattern)))
        if self.with_start and not plan.at_rest:
            self.sources.append((None, tensor(self.timeline.rates(_ALWAYS))))

    @property
    def size(self) -> int:
        return self.times * len(self.places)

    @cached_property
    def free_probes(self) -> tuple[Tensor, Tensor]:
        """Return the free places' unknowns in ascending order, and each one's place."""
        free = self.free.nonzero()[:, 0]
        probes, order = self.probes[free].sort()
        return probes, free[order]


class Plan:
    """Runs that share one factorisation.

    Args:
        unknown: the solver's number for each place, and -1 for one that is not free.
        steps: the lengths of the time steps, or None for exact integration.

    Attributes:
        steady: whether no run is transient.
        start: the initial heads `(place, 1)`, or None for each member's steady state.
        at_rest: whether the start would stay as it is without the wells.
        shift: σ in the factored matrix `A + σM`, which is 0 for steady flow.
        source_counts: how many transient sources each test has.
    """

    def __init__(
        self,
        form: LinearForm,
        unknown: np.ndarray,
        device: torch.device,
        requests: Sequence[RunRequest],
        steps: np.ndarray | None,
    ) -> None:
        self.form, self.unknown, self.device, self.steps = form, unknown, device, steps
        self.steady = all(request.times is None for request in requests)
        self.start, self.at_rest = None, True
        if self.steady or form.settles_first:
            form.check_has_steady_state()
        else:
            start = form.at_places(form.system.start)
            self.start = self.tensor(start[:, None])
            heads = start[form.active_places]
            # A borehole starts at the mean along its screen, which is rounded.
            rounding = 1e-15 * np.abs(heads).max() * len(form.areas)
            self.at_rest = not (np.ptp(heads) > rounding or form.background.any())
        self.runs = [Run(self, request) for request in requests]
        timelines = [run.timeline for run in self.runs if run.timeline]
        self.shift = share_shift(timelines) if timelines else 0.0
        self.source_counts = Counter(run.test for run in self.runs for _ in run.sources)
        self._series: dict[float, list[list[Tensor]]] = {}

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device)

    def split(self, heads: Tensor) -> list[Tensor]:
        """Return the solver's result `(member, entry)` as each run's `(member, time, place)`."""
        parts = heads.split([run.size for run in self.runs], dim=1)
        return [
            part.unflatten(1, (run.times, -1)) for part, run in zip(parts, self.runs, strict=True)
        ]

    def series(self, accuracy: float) -> list[list[Tensor]]:
        """Return the Chebyshev series `(time, term)` of the response to each source of each run."""
        if accuracy not in self._series:
            by_run = [
                chebyshev_series(run.timeline, [rates for _, rates in run.sources], accuracy)
                if run.timeline
                else []
                for run in self.runs
            ]
            # Of one length, so that all runs can share the adjoints of a place.
            most = max((of_run[0].shape[1] for of_run in by_run if of_run), default=0)
            self._series[accuracy] = [
                [torch.nn.functional.pad(series, (most - series.shape[1], 0)) for series in of_run]
                for of_run in by_run
            ]
        return self._series[accuracy]

    @cached_property
    def slack(self) -> list[float]:
        """Return how many times the first Lanczos vector's error each later one's solve may have.

        A vector's share in any response is at most the sum of the Chebyshev terms from its own
        order on, and in practice less than a quarter of that.
        """
        series = [each for of_run in self.series(_FAINTEST_TERM) for each in of_run]
        shares = torch.cat(series).abs().cumsum(1).amax(0).flip(0)
        return (4 / shares).clamp(1, _MOST_SLACK).tolist()

    def functions(self, accuracy: float) -> list[Tensor]:
        """Return for each run the orthonormal `(time, function)` that span its derivatives.

        A run that depends on nothing has none, unless no run does.
        """
        by_run = []
        for run, series in zip(self.runs, self.series(accuracy), strict=True):
            constant = torch.ones(run.times, 1, dtype=torch.float64, device=self.device)
            spanned = [each / each.norm().clamp_min(1e-300) for each in series]
            has_steady_part = run.timeline is None or (self.start is None and run.with_start)
            if has_steady_part or not self.source_counts:
                spanned.append(constant / constant.norm())
            if not spanned:
                by_run.append(constant[:, :0])
                continue
            functions, sizes, _ = torch.linalg.svd(torch.cat(spanned, dim=1), full_matrices=False)
            count = max(1, int((sizes > _MARGIN * accuracy * sizes[0]).sum()))
            by_run.append(functions[:, :count])
        return by_run
