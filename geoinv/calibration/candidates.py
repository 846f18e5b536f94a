"""What DYCORS and SO-MI share: an RBF surrogate, and the choice among random candidates."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.levenberg import descend
from geoinv.calibration.trials import SurrogateMethod, Trials
from geoinv.roles.space import Space
from geoinv.surrogates.designs import latin_hypercube
from geoinv.surrogates.rbf import RBF, extended_factor

WEIGHTS = (0.3, 0.5, 0.8, 0.95)
_MOST_RESIDUALS, _TOO_NEAR = 256, 1e-4


def perturbed(
    trials: Trials, chances: np.ndarray, sizes: np.ndarray, rng: np.random.Generator
) -> Tensor:
    """The best point, once for each of the step `sizes`, with a few parameters changed.

    Each changes at its own rate, and at least one does. An integer moves by at least one,
    and a categorical parameter takes any other choice.
    """
    sides, best = trials.space.sides, trials.units[trials.best].cpu().numpy()
    counts = rng.poisson(chances.sum(), len(sizes)).clip(1)
    rows = np.arange(len(sizes)).repeat(counts)
    columns = (
        (chances.cumsum() / chances.sum())
        .searchsorted(rng.random(len(rows)))
        .clip(max=len(sides) - 1)
    )
    steps, bins = rng.standard_normal(len(rows)) * sizes[rows], np.array([s.bins for s in sides])
    if bins.any():
        own, unordered = bins[columns].clip(1), np.array([bool(s.choices) for s in sides])[columns]
        whole = np.sign(steps) * np.abs(steps * own).round().clip(1) / own
        other = (best[columns] + np.ceil(rng.random(len(rows)) * (own - 1)) / own) % 1 - best[
            columns
        ]
        steps = np.where(unordered, other, np.where(own > 1, whole, steps))
    points = np.tile(best, (len(sizes), 1))
    points[rows, columns] = 1 - np.abs(1 - np.abs(best[columns] + steps))
    return trials.space.snap(torch.from_numpy(points).to(trials.units.device))


def _ranged(values: Tensor) -> Tensor:
    low, high = values.aminmax()
    return (values - low) / (high - low).clamp_min(1e-300)


@dataclass(frozen=True, kw_only=True)
class CandidateMemory:
    """
    Attributes:
        step: the size of a change, as a share of each range.
        streak: gains in a row, or if negative, runs without a gain.
        best, seen: the best run, and the count of runs, at the last proposal.
        root: the RBF's factor, which later runs extend.
        first: for DYCORS, the runs before its first proposal.
        turn: for SO-MI, the candidates so far.
    """

    step: float
    streak: int
    best: int
    seen: int
    root: Tensor
    first: int | None = None
    turn: int | None = None


class Surface:
    """The RBF of the cost or of the residuals, and of the constraints."""

    def __init__(self, trials: Trials, memory: CandidateMemory | None, *, residuals: bool) -> None:
        self.trials, self.of_residuals = trials, residuals and trials.fitted
        points, costs = trials.features[trials.ran], trials.costs[trials.ran, None]
        if self.of_residuals:
            values = trials.residual_components(_MOST_RESIDUALS)
        else:
            # A few huge costs would make the surface ring.
            values = costs.minimum(costs.median()) if trials.fitted else costs
        self.root, self._width = (
            extended_factor(memory.root if memory else None, points),
            values.shape[1],
        )
        self._rbf = RBF(self.root, points, torch.cat([values, trials.constraints[trials.ran]], 1))
        self.chosen = trials.units[:0]

    def local_effects(self) -> Tensor:
        """`(parameter,)`: the root mean square change of the emulated values about the best run.

        It is for a tenth of each range, or for one bin of a discrete parameter.
        """
        space, best = self.trials.space, self.trials.units[self.trials.best]
        bins = space.column("bins", best)
        steps = torch.where(bins > 0, 1 / bins, 0.1) * torch.where(best > 0.5, -1, 1)
        values = self._rbf(space.features(torch.cat([best[None], best + steps.diag()])))[0]
        count = self.trials.outputs.shape[1] if self.of_residuals else 1
        return (values[1:] - values[0])[:, : self._width].norm(dim=1) / count**0.5

    def descended(self, start: Tensor, reach: float) -> Tensor:
        """`(1, parameter)`: where the emulated residuals are least, near `start`."""
        space = self.trials.space

        def residuals(units: Tensor) -> Tensor:
            return self._rbf(space.features(units))[0][:, : self._width]

        return descend(residuals, start, space.column("bins", start) == 0, reach)[None]

    def choose(self, candidates: Tensor, weights: list[float]) -> int:
        """Add one to `chosen` for each weight of the cost against the distance from all runs.

        Returns how many could be added.
        """
        trials, before = self.trials, len(self.chosen)
        candidates = candidates if trials.ran.all() else trials.promising(candidates)
        if not len(candidates):
            return 0
        features = trials.space.features(candidates)
        values, nearest = self._rbf(features)
        own, constraints = values.tensor_split([self._width], dim=1)
        costs = own.norm(dim=1) if self.of_residuals else own[:, 0]
        violations, taken = constraints.clamp_min(0).sum(1), self.chosen
        for weight in weights:
            for point in trials.space.features(taken):
                nearest = nearest.minimum((features - point).norm(dim=1))
            if not (fresh := nearest > _TOO_NEAR).any():
                break
            rows = (fresh & (violations <= violations[fresh].min())).nonzero()[:, 0]
            scores = weight * _ranged(costs[rows]) - (1 - weight) * _ranged(nearest[rows])
            taken = candidates[rows[scores.argmin()]][None]
            self.chosen = torch.cat([self.chosen, taken])
        return len(self.chosen) - before


@dataclass(frozen=True)
class CandidateMethod(SurrogateMethod):
    takes_constraints, memory_type = True, CandidateMemory

    def first_design(self, space: Space, seed: int) -> Tensor:
        width = len(space) + sum(len(choices) - 2 for choices in space.choices.values())
        count = self.initial or min(2 * (width + 1), max(4, 2 * self.runs // 3))
        return latin_hypercube(count, len(space), "symmetric", seed=seed)
