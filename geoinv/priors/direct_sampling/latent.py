"""Direct Sampling's latent: normal scores of pyramid values, after Lam et al. (2020).

Ensemble smoothers need a continuous vector to adjust, the latent. At the pyramid's coarsest level
even facies are blurred to continuous values. The latent is some of those values, each replaced by
the standard normal quantile of its rank.
"""

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.bank import lattice
from geoinv.priors.direct_sampling.simulator import PyramidSimulator

# The length of the table that maps values to ranks and back.
_QUANTILES = 2048
# Multiples of the inverse powers of these two ratios spread evenly over the unit interval.
_INVERSE_GOLDEN_RATIO = 0.618034
_PLASTIC_RATIO = 1.324717957244746


def _evenly_spread(cells: Tensor, fraction: float) -> Tensor:
    """Return the sorted row numbers of an evenly spread `fraction` of the `(cell, 3)` indices."""
    z, y, x = cells.unbind(1)
    # A low-discrepancy order leaves neither clusters nor gaps, whatever the fraction.
    priority = (z * _INVERSE_GOLDEN_RATIO + y / _PLASTIC_RATIO**2 + x / _PLASTIC_RATIO) % 1
    count = max(1, round(fraction * len(priority)))
    return priority.argsort(stable=True)[:count].sort().values


class PyramidLatent:
    """Converts between the primary variable's coarsest planes and their normal scores.

    A plane is a facies' blurred indicator, or a blurred continuous value. The latent has them at a
    fixed, evenly spread `fraction` of the coarsest cells. The transform uses the training image's
    distribution, so it needs no ensemble and is the same for every member.

    Attributes:
        planes: how many planes the primary variable has.
        shape: `(z, y, x)` of the coarsest level.
        axes: those along which that level has more than one cell.
        cells: the flat indices of the latent's cells in that level.
        positions: `(latent, 3)`, each entry's place from 0 to 1 along z, y and x.
        quantiles: `(plane, quantile)` of the training image's values at that level.
    """

    def __init__(self, simulator: PyramidSimulator, fraction: float) -> None:
        active = simulator.active[-1]
        image = simulator.images[0][-1].round()
        self.planes = image.shape[1]
        self.shape = tuple(active.shape)
        self.axes = tuple(axis for axis in (-3, -2, -1) if self.shape[axis] > 1)

        active_cells = lattice(self.shape, active.device)[active.flatten()].double()
        chosen = _evenly_spread(active_cells, fraction)
        self.cells = active.flatten().nonzero()[chosen, 0]
        centres = (active_cells[chosen] + 0.5) / active_cells.new_tensor(self.shape)
        self.positions = centres.repeat(self.planes, 1)

        keys = random.member_keys(0, 1, active.device)
        values = self._break_ties(image, keys.expand(len(image))).movedim(1, 0).flatten(1)
        sorted_values = values[:, ~values[0].isnan()].sort(dim=1).values
        probabilities = (torch.arange(_QUANTILES, device=active.device) + 0.5) / _QUANTILES
        ranks = (probabilities * sorted_values.shape[1]).long()
        self.quantiles = sorted_values[:, ranks].contiguous()

    def _break_ties(self, planes: Tensor, keys: Tensor) -> Tensor:
        """Add a fraction to whole values that ranks equal ones by surroundings, then by chance.

        Deep in the matrix every value is zero; this gives a lower score the deeper a cell lies.
        """
        surroundings = pyramid.blur(planes.nan_to_num(0.0).double(), self.axes, passes=8)
        noise = random.uniform(random.derive(keys, "ties"), planes[0].numel()).view_as(planes)
        return planes + surroundings / 128 + noise * 1e-9

    def encode(self, planes: Tensor, keys: Tensor) -> Tensor:
        """Return normal scores `(member, latent)` of coarsest planes `(member, plane, z, y, x)`."""
        values = self._break_ties(planes, keys).flatten(2)[..., self.cells]
        ranks = torch.searchsorted(self.quantiles, values.transpose(0, 1).flatten(1).contiguous())
        probabilities = (ranks.clamp_max(_QUANTILES - 1).double() + 0.5) / _QUANTILES
        scores = torch.special.ndtri(probabilities)
        return scores.unflatten(1, (len(keys), -1)).transpose(0, 1).flatten(1)

    def decode(self, latent: Tensor) -> Tensor:
        """Return the coarsest planes for normal scores. They are NaN outside the latent's cells."""
        ranks = (torch.special.ndtr(latent) * _QUANTILES).long().clamp(0, _QUANTILES - 1)
        quantiles = self.quantiles.expand(len(latent), -1, -1)
        values = quantiles.gather(2, ranks.unflatten(1, (self.planes, -1))).floor().float()
        planes = values.new_full((len(latent), self.planes, *self.shape), torch.nan)
        planes.flatten(2)[..., self.cells] = values
        return planes
