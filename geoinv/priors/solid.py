"""A 3-D training image whose sections look like given 2-D ones (after Kopf et al. 2007).

From coarse to fine, every patch of every slice finds its nearest patch in that plane's section,
and each cell becomes the mean of what those patches say of it. The sections' histogram is then
imposed again, or the means would fade to grey.

A plane is `xy`, `xz` or `yz`. Sections and the volume are held as channels: one for continuous
values or for two facies, and otherwise one for each facies. Depth 0 is the finest level.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from geoinv.core import random
from geoinv.core.exceptions import InputError, naming
from geoinv.core.grid import Grid
from geoinv.priors.cleaning import clean_facies
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.layout import halvings_of
from geoinv.priors.images import facies_codes, named_arrays

# For each plane: the axis of `(z, y, x)` normal to it, and its own two, counted from the end.
_NORMAL_AXIS = {"xy": 0, "xz": 1, "yz": 2}
_PLANE_AXES = {"xy": (-2, -1), "xz": (-3, -1), "yz": (-3, -2)}
# The side of a patch, in cells.
_PATCH_SIZE = 7
# Each round picks at most this many of a section's patches to match against.
_MOST_SECTION_PATCHES = 2000
_PATCHES_MATCHED_AT_ONCE = 4096
_DEFAULT_SHAPE = (40, 96, 96)
_SMALLEST_SIDE = 16
_MOST_CELLS = 2**23
# The rounds of matching at each level, from the finest up. The coarsest always has the last count.
_ROUNDS = (4, 8, 12, 12)
# Each section's histogram is represented by this many quantiles.
_QUANTILES = 4096


def _checked_section(plane: str, section: Any) -> np.ndarray:
    """Return a user's section as a 2-D float32 array, or refuse it."""
    with naming(plane):
        values, *further_variables = named_arrays(section).values()
        values = values.squeeze()
        if further_variables or values.ndim != 2 or np.isnan(values).any():
            raise InputError("a section must be 2-D, with one variable and no gaps.")
        if min(values.shape) < _SMALLEST_SIDE:
            raise InputError(
                f"a section needs {_SMALLEST_SIDE} cells each way, not {values.shape}."
            )
    return values


def _signed_distance(inside: np.ndarray) -> np.ndarray:
    """Return the tanh of the distance to a facies' edge: toward 1 inside it, and -1 outside."""
    from scipy.ndimage import distance_transform_edt as distance

    if not inside.any():
        return np.full(inside.shape, -1.0)
    return np.tanh(distance(inside) - distance(~inside))


def _to_channels(section: np.ndarray, codes: tuple[int, ...] | None) -> Tensor:
    """Return a section as `(channel, *axes)`. Facies become distances, which average well."""
    channels = [section]
    if codes:
        encoded_codes = codes[1:] if len(codes) == 2 else codes
        channels = [_signed_distance(section == code) for code in encoded_codes]
    return torch.tensor(np.stack(channels), dtype=torch.float32, device="cpu")


def _impose_histogram(volume: Tensor, sections: dict[str, Tensor]) -> Tensor:
    """Give each channel of the volume the histogram of the sections, which all count alike."""
    shares = volume.flatten(1).argsort(dim=1).argsort(dim=1) / volume[0].numel()
    quantiles = []
    for section in sections.values():
        values = section.flatten(1).sort(dim=1).values
        quantiles.append(values[:, np.linspace(0, values.shape[1] - 1, _QUANTILES).astype(int)])
    pooled = torch.cat(quantiles, 1).sort(dim=1).values
    ranks = (shares * pooled.shape[1]).long().clamp_max(pooled.shape[1] - 1)
    return pooled.gather(1, ranks).view_as(volume)


