"""Proposals that keep the prior, so that the likelihood ratio alone accepts them.

A move is made at one of several sites, and each site has its own size, between 0 and 1.
"""

import math
from typing import Protocol

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, PairingError
from geoinv.roles.prior import DeclaredPrior

Particles = dict[str, Tensor]
"""`field` and whatever else the prior needs to move it, with the members first."""

_SITES, _NARROWEST_BLOCK = 64, 3
_SIZE_SCATTER, _ASPECT_SCATTER = 0.5, 0.3  # Standard deviations of their logarithms.
_FOCUS = 1 / 64, 1 / 8  # The sizes between which a site is visited more, the smaller they are.


def samples_relaxed(prior: DeclaredPrior) -> bool:
    """Whether a sampler without gradients goes by `decode_relaxed`."""
    return prior.has_relaxed_decode and not prior.relaxed_for_gradients


class PriorMoves(Protocol):
    sites: int
    smallest: float

    def start(self, keys: Tensor) -> Particles: ...

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        """The proposals, and the site `(member,)` of each."""


class BlockMoves:
    """Sites tile the grid. At size 1 a block is the whole grid, which is a fresh draw."""

    def __init__(self, prior: DeclaredPrior) -> None:
        if prior.grid is None:
            raise InputError(f"{prior.class_name} re-simulates blocks, so it needs a grid.")
        self._prior, self._shape = prior, prior.grid.shape
        across = round(_SITES ** (1 / max(1, sum(n > 1 for n in self._shape))))
        self._tiles = tuple(max(1, min(across, n // 4)) for n in self._shape)
        self.sites = math.prod(self._tiles)
        self._widest = 4 * max(self._shape)
        self.smallest = self.size_of(_NARROWEST_BLOCK)

    def size_of(self, cells: float) -> float:
        """The size at which a block is about so many cells wide."""
        return cells / self._widest

    def start(self, keys: Tensor) -> Particles:
        return self._prior.sample_state(keys)

    def blocks(self, keys: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their low and high corners, `(member, 3)` in cells, and their sites."""
        shape, tiles = sizes.new_tensor(self._shape), sizes.new_tensor(self._tiles)
        chance = random.uniform(random.derive(keys, "place"), 4)
        # Where blocks must be small, more of them are needed to renew every cell.
        below = (sizes.clamp(*_FOCUS) ** -2).cumsum(0)
        site = torch.searchsorted(below / below[-1], chance[:, 3].contiguous())
        tile = torch.stack(torch.unravel_index(site, self._tiles), dim=1)
        centre = (tile + chance[:, :3]) / tiles * shape
        scatter = random.normal(random.derive(keys, "size"), 4)
        scale = (_SIZE_SCATTER * scatter[:, 3:] + _ASPECT_SCATTER * scatter[:, :3]).exp()
        half = (sizes[site, None] * scale * self._widest / 2).clamp_min(0.5)
        low = (centre - half).round().clamp_min(0).minimum(shape - 1)
        high = (centre + half).round().minimum(shape).maximum(low + 1)
        return low.long(), high.long(), site

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        low, high, site = self.blocks(keys, sizes)
        return self._prior.resimulate(particles, keys, low, high), site


class CrankNicolson:
    """Preconditioned Crank–Nicolson on a standard normal latent; the size is its step."""

    sites, smallest = 1, 1e-8

    def __init__(self, prior: DeclaredPrior) -> None:
        self._prior = prior

    def _violations(self, latent: Tensor) -> Tensor:
        if samples_relaxed(self._prior):
            return self._prior.decode_relaxed(latent)[1]
        return torch.zeros_like(latent[:, 0], dtype=torch.long)

    def start(self, keys: Tensor) -> Particles:
        latent = self._prior.sample_latent(keys).double()
        field = self._prior.decode(latent, keys)
        return {"field": field, "latent": latent, "keys": keys, "allowed": self._violations(latent)}

    def _stepped(self, particles: Particles, keys: Tensor, step: Tensor, site: Tensor) -> Tensor:
        noise = random.normal(random.derive(keys, "noise"), particles["latent"].shape[1])
        return (1 - step**2).sqrt() * particles["latent"] + step * noise

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        scatter = random.normal(random.derive(keys, "size"), 1)
        site = random.integers(random.derive(keys, "site"), 1)[:, 0] % len(sizes)
        step = (sizes[site, None] * (_SIZE_SCATTER * scatter).exp()).clamp_max(1)
        latent = self._stepped(particles, keys, step, site)
        # Any randomness beyond the latent is redrawn as often as the step renews the latent.
        renewed = random.uniform(random.derive(keys, "renew"), 1) < step**2
        own_keys = torch.where(renewed[:, 0], keys, particles["keys"])
        # Hard data truncate the prior.
        rows = (self._violations(latent) <= particles["allowed"]).nonzero()[:, 0]
        moved = dict(particles)
        if len(rows):
            changes = {"latent": latent[rows], "keys": own_keys[rows]}
            changes["field"] = self._prior.decode(latent[rows], own_keys[rows])
            moved |= {name: particles[name].index_copy(0, rows, v) for name, v in changes.items()}
        return moved, site


def prior_moves(prior: DeclaredPrior) -> PriorMoves:
    if prior.resimulates_blocks:
        return BlockMoves(prior)
    if prior.has_independent_latent:
        return CrankNicolson(prior)
    raise PairingError(
        f"SMC needs a prior that re-simulates blocks or has an independent standard normal "
        f"latent, and {prior.class_name} has neither. Use prior=ds or prior=gan."
    )
