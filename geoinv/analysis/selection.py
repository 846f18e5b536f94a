"""Choosing a few models that stand for many (Scheidt and Caers 2009)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, whole_number
from geoinv.geostatistics.clustering import clusters
from geoinv.geostatistics.samples import finite
from geoinv.runtime.devices import as_tensor


def classical_scaling(distances: Tensor, axes: int) -> Tensor:
    """Points `(model, axis)` whose distances are nearest to those given."""
    gram = -distances.double().square() / 2
    gram = gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean()
    values, vectors = torch.linalg.eigh(gram)
    return (vectors * values.clamp_min(0).sqrt()).flip(1)[:, :axes]


def central_members(points: Tensor, count: int, seed: int) -> Tensor:
    """The point nearest to the centre of each of `count` clusters, and none twice."""
    apart, rows = torch.cdist(clusters(points, count, seed)[1], points), []
    for own in apart:
        rows.append(int(own.argmin()))
        apart[:, rows[-1]] = torch.inf
    return torch.tensor(rows, device=points.device)


class Selection(NamedTuple):
    """The chosen `models`; and all of them by scaling and by kernel PCA, `(model, axis)`."""

    models: Tensor
    scaled: Tensor
    components: Tensor


def select_models(distances: Any, count: int, *, axes: int = 6, seed: int = 0) -> Selection:
    """Choose `count` models that span a set, from their distances `(model, model)`.

    Multidimensional scaling, Gaussian kernel PCA, k-means, and each cluster's central model.

    The kernel's width is the median distance.
    """
    from sklearn.decomposition import KernelPCA

    distances = finite("distances", distances, as_tensor(distances).device)
    if (
        distances.ndim != 2
        or distances.shape != distances.T.shape
        or not distances.allclose(distances.T)
    ):
        raise InputError("distances must be a symmetric (model, model) matrix.")
    if whole_number("count", count) > len(distances) or not distances.any():
        raise InputError(f"Choosing {count} models needs as many, and some that differ.")
    scaled = classical_scaling(distances, whole_number("axes", axes))
    width = float(distances[distances > 0].median())
    kernel = KernelPCA(axes, kernel="rbf", gamma=0.5 / width**2, eigen_solver="dense")
    components = scaled.new_tensor(kernel.fit_transform(scaled.cpu().numpy()))
    return Selection(central_members(components, count, seed), scaled, components)
