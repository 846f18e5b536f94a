"""Every boundary as one of four laws. Flows are into the aquifer, and members come last."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

RATE, TAPERED, LEAKY, FIXED = range(4)
_FAR = 1e30
_THINNEST = 1e-7  # Of the range of heads in which evapotranspiration changes, in metres.
Columns = Mapping[str, Tensor]


class Kind(NamedTuple):
    """`values` gives a rate; a rate, low and high; a conductance, level, low and high; or a head.

    Every kind has the column `multiplier`, which holds a cell's area where a rate is per area.
    """

    law: int
    values: Callable[[Columns], tuple[Tensor, ...]]


def _leaky(columns: Columns, low: Tensor | None) -> tuple[Tensor, ...]:
    far = columns["stage"].new_full((1, 1), _FAR)
    conductance = columns["conductance"] * columns["multiplier"]
    return conductance, columns["stage"], -far if low is None else low, far


def _evaporating(columns: Columns) -> tuple[Tensor, ...]:
    """A row is a straight piece of the curve, from the share `upper` of the depth to `lower`."""
    high = columns["surface"] - columns["depth"] * columns["upper"]
    span = (columns["depth"] * (columns["lower"] - columns["upper"])).clamp_min(_THINNEST)
    low = high - span
    return columns["evapotranspiration"] * columns["multiplier"] / (high - low), low, low, high


KINDS = {
    "well": Kind(RATE, lambda own: (own["pumping"] * own["multiplier"],)),
    "recharge": Kind(RATE, lambda own: (own["recharge"] * own["multiplier"],)),
    "tapered well": Kind(
        TAPERED, lambda own: (own["pumping"] * own["multiplier"], own["low"], own["high"])
    ),
    "general head": Kind(LEAKY, lambda own: _leaky(own, None)),
    "drain": Kind(LEAKY, lambda own: _leaky(own, own["stage"])),
    "river": Kind(LEAKY, lambda own: _leaky(own, own["bottom"])),
    "evapotranspiration": Kind(LEAKY, _evaporating),
    "fixed head": Kind(FIXED, lambda own: (own["stage"] * own["multiplier"],)),
}


def law_values(kind: str, columns: Columns) -> Tensor:
    """`(value, row, member)`, from columns `(row, member or 1)`."""
    return torch.stack(torch.broadcast_tensors(*KINDS[kind].values(columns)))


def row_flows(law: int, values: Tensor, heads: Tensor) -> Tensor:
    """`(row, member)`, given the heads in the rows' cells."""
    if law == RATE:
        return values[0].expand_as(heads)
    if law == LEAKY:
        conductance, level, low, high = values
        # At its lower end a row has its slope, so that a drain can hold the first guess.
        return conductance * (level - torch.where(heads < low, low, heads.minimum(high)))
    rate, low, high = values
    share = ((heads - low) / (high - low)).clamp(0, 1)
    return rate * torch.where(rate < 0, share * share * (3 - 2 * share), 1.0)
