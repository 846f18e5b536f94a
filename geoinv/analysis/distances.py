"""Distances `(model, model)` between geological models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.runtime.devices import as_tensor


def hausdorff_distances(fields: Any, spacing: Sequence[float] = (1, 1, 1)) -> Tensor:
    """For facies `(model, z, y, x)`: the Hausdorff distance between their cells, over all facies.

    It is the mean of each facies' own. `spacing` is `(dz, dy, dx)`. A facies that one model lacks
    counts as the grid's diagonal away.
    """
    fields = as_tensor(fields)
    values = fields.cpu().numpy()
    codes = np.unique(values[~np.isnan(values)])
    if fields.ndim != 4 or (codes % 1).any():
        raise InputError("The Hausdorff distance needs facies codes, as (model, z, y, x).")
    diagonal = float(np.linalg.norm(np.multiply(values.shape[1:], spacing)))
    total = torch.zeros(len(fields), len(fields), dtype=torch.float64, device=fields.device)
    for code in codes:
        maps = [
            distance_transform_edt(~own, spacing) if own.any() else own + diagonal
            for own in values == code
        ]
        away = total.new_tensor(np.stack(maps, axis=-1), dtype=torch.float32).flatten(0, 2)
        cells = [(own.flatten() == code).nonzero()[:, 0] for own in fields]
        directed = torch.stack([away[own].amax(0) if len(own) else 0 * away[0] for own in cells])
        total += directed.maximum(directed.T)
    return total / len(codes)


def proxy_distances(responses: Any) -> Tensor:
    """The root mean square difference between responses `(model, ...)`."""
    responses = as_tensor(responses).double()
    responses = responses.reshape(len(responses), -1)
    if not responses.isfinite().all():
        raise InputError("The responses must be finite. Leave out the models whose runs failed.")
    centred = responses - responses.mean(0)
    return torch.cdist(centred, centred).fill_diagonal_(0) / responses.shape[1] ** 0.5
