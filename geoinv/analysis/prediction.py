"""Judge a cross-validation: does the geology predict well, and are its bands honest?

Cross-validation repeats an inversion with each test or well left out in turn; the readings left
out in one turn are a fold. The `validation` dataset has, for every reading, what the inversion
without it `predicted`, the 90% band from `low` to `high`, and whether that band `covered` the
reading. As a baseline it also has what a `uniform` aquifer, fitted to the same data, predicted.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.held_out import band_verdict, censored_residuals
from geoinv.data.observations import UNITS, Observations

_CLEAR_DIFFERENCE = 0.1  # The share by which one RMSE must be lower to count as better.
_FEW_SERIES = 10  # With fewer series, the share of readings in the band is rough.


def fold_scores(validation: xr.Dataset, data: Observations, rows: np.ndarray) -> dict[str, float]:
    """Score the predictions of the readings in the boolean mask `rows`.

    Errors and widths are in the data's unit or, for several quantities, in multiples of their std.
    """
    scale = data.std if len(set(data.quantity)) > 1 else 1.0

    def rmse(name: str) -> float:
        residuals = censored_residuals(data, validation[name].to_numpy()) / scale
        return float(np.mean(residuals[rows] ** 2) ** 0.5)

    width = (validation["high"] - validation["low"]).to_numpy() / scale
    return {
        "readings": int(rows.sum()),
        "held_out_rmse": rmse("predicted"),
        "uniform_rmse": rmse("uniform"),
        "held_out_coverage": float(validation["covered"].to_numpy()[rows].mean()),
        "band_width": float(width[rows].mean()),
    }


def common_unit(data: Observations) -> str:
    """Return the readings' unit with a space before it; nothing if they have several, or none."""
    units = {UNITS.get(quantity, "") for quantity in data.quantity}
    return f" {units.pop()}".rstrip() if len(units) == 1 else ""


def _baseline_verdict(
    scores: Mapping[str, float], folds: Sequence[Mapping[str, Any]], unit: str
) -> tuple[str, str]:
    """Grade the geology's predictions against those of the uniform aquifer."""
    geology_rmse = scores["held_out_rmse"]
    uniform_rmse = scores["uniform_rmse"]
    opening = f"The readings left out are missed by {geology_rmse:.3g}{unit}"
    if np.isnan(uniform_rmse):
        return "fair", f"{opening}. No uniform aquifer could be run to compare that with."
    wins = sum(fold["held_out_rmse"] < fold["uniform_rmse"] for fold in folds)
    detail = (
        f"{opening}, and by {uniform_rmse:.3g}{unit} with a uniform aquifer fitted to the same "
        f"data. The geology does better in {wins} of {len(folds)} turns."
    )
    if geology_rmse < (1 - _CLEAR_DIFFERENCE) * uniform_rmse and 2 * wins >= len(folds):
        return "good", f"The geology predicts better than a uniform aquifer. {detail}"
    if uniform_rmse < (1 - _CLEAR_DIFFERENCE) * geology_rmse:
        text = "The geology predicts worse than a uniform aquifer, so do not trust its detail."
        return "poor", f"{text} {detail}"
    text = "The geology predicts about as well as a uniform aquifer, and not clearly better."
    return "fair", f"{text} {detail}"


def validation_verdict(
    scores: Mapping[str, float], folds: Sequence[Mapping[str, Any]], data: Observations
) -> list[tuple[str, str]]:
    """Return a grade (good, fair or poor) and a sentence on the predictions, and on the bands.

    `scores` are the `fold_scores` of all readings, and `folds` those of each fold with its `name`.
    """
    unit = " times their std" if len(set(data.quantity)) > 1 else common_unit(data)
    grade, band_judgement = band_verdict(scores["held_out_coverage"])
    worst_fold = min(folds, key=lambda fold: fold["held_out_coverage"])
    text = (
        f"The bands are {band_judgement}: {scores['held_out_coverage']:.0%} of the readings left "
        f"out lie in their 90% band. The lowest share is {worst_fold['held_out_coverage']:.0%}, "
        f"for {worst_fold['name']}."
    )
    series_count = len(data.series())
    # Loose readings have no name and no place, so they only seem to form one series.
    if series_count < _FEW_SERIES and not data.has_no_name_or_place(0):
        text += f" With only {series_count} series, these shares are rough."
    return [_baseline_verdict(scores, folds, unit), (grade, text)]
