"""Adaptive tempered sequential Monte Carlo (Zhou, Johansen and Aston 2016).

The temperature is the power of the likelihood: it rises from 0, the prior, to 1, the posterior.
A *particle* is one model. Each step raises the temperature and reweights the particles, resamples
them if their weights have grown too unequal, and makes Markov moves that set the copies apart.
The mean weights multiply up to the *evidence*, the probability density of the data under the prior.

The particles form several *repeats*, which are resampled apart. A move is of one of several kinds,
called *sites*, such as the regions of the grid in which a block is simulated again. The size of
each site's moves adapts to how often they are accepted.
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
    can_use_gradients,
    hamiltonian_moves,
    with_gradients,
)
from geoinv.inversion.sampling.smc_moves import metropolis, select, with_likelihood
from geoinv.inversion.sampling.smc_population import PopulationMoves
from geoinv.inversion.sampling.smc_state import Draw, SMCState
from geoinv.inversion.sampling.weights import (
    SMALLEST_POWER,
    effective_size,
    largest_power,
    systematic_resample,
)
from geoinv.roles.method import EVIDENCE, EVIDENCE_TEMPERATURE, Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome

_RESAMPLE_BELOW = 0.5  # The effective sample size, as a share of a repeat's particles.
_WANTED_ACCEPTANCE = 0.45
_ADAPTATION_RATE = 3.0  # The change in a site's log size, per unit of acceptance beyond that.
_FIRST_MOVE_SIZE = 0.15  # A move of size 1 is a fresh draw from the prior.
_DOUBTFUL_SPREAD = 2.0  # A larger std of the log evidence between repeats earns a warning.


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
        """Refuse a prior that offers no way to move a particle."""
        prior_moves(problem.prior)

    def start(self, evaluator: Evaluator, seed: int) -> tuple[SMCState, Diagnostics]:
        """Draw the particles from the prior and run them, with gradients if those can be used."""
        moves = prior_moves(evaluator.problem.prior)
        device = evaluator.problem.device
        keys = random.member_keys(seed, self.particles, device)
        particles = moves.start(keys)
        moves_latent = isinstance(moves, CrankNicolson)
        # Finding out whether there are gradients may take a run, so the budget must have one spare.
        checks_gradients = moves_latent and self.runs > self.particles * (1 + self.moves)
        masses = None
        if checks_gradients and can_use_gradients(evaluator, particles):
            particles, masses = with_gradients(evaluator, particles)
        else:
            members = torch.arange(len(keys), device=device)
            particles = with_likelihood(evaluator, particles, members)
        succeeded = particles["fit"].isfinite()
        if not succeeded.view(self.repeats, -1).any(1).all():
            raise RunError("Every prior model of one repeat failed to run. Use more particles.")
        zeros = torch.zeros_like(particles["fit"])
        site_count = PopulationMoves.sites if moves_latent else moves.sites
        state = SMCState(
            masses=masses,
            step=0,
            runs=self.particles + (1 if checks_gradients else 0),
            step_runs=0,
            keys=keys,
            particles=particles,
            log_weights=zeros.masked_fill(~succeeded, -torch.inf).view(self.repeats, -1),
            sizes=zeros.new_full((site_count,), _FIRST_MOVE_SIZE),
            temperatures=[0.0],
            evidence=succeeded.view(1, self.repeats, -1).double().mean(2).log(),
            draws=[],
            prior_fields=particles["field"][succeeded],
            prior_predicted=particles["predicted"][succeeded],
        )
        return state, self._diagnostics(evaluator, state)

    def _diagnostics(self, evaluator: Evaluator, state: SMCState) -> dict[str, float]:
        return {"misfit": float(evaluator.errors.misfit(state.particles["predicted"]).nanmedian())}

    def _steps_left(self, state: SMCState) -> int:
        """Return how many more steps the budget pays for.

        The last is counted at the most that a step can cost, and the others at the latest's cost.
        """
        spare_runs = self.runs - state.runs - self.particles * self.moves
        return 0 if spare_runs < 0 else 1 + spare_runs // max(state.step_runs, self.particles)

    def _raise_temperature(self, state: SMCState) -> SMCState:
        """Raise the temperature as far as the conditional effective sample size allows."""
        log_weights = state.log_weights.log_softmax(1)
        log_likelihood = state.particles["fit"].view_as(log_weights)
        temperature = state.temperatures[-1]

        def keeps_enough(rise: float) -> bool:
            # Of the factors by which this rise would multiply the weights, in each repeat.
            log_mean = (log_weights + rise * log_likelihood).logsumexp(1)
            log_mean_square = (log_weights + 2 * rise * log_likelihood).logsumexp(1)
            return float((2 * log_mean - log_mean_square).exp().mean()) >= self.conditional_ess

        rise = largest_power(keeps_enough, SMALLEST_POWER, 1 - temperature)
        # The last temperature must be exactly 1, whatever the rounding.
        new_temperature = 1.0 if rise == 1 - temperature else temperature + rise
        new_log_weights = log_weights + rise * log_likelihood
        log_evidence = state.evidence[-1] + new_log_weights.logsumexp(1)
        return replace(
            state,
            log_weights=new_log_weights,
            temperatures=[*state.temperatures, new_temperature],
            evidence=torch.cat([state.evidence, log_evidence[None]]),
        )

    def _resample(self, state: SMCState, *, always: bool) -> SMCState:
        """Resample the repeats with too unequal weights or a failed particle, or `always` all."""
        log_weights = state.log_weights
        degenerate = effective_size(log_weights) < _RESAMPLE_BELOW * log_weights.shape[1]
        needed = degenerate[:, None] | always
        needed |= log_weights.isinf().any(1, keepdim=True)
        indices = torch.arange(self.particles, device=log_weights.device).view_as(log_weights)
        repeat_keys = state.keys[: self.repeats]
        offsets = random.uniform(random.derive(repeat_keys, "resample", state.step), 1)
        resampled = indices.gather(1, systematic_resample(log_weights, offsets))
        parents = torch.where(needed, resampled, indices)
        return replace(
            state,
            particles=select(state.particles, parents.flatten()),
            log_weights=log_weights.masked_fill(needed, 0.0),
        )

    def _move(self, evaluator: Evaluator, state: SMCState) -> tuple[SMCState, float]:
        """Move the particles at the current temperature, and adapt the sizes of the moves.

        Also return the share that was accepted, of the proposals that changed a field.
        """
        if state.masses is not None:
            return hamiltonian_moves(evaluator, state, state.masses, self.moves)
        moves = prior_moves(evaluator.problem.prior)
        sizes = state.sizes
        particles = state.particles
        if isinstance(moves, CrankNicolson) and len(sizes) > 1:  # Older checkpoints have one site.
            moves = PopulationMoves(evaluator.problem.prior, particles["latent"])
            particles = particles | {"half": moves.half}
        keys = [random.derive(state.keys, "move", state.step, move) for move in range(self.moves)]
        particles, tried, accepted = metropolis(
            evaluator, moves, particles, torch.stack(keys, 1), sizes, state.temperatures[-1]
        )
        # The 4 keeps a site with few tries from changing much.
        excess_acceptance = (accepted - _WANTED_ACCEPTANCE * tried) / (tried + 4)
        runs = int(tried.sum())
        state = replace(
            state,
            particles={name: particles[name] for name in state.particles},
            sizes=(sizes * (_ADAPTATION_RATE * excess_acceptance).exp()).clamp(moves.smallest, 1),
            runs=state.runs + runs,
            step_runs=runs,
        )
        return state, float(accepted.sum()) / max(runs, 1)

    def step(self, evaluator: Evaluator, state: SMCState) -> tuple[SMCState, Diagnostics]:
        """Raise the temperature, resample and move. At the last temperature, store a draw too."""
        state = replace(state, step=state.step + 1)
        if not state.draws:
            state = self._raise_temperature(state)
        at_last_temperature = (
            bool(state.draws)
            or state.temperatures[-1] == 1
            or self._steps_left(state) <= self.draws
        )
        state = self._resample(state, always=at_last_temperature and not state.draws)
        state, acceptance = self._move(evaluator, state)
        if at_last_temperature or not self._steps_left(state):
            state = replace(state, draws=[*state.draws, self._current_draw(state)])
        return state, self._diagnostics(evaluator, state) | {
            "temperature": state.temperatures[-1],
            "acceptance": acceptance,
        }

    @staticmethod
    def _current_draw(state: SMCState) -> Draw:
        """Return the particles as they are, with weights that sum to 1 in each repeat."""
        weight = state.log_weights.softmax(1).flatten()
        return Draw(state.particles["field"], state.particles["predicted"], weight)

    def held_members(self) -> int:
        """Return how many fields are surely in memory at once."""
        return 2 * self.particles

    def planned_runs(self) -> int:
        return self.runs

    def progress(self, state: SMCState) -> float:
        """Return the share of the budget spent, or 1 once there is nothing more to do."""
        if len(state.draws) == self.draws or not self._steps_left(state):
            return 1.0
        return state.runs / self.runs

    def result(self, evaluator: Evaluator, state: SMCState) -> Outcome:
        """Return the weighted draws, with the log evidence at each temperature."""
        draws = state.draws or [self._current_draw(state)]
        fields = torch.cat([draw.field for draw in draws])
        predicted = torch.cat([draw.predicted for draw in draws])
        weights = torch.cat([draw.weight for draw in draws])
        temperatures = weights.new_tensor(state.temperatures)
        # The particles' log likelihoods leave out the constant `log_peak`.
        log_evidence = state.evidence + temperatures[:, None] * evaluator.errors.log_peak
        reached = state.temperatures[-1]
        scores = {
            "temperature": reached,
            "log_evidence": float(log_evidence[-1].logsumexp(0)) - math.log(self.repeats),
        }
        warnings = []
        if reached < 1:
            equivalent_data = (
                f"errors {reached**-0.5:,.1f} times as large as stated" if reached else "no data"
            )
            warnings.append(
                f"The budget ended at temperature {reached:.2g}, before 1. The models and the "
                f"evidence are those for {equivalent_data}. More runs go further."
            )
        if self.repeats > 1:
            spread = float(log_evidence[-1].std())
            scores["log_evidence_spread"] = spread
            if spread > _DOUBTFUL_SPREAD:
                warnings.append(
                    f"The log evidence varies by {spread:,.1f} between repeats, so they have found "
                    f"different fits. Read the result as {self.repeats} alternatives, and its "
                    "probabilities as rough."
                )
        has_weight = weights > 0
        return Outcome(
            state.prior,
            Ensemble(fields[has_weight], predicted[has_weight]),
            weights=weights[has_weight],
            scores=scores,
            warnings=warnings,
            variables={
                EVIDENCE_TEMPERATURE: (("stage",), temperatures),
                EVIDENCE: (("stage", "repeat"), log_evidence),
            },
        )
