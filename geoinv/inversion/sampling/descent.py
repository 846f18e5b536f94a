"""Batched L-BFGS in the latent, which brings Markov chains to the data."""

from collections.abc import Callable

import torch
from torch import Tensor

from geoinv.inversion.gradients import Slope
from geoinv.inversion.sampling.hamiltonian import Points, chosen

_MEMORY, _SUFFICIENT, _BACKTRACK = 12, 1e-4, 0.3
_LONGEST = 0.5  # In prior standard deviations of any one entry.
_SETTLED = 1e-3  # A gain in log density that is not worth a run.


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _direction(uphill: Tensor, pairs: list[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    """The two-loop recursion; a pair whose `inverse` is zero has no effect."""
    shares = []
    for move, change, inverse in reversed(pairs):
        shares.append(inverse * _dot(move, uphill))
        uphill = uphill - shares[-1] * change
    uphill = scale * uphill
    for (move, change, inverse), share in zip(pairs, reversed(shares), strict=True):
        uphill = uphill + (share - inverse * _dot(change, uphill)) * move
    return uphill


def descend(
    slope: Callable[[Tensor, Tensor], Slope], point: Points, allowed: Tensor, most: int
) -> tuple[Points, int]:
    """Maximise the fit less half the squared distance from the start, in `most` runs a member.

    Each member is held to its own start and not to zero, so the members stay as far apart as the
    data let them. None violates more hard data than it is `allowed`. Also returns the runs made.
    """
    anchor, members = point["latent"], torch.arange(len(allowed), device=allowed.device)

    def height(own: Points) -> tuple[Tensor, Tensor]:
        away = own["latent"] - anchor
        return own["fit"][:, None] - _dot(away, away) / 2, own["gradient"] - away

    pairs: list[tuple[Tensor, Tensor, Tensor]] = []
    length = scale = torch.ones_like(anchor[:, :1])
    for done in range(most):
        value, uphill = height(point)
        move = _direction(uphill, pairs, scale)
        move = move * length * (_LONGEST / move.abs().amax(1, keepdim=True)).clamp_max(1)
        if (_dot(move, uphill) < _SETTLED).all():
            return point, done
        latent = point["latent"] + move
        found = slope(latent, members)
        trial = found._asdict() | {"latent": latent}
        new_value, new_uphill = height(trial)
        better = new_value > value + _SUFFICIENT * _dot(move, uphill)
        better &= (found.violations <= allowed)[:, None]
        change = uphill - new_uphill
        curved = better & (_dot(move, change) > 1e-12)
        pairs = [*pairs, (move, change, torch.where(curved, 1 / _dot(move, change), 0))][-_MEMORY:]
        scale = torch.where(curved, _dot(move, change) / _dot(change, change), scale)
        length = torch.where(better, (length / _BACKTRACK).clamp_max(1), length * _BACKTRACK)
        point = chosen(better[:, 0], trial, point)
    return point, most
