"""A calibration or an emulation, from start to report. Either is called a study.

`calibrate` searches for the parameters with the least cost. `emulate` runs a design, fits a cheap
statistical stand-in for the model, and finds from it which parameters matter. Both use the same
loop: a `Search` is asked for parameter values, the `Objective`'s model runs on them, and the search
is told the results. They differ in what they conclude from the runs at the end.
"""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.plausibility import Implausible, implausible_in_run
from geoinv.calibration.emulation import Emulation
from geoinv.calibration.search import Search
from geoinv.calibration.trials import SearchMethod
from geoinv.core.exceptions import GeoinvWarning, InputError, RunError
from geoinv.report.notebook import verdict_html
from geoinv.roles.model import declared_model
from geoinv.roles.objective import Objective
from geoinv.roles.problem import State, run_model, workers_of
from geoinv.run.driver import Budget, Job, Step, drive
from geoinv.run.ensembles import array_digest
from geoinv.run.evaluations import (
    Findings,
    calibration_findings,
    emulation_findings,
    evaluations_dataset,
)
from geoinv.run.folder import claim_folder, workspaces
from geoinv.run.outputs import OUTPUTS
from geoinv.run.summary import input_verdict, run_summary, with_input_warnings, write_finished

_RUNS_PER_STEP = 16  # The most between two checkpoints, unless there are many workers.
_MIN_RUNS_TO_JUDGE = 20  # Before so many runs, the share that failed does not stop a study.


@dataclass(frozen=True)
class Study:
    """The result of `calibrate` or `emulate`.

    `dataset` is what `evaluations.nc` holds, and `summary` what `summary.json` holds.

    After `emulate`, the `emulator` takes parameter values `(point, parameter)`.
    """

    dataset: xr.Dataset
    summary: dict[str, Any]
    emulator: Any = None

    @property
    def scores(self) -> dict[str, float]:
        """The scores by name, such as a calibration's `cost` or an emulator's `skill`."""
        return self.summary["scores"]

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)


def new_search(
    objective: Objective, method: SearchMethod, seed: int, device: torch.device | str
) -> Search:
    """Return a search that has made no runs yet. It refuses a method that does not suit."""
    return Search(
        objective.space,
        method,
        objective.observations,
        constraints=objective.constraints,
        workers=workers_of(objective.model),
        seed=seed,
        device=device,
    )


def _check_failures(reasons: list[str], max_failed_share: float, planned_runs: int) -> None:
    """Stop the study if too many runs have failed. A run that succeeded has an empty reason."""
    failures = [reason for reason in reasons if reason]
    can_judge = len(reasons) >= min(_MIN_RUNS_TO_JUDGE, planned_runs)
    if can_judge and len(failures) > max_failed_share * len(reasons):
        raise RunError(
            f"{len(failures)} of {len(reasons)} runs failed, more than max_failed_share="
            f"{max_failed_share:g}. The first failed because {failures[0]}."
        )


def _search_job(objective: Objective, search: Search, budget: Budget) -> Job:
    """Return the search as a job for the driver.

    The job's state holds the state of the `search`, whether it is `done`, and for each run so far
    the reason why it failed, in `reasons`. That is empty if it succeeded.
    """
    batch_size = max(_RUNS_PER_STEP, 2 * workers_of(objective.model))

    def step(state: State) -> Step:
        search.state = state["search"]
        parameter_values = search.ask()[:batch_size]
        result = run_model(objective.model, parameter_values)
        search.tell(parameter_values, result.values)
        budget.runs += len(parameter_values)
        new_reasons = [result.failures.get(run, "") for run in range(len(parameter_values))]
        reasons = [*state["reasons"], *new_reasons]
        _check_failures(reasons, objective.max_failed_share, search.method.runs)
        all_failed = all(reasons)
        best_cost = math.nan if all_failed else search.best[1]
        diagnostics = {"best_cost": best_cost, "forward_runs": len(reasons)}
        return {"done": search.done, "search": search.state, "reasons": reasons}, diagnostics

    observations = objective.observations
    identity = search.identity | {
        "set of observations": observations and array_digest(*observations.identity()),
        "forward model": declared_model(objective.model).identity,
    }
    return Job(
        title=type(search.method).__name__,
        identity=identity,
        device=search.device,
        start=lambda: step({"search": search.state, "reasons": []}),
        step=step,
        progress=lambda state: 1.0 if state["done"] else len(state["reasons"]) / search.method.runs,
    )


