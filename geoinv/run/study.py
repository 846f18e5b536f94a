"""A calibration or an emulation, from start to report."""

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

from geoinv.calibration.emulation import Emulation
from geoinv.calibration.search import Search
from geoinv.calibration.trials import SearchMethod
from geoinv.core.exceptions import GeoinvWarning, InputError, RunError
from geoinv.report.notebook import verdict_html
from geoinv.roles.model import declared_model
from geoinv.roles.objective import Objective
from geoinv.roles.problem import State, run_model, workers_of
from geoinv.run.driver import Budget, Job, Step, drive
from geoinv.run.ensembles import digest
from geoinv.run.evaluations import Findings, calibration_findings, emulation_findings, evaluations
from geoinv.run.folder import claim, workspaces
from geoinv.run.summary import run_summary, write_finished

_RUNS_PER_STEP, _ENOUGH_TO_JUDGE = 16, 20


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
        return self.summary["scores"]

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)


def new_search(
    objective: Objective, method: SearchMethod, seed: int, device: torch.device | str
) -> Search:
    return Search(
        objective.space,
        method,
        objective.observations,
        constraints=objective.constraints,
        workers=workers_of(objective.model),
        seed=seed,
        device=device,
    )


def _job(objective: Objective, search: Search, budget: Budget) -> Job:
    size, data = max(_RUNS_PER_STEP, 2 * workers_of(objective.model)), objective.observations

    def step(state: State) -> Step:
        search.state = state["search"]
        values = search.ask()[:size]
        result = run_model(objective.model, values)
        search.tell(values, result.values)
        budget.runs += len(values)
        reasons = [*state["reasons"], *(result.failures.get(k, "") for k in range(len(values)))]
        failed = [reason for reason in reasons if reason]
        if len(failed) > objective.max_failed_share * len(reasons) and len(reasons) >= min(
            _ENOUGH_TO_JUDGE, search.method.runs
        ):
            raise RunError(
                f"{len(failed)} of {len(reasons)} runs failed, more than max_failed_share="
                f"{objective.max_failed_share:g}. The first failed because {failed[0]}."
            )
        best = search.best[1] if len(failed) < len(reasons) else math.nan
        figures = {"best_cost": best, "forward_runs": len(reasons)}
        return {"done": search.done, "search": search.state, "reasons": reasons}, figures

    identity = search.identity | {
        "set of observations": data and digest(*data.identity()),
        "forward model": declared_model(objective.model).identity,
    }
    return Job(
        type(search.method).__name__,
        identity,
        search.device,
        start=lambda: step({"search": search.state, "reasons": []}),
        step=step,
        progress=lambda state: 1.0 if state["done"] else len(state["reasons"]) / search.method.runs,
    )


def _study(
    findings: Callable[[Objective, Search, int], Findings],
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
    search, budget = (
        new_search(objective, method, seed, device),
        Budget(max_minutes, max_forward_runs),
    )
    job = _job(objective, search, budget)
    with (
        claim(output, overwrite=overwrite, resume=resume) as folder,
        workspaces(folder, [objective.model]),
    ):
        run = drive(job, folder, show_progress=progress, over_budget=budget.spent)
        stepped, search.state, reasons = (
            time.monotonic(),
            run["state"]["search"],
            run["state"]["reasons"],
        )
        failures = [{"run": run, "reason": reason} for run, reason in enumerate(reasons) if reason]
        if len(failures) == len(reasons):
            raise RunError(f"Every run so far has failed; the first because {reasons[0]}.")
        found = findings(objective, search, seed)
        dataset = evaluations(objective, search, np.array(reasons, dtype=object), found.variables)
        tally = {"runs": len(reasons), "failed": len(failures), "failures": failures}
        seconds = run["seconds"] + time.monotonic() - stepped
        summary = run_summary(job, run["state"], tally, seconds, found.warnings, settings) | {
            "scores": found.scores,
            "best": search.best[0],
            "verdict": [sentence for _, sentence in found.verdict],
        }
        if folder:
            from geoinv.report.study import render_study

            page = partial(render_study, dataset, summary, found.verdict, objective)
            write_finished(folder / "evaluations.nc", dataset, page, summary)
    for note in summary["warnings"]:
        warnings.warn(note, GeoinvWarning, stacklevel=3)
    return Study(dataset, summary, found.emulator)


def calibrate(objective: Objective, method: SearchMethod, **options: Any) -> Study:
    """Search for the least cost.

    The `options` are `device`, and those of `invert` other than `snapshots`. With `output`, the
    folder gets `evaluations.nc`, `summary.json` and `report.html`.
    """
    return _study(calibration_findings, objective, method, **options)


def emulate(objective: Objective, method: Emulation | None = None, **options: Any) -> Study:
    """Run a design, fit an emulator, check it, and find what matters. Otherwise as `calibrate`."""
    if not isinstance(method, Emulation | None):
        raise InputError("The method of emulate must be a geoinv.Emulation.")
    return _study(emulation_findings, objective, method or Emulation(), **options)
