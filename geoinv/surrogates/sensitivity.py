"""Global sensitivity analysis: Sobol indices and main effects.

They take many thousands of evaluations, so they are usually found on an emulator of the model. A
"draw" is one function drawn from the emulator's posterior. Each draw gets its indices, and their
spread shows how well they are known.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import whole_number
from geoinv.roles.space import Space

_LEVELS = 15  # The values of a parameter at which its main effect is found.
_POINTS_PER_LEVEL = 128


class Sensitivity(NamedTuple):
    """How much each parameter matters, for each draw. Any further axes are those of the outputs.

    Attributes:
        first_order: `(draw, parameter, ...)`, the share of the variance due to a parameter alone.
        total: likewise, but with all its interactions.
        levels: `(parameter, level)`, values spread over each parameter's range.
        effects: `(draw, parameter, level, ...)`, the mean output with a parameter held at a level.
    """

    first_order: Tensor
    total: Tensor
    levels: Tensor
    effects: Tensor


def sensitivity(
    functions: Callable[[Tensor], Any], space: Space, *, samples: int = 2048, seed: int = 0
) -> Sensitivity:
    """Return the Sobol indices and main effects of a function of named parameters.

    The parameters are taken as independent, and uniform in `space` or log-uniform if `log`.

    `functions` takes values `(point, parameter)` to `(draw, point, ...)`, as an emulator's `draws`
    does. Each draw resamples the points too, so the spread holds the Monte Carlo error as well.
    """
    from scipy.stats import qmc

    rng = random.generator(seed, "sensitivity")
    parameter_count = len(space)
    log2_samples = (whole_number("samples", samples, 2) - 1).bit_length()
    points = torch.from_numpy(qmc.Sobol(2 * parameter_count, seed=rng).random_base2(log2_samples))
    sample_a, sample_b = points.split(parameter_count, dim=1)

    def outputs(units: Tensor) -> Tensor:
        return functions(space.values(units))

    outputs_a = outputs(sample_a)
    outputs_b = outputs(sample_b)
    # A bootstrap: how often each draw counts each point.
    equal_chances = [1 / len(points)] * len(points)
    counts = outputs_a.new_tensor(rng.multinomial(len(points), equal_chances, len(outputs_a)))

    def mean(values: Tensor) -> Tensor:
        return torch.einsum("dp,dp...->d...", counts, values) / len(points)

    centre = (mean(outputs_a + outputs_b) / 2)[:, None]
    squares = (outputs_a - centre).square() + (outputs_b - centre).square()
    variance = (mean(squares) / 2).clamp_min(1e-300)
    level_indices = points.new_tensor(range(_LEVELS))[:, None].expand(-1, parameter_count)
    levels = space.snap((level_indices + 0.5) / _LEVELS)
    first_order, total, effects = [], [], []
    for parameter in range(parameter_count):
        mixed = sample_a.clone()
        mixed[:, parameter] = sample_b[:, parameter]
        change = outputs(mixed) - outputs_a
        first_order.append(mean((outputs_b - centre) * change) / variance)  # Saltelli's estimator.
        total.append(mean(change.square()) / 2 / variance)  # Jansen's estimator.
        held = sample_a[:_POINTS_PER_LEVEL].repeat(_LEVELS, 1, 1)
        held[..., parameter] = levels[:, parameter, None]
        effects.append(outputs(held.flatten(0, 1)).unflatten(1, (_LEVELS, -1)).mean(2))
    return Sensitivity(
        first_order=torch.stack(first_order, 1),
        total=torch.stack(total, 1),
        levels=space.values(levels).T,
        effects=torch.stack(effects, 1),
    )
