"""Make smooth random displacements of a grid's cells, which nearly keep every body's volume.

An inversion bends facies bodies with them. A displacement is a Gaussian random vector field,
written as a sum of waves. The part of a wave that moves along its direction of travel compresses
the bodies, and is damped. The part that moves across it only shears them, and is kept whole.
Lengths scale with the bodies' thickness along each axis.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Each scale has a correlation length and a standard deviation, both in bodies' thicknesses, and the
# share of its volume change that is kept. Long waves shift a body, and short ones trim its edges.
_SCALES = ((2.5, 0.5, 0.4), (1.0, 0.3, 0.5), (0.4, 0.08, 1.0), (0.15, 0.03, 1.0))
_SHORTEST_LENGTH_CELLS = 2.0
_HIGHEST_WAVENUMBER = 3.0  # Times the shortest correlation length.
_MARGIN = 1.0  # In thicknesses. The series extend beyond the grid, so that its edges can move too.
_PIN_SLACK_CELLS = 0.5  # The standard deviation within which a pin is held.


def _apply_along(values: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """Multiply one axis of `values` by the matrix, which is `(new length, old length)`."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if not after:
        return values @ matrix.T
    product = matrix @ values.reshape(-1, matrix.shape[1], math.prod(after))
    return product.view(*before, -1, *after)


def _covariance_root(
    wavenumbers: list[Tensor], thickness: Sequence[float], lengths: list[list[float]]
) -> Tensor:
    """Return for each wave the matrix from standard normal numbers to its amplitudes in cells.

    `wavenumbers` are by axis, and the correlation `lengths` by axis and then by scale. The result
    is `(component, component, *waves)`.
    """
    dimensions = len(wavenumbers)
    device = wavenumbers[0].device
    thicknesses = torch.tensor(list(thickness), device=device).view(-1, *[1] * dimensions)
    wave_vectors = torch.stack(torch.meshgrid(*wavenumbers, indexing="ij"))
    shear_power = torch.zeros_like(wave_vectors[0])
    compression_power = torch.zeros_like(wave_vectors[0])
    for scale, (_, deviation, volume_share) in enumerate(_SCALES):
        length = wave_vectors.new_tensor([by_scale[scale] for by_scale in lengths])
        power = (-(wave_vectors * length.view_as(thicknesses)).square().sum(0) / 2).exp()
        power *= 2**dimensions * deviation**2 / power.sum()
        shear_power = shear_power + power
        compression_power = compression_power + volume_share**2 * power
    direction = torch.nn.functional.normalize(wave_vectors * thicknesses, dim=0)
    identity = torch.eye(dimensions, device=device).view(dimensions, *thicknesses.shape)
    along = direction[:, None] * direction  # The projection on the wave's direction.
    across = identity - along
    return thicknesses[:, None] * (shear_power.sqrt() * across + compression_power.sqrt() * along)


