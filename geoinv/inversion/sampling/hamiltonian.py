"""Integrate Hamiltonian trajectories in a latent whose prior is standard normal.

The latent is the vector of random numbers from which the prior builds a field. Hamiltonian Monte
Carlo gives it a random momentum and lets it slide over the negative log posterior. The end of the
trajectory is a proposal, which is accepted the more surely the better the energy was conserved.

The motion under the prior alone is a rotation, which is made exactly, and the likelihood gives
kicks in between. Directions that the data do not inform thus add no error, however many they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.gradients import LikelihoodGradient

_DIVERGENT_ERROR = 1000.0  # An error in the energy that no sound trajectory has.
_ABSURD_LATENT = 50.0  # No model is run for a latent with an entry of so many standard deviations.
_MIN_STRENGTH = 0.1  # A weaker direction is left out of a mass matrix.

ChainPoints = dict[str, Tensor]
"""The members' positions, each tensor with the members first: `latent`, the log likelihood as
`fit`, its `gradient`, and any other fields of a `LikelihoodGradient`."""

GradientFunction = Callable[[Tensor, Tensor], LikelihoodGradient]
"""Evaluates latents `(member, latent)`, given the indices of the members that they belong to."""


@dataclass(frozen=True)
class Mass:
    """A mass matrix: the identity, plus a term of low rank for directions that the data narrow.

    Attributes:
        directions: orthonormal, `(rank, latent)`.
        strengths: `(rank,)`, the mass that is added along each direction.
    """

    directions: Tensor
    strengths: Tensor

    @classmethod
    def identity(cls, latent: Tensor) -> "Mass":
        """Return the identity, for latents like these `(member, latent)`."""
        return cls(latent.new_zeros(0, latent.shape[1]), latent.new_zeros(0))

    @classmethod
    def from_rows(cls, rows: Tensor, max_rank: int) -> "Mass":
        """Return the identity plus the strongest directions of the matrix `rowsᵀ rows`."""
        # The two Gram matrices have the same nonzero eigenvalues, so the smaller one serves.
        wide = len(rows) < rows.shape[1]
        strengths, vectors = torch.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
        # Below the largest one's rounding, directions would not be orthogonal.
        threshold = (1e-11 * strengths[-1]).clamp_min(_MIN_STRENGTH)
        rank = min(max_rank, int((strengths > threshold).sum()))
        strengths = strengths.flip(0)[:rank]
        vectors = vectors.T.flip(0)[:rank]
        if wide and rank:
            vectors = torch.linalg.qr((vectors @ rows).T).Q.T
        return cls(vectors.contiguous() if rank else rows[:0].clone(), strengths)


class HamiltonianTrajectory(NamedTuple):
    """The outcome of one trajectory of each member.

    Attributes:
        end: where each member's trajectory ended.
        momentum: at the end, `(member, latent)`, whitened by the mass.
        energy_error: `(member,)`, the rise in energy up to the last sound point.
        diverged: `(member,)`, whether the energy ran away.
        failed: `(member,)`, whether a forward run failed on the way.
    """

    end: ChainPoints
    momentum: Tensor
    energy_error: Tensor
    diverged: Tensor
    failed: Tensor

    def accepted(self, keys: Tensor) -> Tensor:
        """Return which members pass the Metropolis test, given their random seeds."""
        uniform = random.uniform(random.derive(keys, "accept"), 1)[:, 0]
        return (uniform.log() < -self.energy_error) & ~self.diverged & ~self.failed


def where_accepted(accepted: Tensor, new: ChainPoints, old: ChainPoints) -> ChainPoints:
    """Return `old`, with the accepted members' values from `new` in every entry that both have."""
    return old | {
        name: torch.where(accepted.view(-1, *[1] * (values.ndim - 1)), values, old[name])
        for name, values in new.items()
        if name in old
    }


def integrate_trajectory(
    gradient_at: GradientFunction,
    start: ChainPoints,
    keys: Tensor,
    mass: Mass,
    step_size: Tensor,
    step_count: int,
    power: float = 1.0,
) -> HamiltonianTrajectory:
    """Follow one trajectory of each member, from a fresh momentum.

    A member stops early if its trajectory diverges or its forward run fails.

    Args:
        keys: `(member,)`, the random seeds of the momenta.
        step_size: `(member, 1)`. Where the mass is the posterior's precision, a cycle takes 2π.
        power: the likelihood is raised to it.
    """
    directions = mass.directions
    # Of the rotation along each of the mass's directions. Across them all, the frequency is 1.
    frequency = (1 + mass.strengths).rsqrt()
    cosine, sine = step_size.cos(), step_size.sin()
    extra_cosine = (frequency * step_size).cos() - cosine
    extra_sine = (frequency * step_size).sin() - sine

    def half_kick(gradient: Tensor) -> Tensor:
        """Return the change in momentum that the likelihood makes in half a step."""
        whitened = gradient + ((frequency - 1.0) * (gradient @ directions.T)) @ directions
        return whitened * (power * step_size / 2)

    def rotate(latent: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent and the momentum after one step under the prior alone."""
        pair = torch.stack([latent, momentum])
        latent_along, momentum_along = pair @ directions.T
        corrections_along = [
            extra_cosine * latent_along + extra_sine * momentum_along,
            extra_cosine * momentum_along - extra_sine * latent_along,
        ]
        corrections = torch.stack(corrections_along) @ directions
        return (
            cosine * pair[0] + sine * pair[1] + corrections[0],
            cosine * pair[1] - sine * pair[0] + corrections[1],
        )

    def energy(point: ChainPoints, momentum: Tensor) -> Tensor:
        return (point["latent"].square() + momentum.square()).sum(1) / 2 - power * point["fit"]

    # The momentum is whitened by the mass, so that it is standard normal like the latent.
    momentum = random.normal(random.derive(keys, "momentum"), start["latent"].shape[1])
    start_energy = energy(start, momentum)
    energy_error = torch.zeros_like(start["fit"])
    diverged = failed = torch.zeros_like(keys, dtype=torch.bool)
    point = start
    kick = half_kick(start["gradient"])
    for _ in range(step_count):
        latent, momentum = rotate(point["latent"], momentum + kick)
        # Here and below, `~(x < limit)` is also true for NaN.
        diverged = diverged | (~(latent.abs().amax(1) < _ABSURD_LATENT) & ~failed)
        moving = (~diverged & ~failed).nonzero()[:, 0]
        if not len(moving):
            break
        reached = gradient_at(latent[moving], moving)._asdict() | {"latent": latent[moving]}
        point = point | {
            name: point[name].index_copy(0, moving, values)
            for name, values in reached.items()
            if name in point
        }
        kick = half_kick(point["gradient"])
        momentum = momentum + kick
        failed = failed | (point["fit"].isinf() & ~diverged)
        energy_error = torch.where(
            diverged | failed, energy_error, energy(point, momentum) - start_energy
        )
        diverged = diverged | ~(energy_error.abs() < _DIVERGENT_ERROR)
    return HamiltonianTrajectory(point, momentum, energy_error, diverged, failed)
