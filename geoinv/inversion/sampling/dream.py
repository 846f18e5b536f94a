"""DREAM-ZS: Markov chains on a standard normal latent that share an archive of past states.

The latent is the vector of random numbers from which the prior builds a field. A chain proposes a
jump along the difference of two archived states, so the proposals take on the posterior's scale
and orientation without any derivatives. Most jumps change only some coordinates, in a share that
depends on their *crossover class*. A *snooker* jump runs along the line to a third archived state.

The burn-in adapts the jumps, raises the power of the likelihood to 1, and restarts chains that
trail from better ones. Its states are then discarded.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from geoinv.analysis.chains import (
    CONVERGED_RHAT,
    TOO_SHORT,
    convergence,
)
from geoinv.core import random
from geoinv.core.exceptions import PairingError, RunError, whole_number
from geoinv.core.settings import Key, checked
from geoinv.inversion.sampling.dream_moves import DreamMoves, draw_moves
from geoinv.inversion.sampling.hmc_checks import CHAIN_SCORES
from geoinv.inversion.sampling.prior_moves import samples_relaxed
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome, with_parameters
from geoinv.roles.states import EnsembleState

_PRIOR_MEMBERS = 128  # The prior draws that are run, among which the chains' starts are chosen.
_WANTED_ACCEPTANCE = 0.25
_ADAPTATION_RATE = 0.03  # Of the jumps' log scales, with eight chains.
_RESTARTED_SHARE = 0.25  # The most of the chains that restart at once.
_STRAGGLER_GAP = 2.0  # How far a chain must trail to restart, in chance variations of a cost.
_RESTARTS_END = 0.9  # Of the burn-in; the rest lets copies drift apart.
_LARGEST_ARCHIVE = 2**28  # In numbers: 2 GB.


@dataclass(frozen=True, kw_only=True)
class DREAMState(EnsembleState):
    """The chains, their archive, and what the burn-in has learnt about the jumps.

    Attributes:
        iteration: the number of moves that each chain has made.
        keys: `(chain,)`, the random seeds.
        latent: `(chain, latent)`, where the chains are.
        misfit: `(chain,)`, their negative log likelihood, which the code calls their cost.
        allowed: `(chain,)`, how many hard data each may violate.
        family: `(chain,)`, the starting point that each descends from.
        first_power: the power of the likelihood when the burn-in begins.
        archive: `(point, latent)`: the prior's draws, then all chains at each addition.
        misfit_trace: `(addition, chain)`, the costs at each addition to the archive.
        scales: the factor on a jump. Like the next two it is `(crossover class + 1,)`, with the
            last entry for snooker moves.
        travelled: the summed squared jumps, in units of the variance between chains.
        proposed: the number of moves.
    """

    iteration: int
    keys: Tensor
    latent: Tensor
    misfit: Tensor
    allowed: Tensor
    family: Tensor
    first_power: float
    archive: Tensor
    misfit_trace: Tensor
    scales: Tensor
    travelled: Tensor
    proposed: Tensor


@checked
@dataclass(frozen=True)
class DREAM(Method):
    """DREAM-ZS, for `invert`.

    Markov chains that jump by the differences between archived states.
    """

    chains: Annotated[
        int,
        Key("The number of chains. A multiple of 16 for each thread uses the CPU best.", least=2),
    ] = 32
    iterations: Annotated[
        int, Key("The length of each chain, burn-in included. Juda et al. ran 5,000.", least=1)
    ] = 1200
    burn_in: Annotated[
        float,
        Key(
            "The share of the iterations that adapts the moves and is then discarded.",
            least=0,
            most=0.95,
        ),
    ] = 0.7
    tempering: Annotated[
        bool, Key("Raise the likelihood's power from near 0 to 1 during the burn-in.")
    ] = True
    families: Annotated[
        int,
        Key(
            "During the burn-in, a chain that fits far worse than the rest restarts from a better "
            "one, but this many starting points keep descendants. `chains` or more turns "
            "restarts off.",
            least=1,
        ),
    ] = 6
    archive: Annotated[
        int, Key("How many prior draws the archive starts with. It is at least `chains`.", least=6)
    ] = 500
    archive_every: Annotated[
        int, Key("The iterations between additions to the archive and the trace.", least=1)
    ] = 10
    snooker: Annotated[float, Key("The share of snooker moves.", least=0, most=1)] = 0.1
    unit_jumps: Annotated[
        float,
        Key(
            "The share of the other moves that have a jump rate of 1, to cross between modes.",
            least=0,
            most=1,
        ),
    ] = 0.2
    crossovers: Annotated[int, Key("How many crossover rates to adapt among.", least=1)] = 3
    tries: Annotated[
        int,
        Key(
            "The multiple-try proposals. An iteration costs `2 × tries − 1` runs for each chain.",
            least=1,
        ),
    ] = 1
    draws: Annotated[int, Key("How many fields are stored from each chain.", least=1)] = 8

    state_type = DREAMState
    uses_likelihood = True
    score_meanings = CHAIN_SCORES

    def __post_init__(self) -> None:
        whole_number("archive", self.archive, self.chains)

    @property
    def _burn_in_end(self) -> int:
        return int(self.burn_in * self.iterations)

    def check(self, problem: DeclaredProblem) -> None:
        """Refuse a prior without a standard normal latent, or with one too long to archive."""
        prior = problem.prior
        if not prior.has_independent_latent:
            raise PairingError(
                f"DREAM-ZS needs a prior with an independent standard normal latent, and "
                f"{prior.class_name} has none. Use prior=gan with method=dream, or this prior "
                "with method=smc."
            )
        archived_states = self.archive + self.chains * self.iterations // self.archive_every
        latent_size = with_parameters(problem).prior.latent_size
        if archived_states * latent_size > _LARGEST_ARCHIVE:
            raise PairingError(
                f"A latent of {latent_size:,} numbers makes DREAM-ZS's archive over 2 GB. Shorten "
                "it, as with prior.modes=256, raise archive_every, or use method=smc."
            )

    @staticmethod
    def _costs(evaluator: Evaluator, latent: Tensor, keys: Tensor, allowed: Tensor) -> Tensor:
        """Return the negative log likelihood of `(chain, point, latent)`, in one batch of runs.

        Hard data truncate the prior: a point that violates more of them than its chain is
        `allowed` has an infinite cost, and is not run.
        """
        prior = evaluator.problem.prior
        chain_count, points_per_chain = latent.shape[:2]
        chain = torch.arange(chain_count, device=latent.device).repeat_interleave(points_per_chain)
        if samples_relaxed(prior):
            fields, violations = prior.decode_relaxed(latent.flatten(0, 1))
            possible = violations <= allowed[chain]
        else:
            fields = prior.decode(latent.flatten(0, 1), keys[chain])
            possible = torch.ones_like(chain, dtype=torch.bool)
        costs = latent.new_full((len(chain),), torch.inf)
        if possible.any():
            predicted = evaluator.predict(fields[possible], chain[possible])
            costs[possible] = -evaluator.errors.log_fit(predicted)
        return costs.view(chain_count, points_per_chain)

    def start(self, evaluator: Evaluator, seed: int) -> tuple[DREAMState, Diagnostics]:
        """Fill the archive with prior draws, run some, and start the chains at the best of them."""
        prior = evaluator.problem.prior
        keys = random.member_keys(seed, self.archive, evaluator.problem.device)
        archive = prior.sample_latent(keys).double()
        run_count = min(max(_PRIOR_MEMBERS, self.chains), self.archive)
        fields = prior.decode(archive[:run_count], keys[:run_count])
        predicted = evaluator.predict(fields)
        succeeded = ~predicted[:, 0].isnan()
        if succeeded.sum() < self.chains:
            raise RunError("Too few prior models ran to start every chain from one.")
        violations = torch.zeros_like(keys[:run_count])
        if samples_relaxed(prior):
            violations = prior.decode_relaxed(archive[:run_count])[1]

        # Chains start from the draws that honour the hard data and, among those, fit best.
        penalties = violations + len(keys) * ~succeeded
        by_misfit = evaluator.errors.misfit(predicted).nan_to_num(torch.inf).argsort(stable=True)
        starts = by_misfit[penalties[by_misfit].argsort(stable=True)][: self.chains]
        latent = archive[starts]
        allowed = violations[starts]
        chain_keys = keys[: self.chains]
        costs = self._costs(evaluator, latent[:, None], chain_keys, allowed)[:, 0]
        state = DREAMState(
            iteration=0,
            keys=chain_keys,
            latent=latent,
            misfit=costs,
            allowed=allowed,
            family=torch.arange(self.chains, device=keys.device),
            first_power=min(1.0, 3 / max(float(costs.median()), 1e-9)),
            archive=archive,
            misfit_trace=costs[None][:0],
            scales=latent.new_ones(self.crossovers + 1),
            travelled=latent.new_zeros(self.crossovers + 1),
            proposed=latent.new_zeros(self.crossovers + 1),
            prior_fields=fields[succeeded],
            prior_predicted=predicted[succeeded],
        )
        return state, self._diagnostics(evaluator, state)

    def _diagnostics(self, evaluator: Evaluator, state: DREAMState) -> dict[str, float]:
        """Return the median chain's misfit: its root mean square residual, in errors."""
        median_cost = float(state.misfit.median())
        return {"misfit": math.sqrt(2 * median_cost / len(evaluator.problem.observations))}

    def _likelihood_power(self, state: DREAMState) -> float:
        """Return the power of the likelihood, which tempering raises to 1 during the burn-in."""
        if not self.tempering or state.iteration >= self._burn_in_end:
            return 1.0
        # The fit is decided while the power is low, so it lingers there.
        return state.first_power ** (1 - (state.iteration / self._burn_in_end) ** 2)

    def _class_probabilities(self, state: DREAMState) -> Tensor:
        """Return the probability of each crossover class.

        Half goes in proportion to the mean squared jump, and half evenly to keep all in use.
        """
        mean_square_jump = (state.travelled[:-1] + 1e-12) / (state.proposed[:-1] + 1)
        return 0.5 * mean_square_jump / mean_square_jump.sum() + 0.5 / self.crossovers

    def _adapt(
        self, state: DREAMState, moves: DreamMoves, old_latent: Tensor, accepted: Tensor
    ) -> DREAMState:
        """Update the jumps' scales and statistics, after the chains' move from `old_latent`."""

        def sum_by_kind(values: Tensor) -> Tensor:
            return torch.zeros_like(state.scales).index_add_(0, moves.kind, values.double())

        excess_acceptance = sum_by_kind((accepted.double() - _WANTED_ACCEPTANCE) * moves.scaled)
        rate = _ADAPTATION_RATE / math.sqrt(self.chains / 8)
        jump = state.latent - old_latent
        variance = old_latent.var(dim=0).clamp_min(1e-12)
        return replace(
            state,
            scales=(state.scales * (rate * excess_acceptance).exp()).clamp(1e-6, 1),
            travelled=state.travelled + sum_by_kind((jump.square() / variance).sum(1)),
            proposed=state.proposed + sum_by_kind(torch.ones_like(accepted)),
        )

    def _iterate(self, evaluator: Evaluator, state: DREAMState) -> tuple[DREAMState, Tensor]:
        """Make one multiple-try Metropolis move of every chain; one try is plain Metropolis.

        Return the new state, and which chains accepted their proposal.
        """
        latent = state.latent
        tries = self.tries
        power = self._likelihood_power(state)
        keys = random.derive(state.keys, "move", state.iteration)
        # Early states are far wider than the posterior, so jumps use the later half.
        recent_archive = state.archive[(len(state.archive) - self.archive) // 2 :]
        moves = draw_moves(
            keys,
            latent,
            recent_archive,
            step_count=2 * tries - 1,
            class_probabilities=self._class_probabilities(state),
            scales=state.scales,
            snooker_share=self.snooker,
            unit_share=self.unit_jumps,
        )

        def costs_at(points: Tensor) -> Tensor:
            return self._costs(evaluator, points, state.keys, state.allowed)

        def log_density(points: Tensor, costs: Tensor) -> Tensor:
            """Return the tempered log posterior `(chain, point)`, with any snooker Jacobian."""
            return moves.log_jacobian(points) - power * costs - points.square().sum(2) / 2

        trials = latent[:, None] + moves.steps[:, :tries]
        trial_costs = costs_at(trials)
        trial_densities = log_density(trials, trial_costs)
        # Adding Gumbel noise and taking the largest picks a trial in proportion to its density.
        gumbel = -(-random.uniform(random.derive(keys, "pick"), tries).log()).log()
        chains = torch.arange(self.chains, device=latent.device)
        picked = (trial_densities + gumbel).argmax(1)
        proposal = trials[chains, picked]

        # The trials are weighed against the current state and `tries - 1` steps from the proposal.
        reference_densities = log_density(latent[:, None], state.misfit[:, None])
        if tries > 1:
            references = proposal[:, None] + moves.steps[:, tries:]
            reference_densities = torch.cat(
                [reference_densities, log_density(references, costs_at(references))], dim=1
            )
        uniform = random.uniform(random.derive(keys, "accept"), 1)[:, 0]
        accepted = uniform.log() < trial_densities.logsumexp(1) - reference_densities.logsumexp(1)

        moved = replace(
            state,
            iteration=state.iteration + 1,
            latent=torch.where(accepted[:, None], proposal, latent),
            misfit=torch.where(accepted, trial_costs[chains, picked], state.misfit),
        )
        if state.iteration < self._burn_in_end:
            moved = self._adapt(moved, moves, latent, accepted)
        return moved, accepted

    def _restart_stragglers(self, state: DREAMState) -> DREAMState:
        """Copy better chains over those that trail by more than chance would allow.

        No family grows beyond its share of the chains, so that several starting points survive.
        """
        family = state.family.tolist()
        costs = (state.misfit * self._likelihood_power(state)).tolist()
        largest_family = math.ceil(self.chains / self.families)
        sources = list(range(self.chains))
        best_first = sorted(sources, key=costs.__getitem__)
        better_half = best_first[: self.chains // 2]
        worst_first = best_first[::-1][: math.ceil(_RESTARTED_SHARE * self.chains)]
        uniform = random.uniform(random.derive(state.keys, "restart", state.iteration), 1)

        def can_replace(donor: int, straggler: int) -> bool:
            gap = costs[straggler] - costs[donor]
            far_better = gap > _STRAGGLER_GAP * math.sqrt(1 + costs[donor])
            same_family = family[donor] == family[straggler]
            return far_better and (same_family or family.count(family[donor]) < largest_family)

        for straggler in worst_first:
            donors = [chain for chain in better_half if can_replace(chain, straggler)]
            if donors:
                donor = donors[int(uniform[straggler] * len(donors))]
                sources[straggler] = donor
                family[straggler] = family[donor]
        return replace(
            state,
            latent=state.latent[sources],
            misfit=state.misfit[sources],
            allowed=state.allowed[sources],
            family=state.family[sources],
        )

    def step(self, evaluator: Evaluator, state: DREAMState) -> tuple[DREAMState, Diagnostics]:
        """Make `archive_every` iterations, and add the chains' states to the archive."""
        acceptances = []
        for _ in range(min(self.archive_every, self.iterations - state.iteration)):
            state, accepted = self._iterate(evaluator, state)
            acceptances.append(accepted)
        if state.iteration < _RESTARTS_END * self._burn_in_end:
            state = self._restart_stragglers(state)
        state = replace(
            state,
            archive=torch.cat([state.archive, state.latent]),
            misfit_trace=torch.cat([state.misfit_trace, state.misfit[None]]),
        )
        return state, self._diagnostics(evaluator, state) | {
            "acceptance": float(torch.cat(acceptances).double().mean()),
            "likelihood_power": self._likelihood_power(state),
        }

    def held_members(self) -> int:
        """Return how many fields are surely in memory at once."""
        return 2 * self.chains

    def planned_runs(self) -> int:
        """Return the forward runs of the prior, and of each chain's moves, start and draws."""
        runs_per_chain = self.iterations * (2 * self.tries - 1) + 1 + self.draws
        return _PRIOR_MEMBERS + self.chains * runs_per_chain

    def progress(self, state: DREAMState) -> float:
        return state.iteration / self.iterations

    def _trace(self, state: DREAMState) -> tuple[Tensor, Tensor]:
        """Return the latents `(chain, draw, latent)` and costs `(chain, draw)` after the burn-in.

        Until the burn-in is over, the only draw is the chains' current state.
        """
        discarded = self._burn_in_end // self.archive_every
        if len(state.misfit_trace) <= discarded:
            return state.latent[:, None], state.misfit[:, None]
        latents = state.archive[self.archive :].unflatten(0, (-1, self.chains))
        return latents[discarded:].transpose(0, 1), state.misfit_trace[discarded:].T

    def result(self, evaluator: Evaluator, state: DREAMState) -> Outcome:
        """Return evenly spaced draws of each chain, with the traces and convergence scores."""
        prior = evaluator.problem.prior
        trace, costs = self._trace(state)
        trace_length = trace.shape[1]
        draw_count = min(self.draws, trace_length)
        # Counted back from the end, so that the latest state is always among them.
        drawn = [
            trace_length - 1 - back * trace_length // draw_count
            for back in reversed(range(draw_count))
        ]
        keys = state.keys.repeat_interleave(draw_count)
        fields = prior.decode(trace[:, drawn].flatten(0, 1), keys)
        # Sampling may have seen soft edges; the stored predictions are those of the stored fields.
        predicted = evaluator.predict(fields)
        succeeded = ~predicted[:, 0].isnan()
        scores = convergence([torch.cat([trace, costs[..., None]], dim=2)])
        warnings = []
        if not scores:
            warnings.append(TOO_SHORT)
        elif not scores["rhat"] <= CONVERGED_RHAT:  # Also true for NaN.
            warnings.append(
                f"The chains have not converged: split R-hat is {scores['rhat']:.1f}, and should "
                f"be at most {CONVERGED_RHAT}. They descend from {len(state.family.unique())} "
                "starting points, so read the result as a few alternative fits, and its "
                "probabilities as rough."
            )
        return Outcome(
            state.prior,
            Ensemble(fields[succeeded], predicted[succeeded]),
            scores=scores,
            warnings=warnings,
            variables={
                "latent_trace": (("chain", "draw", "latent"), trace.float()),
                "log_likelihood_trace": (("chain", "draw"), -costs),
            },
        )
