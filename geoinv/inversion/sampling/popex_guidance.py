"""Draw the conditioning points of PoPEx, and estimate their probability under the prior.

Posterior population expansion steers each new model by fixing the facies in a few cells, where the
better models so far differ most from the prior. To undo that bias, the model's weight is
multiplied by the points' probability under the prior over their probability of being drawn.

A *map* holds each facies' probability in each active cell, `(cell, facies)`. A facies is given by
its *rank*, its index among the sorted facies codes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random

_PSEUDO_COUNT = 4  # A cell's plain frequency counts as much as so many counted pairs.
_VALUES_AT_ONCE = 2**21  # Limits the memory: models × points × draws in one batch.


class ConditioningPoints(NamedTuple):
    """The cells whose facies are fixed in each model.

    Attributes:
        cells: `(model, point)`, indices among the active cells; -1 where a model has fewer points.
        ranks: `(model, point)`, the facies there.
        log_chance: `(model,)`, the log probability of drawing those facies in those cells.
    """

    cells: Tensor
    ranks: Tensor
    log_chance: Tensor


def draw_points(
    keys: Tensor, posterior_map: Tensor, prior_map: Tensor, max_points: int
) -> ConditioningPoints:
    """Draw from 0 to `max_points` conditioning points for each of the random seeds `keys`.

    Cells are drawn in proportion to the Kullback–Leibler divergence of the posterior map from the
    prior map, and their facies from the posterior map.
    """
    divergence_terms = (posterior_map * (posterior_map / prior_map).log()).nan_to_num(0.0)
    cumulative = divergence_terms.sum(1).clamp_min(0).cumsum(0)
    levels = random.uniform(random.derive(keys, "cells"), max_points) * cumulative[-1]
    cells = torch.searchsorted(cumulative, levels).clamp_max(len(cumulative) - 1)

    uniform = random.uniform(random.derive(keys, "facies"), max_points)[..., None]
    ranks = (posterior_map[cells].cumsum(2)[..., :-1] < uniform).sum(2)

    point_counts = random.integers(random.derive(keys, "count"), 1) % (max_points + 1)
    beyond_count = torch.arange(max_points, device=keys.device) >= point_counts
    repeated = (cells[:, :, None] == cells[:, None]).tril(-1).any(2)
    maps_agree = cumulative[-1] == 0
    unused = beyond_count | repeated | maps_agree
    log_probabilities = posterior_map[cells, ranks].log().masked_fill(unused, 0)
    return ConditioningPoints(cells.masked_fill(unused, -1), ranks, log_probabilities.sum(1))


def log_prior(
    cells: Tensor, ranks: Tensor, prior_map: Tensor, prior_draws: Tensor, cell_positions: Tensor
) -> Tensor:
    """Return the log probability under the prior of each model's points, `(model,)`.

    The points are put in the order of their cells, and each is conditioned on the nearest one
    before it, by counting how often the two facies occur together in the prior draws.

    Args:
        cells, ranks: `(model, point)`, as in `ConditioningPoints`.
        prior_draws: `(draw, cell)`, the ranks in models that had no conditioning points.
        cell_positions: `(cell, 3)`, in cells.
    """
    draws_by_cell = prior_draws.T.contiguous()
    batch_size = max(1, _VALUES_AT_ONCE // (cells.shape[1] * len(prior_draws)))
    batches = zip(cells.split(batch_size), ranks.split(batch_size), strict=True)
    log_probabilities = []
    for batch_cells, batch_ranks in batches:
        sorted_cells, order = batch_cells.long().sort(dim=1)
        sorted_ranks = batch_ranks.gather(1, order)
        used = sorted_cells >= 0

        # These two are `(model, point, other point)`.
        is_earlier = (used[:, :, None] & used[:, None]).tril(-1)
        positions = cell_positions[sorted_cells]
        squared_distances = (positions[:, :, None] - positions[:, None]).square().sum(3).double()
        nearest = squared_distances.masked_fill(~is_earlier, torch.inf).argmin(2, keepdim=True)

        # `(model, point, draw)`: whether a draw has the facies of the point, and of its neighbour.
        matches = draws_by_cell[sorted_cells] == sorted_ranks[..., None]
        has_neighbour = is_earlier.any(2, keepdim=True)
        neighbour_matches = matches.gather(1, nearest.expand_as(matches)) & has_neighbour

        # Few counted pairs leave a point near its frequency in the prior map.
        frequencies = prior_map[sorted_cells, sorted_ranks.long()]
        pair_counts = (matches & neighbour_matches).sum(2) + _PSEUDO_COUNT * frequencies
        probabilities = pair_counts / (neighbour_matches.sum(2) + _PSEUDO_COUNT)
        log_probabilities.append(probabilities.log().masked_fill(~used, 0).sum(1))
    return torch.cat(log_probabilities)
