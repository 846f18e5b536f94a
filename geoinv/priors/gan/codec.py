"""Between geology and the images that the networks see."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class Codec:
    """Images are `(member, channel, *axes)` between -1 and 1; fields are `(member, z, y, x)`.

    Attributes:
        facies: the codes, or None if continuous. Two facies share one channel; more have one each.
        low, high: the range of a continuous image.
        axes: those of `(z, y, x)` that the image extends along.
        softness: 0 shows a facies as ±1. Otherwise it shows as the tanh of the signed distance to
            its edge, in units of this many cells; that is smooth, and much quicker to learn.
        coarsening: cells to a pixel. Signed distances place an edge within a pixel.
    """

    facies: tuple[int, ...] | None
    low: float
    high: float
    axes: tuple[int, ...]
    softness: float
    coarsening: int

    @property
    def channels(self) -> int:
        return len(self.facies) if self.facies and len(self.facies) > 2 else 1

    def pixels(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(math.ceil(shape[axis] / self.coarsening) for axis in self.axes)

    def _signed(self, inside: np.ndarray) -> np.ndarray:
        from scipy.ndimage import distance_transform_edt as distance

        if not self.softness:
            return np.where(inside, 1.0, -1.0)
        return np.tanh(
            np.where(inside, distance(inside) - 0.5, 0.5 - distance(~inside)) / self.softness
        )

    def encode(self, image: np.ndarray) -> Tensor:
        """`(channel, *axes)` with a pixel starting at every cell; take every `coarsening`-th."""
        image = image.reshape([image.shape[axis] for axis in self.axes])
        if self.facies:
            planes = [self._signed(image == code) for code in self.facies[-self.channels :]]
        else:
            planes = [2 * (image - self.low) / (self.high - self.low) - 1]
        values = torch.tensor(np.stack(planes), dtype=torch.float32, device="cpu")
        return getattr(functional, f"avg_pool{len(self.axes)}d")(values, self.coarsening, 1)

    def refine(self, images: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Images on the cells of a `(z, y, x)` grid, `(member, channel, z, y, x)`."""
        if self.coarsening > 1:
            mode = "bilinear" if len(self.axes) == 2 else "trilinear"
            images = functional.interpolate(images, scale_factor=self.coarsening, mode=mode)
        window = images[:, :, *(slice(shape[axis]) for axis in self.axes)]
        return window.reshape(len(images), -1, *shape)

    def margins(self, refined: Tensor) -> Tensor:
        """One channel for each facies; a cell has the facies whose channel is largest."""
        return torch.cat([-refined, refined], dim=1) if self.channels == 1 else refined

    def fields(self, refined: Tensor, *, soft: bool) -> Tensor:
        """Facies codes or continuous values.

        With `soft`, a cell on the edge between facies with adjacent codes takes a value between
        them, so that properties change continuously with the latent.
        """
        if not self.facies:
            return self.low + (refined[:, 0] + 1) * ((self.high - self.low) / 2)
        # Signed distances are cut off half a cell from the edge; ±1 images map as they are.
        steepness = max(2 * self.softness, 1.0)
        if self.channels == 1:
            share = (refined[:, 0] * (steepness / 2) + 0.5).clamp(0, 1)
            share = share if soft else (refined[:, 0] > 0).float()
            return self.facies[0] + share * (self.facies[1] - self.facies[0])
        codes, (values, ranks) = refined.new_tensor(self.facies), refined.topk(2, dim=1)
        if not soft:
            return codes[ranks[:, 0]]
        share = (0.5 - (values[:, 0] - values[:, 1]) * (steepness / 4)).clamp_min(0)
        adjacent = (ranks[:, 0] - ranks[:, 1]).abs() == 1
        return torch.lerp(codes[ranks[:, 0]], codes[ranks[:, 1]], share * adjacent)
