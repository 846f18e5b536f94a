"""Direct Sampling's control of facies proportions, and of a continuous variable's histogram.

Pilot simulations, run once when the prior is built, find a fixed penalty for each facies that
brings the ensemble's mean proportions to their target. It is added to the cost of every candidate,
a cell of the training image that might be copied, by the candidate's share of that facies. Unlike
a feedback servo, this leaves members their natural spread, and a change in one part of a field has
no effect on the rest.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import GeoinvWarning
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.simulator import BatchConditions, PyramidSimulator
from geoinv.priors.histogram import stretched_image
from geoinv.runtime.cache import cached_result

# A pilot ensemble has about this many cells in all, within the limits on its members.
_PILOT_CELLS = 64_000
_FEWEST_MEMBERS = 2
_MOST_MEMBERS = 512
_LARGEST_PENALTY = 200.0

# The search for overall proportions. Errors are shares, and a step is penalty per unit of error.
_MOST_ROUNDS = 12
_FIRST_STEP = 15.0
_CLOSE_ENOUGH = 0.01
_WORTH_A_WARNING = 0.03

# The search for probability maps.
_MAP_ROUNDS = 12
_MAP_FEWEST_MEMBERS = 4
_MAP_FIRST_STEP = 8.0
_MAP_ROUNDS_AVERAGED = 4
_MAP_WARNING = 0.1


def _best_penalty(
    excess_with: Callable[[Tensor], Tensor], penalty: Tensor
) -> tuple[float, list[float]]:
    """Search for the penalties that bring the facies' shares nearest to their target.

    Args:
        excess_with: gives the shares minus their target for some penalties, both `(facies,)`.
        penalty: where to start.

    Returns:
        The largest error of a share that remains, and the penalties.
    """
    step = torch.full_like(penalty, _FIRST_STEP)
    previous_excess = torch.zeros_like(penalty)
    best_error, best_penalty = math.inf, penalty.tolist()
    for _ in range(_MOST_ROUNDS):
        excess = excess_with(penalty)
        error = float(excess.abs().max())
        if error < best_error:
            best_error, best_penalty = error, penalty.tolist()
        if error < _CLOSE_ENOUGH:
            break
        # A step shrinks after overshooting, and grows while the excess keeps its sign.
        agreement = (excess * previous_excess).sign()
        step = step * torch.where(agreement < 0, 0.4, torch.where(agreement > 0, 1.6, 1.0))
        penalty = (penalty + step * excess).clamp(-_LARGEST_PENALTY, _LARGEST_PENALTY)
        previous_excess = excess
    return best_error, best_penalty


def _pilot_keys(
    simulator: PyramidSimulator, cells_per_member: int, fewest_members: int = _FEWEST_MEMBERS
) -> Tensor:
    """Return the random keys of a pilot ensemble, whose members are fewer the larger they are."""
    members = min(max(math.ceil(_PILOT_CELLS / cells_per_member), fewest_members), _MOST_MEMBERS)
    return random.derive(random.member_keys(0, members, simulator.device), "pilot")


def _polynomial_basis(target: Tensor) -> Tensor:
    """Return orthonormal polynomials of each facies' target map, `(degree, facies, z, y, x)`.

    The degrees are 0 to 2. One is zero if the map has too few distinct values for it.
    """
    basis: list[Tensor] = []
    for degree in range(3):
        polynomial = (target.double() ** degree).masked_fill(target.isnan(), 0)
        for lower in basis:
            polynomial = polynomial - lower * (lower * polynomial).sum((1, 2, 3), keepdim=True)
        norm = polynomial.square().sum((1, 2, 3), keepdim=True).sqrt()
        basis.append(polynomial * (norm > 1e-4) / norm.clamp_min(1e-4))
    return torch.stack(basis).to(target.dtype)


class Pilot:
    """Tunes a simulator's coarsest level, so that the primary variable's facies meet a target.

    The penalties that it finds are cached between runs, under the `ingredients`: all that the
    simulator's fields depend on.
    """

    def __init__(self, simulator: PyramidSimulator, ingredients: Sequence[Any]) -> None:
        self._simulator = simulator
        self._level = level = simulator.levels[-1]
        self._ingredients = ingredients
        self._cells_per_member = int(simulator.active[-1].sum()) * len(level.simulated)
        # `(row, lane, facies)`, as the level stores its candidates.
        shares = self._facies_shares(level.candidate_values[None, ..., None])
        self._candidate_shares = shares[0, :, :, 0].clamp(0, 1)
        # A random waiver lets some candidates off, so that ties are reweighted and not all decided.
        key = _pilot_keys(simulator, self._cells_per_member)[0]
        uniform = random.uniform(key, level.bias.numel())
        self._waivers = -uniform.log().float().view_as(level.bias)

    def _facies_shares(self, planes: Tensor) -> Tensor:
        """Turn coarsest planes `(member, plane, z, y, x)` to shares `(member, z, y, x, facies)`."""
        coding = self._simulator.codings[0]
        depth = self._simulator.coarsest_depth
        planes = planes[:, : self._simulator.plane_counts(depth)[0]].float()
        if depth == 0:  # Without a pyramid, the plane holds the ranks of whole facies.
            planes = coding.indicators(planes)
        return coding.shares(planes.movedim(1, -1))

    def _simulate_shares(self, keys: Tensor) -> Tensor:
        """Return the shares `(member, z, y, x, facies)` of coarsest levels without hard data."""
        return self._facies_shares(self._simulator.simulate_coarsest(keys, hard=[]))

    def match_proportions(self, target: Tensor) -> None:
        """Bias the candidates, so that the ensemble has the `(facies,)` target shares overall."""
        unbiased = self._level.bias
        keys = _pilot_keys(self._simulator, self._cells_per_member)

        def penalise(penalty: Tensor) -> None:
            cost = (self._candidate_shares * (penalty - penalty.min())).sum(-1)
            self._level.bias = unbiased + (cost - self._waivers).clamp_min(0)

        def excess_with(penalty: Tensor) -> Tensor:
            penalise(penalty)
            return self._simulate_shares(keys).flatten(0, -2).nanmean(0) - target

        error, penalty = cached_result(
            ["proportions", *self._ingredients, target.tolist()],
            lambda: _best_penalty(excess_with, torch.zeros_like(target)),
        )
        penalise(target.new_tensor(penalty))
        if error > _WORTH_A_WARNING:
            _warn(f"The facies proportions stay {error:.2f} from their target.")

    def _penalise_cells(self, penalties: Tensor) -> None:
        """Set the `(facies, z, y, x)` penalties, in sixteenths so that their sums are exact."""
        self._simulator.penalties = ((penalties - penalties.amin(0)) * 16).round()[None] / 16

    def _best_penalty_maps(self, target: Tensor) -> tuple[float, list[Any]]:
        """Search for penalties in each coarsest cell that give the `(facies, z, y, x)` target.

        Each round has fresh members. Their excess is split into smooth functions of the target and
        a blurred remainder, to take out most of the chance in it. Each component has its own step.

        Returns:
            The mean error of the worst facies, and the penalties, both over the last rounds.
        """
        keys = _pilot_keys(self._simulator, self._cells_per_member, _MAP_FEWEST_MEMBERS)
        axes = tuple(axis for axis in (-3, -2, -1) if target.shape[axis] > 1)
        known = ~target.isnan()
        basis = _polynomial_basis(target)
        # The remainder is mostly noise in a small ensemble.
        remainder_step = _MAP_FIRST_STEP * min(1, len(keys) / 64)
        steps = target.new_tensor([_MAP_FIRST_STEP] * len(basis) + [remainder_step])
        penalties = torch.zeros_like(target)
        previous_components = target.new_zeros(len(steps), *target.shape)
        last_rounds: list[Tensor] = []
        for round_number in range(_MAP_ROUNDS):
            self._penalise_cells(penalties)
            shares = self._simulate_shares(random.derive(keys, round_number)).mean(0)
            excess = (shares.movedim(-1, 0) - target).nan_to_num(0.0)
            smooth = basis * (basis * excess).sum((2, 3, 4), keepdim=True)
            remainder = pyramid.blur(excess - smooth.sum(0), axes, passes=2)
            components = torch.cat([smooth, remainder[None] * known])
            agreement = (components * previous_components).flatten(1).sum(1).sign()
            previous_components = components
            steps = steps * torch.where(agreement < 0, 0.5, torch.where(agreement > 0, 1.5, 1.0))
            penalties = penalties + torch.tensordot(steps, components, 1)
            penalties = penalties.clamp(-_LARGEST_PENALTY, _LARGEST_PENALTY)
            last_rounds.append(torch.stack([penalties, components.sum(0)]))
            last_rounds = last_rounds[-_MAP_ROUNDS_AVERAGED:]
        penalties, mean_excess = torch.stack(last_rounds).mean(0)
        error = float(mean_excess.abs().flatten(1).sum(1).max() / known[0].sum())
        return error, penalties.tolist()

    def match_probability_maps(self, target: Tensor) -> None:
        """Give each cell penalties, so that the ensemble follows `(facies, z, y, x)` shares."""
        rounded_shares = (self._candidate_shares * 64).round().movedim(-1, 0) / 64
        self._level.tilt_tables = rounded_shares, self._waivers
        coarse_target = target.masked_fill(~self._simulator.active[0], torch.nan)
        for axes in self._simulator.layout.axes:
            coarse_target = pyramid.reduce(coarse_target, axes)
        error, penalties = cached_result(
            ["probabilities", *self._ingredients, target.cpu().numpy()],
            lambda: self._best_penalty_maps(coarse_target),
        )
        self._penalise_cells(target.new_tensor(penalties))
        if error > _MAP_WARNING:
            _warn(f"The ensemble's mean stays about {error:.2f} from the probabilities.")


def _warn(shortfall: str) -> None:
    """Warn that a target was not met, and say what would help."""
    message = f"{shortfall} Use a training image whose proportions are nearer to that."
    warnings.warn(message, GeoinvWarning, stacklevel=5)


def match_histogram(simulator: PyramidSimulator, ingredients: Sequence[Any]) -> None:
    """Stretch the values that the continuous primary variable copies, to the image's histogram.

    The pilot's result is cached under the `ingredients`.
    """

    def pilot() -> Tensor:
        keys = _pilot_keys(simulator, int(simulator.active[0].sum()) // 8 + 1)
        no_data = BatchConditions([None] * len(simulator.codings))

        def work(batch: slice) -> Tensor:
            return simulator.simulate(keys[batch], no_data)

        return torch.cat(simulator.in_batches(work, len(keys)))[:, 0]

    coding = simulator.codings[0]
    coding.output_image = stretched_image(coding.image, pilot, ingredients)
