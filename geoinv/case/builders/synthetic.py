"""Make up a true field and noisy observations of it, for a case that has no data.

The section `experiment.synthetic` is the *recipe*. The truth is drawn from the prior, or cut from a
fresh training image that the prior has never seen. A prior of facies may be *filled*, with a
continuous random field inside each facies; the facies are then drawn first, and filled after.

Every draw goes through `inputs.kept`, which stores it, so that a resumed run has the same data.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.geology import windows
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.gaussian import fill_facies
from geoinv.case.builders.images import built_in_image, point_table
from geoinv.case.builders.priors import build_unfilled_prior
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Geology
from geoinv.case.schema.experiment import ImageKeys, Point, SyntheticKeys
from geoinv.core import random
from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.log_scale import log_conductivity
from geoinv.priors.filled import FilledFacies
from geoinv.roles.parameters import Parameters
from geoinv.roles.prior import DeclaredPrior

_CANDIDATES = 64  # How many fields are tried, to find one with the wanted facies at the wells.


def recipe_of(experiment: Experiment) -> SyntheticKeys:
    """Return the checked section `experiment.synthetic`, or defaults with seed 0 if it is null."""
    recipe = experiment.section.synthetic or SyntheticKeys(seed=0)
    if recipe.facies_at is not None and recipe.image != "prior":
        raise InputError("experiment.synthetic: facies_at needs image=prior.")
    return recipe


def _first_suitable(experiment: Experiment, candidates: np.ndarray, at_wells: int | None) -> Tensor:
    """Return the first candidate with the facies `at_wells` at every well, with NaN if inactive.

    Args:
        candidates: fields `(candidate, z, y, x)`.
        at_wells: a facies code, or None to accept any field.
    """
    for field in candidates:
        if at_wells is None or (field.flat[experiment.aquifer.well_cells] == at_wells).all():
            active = experiment.grid.mask("active", experiment.active)
            return torch.as_tensor(np.where(active, field, np.nan))
    raise InputError("no trial has that facies at every well. Set facies_at_wells to null.")


def _with_cores(experiment: Experiment, points: list[Point], facies: np.ndarray) -> Experiment:
    """Return the experiment with the true `facies` at the cored `points` added to its boreholes."""
    places = point_table("cored", points)
    labels = [f"Cored point {index + 1}" for index in range(len(places))]
    cells = experiment.grid.cells(places["x"], places["y"], places.get("z"), labels)
    cores = places.assign(value=facies.flat[cells]).to_numpy().tolist()
    return experiment.logged_at([*(experiment.section.boreholes or []), *cores])


def _fresh_windows(experiment: Experiment, recipe: SyntheticKeys) -> np.ndarray:
    """Return windows `(candidate, z, y, x)` of a freshly drawn image, which no prior has seen."""
    grid = experiment.grid
    options = experiment.section.image or ImageKeys()
    image_shape = (2 * grid.nz - 1, grid.ny + 400, grid.nx + 400)
    image = built_in_image(recipe.image, options, image_shape, seed=recipe.seed + 1)
    return windows(image, grid.shape, _CANDIDATES, recipe.seed)


def draw_truth(settings: Geology, experiment: Experiment) -> tuple[np.ndarray, DeclaredPrior]:
    """Return the true field `(z, y, x)`, and a prior that knows its facies where it is cored."""
    recipe = recipe_of(experiment)
    count = 1 if recipe.facies_at_wells is None else _CANDIDATES
    keys = random.derive(random.member_keys(recipe.seed, count, experiment.device), "truth")
    # The truth may honour other borehole logs than those that the prior is given.
    has_separate_logs = recipe.facies_at not in (None, experiment.section.boreholes)
    truth_experiment = experiment.logged_at(recipe.facies_at) if has_separate_logs else experiment
    truth_prior = build_unfilled_prior(settings, truth_experiment)

    def draw_unfilled_truth() -> Tensor:
        if recipe.image == "prior":
            candidates = truth_prior.sample(keys).cpu().numpy()
        else:
            candidates = _fresh_windows(experiment, recipe)
        return _first_suitable(experiment, candidates, recipe.facies_at_wells)

    truth = experiment.inputs.kept("truth", draw_unfilled_truth)
    if recipe.cored and truth_prior.facies:
        cored_experiment = _with_cores(experiment, recipe.cored, truth.numpy())
        unfilled_prior = build_unfilled_prior(settings, cored_experiment)
    elif has_separate_logs:
        unfilled_prior = build_unfilled_prior(settings, experiment)
    else:
        unfilled_prior = truth_prior
    prior = fill_facies(unfilled_prior, experiment)
    if isinstance(prior, FilledFacies):
        filled = experiment.inputs.kept("fill", lambda: prior.fill(truth[None], keys[:1])[0].cpu())
        return filled.numpy(), prior
    if experiment.log_scale and recipe.image != "prior":
        # The image holds facies codes, but the prior's fields are log10 conductivity.
        truth = log_conductivity(experiment.given_properties, truth)
    return truth.numpy(), prior


def observe(
    forward: Any,
    network: Observations,
    truth: np.ndarray,
    inputs: Inputs,
    seed: int,
    *,
    noisy: bool = True,
    parameters: Parameters | None = None,
) -> Observations:
    """Return a copy of the `network` whose values are the forward model's readings of the truth.

    Args:
        forward: a model that predicts the network's readings.
        truth: the true field, `(z, y, x)`.
        seed: that of the readings' errors.
        noisy: whether to add those errors, which follow the network's error model.
        parameters: the true values of any parameters; None for their nominal ones.
    """
    fields: Tensor = torch.as_tensor(truth)[None]
    forward.check_fields(fields)

    def draw_readings() -> Tensor:
        noise = random.normal(random.derive(random.member_keys(seed, 1), "errors"), len(network))
        errors = network.error_model(fields.device).colour(noise)
        predictions = forward(fields, parameters)
        if predictions.failures:
            raise InputError(f"its run failed because {predictions.failures[0]}.")
        return (predictions.values.cpu() + noisy * errors)[0]

    observed = copy.copy(network)
    observed.value = inputs.kept("observations", draw_readings).numpy()
    return observed
