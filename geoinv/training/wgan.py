"""WGAN with gradient penalty (Gulrajani et al. 2017) as a Lightning module."""

import copy
import math
from typing import Any, NamedTuple

import torch
from lightning import LightningModule
from torch import Tensor, nn

from geoinv.core import random
from geoinv.core.exceptions import RunError
from geoinv.priors.gan.networks import Architecture, Critic, Generator
from geoinv.training.settings import TrainingSettings
from geoinv.training.small_images import bent_crops, topology_loss

_TOPOLOGY_WEIGHT = 0.15
_HEAD_START, _FORMING = 1 / 60, 1 / 8  # Shares of the steps.


class Small(NamedTuple):
    """For a small image. `warm` says that the generator is trained already, and the critic not."""

    bent: list[bool]
    mirrored: list[bool]
    facies: bool
    warm: bool


def _initialise(network: nn.Module, key: Tensor) -> None:
    """Torch's usual scale for convolutions, drawn from our own keys."""
    for name, layer in network.named_modules():
        if "Conv" in type(layer).__name__:
            bound = 1 / math.sqrt(next(layer.parameters())[0].numel())
            for part, values in layer.named_parameters():
                draws = random.uniform(random.derive(key, name, part), values.numel())
                values.data.copy_(bound * (2 * draws.view_as(values) - 1))


