"""Prepare the competing training images that `geoinv rank` compares.

An image can be judged in two ways: by its Bayesian evidence, which says how probable the observed
heads are under it, and by cross-validation, which says how well it predicts held-out boreholes.
"""

from dataclasses import replace
from typing import Any

from geoinv.analysis.validation import borehole_folds
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.priors import build_prior, primary_hard_data
from geoinv.case.builders.problems import build_problem
from geoinv.case.config import split_paths
from geoinv.case.schema.commands import Rank
from geoinv.core.exceptions import InputError, naming
from geoinv.priors.objects import BUILT_IN_IMAGES


def images_to_rank(settings: Rank) -> list[str]:
    """Return the names of two or more distinct images. The built-in ones are the default."""
    names = settings.training_image or BUILT_IN_IMAGES
    if isinstance(names, str):
        names = split_paths(names)
    images = list(dict.fromkeys(names))
    if len(images) < 2:
        raise InputError("Give at least two images to rank, as training_image=A,B,C.")
    return images


def rival_geologies(
    settings: Rank, experiment: Experiment, images: list[str]
) -> tuple[dict[str, Any], dict[str, tuple[Any, Any]]]:
    """Build what each image is judged on.

    Returns:
        Two dictionaries by image. The first holds the problem whose evidence is to be estimated,
        and is empty if the only data are boreholes. The second holds a prior and the table of
        boreholes that it is to predict, and is empty without `hard_data` or `folds`.
    """
    has_heads = settings.observations is not None or settings.truth is not None
    problems = {}
    cross_validations = {}
    for image in images:
        image_settings = settings.inversion(image)
        with naming(image):
            if has_heads or settings.hard_data is None:
                problems[image] = build_problem(image_settings, experiment)
            if settings.hard_data is not None and settings.folds is not None:
                # The prior must not be conditioned on the boreholes that it is to predict.
                without_file = replace(experiment, hard_data=experiment.section.boreholes)
                prior = build_prior(image_settings, without_file)
                boreholes = primary_hard_data(image_settings, experiment, prior)
                cross_validations[image] = prior, boreholes
                # This is called only for its checks, so that a mistake shows before the long run.
                borehole_folds(prior, boreholes, settings.folds, settings.seed)
    if not problems and not cross_validations:
        raise InputError("With folds=null, give observations to rank by.")
    return problems, cross_validations
