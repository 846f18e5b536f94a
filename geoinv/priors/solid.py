"""A 3-D training image whose sections look like given 2-D ones (after Kopf et al. 2007).

From coarse to fine, every patch of every slice finds its nearest patch in that plane's section,
and each cell becomes the mean of what those patches say of it. The sections' histogram is then
imposed again, or the means would fade to grey.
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

_NORMALS = {"xy": 0, "xz": 1, "yz": 2}
_AXES = {"xy": (-2, -1), "xz": (-3, -1), "yz": (-3, -2)}
_PATCH, _MOST_PATCHES, _AT_ONCE = 7, 2000, 4096
_USUAL_SHAPE, _SMALLEST, _MOST_CELLS = (40, 96, 96), 16, 2**23
_ROUNDS = (4, 8, 12, 12)  # From the finest level up.


def _section(plane: str, given: Any) -> np.ndarray:
    with naming(plane):
        values, *others = named_arrays(given).values()
        if others or (values := values.squeeze()).ndim != 2 or np.isnan(values).any():
            raise InputError("a section must be 2-D, with one variable and no gaps.")
        if min(values.shape) < _SMALLEST:
            raise InputError(f"a section needs {_SMALLEST} cells each way, not {values.shape}.")
    return values


def _channels(values: np.ndarray, codes: tuple[int, ...] | None) -> Tensor:
    """`(channel, *axes)`. Facies are signed distances to their edges, which average well."""
    from scipy.ndimage import distance_transform_edt as distance

    planes = [values]
    if codes:
        inside = [values == code for code in codes[len(codes) == 2 :]]
        planes = [
            np.tanh(distance(own) - distance(~own)) if own.any() else own - 1.0 for own in inside
        ]
    return torch.tensor(np.stack(planes), dtype=torch.float32, device="cpu")


def _with_histogram(volume: Tensor, sections: list[Tensor]) -> Tensor:
    """Each section counts alike."""
    ranks = volume.flatten(1).argsort(dim=1).argsort(dim=1) / volume[0].numel()
    tables = [own.flatten(1).sort(dim=1).values for own in sections]
    pooled = torch.cat(
        [own[:, np.linspace(0, own.shape[1] - 1, 4096).astype(int)] for own in tables], 1
    )
    pooled = pooled.sort(dim=1).values
    return pooled.gather(
        1, (ranks * pooled.shape[1]).long().clamp_max(pooled.shape[1] - 1)
    ).view_as(volume)


def _votes(volume: Tensor, normal: int, section: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Their weighted sum in each cell, and the sum of the weights."""
    slices = volume.movedim(normal + 1, 0)
    size = [
        min(_PATCH, ours, theirs // 2)
        for ours, theirs in zip(slices.shape[2:], section.shape[1:], strict=True)
    ]
    patches = functional.unfold(section[None], tuple(size))[0].T
    patches = patches[random.permutation(key, len(patches))[:_MOST_PATCHES]]
    ours = functional.unfold(slices, tuple(size)).mT
    halves, flat = patches.square().sum(1) / 2, ours.flatten(0, 1)
    best = torch.cat(
        [halves.addmm(part, patches.T, alpha=-1).argmin(1) for part in flat.split(_AT_ONCE)]
    )
    found = patches[best].view_as(ours)
    # The best matches must outweigh the rest, or edges would blur.
    weights = ((found - ours).square().mean(2, True) / section.var() + 1e-3) ** -4
    sums = (own.mT for own in (found * weights, weights.expand_as(found)))
    total, weight = (functional.fold(own, slices.shape[2:], tuple(size)) for own in sums)
    return total.movedim(0, normal + 1), weight.movedim(0, normal + 1)


def _steps(
    sections: dict[str, np.ndarray], codes: tuple[int, ...] | None, shape: tuple[int, ...]
) -> list[pyramid.Axes]:
    """The axes that each level halves. Bodies stay two cells thick, or they would merge."""
    counts = {axis: int(math.log2(shape[axis] / _PATCH)) for axis in (-3, -2, -1)}
    for plane, values in sections.items():
        own = zip(
            _AXES[plane], values.shape, halvings_of(values[None, None], codes)[1:], strict=True
        )
        for axis, size, count in own:
            counts[axis] = min(counts[axis], count - 1, int(math.log2(size / _PATCH)))
    steps = (tuple(a for a, n in counts.items() if n > depth) for depth in range(len(_ROUNDS) - 1))
    return list(filter(None, steps))


def image_from_sections(
    xz: Any = None, yz: Any = None, xy: Any = None, *, shape: Any = None, seed: int = 0
) -> np.ndarray:
    """A 3-D training image `(z, y, x)` of facies or continuous values, from 2-D images.

    Args:
        xz, yz: vertical sections, `(z, x)` and `(z, y)`, with the lowest row first. If one is
            given without any other image, it serves for both.
        xy: a plan `(y, x)`. All must have cells of the same size.
        shape: of the result. None is 40 × 96 × 96 cells.
    """
    given = {"xz": xz, "yz": yz, "xy": xy}
    sections = {plane: _section(plane, own) for plane, own in given.items() if own is not None}
    if not sections.keys() - {"xy"}:
        raise InputError("Give at least one vertical section, as xz or yz.")
    if len(sections) == 1:
        sections = dict.fromkeys(("xz", "yz"), *sections.values())
    shape = Grid(*(shape or _USUAL_SHAPE)[::-1]).shape
    if min(shape) < _SMALLEST or math.prod(shape) > _MOST_CELLS:
        raise InputError(f"shape needs {_SMALLEST} cells each way, and at most {_MOST_CELLS:,}.")
    codes = facies_codes(np.concatenate([own.ravel() for own in sections.values()]), None)
    levels = [{plane: _channels(own, codes) for plane, own in sections.items()}]
    shapes, steps = [shape], _steps(sections, codes, shape)
    for axes in steps:
        own = {p: tuple(k - 2 for k, axis in enumerate(_AXES[p]) if axis in axes) for p in sections}
        levels.append({p: pyramid.reduce(values, own[p]) for p, values in levels[-1].items()})
        shapes.append(pyramid.coarse_shape(shapes[-1], axes))
    key = random.member_keys(seed, 1, torch.device("cpu"))[0]
    channels = len(next(iter(levels[0].values())))
    volume = random.normal(key, channels * math.prod(shapes[-1])).float().view(-1, *shapes[-1])
    for depth in reversed(range(len(levels))):
        volume = (
            pyramid.expand(volume, steps[depth], shapes[depth]) if depth < len(steps) else volume
        )
        for number in range(_ROUNDS[depth if depth < len(steps) else -1]):
            volume = _with_histogram(volume, [*levels[depth].values()])
            votes = [
                _votes(volume, _NORMALS[plane], own, random.derive(key, depth, number, plane))
                for plane, own in levels[depth].items()
            ]
            # Every plane has the same say, however well its patches match.
            means = [torch.where(weight > 0, total / weight, volume) for total, weight in votes]
            volume = torch.stack(means).mean(0)
    volume = _with_histogram(volume, [*levels[0].values()])
    if not codes:
        return volume[0].numpy()
    if channels == 1:
        return np.array(codes, np.float32)[(volume[0] > 0).long()]
    shares = {
        code: float(np.mean([(own == code).mean() for own in sections.values()])) for code in codes
    }
    return np.asarray(clean_facies(volume.new_tensor(codes)[volume.argmax(0)][None], shares)[0])
