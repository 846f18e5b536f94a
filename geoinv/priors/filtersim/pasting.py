"""The simulation of one grid level. Every member visits its own tiles in its own order."""

from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.priors.direct_sampling.bank import lattice
from geoinv.priors.filtersim.patterns import Patterns, as_planes

UNKNOWN, PASTED, FROZEN, HARD = range(4)
_WEIGHTS = (0.0, 0.2, 0.3, 0.5)
_CLASSES_TRIED, _PATTERNS_TRIED, _PLACE_COST, _CLASS_NOISE = 4, 8, 10.0, 0.01


@dataclass
class Paster:
    """
    Attributes:
        offsets: `(offset, 3)` of the template; `patch` is the inner part's size.
        target: the facies' shares or the mean value, toward which the `servo` pulls.
    """

    patterns: Patterns
    categories: int
    offsets: Tensor
    patch: tuple[int, ...]
    target: Tensor
    servo: float

    def __post_init__(self) -> None:
        self._inner = (self.offsets.abs() <= self.offsets.new_tensor(self.patch) // 2).all(1)
        self._inner_offsets = self._inner.nonzero()[:, 0]
        self._status_weights = self.patterns.values.new_tensor(_WEIGHTS)
        self._squares = self.patterns.prototypes.square().sum(1)
        self._shares = self.patterns.prototypes[..., self._inner].mean(2)

    def _weights(self, status: Tensor) -> Tensor:
        """Hard, frozen and merely pasted cells each share a fixed weight."""
        counts = (
            torch.zeros_like(status[:, :1])
            .repeat(1, 4)
            .scatter_add_(1, status, torch.ones_like(status))
        )
        return (self._status_weights / counts.clamp_min(1)).gather(1, status)

    @staticmethod
    def _strayed(places: Tensor, place: Tensor) -> Tensor:
        return _PLACE_COST * (places - place).square().sum(-1)

    def _drawn(
        self, keys: Tensor, event: Tensor, weights: Tensor, place: Tensor, pull: Tensor
    ) -> Tensor:
        """The best of a few patterns from the nearest classes, `(member, offset)`.

        `pull` `(member, plane)` is the servo's cost of each facies, or of a high value.
        """
        own, count = self.patterns, len(self.patterns.sizes)
        tried = min(_CLASSES_TRIED, count)
        chance = random.uniform(keys, count + tried * _PATTERNS_TRIED)
        # Gumbel noise draws classes by their size wherever the data leave the choice open.
        costs = _CLASS_NOISE * ((-chance[:, :count].log()).float().log() - own.sizes.log())
        planes = (as_planes(event, self.categories) * weights[:, None]).flatten(1)
        costs += weights @ self._squares.T / 2 - planes @ own.prototypes.flatten(1).T
        costs += pull @ self._shares.T + self._strayed(own.class_places, place)
        classes = costs.topk(tried, largest=False).indices.repeat_interleave(_PATTERNS_TRIED, 1)
        drawn = own.starts[classes] + (chance[:, count:] * own.sizes[classes]).long()
        candidates = own.values[drawn]
        gaps = candidates - event[:, None]
        gaps = gaps.abs_().clamp_max_(1) if self.categories else gaps.square_() / 2
        shares = as_planes(candidates[..., self._inner_offsets], self.categories).mean(3)
        costs = (gaps @ weights[..., None] + shares @ pull[..., None])[..., 0]
        best = (costs + self._strayed(own.places[drawn], place)).argmin(1, keepdim=True)
        return own.values[drawn.gather(1, best)[:, 0]]

    def _path(self, keys: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The centres of the tiles, `(member, tile, 3)`; some lie just off the grid."""
        patch = self.offsets.new_tensor(self.patch)
        counts = [(n + 2 * p - 2) // p for n, p in zip(shape, self.patch, strict=True)]
        tiles = lattice(tuple(counts), keys.device) * patch + patch // 2
        shifts = random.integers(random.derive(keys, "shift"), 3) % patch
        return tiles[random.permutation(random.derive(keys, "path"), len(tiles))] - shifts[:, None]

    def simulate(self, keys: Tensor, values: Tensor, status: Tensor, pace: Tensor) -> Tensor:
        """Fill `values` `(member, z, y, x)`. `pace` is a cell's step in the patterns' places."""
        shape, reach = values.shape[1:], self.offsets.amax(0).tolist()
        margins = [r + 2 * p - 2 for r, p in zip(reach, self.patch, strict=True)]
        padding = [m for margin in reversed(margins) for m in (margin, margin)]
        inside, values, status = (
            torch.nn.functional.pad(each, padding)
            for each in (torch.ones_like(status[0]), values, status)
        )
        padded, steps = inside.shape, self.offsets.new_tensor(inside.stride())
        inside, values, status = inside.flatten().bool(), values.flatten(1), status.flatten(1)
        centres, offsets = self._path(keys, shape), (self.offsets * steps).sum(1)
        places = pace * centres.clamp_min(0).minimum(centres.new_tensor(shape) - 1)
        centres = ((centres + centres.new_tensor(margins)) * steps).sum(2)
        excess = values.new_zeros(len(keys), len(self.target))
        # The head start keeps the first few tiles from being corrected at once.
        placed = values.new_full((len(keys), 1), 0.1 * shape.numel())
        for visit in range(centres.shape[1]):
            cells, key = centres[:, visit, None] + offsets, random.derive(keys, "visit", visit)
            event, known = values.gather(1, cells), status.gather(1, cells)
            pull = self.servo * excess / placed
            pattern = self._drawn(key, event, self._weights(known), places[:, visit, None], pull)
            free = (known < FROZEN) & inside[cells]
            values.scatter_(1, cells, torch.where(free, pattern, event))
            status.scatter_(1, cells, torch.where(free, PASTED + self._inner, known))
            frozen = (free & self._inner)[:, None]
            excess += ((as_planes(pattern, self.categories) - self.target[:, None]) * frozen).sum(2)
            placed = placed + frozen.sum(2)
        return values.unflatten(1, padded)[
            :, *(slice(m, m + n) for m, n in zip(margins, shape, strict=True))
        ]
