"""Each command checks its settings and reads its files, then hands back the long work."""

import copy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from geoinv.analysis.validation import borehole_folds, cross_validate
from geoinv.calibration.emulation import Emulation
from geoinv.case.config import Config, split_paths
from geoinv.case.experiment import Experiment
from geoinv.case.forwards import build_forward
from geoinv.case.images import image_name, load_image
from geoinv.case.inputs import Inputs
from geoinv.case.methods import build_method
from geoinv.case.objectives import build_objective
from geoinv.case.priors import build_prior, primary_hard_data
from geoinv.case.problems import build_problem, load_observations
from geoinv.case.reservoirs import zoned_field
from geoinv.case.sections import build, entries, naming
from geoinv.cli import Work
from geoinv.cli.check import prepare_check
from geoinv.cli.export import prepare_export
from geoinv.core.errors import InputError, whole_number
from geoinv.io.grids import holds_log_conductivity, read_fields, read_parameters
from geoinv.io.state import CHECKPOINT
from geoinv.io.text import existing_file
from geoinv.priors.objects import BUILT_IN_IMAGES
from geoinv.run import ensembles, inversion, ranking, study
from geoinv.run.driver import Budget


def _simulate(config: Config, inputs: Inputs, device: torch.device) -> Work:
    prior = build_prior(config, Experiment.of(config, inputs, device))
    ensembles.check_members(prior, config["members"])

    def work(folder: Path) -> list[str]:
        ensembles.simulate(
            prior, config["members"], seed=config["seed"], output=folder, resume=True, progress=True
        )
        return [f"Realisations: {folder / 'realizations.nc'}"]

    return work


def _forward(config: Config, inputs: Inputs, device: torch.device) -> Work:
    experiment = Experiment.of(config, inputs, device)
    if config["fields"] is not None:
        with naming("fields"):
            experiment.log_scale |= holds_log_conductivity(
                existing_file(inputs.path(config["fields"]))
            )
    places = load_observations(config, experiment, values_needed=False)
    heads, parameters = build_forward(config, experiment, places), {}
    prior, fields = None, None
    if config["fields"] is None and experiment.section.get("zones") is not None:
        fields = zoned_field(experiment)[None]
        heads.check_fields(torch.as_tensor(fields))
    elif config["fields"] is None:
        prior = build_prior(config, experiment)
        ensembles.check_members(prior, config["members"])
        heads.check_prior(prior)
    else:
        with naming("fields"):
            fields = read_fields(inputs.file(config["fields"]))
            heads.check_fields(torch.as_tensor(fields))
            stored = read_parameters(inputs.path(config["fields"])) if heads.uncertain else {}
            parameters = {
                name: values for name, values in stored.items() if name in heads.uncertain
            }

    def work(folder: Path) -> list[str]:
        given = (
            ensembles.simulate(prior, config["members"], seed=config["seed"])["field"]
            if prior
            else fields
        )
        ensembles.predict(
            heads, given, places, parameters=parameters, output=folder, resume=True, progress=True
        )
        return [f"Predictions: {folder / 'predictions.nc'}"]

    return work


def _invert(config: Config, inputs: Inputs, device: torch.device) -> Work:
    method = build_method(config)
    problem = build_problem(config, Experiment.of(config, inputs, device))
    budget = {key: config[key] for key in ("max_minutes", "max_forward_runs", "snapshots")}
    inversion.check_inversion(problem, method, **budget)

    def work(folder: Path) -> list[str]:
        posterior = inversion.invert(
            problem, method, seed=config["seed"], output=folder, resume=True, progress=True,
            settings=config, **budget,
        )  # fmt: skip
        return [*posterior.summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _study(
    run: Callable[..., study.Study],
    method: Any,
    config: Config,
    inputs: Inputs,
    device: torch.device,
) -> Work:
    budget = {key: config[key] for key in ("max_minutes", "max_forward_runs")}
    Budget(**budget)
    objective = build_objective(config, Experiment.of(config, inputs, device))
    study.new_search(objective, method, config["seed"], device)

    def work(folder: Path) -> list[str]:
        result = run(
            objective, method, seed=config["seed"], output=folder, resume=True, progress=True,
            device=device, settings=config, **budget,
        )  # fmt: skip
        return [*result.summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _calibrate(config: Config, inputs: Inputs, device: torch.device) -> Work:
    return _study(study.calibrate, build_method(config, "calibrate"), config, inputs, device)


def _emulate(config: Config, inputs: Inputs, device: torch.device) -> Work:
    method = build(Emulation, "emulation", entries(config["emulation"]))
    return _study(study.emulate, method, config, inputs, device)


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
    method: Any = build_method(config)
    experiment = Experiment.of(config, inputs, device)
    has_heads = any(config[key] is not None for key in ("observations", "truth"))
    problems, checks = {}, {}
    for image in images:
        own = copy.deepcopy(config) | {"training_image": image}
        with naming(image):
            if has_heads or config["hard_data"] is None:
                problems[image] = build_problem(own, experiment)
            if config["hard_data"] is not None and config["folds"] is not None:
                prior = build_prior(own | {"hard_data": None}, experiment)
                checks[image] = prior, primary_hard_data(own, experiment, prior)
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
    "calibrate": _calibrate,
    "emulate": _emulate,
    "rank": _rank,
    "train": _train,
    "check": prepare_check,
    "export": prepare_export,
}
