"""DREAM-ZS proposals (ter Braak and Vrugt 2008; Laloy and Vrugt 2012), for all chains at once.

Steps come from differences of archived states and do not depend on where a chain is, except that
a snooker step runs along the line to an anchor. Along that line the target carries the Jacobian
`|x - anchor|^(d - 1)`, and with it every move here is symmetric.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random

_SPREAD, _JITTER = 0.05, 1e-6  # The paper's b and b*.


@dataclass(frozen=True)
class Moves:
    """
    Attributes:
        steps: `(chain, step, latent)`.
        kind: `(chain,)` the crossover class, or one past the last for a snooker move.
        scaled: `(chain,)` false for a unit jump, which ignores the adapted scale.
    """

    steps: Tensor
    kind: Tensor
    scaled: Tensor
    snooker: Tensor
    anchor: Tensor

    def log_jacobian(self, points: Tensor) -> Tensor:
        """For `(chain, point, latent)`."""
        distance = (points - self.anchor[:, None]).norm(dim=2).clamp_min(1e-300)
        return self.snooker[:, None] * (points.shape[2] - 1) * distance.log()


def crossover_rates(classes: int, dimensions: int, device: torch.device) -> Tensor:
    """From all coordinates down to about two, in equal ratios."""
    exponents = torch.linspace(0, 1, classes, dtype=torch.float64, device=device)
    return min(2 / dimensions, 1 / classes) ** exponents


def draw_moves(
    keys: Tensor,
    latent: Tensor,
    archive: Tensor,
    count: int,
    crossover: Tensor,
    scales: Tensor,
    snooker_share: float,
    unit_share: float,
) -> Moves:
    """`count` steps for each chain. `crossover` holds the classes' probabilities."""
    dimensions = latent.shape[1]

    # One call for all the random numbers: at these sizes, the calls are what costs.
    draws = random.uniform(random.derive(keys, "moves"), 4 + 3 * count * (1 + dimensions))
    for_snooker, for_unit, for_class, for_anchor = draws[:, :4].T.contiguous()
    each_step = draws[:, 4:].unflatten(1, (3, count, -1)).transpose(0, 1)
    for_first, for_second, for_length = each_step[..., 0]
    lots, for_stretch, for_jitter = each_step[..., 1:]

    snooker, unit = for_snooker < snooker_share, for_unit < unit_share
    group = torch.searchsorted(crossover.cumsum(0), for_class).clamp_max(len(crossover) - 1)
    kind = torch.where(snooker, len(crossover), group)
    first = (for_first * len(archive)).long()
    second = (first + 1 + (for_second * (len(archive) - 1)).long()) % len(archive)
    difference = archive[first] - archive[second]

    rate = crossover_rates(len(crossover), dimensions, latent.device)[group, None, None]
    chosen = (lots < rate) | (lots == lots.amin(2, keepdim=True))
    gamma = scales[kind, None, None] * 2.38 / (2 * chosen.sum(2, keepdim=True)).sqrt()
    gamma = torch.where(unit[:, None, None], 1.0, gamma)
    stretch = 1 + _SPREAD * (2 * for_stretch - 1)
    jitter = _JITTER * (2 * for_jitter - 1)
    parallel = chosen * (stretch * gamma * difference + jitter)

    anchor = archive[(for_anchor * len(archive)).long()]
    line = torch.nn.functional.normalize(latent - anchor, dim=1)[:, None]
    length = scales[-1] * (1.2 + for_length[..., None]) * (difference * line).sum(2, keepdim=True)
    steps = torch.where(snooker[:, None, None], length * line, parallel)
    return Moves(steps, kind, snooker | ~unit, snooker, anchor)
