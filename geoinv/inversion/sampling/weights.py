"""Measure, temper, resample and thin importance weights.

Where weights are given as logarithms, the members lie along the last axis and the weights need not
sum to one. *Tempering* raises weights to a power below 1, which makes them more equal.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_BISECTIONS = 30
SMALLEST_POWER = 1e-30  # Stands in for 0, which would turn a log weight of minus infinity into NaN.


def effective_size(log_weights: Tensor) -> Tensor:
    """Return the effective sample size, `1 / Σ w²` for weights `w` that sum to one."""
    return (-(2 * log_weights.log_softmax(-1)).logsumexp(-1)).exp()


def largest_power(is_acceptable: Callable[[float], bool], low: float, high: float) -> float:
    """Return the largest acceptable power from `low` to `high`, or `low` if none is found.

    The search halves its way down from `high` before it bisects, because `is_acceptable` need not
    be monotone.
    """
    above = below = high
    while not is_acceptable(below):
        if below <= low:
            return low
        above = below
        below = max(below / 2, low)
    if below < above:
        for _ in range(_BISECTIONS):
            middle = (below + above) / 2
            if is_acceptable(middle):
                below = middle
            else:
                above = middle
    return below


def systematic_resample(log_weights: Tensor, offset: Tensor) -> Tensor:
    """Return as many member indices as there are weights, by systematic resampling.

    The cumulative weights are read at evenly spaced levels. `offset`, `(..., 1)`, is uniform
    between 0 and 1, and shifts all the levels alike.
    """
    count = log_weights.shape[-1]
    levels = (torch.arange(count, device=offset.device) + offset) / count
    cumulative = log_weights.softmax(-1).cumsum(-1)
    return torch.searchsorted(cumulative / cumulative[..., -1:], levels).clamp_max(count - 1)


def thin(weights: Tensor, max_members: int, offset: float) -> tuple[Tensor, Tensor]:
    """Return at most `max_members` distinct indices, with weights that keep expectations unbiased.

    Heavy members are kept as they are, and the light ones are resampled systematically and share
    one weight (Fearnhead and Clifford 2003).

    Args:
        weights: `(member,)`, not logarithms.
        offset: uniform between 0 and 1, for the resampling.
    """
    descending, order = (weights / weights.sum()).sort(descending=True, stable=True)
    significant_count = int((descending > 1e-12 * descending[0]).sum())
    if significant_count <= max_members:
        return order[:significant_count], descending[:significant_count]

    descending = descending[:significant_count]
    tail_sums = descending.flip(0).cumsum(0).flip(0)[:max_members]
    # Entry k is the weight that each light member would get if the first k were heavy.
    even_shares = tail_sums / torch.arange(max_members, 0, -1, device=tail_sums.device)
    heavy_count = int((descending[:max_members] > even_shares).sum())
    light_count = max_members - heavy_count
    light_weight = even_shares[heavy_count]
    levels = (torch.arange(light_count, device=tail_sums.device) + offset) * light_weight
    light_ranks = heavy_count + torch.searchsorted(descending[heavy_count:].cumsum(0), levels)
    return (
        torch.cat([order[:heavy_count], order[light_ranks.clamp_max(significant_count - 1)]]),
        torch.cat([descending[:heavy_count], light_weight.expand(light_count)]),
    )
