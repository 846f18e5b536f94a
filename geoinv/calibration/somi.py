"""Search mixed continuous and discrete parameters by SO-MI (Müller, Shoemaker and Piché 2013).

Four groups of random candidates take turns. In each, a radial basis function through the runs so
far, the surface, picks the candidate to run, weighing a low cost against the distance from all
runs. Points lie on the unit cube, with each parameter's range mapped to 0–1.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.candidates import (
    COST_WEIGHTS,
    CandidateMemory,
    CandidateMethod,
    Surface,
    perturb_best,
)
from geoinv.calibration.dycors import adapt_step
from geoinv.calibration.trials import Proposal, Trials
from geoinv.core.settings import checked

# The groups of candidates, in the order of their turns, by what they change of the best point.
_CONTINUOUS, _DISCRETE, _BOTH, _ANYWHERE = range(4)
_GROUPS = 4
_CANDIDATES = 2000  # In each group.
_STEP_SIZES = (0.1, 0.01, 0.001)
_MOST_CHANGED = 5  # How many parameters a candidate changes, on average.
_MOST_RIVALS = 16
_RIVAL_REACH = 0.2  # How far a descent may move a rival along each axis.


def _best_of_each_setting(trials: Trials) -> Tensor:
    """Return the best run of each setting of the discrete parameters, best first."""
    ranked = trials.units[trials.order[: int(trials.ran.sum())]]
    settings = (ranked * (trials.space.column("bins", ranked) > 0)).cpu().numpy()
    _, first_of_each = np.unique(settings, axis=0, return_index=True)
    return ranked[np.sort(first_of_each)[:_MOST_RIVALS]]


def _choose_local_minimum(surface: Surface, group: int, step: float, weight: float) -> bool:
    """Choose a minimum of the emulated residuals, and return whether a new one was found.

    The continuous group descends from the best run, and the other from its rivals: the best runs
    with other discrete settings. Each needs continuous values that suit it, or the first setting
    to lead would stay ahead.
    """
    starts = _best_of_each_setting(surface.trials)
    if group == _CONTINUOUS:
        return bool(surface.choose(surface.local_minimum(starts[0], step), [1.0]))
    rivals = starts[1:] if len(starts) > 1 else starts
    minima = [surface.local_minimum(rival, _RIVAL_REACH) for rival in rivals]
    return bool(surface.choose(torch.cat(minima), [weight]))


def _change_rates(group: int, discrete: np.ndarray) -> np.ndarray:
    """Return how often a candidate of the group changes each parameter, `(parameter,)`."""
    changing = {_CONTINUOUS: ~discrete, _DISCRETE: discrete, _BOTH: np.ones_like(discrete)}[group]
    if not changing.any():  # The problem has no parameter of that kind.
        changing = ~changing
    rates = changing * min(1, _MOST_CHANGED / changing.sum())
    highest_discrete_rate = max(0.5, 1 / max(discrete.sum(), 1))
    return np.where(discrete, rates.clip(max=highest_discrete_rate), rates)


@checked
@dataclass(frozen=True)
class SOMI(CandidateMethod):
    """A surrogate search of mixed integer and continuous parameters, for `calibrate`.

    It runs one candidate from each of four groups in turn. The groups change the best point's
    continuous parameters, its discrete ones, or both, or lie anywhere.
    """

    def propose(
        self, trials: Trials, memory: CandidateMemory | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Return a point for each of the next `count` turns, and for at least four."""
        space = trials.space
        surface = Surface(trials, memory, residuals=self.residuals)
        first_turn = (memory.turn if memory else None) or 0
        end_turn = first_turn + max(count, _GROUPS)
        memory = adapt_step(trials, memory, surface.root)
        discrete = np.array([side.bins > 0 for side in space.sides])
        can_descend = surface.emulates_residuals and not discrete.all()
        for turn in range(first_turn, end_turn):
            cycle, group = divmod(turn, _GROUPS)
            weight = COST_WEIGHTS[cycle % len(COST_WEIGHTS)]
            # Each way to find a point falls back on the next if it finds nothing new.
            descends = can_descend and group in (_CONTINUOUS, _BOTH)
            if descends and _choose_local_minimum(surface, group, memory.step, weight):
                continue
            if group != _ANYWHERE:
                step_sizes = rng.choice(_STEP_SIZES, _CANDIDATES)
                near_best = perturb_best(trials, _change_rates(group, discrete), step_sizes, rng)
                if surface.choose(near_best, [weight]):
                    continue
            anywhere = trials.units.new_tensor(rng.random((_CANDIDATES, len(space))))
            surface.choose(space.snap(anywhere), [weight])
        return surface.chosen, replace(memory, turn=end_turn)
