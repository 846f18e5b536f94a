"""Compute means, quantiles and proper scores of weighted ensembles.

A proper score rewards an ensemble both for being close to the truth and for being honest about
its spread; lower is better. Members come first in every array.
"""

from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.runtime.devices import as_tensor

_VALUES_PER_BLOCK = 2**22


def _members_and_weights(ensemble: Any, weights: Any) -> tuple[Tensor, Tensor]:
    """Return both as tensors, with weights that sum to 1. None means equal weights."""
    members = as_tensor(ensemble)
    if weights is None:
        weights = torch.ones(len(members), device=members.device)
    weights = as_tensor(weights, members.device).double()
    if weights.shape != (len(members),) or not (weights >= 0).all() or not weights.sum() > 0:
        raise InputError("There must be one weight for each member, none negative and not all 0.")
    return members, weights / weights.sum()


def _shaped_like_a_member(members: Tensor, name: str, values: Any) -> Tensor:
    """Return the argument called `name` as a float64 tensor; refuse it if its shape is wrong."""
    values = as_tensor(values, members.device).double()
    if values.shape != members.shape[1:]:
        raise InputError(f"{name} has shape {(*values.shape,)}, not {(*members.shape[1:],)}.")
    return values


def weighted_mean(ensemble: Tensor, weights: Tensor) -> Tensor:
    """Return the float64 mean over the members, given `weights` that sum to 1.

    It is summed in blocks, so that an ensemble in a compact dtype is never converted whole.
    """
    block_size = max(1, _VALUES_PER_BLOCK // ensemble[0].numel())
    blocks = zip(weights.split(block_size), ensemble.split(block_size), strict=True)
    sums = [torch.tensordot(block_weights, block.double(), 1) for block_weights, block in blocks]
    return torch.stack(sums).sum(0)


def quantiles(ensemble: Any, levels: list[float], weights: Any = None) -> Tensor:
    """Return the quantiles `(level, ...)` of the weighted members, without interpolation."""
    members, weights = _members_and_weights(ensemble, weights)
    values, order = members.sort(dim=0)
    cumulative = weights[order].cumsum(0)
    ranks = [(cumulative < level - 1e-12).sum(0).clamp_max(len(values) - 1) for level in levels]
    return values.gather(0, torch.stack(ranks))


def crps(ensemble: Any, observed: Any, weights: Any = None) -> float:
    """Return the continuous ranked probability score, averaged over observations, in their unit.

    `ensemble` is `(member, observation)`, `observed` `(observation,)` and `weights` `(member,)`.
    For a single member it is the mean absolute error.
    """
    members, weights = _members_and_weights(ensemble, weights)
    errors, order = (members - _shaped_like_a_member(members, "observed", observed)).sort(dim=0)
    weights = weights[order]
    # The score is twice the mean quantile loss, with each member as the quantile at its level.
    levels = weights.cumsum(0) - weights / 2
    return float((2 * weights * errors * ((errors > 0).double() - levels)).sum(0).mean())


def brier(ensemble: Any, truth: Any, weights: Any = None) -> float:
    """Return the Brier score of an ensemble of categories, such as facies, from 0 to 2.

    It is the squared error of each category's probability, summed over the categories and averaged
    over the known cells. `ensemble` is `(member, ...)` of codes, `truth` is like one member, and
    `weights` is `(member,)`.
    """
    members, weights = _members_and_weights(ensemble, weights)
    truth = _shaped_like_a_member(members, "truth", truth)
    known = ~truth.isnan() & ~members[0].isnan()
    members, truth = members[:, known], truth[known]
    codes = torch.cat([members.unique().double(), truth]).unique()
    errors = [weighted_mean(members == code, weights) - (truth == code).double() for code in codes]
    return float(torch.stack(errors).square().sum(0).mean())
