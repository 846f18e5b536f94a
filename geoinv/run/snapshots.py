"""Scores of the result so far, to follow a method against its forward runs."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from geoinv.analysis.assessment import score_posterior
from geoinv.inversion.sampling.weights import thin
from geoinv.roles.method import Method
from geoinv.roles.problem import Ensemble, Evaluator, Problem
from geoinv.run.posterior import posterior_dataset

_FIRST_SHARE, _MOST_MEMBERS = 1 / 32, 64


def snapshots_passed(count: int, progress: float) -> int:
    """Of `count`, spaced evenly in the logarithm of the work. The final result is not one."""
    return int((np.geomspace(_FIRST_SHARE, 1, count + 1)[:-1] <= progress).sum())


def snapshot(problem: Problem, method: Method, state: Any) -> dict[str, float]:
    """Any forward runs that it takes are left out of the run's tally."""
    evaluator = Evaluator(replace(problem, max_failed_share=1))
    outcome = method.result(evaluator, state)
    fields, predicted = outcome.posterior.fields, outcome.posterior.predicted
    weights = torch.ones_like(predicted[:, 0]) if outcome.weights is None else outcome.weights
    rows, weights = thin(weights, _MOST_MEMBERS, 0.5)
    posterior, stand_in = (
        Ensemble(fields[rows], predicted[rows]),
        Ensemble(fields[:1], predicted[:1]),
    )
    # Forecasts are slow, and scored only against a truth.
    scored = problem if problem.truth is not None else replace(problem, forecasts={})
    small = replace(outcome, prior=stand_in, posterior=posterior, weights=weights, variables={})
    dataset = posterior_dataset(scored, small, 0)[0]
    scores = score_posterior(dataset, list(scored.forecasts), evaluator.errors)
    return {
        name: value
        for name, value in scores.items()
        if f"prior_{name}" in scores and not name.startswith("prior_")
    }
