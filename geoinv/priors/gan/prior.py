"""The GAN prior."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import GeoinvWarning
from geoinv.core.grid import Grid
from geoinv.priors.gan.conditioning import HardData
from geoinv.priors.gan.model import GeologyModel
from geoinv.priors.images import active_cells
from geoinv.roles.prior import DeclaredPrior
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import resolve_device

_BYTES_PER_CELL = 2**10
_ROUNDS, _RESTARTS = 3, 40
_WORTH_A_WARNING = 0.01


class GAN(DeclaredPrior):
    """Fields from a trained generator: float32 `(member, z, y, x)`, NaN where masked.

    Args:
        generator: from `read_generator`. One cell of its training image is one grid cell.
        hard_data: a table with `x`, `y`, perhaps `z`, and `value`.
        mask: true, or non-zero, in the cells to simulate.
    """

    grid: Grid
    independent_latent = True

    def __init__(
        self,
        generator: dict[str, Any],
        grid: Grid,
        *,
        hard_data: Any = None,
        mask: Any = None,
        device: torch.device | str = "auto",
    ) -> None:
        self.grid, self.device = grid, resolve_device(device)
        self._model = GeologyModel.from_state(generator)
        self._model.network.to(self.device)
        self._codec = codec = self._model.codec
        self.facies, self.value_range = codec.facies, (codec.low, codec.high)
        self.latent_size = self._model.latent_size(grid.shape)
        fitting = batch_size(self.device, _BYTES_PER_CELL * grid.size, on_cpu=2**28)
        self._batch = min(fitting, 16 if self.device.type == "cpu" else 256)
        grid.require_even("A generator")
        active = active_cells(grid, mask)
        self._masked = torch.tensor(~active, device=self.device)
        values = self._honour(hard_data, grid, "value", active)
        self._hard = None if np.isnan(values).all() else HardData(self._model, values, self.device)

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """`(latent, 3)` in `(z, y, x)`, NaN along a long latent; None for a vector generator."""
        architecture, grid = self._model.network.architecture, self.grid
        if not architecture.spatial:
            return None
        blocks = self._model.network.latent_blocks(self._codec.pixels(grid.shape))
        stride, positions = 2**architecture.doublings, []
        for is_long, (channels, *counts) in enumerate(blocks):
            cells = [np.array([0.5])] * 3
            for axis, count in zip(self._codec.axes, counts, strict=True):
                cells[axis] = ((np.arange(count) - 2.0) * stride + 1) * self._codec.coarsening
            if is_long:
                cells[self._codec.axes[architecture.long_axis]] *= np.nan
            nodes = np.stack(np.meshgrid(*cells, indexing="ij"), axis=-1).reshape(-1, 3)
            positions += [grid.origin + nodes * grid.spacing] * channels
        return torch.tensor(np.concatenate(positions), device=self.device)

    def _batched(self, work: Callable[[Tensor], Tensor], latent: Tensor) -> Tensor:
        def padded(part: slice) -> Tensor:
            # Convolutions round differently at other batch sizes, and a member must not change.
            count = part.stop - part.start
            spare = (0, 0, 0, self._batch - count)
            return work(torch.nn.functional.pad(latent[part], spare))[:count]

        on_cpu = self.device.type == "cpu"
        while True:
            try:
                return torch.cat(in_batches(padded, len(latent), self._batch, threaded=on_cpu))
            except torch.OutOfMemoryError:
                if self._batch == 1:
                    raise
                self._batch //= 2

    def _refined(self, latent: Tensor) -> Tensor:
        # Worker threads do not inherit `no_grad`.
        latent = latent if torch.is_grad_enabled() else latent.detach()
        return self._batched(lambda part: self._model.refined(part, self.grid.shape), latent)

    def _fields(self, refined: Tensor, *, soft: bool) -> Tensor:
        return self._codec.fields(refined, soft=soft).masked_fill_(self._masked, torch.nan)

    def _conditioned(self, latent: Tensor, hard: HardData) -> tuple[Tensor, Tensor]:
        """The best latents found from these starts, and how many data each still violates."""
        best, current = latent.clone(), latent.clone()
        fewest = hard.violations(self._refined(latent))
        for _ in range(_ROUNDS):
            waiting = fewest.nonzero()[:, 0]
            if not len(waiting):
                break
            current[waiting] = self._batched(hard.improve, current[waiting])
            left = hard.violations(self._refined(current[waiting]))
            better = left < fewest[waiting]
            best[waiting[better]], fewest[waiting[better]] = current[waiting[better]], left[better]
        return best, fewest

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Standard normal `(member, latent)`, moved to honour any hard data."""
        keys = keys.to(self.device)
        latent = random.normal(random.derive(keys, "latent", 0), self.latent_size)
        if self._hard is None:
            return latent
        latent, fewest = self._conditioned(latent, self._hard)
        for attempt in range(1, _RESTARTS + 1):
            waiting = fewest.nonzero()[:, 0]
            if not len(waiting):
                break
            # Draw afresh only where the member is stuck, and keep what it already honours.
            fresh = random.normal(random.derive(keys[waiting], "latent", attempt), self.latent_size)
            stuck = self._batched(self._hard.culprits, latent[waiting])
            start = torch.where(stuck, fresh, latent[waiting])
            trial, left = self._conditioned(start, self._hard)
            better = left <= fewest[waiting]
            latent[waiting[better]], fewest[waiting[better]] = trial[better], left[better]
        if (missed := float(fewest.double().mean()) / len(self._hard.cells)) > _WORTH_A_WARNING:
            warnings.warn(
                f"The generator misses {missed:.1%} of the hard data. They may not fit its "
                "geology; Direct Sampling (prior=ds) always honours them.",
                GeoinvWarning,
                stacklevel=2,
            )
        return latent

    def sample(self, keys: Tensor) -> Tensor:
        return self._fields(self._refined(self.sample_latent(keys)), soft=False)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Facies codes or continuous values, after moving the latent to honour any hard data.

        Gradients pass straight through that move, and whole codes carry those of the soft edges.
        """
        if self._hard is not None:
            fixed = latent.detach()
            latent = self._conditioned(fixed, self._hard)[0] + (latent - fixed)
        refined = self._refined(latent)
        if not (self.facies and refined.requires_grad):
            return self._fields(refined, soft=False)
        soft = self._fields(refined, soft=True)
        return self._fields(refined.detach(), soft=False) + (soft - soft.detach())

    def decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Fields with soft facies edges, and how many hard data each violates, `(member,)`."""
        refined = self._refined(latent)
        none = torch.zeros(len(latent), dtype=torch.long, device=self.device)
        violations = self._hard.violations(refined) if self._hard else none
        return self._fields(refined, soft=True), violations
