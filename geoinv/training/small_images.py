"""What keeps a critic from learning a small image by heart, and a generator's bodies whole."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from geoinv.core import random
from geoinv.io.results.generators import read_generator, shipped_generators
from geoinv.priors.gan.networks import Architecture

_CROPS_IN_A_LARGE_IMAGE = 40
_BEND, _BEND_NODES = 1 / 32, 4  # As a share of the crop, and across it.
_PATTERN, _PATTERNS, _UNLIKE, _SLANTED = 6, 3000, 1.1, 0.15
_OUTSIDE, _EDGE, _STEEPEST = 0.1, 0.07, 2.5


def is_small(shape: tuple[int, ...], crop: int) -> bool:
    return math.prod(n / crop for n in shape if n > 1) < _CROPS_IN_A_LARGE_IMAGE


def has_no_handedness(image: Tensor, stride: int, axis: int) -> bool:
    """Whether the bodies in `(channel, *axes)` do not slant along an axis, and mirrored patterns
    are found about as well as its own. Each is sought in the other half of the image.
    """
    slopes = torch.stack(torch.gradient(image, dim=list(range(1, image.ndim)))).flatten(1)
    slopes = slopes / slopes.norm(dim=1, keepdim=True).clamp_min(1e-9)
    if ((slopes @ slopes[axis]).abs() > _SLANTED).sum() > 1:
        return False
    for each in range(1, image.ndim):
        size = min(_PATTERN, max(2, image.shape[each] // stride // 3))
        image = image.unfold(each, (size - 1) * stride + 1, 1)[..., ::stride]
    count, key = image.ndim // 2, random.member_keys(0, 1, image.device)[0]
    longest = 1 + int(np.argmax(image.shape[1 : 1 + count]))
    gap, halves = min(_PATTERN * stride, image.shape[longest] // 3) // 2, []
    for k, half in enumerate(image.tensor_split(2, longest)):
        half = half.narrow(longest, k * gap, half.shape[longest] - gap).movedim(0, count)
        draws = random.integers(random.derive(key, k), count * _PATTERNS).view(count, -1)
        halves.append(half[tuple(own % n for own, n in zip(draws, half.shape, strict=False))])

    def apart(ours: Tensor, theirs: Tensor) -> Tensor:
        return torch.cdist(ours.flatten(1), theirs.flatten(1)).amin(1).mean()

    pairs = halves, halves[::-1]
    plain = sum(apart(ours, theirs) for ours, theirs in pairs)
    mirrored = sum(apart(ours.flip(2 + axis), theirs) for ours, theirs in pairs)
    return bool(mirrored <= _UNLIKE * plain)


def bent_crops(
    image: Tensor,
    crop: int,
    stride: int,
    count: int,
    key: Tensor,
    bent: list[bool],
    mirrored: list[bool],
    smooth: bool,
) -> Tensor:
    """`(count, channel, *axes)`. A slight, smooth displacement keeps how the bodies join.

    `bent` and `mirrored` say which axes are; `smooth` images may be interpolated.
    """
    axes, sizes = image.ndim - 1, [n - 1 for n in image.shape[1:]]
    line = stride * torch.arange(crop, device=image.device)
    places = torch.stack(torch.meshgrid([line] * axes, indexing="ij"))
    chance = random.uniform(random.derive(key, "place"), 2 * count * axes).float()
    turn, corner = chance.view(2, count, axes, *[1] * axes)
    mirrors, bends, span = (
        image.new_tensor(own).view(-1, *[1] * axes) for own in (mirrored, bent, sizes)
    )
    nodes = random.normal(random.derive(key, "bend"), count * axes * _BEND_NODES**axes).float()
    shifts = functional.interpolate(
        nodes.view(count, axes, *[_BEND_NODES] * axes),
        (crop,) * axes,
        mode="bicubic" if axes == 2 else "trilinear",
        align_corners=True,
    )
    places = places * (1 - 2 * mirrors * (turn < 0.5)) + shifts * bends * (_BEND * crop * stride)
    inner = tuple(range(2, 2 + axes))
    places = places - places.amin(inner, keepdim=True)
    places = places + corner * (span - places.amax(inner, keepdim=True))
    places = torch.where(bends > 0, places, places.round()) / span * 2 - 1
    return functional.grid_sample(
        image.expand(count, *image.shape),
        places.flip(1).movedim(1, -1),
        "bilinear" if smooth else "nearest",
        "border",
        align_corners=True,
    )


def euler_numbers(cover: Tensor) -> Tensor:
    """Bodies less holes, as `(channel,)` means. `cover` is 1 in bodies and 0 outside, or soft."""
    cells = [(1, cover)]
    for axis in range(2, cover.ndim):
        size = cover.shape[axis] - 1
        cells += [(-s, c.narrow(axis, 0, size).minimum(c.narrow(axis, 1, size))) for s, c in cells]
    return torch.stack([sign * own.flatten(2).sum(2).mean(0) for sign, own in cells]).sum(0)


def topology_loss(
    fake: Tensor, real: Tensor, excess: Tensor, refine: bool
) -> tuple[Tensor, Tensor]:
    """It draws the Euler numbers toward the crops'. A broken channel has one more body or one hole
    fewer, which the critic hardly minds. Returns their running `excess` too.
    """
    leaf, axes = fake.detach().requires_grad_(), fake.ndim - 2
    mode = "bilinear" if axes == 2 else "trilinear"
    ours, theirs = (
        functional.interpolate(own, scale_factor=1 + refine, mode=mode) for own in (leaf, real)
    )
    counts = [euler_numbers((own > 0).float()) for own in (ours, theirs)]
    excess = torch.lerp(excess.to(ours), counts[0] - counts[1], 0.02)
    # Just outside the bodies it feels their gaps, and not the bumps along their crests.
    soft = euler_numbers(torch.sigmoid((ours + _OUTSIDE) / _EDGE))
    (slopes,) = torch.autograd.grad(soft, ours, excess.clamp(-1, 1))
    # Pinholes would lower the number most cheaply, so shallow pits are always raised.
    depth = -ours.detach()
    pits = depth >= getattr(functional, f"max_pool{axes}d")(depth, 3, 1, 1)
    (slopes,) = torch.autograd.grad(ours, leaf, torch.where(pits, -slopes.abs(), slopes))
    # The critic's slope is 1 for each sample. Speckle must not let this one outweigh it.
    steepness = slopes.norm() * math.sqrt(len(fake)) / _STEEPEST
    return (fake * slopes).sum() / steepness.clamp_min(1), excess


def shipped_start(architecture: Architecture) -> tuple[str, dict[str, Tensor]] | None:
    """The name and weights of a shipped generator with those networks, turned along the grain."""
    for name in shipped_generators():
        state = read_generator(name)
        own, weights = Architecture(**state["architecture"]), state["weights"]
        if replace(own, long_axis=architecture.long_axis) == architecture:
            turned = own.long_axis != architecture.long_axis
            return name, {k: v.mT if turned and v.ndim == 4 else v for k, v in weights.items()}
    return None
