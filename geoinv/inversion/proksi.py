"""Proxy-based kriging for sequential inversion (Ginsbourger et al. 2013)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.analysis.selection import classical_scaling
from geoinv.core import random
from geoinv.core.errors import InputError, RunError, flag, number, whole_number
from geoinv.core.problem import Ensemble, Evaluator, Outcome, Problem, State, run_model
from geoinv.inversion.proxy_search import ProxySearch

_MEMBERS_PER_STEP, _MOST_CANDIDATES, _COARSE_CELLS = 64, 5_000, 12


def _coarsened(fields: Tensor) -> Tensor:
    """The stand-in for a proxy: the field in a few blocks, or as it is if it has no shape."""
    fields = fields.double().nan_to_num()
    if fields.ndim == 4:
        nz, ny, nx = (min(n, _COARSE_CELLS) for n in fields.shape[1:])
        fields = torch.nn.functional.adaptive_avg_pool3d(fields, (nz, ny, nx))
    return fields.flatten(1)


@dataclass(frozen=True)
class ProKSI:
    """Finds the best-fitting of many prior models with few accurate runs. It gives no posterior.

    Attributes:
        candidates: drawn from the prior; the problem's proxy runs on all of them.
        initial, runs: accurate runs in the clustered design, and after it.
        batch: accurate runs at once; by default one for each worker.
        keep: how many of the best make up the result.
        shuffle: give each model another's proxy response, as a check.
    """

    candidates: int = 1000
    initial: int = 50
    runs: int = 75
    batch: int | None = None
    alpha: float = 0.15
    transform: bool = True
    keep: int = 30
    shuffle: bool = False

    def __post_init__(self) -> None:
        total = whole_number("initial", self.initial, 4) + whole_number("runs", self.runs, 0)
        if whole_number("candidates", self.candidates, total) > _MOST_CANDIDATES:
            raise InputError(f"candidates must be at most {_MOST_CANDIDATES:,}.")
        whole_number("batch", 1 if self.batch is None else self.batch)
        whole_number("keep", self.keep)
        number("alpha", self.alpha, 0, 1)
        flag("transform", self.transform)
        flag("shuffle", self.shuffle)

    def check(self, problem: Problem) -> None:
        """Any prior will do."""

    def _search(self, state: State) -> ProxySearch:
        responses = state["responses"]
        search = ProxySearch(
            responses, initial=self.initial, alpha=self.alpha, transform=self.transform,
            seed=state["seed"], device=responses.device,
        )  # fmt: skip
        search.state = state.get("search", search.state)
        return search

    def _with_responses(self, problem: Problem, state: State) -> State:
        keys = state["keys"][len(state["responses"]) :][:_MEMBERS_PER_STEP]
        fields = problem.prior.sample(keys)
        new = run_model(problem.proxy, fields).values if problem.proxy else _coarsened(fields)
        responses = torch.cat([*state["responses"][:, None], new.double().flatten(1)])
        if len(responses) < self.candidates:
            return state | {"responses": responses}
        ran = ~responses[:, 0].isnan()
        if ran.sum() < self.initial + self.runs:
            raise RunError(f"The proxy ran on only {int(ran.sum())} candidates. Check it.")
        responses, key = responses[ran], random.derive(state["keys"][0], "shuffle")
        responses = (
            responses[random.permutation(key, len(responses))] if self.shuffle else responses
        )
        return state | {"responses": responses, "keys": state["keys"][ran]}

    def start(self, evaluator: Evaluator, seed: int) -> tuple[State, dict[str, float]]:
        keys = random.member_keys(seed, self.candidates, evaluator.problem.device)
        nothing = evaluator.errors.value[None][:0]
        state = {"seed": seed, "keys": keys, "responses": nothing, "predicted": nothing}
        return self.step(evaluator, state | {"prior_predicted": nothing})

    def step(self, evaluator: Evaluator, state: State) -> tuple[State, dict[str, float]]:
        problem = evaluator.problem
        while len(state["responses"]) < len(state["keys"]):
            state = self._with_responses(problem, state)
            if len(state["responses"]) < len(state["keys"]):
                return state, {"proxy_runs": len(state["responses"])}
        search, left = self._search(state), self.initial + self.runs - len(state["predicted"])
        models = search.ask(min(self.batch or evaluator.workers, left))[0]
        predicted = evaluator.predict(problem.prior.sample(state["keys"][models]), models)
        search.tell(models, evaluator.errors.misfit(predicted).square())
        misfits = search.state["misfits"][0].nan_to_num(math.inf).sqrt().sort().values
        state = state | {
            "search": search.state,
            "predicted": torch.cat([state["predicted"], predicted]),
        }
        return state, {
            "misfit": float(misfits[: self.keep].median()),
            "best_misfit": float(misfits[0]),
        }

    def held_members(self) -> int:
        return self.initial

    def planned_runs(self) -> int:
        return self.initial + self.runs

    def progress(self, state: State) -> float:
        return (
            len(state["responses"]) / len(state["keys"])
            + len(state["predicted"]) / self.planned_runs()
        ) / 2

    def result(self, evaluator: Evaluator, state: State) -> Outcome:
        if "search" not in state:
            raise RunError("The budget ended before any accurate run. Resume the run.")
        order, misfits = (state["search"][name][0] for name in ("order", "misfits"))
        ran = (~misfits.isnan()).nonzero()[:, 0]
        best = ran[misfits[ran].argsort(stable=True)][: self.keep]
        prior, posterior = (
            Ensemble(
                evaluator.problem.prior.sample(state["keys"][order[runs]]), state["predicted"][runs]
            )
            for runs in (ran[ran < self.initial], best)
        )
        responses = state["responses"]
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
