"""Settings for training, and what follows from them for one image."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.core.settings import Key, checked
from geoinv.priors.gan.codec import Codec
from geoinv.priors.gan.networks import Architecture
from geoinv.priors.images import facies_codes

_SPATIAL_CROPS = {2: 96, 3: 32}
_MOST_PIXELS, _MOST_VALUES = 32, 48
_CELLS_KEPT_BY_COARSENING = 0.985
_ELONGATION = 2


@checked
@dataclass(frozen=True)
class TrainingSettings:
    """WGAN-GP settings. The defaults are a narrow spatial generator that trains on a CPU."""

    steps: Annotated[int, Key("How many times the generator is updated.", least=1)] = 12000
    spatial: Annotated[
        bool,
        Key(
            "Make the generator fully convolutional, for a grid of any size. Otherwise a grid has "
            "at most the crop's size."
        ),
    ] = True
    latent: Annotated[
        int,
        Key(
            "The length of the latent vector, or of the one at each node of the latent grid.",
            least=1,
        ),
    ] = 3
    long_latent: Annotated[
        int,
        Key(
            "Further random numbers of a spatial generator, at nodes `stretch` times as far apart "
            "along the image's grain. They are used if the image is elongated.",
            least=0,
        ),
    ] = 3
    stretch: Annotated[
        int, Key("How many times as far apart the nodes of `long_latent` lie.", least=1)
    ] = 8
    width: Annotated[int, Key("The channels of the networks' finest hidden layer.", least=1)] = 24
    crop: Annotated[
        int | None,
        Key(
            "The width of a training crop. Null means 96, or 32 in 3-D, and less on a small "
            "or finely detailed image; without `spatial` it means 128.",
            "cells",
            least=8,
        ),
    ] = None
    node_spacing: Annotated[
        int | None,
        Key(
            "The distance between a spatial generator's latent nodes: a power of two, about the "
            "size of the geology's bodies or more. Null means a third of the crop.",
            "cells",
            least=2,
        ),
    ] = None
    softness: Annotated[
        float,
        Key(
            "Facies show as tanh(signed distance / softness). With 0 they show as ±1.",
            "cells",
            least=0,
        ),
    ] = 6.0
    coarsening: Annotated[
        int | None,
        Key(
            "The cells to a pixel. Null takes the coarsest of 1, 2 and 4 that keeps 98.5% of the "
            "cells' facies.",
            least=1,
        ),
    ] = None
    categorical: Annotated[
        bool | None,
        Key("Whether the image holds facies. With null, at most 32 whole numbers mean facies."),
    ] = None
    batch: Annotated[int, Key("The crops in a step, on each process.", least=2)] = 16
    critic_steps: Annotated[
        int, Key("How many times the critic is updated for each update of the generator.", least=1)
    ] = 1
    generator_rate: Annotated[float, Key("Adam's learning rate for the generator.", above=0)] = 5e-4
    critic_rate: Annotated[float, Key("Adam's learning rate for the critic.", above=0)] = 1e-3
    betas: Annotated[tuple[float, float], Key("Adam's two decay rates.", least=0, most=0.99999)] = (
        0.0,
        0.99,
    )
    penalty: Annotated[float, Key("The weight of the gradient penalty.", least=0)] = 10.0
    penalty_share: Annotated[
        float, Key("The share of a batch that estimates the gradient penalty.", above=0, most=1)
    ] = 0.5
    drift: Annotated[
        float, Key("The weight of a penalty that keeps the critic's scores near zero.", least=0)
    ] = 1e-3
    decay: Annotated[
        float,
        Key(
            "The last share of the steps, over which the learning rates fall to a tenth.",
            least=0,
            most=1,
        ),
    ] = 0.5
    averaging: Annotated[
        int,
        Key("The saved weights are an exponential average over about this many steps.", least=1),
    ] = 500
    check_every: Annotated[
        int, Key("The steps between statistics, pictures and checkpoints.", least=1)
    ] = 500
    precision: Annotated[
        Literal["32-true", "bf16-mixed"],
        Key("The arithmetic. `bf16-mixed` is for hardware that has bfloat16."),
    ] = "32-true"
    processes: Annotated[
        int,
        Key(
            "Data-parallel processes, one for each GPU or core. From Python, guard the script "
            'with `if __name__ == "__main__"`.',
            least=1,
        ),
    ] = 1
    small_image: Annotated[
        bool | None,
        Key(
            "Bend and mirror the crops, hold the facies' connections to the image's, and start "
            "from a shipped generator if one fits. Null does so if the image holds under 40 crops."
        ),
    ] = None
    mirror: Annotated[
        bool | None,
        Key(
            "With `small_image`, whether crops may be mirrored in plan. Null mirrors along an axis "
            "if the image shows no handedness along it."
        ),
    ] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "betas", tuple(map(float, self.betas)))


def _choose_codec(image: np.ndarray, settings: TrainingSettings, crop: int) -> Codec:
    facies = facies_codes(image, settings.categorical)
    axes = tuple(axis for axis, size in enumerate(image.shape) if size > 1)

    def codec(coarsening: int) -> Codec:
        limits = float(image.min()), float(image.max())
        return Codec(facies, *limits, axes, float(settings.softness), coarsening)

    if settings.coarsening is not None or not (facies and settings.softness):
        return codec(settings.coarsening or 1)
    for trial in (codec(factor) for factor in (4, 2) if crop >= 16 * factor):
        step = trial.coarsening
        sample = image[tuple(slice(min(n, 512) // step * step or 1) for n in image.shape)]
        pixels = trial.encode(sample)[(None, slice(None), *[slice(None, None, step)] * len(axes))]
        restored = trial.fields(trial.refine(pixels, sample.shape), soft=False)[0].numpy()
        if (restored == sample).mean() >= _CELLS_KEPT_BY_COARSENING:
            return trial
    return codec(1)


def plan(
    image: np.ndarray, settings: TrainingSettings, small_crops: bool = True
) -> tuple[Codec, Architecture, int]:
    """The codec, the networks and the crop's size in pixels; refuses an image that does not fit.

    An image that cannot be coarsened has fine detail, which `small_crops` teach better and faster.
    """
    sizes = {axis: size for axis, size in zip(AXES, image.shape, strict=True) if size > 1}
    if len(sizes) < 2:
        raise InputError("A generator needs a training image with two or three dimensions.")
    if np.isnan(image).any():
        raise InputError("The training image has no-data cells. Crop it to a complete block.")
    crop = settings.crop or (_SPATIAL_CROPS[len(sizes)] if settings.spatial else 128)
    if settings.crop is None and settings.spatial:
        crop = max(8, min(crop, min(sizes.values()) * 3 // 4 // 8 * 8))
    for axis, size in sizes.items():
        if size < crop:
            raise InputError(
                f"The training image has {size} cells along {axis}, fewer than the crop of {crop}. "
                "Use a larger image or a smaller trainer.crop."
            )
    codec = _choose_codec(image, settings, crop)
    chosen = settings.crop or settings.coarsening or settings.node_spacing
    if small_crops and settings.spatial and len(sizes) == 2 and not chosen:
        crop = min(crop, codec.coarsening * (_MOST_PIXELS if codec.facies else _MOST_VALUES))
    pixels = crop // codec.coarsening
    if settings.spatial:
        spacing = settings.node_spacing or 2 ** max(1, round(math.log2(crop / 3)))
        doublings = math.log2(spacing / codec.coarsening)
        if doublings < 1 or doublings % 1 or 2 * spacing > crop:
            raise InputError(
                f"node_spacing={spacing} must be coarsening ({codec.coarsening}) times 2, 4, 8, …, "
                f"and at most half the crop ({crop})."
            )
    elif (doublings := math.log2(pixels / 4)) < 1 or doublings % 1:
        raise InputError(f"Without spatial, crop / coarsening must be 8, 16, 32, …; not {pixels}.")
    roughness = [
        np.square(np.diff(image.squeeze(), axis=axis)).mean() for axis in range(len(sizes))
    ]
    smoothest, runner_up = sorted(roughness)[:2]
    elongated = settings.spatial and runner_up > _ELONGATION * smoothest
    architecture = Architecture(
        len(sizes),
        codec.channels,
        settings.spatial,
        settings.latent,
        settings.width,
        int(doublings),
        settings.long_latent if elongated else 0,
        int(np.argmin(roughness)),
        settings.stretch,
    )
    return codec, architecture, pixels
