"""Cross-validate a geological prior on boreholes.

The boreholes are dealt at random into folds. For each fold, the prior is conditioned on all the
other boreholes, and its realisations are scored against the ones that were held out.
"""

from typing import Any

import numpy as np
import torch

from geoinv.analysis.scores import brier, crps
from geoinv.core import random
from geoinv.core.exceptions import InputError, whole_number
from geoinv.core.memory import require_memory
from geoinv.core.points import rasterise
from geoinv.core.protocols import Prior
from geoinv.roles.prior import declared_prior


def borehole_folds(prior: Any, boreholes: Any, folds: int, seed: int) -> tuple[np.ndarray, ...]:
    """Put the boreholes on the prior's grid, and deal whole columns of cells into folds.

    Returns two arrays `(z, y, x)`: the values, which are NaN where unknown, and each known cell's
    fold, which is -1 elsewhere.
    """
    prior = declared_prior(prior)
    if not prior.conditions_on_points or prior.grid is None:
        raise InputError(
            f"Cross-validation needs a prior that conditions on points, and "
            f"{prior.class_name} does not. Use prior=ds."
        )
    values = rasterise(prior.grid, boreholes, "value", categorical=bool(prior.facies))
    known = ~np.isnan(values)
    if prior.facies:
        foreign_codes = np.setdiff1d(values[known], prior.facies)
        if foreign_codes.size:
            raise InputError(
                f"The boreholes hold facies {foreign_codes[0]:g}, which the prior does not."
            )
    columns = np.flatnonzero(known.any(0))
    if len(columns) < 2:
        raise InputError("Cross-validation needs boreholes in at least two places.")
    order = random.permutation(random.derive(random.member_keys(seed, 1), "folds"), len(columns))
    fold_of_column = np.full(known[0].shape, -1)
    fold_of_column.flat[columns] = order[0].numpy() % whole_number("folds", folds, 2)
    return values, np.where(known, fold_of_column, -1)


def cross_validate(
    prior: Prior, boreholes: Any, *, folds: int = 5, members: int = 32, seed: int = 0
) -> dict[str, float]:
    """Score how well a prior predicts boreholes that it was not given; lower is better.

    Whole boreholes are held out. The score is the Brier score for facies, and else the CRPS.

    Args:
        prior: one that conditions on points, built without these boreholes.
        boreholes: a table with `x`, `y`, perhaps `z`, and `value`.
        members: how many realisations are drawn for each fold.

    Returns `borehole_score`, the mean over the folds, with its `borehole_standard_error`, and
    `borehole_baseline`, the score of ignoring position and drawing from the other boreholes.
    """
    declared = declared_prior(prior)
    values, fold_of_cell = borehole_folds(declared, boreholes, folds, whole_number("seed", seed, 0))
    score = brier if declared.facies else crps
    least_bytes = 4 * values.size * whole_number("members", members, 2)  # A field is float32.
    require_memory(least_bytes, f"{members:,} members of {values.size:,} cells", "Use fewer.")
    keys = random.member_keys(seed, members, declared.device)
    scores, baselines = [], []
    for fold in range(fold_of_cell.max() + 1):
        held_out = fold_of_cell == fold
        remaining = np.where(held_out, np.nan, values)
        hard_data = torch.tensor(remaining, device=declared.device).expand(members, -1, -1, -1)
        fields = declared.sample_given(random.derive(keys, "fold", fold), hard_data).cpu().numpy()
        scores.append(score(fields[:, held_out], values[held_out]))
        # The baseline's ensemble has one member for each remaining value, the same in every cell.
        baseline_ensemble = remaining[~np.isnan(remaining), None].repeat(held_out.sum(), axis=1)
        baselines.append(score(baseline_ensemble, values[held_out]))
    return {
        "borehole_score": float(np.mean(scores)),
        "borehole_standard_error": float(np.std(scores, ddof=1) / len(scores) ** 0.5),
        "borehole_baseline": float(np.mean(baselines)),
    }
