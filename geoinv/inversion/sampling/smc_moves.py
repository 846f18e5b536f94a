"""Metropolis moves of a population, with forward runs in full batches."""

from collections.abc import Callable

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.sampling.prior_moves import Particles, PriorMoves
from geoinv.roles.problem import Evaluator

_BATCH = 32


def select(particles: Particles, rows: Tensor) -> Particles:
    return {name: values[rows] for name, values in particles.items()}


def _put(particles: Particles, rows: Tensor, values: Particles) -> None:
    for name, each in values.items():
        particles[name][rows] = each


def evaluated(evaluator: Evaluator, particles: Particles, members: Tensor) -> Particles:
    """With `predicted`, and its log likelihood as `fit`."""
    predicted = evaluator.predict(particles["field"], members)
    return particles | {"predicted": predicted, "fit": evaluator.errors.log_fit(predicted)}


def metropolis(
    evaluator: Evaluator,
    moves: PriorMoves,
    particles: Particles,
    keys: Tensor,
    sizes: Tensor,
    temperature: float,
    evaluate: Callable[[Evaluator, Particles, Tensor], Particles] = evaluated,
) -> tuple[Particles, Tensor, Tensor]:
    """One move for each of the `(particle, move)` keys; and by site, the runs made and accepted.

    A proposal that changes no cell needs no run. Particles therefore advance at their own pace.
    """
    current = {name: values.clone() for name, values in particles.items()}
    waiting = {n: v.clone() for n, v in particles.items() if n not in ("fit", "predicted")}
    made, sites = torch.zeros_like(keys[:, 0]), torch.zeros_like(keys[:, 0])
    pending, (tried, taken) = made < 0, sizes.new_zeros(2, len(sizes))
    while (made < keys.shape[1]).any():
        rows = (~pending & (made < keys.shape[1])).nonzero()[:, 0]
        if len(rows) and pending.sum() < _BATCH:
            before = {name: current[name][rows] for name in waiting}
            after, sites[rows] = moves.propose(before, keys[rows, made[rows]], sizes)
            old, new = (each["field"].flatten(1).nan_to_num() for each in (before, after))
            same = (old == new).all(1)
            _put(waiting, rows, after)
            _put(current, rows[same], select(after, same))
            made[rows] += same
            pending[rows] = ~same
            continue
        rows = pending.nonzero()[:, 0]
        whole_batches = len(rows) // _BATCH * _BATCH or len(rows)
        rows = rows[made[rows].argsort(stable=True)[:whole_batches]]
        trial = evaluate(evaluator, select(waiting, rows), rows)
        chance = random.uniform(random.derive(keys[rows, made[rows]], "accept"), 1)[:, 0]
        accepted = chance.log() < temperature * (trial["fit"] - current["fit"][rows])
        _put(current, rows[accepted], select(trial, accepted))
        tried += sites[rows].bincount(minlength=len(sizes))
        taken += sites[rows[accepted]].bincount(minlength=len(sizes))
        made[rows] += 1
        pending[rows] = False
    return current, tried, taken
