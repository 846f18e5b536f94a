"""Normal scores of pyramid values: the latent of Lam et al. (2020)."""

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.bank import lattice
from geoinv.priors.direct_sampling.simulator import PyramidSimulator

_QUANTILES = 2048
_PLASTIC = 1.324717957244746


class PyramidLatent:
    """The primary variable's planes at a fixed, evenly spread share of the coarsest cells.

    The transform uses the training image's distribution, so it needs no ensemble and is the same
    for every member.
    """

    def __init__(self, simulator: PyramidSimulator, fraction: float) -> None:
        active, image = simulator.active[-1], simulator.images[0][-1].round()
        self.planes, self.shape = image.shape[1], tuple(active.shape)
        self.axes = tuple(axis for axis in (-3, -2, -1) if self.shape[axis] > 1)
        index = lattice(self.shape, active.device)[active.flatten()].double()
        # A low-discrepancy order leaves neither clusters nor gaps, whatever the fraction.
        order = (index[:, 0] * 0.618034 + index[:, 1] / _PLASTIC**2 + index[:, 2] / _PLASTIC) % 1
        kept = order.argsort(stable=True)[: max(1, round(fraction * len(order)))].sort().values
        self.cells = active.flatten().nonzero()[kept, 0]
        self.positions = ((index[kept] + 0.5) / index.new_tensor(self.shape)).repeat(self.planes, 1)

        keys = random.member_keys(0, 1, active.device)
        ranked = self._untied(image, keys.expand(len(image))).movedim(1, 0).flatten(1)
        ranked = ranked[:, ~ranked[0].isnan()].sort(dim=1).values
        middles = (torch.arange(_QUANTILES, device=active.device) + 0.5) / _QUANTILES
        self.quantiles = ranked[:, (middles * ranked.shape[1]).long()].contiguous()

    def _untied(self, planes: Tensor, keys: Tensor) -> Tensor:
        """Values plus a fraction that ranks equal ones by their surroundings, then by chance.

        Deep in the matrix every value is zero; this gives a lower score the deeper a cell lies.
        """
        around = pyramid.blur(planes.nan_to_num(0.0).double(), self.axes, passes=8)
        chance = random.uniform(random.derive(keys, "ties"), planes[0].numel()).view_as(planes)
        return planes + around / 128 + chance * 1e-9

    def encode(self, planes: Tensor, keys: Tensor) -> Tensor:
        """Coarsest planes `(member, plane, z, y, x)` to normal scores `(member, latent)`."""
        values = self._untied(planes, keys).flatten(2)[..., self.cells]
        rank = torch.searchsorted(self.quantiles, values.transpose(0, 1).flatten(1).contiguous())
        share = (rank.clamp_max(_QUANTILES - 1).double() + 0.5) / _QUANTILES
        return torch.special.ndtri(share).unflatten(1, (len(keys), -1)).transpose(0, 1).flatten(1)

    def decode(self, latent: Tensor) -> Tensor:
        """Normal scores to coarsest planes that are NaN outside the latent's cells."""
        rank = (torch.special.ndtr(latent) * _QUANTILES).long().clamp(0, _QUANTILES - 1)
        table = self.quantiles.expand(len(latent), -1, -1)
        values = table.gather(2, rank.unflatten(1, (self.planes, -1))).floor().float()
        planes = values.new_full((len(latent), self.planes, *self.shape), torch.nan)
        planes.flatten(2)[..., self.cells] = values
        return planes
