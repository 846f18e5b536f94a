"""A synthetic truth and its noisy observations, for when the user gives none."""

import copy

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.geology import windows
from geoinv.core import random
from geoinv.core.errors import InputError, one_of, whole_number
from geoinv.core.observations import Observations
from geoinv.core.problem import run_model
from geoinv.core.protocols import Prior
from geoinv.forward.flow.heads import Heads
from geoinv.priors.objects import BUILT_IN_IMAGES, training_image

_TRIALS = 64


def synthetic_truth(
    prior: Prior, heads: Heads, image: str, seed: int, facies_at_wells: int | None = None
) -> np.ndarray:
    """`(z, y, x)`: a window of a freshly drawn built-in image, which no prior has seen."""
    grid, seed = heads.aquifer.grid, whole_number("seed", seed, 0)
    if one_of("image", image, (*BUILT_IN_IMAGES, "prior")) == "prior":
        keys = random.derive(random.member_keys(seed, _TRIALS), "truth")
        trials = prior.sample(keys.to(getattr(prior, "device", "cpu"))).cpu().numpy()
    else:
        shape = (2 * grid.nz - 1, grid.ny + 400, grid.nx + 400)
        trials = windows(training_image(image, shape, seed=seed + 1), grid.shape, _TRIALS, seed)
    for field in trials:
        if (
            facies_at_wells is None
            or (field.flat[heads.aquifer.well_cells] == facies_at_wells).all()
        ):
            return np.where(heads.aquifer.active, field, np.nan)
    raise InputError("no trial has that facies at every well. Set facies_at_wells to null.")


def observe(heads: Heads, network: Observations, truth: np.ndarray, seed: int) -> Observations:
    fields: Tensor = torch.as_tensor(truth)[None]
    heads.check_fields(fields)
    noise = random.normal(random.derive(random.member_keys(seed, 1), "errors"), len(network))
    observed = copy.copy(network)
    errors = network.error_model(fields.device).colour(noise)
    observed.value = (run_model(heads, fields).values + errors)[0].numpy()
    return observed
