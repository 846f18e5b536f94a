"""Proxy-based kriging for sequential inversion, ProKSI (Ginsbourger et al. 2013).

Many *candidates* are drawn from the prior, and a *proxy*, a cheap and rough forward model, is run
on all of them. Candidates with similar proxy responses should have similar misfits. So the misfits
of a few runs of the accurate model are kriged over the responses, and the next accurate run goes
to the candidate with the largest expected improvement. `ProxySearch` does that kriging, and this
file runs the models for it.
"""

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

_PROXY_RUNS_PER_STEP = 64
_MOST_CANDIDATES = 5_000  # The search holds the distance between every pair.
_COARSE_CELLS = 12  # The most along each axis, in the fields that stand in for a proxy.
_MAPPED_CANDIDATES = 1000  # The most that the report shows behind the accurate runs.


def _coarsened(fields: Tensor) -> Tensor:
    """Return the responses `(member, value)` that stand in for a proxy if there is none.

    They are each field's means over a few blocks, or its values if it is not `(z, y, x)`.
    """
    fields = fields.double().nan_to_num()
    if fields.ndim == 4:
        nz, ny, nx = (min(cells, _COARSE_CELLS) for cells in fields.shape[1:])
        fields = torch.nn.functional.adaptive_avg_pool3d(fields, (nz, ny, nx))
    return fields.flatten(1)


