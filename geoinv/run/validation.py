"""Leave out each test or well in turn, and see how well the rest predicts it."""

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
from geoinv.analysis.prediction import fold_scores, validation_verdict
from geoinv.core.exceptions import GeoinvWarning, InputError, RunError, whole_number
from geoinv.data.balance import balance_in_words
from geoinv.data.hold_out import folds_of
from geoinv.inversion.uniform import uniform_predictions
from geoinv.io.results.netcdf import FORMAT_VERSION, result_dataset
from geoinv.report.notebook import verdict_html
from geoinv.roles.method import Method, declared_method
from geoinv.roles.problem import Problem
from geoinv.run.folder import claim, run_folder, workspaces
from geoinv.run.inversion import check_inversion, invert
from geoinv.run.summary import write_finished

MOST_FOLDS = 12


@dataclass(frozen=True)
class Validation:
    """The result of `validate`.

    `dataset` is what `validation.nc` holds, and `summary` what `summary.json` holds.
    """

    dataset: xr.Dataset
    summary: dict[str, Any]

    @property
    def scores(self) -> dict[str, float]:
        return self.summary["scores"]

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)


def check_validation(problem: Problem, method: Method, folds: int) -> dict[str, np.ndarray]:
    """Returns the rows of each fold, by its name."""
    if problem.hold_out is not None:
        raise InputError("validate holds out every test or well in turn. Remove hold_out.")
    own = folds_of(problem.observations, whole_number("folds", folds, 2))
    for rows in own.values():
        check_inversion(replace(problem, hold_out=rows), method)
    return own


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
    groups, data = check_validation(problem, method, folds), problem.observations
    columns = {name: np.full(len(data), np.nan) for name in ("predicted", "low", "high", "uniform")}
    inside, fold = np.zeros(len(data), bool), np.empty(len(data), object)
    runs, notes = list[dict[str, Any]](), list[str]()
    with claim(output, overwrite=overwrite, resume=resume) as folder:
        for number, (name, rows) in enumerate(groups.items(), start=1):
            own = run_folder(folder, number) if folder else None
            with warnings.catch_warnings(action="ignore", category=GeoinvWarning):
                posterior = invert(
                    replace(problem, hold_out=rows, forecasts={}),
                    method,
                    seed=seed,
                    output=own,
                    resume=True,
                    progress=progress,
                    settings=settings and {**settings, "hold_out": name},
                )
            notes += [f"Without {name}: {note}" for note in posterior.summary["warnings"]]
            if problem.errors.balance is not None:
                used = (group for group in posterior.summary["groups"] if group["fitted"])
                factors = {group["name"]: group["std_factor"] for group in used}
                notes.append(f"Without {name}: {balance_in_words(factors)}")
            result, began = posterior.dataset, time.monotonic()
            errors = data.with_errors(result["std"].to_numpy())
            errors = errors.with_tails(problem.errors.degrees_of_freedom)
            found = mean_prediction(result), *band(result, errors)
            for key, values in zip(("predicted", "low", "high"), found, strict=True):
                columns[key][rows] = values[rows]
            inside[rows], fold[rows] = covered(result, errors)[rows], name
            try:
                with workspaces(own and own / "uniform", [problem.forward]):
                    columns["uniform"][rows] = uniform_predictions(problem.declared, ~rows)[rows]
            except RunError as error:
                notes.append(f"Without {name}: {error}")
            runs.append(
                {
                    "name": name,
                    "folder": f"runs/{number}",
                    "misfit": posterior.scores["misfit"],
                    "forward_runs": posterior.summary["forward_runs"],
                    "seconds": posterior.summary["seconds"] + time.monotonic() - began,
                }
            )
        columns |= {"observed": data.value, "std": data.std, "covered": inside, "fold": fold}
        dataset = result_dataset(
            {n: ("observation", v) for n, v in columns.items()},
            None,
            data,
            seed=seed,
            **problem.site.attributes(None),
        )
        runs = [run | fold_scores(dataset, data, groups[run["name"]]) for run in runs]
        scores = fold_scores(dataset, data, np.ones(len(data), bool))
        verdict = validation_verdict(scores, runs, data)
        summary = {
            "format_version": FORMAT_VERSION,
            "method": declared_method(method).class_name,
            "finished": True,
            "forward_runs": sum(run["forward_runs"] for run in runs),
            "seconds": sum(run["seconds"] for run in runs),
            "scores": scores,
            "verdict": [sentence for _, sentence in verdict],
            "grades": [grade for grade, _ in verdict],
            "warnings": notes,
            "folds": runs,
            "settings": dict(settings or {"seed": seed}),
        }
        if folder:
            from geoinv.report.validation import render_validation

            page = partial(render_validation, dataset, summary, data, verdict)
            write_finished(folder / "validation.nc", dataset, page, summary)
    for note in notes:
        warnings.warn(note, GeoinvWarning, stacklevel=2)
    return Validation(dataset, summary)
