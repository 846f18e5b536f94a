"""Removing noise from facies and steering their proportions, in the manner of TRANSCAT."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, whole_number
from geoinv.priors.direct_sampling.pyramid import blur
from geoinv.priors.images import facies_codes, target_shares
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import as_tensor

_HARD_VOTE, _WIDE_VOTE, _ROUNDS, _BYTES_PER_VOTE = 5.0, 0.3, 60, 32


def _cleaned(fields: Tensor, codes: Tensor, kept: Tensor, target: Tensor | None) -> Tensor:
    own = (fields[:, None] == codes.view(-1, 1, 1, 1)).float()
    near = blur(own * torch.where(kept, _HARD_VOTE, 1.0), (-3, -2, -1), 1)
    # The wider vote breaks ties, so that a facies grows or shrinks at its edges.
    votes = near + _WIDE_VOTE * blur(near, (-3, -2, -1), 4)
    votes = (
        (votes / votes.sum(1, keepdim=True).clamp_min(1e-9) + 9 * own * kept)
        .movedim(1, -1)
        .flatten(1, 3)
        .contiguous()
    )
    active, bias = (~fields.isnan()).flatten(1).float(), votes.new_zeros(len(fields), 1, len(codes))
    step, previous = torch.full_like(bias, 0.1), torch.zeros_like(bias)
    for _ in range(_ROUNDS):
        if target is None:
            break
        counts = torch.zeros_like(bias[:, 0]).scatter_add_(1, (votes + bias).argmax(2), active)
        lack = (target - counts / active.sum(1, keepdim=True)).sign()[:, None]
        step = (step * torch.where(lack * previous < 0, 0.5, 1.1)).clamp_max(0.1)
        bias, previous = (bias + step * lack).clamp(-2, 2), lack
    return codes[(votes + bias).argmax(2)].view_as(fields) + 0 * fields


def clean_facies(
    fields: Any,
    proportions: Mapping[int, float] | None = None,
    *,
    keep: Any = None,
    passes: int = 1,
) -> Tensor:
    """Each cell of `(member, z, y, x)` takes the facies that its surroundings vote for.

    Args:
        proportions: by facies code; the votes are biased until every member has these shares.
        keep: `(z, y, x)`, true at hard data. They stay, and count five times.
    """
    fields = as_tensor(fields).float()
    values = fields.cpu().numpy()
    if fields.ndim != 4:
        raise InputError(f"fields must be (member, z, y, x), not {(*fields.shape,)}.")
    facies = tuple(sorted({*(facies_codes(values, True) or ()), *(proportions or ())}))
    target = (
        None
        if proportions is None
        else fields.new_tensor(target_shares(proportions, facies, values, ()))
    )
    kept = (
        torch.zeros_like(fields[0]).bool()
        if keep is None
        else as_tensor(keep, fields.device).bool()
    )
    if kept.shape != fields.shape[1:]:
        raise InputError(f"keep has shape {(*kept.shape,)}, not {(*fields.shape[1:],)}.")

    def work(part: slice) -> Tensor:
        own = fields[part]
        for _ in range(whole_number("passes", passes)):
            own = _cleaned(own, fields.new_tensor(facies), kept, target)
        return own

    size = batch_size(fields.device, _BYTES_PER_VOTE * len(facies) * kept.numel(), on_cpu=2**27)
    return torch.cat(in_batches(work, len(fields), size, threaded=False))