def _matched_volume(volume: Tensor, normal_axis: int, section: Tensor, key: Tensor) -> Tensor:
    """Return the volume as one section would have it: a weighted mean of its nearest patches.

    `volume` is `(channel, z, y, x)`, and is sliced across `normal_axis`.
    """
    slices = volume.movedim(normal_axis + 1, 0)
    slice_shape = slices.shape[2:]
    patch_shape = tuple(
        min(_PATCH_SIZE, slice_size, section_size // 2)
        for slice_size, section_size in zip(slice_shape, section.shape[1:], strict=True)
    )
    candidates = functional.unfold(section[None], patch_shape)[0].T
    candidates = candidates[random.permutation(key, len(candidates))[:_MOST_SECTION_PATCHES]]
    patches = functional.unfold(slices, patch_shape).mT
    # The candidate c that is nearest to a patch p has the least |c|² / 2 - p·c.
    half_norms = candidates.square().sum(1) / 2
    nearest = [
        half_norms.addmm(batch, candidates.T, alpha=-1).argmin(1)
        for batch in patches.flatten(0, 1).split(_PATCHES_MATCHED_AT_ONCE)
    ]
    matches = candidates[torch.cat(nearest)].view_as(patches)
    # The best matches must outweigh the rest, or edges would blur.
    weights = ((matches - patches).square().mean(2, keepdim=True) / section.var() + 1e-3) ** -4

    def sum_by_cell(by_patch: Tensor) -> Tensor:
        return functional.fold(by_patch.mT, slice_shape, patch_shape).movedim(0, normal_axis + 1)

    weighted_sum = sum_by_cell(matches * weights)
    total_weight = sum_by_cell(weights.expand_as(matches))
    return torch.where(total_weight > 0, weighted_sum / total_weight, volume)


def _halving_steps(
    sections: dict[str, np.ndarray], codes: tuple[int, ...] | None, shape: tuple[int, ...]
) -> list[pyramid.Axes]:
    """Return the axes that each level halves. Bodies stay two cells thick, or they would merge."""
    counts = {axis: int(math.log2(shape[axis] / _PATCH_SIZE)) for axis in (-3, -2, -1)}
    for plane, section in sections.items():
        until_blurred = halvings_of(section[None, None], codes)[1:]
        for axis, size, count in zip(_PLANE_AXES[plane], section.shape, until_blurred, strict=True):
            counts[axis] = min(counts[axis], count - 1, int(math.log2(size / _PATCH_SIZE)))
    steps = []
    for depth in range(len(_ROUNDS) - 1):
        if axes := tuple(axis for axis, count in counts.items() if count > depth):
            steps.append(axes)
    return steps


def _coarser_sections(sections: dict[str, Tensor], axes: pyramid.Axes) -> dict[str, Tensor]:
    """Halve each section along those of the volume's `axes` that lie in its plane."""
    coarser = {}
    for plane, section in sections.items():
        section_axes = tuple(
            section_axis
            for section_axis, volume_axis in zip((-2, -1), _PLANE_AXES[plane], strict=True)
            if volume_axis in axes
        )
        coarser[plane] = pyramid.reduce(section, section_axes)
    return coarser


def _synthesise(
    sections: dict[str, Tensor], steps: list[pyramid.Axes], shape: tuple[int, ...], seed: int
) -> Tensor:
    """Grow a volume `(channel, z, y, x)` from noise, matching the sections from coarse to fine."""
    sections_by_depth = [sections]
    shapes = [shape]
    for axes in steps:
        sections_by_depth.append(_coarser_sections(sections_by_depth[-1], axes))
        shapes.append(pyramid.coarse_shape(shapes[-1], axes))
    key = random.member_keys(seed, 1, torch.device("cpu"))[0]
    channel_count = len(next(iter(sections.values())))
    volume = random.normal(key, channel_count * math.prod(shapes[-1])).float().view(-1, *shapes[-1])
    for depth in reversed(range(len(shapes))):
        if depth == len(steps):
            rounds = _ROUNDS[-1]
        else:
            rounds = _ROUNDS[depth]
            volume = pyramid.expand(volume, steps[depth], shapes[depth])
        for round_number in range(rounds):
            volume = _impose_histogram(volume, sections_by_depth[depth])
            by_plane = []
            for plane, section in sections_by_depth[depth].items():
                plane_key = random.derive(key, depth, round_number, plane)
                by_plane.append(_matched_volume(volume, _NORMAL_AXIS[plane], section, plane_key))
            # Every plane has the same say, however well its patches match.
            volume = torch.stack(by_plane).mean(0)
    return _impose_histogram(volume, sections)


def _to_facies(
    volume: Tensor, codes: tuple[int, ...], sections: dict[str, np.ndarray]
) -> np.ndarray:
    """Turn the volume's channels into facies codes `(z, y, x)`, in the sections' proportions."""
    if len(volume) == 1:
        return np.array(codes, np.float32)[(volume[0] > 0).long()]
    shares = {
        code: float(np.mean([(section == code).mean() for section in sections.values()]))
        for code in codes
    }
    facies = volume.new_tensor(codes)[volume.argmax(0)]
    return np.asarray(clean_facies(facies[None], shares)[0])


def image_from_sections(
    xz: Any = None, yz: Any = None, xy: Any = None, *, shape: Any = None, seed: int = 0
) -> np.ndarray:
    """Return a 3-D training image `(z, y, x)` of facies or continuous values, from 2-D images.

    Args:
        xz, yz: vertical sections, `(z, x)` and `(z, y)`, with the lowest row first. If one is
            given without any other image, it serves for both.
        xy: a plan `(y, x)`. All must have cells of the same size.
        shape: of the result. None is 40 × 96 × 96 cells.
    """
    sections = {
        plane: _checked_section(plane, section)
        for plane, section in {"xz": xz, "yz": yz, "xy": xy}.items()
        if section is not None
    }
    if "xz" not in sections and "yz" not in sections:
        raise InputError("Give at least one vertical section, as xz or yz.")
    if len(sections) == 1:
        (only_section,) = sections.values()
        sections = {"xz": only_section, "yz": only_section}
    shape = Grid(*(shape or _DEFAULT_SHAPE)[::-1]).shape
    if min(shape) < _SMALLEST_SIDE or math.prod(shape) > _MOST_CELLS:
        raise InputError(
            f"shape needs {_SMALLEST_SIDE} cells each way, and at most {_MOST_CELLS:,}."
        )
    all_values = np.concatenate([section.ravel() for section in sections.values()])
    codes = facies_codes(all_values, categorical=None)
    channels = {plane: _to_channels(section, codes) for plane, section in sections.items()}
    volume = _synthesise(channels, _halving_steps(sections, codes, shape), shape, seed)
    return _to_facies(volume, codes, sections) if codes else volume[0].numpy()
