"""Settings for training, and what follows from them for one image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geoinv.core.errors import InputError, flag, number, one_of, positive, whole_number
from geoinv.core.grid import AXES
from geoinv.priors.gan.codec import Codec
from geoinv.priors.gan.networks import Architecture
from geoinv.priors.images import facies_codes

_SPATIAL_CROPS = {2: 96, 3: 32}
_CELLS_KEPT_BY_COARSENING = 0.985
_ELONGATION = 2


@dataclass(frozen=True)
class TrainingSettings:
    """WGAN-GP settings. The defaults are a narrow spatial generator that trains on a CPU.

    Attributes:
        steps: generator updates.
        spatial: a fully convolutional generator for grids of any size.
        latent: length of the latent vector, or of the one at each node of the latent grid.
        long_latent, stretch: see `Architecture`. Used if the image is elongated along an axis.
        width: channels of the networks' finest hidden layer.
        crop: cells across a training crop. By default 96, or 32 in 3-D, if the image allows.
        node_spacing: cells between nodes of the latent grid, a power of two; about the size of
            the geology's bodies or more. By default a third of the crop.
        softness, coarsening: see `Codec`. By default the coarsest of 1, 2 and 4 that keeps 98.5%
            of the cells' facies.
        categorical: by default, an image of at most 32 whole numbers.
        batch: crops in a step, on each process.
        penalty: weight of the gradient penalty; `penalty_share` of a batch estimates it.
        drift: weight of a penalty that keeps the critic's scores near zero.
        decay: the learning rates fall linearly to a tenth over this last share of the steps.
        averaging: the saved weights are an exponential average over about this many steps.
        check_every: steps between statistics, pictures and checkpoints.
        precision: `32-true` or `bf16-mixed`.
        processes: for distributed data-parallel training, one on each GPU or CPU core.
    """

    steps: int = 12000
    spatial: bool = True
    latent: int = 3
    long_latent: int = 3
    stretch: int = 8
    width: int = 24
    crop: int | None = None
    node_spacing: int | None = None
    softness: float = 6.0
    coarsening: int | None = None
    categorical: bool | None = None
    batch: int = 16
    critic_steps: int = 1
    generator_rate: float = 5e-4
    critic_rate: float = 1e-3
    betas: Sequence[float] = (0.0, 0.99)
    penalty: float = 10.0
    penalty_share: float = 0.5
    drift: float = 1e-3
    decay: float = 0.5
    averaging: int = 500
    check_every: int = 500
    precision: str = "32-true"
    processes: int = 1

    def __post_init__(self) -> None:
        for (
            name
        ) in "steps latent stretch width critic_steps averaging check_every processes".split():  # noqa: SIM905
            whole_number(name, getattr(self, name))
        for name, least in (("batch", 2), ("crop", 8), ("node_spacing", 2), ("coarsening", 1)):
            if name == "batch" or getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        for name in ("softness", "penalty", "drift"):
            number(name, getattr(self, name), 0)
        for name in ("generator_rate", "critic_rate"):
            positive(name, getattr(self, name))
        whole_number("long_latent", self.long_latent, 0)
        flag("spatial", self.spatial)
        if self.categorical is not None:
            flag("categorical", self.categorical)
        positive("penalty_share", self.penalty_share, 1)
        number("decay", self.decay, 0, 1)
        one_of("precision", self.precision, ("32-true", "bf16-mixed"))
        if not isinstance(self.betas, Sequence) or len(self.betas) != 2:
            raise InputError(f"betas must be two numbers, not {self.betas!r}.")
        object.__setattr__(self, "betas", tuple(number("betas", b, 0, 0.99999) for b in self.betas))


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


def plan(image: np.ndarray, settings: TrainingSettings) -> tuple[Codec, Architecture, int]:
    """The codec, the networks and the crop's size in pixels; refuses an image that does not fit."""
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
        len(sizes), codec.channels, settings.spatial, settings.latent, settings.width,
        int(doublings), settings.long_latent if elongated else 0, int(np.argmin(roughness)),
        settings.stretch,
    )  # fmt: skip
    return codec, architecture, pixels