class WassersteinGAN(LightningModule):
    """A batch is just the step's number: crops and latents are drawn from it, on the device.

    Args:
        image: `(channel, *axes)` from `Codec.encode`.
        crop: pixels across a crop, which lie `stride` apart in `image`.
    """

    image: Tensor
    key: Tensor

    def __init__(
        self,
        image: Tensor,
        crop: int,
        stride: int,
        architecture: Architecture,
        settings: TrainingSettings,
        seed: int,
        small: Small | None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.crop, self.stride = settings, crop, stride
        self.register_buffer("key", random.member_keys(seed, 1)[0], persistent=False)
        # Not a buffer, or distributed training would send it to every process in every step.
        self.image = image
        self.generator, self.critic = Generator(architecture), Critic(architecture)
        _initialise(self.generator, random.derive(self.key, "generator"))
        _initialise(self.critic, random.derive(self.key, "critic"))
        self.average = copy.deepcopy(self.generator).requires_grad_(False)
        self.steps_done, self.gap = 0, torch.zeros(())
        self.small, self.excess = small, torch.zeros(architecture.channels)
        if architecture.dimensions == 2:
            self.to(memory_format=torch.channels_last)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        first, second = self.settings.betas
        networks = self.generator, self.critic
        return [
            torch.optim.Adam(n.parameters(), betas=(first, second), fused=True) for n in networks
        ]

    def on_fit_start(self) -> None:
        self.image = self.image.to(self.device)

    def on_train_start(self) -> None:
        # Fused Adam walks its moments in the weights' memory order, which a checkpoint forgets.
        for optimiser in self.trainer.optimizers:
            for weights, state in optimiser.state.items():
                for moment in ("exp_avg", "exp_avg_sq"):
                    state[moment] = torch.empty_like(weights).copy_(state[moment])

    def _real(self, key: Tensor) -> Tensor:
        if self.small:
            sizes = self.crop, self.stride, self.settings.batch
            return bent_crops(self.image, *sizes, key, *self.small[:3])
        crops = self.image
        for axis in range(1, crops.ndim):
            crops = crops.unfold(axis, (self.crop - 1) * self.stride + 1, 1)[..., :: self.stride]
        corners = (
            random.integers(random.derive(key, "corner", axis), self.settings.batch)
            % crops.shape[axis]
            for axis in range(1, self.image.ndim)
        )
        index: tuple[Any, ...] = (slice(None), *corners)
        return crops[index].transpose(0, 1)

    def _fake(self, key: Tensor) -> Tensor:
        size = (self.crop,) * (self.image.ndim - 1)
        count = self.settings.batch * self.generator.latent_size(size)
        latent = random.normal(random.derive(key, "latent"), count).view(self.settings.batch, -1)
        return self.generator(latent, size)[:, :, *map(slice, size)].float()

    def _critic_loss(self, real: Tensor, fake: Tensor, key: Tensor) -> Tensor:
        settings = self.settings
        scores = self.critic(torch.cat([real, fake])).float()
        gap = scores[: len(real)].mean() - scores[len(real) :].mean()
        self.gap = torch.lerp(self.gap.to(gap), gap.detach(), 0.02)
        count = math.ceil(settings.penalty_share * len(real))
        share = random.uniform(random.derive(key, "mix"), count).float()
        mixed = torch.lerp(real[:count], fake[:count], share.view(-1, *[1] * self.image.ndim))
        scored = self.critic(mixed.requires_grad_()).sum()
        (slope,) = torch.autograd.grad(scored, mixed, create_graph=True)
        penalty = (slope.flatten(1).norm(dim=1) - 1).square().mean()
        return settings.penalty * penalty - gap + settings.drift * scores.mean().square()

    def _update(self, optimiser: Any, network: nn.Module, loss: Tensor, rate: float) -> None:
        left = (1 - self.steps_done / self.settings.steps) / max(self.settings.decay, 1e-9)
        optimiser.param_groups[0]["lr"] = rate * min(1.0, 0.1 + 0.9 * left)
        optimiser.zero_grad()
        self.manual_backward(loss, inputs=list(network.parameters()))
        if self.trainer.world_size > 1:
            self._share_gradients(network)
        optimiser.step()

    def _share_gradients(self, network: nn.Module) -> None:
        gradients = [p.grad for p in network.parameters() if p.grad is not None]
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        mean = self.trainer.strategy.reduce(flat, reduce_op="mean")
        for gradient, part in zip(
            gradients, mean.split([g.numel() for g in gradients]), strict=True
        ):
            gradient.copy_(part.view_as(gradient))

    def training_step(self, _batch: Any) -> None:
        settings = self.settings
        generator_optimiser, critic_optimiser = self.trainer.strategy._lightning_optimizers
        for k in range(settings.critic_steps):
            key = random.derive(self.key, self.global_rank, self.steps_done, k)
            # The generator learns from the critic's last batch, which saves it a forward pass.
            with torch.set_grad_enabled(k == settings.critic_steps - 1):
                fake = self._fake(key)
            loss = self._critic_loss(real := self._real(key), fake.detach(), key)
            self._update(critic_optimiser, self.critic, loss, settings.critic_rate)
            # Autocast would otherwise go on using its copies of the weights from before the update.
            torch.clear_autocast_cache()
        loss, done = -self.critic(fake).float().mean(), self.steps_done / settings.steps
        rate, small = settings.generator_rate, self.small
        if small and small.facies and (small.warm or done > _FORMING):
            more, self.excess = topology_loss(fake, real, self.excess, self.stride > 1)
            loss = loss + _TOPOLOGY_WEIGHT * more
        waits = bool(small and small.warm and done < _HEAD_START)
        self._update(generator_optimiser, self.generator, loss, 0.0 if waits else rate)
        self.steps_done += 1
        share = max(1 / settings.averaging, 10 / (self.steps_done + 10))
        with torch.no_grad():
            for mean, values in zip(
                self.average.parameters(), self.generator.parameters(), strict=True
            ):
                mean.lerp_(values, share)
        if self.steps_done % 25 == 0:
            self.check_finite()

    def check_finite(self) -> None:
        total = self.gap.sum() + torch.stack([p.detach().sum() for p in self.parameters()]).sum()
        if not self.trainer.strategy.reduce(total, reduce_op="sum").isfinite():
            raise RunError(
                f"Training diverged by step {self.steps_done}: the loss is no longer finite. The "
                "best generator and the last checkpoint so far are kept. Train again with lower "
                "trainer.generator_rate and trainer.critic_rate."
            )

    def check_in_step(self) -> None:
        """Processes that share gradients must hold the same weights."""
        own = torch.stack([p.detach().double().abs().sum() for p in self.parameters()]).sum()
        everyone = self.trainer.strategy.all_gather(own)
        if not torch.allclose(everyone, own, rtol=1e-7):
            raise RunError("The training processes have drifted apart. Use trainer.processes=1.")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["steps_done"], checkpoint["gap"] = self.steps_done, self.gap
        checkpoint["excess"] = self.excess

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.steps_done, self.gap = checkpoint["steps_done"], checkpoint["gap"]
        self.excess = checkpoint.get("excess", self.excess)
