"""Choose a few models that stand for many, by the distance kernel method.

After Scheidt and Caers (2009), the models are placed as points whose distances match the given
ones. The points are clustered, and the most central model of each cluster represents it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, whole_number
from geoinv.geostatistics.clustering import clusters
from geoinv.geostatistics.samples import finite
from geoinv.runtime.devices import as_tensor


def classical_scaling(distances: Tensor, axes: int) -> Tensor:
    """Return points `(model, axis)` whose distances best match `distances` `(model, model)`.

    This is classical multidimensional scaling. The axis of greatest variance comes first.
    """
    gram = -distances.double().square() / 2
    gram = gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean()
    eigenvalues, eigenvectors = torch.linalg.eigh(gram)
    return (eigenvectors * eigenvalues.clamp_min(0).sqrt()).flip(1)[:, :axes]


def central_members(points: Tensor, count: int, seed: int) -> Tensor:
    """Return the index of the point nearest to the centre of each of `count` k-means clusters."""
    centres = clusters(points, count, seed)[1]
    distances = torch.cdist(centres, points)
    chosen = []
    for distances_to_centre in distances:
        nearest = int(distances_to_centre.argmin())
        chosen.append(nearest)
        distances[:, nearest] = torch.inf  # No point may be chosen twice.
    return torch.tensor(chosen, device=points.device)


class Selection(NamedTuple):
    """The chosen models, and the coordinates by which they were chosen.

    Attributes:
        models: the indices of the chosen models.
        scaled: every model's coordinates from multidimensional scaling, `(model, axis)`.
        components: every model's coordinates from kernel PCA, `(model, axis)`.
    """

    models: Tensor
    scaled: Tensor
    components: Tensor


def select_models(distances: Any, count: int, *, axes: int = 6, seed: int = 0) -> Selection:
    """Choose `count` models that span a set, from their distances `(model, model)`.

    Multidimensional scaling places the models on so many `axes`. Kernel PCA transforms them, with
    a Gaussian kernel as wide as the median distance. Then k-means clusters them, and each
    cluster's central model is chosen.
    """
    from sklearn.decomposition import KernelPCA

    distances = finite("distances", distances, as_tensor(distances).device)
    is_square = distances.ndim == 2 and distances.shape == distances.T.shape
    if not is_square or not distances.allclose(distances.T):
        raise InputError("distances must be a symmetric (model, model) matrix.")
    if whole_number("count", count) > len(distances) or not distances.any():
        raise InputError(f"Choosing {count} models needs as many, and some that differ.")
    scaled = classical_scaling(distances, whole_number("axes", axes))
    kernel_width = float(distances[distances > 0].median())
    pca = KernelPCA(axes, kernel="rbf", gamma=0.5 / kernel_width**2, eigen_solver="dense")
    components = scaled.new_tensor(pca.fit_transform(scaled.cpu().numpy()))
    return Selection(central_members(components, count, seed), scaled, components)
