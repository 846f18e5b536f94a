"""A training image's variables, and how Direct Sampling encodes their values to compare them.

Facies are encoded as the rank of their code, and continuous values on a scale from 0 to
`FULL_SCALE`. Ranks cannot be averaged, so the pyramid's blurred levels hold facies as indicators.
Each array that a variable becomes is called a plane.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.priors.direct_sampling.bank import FULL_SCALE, UNKNOWN
from geoinv.priors.images import Categorical


@checked
@dataclass(frozen=True)
class Variable:
    """How Direct Sampling compares one variable of the training image.

    The distance is the weighted share of mismatches if it is categorical, and else the weighted
    root mean square difference, as a share of the image's range.
    """

    categorical: Categorical = None
    threshold: Annotated[
        float | None,
        Key("The distance that is close enough. Null takes the prior's.", least=0, most=1),
    ] = None
    weight: Annotated[
        float,
        Key("How much its distance beyond the threshold counts against other variables'.", above=0),
    ] = 1.0


class Coding:
    """One variable's training image, with the means to encode its values.

    Arrays are float32 `(member, plane, z, y, x)` with NaN for unknown.

    Attributes:
        codes: the sorted facies codes, or None if the variable is continuous.
        categories: how many codes there are; zero if continuous.
        image: `(zone, 1, z, y, x)`, the image that each zone of the grid copies from.
        output_image: the same with the values that fields get, which may be stretched to restore
            the image's histogram.
        low, high: the range of the image's values.
        threshold, weight: those of the `Variable`. The prior's threshold is the default.
    """

    def __init__(
        self,
        image: np.ndarray,
        codes: tuple[int, ...] | None,
        options: Variable,
        default_threshold: float,
        device: torch.device,
    ) -> None:
        self.codes = codes
        if self.codes and len(self.codes) >= UNKNOWN:
            raise InputError(
                f"The image has {len(self.codes)} facies and the limit is {UNKNOWN - 1}. "
                "Merge some, or treat it as continuous."
            )
        self.image = torch.tensor(image, device=device)[:, None]
        self.output_image = self.image
        self.low, self.high = float(np.nanmin(image)), float(np.nanmax(image))
        self.threshold = default_threshold if options.threshold is None else options.threshold
        self.weight = options.weight
        self.categories = len(self.codes or ())

    def encode(self, values: Tensor) -> Tensor:
        """Return facies as their rank, and continuous values on the scale 0 to `FULL_SCALE`."""
        if not self.codes:
            scaled = (values - self.low) * (FULL_SCALE / (self.high - self.low))
            return scaled.clamp(0, FULL_SCALE)
        codes = torch.tensor(self.codes, dtype=values.dtype, device=values.device)
        ranks = torch.bucketize(values.contiguous(), codes).to(values.dtype)
        return torch.where(values.isnan(), values, ranks)

    def indicators(self, encoded: Tensor) -> Tensor:
        """Return planes that can be averaged: for each facies, `FULL_SCALE` inside it and else 0.

        Two facies need only the second one's plane. Continuous values are returned as they are.
        """
        if not self.codes:
            return encoded
        first_rank = 1 if self.categories == 2 else 0
        ranks = torch.arange(first_rank, self.categories, device=encoded.device)
        # Unlike a test for equality, `max(0, 1 - |difference|)` keeps NaN.
        differences = (encoded - ranks[:, None, None, None]).abs_()
        return differences.neg_().add_(1).clamp_min_(0).mul_(FULL_SCALE)

    def shares(self, planes: Tensor) -> Tensor:
        """Return the facies proportions `(..., facies)` of averaged indicators `(..., plane)`."""
        shares = planes / FULL_SCALE
        return torch.cat([1 - shares, shares], dim=-1) if self.categories == 2 else shares
