"""Smooth random displacements of a grid's cells, which nearly keep the volume of every body."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Correlation length and standard deviation, both in bodies' thicknesses, and how much of the
# change in volume is kept. Long waves shift a body, and short ones trim its edges.
_SCALES = ((2.5, 0.5, 0.4), (1.0, 0.3, 0.5), (0.4, 0.08, 1.0), (0.15, 0.03, 1.0))
_SHORTEST_CELLS, _HIGHEST_WAVE, _MARGIN = 2.0, 3.0, 1.0
_PIN_SLACK_CELLS = 0.5


def _along(values: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """Applies the matrix to one axis."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if not after:
        return values @ matrix.T
    return (matrix @ values.reshape(-1, matrix.shape[1], math.prod(after))).view(
        *before, -1, *after
    )


class Displacements:
    """A linear map from standard normal coefficients to displacements in cells.

    Each component is a sine series along its own axis and a cosine series along the others, so
    that one wave's change in volume can be taken out exactly.

    Args:
        shape: of the grid, without its axes of one cell.
        thickness: of the bodies along each axis, in cells.
        pins: `(pin, axis)` cells that must stay where they are.
    """

    def __init__(self, shape: Sequence[int], thickness: Sequence[float], pins: Tensor) -> None:
        device = pins.device
        self._sines, self._cosines, waves, lengths = [], [], [], []
        for count, own in zip(shape, thickness, strict=True):
            lengths.append([max(length * own, _SHORTEST_CELLS) for length, _, _ in _SCALES])
            span = count + 2 * _MARGIN * own
            modes = math.ceil(_HIGHEST_WAVE * span / (math.pi * min(lengths[-1])))
            wave = torch.arange(modes + 1, device=device) * math.pi / span
            phase = (torch.arange(count, device=device)[:, None] + 0.5 + _MARGIN * own) * wave
            self._sines.append(phase.sin())
            self._cosines.append(phase.cos() * torch.where(wave > 0, 1, 0.5**0.5))
            waves.append(wave)
        sizes = torch.tensor(list(thickness), device=device).view(-1, *[1] * len(shape))
        mesh = torch.stack(torch.meshgrid(*waves, indexing="ij"))
        free, swelling = torch.zeros_like(mesh[0]), torch.zeros_like(mesh[0])
        for k, (_, deviation, kept) in enumerate(_SCALES):
            length = mesh.new_tensor([own[k] for own in lengths]).view_as(sizes)
            power = (-(mesh * length).square().sum(0) / 2).exp()
            power *= 2 ** len(shape) * deviation**2 / power.sum()
            free, swelling = free + power, swelling + kept**2 * power
        direction = torch.nn.functional.normalize(mesh * sizes, dim=0)
        unit = torch.eye(len(shape), device=device).view(len(shape), *sizes.shape)
        outer = direction[:, None] * direction
        self._root = sizes[:, None] * (free.sqrt() * (unit - outer) + swelling.sqrt() * outer)
        self._cheapest_first = sorted(range(len(shape)), key=lambda axis: len(waves[axis]))
        self.size, self._pinned = mesh.numel(), None
        if len(pins):
            self._pin(pins)

    def _matrices(self, component: int) -> list[Tensor]:
        pairs = enumerate(zip(self._sines, self._cosines, strict=True))
        return [sine if axis == component else cosine for axis, (sine, cosine) in pairs]

    def _pin(self, pins: Tensor) -> None:
        """Conditions the coefficients on there being no displacement at the pins."""
        rows = []
        for component, root in enumerate(self._root):
            waves = root.new_ones(len(pins))
            for cells, matrix in zip(pins.T, self._matrices(component), strict=True):
                waves = torch.einsum("p...,pm->p...m", waves, matrix[cells])
            rows.append((waves[:, None] * root).flatten(1))
        seen = torch.cat(rows).double() / _PIN_SLACK_CELLS
        values, vectors = torch.linalg.eigh(seen @ seen.T)
        root = (1 + values.clamp_min(0)).sqrt()
        self._pinned = ((vectors / (root * (1 + root)).sqrt()).T @ seen).float()

    def _conditioned(self, values: Tensor) -> Tensor:
        """Of `(member, size, column)`; it is its own transpose."""
        if self._pinned is None:
            return values
        return values - self._pinned.T @ (self._pinned @ values)

    def __call__(self, coefficients: Tensor) -> Tensor:
        """From `(member, size)` to float32 `(member, axis, *shape)`."""
        values = self._conditioned(coefficients.float().T).T.reshape(-1, 1, *self._root.shape[1:])
        components = []
        for component, waves in enumerate((self._root * values).sum(2).unbind(1)):
            for axis, matrix in enumerate(self._matrices(component)):
                waves = _along(waves, 1 + axis, matrix)
            components.append(waves)
        return torch.stack(components, dim=1)

    def pull_back(self, rows: Tensor, slopes: Tensor) -> Tensor:
        """Derivatives by the coefficients, `(member, size, row)`.

        Args:
            rows: by the cells' values, `(member, cell, row)`.
            slopes: of those values by the displacement, `(member, axis, *shape)`.
        """
        total = slopes.new_zeros(len(rows), *self._root.shape[1:], rows.shape[2])
        for out, own, by_axis in zip(total, rows, slopes, strict=True):
            for component, slope in enumerate(by_axis):
                waves = own.float().view(*slope.shape, -1) * slope[..., None]
                matrices = self._matrices(component)
                for axis in self._cheapest_first:
                    waves = _along(waves, axis, matrices[axis].T)
                out.addcmul_(self._root[component, ..., None], waves)
        return self._conditioned(total.view(len(rows), self.size, -1))
