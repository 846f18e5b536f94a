"""The generator and the critic. Both work on `(member, channel, *axes)` with 2 or 3 axes."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Architecture:
    """
    Attributes:
        dimensions: 2 or 3.
        channels: of the output.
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
        return getattr(nn, f"{name}{self.dimensions}d")(*arguments, **options)

    def hidden(self, depth: int) -> int:
        """Channels `depth` halvings away from the finest hidden layer."""
        return self.width * (min(2**depth, 4) if self.spatial else 2**depth)


class Generator(nn.Module):
    """Latents to values between -1 and 1.

    The vector form is Table 1 of Juda et al. (2023). The spatial form never pads, so its edges
    are like its middle and a larger latent grid gives a larger field of the same geology.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        a = architecture

        def block(name: str, inputs: int, outputs: int, *geometry: int) -> list[nn.Module]:
            convolution = a.layer(name, inputs, outputs, *geometry, bias=False)
            return [convolution, a.layer("BatchNorm", outputs), nn.ReLU(inplace=True)]

        top = a.hidden(a.doublings - 1)
        if a.spatial:
            layers = block("Conv", a.latent + a.long_latent, top, 3) + block("Conv", top, top, 2)
        else:
            layers = block("ConvTranspose", a.latent, top, 4)
        trim = 2 if a.spatial else 1
        for depth in reversed(range(a.doublings - 1)):
            layers += block("ConvTranspose", a.hidden(depth + 1), a.hidden(depth), 4, 2, trim)
        self.layers = nn.Sequential(
            *layers, a.layer("ConvTranspose", a.width, a.channels, 4, 2, trim), nn.Tanh()
        )
        self.architecture = architecture

    def latent_blocks(self, size: tuple[int, ...]) -> list[tuple[int, ...]]:
        """The `(channel, *axes)` shapes that a flat latent is cut into, for an output of `size`."""
        a = self.architecture
        nodes = [math.ceil((n - 2) / 2**a.doublings) + 5 if a.spatial else 1 for n in size]
        blocks = [(a.latent, *nodes)]
        if a.long_latent:
            nodes[a.long_axis] = math.ceil((nodes[a.long_axis] - 1) / a.stretch) + 1
            blocks.append((a.long_latent, *nodes))
        return blocks

    def latent_size(self, size: tuple[int, ...]) -> int:
        return sum(map(math.prod, self.latent_blocks(size)))

    def _stretched(self, long: Tensor, count: int) -> Tensor:
        """Onto `count` nodes, turning from one vector to the next so that the variance stays 1."""
        axis, stretch = 2 + self.architecture.long_axis, self.architecture.stretch
        long = long.movedim(axis, -1)
        place = torch.arange(count, device=long.device) / stretch
        before = place.long().clamp_max(long.shape[-1] - 2)
        angle = (place - before) * (math.pi / 2)
        return (long[..., before] * angle.cos() + long[..., before + 1] * angle.sin()).movedim(
            -1, axis
        )

    def forward(self, latent: Tensor, size: tuple[int, ...]) -> Tensor:
        """`(member, latent)` to images `(member, channel, *axes)` of at least `size`."""
        blocks = self.latent_blocks(size)
        parts = latent.float().split([math.prod(block) for block in blocks], dim=1)
        local, *long = (part.unflatten(1, block) for part, block in zip(parts, blocks, strict=True))
        count = local.shape[2 + self.architecture.long_axis]
        return self.layers(torch.cat([local, *(self._stretched(each, count) for each in long)], 1))


class Critic(nn.Module):
    """Images to one score each; Table 2 of Juda et al. (2023) for the vector form."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        a = architecture
        layers: list[nn.Module] = []
        inputs = a.channels
        for depth in range(a.doublings + a.spatial):
            layers.append(a.layer("Conv", inputs, a.hidden(depth), 4, 2, 1))
            inputs = a.hidden(depth)
            if not a.spatial:
                layers.append(a.layer("InstanceNorm", inputs, affine=True))
            layers.append(nn.LeakyReLU(0.2))
        self.layers = nn.Sequential(*layers, a.layer("Conv", inputs, 1, 1 if a.spatial else 4))

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images).flatten(1).sum(1)
