"""An iterative ensemble smoother in the subspace of the prior's members (Evensen et al. 2019).

Each member is a latent, the vector of random numbers from which the prior builds a field, and is
fitted to its own noisy copy of the data by Gauss–Newton steps. It is its prior draw plus a weighted
sum of the prior's *anomalies*, the members' departures from their mean. The Jacobian with respect
to those *weights*, called the *sensitivities*, is estimated from the ensemble, so the forward model
needs no derivatives.

Steps are damped by an *inflation* of the error covariance, which falls from one iteration to the
next. If the data lie outside the prior and `release_prior` is set, the prior is *released*: each
step then starts from the current members, and nothing pulls them back toward their draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import torch
from torch import Tensor

from geoinv.analysis.assessment import GOOD_MISFIT
from geoinv.core import random
from geoinv.core.exceptions import InputError, RunError
from geoinv.core.settings import Key, checked
from geoinv.inversion.ensemble.ies_update import (
    EnsembleStep,
    centred,
    damp_chance_correlations,
    secant_update,
    stretch_innovation,
)
from geoinv.inversion.ensemble.kalman_update import (
    DistanceTaper,
    check_latent,
    distance_taper,
    tame_outliers,
)
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState

_FEWEST_MEMBERS = 4
_SAMPLED_ENTRIES = 2000  # At most so many entries of the latent are used to judge its spread.
_FIRST_INFLATION = 0.3  # Times the square of the prior's median misfit.
_INFLATION_FALL = 4.0  # The divisor from one iteration to the next.
_INFLATION_RISE = 1.3  # The factor by which it is raised until `max_spread` is met.
_SPREAD_SLACK = 1.0001  # Members already beyond `max_spread` may widen by this factor.
_STEP_GROWTH = 1.5  # The factor on a member's step length after a step that it keeps.
_STALLED_CHANGE = 0.02  # A smaller relative change in a member's cost is no progress.
_FEWEST_TO_JUDGE_CONFLICT = 20  # Members.
_CONFLICT_RATIO = 1.25  # Of the squared step to the data over the longest to a member.
_RELEASED_INFLATION = 2.0  # The least that is used once the prior is released.
_MEMBERS_PER_PILOT_RUN = 12


@dataclass(frozen=True, kw_only=True)
class IESState(EnsembleState):
    """The ensemble between two iterations, without members whose prior draw failed to run.

    Attributes:
        step: the number of iterations made.
        done: whether the iterations have ended.
        keys: `(member,)`, each member's random seed.
        members: `(member,)`, each member's index in the first ensemble.
        prior_latent, latent: `(member, latent)`, as drawn and at present.
        fields: `(member, z, y, x)`.
        predicted: `(member, observation)`.
        weights: `(member, member)`; row i holds member i's weights on the prior's anomalies.
        slopes: the sensitivities, `(member, observation)`: the change in whitened predictions
            per unit of each weight.
        lengths: `(member,)`, the share of its Gauss–Newton step that each member tries next.
        inflation: the factor on the error covariance that the next iteration aims at.
        held_back: whether `max_spread` made the last iteration take a larger inflation.
        conflict: whether the data lie outside the prior.
    """

    step: int
    done: bool
    keys: Tensor
    members: Tensor
    prior_latent: Tensor
    latent: Tensor
    fields: Tensor
    predicted: Tensor
    weights: Tensor
    slopes: Tensor
    lengths: Tensor
    inflation: float
    held_back: bool
    conflict: bool


def _relative_spread(latent: Tensor, prior_latent: Tensor) -> float:
    """Return the latents' standard deviation between members, as a share of the prior's."""
    return float((latent.var(dim=0).sum() / prior_latent.var(dim=0).sum()).sqrt())


def _white_residuals(evaluator: Evaluator, predicted: Tensor) -> Tensor:
    """Return predictions minus observations in units of the errors, `(member, observation)`."""
    return evaluator.errors.whiten(predicted - evaluator.errors.value)


def _ensemble_sensitivities(evaluator: Evaluator, predicted: Tensor) -> Tensor:
    """Return the anomalies of the whitened predictions, with outliers compressed."""
    return centred(tame_outliers(_white_residuals(evaluator, predicted)))


def _data_noise(evaluator: Evaluator, keys: Tensor) -> Tensor:
    """Return the whitened noise on each member's copy of the data; it is the same at every call."""
    return centred(random.normal(random.derive(keys, "errors"), len(evaluator.errors.value)))


