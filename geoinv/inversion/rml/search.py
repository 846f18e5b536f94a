"""The search among arrangements of facies, each judged by how well it would fit once bent."""

from collections.abc import Callable

import torch
from torch import Tensor

from geoinv.inversion.rml.facies import BentFacies
from geoinv.inversion.rml.gauss_newton import Improved, side_by_side
from geoinv.inversion.rml.moves import size_limits, wanted_acceptance
from geoinv.inversion.rml.sensitivity import in_basis
from geoinv.inversion.sampling.prior_moves import Particles, PriorMoves
from geoinv.inversion.sampling.smc_moves import metropolis, select
from geoinv.inversion.sampling.weights import largest_power
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.roles.problem import Evaluator
from geoinv.runtime.cluster import share_of

_MOVED_TOGETHER, _ADAPTATION_RATE = 32, 1.5
_COST_PER_DATUM, _MOST_SURPLUS = 3.0, 100.0
_MARGIN, _CROWDING = 3.0, 3.0  # In standard deviations of a cost.
_USUAL_FAMILY, _MOST_REPLACED = 1 / 8, 1 / 4  # Shares of the members.


class Judge:
    """The least objective that bending would reach, by the linearisation at each member."""

    def __init__(self, facies: BentFacies, improved: Improved) -> None:
        assert improved.gram is not None
        self.facies, self._basis, self._made = facies, improved.basis, improved.made
        variances, self._axes = torch.linalg.eigh(improved.gram)
        self._variances = variances.clamp_min(0)

    def follow(self, parents: Tensor) -> None:
        own = self._made, self._axes, self._variances
        self._made, self._axes, self._variances = (values[parents] for values in own)

    def costs(self, rows: Tensor, predicted: Tensor) -> Callable[[float], Tensor]:
        """Of these members if they predicted that, for any inflation of the errors' variance."""
        errors = self.facies.model.errors
        white = errors.whiten(errors.value - predicted)
        seen, variances = in_basis(white, self._basis), self._variances[rows]
        unbent = ((seen + self._made[rows])[:, None] @ self._axes[rows])[:, 0].square()
        # What no field can change should be noise, which costs nothing.
        beyond = (white.square() - 1).sum(1) - (seen.square() - 1).sum(1)

        def at(inflation: float) -> Tensor:
            total = (unbent / (variances + inflation)).sum(1) + beyond / inflation
            return total.nan_to_num(torch.inf, torch.inf)

        return at

    def informative(self, inflation: float) -> Tensor:
        """How many independent things the data say of each member; about its expected bending."""
        return (self._variances / (self._variances + inflation)).sum(1)

    def without_distortion(self, predicted: Tensor, most: float) -> float:
        """The least inflation at which a fit costs about what so many informative data should."""
        costs = self.costs(torch.arange(len(predicted), device=predicted.device), predicted)

        def surplus(inflation: float) -> Tensor:
            return costs(inflation) - _COST_PER_DATUM * self.informative(inflation)

        return least_inflation(surplus, _MOST_SURPLUS, most)


def least_inflation(costs: Callable[[float], Tensor], allowed: float, most: float) -> float:
    """At which the median cost is no more than `allowed`; from 1 to `most`."""
    return 1 / largest_power(lambda power: bool(costs(1 / power).median() <= allowed), 1 / most, 1)


def parents(costs: Tensor, families: Tensor) -> Tensor:
    """For each member itself or, if its cost is far above the others', one to be replaced by.

    The members of a large family count as costlier, so that one lucky start does not take over.
    """
    own, family, sizes = costs.tolist(), families.tolist(), families.bincount().tolist()
    order, chosen = costs.argsort(stable=True).tolist(), list(range(len(own)))
    typical = own[order[len(order) // 4]]
    spread = (2 * max(typical, 1.0)) ** 0.5  # A cost is about chi-squared.
    donors, usual_size = order[: (len(order) + 1) // 2], max(2.0, _USUAL_FAMILY * len(order))

    def crowding(member: int) -> float:
        return _CROWDING * spread * (sizes[family[member]] / usual_size) ** 2

    for member in order[::-1][: max(1, int(_MOST_REPLACED * len(order)))]:
        donor = min(donors, key=lambda each: own[each] + crowding(each))
        limit = max(typical, own[donor]) + _MARGIN * spread + crowding(donor) - crowding(member)
        if own[member] > limit:
            chosen[member] = donor
            sizes[family[member]] -= 1
            sizes[family[donor]] += 1
    return families.new_tensor(chosen)


def rearranged(
    evaluator: Evaluator,
    judge: Judge,
    moves: PriorMoves,
    arrangements: Particles,
    members: Particles,
    keys: Tensor,
    sizes: Tensor,
    inflation: float,
) -> tuple[Particles, Tensor, Tensor]:
    """Metropolis moves, one for each of the `(member, move)` keys.

    Returns the arrangements, their predictions, and the sizes for the next moves.
    """
    facies, every = judge.facies, torch.arange(len(keys), device=keys.device)
    fit = -judge.costs(every, members["predicted"])(inflation) / 2
    before = arrangements | {"predicted": members["predicted"], "fit": fit}

    def work(part: Particles) -> tuple[Particles, Tensor, Tensor]:
        def judged(_: Evaluator, trial: Particles, places: Tensor) -> Particles:
            rows = part["row"][places]
            tried = select(members, rows) | {"field": trial["field"]}
            predicted = facies.model.predict(facies.inputs(tried, tried["offsets"]))
            cost = judge.costs(rows, predicted)(inflation)
            return trial | {"predicted": predicted, "fit": -cost / 2}

        own = select(before, part["row"])
        return metropolis(evaluator, moves, own, part["keys"], sizes, 1.0, judged)

    # Direct Sampling is known to be safe on several threads.
    threaded = facies.threaded and type(evaluator.given.prior.unfilled) is DirectSampling
    size = _MOVED_TOGETHER if threaded else share_of(len(keys))
    parts = side_by_side(work, facies.model, {"row": every, "keys": keys}, size, threaded)
    after = {name: torch.cat([part[0][name] for part in parts]) for name in before}
    tried, taken = torch.stack([torch.stack(part[1:]) for part in parts]).sum(0)
    surplus = (taken - wanted_acceptance(moves, sizes) * tried) / (tried + 4)
    limits = size_limits(moves, facies.bending.mean_thickness)
    sizes = (sizes * (_ADAPTATION_RATE * surplus).exp()).clamp(*limits)
    return {name: after[name] for name in arrangements}, after["predicted"], sizes
