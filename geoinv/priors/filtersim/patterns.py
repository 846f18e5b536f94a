"""FILTERSIM's training patterns at one grid level: their filter scores, classes and prototypes.

A pattern is what the training image holds under a template, a window of cells. A few linear
filters reduce each pattern to scores, and patterns with like scores form a class. A class's
prototype is the mean of its patterns. The simulation compares with prototypes first, and so need
not look at every pattern.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError
from geoinv.geostatistics.clustering import clusters
from geoinv.priors.direct_sampling.bank import lattice

_MOST_PATTERNS = 30_000
_MOST_PRINCIPAL_COMPONENTS = 12
# A cross partition cuts each principal component into this many bins, of equal counts.
_BINS = 3
# The weight of a pattern's position among its scores, whose total variance is 1.
_POSITION_WEIGHT = 6.0
_PATTERNS_AT_ONCE = 2048
# K-means finds its centres from this many patterns, and the rest join the nearest.
_PATTERNS_TO_CLUSTER = 8000


def filters(offsets: Tensor) -> Tensor:
    """Return weights `(filter, offset)`: an average, a gradient and a curvature along each axis.

    `offsets` are the template's, `(offset, 3)`. An axis along which it has one cell gets none.
    """
    reach = offsets.amax(0)
    relative = (offsets / reach.clamp_min(1)).T[reach > 0]
    return torch.cat([1 - relative.abs(), relative, 2 * relative.abs() - 1])


def as_planes(values: Tensor, categories: int) -> Tensor:
    """Turn `(..., offset)` into `(..., plane, offset)`, with an indicator plane for each facies.

    Continuous values, for which `categories` is zero, are their own single plane.
    """
    if not categories:
        return values[..., None, :]
    return (values[..., None, :] == torch.arange(categories, device=values.device)[:, None]).float()


def _classify(scores: Tensor, class_count: int, method: str) -> Tensor:
    """Return each pattern's class, numbered from 0, by its scores' leading principal components.

    `scores` is `(pattern, score)`, and `method` is `kmeans` or `cross`.
    """
    centred = scores - scores.mean(0)
    directions = torch.linalg.eigh(centred.T @ centred).eigenvectors.flip(1)
    components = centred @ directions[:, :_MOST_PRINCIPAL_COMPONENTS]
    if method == "kmeans":
        sample = components[:_PATTERNS_TO_CLUSTER]
        centres = clusters(sample, min(class_count, len(sample)), 0, tries=1)[1]
        labels = torch.cat(
            [torch.cdist(batch, centres).argmin(1) for batch in components.split(4096)]
        )
    else:
        # A pattern's bin along each component is one digit of its label.
        components = components[:, : max(1, round(math.log(class_count, _BINS)))]
        edges = components.quantile(components.new_tensor(range(1, _BINS)) / _BINS, dim=0)
        digit_values = _BINS ** torch.arange(components.shape[1], device=components.device)
        labels = ((components > edges[:, None]).sum(0) * digit_values).sum(1)
    return labels.unique(return_inverse=True)[1]


def _cut_patterns(image: Tensor, offsets: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
    """Cut patterns without gaps from random places, and return their values and their positions.

    `offsets` are the template's, in cells of the image.
    """
    shape = offsets.new_tensor(image.shape)
    # Along an anchored axis the edges need patterns too; their cells repeat beyond the image.
    margin = offsets.amax(0) * (anchor == 0)
    centres = lattice(tuple((shape - 2 * margin).tolist()), image.device) + margin
    order = random.permutation(random.member_keys(0, 1, image.device)[0], len(centres))
    centres = centres[order[:_MOST_PATTERNS]]
    windows = []
    for batch in centres.split(_PATTERNS_AT_ONCE):
        z, y, x = (batch[:, None] + offsets).clamp_min(0).minimum(shape - 1).unbind(2)
        windows.append(image[z, y, x])
    values = torch.cat(windows)
    complete = ~values.isnan().any(1)
    if complete.sum() < 2:
        raise InputError("The training image has too many gaps for this template. Shrink it.")
    return values[complete], anchor * centres[complete] / (shape - 1).clamp_min(1)


@dataclass(frozen=True)
class Patterns:
    """The training patterns of one grid level, sorted by class.

    Attributes:
        values: `(pattern, offset)` facies ranks, or standardised values.
        positions: `(pattern, 3)`, from 0 to 1 across the image, times the `anchor`.
        class_starts, class_sizes: `(class,)`, where each class lies among the patterns.
        prototypes: `(class, plane, offset)`, the mean of each class's patterns.
        class_positions: `(class, 3)`, the mean of their positions.
    """

    values: Tensor
    positions: Tensor
    class_starts: Tensor
    class_sizes: Tensor
    prototypes: Tensor
    class_positions: Tensor

    @classmethod
    def from_image(
        cls,
        image: Tensor,
        categories: int,
        offsets: Tensor,
        strides: tuple[int, ...],
        class_count: int,
        method: str,
        anchor: Tensor,
    ) -> "Patterns":
        """Cut patterns from an encoded `(z, y, x)` image, and sort them into classes.

        Args:
            categories: how many facies there are; zero for continuous values.
            offsets: `(offset, 3)`, the template's cells as steps from its centre.
            strides: along z, y and x, the cells of the image to one step of the template.
            class_count, method: about how many classes to form, by `kmeans` or `cross`.
            anchor: `(3,)`, how much a pattern's position in the image counts along each axis.
        """
        values, positions = _cut_patterns(image, offsets * offsets.new_tensor(strides), anchor)
        weights = filters(offsets)
        batches = values.split(_PATTERNS_AT_ONCE)
        scores = torch.cat(
            [(as_planes(batch, categories) @ weights.T).flatten(1) for batch in batches]
        )
        scores = scores / scores.var(0).sum().sqrt().clamp_min(1e-9)
        scores = torch.cat([scores, _POSITION_WEIGHT * positions], dim=1)
        labels = _classify(scores, class_count, method)

        sizes = labels.bincount()
        plane_sums = values.new_zeros(len(sizes), max(categories, 1), len(offsets))
        for batch_labels, batch in zip(labels.split(_PATTERNS_AT_ONCE), batches, strict=True):
            plane_sums.index_add_(0, batch_labels, as_planes(batch, categories))
        position_sums = values.new_zeros(len(sizes), 3).index_add_(0, labels, positions)
        by_class = labels.argsort(stable=True)
        return cls(
            values=values[by_class],
            positions=positions[by_class],
            class_starts=sizes.cumsum(0) - sizes,
            class_sizes=sizes,
            prototypes=plane_sums / sizes[:, None, None],
            class_positions=position_sums / sizes[:, None],
        )
