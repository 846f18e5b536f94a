"""Each command checks its settings and reads its files, then hands back the long work."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from geoinv.analysis.validation import cross_validate
from geoinv.calibration.emulation import Emulation
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.images import image_name, load_image
from geoinv.case.builders.members import members_to_predict
from geoinv.case.builders.methods import build_method
from geoinv.case.builders.objectives import build_objective
from geoinv.case.builders.priors import GENERATORS, build_prior, image_of_generator
from geoinv.case.builders.problems import build_problem, load_observations
from geoinv.case.builders.rivals import images_to_rank, rival_geologies
from geoinv.case.builders.rows import build_on_rows
from geoinv.case.builders.site import facies_site
from geoinv.case.inputs import Inputs
from geoinv.case.schema import commands as keys
from geoinv.case.schema.sections import build
from geoinv.cli import Work
from geoinv.cli.check import prepare_check
from geoinv.cli.export import prepare_export
from geoinv.core.exceptions import naming
from geoinv.io.results.generators import FILE_NAME
from geoinv.io.results.state import CHECKPOINT
from geoinv.io.text import existing_file
from geoinv.run import ensembles, inversion, ranking, study, validation
from geoinv.run.posterior import check_unknowns


def _listed(settings: keys.Geology, inputs: Inputs) -> dict[str, Any]:
    """For the report, which names a generator that was chosen for the user too."""
    listed = settings.plain()
    if chosen := inputs.drawn.get(GENERATORS):
        listed["prior"]["generator"] = ", ".join(dict.fromkeys(chosen))
    return listed


def _simulate(settings: keys.Simulate, inputs: Inputs, device: torch.device) -> Work:
    prior = build_prior(settings, experiment := Experiment.of(settings, inputs, device))
    ensembles.check_members(prior, settings.members)
    shown: dict[str, Any] = {
        "training_image": image_of_generator(settings, experiment),
        "site": facies_site(experiment),
    }

    def work(folder: Path) -> list[str]:
        fields = ensembles.simulate(
            prior,
            settings.members,
            seed=settings.seed,
            output=folder,
            resume=True,
            progress=True,
            **shown,
        )
        places = f"Report: {folder / 'report.html'}", f"Realisations: {folder / 'realizations.nc'}"
        return [*fields.attrs.get("verdict", "").splitlines(), *places]

    return work


def _forward(settings: keys.Forward, inputs: Inputs, device: torch.device) -> Work:
    experiment = Experiment.of(settings, inputs, device)
    if settings.fields is not None:
        with naming("fields"):
            experiment = experiment.for_fields(existing_file(inputs.path(settings.fields)))
    places = load_observations(settings, experiment)
    heads, forecasts = build_on_rows(settings, experiment, places)
    prior, fields, parameters = members_to_predict(settings, experiment, inputs, heads)

    def work(folder: Path) -> list[str]:
        given = (
            ensembles.simulate(prior, settings.members, seed=settings.seed)["field"]
            if prior
            else fields
        )
        ensembles.predict(
            heads,
            given,
            places,
            parameters=parameters,
            forecasts=forecasts,
            output=folder,
            resume=True,
            progress=True,
        )
        return [f"Predictions: {folder / 'predictions.nc'}"]

    return work


def _invert(settings: keys.Invert, inputs: Inputs, device: torch.device) -> Work:
    method = build_method(settings.method)
    problem = build_problem(settings, Experiment.of(settings, inputs, device))
    check_unknowns(problem)
    budget = settings.max_minutes, settings.max_forward_runs, settings.snapshots
    inversion.check_inversion(problem, method, *budget)

    def work(folder: Path) -> list[str]:
        posterior = inversion.invert(
            problem,
            method,
            seed=settings.seed,
            output=folder,
            resume=True,
            progress=True,
            max_minutes=settings.max_minutes,
            max_forward_runs=settings.max_forward_runs,
            snapshots=settings.snapshots,
            settings=_listed(settings, inputs),
        )
        return [*posterior.summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _validate(settings: keys.Validate, inputs: Inputs, device: torch.device) -> Work:
    method = build_method(settings.method)
    problem = build_problem(settings, Experiment.of(settings, inputs, device))
    check_unknowns(problem)
    validation.check_validation(problem, method, settings.folds)

    def work(folder: Path) -> list[str]:
        result = validation.validate(
            problem,
            method,
            folds=settings.folds,
            seed=settings.seed,
            output=folder,
            resume=True,
            progress=True,
            settings=_listed(settings, inputs),
        )
        return [*result.summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _study(
    run: Callable[..., study.Study],
    method: Any,
    settings: keys.StudyKeys,
    inputs: Inputs,
    device: torch.device,
) -> Work:
    objective = build_objective(settings, Experiment.of(settings, inputs, device))
    study.new_search(objective, method, settings.seed, device)

    def work(folder: Path) -> list[str]:
        result = run(
            objective,
            method,
            seed=settings.seed,
            output=folder,
            resume=True,
            progress=True,
            max_minutes=settings.max_minutes,
            max_forward_runs=settings.max_forward_runs,
            device=device,
            settings=_listed(settings, inputs),
        )
        return [*result.summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _calibrate(settings: keys.Calibrate, inputs: Inputs, device: torch.device) -> Work:
    method = build_method(settings.method, "calibrate")
    return _study(study.calibrate, method, settings, inputs, device)


def _emulate(settings: keys.Emulate, inputs: Inputs, device: torch.device) -> Work:
    method = build(Emulation, "emulation", settings.emulation)
    return _study(study.emulate, method, settings, inputs, device)


def _rank(settings: keys.Rank, inputs: Inputs, device: torch.device) -> Work:
    images, method, seed = images_to_rank(settings), build_method(settings.method), settings.seed
    ranking.check_evidence(method)
    problems, checks = rival_geologies(settings, Experiment.of(settings, inputs, device), images)
    if problems:
        ranking.check_ranking(problems, method)
    options: dict[str, Any] = {"folds": settings.folds, "members": settings.members}

    def work(folder: Path) -> list[str]:
        began = time.monotonic()
        scores = {
            name: cross_validate(*pair, seed=seed, **options) for name, pair in checks.items()
        }
        if problems:
            summary = ranking.rank(
                problems,
                method,
                seed=seed,
                output=folder,
                resume=True,
                progress=True,
                validation=scores,
            ).summary
        else:
            summary = ranking.report_validation(folder, scores, time.monotonic() - began)
        return [*summary["verdict"], f"Report: {folder / 'report.html'}"]

    return work


def _train(settings: keys.Train, inputs: Inputs, device: torch.device) -> Work:
    from geoinv.run.training import prepare_training, run_training
    from geoinv.training.settings import TrainingSettings

    trainer, start = build(TrainingSettings, "trainer", settings.trainer), None
    if settings.warm_start is not None:
        with naming("warm_start"):
            start = inputs.file(Path(settings.warm_start) / CHECKPOINT).parent
    image = load_image(settings.training_image, inputs)
    training = prepare_training(image, trainer, settings.seed, device, start)
    name = Path(image_name(settings.training_image, None)).name
    return lambda folder: [
        *run_training(training, folder, name, progress=True),
        f"Report: {folder / 'report.html'}",
        f"Generator: {folder / FILE_NAME}",
    ]


PREPARE: dict[str, Callable[[Any, Inputs, torch.device], Work]] = {
    "simulate": _simulate,
    "forward": _forward,
    "invert": _invert,
    "validate": _validate,
    "calibrate": _calibrate,
    "emulate": _emulate,
    "rank": _rank,
    "train": _train,
    "check": prepare_check,
    "export": prepare_export,
}
