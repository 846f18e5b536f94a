"""An inversion from start to report."""

import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.analysis.assessment import score_posterior, verdict
from geoinv.analysis.forecasts import forecast_summary, forecast_verdict
from geoinv.analysis.groups import group_summary, group_verdict
from geoinv.analysis.held_out import error_scores, held_out_scores
from geoinv.analysis.prediction import common_unit
from geoinv.analysis.prior_check import beyond_the_prior
from geoinv.analysis.stored import distinct_members
from geoinv.core.exceptions import GeoinvWarning, InputError, RunError, whole_number
from geoinv.data.balance import balanced, balancing_factors
from geoinv.data.error_sizes import Errors, Sizes
from geoinv.data.hold_out import fitted_rows
from geoinv.io.results.netcdf import forecast_labels
from geoinv.roles.forecasts import CANDIDATES, listed_forecasts
from geoinv.roles.method import Method, check_likelihood, declared_method
from geoinv.roles.problem import DeclaredProblem, Evaluator, Problem, State
from geoinv.roles.rows import on_rows
from geoinv.roles.states import restored
from geoinv.run.driver import Budget, Job, Step, drive
from geoinv.run.earlier import as_it_began
from geoinv.run.ensembles import digest
from geoinv.run.errors import ErrorsInUse
from geoinv.run.folder import claim, workspaces
from geoinv.run.memory import check_memory
from geoinv.run.posterior import Posterior, check_problem, check_unknowns, posterior_dataset
from geoinv.run.replicates import (
    on_every_row,
    with_replicates,
    with_true_predictions,
    with_whole_errors,
)
from geoinv.run.snapshots import snapshot, snapshots_passed
from geoinv.run.summary import run_summary, write_finished


def _balanced(given: Problem) -> tuple[DeclaredProblem, np.ndarray, dict[str, float]]:
    """Also the rows that are fitted, and the factor on each group's std."""
    problem, data = given.declared, given.observations
    fitted = fitted_rows(data, problem.hold_out)
    if factors := balancing_factors(data, fitted, problem.errors.balance):
        errors = replace(problem.errors, balance=None)
        problem = replace(problem, observations=balanced(data, fitted, factors), errors=errors)
    return problem, fitted, factors


def check_inversion(
    problem: Problem,
    method: Method,
    max_minutes: float | None = None,
    max_forward_runs: int | None = None,
    snapshots: int = 0,
) -> DeclaredProblem:
    """Returns the problem as the method solves it, without the rows held out."""
    whole_number("snapshots", snapshots, 0)
    Budget(max_minutes, max_forward_runs)
    problem, method = on_rows(*_balanced(problem)[:2]), declared_method(method)
    check_likelihood(method, problem)
    check_memory(problem, method)
    if not problem.prior.constant or problem.forward.uncertain:
        method.check(problem)
    check_problem(problem)
    problem = method.recast(problem).declared
    Evaluator(problem)
    return problem


def _job(
    evaluator: Evaluator, errors: ErrorsInUse, method: Method, seed: int, snapshots: int
) -> Job:
    """The method's steps. The state also has the tally of runs, the snapshots and the errors."""
    problem = evaluator.given
    observed, options = problem.observations, problem.errors

    def wrap(state: Any, diagnostics: dict[str, float], earlier: State, before: float) -> Step:
        runs, done = {"forward_runs": evaluator.tally["runs"]}, method.progress(state)
        curve = earlier["snapshots"]
        if done < 1 and snapshots_passed(snapshots, done) > snapshots_passed(snapshots, before):
            with suppress(RunError):  # A method may have no result yet.
                curve = [*curve, runs | snapshot(evaluator.given, method, state)]
        own = {"method": state, "tally": evaluator.tally, "snapshots": curve}
        return earlier | own, diagnostics | runs

    def start() -> Step:
        errors.use(fitted := errors.fit(seed))
        state, diagnostics = method.start(evaluator, seed)
        if not isinstance(state, method.state_type):
            raise InputError(
                f"{method.class_name} could not resume from its state. Give it "
                f"state_type = {type(state).__name__}."
            )
        if doubt := beyond_the_prior(method.prior_predicted(state), evaluator.given.observations):
            warnings.warn(doubt, GeoinvWarning, stacklevel=4)
        return wrap(
            state, diagnostics, {"snapshots": []} | ({"errors": fitted} if fitted else {}), 0.0
        )

    def step(state: State) -> Step:
        evaluator.tally = {**state["tally"], "failures": list(state["tally"]["failures"])}
        errors.use(state.get("errors"))
        before = method.progress(state["method"])
        return wrap(*method.step(evaluator, state["method"]), state, before)

    model = {key: value for key, value in asdict(options).items() if key != "balance"}
    identity = {
        "method": method.class_name,
        "prior": problem.prior.class_name,
        "forward model": problem.forward.identity,
        "seed": seed,
        "set of observations": digest(*observed.identity()),
        **({} if options == Errors() else {"error model": model}),
        **method.settings(),
    }
    return Job(
        method.class_name,
        identity,
        evaluator.problem.device,
        start=start,
        step=step,
        progress=lambda state: method.progress(state["method"]),
        restore=lambda state: state | {"method": restored(method.state_type, state["method"])},
    )


