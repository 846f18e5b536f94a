"""Choose runs among random candidates with a surrogate, as both DYCORS and SO-MI do.

Candidates are random perturbations of the best run. A radial basis function (RBF) through the runs
so far estimates each one's cost. The winner has the best weighted score of a low estimate, which
exploits, and a large distance from all runs, which explores. Points lie on the unit cube, with
each parameter's range mapped to 0–1, and a discrete parameter divides its side into equal bins.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.levenberg import descend
from geoinv.calibration.trials import SurrogateMethod, Trials
from geoinv.roles.space import Space
from geoinv.surrogates.designs import latin_hypercube
from geoinv.surrogates.rbf import RBF, extended_factor

COST_WEIGHTS = (0.3, 0.5, 0.8, 0.95)  # Taken in turn. The distance gets the rest of the weight.
_MOST_RESIDUALS = 256  # More than this are compressed to principal components.
_TOO_NEAR = 1e-4  # A candidate this close to a run would repeat it.


def perturb_best(
    trials: Trials, rates: np.ndarray, step_sizes: np.ndarray, rng: np.random.Generator
) -> Tensor:
    """Return copies `(candidate, parameter)` of the best point, with a few parameters changed.

    At least one changes. An integer moves by at least one, and a categorical parameter takes any
    other choice.

    Args:
        rates: how often each parameter changes in a candidate, on average; `(parameter,)`.
        step_sizes: the standard deviation of each candidate's changes, `(candidate,)`.
    """
    sides = trials.space.sides
    best = trials.units[trials.best].cpu().numpy()
    # Each change has a candidate as its row, and a parameter as its column.
    change_counts = rng.poisson(rates.sum(), len(step_sizes)).clip(1)
    rows = np.arange(len(step_sizes)).repeat(change_counts)
    cumulative_shares = rates.cumsum() / rates.sum()
    columns = cumulative_shares.searchsorted(rng.random(len(rows))).clip(max=len(sides) - 1)
    steps = rng.standard_normal(len(rows)) * step_sizes[rows]
    bins_by_parameter = np.array([side.bins for side in sides])
    if bins_by_parameter.any():
        bins = bins_by_parameter[columns].clip(1)
        is_categorical = np.array([bool(side.choices) for side in sides])[columns]
        integer_steps = np.sign(steps) * np.abs(steps * bins).round().clip(1) / bins
        other_choices = (best[columns] + np.ceil(rng.random(len(rows)) * (bins - 1)) / bins) % 1
        steps = np.where(bins > 1, integer_steps, steps)
        steps = np.where(is_categorical, other_choices - best[columns], steps)
    points = np.tile(best, (len(step_sizes), 1))
    points[rows, columns] = 1 - np.abs(1 - np.abs(best[columns] + steps))  # Reflects at the bounds.
    return trials.space.snap(torch.from_numpy(points).to(trials.units.device))


def _rescaled(values: Tensor) -> Tensor:
    """Map the values linearly onto the range from 0 to 1."""
    low, high = values.aminmax()
    return (values - low) / (high - low).clamp_min(1e-300)


@dataclass(frozen=True, kw_only=True)
class CandidateMemory:
    """What DYCORS and SO-MI remember from one proposal to the next.

    Attributes:
        step: the size of a change, as a share of each parameter's range.
        streak: the number of improvements in a row or, if negative, of runs without one.
        best: the index of the best run at the last proposal.
        seen: the number of runs at the last proposal.
        root: the Cholesky factor of the RBF's matrix, which later runs extend.
        first: for DYCORS, the number of runs before its first proposal.
        turn: for SO-MI, how many turns its groups of candidates have had.
    """

    step: float
    streak: int
    best: int
    seen: int
    root: Tensor
    first: int | None = None
    turn: int | None = None


class Surface:
    """An RBF through the runs' costs and constraints, which chooses among candidates.

    With `residuals`, and if there are observations, it emulates the residuals instead of the cost.

    Attributes:
        emulates_residuals: whether it does so.
        root: the Cholesky factor of the RBF's matrix, for the next `CandidateMemory`.
        chosen: the points that `choose` has taken so far, `(point, parameter)`.
    """

    def __init__(self, trials: Trials, memory: CandidateMemory | None, *, residuals: bool) -> None:
        self.trials = trials
        self.emulates_residuals = residuals and trials.fitted
        points = trials.features[trials.ran]
        costs = trials.costs[trials.ran, None]
        if self.emulates_residuals:
            outputs = trials.residual_components(_MOST_RESIDUALS)
        elif trials.fitted:
            outputs = costs.minimum(costs.median())  # A few huge costs would make the RBF ring.
        else:
            outputs = costs
        self.root = extended_factor(memory.root if memory else None, points)
        self._output_count = outputs.shape[1]
        self._rbf = RBF(self.root, points, torch.cat([outputs, trials.constraints[trials.ran]], 1))
        self.chosen = trials.units[:0]

    def _emulate(self, units: Tensor) -> Tensor:
        """Return the emulated cost or residuals, without the constraints; `(point, output)`."""
        values, _ = self._rbf(self.trials.space.features(units))
        return values[:, : self._output_count]

    def local_effects(self) -> Tensor:
        """Return how much each parameter matters about the best run, `(parameter,)`.

        It is the root mean square change of the emulated values, for a tenth of the parameter's
        range, or for one bin of a discrete parameter.
        """
        space = self.trials.space
        best = self.trials.units[self.trials.best]
        bins = space.column("bins", best)
        steps = torch.where(bins > 0, 1 / bins, 0.1) * torch.where(best > 0.5, -1, 1)
        values, _ = self._rbf(space.features(torch.cat([best[None], best + steps.diag()])))
        changes = (values[1:] - values[0])[:, : self._output_count]
        count = self.trials.outputs.shape[1] if self.emulates_residuals else 1
        return changes.norm(dim=1) / count**0.5

    def local_minimum(self, start: Tensor, reach: float) -> Tensor:
        """Return where the emulated residuals are least within `reach` of `start`.

        Only continuous parameters change. The result is `(1, parameter)`.
        """
        continuous = self.trials.space.column("bins", start) == 0
        return descend(self._emulate, start, continuous, reach)[None]

    def choose(self, candidates: Tensor, weights: list[float]) -> int:
        """Add the best candidate to `chosen` for each of the `weights`; return how many were added.

        A weight of 1 goes by the emulated cost alone, and 0 by the distance from all runs and
        chosen points. Only the candidates that violate the constraints least are considered.
        """
        trials = self.trials
        count_before = len(self.chosen)
        if not trials.ran.all():
            candidates = trials.worth_running(candidates)  # The RBF knows nothing of failed runs.
        if not len(candidates):
            return 0
        features = trials.space.features(candidates)
        values, distances = self._rbf(features)
        outputs, constraints = values.tensor_split([self._output_count], dim=1)
        costs = outputs.norm(dim=1) if self.emulates_residuals else outputs[:, 0]
        violations = constraints.clamp_min(0).sum(1)
        newly_chosen = self.chosen
        for weight in weights:
            for point in trials.space.features(newly_chosen):
                distances = distances.minimum((features - point).norm(dim=1))
            is_new = distances > _TOO_NEAR
            if not is_new.any():
                break
            rows = (is_new & (violations <= violations[is_new].min())).nonzero()[:, 0]
            scores = weight * _rescaled(costs[rows]) - (1 - weight) * _rescaled(distances[rows])
            newly_chosen = candidates[rows[scores.argmin()]][None]
            self.chosen = torch.cat([self.chosen, newly_chosen])
        return len(self.chosen) - count_before


@dataclass(frozen=True)
class CandidateMethod(SurrogateMethod):
    """The base of the searches that choose among random candidates with an RBF."""

    takes_constraints = True
    memory_type = CandidateMemory

    def first_design(self, space: Space, seed: int) -> Tensor:
        """Return a symmetric Latin hypercube, by default of 2 (d + 1) points for d dimensions."""
        # To the RBF, a parameter with n choices has n − 1 dimensions.
        dimensions = len(space) + sum(len(choices) - 2 for choices in space.choices.values())
        count = self.initial or min(2 * (dimensions + 1), max(4, 2 * self.runs // 3))
        return latin_hypercube(count, len(space), "symmetric", seed=seed)
