"""Check a generator at intervals during its training, and keep the best one.

A GAN's loss says little about its geology. Each check therefore draws samples, and compares their
proportions, variograms and connectivity with those of windows cut from the training image. It
saves a picture, the history of the scores, a checkpoint and, if it is the best so far, the
generator. One of Lightning's epochs is the interval between two checks.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from geoinv.analysis import geology
from geoinv.core import random
from geoinv.io.atomic import write_json
from geoinv.io.results.generators import FILE_NAME, write_generator
from geoinv.io.results.state import CHECKPOINT
from geoinv.priors.gan.codec import Codec
from geoinv.priors.gan.model import GeologyModel
from geoinv.training.pictures import draw_comparison

_CELLS_TO_JUDGE_BY = 2**22  # In all the samples of one check.
_WIDEST_2D_WINDOW = 128  # In cells.
_SAMPLES_PER_BATCH = 32


def judged_shape(image_shape: tuple[int, ...], crop_cells: int, spatial: bool) -> tuple[int, ...]:
    """Return the shape `(z, y, x)` of the windows and the samples that are compared.

    It is that of a training crop, `crop_cells` wide. A `spatial` generator can fill any grid, so in
    2-D it is judged on wider windows, of up to half the image.
    """
    is_2d = min(image_shape) == 1
    shape = []
    for size in image_shape:
        width = crop_cells
        if spatial and is_2d:
            width = max(crop_cells, min(_WIDEST_2D_WINDOW, size // 2))
        shape.append(min(size, width))
    return tuple(shape)


class Monitor(Callback):
    """The Lightning callback that makes the checks, and stops the training at its last step.

    Args:
        image: the training image, `(z, y, x)`.
        codec: converts between fields and the networks' images.
        shape: of the windows and samples, from `judged_shape`.
        folder: where the generator, the checkpoint, the pictures and the history go.
        card: the record of how the generator was trained, which is saved with it.
        report: is called after each step with the number of steps done and the latest scores.
    """

    def __init__(
        self,
        image: np.ndarray,
        codec: Codec,
        shape: tuple[int, ...],
        folder: Path,
        card: dict[str, Any],
        report: Callable[[int, dict[str, float]], None],
    ) -> None:
        self.codec = codec
        self.shape = shape
        self.folder = folder
        self.card = card
        self.report = report
        self.sample_count = min(max(_CELLS_TO_JUDGE_BY // math.prod(shape), 16), 256)
        self.windows = geology.windows(image, shape, self.sample_count)
        self.reference = geology.summarise(self.windows, codec.facies)
        self.history: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "card": self.card}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    @torch.no_grad()
    def _sample(self, model: GeologyModel, device: torch.device) -> np.ndarray:
        """Return samples `(member, z, y, x)`, from the same latents at every check."""
        keys = random.derive(random.member_keys(0, self.sample_count, device), "check")
        batches = random.normal(keys, model.latent_size(self.shape)).split(_SAMPLES_PER_BATCH)
        # Averaged weights have no batch statistics until a pass in training mode measures them.
        for layer in model.network.train().modules():
            if isinstance(layer, torch.nn.BatchNorm2d | torch.nn.BatchNorm3d):
                layer.reset_running_stats()
                layer.momentum = None
        for latents in batches:
            model.refined(latents, self.shape)
        model.network.eval()
        fields = [
            self.codec.fields(model.refined(latents, self.shape), soft=False) for latents in batches
        ]
        return torch.cat(fields).cpu().numpy()

    def _check(self, module: Any) -> None:
        """Score the averaged generator of the `WassersteinGAN`, and save it if it is the best."""
        model = GeologyModel(module.average, self.codec)
        fields = self._sample(model, module.device)
        summary = geology.summarise(fields, self.codec.facies)
        value_range = 1.0 if self.codec.facies else self.codec.high - self.codec.low
        scores = geology.compare(summary, self.reference, value_range)
        is_best = all(scores["distance"] < earlier["distance"] for earlier in self.history)
        record = {"step": module.steps_done, "critic_gap": float(module.critic_gap), **scores}
        self.history.append(record)

        picture = self.folder / "samples" / f"step_{module.steps_done:07d}.png"
        picture.parent.mkdir(exist_ok=True)
        draw_comparison(picture, self.windows, self.reference, fields, summary)
        if is_best:
            statistics = {**record, "means": summary.means, "image_means": self.reference.means}
            card = {**self.card, "statistics": statistics}
            write_generator(self.folder / FILE_NAME, model.state(), card)
        write_json(self.folder / "history.json", {"format_version": 1, "checks": self.history})

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        """Report the progress, and stop after the last step."""
        if module.steps_done >= module.settings.steps:
            trainer.should_stop = True
        if trainer.is_global_zero:
            self.report(module.steps_done, self.history[-1] if self.history else {})

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        """Make sure that the training is sound, check the generator, and save a checkpoint."""
        module.check_finite()
        module.check_processes_agree()
        # A resumed run ends its last epoch again, without a step.
        already_checked = self.history and self.history[-1]["step"] == module.steps_done
        if trainer.is_global_zero and not already_checked:
            self._check(module)
        trainer.save_checkpoint(self.folder / CHECKPOINT)
