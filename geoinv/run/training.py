"""Training a generator of geology on a training image, into an output folder.

The generator is that of a Wasserstein GAN (WGAN). When the training ends, samples of the best
generator are compared with the image in a report.
"""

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
from geoinv.run.folder import claim_folder
from geoinv.run.outputs import OUTPUTS
from geoinv.run.progress import ProgressDisplay
from geoinv.run.realisations import report_realisations
from geoinv.runtime.devices import resolve_device
from geoinv.training.fit import Training
from geoinv.training.settings import TrainingSettings

_REPORT_SAMPLES = 32
_MAX_ENLARGED_SHAPE = (16, 64, 64)  # The report's samples are enlarged up to so many (z, y, x).


def prepare_training(
    training_image: Any,
    settings: TrainingSettings,
    seed: int,
    device: torch.device | str,
    warm_start: str | Path | None,
) -> Training:
    """Check the inputs, and return a training that is ready to run. Nothing is written yet."""
    image, *further_variables = named_arrays(training_image).values()
    if further_variables:
        raise InputError("A generator learns one variable, and this image has several. Keep one.")
    warm_start_folder = None if warm_start is None else Path(warm_start).expanduser()
    seed = whole_number("seed", seed, 0)
    return Training(image, settings, seed, resolve_device(device), warm_start_folder)


def _sample_shape(training: Training) -> tuple[int, ...]:
    """Return the `(z, y, x)` shape of the report's samples.

    A training crop in 3-D is too small to show whole bodies. A spatial generator can make fields
    of any size, so its samples are enlarged, up to half of the image.
    """
    if not training.settings.spatial:
        return training.shape
    sizes = zip(training.shape, training.image.shape, _MAX_ENLARGED_SHAPE, strict=True)
    return tuple(max(size, min(image_size // 2, max_size)) for size, image_size, max_size in sizes)


def _show_progress(
    display: ProgressDisplay, total_steps: int, steps_done: int, last_check: dict[str, float]
) -> None:
    """Show how far a training is. Further processes get it by pickle, so it cannot be a closure."""
    diagnostics = {"distance": last_check["distance"]} if last_check else {}
    display(steps_done / total_steps, diagnostics)


def run_training(training: Training, folder: Path, image_name: str, progress: bool) -> list[str]:
    """Train, write the report on the best generator, and return that report's findings."""
    with ProgressDisplay("train", enabled=progress) as display:
        training.run(folder, image_name, partial(_show_progress, display, training.settings.steps))
    nz, ny, nx = _sample_shape(training)
    prior = GAN(read_generator(folder / FILE_NAME), Grid(nx, ny, nz), device=training.device)
    # The coordinates are dropped, since a generator's cells have no size.
    fields = simulate(prior, _REPORT_SAMPLES).drop_vars(AXES)
    remark = f"{_REPORT_SAMPLES} samples of the best generator from {image_name or 'the image'}."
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
        image_name: for the generator's card, the description that is stored with it.
    """
    training = prepare_training(
        training_image, settings or TrainingSettings(), seed, device, warm_start
    )
    with claim_folder(output, OUTPUTS["train"], overwrite=overwrite, resume=resume) as folder:
        assert folder is not None
        run_training(training, folder, image_name, progress)
        return folder / FILE_NAME
