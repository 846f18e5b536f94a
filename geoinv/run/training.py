"""Training a generator into an output folder."""

from functools import partial
from pathlib import Path
from typing import Any

import torch

from geoinv.core.devices import resolve_device
from geoinv.core.errors import InputError, whole_number
from geoinv.io.generators import FILE_NAME
from geoinv.priors.images import named_arrays
from geoinv.run.folder import claim
from geoinv.run.progress import ProgressDisplay
from geoinv.training.fit import Training
from geoinv.training.settings import TrainingSettings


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


def run_training(training: Training, folder: Path, image_name: str, progress: bool) -> Path:
    with ProgressDisplay("train", enabled=progress) as display:
        training.run(folder, image_name, partial(_show, display, training.settings.steps))
    return folder / FILE_NAME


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

    Args:
        warm_start: the output folder of an earlier training whose networks to start from.
        image_name: for the generator's card.
    """
    training = prepare_training(
        training_image, settings or TrainingSettings(), seed, device, warm_start
    )
    with claim(output, overwrite=overwrite, resume=resume) as folder:
        assert folder is not None
        return run_training(training, folder, image_name, progress)
