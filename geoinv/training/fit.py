"""Set up the training of a generator, and run or resume it with Lightning.

A training either resumes from the checkpoint in its output folder, or begins anew, perhaps with
the networks of an earlier training (a warm start). Checkpoints hold no pickles, so that loading
one cannot run code. The card is the record of the image and the settings. It is saved with each
checkpoint and with the generator.
"""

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
from geoinv.training.wgan import SmallImageAids, WassersteinGAN

_KIND = "training checkpoint"
FORMAT_VERSION = 1


class _SafeCheckpoints(CheckpointIO):
    """Lightning's checkpoints as safetensors files, instead of pickles."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        write_state(Path(path), _KIND, FORMAT_VERSION, checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        return read_state(Path(path), _KIND, FORMAT_VERSION)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class _TwoNetworkDDP(DDPStrategy):
    """Distributed data-parallel training that leaves the sharing of gradients to the module.

    DDP would want each backward pass to reach every parameter, but a pass reaches only one network.
    """

    def pre_backward(self, closure_loss: torch.Tensor) -> None:
        pass


def _card_of(checkpoint: dict[str, Any]) -> dict[str, Any]:
    return checkpoint["callbacks"]["Monitor"]["card"]


def _check_same_training(folder: Path, saved_card: dict[str, Any], card: dict[str, Any]) -> None:
    """Refuse to resume from a checkpoint that had other settings or another image."""
    changed = [
        name for name, value in saved_card["settings"].items() if card["settings"][name] != value
    ]
    if saved_card["training_image"]["sha256"] != card["training_image"]["sha256"]:
        changed.append("training image")
    if changed:
        raise InputError(
            f"The checkpoint in {folder} was made with a different {', '.join(changed)}. "
            "Restore the inputs, or use it as the warm_start of a new training."
        )


class Training:
    """One training of a generator. Construction checks the inputs, and `run` does the long work.

    Args:
        image: the training image, `(z, y, x)`.
        warm_start: the output folder of an earlier training, whose networks to start from.

    Attributes:
        codec: converts between fields and the networks' images.
        shape: of the samples by which the generator is judged, `(z, y, x)`.
        module: the networks, and their training step.
    """

    def __init__(
        self,
        image: np.ndarray,
        settings: TrainingSettings,
        seed: int,
        device: torch.device,
        warm_start: Path | None,
    ) -> None:
        self.image = image
        self.settings = settings
        self.seed = seed
        self.device = device
        if device.type == "cuda" and settings.processes > torch.cuda.device_count():
            raise InputError(f"processes={settings.processes} needs as many GPUs.")
        earlier = read_state(warm_start / CHECKPOINT, _KIND, FORMAT_VERSION) if warm_start else None
        self._build(earlier)
        self.warm_start_steps = 0
        if earlier:
            try:
                self.module.load_state_dict(earlier["state_dict"])
            except RuntimeError:
                raise InputError(
                    f"The networks in {warm_start} differ from this training's. Use the same "
                    "spatial, latent, width, node_spacing, coarsening and number of facies."
                ) from None
            self.warm_start_steps = earlier["steps_done"]

    def _mirrored_axes(self, encoded_image: torch.Tensor, horizontal: list[bool]) -> list[bool]:
        """Return for each of the image's axes whether crops may be mirrored along it."""
        if self.settings.mirror is not None:
            return [is_horizontal and self.settings.mirror for is_horizontal in horizontal]
        return [
            is_horizontal and has_no_handedness(encoded_image, self.codec.coarsening, axis)
            for axis, is_horizontal in enumerate(horizontal)
        ]

    def _build(self, earlier: dict[str, Any] | None) -> None:
        """Choose the codec and the crops, and build networks that suit any `earlier` checkpoint.

        That checkpoint may predate small crops and bending, and then goes on without them.
        """
        image = self.image
        settings = self.settings
        small_crops = not earlier or _card_of(earlier).get("small_crops", False)
        self.codec, architecture, crop = plan(image, settings, small_crops)
        encoded_image = self.codec.encode(image)
        stride = self.codec.coarsening
        self.shape = judged_shape(image.shape, crop * stride, settings.spatial)

        needs_aids = settings.small_image
        if needs_aids is None:
            needs_aids = small_crops and is_small(image.shape, crop * stride)
        aids = None
        shipped = None
        if needs_aids:
            if self.codec.facies and not earlier:
                shipped = shipped_start(architecture)
            horizontal = [axis > 0 for axis in self.codec.axes]
            aids = SmallImageAids(
                bent=horizontal,
                mirrored=self._mirrored_axes(encoded_image, horizontal),
                facies=bool(self.codec.facies),
                pretrained=bool(shipped),
            )
        self.module = WassersteinGAN(
            encoded_image, crop, stride, architecture, settings, self.seed, aids
        )
        shipped_name = None
        if shipped:
            shipped_name, weights = shipped
            self.module.generator.load_state_dict(weights)
            self.module.average.load_state_dict(weights)
        self._choices: dict[str, Any] = {
            "started_from": shipped_name,
            "mirrored": aids.mirrored if aids else None,
            "small_crops": small_crops,
        }

    def run(
        self, folder: Path, image_name: str, report: Callable[[int, dict[str, float]], None]
    ) -> None:
        """Train into `folder`, from its checkpoint if it has one.

        `image_name` is for the card. `report` is called after each step, with the number of steps
        done and the scores of the latest check.
        """
        checkpoint = folder / CHECKPOINT
        card = {
            "training_image": {
                "name": image_name,
                "shape": self.image.shape,
                "sha256": hashlib.sha256(self.image.tobytes()).hexdigest(),
            },
            "settings": {**asdict(self.settings), "seed": self.seed},
            "warm_start_steps": self.warm_start_steps,
            **self._choices,
        }
        if checkpoint.exists():
            saved = read_state(checkpoint, _KIND, FORMAT_VERSION)
            _check_same_training(folder, _card_of(saved), card)
            if self._choices["small_crops"] and not _card_of(saved).get("small_crops"):
                self._build(saved)
                card |= self._choices
            if saved["steps_done"] >= self.settings.steps:
                return
        monitor = Monitor(self.image, self.codec, self.shape, folder, card, report)
        for logger in ("lightning", "lightning.pytorch", "lightning.fabric"):
            logging.getLogger(logger).setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            self._fit(self._trainer(folder, monitor), checkpoint)

    def _trainer(self, folder: Path, monitor: Monitor) -> Trainer:
        """Return a silent trainer, which leaves stopping and checkpoints to the `monitor`."""
        processes = self.settings.processes
        is_distributed = processes > 1
        return Trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if self.device.index and not is_distributed else processes,
            strategy=_TwoNetworkDDP(start_method="spawn") if is_distributed else "auto",
            precision="bf16-mixed" if self.settings.precision == "bf16-mixed" else "32-true",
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

    def _fit(self, trainer: Trainer, checkpoint: Path) -> None:
        """Run the trainer, and turn Lightning's exceptions back into those that caused them."""
        interrupt_handler = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(
                self.module,
                # The module draws its crops itself, so this only sets the length of an epoch.
                train_dataloaders=list(range(self.settings.check_every)),
                ckpt_path=checkpoint if checkpoint.exists() else None,
            )
        except SystemExit:
            # Lightning's answer to Ctrl-C and SIGTERM.
            raise KeyboardInterrupt from None
        except ProcessRaisedException as error:
            # Another process's exception arrives only as the text of its traceback.
            _, is_run_error, message = str(error).rpartition("RunError: ")
            if not is_run_error:
                raise
            raise RunError(message.strip()) from None
        finally:
            # Lightning leaves Ctrl-C switched off after handling it.
            if signal.getsignal(signal.SIGINT) is not interrupt_handler:
                signal.signal(signal.SIGINT, interrupt_handler)
