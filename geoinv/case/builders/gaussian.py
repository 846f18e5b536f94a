"""`prior=gaussian` and the experiment's `fill` as objects."""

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

_ENOUGH_TO_FIT = 30


def fill_facies(prior: DeclaredPrior, experiment: Experiment) -> DeclaredPrior:
    """The prior itself, if it is continuous or the experiment has no fill."""

    def fill(code: int, mean: Any, covariance: Any) -> tuple[int, Gaussian]:
        model, mean = covariance_of("covariance", covariance), experiment.array(mean)
        return code, Gaussian(experiment.grid, model, mean=mean, device=experiment.device)

    if not (prior.facies and experiment.fills):
        return prior
    fills = dict(build(fill, f"experiment.fill.{n}", own) for n, own in experiment.fills.items())
    with naming("experiment.fill"):
        return FilledFacies(prior, fills)


def _as_values(experiment: Experiment, codes: np.ndarray) -> np.ndarray:
    """Facies as the mean of their fill, or as their log10 conductivity."""
    if experiment.fills:
        means = {
            needed(f"experiment.fill.{name}", own, "code"): number(
                f"With prior=gaussian, experiment.fill.{name}.mean", own.mean
            )
            for name, own in experiment.fills.items()
        }
    elif experiment.log_scale:
        rocks: Any = experiment.given_properties
        logs = log_conductivity(rocks, torch.tensor(rocks.facies, device="cpu"))
        means = dict(zip(rocks.facies, logs.tolist(), strict=True))
    else:
        return codes
    if strange := set(np.unique(codes[~np.isnan(codes)])) - set(means):
        raise InputError(f"Facies {min(strange):g} has no properties. Add it to the experiment.")
    return np.select([codes == code for code in means], list(means.values()), np.nan)


def _inferred(
    name: str | None, experiment: Experiment, hard: Any, *, fit: bool
) -> tuple[float, Any]:
    """The mean and covariance of the training image or, with no image of values, the hard data."""
    if name or experiment.fills or experiment.log_scale:
        image = next(iter(load_image(name, experiment.inputs, experiment).values()))
        values = _as_values(experiment, image)
        curves = along_axes(values, experiment.grid.spacing) if fit else []
    elif hard is not None and len(hard) >= _ENOUGH_TO_FIT:
        values, points = hard["value"].to_numpy(), hard[[a for a in "xyz" if a in hard]]
        curves = [variogram(points.dropna(axis=1).to_numpy(), values, device="cpu")]
    else:
        raise InputError(
            "prior=gaussian needs prior.mean and prior.covariance, or else a continuous "
            f"training_image or {_ENOUGH_TO_FIT} hard data to fit them to."
        )
    nugget = curves[0].direction is None if curves else False
    return float(np.nanmean(values)), fit_covariance(curves, nugget=nugget) if fit else None


def _algorithm(section: GaussianKeys, grid: Grid) -> Any:
    keys = dict(section)
    if grid.is_even and not (entries(keys["uncertainty"]) or keys["resolution"]):
        return Gaussian if section.algorithm == "fft" else SequentialGaussian
    if section.algorithm != "fft" or keys["modes"]:
        raise InputError(
            "prior.algorithm and prior.modes need even cells, and no prior.uncertainty or "
            "resolution. Remove them."
        )
    return MultiscaleGaussian


def gaussian(section: GaussianKeys, image: str | None, experiment: Experiment) -> DeclaredPrior:
    by_facies = bool(experiment.fills or experiment.log_scale)
    hard = load_hard_data(experiment, [], categorical=by_facies)
    if hard is not None:
        with naming("hard_data"):
            hard = hard.assign(value=_as_values(experiment, hard["value"].to_numpy()))
    mean, given = experiment.array(section.mean), section.covariance
    covariance = None if given is None else covariance_of("prior.covariance", given)
    if mean is None or covariance is None:
        usual, fitted = _inferred(image, experiment, hard, fit=covariance is None)
        mean, covariance = usual if mean is None else mean, covariance or fitted
    return build(
        _algorithm(section, experiment.grid),
        "prior",
        section,
        experiment.grid,
        covariance,
        mean=mean,
        hard_data=hard,
        mask=experiment.active,
        device=experiment.device,
        scale="log10" if experiment.log_scale else None,
    )
