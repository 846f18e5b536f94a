"""What each command does, from its settings to a call of the Python interface.

A command has two parts. Its `_prepare_*` function reads the files and checks the settings, so that
mistakes show before the output folder is touched. It returns the `Work`: a function that does the
long computation in that folder, and returns the lines to print.

`inputs` opens the case's files and remembers their digests. The work always passes `resume=True`,
since its caller has already claimed the folder and cleared it if the run is to start anew.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from geoinv.analysis.validation import cross_validate
from geoinv.calibration.emulation import Emulation
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.images import image_name, load_image
from geoinv.case.builders.members import members_to_predict
from geoinv.case.builders.methods import build_method
from geoinv.case.builders.priors import GENERATORS, build_prior, image_of_generator
from geoinv.case.builders.problems import load_observations
from geoinv.case.builders.rivals import images_to_rank, rival_geologies
from geoinv.case.builders.rows import build_on_rows
from geoinv.case.builders.site import facies_site
from geoinv.case.inputs import Inputs
from geoinv.case.loading import read_objective, read_problem, warn_of_stated_remarks
from geoinv.case.schema import commands as schema
from geoinv.case.schema.sections import build
from geoinv.cli import Work
from geoinv.cli.check import prepare_check
from geoinv.cli.export import prepare_export
from geoinv.core.exceptions import RunError, naming, recorded_warnings
from geoinv.io.results.generators import FILE_NAME
from geoinv.io.results.state import CHECKPOINT
from geoinv.io.text import existing_file
from geoinv.run import ensembles, inversion, ranking, study, validation
from geoinv.run.posterior import check_unknowns


def _settings_for_report(settings: schema.Geology, inputs: Inputs) -> dict[str, Any]:
    """Return the settings as plain values, naming any generator that was chosen for the user."""
    plain_settings = settings.plain()
    chosen_generators = inputs.drawn.get(GENERATORS)
    if chosen_generators:
        plain_settings["prior"]["generator"] = ", ".join(dict.fromkeys(chosen_generators))
    return plain_settings


def _report_line(folder: Path) -> str:
    return f"Report: {folder / 'report.html'}"


def _prepare_simulate(settings: schema.Simulate, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to draw realisations from the prior."""
    experiment = Experiment.of(settings, inputs, device)
    prior = build_prior(settings, experiment)
    ensembles.check_members(prior, settings.members)
    training_image = image_of_generator(settings, experiment)
    site = facies_site(experiment)

    def work(folder: Path) -> list[str]:
        fields = ensembles.simulate(
            prior,
            settings.members,
            seed=settings.seed,
            output=folder,
            resume=True,
            progress=True,
            training_image=training_image,
            site=site,
        )
        verdict = fields.attrs.get("verdict", "").splitlines()
        return [*verdict, _report_line(folder), f"Realisations: {folder / 'realizations.nc'}"]

    return work


def _prepare_forward(settings: schema.Forward, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to run the forward model on a file's fields, the case's zones, or prior draws."""
    experiment = Experiment.of(settings, inputs, device)
    if settings.fields is not None:
        with naming("fields"):
            experiment = experiment.for_fields(existing_file(inputs.path(settings.fields)))
    observations = load_observations(settings, experiment)
    model, forecasts = build_on_rows(settings, experiment, observations)
    members = members_to_predict(settings, experiment, inputs, model)

    def work(folder: Path) -> list[str]:
        if members.prior:
            drawn = ensembles.simulate(members.prior, settings.members, seed=settings.seed)
            fields = drawn["field"]
        else:
            fields = members.fields
        predictions = ensembles.predict(
            model,
            fields,
            observations,
            parameters=members.parameters,
            weights=members.weights,
            forecasts=forecasts,
            output=folder,
            resume=True,
            progress=True,
        )
        reasons = predictions["failure"].to_numpy().tolist()
        if all(reasons):
            raise RunError(
                f"Every member failed, the first because {reasons[0]}. The variable 'failure' in "
                f"{folder / 'predictions.nc'} has each one's reason."
            )
        return [*members.remarks, f"Predictions: {folder / 'predictions.nc'}"]

    return work


def _prepare_invert(settings: schema.Invert, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to condition the prior on the observations."""
    method = build_method(settings.method)
    problem = read_problem(settings, inputs, device)
    check_unknowns(problem)
    inversion.check_inversion(
        problem, method, settings.max_minutes, settings.max_forward_runs, settings.snapshots
    )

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
            settings=_settings_for_report(settings, inputs),
        )
        return [*posterior.summary["verdict"], _report_line(folder)]

    return work


