"""One ESMDA update of 1,000,000 parameters, 200 members and 1,000 data, in float64."""

from functools import partial
from typing import Any

import numpy as np
import torch
from timing import race

import geoinv
from geoinv.inversion.ensemble.kalman_update import update
from hot_paths.table import Row, Work, installed

PARAMETERS, MEMBERS, DATA, DEFAULT_RANK = 1_000_000, 200, 1000, 40
RIVAL = "iterative_ensemble_smoother"


def _rival(parameters: np.ndarray, residuals: np.ndarray, noise: np.ndarray) -> np.ndarray:
    from iterative_ensemble_smoother import ESMDA

    smoother = ESMDA(np.ones(DATA), np.zeros(DATA), alpha=4)
    smoother.prepare_assimilation(Y=residuals, truncation=1.0, observation_perturbations=noise)
    return smoother.assimilate_batch(X=parameters)


def measure(device: torch.device) -> list[Row]:
    rng = np.random.default_rng(0)
    arrays = [rng.standard_normal((MEMBERS, size)) for size in (PARAMETERS, DATA, DATA)]
    arrays[2] -= arrays[2].mean(0)
    errors = geoinv.Observations(np.zeros(DATA), 1).error_model(device)
    ours = partial(update, *(torch.as_tensor(each, device=device) for each in arrays), 4, errors)
    rivals: dict[str, Any] = {
        "PyTorch, full rank": partial(ours, rank=MEMBERS, adaptive=False),
        "PyTorch, default settings": partial(ours, rank=DEFAULT_RANK, adaptive=True),
    }
    if installed(RIVAL):
        # Each gets the layout that it asks for.
        rivals[RIVAL] = partial(_rival, *(np.ascontiguousarray(each.T) for each in arrays))
    costs, rows = race(rivals, 3, device), []
    for name, (seconds, megabytes, result) in costs.items():
        inner, agreement = 4 * DEFAULT_RANK if "default" in name else MEMBERS, ""
        if name == RIVAL:
            own = costs["PyTorch, full rank"].result[:, ::1000].cpu().numpy()
            agreement = f"within {np.abs(result[::1000].T - own).max():.0e} of the first"
        work = Work(float64=2 * PARAMETERS * MEMBERS * inner, traffic=16 * PARAMETERS * MEMBERS)
        rows.append(Row("ESMDA update", name, seconds, megabytes, work, agreement))
    return rows
