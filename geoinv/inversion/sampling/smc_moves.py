"""Metropolis moves of a population of models, with the forward runs gathered into full batches.

`Particles` is a dictionary of tensors with one row for each model. The proposals leave the prior
unchanged, so the ratio of likelihoods alone decides whether one is accepted. Each proposal is of
one of several kinds, called *sites*, and the outcomes are counted by site so that the caller can
tune each one's size.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.sampling.prior_moves import Particles, PriorMoves
from geoinv.roles.problem import Evaluator

_BATCH = 32  # Forward runs are made in multiples of this, as long as enough proposals wait.


def select(particles: Particles, rows: Tensor) -> Particles:
    """Return the particles that `rows` picks, as indices or as a mask."""
    return {name: values[rows] for name, values in particles.items()}


def _assign(particles: Particles, rows: Tensor, replacements: Particles) -> None:
    """Overwrite some `rows` of the particles in place, in the entries that `replacements` has."""
    for name, values in replacements.items():
        particles[name][rows] = values


def with_likelihood(evaluator: Evaluator, particles: Particles, members: Tensor) -> Particles:
    """Run the particles' fields, and add `predicted` and the log likelihood as `fit`.

    `members` numbers the particles in reports of failed runs.
    """
    predicted = evaluator.predict(particles["field"], members)
    return particles | {"predicted": predicted, "fit": evaluator.errors.log_fit(predicted)}


def metropolis(
    evaluator: Evaluator,
    moves: PriorMoves,
    particles: Particles,
    keys: Tensor,
    sizes: Tensor,
    temperature: float,
    evaluate: Callable[[Evaluator, Particles, Tensor], Particles] = with_likelihood,
) -> tuple[Particles, Tensor, Tensor]:
    """Make the same number of Metropolis moves of every particle.

    A proposal that changes no cell needs no run. Particles therefore advance at their own pace,
    and each waits once it has a proposal that does need one.

    Args:
        moves: makes the proposals.
        keys: `(particle, move)`, one random seed for each move.
        sizes: `(site,)`, the size of the proposals at each site.
        temperature: the power of the likelihood.
        evaluate: adds `predicted` and the log likelihood `fit` to proposals, given their rows.

    Returns:
        The moved particles, and two counts `(site,)`: the proposals run, and those accepted.
    """
    move_count = keys.shape[1]
    current = {name: values.clone() for name, values in particles.items()}
    proposals = {
        name: values.clone()
        for name, values in particles.items()
        if name not in ("fit", "predicted")
    }
    moves_made = torch.zeros_like(keys[:, 0])
    sites = torch.zeros_like(keys[:, 0])  # Of each particle's latest proposal.
    awaits_run = torch.zeros_like(moves_made, dtype=torch.bool)
    tried_by_site, accepted_by_site = sizes.new_zeros(2, len(sizes))

    def propose(rows: Tensor) -> None:
        """Draw these particles' next proposals, and accept at once any that changes no cell."""
        before = {name: current[name][rows] for name in proposals}
        after, sites[rows] = moves.propose(before, keys[rows, moves_made[rows]], sizes)
        old_cells = before["field"].flatten(1).nan_to_num()
        new_cells = after["field"].flatten(1).nan_to_num()
        unchanged = (old_cells == new_cells).all(1)
        _assign(proposals, rows, after)
        _assign(current, rows[unchanged], select(after, unchanged))
        moves_made[rows] += unchanged
        awaits_run[rows] = ~unchanged

    def run_waiting_proposals() -> None:
        """Run whole batches of proposals, and accept or reject each. Laggards go first."""
        rows = awaits_run.nonzero()[:, 0]
        run_count = len(rows) // _BATCH * _BATCH or len(rows)
        rows = rows[moves_made[rows].argsort(stable=True)[:run_count]]
        trial = evaluate(evaluator, select(proposals, rows), rows)
        uniform = random.uniform(random.derive(keys[rows, moves_made[rows]], "accept"), 1)[:, 0]
        accepted = uniform.log() < temperature * (trial["fit"] - current["fit"][rows])
        _assign(current, rows[accepted], select(trial, accepted))
        tried_by_site.add_(sites[rows].bincount(minlength=len(sizes)))
        accepted_by_site.add_(sites[rows[accepted]].bincount(minlength=len(sizes)))
        moves_made[rows] += 1
        awaits_run[rows] = False

    while (moves_made < move_count).any():
        idle_rows = (~awaits_run & (moves_made < move_count)).nonzero()[:, 0]
        if len(idle_rows) and awaits_run.sum() < _BATCH:
            propose(idle_rows)
        else:
            run_waiting_proposals()
    return current, tried_by_site, accepted_by_site
