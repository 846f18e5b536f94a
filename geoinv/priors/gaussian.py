"""Multi-Gaussian priors. Fields are float64 `(member, z, y, x)`, and NaN where masked.

A field is its mean plus an anomaly. The anomaly is made from the latent, a vector of independent
standard normal numbers, which is what inversion methods adjust. Hard data are measured values that
every field has in their cells.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.geostatistics.circulant import Embedding
from geoinv.geostatistics.covariance import Covariance, check_covariance
from geoinv.geostatistics.sequential import Conditionals, nearest_earlier
from geoinv.geostatistics.system import cholesky, warn_if_singular
from geoinv.priors.images import active_cells
from geoinv.roles.prior import DeclaredPrior
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import resolve_device
from geoinv.runtime.first_release import uses_first_release_priors

# The working memory for each value of a member, with its temporary copies.
_BYTES_PER_VALUE = 64
# Conditioning an FFT field factors a dense matrix with a row for each datum.
_MOST_HARD_DATA = 10_000


class GaussianPrior(DeclaredPrior):
    """The base of the Gaussian priors, which handles the mean, the mask and the hard data.

    A subclass sets `latent_size` and defines `_anomalies`.
    """

    grid: Grid
    value_range: tuple[float, float]
    independent_latent = True

    def __init__(
        self,
        grid: Grid,
        mean: Any,
        hard_data: Any,
        mask: Any,
        scale: str | None,
        device: torch.device | str,
    ) -> None:
        self.scale = scale if scale is None else one_of("scale", scale, ("log10",))
        self.grid = grid
        self.device = resolve_device(device)
        active = active_cells(grid, mask)
        means = grid.array("mean", mean)
        if not np.isfinite(means[active]).all():
            raise InputError("mean must be finite in every cell to simulate.")
        # Both are `(z, y, x)`. The mean is NaN where masked, and the data where there are none.
        self._mean = torch.tensor(np.where(active, means, np.nan), device=self.device)
        hard = self._record_hard_data(hard_data, grid, "value", active)
        self._hard = torch.tensor(hard, device=self.device)
        self.value_range = float(means[active].min()), float(means[active].max())

    def _anomalies(self, latent: Tensor) -> Tensor:
        """Return departures from the mean, `(member, z, y, x)`, conditioned on the hard data."""
        raise NotImplementedError

    def _fields_in_batches(
        self, anomalies_of: Callable[[slice], Tensor], members: int, values_per_member: int
    ) -> Tensor:
        """Compute anomalies for slices of the members, and add the mean, mask and hard data."""
        size = batch_size(self.device, _BYTES_PER_VALUE * values_per_member, on_cpu=2**27)
        fields = torch.cat(in_batches(anomalies_of, members, size, threaded=False)).add_(self._mean)
        # Masked cells are NaN already; this keeps a model's NaN gradient there from spreading.
        fields.masked_fill_(self._mean.isnan(), torch.nan)
        return torch.where(self._hard.isnan(), fields, self._hard)

    def _cell_centres(self, cells: Tensor) -> Tensor:
        """Return the coordinates in metres of `(cell, 3)` indices, both in `(z, y, x)` order."""
        origin = self._mean.new_tensor(self.grid.origin)
        spacing = self._mean.new_tensor(self.grid.spacing)
        return origin + (cells + 0.5) * spacing

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Return standard normal numbers `(member, latent)`, one row for each random key."""
        return random.normal(random.derive(keys.to(self.device), "gaussian"), self.latent_size)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Return the fields of `(member, latent)` latents. They do not depend on the keys."""
        latent = latent.to(self.device, torch.float64)

        def anomalies_of(batch: slice) -> Tensor:
            return self._anomalies(latent[batch])

        return self._fields_in_batches(anomalies_of, len(latent), 4 * self.grid.size)

    def sample(self, keys: Tensor) -> Tensor:
        """Return one field for each random key, `(member, z, y, x)`."""

        def anomalies_of(batch: slice) -> Tensor:
            return self._anomalies(self.sample_latent(keys[batch]))

        values_per_member = max(self.latent_size, self.grid.size)
        return self._fields_in_batches(anomalies_of, len(keys), values_per_member)


class _FactoredData(NamedTuple):
    """Known values with their kriging system, for each member or once for all.

    Members with fewer data than others are padded with NaN anomalies, which have no effect.

    Attributes:
        cells: `(member or 1, datum)`, flat indices in the grid.
        periodic_cells: the same cells' flat indices in the FFT's larger, periodic grid.
        anomalies: `(member or 1, datum)`, the known values less the mean.
        cholesky_factor: `(member or 1, datum, datum)`, of the covariance among the data.
    """

    cells: Tensor
    periodic_cells: Tensor
    anomalies: Tensor
    cholesky_factor: Tensor


@checked
class Gaussian(GaussianPrior):
    """A prior of Gaussian random fields, `(member, z, y, x)`.

    Fields are drawn by FFT, and conditioned exactly by kriging. The latent is white noise on a
    padded grid.

    Args:
        mean: a number, or a map.
        hard_data: a table with `x`, `y`, perhaps `z`, and `value`. Each sets its cell.
        mask: true, or non-zero, in the cells to simulate.
        scale: `log10` if the values are logarithms, which results then record.
    """

    def __init__(
        self,
        grid: Grid,
        covariance: Covariance,
        *,
        mean: Any = 0.0,
        hard_data: Any = None,
        mask: Any = None,
        modes: Annotated[
            int | None,
            Key(
                "For `fft`, keep only so many of the strongest waves, whose amplitudes are then "
                "the only unknowns. That smooths the fields. Null keeps all.",
                least=1,
            ),
        ] = None,
        scale: str | None = None,
        device: torch.device | str = "auto",
    ) -> None:
        grid.require_even("Simulation by FFT")
        super().__init__(grid, mean, hard_data, mask, scale, device)
        self._embedding = Embedding(grid, check_covariance(covariance), self.device)
        self._current_modes: Tensor | None = None
        self._first_release_modes: Tensor | None = None
        self.latent_size = self._embedding.size
        if modes is not None and modes < self.latent_size:
            self.latent_size = modes
            self._current_modes = self._embedding.strongest(modes)
            # The first release let the FFT's rounding order the waves of equal strength.
            by_strength = self._embedding.spectrum.flatten().argsort(descending=True, stable=True)
            self._first_release_modes = by_strength[:modes].clone()
        self._factored_hard_data = self._factor_data((self._hard - self._mean)[None])

    @property
    def _modes(self) -> Tensor | None:
        """The flat index of the wave that each latent entry scales, or None if all are kept."""
        return self._first_release_modes if uses_first_release_priors() else self._current_modes

    def _factor_data(self, known: Tensor) -> _FactoredData:
        """Factor the kriging system of anomalies `(member, z, y, x)`, NaN where unknown."""
        is_known = ~known.flatten(1).isnan()
        count = int(is_known.sum(1).max())
        if count > _MOST_HARD_DATA:
            raise InputError(
                f"{count:,} hard data are too many for the FFT. Simulate sequentially."
            )
        # Each member's known cells come first, and unknown ones pad the rest.
        cells = (~is_known).byte().argsort(dim=1, stable=True)[:, :count]
        anomalies = known.flatten(1).gather(1, cells)
        is_padding = anomalies.isnan()
        _, ny, nx = self.grid.shape
        indices = torch.stack([cells // (ny * nx), cells // nx % ny, cells % nx], -1)
        # Padding gets the rows and columns of the identity, so that it affects nothing.
        covariance = self._embedding.between(indices)
        covariance = covariance.masked_fill(is_padding[:, None] | is_padding[..., None], 0)
        factor, jitter = cholesky(covariance + is_padding.double().diag_embed())
        warn_if_singular(jitter)
        return _FactoredData(cells, self._embedding.flat(indices), anomalies, factor)

    def _anomalies(self, latent: Tensor, data: _FactoredData | None = None) -> Tensor:
        """Filter white noise to the covariance, and add the kriging of its residuals at the data.

        The `data` are the hard data unless others are given.
        """
        embedding = self._embedding
        members = len(latent)
        noise = latent
        if self._modes is not None:
            waves = latent.new_zeros(members, embedding.size).index_copy_(1, self._modes, latent)
            noise = embedding.hartley(waves)
        # The second argument is the power of the covariance to multiply by.
        fields = embedding.filtered(noise, 0.5)
        if data is None:
            data = self._factored_hard_data
        if not data.anomalies.shape[1]:
            return fields
        at_data = fields.flatten(1).gather(1, data.cells.expand(members, -1))
        residuals = (data.anomalies - at_data).nan_to_num(0.0)
        one_system = len(data.cholesky_factor) == 1
        right_sides = residuals.T[None] if one_system else residuals[..., None]
        weights = torch.cholesky_solve(right_sides, data.cholesky_factor).mT.reshape(members, -1)
        periodic_cells = data.periodic_cells.expand(members, -1)
        weights_on_grid = torch.zeros_like(noise).scatter_add_(1, periodic_cells, weights)
        return fields + embedding.filtered(weights_on_grid, 1)

    def pull_back(self, latent: Tensor, derivatives: Tensor) -> Tensor | None:
        """Turn derivatives `(member, cell, row)` into those by the latent, `(member, latent, row)`.

        With hard data, fewer modes or a subclass's `decode`, it returns None and autograd does it.
        """
        has_hard_data = self._factored_hard_data.anomalies.shape[1] > 0
        if has_hard_data or self._modes is not None or type(self).decode is not Gaussian.decode:
            return None
        members, _, rows = derivatives.shape
        by_latent = self._mean.new_empty(members, rows, self.latent_size)
        is_masked = self._mean.isnan()
        size = batch_size(self.device, _BYTES_PER_VALUE * self.latent_size, on_cpu=2**23)
        for by_cells, result in zip(derivatives.mT, by_latent, strict=True):
            for rows_in, rows_out in zip(by_cells.split(size), result.split(size), strict=True):
                on_grid = rows_in.to(result).reshape(-1, *self.grid.shape).masked_fill(is_masked, 0)
                rows_out.copy_(self._embedding.filtered_periodic(on_grid, 0.5).flatten(1))
        return by_latent.mT

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """The coordinates of the latent's entries, `(latent, 3)` in `(z, y, x)`; None for waves.

        The padding lies half on either side of the grid.
        """
        if self._modes is not None:
            return None
        indices = []
        for padded_size, size in zip(self._embedding.shape, self.grid.shape, strict=True):
            margin = (padded_size - size) // 2
            wrapped = (torch.arange(padded_size, device=self.device) + margin) % padded_size
            indices.append(wrapped - margin)
        return self._cell_centres(torch.cartesian_prod(*indices))

    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Return fields that also honour `known`, `(member, z, y, x)` with NaN where unknown."""
        anomalies = torch.where(self._hard.isnan(), known.to(self._hard), self._hard) - self._mean

        def anomalies_of(batch: slice) -> Tensor:
            latent = self.sample_latent(keys[batch])
            return self._anomalies(latent, self._factor_data(anomalies[batch]))

        most_data = int((~anomalies.isnan()).flatten(1).sum(1).max())
        return self._fields_in_batches(anomalies_of, len(keys), self._embedding.size + most_data**2)


