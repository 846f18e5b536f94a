"""Giving a continuous ensemble its training image's histogram.

Good matches are commoner among middling values, so the extremes are copied too seldom. One rising
map, the same for every member, stretches them out again. It keeps each member's pattern.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from geoinv.runtime.cache import remembered

_SHARES = np.linspace(0, 1, 257)


def _sorted(values: Tensor) -> np.ndarray:
    return np.sort(values[~values.isnan()].cpu().numpy())


def _ranks(among: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (among.searchsorted(values) + among.searchsorted(values, "right")) / 2 / len(among)


def stretched_image(
    image: Tensor, pilot: Callable[[], Tensor], ingredients: Sequence[Any]
) -> Tensor:
    """What to copy in place of each of the image's values; it is another of them.

    `pilot` gives fields that copy them as they are. Its result is kept under the `ingredients`.
    """
    own = _sorted(image)
    knots = own[(_SHARES * (len(own) - 1)).round().astype(int)]
    found = remembered(
        ["histogram", *ingredients], lambda: _ranks(_sorted(pilot()), knots).tolist()
    )
    values = image.cpu().numpy()
    places = (np.interp(_ranks(own, values), _SHARES, found) * len(own)).astype(int)
    return image.new_tensor(np.where(np.isnan(values), np.nan, own[places.clip(0, len(own) - 1)]))
