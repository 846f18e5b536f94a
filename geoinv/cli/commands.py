"""Each command checks its settings and reads its files, then hands back the long work."""

import copy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from geoinv.analysis.validation import borehole_folds, cross_validate
from geoinv.cli.config import Config, build, naming
from geoinv.cli.experiment import Experiment
from geoinv.cli.inputs import Inputs, split_paths
from geoinv.cli.priors import build_prior, image_name, load_image, read_boreholes
from geoinv.cli.synthetic import observe, synthetic_truth
from geoinv.core.errors import InputError, one_of, whole_number
from geoinv.core.observations import Observations
from geoinv.core.problem import Method, Problem
from geoinv.inversion.dream import DREAM
from geoinv.inversion.esmda import ESMDA
from geoinv.inversion.popex import PoPEx
from geoinv.inversion.smc import SMC
from geoinv.io.grids import read_fields
from geoinv.io.observations import read_observations
from geoinv.io.state import CHECKPOINT
from geoinv.priors.objects import BUILT_IN_IMAGES
from geoinv.run import ensembles, inversion, ranking

Work = Callable[[Path], list[str]]
"""Runs in the output folder, and returns the lines to print."""

_METHODS: dict[str, Callable[..., Method]] = {
    "esmda": ESMDA,
    "dream": DREAM,
    "popex": PoPEx,
    "smc": SMC,
}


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


def _method(config: Config) -> Method:
    options = dict(config["method"])
    name = one_of("method.name", options.pop("name", None), _METHODS)
    return build(_METHODS[name], "method", options)


def _invert(config: Config, inputs: Inputs, device: torch.device) -> Work:
    method = _method(config)
    problem = _problem(config, Experiment(config["experiment"], inputs, device))
    budget = {key: config[key] for key in ("max_minutes", "max_forward_runs", "snapshots")}
    inversion.check_inversion(problem, method, **budget)

    def work(folder: Path) -> list[str]:
        posterior = inversion.invert(
            problem, method, seed=config["seed"], output=folder, resume=True, progress=True,
            settings=config, **budget,
        )  # fmt: skip
        return [*posterior.summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _rank(config: Config, inputs: Inputs, device: torch.device) -> Work:
    if isinstance(config["training_image"], str | None):
        config["training_image"] = split_paths(
            config["training_image"] or ",".join(BUILT_IN_IMAGES)
        )
    images, seed = list(dict.fromkeys(config["training_image"])), config["seed"]
    if len(images) < 2:
        raise InputError("Give at least two images to rank, as training_image=A,B,C.")
    if config["method"].get("name") != "smc":
        raise InputError("Only method=smc gives the evidence. Use it to rank.")
    method: Any = _method(config)
    experiment = Experiment(config["experiment"], inputs, device)
    has_heads = any(config[key] is not None for key in ("observations", "truth"))
    problems, checks = {}, {}
    for image in images:
        own = copy.deepcopy(config) | {"training_image": image}
        with naming(image):
            if has_heads or config["hard_data"] is None:
                problems[image] = _problem(own, experiment)
            if config["hard_data"] is not None and config["folds"] is not None:
                prior = build_prior(own | {"hard_data": None}, experiment)
                checks[image] = prior, read_boreholes(own, inputs)
                borehole_folds(*checks[image], config["folds"], seed)
    if problems:
        ranking.check_ranking(problems, method)
    elif not checks:
        raise InputError("With folds=null, give observations to rank by.")
    options = {"folds": config["folds"], "members": whole_number("members", config["members"], 2)}

    def work(folder: Path) -> list[str]:
        began = time.monotonic()
        scores = {
            name: cross_validate(*pair, seed=seed, **options) for name, pair in checks.items()
        }
        if problems:
            summary = ranking.rank(
                problems, method, seed=seed, output=folder, resume=True, progress=True,
                validation=scores,
            ).summary  # fmt: skip
        else:
            summary = ranking.report_validation(folder, scores, time.monotonic() - began)
        return [*summary["verdict"], f"Report: {folder / 'report.html'}"]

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


PREPARE = {
    "simulate": _simulate,
    "forward": _forward,
    "invert": _invert,
    "rank": _rank,
    "train": _train,
}
