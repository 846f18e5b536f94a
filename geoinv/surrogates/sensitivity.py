"""Sobol indices and main effects, over draws of an emulator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import whole_number
from geoinv.roles.space import Space

_LEVELS, _POINTS_PER_LEVEL = 15, 128


class Sensitivity(NamedTuple):
    """Indices are `(draw, parameter, ...)`, and `effects` `(draw, parameter, level, ...)`.

    An effect is the mean output with a parameter held at one of its `levels` `(parameter, level)`.
    """

    first_order: Tensor
    total: Tensor
    levels: Tensor
    effects: Tensor


def sensitivity(
    functions: Callable[[Tensor], Any], space: Space, *, samples: int = 2048, seed: int = 0
) -> Sensitivity:
    """Sobol indices and main effects of a function of named parameters.

    For parameters that are independent and uniform in `space`, or log-uniform if `log`.

    `functions` takes values `(point, parameter)` to `(draw, point, ...)`, as an emulator's `draws`
    does. Each draw resamples the points too, so the spread holds the Monte Carlo error as well.
    """
    from scipy.stats import qmc

    rng, width = random.generator(seed, "sensitivity"), len(space)
    power = (whole_number("samples", samples, 2) - 1).bit_length()
    points = torch.from_numpy(qmc.Sobol(2 * width, seed=rng).random_base2(power))
    first, second = points.split(width, dim=1)

    def outputs(units: Tensor) -> Tensor:
        return functions(space.values(units))

    a, b = outputs(first), outputs(second)
    counts = a.new_tensor(rng.multinomial(len(points), [1 / len(points)] * len(points), len(a)))

    def mean(values: Tensor) -> Tensor:
        return torch.einsum("dp,dp...->d...", counts, values) / len(points)

    centre = (mean(a + b) / 2)[:, None]
    variance = (mean((a - centre).square() + (b - centre).square()) / 2).clamp_min(1e-300)
    levels = space.snap(
        (points.new_tensor(range(_LEVELS))[:, None].expand(-1, width) + 0.5) / _LEVELS
    )
    own, total, effects = [], [], []
    for axis in range(width):
        mixed = first.clone()
        mixed[:, axis] = second[:, axis]
        change = outputs(mixed) - a
        own.append(mean((b - centre) * change) / variance)
        total.append(mean(change.square()) / 2 / variance)
        held = first[:_POINTS_PER_LEVEL].repeat(_LEVELS, 1, 1)
        held[..., axis] = levels[:, axis, None]
        effects.append(outputs(held.flatten(0, 1)).unflatten(1, (_LEVELS, -1)).mean(2))
    return Sensitivity(
        torch.stack(own, 1), torch.stack(total, 1), space.values(levels).T, torch.stack(effects, 1)
    )
