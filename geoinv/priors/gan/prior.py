"""The GAN prior, which draws fields from the trained generator of an adversarial network.

The generator turns a latent, a vector of standard normal numbers, into an image. Interpolated onto
the grid's cells, that image is called refined; a codec then turns it into facies codes or values.
Hard data are honoured by moving the latent. With soft edges, a cell on a facies' boundary takes a
value between two codes, which gives the field a gradient.
"""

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

# The network's working memory for each cell of a member.
_BYTES_PER_CELL = 2**10
# Conditioning makes this many rounds of descent from a start, and this many fresh starts.
_ROUNDS = 3
_RESTARTS = 40
# The share of the hard data that may stay violated without a warning.
_WORTH_A_WARNING = 0.01


class GAN(DeclaredPrior):
    """A prior of fields from a trained generator: float32 `(member, z, y, x)`, NaN where masked.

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
        self.grid = grid
        self.device = resolve_device(device)
        self._model = GeologyModel.from_state(generator)
        self._model.network.to(self.device)
        self._codec = self._model.codec
        self.facies = self._codec.facies
        self.value_range = self._codec.low, self._codec.high
        self.latent_size = self._model.latent_size(grid.shape)
        members_that_fit = batch_size(self.device, _BYTES_PER_CELL * grid.size, on_cpu=2**28)
        self._batch_size = min(members_that_fit, 16 if self.device.type == "cpu" else 256)
        grid.require_even("A generator")
        active = active_cells(grid, mask)
        self._masked = torch.tensor(~active, device=self.device)
        values = self._record_hard_data(hard_data, grid, "value", active)
        self._hard = None if np.isnan(values).all() else HardData(self._model, values, self.device)

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """The coordinates of the latent's entries, `(latent, 3)` in `(z, y, x)`, in metres.

        The entries that shape long bodies have NaN along their axis. A generator with a single
        latent vector has no positions, and gives None.
        """
        architecture = self._model.network.architecture
        if not architecture.spatial:
            return None
        blocks = self._model.network.latent_blocks(self._codec.pixels(self.grid.shape))
        pixels_per_node = 2**architecture.doublings
        positions = []
        for block_number, (channels, *node_counts) in enumerate(blocks):
            # In cells from the origin. Along an axis that the image lacks, it is mid-cell.
            coordinates = [np.array([0.5])] * 3
            for axis, count in zip(self._codec.axes, node_counts, strict=True):
                pixels = (np.arange(count) - 2.0) * pixels_per_node + 1
                coordinates[axis] = pixels * self._codec.coarsening
            if block_number > 0:  # The long latents.
                coordinates[self._codec.axes[architecture.long_axis]] *= np.nan
            nodes = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1).reshape(-1, 3)
            positions += [self.grid.origin + nodes * self.grid.spacing] * channels
        return torch.tensor(np.concatenate(positions), device=self.device)

    def _in_full_batches(self, work: Callable[[Tensor], Tensor], latent: Tensor) -> Tensor:
        """Apply `work` to the latents in batches of one size, and halve it if memory runs out."""

        def padded_work(batch: slice) -> Tensor:
            # Convolutions round differently at other batch sizes, and a member must not change.
            count = batch.stop - batch.start
            padding = (0, 0, 0, self._batch_size - count)
            return work(torch.nn.functional.pad(latent[batch], padding))[:count]

        on_cpu = self.device.type == "cpu"
        while True:
            try:
                results = in_batches(padded_work, len(latent), self._batch_size, threaded=on_cpu)
                return torch.cat(results)
            except torch.OutOfMemoryError:
                if self._batch_size == 1:
                    raise
                self._batch_size //= 2

    def _refined(self, latent: Tensor) -> Tensor:
        """Return the generator's images on the grid, `(member, channel, z, y, x)`."""
        if not torch.is_grad_enabled():
            latent = latent.detach()  # Worker threads do not inherit `no_grad`.
        shape = self.grid.shape
        return self._in_full_batches(lambda batch: self._model.refined(batch, shape), latent)

    def _fields(self, refined: Tensor, *, soft: bool) -> Tensor:
        """Turn refined images into masked fields, with soft edges or with whole codes."""
        return self._codec.fields(refined, soft=soft).masked_fill_(self._masked, torch.nan)

    def _condition(self, latent: Tensor, hard: HardData) -> tuple[Tensor, Tensor]:
        """Return the best latents found from these starts, and how many data each violates."""
        best = latent.clone()
        current = latent.clone()
        fewest_violations = hard.violations(self._refined(latent))
        for _ in range(_ROUNDS):
            unfinished = fewest_violations.nonzero()[:, 0]
            if not len(unfinished):
                break
            current[unfinished] = self._in_full_batches(hard.improve, current[unfinished])
            violations = hard.violations(self._refined(current[unfinished]))
            better = violations < fewest_violations[unfinished]
            improved = unfinished[better]
            best[improved] = current[improved]
            fewest_violations[improved] = violations[better]
        return best, fewest_violations

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Return standard normal latents `(member, latent)`, moved to honour any hard data."""
        keys = keys.to(self.device)
        latent = random.normal(random.derive(keys, "latent", 0), self.latent_size)
        if self._hard is None:
            return latent
        latent, violations = self._condition(latent, self._hard)
        for attempt in range(1, _RESTARTS + 1):
            unfinished = violations.nonzero()[:, 0]
            if not len(unfinished):
                break
            # Draw afresh only where the member is stuck, and keep what it already honours.
            fresh_keys = random.derive(keys[unfinished], "latent", attempt)
            fresh = random.normal(fresh_keys, self.latent_size)
            stuck = self._in_full_batches(self._hard.influential_entries, latent[unfinished])
            start = torch.where(stuck, fresh, latent[unfinished])
            trial, trial_violations = self._condition(start, self._hard)
            no_worse = trial_violations <= violations[unfinished]
            latent[unfinished[no_worse]] = trial[no_worse]
            violations[unfinished[no_worse]] = trial_violations[no_worse]
        violated_share = float(violations.double().mean()) / len(self._hard.cells)
        if violated_share > _WORTH_A_WARNING:
            warnings.warn(
                f"The generator misses {violated_share:.1%} of the hard data. They may not fit its "
                "geology; Direct Sampling (prior=ds) always honours them.",
                GeoinvWarning,
                stacklevel=2,
            )
        return latent

    def sample(self, keys: Tensor) -> Tensor:
        """Return one field for each random key, `(member, z, y, x)`."""
        return self._fields(self._refined(self.sample_latent(keys)), soft=False)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Return facies codes or continuous values, after moving the latent to honour hard data.

        Gradients pass straight through that move, and whole codes carry those of the soft edges.
        """
        # In both steps, `x - x.detach()` is zero, and adds only the gradient of `x`.
        if self._hard is not None:
            detached = latent.detach()
            conditioned, _ = self._condition(detached, self._hard)
            latent = conditioned + (latent - detached)
        refined = self._refined(latent)
        if not (self.facies and refined.requires_grad):
            return self._fields(refined, soft=False)
        soft_fields = self._fields(refined, soft=True)
        return self._fields(refined.detach(), soft=False) + (soft_fields - soft_fields.detach())

    def decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Return fields with soft facies edges, and how many hard data each one violates."""
        refined = self._refined(latent)
        if self._hard is None:
            violations = torch.zeros(len(latent), dtype=torch.long, device=self.device)
        else:
            violations = self._hard.violations(refined)
        return self._fields(refined, soft=True), violations