def _prepare_validate(settings: schema.Validate, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to invert without each test or well in turn, and to predict what was left out."""
    method = build_method(settings.method)
    problem = read_problem(settings, inputs, device)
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
            settings=_settings_for_report(settings, inputs),
        )
        return [*result.summary["verdict"], _report_line(folder)]

    return work


def _prepare_study(
    run_study: Callable[..., study.Study],
    method: Any,
    settings: schema.StudyKeys,
    inputs: Inputs,
    device: torch.device,
) -> Work:
    """Prepare a call of `run_study`, which is `calibrate` or `emulate`."""
    objective = read_objective(settings, inputs, device)
    study.new_search(objective, method, settings.seed, device)  # Made only for its checks.

    def work(folder: Path) -> list[str]:
        result = run_study(
            objective,
            method,
            seed=settings.seed,
            output=folder,
            resume=True,
            progress=True,
            max_minutes=settings.max_minutes,
            max_forward_runs=settings.max_forward_runs,
            device=device,
            settings=_settings_for_report(settings, inputs),
        )
        return [*result.summary["verdict"], _report_line(folder)]

    return work


def _prepare_calibrate(settings: schema.Calibrate, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to search for the parameters with the least cost."""
    method = build_method(settings.method, "calibrate")
    return _prepare_study(study.calibrate, method, settings, inputs, device)


def _prepare_emulate(settings: schema.Emulate, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to fit an emulator, and to find which parameters matter."""
    method = build(Emulation, "emulation", settings.emulation)
    return _prepare_study(study.emulate, method, settings, inputs, device)


def _prepare_rank(settings: schema.Rank, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to rank training images by their evidence, by borehole logs, or by both."""
    images = images_to_rank(settings)
    method = build_method(settings.method)
    ranking.check_evidence(method)
    with recorded_warnings() as input_warnings:
        warn_of_stated_remarks(settings)
        experiment = Experiment.of(settings, inputs, device)
        # Both are by image. There are no problems without observations, and no checks without logs.
        problems, borehole_checks = rival_geologies(settings, experiment, images)
    problems = {
        image: replace(problem, input_warnings=input_warnings)
        for image, problem in problems.items()
    }
    if problems:
        ranking.check_ranking(problems, method)
    options: dict[str, Any] = {"folds": settings.folds, "members": settings.members}

    def work(folder: Path) -> list[str]:
        start_time = time.monotonic()
        borehole_scores = {
            image: cross_validate(prior, hard_data, seed=settings.seed, **options)
            for image, (prior, hard_data) in borehole_checks.items()
        }
        if problems:
            summary = ranking.rank(
                problems,
                method,
                seed=settings.seed,
                output=folder,
                resume=True,
                progress=True,
                validation=borehole_scores,
            ).summary
        else:
            seconds = time.monotonic() - start_time
            summary = ranking.report_borehole_ranking(
                folder, borehole_scores, seconds, input_warnings
            )
        return [*summary["verdict"], _report_line(folder)]

    return work


def _prepare_check(settings: schema.Invert, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to describe a case, beginning with the doubts that it lists."""
    warn_of_stated_remarks(settings)
    return prepare_check(settings, inputs, device)


def _prepare_train(settings: schema.Train, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to train a generator on a training image."""
    from geoinv.run.training import prepare_training, run_training
    from geoinv.training.settings import TrainingSettings

    training_settings = build(TrainingSettings, "trainer", settings.trainer)
    warm_start_folder = None
    if settings.warm_start is not None:
        with naming("warm_start"):
            warm_start_folder = inputs.file(Path(settings.warm_start) / CHECKPOINT).parent
    image = load_image(settings.training_image, inputs)
    training = prepare_training(image, training_settings, settings.seed, device, warm_start_folder)
    name = Path(image_name(settings.training_image, None)).name

    def work(folder: Path) -> list[str]:
        verdict = run_training(training, folder, name, progress=True)
        return [*verdict, _report_line(folder), f"Generator: {folder / FILE_NAME}"]

    return work


# By the command's name, the function that takes its settings, its inputs and the device.
PREPARE: dict[str, Callable[[Any, Inputs, torch.device], Work]] = {
    "simulate": _prepare_simulate,
    "forward": _prepare_forward,
    "invert": _prepare_invert,
    "validate": _prepare_validate,
    "calibrate": _prepare_calibrate,
    "emulate": _prepare_emulate,
    "rank": _prepare_rank,
    "train": _prepare_train,
    "check": _prepare_check,
    "export": prepare_export,
}
