"""The expected improvement, by which a search ranks points where the cost is uncertain."""

import math

import torch
from torch import Tensor


def expected_improvement(
    mean: Tensor, std: Tensor, level: Tensor | float, exponent: int = 1
) -> Tensor:
    """Return the expectation of `max(level - value, 0) ** exponent` for a normal `value`.

    `level` is the cost to beat. A larger `exponent` favours points with a large `std`.
    """
    std = std.clamp_min(1e-300)
    gap = level - mean
    score = gap / std
    # Erfc keeps its digits in the far tail, where the two terms nearly cancel.
    previous_moment = torch.special.erfc(-score / math.sqrt(2)) / 2
    moment = gap * previous_moment + std * (-score.square() / 2).exp() / math.sqrt(2 * math.pi)
    # Each higher moment follows from the two before it; the zeroth is the chance of improving.
    for power in range(2, exponent + 1):
        previous_moment, moment = (
            moment,
            gap * moment + (power - 1) * std.square() * previous_moment,
        )
    return moment.clamp_min(0)
