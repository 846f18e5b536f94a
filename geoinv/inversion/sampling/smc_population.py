"""The moves of sequential Monte Carlo without gradients: steps that follow the particles' spread.

Each particle is a latent `z`, the standard normal vector from which the prior builds a field. A
preconditioned Crank–Nicolson move proposes `√(1 − β²) z + β ξ` with standard normal `ξ`, which
leaves the prior unchanged for any step β up to 1. Where the data have narrowed the population
along an axis, β has to be small along it, and can stay large along the others.
"""

import torch
from torch import Tensor

from geoinv.inversion.sampling.prior_moves import CrankNicolson, Particles
from geoinv.roles.prior import DeclaredPrior

_PARTICLES_PER_AXIS = 2  # What half a population needs to estimate principal axes.


def halves(values: Tensor) -> tuple[Tensor, ...]:
    """Return the row indices of a population's two halves, each of which tunes the other's moves.

    A move that was tuned on the particle that it moves would bias the result.
    """
    return torch.arange(len(values), device=values.device).tensor_split(2)


class PopulationMoves(CrankNicolson):
    """Crank–Nicolson with a separate step along each axis, which keeps the prior just as well.

    There are two kinds of move, or sites. At site 0 the steps are equal. At site 1 they are in
    proportion to the spread of the other half of the population: along its principal axes if there
    are particles enough to tell those, or else along the latent's coordinates.

    Args:
        latent: of the whole population, `(particle, latent)`.

    Attributes:
        half: `(particle,)`, 0 or 1, which the particles must carry under that name.
    """

    sites = 2

    def __init__(self, prior: DeclaredPrior, latent: Tensor) -> None:
        super().__init__(prior)
        first_rows, second_rows = halves(latent)
        self.half = (torch.cat([first_rows, second_rows]) >= len(first_rows)).long()
        # In reverse order, so that each half's index finds the statistics of the other half.
        anomalies = [latent[rows] - latent[rows].mean(0) for rows in (second_rows, first_rows)]
        self._principal_axes: Tensor | None = None  # `(half, latent, axis)`.
        if len(second_rows) >= _PARTICLES_PER_AXIS * latent.shape[1]:
            covariances = torch.stack([half.T @ half / len(half) for half in anomalies])
            variances, self._principal_axes = torch.linalg.eigh(covariances)
        else:
            variances = torch.stack([half.square().mean(0) for half in anomalies])
        self._stds = variances.clamp_min(0).sqrt()  # `(half, axis)`.

    def _rotate(self, latent: Tensor, half: Tensor, *, back: bool) -> Tensor:
        """Rotate latents onto the principal axes that their half uses, or `back` from them."""
        if self._principal_axes is None:
            return latent
        rotations = self._principal_axes.mT if back else self._principal_axes
        for_first_half, for_second_half = latent @ rotations
        return torch.where(half[:, None] == 0, for_first_half, for_second_half)

    def _propose_latent(
        self, particles: Particles, keys: Tensor, step: Tensor, site: Tensor
    ) -> Tensor:
        """Return proposed latents, with each `step` `(particle, 1)` scaled by axis at site 1."""
        half = particles["half"]
        axis_steps = torch.where(site[:, None] == 0, step, (step * self._stds[half]).clamp_max(1))
        rotated = {"latent": self._rotate(particles["latent"], half, back=False)}
        proposal = super()._propose_latent(rotated, keys, axis_steps, site)
        return self._rotate(proposal, half, back=True)
