"""DREAM-ZS proposals (ter Braak and Vrugt 2008; Laloy and Vrugt 2012), for all chains at once.

A chain's position is a latent, the standard normal vector from which the prior builds a field.
Steps come from the difference of two states in an archive of the chains' past. There are two types:

- A *parallel* move adds that difference, times a jump rate γ, in a random subset of the
  coordinates. The *crossover rate* is a coordinate's chance of being in the subset, and is drawn
  from a few classes. A *unit jump* has γ = 1, so that it can cross between modes.
- A *snooker* move adds the difference's projection on the line from the chain to a third archived
  state, the anchor.

Only the snooker step depends on where a chain is. Along its line the target carries the Jacobian
`|x - anchor|^(d - 1)` in `d` dimensions, and with that every move here is symmetric.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random

_STRETCH_RANGE = 0.05  # The papers' b: each coordinate's step varies by up to this share.
_JITTER_RANGE = 1e-6  # The papers' b*: up to so much is added to it.


@dataclass(frozen=True)
class DreamMoves:
    """The steps that the chains may take in one iteration. All of a chain's are of one kind.

    Attributes:
        steps: `(chain, step, latent)`.
        kind: `(chain,)`, the crossover class, or one past the last for a snooker move.
        scaled: `(chain,)`, false for a unit jump, which ignores the adapted scale.
        snooker: `(chain,)`, true for a snooker move.
        anchor: `(chain, latent)`, the archived state on a snooker move's line.
    """

    steps: Tensor
    kind: Tensor
    scaled: Tensor
    snooker: Tensor
    anchor: Tensor

    def log_jacobian(self, points: Tensor) -> Tensor:
        """Return the snooker moves' log Jacobian at `(chain, point, latent)`; 0 for other moves."""
        distance = (points - self.anchor[:, None]).norm(dim=2).clamp_min(1e-300)
        return self.snooker[:, None] * (points.shape[2] - 1) * distance.log()


def crossover_rates(classes: int, dimensions: int, device: torch.device) -> Tensor:
    """Return each class's crossover rate: from all coordinates to about two, in equal ratios."""
    exponents = torch.linspace(0, 1, classes, dtype=torch.float64, device=device)
    return min(2 / dimensions, 1 / classes) ** exponents


def draw_moves(
    keys: Tensor,
    latent: Tensor,
    archive: Tensor,
    step_count: int,
    class_probabilities: Tensor,
    scales: Tensor,
    snooker_share: float,
    unit_share: float,
) -> DreamMoves:
    """Draw a kind of move for each chain, and `step_count` steps of that kind.

    Args:
        keys: `(chain,)`, the random seeds.
        latent: `(chain, latent)`, where the chains are.
        archive: `(state, latent)`.
        class_probabilities: `(class,)`, of the crossover classes.
        scales: `(class + 1,)`, the factor on the steps of each class, and last of snooker moves.
        snooker_share: the probability of a snooker move.
        unit_share: the probability that a parallel move is a unit jump.
    """
    dimensions = latent.shape[1]
    class_count = len(class_probabilities)

    # One call for all the random numbers: at these sizes, the calls are what costs.
    uniform = random.uniform(random.derive(keys, "moves"), 4 + 3 * step_count * (1 + dimensions))
    # Four for each chain, three for each step, and three for each coordinate of a step.
    for_snooker, for_unit, for_class, for_anchor = uniform[:, :4].T.contiguous()
    per_step = uniform[:, 4:].unflatten(1, (3, step_count, -1)).transpose(0, 1)
    for_first, for_second, for_length = per_step[..., 0]
    for_crossover, for_stretch, for_jitter = per_step[..., 1:]

    is_snooker = for_snooker < snooker_share
    is_unit_jump = for_unit < unit_share
    crossover_class = torch.searchsorted(class_probabilities.cumsum(0), for_class)
    crossover_class = crossover_class.clamp_max(class_count - 1)
    kind = torch.where(is_snooker, class_count, crossover_class)

    # Two distinct archived states.
    first = (for_first * len(archive)).long()
    second = (first + 1 + (for_second * (len(archive) - 1)).long()) % len(archive)
    difference = archive[first] - archive[second]

    rate = crossover_rates(class_count, dimensions, latent.device)[crossover_class, None, None]
    # The coordinate with the lowest draw always moves, so that no subset is empty.
    in_subset = (for_crossover < rate) | (for_crossover == for_crossover.amin(2, keepdim=True))
    jump_rate = scales[kind, None, None] * 2.38 / (2 * in_subset.sum(2, keepdim=True)).sqrt()
    jump_rate = torch.where(is_unit_jump[:, None, None], 1.0, jump_rate)
    stretch = 1 + _STRETCH_RANGE * (2 * for_stretch - 1)
    jitter = _JITTER_RANGE * (2 * for_jitter - 1)
    parallel_steps = in_subset * (stretch * jump_rate * difference + jitter)

    anchor = archive[(for_anchor * len(archive)).long()]
    line = torch.nn.functional.normalize(latent - anchor, dim=1)[:, None]
    projection = (difference * line).sum(2, keepdim=True)
    snooker_steps = scales[-1] * (1.2 + for_length[..., None]) * projection * line

    return DreamMoves(
        steps=torch.where(is_snooker[:, None, None], snooker_steps, parallel_steps),
        kind=kind,
        scaled=is_snooker | ~is_unit_jump,
        snooker=is_snooker,
        anchor=anchor,
    )
