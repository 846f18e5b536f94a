"""Hamiltonian Monte Carlo on a standard normal latent, with batched chains that tune together.

The warm-up descends to the data, then alternates trajectories with renewals of the mass.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import PairingError, RunError, whole_number
from geoinv.core.settings import Key, checked
from geoinv.inversion.gradients import (
    Slope,
    likelihood_slope,
    methods_without_derivatives,
    require_derivatives,
    smooth_decode,
    uses_keys,
)
from geoinv.inversion.sampling import hmc_tuning as tuner
from geoinv.inversion.sampling.descent import descend
from geoinv.inversion.sampling.hamiltonian import Mass, Points, chosen, fly
from geoinv.inversion.sampling.hmc_checks import CHAIN_SCORES, judge_chains
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState

_PRIOR_MEMBERS, _BATCH, _STAGES = 128, 64, 200
_KEPT = "latent", "keys", "fit", "predicted"
_DESCENT, _MOST_DESCENT_STEPS = 0.15, 300  # The first is a share of the warm-up.
_RETUNINGS = 0.0, 0.25, 0.45, 0.75  # When in the warm-up the mass is renewed.
_SETTLING = 4  # Trajectories that chains are given to catch up, for each chance of a restart.
_TUNING_TRAJECTORIES = 40  # A short warm-up shortens its trajectories, to have about so many.
_PROBING = 0.06  # The share of the warm-up that each renewal may cost.
_RERUNS = 0.05  # The most of the budget that goes to running the stored members as whole facies.
_LEAST_RUNS_PER_CHAIN = 20


@dataclass(frozen=True, kw_only=True)
class HMCState(EnsembleState):
    """
    Attributes:
        spent, end: the runs charged so far, and those at which sampling ends.
        draws: how many of each chain's points will be kept.
        keys: `(chain,)`, for the moves.
        keyed: whether the prior has randomness beyond its latent, which needs moves of its own.
        points: where the chains are, with their own `keys`, and how many hard data each is
            `allowed` to violate.
        retunings: how often the mass has been renewed.
        visited, trace: the points since the last renewal, and those kept after the warm-up.
        outcomes: `(4,)`, trajectories after the warm-up: made, accepted, diverged and failed.
    """

    iteration: int
    spent: int
    end: int
    draws: int
    keys: Tensor
    keyed: bool
    points: Points
    tuning: tuner.Tuning
    retunings: int
    visited: list[Points]
    trace: list[Points]
    outcomes: Tensor


@checked
@dataclass(frozen=True)
class HMC(Method):
    """Hamiltonian Monte Carlo, for `invert`.

    Markov chains that follow the gradient of the likelihood.
    """

    runs: Annotated[
        int,
        Key(
            "The budget of forward runs, nearly all with a gradient. It is never exceeded, and "
            "must be at least 20 for each chain.",
            least=1,
        ),
    ] = 58_000
    chains: Annotated[
        int,
        Key("The number of chains. They advance in one batch, and share their tuning.", least=2),
    ] = 8
    warm_up: Annotated[
        float,
        Key(
            "The share of the runs that finds the data and tunes the moves. Its draws are "
            "discarded.",
            least=0.05,
            most=0.8,
        ),
    ] = 0.15
    acceptance: Annotated[
        float,
        Key(
            "The share of accepted trajectories that the step is tuned to. Raise it if "
            "trajectories diverge.",
            least=0.3,
            most=0.99,
        ),
    ] = 0.8
    max_steps: Annotated[int, Key("The most steps of one trajectory.", least=1)] = 48
    draws: Annotated[
        int,
        Key(
            "How many fields are stored from each chain. There are fewer if it made fewer, or if "
            "the draws or their fields would pass 128 MB.",
            least=1,
        ),
    ] = 500

    state_type = HMCState
    uses_likelihood = True
    score_meanings: ClassVar[Mapping[str, str]] = {
        **CHAIN_SCORES,
        "acceptance": "Share of HMC's trajectories that were accepted, after the warm-up",
        "divergences": (
            "How many of them lost their accuracy and were rejected; few or none is sound"
        ),
    }

    def __post_init__(self) -> None:
        whole_number("runs", self.runs, _LEAST_RUNS_PER_CHAIN * self.chains)

    def check(self, problem: DeclaredProblem) -> None:
        prior = problem.prior
        if not prior.has_independent_latent:
            raise PairingError(
                f"HMC needs a prior with an independent standard normal latent, and "
                f"{prior.class_name} has none. Use prior=gaussian or prior=gan with "
                f"method=hmc, or this prior with {methods_without_derivatives(prior)}."
            )
        require_derivatives(problem, "HMC", latent=True)

    @staticmethod
    def _slope(evaluator: Evaluator, keys: Tensor) -> Callable[[Tensor, Tensor], Slope]:
        return lambda latent, rows: likelihood_slope(evaluator, latent, keys[rows], tentative=True)

    @torch.no_grad()
    def start(self, evaluator: Evaluator, seed: int) -> tuple[HMCState, Diagnostics]:
        prior = evaluator.problem.prior
        count = max(self.chains, min(_PRIOR_MEMBERS, self.runs // _LEAST_RUNS_PER_CHAIN))
        keys = random.member_keys(seed, count, evaluator.problem.device)
        latent = prior.sample_latent(keys).double()
        fields = prior.decode(latent, keys)
        predicted = evaluator.predict(fields)
        ran = ~predicted[:, 0].isnan()
        if ran.sum() < self.chains:
            raise RunError("Too few prior models ran to start every chain from one.")
        # Chains start from the draws that honour the hard data and, among those, fit best.
        violations = smooth_decode(prior, latent, keys)[1]
        order = evaluator.errors.misfit(predicted).nan_to_num(torch.inf).argsort(stable=True)
        order = order[violations.masked_fill(~ran, 2**62)[order].argsort(stable=True)]
        order = order[: self.chains]
        found = likelihood_slope(evaluator, latent[order], keys[order])
        if not found.fit.isfinite().all():
            raise RunError("A prior model ran with whole facies, but not with soft edges.")
        points = {n: found._asdict()[n] for n in ("fit", "gradient", "predicted", "violations")}
        points |= {"latent": latent[order], "keys": keys[order], "allowed": found.violations}
        numbers = self.chains * max(each[0].numel() for each in (latent, fields, predicted))
        draws = min(self.draws, max(4, tuner.MOST_NUMBERS // numbers))
        if soft := prior.has_relaxed_decode:
            draws = min(draws, int(_RERUNS * self.runs / self.chains))
        state = HMCState(
            iteration=0,
            spent=count + self.chains,
            end=self.runs - soft * self.chains * draws,
            draws=draws,
            keys=keys[: self.chains],
            keyed=uses_keys(prior, latent[:2], keys[:2]),
            points=points,
            tuning=tuner.first_tuning(latent),
            retunings=0,
            visited=[],
            trace=[],
            outcomes=latent.new_zeros(4),
            prior_fields=fields[ran],
            prior_predicted=predicted[ran],
        )
        return state, self._diagnostics(evaluator, state)

    def _diagnostics(self, evaluator: Evaluator, state: HMCState) -> dict[str, float]:
        typical = -float(state.points["fit"].median())
        return {"misfit": math.sqrt(2 * typical / len(evaluator.problem.observations))}

    def _affordable(self, state: HMCState, share: float) -> int:
        return int(share * self.warm_up * state.end)

    def _retuned(self, evaluator: Evaluator, state: HMCState) -> HMCState:
        points, spent, tuning = state.points, state.spent, state.tuning
        if not state.retunings:
            most = min(_MOST_DESCENT_STEPS, self._affordable(state, _DESCENT) // self.chains)
            slope = self._slope(evaluator, points["keys"])
            points, made = descend(slope, points, points["allowed"], most)
            spent += made * self.chains
        # The first half of a window is still on its way to the posterior.
        recent = [*state.visited[len(state.visited) // 2 :], points]
        visited, own_keys = (torch.cat([each[n] for each in recent]) for n in ("latent", "keys"))
        sources = torch.arange(self.chains, device=visited.device)
        if 0 < _SETTLING * state.retunings <= state.iteration:
            sources = _sources(points["fit"], len(tuning.strengths))
        rows = torch.arange(len(visited), device=sources.device).view(-1, self.chains)[:, sources]
        visited, own_keys = visited[rows.flatten()], own_keys[rows.flatten()]
        if count := tuner.probe_count(visited.shape[1], self._affordable(state, _PROBING)):
            keys = random.stream(random.derive(state.keys[0], "mass", state.retunings), count)
            tuning = tuner.with_new_mass(tuning, evaluator, visited, own_keys, keys)
        return replace(
            state,
            points={name: values[sources] for name, values in points.items()},
            tuning=tuner.with_new_length(tuning, visited),
            spent=spent + count,
            retunings=state.retunings + 1,
            visited=[],
        )

    def _rekeyed(self, evaluator: Evaluator, points: Points, keys: Tensor) -> Points:
        """A Metropolis move of the prior's randomness beyond its latent."""
        keys = random.derive(keys, "renew")
        found = likelihood_slope(evaluator, points["latent"], keys, tentative=True)
        chance = random.uniform(random.derive(keys, "accept"), 1)[:, 0]
        accepted = chance.log() < found.fit - points["fit"]
        return chosen(accepted, found._asdict() | {"keys": keys}, points)

    def _iterate(self, evaluator: Evaluator, state: HMCState) -> tuple[HMCState, Tensor]:
        """One trajectory of every chain."""
        points, tuning, spent = state.points, state.tuning, state.spent
        keys = random.derive(state.keys, "trajectory", state.iteration)
        room = (state.end - spent) // self.chains
        if state.keyed and room > 1:
            points = self._rekeyed(evaluator, points, keys)
            spent, room = spent + self.chains, room - 1
        if state.spent < (warm := self._affordable(state, 1)):
            room = min(room, max(1, warm // (_TUNING_TRAJECTORIES * self.chains)))
        step, steps = tuner.plan(tuning, keys, min(self.max_steps, room))
        mass = Mass(tuning.directions, tuning.strengths)
        flight = fly(self._slope(evaluator, points["keys"]), points, keys, mass, step, steps)
        # Hard data truncate the prior.
        blocked = flight.failed | (flight.end["violations"] > points["allowed"])
        accepted = flight.accepted(keys) & ~blocked
        points = chosen(accepted, flight.end, points)
        # Trajectories that stop early are charged in full, or which draws are kept would depend
        # on where the chains are.
        spent += steps * self.chains
        moved = replace(state, iteration=state.iteration + 1, spent=spent, points=points)
        kept = {name: points[name] for name in _KEPT}
        if state.spent < warm:
            most = max(2, min(64, tuner.MOST_NUMBERS // 4 // points["latent"].numel()))
            tuning = tuner.with_new_step(tuning, flight, blocked, self.acceptance)
            return replace(moved, visited=[*state.visited, kept][-most:], tuning=tuning), accepted
        if len(state.trace) < state.draws * (spent - warm) / (state.end - warm):
            moved = replace(moved, trace=[*state.trace, kept])
        flags = [torch.ones_like(accepted), accepted, flight.diverged, flight.failed]
        return replace(moved, outcomes=state.outcomes + torch.stack(flags).sum(1)), accepted

    @torch.no_grad()
    def step(self, evaluator: Evaluator, state: HMCState) -> tuple[HMCState, Diagnostics]:
        """A renewal of the mass, or the trajectories of a small share of the budget."""
        due, own = [self._affordable(state, share) for share in _RETUNINGS], {}
        if state.retunings < sum(state.spent >= each for each in due):
            state = self._retuned(evaluator, state)
        else:
            until, acceptances = state.spent + self.runs / _STAGES, []
            while state.spent < until and self.progress(state) < 1:
                state, accepted = self._iterate(evaluator, state)
                acceptances.append(accepted)
            own = {"acceptance": float(torch.cat(acceptances).double().mean())}
        if state.trace:
            state = replace(state, visited=[])
        own["step_size"] = state.tuning.step
        return state, self._diagnostics(evaluator, state) | own

    def held_members(self) -> int:
        return self.chains

    def planned_runs(self) -> int:
        return self.runs

    def progress(self, state: HMCState) -> float:
        done = state.spent + self.chains > state.end
        return 1.0 if done else state.spent / state.end

    @torch.no_grad()
    def result(self, evaluator: Evaluator, state: HMCState) -> Outcome:
        prior = evaluator.problem.prior
        draws = state.trace or [state.points]
        trace, keys, fits, predicted = (torch.stack([d[n] for d in draws], dim=1) for n in _KEPT)
        # In a long latent, no single entry shows much of what the data inform.
        watched = trace, predicted, fits[..., None]
        scores, notes = judge_chains(watched, *state.outcomes.tolist())
        batches = zip(trace.flatten(0, 1).split(_BATCH), keys.flatten().split(_BATCH), strict=True)
        fields, predicted = torch.cat([prior.decode(*b) for b in batches]), predicted.flatten(0, 1)
        if prior.has_relaxed_decode:
            # Sampling saw soft edges; the stored predictions are those of the stored fields.
            predicted = torch.cat([evaluator.predict(part) for part in fields.split(_BATCH)])
        ran = ~predicted[:, 0].isnan()
        return Outcome(
            state.prior,
            Ensemble(fields[ran], predicted[ran]),
            scores=scores,
            warnings=notes,
            variables={
                "latent_trace": (("chain", "draw", "latent"), trace.float()),
                "log_likelihood_trace": (("chain", "draw"), fits),
            },
        )


def _sources(fit: Tensor, rank: int) -> Tensor:
    """For each chain itself or, if it trails by far more than chance allows, a better one.

    The better half always stays, or R-hat would have no distinct starts to compare.
    """
    chains, order = torch.arange(len(fit), device=fit.device), fit.argsort(descending=True)
    sound = fit >= (fit.max() - 10 - 5 * math.sqrt(rank)).minimum(fit.quantile(0.5))
    return torch.where(sound, chains, order[chains % sound.sum()])
