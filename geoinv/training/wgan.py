"""Train a Wasserstein GAN with gradient penalty (Gulrajani et al. 2017) as a Lightning module.

A critic learns to score real crops of the training image above the generator's fake ones, while a
penalty holds the norm of its gradient near 1. The generator learns to raise its scores. What is
kept in the end is a running average of the generator's weights.

Every random number comes from a key that is derived from the seed and the step, so that a resumed
training continues exactly as an unbroken one would.
"""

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
_CRITIC_HEAD_START = 1 / 60  # The share of the steps for which a pretrained generator waits.
_TOPOLOGY_DELAY = 1 / 8  # The share in which a new generator forms bodies, without that loss.
_STEPS_BETWEEN_FINITE_CHECKS = 25


class SmallImageAids(NamedTuple):
    """The measures that keep the critic from learning a small image by heart.

    Attributes:
        bent: for each of the image's axes, whether crops are bent along it.
        mirrored: for each axis, whether they may be mirrored along it.
        facies: whether the image holds facies, whose bodies a topology loss then keeps whole.
        pretrained: whether the generator is trained already, although the critic is not.
    """

    bent: list[bool]
    mirrored: list[bool]
    facies: bool
    pretrained: bool


def _initialise(network: nn.Module, key: Tensor) -> None:
    """Draw the convolutions' weights at Torch's usual scale, but repeatably, from a key."""
    for layer_name, layer in network.named_modules():
        if "Conv" in type(layer).__name__:
            fan_in = next(layer.parameters())[0].numel()
            bound = 1 / math.sqrt(fan_in)
            for name, values in layer.named_parameters():
                draws = random.uniform(random.derive(key, layer_name, name), values.numel())
                values.data.copy_(bound * (2 * draws.view_as(values) - 1))


