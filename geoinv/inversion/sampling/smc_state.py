"""The state of SMC."""

from dataclasses import dataclass

from torch import Tensor

from geoinv.inversion.sampling.hamiltonian import Mass
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.roles.states import EnsembleState


@dataclass(frozen=True)
class Draw:
    """`(particle, z, y, x)`, `(particle, observation)`, and weights that sum to 1 in a repeat."""

    field: Tensor
    predicted: Tensor
    weight: Tensor


@dataclass(frozen=True, kw_only=True)
class SMCState(EnsembleState):
    """
    Attributes:
        runs, step_runs: the forward runs so far, and those of the latest step.
        keys: `(particle,)`.
        particles: with `predicted`, its log likelihood as `fit`, and with `masses` a `gradient`.
        log_weights: `(repeat, particle of the repeat)`.
        sizes: `(site,)`, of the moves.
        temperatures, evidence: of each stage; the log evidence is `(stage, repeat)`.
        draws: of the population, at the last temperature.
        masses: one for each half of the population; None if the moves use no gradients.
    """

    step: int
    runs: int
    step_runs: int
    keys: Tensor
    particles: Particles
    log_weights: Tensor
    sizes: Tensor
    temperatures: list[float]
    evidence: Tensor
    draws: list[Draw]
    masses: list[Mass] | None = None
