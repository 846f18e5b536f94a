"""The moves of sequential Monte Carlo where there are gradients: short Hamiltonian trajectories.

Each particle is a latent, the standard normal vector from which the prior builds a field. Its
likelihood is raised to a power, the temperature, which grows from step to step.

The steps take turns at two kinds of move, or *sites*, each with its own step size. Site 1 has a
mass matrix learnt from the population, which suits a narrow posterior. Site 0 has the prior's, the
identity, which suits particles that lie in different places. Each half of the population gets its
mass from the other half, since a move tuned on the particle that it moves would be biased.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.gradients import (
    LikelihoodGradient,
    has_randomness_beyond_latent,
    likelihood_gradient,
    why_no_derivatives,
)
from geoinv.inversion.sampling.hamiltonian import Mass, integrate_trajectory, where_accepted
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.inversion.sampling.smc_moves import select
from geoinv.inversion.sampling.smc_population import halves
from geoinv.inversion.sampling.smc_state import SMCState
from geoinv.roles.problem import Evaluator

_WANTED_ACCEPTANCE = 0.7
_ADAPTATION_RATE = 1.5  # The change in a log step size, per unit of acceptance beyond that.
_LONGEST_TRAJECTORY = 2.0  # In time; a cycle is 2π.
_MASS_MEMORY = 0.7  # The share of a mass that is kept from one temperature to the next.
_MAX_MASS_RANK = 256
_MAX_MASS_NUMBERS = 2**22  # Its rank times the latent's length.


def can_use_gradients(evaluator: Evaluator, particles: Particles) -> bool:
    """Return whether the particles can move by Hamiltonian trajectories.

    That needs derivatives. It is not done for whole facies, which change in jumps, nor for a prior
    with randomness beyond its latent.
    """
    prior = evaluator.problem.prior
    return not (
        prior.has_relaxed_decode
        or has_randomness_beyond_latent(prior, particles["latent"][:2], particles["keys"][:2])
        or why_no_derivatives(evaluator.given, latent=True)
    )


def with_gradients(evaluator: Evaluator, particles: Particles) -> tuple[Particles, list[Mass]]:
    """Run the particles, and add `predicted`, the log likelihood as `fit`, and its `gradient`.

    Also return the first mass of each half of the population, which is the identity.
    """
    likelihood = likelihood_gradient(evaluator, particles["latent"], particles["keys"])
    particles = particles | {
        "predicted": likelihood.predicted,
        "fit": likelihood.fit,
        "gradient": likelihood.gradient,
    }
    return particles, [Mass.identity(likelihood.gradient)] * 2


def _updated_mass(mass: Mass, gradients: Tensor) -> Mass:
    """Return the mass, blended with the covariance of `gradients` `(particle, latent)`.

    Under a posterior, the covariance of the gradient is the mean curvature.
    """
    # No gradient counts as longer than the median, or a few steep places would slow all particles.
    lengths = gradients.norm(dim=1, keepdim=True)
    gradients = gradients * (lengths.median() / lengths.clamp_min(1e-300)).clamp_max(1)
    new_rows = math.sqrt((1 - _MASS_MEMORY) / len(gradients)) * (gradients - gradients.mean(0))
    old_rows = (_MASS_MEMORY * mass.strengths[:, None]).sqrt() * mass.directions
    max_rank = max(1, min(_MAX_MASS_RANK, _MAX_MASS_NUMBERS // new_rows.shape[1]))
    return Mass.from_rows(torch.cat([old_rows, new_rows]), max_rank)


def _run_trajectories(
    evaluator: Evaluator,
    particles: Particles,
    keys: Tensor,
    mass: Mass,
    step_size: float,
    total_steps: int,
    temperature: float,
) -> tuple[Particles, Tensor]:
    """Move each particle by `total_steps` steps, in as few trajectories as their length allows.

    Return the moved particles, and whether each trajectory of each particle was accepted.
    """

    def gradient_at(latent: Tensor, rows: Tensor) -> LikelihoodGradient:
        return likelihood_gradient(evaluator, latent, particles["keys"][rows], tentative=True)

    points = dict(particles)
    points["fields"] = points.pop("field")  # As `LikelihoodGradient` names it.
    steps_per_trajectory = math.ceil(_LONGEST_TRAJECTORY / step_size)
    acceptances = []
    for steps_made in range(0, total_steps, steps_per_trajectory):
        trajectory_keys = random.derive(keys, "trajectory", steps_made)
        jitter = 0.5 + random.uniform(random.derive(trajectory_keys, "jitter"), 1)
        trajectory = integrate_trajectory(
            gradient_at,
            points,
            trajectory_keys,
            mass,
            step_size=step_size * jitter,
            step_count=min(steps_per_trajectory, total_steps - steps_made),
            power=temperature,
        )
        accepted = trajectory.accepted(trajectory_keys)
        acceptances.append(accepted)
        points = where_accepted(accepted, trajectory.end, points)
    points["field"] = points.pop("fields")
    return points, torch.cat(acceptances)


def hamiltonian_moves(
    evaluator: Evaluator, state: SMCState, old_masses: list[Mass], total_steps: int
) -> tuple[SMCState, float]:
    """Move all particles at the current temperature, and adapt the masses and the step size.

    Args:
        old_masses: of the two halves of the population, from the step before.
        total_steps: the steps that each particle takes, at one forward run each.

    Returns:
        The new state, and the share of the trajectories that were accepted.
    """
    particles = state.particles
    temperature = state.temperatures[-1]
    keys = random.derive(state.keys, "move", state.step)
    runs_before = evaluator.tally["runs"]
    # Without the learnt mass, a further draw in a narrow posterior would repeat the last.
    site = 1 if state.draws else state.step % 2
    step_sizes = state.sizes.clone()
    half_rows = halves(keys)
    masses, moved_halves, acceptances = [], [], []
    for rows, opposite_rows, old_mass in zip(half_rows, half_rows[::-1], old_masses, strict=True):
        learnt_mass = _updated_mass(old_mass, temperature * particles["gradient"][opposite_rows])
        moved, accepted = _run_trajectories(
            evaluator,
            select(particles, rows),
            keys[rows],
            mass=learnt_mass if site else Mass.identity(learnt_mass.directions),
            step_size=float(step_sizes[site]),
            total_steps=total_steps,
            temperature=temperature,
        )
        masses.append(learnt_mass)
        moved_halves.append(moved)
        acceptances.append(accepted)
    acceptance = float(torch.cat(acceptances).double().mean())
    runs = evaluator.tally["runs"] - runs_before
    step_sizes[site] *= math.exp(_ADAPTATION_RATE * (acceptance - _WANTED_ACCEPTANCE))
    state = replace(
        state,
        particles={name: torch.cat([half[name] for half in moved_halves]) for name in particles},
        masses=masses,
        sizes=step_sizes.clamp(1e-8, 1),
        runs=state.runs + runs,
        step_runs=runs,
    )
    return state, acceptance
