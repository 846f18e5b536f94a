"""Randomised maximum likelihood (Oliver, He and Reynolds 1996), by Gauss–Newton steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import torch

from geoinv.core import random
from geoinv.core.exceptions import PairingError, RunError
from geoinv.core.settings import Key, checked
from geoinv.inversion.gradients import methods_without_derivatives, require_derivatives
from geoinv.inversion.rml import fit, latent, stages
from geoinv.inversion.rml.sensitivity import jacobian_rows
from geoinv.inversion.rml.state import FaciesState, LatentState
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome

_MOST_BYTES, _HEAVY_BENDING = 2**31, 1.5
_USUAL_SEARCH, _USUAL_BENDS, _RUNS_TO_ROUND = 0.5, 6, 30


RMLState = FaciesState | LatentState


@checked
@dataclass(frozen=True)
class RML(Method):
    """Randomised maximum likelihood, for `invert`.

    Each member is a draw of the prior, changed as little as will fit its own perturbed data.

    A continuous field changes through its latent. Facies are rearranged, and then bent.
    """

    members: Annotated[
        int, Key("The size of the ensemble. Multiples of 32 use two cores best.", least=2)
    ] = 64
    steps: Annotated[
        int, Key("The most Gauss–Newton steps. For facies they follow the search.", least=1)
    ] = 20
    stages: Annotated[
        int,
        Key(
            "The most stages of the search among arrangements of facies. It makes at least two "
            "fifths of them.",
            least=1,
        ),
    ] = 30
    moves: Annotated[
        int, Key("How many other arrangements each member tries at each stage.", least=1)
    ] = 6

    state_type = RMLState
    score_meanings: ClassVar[Mapping[str, str]] = {
        "families": (
            "How many of RML's first draws the members descend from; fewer than 5 is rough"
        ),
        "bending": (
            "How far RML bent the geology, against what the data should need; up to 1 is sound"
        ),
    }

    def check(self, problem: DeclaredProblem) -> None:
        prior = problem.prior
        bends, instead = bool(prior.unfilled.facies), methods_without_derivatives(prior)
        if not (bends or prior.has_independent_latent):
            raise PairingError(
                "RML needs a prior of facies, or one with an independent standard normal latent "
                f"(which it declares by independent_latent = True), and {prior.class_name} is "
                f"neither. Use {instead} instead."
            )
        require_derivatives(problem, "RML", latent=not bends)
        rows = jacobian_rows(problem.forward, problem.observations, stages.ACCURACY)
        if bends and 24 * self.members * rows**2 > _MOST_BYTES:
            raise PairingError(
                f"To rearrange facies, RML would keep {rows:,} × {rows:,} derivatives for each of "
                f"{self.members} members, which is too many. Use {instead}, or fewer observations."
            )

    @torch.no_grad()
    def start(self, evaluator: Evaluator, seed: int) -> tuple[RMLState, Diagnostics]:
        keys = random.member_keys(seed, self.members, evaluator.problem.device)
        begin = stages.start if evaluator.given.prior.unfilled.facies else latent.start
        state: RMLState = begin(evaluator, keys)
        return state, {"misfit": fit.median_misfit(evaluator.errors, state.prior_predicted)}

    @torch.no_grad()
    def step(self, evaluator: Evaluator, state: RMLState) -> tuple[RMLState, Diagnostics]:
        state = replace(state, step=state.step + 1)
        if isinstance(state, FaciesState):
            return stages.step(evaluator, state, self.stages, self.moves, self.steps)
        return latent.step(evaluator, state, self.steps)

    def _usual_steps(self) -> tuple[int, int]:
        """Of the search and of the bending; each ends when it has done its job."""
        return math.ceil(_USUAL_SEARCH * self.stages), min(self.steps, _USUAL_BENDS)

    def held_members(self) -> int:
        return 4 * self.members

    def planned_runs(self) -> int:
        searches, bends = self._usual_steps()
        each = searches * (self.moves + 3) + bends * (self.moves // 2 + 5) + _RUNS_TO_ROUND
        return self.members * each

    def progress(self, state: RMLState) -> float:
        if state.done or isinstance(state, LatentState):
            return 1.0 if state.done else state.step / self.steps
        searches, bends = self._usual_steps()
        before, length = {
            "search": (0, searches),
            "bend": (searches, bends),
            "round": (searches + bends, 1),
        }[state.phase]
        return (before + min(state.phase_step, length)) / (searches + bends + 2)

    def _why_unfitted(self, evaluator: Evaluator, state: RMLState) -> str:
        errors = evaluator.errors
        soft = fit.median_misfit(errors, state.members["predicted"])
        if isinstance(state, FaciesState) and soft <= fit.largest_fit(len(errors.value)):
            return "fitted with soft edges, but the cells are too coarse for such errors. It ended"
        bends = state.bends if isinstance(state, FaciesState) else None
        if (bends or state.step) >= self.steps:
            return "used all its steps, and ended"
        return "stopped early, no longer improving,"

    def _doubts(self, evaluator: Evaluator, state: RMLState, predicted: torch.Tensor) -> list[str]:
        observations, notes = evaluator.problem.observations, []
        misfit = fit.median_misfit(evaluator.errors, predicted)
        unfitted = misfit > fit.largest_fit(len(observations))
        if state.done and (names := fit.resisting(observations, predicted, unfitted=unfitted)):
            how = self._why_unfitted(evaluator, state) if unfitted else "fits the data as a whole,"
            notes.append(
                f"RML {how} at a misfit of {misfit:,.1f}. These series resist, each missed by so "
                f"many times its error: {names}. Check their readings, places and errors, and "
                "then the properties, boundaries and geology."
            )
        elif (
            state.done
            and isinstance(state, LatentState)
            and latent.unsettled(state) > self.members / 4
        ):
            notes.append(
                f"{latent.unsettled(state)} of {self.members} members were still improving after "
                f"{self.steps} steps. More steps go further."
            )
        bending = state.bending if isinstance(state, FaciesState) else None
        if state.done and bending and bending > _HEAVY_BENDING:
            notes.append(
                f"The members had to be bent {bending:.1f} times as much as such data "
                "should need, so their geology may be distorted. Look at them, and check the "
                "data, the properties and the training image."
            )
        if len(predicted) < self.members:
            notes.append(
                f"{self.members - len(predicted)} of {self.members} members failed, or stuck far "
                "from the fit of the others, and are left out."
            )
        return notes

    @torch.no_grad()
    def result(self, evaluator: Evaluator, state: RMLState) -> Outcome:
        if isinstance(state, FaciesState):
            fields, predicted = stages.members_so_far(evaluator, state)
        else:
            fields, predicted = latent.members_so_far(evaluator, state)
        kept = fit.kept(evaluator.errors, predicted) if state.done else ~predicted[:, 0].isnan()
        if not kept.any():
            raise RunError("Every member's last run failed.")
        scores = {}
        if isinstance(state, FaciesState) and state.bending is not None:
            families = float(len(state.families[kept].unique()))
            scores = {"families": families, "bending": state.bending}
        return Outcome(
            state.prior,
            Ensemble(fields[kept], predicted[kept]),
            scores=scores,
            warnings=self._doubts(evaluator, state, predicted[kept]),
        )
