"""Hamiltonian trajectories in a standard normal latent.

The motion under the prior alone is a rotation, which is made exactly, and the likelihood gives
kicks in between. Directions that the data do not inform thus add no error, however many they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.gradients import Slope

_DIVERGENT = 1000.0  # An error in the energy that no sound trajectory has.
_ABSURD = 50.0  # No model is run for a latent with an entry of so many standard deviations.
_WEAKEST = 0.1

Points = dict[str, Tensor]
"""`latent` and the fields of a `Slope`, with the members first."""


@dataclass(frozen=True)
class Mass:
    """The identity, plus `strengths` `(rank,)` along orthonormal `directions` `(rank, latent)`."""

    directions: Tensor
    strengths: Tensor

    @classmethod
    def identity(cls, latent: Tensor) -> "Mass":
        return cls(latent.new_zeros(0, latent.shape[1]), latent.new_zeros(0))

    @classmethod
    def of(cls, rows: Tensor, most: int) -> "Mass":
        """The identity plus the `most` strongest directions of `rowsᵀ rows`."""
        wide = len(rows) < rows.shape[1]
        strengths, vectors = torch.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
        # Below the largest one's rounding, directions would not be orthogonal.
        count = min(most, int((strengths > (1e-11 * strengths[-1]).clamp_min(_WEAKEST)).sum()))
        strengths, vectors = strengths.flip(0)[:count], vectors.T.flip(0)[:count]
        if wide and count:
            vectors = torch.linalg.qr((vectors @ rows).T).Q.T
        return cls(vectors.contiguous() if count else rows[:0].clone(), strengths)


class Flight(NamedTuple):
    """
    Attributes:
        end: where each member's trajectory ended.
        momentum: there, `(member, latent)`, whitened by the mass.
        error: `(member,)`, the rise in energy up to its last sound point.
        diverged: whether the energy ran away.
        failed: whether a forward run failed on the way.
    """

    end: Points
    momentum: Tensor
    error: Tensor
    diverged: Tensor
    failed: Tensor

    def accepted(self, keys: Tensor) -> Tensor:
        chance = random.uniform(random.derive(keys, "accept"), 1)[:, 0]
        return (chance.log() < -self.error) & ~self.diverged & ~self.failed


def chosen(take: Tensor, new: Points, old: Points) -> Points:
    """`new` for the members that `take` it, in everything that both have."""
    return old | {
        name: torch.where(take.view(-1, *[1] * (values.ndim - 1)), values, old[name])
        for name, values in new.items()
        if name in old
    }


def fly(
    slope: Callable[[Tensor, Tensor], Slope],
    start: Points,
    keys: Tensor,
    mass: Mass,
    step: Tensor,
    steps: int,
    power: float = 1.0,
) -> Flight:
    """From a fresh momentum, with the likelihood to a `power`. A trajectory that breaks stops.

    Args:
        slope: from latents, and which members they belong to.
        step: `(member, 1)`. Where the mass is the posterior's precision, a cycle takes 2π.
    """
    directions, frequency = mass.directions, (1 + mass.strengths).rsqrt()

    def shaped(values: Tensor, along: Tensor | float, across: Tensor | float) -> Tensor:
        """Scaled by one factor along each direction, and by another across them all."""
        return across * values + ((along - across) * (values @ directions.T)) @ directions

    def energy(point: Points, momentum: Tensor) -> Tensor:
        return (point["latent"].square() + momentum.square()).sum(1) / 2 - power * point["fit"]

    # The momentum is whitened by the mass, so that it is standard normal like the latent.
    momentum = random.normal(random.derive(keys, "momentum"), start["latent"].shape[1])
    first, point, error = energy(start, momentum), start, torch.zeros_like(start["fit"])
    diverged = failed = torch.zeros_like(keys, dtype=torch.bool)
    cosine, sine = step.cos(), step.sin()
    extra_cosine, extra_sine = (frequency * step).cos() - cosine, (frequency * step).sin() - sine
    kick = shaped(start["gradient"], frequency, 1.0) * (power * step / 2)
    for _ in range(steps):
        momentum = momentum + kick
        pair = torch.stack([point["latent"], momentum])
        place, speed = pair @ directions.T
        turned = [
            extra_cosine * place + extra_sine * speed,
            extra_cosine * speed - extra_sine * place,
        ]
        extra = torch.stack(turned) @ directions
        latent = cosine * pair[0] + sine * pair[1] + extra[0]
        momentum = cosine * pair[1] - sine * pair[0] + extra[1]
        diverged = diverged | (~(latent.abs().amax(1) < _ABSURD) & ~failed)
        rows = (~diverged & ~failed).nonzero()[:, 0]
        if not len(rows):
            break
        found = slope(latent[rows], rows)._asdict() | {"latent": latent[rows]}
        point = point | {n: point[n].index_copy(0, rows, found[n]) for n in found if n in point}
        kick = shaped(point["gradient"], frequency, 1.0) * (power * step / 2)
        momentum = momentum + kick
        failed = failed | (point["fit"].isinf() & ~diverged)
        error = torch.where(diverged | failed, error, energy(point, momentum) - first)
        diverged = diverged | ~(error.abs() < _DIVERGENT)
    return Flight(point, momentum, error, diverged, failed)
