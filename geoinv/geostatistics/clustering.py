"""K-means."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor


def clusters(points: Tensor, count: int, seed: int, tries: int = 4) -> tuple[Tensor, Tensor]:
    """By k-means: each point's cluster, and the centres."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    # Threads would add in another order, and repeated points only leave clusters empty.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted: Any = KMeans(count, n_init=tries, max_iter=50, random_state=seed % 2**32)
        fitted.fit(points.cpu().numpy())
    labels = torch.as_tensor(fitted.labels_.astype(np.int64), device=points.device)
    return labels, points.new_tensor(fitted.cluster_centers_)
