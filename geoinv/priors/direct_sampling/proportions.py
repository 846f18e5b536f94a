"""Control of facies proportions.

Pilot simulations find a fixed penalty for each facies that brings the ensemble's mean proportions
to their target. Unlike a feedback servo, this leaves members their natural spread, and a change
in one part of a field has no effect on the rest.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.errors import GeoinvWarning
from geoinv.priors.direct_sampling.simulator import Simulator

_PILOT_CELLS, _FEWEST_MEMBERS, _MOST_MEMBERS, _MOST_ROUNDS = 64_000, 2, 512, 12
_CLOSE_ENOUGH, _WORTH_A_WARNING = 0.01, 0.03
_FIRST_STEP, _LARGEST_PENALTY = 15.0, 200.0


def control_proportions(
    simulator: Simulator, target: Tensor, simulate_coarsest: Callable[[Tensor], Tensor]
) -> None:
    """Set the coarsest level's bias so that the primary variable has the `(facies,)` target."""
    level, coding = simulator.levels[-1], simulator.codings[0]
    count, unbiased, device = simulator.planes(simulator.top)[0], level.bias, target.device

    def shares_of(planes: Tensor) -> Tensor:
        planes = planes[:, :count].float()
        return coding.shares((planes if simulator.top else coding.spread(planes)).movedim(1, -1))

    candidates = shares_of(level.centres[None, ..., None])[0, :, :, 0].clamp(0, 1)
    work = int(simulator.active[-1].sum()) * len(level.simulated)
    members = min(max(math.ceil(_PILOT_CELLS / work), _FEWEST_MEMBERS), _MOST_MEMBERS)
    keys = random.derive(random.member_keys(0, members, device), "pilot")
    # A random waiver lets some candidates off, so that ties are reweighted and not all decided.
    waiver = -random.uniform(keys[0], unbiased.numel()).log().float().view_as(unbiased)

    penalty, step = torch.zeros_like(target), torch.full_like(target, _FIRST_STEP)
    previous, best = torch.zeros_like(target), (math.inf, unbiased)
    for _ in range(_MOST_ROUNDS):
        cost = (candidates * (penalty - penalty.min())).sum(-1)
        level.bias = unbiased + (cost - waiver).clamp_min(0)
        excess = shares_of(simulate_coarsest(keys)).flatten(0, -2).nanmean(0) - target
        miss = float(excess.abs().max())
        best = min(best, (miss, level.bias), key=lambda trial: trial[0])
        if miss < _CLOSE_ENOUGH:
            break
        turn = (excess * previous).sign()
        step = step * torch.where(turn < 0, 0.4, torch.where(turn > 0, 1.6, 1.0))
        penalty = (penalty + step * excess).clamp(-_LARGEST_PENALTY, _LARGEST_PENALTY)
        previous = excess
    miss, level.bias = best
    if miss > _WORTH_A_WARNING:
        warnings.warn(
            f"The facies proportions stay {miss:.2f} from their target. "
            "Use a training image whose proportions are nearer to it.",
            GeoinvWarning,
            stacklevel=3,
        )
