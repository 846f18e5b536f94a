"""Help a GAN to learn from a training image that is too small to give many different crops.

The critic would learn such an image by heart, and the generator's bodies would break apart. Three
things help: the crops are bent and mirrored, a topology loss keeps the bodies whole, and training
starts from a shipped generator.

Images here are encoded for the networks: `(channel, *axes)`, from -1 to 1, and positive inside a
body. They have a value for every cell, and a crop takes every `stride`-th one as a pixel.
"""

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

# Bending.
_BEND_STD = 1 / 32  # Of the displacement, as a share of the crop's width.
_BEND_NODES = 4  # Random displacements across a crop, between which the rest are interpolated.

# The test for handedness.
_MOST_SLANT = 0.15  # The correlation between the gradients along two axes.
_PATTERN_PIXELS = 6
_PATTERNS_PER_HALF = 3000
_MOST_MIRRORED_MISMATCH = 1.1  # As a multiple of the mismatch of patterns that are not mirrored.

# The topology loss.
_SOFT_EDGE_OFFSET = 0.1  # The soft outline lies where the image is this far below 0.
_SOFT_EDGE_WIDTH = 0.07
_STEEPEST_GRADIENT = 2.5  # As a multiple of the critic's.


def is_small(shape: tuple[int, ...], crop: int) -> bool:
    """Return whether an image holds too few crops side by side, each `crop` cells wide."""
    return math.prod(size / crop for size in shape if size > 1) < _CROPS_IN_A_LARGE_IMAGE


def _is_slanted(image: Tensor, axis: int) -> bool:
    """Return whether the gradient along an axis correlates with that along any other."""
    gradients = torch.stack(torch.gradient(image, dim=list(range(1, image.ndim)))).flatten(1)
    gradients = gradients / gradients.norm(dim=1, keepdim=True).clamp_min(1e-9)
    correlations = gradients @ gradients[axis]
    return bool((correlations.abs() > _MOST_SLANT).sum() > 1)  # One is the axis with itself.


