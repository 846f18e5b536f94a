"""Training a generator into an output folder."""

from functools import partial
from pathlib import Path
from typing import Any

import torch

from geoinv.core.exceptions import InputError, whole_number
from geoinv.core.grid import AXES, Grid
from geoinv.io.results.generators import FILE_NAME, read_generator
from geoinv.priors.gan.prior import GAN
from geoinv.priors.images import named_arrays
from geoinv.roles.prior import Reference
from geoinv.run.ensembles import simulate
from geoinv.run.folder import claim
from geoinv.run.progress import ProgressDisplay
from geoinv.run.realisations import report_realisations
from geoinv.runtime.devices import resolve_device
from geoinv.training.fit import Training
from geoinv.training.settings import TrainingSettings

_SHOWN = (16, 64, 64)  # A crop in 3-D is too small to show whole bodies.
_SAMPLES = 32


def _show(display: ProgressDisplay, steps: int, done: int, check: dict[str, float]) -> None:
    display(done / steps, {"distance": check["distance"]} if check else {})


def prepare_training(
    training_image: Any,
    settings: TrainingSettings,
    seed: int,
    device: torch.device | str,
    warm_start: str | Path | None,
) -> Training:
    image, *others = named_arrays(training_image).values()
    if others:
        raise InputError("A generator learns one variable, and this image has several. Keep one.")
    start = None if warm_start is None else Path(warm_start).expanduser()
    return Training(image, settings, whole_number("seed", seed, 0), resolve_device(device), start)


def run_training(training: Training, folder: Path, image_name: str, progress: bool) -> list[str]:
    """Returns the verdict on the best generator, which the folder's report shows."""
    with ProgressDisplay("train", enabled=progress) as display:
        training.run(folder, image_name, partial(_show, display, training.settings.steps))
    shape = training.shape
    if training.settings.spatial:
        room = zip(shape, training.image.shape, _SHOWN, strict=True)
        shape = tuple(max(own, min(size // 2, most)) for own, size, most in room)
    prior = GAN(read_generator(folder / FILE_NAME), Grid(*shape[::-1]), device=training.device)
    fields = simulate(prior, _SAMPLES).drop_vars(AXES)  # Its cells have no size.
    remark = f"{_SAMPLES} samples of the best generator from {image_name or 'the image'}."
    return report_realisations(
        folder, fields, Reference(training.image), "A trained generator", remark
    )


def train(
    training_image: Any,
    output: str | Path,
    settings: TrainingSettings | None = None,
    *,
    seed: int = 0,
    device: torch.device | str = "auto",
    warm_start: str | Path | None = None,
    image_name: str = "",
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Path:
    """Train a WGAN, and return the path of the generator with the best geological statistics.

    `report.html` in the output folder sets its samples beside the image.

    Args:
        warm_start: the output folder of an earlier training whose networks to start from.
        image_name: for the generator's card.
    """
    training = prepare_training(
        training_image, settings or TrainingSettings(), seed, device, warm_start
    )
    with claim(output, overwrite=overwrite, resume=resume) as folder:
        assert folder is not None
        run_training(training, folder, image_name, progress)
        return folder / FILE_NAME
