"""An iterative ensemble smoother in the subspace of the prior's members (Evensen et al. 2019)."""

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
    Update,
    centred,
    stretched,
    with_secants,
    without_chance,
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

_FEWEST_MEMBERS, _SAMPLED_ENTRIES = 4, 2000
_FIRST_INFLATION, _INFLATION_FALL, _INFLATION_RISE = 0.3, 4.0, 1.3
_STEP_GROWTH, _SMALL_GAIN, _SLACK = 1.5, 0.02, 1.0001
_FEWEST_TO_JUDGE, _CONFLICT, _RELEASED_INFLATION, _MEMBERS_PER_SCOUT = 20, 1.25, 2.0, 12


@dataclass(frozen=True, kw_only=True)
class IESState(EnsembleState):
    """Tensors have the members first. Those whose prior draw failed to run are left out.

    Attributes:
        step: the iterations made.
        members: their first numbers.
        weights, slopes: as in `ies_update`.
        lengths: the share of its Gauss–Newton step that each member tries next.
        inflation: the factor on the error covariance that the next iteration aims at.
        held_back: whether `max_spread` made the last iteration take a larger one.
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


def _spread(latent: Tensor, prior_latent: Tensor) -> float:
    return float((latent.var(dim=0).sum() / prior_latent.var(dim=0).sum()).sqrt())


def _residuals(evaluator: Evaluator, predicted: Tensor) -> Tensor:
    return evaluator.errors.whiten(predicted - evaluator.errors.value)


def _slopes(evaluator: Evaluator, predicted: Tensor) -> Tensor:
    return centred(tame_outliers(_residuals(evaluator, predicted)))


def _noise(evaluator: Evaluator, keys: Tensor) -> Tensor:
    return centred(random.normal(random.derive(keys, "errors"), len(evaluator.errors.value)))


def _in_conflict(evaluator: Evaluator, keys: Tensor, predicted: Tensor) -> bool:
    """Whether fitting the data takes a longer step than fitting any member's noisy predictions
    does. With 50 members, about one truth in a hundred from the prior itself is taken for that."""
    residuals, slopes = _residuals(evaluator, predicted), _slopes(evaluator, predicted)
    own, miss = centred(residuals) + _noise(evaluator, keys), residuals.mean(0)
    members, data = (
        Update(slopes, *pair, evaluator.errors).weights(1.0).square().sum(1).max()
        for pair in ((own, 0 * miss), (0 * own, miss))
    )
    return len(keys) >= _FEWEST_TO_JUDGE and bool(data > _CONFLICT * members)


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
        check_latent("IES", problem, self.radius)

    @staticmethod
    def _diagnostics(evaluator: Evaluator, state: IESState) -> Diagnostics:
        return {
            "misfit": float(evaluator.errors.misfit(state.predicted).median()),
            "sum_of_squares": float(_residuals(evaluator, state.predicted).square().sum(1).mean()),
            "latent_spread": _spread(state.latent, state.prior_latent),
        }

    @torch.no_grad()
    def start(self, evaluator: Evaluator, seed: int) -> tuple[IESState, Diagnostics]:
        prior = evaluator.problem.prior
        keys = random.member_keys(seed, self.members, evaluator.problem.device)
        members = torch.arange(self.members, device=keys.device)
        latent = prior.sample_latent(keys).double()
        fields = prior.decode(latent, keys)
        predicted = evaluator.predict(fields, members)
        ran = ~predicted[:, 0].isnan()
        if (count := int(ran.sum())) < _FEWEST_MEMBERS:
            raise RunError(f"Only {count} members are left; the others' runs failed.")
        latent, fields, predicted = latent[ran], fields[ran], predicted[ran]
        # Far from the data a full step would overshoot, so the errors count as larger at first.
        inflation = _FIRST_INFLATION * float(evaluator.errors.misfit(predicted).median()) ** 2
        state = IESState(
            step=0,
            done=False,
            keys=keys[ran],
            members=members[ran],
            prior_latent=latent,
            latent=latent,
            fields=fields,
            predicted=predicted,
            prior_fields=fields,
            prior_predicted=predicted,
            weights=latent.new_zeros(count, count),
            slopes=_slopes(evaluator, predicted),
            lengths=latent.new_ones(count),
            inflation=max(1.0, inflation),
            held_back=False,
            conflict=_in_conflict(evaluator, keys[ran], predicted),
        )
        return state, self._diagnostics(evaluator, state)

    def _anomalies(self, anchor: Tensor, slopes: Tensor, taper: DistanceTaper | None) -> Tensor:
        anomalies = centred(anchor)
        if self.localisation != "none":
            loose = slice(None) if taper is None else taper.parameters.isnan().all(1)
            anomalies[:, loose] = without_chance(anomalies[:, loose], slopes)
        return anomalies

    def _inflation(
        self,
        state: IESState,
        update: Update,
        anchor: Tensor,
        anomalies: Tensor,
        taper: DistanceTaper | None,
    ) -> float:
        """Raised until the chance part of the moves leaves the latent within `max_spread`."""
        some = slice(None, None, 1 + anomalies.shape[1] // _SAMPLED_ENTRIES)
        drawn, inflation = state.prior_latent[:, some], state.inflation
        taper = taper and replace(taper, parameters=taper.parameters[some])
        anchor, anomalies = anchor[:, some], anomalies[:, some]
        limit = max(self.max_spread, _SLACK * _spread(anchor, drawn))
        while _spread(anchor + update.moves(inflation, anomalies, taper), drawn) > limit:
            inflation *= _INFLATION_RISE
        return inflation

    def _scouts(self) -> int:
        return self.members // _MEMBERS_PER_SCOUT

    def _surprise(
        self, evaluator: Evaluator, state: IESState, latent: Tensor, expected: Tensor
    ) -> Tensor:
        """How much further than `expected` a few members' whitened predictions move, on average.

        A long step also roughens every member, which shifts their predictions alike.
        """
        rows = torch.arange(self._scouts(), device=latent.device) + state.step * self._scouts()
        rows, prior = rows % len(latent), evaluator.problem.prior
        tried = evaluator.predict(prior.decode(latent[rows], state.keys[rows]), state.members[rows])
        changes = evaluator.errors.whiten(tried - state.predicted[rows])
        return (changes - expected[rows]).nanmean(0).nan_to_num(0.0)

    @torch.no_grad()
    def step(self, evaluator: Evaluator, state: IESState) -> tuple[IESState, Diagnostics]:
        problem, errors = evaluator.problem, evaluator.errors
        noise, released = _noise(evaluator, state.keys), self.release_prior and state.conflict
        before = _residuals(evaluator, state.predicted) - noise
        if released:  # Each step starts afresh from the members as they are.
            anchor, slopes = state.latent, _slopes(evaluator, state.predicted)
            aimed = max(_RELEASED_INFLATION, state.inflation)
            state = replace(state, weights=0 * state.weights, slopes=slopes, inflation=aimed)
            shared = stretched(slopes, -before.mean(0), aimed)
            update = Update(slopes, -centred(before), shared, errors)
        else:
            anchor, slopes = state.prior_latent, _slopes(evaluator, state.prior_predicted)
            innovations = state.weights @ state.slopes - before
            update = Update(state.slopes, innovations, 0 * before[0], errors)
        taper = distance_taper(problem, self.radius)
        anomalies = self._anomalies(anchor, slopes, taper)
        inflation = self._inflation(state, update, anchor, anomalies, taper)

        def trial(update: Update) -> tuple[Tensor, Tensor]:
            aim = anchor + update.moves(inflation, anomalies, taper)
            aim = problem.prior.informed(anchor, aim, problem.observations.time.max())
            latent = state.latent.lerp(aim, lengths := state.lengths[:, None])
            weights = state.weights.lerp(update.weights(inflation), lengths)
            return weights, problem.prior.within_bounds(latent) if released else latent

        weights, latent = trial(update)
        if released:
            surprise = self._surprise(evaluator, state, latent, weights @ slopes)
            weights, latent = trial(replace(update, shared=update.shared - surprise))
        fields = problem.prior.decode(latent, state.keys)
        predicted = evaluator.predict(fields, state.members)
        after = _residuals(evaluator, predicted) - noise

        stiffness = 0 if released else inflation * (len(weights) - 1)
        old, new = (
            misses.square().sum(1) + stiffness * own.square().sum(1)
            for misses, own in ((before, state.weights), (after, weights))
        )
        better = new < old  # False for a failed run.

        def kept(old: Tensor, new: Tensor) -> Tensor:
            return torch.where(better.view(-1, *[1] * (new.ndim - 1)), new, old)

        moved = replace(
            state,
            step=state.step + 1,
            latent=kept(state.latent, latent),
            fields=kept(state.fields, fields),
            predicted=kept(state.predicted, predicted),
            weights=kept(state.weights, weights),
            slopes=with_secants(state.slopes, weights - state.weights, after - before),
            lengths=kept(state.lengths / 2, (_STEP_GROWTH * state.lengths).clamp_max(1)),
            inflation=max(1.0, inflation / _INFLATION_FALL),
            held_back=inflation > state.inflation,
        )
        diagnostics = self._diagnostics(evaluator, moved)
        at_noise = diagnostics["misfit"] ** 2 <= 1 + (2 / len(errors.value)) ** 0.5
        # Steps that are refused by a wide margin are too long, which is no sign of an end.
        stalled = (new / old - 1).abs().nan_to_num(torch.inf).quantile(0.75) < _SMALL_GAIN
        in_full = inflation == 1 or released
        settled = (in_full or moved.held_back) and bool(stalled)
        fitted = in_full and at_noise and bool(better.double().mean() >= 0.9)
        done = settled or fitted or moved.step >= self.iterations
        return replace(moved, done=done), diagnostics

    def held_members(self) -> int:
        return 3 * self.members

    def planned_runs(self) -> int:
        return self.members + self.iterations * (self.members + self.release_prior * self._scouts())

    def progress(self, state: IESState) -> float:
        return 1.0 if state.done else (state.step + 1) / (self.iterations + 1)

    def result(self, evaluator: Evaluator, state: IESState) -> Outcome:
        scores, notes = self._diagnostics(evaluator, state), []
        if dropped := self.members - len(state.keys):
            notes.append(f"{dropped} of {self.members} members were dropped after a failed run.")
        if state.done and (stuck := int((state.latent == state.prior_latent).all(1).sum())):
            notes.append(
                f"{stuck} of {len(state.keys)} members are still their prior draws: every step "
                "failed or fitted worse."
            )
        if state.conflict:
            notes.append(
                "The data lie outside the prior, so the bands are likely to be too narrow. Widen "
                "the prior, or look for an unknown that the model lacks. "
                + (
                    "The fit let go of the prior."
                    if self.release_prior
                    else "With method.release_prior=true the fit goes further."
                )
            )
        if scores.pop("misfit") > GOOD_MISFIT and state.done and state.held_back:
            notes.append(
                f"The data hold more than {len(state.keys)} members can fit without growing "
                "rougher than the prior. The bands allow for that; more members would narrow them."
            )
        return Outcome(
            state.prior, Ensemble(state.fields, state.predicted), scores=scores, warnings=notes
        )