def _implausible_in_best_run(objective: Objective, search: Search) -> Implausible:
    """Check the values that a calibration has found. An emulation only explores its ranges."""
    trials = search.trials
    best_values = search.space.values(trials.units[trials.best][None])
    call = objective.declared_model.underlying_call(best_values)
    if call is None or isinstance(search.method, Emulation):
        return Implausible()
    return implausible_in_run(*call)


def _run_study(
    conclude: Callable[[Objective, Search, int], Findings],
    objective: Objective,
    method: SearchMethod,
    *,
    seed: int = 0,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    max_minutes: float | None = None,
    max_forward_runs: int | None = None,
    device: torch.device | str = "auto",
    settings: Mapping[str, Any] | None = None,
) -> Study:
    """Run the search, call `conclude(objective, search, seed)`, and write the result."""
    search = new_search(objective, method, seed, device)
    budget = Budget(max_minutes, max_forward_runs)
    job = _search_job(objective, search, budget)
    with (
        claim_folder(output, OUTPUTS["calibrate"], overwrite=overwrite, resume=resume) as folder,
        workspaces(folder, [objective.model]),
    ):
        run = drive(job, folder, show_progress=progress, over_budget=budget.is_spent)
        steps_end_time = time.monotonic()
        state = run["state"]
        search.state = state["search"]
        reasons = state["reasons"]
        failures = [
            {"run": index, "reason": reason} for index, reason in enumerate(reasons) if reason
        ]
        if len(failures) == len(reasons):
            raise RunError(f"Every run so far has failed; the first because {reasons[0]}.")

        findings = conclude(objective, search, seed)
        dataset = evaluations_dataset(
            objective, search, np.array(reasons, dtype=object), findings.variables
        )
        tally = {"runs": len(reasons), "failed": len(failures), "failures": failures}
        seconds = run["seconds"] + time.monotonic() - steps_end_time
        implausible = _implausible_in_best_run(objective, search)
        result_warnings = [*findings.warnings, *implausible.warnings()]
        summary = run_summary(job, state, tally, seconds, result_warnings, settings)
        warnings_to_issue = summary["warnings"]  # Those about the input were issued on reading it.
        summary = with_input_warnings(summary, objective.input_warnings)
        verdict = [*findings.verdict, *input_verdict(objective.input_warnings, implausible)]
        best_parameters, _ = search.best
        summary |= {
            "scores": findings.scores,
            "best": best_parameters,
            "verdict": [sentence for _, sentence in verdict],
            "grades": [grade for grade, _ in verdict],
        }
        if folder:
            from geoinv.report.study import render_study

            render_page = partial(render_study, dataset, summary, verdict, objective)
            write_finished(folder / "evaluations.nc", dataset, render_page, summary)
    for message in warnings_to_issue:
        warnings.warn(message, GeoinvWarning, stacklevel=3)
    return Study(dataset, summary, findings.emulator)


def calibrate(objective: Objective, method: SearchMethod, **options: Any) -> Study:
    """Search for the parameters with the least cost.

    The `options` are `device`, and those of `invert` other than `snapshots`. With `output`, the
    folder gets `evaluations.nc`, `summary.json` and `report.html`.
    """
    return _run_study(calibration_findings, objective, method, **options)


def emulate(objective: Objective, method: Emulation | None = None, **options: Any) -> Study:
    """Run a design, fit an emulator, check it, and find which parameters matter.

    The `options` and the files are those of `calibrate`.
    """
    if not isinstance(method, Emulation | None):
        raise InputError("The method of emulate must be a geoinv.Emulation.")
    return _run_study(emulation_findings, objective, method or Emulation(), **options)
