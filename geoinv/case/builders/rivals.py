"""The rival training images of `geoinv rank`, and what each is judged on."""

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
    given = settings.training_image or BUILT_IN_IMAGES
    images = list(dict.fromkeys(split_paths(given) if isinstance(given, str) else given))
    if len(images) < 2:
        raise InputError("Give at least two images to rank, as training_image=A,B,C.")
    return images


def rival_geologies(
    settings: Rank, experiment: Experiment, images: list[str]
) -> tuple[dict[str, Any], dict[str, tuple[Any, Any]]]:
    """By image: a problem to find the evidence of, and a prior with the boreholes to predict."""
    has_heads = settings.observations is not None or settings.truth is not None
    problems, checks = {}, {}
    for image in images:
        own = settings.inversion(image)
        with naming(image):
            if has_heads or settings.hard_data is None:
                problems[image] = build_problem(own, experiment)
            if settings.hard_data is not None and settings.folds is not None:
                prior = build_prior(
                    own, replace(experiment, hard_data=experiment.section.boreholes)
                )
                checks[image] = prior, primary_hard_data(own, experiment, prior)
                borehole_folds(*checks[image], settings.folds, settings.seed)
    if not problems and not checks:
        raise InputError("With folds=null, give observations to rank by.")
    return problems, checks
