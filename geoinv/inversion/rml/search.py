"""Search among arrangements of facies, judging each by how well it would fit once it was bent.

An arrangement is a draw of the prior's facies. Bending moves its bodies' edges a little, but cannot
add or remove a body. So members try other arrangements by Metropolis moves, and the worst members
are replaced by copies of better ones. Those that descend from one first draw form a family.

An arrangement's cost is the least `|offsets|² + |whitened residual|² / inflation` that bending
could reach. The offsets measure the bending in prior standard deviations, whitened means in units
of the errors, and the inflation multiplies the errors' variance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from geoinv.inversion.rml.facies import BentFacies
from geoinv.inversion.rml.gauss_newton import Improved, map_batches
from geoinv.inversion.rml.moves import size_limits, wanted_acceptance
from geoinv.inversion.rml.sensitivity import in_basis
from geoinv.inversion.sampling.prior_moves import Particles, PriorMoves
from geoinv.inversion.sampling.smc_moves import metropolis, select
from geoinv.inversion.sampling.weights import largest_power
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.roles.problem import Evaluator
from geoinv.runtime.cluster import members_per_worker

_MEMBERS_PER_THREAD = 32
_ADAPTATION_RATE = 1.5  # Of the logarithm of a move's size, by its surplus rate of acceptance.
_COST_PER_DATUM = 3.0  # What a fit may cost for each informative datum,
_MOST_SURPLUS_COST = 100.0  # and how much more in all, before it distorts the geology.
_REPLACEMENT_MARGIN = 3.0  # In standard deviations of a cost.
_CROWDING_PENALTY = 3.0  # Likewise, for a family of the usual size.
_USUAL_FAMILY = 1 / 8  # As a share of the members.
_MOST_REPLACED = 1 / 4  # Likewise, in one step.


class CostEstimator:
    """Estimates the cost of any arrangement from one forward run, without a new Jacobian.

    It takes each member's latest whitened Jacobian J to hold for the arrangements that the member
    tries. If r is the residual without bending, the cost is then `rᵀ (J Jᵀ + inflation I)⁻¹ r`.
    """

    def __init__(self, facies: BentFacies, improved: Improved) -> None:
        assert improved.gram is not None
        self.facies = facies
        self._basis = improved.basis
        self._offset_effect = improved.offset_effect
        eigenvalues, self._eigenvectors = torch.linalg.eigh(improved.gram)
        self._eigenvalues = eigenvalues.clamp_min(0)

    def resample(self, parents: Tensor) -> None:
        """Give each member the Jacobian of the parent that it has become a copy of."""
        self._offset_effect = self._offset_effect[parents]
        self._eigenvectors = self._eigenvectors[parents]
        self._eigenvalues = self._eigenvalues[parents]

    def costs(self, rows: Tensor, predicted: Tensor) -> Callable[[float], Tensor]:
        """Return a function from the inflation to the costs of the members with indices `rows`.

        `predicted` `(row, observation)` is what they predict with their present offsets.
        """
        errors = self.facies.model.errors
        residual = errors.whiten(errors.value - predicted)
        projected = in_basis(residual, self._basis)
        eigenvalues = self._eigenvalues[rows]
        unbent_residual = projected + self._offset_effect[rows]
        squared_components = (unbent_residual[:, None] @ self._eigenvectors[rows])[:, 0].square()
        # What no field can change should be noise, which costs nothing.
        beyond_basis = (residual.square() - 1).sum(1) - (projected.square() - 1).sum(1)

        def costs_at(inflation: float) -> Tensor:
            within_basis = (squared_components / (eigenvalues + inflation)).sum(1)
            return (within_basis + beyond_basis / inflation).nan_to_num(torch.inf, torch.inf)

        return costs_at

    def informative_data(self, inflation: float) -> Tensor:
        """Return how many independent things the data say of each member, `(member,)`.

        These degrees of freedom for signal are about the `|offsets|²` that a fit should need.
        """
        return (self._eigenvalues / (self._eigenvalues + inflation)).sum(1)

    def inflation_without_distortion(self, predicted: Tensor, most: float) -> float:
        """Return the least inflation, up to `most`, at which a fit needs no undue bending.

        There the median member costs about what its number of informative data should.
        """
        costs = self.costs(torch.arange(len(predicted), device=predicted.device), predicted)

        def surplus(inflation: float) -> Tensor:
            return costs(inflation) - _COST_PER_DATUM * self.informative_data(inflation)

        return least_inflation(surplus, _MOST_SURPLUS_COST, most)


def least_inflation(costs: Callable[[float], Tensor], allowed: float, most: float) -> float:
    """Return the least inflation, from 1 to `most`, at which the median cost is still `allowed`."""

    def is_affordable(likelihood_power: float) -> bool:
        return bool(costs(1 / likelihood_power).median() <= allowed)

    return 1 / largest_power(is_affordable, 1 / most, 1)


def choose_parents(costs: Tensor, families: Tensor) -> Tensor:
    """Return each member's index or, if its cost is far above the others', that of its replacement.

    The members of a large family count as costlier, so that one lucky start does not take over.
    """
    count = len(costs)
    cost_of = costs.tolist()
    family_of = families.tolist()
    family_sizes = families.bincount().tolist()
    cheapest_first = costs.argsort(stable=True).tolist()
    typical_cost = cost_of[cheapest_first[count // 4]]
    cost_std = (2 * max(typical_cost, 1.0)) ** 0.5  # A cost is about chi-squared.
    usual_family_size = max(2.0, _USUAL_FAMILY * count)

    def crowding(member: int) -> float:
        relative_size = family_sizes[family_of[member]] / usual_family_size
        return _CROWDING_PENALTY * cost_std * relative_size**2

    donors = cheapest_first[: (count + 1) // 2]
    costliest = cheapest_first[::-1][: max(1, int(_MOST_REPLACED * count))]
    parents = list(range(count))
    for member in costliest:
        donor = min(donors, key=lambda candidate: cost_of[candidate] + crowding(candidate))
        limit = max(typical_cost, cost_of[donor]) + _REPLACEMENT_MARGIN * cost_std
        if cost_of[member] > limit + crowding(donor) - crowding(member):
            parents[member] = donor
            family_sizes[family_of[member]] -= 1
            family_sizes[family_of[donor]] += 1
    return families.new_tensor(parents)


def rearrange(
    evaluator: Evaluator,
    estimator: CostEstimator,
    moves: PriorMoves,
    arrangements: Particles,
    members: Particles,
    keys: Tensor,
    sizes: Tensor,
    inflation: float,
) -> tuple[Particles, Tensor, Tensor]:
    """Make one Metropolis move for each of the random `keys`, `(member, move)`.

    Members keep their offsets, and minus half the cost serves as the log likelihood. `sizes` are
    those of the moves at each site of the grid, `(site,)`.

    Returns the arrangements, their predictions, and sizes that are tuned for the next moves.
    """
    facies = estimator.facies
    all_rows = torch.arange(len(keys), device=keys.device)
    log_likelihood = -estimator.costs(all_rows, members["predicted"])(inflation) / 2
    particles = arrangements | {"predicted": members["predicted"], "fit": log_likelihood}

    def move_batch(batch: Particles) -> tuple[Particles, Tensor, Tensor]:
        def evaluate(_: Evaluator, proposals: Particles, rows_in_batch: Tensor) -> Particles:
            rows = batch["row"][rows_in_batch]
            trial = select(members, rows) | {"field": proposals["field"]}
            predicted = facies.model.predict(facies.inputs(trial, trial["offsets"]))
            costs = estimator.costs(rows, predicted)(inflation)
            return proposals | {"predicted": predicted, "fit": -costs / 2}

        temperature = 1.0
        current = select(particles, batch["row"])
        return metropolis(evaluator, moves, current, batch["keys"], sizes, temperature, evaluate)

    # Direct Sampling is known to be safe on several threads.
    threaded = facies.threaded and type(evaluator.given.prior.unfilled) is DirectSampling
    batch_size = _MEMBERS_PER_THREAD if threaded else members_per_worker(len(keys))
    rows_and_keys = {"row": all_rows, "keys": keys}
    results = map_batches(move_batch, facies.model, rows_and_keys, batch_size, threaded)
    moved = {name: torch.cat([batch[name] for batch, _, _ in results]) for name in particles}

    # Moves grow at the sites where more of them were accepted than is wanted.
    tried, accepted = torch.stack([torch.stack(counts) for _, *counts in results]).sum(0)
    surplus_rate = (accepted - wanted_acceptance(moves, sizes) * tried) / (tried + 4)
    smallest, largest = size_limits(moves, facies.bending.mean_thickness)
    new_sizes = (sizes * (_ADAPTATION_RATE * surplus_rate).exp()).clamp(smallest, largest)
    return {name: moved[name] for name in arrangements}, moved["predicted"], new_sizes
