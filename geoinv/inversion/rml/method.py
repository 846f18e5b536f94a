"""Randomised maximum likelihood (Oliver, He and Reynolds 1996), by Gauss–Newton steps.

Each member of the ensemble is a draw of the prior, changed as little as will fit its own perturbed
copy of the data. A continuous field changes through its *latent*, the standard normal numbers from
which the prior makes it; the module `latent` does that. Facies go through three phases, in the
module `stages`: a *search* among arrangements of the bodies, a smooth displacement that *bends*
them while cells on an edge may mix two facies, and the *rounding* of those soft edges to whole
cells. This module chooses between the two, and judges the result.

A *misfit* is the root mean square residual in units of the errors, so that about 1 is a fit.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import torch

from geoinv.core import random
from geoinv.core.exceptions import PairingError, RunError
from geoinv.core.memory import require_memory
from geoinv.core.settings import Key, checked
from geoinv.inversion.gradients import methods_without_derivatives, require_derivatives
from geoinv.inversion.rml import fit, latent, stages
from geoinv.inversion.rml.sensitivity import jacobian_rows
from geoinv.inversion.rml.state import FaciesState, LatentState
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome

_MOST_BYTES = 2**31  # The memory allowed for the matrices that the search keeps for all members.
_HEAVY_BENDING = 1.5  # Bending beyond this multiple of what the data should need earns a warning.
# The usual length of each phase, to estimate the cost and the progress of a run.
_USUAL_SEARCH = 0.5  # The share of `stages` that the search takes.
_USUAL_BENDS = 6  # The steps of bending.
_RUNS_TO_ROUND = 30  # The forward runs that rounding takes for each member.


RMLState = FaciesState | LatentState


def _check_jacobian_fits(problem: DeclaredProblem, other_methods: str) -> None:
    """Refuse a problem in which even one member's derivatives exceed the computer's memory."""
    model, grid = problem.forward, problem.prior.grid
    rows = None if model.combines_rows else model.jacobian_rows(stages.ACCURACY)
    if rows and grid and problem.device.type == "cpu":
        observations = len(problem.observations)
        # Each row has a float32 for every cell. The float64 matrix that mixes the rows into
        # readings is held as it is, whitened, and as an orthogonal basis.
        require_memory(
            rows * (4 * grid.size + 3 * 8 * observations),
            f"RML's {rows:,} rows of derivatives, for {grid.size:,} cells and {observations:,} "
            "observations,",
            f"Use {other_methods}, or fewer tests or wells at a time.",
        )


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
            "How many of RML's first draws the members descend from; fewer than 10 is rough"
        ),
        "bending": (
            "How far RML bent the geology, against what the data should need; up to 1 is sound"
        ),
    }

    def check(self, problem: DeclaredProblem) -> None:
        """Raise a `PairingError` if the prior or the model is unsuitable, or the data too many."""
        prior = problem.prior
        has_facies = bool(prior.unfilled.facies)
        alternatives = methods_without_derivatives(prior)
        if not (has_facies or prior.has_independent_latent):
            raise PairingError(
                "RML needs a prior of facies, or one with an independent standard normal latent "
                f"(which it declares by independent_latent = True), and {prior.class_name} is "
                f"neither. Use {alternatives} instead."
            )
        _check_jacobian_fits(problem, alternatives)
        require_derivatives(problem, "RML", latent=not has_facies)
        rows = jacobian_rows(problem.forward, problem.observations, stages.ACCURACY)
        if has_facies and 24 * self.members * rows**2 > _MOST_BYTES:
            raise PairingError(
                f"To rearrange facies, RML would keep {rows:,} × {rows:,} derivatives for each of "
                f"{self.members} members, which is too many. Use {alternatives}, or fewer "
                "observations."
            )

    @torch.no_grad()
    def start(self, evaluator: Evaluator, seed: int) -> tuple[RMLState, Diagnostics]:
        """Draw the members from the prior, and run the forward model on them."""
        keys = random.member_keys(seed, self.members, evaluator.problem.device)
        begin = stages.start if evaluator.given.prior.unfilled.facies else latent.start
        state: RMLState = begin(evaluator, keys)
        return state, {"misfit": fit.median_misfit(evaluator.errors, state.prior_predicted)}

    @torch.no_grad()
    def step(self, evaluator: Evaluator, state: RMLState) -> tuple[RMLState, Diagnostics]:
        """Take one step of the fit, in whichever phase it has reached."""
        state = replace(state, step=state.step + 1)
        if isinstance(state, FaciesState):
            return stages.step(evaluator, state, self.stages, self.moves, self.steps)
        return latent.step(evaluator, state, self.steps)

    def _usual_steps(self) -> tuple[int, int]:
        """Return the usual numbers of steps of search and of bending, which both end when done."""
        return math.ceil(_USUAL_SEARCH * self.stages), min(self.steps, _USUAL_BENDS)

    def held_members(self) -> int:
        """Return how many fields are surely in memory at once."""
        return 4 * self.members

    def planned_runs(self) -> int:
        """Return an estimate of the number of forward runs, as for a prior of facies."""
        search_steps, bend_steps = self._usual_steps()
        search_runs = search_steps * (self.moves + 3)
        bend_runs = bend_steps * (self.moves // 2 + 5)
        return self.members * (search_runs + bend_runs + _RUNS_TO_ROUND)

    def progress(self, state: RMLState) -> float:
        """Return the share of the work that is done, judged by the usual length of each phase."""
        if state.done:
            return 1.0
        if isinstance(state, LatentState):
            return state.step / self.steps
        search_steps, bend_steps = self._usual_steps()
        steps_before, phase_length = {
            "search": (0, search_steps),
            "bend": (search_steps, bend_steps),
            "round": (search_steps + bend_steps, 1),
        }[state.phase]
        steps_done = steps_before + min(state.phase_step, phase_length)
        return steps_done / (search_steps + bend_steps + 2)

    def _why_unfitted(self, evaluator: Evaluator, state: RMLState) -> str:
        """Return the words that explain a poor fit, to go between "RML" and "at a misfit of"."""
        errors = evaluator.errors
        unrounded_misfit = fit.median_misfit(errors, state.members["predicted"])
        largest_fit = fit.largest_fit(len(errors.value))
        if isinstance(state, FaciesState) and unrounded_misfit <= largest_fit:
            return "fitted with soft edges, but the cells are too coarse for such errors. It ended"
        bend_steps = state.bends if isinstance(state, FaciesState) else None
        if (bend_steps or state.step) >= self.steps:
            return "used all its steps, and ended"
        return "stopped early, no longer improving,"

    def _warnings(
        self, evaluator: Evaluator, state: RMLState, predicted: torch.Tensor
    ) -> list[str]:
        """Return warnings of unfitted data, heavy bending, and unfinished or lost members.

        Args:
            predicted: `(member, observation)`, for only the members that the result keeps.
        """
        observations = evaluator.problem.observations
        warnings = []
        misfit = fit.median_misfit(evaluator.errors, predicted)
        unfitted = misfit > fit.largest_fit(len(observations))
        missed_series = ""
        if state.done:
            missed_series = fit.resisting(observations, predicted, unfitted=unfitted)
        if missed_series:
            how = self._why_unfitted(evaluator, state) if unfitted else "fits the data as a whole,"
            warnings.append(
                f"RML {how} at a misfit of {misfit:,.1f}. These series resist, each missed by so "
                f"many times its error: {missed_series}. Check their readings, places and errors, "
                "and then the properties, boundaries and geology."
            )
        elif (
            state.done
            and isinstance(state, LatentState)
            and latent.unsettled(state) > self.members / 4
        ):
            warnings.append(
                f"{latent.unsettled(state)} of {self.members} members were still improving after "
                f"{self.steps} steps. More steps go further."
            )
        bending = state.bending if isinstance(state, FaciesState) else None
        if state.done and bending and bending > _HEAVY_BENDING:
            warnings.append(
                f"The members had to be bent {bending:.1f} times as much as such data "
                "should need, so their geology may be distorted. Look at them, and check the "
                "data, the properties and the training image."
            )
        if len(predicted) < self.members:
            warnings.append(
                f"{self.members - len(predicted)} of {self.members} members failed, or stuck far "
                "from the fit of the others, and are left out."
            )
        return warnings

    @torch.no_grad()
    def result(self, evaluator: Evaluator, state: RMLState) -> Outcome:
        """Return the ensemble so far, without members that failed or that ended far from a fit."""
        if isinstance(state, FaciesState):
            fields, predicted = stages.members_so_far(evaluator, state)
        else:
            fields, predicted = latent.members_so_far(evaluator, state)
        is_kept = fit.kept(evaluator.errors, predicted) if state.done else ~predicted[:, 0].isnan()
        if not is_kept.any():
            raise RunError("Every member's last run failed.")
        scores = {}
        if isinstance(state, FaciesState):
            scores["families"] = float(len(state.families[is_kept].unique()))
            if state.bending is not None:
                scores["bending"] = state.bending
        return Outcome(
            state.prior,
            Ensemble(fields[is_kept], predicted[is_kept]),
            scores=scores,
            warnings=self._warnings(evaluator, state, predicted[is_kept]),
        )
