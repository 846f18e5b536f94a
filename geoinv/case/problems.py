"""From settings to observations and a problem."""

from typing import Any

import numpy as np
import torch

from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.forecasts import build_forecasts
from geoinv.case.forwards import BUILT_IN, build_forward
from geoinv.case.monitoring import map_readings
from geoinv.case.priors import build_prior
from geoinv.case.sections import build, entries, naming
from geoinv.case.synthetic import Synthetic, observe
from geoinv.core.errors import InputError, one_of
from geoinv.core.observations import Observations
from geoinv.core.problem import Problem
from geoinv.forward.log_scale import log_conductivity
from geoinv.io.observations import read_observations


def _head_map(config: Config, experiment: Experiment) -> Observations:
    std = config["table"]["std"] or (experiment.section.get("monitoring") or {}).get("std")
    with naming("head_map"):
        if config["observations"] is not None or std is None:
            raise InputError("it replaces observations, and needs its error as table.std.")
        heads = experiment.grid.array("it", experiment.inputs.array(config["head_map"]))
        active = experiment.grid.mask("active", experiment.active)
        return map_readings(experiment.grid, np.where(active, heads, np.nan), std)


def load_observations(
    config: Config, experiment: Experiment, *, values_needed: bool = True
) -> Observations:
    """From the file, or else the experiment's monitoring network."""
    inputs, correlation_time = experiment.inputs, config.get("correlation_time", 0.0)
    if config.get("head_map") is not None:
        return _head_map(config, experiment)
    if config["observations"] is None:
        if values_needed and config["forward"].get("name") not in BUILT_IN:
            raise InputError(
                "Synthetic observations need forward=flow, or another built-in model. "
                "Give observations=FILE."
            )
        if experiment.simulation or experiment.section.get("monitoring") is None:
            raise InputError("This experiment has no monitoring network. Give observations=FILE.")
        return experiment.monitoring(correlation_time)
    with naming("observations"):
        options, path = dict(entries(config["table"])), inputs.file(config["observations"])
        if isinstance(options.get("locations"), str):
            options["locations"] = inputs.file(options["locations"])
    table = build(read_observations, "observations", options, path, values_needed=values_needed)
    with naming("observations"):
        table = experiment.located(table if values_needed else table.assign(value=0.0, std=1.0))
        return Observations.from_table(table, correlation_time=correlation_time)


def given_truth(config: Config, experiment: Experiment) -> Any:
    if config["truth"] is None:
        return None
    with naming("truth"):
        truth = experiment.grid.array("it", experiment.inputs.array(config["truth"]))
    whole = not np.nansum(truth % 1)
    if experiment.log_scale and whole and np.isin(truth, [*experiment.facies_codes.values()]).any():
        return log_conductivity(experiment.given_properties, torch.as_tensor(truth)).numpy()
    return truth


def synthetic_case(
    config: Config, experiment: Experiment, forward: Any, network: Observations
) -> tuple[Observations, Any, Any]:
    """The observations, the truth, and the prior if one was built to draw the truth."""
    truth, prior = given_truth(config, experiment), None
    recipe = Synthetic.of(experiment)
    if truth is None:
        truth, prior = recipe.draw(config, experiment)
        forward.check_prior(prior)
    with naming("The synthetic truth"):
        data = observe(forward, network, truth, experiment.inputs, recipe.seed, noisy=recipe.noise)
    return data, truth, prior


def _proxy(config: Config, experiment: Experiment, observations: Observations) -> Any:
    """The forward model with other settings: those given, or those that the experiment names."""
    with naming("experiment.proxies"):
        named, changes = entries(experiment.section.get("proxies")), config.get("proxy")
    if config["method"].get("name") != "proksi" or (changes is None and not named):
        return None
    if not isinstance(changes, dict):
        changes = named[one_of("proxy", changes or next(iter(named)), named)]
    with naming("proxy"):
        own = config | {"forward": config["forward"] | dict(changes)}
        return build_forward(own, experiment, observations)


def build_problem(config: Config, experiment: Experiment) -> Problem:
    observations = load_observations(config, experiment)
    forward, prior = build_forward(config, experiment, observations), None
    proxy, options = _proxy(config, experiment, observations), config["forward"]
    forecasts = build_forecasts(
        experiment, observations, options.get("backend", "auto"), built_in=options["name"] == "flow"
    )
    if config["observations"] is None and config.get("head_map") is None:
        observations, truth, prior = synthetic_case(config, experiment, forward, observations)
    else:
        truth = given_truth(config, experiment)
    prior = prior or build_prior(config, experiment)
    forward.check_prior(prior)
    return Problem(
        prior, forward, observations, forecasts, truth, config["max_failed_share"], proxy
    )
