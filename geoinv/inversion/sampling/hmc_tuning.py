"""Tune Hamiltonian Monte Carlo in its warm-up: the mass, the step and a trajectory's length.

The mass matrix should be the posterior's precision in the latent, the standard normal vector from
which the prior builds a field. Every direction then oscillates with a period of 2π, which sets the
unit of time here, and a quarter cycle gives an independent draw. A trajectory is *blocked* if it
ends by violating hard data or meets a failed forward run. No smaller step avoids that.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.gradients import likelihood_gradient
from geoinv.inversion.sampling.hamiltonian import HamiltonianTrajectory, Mass
from geoinv.roles.problem import Evaluator

MOST_NUMBERS = 2**24  # In a mass matrix or a trace: 128 MB.
# A probe is one forward run with a gradient, made to estimate the mass.
_MAX_PROBES = 1024
_PROBES_PER_ENTRY = 4  # Of the latent.
_PROBE_BATCH = 32
_QUARTER_CYCLE = math.pi / 2
_WANTED_UNBLOCKED_SHARE = 0.7  # Of the trajectories.
_FIRST_STEP = 0.25
_SMALLEST_STEP = 1e-6


@dataclass(frozen=True)
class Tuning:
    """The settings of the trajectories, which all chains share.

    Attributes:
        directions, strengths: the mass matrix is the identity, plus `strengths` `(rank,)` along
            orthonormal `directions` `(rank, latent)`.
        step: the time of one step.
        length: the mean time of a trajectory, if none were blocked.
        reach: the share of that length which hard data and failed runs allow.
        updates: how many trajectories the step rests on; it changes less as they grow.
    """

    directions: Tensor
    strengths: Tensor
    step: float
    length: float
    reach: float
    updates: int


def first_tuning(latent: Tensor) -> Tuning:
    """Return the tuning to start from, with an identity mass, for latents `(member, latent)`."""
    return Tuning(
        directions=latent[:0],
        strengths=latent.new_zeros(0),
        step=_FIRST_STEP,
        length=_QUARTER_CYCLE,
        reach=1.0,
        updates=0,
    )


def probe_count(latent_size: int, affordable: int) -> int:
    """Return how many forward runs to spend on one estimate of the mass."""
    useful = 64 + _PROBES_PER_ENTRY * latent_size
    fitting_in_memory = 2 * MOST_NUMBERS // latent_size
    return min(affordable, _MAX_PROBES, useful, fitting_in_memory)


def with_new_mass(
    tuning: Tuning, evaluator: Evaluator, visited: Tensor, decode_keys: Tensor, probe_keys: Tensor
) -> Tuning:
    """Return the tuning with the Gauss–Newton Hessian, averaged over `visited`, as its mass.

    Each probe is a run whose gradient for random residuals has that Hessian as its covariance.
    Unlike the chains' own covariance, this needs no chain to have mixed.

    Args:
        visited: latents that the chains have been at, `(point, latent)`.
        decode_keys: `(point,)`, the random seeds with which the prior decodes those.
        probe_keys: one random seed for each probe.
    """
    observation_count = len(evaluator.problem.observations)
    probes = len(probe_keys)
    point_of_probe = torch.arange(probes, device=probe_keys.device) * len(visited) // probes
    batches = zip(point_of_probe.split(_PROBE_BATCH), probe_keys.split(_PROBE_BATCH), strict=True)
    gradients = []
    for points, keys in batches:
        noise = random.normal(keys, observation_count)
        probe = likelihood_gradient(
            evaluator, visited[points], decode_keys[points], tentative=True, noise=noise
        )
        gradients.append(probe.gradient / math.sqrt(probes))
    mass = Mass.from_rows(torch.cat(gradients), max_rank=max(1, MOST_NUMBERS // visited.shape[1]))
    # A new mass calls for a new step, so the step is allowed to change faster again.
    updates = tuning.updates // 2
    return replace(tuning, directions=mass.directions, strengths=mass.strengths, updates=updates)


def with_new_length(tuning: Tuning, visited: Tensor) -> Tuning:
    """Return the tuning with a length that suits the spread of the `visited` latents.

    It is a quarter cycle, stretched by how much wider than the mass expects they lie. The stretch
    is between the typical direction's and the widest's: suiting the widest alone would waste steps
    on all the others.
    """
    if not len(tuning.strengths):
        return replace(tuning, length=_QUARTER_CYCLE)
    relative_widths = (visited @ tuning.directions.T).std(dim=0) * (1 + tuning.strengths).sqrt()
    typical_width = relative_widths.square().mean().sqrt()
    stretch = float((typical_width * relative_widths.max()).sqrt())
    return replace(tuning, length=_QUARTER_CYCLE * max(1.0, stretch))


def with_new_step(
    tuning: Tuning, trajectory: HamiltonianTrajectory, blocked: Tensor, wanted_acceptance: float
) -> Tuning:
    """Return the tuning, adapted to one more trajectory of every chain.

    Errors in the energy shorten the `step`. Chains that were `blocked` shorten the `reach`.
    """
    acceptances = (-trajectory.energy_error).exp().clamp_max(1).masked_fill(trajectory.diverged, 0)
    rate = 1.5 / (1 + tuning.updates) ** 0.5
    step = tuning.step * math.exp(rate * (float(acceptances.mean()) - wanted_acceptance))
    unblocked_share = 1 - float((blocked & ~trajectory.diverged).double().mean())
    reach = tuning.reach * math.exp(rate * (unblocked_share - _WANTED_UNBLOCKED_SHARE))
    return replace(
        tuning,
        step=min(max(step, _SMALLEST_STEP), 1.0),
        reach=min(max(reach, _SMALLEST_STEP), 1.0),
        updates=tuning.updates + 1,
    )


def plan_trajectory(tuning: Tuning, keys: Tensor, max_steps: int) -> tuple[Tensor, int]:
    """Return each chain's step size `(chain, 1)`, and the number of steps that all will take.

    Both are jittered, so that no trajectory keeps coming back to its start, and so that a chain
    in a narrow place sometimes has a step small enough to leave it.
    """
    uniform = random.uniform(random.derive(keys, "jitter"), 2)
    # The jitter may stretch the length by 1.5, and `max_steps` has to cover that.
    length = min(tuning.length, max_steps * tuning.step / 1.5) * tuning.reach
    length *= 0.5 + float(uniform[0, 0])
    step_count = min(max_steps, math.ceil(length / tuning.step))
    step_sizes = min(tuning.step, length / step_count) * (0.7 + 0.6 * uniform[:, 1:])
    return step_sizes, step_count
