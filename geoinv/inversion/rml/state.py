"""Define what randomised maximum likelihood (RML) carries from one step to the next.

In RML each member is a draw of the prior, changed as little as will fit its own perturbed copy of
the data. A continuous field changes through its latent. Facies go through three phases: a `search`
among arrangements of the bodies, a smooth displacement that `bend`s them with soft edges, and a
last phase that `round`s those edges to whole cells. These states are stored in checkpoints.
"""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from geoinv.inversion.rml.bending import Survey
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.roles.states import EnsembleState

Phase = Literal["search", "bend", "round"]


@dataclass(frozen=True, kw_only=True)
class FitState(EnsembleState):
    """The part of the state that continuous fields and facies have in common.

    Attributes:
        step: the number of steps made.
        done: whether the fit has ended.
        misfits: the median member's misfit at the latest steps, to tell when they stall.
        members: tensors by name. `offsets` `(member, unknown)` are the changes from each member's
            draw, in prior standard deviations. `target` is its perturbed data and `predicted` its
            predictions, both `(member, observation)`. `damping` `(member,)` shortens its steps.
    """

    step: int
    done: bool
    misfits: list[float]
    members: Particles


@dataclass(frozen=True, kw_only=True)
class LatentState(FitState):
    """The state for a continuous field.

    The `members` also have their draw of the prior as `latent` and random `keys`, an `inflation`
    that multiplies the errors' variance, and a flag for whether they are still `moving`.
    """


@dataclass(frozen=True, kw_only=True)
class FaciesState(FitState):
    """The state for facies.

    The `members` also have a `centre`: their draw of any uncertain parameters, and of any
    continuous fields that fill the facies.

    Attributes:
        phase_step: the steps made in this phase.
        keys: each member's random key, `(member,)`.
        families: the index of the first draw from which each member descends, `(member,)`.
        survey: the bodies' thickness, and the cells that may not change.
        arrangements: each member's facies before bending as `field`, and whatever else the prior
            needs to propose a change to them.
        sizes: of those changes, from 0 to 1, for each site where they are made; `(site,)`.
        inflation: multiplies the errors' variance, and falls toward 1.
        bending: the median member's squared offsets, over what the data should need. It is None
            before the first step.
        fall: while bending, the factor by which the inflation is divided at each step.
        least_inflation: while bending, the floor of the inflation.
        bends: the steps that the bending took, once it is over.
        fields, predicted: the members in whole cells and their predictions, once they are rounded.
        unrounded: the indices of the members that lost their fit by the rounding.
    """

    phase: Phase
    phase_step: int
    keys: Tensor
    families: Tensor
    survey: Survey
    arrangements: Particles
    sizes: Tensor
    inflation: float
    bending: float | None = None
    fall: float | None = None
    least_inflation: float | None = None
    bends: int | None = None
    fields: Tensor | None = None
    predicted: Tensor | None = None
    unrounded: Tensor | None = None
