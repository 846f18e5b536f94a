"""A generator together with what turns its output into geology."""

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
    network: Generator
    codec: Codec

    def latent_size(self, shape: tuple[int, ...]) -> int:
        """Of one member's latent, for a `(z, y, x)` grid; refuses a grid that does not fit."""
        architecture, codec = self.network.architecture, self.codec
        for axis, size in enumerate(shape):
            if size > 1 and axis not in codec.axes:
                raise InputError(
                    f"The generator was trained on an image with no extent along {AXES[axis]}, but "
                    f"the grid has {size} cells along it. Train one on an image that fits."
                )
        limit = 2 ** (architecture.doublings + 2) * codec.coarsening
        if not architecture.spatial and max(shape) > limit:
            raise InputError(
                f"The generator makes fields of at most {limit} cells across, and the grid has "
                f"{max(shape)}. Train a spatial generator (trainer=cpu), which fits any grid."
            )
        return self.network.latent_size(codec.pixels(shape))

    def refined(self, latent: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Latents `(member, latent)` to channels `(member, channel, z, y, x)`."""
        images = self.network(latent, self.codec.pixels(shape))
        return self.codec.refine(images, shape)

    def state(self) -> dict[str, Any]:
        return {
            "architecture": asdict(self.network.architecture),
            "codec": asdict(self.codec),
            "weights": self.network.state_dict(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "GeologyModel":
        try:
            with torch.device("meta"):
                network = Generator(Architecture(**state["architecture"]))
            network.load_state_dict(state["weights"], assign=True)
            return cls(network.eval().requires_grad_(False), Codec(**state["codec"]))
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"The generator's weights do not match its card: {error}") from None
