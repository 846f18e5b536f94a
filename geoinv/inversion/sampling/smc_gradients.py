"""SMC's moves where there are gradients: short Hamiltonian trajectories.

Temperatures take turns at two sites, each with its own step. One has a mass learnt from the
population, which suits a narrow posterior. The other has the prior's, which suits particles that
lie in different places.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.gradients import Slope, likelihood_slope, uses_keys, why_no_derivatives
from geoinv.inversion.sampling.hamiltonian import Mass, chosen, fly
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.inversion.sampling.smc_moves import select
from geoinv.inversion.sampling.smc_population import halves
from geoinv.inversion.sampling.smc_state import SMCState
from geoinv.roles.problem import Evaluator

_WANTED_ACCEPTANCE, _ADAPTATION_RATE = 0.7, 1.5
_LONGEST = 2.0  # Of a trajectory; a cycle is 2π.
_MEMORY = 0.7  # The share of a mass that is kept from one temperature to the next.
_MOST_DIRECTIONS, _MOST_NUMBERS = 256, 2**22


def gradients_serve(evaluator: Evaluator, particles: Particles) -> bool:
    """Not for whole facies, which change in jumps, nor with randomness beyond the latent."""
    prior = evaluator.problem.prior
    return not (
        prior.has_relaxed_decode
        or uses_keys(prior, particles["latent"][:2], particles["keys"][:2])
        or why_no_derivatives(evaluator.given, latent=True)
    )


def with_gradients(evaluator: Evaluator, particles: Particles) -> tuple[Particles, list[Mass]]:
    """With `predicted`, `fit` and its `gradient`; and each half's first mass."""
    found = likelihood_slope(evaluator, particles["latent"], particles["keys"])
    own = {name: found._asdict()[name] for name in ("predicted", "fit", "gradient")}
    return particles | own, [Mass.identity(found.gradient)] * 2


def _learnt(mass: Mass, gradients: Tensor) -> Mass:
    """Under a posterior, the covariance of the gradient is the mean curvature."""
    # A few particles in steep places would otherwise slow all the others.
    lengths = gradients.norm(dim=1, keepdim=True)
    gradients = gradients * (lengths.median() / lengths.clamp_min(1e-300)).clamp_max(1)
    new = math.sqrt((1 - _MEMORY) / len(gradients)) * (gradients - gradients.mean(0))
    old = (_MEMORY * mass.strengths[:, None]).sqrt() * mass.directions
    most = max(1, min(_MOST_DIRECTIONS, _MOST_NUMBERS // new.shape[1]))
    return Mass.of(torch.cat([old, new]), most)


def _flown(
    evaluator: Evaluator,
    particles: Particles,
    keys: Tensor,
    mass: Mass,
    size: float,
    moves: int,
    temperature: float,
) -> tuple[Particles, Tensor]:
    """After `moves` steps in all, and which trajectories were accepted."""

    def slope(latent: Tensor, rows: Tensor) -> Slope:
        return likelihood_slope(evaluator, latent, particles["keys"][rows], tentative=True)

    points, outcomes, most = dict(particles), [], math.ceil(_LONGEST / size)
    points["fields"] = points.pop("field")
    for made in range(0, moves, most):
        own = random.derive(keys, "trajectory", made)
        step = size * (0.5 + random.uniform(random.derive(own, "jitter"), 1))
        flight = fly(slope, points, own, mass, step, min(most, moves - made), temperature)
        outcomes.append(flight.accepted(own))
        points = chosen(outcomes[-1], flight.end, points)
    points["field"] = points.pop("fields")
    return points, torch.cat(outcomes)


def hamiltonian_moves(
    evaluator: Evaluator, state: SMCState, earlier: list[Mass], moves: int
) -> tuple[SMCState, float]:
    """From the `earlier` masses of the halves. Also gives the share of trajectories accepted."""
    particles, temperature = state.particles, state.temperatures[-1]
    keys, before = random.derive(state.keys, "move", state.step), evaluator.tally["runs"]
    # Without the learnt mass, a further draw in a narrow posterior would repeat the last.
    site = 1 if state.draws else state.step % 2
    sizes, parts = state.sizes.clone(), halves(keys)
    masses, moved, outcomes = [], [], []
    for rows, others, old in zip(parts, parts[::-1], earlier, strict=True):
        learnt = _learnt(old, temperature * particles["gradient"][others])
        mass, own = learnt if site else Mass.identity(learnt.directions), select(particles, rows)
        own, taken = _flown(
            evaluator, own, keys[rows], mass, float(sizes[site]), moves, temperature
        )
        masses.append(learnt)
        moved.append(own)
        outcomes.append(taken)
    acceptance, runs = float(torch.cat(outcomes).double().mean()), evaluator.tally["runs"] - before
    sizes[site] *= math.exp(_ADAPTATION_RATE * (acceptance - _WANTED_ACCEPTANCE))
    return replace(
        state,
        particles={name: torch.cat([own[name] for own in moved]) for name in particles},
        masses=masses,
        sizes=sizes.clamp(1e-8, 1),
        runs=state.runs + runs,
        step_runs=runs,
    ), acceptance
