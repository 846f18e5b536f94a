"""Search by DYCORS-LMSRBF, the dynamic coordinate search of Regis and Shoemaker.

Each candidate changes a random subset of the best run's parameters. The subset shrinks as the
budget is spent, which suits problems with many parameters. A radial basis function (RBF) through
the runs so far picks the candidate to run, weighing a low cost against the distance from all runs.
Steps are shares of each parameter's range.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from geoinv.calibration.candidates import (
    COST_WEIGHTS,
    CandidateMemory,
    CandidateMethod,
    Surface,
    perturb_best,
)
from geoinv.calibration.trials import Proposal, Trials
from geoinv.core.settings import checked

_FIRST_STEP = 0.2  # It is also the largest.
_SMALLEST_STEP = 0.025
_SUCCESSES_TO_DOUBLE = 3
_FAILURES_TO_HALVE = 8
_MOST_HALVINGS = 3  # Each candidate takes the step, halved a random number of times up to this.
_CANDIDATES_PER_PARAMETER = 50
_MOST_CANDIDATES = 2500
_MOST_CHANGED = 20  # How many parameters a candidate changes at first, on average.


def adapt_step(trials: Trials, memory: CandidateMemory | None, root: Tensor) -> CandidateMemory:
    """Halve the step after eight runs without a gain, and double it after three gains in a row.

    Returns a new memory, which also holds `root`, the Cholesky factor of the RBF's matrix.
    """
    if memory is None:
        return CandidateMemory(
            step=_FIRST_STEP, streak=0, best=trials.best, seen=len(trials), root=root
        )
    previous_cost = float(trials.costs[memory.best])
    best_cost = float(trials.costs[trials.best])
    if trials.best != memory.best and abs(previous_cost - best_cost) > 1e-3 * abs(previous_cost):
        streak = max(memory.streak, 0) + 1
    else:
        streak = min(memory.streak, 0) - (len(trials) - memory.seen)
    step = memory.step
    if streak >= _SUCCESSES_TO_DOUBLE:
        step = min(2 * step, _FIRST_STEP)
        streak = 0
    elif streak <= -_FAILURES_TO_HALVE:
        step = max(step / 2, _SMALLEST_STEP)
        streak = 0
    return CandidateMemory(step=step, streak=streak, best=trials.best, seen=len(trials), root=root)


@checked
@dataclass(frozen=True)
class DYCORS(CandidateMethod):
    """Dynamic coordinate search on a surrogate, for `calibrate`.

    It changes ever fewer parameters of the best point, and runs the most promising candidate.
    """

    def propose(
        self, trials: Trials, memory: CandidateMemory | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Return up to `count` points near the best run, each by the next weight of the cost."""
        dimensions = len(trials.space)
        design_runs = (memory.first if memory else None) or len(trials)
        search_runs = len(trials) - design_runs
        search_budget = max(2, self.runs - self.polish - design_runs)
        progress = math.log(search_runs + 1) / math.log(search_budget)
        change_rate = max(min(_MOST_CHANGED / dimensions, 1) * (1 - progress), 1 / dimensions)

        surface = Surface(trials, memory, residuals=self.residuals)
        memory = adapt_step(trials, memory, surface.root)
        weights = [COST_WEIGHTS[(search_runs + turn) % len(COST_WEIGHTS)] for turn in range(count)]
        if surface.emulates_residuals and max(weights) > 0.5:
            # The surrogate's minimum takes the place of the greediest random candidate.
            minimum = surface.local_minimum(trials.units[trials.best], memory.step)
            added = surface.choose(minimum, [1.0])
            weights = sorted(weights)[: count - added]
        if weights:
            candidate_count = min(_CANDIDATES_PER_PARAMETER * max(dimensions, 10), _MOST_CANDIDATES)
            step_sizes = memory.step * 2 ** rng.uniform(-_MOST_HALVINGS, 0, candidate_count)
            candidates = perturb_best(trials, np.full(dimensions, change_rate), step_sizes, rng)
            surface.choose(candidates, weights)
        return surface.chosen, replace(memory, first=design_runs)
