"""Declare the settings for training a generator, and fit them to one training image.

The training is that of a Wasserstein GAN with gradient penalty (WGAN-GP): a critic learns to tell
random crops of the image from the generator's samples. The networks work on pixels, each of which
may span several cells; that factor is the coarsening. A codec converts between cells and pixels.
A spatial generator is fully convolutional, and takes a grid of latent nodes.
"""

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

_SPATIAL_CROPS = {2: 96, 3: 32}  # The default width in cells, by the number of dimensions.
_NON_SPATIAL_CROP = 128
_WIDEST_FACIES_CROP = 32  # In pixels, for a 2-D image if the crop is left to be chosen.
_WIDEST_CONTINUOUS_CROP = 48  # Likewise.
_CELLS_KEPT_BY_COARSENING = 0.985  # The share of the cells that must keep their facies.
_ELONGATION = 2  # An elongated image is this many times as rough across its grain as along it.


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


def _share_restored(codec: Codec, image: np.ndarray) -> float:
    """Return the share of cells that survive coarsening and refining, in a corner of the image."""
    step = codec.coarsening
    corner = image[tuple(slice(min(size, 512) // step * step or 1) for size in image.shape)]
    every_pixel = [slice(None, None, step)] * len(codec.axes)
    pixels = codec.encode(corner)[(None, slice(None), *every_pixel)]
    restored = codec.fields(codec.refine(pixels, corner.shape), soft=False)[0].numpy()
    return (restored == corner).mean()


def _choose_codec(image: np.ndarray, settings: TrainingSettings, crop: int) -> Codec:
    """Return a codec with the coarsening that was set, or else the coarsest that keeps the facies.

    Only facies with soft edges are coarsened unasked, since those place an edge within a pixel.
    """
    facies = facies_codes(image, settings.categorical)
    axes = tuple(axis for axis, size in enumerate(image.shape) if size > 1)
    low, high = float(image.min()), float(image.max())

    def codec_with(coarsening: int) -> Codec:
        return Codec(facies, low, high, axes, float(settings.softness), coarsening)

    if settings.coarsening is not None or not (facies and settings.softness):
        return codec_with(settings.coarsening or 1)
    for coarsening in (4, 2):
        if crop >= 16 * coarsening:
            codec = codec_with(coarsening)
            if _share_restored(codec, image) >= _CELLS_KEPT_BY_COARSENING:
                return codec
    return codec_with(1)


def _crop_cells(sizes: dict[str, int], settings: TrainingSettings) -> int:
    """Return a crop's width in cells, given the image's `sizes` by axis; refuse one too wide."""
    if settings.crop:
        crop = settings.crop
    elif settings.spatial:
        three_quarters = min(sizes.values()) * 3 // 4
        crop = max(8, min(_SPATIAL_CROPS[len(sizes)], three_quarters // 8 * 8))
    else:
        crop = _NON_SPATIAL_CROP
    for axis, size in sizes.items():
        if size < crop:
            raise InputError(
                f"The training image has {size} cells along {axis}, fewer than the crop of {crop}. "
                "Use a larger image or a smaller trainer.crop."
            )
    return crop


def _doublings(settings: TrainingSettings, crop: int, coarsening: int) -> int:
    """Return how often the generator doubles its resolution, for a `crop` in cells."""
    if settings.spatial:
        spacing = settings.node_spacing or 2 ** max(1, round(math.log2(crop / 3)))
        doublings = math.log2(spacing / coarsening)
        if doublings < 1 or doublings % 1 or 2 * spacing > crop:
            raise InputError(
                f"node_spacing={spacing} must be coarsening ({coarsening}) times 2, 4, 8, …, "
                f"and at most half the crop ({crop})."
            )
    else:
        pixels = crop // coarsening
        doublings = math.log2(pixels / 4)
        if doublings < 1 or doublings % 1:
            raise InputError(
                f"Without spatial, crop / coarsening must be 8, 16, 32, …; not {pixels}."
            )
    return int(doublings)


def plan(
    image: np.ndarray, settings: TrainingSettings, small_crops: bool = True
) -> tuple[Codec, Architecture, int]:
    """Return the codec, the networks' architecture and a crop's width in pixels for an image.

    `image` is `(z, y, x)`, and is refused if it does not suit the settings. An image that cannot be
    coarsened has fine detail, which `small_crops` teach better and faster.
    """
    sizes = {axis: size for axis, size in zip(AXES, image.shape, strict=True) if size > 1}
    dimensions = len(sizes)
    if dimensions < 2:
        raise InputError("A generator needs a training image with two or three dimensions.")
    if np.isnan(image).any():
        raise InputError("The training image has no-data cells. Crop it to a complete block.")
    crop = _crop_cells(sizes, settings)
    codec = _choose_codec(image, settings, crop)
    scale_was_set = settings.crop or settings.coarsening or settings.node_spacing
    if small_crops and settings.spatial and dimensions == 2 and not scale_was_set:
        widest = _WIDEST_FACIES_CROP if codec.facies else _WIDEST_CONTINUOUS_CROP
        crop = min(crop, codec.coarsening * widest)
    doublings = _doublings(settings, crop, codec.coarsening)

    # The image's grain is the axis along which neighbouring cells differ least.
    roughness = [
        np.square(np.diff(image.squeeze(), axis=axis)).mean() for axis in range(dimensions)
    ]
    smoothest, next_smoothest = sorted(roughness)[:2]
    is_elongated = settings.spatial and next_smoothest > _ELONGATION * smoothest
    architecture = Architecture(
        dimensions=dimensions,
        channels=codec.channels,
        spatial=settings.spatial,
        latent=settings.latent,
        width=settings.width,
        doublings=doublings,
        long_latent=settings.long_latent if is_elongated else 0,
        long_axis=int(np.argmin(roughness)),
        stretch=settings.stretch,
    )
    return codec, architecture, crop // codec.coarsening
