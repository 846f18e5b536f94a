"""Ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013)."""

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

_FEWEST_MEMBERS, _MEMBERS_PER_SINGULAR_VALUE, _SHARE_KEPT = 4, 5, 0.75
_RUNAWAY_SPREAD = 1.5


@dataclass(frozen=True, kw_only=True)
class ESMDAState(EnsembleState):
    """
    Attributes:
        step: the assimilations made.
        keys, members: `(member,)`, of those that are left; `members` has their first numbers.
        latent, fields, predicted: `(member, latent)`, `(member, z, y, x)`, `(member, observation)`.
        prior_spread: of the latent, which need not be 1. The first checkpoints lack it.
    """

    step: int
    keys: Tensor
    members: Tensor
    latent: Tensor
    fields: Tensor
    predicted: Tensor
    prior_spread: float = 1.0


def _spread(latent: Tensor) -> float:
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
        check_latent("ESMDA", problem, self.radius)

    def _inflation(self, step: int) -> float:
        """The reciprocals sum to one over all steps."""
        shares = float(self.inflation_ratio) ** np.arange(self.assimilations)
        return float(shares.sum() / shares[step])

    @staticmethod
    def _survivors(state: ESMDAState) -> ESMDAState:
        ran = ~state.predicted[:, 0].isnan()
        if ran.sum() < _FEWEST_MEMBERS:
            raise RunError(f"Only {int(ran.sum())} members are left; the others' runs failed.")
        if ran.all():
            return state
        return replace(
            state,
            keys=state.keys[ran],
            members=state.members[ran],
            latent=state.latent[ran],
            fields=state.fields[ran],
            predicted=state.predicted[ran],
        )

    @staticmethod
    def _diagnostics(evaluator: Evaluator, state: ESMDAState) -> dict[str, float]:
        return {
            "misfit": float(evaluator.errors.misfit(state.predicted).median()),
            "latent_spread": _spread(state.latent) / state.prior_spread,
        }

    def start(self, evaluator: Evaluator, seed: int) -> tuple[ESMDAState, Diagnostics]:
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
            prior_spread=_spread(latent) or 1.0,
        )
        state = self._survivors(state)
        state = replace(state, prior_fields=state.fields, prior_predicted=state.predicted)
        return state, self._diagnostics(evaluator, state)

    def step(self, evaluator: Evaluator, state: ESMDAState) -> tuple[ESMDAState, Diagnostics]:
        problem, errors, latent = evaluator.problem, evaluator.errors, state.latent
        inflation = self._inflation(state.step)
        rank = self.rank or max(2, len(latent) // _MEMBERS_PER_SINGULAR_VALUE)
        latent = update(
            latent,
            tame_outliers(errors.whiten(state.predicted - errors.value)),
            random.normal(random.derive(state.keys, "errors", state.step), len(errors.value)),
            inflation,
            errors,
            rank=rank,
            adaptive=self.localisation == "adaptive",
            taper=distance_taper(problem, self.radius),
        )
        latent = problem.prior.informed(state.latent, latent, problem.observations.time.max())
        fields = problem.prior.decode(latent, state.keys)
        predicted = evaluator.predict(fields, state.members)
        failed = predicted[:, 0].isnan()
        # Dropping members at every step would soon leave none.
        undone = failed & ((~failed).sum() < _SHARE_KEPT * self.members)
        if self.guard:
            # With a linear model only the added noise can raise a misfit, and by no more than this.
            count = len(errors.value)
            margin = (inflation / count) ** 0.5 * (min(rank, count) ** 0.5 + 3)
            undone |= errors.misfit(predicted) > errors.misfit(state.predicted) + margin

        def kept(old: Tensor, new: Tensor) -> Tensor:
            return torch.where(undone.view(-1, *[1] * (new.ndim - 1)), old, new)

        moved = replace(
            state,
            step=state.step + 1,
            latent=kept(state.latent, latent),
            fields=kept(state.fields, fields),
            predicted=kept(state.predicted, predicted),
        )
        state = self._survivors(moved)
        return state, self._diagnostics(evaluator, state)

    def held_members(self) -> int:
        return 2 * self.members

    def planned_runs(self) -> int:
        return self.members * (self.assimilations + 1)

    def progress(self, state: ESMDAState) -> float:
        return (state.step + 1) / (self.assimilations + 1)

    def result(self, evaluator: Evaluator, state: ESMDAState) -> Outcome:
        spread, notes = self._diagnostics(evaluator, state)["latent_spread"], []
        if dropped := self.members - len(state.keys):
            notes.append(f"{dropped} of {self.members} members were dropped after a failed run.")
        if spread < COLLAPSED_SPREAD:
            notes.append(
                f"The ensemble has collapsed to {spread:.0%} of its prior spread. Unless the data "
                "determine every parameter, use more members, localisation or a lower rank."
            )
        elif spread > _RUNAWAY_SPREAD:
            notes.append(
                f"The latent has spread to {spread:.1f} times its prior width, so the models may "
                "no longer resemble the prior's. Use fewer assimilations, or more members."
            )
        return Outcome(
            state.prior,
            Ensemble(state.fields, state.predicted),
            scores={"latent_spread": spread},
            warnings=notes,
        )
