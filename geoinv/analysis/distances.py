"""Measure how far apart geological models are, by their facies or by a cheap model's responses.

Each function returns a symmetric matrix `(model, model)`, such as `select_models` takes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.runtime.devices import as_tensor


def hausdorff_distances(fields: Any, spacing: Sequence[float] = (1, 1, 1)) -> Tensor:
    """Return the Hausdorff distances between facies models `(model, z, y, x)`.

    For one facies, the distance is the farthest that any of its cells in one model lies from its
    nearest cell in the other. The result is the mean over the facies, in the unit of `spacing`,
    which is `(dz, dy, dx)`. A facies that one model lacks counts as the grid's diagonal away.
    """
    fields = as_tensor(fields)
    values = fields.cpu().numpy()
    codes = np.unique(values[~np.isnan(values)])
    if fields.ndim != 4 or (codes % 1).any():
        raise InputError("The Hausdorff distance needs facies codes, as (model, z, y, x).")
    diagonal = float(np.linalg.norm(np.multiply(values.shape[1:], spacing)))
    total = torch.zeros(len(fields), len(fields), dtype=torch.float64, device=fields.device)
    for code in codes:
        distance_maps = [
            distance_transform_edt(~inside, spacing) if inside.any() else inside + diagonal
            for inside in values == code
        ]
        # From each cell to the facies in each model, `(cell, model)`.
        to_facies = total.new_tensor(np.stack(distance_maps, axis=-1), dtype=torch.float32)
        to_facies = to_facies.flatten(0, 2)
        farthest = []
        for field in fields:
            cells = (field.flatten() == code).nonzero()[:, 0]
            farthest.append(to_facies[cells].amax(0) if len(cells) else 0 * to_facies[0])
        directed = torch.stack(farthest)
        total += directed.maximum(directed.T)
    return total / len(codes)


def proxy_distances(responses: Any) -> Tensor:
    """Return the root mean square differences between the models' responses `(model, ...)`."""
    responses = as_tensor(responses).double()
    responses = responses.reshape(len(responses), -1)
    if not responses.isfinite().all():
        raise InputError("The responses must be finite. Leave out the models whose runs failed.")
    centred = responses - responses.mean(0)
    return torch.cdist(centred, centred).fill_diagonal_(0) / responses.shape[1] ** 0.5
