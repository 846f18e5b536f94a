"""Search an emulator of the cost directly: for its minimum, or among random candidates.

The emulator is a Gaussian process, refitted after every batch of runs, and its estimate of the
cost is called the height. Points lie on the unit cube, with each parameter's range mapped to 0–1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.landscape import EmulatorMethod, Landscape, LastFit
from geoinv.calibration.levenberg import difference_points
from geoinv.calibration.trials import Proposal, Trials
from geoinv.core.settings import Key, checked

_POPULATION = 100
_GENERATIONS = 40
_ELITE = 5  # The best points, which pass unchanged to the next generation.
_LBFGSB_STARTS = 8
_DIFFERENCE_STEP = 1e-6
_LOW_POINTS_APART = 0.02  # The least distance in a batch between points of low height,
_UNCERTAIN_POINTS_APART = 0.15  # and from a point of high variance to any other.

Height = Callable[[Tensor], Tensor]
"""A function from points `(point, parameter)` to the values to minimise, `(point,)`."""


def genetic_minimise(height: Height, population: Tensor, rng: np.random.Generator) -> Tensor:
    """Evolve a `population` `(point, parameter)` toward low heights; return its last generation.

    Parents win tournaments of two, and their children are blends with mutations that shrink.
    """
    count, dimensions = population.shape
    for generation in range(_GENERATIONS):
        population = population[height(population).argsort()]
        # The population is sorted, so the lower of two random indices wins the tournament.
        mothers, fathers = population[rng.integers(count, size=(2, 2, count)).min(0)]
        blend = population.new_tensor(rng.uniform(-0.3, 1.3, (count, dimensions)))
        children = torch.lerp(mothers, fathers, blend)
        mutation_size = 0.3 * (1 - generation / _GENERATIONS) ** 2
        mutations = rng.normal(0, mutation_size, (count, dimensions))
        mutates = rng.random((count, dimensions)) < 0.1
        children += children.new_tensor(mutations * mutates)
        population = torch.cat([population[:_ELITE], children[_ELITE:].clamp(0, 1)])
    return population


def lbfgsb_minimise(height: Height, starts: Tensor, free: Tensor) -> Tensor:
    """Descend from each of the `starts` by L-BFGS-B, changing only the `free` parameters.

    All the descents are one problem, since the sum of their heights has the same minima.
    """
    from scipy.optimize import minimize

    def as_points(values: np.ndarray) -> Tensor:
        return starts.masked_scatter(free.expand_as(starts), starts.new_tensor(values))

    def stencil(point: Tensor) -> Tensor:
        return torch.cat([point[None], difference_points(point, free, _DIFFERENCE_STEP)])

    def total_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        points = as_points(values)
        stencils = torch.stack([stencil(point) for point in points])
        heights = height(stencils.flatten(0, 1)).view(len(points), -1)
        steps = (stencils[:, 1:] - points[:, None]).sum(2)
        gradient = (heights[:, 1:] - heights[:, :1]) / steps
        return float(heights[:, 0].sum()), gradient.flatten().cpu().numpy()

    if not free.any():
        return starts
    first_values = starts[:, free].flatten().cpu().numpy()
    solution = minimize(
        total_and_gradient,
        first_values,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(first_values),
        options={"maxfun": 60},
    )
    return as_points(solution.x)


def _add_spaced(chosen: Tensor, ranked: Tensor, count: int, least_distance: float) -> Tensor:
    """Add to `chosen` the first `count` of `ranked` that keep a distance from all chosen points."""
    for point in chosen:
        ranked = ranked[(ranked - point).norm(dim=1) > least_distance]
    for _ in range(count):
        chosen = torch.cat([chosen, ranked[:1]])
        ranked = ranked[(ranked - chosen[-1:]).norm(dim=1) > least_distance]
    return chosen


@checked
@dataclass(frozen=True)
class SurrogateSearch(EmulatorMethod):
    """A search that follows an emulator's minimum, for `calibrate`.

    It runs the model at that minimum, found by a `genetic` algorithm or multi-start `lbfgsb`.
    """

    optimiser: Annotated[
        Literal["genetic", "lbfgsb"],
        Key(
            "What finds the emulator's minimum: a genetic algorithm, or L-BFGS-B from several "
            "starts."
        ),
    ] = "genetic"

    def propose(
        self, trials: Trials, memory: LastFit | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Refit the emulator, and return up to `count` distinct points where it is lowest."""
        landscape = Landscape(self, trials, memory, rng)
        space = trials.space

        def height(points: Tensor) -> Tensor:
            return landscape.best_guess(space.snap(points))

        starts = space.snap(trials.units.new_tensor(rng.random((_POPULATION, len(space)))))
        starts[0] = trials.units[trials.best]
        if self.optimiser == "genetic":
            minima = genetic_minimise(height, starts, rng)
        else:
            continuous = space.column("bins", starts) == 0
            minima = lbfgsb_minimise(height, starts[:_LBFGSB_STARTS], continuous)
        points = trials.worth_running(space.snap(torch.cat([minima, starts])), least_distance=1e-3)
        ranked = points[height(points).argsort()] if len(points) else points
        return _add_spaced(ranked[:0], ranked, count, _LOW_POINTS_APART), landscape.memory


@checked
@dataclass(frozen=True)
class PatternSearch(EmulatorMethod):
    """A search that explores and exploits an emulator, for `calibrate`.

    It runs the candidates of lowest emulated cost, and as many of largest variance.
    """

    def propose(
        self, trials: Trials, memory: LastFit | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Refit the emulator, and return its lowest candidates and its most uncertain ones."""
        landscape = Landscape(self, trials, memory, rng)
        candidates = landscape.candidates()
        if not len(candidates):
            return candidates, landscape.memory
        count = max(count, 2)
        exploring = count // 2
        mean, std = landscape.predict(candidates)
        lowest_first = candidates[mean.argsort()]
        most_uncertain_first = candidates[std.argsort(descending=True)]
        points = _add_spaced(candidates[:0], lowest_first, count - exploring, _LOW_POINTS_APART)
        points = _add_spaced(points, most_uncertain_first, exploring, _UNCERTAIN_POINTS_APART)
        return points, landscape.memory
