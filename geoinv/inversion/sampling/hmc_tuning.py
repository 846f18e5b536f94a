"""What HMC learns in its warm-up: the mass, the step and the length of a trajectory."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.gradients import likelihood_slope
from geoinv.inversion.sampling.hamiltonian import Flight, Mass
from geoinv.roles.problem import Evaluator

MOST_NUMBERS = 2**24  # In a mass or a trace: 128 MB.
_MOST_PROBES, _PROBES_PER_ENTRY, _PROBE_BATCH = 1024, 4, 32
_QUARTER_CYCLE = math.pi / 2
_WANTED_FREE = 0.7  # The share of trajectories that should meet no hard datum or failed run.
_FIRST_STEP, _SMALLEST_STEP = 0.25, 1e-6


@dataclass(frozen=True)
class Tuning:
    """Shared by all chains. Times are those of `fly`.

    Attributes:
        directions, strengths: of the `Mass`, `(rank, latent)` and `(rank,)`.
        length: the mean time of a trajectory, were there no walls.
        reach: the share of that which hard data and failed runs allow.
        updates: how many trajectories the step rests on; it changes less as they grow.
    """

    directions: Tensor
    strengths: Tensor
    step: float
    length: float
    reach: float
    updates: int


def first_tuning(latent: Tensor) -> Tuning:
    return Tuning(
        directions=latent[:0],
        strengths=latent.new_zeros(0),
        step=_FIRST_STEP,
        length=_QUARTER_CYCLE,
        reach=1.0,
        updates=0,
    )


def probe_count(size: int, affordable: int) -> int:
    return min(affordable, _MOST_PROBES, 64 + _PROBES_PER_ENTRY * size, 2 * MOST_NUMBERS // size)


def with_new_mass(
    tuning: Tuning, evaluator: Evaluator, visited: Tensor, own_keys: Tensor, keys: Tensor
) -> Tuning:
    """The mass becomes the Gauss–Newton Hessian, averaged over the `visited` latents.

    Each of the `keys` costs a run, whose gradient for random residuals has that Hessian as its
    covariance. Unlike the chains' own covariance, this needs no chain to have mixed.
    """
    count, rows = len(evaluator.problem.observations), []
    places = torch.arange(len(keys), device=keys.device) * len(visited) // len(keys)
    for part, own in zip(places.split(_PROBE_BATCH), keys.split(_PROBE_BATCH), strict=True):
        noise = random.normal(own, count)
        found = likelihood_slope(
            evaluator, visited[part], own_keys[part], tentative=True, noise=noise
        )
        rows.append(found.gradient / math.sqrt(len(keys)))
    mass = Mass.of(torch.cat(rows), max(1, MOST_NUMBERS // visited.shape[1]))
    updates = tuning.updates // 2
    return replace(tuning, directions=mass.directions, strengths=mass.strengths, updates=updates)


def with_new_length(tuning: Tuning, visited: Tensor) -> Tuning:
    """A quarter cycle, stretched by how much wider than the mass expects the `visited` lie.

    The stretch is between the typical direction's and the widest's: suiting the widest alone would
    waste steps on all the others.
    """
    if not len(tuning.strengths):
        return replace(tuning, length=_QUARTER_CYCLE)
    spread = (visited @ tuning.directions.T).std(dim=0) * (1 + tuning.strengths).sqrt()
    stretch = float((spread.square().mean().sqrt() * spread.max()).sqrt())
    return replace(tuning, length=_QUARTER_CYCLE * max(1.0, stretch))


def with_new_step(tuning: Tuning, flight: Flight, blocked: Tensor, acceptance: float) -> Tuning:
    """Errors in the energy shorten the step. Walls, which no step avoids, shorten the `reach`."""
    chances = (-flight.error).exp().clamp_max(1).masked_fill(flight.diverged, 0)
    gain = 1.5 / (1 + tuning.updates) ** 0.5
    step = tuning.step * math.exp(gain * (float(chances.mean()) - acceptance))
    free = 1 - float((blocked & ~flight.diverged).double().mean())
    reach = tuning.reach * math.exp(gain * (free - _WANTED_FREE))
    return replace(
        tuning,
        step=min(max(step, _SMALLEST_STEP), 1.0),
        reach=min(max(reach, _SMALLEST_STEP), 1.0),
        updates=tuning.updates + 1,
    )


def plan(tuning: Tuning, keys: Tensor, most: int) -> tuple[Tensor, int]:
    """Each chain's step `(chain, 1)`, and the count of steps, which is at most `most`.

    Both are jittered, so that no trajectory keeps coming back to its start, and so that a chain
    in a narrow place sometimes has a step small enough to leave it.
    """
    chance = random.uniform(random.derive(keys, "jitter"), 2)
    length = min(tuning.length, most * tuning.step / 1.5) * tuning.reach
    length *= 0.5 + float(chance[0, 0])
    steps = min(most, math.ceil(length / tuning.step))
    return min(tuning.step, length / steps) * (0.7 + 0.6 * chance[:, 1:]), steps
