"""Hamiltonian Monte Carlo on a standard normal latent, with batched chains that tune together.

The latent is the vector of random numbers from which the prior builds a field. Each iteration
gives every chain a random momentum, follows the gradient of the log posterior for a number of
steps, and accepts or rejects the end of that *trajectory*. Each step costs one forward run.

The warm-up first descends to the data. It then alternates trajectories, which tune the step size,
with *retunings* of the mass matrix, which scales the motion to the posterior's width in each
direction. A prior of facies is sampled with soft edges, so that it has a gradient.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import PairingError, RunError, whole_number
from geoinv.core.settings import Key, checked
from geoinv.inversion.gradients import (
    LikelihoodGradient,
    has_randomness_beyond_latent,
    likelihood_gradient,
    methods_without_derivatives,
    require_derivatives,
    smooth_decode,
)
from geoinv.inversion.sampling import hmc_tuning
from geoinv.inversion.sampling.descent import descend
from geoinv.inversion.sampling.hamiltonian import (
    ChainPoints,
    GradientFunction,
    Mass,
    integrate_trajectory,
    where_accepted,
)
from geoinv.inversion.sampling.hmc_checks import CHAIN_SCORES, judge_chains
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState

_PRIOR_MEMBERS = 128  # The prior draws among which the chains' starts are chosen.
_RESULT_BATCH = 64  # The stored draws that are decoded or run at once.
_STAGES = 200  # One call of `step` spends about one part in so many of the budget.
_TRACED_ENTRIES = "latent", "keys", "fit", "predicted"  # What is kept of a chain's past points.
_DESCENT_SHARE = 0.15  # The share of the warm-up that the first descent may cost.
_MAX_DESCENT_STEPS = 300
_RETUNING_TIMES = 0.0, 0.25, 0.45, 0.75  # As shares of the warm-up.
_SETTLING_TRAJECTORIES = 4  # What chains are given to catch up, for each chance of a restart.
_TUNING_TRAJECTORIES = 40  # A short warm-up shortens its trajectories, to have about so many.
_RETUNING_SHARE = 0.06  # The share of the warm-up that each estimate of the mass may cost.
_RERUN_SHARE = 0.05  # The most of the budget that goes to running stored draws as whole facies.
_LEAST_RUNS_PER_CHAIN = 20


@dataclass(frozen=True, kw_only=True)
class HMCState(EnsembleState):
    """The chains, their tuning and their draws so far.

    Attributes:
        iteration: the number of trajectories that each chain has made.
        spent: the forward runs charged so far.
        end: the number of runs at which sampling ends.
        draws: how many of each chain's points will be kept.
        keys: `(chain,)`, the random seeds of the moves.
        keyed: whether the prior has randomness beyond its latent, which needs moves of its own.
        points: where the chains are. Besides the latent and its likelihood, it has the `keys`
            that decode each latent, and how many hard data each chain is `allowed` to violate.
        tuning: the mass matrix, the step size and the length of a trajectory.
        retunings: how often the mass has been estimated.
        visited: the warm-up's points since the last retuning.
        trace: the points kept after the warm-up.
        outcomes: `(4,)`, trajectories after the warm-up: made, accepted, diverged and failed.
    """

    iteration: int
    spent: int
    end: int
    draws: int
    keys: Tensor
    keyed: bool
    points: ChainPoints
    tuning: hmc_tuning.Tuning
    retunings: int
    visited: list[ChainPoints]
    trace: list[ChainPoints]
    outcomes: Tensor


def _gradient_function(evaluator: Evaluator, decode_keys: Tensor) -> GradientFunction:
    """Return the function that evaluates the chains' trial latents, which are free to fail."""

    def gradient_at(latent: Tensor, chains: Tensor) -> LikelihoodGradient:
        return likelihood_gradient(evaluator, latent, decode_keys[chains], tentative=True)

    return gradient_at


