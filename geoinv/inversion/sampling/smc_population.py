"""SMC's moves in a latent without gradients: steps that follow the population's spread."""

import torch
from torch import Tensor

from geoinv.inversion.sampling.prior_moves import CrankNicolson, Particles
from geoinv.roles.prior import DeclaredPrior

_PARTICLES_PER_AXIS = 2


def halves(values: Tensor) -> tuple[Tensor, ...]:
    """The rows of a population's two halves, each of which tunes the moves of the other.

    A move that was tuned on the particle that it moves would bias the result.
    """
    return torch.arange(len(values), device=values.device).tensor_split(2)


class PopulationMoves(CrankNicolson):
    """Crank–Nicolson with a step of its own along each axis, which keeps the prior just as well.

    At the first site the steps are equal. At the second they are in proportion to the spread of
    the other half of the population: along its principal axes if there are particles enough to
    tell those, or else along the latent's own.

    Args:
        latent: of the whole population, `(particle, latent)`.

    Attributes:
        half: `(particle,)`, 0 or 1, which the particles must carry under that name.
    """

    sites = 2

    def __init__(self, prior: DeclaredPrior, latent: Tensor) -> None:
        super().__init__(prior)
        first, second = halves(latent)
        self.half = (torch.cat([first, second]) >= len(first)).long()
        others = [latent[rows] - latent[rows].mean(0) for rows in (second, first)]
        self._axes: Tensor | None = None
        if len(second) >= _PARTICLES_PER_AXIS * latent.shape[1]:
            covariances = torch.stack([each.T @ each / len(each) for each in others])
            variances, self._axes = torch.linalg.eigh(covariances)
        else:
            variances = torch.stack([each.square().mean(0) for each in others])
        self._spreads = variances.clamp_min(0).sqrt()

    def _turned(self, latent: Tensor, half: Tensor, *, back: bool) -> Tensor:
        if self._axes is None:
            return latent
        first, second = latent @ (self._axes.mT if back else self._axes)
        return torch.where(half[:, None] == 0, first, second)

    def _stepped(self, particles: Particles, keys: Tensor, step: Tensor, site: Tensor) -> Tensor:
        half = particles["half"]
        steps = torch.where(site[:, None] == 0, step, (step * self._spreads[half]).clamp_max(1))
        along = {"latent": self._turned(particles["latent"], half, back=False)}
        return self._turned(super()._stepped(along, keys, steps, site), half, back=True)
