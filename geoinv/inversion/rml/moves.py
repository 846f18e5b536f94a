"""Other arrangements of facies to try, from whatever the prior can do."""

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.sampling.prior_moves import BlockMoves, CrankNicolson, Particles, PriorMoves
from geoinv.roles.prior import DeclaredPrior

_DEPTH_SCATTER, _ACCEPTANCE, _SLAB_ACCEPTANCE = 0.25, 0.2, 0.4
_LARGEST_BLOCK = 1 / 8  # Half of the grid's length.
_SMALLEST_BLOCK = 0.8  # In thicknesses of the bodies. Bending does what a smaller one would.


class BlocksAndSlabs(BlockMoves):
    """Some moves draw again all that lies beyond a plane; each side of the grid is such a site.

    A block cannot remove a channel that runs right through it, so without slabs the copies of a
    member would keep its far field.
    """

    def __init__(self, prior: DeclaredPrior, slab_share: float) -> None:
        super().__init__(prior)
        self._slab_share = slab_share
        self._axes = [axis for axis, count in enumerate(self._shape) if count > 1]
        self.tiled, self.sites = self.sites, self.sites + 2 * len(self._axes)

    def blocks(self, keys: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high, site = super().blocks(keys, sizes[: self.tiled])
        kind, which = random.uniform(random.derive(keys, "slab"), 2).T
        side = (which * 2 * len(self._axes)).long()
        scatter = (_DEPTH_SCATTER * random.normal(random.derive(keys, "depth"), 1)).exp()
        depth = (sizes[self.tiled + side, None] * scatter / self.size_of(1)).ceil().long()
        shape, axes = low.new_tensor(self._shape), torch.arange(3, device=keys.device)
        along, upper = axes == low.new_tensor(self._axes)[side // 2, None], side[:, None] % 2 == 1
        slab = kind < self._slab_share
        return (
            torch.where(slab[:, None], (shape - depth).clamp_min(0) * (along & upper), low),
            torch.where(slab[:, None], depth.minimum(shape).where(along & ~upper, shape), high),
            torch.where(slab, self.tiled + side, site),
        )


class Redraws:
    """For a prior that can only be sampled, a move is a fresh draw."""

    sites, smallest = 1, 1.0

    def __init__(self, prior: DeclaredPrior) -> None:
        self._prior = prior

    def start(self, keys: Tensor) -> Particles:
        return {"field": self._prior.sample(keys)}

    def propose(
        self, particles: Particles, keys: Tensor, sizes: Tensor
    ) -> tuple[Particles, Tensor]:
        return self.start(keys), torch.zeros_like(keys)


def moves_of(prior: DeclaredPrior, slab_share: float = 0.25) -> PriorMoves:
    if prior.resimulates_blocks:
        return BlocksAndSlabs(prior, slab_share)
    return CrankNicolson(prior) if prior.has_independent_latent else Redraws(prior)


def size_limits(moves: PriorMoves, thickness: float) -> tuple[float, float]:
    """The smallest and the largest that are worth a run, for bodies so many cells thick."""
    if not isinstance(moves, BlockMoves):
        return moves.smallest, 1.0
    return min(moves.size_of(_SMALLEST_BLOCK * thickness), _LARGEST_BLOCK), _LARGEST_BLOCK


def wanted_acceptance(moves: PriorMoves, like: Tensor) -> Tensor:
    """At each site. A slab should end short of what the data see."""
    wanted = torch.full_like(like, _ACCEPTANCE)
    if isinstance(moves, BlocksAndSlabs):
        wanted[moves.tiled :] = _SLAB_ACCEPTANCE
    return wanted
