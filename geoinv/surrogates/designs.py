"""Latin hypercubes on the unit cube, `(point, input)`."""

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import one_of, whole_number

KINDS = ("maximin", "symmetric", "random")
_EXCHANGES_PER_ROUND, _MOST_ROUNDS, _POWER = 64, 300, 8


def _symmetric(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    half = rng.permuted(np.tile(np.arange(count // 2), (inputs, 1)), axis=1).T
    half = np.where(rng.random(half.shape) < 0.5, half, count - 1 - half)
    return np.vstack([half, np.full((count % 2, inputs), count // 2), count - 1 - half])


def _spread_out(levels: Tensor, rng: np.random.Generator) -> Tensor:
    """Exchange one level of a crowded point with another's, while that eases the crowding."""
    count, inputs = levels.shape
    squared = torch.cdist(levels, levels).square().fill_diagonal_(torch.inf)
    trials = torch.arange(_EXCHANGES_PER_ROUND, device="cpu")
    for _ in range(min(_MOST_ROUNDS, 10 * count)):
        crowding = squared.pow(-_POWER).sum(1)
        point = int(rng.choice(count, p=(crowding / crowding.sum()).numpy()))
        others, axes = (
            torch.from_numpy(rng.integers(n, size=len(trials))) for n in (count, inputs)
        )
        columns = levels.T[axes]
        change = (columns[trials, others, None] - columns).square()
        change -= (columns[:, point, None] - columns).square()
        change[:, point] = 0
        change[trials, others] = 0
        mine, theirs = squared[point] + change, squared[others] - change
        gain = crowding[point] + crowding[others] - (mine.pow(-_POWER) + theirs.pow(-_POWER)).sum(1)
        if gain[best := int(gain.argmax())] > 0:
            other, axis = int(others[best]), int(axes[best])
            levels[[point, other], axis] = levels[[other, point], axis]
            squared[point] = squared[:, point] = mine[best]
            squared[other] = squared[:, other] = theirs[best]
    return levels


def latin_hypercube(count: int, inputs: int, kind: str = "maximin", *, seed: int = 0) -> Tensor:
    """A design of runs on the unit cube, `(count, inputs)`.

    Each input takes the middle of each of `count` equal bins once.

    `maximin` keeps the points far apart; in `symmetric`, each has its mirror through the centre.
    """
    count, inputs = whole_number("count", count), whole_number("inputs", inputs)
    rng = random.generator(seed, "design")
    if one_of("kind", kind, KINDS) == "symmetric":
        levels = _symmetric(count, inputs, rng)
    else:
        levels = rng.permuted(np.tile(np.arange(count), (inputs, 1)), axis=1).T
    points = torch.from_numpy(levels.astype(float)).contiguous()
    return ((_spread_out(points, rng) if kind == "maximin" and count > 2 else points) + 0.5) / count
