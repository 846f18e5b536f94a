"""Ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

Each member is a latent: the vector of random numbers from which the prior builds a field. All the
data are assimilated several times by a Kalman update of the latents, with the error covariance
multiplied by an inflation α. The reciprocals of the α sum to one, so that the data count once in
all, and several small steps follow a nonlinear model better than one large step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.assessment import COLLAPSED_SPREAD
from geoinv.core import random
from geoinv.core.exceptions import (
    InputError,
    RunError,
)
from geoinv.core.settings import Key, checked
from geoinv.inversion.ensemble.kalman_update import (
    check_latent,
    distance_taper,
    tame_outliers,
    update,
)
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState

_FEWEST_MEMBERS = 4
_MEMBERS_PER_SINGULAR_VALUE = 5  # Sets the default rank.
_MIN_SURVIVING_SHARE = 0.75  # Below this share of the first ensemble, no member is dropped.
_RUNAWAY_SPREAD = 1.5  # A spread of this many times the prior's earns a warning.


@dataclass(frozen=True, kw_only=True)
class ESMDAState(EnsembleState):
    """The ensemble between two assimilations, without the members dropped after a failed run.

    Attributes:
        step: the number of assimilations made.
        keys: `(member,)`, each member's random seed.
        members: `(member,)`, each member's index in the first ensemble.
        latent: `(member, latent)`.
        fields: `(member, z, y, x)`, decoded from the latents.
        predicted: `(member, observation)`.
        prior_spread: the first ensemble's `_latent_spread`, which need not be 1. The default is
            for checkpoints that lack it.
    """

    step: int
    keys: Tensor
    members: Tensor
    latent: Tensor
    fields: Tensor
    predicted: Tensor
    prior_spread: float = 1.0


def _latent_spread(latent: Tensor) -> float:
    """Return the root mean variance between members of a latent `(member, latent)`."""
    return float(latent.var(dim=0).mean().sqrt())


@checked
@dataclass(frozen=True)
class ESMDA(Method):
    """The ensemble smoother with multiple data assimilation, for `invert`.

    Updates an ensemble of latents several times, each time with inflated errors.
    """

    members: Annotated[int, Key("The size of the ensemble.", least=_FEWEST_MEMBERS)] = 128
    assimilations: Annotated[
        int, Key("How many times the ensemble is updated and run again.", least=1)
    ] = 16
    localisation: Annotated[
        Literal["adaptive", "distance", "none"],
        Key(
            "How chance correlations are damped: by their own strength, by distance (with "
            "`radius`), or not at all."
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
    rank: Annotated[
        int | None,
        Key(
            "How many singular values the inverse keeps. Null keeps one for every five members.",
            least=1,
        ),
    ] = None
    inflation_ratio: Annotated[
        float,
        Key("Each assimilation's inflation α over the next one's.", above=0),
    ] = 1.0
    guard: Annotated[
        bool, Key("Undo an update that worsens a member's fit more than a linear model could.")
    ] = True

    state_type = ESMDAState
    score_meanings: ClassVar[Mapping[str, str]] = {
        "latent_spread": "Spread of the adjusted unknowns as a share of the prior's",
    }

    def __post_init__(self) -> None:
        if abs(np.log10(self.inflation_ratio)) * self.assimilations > 30:
            raise InputError("inflation_ratio is too far from 1 for this many assimilations.")
        if (self.localisation == "distance") != (self.radius is not None):
            raise InputError("localisation=distance and radius go together: give both or neither.")

    def check(self, problem: DeclaredProblem) -> None:
        """Refuse a prior without a latent, and localisation by distance without positions."""
        check_latent("ESMDA", problem, self.radius)

    def _inflation(self, step: int) -> float:
        """Return α for one assimilation. The reciprocals sum to one over all of them."""
        shares = float(self.inflation_ratio) ** np.arange(self.assimilations)
        return float(shares.sum() / shares[step])

    @staticmethod
    def _drop_failed(state: ESMDAState) -> ESMDAState:
        """Return the state without the members whose forward run failed."""
        succeeded = ~state.predicted[:, 0].isnan()
        if succeeded.sum() < _FEWEST_MEMBERS:
            raise RunError(
                f"Only {int(succeeded.sum())} members are left; the others' runs failed."
            )
        if succeeded.all():
            return state
        return replace(
            state,
            keys=state.keys[succeeded],
            members=state.members[succeeded],
            latent=state.latent[succeeded],
            fields=state.fields[succeeded],
            predicted=state.predicted[succeeded],
        )

    @staticmethod
    def _diagnostics(evaluator: Evaluator, state: ESMDAState) -> dict[str, float]:
        """Return the median misfit, and the latents' spread as a share of the prior's."""
        return {
            "misfit": float(evaluator.errors.misfit(state.predicted).median()),
            "latent_spread": _latent_spread(state.latent) / state.prior_spread,
        }

    def start(self, evaluator: Evaluator, seed: int) -> tuple[ESMDAState, Diagnostics]:
        """Draw the first ensemble from the prior, and run it."""
        prior = evaluator.problem.prior
        keys = random.member_keys(seed, self.members, evaluator.problem.device)
        members = torch.arange(self.members, device=keys.device)
        latent = prior.sample_latent(keys).double()
        fields = prior.decode(latent, keys)
        predicted = evaluator.predict(fields, members)
        state = ESMDAState(
            step=0,
            keys=keys,
            members=members,
            latent=latent,
            fields=fields,
            predicted=predicted,
            prior_fields=fields,
            prior_predicted=predicted,
            prior_spread=_latent_spread(latent) or 1.0,
        )
        state = self._drop_failed(state)
        state = replace(state, prior_fields=state.fields, prior_predicted=state.predicted)
        return state, self._diagnostics(evaluator, state)

    def step(self, evaluator: Evaluator, state: ESMDAState) -> tuple[ESMDAState, Diagnostics]:
        """Assimilate the data once, run the updated members, and undo updates that went wrong."""
        problem = evaluator.problem
        errors = evaluator.errors
        observation_count = len(errors.value)
        inflation = self._inflation(state.step)
        rank = self.rank or max(2, len(state.latent) // _MEMBERS_PER_SINGULAR_VALUE)
        latent = update(
            parameters=state.latent,
            residuals=tame_outliers(errors.whiten(state.predicted - errors.value)),
            noise=random.normal(random.derive(state.keys, "errors", state.step), observation_count),
            inflation=inflation,
            errors=errors,
            rank=rank,
            adaptive=self.localisation == "adaptive",
            taper=distance_taper(problem, self.radius),
        )
        # Unknowns that act only after the last reading must not move by chance correlations.
        latent = problem.prior.informed(state.latent, latent, problem.observations.time.max())
        fields = problem.prior.decode(latent, state.keys)
        predicted = evaluator.predict(fields, state.members)

        failed = predicted[:, 0].isnan()
        # Dropping members at every step would soon leave none.
        too_few_left = (~failed).sum() < _MIN_SURVIVING_SHARE * self.members
        undone = failed & too_few_left
        if self.guard:
            # With a linear model only the added noise can raise a misfit, and by no more than this.
            noise_norm = min(rank, observation_count) ** 0.5 + 3
            margin = (inflation / observation_count) ** 0.5 * noise_norm
            undone |= errors.misfit(predicted) > errors.misfit(state.predicted) + margin

        def unless_undone(old: Tensor, new: Tensor) -> Tensor:
            return torch.where(undone.view(-1, *[1] * (new.ndim - 1)), old, new)

        state = replace(
            state,
            step=state.step + 1,
            latent=unless_undone(state.latent, latent),
            fields=unless_undone(state.fields, fields),
            predicted=unless_undone(state.predicted, predicted),
        )
        state = self._drop_failed(state)
        return state, self._diagnostics(evaluator, state)

    def held_members(self) -> int:
        """Return how many fields are in memory at once: the prior's and the current ones."""
        return 2 * self.members

    def working_numbers(self, latent_size: int, observations: int) -> int:
        """Count the latents before and after an update, and its residuals, noise and their SVD."""
        return self.members * (2 * latent_size + 4 * observations)

    def planned_runs(self) -> int:
        return self.members * (self.assimilations + 1)

    def progress(self, state: ESMDAState) -> float:
        return (state.step + 1) / (self.assimilations + 1)

    def result(self, evaluator: Evaluator, state: ESMDAState) -> Outcome:
        """Return the current ensemble, with warnings of lost members or an implausible spread."""
        spread = self._diagnostics(evaluator, state)["latent_spread"]
        warnings = []
        if dropped := self.members - len(state.keys):
            warnings.append(f"{dropped} of {self.members} members were dropped after a failed run.")
        if spread < COLLAPSED_SPREAD:
            warnings.append(
                f"The ensemble has collapsed to {spread:.0%} of its prior spread. Unless the data "
                "determine every parameter, use more members, localisation or a lower rank."
            )
        elif spread > _RUNAWAY_SPREAD:
            warnings.append(
                f"The latent has spread to {spread:.1f} times its prior width, so the models may "
                "no longer resemble the prior's. Use fewer assimilations, or more members."
            )
        return Outcome(
            state.prior,
            Ensemble(state.fields, state.predicted),
            scores={"latent_spread": spread},
            warnings=warnings,
        )
