"""Convergence of Markov chains. Traces are `(chain, draw, quantity)` with at least four draws."""

from collections.abc import Sequence

import torch
from torch import Tensor

CONVERGED_RHAT = 1.2
TOO_SHORT = "The chains are too short to judge: assume that they have not converged."
_COLUMNS_AT_ONCE = 2048


def _split(trace: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each chain's halves as chains, with the variance within them and the pooled estimate."""
    half = trace.shape[1] // 2
    halves = torch.cat([trace[:, :half], trace[:, -half:]]).double()
    within = halves.var(dim=1).mean(0)
    return halves, within, within * (half - 1) / half + halves.mean(1).var(dim=0)


def split_rhat(trace: Tensor) -> Tensor:
    """Gelman and Rubin's ratio on half chains, `(quantity,)`; 1 for a constant."""
    _, within, pooled = _split(trace)
    return torch.where(pooled > 0, (pooled / within).sqrt(), 1.0)


def effective_sample_size(trace: Tensor) -> Tensor:
    """Over all chains, by Geyer's initial monotone sequence, `(quantity,)`."""
    halves, within, pooled = _split(trace)
    chains, draws = halves.shape[:2]
    spectrum = torch.fft.rfft(halves - halves.mean(1, keepdim=True), 2 * draws, dim=1)
    covariance = torch.fft.irfft(spectrum.abs().square().mean(0), 2 * draws, dim=0)[:draws] / draws
    correlation = (1 - (within - covariance) / pooled).nan_to_num(0.0)
    correlation[0] = 1
    pairs = correlation[: draws // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.cummin(0).values.clamp_min(0).sum(0) - 1
    return chains * draws / time.clamp_min(0.1)


def convergence(traces: Sequence[Tensor]) -> dict[str, float]:
    """The worst `rhat` and `effective_sample_size` of traces `(chain, draw, quantity)`.

    Empty if the chains are too short to judge.
    """
    if traces[0].shape[1] < 4:
        return {}
    parts = [part for trace in traces for part in trace.split(_COLUMNS_AT_ONCE, dim=2)]
    return {
        "rhat": float(torch.cat([split_rhat(part) for part in parts]).max()),
        "effective_sample_size": float(torch.cat([effective_sample_size(p) for p in parts]).min()),
    }
