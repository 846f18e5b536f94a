"""The response of `M u' + A u = q(t) s` at every time, from one factorisation.

Lanczos on `(A + σM)⁻¹ M` gives a few M-orthonormal vectors. The eigenvalues θ of its tridiagonal
matrix are decaying modes with rates `1/θ - σ`, and each mode is integrated on its own.
"""

from typing import Protocol

import torch
from torch import Tensor

from geoinv.forward.flow.timeline import Timeline

MOST_VECTORS = 400
_FIRST_CHECK = 8
# The tolerance is kept between these shares of the largest head change.
_TIGHTEST, _LOOSEST = 1e-10, 1e-4


class Factor(Protocol):
    def solve(self, right: Tensor) -> Tensor: ...

    def lanczos_step(
        self, mass: Tensor, current: Tensor, previous: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]: ...


def _project(
    alphas: list[Tensor],
    betas: list[Tensor],
    basis: list[Tensor],
    timeline: Timeline,
    rates: Tensor,
) -> Tensor:
    below = torch.stack(betas[1:-1], dim=1).diag_embed(-1)
    theta, modes = torch.linalg.eigh((torch.stack(alphas, dim=1).diag_embed() + below).nan_to_num())
    theta = theta.clamp_min(1e-30)
    amplitude = betas[0][:, None] * modes[:, 0] / theta
    histories = amplitude[..., None] * timeline.response(1 / theta - timeline.shift, rates)
    return histories.mT @ (modes.mT @ torch.stack(basis).double().permute(2, 0, 1))


def head_changes(
    factor: Factor,
    mass: Tensor,
    source: Tensor,
    rates: Tensor,
    timeline: Timeline,
    probes: Tensor,
    tolerance: float,
) -> Tensor:
    """`(member, time, probe)`; NaN for a member that does not converge.

    `mass` and `source` are `(unknown, member)`, and `probes` index the unknowns. Each member stops
    on its own, once two more vectors have changed it by less than `tolerance`.
    """
    current = factor.solve(source)
    beta = (mass * current * current).sum(0).sqrt()
    # The factor chooses the precision of the long vectors; sums stay in float64.
    mass, current = mass.to(current.dtype), (current / beta.clamp_min(1e-150)).to(current.dtype)
    previous, alphas, betas, basis = torch.zeros_like(current), [], [beta], []
    done = torch.zeros_like(beta, dtype=torch.bool)
    result = earlier = beta.new_full((), torch.nan)
    for size in range(1, MOST_VECTORS + 1):
        basis.append(current[probes])
        following, alpha, beta = factor.lanczos_step(mass, current, previous, beta)
        previous, current = current, following
        alphas.append(alpha)
        betas.append(beta)
        if size < _FIRST_CHECK or size % (2 if size < 40 else 8):
            continue
        estimate = _project(alphas, betas, basis, timeline, rates)
        largest = estimate.abs().amax((1, 2))
        allowed = (_LOOSEST * largest).clamp_max(tolerance).clamp_min(_TIGHTEST * largest)
        settled = (estimate - earlier).abs().amax((1, 2)) <= allowed
        result = torch.where((settled & ~done)[:, None, None], estimate, result)
        done, earlier = done | settled | ~largest.isfinite(), estimate
        if done.all():
            break
    return result
