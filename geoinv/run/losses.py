"""Estimate what share of an inversion's prior and posterior was lost to failed runs.

Methods drop a member whose run fails, or reject the step that led to it. Nothing is then known of
its forecasts, so the result records how much is missing, and chances widen to ranges by that much.
"""

from collections import Counter
from typing import Any

import torch

from geoinv.analysis.failures import cause_of
from geoinv.roles.problem import Outcome, State


def _total_weight(outcome: Outcome) -> float:
    weights = outcome.weights
    return len(outcome.posterior.fields) if weights is None else float(weights.sum())


def _first_failed_share(tally: State, first_runs: int) -> float:
    """Return the share that failed of the first step's runs, which are those of the prior."""
    listed = [failure["run"] for failure in tally["failures"]]
    if len(listed) < tally["failed"]:  # The list is full, and tells only of the earlier runs.
        first_runs = min(first_runs, max(listed) + 1)
    return sum(run < first_runs for run in listed) / max(first_runs, 1)


def lost_members(
    tally: State, first_runs: int, outcome: Outcome, completed: Outcome
) -> dict[str, Any]:
    """Return the result's attributes `lost_share` and `lost_because`, and those of the prior.

    The posterior's share is that of the members that were dropped. A sampler drops none, but avoids
    where runs fail, so the share is at least that of all the runs that failed.

    Args:
        tally: counts the forward `runs` and those that `failed`, and lists the `failures`.
        first_runs: how many runs the method's first step made.
        outcome: what the method gave.
        completed: the same, less any members that failed at the rows held out.
    """
    prior_members, members = len(outcome.prior.fields), len(outcome.posterior.fields)
    prior_lost = _first_failed_share(tally, first_runs)
    if torch.isnan(outcome.prior.predicted).any():  # The failed members are still there.
        prior_lost = 0.0
    drawn = round(prior_members / max(1 - prior_lost, 1e-9))
    dropped = min(max(drawn - members, 0), tally["failed"])
    lost = max(dropped / (members + dropped), tally["failed"] / max(tally["runs"], 1))

    causes = Counter(cause_of(failure["reason"]) for failure in tally["failures"])
    attributes: dict[str, Any] = {}
    for prefix, lost_in_fit, kept_after in (
        ("prior_", prior_lost, len(completed.prior.fields) / prior_members),
        ("", lost, _total_weight(completed) / _total_weight(outcome)),
    ):
        lost_after = (1 - lost_in_fit) * max(1 - kept_after, 0)
        if lost_in_fit or lost_after:
            attributes[f"{prefix}lost_share"] = lost_in_fit + lost_after
            attributes[f"{prefix}lost_because"] = (
                causes.most_common(1)[0][0]
                if lost_in_fit > lost_after
                else "a reading that is held out could not be predicted"
            )
    return attributes
