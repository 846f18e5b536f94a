"""Emulate the cost of a calibration with a Gaussian process (GP), for the searches that use one.

The emulated cost is called the height of a landscape, whose lowest point is sought. Points lie on
the unit cube, with each parameter's range mapped to 0–1, and are called `units`. With
observations, the GP usually emulates the residuals, which are smoother than their sum of squares.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.levenberg import descend
from geoinv.calibration.trials import SurrogateMethod, Trials
from geoinv.core.settings import Key
from geoinv.surrogates.gp import GaussianProcess
from geoinv.surrogates.process import Prediction
from geoinv.surrogates.treed_gp import TreedGP

_MOST_COMPONENTS = 32  # More residuals than this are compressed to principal components.
_ALWAYS_REFIT = 60  # Hyperparameters from no more runs than this are never reused.
_GROWTH_BETWEEN_FITS = 1.15  # Others are reused until the runs have grown by this factor.
_TREE_ROUNDS = 1000  # Of a treed GP's Markov chain.
_CANDIDATES = 1500


@dataclass(frozen=True)
class LastFit:
    """A GP's correlation `lengths` and `nugget`, and how many runs they were `fitted` to."""

    fitted: int
    lengths: Tensor
    nugget: Tensor


def fit_emulator(
    kind: str,
    kernel: str,
    inputs: Tensor,
    outputs: Tensor,
    memory: LastFit | None,
    seed: int,
    *,
    shared: bool,
) -> tuple[GaussianProcess | TreedGP, LastFit | None]:
    """Fit an emulator of the `kind` `gp` or `treed`, and return it with its hyperparameters.

    Estimating those is slow, so a large GP reuses the ones in `memory` until the runs have grown by
    a good share. `shared` gives all the outputs one set of them. A treed GP remembers nothing.
    """
    if kind == "treed":
        treed = TreedGP(
            inputs,
            outputs,
            kernel=kernel,
            rounds=_TREE_ROUNDS,
            trees=16,
            seed=seed,
            device=inputs.device,
        )
        return treed, None
    if memory and memory.fitted <= max(_ALWAYS_REFIT, len(inputs) / _GROWTH_BETWEEN_FITS):
        memory = None
    process = GaussianProcess(
        inputs,
        outputs,
        kernel=kernel,
        lengths=memory.lengths if memory else None,
        nugget=memory.nugget if memory else None,
        shared=shared,
        device=inputs.device,
    )
    return process, memory or LastFit(len(inputs), process.lengths, process.nugget)


@dataclass(frozen=True)
class EmulatorMethod(SurrogateMethod):
    """A search whose surrogate is a Gaussian process."""

    emulator: Annotated[
        Literal["gp", "treed"],
        Key("A Gaussian process, or a treed one, which always emulates the cost itself."),
    ] = "gp"
    kernel: Annotated[
        Literal["gaussian", "matern"], Key("The emulator's correlation function.")
    ] = "gaussian"

    memory_type = LastFit


class Landscape:
    """An emulator of the cost that is fitted to the runs so far, and candidates for the next run.

    Heights are costs or, for sums of squares, their cube roots, which are nearly normal.

    Attributes:
        lowest: the lowest height of any run.
        memory: the emulator's hyperparameters, for the next fit.
    """

    def __init__(
        self,
        method: EmulatorMethod,
        trials: Trials,
        memory: LastFit | None,
        rng: np.random.Generator,
    ) -> None:
        self._trials = trials
        self._rng = rng
        self._emulates_residuals = method.residuals and trials.fitted and method.emulator == "gp"
        heights = trials.costs[trials.ran] ** (1 / 3 if trials.fitted else 1)
        if self._emulates_residuals:
            outputs = trials.residual_components(_MOST_COMPONENTS)
        else:
            outputs = heights
        self.lowest = float(heights.min())
        self._emulator, self.memory = fit_emulator(
            method.emulator,
            method.kernel,
            trials.features[trials.ran],
            outputs,
            memory,
            seed=int(rng.integers(2**31)),
            shared=True,
        )

    def _heights(self, outputs: Tensor) -> Tensor:
        return outputs.square().sum(-1) ** (1 / 3) if self._emulates_residuals else outputs

    def _mean_outputs(self, units: Tensor) -> Tensor:
        return self._emulator.mean(self._trials.space.features(units))

    def best_guess(self, units: Tensor) -> Tensor:
        """Return the heights `(point,)` of the emulator's mean outputs, without uncertainty."""
        return self._heights(self._mean_outputs(units))

    def predict(self, units: Tensor) -> Prediction:
        """Return the mean and the standard deviation of the height at each point."""
        mean, std = self._emulator.predict(self._trials.space.features(units))
        if not self._emulates_residuals:
            return Prediction(mean, std)
        # Wilson and Hilferty's approximation, from the first two moments of the sum of squares.
        cost_mean = (mean.square() + std.square()).sum(1).clamp_min(1e-300)
        cost_variance = (2 * std**4 + 4 * (mean * std).square()).sum(1)
        relative_variance = cost_variance / (9 * cost_mean.square())
        cube_root = cost_mean ** (1 / 3)
        return Prediction(cube_root * (1 - relative_variance), cube_root * relative_variance.sqrt())

    def sample(self, units: Tensor, count: int) -> Tensor:
        """Return `count` joint random draws of the heights, `(draw, point)`."""
        draws = self._emulator.draws(count, int(self._rng.integers(2**31)))
        return self._heights(draws(self._trials.space.features(units)))

    def around(self, centres: Tensor, count: int = _CANDIDATES) -> Tensor:
        """Return `count` points scattered about the `centres`, from very near to far.

        Now and then a discrete parameter is drawn anew, since a small step would not change it.
        """
        rng = self._rng
        space = self._trials.space
        shape = (count, centres.shape[1])
        steps = rng.standard_normal(shape) * 10 ** rng.uniform(-3, -0.5, (count, 1))
        points = centres[rng.integers(len(centres), size=count)] + centres.new_tensor(steps)
        is_discrete = space.column("bins", centres) > 0
        redraw = centres.new_tensor(rng.random(shape)) < 0.1 * is_discrete
        return space.snap(torch.where(redraw, centres.new_tensor(rng.random(shape)), points))

    def candidates(self) -> Tensor:
        """Return new points `(point, parameter)`: everywhere, and more densely about the best runs.

        If residuals are emulated, they include the ends of descents from the best run.
        """
        trials = self._trials
        space = trials.space
        best_runs = trials.units[trials.order[:3]]
        anywhere = space.snap(best_runs.new_tensor(self._rng.random((_CANDIDATES, len(space)))))
        points = [anywhere, self.around(best_runs)]
        if self._emulates_residuals:
            continuous = space.column("bins", best_runs) == 0
            for reach in (0.03, 0.15, 1):
                points.append(descend(self._mean_outputs, best_runs[0], continuous, reach)[None])
        return trials.worth_running(torch.cat(points))
