"""Search by efficient global optimisation (EGO; Jones et al. 1998).

A Gaussian process emulates the cost. Its mean and its uncertainty give each point an expected
improvement on the lowest cost so far, which is large both near good runs and in unexplored places.
Schonlau's exponent shifts that balance, and several points can be proposed at once.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.landscape import EmulatorMethod, Landscape, LastFit
from geoinv.calibration.trials import Proposal, Trials
from geoinv.core.settings import Key, checked
from geoinv.surrogates.improvement import expected_improvement

_SHORTLIST = 400  # The best candidates, from which a batch is chosen.
_REFINED = 10  # The best of those, around which more candidates are drawn.
_DRAWS = 128  # Joint draws of the emulator, which estimate the improvement of a batch.


def _greedy_batch(points: Tensor, improvements: Tensor, count: int) -> Tensor:
    """Start with the first point, and add those that raise the batch's mean improvement most.

    `improvements` is `(draw, point)`. In each draw, a batch improves as much as its best point.
    """
    chosen = [0]
    distance_to_batch = (points - points[0]).norm(dim=1)
    while len(chosen) < count and distance_to_batch.max() > 0:
        batch_improvement = improvements[:, chosen].amax(1, keepdim=True)
        gains = (improvements - batch_improvement).clamp_min(0).mean(0) * (distance_to_batch > 0)
        # Where no draw improves on the batch, the farthest good candidate teaches most.
        merit = gains if gains.max() > 0 else distance_to_batch
        chosen.append(int(merit.argmax()))
        distance_to_batch = distance_to_batch.minimum((points - points[chosen[-1]]).norm(dim=1))
    return points[chosen]


@checked
@dataclass(frozen=True)
class EGO(EmulatorMethod):
    """Efficient global optimisation, for `calibrate`.

    It runs the model where the expected improvement, to the power `exponent`, is largest. Each
    further point of a batch is the one that adds most to the expected improvement of the batch.
    """

    exponent: Annotated[
        int, Key("The power g of the improvement. A higher one explores more.", least=1, most=10)
    ] = 1

    def propose(
        self, trials: Trials, memory: LastFit | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Refit the emulator, and return up to `count` points of high expected improvement."""
        landscape = Landscape(self, trials, memory, rng)

        def best_first(points: Tensor) -> Tensor:
            mean, std = landscape.predict(points)
            improvement = expected_improvement(mean, std, landscape.lowest, self.exponent)
            return points[improvement.argsort(descending=True, stable=True)]

        candidates = landscape.candidates()
        if not len(candidates):
            return candidates, landscape.memory
        shortlist = best_first(candidates)[:_SHORTLIST]
        refined = torch.cat([shortlist[:1], landscape.around(shortlist[:_REFINED])])
        best = best_first(trials.worth_running(refined))[:1]
        if count == 1:
            return best, landscape.memory
        points = torch.cat([best, shortlist])
        heights = landscape.sample(points, _DRAWS)
        improvements = (landscape.lowest - heights).clamp_min(0) ** self.exponent
        return _greedy_batch(points, improvements, count), landscape.memory
