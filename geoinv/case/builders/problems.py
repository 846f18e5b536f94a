"""Build the observations of a case, and the inverse problem that `geoinv invert` solves.

A problem joins a prior, a forward model, the observations and any forecasts. The observations come
from a table (`observations`) or from a gridded map of heads (`head_map`). With neither, the case is
*synthetic*: the experiment's monitoring network is read in a known true field, and noise is added.
"""

from typing import Any

import numpy as np
import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.forecasts import build_forecasts
from geoinv.case.builders.methods import build_method
from geoinv.case.builders.monitoring import map_readings
from geoinv.case.builders.priors import build_prior
from geoinv.case.builders.rows import build_on_rows, read_table, with_elevations
from geoinv.case.builders.site import site_of
from geoinv.case.builders.synthetic import draw_truth, observe, recipe_of
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import (
    Conditioning,
    DifferenceKeys,
    Fitting,
    Invert,
    Measured,
    TableKeys,
)
from geoinv.case.schema.parts import HeadKeys, ProgramKeys
from geoinv.case.schema.reading import read_choice
from geoinv.case.schema.sections import build, entries
from geoinv.core.exceptions import InputError, naming, one_of
from geoinv.data.differences import differences
from geoinv.data.error_sizes import Errors, reading_noise
from geoinv.data.hold_out import fitted_rows
from geoinv.data.observations import Observations
from geoinv.forward.log_scale import log_conductivity
from geoinv.io.tables.observations import read_observations
from geoinv.roles.method import declared_method
from geoinv.roles.problem import Problem

# Where the readings' scatter is unknown, their std is guessed as this fraction of their range.
_STD_FRACTION_OF_RANGE = 0.01


def _head_map_observations(settings: Conditioning, experiment: Experiment) -> Observations:
    """Return one observation for each active cell in which the file `head_map` has a head."""
    monitoring = experiment.section.monitoring
    std = dict(settings.table or TableKeys())["std"] or (monitoring and monitoring.std)
    with naming("head_map"):
        if settings.observations is not None or std is None:
            raise InputError("it replaces observations, and needs its error as table.std.")
        if settings.differences is not None:
            raise InputError("it has no differences. Set those to null.")
        heads = experiment.grid.array("it", experiment.array(settings.head_map))
        active = experiment.grid.mask("active", experiment.active)
        return map_readings(experiment.grid, np.where(active, heads, np.nan), std)


def _hold_out(settings: Fitting) -> Any:
    """Return the tests, wells or groups that are not to be fitted. Only `invert` has any."""
    return settings.hold_out if isinstance(settings, Invert) else None


def _guess_std(table: Any, settings: Fitting, inputs: Inputs) -> np.ndarray:
    """Return a first guess `(row,)` of the errors' standard deviation, for a table that has none.

    Each quantity gets one value, from the scatter of those of its readings that are fitted.
    """
    data = Observations.from_table(table.assign(std=1.0))
    std = np.empty(len(table))
    is_fitted = fitted_rows(data, _hold_out(settings))
    for quantity in dict.fromkeys(data.quantity):
        of_quantity = np.array(data.quantity) == quantity
        fitted_of_quantity = of_quantity & is_fitted
        readings = data.take(fitted_of_quantity if fitted_of_quantity.any() else of_quantity)
        scatter = reading_noise(readings, readings.value)
        if not scatter:
            # No series is long enough to show its scatter, so the data's range sets the scale.
            scatter = _STD_FRACTION_OF_RANGE * (np.ptp(readings.value) or 1)
        std[of_quantity] = float(f"{scatter:.0e}")  # One significant digit.
        inputs.account.append(
            f"The {quantity} readings have no std. A first guess is {std[of_quantity][0]:g}."
        )
    return std


def _load_readings(settings: Measured, experiment: Experiment) -> Observations:
    """Return the readings in the file `observations`, or else those of the monitoring network."""
    values_needed = isinstance(settings, Fitting)
    correlation_time = settings.correlation_time if isinstance(settings, Fitting) else 0.0
    if settings.observations is None:
        if values_needed and isinstance(settings.forward, ProgramKeys):
            raise InputError(
                "Synthetic observations need forward=flow, or another built-in model. "
                "Give observations=FILE."
            )
        if experiment.simulation or experiment.section.monitoring is None:
            raise InputError("This experiment has no monitoring network. Give observations=FILE.")
        return experiment.monitoring(correlation_time)
    table = read_table(
        read_observations, "observations", settings, experiment, values_needed=values_needed
    )
    with naming("observations"):
        if not isinstance(settings, Fitting):
            table = table.assign(value=0.0, std=1.0)
        elif dict(settings.errors)["estimate"] and table["std"].isna().all():
            table = table.assign(std=_guess_std(table, settings, experiment.inputs))
        data = Observations.from_table(table, correlation_time=correlation_time)
        return with_elevations(data, experiment)


