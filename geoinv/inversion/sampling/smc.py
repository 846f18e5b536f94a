"""Adaptive tempered sequential Monte Carlo (Zhou, Johansen and Aston 2016).

The temperature is the power of the likelihood: it rises from 0, the prior, to 1, the posterior.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import torch

from geoinv.core import random
from geoinv.core.exceptions import InputError, RunError, whole_number
from geoinv.core.settings import Key, checked
from geoinv.inversion.sampling.prior_moves import CrankNicolson, prior_moves
from geoinv.inversion.sampling.smc_gradients import (
    gradients_serve,
    hamiltonian_moves,
    with_gradients,
)
from geoinv.inversion.sampling.smc_moves import evaluated, metropolis, select
from geoinv.inversion.sampling.smc_population import PopulationMoves
from geoinv.inversion.sampling.smc_state import Draw, SMCState
from geoinv.inversion.sampling.weights import (
    SMALLEST_POWER,
    effective_size,
    largest_power,
    systematic,
)
from geoinv.roles.method import EVIDENCE, EVIDENCE_TEMPERATURE, Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome

_RESAMPLE_BELOW = 0.5
_WANTED_ACCEPTANCE, _ADAPTATION_RATE = 0.45, 3.0
_FIRST_SIZE = 0.15
_DOUBTFUL_SPREAD = 2.0


@checked
@dataclass(frozen=True)
class SMC(Method):
    """Sequential Monte Carlo, for `invert`.

    Weighs, resamples and moves a population as the temperature rises. It gives the evidence.
    """

    runs: Annotated[
        int,
        Key(
            "The budget of forward runs. It is never exceeded, and must be at least `particles × "
            "(1 + moves)`.",
            least=1,
        ),
    ] = 16_000
    particles: Annotated[
        int,
        Key(
            "The particles of all repeats together. It is a multiple of `repeats`, with at least "
            "two for each.",
            least=2,
        ),
    ] = 96
    repeats: Annotated[
        int,
        Key(
            "Populations that share the temperatures but exchange no particles. They give the "
            "evidence its spread, and keep alternative fits alive.",
            least=1,
        ),
    ] = 12
    moves: Annotated[
        int,
        Key(
            "The Metropolis moves of each particle at each temperature. With gradients, these are "
            "the steps of its trajectories.",
            least=1,
        ),
    ] = 5
    conditional_ess: Annotated[
        float,
        Key(
            "The share of the effective sample size that a rise in temperature keeps.",
            least=0.05,
            most=0.9999,
        ),
    ] = 0.85
    draws: Annotated[
        int,
        Key(
            "How many fields are stored from each particle at the last temperature, `moves` apart.",
            least=1,
        ),
    ] = 2

    state_type = SMCState
    uses_likelihood = True
    gives_evidence = True
    score_meanings: ClassVar[Mapping[str, str]] = {
        "temperature": "The power of the likelihood that SMC reached; 1 is the posterior",
        "log_evidence": "Log probability density of the data under the prior, at that temperature",
        "log_evidence_spread": "Its standard deviation between the repeats",
    }

    def __post_init__(self) -> None:
        whole_number("particles", self.particles, 2 * self.repeats)
        whole_number("runs", self.runs, self.particles * (1 + self.moves))
        if self.particles % self.repeats:
            raise InputError(
                f"particles ({self.particles}) must be a multiple of repeats ({self.repeats})."
            )

    def check(self, problem: DeclaredProblem) -> None:
        prior_moves(problem.prior)

    def start(self, evaluator: Evaluator, seed: int) -> tuple[SMCState, Diagnostics]:
        moves, device = prior_moves(evaluator.problem.prior), evaluator.problem.device
        keys = random.member_keys(seed, self.particles, device)
        particles, masses = moves.start(keys), None
        latent = isinstance(moves, CrankNicolson)
        # Finding out whether there are gradients may take a run.
        probed = latent and self.runs > self.particles * (1 + self.moves)
        if probed and gradients_serve(evaluator, particles):
            particles, masses = with_gradients(evaluator, particles)
        else:
            particles = evaluated(evaluator, particles, torch.arange(len(keys), device=device))
        ran = particles["fit"].isfinite()
        if not ran.view(self.repeats, -1).any(1).all():
            raise RunError("Every prior model of one repeat failed to run. Use more particles.")
        zeros = torch.zeros_like(particles["fit"])
        state = SMCState(
            masses=masses,
            step=0,
            runs=self.particles + probed,
            step_runs=0,
            keys=keys,
            particles=particles,
            log_weights=zeros.masked_fill(~ran, -torch.inf).view(self.repeats, -1),
            sizes=zeros.new_full((PopulationMoves.sites if latent else moves.sites,), _FIRST_SIZE),
            temperatures=[0.0],
            evidence=ran.view(1, self.repeats, -1).double().mean(2).log(),
            draws=[],
            prior_fields=particles["field"][ran],
            prior_predicted=particles["predicted"][ran],
        )
        return state, self._diagnostics(evaluator, state)

    def _diagnostics(self, evaluator: Evaluator, state: SMCState) -> dict[str, float]:
        return {"misfit": float(evaluator.errors.misfit(state.particles["predicted"]).nanmedian())}

    def _room(self, state: SMCState) -> int:
        """Steps left in the budget: the last at its greatest cost, the others at the latest's."""
        spare = self.runs - state.runs - self.particles * self.moves
        return 0 if spare < 0 else 1 + spare // max(state.step_runs, self.particles)

    def _warmed(self, state: SMCState) -> SMCState:
        """Raise the temperature as far as the conditional effective sample size allows."""
        before, temperature = state.log_weights.log_softmax(1), state.temperatures[-1]
        fit = state.particles["fit"].view_as(before)

        def enough(rise: float) -> bool:
            first, second = ((before + k * rise * fit).logsumexp(1) for k in (1, 2))
            return float((2 * first - second).exp().mean()) >= self.conditional_ess

        rise = largest_power(enough, SMALLEST_POWER, 1 - temperature)
        after = before + rise * fit
        evidence = state.evidence[-1] + after.logsumexp(1)
        return replace(
            state,
            log_weights=after,
            temperatures=[
                *state.temperatures,
                1.0 if rise == 1 - temperature else temperature + rise,
            ],
            evidence=torch.cat([state.evidence, evidence[None]]),
        )

    def _resampled(self, state: SMCState, *, always: bool) -> SMCState:
        weights, keys = state.log_weights, state.keys[: self.repeats]
        needed = (effective_size(weights) < _RESAMPLE_BELOW * weights.shape[1])[:, None] | always
        needed |= weights.isinf().any(1, keepdim=True)
        own = torch.arange(self.particles, device=weights.device).view_as(weights)
        offsets = random.uniform(random.derive(keys, "resample", state.step), 1)
        rows = torch.where(needed, own.gather(1, systematic(weights, offsets)), own)
        return replace(
            state,
            particles=select(state.particles, rows.flatten()),
            log_weights=weights.masked_fill(needed, 0.0),
        )

    def _moved(self, evaluator: Evaluator, state: SMCState) -> tuple[SMCState, float]:
        """With the share of real changes that were accepted."""
        if state.masses is not None:
            return hamiltonian_moves(evaluator, state, state.masses, self.moves)
        moves, sizes = prior_moves(evaluator.problem.prior), state.sizes
        before = state.particles
        if isinstance(moves, CrankNicolson) and len(sizes) > 1:  # Older checkpoints have one site.
            moves = PopulationMoves(evaluator.problem.prior, before["latent"])
            before = before | {"half": moves.half}
        keys = [random.derive(state.keys, "move", state.step, k) for k in range(self.moves)]
        particles, tried, taken = metropolis(
            evaluator,
            moves,
            before,
            torch.stack(keys, 1),
            sizes,
            state.temperatures[-1],
        )
        surplus, runs = (taken - _WANTED_ACCEPTANCE * tried) / (tried + 4), int(tried.sum())
        moved = replace(
            state,
            particles={name: particles[name] for name in state.particles},
            sizes=(sizes * (_ADAPTATION_RATE * surplus).exp()).clamp(moves.smallest, 1),
            runs=state.runs + runs,
            step_runs=runs,
        )
        return moved, float(taken.sum()) / max(runs, 1)

    def step(self, evaluator: Evaluator, state: SMCState) -> tuple[SMCState, Diagnostics]:
        state = replace(state, step=state.step + 1)
        if not state.draws:
            state = self._warmed(state)
        last = bool(state.draws) or state.temperatures[-1] == 1 or self._room(state) <= self.draws
        state, acceptance = self._moved(
            evaluator, self._resampled(state, always=last and not state.draws)
        )
        if last or not self._room(state):
            state = replace(state, draws=[*state.draws, self._draw(state)])
        own = {"temperature": state.temperatures[-1], "acceptance": acceptance}
        return state, self._diagnostics(evaluator, state) | own

    @staticmethod
    def _draw(state: SMCState) -> Draw:
        weight = state.log_weights.softmax(1).flatten()
        return Draw(state.particles["field"], state.particles["predicted"], weight)

    def held_members(self) -> int:
        return 2 * self.particles

    def planned_runs(self) -> int:
        return self.runs

    def progress(self, state: SMCState) -> float:
        if len(state.draws) == self.draws or not self._room(state):
            return 1.0
        return state.runs / self.runs

    def result(self, evaluator: Evaluator, state: SMCState) -> Outcome:
        draws = state.draws or [self._draw(state)]
        columns = zip(*((d.field, d.predicted, d.weight) for d in draws), strict=True)
        fields, predicted, weights = map(torch.cat, columns)
        temperatures = weights.new_tensor(state.temperatures)
        evidence = state.evidence + temperatures[:, None] * evaluator.errors.log_peak
        reached = state.temperatures[-1]
        scores = {
            "temperature": reached,
            "log_evidence": float(evidence[-1].logsumexp(0)) - math.log(self.repeats),
        }
        notes = []
        if reached < 1:
            wider = (
                f"errors {reached**-0.5:,.1f} times as large as stated" if reached else "no data"
            )
            notes.append(
                f"The budget ended at temperature {reached:.2g}, before 1. The models and the "
                f"evidence are those for {wider}. More runs go further."
            )
        if self.repeats > 1:
            scores["log_evidence_spread"] = spread = float(evidence[-1].std())
            if spread > _DOUBTFUL_SPREAD:
                notes.append(
                    f"The log evidence varies by {spread:,.1f} between repeats, so they have found "
                    f"different fits. Read the result as {self.repeats} alternatives, and its "
                    "probabilities as rough."
                )
        alive = weights > 0
        return Outcome(
            state.prior,
            Ensemble(fields[alive], predicted[alive]),
            weights[alive],
            scores,
            notes,
            {
                EVIDENCE_TEMPERATURE: (("stage",), temperatures),
                EVIDENCE: (("stage", "repeat"), evidence),
            },
        )
