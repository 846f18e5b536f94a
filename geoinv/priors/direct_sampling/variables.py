"""A training image's variables, and how their values become planes to compare."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.priors.direct_sampling.bank import TOP, UNKNOWN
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
    """One variable. Arrays are float32 `(member, plane, z, y, x)` with NaN for unknown.

    Attributes:
        image: `(zone, 1, z, y, x)`.
        copied: the same with the values that fields get, which may be stretched to a histogram.
    """

    def __init__(
        self,
        image: np.ndarray,
        codes: tuple[int, ...] | None,
        options: Variable,
        threshold: float,
        device: torch.device,
    ) -> None:
        self.codes = codes
        if self.codes and len(self.codes) >= UNKNOWN:
            raise InputError(
                f"The image has {len(self.codes)} facies and the limit is {UNKNOWN - 1}. "
                "Merge some, or treat it as continuous."
            )
        self.image = self.copied = torch.tensor(image, device=device)[:, None]
        self.low, self.high = float(np.nanmin(image)), float(np.nanmax(image))
        self.threshold = threshold if options.threshold is None else options.threshold
        self.weight = options.weight
        self.categories = len(self.codes or ())

    def encode(self, values: Tensor) -> Tensor:
        """Facies as their rank, and continuous values on the scale 0..TOP."""
        if not self.codes:
            return ((values - self.low) * (TOP / (self.high - self.low))).clamp(0, TOP)
        codes = torch.tensor(self.codes, dtype=values.dtype, device=values.device)
        rank = torch.bucketize(values.contiguous(), codes).to(values.dtype)
        return torch.where(values.isnan(), values, rank)

    def spread(self, encoded: Tensor) -> Tensor:
        """Planes that can be averaged: an indicator for each facies, or just one for two."""
        if not self.codes:
            return encoded
        ranks = torch.arange(self.categories == 2, self.categories, device=encoded.device)
        return (encoded - ranks[:, None, None, None]).abs_().neg_().add_(1).clamp_min_(0).mul_(TOP)

    def shares(self, planes: Tensor) -> Tensor:
        """Facies proportions `(..., facies)` of averaged indicators `(..., plane)`."""
        shares = planes / TOP
        return torch.cat([1 - shares, shares], dim=-1) if self.categories == 2 else shares