class WassersteinGAN(LightningModule):
    """A generator and its critic, with the step that trains both.

    There is no data loader to speak of: each step draws its crops and latents on the device.

    Args:
        image: the encoded training image, `(channel, *axes)`, from `Codec.encode`.
        crop: the number of pixels across a crop.
        stride: how many cells apart those pixels lie in `image`.
        aids: for a small image, and otherwise None.

    Attributes:
        average: a generator with the running average of the weights.
        critic_gap: the running mean of the real crops' scores less the fakes'. It estimates the
            Wasserstein distance between them.
        euler_excess: the topology loss's running mean of the fakes' Euler number less the crops'.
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
        aids: SmallImageAids | None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings = settings
        self.crop = crop
        self.stride = stride
        self.aids = aids
        self.register_buffer("key", random.member_keys(seed, 1)[0], persistent=False)
        # Not a buffer, or distributed training would send it to every process in every step.
        self.image = image
        self.generator = Generator(architecture)
        self.critic = Critic(architecture)
        _initialise(self.generator, random.derive(self.key, "generator"))
        _initialise(self.critic, random.derive(self.key, "critic"))
        self.average = copy.deepcopy(self.generator).requires_grad_(False)
        self.steps_done = 0
        self.critic_gap = torch.zeros(())
        self.euler_excess = torch.zeros(architecture.channels)
        if architecture.dimensions == 2:
            self.to(memory_format=torch.channels_last)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Return the generator's optimiser and the critic's. `_update` sets their rates."""
        return [
            torch.optim.Adam(network.parameters(), betas=self.settings.betas, fused=True)
            for network in (self.generator, self.critic)
        ]

    def on_fit_start(self) -> None:
        self.image = self.image.to(self.device)

    def on_train_start(self) -> None:
        """Lay out Adam's moments in memory like the weights, which a checkpoint forgets.

        Fused Adam walks through both in the weights' memory order.
        """
        for optimiser in self.trainer.optimizers:
            for weights, state in optimiser.state.items():
                for moment in ("exp_avg", "exp_avg_sq"):
                    state[moment] = torch.empty_like(weights).copy_(state[moment])

    def _real(self, key: Tensor) -> Tensor:
        """Return a batch of random crops of the image, `(member, channel, *axes)`."""
        batch = self.settings.batch
        if self.aids:
            return bent_crops(
                self.image,
                self.crop,
                self.stride,
                batch,
                key,
                bent=self.aids.bent,
                mirrored=self.aids.mirrored,
                smooth=self.aids.facies,
            )
        crops = self.image  # It becomes a view of every crop, `(channel, *corners, *axes)`.
        for axis in range(1, self.image.ndim):
            crops = crops.unfold(axis, (self.crop - 1) * self.stride + 1, 1)[..., :: self.stride]
        corners = (
            random.integers(random.derive(key, "corner", axis), batch) % crops.shape[axis]
            for axis in range(1, self.image.ndim)
        )
        index: tuple[Any, ...] = (slice(None), *corners)
        return crops[index].transpose(0, 1)

    def _fake(self, key: Tensor) -> Tensor:
        """Return a batch of the generator's samples, cut to the shape of the crops."""
        batch = self.settings.batch
        shape = (self.crop,) * (self.image.ndim - 1)
        count = batch * self.generator.latent_size(shape)
        latents = random.normal(random.derive(key, "latent"), count).view(batch, -1)
        return self.generator(latents, shape)[:, :, *map(slice, shape)].float()

    def _gradient_penalty(self, real: Tensor, fake: Tensor, key: Tensor) -> Tensor:
        """Return how far the critic's gradient norm is from 1, at blends of real and fake."""
        count = math.ceil(self.settings.penalty_share * len(real))
        shares = random.uniform(random.derive(key, "mix"), count).float()
        blends = torch.lerp(real[:count], fake[:count], shares.view(-1, *[1] * self.image.ndim))
        total_score = self.critic(blends.requires_grad_()).sum()
        (gradient,) = torch.autograd.grad(total_score, blends, create_graph=True)
        return (gradient.flatten(1).norm(dim=1) - 1).square().mean()

    def _critic_loss(self, real: Tensor, fake: Tensor, key: Tensor) -> Tensor:
        """Return the critic's loss, and update the running `critic_gap`."""
        settings = self.settings
        scores = self.critic(torch.cat([real, fake])).float()
        gap = scores[: len(real)].mean() - scores[len(real) :].mean()
        self.critic_gap = torch.lerp(self.critic_gap.to(gap), gap.detach(), 0.02)
        penalty = self._gradient_penalty(real, fake, key)
        return settings.penalty * penalty - gap + settings.drift * scores.mean().square()

    def _update(self, optimiser: Any, network: nn.Module, loss: Tensor, rate: float) -> None:
        """Take one step on a network, at a `rate` that falls to a tenth toward the end."""
        steps_left_share = 1 - self.steps_done / self.settings.steps
        decay_left = steps_left_share / max(self.settings.decay, 1e-9)
        optimiser.param_groups[0]["lr"] = rate * min(1.0, 0.1 + 0.9 * decay_left)
        optimiser.zero_grad()
        self.manual_backward(loss, inputs=list(network.parameters()))
        if self.trainer.world_size > 1:
            self._share_gradients(network)
        optimiser.step()

    def _share_gradients(self, network: nn.Module) -> None:
        """Replace a network's gradients by their mean over the processes, in one exchange."""
        gradients = [weights.grad for weights in network.parameters() if weights.grad is not None]
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        flat_mean = self.trainer.strategy.reduce(flat, reduce_op="mean")
        means = flat_mean.split([gradient.numel() for gradient in gradients])
        for gradient, mean in zip(gradients, means, strict=True):
            gradient.copy_(mean.view_as(gradient))

    def _train_generator(self, optimiser: Any, real: Tensor, fake: Tensor) -> None:
        """Take one step that raises the critic's scores of `fake`, with any small-image aids."""
        aids = self.aids
        progress = self.steps_done / self.settings.steps
        loss = -self.critic(fake).float().mean()
        if aids and aids.facies and (aids.pretrained or progress > _TOPOLOGY_DELAY):
            topology, self.euler_excess = topology_loss(
                fake, real, self.euler_excess, refine=self.stride > 1
            )
            loss = loss + _TOPOLOGY_WEIGHT * topology
        waits_for_critic = aids and aids.pretrained and progress < _CRITIC_HEAD_START
        rate = 0.0 if waits_for_critic else self.settings.generator_rate
        self._update(optimiser, self.generator, loss, rate)

    @torch.no_grad()
    def _update_average(self) -> None:
        """Move the averaged weights toward the generator's, and faster in the first steps."""
        share = max(1 / self.settings.averaging, 10 / (self.steps_done + 10))
        pairs = zip(self.average.parameters(), self.generator.parameters(), strict=True)
        for averaged, weights in pairs:
            averaged.lerp_(weights, share)

    def training_step(self, _batch: Any) -> None:
        """Update the critic `critic_steps` times, and then the generator once."""
        settings = self.settings
        generator_optimiser, critic_optimiser = self.trainer.strategy._lightning_optimizers
        for critic_step in range(settings.critic_steps):
            key = random.derive(self.key, self.global_rank, self.steps_done, critic_step)
            # The generator learns from the critic's last batch, which saves it a forward pass.
            with torch.set_grad_enabled(critic_step == settings.critic_steps - 1):
                fake = self._fake(key)
            real = self._real(key)
            loss = self._critic_loss(real, fake.detach(), key)
            self._update(critic_optimiser, self.critic, loss, settings.critic_rate)
            # Autocast would otherwise go on using its copies of the weights from before the update.
            torch.clear_autocast_cache()
        self._train_generator(generator_optimiser, real, fake)
        self.steps_done += 1
        self._update_average()
        if self.steps_done % _STEPS_BETWEEN_FINITE_CHECKS == 0:
            self.check_finite()

    def check_finite(self) -> None:
        """Raise `RunError` if the critic's gap or any weight is not finite, in any process."""
        weight_sums = torch.stack([weights.detach().sum() for weights in self.parameters()])
        total = self.critic_gap.sum() + weight_sums.sum()
        if not self.trainer.strategy.reduce(total, reduce_op="sum").isfinite():
            raise RunError(
                f"Training diverged by step {self.steps_done}: the loss is no longer finite. The "
                "best generator and the last checkpoint so far are kept. Train again with lower "
                "trainer.generator_rate and trainer.critic_rate."
            )

    def check_processes_agree(self) -> None:
        """Raise `RunError` unless all processes hold the same weights, as they should."""
        sums = [weights.detach().double().abs().sum() for weights in self.parameters()]
        checksum = torch.stack(sums).sum()
        all_checksums = self.trainer.strategy.all_gather(checksum)
        if not torch.allclose(all_checksums, checksum, rtol=1e-7):
            raise RunError("The training processes have drifted apart. Use trainer.processes=1.")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the step count and the running means, which Lightning does not know of."""
        checkpoint["steps_done"] = self.steps_done
        checkpoint["gap"] = self.critic_gap
        checkpoint["excess"] = self.euler_excess

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore what `on_save_checkpoint` added. Older checkpoints have no `excess`."""
        self.steps_done = checkpoint["steps_done"]
        self.critic_gap = checkpoint["gap"]
        self.euler_excess = checkpoint.get("excess", self.euler_excess)