@dataclass(frozen=True, kw_only=True)
class ProKSIState:
    """The candidates, and the runs of the proxy and of the accurate model so far.

    Attributes:
        seed: of the inversion, which also seeds the clustering of the first design.
        keys: `(candidate,)`, the random seeds from which the prior draws each field when it is
            needed. Once the proxy has run on all, those that failed are left out.
        responses: `(candidate, value)`, of the proxy so far.
        predicted: `(run, observation)`, by the accurate runs in their order.
        prior_predicted: has no rows, since no accurate run is a plain draw of the prior.
        search: the accurate runs' candidates and squared misfits; None until the first of them.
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

    def _restore_search(self, state: ProKSIState) -> ProxySearch:
        """Return a search over the candidates that knows of the accurate runs so far."""
        search = ProxySearch(
            state.responses,
            initial=self.initial,
            alpha=self.alpha,
            transform=self.transform,
            seed=state.seed,
            device=state.responses.device,
        )
        if state.search is not None:
            search.told = state.search
        return search

    def _run_proxy_batch(self, problem: DeclaredProblem, state: ProKSIState) -> ProKSIState:
        """Run the proxy on the next candidates. After the last, drop those on which it failed."""
        keys = state.keys[len(state.responses) :][:_PROXY_RUNS_PER_STEP]
        fields = problem.prior.sample(keys)
        batch = run_model(problem.proxy, fields).values if problem.proxy else _coarsened(fields)
        # Before the first batch, the empty `responses` do not have the proxy's width.
        earlier = [state.responses] if len(state.responses) else []
        responses = torch.cat([*earlier, batch.double().flatten(1)])
        if len(responses) < self.candidates:
            return replace(state, responses=responses)

        succeeded = ~responses[:, 0].isnan()
        if succeeded.sum() < self.initial + self.runs:
            raise RunError(f"The proxy ran on only {int(succeeded.sum())} candidates. Check it.")
        responses = responses[succeeded]
        if self.shuffle:
            shuffle_key = random.derive(state.keys[0], "shuffle")
            responses = responses[random.permutation(shuffle_key, len(responses))]
        return replace(state, responses=responses, keys=state.keys[succeeded])

    def start(self, evaluator: Evaluator, seed: int) -> tuple[ProKSIState, Diagnostics]:
        """Give each candidate its random seed, and make the first step."""
        keys = random.member_keys(seed, self.candidates, evaluator.problem.device)
        no_rows = evaluator.errors.value[None][:0]
        state = ProKSIState(
            seed=seed, keys=keys, responses=no_rows, predicted=no_rows, prior_predicted=no_rows
        )
        return self.step(evaluator, state)

    def step(self, evaluator: Evaluator, state: ProKSIState) -> tuple[ProKSIState, Diagnostics]:
        """Run the proxy on a batch of candidates and, once it has seen all, the accurate model."""
        problem = evaluator.problem
        if len(state.responses) < len(state.keys):
            state = self._run_proxy_batch(problem, state)
        if len(state.responses) < len(state.keys):
            return state, {"proxy_runs": len(state.responses)}

        # The search can serve several sets of data. There is one here, hence each `[0]`.
        search = self._restore_search(state)
        runs_left = self.initial + self.runs - len(state.predicted)
        candidates = search.ask(min(self.batch or evaluator.workers, runs_left))[0]
        predicted = evaluator.predict(problem.prior.sample(state.keys[candidates]), candidates)
        search.tell(candidates, evaluator.errors.misfit(predicted).square())
        sorted_misfits = search.told.misfits[0].nan_to_num(math.inf).sqrt().sort().values
        state = replace(
            state, search=search.told, predicted=torch.cat([state.predicted, predicted])
        )
        return state, {
            "misfit": float(sorted_misfits[: self.keep].median()),
            "best_misfit": float(sorted_misfits[0]),
        }

    def held_members(self) -> int:
        """Return how many fields are surely in memory at once: those of the first design."""
        return self.initial

    def planned_runs(self) -> int:
        return self.initial + self.runs

    def progress(self, state: ProKSIState) -> float:
        """Return the share of the work done, of which the proxy's runs count as half."""
        proxy_share = len(state.responses) / len(state.keys)
        accurate_share = len(state.predicted) / self.planned_runs()
        return (proxy_share + accurate_share) / 2

    def result(self, evaluator: Evaluator, state: ProKSIState) -> Outcome:
        """Return the best-fitting models, with the first design in place of a prior ensemble."""
        if state.search is None:
            raise RunError("The budget ended before any accurate run. Resume the run.")
        run_candidates = state.search.order[0]
        squared_misfits = state.search.misfits[0]
        successful_runs = (~squared_misfits.isnan()).nonzero()[:, 0]
        ranking = squared_misfits[successful_runs].argsort(stable=True)
        best_runs = successful_runs[ranking][: self.keep]

        def ensemble_of(runs: Tensor) -> Ensemble:
            fields = evaluator.problem.prior.sample(state.keys[run_candidates[runs]])
            return Ensemble(fields, state.predicted[runs])

        first_design = ensemble_of(successful_runs[successful_runs < self.initial])
        best_models = ensemble_of(best_runs)
        _, kriged_misfits, _ = self._restore_search(state).kriged()
        responses = state.responses
        mapped = torch.cat([responses[run_candidates], responses[:_MAPPED_CANDIDATES]])
        proxy_map = classical_scaling(torch.cdist(mapped, mapped), 2)
        warnings = [
            f"These are the {len(best_runs)} best-fitting of {len(responses):,} prior models that "
            "the search found, best first. They are no posterior, and their spread is no "
            "probability."
        ]
        if not evaluator.problem.proxy:
            warnings.append("With no proxy, coarse copies of the fields stood in.")
        return Outcome(
            first_design,
            best_models,
            scores={"best_misfit": float(squared_misfits[best_runs[0]].sqrt())},
            warnings=warnings,
            variables={
                "run_candidate": (("run",), run_candidates),
                "run_misfit": (("run",), squared_misfits.sqrt()),
                "kriged_misfit": (("candidate",), kriged_misfits[0]),
                "proxy_map": (("map_point", "map_axis"), proxy_map),
            },
            kind="best-fitting models",
        )

    def figures(self, posterior: xr.Dataset, maps: MapDrawer | None) -> Iterable[Section]:
        """Yield the report's section on the search: its title, caption and figure."""
        from geoinv.inversion.proksi.figures import search_figure

        yield "The search", "Coloured candidates were run accurately.", search_figure(posterior)
