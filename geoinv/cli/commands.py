"""Each command checks its settings and reads its files, then hands back the long work."""

from collections.abc import Callable
from pathlib import Path

import torch

from geoinv.cli.config import Config, build, naming
from geoinv.cli.experiment import Experiment
from geoinv.cli.inputs import Inputs
from geoinv.cli.priors import build_prior, image_name, load_image
from geoinv.cli.synthetic import observe, synthetic_truth
from geoinv.core.errors import one_of
from geoinv.core.observations import Observations
from geoinv.core.problem import Method, Problem
from geoinv.inversion.dream import DREAM
from geoinv.inversion.esmda import ESMDA
from geoinv.io.grids import read_fields
from geoinv.io.observations import read_observations
from geoinv.io.state import CHECKPOINT
from geoinv.run import ensembles, inversion

Work = Callable[[Path], list[str]]
"""Runs in the output folder, and returns the lines to print."""

_METHODS: dict[str, Callable[..., Method]] = {"esmda": ESMDA, "dream": DREAM}


def _simulate(config: Config, inputs: Inputs, device: torch.device) -> Work:
    prior = build_prior(config, Experiment(config["experiment"], inputs, device))
    ensembles.check_members(prior, config["members"])

    def work(folder: Path) -> list[str]:
        ensembles.simulate(
            prior, config["members"], seed=config["seed"], output=folder, resume=True, progress=True
        )
        return [f"Realisations: {folder / 'realizations.nc'}"]

    return work


def _forward(config: Config, inputs: Inputs, device: torch.device) -> Work:
    experiment = Experiment(config["experiment"], inputs, device)
    if config["observations"] is None:
        places = experiment.monitoring()
    else:
        with naming("observations"):
            # Only places and times matter here.
            table = read_observations(inputs.file(config["observations"]), values_needed=False)
            places = Observations.from_table(table.assign(value=0.0, std=1.0))
    heads = experiment.heads(places, config["forward"])
    prior, fields = None, None
    if config["fields"] is None:
        prior = build_prior(config, experiment)
        ensembles.check_members(prior, config["members"])
        heads.check_prior(prior)
    else:
        with naming("fields"):
            fields = read_fields(inputs.file(config["fields"]))
            heads.check_fields(torch.as_tensor(fields))

    def work(folder: Path) -> list[str]:
        given = (
            ensembles.simulate(prior, config["members"], seed=config["seed"])["field"]
            if prior
            else fields
        )
        ensembles.predict(heads, given, places, output=folder, resume=True, progress=True)
        return [f"Predictions: {folder / 'predictions.nc'}"]

    return work


def _problem(config: Config, experiment: Experiment) -> Problem:
    inputs, synthetic = experiment.inputs, config["observations"] is None
    if synthetic:
        observations = experiment.monitoring(config["correlation_time"])
    else:
        with naming("observations"):
            table = read_observations(inputs.file(config["observations"]))
            observations = Observations.from_table(
                table, correlation_time=config["correlation_time"]
            )
    heads = experiment.heads(observations, config["forward"])
    forecasts = experiment.forecasts(config["forward"].get("backend", "auto"))
    truth = None
    if config["truth"] is not None:
        with naming("truth"):
            truth = experiment.grid.array("it", inputs.array(config["truth"]))
    prior = build_prior(config, experiment)
    heads.check_prior(prior)
    if synthetic:
        options = config["experiment"].get("synthetic")
        if truth is None:
            truth = build(synthetic_truth, "experiment.synthetic", options, prior, heads)
        with naming("The synthetic truth"):
            observations = observe(heads, observations, truth, (options or {}).get("seed", 0))
    return Problem(prior, heads, observations, forecasts, truth, config["max_failed_share"])


def _invert(config: Config, inputs: Inputs, device: torch.device) -> Work:
    options = dict(config["method"])
    method = build(
        _METHODS[one_of("method.name", options.pop("name", None), _METHODS)], "method", options
    )
    problem = _problem(config, Experiment(config["experiment"], inputs, device))
    budget = {key: config[key] for key in ("max_minutes", "max_forward_runs")}
    inversion.check_inversion(problem, method, **budget)

    def work(folder: Path) -> list[str]:
        posterior = inversion.invert(
            problem, method, seed=config["seed"], output=folder, resume=True, progress=True,
            settings=config, **budget,
        )  # fmt: skip
        return [*posterior.summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _train(config: Config, inputs: Inputs, device: torch.device) -> Work:
    from geoinv.run.training import prepare_training, run_training
    from geoinv.training.settings import TrainingSettings

    settings, start = build(TrainingSettings, "trainer", config["trainer"]), config["warm_start"]
    if start is not None:
        with naming("warm_start"):
            start = inputs.file(Path(start) / CHECKPOINT).parent
    training = prepare_training(load_image(config, inputs), settings, config["seed"], device, start)
    name = Path(image_name(config)).name
    return lambda folder: [f"Generator: {run_training(training, folder, name, progress=True)}"]


PREPARE = {"simulate": _simulate, "forward": _forward, "invert": _invert, "train": _train}
