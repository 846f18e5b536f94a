"""The training patterns of one grid level: filter scores, classes and prototypes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError
from geoinv.geostatistics.clustering import clusters
from geoinv.priors.direct_sampling.bank import lattice

_MOST_PATTERNS, _MOST_SCORES, _BINS, _PLACE_SCORE = 30_000, 12, 3, 6.0
_PATTERNS_PER_BLOCK, _PATTERNS_TO_CLUSTER = 2048, 8000


def filters(offsets: Tensor) -> Tensor:
    """Along each axis that has room: an average, a gradient and a curvature, `(filter, offset)`."""
    reach = offsets.amax(0)
    along = (offsets / reach.clamp_min(1)).T[reach > 0]
    return torch.cat([1 - along.abs(), along, 2 * along.abs() - 1])


def as_planes(values: Tensor, categories: int) -> Tensor:
    """`(..., offset)` to `(..., plane, offset)`: an indicator for each facies, or the values."""
    if not categories:
        return values[..., None, :]
    return (values[..., None, :] == torch.arange(categories, device=values.device)[:, None]).float()


def _classes(scores: Tensor, count: int, method: str) -> Tensor:
    """From the scores' leading principal components."""
    scores = scores - scores.mean(0)
    scores = scores @ torch.linalg.eigh(scores.T @ scores).eigenvectors.flip(1)[:, :_MOST_SCORES]
    if method == "kmeans":
        sample = scores[:_PATTERNS_TO_CLUSTER]
        centres = clusters(sample, min(count, len(sample)), 0, tries=1)[1]
        labels = torch.cat([torch.cdist(part, centres).argmin(1) for part in scores.split(4096)])
    else:
        scores = scores[:, : max(1, round(math.log(count, _BINS)))]
        edges = scores.quantile(scores.new_tensor(range(1, _BINS)) / _BINS, dim=0)
        digits = _BINS ** torch.arange(scores.shape[1], device=scores.device)
        labels = ((scores > edges[:, None]).sum(0) * digits).sum(1)
    return labels.unique(return_inverse=True)[1]


@dataclass(frozen=True)
class Patterns:
    """Patterns are sorted by class.

    Attributes:
        values: `(pattern, offset)` facies ranks, or standardised values.
        places: `(pattern, 3)`, from 0 to 1 across the image, times the `anchor`.
        starts, sizes: `(class,)`, where each class lies among the patterns.
        prototypes, class_places: their means, `(class, plane, offset)` and `(class, 3)`.
    """

    values: Tensor
    places: Tensor
    starts: Tensor
    sizes: Tensor
    prototypes: Tensor
    class_places: Tensor

    @classmethod
    def of(
        cls,
        image: Tensor,
        categories: int,
        offsets: Tensor,
        strides: tuple[int, ...],
        classes: int,
        method: str,
        anchor: Tensor,
    ) -> "Patterns":
        """`strides` spread the template over the `(z, y, x)` image.

        `anchor` says, along each axis, how much a pattern's place in the image counts.
        """
        spread, shape = offsets * offsets.new_tensor(strides), offsets.new_tensor(image.shape)
        # Along an anchored axis the edges need patterns too; their cells repeat beyond the image.
        margin = spread.amax(0) * (anchor == 0)
        centres = lattice(tuple((shape - 2 * margin).tolist()), image.device) + margin
        order = random.permutation(random.member_keys(0, 1, image.device)[0], len(centres))
        centres, windows = centres[order[:_MOST_PATTERNS]], []
        for block in centres.split(_PATTERNS_PER_BLOCK):
            windows.append(
                image[tuple((block[:, None] + spread).clamp_min(0).minimum(shape - 1).unbind(2))]
            )
        values = torch.cat(windows)
        whole = ~values.isnan().any(1)
        if whole.sum() < 2:
            raise InputError("The training image has too many gaps for this template. Shrink it.")
        values, places = values[whole], anchor * centres[whole] / (shape - 1).clamp_min(1)
        bank, blocks = filters(offsets), values.split(_PATTERNS_PER_BLOCK)
        scores = torch.cat([(as_planes(block, categories) @ bank.T).flatten(1) for block in blocks])
        scores = scores / scores.var(0).sum().sqrt().clamp_min(1e-9)
        labels = _classes(torch.cat([scores, _PLACE_SCORE * places], dim=1), classes, method)
        sizes, order = labels.bincount(), labels.argsort(stable=True)
        totals = values.new_zeros(len(sizes), max(categories, 1), len(offsets))
        for own, block in zip(labels.split(_PATTERNS_PER_BLOCK), blocks, strict=True):
            totals.index_add_(0, own, as_planes(block, categories))
        summed = values.new_zeros(len(sizes), 3).index_add_(0, labels, places)
        means = totals / sizes[:, None, None], summed / sizes[:, None]
        return cls(values[order], places[order], sizes.cumsum(0) - sizes, sizes, *means)
