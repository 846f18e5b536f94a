"""Propose other arrangements of the facies, by whatever means the prior offers.

A move changes a field so that it is still a draw of the prior. It simulates a block again, or
takes a step in the prior's latent, or else draws a whole new field. Each move is made at one of
several sites, such as the tiles of the grid. Each site has a size between 0 and 1, which is tuned
toward a wanted rate of acceptance.
"""

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.sampling.prior_moves import BlockMoves, CrankNicolson, Particles, PriorMoves
from geoinv.roles.prior import DeclaredPrior

_DEPTH_SCATTER = 0.25  # The standard deviation of the logarithm of a slab's depth.
_WANTED_ACCEPTANCE = 0.2
_WANTED_SLAB_ACCEPTANCE = 0.4
_LARGEST_BLOCK = 1 / 8  # This size is half of the grid's length.
_SMALLEST_BLOCK = 0.8  # In thicknesses of the bodies. Bending does what a smaller one would.


class BlocksAndSlabs(BlockMoves):
    """Block moves, of which a `slab_share` simulate again all that lies beyond a plane.

    A block cannot remove a channel that runs right through it, so without slabs the copies of a
    member would keep its far field. The first `tile_sites` sites are for blocks, and after them
    each side of the grid is a site for slabs.
    """

    def __init__(self, prior: DeclaredPrior, slab_share: float) -> None:
        super().__init__(prior)
        self._slab_share = slab_share
        self._axes = [axis for axis, count in enumerate(self._shape) if count > 1]
        self.tile_sites = self.sites
        self.sites += 2 * len(self._axes)

    def blocks(self, keys: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each member's box as low and high corners `(member, 3)` in cells, and its site."""
        block_low, block_high, block_site = super().blocks(keys, sizes[: self.tile_sites])
        kind_draw, side_draw = random.uniform(random.derive(keys, "slab"), 2).T
        is_slab = kind_draw < self._slab_share

        # The sides are numbered in pairs: the lower and the upper end of each axis.
        side = (side_draw * 2 * len(self._axes)).long()
        slab_site = self.tile_sites + side
        slab_axis = block_low.new_tensor(self._axes)[side // 2, None]
        is_slab_axis = torch.arange(3, device=keys.device) == slab_axis
        is_upper_side = side[:, None] % 2 == 1

        scatter = (_DEPTH_SCATTER * random.normal(random.derive(keys, "depth"), 1)).exp()
        depth = (sizes[slab_site, None] * scatter / self.size_of(1)).ceil().long()
        shape = block_low.new_tensor(self._shape)
        slab_low = (shape - depth).clamp_min(0) * (is_slab_axis & is_upper_side)
        slab_high = depth.minimum(shape).where(is_slab_axis & ~is_upper_side, shape)
        return (
            torch.where(is_slab[:, None], slab_low, block_low),
            torch.where(is_slab[:, None], slab_high, block_high),
            torch.where(is_slab, slab_site, block_site),
        )


class Redraws:
    """The moves of a prior that can only be sampled: each is a fresh draw, of the whole size."""

    sites = 1
    smallest = 1.0

    def __init__(self, prior: DeclaredPrior) -> None:
        self._prior = prior

    def start(self, keys: Tensor) -> Particles:
        return {"field": self._prior.sample(keys)}

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        """Return fresh draws, and their site, which is always 0."""
        return self.start(keys), torch.zeros_like(keys)


def moves_of(prior: DeclaredPrior, slab_share: float = 0.25) -> PriorMoves:
    """Return the best kind of move that the prior allows."""
    if prior.resimulates_blocks:
        return BlocksAndSlabs(prior, slab_share)
    return CrankNicolson(prior) if prior.has_independent_latent else Redraws(prior)


def size_limits(moves: PriorMoves, thickness: float) -> tuple[float, float]:
    """Return the smallest and the largest size that are worth a run, for a `thickness` in cells."""
    if not isinstance(moves, BlockMoves):
        return moves.smallest, 1.0
    return min(moves.size_of(_SMALLEST_BLOCK * thickness), _LARGEST_BLOCK), _LARGEST_BLOCK


def wanted_acceptance(moves: PriorMoves, sizes: Tensor) -> Tensor:
    """Return the rate of acceptance to aim for at each site, in the shape of its `sizes`.

    A slab's is higher, because it should end short of what the data see.
    """
    wanted = torch.full_like(sizes, _WANTED_ACCEPTANCE)
    if isinstance(moves, BlocksAndSlabs):
        wanted[moves.tile_sites :] = _WANTED_SLAB_ACCEPTANCE
    return wanted
