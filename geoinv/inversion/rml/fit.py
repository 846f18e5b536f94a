"""Whether members fit, whether they still improve, and which data resist."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.assessment import GOOD_MISFIT
from geoinv.core import random
from geoinv.data.error_model import ErrorModel
from geoinv.data.observations import Observations

_CHANCE_DEVIATIONS, _CLEAR_MISS, _MOST_NAMED = 4.0, 1.35, 6


def perturbed(errors: ErrorModel, keys: Tensor) -> Tensor:
    """Each member's own version of the data, `(member, observation)`."""
    white = random.normal(random.derive(keys, "errors"), len(errors.value))
    return errors.value + errors.colour(white)


def median_misfit(errors: ErrorModel, predicted: Tensor) -> float:
    return float(errors.misfit(predicted).nanmedian())


def largest_fit(count: int) -> float:
    """The misfit beyond which so many data are not fitted. A few can miss widely by chance."""
    return max(GOOD_MISFIT, 1 + _CHANCE_DEVIATIONS / (2 * count) ** 0.5)


def stalled(misfits: Sequence[float], steps: int, share: float) -> bool:
    """Whether the last `steps` took less than this share off the best misfit before them."""
    return len(misfits) > steps and min(misfits[-steps:]) > (1 - share) * min(misfits[:-steps])


def kept(errors: ErrorModel, predicted: Tensor) -> Tensor:
    """The members that ran, less any that stuck far from a fit which most have reached."""
    misfits = errors.misfit(predicted)
    return misfits <= (2 * misfits.nanmedian()).clamp_min(largest_fit(len(errors.value)))


def _name(observations: Observations, rows: np.ndarray) -> str:
    name, quantity = observations.name[rows[0]], observations.quantity[rows[0]]
    if not name:
        return f"observation {rows.min() + 1}" + (" and its series" if len(rows) > 1 else "")
    name += f" in test {observations.test[rows[0]]}" * (len(set(observations.test)) > 1)
    return name if len(set(observations.quantity)) == 1 else f"{name} ({quantity})"


def resisting(observations: Observations, predicted: Tensor, *, unfitted: bool) -> str:
    """The series that the median member misses, the worst first, with their misfits.

    If the whole is `unfitted` there is always one. Otherwise only a clear miss counts.
    """
    misses = (predicted.cpu() - torch.tensor(observations.value, device="cpu")).numpy()
    squares, found = np.square(misses / observations.std), []
    for series in observations.series():
        for rows in series[:, None] if observations.is_loose(series[0]) else [series]:
            misfit = float(np.median(np.sqrt(squares[:, rows].mean(1))))
            found.append((misfit / largest_fit(len(rows)), misfit, _name(observations, rows)))
    found.sort(reverse=True)
    count = max(unfitted, sum(beyond > (1 if unfitted else _CLEAR_MISS) for beyond, _, _ in found))
    named = [f"{name} by {misfit:,.1f}" for _, misfit, name in found[: min(count, _MOST_NAMED)]]
    return ", ".join(named) + (f" and {count - len(named)} more" if count > len(named) else "")
