"""The states of RML: one for a continuous field, and one for facies."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from geoinv.inversion.rml.bending import Survey
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.roles.states import EnsembleState

Phase = Literal["search", "bend", "round"]


@dataclass(frozen=True, kw_only=True)
class FitState(EnsembleState):
    """
    Attributes:
        misfits: the median member's at the latest steps, to tell when they stall.
        members: each has `offsets` `(member, unknown)`, its perturbed data as `target` and its
            `predicted` `(member, observation)`, and a `damping` `(member,)`.
    """

    step: int
    done: bool
    misfits: list[float]
    members: Particles


@dataclass(frozen=True, kw_only=True)
class LatentState(FitState):
    """Members also have their draw as `latent` and `keys`, an `inflation`, and `moving`."""


@dataclass(frozen=True, kw_only=True)
class FaciesState(FitState):
    """Members also have the draw of any fills and parameters as `centre`.

    Attributes:
        phase_step: the steps made in this phase.
        keys, families: `(member,)`; a family is the first draw from which a member descends.
        arrangements: of the facies before bending, as the prior moves them.
        sizes: `(site,)`, of those moves.
        inflation: multiplies the errors' variance, and falls toward 1.
        bending: the median member's, against what the data should need; from the first step on.
        fall, least_inflation: while bending, the inflation's divisor at each step, and its floor.
        bends: the steps that the bending took, once it is over.
        fields, predicted: in whole cells, from the first rounding on.
        unrounded: the rows of the members that lost their fit by it.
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
