"""Running Lightning on the WGAN, with checkpoints that hold no pickles."""

import hashlib
import logging
import signal
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from torch.multiprocessing.spawn import ProcessRaisedException

from geoinv.core.exceptions import InputError, RunError
from geoinv.io.results.state import CHECKPOINT, read_state, write_state
from geoinv.training.monitor import Monitor, judged_shape
from geoinv.training.settings import TrainingSettings, plan
from geoinv.training.small_images import has_no_handedness, is_small, shipped_start
from geoinv.training.wgan import Small, WassersteinGAN

_KIND, FORMAT_VERSION = "training checkpoint", 1


class _SafeCheckpoints(CheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        write_state(Path(path), _KIND, FORMAT_VERSION, checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        return read_state(Path(path), _KIND, FORMAT_VERSION)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class _TwoNetworkDDP(DDPStrategy):
    """DDP wants each backward pass to reach every parameter; the module shares its gradients."""

    def pre_backward(self, closure_loss: torch.Tensor) -> None:
        pass


def _card(checkpoint: dict[str, Any]) -> dict[str, Any]:
    return checkpoint["callbacks"]["Monitor"]["card"]


def _check_same_training(folder: Path, earlier: dict[str, Any], card: dict[str, Any]) -> None:
    changed = [key for key, value in earlier["settings"].items() if card["settings"][key] != value]
    if earlier["training_image"]["sha256"] != card["training_image"]["sha256"]:
        changed.append("training image")
    if changed:
        raise InputError(
            f"The checkpoint in {folder} was made with a different {', '.join(changed)}. "
            "Restore the inputs, or use it as the warm_start of a new training."
        )


class Training:
    """Construction checks the image and the settings; `run` does the long work."""

    def __init__(
        self,
        image: np.ndarray,
        settings: TrainingSettings,
        seed: int,
        device: torch.device,
        warm_start: Path | None,
    ) -> None:
        self.image, self.settings, self.seed, self.device = image, settings, seed, device
        if device.type == "cuda" and settings.processes > torch.cuda.device_count():
            raise InputError(f"processes={settings.processes} needs as many GPUs.")
        earlier = read_state(warm_start / CHECKPOINT, _KIND, FORMAT_VERSION) if warm_start else None
        self._build(earlier)
        self.earlier_steps = 0
        if earlier:
            try:
                self.module.load_state_dict(earlier["state_dict"])
            except RuntimeError:
                raise InputError(
                    f"The networks in {warm_start} differ from this training's. Use the same "
                    "spatial, latent, width, node_spacing, coarsening and number of facies."
                ) from None
            self.earlier_steps = earlier["steps_done"]

    def _build(self, earlier: dict[str, Any] | None) -> None:
        """An `earlier` checkpoint may predate small crops and bending, and goes on without them."""
        image, settings, seed = self.image, self.settings, self.seed
        small_crops = not earlier or _card(earlier).get("small_crops", False)
        self.codec, architecture, crop = plan(image, settings, small_crops)
        pixels, stride = self.codec.encode(image), self.codec.coarsening
        self.shape = judged_shape(image.shape, crop * stride, settings.spatial)
        small, start, facies = None, None, bool(self.codec.facies)
        scarce = small_crops and is_small(image.shape, crop * stride)
        if scarce if settings.small_image is None else settings.small_image:
            start = shipped_start(architecture) if facies and not earlier else None
            level = [axis > 0 for axis in self.codec.axes]
            if settings.mirror is None:
                mirrored = [
                    own and has_no_handedness(pixels, stride, k) for k, own in enumerate(level)
                ]
            else:
                mirrored = [own and settings.mirror for own in level]
            small = Small(level, mirrored, facies, bool(start))
        self.module = WassersteinGAN(pixels, crop, stride, architecture, settings, seed, small)
        if start:
            self.module.generator.load_state_dict(start[1])
            self.module.average.load_state_dict(start[1])
        self.card: dict[str, Any] = {
            "started_from": start and start[0],
            "mirrored": small and small.mirrored,
            "small_crops": small_crops,
        }

    def run(
        self, folder: Path, image_name: str, report: Callable[[int, dict[str, float]], None]
    ) -> None:
        """Train into `folder`, from its checkpoint if it has one."""
        settings, checkpoint = self.settings, folder / CHECKPOINT
        card = {
            "training_image": {
                "name": image_name,
                "shape": self.image.shape,
                "sha256": hashlib.sha256(self.image.tobytes()).hexdigest(),
            },
            "settings": {**asdict(settings), "seed": self.seed},
            "warm_start_steps": self.earlier_steps,
            **self.card,
        }
        if checkpoint.exists():
            earlier = read_state(checkpoint, _KIND, FORMAT_VERSION)
            _check_same_training(folder, _card(earlier), card)
            if self.card["small_crops"] and not _card(earlier).get("small_crops"):
                self._build(earlier)
                card |= self.card
            if earlier["steps_done"] >= settings.steps:
                return
        monitor = Monitor(self.image, self.codec, self.shape, folder, card, report)
        on_interrupt = signal.getsignal(signal.SIGINT)
        several = settings.processes > 1
        logging.getLogger("lightning").setLevel(logging.ERROR)
        for name in ("pytorch", "fabric"):
            logging.getLogger(f"lightning.{name}").setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer = Trainer(
                accelerator=self.device.type,
                devices=[self.device.index]
                if self.device.index and not several
                else settings.processes,
                strategy=_TwoNetworkDDP(start_method="spawn") if several else "auto",
                precision="bf16-mixed" if settings.precision == "bf16-mixed" else "32-true",
                max_epochs=-1,
                callbacks=[monitor],
                # Left to detect Slurm, Lightning would wait for it to start the processes.
                plugins=[_SafeCheckpoints(), LightningEnvironment()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                default_root_dir=folder,
            )
            try:
                trainer.fit(
                    self.module,
                    train_dataloaders=list(range(settings.check_every)),
                    ckpt_path=checkpoint if checkpoint.exists() else None,
                )
            except SystemExit:
                # Lightning's answer to Ctrl-C and SIGTERM.
                raise KeyboardInterrupt from None
            except ProcessRaisedException as error:
                _, ours, message = str(error).rpartition("RunError: ")
                if not ours:
                    raise
                raise RunError(message.strip()) from None
            finally:
                # Lightning leaves Ctrl-C switched off after handling it.
                if signal.getsignal(signal.SIGINT) is not on_interrupt:
                    signal.signal(signal.SIGINT, on_interrupt)
