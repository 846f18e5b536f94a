"""What sequential Monte Carlo (SMC) carries from step to step, and stores in a checkpoint.

SMC takes a population of models, the *particles*, from the prior to the posterior by raising the
*temperature*, the power of the likelihood, from 0 to 1. The particles form several *repeats* that
are resampled apart. Checkpoints hold the fields below by name, so the names must stay.
"""

from dataclasses import dataclass

from torch import Tensor

from geoinv.inversion.sampling.hamiltonian import Mass
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.roles.states import EnsembleState


@dataclass(frozen=True)
class Draw:
    """A copy of all particles at the last temperature, which becomes part of the result.

    Attributes:
        field: `(particle, z, y, x)`.
        predicted: `(particle, observation)`.
        weight: `(particle,)`, which sums to 1 in each repeat.
    """

    field: Tensor
    predicted: Tensor
    weight: Tensor


@dataclass(frozen=True, kw_only=True)
class SMCState(EnsembleState):
    """The particles between two steps, with their weights and the tuning of their moves.

    Attributes:
        step: the number of steps made.
        runs: the forward runs so far.
        step_runs: the forward runs of the latest step.
        keys: `(particle,)`, the random seeds of the moves.
        particles: tensors with the particles first: `field` and what the prior needs to move it,
            `predicted`, the log likelihood as `fit`, and its `gradient` if there are `masses`.
        log_weights: `(repeat, particle of the repeat)`.
        sizes: `(site,)`, the size of each kind of move, from 0 to 1.
        temperatures: of each stage so far, starting with 0.
        evidence: `(stage, repeat)`, the log evidence without the likelihood's constant factor.
        draws: the copies of the population that were stored at the last temperature.
        masses: the mass matrix of the Hamiltonian moves for each half of the population; None if
            the moves use no gradients.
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
