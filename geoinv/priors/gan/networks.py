"""The two neural networks of a Wasserstein GAN: the generator and the critic.

The generator turns a random vector, the latent, into an image. The critic scores images, and is
used only in training. Images are `(member, channel, *axes)` with 2 or 3 axes.

Each network has two forms. The vector form has one latent vector, and images of a fixed size. The
spatial form is fully convolutional, with a short latent vector at each node of a coarse grid.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Architecture:
    """The sizes and the form of a generator and its critic.

    Attributes:
        dimensions: how many axes an image has, 2 or 3.
        channels: how many channels an image has.
        spatial: fully convolutional, with a grid of latents; otherwise one latent vector.
        latent: length of the latent vector, or of the one at each node of the latent grid.
        width: channels of the finest hidden layer.
        doublings: how often the generator doubles the resolution.
        long_latent: length of further vectors, at nodes that lie `stretch` times as far apart
            along `long_axis`. Local latents alone cannot keep a long body from breaking off.
    """

    dimensions: int
    channels: int
    spatial: bool
    latent: int
    width: int
    doublings: int
    long_latent: int
    long_axis: int
    stretch: int

    def layer(self, name: str, *arguments: Any, **options: Any) -> nn.Module:
        """Build a layer of `torch.nn` with this many dimensions: `Conv` is `Conv2d` or `Conv3d`."""
        return getattr(nn, f"{name}{self.dimensions}d")(*arguments, **options)

    def hidden(self, depth: int) -> int:
        """Return the channels of the hidden layer that is `depth` halvings above the finest."""
        return self.width * (min(2**depth, 4) if self.spatial else 2**depth)


class Generator(nn.Module):
    """The network that turns latents into images of values between -1 and 1.

    The vector form is Table 1 of Juda et al. (2023). The spatial form never pads, so its edges
    are like its middle and a larger latent grid gives a larger field of the same geology.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        layer, hidden = architecture.layer, architecture.hidden

        def block(name: str, inputs: int, outputs: int, **geometry: int) -> list[nn.Module]:
            convolution = layer(name, inputs, outputs, bias=False, **geometry)
            return [convolution, layer("BatchNorm", outputs), nn.ReLU(inplace=True)]

        widest = hidden(architecture.doublings - 1)
        if architecture.spatial:
            latent_channels = architecture.latent + architecture.long_latent
            layers = block("Conv", latent_channels, widest, kernel_size=3)
            layers += block("Conv", widest, widest, kernel_size=2)
        else:
            layers = block("ConvTranspose", architecture.latent, widest, kernel_size=4)
        # The padding of a transposed convolution trims its output.
        doubling = {"kernel_size": 4, "stride": 2, "padding": 2 if architecture.spatial else 1}
        for depth in reversed(range(architecture.doublings - 1)):
            layers += block("ConvTranspose", hidden(depth + 1), hidden(depth), **doubling)
        output = layer("ConvTranspose", architecture.width, architecture.channels, **doubling)
        self.layers = nn.Sequential(*layers, output, nn.Tanh())
        self.architecture = architecture

    def latent_blocks(self, size: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the `(channel, *axes)` shapes that a flat latent is cut into, for `size` pixels.

        The first is that of the local latents, and any second that of the long ones.
        """
        architecture = self.architecture
        if architecture.spatial:
            # The extra nodes make up for what the unpadded convolutions trim.
            nodes = [math.ceil((pixels - 2) / 2**architecture.doublings) + 5 for pixels in size]
        else:
            nodes = [1] * len(size)
        blocks = [(architecture.latent, *nodes)]
        if architecture.long_latent:
            axis = architecture.long_axis
            nodes[axis] = math.ceil((nodes[axis] - 1) / architecture.stretch) + 1
            blocks.append((architecture.long_latent, *nodes))
        return blocks

    def latent_size(self, size: tuple[int, ...]) -> int:
        """Return the length of one member's flat latent, for an image of `size` pixels."""
        return sum(map(math.prod, self.latent_blocks(size)))

    def _interpolate_long(self, long_latent: Tensor, node_count: int) -> Tensor:
        """Spread the long latents over the `node_count` local nodes along their axis.

        Cosine and sine weights turn from one vector to the next, so that the variance stays 1.
        """
        axis = 2 + self.architecture.long_axis
        vectors = long_latent.movedim(axis, -1)
        position = torch.arange(node_count, device=vectors.device) / self.architecture.stretch
        before = position.long().clamp_max(vectors.shape[-1] - 2)
        angle = (position - before) * (math.pi / 2)
        blended = vectors[..., before] * angle.cos() + vectors[..., before + 1] * angle.sin()
        return blended.movedim(-1, axis)

    def forward(self, latent: Tensor, size: tuple[int, ...]) -> Tensor:
        """Turn `(member, latent)` into images `(member, channel, *axes)` of at least `size`."""
        shapes = self.latent_blocks(size)
        flat_blocks = latent.float().split([math.prod(shape) for shape in shapes], dim=1)
        local_latent, *long_latents = (
            block.unflatten(1, shape) for block, shape in zip(flat_blocks, shapes, strict=True)
        )
        node_count = local_latent.shape[2 + self.architecture.long_axis]
        interpolated = [self._interpolate_long(block, node_count) for block in long_latents]
        return self.layers(torch.cat([local_latent, *interpolated], 1))


class Critic(nn.Module):
    """The network that scores images, higher the more they look like the training image.

    The vector form is Table 2 of Juda et al. (2023).
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        layer = architecture.layer
        halvings = architecture.doublings + 1 if architecture.spatial else architecture.doublings
        layers: list[nn.Module] = []
        inputs = architecture.channels
        for depth in range(halvings):
            outputs = architecture.hidden(depth)
            layers.append(layer("Conv", inputs, outputs, kernel_size=4, stride=2, padding=1))
            if not architecture.spatial:
                layers.append(layer("InstanceNorm", outputs, affine=True))
            layers.append(nn.LeakyReLU(0.2))
            inputs = outputs
        score = layer("Conv", inputs, 1, kernel_size=1 if architecture.spatial else 4)
        self.layers = nn.Sequential(*layers, score)

    def forward(self, images: Tensor) -> Tensor:
        """Return one score for each image, `(member,)`. The spatial form sums its local scores."""
        return self.layers(images).flatten(1).sum(1)
