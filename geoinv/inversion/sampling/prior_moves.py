"""Markov chain proposals that leave the prior unchanged, so the likelihood ratio alone judges them.

A prior that can simulate part of a field again is moved block by block. A prior that builds its
field from a standard normal vector, the *latent*, is moved by preconditioned Crank–Nicolson.

A move is of one of several kinds, called *sites*; for blocks these are regions of the grid. Each
site has a *size* between 0 and 1, which the sampler tunes: near 0 a move changes little, and at 1
it is about a fresh draw. `keys` are random seeds, one int64 for each member.
"""

import math
from typing import Protocol

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, PairingError
from geoinv.roles.prior import DeclaredPrior

Particles = dict[str, Tensor]
"""A population of models: `field` and whatever the prior needs to move it, members first."""

_TILES = 64  # About how many regions the grid is divided into.
_NARROWEST_BLOCK = 3  # In cells.
_LOG_SIZE_STD = 0.5  # Of the random factor on a move's size.
_LOG_ASPECT_STD = 0.3  # Of the further factor on each side of a block.
_FOCUS_SIZES = 1 / 64, 1 / 8  # Between these sizes, the smaller a site's, the more it is visited.


def samples_relaxed(prior: DeclaredPrior) -> bool:
    """Return whether a sampler without gradients uses `decode_relaxed`, the soft-edged facies."""
    return prior.has_relaxed_decode and not prior.relaxed_for_gradients


class PriorMoves(Protocol):
    """A way to draw models from a prior, and to propose changes that leave the prior unchanged.

    Attributes:
        sites: the number of kinds of move, each with its own size.
        smallest: the least size that is worth proposing.
    """

    sites: int
    smallest: float

    def start(self, keys: Tensor) -> Particles:
        """Draw one model from the prior for each key."""

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        """Return one proposal for each particle, and its site `(member,)`. `sizes` is `(site,)`."""


class BlockMoves:
    """Moves that simulate a random block of cells again, conditioned on the rest of the field.

    The sites are tiles of the grid, and a block is centred in one. At size 1 a block is the whole
    grid, which is a fresh draw.
    """

    def __init__(self, prior: DeclaredPrior) -> None:
        if prior.grid is None:
            raise InputError(f"{prior.class_name} re-simulates blocks, so it needs a grid.")
        self._prior = prior
        self._shape = prior.grid.shape
        dimensions = max(1, sum(cells > 1 for cells in self._shape))
        tiles_per_axis = round(_TILES ** (1 / dimensions))
        self._tile_counts = tuple(max(1, min(tiles_per_axis, cells // 4)) for cells in self._shape)
        self.sites = math.prod(self._tile_counts)
        self._full_width = 4 * max(self._shape)  # In cells, of a block of size 1.
        self.smallest = self.size_of(_NARROWEST_BLOCK)

    def size_of(self, cells: float) -> float:
        """Return the size at which a block is about so many cells wide."""
        return cells / self._full_width

    def start(self, keys: Tensor) -> Particles:
        return self._prior.sample_state(keys)

    def blocks(self, keys: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Draw one block for each key, and return the low corners, high corners and sites.

        Corners are cell indices `(member, 3)` in `(z, y, x)`, and the high one is exclusive.
        """
        shape = sizes.new_tensor(self._shape)
        tile_counts = sizes.new_tensor(self._tile_counts)
        # Three numbers place the centre in its tile, and the fourth picks the tile.
        uniform = random.uniform(random.derive(keys, "place"), 4)
        # Where blocks must be small, more of them are needed to renew every cell.
        cumulative = (sizes.clamp(*_FOCUS_SIZES) ** -2).cumsum(0)
        site = torch.searchsorted(cumulative / cumulative[-1], uniform[:, 3].contiguous())
        tile = torch.stack(torch.unravel_index(site, self._tile_counts), dim=1)
        centre = (tile + uniform[:, :3]) / tile_counts * shape

        normal = random.normal(random.derive(keys, "size"), 4)
        side_factors = (_LOG_SIZE_STD * normal[:, 3:] + _LOG_ASPECT_STD * normal[:, :3]).exp()
        half_widths = (sizes[site, None] * side_factors * self._full_width / 2).clamp_min(0.5)
        low = (centre - half_widths).round().clamp_min(0).minimum(shape - 1)
        high = (centre + half_widths).round().minimum(shape).maximum(low + 1)
        return low.long(), high.long(), site

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        """Return the particles with one block of each simulated again, and the blocks' sites."""
        low, high, site = self.blocks(keys, sizes)
        return self._prior.resimulate(particles, keys, low, high), site


class CrankNicolson:
    """Preconditioned Crank–Nicolson moves of a standard normal latent `z`.

    The proposal is `√(1 − β²) z + β ξ` with standard normal `ξ`, and the size is the step β.
    """

    sites = 1
    smallest = 1e-8

    def __init__(self, prior: DeclaredPrior) -> None:
        self._prior = prior

    def _violations(self, latent: Tensor) -> Tensor:
        """Return how many hard data each latent's field violates, `(member,)`."""
        if samples_relaxed(self._prior):
            return self._prior.decode_relaxed(latent)[1]
        return torch.zeros_like(latent[:, 0], dtype=torch.long)

    def start(self, keys: Tensor) -> Particles:
        """Draw from the prior. No particle is `allowed` more violations than it starts with."""
        latent = self._prior.sample_latent(keys).double()
        field = self._prior.decode(latent, keys)
        return {"field": field, "latent": latent, "keys": keys, "allowed": self._violations(latent)}

    def _propose_latent(
        self, particles: Particles, keys: Tensor, step: Tensor, site: Tensor
    ) -> Tensor:
        """Return proposed latents `(member, latent)`. A subclass may vary the step by `site`."""
        noise = random.normal(random.derive(keys, "noise"), particles["latent"].shape[1])
        return (1 - step**2).sqrt() * particles["latent"] + step * noise

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        """Return a proposal for each particle, and its site.

        A particle whose proposal would violate too many hard data is returned as it was.
        """
        normal = random.normal(random.derive(keys, "size"), 1)
        site = random.integers(random.derive(keys, "site"), 1)[:, 0] % len(sizes)
        step = (sizes[site, None] * (_LOG_SIZE_STD * normal).exp()).clamp_max(1)
        latent = self._propose_latent(particles, keys, step, site)
        # Any randomness beyond the latent is redrawn as often as the step renews the latent.
        redrawn = random.uniform(random.derive(keys, "renew"), 1) < step**2
        decode_keys = torch.where(redrawn[:, 0], keys, particles["keys"])
        # Hard data truncate the prior.
        rows = (self._violations(latent) <= particles["allowed"]).nonzero()[:, 0]
        proposals = dict(particles)
        if len(rows):
            changes = {
                "latent": latent[rows],
                "keys": decode_keys[rows],
                "field": self._prior.decode(latent[rows], decode_keys[rows]),
            }
            for name, values in changes.items():
                proposals[name] = particles[name].index_copy(0, rows, values)
        return proposals, site


def prior_moves(prior: DeclaredPrior) -> PriorMoves:
    """Return the moves that suit a prior, or raise a `PairingError` if it offers none."""
    if prior.resimulates_blocks:
        return BlockMoves(prior)
    if prior.has_independent_latent:
        return CrankNicolson(prior)
    raise PairingError(
        f"SMC needs a prior that re-simulates blocks or has an independent standard normal "
        f"latent, and {prior.class_name} has neither. Use prior=ds or prior=gan."
    )