def load_observations(settings: Measured, experiment: Experiment) -> Observations:
    """Return a case's observations, turned into differences if `differences` asks for that.

    They come from the file `observations`, or else from the experiment's monitoring network. The
    values are placeholders for a network, and for a command that fits nothing.
    """
    readings = _load_readings(settings, experiment)
    section = settings.differences
    if section is None:
        return readings
    if isinstance(section, str):
        section = DifferenceKeys.model_validate({"between": section})
    differenced = build(differences, "differences", section, readings)
    experiment.inputs.account.append(
        f"Differences between {dict(section)['between']} replace "
        f"{differenced.is_difference.sum() - readings.is_difference.sum()} readings; "
        f"{len(readings) - len(differenced)} that they subtract are left out, and "
        f"{(~differenced.is_difference).sum()} stay as they are."
    )
    return differenced


def load_truth(settings: Fitting, experiment: Experiment) -> Any:
    """Return the field `(z, y, x)` in the file `truth`, or None if the case names no such file.

    If the prior's fields are log10 conductivity and the file holds facies codes, it is converted.
    """
    if settings.truth is None:
        return None
    with naming("truth"):
        truth = experiment.grid.array("it", experiment.array(settings.truth))
    all_integers = not np.nansum(truth % 1)
    if experiment.log_scale and all_integers:
        facies_codes = list(experiment.facies_codes.values())
        if np.isin(truth, facies_codes).any():
            return log_conductivity(experiment.given_properties, torch.as_tensor(truth)).numpy()
    return truth


def _synthetic_case(
    settings: Fitting, experiment: Experiment, forward: Any, network: Observations
) -> tuple[Observations, Any, Any]:
    """Simulate the readings of a monitoring network in a true field, which is given or drawn.

    Returns:
        The observations, the true field `(z, y, x)`, and the prior if one was built to draw it.
    """
    truth = load_truth(settings, experiment)
    options = recipe_of(experiment)  # The section `experiment.synthetic`.
    prior = None
    if truth is None:
        truth, prior = draw_truth(settings, experiment)
        forward.check_prior(prior)
    with naming("The synthetic truth"):
        observations = observe(
            forward, network, truth, experiment.inputs, options.seed, noisy=options.noise
        )
    return observations, truth, prior


def _build_proxy(settings: Conditioning, experiment: Experiment, observations: Observations) -> Any:
    """Return a cheap approximation of the forward model, if the method uses one and one is given.

    It is the forward model with some keys changed. `proxy` holds the changes, or names an entry of
    `experiment.proxies`, whose first entry is the default.
    """
    named_proxies = entries(experiment.section.proxies)
    changes = settings.proxy
    if not declared_method(build_method(settings.method)).uses_proxy:
        return None
    if changes is None and not named_proxies:
        return None
    if not isinstance(changes, dict):
        name = changes or next(iter(named_proxies))
        changes = named_proxies[one_of("proxy", name, named_proxies)]
    with naming("proxy"):
        section = read_choice("forward", settings.forward.plain() | changes)
        proxy, _ = build_on_rows(settings, experiment, observations, section)
        return proxy


def build_problem(settings: Conditioning, experiment: Experiment) -> Problem:
    """Build a case's inverse problem. Without observations or a head map, it is synthetic."""
    if settings.head_map:
        observations = _head_map_observations(settings, experiment)
    else:
        observations = load_observations(settings, experiment)

    # Some forecasts are further readings of the forward model. Others, such as a capture zone,
    # have a model of their own.
    forward, reading_forecasts = build_on_rows(settings, experiment, observations, later_heads=True)
    proxy = _build_proxy(settings, experiment, observations)
    backend = dict(settings.forward).get("backend", "auto")
    is_built_in_flow = isinstance(settings.forward, HeadKeys)
    forecasts = build_forecasts(experiment, backend, built_in=is_built_in_flow) | reading_forecasts

    prior = None
    if settings.observations is None and settings.head_map is None:
        observations, truth, prior = _synthetic_case(settings, experiment, forward, observations)
    else:
        truth = load_truth(settings, experiment)
    prior = prior or build_prior(settings, experiment)
    forward.check_prior(prior)
    return Problem(
        prior,
        forward,
        observations,
        forecasts=forecasts,
        truth=truth,
        max_failed_share=settings.max_failed_share,
        proxy=proxy,
        errors=build(Errors, "errors", settings.errors),
        hold_out=_hold_out(settings),
        site=site_of(experiment, settings.table),
    )
