"""Checks during training: geological statistics, pictures, the best generator, a checkpoint."""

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

_CELLS_TO_JUDGE_BY, _WIDEST_WINDOW, _BATCH = 2**22, 128, 32


def judged_shape(image: tuple[int, ...], crop_cells: int, spatial: bool) -> tuple[int, ...]:
    """Of the windows and samples that are compared."""
    widest = _WIDEST_WINDOW if min(image) == 1 else crop_cells
    return tuple(
        min(size, max(crop_cells, min(widest, size // 2)) if spatial else crop_cells)
        for size in image
    )


class Monitor(Callback):
    def __init__(
        self,
        image: np.ndarray,
        codec: Codec,
        shape: tuple[int, ...],
        folder: Path,
        card: dict[str, Any],
        report: Callable[[int, dict[str, float]], None],
    ) -> None:
        self.codec, self.folder, self.card, self.report = codec, folder, card, report
        self.shape = shape
        self.count = min(max(_CELLS_TO_JUDGE_BY // math.prod(self.shape), 16), 256)
        self.windows = geology.windows(image, self.shape, self.count)
        self.reference = geology.summarise(self.windows, codec.facies)
        self.history: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "card": self.card}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    @torch.no_grad()
    def _sample(self, model: GeologyModel, device: torch.device) -> np.ndarray:
        keys = random.derive(random.member_keys(0, self.count, device), "check")
        batches = random.normal(keys, model.latent_size(self.shape)).split(_BATCH)
        # Averaged weights have no batch statistics of their own until they are measured.
        for layer in model.network.train().modules():
            if isinstance(layer, torch.nn.BatchNorm2d | torch.nn.BatchNorm3d):
                layer.reset_running_stats()
                layer.momentum = None
        for batch in batches:
            model.refined(batch, self.shape)
        model.network.eval()
        fields = [self.codec.fields(model.refined(b, self.shape), soft=False) for b in batches]
        return torch.cat(fields).cpu().numpy()

    def _check(self, module: Any) -> None:
        model = GeologyModel(module.average, self.codec)
        fields = self._sample(model, module.device)
        summary = geology.summarise(fields, self.codec.facies)
        scale = 1.0 if self.codec.facies else self.codec.high - self.codec.low
        scores = geology.compare(summary, self.reference, scale)
        best = all(scores["distance"] < earlier["distance"] for earlier in self.history)
        self.history.append({"step": module.steps_done, "critic_gap": float(module.gap), **scores})
        picture = self.folder / "samples" / f"step_{module.steps_done:07d}.png"
        picture.parent.mkdir(exist_ok=True)
        draw_comparison(picture, self.windows, self.reference, fields, summary)
        statistics = {"means": summary.means, "image_means": self.reference.means}
        if best:
            card = {**self.card, "statistics": {**self.history[-1], **statistics}}
            write_generator(self.folder / FILE_NAME, model.state(), card)
        write_json(self.folder / "history.json", {"format_version": 1, "checks": self.history})

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.steps_done >= module.settings.steps:
            trainer.should_stop = True
        if trainer.is_global_zero:
            self.report(module.steps_done, self.history[-1] if self.history else {})

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        module.check_finite()
        module.check_in_step()
        # A resumed run ends its last epoch again, without a step.
        checked = self.history and self.history[-1]["step"] == module.steps_done
        if trainer.is_global_zero and not checked:
            self._check(module)
        trainer.save_checkpoint(self.folder / CHECKPOINT)