def _patterns_by_half(image: Tensor, stride: int) -> list[Tensor]:
    """Draw small patterns `(pattern, channel, *axes)` at random from each half of the image."""
    dimensions = image.ndim - 1
    patterns = image  # It becomes `(channel, *positions, *axes)`.
    for axis in range(1, image.ndim):
        pixels = min(_PATTERN_PIXELS, max(2, image.shape[axis] // stride // 3))
        patterns = patterns.unfold(axis, (pixels - 1) * stride + 1, 1)[..., ::stride]
    key = random.member_keys(0, 1, image.device)[0]
    longest = 1 + int(np.argmax(patterns.shape[1 : 1 + dimensions]))
    # A margin on each side of the cut keeps the halves' patterns from overlapping.
    margin = min(_PATTERN_PIXELS * stride, patterns.shape[longest] // 3) // 2
    samples = []
    for side, half in enumerate(patterns.tensor_split(2, longest)):
        half = half.narrow(longest, side * margin, half.shape[longest] - margin)
        half = half.movedim(0, dimensions)
        draws = random.integers(random.derive(key, side), dimensions * _PATTERNS_PER_HALF)
        draws_and_sizes = zip(draws.view(dimensions, -1), half.shape, strict=False)
        samples.append(half[tuple(draw % size for draw, size in draws_and_sizes)])
    return samples


def _mismatch(patterns: Tensor, library: Tensor) -> Tensor:
    """Return the mean distance from the patterns to their nearest matches in the library."""
    return torch.cdist(patterns.flatten(1), library.flatten(1)).amin(1).mean()


def has_no_handedness(image: Tensor, stride: int, axis: int) -> bool:
    """Return whether the geology would look the same if it were mirrored along an axis.

    Its bodies must not slant, and patterns from one half of the image must be matched in the other
    half about as well when mirrored as when not. `axis` counts from 0, after the channels.
    """
    if _is_slanted(image, axis):
        return False
    first, second = _patterns_by_half(image, stride)
    plain = _mismatch(first, second) + _mismatch(second, first)
    mirrored = _mismatch(first.flip(2 + axis), second) + _mismatch(second.flip(2 + axis), first)
    return bool(mirrored <= _MOST_MIRRORED_MISMATCH * plain)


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
    """Return `count` random crops `(count, channel, *axes)`, each `crop` pixels wide.

    They are bent by a slight, smooth displacement, which keeps how the bodies join.

    Args:
        key: the random key that decides everything about the crops.
        bent: for each axis, whether cells are displaced along it.
        mirrored: for each axis, whether half of the crops are mirrored along it.
        smooth: whether the image may be interpolated. Otherwise the nearest cell is taken.
    """
    dimensions = image.ndim - 1
    over_pixels = [1] * dimensions  # The shape with which a value broadcasts over a crop.
    may_mirror = image.new_tensor(mirrored).view(-1, *over_pixels)
    may_bend = image.new_tensor(bent).view(-1, *over_pixels)
    last_cell = image.new_tensor([size - 1 for size in image.shape[1:]]).view(-1, *over_pixels)

    uniform = random.uniform(random.derive(key, "place"), 2 * count * dimensions).float()
    mirror_draws, corner_draws = uniform.view(2, count, dimensions, *over_pixels)
    node_count = count * dimensions * _BEND_NODES**dimensions
    nodes = random.normal(random.derive(key, "bend"), node_count).float()
    shifts = functional.interpolate(
        nodes.view(count, dimensions, *[_BEND_NODES] * dimensions),
        (crop,) * dimensions,
        mode="bicubic" if dimensions == 2 else "trilinear",
        align_corners=True,
    )

    # Where each pixel is read in the image, in cells: `(count, axis, *axes)`.
    line = stride * torch.arange(crop, device=image.device)
    positions = torch.stack(torch.meshgrid([line] * dimensions, indexing="ij"))
    signs = 1 - 2 * may_mirror * (mirror_draws < 0.5)
    positions = positions * signs + shifts * may_bend * (_BEND_STD * crop * stride)
    # Each bent crop is moved to a random place where it fits inside the image.
    pixel_axes = tuple(range(2, 2 + dimensions))
    positions = positions - positions.amin(pixel_axes, keepdim=True)
    positions = positions + corner_draws * (last_cell - positions.amax(pixel_axes, keepdim=True))
    positions = torch.where(may_bend > 0, positions, positions.round())
    # `grid_sample` takes coordinates from -1 to 1, with x first.
    grid = (positions / last_cell * 2 - 1).flip(1).movedim(1, -1)
    return functional.grid_sample(
        image.expand(count, *image.shape),
        grid,
        mode="bilinear" if smooth else "nearest",
        padding_mode="border",
        align_corners=True,
    )


def euler_numbers(cover: Tensor) -> Tensor:
    """Return the Euler number, bodies less holes, as a mean over the members; `(channel,)`.

    `cover` is `(member, channel, *axes)`: 1 in bodies and 0 outside, or soft in between. The number
    is that of the cells, less the pairs of neighbours, plus the squares, less the cubes.
    """
    signed_terms = [(1, cover)]
    for axis in range(2, cover.ndim):
        size = cover.shape[axis] - 1
        signed_terms += [
            (-sign, term.narrow(axis, 0, size).minimum(term.narrow(axis, 1, size)))
            for sign, term in signed_terms
        ]
    counts = [sign * term.flatten(2).sum(2).mean(0) for sign, term in signed_terms]
    return torch.stack(counts).sum(0)


def topology_loss(
    fake: Tensor, real: Tensor, excess: Tensor, refine: bool
) -> tuple[Tensor, Tensor]:
    """Return a loss that draws the samples' Euler numbers toward the crops', and a new `excess`.

    A broken channel has one more body or one hole fewer, which the critic hardly minds. Only the
    loss's gradient has a meaning, and not its value.

    Args:
        fake, real: the generator's samples and the image's crops, `(member, channel, *axes)`.
        excess: the running mean of the samples' Euler number less the crops', `(channel,)`.
        refine: whether to count at twice the resolution, as suits coarsened pixels.
    """
    dimensions = fake.ndim - 2
    mode = "bilinear" if dimensions == 2 else "trilinear"
    scale = 2 if refine else 1
    leaf = fake.detach().requires_grad_()
    fine_fake = functional.interpolate(leaf, scale_factor=scale, mode=mode)
    fine_real = functional.interpolate(real, scale_factor=scale, mode=mode)
    difference = euler_numbers((fine_fake > 0).float()) - euler_numbers((fine_real > 0).float())
    excess = torch.lerp(excess.to(fine_fake), difference, 0.02)
    # An outline just outside the bodies feels their gaps, and not the bumps along their crests.
    soft_numbers = euler_numbers(torch.sigmoid((fine_fake + _SOFT_EDGE_OFFSET) / _SOFT_EDGE_WIDTH))
    (fine_gradient,) = torch.autograd.grad(soft_numbers, fine_fake, excess.clamp(-1, 1))
    # Pinholes would lower the number most cheaply, so shallow pits are always raised.
    depth = -fine_fake.detach()
    max_pool = getattr(functional, f"max_pool{dimensions}d")
    is_pit = depth >= max_pool(depth, kernel_size=3, stride=1, padding=1)
    fine_gradient = torch.where(is_pit, -fine_gradient.abs(), fine_gradient)
    (gradient,) = torch.autograd.grad(fine_fake, leaf, fine_gradient)
    # The critic's gradient has norm 1 for each sample. Speckle must not let this one outweigh it.
    steepness = gradient.norm() * math.sqrt(len(fake)) / _STEEPEST_GRADIENT
    return (fake * gradient).sum() / steepness.clamp_min(1), excess


def shipped_start(architecture: Architecture) -> tuple[str, dict[str, Tensor]] | None:
    """Return the name and the weights of a shipped generator with this architecture, or None.

    If its bodies are long along the other axis, its kernels are transposed to follow the image's.
    """
    for name in shipped_generators():
        state = read_generator(name)
        shipped = Architecture(**state["architecture"])
        if replace(shipped, long_axis=architecture.long_axis) == architecture:
            transpose = shipped.long_axis != architecture.long_axis
            return name, {
                layer: weights.mT if transpose and weights.ndim == 4 else weights
                for layer, weights in state["weights"].items()
            }
    return None
