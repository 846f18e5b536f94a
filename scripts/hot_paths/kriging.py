"""Ordinary kriging with variances, from 1,000 data to 100,000 targets."""

from functools import partial
from typing import Any

import numpy as np
import torch
from timing import race

import geoinv
from hot_paths.table import Row, Work, installed

DATA, TARGETS, LENGTH = 1000, 100_000, 20.0


def _pykrige(points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> Any:
    from pykrige import OrdinaryKriging

    parameters = {"psill": 1.0, "range": 3 * LENGTH, "nugget": 0.0}
    model = OrdinaryKriging(*points.T, values, "exponential", parameters)
    return model.execute("points", *targets.T, backend="vectorized")


def measure(device: torch.device) -> list[Row]:
    rng, covariance = np.random.default_rng(0), geoinv.Covariance("exponential", 1, LENGTH)
    data = rng.uniform(0, 100, (DATA, 2)), rng.normal(size=DATA), rng.uniform(0, 100, (TARGETS, 2))
    rivals = {"PyTorch": partial(geoinv.krige, *data, covariance, device=device)}
    if installed("pykrige"):
        rivals["PyKrige"] = partial(_pykrige, *data)
    costs = race(rivals, 3, device)
    seconds, megabytes, ours = costs["PyTorch"]
    rows = [Row("Kriging", "PyTorch", seconds, megabytes, Work(float64=DATA**2 * TARGETS))]
    if "PyKrige" in costs:
        seconds, megabytes, theirs = costs["PyKrige"]
        miss = np.abs(np.array(theirs) - torch.stack(ours).cpu().numpy()).max()
        rows.append(Row("Kriging", "PyKrige", seconds, megabytes, None, f"within {miss:.0e}"))
    return rows
