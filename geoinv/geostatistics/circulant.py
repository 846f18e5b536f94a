"""A covariance on a grid, embedded in a larger periodic one where the FFT diagonalises it."""

import math
import warnings

import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning
from geoinv.core.grid import Grid
from geoinv.geostatistics.covariance import Covariance

_GROWTHS = (1.25, 1.5, 2, 3, 4, 6, 8)
_EXACT_ENOUGH, _WORTH_A_WARNING, _MOST_CELLS = 1e-4, 0.01, 2**23
_AXES = (-3, -2, -1)
_TIE = 1e-11  # Of the strongest wave; far above any FFT's rounding.


def _on_lattice(covariance: Covariance, steps: list[Tensor], grid: Grid) -> Tensor:
    lags = [each.double() * size for each, size in zip(steps, grid.spacing, strict=True)]
    return covariance.at(torch.stack(torch.meshgrid(*lags, indexing="ij")[::-1], dim=-1))


class Embedding:
    """Grows until it gives the covariance between any two cells of the grid."""

    def __init__(self, grid: Grid, covariance: Covariance, device: torch.device) -> None:
        from scipy.fft import next_fast_len

        lags = [torch.arange(1 - n, n, device=device) for n in grid.shape]
        wanted, error = _on_lattice(covariance, lags, grid), math.inf
        for growth in _GROWTHS:
            shape = tuple(
                next_fast_len(math.ceil(growth * n), True) if n > 1 else 1 for n in grid.shape
            )
            if error < _EXACT_ENOUGH or (growth > 2 and math.prod(shape) > _MOST_CELLS):
                break
            wrapped = [(torch.arange(m, device=device) + m // 2) % m - m // 2 for m in shape]
            spectrum = torch.fft.fftn(_on_lattice(covariance, wrapped, grid)).real.clamp_min(0)
            implied = torch.fft.ifftn(spectrum).real
            index = torch.meshgrid(
                *(a % m for a, m in zip(lags, shape, strict=True)), indexing="ij"
            )
            miss = float((implied[index] - wanted).abs().max()) / covariance.variance
            if miss < error:
                error, self.shape, self.spectrum, self._implied = miss, shape, spectrum, implied
        self.size, self._inner = math.prod(self.shape), [slice(n) for n in grid.shape]
        if error > _WORTH_A_WARNING:
            warnings.warn(
                f"The covariance reaches so far beyond the grid that the FFT misses it by "
                f"{error:.0%} of the variance. Shorten it, or simulate sequentially.",
                GeoinvWarning,
                stacklevel=3,
            )

    def strongest(self, count: int) -> Tensor:
        """Flat indices of waves. Symmetry makes many equally strong, and those go by index."""
        strengths, order = self.spectrum.flatten().sort(descending=True)
        steps = -strengths.diff(prepend=strengths[:1]) > _TIE * strengths[0]
        ranks = torch.empty_like(order).index_copy_(0, order, steps.cumsum(0))
        return ranks.argsort(stable=True)[:count]

    def filtered(self, values: Tensor, power: float) -> Tensor:
        """The covariance to a `power` times `(member, periodic cell)`, as `(member, z, y, x)`."""
        waves = torch.fft.rfftn(values.reshape(-1, *self.shape), dim=_AXES)
        waves *= self.spectrum[..., : waves.shape[-1]] ** power
        return torch.fft.irfftn(waves, self.shape, _AXES)[:, *self._inner]

    def hartley(self, values: Tensor) -> Tensor:
        """The orthonormal transform whose basis is the covariance's real eigenvectors."""
        waves = torch.fft.fftn(values.reshape(-1, *self.shape), dim=_AXES, norm="ortho")
        return (waves.real - waves.imag).flatten(1)

    def between(self, cells: Tensor) -> Tensor:
        """`(..., cell, cell)` for indices `(..., cell, 3)` in `(z, y, x)`."""
        lags = (cells[..., None, axis] - cells[..., None, :, axis] for axis in range(3))
        return self._implied[tuple(lags)]

    def flat(self, cells: Tensor) -> Tensor:
        return (cells[..., 0] * self.shape[1] + cells[..., 1]) * self.shape[2] + cells[..., 2]
