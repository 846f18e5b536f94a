"""Giving an ensemble of continuous fields the histogram of its training image.

Priors that copy from an image find good matches more often among middling values, so the extremes
are copied too seldom. One increasing function, the same for every member, stretches them out again.
It is a quantile mapping, found from a pilot ensemble, and it keeps each member's pattern.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from geoinv.runtime.cache import cached_result

# The cumulative probabilities at which the mapping is tabulated.
_PROBABILITIES = np.linspace(0, 1, 257)


def _sorted_known(values: Tensor) -> np.ndarray:
    return np.sort(values[~values.isnan()].cpu().numpy())


def _cumulative_share(sorted_sample: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the share of the sample that lies below each value. Ties count half."""
    below = sorted_sample.searchsorted(values)
    not_above = sorted_sample.searchsorted(values, "right")
    return (below + not_above) / 2 / len(sorted_sample)


def stretched_image(
    image: Tensor, pilot: Callable[[], Tensor], ingredients: Sequence[Any]
) -> Tensor:
    """Return what to copy in place of each of the image's values. It is always another of them.

    A value that has a share p of the pilot's values below it becomes the image's p-quantile.

    Args:
        image: the training image, NaN where it has gaps.
        pilot: simulates fields that copy the image's values as they are.
        ingredients: all that those fields depend on. The mapping is cached under them.
    """
    sorted_image = _sorted_known(image)
    quantiles = sorted_image[(_PROBABILITIES * (len(sorted_image) - 1)).round().astype(int)]
    pilot_shares = cached_result(
        ["histogram", *ingredients],
        lambda: _cumulative_share(_sorted_known(pilot()), quantiles).tolist(),
    )
    values = image.cpu().numpy()
    shares = np.interp(_cumulative_share(sorted_image, values), _PROBABILITIES, pilot_shares)
    ranks = (shares * len(sorted_image)).astype(int).clip(0, len(sorted_image) - 1)
    return image.new_tensor(np.where(np.isnan(values), np.nan, sorted_image[ranks]))
