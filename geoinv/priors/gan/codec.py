"""Converting between geology and the images that a GAN's networks see.

The networks work on images of values between -1 and 1, whose pixels may be coarser than the grid's
cells. `encode` turns a training image into that form. The way back has two steps: `refine`
interpolates a generated image onto the cells, and `fields` turns it into facies codes or values.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class Codec:
    """The rules by which one generator's images stand for geology.

    Images are `(member, channel, *axes)` between -1 and 1; fields are `(member, z, y, x)`.

    Attributes:
        facies: the codes, or None if continuous. Two facies share one channel; more have one each.
        low, high: the range of a continuous image.
        axes: those of `(z, y, x)` that the image extends along.
        softness: 0 shows a facies as ±1. Otherwise it shows as the tanh of the signed distance to
            its edge, in units of this many cells; that is smooth, and much quicker to learn.
        coarsening: the cells along a pixel's side. Signed distances place an edge within a pixel.
    """

    facies: tuple[int, ...] | None
    low: float
    high: float
    axes: tuple[int, ...]
    softness: float
    coarsening: int

    @property
    def channels(self) -> int:
        """The number of channels in an image."""
        return len(self.facies) if self.facies and len(self.facies) > 2 else 1

    def pixels(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the pixels along each of the image's axes that cover a `(z, y, x)` grid."""
        return tuple(math.ceil(shape[axis] / self.coarsening) for axis in self.axes)

    def _facies_channel(self, inside: np.ndarray) -> np.ndarray:
        """Return the channel of one facies: positive in the cells `inside` it, else negative."""
        from scipy.ndimage import distance_transform_edt as distance

        if not self.softness:
            return np.where(inside, 1.0, -1.0)
        # The edge lies half a cell from the centre of the nearest cell on its other side.
        signed_distance = np.where(inside, distance(inside) - 0.5, 0.5 - distance(~inside))
        return np.tanh(signed_distance / self.softness)

    def encode(self, image: np.ndarray) -> Tensor:
        """Turn a `(z, y, x)` training image into `(channel, *axes)`.

        A pixel starts at every cell, so the pixels overlap. The caller takes every
        `coarsening`-th of them, from any start.
        """
        image = image.reshape([image.shape[axis] for axis in self.axes])
        if self.facies:
            codes = self.facies[-self.channels :]
            channels = [self._facies_channel(image == code) for code in codes]
        else:
            channels = [2 * (image - self.low) / (self.high - self.low) - 1]
        values = torch.tensor(np.stack(channels), dtype=torch.float32, device="cpu")
        average_pool = getattr(functional, f"avg_pool{len(self.axes)}d")
        return average_pool(values, self.coarsening, stride=1)

    def refine(self, images: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Interpolate and crop images to a `(z, y, x)` grid, as `(member, channel, z, y, x)`."""
        if self.coarsening > 1:
            mode = "bilinear" if len(self.axes) == 2 else "trilinear"
            images = functional.interpolate(images, scale_factor=self.coarsening, mode=mode)
        cropped = images[:, :, *(slice(shape[axis]) for axis in self.axes)]
        return cropped.reshape(len(images), -1, *shape)

    def facies_scores(self, refined: Tensor) -> Tensor:
        """Return one channel for each facies. A cell has the facies whose channel is largest."""
        return torch.cat([-refined, refined], dim=1) if self.channels == 1 else refined

    def fields(self, refined: Tensor, *, soft: bool) -> Tensor:
        """Turn refined images into facies codes or continuous values, `(member, z, y, x)`.

        With `soft`, a cell on the edge between facies with adjacent codes takes a value between
        them, so that properties change continuously with the latent.
        """
        if not self.facies:
            return self.low + (refined[:, 0] + 1) * ((self.high - self.low) / 2)
        # Signed distances are cut off half a cell from the edge; ±1 images map as they are.
        steepness = max(2 * self.softness, 1.0)
        if self.channels == 1:
            if soft:
                second_share = (refined[:, 0] * (steepness / 2) + 0.5).clamp(0, 1)
            else:
                second_share = (refined[:, 0] > 0).float()
            return self.facies[0] + second_share * (self.facies[1] - self.facies[0])
        codes = refined.new_tensor(self.facies)
        top_scores, top_facies = refined.topk(2, dim=1)
        winner, runner_up = top_facies[:, 0], top_facies[:, 1]
        if not soft:
            return codes[winner]
        lead = top_scores[:, 0] - top_scores[:, 1]
        runner_up_share = (0.5 - lead * (steepness / 4)).clamp_min(0)
        adjacent = (winner - runner_up).abs() == 1
        return torch.lerp(codes[winner], codes[runner_up], runner_up_share * adjacent)
