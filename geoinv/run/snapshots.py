"""Snapshots: the scores of an inversion's result so far, taken a few times while it runs.

Plotted against the forward runs made until then, they show how fast a method converges.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from geoinv.analysis.assessment import score_posterior
from geoinv.inversion.sampling.weights import thin
from geoinv.roles.method import Method
from geoinv.roles.problem import Ensemble, Evaluator, Problem
from geoinv.run.posterior import posterior_dataset

_FIRST_SNAPSHOT_PROGRESS = 1 / 32  # As a share of the work.
_MAX_MEMBERS = 64  # A larger posterior is thinned, to keep a snapshot cheap.


def snapshots_due(count: int, progress: float) -> int:
    """Return how many of `count` snapshots are due once the share `progress` of the work is done.

    They are spaced evenly in the logarithm of the work. The final result is not one of them.
    """
    snapshot_progress = np.geomspace(_FIRST_SNAPSHOT_PROGRESS, 1, count + 1)[:-1]
    return int((snapshot_progress <= progress).sum())


def snapshot_scores(problem: Problem, method: Method, state: Any) -> dict[str, float]:
    """Return the scores of the posterior that the method would give if it stopped at `state`.

    Any forward runs that this takes are left out of the inversion's count, and their failures do
    not stop it. Only the scores that are defined for a prior too are returned.
    """
    evaluator = Evaluator(replace(problem, max_failed_share=1))
    outcome = method.result(evaluator, state)
    fields = outcome.posterior.fields
    predicted = outcome.posterior.predicted
    weights = torch.ones_like(predicted[:, 0]) if outcome.weights is None else outcome.weights
    members, weights = thin(weights, _MAX_MEMBERS, 0.5)
    thinned_outcome = replace(
        outcome,
        prior=Ensemble(fields[:1], predicted[:1]),  # A stand-in, whose scores are dropped.
        posterior=Ensemble(fields[members], predicted[members]),
        weights=weights,
        variables={},
    )
    if problem.truth is None:  # Forecasts are slow, and scored only against a truth.
        problem = replace(problem, forecasts={})
    dataset, _ = posterior_dataset(problem, thinned_outcome, seed=0)
    scores = score_posterior(dataset, list(problem.forecasts), evaluator.errors)
    return {
        name: value
        for name, value in scores.items()
        if f"prior_{name}" in scores and not name.startswith("prior_")
    }
