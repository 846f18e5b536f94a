"""Removing noise from facies and steering their proportions, in the manner of TRANSCAT.

Every cell takes the facies that gets the most votes from the cells around it. To reach target
proportions, each facies gets a bias that is added to its votes everywhere.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, whole_number
from geoinv.priors.direct_sampling.pyramid import blur
from geoinv.priors.images import facies_codes, target_shares
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import as_tensor

# The weight of a hard datum's vote, against 1 for any other cell's.
_HARD_VOTE = 5.0
# The weight of the wider surroundings, against 1 for the nearest cells.
_WIDE_VOTE = 0.3
# Added to a hard datum's vote for itself. No other vote or bias can outweigh it.
_UNBEATABLE_VOTE = 9
_BIAS_ROUNDS = 60
_BYTES_PER_VOTE = 32


def _votes(fields: Tensor, codes: Tensor, is_hard: Tensor) -> Tensor:
    """Return each facies' share of the votes around each cell, `(member, cell, facies)`."""
    indicators = (fields[:, None] == codes.view(-1, 1, 1, 1)).float()
    near = blur(indicators * torch.where(is_hard, _HARD_VOTE, 1.0), (-3, -2, -1), passes=1)
    # The wider vote breaks ties, so that a facies grows or shrinks at its edges.
    votes = near + _WIDE_VOTE * blur(near, (-3, -2, -1), passes=4)
    votes = votes / votes.sum(1, keepdim=True).clamp_min(1e-9)
    votes = votes + _UNBEATABLE_VOTE * indicators * is_hard
    return votes.movedim(1, -1).flatten(1, 3).contiguous()


def _bias_toward(target: Tensor, votes: Tensor, active: Tensor) -> Tensor:
    """Return the biases `(member, 1, facies)` that bring each member near to the target shares.

    `active` is `(member, cell)`: 1 where a cell counts, and 0 where it is masked.
    """
    bias = votes.new_zeros(len(votes), 1, votes.shape[2])
    step = torch.full_like(bias, 0.1)
    previous_direction = torch.zeros_like(bias)
    for _ in range(_BIAS_ROUNDS):
        counts = torch.zeros_like(bias[:, 0]).scatter_add_(1, (votes + bias).argmax(2), active)
        direction = (target - counts / active.sum(1, keepdim=True)).sign()[:, None]
        # A step halves after overshooting, and otherwise grows again.
        step = (step * torch.where(direction * previous_direction < 0, 0.5, 1.1)).clamp_max(0.1)
        bias = (bias + step * direction).clamp(-2, 2)
        previous_direction = direction
    return bias


def _clean_once(fields: Tensor, codes: Tensor, is_hard: Tensor, target: Tensor | None) -> Tensor:
    """Return the fields after one round of voting."""
    votes = _votes(fields, codes, is_hard)
    if target is not None:
        active = (~fields.isnan()).flatten(1).float()
        votes = votes + _bias_toward(target, votes, active)
    # Adding `0 * fields` keeps masked cells NaN.
    return codes[votes.argmax(2)].view_as(fields) + 0 * fields


def clean_facies(
    fields: Any,
    proportions: Mapping[int, float] | None = None,
    *,
    keep: Any = None,
    passes: int = 1,
) -> Tensor:
    """Give each cell of `(member, z, y, x)` the facies that its surroundings vote for.

    Args:
        proportions: by facies code; the votes are biased until every member has these shares.
        keep: `(z, y, x)`, true at hard data. They stay, and count five times.
        passes: how often to vote. More passes smooth more.
    """
    fields = as_tensor(fields).float()
    values = fields.cpu().numpy()
    if fields.ndim != 4:
        raise InputError(f"fields must be (member, z, y, x), not {(*fields.shape,)}.")
    present_codes = facies_codes(values, categorical=True) or ()
    codes = tuple(sorted({*present_codes, *(proportions or ())}))
    target = None
    if proportions is not None:
        target = fields.new_tensor(target_shares(proportions, codes, values, keywords=()))
    if keep is None:
        is_hard = torch.zeros_like(fields[0]).bool()
    else:
        is_hard = as_tensor(keep, fields.device).bool()
    if is_hard.shape != fields.shape[1:]:
        raise InputError(f"keep has shape {(*is_hard.shape,)}, not {(*fields.shape[1:],)}.")

    def work(batch: slice) -> Tensor:
        cleaned = fields[batch]
        for _ in range(whole_number("passes", passes)):
            cleaned = _clean_once(cleaned, fields.new_tensor(codes), is_hard, target)
        return cleaned

    size = batch_size(fields.device, _BYTES_PER_VOTE * len(codes) * is_hard.numel(), on_cpu=2**27)
    return torch.cat(in_batches(work, len(fields), size, threaded=False))