@checked
class SequentialGaussian(GaussianPrior):
    """A prior of Gaussian random fields, drawn cell by cell.

    Sequential simulation suits many hard data, or a covariance that dwarfs the grid.

    All members share one random path. A cell is kriged from its nearest `neighbours` among the
    hard data and the cells before it. Other arguments are as for `Gaussian`.
    """

    def __init__(
        self,
        grid: Grid,
        covariance: Covariance,
        *,
        mean: Any = 0.0,
        hard_data: Any = None,
        mask: Any = None,
        neighbours: Annotated[
            int,
            Key(
                "For `sequential`, how many of the nearest hard data and earlier cells a cell is "
                "kriged from. All members share one random path.",
                least=1,
            ),
        ] = 32,
        scale: str | None = None,
        device: torch.device | str = "auto",
    ) -> None:
        grid.require_even("Sequential simulation")
        super().__init__(grid, mean, hard_data, mask, scale, device)
        anomalies = (self._hard - self._mean).flatten()
        data_cells = (~anomalies.isnan()).nonzero()[:, 0]
        self._data_anomalies = anomalies[data_cells, None]
        free_cells = (anomalies.isnan() & ~self._mean.flatten().isnan()).nonzero()[:, 0]
        if not len(free_cells):
            raise InputError("The hard data leave no cell to simulate.")
        path_key = random.derive(random.member_keys(0, 1, self.device), "path")[0]
        self._path = free_cells[random.permutation(path_key, len(free_cells))]
        self.latent_size = len(free_cells)

        # The nodes are the hard data, followed by the cells in the order of the path.
        indices = torch.cartesian_prod(
            *(torch.arange(size, device=self.device) for size in grid.shape)
        )
        centres = self._cell_centres(indices[torch.cat([data_cells, self._path])])
        self.latent_positions = centres[len(data_cells) :]
        points = centres.flip(1)  # A covariance takes `(x, y, z)`.

        # Nearness goes by the anisotropy of the structure with the largest sill.
        structures = check_covariance(covariance).structures
        dominant = max(structures, key=lambda structure: structure.sill)
        count = min(int(neighbours), len(points))
        nearest = nearest_earlier(dominant.stretched(points).cpu().numpy(), count, len(data_cells))
        self._conditionals = Conditionals.solve(
            torch.as_tensor(nearest, device=self.device),
            len(data_cells),
            lambda nodes: covariance.between(points[nodes], points[nodes]),
            batch_size(self.device, _BYTES_PER_VALUE * (count + 1) ** 2, on_cpu=2**27),
        )

    def _anomalies(self, latent: Tensor) -> Tensor:
        """Draw the cells along the path. Each entry of the latent is one cell's kriging error."""
        members = len(latent)
        data = self._data_anomalies.expand(-1, members)
        along_path = self._conditionals.simulate(data, latent.T.contiguous())
        fields = latent.new_zeros(members, self.grid.size).index_copy_(1, self._path, along_path.T)
        return fields.view(-1, *self.grid.shape)
