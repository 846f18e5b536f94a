"""Importance weights, kept as logarithms along the last axis."""

from collections.abc import Callable

import torch
from torch import Tensor

_HALVINGS = 30
SMALLEST_POWER = 1e-30


def effective_size(log_weights: Tensor) -> Tensor:
    return (-(2 * log_weights.log_softmax(-1)).logsumexp(-1)).exp()


def largest_power(enough: Callable[[float], bool], low: float, high: float) -> float:
    """The largest power from `low` to `high` that is `enough`, or else `low`.

    It steps down from `high` before bisecting, because `enough` need not be monotone.
    """
    above = below = high
    while not enough(below):
        if below <= low:
            return low
        above, below = below, max(below / 2, low)
    for _ in range(_HALVINGS * (below < above)):
        middle = (below + above) / 2
        below, above = (middle, above) if enough(middle) else (below, middle)
    return below


def systematic(log_weights: Tensor, offset: Tensor) -> Tensor:
    """Resampled indices, as many as there are weights; `offset` is uniform, `(..., 1)`."""
    count = log_weights.shape[-1]
    levels = (torch.arange(count, device=offset.device) + offset) / count
    below = log_weights.softmax(-1).cumsum(-1)
    return torch.searchsorted(below / below[..., -1:], levels).clamp_max(count - 1)


def thin(weights: Tensor, most: int, offset: float) -> tuple[Tensor, Tensor]:
    """At most `most` distinct indices, and weights that leave every expectation unbiased.

    Heavy members are kept as they are and the rest are sampled (Fearnhead and Clifford 2003).
    """
    ranked, order = (weights / weights.sum()).sort(descending=True, stable=True)
    alive = int((ranked > 1e-12 * ranked[0]).sum())
    if alive <= most:
        return order[:alive], ranked[:alive]
    ranked = ranked[:alive]
    rest = ranked.flip(0).cumsum(0).flip(0)[:most]
    shares = rest / torch.arange(most, 0, -1, device=rest.device)
    heavy = int((ranked[:most] > shares).sum())
    levels = (torch.arange(most - heavy, device=rest.device) + offset) * shares[heavy]
    drawn = heavy + torch.searchsorted(ranked[heavy:].cumsum(0), levels)
    return (
        torch.cat([order[:heavy], order[drawn.clamp_max(alive - 1)]]),
        torch.cat([ranked[:heavy], shares[heavy].expand(most - heavy)]),
    )
