"""A synthetic truth and its noisy observations, for when the user gives none."""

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

_TRIALS = 64


def recipe_of(experiment: Experiment) -> SyntheticKeys:
    recipe = experiment.section.synthetic or SyntheticKeys(seed=0)
    if recipe.facies_at is not None and recipe.image != "prior":
        raise InputError("experiment.synthetic: facies_at needs image=prior.")
    return recipe


def _chosen(experiment: Experiment, trials: np.ndarray, at_wells: int | None) -> Tensor:
    for field in trials:
        if at_wells is None or (field.flat[experiment.aquifer.well_cells] == at_wells).all():
            active = experiment.grid.mask("active", experiment.active)
            return torch.as_tensor(np.where(active, field, np.nan))
    raise InputError("no trial has that facies at every well. Set facies_at_wells to null.")


def _cored(experiment: Experiment, points: list[Point], facies: np.ndarray) -> Experiment:
    places = point_table("cored", points)
    labels = [f"Cored point {k + 1}" for k in range(len(places))]
    cells = experiment.grid.cells(places["x"], places["y"], places.get("z"), labels)
    rows = places.assign(value=facies.flat[cells]).to_numpy().tolist()
    return experiment.logged_at([*(experiment.section.boreholes or []), *rows])


def _fresh_windows(experiment: Experiment, recipe: SyntheticKeys) -> np.ndarray:
    """Of a freshly drawn image, which no prior has seen."""
    grid, options = experiment.grid, experiment.section.image or ImageKeys()
    shape = (2 * grid.nz - 1, grid.ny + 400, grid.nx + 400)
    image = built_in_image(recipe.image, options, shape, seed=recipe.seed + 1)
    return windows(image, grid.shape, _TRIALS, recipe.seed)


def draw_truth(settings: Geology, experiment: Experiment) -> tuple[np.ndarray, DeclaredPrior]:
    """The truth `(z, y, x)`, and the prior, which knows its facies where it is cored."""
    recipe, kept = recipe_of(experiment), experiment.inputs.kept
    count = 1 if recipe.facies_at_wells is None else _TRIALS
    keys = random.derive(random.member_keys(recipe.seed, count, experiment.device), "truth")
    own = recipe.facies_at not in (None, experiment.section.boreholes)
    source = build_unfilled_prior(
        settings, experiment.logged_at(recipe.facies_at) if own else experiment
    )

    def trials() -> np.ndarray:
        from_prior = recipe.image == "prior"
        return (
            source.sample(keys).cpu().numpy() if from_prior else _fresh_windows(experiment, recipe)
        )

    truth = kept("truth", lambda: _chosen(experiment, trials(), recipe.facies_at_wells))
    if recipe.cored and source.facies:
        source = build_unfilled_prior(settings, _cored(experiment, recipe.cored, truth.numpy()))
    elif own:
        source = build_unfilled_prior(settings, experiment)
    prior = fill_facies(source, experiment)
    if isinstance(prior, FilledFacies):
        return kept("fill", lambda: prior.fill(truth[None], keys[:1])[0].cpu()).numpy(), prior
    if experiment.log_scale and recipe.image != "prior":
        truth = log_conductivity(experiment.given_properties, truth)
    return truth.numpy(), prior


def observe(
    heads: Any,
    network: Observations,
    truth: np.ndarray,
    inputs: Inputs,
    seed: int,
    *,
    noisy: bool = True,
    parameters: Parameters | None = None,
) -> Observations:
    fields: Tensor = torch.as_tensor(truth)[None]
    heads.check_fields(fields)

    def readings() -> Tensor:
        noise = random.normal(random.derive(random.member_keys(seed, 1), "errors"), len(network))
        errors = network.error_model(fields.device).colour(noise)
        result = heads(fields, parameters)
        if result.failures:
            raise InputError(f"its run failed because {result.failures[0]}.")
        return (result.values.cpu() + noisy * errors)[0]

    observed = copy.copy(network)
    observed.value = inputs.kept("observations", readings).numpy()
    return observed