def invert(
    problem: Problem,
    method: Method,
    *,
    seed: int = 0,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    max_minutes: float | None = None,
    max_forward_runs: int | None = None,
    snapshots: int = 0,
    settings: Mapping[str, Any] | None = None,
) -> Posterior:
    """Condition the prior on the observations.

    Args:
        output: a folder for checkpoints, `posterior.nc`, `summary.json` and `report.html`.
        resume: continue from the folder's checkpoint, if it has one.
        max_minutes, max_forward_runs: stop after the step that uses up this call's budget, and
            give the result so far, marked unfinished.
        snapshots: how often to score the result so far, for `summary["snapshots"]`.
        settings: plain values to list in the report; by default the method's.
    """
    method, (whole, fitted, factors) = declared_method(method), _balanced(problem)
    check_unknowns(problem)
    problem = check_inversion(problem, method, max_minutes, max_forward_runs, snapshots)
    evaluator = Evaluator(problem)
    errors = ErrorsInUse(evaluator, method)
    whole = problem if fitted.all() else method.recast(whole).declared
    job = _job(evaluator, errors, method, whole_number("seed", seed, 0), snapshots)
    budget = Budget(max_minutes, max_forward_runs)

    def over_budget() -> bool:
        budget.runs = evaluator.runs_here
        return budget.spent()

    models = [problem.forward, *problem.forecasts.values(), problem.proxy]
    with (
        claim(output, overwrite=overwrite, resume=resume) as folder,
        workspaces(folder, models),
        as_it_began(job) as job,
    ):
        run = drive(job, folder, show_progress=progress, over_budget=over_budget)
        stepped, state = time.monotonic(), run["state"]
        tally = evaluator.tally = state["tally"]
        errors.use(state.get("errors"))
        outcome = method.result(evaluator, state["method"])
        doubt = beyond_the_prior(outcome.prior.predicted, evaluator.given.observations)
        outcome = on_every_row(whole, fitted, outcome)
        sizes = Sizes(**state["errors"]["sizes"]) if problem.errors.estimate else None
        data = with_whole_errors(whole, fitted, outcome, state["errors"] if sizes else None)
        plain = replace(whole, observations=data, errors=Errors(), hold_out=None)
        dataset, notes = posterior_dataset(plain, outcome, seed)
        dataset = with_replicates(dataset, data, fitted, seed)
        dataset = with_true_predictions(dataset, whole, fitted)
        dataset = dataset.assign_coords(forecast_labels(whole.forecasts))
        scored = data.take(fitted).error_model(problem.device)
        scores = score_posterior(
            dataset.isel(observation=fitted),
            [n for n in problem.forecasts if n != CANDIDATES],
            scored,
        )
        scores |= held_out_scores(dataset, data) | outcome.scores
        scores |= error_scores(dataset, problem.observations, sizes) if sizes else {}
        scores["distinct_members"] = distinct_members(dataset)
        seconds = run["seconds"] + time.monotonic() - stepped
        summary = run_summary(job, state, tally, seconds, [*outcome.warnings, *notes], settings)
        notes = summary["warnings"]
        groups = list(group_summary(dataset, data, factors))
        forecasts = list(forecast_summary(dataset, listed_forecasts(whole.forecasts)))
        graded = [
            *verdict(scores, common_unit(data)),
            *group_verdict(groups),
            *forecast_verdict(forecasts, whole.site.start),
        ]
        summary |= {
            "scores": scores,
            "verdict": [sentence for _, sentence in graded],
            "grades": [grade for grade, _ in graded],
            "groups": groups,
            "forecasts": forecasts,
            "warnings": [doubt, *notes] if doubt else notes,
            "history": run["history"],
            "snapshots": state["snapshots"],
        }
        summary |= {"errors": sizes._asdict()} if sizes else {}
        if folder:
            from geoinv.report.page import render_report

            page = partial(render_report, dataset, summary, method)
            write_finished(folder / "posterior.nc", dataset, page, summary)
    for note in notes:
        warnings.warn(note, GeoinvWarning, stacklevel=2)
    return Posterior(dataset, summary)