class Displacements:
    """A linear map from standard normal coefficients to displacements in cells.

    Each component is a sine series along its own axis and a cosine series along the others, so
    that one wave's change in volume can be taken out exactly.

    Args:
        shape: of the grid, without its axes of one cell.
        thickness: of the bodies along each axis, in cells.
        pins: the indices `(pin, axis)` of cells that must stay where they are, such as hard data.

    Attributes:
        size: the number of coefficients.
    """

    def __init__(self, shape: Sequence[int], thickness: Sequence[float], pins: Tensor) -> None:
        device = pins.device
        # For each axis, the waves' values at the cells' centres, `(cell, wave)`.
        self._sines, self._cosines = [], []
        wavenumbers, lengths = [], []
        for cells, axis_thickness in zip(shape, thickness, strict=True):
            axis_lengths = [
                max(length * axis_thickness, _SHORTEST_LENGTH_CELLS) for length, _, _ in _SCALES
            ]
            span = cells + 2 * _MARGIN * axis_thickness
            modes = math.ceil(_HIGHEST_WAVENUMBER * span / (math.pi * min(axis_lengths)))
            wavenumber = torch.arange(modes + 1, device=device) * math.pi / span
            centres = torch.arange(cells, device=device)[:, None] + 0.5 + _MARGIN * axis_thickness
            phase = centres * wavenumber
            self._sines.append(phase.sin())
            self._cosines.append(phase.cos() * torch.where(wavenumber > 0, 1, 0.5**0.5))
            wavenumbers.append(wavenumber)
            lengths.append(axis_lengths)
        self._root = _covariance_root(wavenumbers, thickness, lengths)
        self.size = self._root[0].numel()
        self._cheapest_first = sorted(range(len(shape)), key=lambda axis: len(wavenumbers[axis]))
        self._pin_factor = self._factor_for_pins(pins) if len(pins) else None

    def _wave_values(self, component: int) -> list[Tensor]:
        """Return for each axis the sines or the cosines `(cell, wave)` that a component uses."""
        pairs = enumerate(zip(self._sines, self._cosines, strict=True))
        return [sines if axis == component else cosines for axis, (sines, cosines) in pairs]

    def _factor_for_pins(self, pins: Tensor) -> Tensor:
        """Return F such that `I − Fᵀ F` conditions the coefficients on no displacement at the pins.

        `I − Fᵀ F` is the symmetric square root of the coefficients' conditional covariance.
        """
        rows = []
        for component, root in enumerate(self._root):
            waves_at_pins = root.new_ones(len(pins))
            for cells, values in zip(pins.T, self._wave_values(component), strict=True):
                waves_at_pins = torch.einsum("p...,pm->p...m", waves_at_pins, values[cells])
            rows.append((waves_at_pins[:, None] * root).flatten(1))
        # From the coefficients to the pins' displacements, in units of their slack.
        operator = torch.cat(rows).double() / _PIN_SLACK_CELLS
        eigenvalues, eigenvectors = torch.linalg.eigh(operator @ operator.T)
        shrinkage = (1 + eigenvalues.clamp_min(0)).sqrt()
        return ((eigenvectors / (shrinkage * (1 + shrinkage)).sqrt()).T @ operator).float()

    def _conditioned(self, coefficients: Tensor) -> Tensor:
        """Condition `(..., size, column)` on the pins. The map is symmetric, and so its adjoint."""
        if self._pin_factor is None:
            return coefficients
        return coefficients - self._pin_factor.T @ (self._pin_factor @ coefficients)

    def __call__(self, coefficients: Tensor) -> Tensor:
        """Turn coefficients `(member, size)` to float32 displacements `(member, axis, *shape)`."""
        conditioned = self._conditioned(coefficients.float().T).T
        amplitudes = (self._root * conditioned.reshape(-1, 1, *self._root.shape[1:])).sum(2)
        components = []
        for component, series in enumerate(amplitudes.unbind(1)):
            for axis, values in enumerate(self._wave_values(component)):
                series = _apply_along(series, 1 + axis, values)
            components.append(series)
        return torch.stack(components, dim=1)

    def pull_back(self, rows: Tensor, value_gradients: Tensor) -> Tensor:
        """Turn derivatives by the cells' values into those by the coefficients, by the chain rule.

        Args:
            rows: the rows of a Jacobian by the cells' values, as `(member, cell, row)`.
            value_gradients: the derivatives of each cell's value by its displacement,
                `(member, axis, *shape)`.

        Returns the same rows by the coefficients, `(member, size, row)`.
        """
        totals = value_gradients.new_zeros(len(rows), *self._root.shape[1:], rows.shape[2])
        for total, member_rows, gradients in zip(totals, rows, value_gradients, strict=True):
            for component, gradient in enumerate(gradients):
                adjoint = member_rows.float().view(*gradient.shape, -1) * gradient[..., None]
                wave_values = self._wave_values(component)
                for axis in self._cheapest_first:
                    adjoint = _apply_along(adjoint, axis, wave_values[axis].T)
                total.addcmul_(self._root[component, ..., None], adjoint)
        return self._conditioned(totals.view(len(rows), self.size, -1))
