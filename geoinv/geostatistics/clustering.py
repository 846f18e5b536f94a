"""Reproducible k-means clustering of tensors, by scikit-learn."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor


def clusters(points: Tensor, count: int, seed: int, tries: int = 4) -> tuple[Tensor, Tensor]:
    """Group `(point, axis)` into `count` clusters, keeping the best of `tries` random starts.

    Return each point's cluster, `(point,)`, and the centres, `(cluster, axis)`.
    """
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    # With several threads, the order of sums and so the result could vary. The warning is about
    # repeated points, which only leave some clusters empty.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ConvergenceWarning)
        kmeans: Any = KMeans(count, n_init=tries, max_iter=50, random_state=seed % 2**32)
        kmeans.fit(points.cpu().numpy())
    labels = torch.as_tensor(kmeans.labels_.astype(np.int64), device=points.device)
    return labels, points.new_tensor(kmeans.cluster_centers_)
