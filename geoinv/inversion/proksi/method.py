"""Proxy-based kriging for sequential inversion (Ginsbourger et al. 2013)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import torch
import xarray as xr
from torch import Tensor

from geoinv.analysis.selection import classical_scaling
from geoinv.core import random
from geoinv.core.exceptions import RunError, whole_number
from geoinv.core.settings import Key, checked
from geoinv.inversion.proksi.proxy_search import ProxyRuns, ProxySearch
from geoinv.roles.drawing import MapDrawer, Section
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome, run_model

_MEMBERS_PER_STEP, _MOST_CANDIDATES, _COARSE_CELLS = 64, 5_000, 12


def _coarsened(fields: Tensor) -> Tensor:
    """The stand-in for a proxy: the field in a few blocks, or as it is if it has no shape."""
    fields = fields.double().nan_to_num()
    if fields.ndim == 4:
        nz, ny, nx = (min(n, _COARSE_CELLS) for n in fields.shape[1:])
        fields = torch.nn.functional.adaptive_avg_pool3d(fields, (nz, ny, nx))
    return fields.flatten(1)


@dataclass(frozen=True, kw_only=True)
class ProKSIState:
    """
    Attributes:
        keys: `(candidate,)`. Once the proxy has run on all, those that failed are left out.
        responses: of the proxy so far, `(candidate, value)`.
        predicted: by the accurate runs in their order, `(run, observation)`.
        prior_predicted: has no rows, since no accurate run is a plain draw of the prior.
        search: None until the first accurate run.
    """

    seed: int
    keys: Tensor
    responses: Tensor
    predicted: Tensor
    prior_predicted: Tensor
    search: ProxyRuns | None = None


@checked
@dataclass(frozen=True)
class ProKSI(Method):
    """A search among prior models that a cheap proxy guides, for `invert`.

    Finds the best-fitting of many prior models with few accurate runs. It gives no posterior.
    """

    candidates: Annotated[
        int,
        Key(
            "How many models are drawn from the prior and given to the proxy. It is at least "
            "`initial + runs`.",
            least=4,
            most=_MOST_CANDIDATES,
        ),
    ] = 1000
    initial: Annotated[int, Key("The accurate runs in the first, clustered design.", least=4)] = 50
    runs: Annotated[int, Key("The accurate runs after that design.", least=0)] = 75
    batch: Annotated[
        int | None,
        Key(
            "How many accurate runs are made at once. Null makes one for each of the executor's "
            "workers.",
            least=1,
        ),
    ] = None
    alpha: Annotated[
        float,
        Key(
            "Improvement counts from this quantile of the misfits so far. With 0 it seeks only "
            "the best, and a higher one finds more of the good.",
            least=0,
            most=1,
        ),
    ] = 0.15
    transform: Annotated[bool, Key("Krige the power of the misfits that has no skew.")] = True
    keep: Annotated[int, Key("How many models the result has, best first.", least=1)] = 30
    shuffle: Annotated[bool, Key("Give each model another's proxy response, as a check.")] = False

    uses_proxy = True
    state_type = ProKSIState
    score_meanings: ClassVar[Mapping[str, str]] = {
        "best_misfit": "The misfit of the best model",
    }

    def __post_init__(self) -> None:
        whole_number("candidates", self.candidates, self.initial + self.runs)

    def _search(self, state: ProKSIState) -> ProxySearch:
        responses = state.responses
        search = ProxySearch(
            responses,
            initial=self.initial,
            alpha=self.alpha,
            transform=self.transform,
            seed=state.seed,
            device=responses.device,
        )
        search.told = state.search or search.told
        return search

    def _with_responses(self, problem: DeclaredProblem, state: ProKSIState) -> ProKSIState:
        keys = state.keys[len(state.responses) :][:_MEMBERS_PER_STEP]
        fields = problem.prior.sample(keys)
        new = run_model(problem.proxy, fields).values if problem.proxy else _coarsened(fields)
        responses = torch.cat([*state.responses[:, None], new.double().flatten(1)])
        if len(responses) < self.candidates:
            return replace(state, responses=responses)
        ran = ~responses[:, 0].isnan()
        if ran.sum() < self.initial + self.runs:
            raise RunError(f"The proxy ran on only {int(ran.sum())} candidates. Check it.")
        responses, key = responses[ran], random.derive(state.keys[0], "shuffle")
        responses = (
            responses[random.permutation(key, len(responses))] if self.shuffle else responses
        )
        return replace(state, responses=responses, keys=state.keys[ran])

    def start(self, evaluator: Evaluator, seed: int) -> tuple[ProKSIState, Diagnostics]:
        keys = random.member_keys(seed, self.candidates, evaluator.problem.device)
        nothing = evaluator.errors.value[None][:0]
        state = ProKSIState(
            seed=seed, keys=keys, responses=nothing, predicted=nothing, prior_predicted=nothing
        )
        return self.step(evaluator, state)

    def step(self, evaluator: Evaluator, state: ProKSIState) -> tuple[ProKSIState, Diagnostics]:
        problem = evaluator.problem
        while len(state.responses) < len(state.keys):
            state = self._with_responses(problem, state)
            if len(state.responses) < len(state.keys):
                return state, {"proxy_runs": len(state.responses)}
        search, left = self._search(state), self.initial + self.runs - len(state.predicted)
        models = search.ask(min(self.batch or evaluator.workers, left))[0]
        predicted = evaluator.predict(problem.prior.sample(state.keys[models]), models)
        search.tell(models, evaluator.errors.misfit(predicted).square())
        misfits = search.told.misfits[0].nan_to_num(math.inf).sqrt().sort().values
        state = replace(
            state, search=search.told, predicted=torch.cat([state.predicted, predicted])
        )
        return state, {
            "misfit": float(misfits[: self.keep].median()),
            "best_misfit": float(misfits[0]),
        }

    def held_members(self) -> int:
        return self.initial

    def planned_runs(self) -> int:
        return self.initial + self.runs

    def progress(self, state: ProKSIState) -> float:
        return (
            len(state.responses) / len(state.keys) + len(state.predicted) / self.planned_runs()
        ) / 2

    def result(self, evaluator: Evaluator, state: ProKSIState) -> Outcome:
        if state.search is None:
            raise RunError("The budget ended before any accurate run. Resume the run.")
        order, misfits = state.search.order[0], state.search.misfits[0]
        ran = (~misfits.isnan()).nonzero()[:, 0]
        best = ran[misfits[ran].argsort(stable=True)][: self.keep]
        prior, posterior = (
            Ensemble(evaluator.problem.prior.sample(state.keys[order[runs]]), state.predicted[runs])
            for runs in (ran[ran < self.initial], best)
        )
        responses = state.responses
        _, mean, _ = self._search(state).kriged()
        shown = torch.cat([responses[order], responses[:1000]])
        note = (
            f"These are the {len(best)} best-fitting of {len(responses):,} prior models that the "
            "search found, best first. They are no posterior, and their spread is no probability."
        )
        return Outcome(
            prior,
            posterior,
            scores={"best_misfit": float(misfits[best[0]].sqrt())},
            warnings=[
                note,
                *["With no proxy, coarse copies of the fields stood in."]
                * (not evaluator.problem.proxy),
            ],
            variables={
                "run_candidate": (("run",), order),
                "run_misfit": (("run",), misfits.sqrt()),
                "kriged_misfit": (("candidate",), mean[0]),
                "proxy_map": (
                    ("map_point", "map_axis"),
                    classical_scaling(torch.cdist(shown, shown), 2),
                ),
            },
            kind="best-fitting models",
        )

    def figures(self, posterior: xr.Dataset, maps: MapDrawer | None) -> Iterable[Section]:
        from geoinv.inversion.proksi.figures import search_figure

        yield "The search", "Coloured candidates were run accurately.", search_figure(posterior)
