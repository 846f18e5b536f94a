"""Cross-validation: leave out each test or well in turn, and see how well the rest predicts it.

A "fold" is one set of rows of the observations that is left out, with the inversion of the other
rows. Its predictions are compared with the readings, and with a baseline: the predictions of a
uniform aquifer fitted to the same rows.
"""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.held_out import band, covered, mean_prediction
from geoinv.analysis.plausibility import Implausible
from geoinv.analysis.prediction import fold_scores, validation_verdict
from geoinv.core.exceptions import (
    GeoinvWarning,
    InputError,
    RunError,
    doubts_and_notices,
    whole_number,
)
from geoinv.data.balance import balance_in_words
from geoinv.data.hold_out import folds_of
from geoinv.data.observations import Observations
from geoinv.inversion.uniform import uniform_predictions
from geoinv.io.results.netcdf import FORMAT_VERSION, result_dataset
from geoinv.report.notebook import verdict_html
from geoinv.roles.method import Method, declared_method
from geoinv.roles.problem import Problem
from geoinv.run.folder import claim_folder, run_folder, workspaces
from geoinv.run.inversion import check_inversion, invert
from geoinv.run.outputs import OUTPUTS
from geoinv.run.posterior import Posterior
from geoinv.run.summary import input_verdict, with_input_warnings, write_finished

MOST_FOLDS = 12  # The default limit on the number of inversions.


@dataclass(frozen=True)
class Validation:
    """The result of `validate`.

    `dataset` is what `validation.nc` holds, and `summary` what `summary.json` holds.
    """

    dataset: xr.Dataset
    summary: dict[str, Any]

    @property
    def scores(self) -> dict[str, float]:
        """The scores by name, over the predictions of all folds together."""
        return self.summary["scores"]

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)


def check_validation(problem: Problem, method: Method, folds: int) -> dict[str, np.ndarray]:
    """Refuse a validation in which any fold cannot run.

    Returns, by each fold's name, a mask that is true for the rows that it leaves out.
    """
    if problem.hold_out is not None:
        raise InputError("validate holds out every test or well in turn. Remove hold_out.")
    rows_by_fold = folds_of(problem.observations, whole_number("folds", folds, 2))
    for left_out in rows_by_fold.values():
        check_inversion(replace(problem, hold_out=left_out), method)
    return rows_by_fold


def _empty_columns(data: Observations) -> dict[str, np.ndarray]:
    """Return the result's variables, each `(observation,)`, for the folds to fill in."""
    count = len(data)
    return {
        **{name: np.full(count, np.nan) for name in ("predicted", "low", "high", "uniform")},
        "observed": data.value,
        "std": data.std,
        "covered": np.zeros(count, bool),
        "fold": np.empty(count, object),
    }


def _fold_predictions(problem: Problem, result: xr.Dataset) -> dict[str, np.ndarray]:
    """Return, at every row, a fold's mean, its 90% band, and whether that covers the reading."""
    # The band includes the errors that this fold's inversion used, which it may have estimated.
    observations = problem.observations.with_errors(result["std"].to_numpy())
    observations = observations.with_tails(problem.errors.degrees_of_freedom)
    mean = mean_prediction(result)
    low, high = band(result, observations)
    return {"predicted": mean, "low": low, "high": high, "covered": covered(result, observations)}


def _fold_warnings(problem: Problem, posterior: Posterior) -> list[str]:
    """Return the warnings of a fold's inversion, and how it balanced the groups if it did."""
    doubts, _ = doubts_and_notices(problem.input_warnings)  # They are the same in every fold.
    messages = [message for message in posterior.summary["warnings"] if message not in doubts]
    if problem.errors.balance is not None:
        groups = posterior.summary["groups"]
        std_factors = {group["name"]: group["std_factor"] for group in groups if group["fitted"]}
        messages.append(balance_in_words(std_factors))
    return messages


def validate(
    problem: Problem,
    method: Method,
    *,
    folds: int = MOST_FOLDS,
    seed: int = 0,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> Validation:
    """Invert without each test in turn or, if there is only one, without each well.

    The result has, for every observation, what the inversion without it `predicted`, its 90% band
    from `low` to `high`, and what a `uniform` aquifer fitted to the same rows predicted.

    Args:
        folds: the most inversions. With more tests or wells, several are left out together.
        output: gets `validation.nc`, `summary.json`, `report.html`, and each run under `runs/`.
    """
    rows_by_fold = check_validation(problem, method, folds)
    data = problem.observations
    columns = _empty_columns(data)
    runs: list[dict[str, Any]] = []
    messages: list[str] = []
    with claim_folder(output, OUTPUTS["validate"], overwrite=overwrite, resume=resume) as folder:
        for number, (name, left_out) in enumerate(rows_by_fold.items(), start=1):
            fold_folder = run_folder(folder, number) if folder else None
            # A fold's warnings are issued at the end instead, with the fold's name.
            with warnings.catch_warnings(action="ignore", category=GeoinvWarning):
                posterior = invert(
                    replace(problem, hold_out=left_out, forecasts={}),
                    method,
                    seed=seed,
                    output=fold_folder,
                    resume=True,
                    progress=progress,
                    settings=settings and {**settings, "hold_out": name},
                )
            messages += [f"Without {name}: {text}" for text in _fold_warnings(problem, posterior)]
            inversion_end_time = time.monotonic()
            for column, values in _fold_predictions(problem, posterior.dataset).items():
                columns[column][left_out] = values[left_out]
            columns["fold"][left_out] = name
            try:
                with workspaces(fold_folder and fold_folder / "uniform", [problem.forward]):
                    baseline = uniform_predictions(problem.declared, ~left_out)
                    columns["uniform"][left_out] = baseline[left_out]
            except RunError as error:
                messages.append(f"Without {name}: {error}")
            runs.append(
                {
                    "name": name,
                    "folder": f"runs/{number}",
                    "misfit": posterior.scores["misfit"],
                    "forward_runs": posterior.summary["forward_runs"],
                    "seconds": posterior.summary["seconds"] + time.monotonic() - inversion_end_time,
                }
            )

        variables = {name: ("observation", values) for name, values in columns.items()}
        dataset = result_dataset(variables, None, data, seed=seed, **problem.site.attributes(None))
        runs = [run | fold_scores(dataset, data, rows_by_fold[run["name"]]) for run in runs]
        scores = fold_scores(dataset, data, np.ones(len(data), bool))
        verdict = validation_verdict(scores, runs, data)
        verdict += input_verdict(problem.input_warnings, Implausible())
        summary = {
            "format_version": FORMAT_VERSION,
            "method": declared_method(method).class_name,
            "finished": True,
            "forward_runs": sum(run["forward_runs"] for run in runs),
            "seconds": sum(run["seconds"] for run in runs),
            "scores": scores,
            "verdict": [sentence for _, sentence in verdict],
            "grades": [grade for grade, _ in verdict],
            "warnings": messages,
            "folds": runs,
            "settings": dict(settings or {"seed": seed}),
        }
        summary = with_input_warnings(summary, problem.input_warnings)
        if folder:
            from geoinv.report.validation import render_validation

            render_page = partial(render_validation, dataset, summary, data, verdict)
            write_finished(folder / "validation.nc", dataset, render_page, summary)
    for message in messages:
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return Validation(dataset, summary)
