"""From settings to observations, a forward model and a problem."""

import contextlib
from collections.abc import Callable
from typing import Any

from geoinv.cli.config import Config, build, entries, naming
from geoinv.cli.experiment import Experiment
from geoinv.cli.priors import build_prior
from geoinv.cli.synthetic import observe, synthetic_truth
from geoinv.core.errors import InputError, one_of
from geoinv.core.observations import Observations
from geoinv.core.problem import Method, Problem
from geoinv.inversion.dream import DREAM
from geoinv.inversion.esmda import ESMDA
from geoinv.inversion.popex import PoPEx
from geoinv.inversion.smc import SMC
from geoinv.io.observations import read_observations
from geoinv.simulators.executors import Executor
from geoinv.simulators.external import External
from geoinv.simulators.modflow.model import Modflow6

_METHODS: dict[str, Callable[..., Method]] = {
    "esmda": ESMDA,
    "dream": DREAM,
    "popex": PoPEx,
    "smc": SMC,
}


def build_method(config: Config) -> Method:
    options = dict(config["method"])
    name = one_of("method.name", options.pop("name", None), _METHODS)
    return build(_METHODS[name], "method", options)


def load_observations(
    config: Config, experiment: Experiment, *, values_needed: bool = True
) -> Observations:
    """From the file, or else the experiment's monitoring network."""
    inputs, correlation_time = experiment.inputs, config.get("correlation_time", 0.0)
    if config["observations"] is None:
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


def build_forward(config: Config, experiment: Experiment, observations: Observations) -> Any:
    options = dict(config["forward"])
    name = one_of("forward.name", options.pop("name", None), ("flow", "modflow6", "external"))
    if name == "flow":
        return experiment.heads(observations, options)
    options["executor"] = build(Executor, "forward.executor", options.get("executor") or {})
    if name == "modflow6" and not experiment.simulation:
        raise InputError(
            "forward=modflow6 needs a simulation. Give its folder as experiment.modflow6=DIR."
        )
    with contextlib.chdir(experiment.inputs.base):
        if name == "modflow6":
            parts = experiment.simulation, experiment.properties, observations
            model: Any = build(Modflow6, "forward", options, *parts)
        else:
            given = any(experiment.section.get(key) for key in ("facies", "continuous"))
            properties = experiment.properties if given else None
            model = build(
                External,
                "forward",
                options,
                experiment.grid,
                properties,
                observations,
                mask=experiment.active,
            )
    for path in model.input_files():
        experiment.inputs.file(path)
    with naming("forward.executor"):
        model.executor.slots()
    return model


def build_problem(config: Config, experiment: Experiment) -> Problem:
    inputs, built_in = experiment.inputs, config["forward"].get("name") == "flow"
    if config["observations"] is None and not built_in:
        raise InputError("Synthetic observations need forward=flow. Give observations=FILE.")
    observations = load_observations(config, experiment)
    forward = build_forward(config, experiment, observations)
    forecasts = experiment.forecasts(config["forward"].get("backend", "auto"), built_in=built_in)
    truth = None
    if config["truth"] is not None:
        with naming("truth"):
            truth = experiment.grid.array("it", inputs.array(config["truth"]))
    prior = build_prior(config, experiment)
    forward.check_prior(prior)
    if config["observations"] is None:
        options = config["experiment"].get("synthetic")
        if truth is None:
            truth = build(synthetic_truth, "experiment.synthetic", options, prior, forward)
        with naming("The synthetic truth"):
            observations = observe(forward, observations, truth, (options or {}).get("seed", 0))
    return Problem(prior, forward, observations, forecasts, truth, config["max_failed_share"])
