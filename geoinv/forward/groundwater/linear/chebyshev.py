"""Transient heads as a polynomial of the factored system, which makes their derivatives cheap.

Linear flow is `M u' + A u = q(t) s`, with the storage in `M`, the conductances in `A`, and a source
`s` whose rate is `q`. The solver factors `A + σM` for one shift σ. With `B = (A + σM)⁻¹ M`, whose
eigenvalues θ lie between 0 and 1/σ, the source changes the heads by `g(B) (A + σM)⁻¹ s`. Here
`g(θ) = c(t) / θ`, and `c` solves `c' + (1/θ - σ) c = q(t)`, so `g` depends on the time.

The derivative of that is a divided difference of `g`, between the source's modes and those of the
place observed. For a Chebyshev series in `2σθ - 1`, it is a sum over the terms of Clenshaw's
recurrence, the usual way to evaluate such a series. That takes one solve for each term, at all
times. This module gives the series, and the weights of that sum.
"""

import math

import torch
from torch import Tensor

from geoinv.forward.groundwater.linear.krylov import MOST_VECTORS, Basis
from geoinv.forward.groundwater.linear.timeline import Timeline

# The sum of Clenshaw's recurrence reads its last three terms.
_FEWEST_TERMS = 3
# For its accuracy, the response at any time counts as at least this share of the largest.
_FAINTEST_TIME = 1e-3


def chebyshev_series(timeline: Timeline, patterns: list[Tensor], accuracy: float) -> list[Tensor]:
    """Return the Chebyshev coefficients `(time, term)` of `g`, for each pattern of rates.

    A pattern is the rate `q` in each step of the timeline. The highest term comes first, and the
    constant term is doubled. All have as many terms as any needs for this relative `accuracy`.
    """
    if not patterns:
        return []
    # Sample g at the Chebyshev nodes, as (pattern, time, node), and take its cosine transform.
    orders = torch.arange(MOST_VECTORS, dtype=torch.float64, device=patterns[0].device)
    angles = (orders + 0.5) * (math.pi / MOST_VECTORS)
    theta = (angles.cos() + 1) / (2 * timeline.shift)
    decay = (1 / theta - timeline.shift)[None]
    samples = torch.stack([timeline.response(decay, rates)[0].T / theta for rates in patterns])
    series = samples @ (angles[:, None] * orders).cos() * (2 / MOST_VECTORS)

    scale = samples.abs().amax(2, keepdim=True)
    scale = scale.maximum(_FAINTEST_TIME * scale.amax(1, keepdim=True)).clamp_min(1e-300)
    # The error of dropping the highest terms. A term's derivative grows with its order.
    tail_errors = (series.abs() * orders / (2 * scale)).flip(2).cumsum(2).amax((0, 1))
    terms = max(int((tail_errors > accuracy).sum()), _FEWEST_TERMS)
    return list(series[..., :terms].flip(2))


def couplings(basis: Basis, shift: float, terms: int) -> Tensor:
    """Return what each pair of vectors adds to a derivative, `(member, 2, term, vector + 1)`.

    A pair is a term of Clenshaw's recurrence, the highest first, and a Lanczos vector of the
    source's `basis`. Its entry is the weight on the product of their differences across a face, in
    the first of the two tables, or of their values in a cell, in the second. The sums are the
    derivatives by that face's conductance and by that cell's storage.

    The last vector stands for the initial heads, if their imbalance was the source.
    """
    # In the Lanczos basis, `operator` is B, and `start` is (A + σM)⁻¹ s as a row vector.
    operator, first_length = basis.projected()
    start = torch.zeros_like(operator[:, :1])
    start[:, 0, 0] = first_length
    # The Chebyshev polynomials of 2σB - 1, applied to the start.
    polynomials = [start, 2 * shift * start @ operator - start]
    while len(polynomials) < terms - 1:
        latest, previous = polynomials[-1], polynomials[-2]
        polynomials.append(4 * shift * latest @ operator - 2 * latest - previous)
    # Term k of the recurrence, counted from its end, meets polynomial k - 1 of the source.
    divided_differences = 4 * shift * torch.cat([0 * start, start / 2, *polynomials[1:]], dim=1)
    # The value of the series is half the difference of terms 0 and 2.
    series_value = operator.new_zeros(terms, 1)
    series_value[0] = 0.5
    series_value[2] = -0.5

    by_conductance = -(series_value * start + divided_differences @ operator)
    by_storage = divided_differences + shift * by_conductance
    tables = torch.stack([by_conductance, by_storage], dim=1)
    # The basis holds its vectors before their division by these lengths.
    tables = tables / torch.stack(basis.lengths, dim=1)[:, None, None]
    # An imbalance of the initial heads depends on the conductances, but not on the storage.
    imbalance = torch.stack([-series_value, 0 * series_value]).expand(len(tables), -1, -1, -1)
    return torch.cat([tables, imbalance], dim=3).flip(2)
