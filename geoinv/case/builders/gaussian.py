"""Build the Gaussian random fields of a case: `prior=gaussian`, and `experiment.fill`.

`prior=gaussian` makes the whole field Gaussian. A mean or a covariance that the case leaves out is
estimated from the training image, or from the hard data (values known at points). A *fill* instead
keeps the facies of another prior, and puts a separate Gaussian field inside each of them.
"""

from typing import Any

import numpy as np
import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.images import load_hard_data, load_image
from geoinv.case.schema.parts import GaussianKeys, covariance_of
from geoinv.case.schema.sections import build, entries, needed
from geoinv.core.exceptions import InputError, naming, number
from geoinv.core.grid import Grid
from geoinv.forward.log_scale import log_conductivity
from geoinv.geostatistics.variogram import along_axes, fit_covariance, variogram
from geoinv.priors.filled import FilledFacies
from geoinv.priors.gaussian import Gaussian, SequentialGaussian
from geoinv.priors.multiscale import MultiscaleGaussian
from geoinv.roles.prior import DeclaredPrior

# The fewest hard data from which a mean and a variogram are estimated.
_MIN_POINTS_TO_FIT = 30


def fill_facies(prior: DeclaredPrior, experiment: Experiment) -> DeclaredPrior:
    """Return a prior that fills each facies of `prior` with its field from `experiment.fill`.

    If `prior` is continuous, or the experiment has no fill, it is returned as it is.
    """

    # `build` matches these arguments' names to the keys of a fill's section.
    def build_fill(code: int, mean: Any, covariance: Any) -> tuple[int, Gaussian]:
        covariance_model = covariance_of("covariance", covariance)
        mean = experiment.array(mean)
        field = Gaussian(experiment.grid, covariance_model, mean=mean, device=experiment.device)
        return code, field

    if not (prior.facies and experiment.fills):
        return prior
    field_by_code = dict(
        build(build_fill, f"experiment.fill.{name}", section)
        for name, section in experiment.fills.items()
    )
    with naming("experiment.fill"):
        return FilledFacies(prior, field_by_code)


def _facies_to_values(experiment: Experiment, codes: np.ndarray) -> np.ndarray:
    """Replace facies codes with the mean of their fill, or else with their log10 conductivity.

    If the experiment has no facies, the array already holds values and is returned as it is.
    """
    if experiment.fills:
        value_by_code = {}
        for name, fill in experiment.fills.items():
            code = needed(f"experiment.fill.{name}", fill, "code")
            label = f"With prior=gaussian, experiment.fill.{name}.mean"
            value_by_code[code] = number(label, fill.mean)
    elif experiment.log_scale:
        properties: Any = experiment.given_properties
        log_values = log_conductivity(properties, torch.tensor(properties.facies, device="cpu"))
        value_by_code = dict(zip(properties.facies, log_values.tolist(), strict=True))
    else:
        return codes
    if unknown_codes := set(np.unique(codes[~np.isnan(codes)])) - set(value_by_code):
        raise InputError(
            f"Facies {min(unknown_codes):g} has no properties. Add it to the experiment."
        )
    masks = [codes == code for code in value_by_code]
    return np.select(masks, list(value_by_code.values()), np.nan)


def _estimate_mean_and_covariance(
    image_source: str | None, experiment: Experiment, hard_data: Any, *, needs_covariance: bool
) -> tuple[float, Any]:
    """Return the mean, and if it is needed a covariance model that is fitted to variograms.

    They are those of the training image, if one is named or the experiment's facies give values to
    the default one. Otherwise they are those of the hard data.
    """
    if image_source or experiment.fills or experiment.log_scale:
        image = next(iter(load_image(image_source, experiment.inputs, experiment).values()))
        values = _facies_to_values(experiment, image)
        variograms = along_axes(values, experiment.grid.spacing) if needs_covariance else []
    elif hard_data is not None and len(hard_data) >= _MIN_POINTS_TO_FIT:
        values = hard_data["value"].to_numpy()
        points = hard_data[[axis for axis in "xyz" if axis in hard_data]]
        variograms = [variogram(points.dropna(axis=1).to_numpy(), values, device="cpu")]
    else:
        raise InputError(
            "prior=gaussian needs prior.mean and prior.covariance, or else a continuous "
            f"training_image or {_MIN_POINTS_TO_FIT} hard data to fit them to."
        )
    mean = float(np.nanmean(values))
    if not needs_covariance:
        return mean, None
    # Only the omnidirectional variogram of scattered points is given a nugget.
    with_nugget = bool(variograms) and variograms[0].direction is None
    return mean, fit_covariance(variograms, nugget=with_nugget)


def _prior_class(section: GaussianKeys, grid: Grid) -> Any:
    """Return the class that can simulate this prior on this grid.

    Uneven cells, an `uncertainty` or a `resolution` need `MultiscaleGaussian`.
    """
    keys = dict(section)
    if grid.is_even and not (entries(keys["uncertainty"]) or keys["resolution"]):
        return Gaussian if section.algorithm == "fft" else SequentialGaussian
    if section.algorithm != "fft" or keys["modes"]:
        raise InputError(
            "prior.algorithm and prior.modes need even cells, and no prior.uncertainty or "
            "resolution. Remove them."
        )
    return MultiscaleGaussian


def build_gaussian(
    section: GaussianKeys, image_source: str | None, experiment: Experiment
) -> DeclaredPrior:
    """Build `prior=gaussian`, conditioned on any hard data.

    Args:
        image_source: the case's `training_image`, which is used only to estimate what is missing.
    """
    has_facies = bool(experiment.fills or experiment.log_scale)
    hard_data = load_hard_data(experiment, [], categorical=has_facies)
    if hard_data is not None:
        with naming("hard_data"):
            values = _facies_to_values(experiment, hard_data["value"].to_numpy())
            hard_data = hard_data.assign(value=values)

    mean = experiment.array(section.mean)
    covariance = None
    if section.covariance is not None:
        covariance = covariance_of("prior.covariance", section.covariance)
    if mean is None or covariance is None:
        estimated_mean, estimated_covariance = _estimate_mean_and_covariance(
            image_source, experiment, hard_data, needs_covariance=covariance is None
        )
        if mean is None:
            mean = estimated_mean
        covariance = covariance or estimated_covariance
    return build(
        _prior_class(section, experiment.grid),
        "prior",
        section,
        experiment.grid,
        covariance,
        mean=mean,
        hard_data=hard_data,
        mask=experiment.active,
        device=experiment.device,
        scale="log10" if experiment.log_scale else None,
    )
