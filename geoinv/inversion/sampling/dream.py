"""DREAM-ZS: Markov chains on a standard normal latent that share an archive of past states."""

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
from geoinv.inversion.sampling.dream_moves import Moves, draw_moves
from geoinv.inversion.sampling.hmc_checks import CHAIN_SCORES
from geoinv.inversion.sampling.prior_moves import samples_relaxed
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome, with_parameters
from geoinv.roles.states import EnsembleState

_PRIOR_MEMBERS, _WANTED_ACCEPTANCE, _ADAPTATION_RATE = 128, 0.25, 0.03

_RESTARTED_SHARE, _STRAGGLING = 0.25, 2.0
_RESTARTS_END = 0.9  # Of the burn-in; the rest lets copies drift apart.
_LARGEST_ARCHIVE = 2**28


@dataclass(frozen=True, kw_only=True)
class DREAMState(EnsembleState):
    """
    Attributes:
        keys: `(chain,)`.
        latent, misfit: where the chains are, `(chain, latent)`, and minus their log likelihood.
        allowed: `(chain,)`, how many hard data each may violate.
        family: `(chain,)`, the starting point that each descends from.
        first_power: of the likelihood, when the burn-in begins.
        archive: `(point, latent)`: the prior's draws, then all chains at each addition.
        misfit_trace: `(addition, chain)`.
        scales, travelled, proposed: `(crossover + 1,)`, the last for snooker moves: the factor on
            a jump, the summed squared jumps, and the count of moves.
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
        prior = problem.prior
        if not prior.has_independent_latent:
            raise PairingError(
                f"DREAM-ZS needs a prior with an independent standard normal latent, and "
                f"{prior.class_name} has none. Use prior=gan with method=dream, or this prior "
                "with method=smc."
            )
        stored = self.archive + self.chains * self.iterations // self.archive_every
        if stored * (size := with_parameters(problem).prior.latent_size) > _LARGEST_ARCHIVE:
            raise PairingError(
                f"A latent of {size:,} numbers makes DREAM-ZS's archive over 2 GB. Shorten it, as "
                "with prior.modes=256, raise archive_every, or use method=smc."
            )

    @staticmethod
    def _misfits(evaluator: Evaluator, latent: Tensor, keys: Tensor, allowed: Tensor) -> Tensor:
        """Minus the log likelihood of `(chain, point, latent)`, in one batch.

        Hard data truncate the prior: it is infinite where more are violated than `allowed`.
        """
        prior = evaluator.problem.prior
        chain = torch.arange(len(latent), device=latent.device).repeat_interleave(latent.shape[1])
        if samples_relaxed(prior):
            fields, violations = prior.decode_relaxed(latent.flatten(0, 1))
            possible = violations <= allowed[chain]
        else:
            fields, possible = prior.decode(latent.flatten(0, 1), keys[chain]), chain >= 0
        misfits = latent.new_full((len(chain),), torch.inf)
        if possible.any():
            predicted = evaluator.predict(fields[possible], chain[possible])
            misfits[possible] = -evaluator.errors.log_fit(predicted)
        return misfits.view(latent.shape[:2])

    def start(self, evaluator: Evaluator, seed: int) -> tuple[DREAMState, Diagnostics]:
        prior = evaluator.problem.prior
        keys = random.member_keys(seed, self.archive, evaluator.problem.device)
        archive = prior.sample_latent(keys).double()
        count = min(max(_PRIOR_MEMBERS, self.chains), self.archive)
        fields = prior.decode(archive[:count], keys[:count])
        predicted = evaluator.predict(fields)
        ran = ~predicted[:, 0].isnan()
        if ran.sum() < self.chains:
            raise RunError("Too few prior models ran to start every chain from one.")
        violations = torch.zeros_like(keys[:count])
        if samples_relaxed(prior):
            violations = prior.decode_relaxed(archive[:count])[1]
        # Chains start from the draws that honour the hard data and, among those, fit best.
        order = evaluator.errors.misfit(predicted).nan_to_num(torch.inf).argsort(stable=True)
        order = order[(violations + len(keys) * ~ran)[order].argsort(stable=True)][: self.chains]
        latent, allowed, keys = archive[order], violations[order], keys[: self.chains]
        misfit = self._misfits(evaluator, latent[:, None], keys, allowed)[:, 0]
        state = DREAMState(
            iteration=0,
            keys=keys,
            latent=latent,
            misfit=misfit,
            allowed=allowed,
            family=torch.arange(self.chains, device=keys.device),
            first_power=min(1.0, 3 / max(float(misfit.median()), 1e-9)),
            archive=archive,
            misfit_trace=misfit[None][:0],
            scales=latent.new_ones(self.crossovers + 1),
            travelled=latent.new_zeros(self.crossovers + 1),
            proposed=latent.new_zeros(self.crossovers + 1),
            prior_fields=fields[ran],
            prior_predicted=predicted[ran],
        )
        return state, self._diagnostics(evaluator, state)

    def _diagnostics(self, evaluator: Evaluator, state: DREAMState) -> dict[str, float]:
        typical = float(state.misfit.median())
        return {"misfit": math.sqrt(2 * typical / len(evaluator.problem.observations))}

    def _power(self, state: DREAMState) -> float:
        if not self.tempering or state.iteration >= self._burn_in_end:
            return 1.0
        # The fit is decided while the power is low, so it lingers there.
        return state.first_power ** (1 - (state.iteration / self._burn_in_end) ** 2)

    def _crossover(self, state: DREAMState) -> Tensor:
        """In proportion to the mean squared jump, with a floor that keeps every class in use."""
        gain = (state.travelled[:-1] + 1e-12) / (state.proposed[:-1] + 1)
        return 0.5 * gain / gain.sum() + 0.5 / self.crossovers

    def _adapt(
        self, state: DREAMState, moves: Moves, before: Tensor, accepted: Tensor
    ) -> DREAMState:
        """After the chains have moved from the latents `before`."""

        def total(values: Tensor) -> Tensor:
            return torch.zeros_like(state.scales).index_add_(0, moves.kind, values.double())

        surplus = total((accepted.double() - _WANTED_ACCEPTANCE) * moves.scaled)
        rate = _ADAPTATION_RATE / math.sqrt(self.chains / 8)
        jump, spread = state.latent - before, before.var(dim=0).clamp_min(1e-12)
        return replace(
            state,
            scales=(state.scales * (rate * surplus).exp()).clamp(1e-6, 1),
            travelled=state.travelled + total((jump.square() / spread).sum(1)),
            proposed=state.proposed + total(torch.ones_like(accepted)),
        )

    def _iterate(self, evaluator: Evaluator, state: DREAMState) -> tuple[DREAMState, Tensor]:
        """One multiple-try Metropolis update of every chain; one try is plain Metropolis."""
        latent, power, tries = state.latent, self._power(state), self.tries
        keys = random.derive(state.keys, "move", state.iteration)
        # Early states are far wider than the posterior, so jumps use the later half.
        recent = state.archive[(len(state.archive) - self.archive) // 2 :]
        moves = draw_moves(
            keys,
            latent,
            recent,
            2 * tries - 1,
            self._crossover(state),
            state.scales,
            self.snooker,
            self.unit_jumps,
        )

        def misfits(points: Tensor) -> Tensor:
            return self._misfits(evaluator, points, state.keys, state.allowed)

        def log_weights(points: Tensor, misfit: Tensor) -> Tensor:
            return moves.log_jacobian(points) - power * misfit - points.square().sum(2) / 2

        trials = latent[:, None] + moves.steps[:, :tries]
        trial_misfits = misfits(trials)
        ahead = log_weights(trials, trial_misfits)
        gumbel = -(-random.uniform(random.derive(keys, "pick"), tries).log()).log()
        pick = torch.arange(self.chains, device=latent.device), (ahead + gumbel).argmax(1)
        back = log_weights(latent[:, None], state.misfit[:, None])
        if tries > 1:
            references = trials[pick][:, None] + moves.steps[:, tries:]
            back = torch.cat([back, log_weights(references, misfits(references))], dim=1)
        chance = random.uniform(random.derive(keys, "accept"), 1)[:, 0]
        accepted = chance.log() < ahead.logsumexp(1) - back.logsumexp(1)

        moved = replace(
            state,
            iteration=state.iteration + 1,
            latent=torch.where(accepted[:, None], trials[pick], latent),
            misfit=torch.where(accepted, trial_misfits[pick], state.misfit),
        )
        if state.iteration < self._burn_in_end:
            moved = self._adapt(moved, moves, latent, accepted)
        return moved, accepted

    def _restart_stragglers(self, state: DREAMState) -> DREAMState:
        """Copy better chains over those that trail by more than chance would allow."""
        family, misfit = state.family.tolist(), (state.misfit * self._power(state)).tolist()
        source, largest = list(range(self.chains)), math.ceil(self.chains / self.families)
        ranked = sorted(source, key=misfit.__getitem__)
        lots = random.uniform(random.derive(state.keys, "restart", state.iteration), 1)
        for worst in ranked[: -1 - math.ceil(_RESTARTED_SHARE * self.chains) : -1]:
            donors = [
                chain
                for chain in ranked[: self.chains // 2]
                if misfit[worst] - misfit[chain] > _STRAGGLING * math.sqrt(1 + misfit[chain])
                and (family[chain] == family[worst] or family.count(family[chain]) < largest)
            ]
            if donors:
                source[worst] = donors[int(lots[worst] * len(donors))]
                family[worst] = family[source[worst]]
        return replace(
            state,
            latent=state.latent[source],
            misfit=state.misfit[source],
            allowed=state.allowed[source],
            family=state.family[source],
        )

    def step(self, evaluator: Evaluator, state: DREAMState) -> tuple[DREAMState, Diagnostics]:
        """The iterations up to the next addition to the archive."""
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
        acceptance = float(torch.cat(acceptances).double().mean())
        own = {"acceptance": acceptance, "likelihood_power": self._power(state)}
        return state, self._diagnostics(evaluator, state) | own

    def held_members(self) -> int:
        return 2 * self.chains

    def planned_runs(self) -> int:
        return _PRIOR_MEMBERS + self.chains * (
            self.iterations * (2 * self.tries - 1) + 1 + self.draws
        )

    def progress(self, state: DREAMState) -> float:
        return state.iteration / self.iterations

    def _trace(self, state: DREAMState) -> tuple[Tensor, Tensor]:
        """Latents `(chain, draw, latent)` and misfits after the burn-in, or else the latest."""
        first = self._burn_in_end // self.archive_every
        if len(state.misfit_trace) <= first:
            return state.latent[:, None], state.misfit[:, None]
        latents = state.archive[self.archive :].unflatten(0, (-1, self.chains))
        return latents[first:].transpose(0, 1), state.misfit_trace[first:].T

    def result(self, evaluator: Evaluator, state: DREAMState) -> Outcome:
        prior = evaluator.problem.prior
        trace, misfits = self._trace(state)
        length, draws = trace.shape[1], min(self.draws, trace.shape[1])
        kept = [length - 1 - k * length // draws for k in reversed(range(draws))]
        fields = prior.decode(trace[:, kept].flatten(0, 1), state.keys.repeat_interleave(draws))
        # Sampling saw soft edges; the stored predictions are those of the stored fields.
        predicted = evaluator.predict(fields)
        ran = ~predicted[:, 0].isnan()
        scores = convergence([torch.cat([trace, misfits[..., None]], dim=2)])
        notes = [] if scores else [TOO_SHORT]
        if scores and not scores["rhat"] <= CONVERGED_RHAT:
            notes.append(
                f"The chains have not converged: split R-hat is {scores['rhat']:.1f}, and should "
                f"be at most {CONVERGED_RHAT}. They descend from {len(state.family.unique())} "
                "starting points, so read the result as a few alternative fits, and its "
                "probabilities as rough."
            )
        return Outcome(
            state.prior,
            Ensemble(fields[ran], predicted[ran]),
            scores=scores,
            warnings=notes,
            variables={
                "latent_trace": (("chain", "draw", "latent"), trace.float()),
                "log_likelihood_trace": (("chain", "draw"), -misfits),
            },
        )
