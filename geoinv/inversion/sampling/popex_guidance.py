"""PoPEx's conditioning points: drawing them, and their probability under the prior.

Maps are `(cell, facies)`. Points are `(model, point)`, with cell -1 where a model has fewer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random

_DRAWS_OF_DOUBT = 4
_VALUES_AT_ONCE = 2**21


class Points(NamedTuple):
    cells: Tensor
    ranks: Tensor
    log_chance: Tensor


def draw_points(keys: Tensor, posterior: Tensor, prior: Tensor, most: int) -> Points:
    """Up to `most` cells, by divergence; their facies; and the log probability of those."""
    divergence = (posterior * (posterior / prior).log()).nan_to_num(0.0).sum(1).clamp_min(0)
    below = divergence.cumsum(0)
    places = random.uniform(random.derive(keys, "cells"), most) * below[-1]
    cells = torch.searchsorted(below, places).clamp_max(len(below) - 1)
    chance = random.uniform(random.derive(keys, "facies"), most)[..., None]
    ranks = (posterior[cells].cumsum(2)[..., :-1] < chance).sum(2)
    count = random.integers(random.derive(keys, "count"), 1) % (most + 1)
    repeated = (cells[:, :, None] == cells[:, None]).tril(-1).any(2)
    unused = (torch.arange(most, device=keys.device) >= count) | repeated | (below[-1] == 0)
    chances = posterior[cells, ranks].log().masked_fill(unused, 0)
    return Points(cells.masked_fill(unused, -1), ranks, chances.sum(1))


def log_prior(cells: Tensor, ranks: Tensor, prior: Tensor, draws: Tensor, places: Tensor) -> Tensor:
    """Of each model's points, each given the nearest one before it.

    Args:
        draws: `(draw, cell)` facies of prior models, from which pairs are counted.
        places: `(cell, 3)` in cells.
    """
    by_cell, parts = draws.T.contiguous(), []
    size = max(1, _VALUES_AT_ONCE // (cells.shape[1] * len(draws)))
    for unsorted, facies in zip(cells.split(size), ranks.split(size), strict=True):
        own, order = unsorted.long().sort(dim=1)
        facies, used = facies.gather(1, order), own >= 0
        earlier = (used[:, :, None] & used[:, None]).tril(-1)
        distances = (places[own][:, :, None] - places[own][:, None]).square().sum(3)
        nearest = distances.double().masked_fill(~earlier, torch.inf).argmin(2, keepdim=True)
        matches = by_cell[own] == facies[..., None]
        given = matches.gather(1, nearest.expand_as(matches)) & earlier.any(2, keepdim=True)
        # Few counted pairs leave a point near its own frequency.
        counted = (matches & given).sum(2) + _DRAWS_OF_DOUBT * prior[own, facies.long()]
        chances = counted / (given.sum(2) + _DRAWS_OF_DOUBT)
        parts.append(chances.log().masked_fill(~used, 0).sum(1))
    return torch.cat(parts)
