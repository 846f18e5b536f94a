"""A natural-state run of 10,000 blocks, against the same iteration with SciPy's sparse LU."""

from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch
from cases import CPU, shipped_objective
from scipy import sparse
from scipy.sparse.linalg import splu
from timing import cost

import geoinv
from geoinv.linalg.lu_torch import TorchLU
from hot_paths.table import Row

RUNS = 7


def _scipy_factor(
    lu: Any, diagonal: torch.Tensor, forward: torch.Tensor, backward: torch.Tensor
) -> Any:
    lower, upper = (each[lu.faces, 0].double().numpy() for each in lu.by_side(forward, backward))
    (rows, columns), own = lu.ends.numpy(), np.arange(len(diagonal))
    places = np.r_[rows, columns, own], np.r_[columns, rows, own]
    matrix = sparse.csc_matrix((np.r_[lower, upper, diagonal[:, 0].double().numpy()], places))
    factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return SimpleNamespace(
        solve=lambda right: torch.tensor(factor.solve(right[0].double().numpy()))[None]
    )


def measure(device: torch.device) -> list[Row]:
    """Medians over the runs that find a steady state."""
    models = [shipped_objective(["experiment=geothermal_layers"], where) for where in (device, CPU)]
    space, costs, misses = models[0].space, [], []
    for values in space.values(geoinv.latin_hypercube(RUNS, len(space))).cpu():
        ours = cost(partial(models[0].model, values[None]), device, with_memory=True)
        if ours.result.failures:
            continue
        with mock.patch.object(TorchLU, "factor", _scipy_factor):
            theirs = cost(partial(models[1].model, values[None]), with_memory=True)
        costs.append([ours[:2], theirs[:2]])
        misses.append(float((ours.result.values.cpu() - theirs.result.values).abs().max()))
    own, other = np.median(costs, 0)
    return [
        Row("Natural state", "PyTorch", *own, None, f"{len(costs)} of {RUNS} are steady"),
        Row("Natural state", "SciPy `splu`", *other, None, f"within {max(misses):.0e} °C"),
    ]
