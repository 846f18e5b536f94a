"""K-fold cross-validation of a prior on boreholes."""

from typing import Any

import numpy as np
import torch

from geoinv.analysis.scores import brier, crps
from geoinv.core import random
from geoinv.core.exceptions import InputError, whole_number
from geoinv.core.points import rasterise
from geoinv.core.protocols import Prior
from geoinv.roles.prior import declared_prior


def borehole_folds(prior: Any, boreholes: Any, folds: int, seed: int) -> tuple[np.ndarray, ...]:
    """The values `(z, y, x)`, NaN where unknown, and the fold of each known cell, else -1."""
    prior = declared_prior(prior)
    if not prior.conditions_on_points or prior.grid is None:
        raise InputError(
            f"Cross-validation needs a prior that conditions on points, and "
            f"{prior.class_name} does not. Use prior=ds."
        )
    facies = prior.facies
    values = rasterise(prior.grid, boreholes, "value", categorical=bool(facies))
    known = ~np.isnan(values)
    if facies and (strange := np.setdiff1d(values[known], facies)).size:
        raise InputError(f"The boreholes hold facies {strange[0]:g}, which the prior does not.")
    columns = np.flatnonzero(known.any(0))
    if len(columns) < 2:
        raise InputError("Cross-validation needs boreholes in at least two places.")
    order = random.permutation(random.derive(random.member_keys(seed, 1), "folds"), len(columns))
    fold = np.full(known[0].shape, -1)
    fold.flat[columns] = order[0].numpy() % whole_number("folds", folds, 2)
    return values, np.where(known, fold, -1)


def cross_validate(
    prior: Prior, boreholes: Any, *, folds: int = 5, members: int = 32, seed: int = 0
) -> dict[str, float]:
    """How well a prior predicts boreholes that it was not given; lower is better.

    Whole boreholes are held out. The score is the Brier score for facies, and else the CRPS.

    Args:
        prior: one that conditions on points, built without these boreholes.
        boreholes: a table with `x`, `y`, perhaps `z`, and `value`.

    Returns `borehole_score`, the mean over the folds, with its `borehole_standard_error`, and
    `borehole_baseline`, the score of ignoring position and drawing from the other boreholes.
    """
    model = declared_prior(prior)
    values, fold = borehole_folds(model, boreholes, folds, whole_number("seed", seed, 0))
    score, device = brier if model.facies else crps, model.device
    keys = random.member_keys(seed, whole_number("members", members, 2), device)
    scores, baselines = [], []
    for k in range(fold.max() + 1):
        held, given = fold == k, np.where(fold == k, np.nan, values)
        known = torch.tensor(given, device=device).expand(members, -1, -1, -1)
        fields = model.sample_given(random.derive(keys, "fold", k), known).cpu().numpy()
        scores.append(score(fields[:, held], values[held]))
        others = given[~np.isnan(given), None]
        baselines.append(score(others.repeat(held.sum(), axis=1), values[held]))
    return {
        "borehole_score": float(np.mean(scores)),
        "borehole_standard_error": float(np.std(scores, ddof=1) / len(scores) ** 0.5),
        "borehole_baseline": float(np.mean(baselines)),
    }
