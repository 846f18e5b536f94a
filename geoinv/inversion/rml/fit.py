"""Judge whether RML's members fit the data, whether they still improve, and which data resist.

In randomised maximum likelihood (RML), each member is fitted to its own perturbed copy of the data.
A misfit is the root mean square of the residuals in units of their errors, so that a value near 1
is a fit within the errors. Predictions are `(member, observation)`, and NaN for a failed run.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.assessment import GOOD_MISFIT
from geoinv.core import random
from geoinv.data.error_model import ErrorModel
from geoinv.data.observations import Observations

_CHANCE_DEVIATIONS = 4.0  # How many standard deviations above 1 a misfit may lie by chance.
_CLEAR_MISS = 1.35  # A multiple of `largest_fit`, beyond which one series is clearly missed.
_MOST_NAMED = 6


def perturbed(errors: ErrorModel, keys: Tensor) -> Tensor:
    """Return the data plus a draw of their errors for each member, `(member, observation)`."""
    white_noise = random.normal(random.derive(keys, "errors"), len(errors.value))
    return errors.value + errors.colour(white_noise)


def median_misfit(errors: ErrorModel, predicted: Tensor) -> float:
    """Return the median of the misfits of the members that ran."""
    return float(errors.misfit(predicted).nanmedian())


def largest_fit(count: int) -> float:
    """Return the largest misfit that still counts as a fit of `count` observations.

    A few observations can miss widely by chance: pure noise has a misfit of 1 ± 1 / √(2 count).
    """
    return max(GOOD_MISFIT, 1 + _CHANCE_DEVIATIONS / (2 * count) ** 0.5)


def stalled(misfits: Sequence[float], steps: int, share: float) -> bool:
    """Return whether the last `steps` took less than a `share` off the best misfit before them."""
    return len(misfits) > steps and min(misfits[-steps:]) > (1 - share) * min(misfits[:-steps])


def kept(errors: ErrorModel, predicted: Tensor) -> Tensor:
    """Return a mask of the members that ran, less any that stuck far from the others' fit."""
    misfits = errors.misfit(predicted)
    limit = (2 * misfits.nanmedian()).clamp_min(largest_fit(len(errors.value)))
    return misfits <= limit


def _series_name(observations: Observations, rows: np.ndarray) -> str:
    """Name a series, adding its test and its quantity if the observations have several."""
    first = rows[0]
    name = observations.name[first]
    if not name:
        return f"observation {rows.min() + 1}" + (" and its series" if len(rows) > 1 else "")
    if len(set(observations.test)) > 1:
        name += f" in test {observations.test[first]}"
    if len(set(observations.quantity)) > 1:
        name += f" ({observations.quantity[first]})"
    return name


def resisting(observations: Observations, predicted: Tensor, *, unfitted: bool) -> str:
    """List in words the series that the median member misses, worst first, with their misfits.

    If the data as a whole are `unfitted`, at least one is named. Otherwise only a clear miss
    counts, and the text may be empty.
    """
    residuals = (predicted.cpu() - torch.tensor(observations.value, device="cpu")).numpy()
    squares = np.square(residuals / observations.std)
    ranking = []
    for series in observations.series():
        # Loose readings have no name and no place, so each is judged by itself.
        groups = series[:, None] if observations.has_no_name_or_place(series[0]) else [series]
        for rows in groups:
            misfit = float(np.median(np.sqrt(squares[:, rows].mean(1))))
            severity = misfit / largest_fit(len(rows))
            ranking.append((severity, misfit, _series_name(observations, rows)))
    ranking.sort(reverse=True)
    if unfitted:
        count = max(1, sum(severity > 1 for severity, _, _ in ranking))
    else:
        count = sum(severity > _CLEAR_MISS for severity, _, _ in ranking)
    named = [f"{name} by {misfit:,.1f}" for _, misfit, name in ranking[: min(count, _MOST_NAMED)]]
    text = ", ".join(named)
    if count > len(named):
        text += f" and {count - len(named)} more"
    return text
