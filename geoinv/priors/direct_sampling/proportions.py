"""Control of facies proportions, and of a continuous variable's histogram.

Pilot simulations find a fixed penalty for each facies that brings the ensemble's mean proportions
to their target. Unlike a feedback servo, this leaves members their natural spread, and a change
in one part of a field has no effect on the rest.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import GeoinvWarning
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.simulator import Given, PyramidSimulator
from geoinv.priors.histogram import stretched_image
from geoinv.runtime.cache import remembered

_PILOT_CELLS, _FEWEST_MEMBERS, _MOST_MEMBERS, _MOST_ROUNDS = 64_000, 2, 512, 12
_CLOSE_ENOUGH, _WORTH_A_WARNING = 0.01, 0.03
_FIRST_STEP, _LARGEST_PENALTY = 15.0, 200.0
_MAP_ROUNDS, _MAP_MEMBERS, _MAP_STEP, _MAP_AVERAGED, _MAP_WARNING = 12, 4, 8.0, 4, 0.1


def _best_penalty(
    excess_with: Callable[[Tensor], Tensor], penalty: Tensor
) -> tuple[float, list[float]]:
    """How far the shares stay from their target, and with which penalties."""
    step, previous = torch.full_like(penalty, _FIRST_STEP), torch.zeros_like(penalty)
    best = math.inf, penalty.tolist()
    for _ in range(_MOST_ROUNDS):
        excess = excess_with(penalty)
        miss = float(excess.abs().max())
        best = min(best, (miss, penalty.tolist()), key=lambda trial: trial[0])
        if miss < _CLOSE_ENOUGH:
            break
        turn = (excess * previous).sign()
        step = step * torch.where(turn < 0, 0.4, torch.where(turn > 0, 1.6, 1.0))
        penalty = (penalty + step * excess).clamp(-_LARGEST_PENALTY, _LARGEST_PENALTY)
        previous = excess
    return best


def _pilot_keys(simulator: PyramidSimulator, work: int, fewest: int = _FEWEST_MEMBERS) -> Tensor:
    members = min(max(math.ceil(_PILOT_CELLS / work), fewest), _MOST_MEMBERS)
    return random.derive(random.member_keys(0, members, simulator.device), "pilot")


def _shapes_of(target: Tensor) -> Tensor:
    """`(3, facies, z, y, x)`: orthonormal polynomials of each facies' target, or 0 if it is too
    plain to have them."""
    found: list[Tensor] = []
    for degree in range(3):
        own = (target.double() ** degree).masked_fill(target.isnan(), 0)
        for earlier in found:
            own = own - earlier * (earlier * own).sum((1, 2, 3), keepdim=True)
        size = own.square().sum((1, 2, 3), keepdim=True).sqrt()
        found.append(own * (size > 1e-4) / size.clamp_min(1e-4))
    return torch.stack(found).to(target.dtype)


class Pilot:
    """Controls the primary variable's facies at the coarsest level.

    What it finds is kept between runs, under the `ingredients` of the simulator.
    """

    def __init__(self, simulator: PyramidSimulator, ingredients: Sequence[Any]) -> None:
        self._simulator, self._level = simulator, simulator.levels[-1]
        self._simulate = partial(simulator.coarsest, hard=[])
        self._ingredients = ingredients
        self._work = int(simulator.active[-1].sum()) * len(self._level.simulated)
        self._candidates = self._shares(self._level.centres[None, ..., None])[0, :, :, 0].clamp(
            0, 1
        )
        # A random waiver lets some candidates off, so that ties are reweighted and not all decided.
        chance = random.uniform(_pilot_keys(simulator, self._work)[0], self._level.bias.numel())
        self._waivers = -chance.log().float().view_as(self._level.bias)

    def _shares(self, planes: Tensor) -> Tensor:
        """`(member, z, y, x, facies)`."""
        simulator, coding = self._simulator, self._simulator.codings[0]
        planes = planes[:, : simulator.planes(simulator.top)[0]].float()
        return coding.shares((planes if simulator.top else coding.spread(planes)).movedim(1, -1))

    def reach(self, target: Tensor) -> None:
        """Set the level's bias, so that the fields have the `(facies,)` target."""
        level, unbiased, keys = (
            self._level,
            self._level.bias,
            _pilot_keys(self._simulator, self._work),
        )

        def penalise(penalty: Tensor) -> None:
            cost = (self._candidates * (penalty - penalty.min())).sum(-1)
            level.bias = unbiased + (cost - self._waivers).clamp_min(0)

        def excess_with(penalty: Tensor) -> Tensor:
            penalise(penalty)
            return self._shares(self._simulate(keys)).flatten(0, -2).nanmean(0) - target

        miss, penalty = remembered(
            ["proportions", *self._ingredients, target.tolist()],
            lambda: _best_penalty(excess_with, torch.zeros_like(target)),
        )
        penalise(target.new_tensor(penalty))
        if miss > _WORTH_A_WARNING:
            _warn(f"The facies proportions stay {miss:.2f} from their target.")

    def _penalise_cells(self, penalties: Tensor) -> None:
        self._simulator.penalties = ((penalties - penalties.amin(0)) * 16).round()[None] / 16

    def _map_penalties(self, target: Tensor) -> tuple[float, list[Any]]:
        """Each round has fresh members. Their excess is split into smooth functions of the target
        and a blurred rest, to take out most of the chance in it. Each part has its own step."""
        keys = _pilot_keys(self._simulator, self._work, _MAP_MEMBERS)
        axes = tuple(axis for axis in (-3, -2, -1) if target.shape[axis] > 1)
        known, shapes, penalties = ~target.isnan(), _shapes_of(target), torch.zeros_like(target)
        steps = target.new_tensor([_MAP_STEP] * len(shapes) + [_MAP_STEP * min(1, len(keys) / 64)])
        previous, late = target.new_zeros(len(steps), *target.shape), list[Tensor]()
        for number in range(_MAP_ROUNDS):
            self._penalise_cells(penalties)
            shares = self._shares(self._simulate(random.derive(keys, number))).mean(0)
            excess = (shares.movedim(-1, 0) - target).nan_to_num(0.0)
            smooth = shapes * (shapes * excess).sum((2, 3, 4), keepdim=True)
            parts = torch.cat([smooth, pyramid.blur(excess - smooth.sum(0), axes, 2)[None] * known])
            turn, previous = (parts * previous).flatten(1).sum(1).sign(), parts
            steps = steps * torch.where(turn < 0, 0.5, torch.where(turn > 0, 1.5, 1.0))
            penalties = penalties + torch.tensordot(steps, parts, 1)
            penalties = penalties.clamp(-_LARGEST_PENALTY, _LARGEST_PENALTY)
            late = [*late, torch.stack([penalties, parts.sum(0)])][-_MAP_AVERAGED:]
        penalties, left = torch.stack(late).mean(0)
        return float(left.abs().flatten(1).sum(1).max() / known[0].sum()), penalties.tolist()

    def follow(self, target: Tensor) -> None:
        """Give each cell penalties, so that the ensemble follows `(facies, z, y, x)` shares."""
        self._level.tilting = (self._candidates * 64).round().movedim(-1, 0) / 64, self._waivers
        coarse = target.masked_fill(~self._simulator.active[0], torch.nan)
        for axes in self._simulator.layout.axes:
            coarse = pyramid.reduce(coarse, axes)
        miss, penalties = remembered(
            ["probabilities", *self._ingredients, target.cpu().numpy()],
            lambda: self._map_penalties(coarse),
        )
        self._penalise_cells(target.new_tensor(penalties))
        if miss > _MAP_WARNING:
            _warn(f"The ensemble's mean stays about {miss:.2f} from the probabilities.")


def _warn(miss: str) -> None:
    message = f"{miss} Use a training image whose proportions are nearer to that."
    warnings.warn(message, GeoinvWarning, stacklevel=5)


def match_histogram(simulator: PyramidSimulator, ingredients: Sequence[Any]) -> None:
    def pilot() -> Tensor:
        keys = _pilot_keys(simulator, int(simulator.active[0].sum()) // 8 + 1)
        bare = Given([None] * len(simulator.codings))
        parts = simulator.in_batches(lambda part: simulator.simulate(keys[part], bare), len(keys))
        return torch.cat(parts)[:, 0]

    coding = simulator.codings[0]
    coding.copied = stretched_image(coding.image, pilot, ingredients)