def _restart_sources(log_likelihood: Tensor, mass_rank: int) -> Tensor:
    """Return the chain that each one continues from: itself, or a better one if it trails badly.

    It has to trail by far more than chance allows in `mass_rank` informed directions. The better
    half always stays, or R-hat would have no distinct starts to compare.
    """
    chains = torch.arange(len(log_likelihood), device=log_likelihood.device)
    best_first = log_likelihood.argsort(descending=True)
    threshold = log_likelihood.max() - 10 - 5 * math.sqrt(mass_rank)
    stays = log_likelihood >= threshold.minimum(log_likelihood.quantile(0.5))
    return torch.where(stays, chains, best_first[chains % stays.sum()])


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
        """Refuse a prior without a standard normal latent, and a problem without derivatives."""
        prior = problem.prior
        if not prior.has_independent_latent:
            raise PairingError(
                f"HMC needs a prior with an independent standard normal latent, and "
                f"{prior.class_name} has none. Use prior=gaussian or prior=gan with "
                f"method=hmc, or this prior with {methods_without_derivatives(prior)}."
            )
        require_derivatives(problem, "HMC", latent=True)

    @torch.no_grad()
    def start(self, evaluator: Evaluator, seed: int) -> tuple[HMCState, Diagnostics]:
        """Run a sample of the prior, start the chains at its best draws, and plan the budget."""
        prior = evaluator.problem.prior
        prior_count = max(self.chains, min(_PRIOR_MEMBERS, self.runs // _LEAST_RUNS_PER_CHAIN))
        keys = random.member_keys(seed, prior_count, evaluator.problem.device)
        latent = prior.sample_latent(keys).double()
        fields = prior.decode(latent, keys)
        predicted = evaluator.predict(fields)
        succeeded = ~predicted[:, 0].isnan()
        if succeeded.sum() < self.chains:
            raise RunError("Too few prior models ran to start every chain from one.")

        # Chains start from the draws that honour the hard data and, among those, fit best.
        violations = smooth_decode(prior, latent, keys)[1].masked_fill(~succeeded, 2**62)
        by_misfit = evaluator.errors.misfit(predicted).nan_to_num(torch.inf).argsort(stable=True)
        starts = by_misfit[violations[by_misfit].argsort(stable=True)][: self.chains]
        likelihood = likelihood_gradient(evaluator, latent[starts], keys[starts])
        if not likelihood.fit.isfinite().all():
            raise RunError("A prior model ran with whole facies, but not with soft edges.")
        points = {
            "fit": likelihood.fit,
            "gradient": likelihood.gradient,
            "predicted": likelihood.predicted,
            "violations": likelihood.violations,
            "latent": latent[starts],
            "keys": keys[starts],
            "allowed": likelihood.violations,
        }

        largest_array = max(array[0].numel() for array in (latent, fields, predicted))
        draws = min(self.draws, max(4, hmc_tuning.MOST_NUMBERS // (self.chains * largest_array)))
        reruns = 0
        if prior.has_relaxed_decode:  # `result` runs every stored draw again, as whole facies.
            draws = min(draws, int(_RERUN_SHARE * self.runs / self.chains))
            reruns = self.chains * draws
        state = HMCState(
            iteration=0,
            spent=prior_count + self.chains,
            end=self.runs - reruns,
            draws=draws,
            keys=keys[: self.chains],
            keyed=has_randomness_beyond_latent(prior, latent[:2], keys[:2]),
            points=points,
            tuning=hmc_tuning.first_tuning(latent),
            retunings=0,
            visited=[],
            trace=[],
            outcomes=latent.new_zeros(4),
            prior_fields=fields[succeeded],
            prior_predicted=predicted[succeeded],
        )
        return state, self._diagnostics(evaluator, state)

    def _diagnostics(self, evaluator: Evaluator, state: HMCState) -> dict[str, float]:
        """Return the median chain's misfit: its root mean square residual, in errors."""
        half_sum_of_squares = -float(state.points["fit"].median())
        return {"misfit": math.sqrt(2 * half_sum_of_squares / len(evaluator.problem.observations))}

    def _warm_up_runs(self, state: HMCState, share: float) -> int:
        """Return the number of forward runs in a share of the warm-up."""
        return int(share * self.warm_up * state.end)

    def _retune(self, evaluator: Evaluator, state: HMCState) -> HMCState:
        """Estimate the mass and the trajectories' length anew, and restart chains that trail.

        The first retuning begins with a descent to the data.
        """
        points = state.points
        spent = state.spent
        tuning = state.tuning
        if not state.retunings:
            affordable_steps = self._warm_up_runs(state, _DESCENT_SHARE) // self.chains
            points, descent_steps = descend(
                _gradient_function(evaluator, points["keys"]),
                points,
                allowed_violations=points["allowed"],
                max_runs=min(_MAX_DESCENT_STEPS, affordable_steps),
            )
            spent += descent_steps * self.chains

        sources = torch.arange(self.chains, device=points["latent"].device)
        if 0 < _SETTLING_TRAJECTORIES * state.retunings <= state.iteration:
            sources = _restart_sources(points["fit"], len(tuning.strengths))
        # The first half of a window is still on its way to the posterior.
        recent = [*state.visited[len(state.visited) // 2 :], points]
        # A restarted chain takes over the past of its source too.
        latents = torch.cat([past["latent"][sources] for past in recent])
        decode_keys = torch.cat([past["keys"][sources] for past in recent])

        probes = hmc_tuning.probe_count(
            latent_size=latents.shape[1], affordable=self._warm_up_runs(state, _RETUNING_SHARE)
        )
        if probes:
            probe_keys = random.stream(
                random.derive(state.keys[0], "mass", state.retunings), probes
            )
            tuning = hmc_tuning.with_new_mass(tuning, evaluator, latents, decode_keys, probe_keys)
        return replace(
            state,
            points={name: values[sources] for name, values in points.items()},
            tuning=hmc_tuning.with_new_length(tuning, latents),
            spent=spent + probes,
            retunings=state.retunings + 1,
            visited=[],
        )

    def _move_decode_keys(
        self, evaluator: Evaluator, points: ChainPoints, keys: Tensor
    ) -> ChainPoints:
        """Make a Metropolis move of the prior's randomness beyond its latent, by redrawing it."""
        new_keys = random.derive(keys, "renew")
        proposal = likelihood_gradient(evaluator, points["latent"], new_keys, tentative=True)
        uniform = random.uniform(random.derive(new_keys, "accept"), 1)[:, 0]
        accepted = uniform.log() < proposal.fit - points["fit"]
        return where_accepted(accepted, proposal._asdict() | {"keys": new_keys}, points)

    def _iterate(self, evaluator: Evaluator, state: HMCState) -> tuple[HMCState, Tensor]:
        """Make one trajectory of every chain. Return the new state, and which were accepted."""
        points = state.points
        tuning = state.tuning
        spent = state.spent
        keys = random.derive(state.keys, "trajectory", state.iteration)
        affordable_steps = (state.end - spent) // self.chains
        if state.keyed and affordable_steps > 1:
            points = self._move_decode_keys(evaluator, points, keys)
            spent += self.chains
            affordable_steps -= 1
        warm_up_end = self._warm_up_runs(state, 1)
        warming_up = state.spent < warm_up_end
        if warming_up:
            tuning_steps = max(1, warm_up_end // (_TUNING_TRAJECTORIES * self.chains))
            affordable_steps = min(affordable_steps, tuning_steps)

        step_size, step_count = hmc_tuning.plan_trajectory(
            tuning, keys, min(self.max_steps, affordable_steps)
        )
        gradient_at = _gradient_function(evaluator, points["keys"])
        mass = Mass(tuning.directions, tuning.strengths)
        trajectory = integrate_trajectory(gradient_at, points, keys, mass, step_size, step_count)
        # Hard data truncate the prior.
        blocked = trajectory.failed | (trajectory.end["violations"] > points["allowed"])
        accepted = trajectory.accepted(keys) & ~blocked
        points = where_accepted(accepted, trajectory.end, points)
        # Trajectories that stop early are charged in full, or which draws are kept would depend
        # on where the chains are.
        spent += step_count * self.chains
        state = replace(state, iteration=state.iteration + 1, spent=spent, points=points)

        draw = {name: points[name] for name in _TRACED_ENTRIES}
        if warming_up:
            window = max(2, min(64, hmc_tuning.MOST_NUMBERS // 4 // points["latent"].numel()))
            tuning = hmc_tuning.with_new_step(tuning, trajectory, blocked, self.acceptance)
            return replace(state, visited=[*state.visited, draw][-window:], tuning=tuning), accepted
        # The draws are spread evenly over the runs after the warm-up.
        draws_due = state.draws * (spent - warm_up_end) / (state.end - warm_up_end)
        if len(state.trace) < draws_due:
            state = replace(state, trace=[*state.trace, draw])
        flags = [torch.ones_like(accepted), accepted, trajectory.diverged, trajectory.failed]
        return replace(state, outcomes=state.outcomes + torch.stack(flags).sum(1)), accepted

    @torch.no_grad()
    def step(self, evaluator: Evaluator, state: HMCState) -> tuple[HMCState, Diagnostics]:
        """Retune if that is due, or else spend a small share of the budget on trajectories."""
        retunings_due = sum(
            state.spent >= self._warm_up_runs(state, share) for share in _RETUNING_TIMES
        )
        move_diagnostics = {}
        if state.retunings < retunings_due:
            state = self._retune(evaluator, state)
        else:
            stage_end = state.spent + self.runs / _STAGES
            acceptances = []
            while state.spent < stage_end and self.progress(state) < 1:
                state, accepted = self._iterate(evaluator, state)
                acceptances.append(accepted)
            move_diagnostics["acceptance"] = float(torch.cat(acceptances).double().mean())
        if state.trace:  # The warm-up is over.
            state = replace(state, visited=[])
        move_diagnostics["step_size"] = state.tuning.step
        return state, self._diagnostics(evaluator, state) | move_diagnostics

    def held_members(self) -> int:
        """Return how many fields are surely in memory at once."""
        return self.chains

    def planned_runs(self) -> int:
        return self.runs

    def progress(self, state: HMCState) -> float:
        """Return the share of the budget spent, or 1 once it cannot pay for another step."""
        done = state.spent + self.chains > state.end
        return 1.0 if done else state.spent / state.end

    @torch.no_grad()
    def result(self, evaluator: Evaluator, state: HMCState) -> Outcome:
        """Return the fields of the kept draws, with the chains' traces and convergence scores."""
        prior = evaluator.problem.prior
        draws = state.trace or [state.points]
        # Each of these is `(chain, draw, ...)`.
        latents, decode_keys, log_likelihoods, predicted = (
            torch.stack([draw[name] for draw in draws], dim=1) for name in _TRACED_ENTRIES
        )
        # In a long latent, no single entry shows much of what the data inform.
        monitored = latents, predicted, log_likelihoods[..., None]
        scores, warnings = judge_chains(monitored, *state.outcomes.tolist())

        latent_batches = latents.flatten(0, 1).split(_RESULT_BATCH)
        key_batches = decode_keys.flatten().split(_RESULT_BATCH)
        batches = zip(latent_batches, key_batches, strict=True)
        fields = torch.cat([prior.decode(latent, keys) for latent, keys in batches])
        predicted = predicted.flatten(0, 1)
        if prior.has_relaxed_decode:
            # Sampling saw soft edges; the stored predictions are those of the stored fields.
            predicted = torch.cat(
                [evaluator.predict(batch) for batch in fields.split(_RESULT_BATCH)]
            )
        succeeded = ~predicted[:, 0].isnan()
        return Outcome(
            state.prior,
            Ensemble(fields[succeeded], predicted[succeeded]),
            scores=scores,
            warnings=warnings,
            variables={
                "latent_trace": (("chain", "draw", "latent"), latents.float()),
                "log_likelihood_trace": (("chain", "draw"), log_likelihoods),
            },
        )
