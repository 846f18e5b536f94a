"""A GAN's generator, together with what turns its output into geology."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.priors.gan.codec import Codec
from geoinv.priors.gan.networks import Architecture, Generator


@dataclass(frozen=True)
class GeologyModel:
    """A trained generator, which makes a field of any fitting grid from a random vector.

    Attributes:
        network: turns that vector, the latent, into an image of values between -1 and 1.
        codec: turns such an image into facies codes or continuous values on the grid.
    """

    network: Generator
    codec: Codec

    def latent_size(self, shape: tuple[int, ...]) -> int:
        """Return a latent's length for a `(z, y, x)` grid, and refuse a grid that does not fit."""
        architecture = self.network.architecture
        codec = self.codec
        for axis, size in enumerate(shape):
            if size > 1 and axis not in codec.axes:
                raise InputError(
                    f"The generator was trained on an image with no extent along {AXES[axis]}, but "
                    f"the grid has {size} cells along it. Train one on an image that fits."
                )
        # A generator that is not spatial starts from 4 pixels a side, and doubles them.
        limit = 2 ** (architecture.doublings + 2) * codec.coarsening
        if not architecture.spatial and max(shape) > limit:
            raise InputError(
                f"The generator makes fields of at most {limit} cells across, and the grid has "
                f"{max(shape)}. Train a spatial generator (trainer=cpu), which fits any grid."
            )
        return self.network.latent_size(codec.pixels(shape))

    def refined(self, latent: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Turn latents `(member, latent)` into images on the grid, `(member, channel, z, y, x)`."""
        images = self.network(latent, self.codec.pixels(shape))
        return self.codec.refine(images, shape)

    def state(self) -> dict[str, Any]:
        """Return the model as plain values and tensors, as a generator's file stores it."""
        return {
            "architecture": asdict(self.network.architecture),
            "codec": asdict(self.codec),
            "weights": self.network.state_dict(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "GeologyModel":
        """Rebuild a model from what `state` gave, with its weights frozen for sampling."""
        try:
            # On the meta device, no weights are allocated or drawn only to be replaced.
            with torch.device("meta"):
                network = Generator(Architecture(**state["architecture"]))
            network.load_state_dict(state["weights"], assign=True)
            return cls(network.eval().requires_grad_(False), Codec(**state["codec"]))
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"The generator's weights do not match its card: {error}") from None
