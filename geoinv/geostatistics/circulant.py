"""Circulant embedding: a stationary covariance on a grid, applied by the FFT.

The real grid is placed in the corner of a larger, periodic one. There the covariance matrix is
circulant, so its eigenvectors are waves and its eigenvalues are the FFT of one row. Negative
eigenvalues are set to zero, and the periodic grid grows until that changes little.
"""

import math
import warnings

import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning
from geoinv.core.grid import Grid
from geoinv.geostatistics.covariance import Covariance

_GROWTHS = (1.25, 1.5, 2, 3, 4, 6, 8)  # Sizes of the periodic grid to try, over the real one's.
_ACCEPTED_ERROR = 1e-4  # In the covariance, as a share of the variance.
_WARNING_ERROR = 0.01
_MAX_CELLS = 2**23  # For a periodic grid that is more than twice as long as the real one.
_AXES = (-3, -2, -1)
_TIE_TOLERANCE = 1e-11  # A share of the largest eigenvalue; far above any FFT's rounding.


def _covariance_at_offsets(covariance: Covariance, offsets: list[Tensor], grid: Grid) -> Tensor:
    """Return the covariance at every combination of offsets, in cells, along z, y and x."""
    lags = [cells.double() * size for cells, size in zip(offsets, grid.spacing, strict=True)]
    return covariance.at(torch.stack(torch.meshgrid(*lags, indexing="ij")[::-1], dim=-1))


class Embedding:
    """A periodic grid, grown until it gives the covariance between any two cells of the real one.

    Attributes:
        shape, size: the periodic grid's shape `(z, y, x)`, and its number of cells.
        spectrum: the eigenvalues of its covariance, one for each wave, in that shape.
    """

    def __init__(self, grid: Grid, covariance: Covariance, device: torch.device) -> None:
        from scipy.fft import next_fast_len

        offsets = [torch.arange(1 - count, count, device=device) for count in grid.shape]
        exact = _covariance_at_offsets(covariance, offsets, grid)
        best_error = math.inf
        for growth in _GROWTHS:
            shape = tuple(
                next_fast_len(math.ceil(growth * count), real=True) if count > 1 else 1
                for count in grid.shape
            )
            if best_error < _ACCEPTED_ERROR or (growth > 2 and math.prod(shape) > _MAX_CELLS):
                break
            # The offset of each cell from the first, by the shorter way round.
            wrapped = [
                (torch.arange(period, device=device) + period // 2) % period - period // 2
                for period in shape
            ]
            periodic = _covariance_at_offsets(covariance, wrapped, grid)
            spectrum = torch.fft.fftn(periodic).real.clamp_min(0)
            implied = torch.fft.ifftn(spectrum).real
            indices = [cells % period for cells, period in zip(offsets, shape, strict=True)]
            at_offsets = implied[torch.meshgrid(*indices, indexing="ij")]
            error = float((at_offsets - exact).abs().max()) / covariance.variance
            if error < best_error:
                best_error = error
                self.shape = shape
                self.spectrum = spectrum
                self._implied_covariance = implied
        self.size = math.prod(self.shape)
        self._real_cells = [slice(count) for count in grid.shape]
        if best_error > _WARNING_ERROR:
            warnings.warn(
                f"The covariance reaches so far beyond the grid that the FFT misses it by "
                f"{best_error:.0%} of the variance. Shorten it, or simulate sequentially.",
                GeoinvWarning,
                stacklevel=3,
            )

    def strongest(self, count: int) -> Tensor:
        """Return the flat indices of the `count` waves with the largest eigenvalues.

        Symmetry makes many equal. Those go by index, so that rounding cannot change the choice.
        """
        eigenvalues, order = self.spectrum.flatten().sort(descending=True)
        is_drop = -eigenvalues.diff(prepend=eigenvalues[:1]) > _TIE_TOLERANCE * eigenvalues[0]
        ranks = torch.empty_like(order).index_copy_(0, order, is_drop.cumsum(0))
        return ranks.argsort(stable=True)[:count]

    def filtered(self, values: Tensor, power: float) -> Tensor:
        """Multiply `(member, periodic cell)` by the covariance matrix raised to `power`.

        Return the real grid's cells, `(member, z, y, x)`. A power of 0.5 turns white noise into
        fields with this covariance.
        """
        return self.filtered_periodic(values.reshape(-1, *self.shape), power)[:, *self._real_cells]

    def filtered_periodic(self, values: Tensor, power: float) -> Tensor:
        """Multiply `(member, z, y, x)` by that power of the covariance, on the whole periodic grid.

        Values that cover only the real grid are padded with zeros. The matrix is symmetric, so for
        them this is the transpose of `filtered`.
        """
        waves = torch.fft.rfftn(values, self.shape, _AXES)
        waves *= self.spectrum[..., : waves.shape[-1]] ** power
        return torch.fft.irfftn(waves, self.shape, _AXES)

    def hartley(self, values: Tensor) -> Tensor:
        """Return the Hartley transform of `(member, periodic cell)`, in the same shape.

        It is orthonormal, and its basis is the covariance's real eigenvectors.
        """
        waves = torch.fft.fftn(values.reshape(-1, *self.shape), dim=_AXES, norm="ortho")
        return (waves.real - waves.imag).flatten(1)

    def between(self, cells: Tensor) -> Tensor:
        """Return the covariances `(..., cell, cell)` among `(z, y, x)` indices `(..., cell, 3)`."""
        lags = (cells[..., None, axis] - cells[..., None, :, axis] for axis in range(3))
        return self._implied_covariance[tuple(lags)]

    def flat(self, cells: Tensor) -> Tensor:
        """Convert `(z, y, x)` indices `(..., 3)` to flat indices into the periodic grid."""
        return (cells[..., 0] * self.shape[1] + cells[..., 1]) * self.shape[2] + cells[..., 2]
