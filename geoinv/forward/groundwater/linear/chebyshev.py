"""Transient heads as a polynomial of the factored system, which makes their derivatives cheap.

With `B = (A + σM)⁻¹ M`, whose eigenvalues θ lie between 0 and 1/σ, a source `s` changes the heads
by `g(B) (A + σM)⁻¹ s`, where `g` depends on the time. The derivative of that is a divided
difference of `g`, between the source's modes and those of the place observed. For a Chebyshev
series it is a sum over the terms of Clenshaw's recurrence: one solve for each term, at all times.
"""

import math

import torch
from torch import Tensor

from geoinv.forward.groundwater.linear.krylov import MOST_VECTORS, Basis
from geoinv.forward.groundwater.linear.timeline import Timeline

_FEWEST_TERMS, _FAINTEST_TIME = 3, 1e-3


def chebyshev_series(timeline: Timeline, patterns: list[Tensor], accuracy: float) -> list[Tensor]:
    """For each pattern of rates, `g` in `2σθ - 1` as `(time, term)`, the highest term first.

    The constant term is doubled. All have as many terms as any needs for this relative accuracy.
    """
    if not patterns:
        return []
    orders = torch.arange(MOST_VECTORS, dtype=torch.float64, device=patterns[0].device)
    angles = (orders + 0.5) * (math.pi / MOST_VECTORS)
    theta = (angles.cos() + 1) / (2 * timeline.shift)
    decay = (1 / theta - timeline.shift)[None]
    values = torch.stack([timeline.response(decay, rates)[0].T / theta for rates in patterns])
    series = values @ (angles[:, None] * orders).cos() * (2 / MOST_VECTORS)
    size = values.abs().amax(2, keepdim=True)
    size = size.maximum(_FAINTEST_TIME * size.amax(1, keepdim=True)).clamp_min(1e-300)
    # A term's slope grows with its order.
    tails = (series.abs() * orders / (2 * size)).flip(2).cumsum(2).amax((0, 1))
    return list(series[..., : max(int((tails > accuracy).sum()), _FEWEST_TERMS)].flip(2))


def couplings(basis: Basis, shift: float, terms: int) -> Tensor:
    """`(member, 2, term, vector + 1)`: what each pair of vectors adds to a derivative.

    A pair is a term of Clenshaw's recurrence and a Lanczos vector. The first of the two tables is
    for a face's conductance, and the second for a cell's storage. The last vector stands for the
    heads whose imbalance was the source, if any.
    """
    operator, first_length = basis.projected()
    start = torch.zeros_like(operator[:, :1])
    start[:, 0, 0] = first_length
    powers = [start, 2 * shift * start @ operator - start]
    while len(powers) < terms - 1:
        powers.append(4 * shift * powers[-1] @ operator - 2 * powers[-1] - powers[-2])
    # Term k of the recurrence, counted from its end, meets polynomial k - 1 of the source.
    divided = 4 * shift * torch.cat([0 * start, start / 2, *powers[1:]], dim=1)
    whole = operator.new_zeros(terms, 1)
    whole[0], whole[2] = 0.5, -0.5
    faces = -(whole * start + divided @ operator)
    tables = torch.stack([faces, divided + shift * faces], dim=1)
    tables = tables / torch.stack(basis.lengths, dim=1)[:, None, None]
    imbalance = torch.stack([-whole, 0 * whole]).expand(len(tables), -1, -1, -1)
    return torch.cat([tables, imbalance], dim=3).flip(2)
