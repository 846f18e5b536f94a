"""Latin hypercube designs, which choose the points `(point, input)` at which to run a model.

Each input's range is cut into as many bins as there are points, and every bin is used once. A
"level" is the index of a bin.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import one_of, whole_number

KINDS = ("maximin", "symmetric", "random")
_EXCHANGES_PER_ROUND = 64  # How many are tried, of which only the best is made.
_MAX_ROUNDS = 300
_CROWDING_POWER = 8  # So high a power makes the nearest pairs of points count most.


def _random_levels(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Return `(count, inputs)`, with the levels of each input in a random order."""
    return rng.permuted(np.tile(np.arange(count), (inputs, 1)), axis=1).T


def _symmetric_levels(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Return random levels in which each point has its mirror image through the centre."""
    half = _random_levels(count // 2, inputs, rng)
    half = np.where(rng.random(half.shape) < 0.5, half, count - 1 - half)
    centre = np.full((count % 2, inputs), count // 2)  # Only an odd count has a point there.
    return np.vstack([half, centre, count - 1 - half])


def _spread_out(levels: Tensor, rng: np.random.Generator) -> Tensor:
    """Move the points apart by exchanging levels between them, in place, and return the levels.

    A point's "crowding" is the sum of a negative power of its squared distances to the others. Each
    round picks a crowded point, tries exchanges of one input's level with random partners, and
    makes the best if that eases the crowding.
    """
    count, inputs = levels.shape
    squared_distances = torch.cdist(levels, levels).square().fill_diagonal_(torch.inf)
    trials = torch.arange(_EXCHANGES_PER_ROUND, device="cpu")
    for _ in range(min(_MAX_ROUNDS, 10 * count)):
        crowding = squared_distances.pow(-_CROWDING_POWER).sum(1)
        point = int(rng.choice(count, p=(crowding / crowding.sum()).numpy()))
        partners = torch.from_numpy(rng.integers(count, size=len(trials)))
        axes = torch.from_numpy(rng.integers(inputs, size=len(trials)))

        # What each trial adds to the point's squared distances, and takes from its partner's.
        columns = levels.T[axes]
        change = (columns[trials, partners, None] - columns).square()
        change -= (columns[:, point, None] - columns).square()
        change[:, point] = 0
        change[trials, partners] = 0
        from_point = squared_distances[point] + change
        from_partner = squared_distances[partners] - change

        new_crowding = from_point.pow(-_CROWDING_POWER) + from_partner.pow(-_CROWDING_POWER)
        gain = crowding[point] + crowding[partners] - new_crowding.sum(1)
        best = int(gain.argmax())
        if gain[best] > 0:
            partner = int(partners[best])
            axis = int(axes[best])
            levels[[point, partner], axis] = levels[[partner, point], axis]
            squared_distances[point] = squared_distances[:, point] = from_point[best]
            squared_distances[partner] = squared_distances[:, partner] = from_partner[best]
    return levels


def latin_hypercube(count: int, inputs: int, kind: str = "maximin", *, seed: int = 0) -> Tensor:
    """Return a design of runs on the unit cube, `(count, inputs)`.

    Each input takes the middle of each of `count` equal bins once.

    `maximin` keeps the points far apart; in `symmetric`, each has its mirror through the centre.
    """
    count = whole_number("count", count)
    inputs = whole_number("inputs", inputs)
    rng = random.generator(seed, "design")
    if one_of("kind", kind, KINDS) == "symmetric":
        levels = _symmetric_levels(count, inputs, rng)
    else:
        levels = _random_levels(count, inputs, rng)
    points = torch.from_numpy(levels.astype(float)).contiguous()
    if kind == "maximin" and count > 2:
        points = _spread_out(points, rng)
    return (points + 0.5) / count
