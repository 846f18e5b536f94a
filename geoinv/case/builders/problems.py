"""From settings to observations and a problem."""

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

_SHARE_OF_RANGE = 0.01


def _head_map(settings: Conditioning, experiment: Experiment) -> Observations:
    network = experiment.section.monitoring
    std = dict(settings.table or TableKeys())["std"] or (network and network.std)
    with naming("head_map"):
        if settings.observations is not None or std is None:
            raise InputError("it replaces observations, and needs its error as table.std.")
        if settings.differences is not None:
            raise InputError("it has no differences. Set those to null.")
        heads = experiment.grid.array("it", experiment.array(settings.head_map))
        active = experiment.grid.mask("active", experiment.active)
        return map_readings(experiment.grid, np.where(active, heads, np.nan), std)


def _held_out(settings: Fitting) -> Any:
    return settings.hold_out if isinstance(settings, Invert) else None


def _first_guess(table: Any, settings: Fitting, inputs: Inputs) -> np.ndarray:
    """A std for each quantity, from the scatter of the readings that are fitted."""
    data, std = Observations.from_table(table.assign(std=1.0)), np.empty(len(table))
    fitted = fitted_rows(data, _held_out(settings))
    for quantity in dict.fromkeys(data.quantity):
        rows = np.array(data.quantity) == quantity
        own = data.take(rows & fitted if (rows & fitted).any() else rows)
        # Where no series is long enough to show its scatter, the data's range sets the scale.
        scatter = reading_noise(own, own.value) or _SHARE_OF_RANGE * (np.ptp(own.value) or 1)
        std[rows] = float(f"{scatter:.0e}")
        inputs.account.append(
            f"The {quantity} readings have no std. A first guess is {std[rows][0]:g}."
        )
    return std


def _readings(settings: Measured, experiment: Experiment) -> Observations:
    inputs, values_needed = experiment.inputs, isinstance(settings, Fitting)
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
        table = table if values_needed else table.assign(value=0.0, std=1.0)
        if (
            isinstance(settings, Fitting)
            and dict(settings.errors)["estimate"]
            and table["std"].isna().all()
        ):
            table = table.assign(std=_first_guess(table, settings, inputs))
        data = Observations.from_table(table, correlation_time=correlation_time)
        return with_elevations(data, experiment)


def load_observations(settings: Measured, experiment: Experiment) -> Observations:
    """From the file, or else the experiment's monitoring network. Only fitting needs values."""
    data, wanted = _readings(settings, experiment), settings.differences
    if wanted is None:
        return data
    section = (
        DifferenceKeys.model_validate({"between": wanted}) if isinstance(wanted, str) else wanted
    )
    derived = build(differences, "differences", section, data)
    experiment.inputs.account.append(
        f"Differences between {dict(section)['between']} replace "
        f"{derived.is_difference.sum() - data.is_difference.sum()} readings; "
        f"{len(data) - len(derived)} that they subtract are left out, and "
        f"{(~derived.is_difference).sum()} stay as they are."
    )
    return derived


def given_truth(settings: Fitting, experiment: Experiment) -> Any:
    if settings.truth is None:
        return None
    with naming("truth"):
        truth = experiment.grid.array("it", experiment.array(settings.truth))
    whole = not np.nansum(truth % 1)
    if experiment.log_scale and whole and np.isin(truth, [*experiment.facies_codes.values()]).any():
        return log_conductivity(experiment.given_properties, torch.as_tensor(truth)).numpy()
    return truth


def synthetic_case(
    settings: Fitting, experiment: Experiment, forward: Any, network: Observations
) -> tuple[Observations, Any, Any]:
    """The observations, the truth, and the prior if one was built to draw the truth."""
    truth, prior, recipe = given_truth(settings, experiment), None, recipe_of(experiment)
    if truth is None:
        truth, prior = draw_truth(settings, experiment)
        forward.check_prior(prior)
    with naming("The synthetic truth"):
        data = observe(forward, network, truth, experiment.inputs, recipe.seed, noisy=recipe.noise)
    return data, truth, prior


def _proxy(settings: Conditioning, experiment: Experiment, observations: Observations) -> Any:
    """The forward model with other settings: those given, or those that the experiment names."""
    named, changes = entries(experiment.section.proxies), settings.proxy
    if not declared_method(build_method(settings.method)).uses_proxy or (
        changes is None and not named
    ):
        return None
    if not isinstance(changes, dict):
        changes = named[one_of("proxy", changes or next(iter(named)), named)]
    with naming("proxy"):
        section = read_choice("forward", settings.forward.plain() | changes)
        return build_on_rows(settings, experiment, observations, section)[0]


def build_problem(settings: Conditioning, experiment: Experiment) -> Problem:
    read = _head_map if settings.head_map else load_observations
    observations, section = read(settings, experiment), settings.forward
    forward, rows = build_on_rows(settings, experiment, observations, later_heads=True)
    prior = None
    proxy, backend = (
        _proxy(settings, experiment, observations),
        dict(section).get("backend", "auto"),
    )
    forecasts = build_forecasts(experiment, backend, built_in=isinstance(section, HeadKeys)) | rows
    if settings.observations is None and settings.head_map is None:
        observations, truth, prior = synthetic_case(settings, experiment, forward, observations)
    else:
        truth = given_truth(settings, experiment)
    prior = prior or build_prior(settings, experiment)
    forward.check_prior(prior)
    return Problem(
        prior,
        forward,
        observations,
        forecasts,
        truth,
        settings.max_failed_share,
        proxy,
        build(Errors, "errors", settings.errors),
        _held_out(settings),
        site_of(experiment, settings.table),
    )
