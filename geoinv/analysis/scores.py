"""Proper scores of weighted ensembles; lower is better. Members come first in every array."""

from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.runtime.devices import as_tensor


def _prepare(ensemble: Any, weights: Any) -> tuple[Tensor, Tensor]:
    members = as_tensor(ensemble)
    shares = torch.ones(len(members), device=members.device) if weights is None else weights
    shares = as_tensor(shares, members.device).double()
    if shares.shape != (len(members),) or not (shares >= 0).all() or not shares.sum() > 0:
        raise InputError("There must be one weight for each member, none negative and not all 0.")
    return members, shares / shares.sum()


def _like(members: Tensor, name: str, values: Any) -> Tensor:
    values = as_tensor(values, members.device).double()
    if values.shape != members.shape[1:]:
        raise InputError(f"{name} has shape {(*values.shape,)}, not {(*members.shape[1:],)}.")
    return values


def weighted_mean(ensemble: Tensor, weights: Tensor) -> Tensor:
    """Over members, in blocks, so that compact ensembles are never copied whole."""
    size = max(1, 2**22 // ensemble[0].numel())
    blocks = zip(weights.split(size), ensemble.split(size), strict=True)
    return torch.stack([torch.tensordot(w, block.double(), 1) for w, block in blocks]).sum(0)


def quantiles(ensemble: Any, levels: list[float], weights: Any = None) -> Tensor:
    """`(level, ...)` of the weighted empirical distribution."""
    members, shares = _prepare(ensemble, weights)
    values, order = members.sort(dim=0)
    below = shares[order].cumsum(0)
    ranks = [(below < level - 1e-12).sum(0).clamp_max(len(values) - 1) for level in levels]
    return values.gather(0, torch.stack(ranks))


def crps(ensemble: Any, observed: Any, weights: Any = None) -> float:
    """Continuous ranked probability score, averaged over observations, in their unit.

    `ensemble` is `(member, observation)`, `observed` `(observation,)` and `weights` `(member,)`.
    """
    members, shares = _prepare(ensemble, weights)
    errors, order = (members - _like(members, "observed", observed)).sort(dim=0)
    shares = shares[order]
    level = shares.cumsum(0) - shares / 2
    return float((2 * shares * errors * ((errors > 0).double() - level)).sum(0).mean())


def brier(ensemble: Any, truth: Any, weights: Any = None) -> float:
    """Quadratic score of categories, summed over them (0 to 2) and averaged over known cells.

    `ensemble` is `(member, ...)` of codes, `truth` like one member, and `weights` `(member,)`.
    """
    members, shares = _prepare(ensemble, weights)
    truth = _like(members, "truth", truth)
    known = ~truth.isnan() & ~members[0].isnan()
    members, truth = members[:, known], truth[known]
    codes = torch.cat([members.unique().double(), truth]).unique()
    misses = [weighted_mean(members == code, shares) - (truth == code).double() for code in codes]
    return float(torch.stack(misses).square().sum(0).mean())
