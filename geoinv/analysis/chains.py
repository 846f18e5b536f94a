"""Diagnose the convergence of Markov chains by split R-hat and the effective sample size.

A trace is `(chain, draw, quantity)`, with at least four draws. Each chain is split into halves
that are treated as separate chains, so that a chain that still drifts disagrees with itself.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

CONVERGED_RHAT = 1.2  # Chains with a larger R-hat have not converged.
TOO_SHORT = "The chains are too short to judge: assume that they have not converged."
_QUANTITIES_AT_ONCE = 2048  # Limits the memory that the FFTs need.


def _split_chains(trace: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the half chains, the variance within them, and the pooled estimate of the variance."""
    half_length = trace.shape[1] // 2
    halves = torch.cat([trace[:, :half_length], trace[:, -half_length:]]).double()
    within_variance = halves.var(dim=1).mean(0)
    variance_of_means = halves.mean(1).var(dim=0)
    pooled_variance = within_variance * (half_length - 1) / half_length + variance_of_means
    return halves, within_variance, pooled_variance


def split_rhat(trace: Tensor) -> Tensor:
    """Return Gelman and Rubin's R-hat on half chains, `(quantity,)`. It is 1 for a constant."""
    _, within_variance, pooled_variance = _split_chains(trace)
    return torch.where(pooled_variance > 0, (pooled_variance / within_variance).sqrt(), 1.0)


def effective_sample_size(trace: Tensor) -> Tensor:
    """Return how many independent draws all the chains together are worth, `(quantity,)`.

    The autocorrelations are summed by Geyer's initial monotone sequence: they are added in pairs,
    which are forced to fall, until a pair is negative.
    """
    halves, within_variance, pooled_variance = _split_chains(trace)
    chains, draws = halves.shape[:2]
    spectrum = torch.fft.rfft(halves - halves.mean(1, keepdim=True), 2 * draws, dim=1)
    power = spectrum.abs().square().mean(0)
    autocovariance = torch.fft.irfft(power, 2 * draws, dim=0)[:draws] / draws
    autocorrelation = (1 - (within_variance - autocovariance) / pooled_variance).nan_to_num(0.0)
    autocorrelation[0] = 1
    pair_sums = autocorrelation[: draws // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    autocorrelation_time = 2 * pair_sums.cummin(0).values.clamp_min(0).sum(0) - 1
    return chains * draws / autocorrelation_time.clamp_min(0.1)


def convergence(traces: Sequence[Tensor]) -> dict[str, float]:
    """Return the worst `rhat` and `effective_sample_size` over all quantities of all traces.

    The result is empty if the chains are too short to judge.
    """
    if traces[0].shape[1] < 4:
        return {}
    blocks = [block for trace in traces for block in trace.split(_QUANTITIES_AT_ONCE, dim=2)]
    rhats = torch.cat([split_rhat(block) for block in blocks])
    sample_sizes = torch.cat([effective_sample_size(block) for block in blocks])
    return {"rhat": float(rhats.max()), "effective_sample_size": float(sample_sizes.min())}
