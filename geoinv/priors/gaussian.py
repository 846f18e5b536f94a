"""Multi-Gaussian priors. Fields are float64 `(member, z, y, x)`, and NaN where masked."""

from typing import Annotated, Any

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

_BYTES_PER_VALUE, _MOST_HARD_DATA = 64, 10_000


class GaussianPrior(DeclaredPrior):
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
        self.grid, self.device, active = grid, resolve_device(device), active_cells(grid, mask)
        means = grid.array("mean", mean)
        if not np.isfinite(means[active]).all():
            raise InputError("mean must be finite in every cell to simulate.")
        self._mean = torch.tensor(np.where(active, means, np.nan), device=self.device)
        hard = self._honour(hard_data, grid, "value", active)
        self._hard = torch.tensor(hard, device=self.device)
        self.value_range = float(means[active].min()), float(means[active].max())

    def _anomalies(self, latent: Tensor) -> Tensor:
        raise NotImplementedError

    def _batched(self, work: Any, members: int, values_each: int) -> Tensor:
        size = batch_size(self.device, _BYTES_PER_VALUE * values_each, on_cpu=2**27)
        fields = torch.cat(in_batches(work, members, size, threaded=False)).add_(self._mean)
        # Masked cells are NaN already; this keeps a model's NaN gradient there from spreading.
        fields.masked_fill_(self._mean.isnan(), torch.nan)
        return torch.where(self._hard.isnan(), fields, self._hard)

    def _places(self, cells: Tensor) -> Tensor:
        corner, spacing = (self._mean.new_tensor(v) for v in (self.grid.origin, self.grid.spacing))
        return corner + (cells + 0.5) * spacing

    def sample_latent(self, keys: Tensor) -> Tensor:
        return random.normal(random.derive(keys.to(self.device), "gaussian"), self.latent_size)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        latent, size = latent.to(self.device, torch.float64), 4 * self.grid.size
        return self._batched(lambda part: self._anomalies(latent[part]), len(latent), size)

    def sample(self, keys: Tensor) -> Tensor:
        def work(part: slice) -> Tensor:
            return self._anomalies(self.sample_latent(keys[part]))

        return self._batched(work, len(keys), max(self.latent_size, self.grid.size))


@checked
class Gaussian(GaussianPrior):
    """A prior of Gaussian random fields, `(member, z, y, x)`.

    By FFT, conditioned exactly by kriging. The latent is white noise on a padded grid.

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
        self._conditions = self._factored((self._hard - self._mean)[None])

    @property
    def _modes(self) -> Tensor | None:
        """The flat index of the wave that each latent entry scales, or None if all are kept."""
        return self._first_release_modes if uses_first_release_priors() else self._current_modes

    def _factored(self, known: Tensor) -> tuple[Tensor, ...]:
        """Each member's cells, their anomalies and their factor, padded to the most in any."""
        present = ~known.flatten(1).isnan()
        count = int(present.sum(1).max())
        if count > _MOST_HARD_DATA:
            raise InputError(
                f"{count:,} hard data are too many for the FFT. Simulate sequentially."
            )
        flat = (~present).byte().argsort(dim=1, stable=True)[:, :count]
        values = known.flatten(1).gather(1, flat)
        _, ny, nx = self.grid.shape
        cells, spare = (
            torch.stack([flat // (ny * nx), flat // nx % ny, flat % nx], -1),
            values.isnan(),
        )
        matrix = self._embedding.between(cells).masked_fill(spare[:, None] | spare[..., None], 0)
        root, added = cholesky(matrix + spare.double().diag_embed())
        warn_if_singular(added)
        return flat, self._embedding.flat(cells), values, root

    def _anomalies(self, latent: Tensor, conditions: tuple[Tensor, ...] | None = None) -> Tensor:
        embedding, members = self._embedding, len(latent)
        if self._modes is not None:
            waves = latent.new_zeros(members, embedding.size).index_copy_(1, self._modes, latent)
            latent = embedding.hartley(waves)
        fields = embedding.filtered(latent, 0.5)
        flat, periodic, values, root = conditions or self._conditions
        if not values.shape[1]:
            return fields
        misses = (values - fields.flatten(1).gather(1, flat.expand(members, -1))).nan_to_num(0.0)
        right = misses.T[None] if len(root) == 1 else misses[..., None]
        loads = torch.cholesky_solve(right, root).mT.reshape(members, -1)
        spikes = torch.zeros_like(latent).scatter_add_(1, periodic.expand(members, -1), loads)
        return fields + embedding.filtered(spikes, 1)

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """`(latent, 3)` in `(z, y, x)`. The padding lies half on either side of the grid."""
        if self._modes is not None:
            return None
        steps = [
            (torch.arange(m, device=self.device) + (m - n) // 2) % m - (m - n) // 2
            for m, n in zip(self._embedding.shape, self.grid.shape, strict=True)
        ]
        return self._places(torch.cartesian_prod(*steps))

    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Fields that also honour `known`, `(member, z, y, x)` with NaN where unknown."""
        known = torch.where(self._hard.isnan(), known.to(self._hard), self._hard) - self._mean

        def work(part: slice) -> Tensor:
            return self._anomalies(self.sample_latent(keys[part]), self._factored(known[part]))

        most = int((~known.isnan()).flatten(1).sum(1).max())
        return self._batched(work, len(keys), self._embedding.size + most**2)


@checked
class SequentialGaussian(GaussianPrior):
    """A prior of Gaussian random fields, drawn cell by cell.

    By sequential simulation: for many hard data, or a covariance that dwarfs the grid.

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
        self._given = (~anomalies.isnan()).nonzero()[:, 0]
        self._data = anomalies[self._given, None]
        free = (anomalies.isnan() & ~self._mean.flatten().isnan()).nonzero()[:, 0]
        if not len(free):
            raise InputError("The hard data leave no cell to simulate.")
        key = random.derive(random.member_keys(0, 1, self.device), "path")[0]
        self._path, self.latent_size = free[random.permutation(key, len(free))], len(free)
        cells = torch.cartesian_prod(*(torch.arange(n, device=self.device) for n in grid.shape))
        places = self._places(cells[torch.cat([self._given, self._path])])
        self.latent_positions, points = places[len(self._given) :], places.flip(1)
        widest = max(check_covariance(covariance).structures, key=lambda each: each.sill)
        count = min(int(neighbours), len(points))
        near = nearest_earlier(widest.stretched(points).cpu().numpy(), count, len(self._given))
        self._conditionals = Conditionals.solve(
            torch.as_tensor(near, device=self.device),
            len(self._given),
            lambda nodes: covariance.between(points[nodes], points[nodes]),
            batch_size(self.device, _BYTES_PER_VALUE * (count + 1) ** 2, on_cpu=2**27),
        )

    def _anomalies(self, latent: Tensor) -> Tensor:
        given = self._data.expand(-1, len(latent))
        drawn = self._conditionals.simulate(given, latent.T.contiguous())
        fields = latent.new_zeros(len(latent), self.grid.size).index_copy_(1, self._path, drawn.T)
        return fields.view(-1, *self.grid.shape)
