"""Whether the geology predicts better than a uniform aquifer, and whether its bands are honest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.held_out import band_verdict, misses
from geoinv.data.observations import UNITS, Observations

_CLEAR_DIFFERENCE, _FEW_SERIES = 0.1, 10


def fold_scores(validation: xr.Dataset, data: Observations, rows: np.ndarray) -> dict[str, float]:
    """Errors of several quantities are pooled as multiples of their std."""
    scale = data.std if len(set(data.quantity)) > 1 else 1.0

    def rmse(name: str) -> float:
        return float(np.mean((misses(data, validation[name].to_numpy()) / scale)[rows] ** 2) ** 0.5)

    width = (validation["high"] - validation["low"]).to_numpy() / scale
    return {
        "readings": int(rows.sum()),
        "held_out_rmse": rmse("predicted"),
        "uniform_rmse": rmse("uniform"),
        "held_out_coverage": float(validation["covered"].to_numpy()[rows].mean()),
        "band_width": float(width[rows].mean()),
    }


def common_unit(data: Observations) -> str:
    """With a space before it; nothing if the readings have several, or none."""
    units = {UNITS.get(quantity, "") for quantity in data.quantity}
    return f" {units.pop()}".rstrip() if len(units) == 1 else ""


def _against_uniform(
    scores: Mapping[str, float], folds: Sequence[Mapping[str, Any]], unit: str
) -> tuple[str, str]:
    ours, theirs = scores["held_out_rmse"], scores["uniform_rmse"]
    missed = f"The readings left out are missed by {ours:.3g}{unit}"
    if np.isnan(theirs):
        return "fair", f"{missed}. No uniform aquifer could be run to compare that with."
    wins = sum(fold["held_out_rmse"] < fold["uniform_rmse"] for fold in folds)
    detail = (
        f"{missed}, and by {theirs:.3g}{unit} with a uniform aquifer fitted to the same data. The "
        f"geology does better in {wins} of {len(folds)} turns."
    )
    if ours < (1 - _CLEAR_DIFFERENCE) * theirs and 2 * wins >= len(folds):
        return "good", f"The geology predicts better than a uniform aquifer. {detail}"
    if theirs < (1 - _CLEAR_DIFFERENCE) * ours:
        return (
            "poor",
            "The geology predicts worse than a uniform aquifer, so do not trust its detail. "
            f"{detail}",
        )
    return (
        "fair",
        "The geology predicts about as well as a uniform aquifer, and not clearly better. "
        f"{detail}",
    )


def validation_verdict(
    scores: Mapping[str, float], folds: Sequence[Mapping[str, Any]], data: Observations
) -> list[tuple[str, str]]:
    """Grades (good, fair, poor) and sentences."""
    several = len(set(data.quantity)) > 1
    unit = " times their std" if several else common_unit(data)
    grade, bands = band_verdict(scores["held_out_coverage"])
    worst = min(folds, key=lambda fold: fold["held_out_coverage"])
    text = (
        f"The bands are {bands}: {scores['held_out_coverage']:.0%} of the readings left out lie in "
        f"their 90% band. The lowest share is {worst['held_out_coverage']:.0%}, for "
        f"{worst['name']}."
    )
    if (series := len(data.series())) < _FEW_SERIES and not data.is_loose(0):
        text += f" With only {series} series, these shares are rough."
    return [_against_uniform(scores, folds, unit), (grade, text)]