def _data_lie_outside_prior(evaluator: Evaluator, keys: Tensor, predicted: Tensor) -> bool:
    """Return whether fitting the data takes a longer step than fitting any member would.

    Each member's noisy predictions stand in turn for the data. With 50 members, about one truth in
    a hundred from the prior itself is taken to lie outside it.
    """
    residuals = _white_residuals(evaluator, predicted)
    sensitivities = _ensemble_sensitivities(evaluator, predicted)
    member_offsets = centred(residuals) + _data_noise(evaluator, keys)
    data_offset = residuals.mean(0)

    def longest_squared_step(innovations: Tensor, shared_innovation: Tensor) -> Tensor:
        step = EnsembleStep(sensitivities, innovations, shared_innovation, evaluator.errors)
        return step.weights(1.0).square().sum(1).max()

    to_members = longest_squared_step(member_offsets, 0 * data_offset)
    to_data = longest_squared_step(0 * member_offsets, data_offset)
    return len(keys) >= _FEWEST_TO_JUDGE_CONFLICT and bool(to_data > _CONFLICT_RATIO * to_members)


@checked
@dataclass(frozen=True)
class IES(Method):
    """The iterative ensemble smoother, for `invert`.

    Fits each member to its own noisy copy of the data, in one forward run per iteration.
    """

    members: Annotated[int, Key("The size of the ensemble.", least=_FEWEST_MEMBERS)] = 100
    iterations: Annotated[
        int,
        Key("The most updates. It stops sooner at the noise level, or once it stalls.", least=1),
    ] = 8
    localisation: Annotated[
        Literal["adaptive", "distance", "none"],
        Key(
            "How chance correlations are damped: by their own strength; by distance (with "
            "`radius`) for unknowns that have a place, and by strength for the rest; or not at all."
        ),
    ] = "adaptive"
    radius: Annotated[
        float | None,
        Key(
            "For `localisation=distance`, where the Gaspari–Cohn taper reaches zero. It is null "
            "otherwise.",
            "the grid's unit",
            above=0,
        ),
    ] = None
    max_spread: Annotated[
        float,
        Key(
            "The fit goes no further than keeps the unknowns' spread within this factor of the "
            "prior's. A larger one fits better, with rougher members.",
            above=1,
        ),
    ] = 1.2
    release_prior: Annotated[
        bool,
        Key(
            "If the data lie outside the prior, let go of it and fit on, as PESTPP-IES always "
            "does. The fit is then closer, but the result is no posterior of that prior."
        ),
    ] = False

    state_type = IESState
    score_meanings: ClassVar[Mapping[str, str]] = {
        "latent_spread": "Spread of the adjusted unknowns as a share of the prior's",
        "sum_of_squares": "The members' mean sum of squared residuals, in errors; PEST's phi",
    }

    def __post_init__(self) -> None:
        if (self.localisation == "distance") != (self.radius is not None):
            raise InputError("localisation=distance and radius go together: give both or neither.")

    def check(self, problem: DeclaredProblem) -> None:
        """Refuse a prior without a latent, and localisation by distance without positions."""
        check_latent("IES", problem, self.radius)

    @staticmethod
    def _diagnostics(evaluator: Evaluator, state: IESState) -> Diagnostics:
        """Return the median misfit, and the scores of `score_meanings`."""
        misfit = evaluator.errors.misfit(state.predicted).median()
        sums_of_squares = _white_residuals(evaluator, state.predicted).square().sum(1)
        return {
            "misfit": float(misfit),
            "sum_of_squares": float(sums_of_squares.mean()),
            "latent_spread": _relative_spread(state.latent, state.prior_latent),
        }

    @torch.no_grad()
    def start(self, evaluator: Evaluator, seed: int) -> tuple[IESState, Diagnostics]:
        """Draw and run the prior's members, and estimate the sensitivities from them."""
        prior = evaluator.problem.prior
        keys = random.member_keys(seed, self.members, evaluator.problem.device)
        members = torch.arange(self.members, device=keys.device)
        latent = prior.sample_latent(keys).double()
        fields = prior.decode(latent, keys)
        predicted = evaluator.predict(fields, members)
        succeeded = ~predicted[:, 0].isnan()
        member_count = int(succeeded.sum())
        if member_count < _FEWEST_MEMBERS:
            raise RunError(f"Only {member_count} members are left; the others' runs failed.")
        latent, fields, predicted = latent[succeeded], fields[succeeded], predicted[succeeded]
        # Far from the data a full step would overshoot, so the errors count as larger at first.
        inflation = _FIRST_INFLATION * float(evaluator.errors.misfit(predicted).median()) ** 2
        state = IESState(
            step=0,
            done=False,
            keys=keys[succeeded],
            members=members[succeeded],
            prior_latent=latent,
            latent=latent,
            fields=fields,
            predicted=predicted,
            prior_fields=fields,
            prior_predicted=predicted,
            weights=latent.new_zeros(member_count, member_count),
            slopes=_ensemble_sensitivities(evaluator, predicted),
            lengths=latent.new_ones(member_count),
            inflation=max(1.0, inflation),
            held_back=False,
            conflict=_data_lie_outside_prior(evaluator, keys[succeeded], predicted),
        )
        return state, self._diagnostics(evaluator, state)

    def _localised_anomalies(
        self, origin: Tensor, sensitivities: Tensor, taper: DistanceTaper | None
    ) -> Tensor:
        """Return the anomalies of the latents `origin`, with chance correlations damped.

        Entries that have a position are left to the taper, if there is one.
        """
        anomalies = centred(origin)
        if self.localisation != "none":
            entries = slice(None) if taper is None else taper.parameters.isnan().all(1)
            anomalies[:, entries] = damp_chance_correlations(anomalies[:, entries], sensitivities)
        return anomalies

    def _inflation_within_spread(
        self,
        state: IESState,
        update: EnsembleStep,
        origin: Tensor,
        anomalies: Tensor,
        taper: DistanceTaper | None,
    ) -> float:
        """Return the state's inflation, raised until a full step stays within `max_spread`.

        It is the chance part of the members' moves that widens the ensemble.
        """
        sampled = slice(None, None, 1 + anomalies.shape[1] // _SAMPLED_ENTRIES)
        prior_latent = state.prior_latent[:, sampled]
        origin = origin[:, sampled]
        anomalies = anomalies[:, sampled]
        if taper is not None:
            taper = replace(taper, parameters=taper.parameters[sampled])

        def spread_after_step(inflation: float) -> float:
            latent = origin + update.displacements(inflation, anomalies, taper)
            return _relative_spread(latent, prior_latent)

        limit = max(self.max_spread, _SPREAD_SLACK * _relative_spread(origin, prior_latent))
        inflation = state.inflation
        while spread_after_step(inflation) > limit:
            inflation *= _INFLATION_RISE
        return inflation

    def _pilot_runs(self) -> int:
        """Return how many members try out each step first, once the prior is released."""
        return self.members // _MEMBERS_PER_PILOT_RUN

    def _linearisation_bias(
        self, evaluator: Evaluator, state: IESState, latent: Tensor, expected_changes: Tensor
    ) -> Tensor:
        """Run a few members at `latent`, and return how much further than expected they move.

        The result is a mean over those members, in whitened predictions `(observation,)`. A long
        step also roughens every member, which shifts their predictions alike.
        """
        run_count = self._pilot_runs()
        # The members take turns.
        rows = torch.arange(run_count, device=latent.device) + state.step * run_count
        rows = rows % len(latent)
        fields = evaluator.problem.prior.decode(latent[rows], state.keys[rows])
        predicted = evaluator.predict(fields, state.members[rows])
        changes = evaluator.errors.whiten(predicted - state.predicted[rows])
        return (changes - expected_changes[rows]).nanmean(0).nan_to_num(0.0)

    def _propose(
        self, evaluator: Evaluator, state: IESState, residuals: Tensor, released: bool
    ) -> tuple[Tensor, Tensor, float]:
        """Return the weights and latents that the members try next, and the inflation used.

        Args:
            residuals: `(member, observation)`, whitened predictions minus each member's noisy data.
            released: step from the current members, and not from their prior draws.
        """
        problem = evaluator.problem
        if released:
            origin = state.latent
            origin_sensitivities = state.slopes
            innovations = -centred(residuals)
            shared_innovation = stretch_innovation(
                state.slopes, -residuals.mean(0), state.inflation
            )
        else:
            origin = state.prior_latent
            origin_sensitivities = _ensemble_sensitivities(evaluator, state.prior_predicted)
            innovations = state.weights @ state.slopes - residuals
            shared_innovation = 0 * residuals[0]
        update = EnsembleStep(state.slopes, innovations, shared_innovation, evaluator.errors)
        taper = distance_taper(problem, self.radius)
        anomalies = self._localised_anomalies(origin, origin_sensitivities, taper)
        inflation = self._inflation_within_spread(state, update, origin, anomalies, taper)

        def partial_step(update: EnsembleStep) -> tuple[Tensor, Tensor]:
            """Return the weights and latents after each member's share of the full step."""
            target = origin + update.displacements(inflation, anomalies, taper)
            # Unknowns that act only after the last reading must not move by chance correlations.
            target = problem.prior.informed(origin, target, problem.observations.time.max())
            lengths = state.lengths[:, None]
            latent = state.latent.lerp(target, lengths)
            weights = state.weights.lerp(update.weights(inflation), lengths)
            if released:
                latent = problem.prior.within_bounds(latent)
            return weights, latent

        weights, latent = partial_step(update)
        if released:
            bias = self._linearisation_bias(evaluator, state, latent, weights @ state.slopes)
            corrected = replace(update, shared_innovation=shared_innovation - bias)
            weights, latent = partial_step(corrected)
        return weights, latent, inflation

    @torch.no_grad()
    def step(self, evaluator: Evaluator, state: IESState) -> tuple[IESState, Diagnostics]:
        """Try one Gauss–Newton step. Each member keeps it only if it lowers that member's cost."""
        noise = _data_noise(evaluator, state.keys)
        old_residuals = _white_residuals(evaluator, state.predicted) - noise
        released = self.release_prior and state.conflict
        if released:  # Each step starts afresh from the members as they are.
            state = replace(
                state,
                weights=0 * state.weights,
                slopes=_ensemble_sensitivities(evaluator, state.predicted),
                inflation=max(_RELEASED_INFLATION, state.inflation),
            )
        weights, latent, inflation = self._propose(evaluator, state, old_residuals, released)
        fields = evaluator.problem.prior.decode(latent, state.keys)
        predicted = evaluator.predict(fields, state.members)
        new_residuals = _white_residuals(evaluator, predicted) - noise

        prior_penalty = 0 if released else inflation * (len(weights) - 1)
        old_cost = old_residuals.square().sum(1) + prior_penalty * state.weights.square().sum(1)
        new_cost = new_residuals.square().sum(1) + prior_penalty * weights.square().sum(1)
        improved = new_cost < old_cost  # False for a failed run.

        def if_improved(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(improved.view(-1, *[1] * (new.ndim - 1)), new, old)

        state = replace(
            state,
            step=state.step + 1,
            latent=if_improved(latent, state.latent),
            fields=if_improved(fields, state.fields),
            predicted=if_improved(predicted, state.predicted),
            weights=if_improved(weights, state.weights),
            slopes=secant_update(
                state.slopes, weights - state.weights, new_residuals - old_residuals
            ),
            lengths=if_improved((_STEP_GROWTH * state.lengths).clamp_max(1), state.lengths / 2),
            inflation=max(1.0, inflation / _INFLATION_FALL),
            held_back=inflation > state.inflation,
        )
        diagnostics = self._diagnostics(evaluator, state)

        # For errors alone, the squared misfit has a mean of 1 and a std of √(2 / observations).
        at_noise_level = diagnostics["misfit"] ** 2 <= 1 + (2 / len(evaluator.errors.value)) ** 0.5
        # Steps that are refused by a wide margin are too long, which is no sign of an end.
        cost_changes = (new_cost / old_cost - 1).abs().nan_to_num(torch.inf)
        stalled = cost_changes.quantile(0.75) < _STALLED_CHANGE
        data_count_in_full = inflation == 1 or released
        settled = (data_count_in_full or state.held_back) and bool(stalled)
        fitted = data_count_in_full and at_noise_level and bool(improved.double().mean() >= 0.9)
        done = settled or fitted or state.step >= self.iterations
        return replace(state, done=done), diagnostics

    def held_members(self) -> int:
        """Return how many fields are in memory at once: prior, current and trial ones."""
        return 3 * self.members

    def working_numbers(self, latent_size: int, observations: int) -> int:
        """Count the prior and trial latents, and the old and new weights `(member, member)`."""
        return 2 * self.members * (latent_size + self.members)

    def planned_runs(self) -> int:
        """Return the forward runs that it takes to make every iteration."""
        pilot_runs = self._pilot_runs() if self.release_prior else 0
        return self.members + self.iterations * (self.members + pilot_runs)

    def progress(self, state: IESState) -> float:
        return 1.0 if state.done else (state.step + 1) / (self.iterations + 1)

    def result(self, evaluator: Evaluator, state: IESState) -> Outcome:
        """Return the current ensemble, with warnings about whatever limited the fit."""
        scores = self._diagnostics(evaluator, state)
        misfit = scores.pop("misfit")
        warnings = []
        if dropped := self.members - len(state.keys):
            warnings.append(f"{dropped} of {self.members} members were dropped after a failed run.")
        if state.done and (unmoved := int((state.latent == state.prior_latent).all(1).sum())):
            warnings.append(
                f"{unmoved} of {len(state.keys)} members are still their prior draws: every step "
                "failed or fitted worse."
            )
        if state.conflict:
            if self.release_prior:
                about_release = "The fit let go of the prior."
            else:
                about_release = "With method.release_prior=true the fit goes further."
            warnings.append(
                "The data lie outside the prior, so the bands are likely to be too narrow. Widen "
                f"the prior, or look for an unknown that the model lacks. {about_release}"
            )
        if misfit > GOOD_MISFIT and state.done and state.held_back:
            warnings.append(
                f"The data hold more than {len(state.keys)} members can fit without growing "
                "rougher than the prior. The bands allow for that; more members would narrow them."
            )
        return Outcome(
            state.prior, Ensemble(state.fields, state.predicted), scores=scores, warnings=warnings
        )
