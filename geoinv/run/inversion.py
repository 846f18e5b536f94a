"""An inversion from start to report: `invert`, and the checks that come before it.

The steps are:

1. Balance the errors of the groups of observations, if asked, and set aside any rows to hold out.
2. Run the method on the remaining, "fitted", rows. It goes step by step, with checkpoints.
3. Predict the rows that were held out, run the forecasts, and gather all in one dataset.
4. Score the result, and write it with its report.

So there are two problems here: `problem` has only the fitted rows, and `full_problem` has all of
them. A `DeclaredProblem` is a problem whose prior and models are wrapped, so that each has every
optional attribute. An `Evaluator` runs the forward model for the method and keeps a `tally` of the
runs and their failures.
"""

import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.assessment import score_posterior, verdict
from geoinv.analysis.failures import failure_verdict
from geoinv.analysis.forecasts import forecast_summary, forecast_verdict
from geoinv.analysis.groups import group_summary, group_verdict, series_verdict
from geoinv.analysis.held_out import error_scores, held_out_scores
from geoinv.analysis.plausibility import Implausible, implausible_in_posterior
from geoinv.analysis.prediction import common_unit
from geoinv.analysis.prior_check import beyond_the_prior
from geoinv.analysis.stored import distinct_members
from geoinv.core.exceptions import GeoinvWarning, InputError, RunError, whole_number
from geoinv.data.balance import balanced, balancing_factors
from geoinv.data.error_sizes import Errors, Sizes
from geoinv.data.hold_out import fitted_rows
from geoinv.data.observations import Observations
from geoinv.io.results.netcdf import forecast_labels
from geoinv.roles.forecasts import CANDIDATES, listed_forecasts
from geoinv.roles.method import Method, check_likelihood, declared_method
from geoinv.roles.problem import DeclaredProblem, Evaluator, Outcome, Problem, State
from geoinv.roles.rows import on_rows
from geoinv.roles.states import restored
from geoinv.run.driver import Budget, Job, Step, drive
from geoinv.run.earlier import warning_of_storage, with_original_priors
from geoinv.run.ensembles import array_digest
from geoinv.run.errors import ErrorsInUse
from geoinv.run.folder import claim_folder, workspaces
from geoinv.run.losses import lost_members
from geoinv.run.memory import check_memory
from geoinv.run.outputs import OUTPUTS
from geoinv.run.posterior import Posterior, check_problem, check_unknowns, posterior_dataset
from geoinv.run.replicates import (
    observations_with_final_errors,
    with_held_out_predictions,
    with_replicates,
    with_true_predictions,
)
from geoinv.run.snapshots import snapshot_scores, snapshots_due
from geoinv.run.summary import input_verdict, run_summary, with_input_warnings, write_finished


def _balance_errors(problem: Problem) -> tuple[DeclaredProblem, np.ndarray, dict[str, float]]:
    """Widen the errors of large groups of observations, if `errors.balance` asks for it.

    Returns:
        The problem with those errors, a mask that is true for the rows to fit, and the factor on
        each group's std by its name. There are no factors without balancing.
    """
    declared = problem.declared
    observations = problem.observations
    is_fitted = fitted_rows(observations, declared.hold_out)
    std_factors = balancing_factors(observations, is_fitted, declared.errors.balance)
    if std_factors:
        declared = replace(
            declared,
            observations=balanced(observations, is_fitted, std_factors),
            errors=replace(declared.errors, balance=None),
        )
    return declared, is_fitted, std_factors


def check_inversion(
    problem: Problem,
    method: Method,
    max_minutes: float | None = None,
    max_forward_runs: int | None = None,
    snapshots: int = 0,
) -> DeclaredProblem:
    """Refuse an inversion that cannot run, before any work is done.

    Returns the problem as the method solves it: balanced, and without the rows held out.
    """
    whole_number("snapshots", snapshots, 0)
    Budget(max_minutes, max_forward_runs)  # Made only for its checks, as is the evaluator below.
    full_problem, is_fitted, _ = _balance_errors(problem)
    problem = on_rows(full_problem, is_fitted)
    method = declared_method(method)
    check_likelihood(method, problem)
    check_memory(problem, method)
    has_unknowns = not problem.prior.constant or problem.forward.uncertain
    if has_unknowns:
        method.check(problem)
    check_problem(problem)
    problem = method.recast(problem).declared
    Evaluator(problem)
    return problem


def _checkpoint_identity(problem: DeclaredProblem, method: Method, seed: int) -> State:
    """Return the values that must be unchanged for a checkpoint of this inversion to be resumed."""
    identity: State = {
        "method": method.class_name,
        "prior": problem.prior.class_name,
        "forward model": problem.forward.identity,
        "seed": seed,
        "set of observations": array_digest(*problem.observations.identity()),
    }
    if problem.errors != Errors():
        error_options = asdict(problem.errors)
        del error_options["balance"]  # It has already changed the observations' std.
        identity["error model"] = error_options
    identity.update(method.settings())
    return identity


def _inversion_job(
    evaluator: Evaluator, errors: ErrorsInUse, method: Method, seed: int, snapshot_count: int
) -> Job:
    """Return the method's steps as a job for the driver.

    The job's state holds the state of the `method`, the `tally` of forward runs, the `snapshots`
    of the scores so far, and any fitted `errors`.
    """

    def finish_step(
        state: State, method_state: Any, diagnostics: dict[str, float], progress_before: float
    ) -> Step:
        """Return the job's next state and diagnostics, taking a snapshot if one is due."""
        run_count = {"forward_runs": evaluator.tally["runs"]}
        progress = method.progress(method_state)
        snapshots = state["snapshots"]
        due_before = snapshots_due(snapshot_count, progress_before)
        if progress < 1 and snapshots_due(snapshot_count, progress) > due_before:
            with suppress(RunError):  # A method may have no result yet.
                scores = snapshot_scores(evaluator.given, method, method_state)
                snapshots = [*snapshots, run_count | scores]
        changes = {"method": method_state, "tally": evaluator.tally, "snapshots": snapshots}
        return state | changes, diagnostics | run_count

    def start() -> Step:
        error_fit = errors.fit(seed)
        errors.apply(error_fit)
        method_state, diagnostics = method.start(evaluator, seed)
        if not isinstance(method_state, method.state_type):
            raise InputError(
                f"{method.class_name} could not resume from its state. Give it "
                f"state_type = {type(method_state).__name__}."
            )
        prior_predicted = method.prior_predicted(method_state)
        prior_warning = beyond_the_prior(prior_predicted, evaluator.given.observations)
        if prior_warning:
            warnings.warn(prior_warning, GeoinvWarning, stacklevel=4)
        state: State = {"snapshots": []}
        if error_fit:
            state["errors"] = error_fit
        return finish_step(state, method_state, diagnostics, progress_before=0.0)

    def step(state: State) -> Step:
        # The tally is copied, so that a step that raises leaves the state unchanged.
        evaluator.tally = {**state["tally"], "failures": list(state["tally"]["failures"])}
        errors.apply(state.get("errors"))
        progress_before = method.progress(state["method"])
        method_state, diagnostics = method.step(evaluator, state["method"])
        return finish_step(state, method_state, diagnostics, progress_before)

    return Job(
        title=method.class_name,
        identity=_checkpoint_identity(evaluator.given, method, seed),
        device=evaluator.problem.device,
        start=start,
        step=step,
        progress=lambda state: method.progress(state["method"]),
        restore=lambda state: state | {"method": restored(method.state_type, state["method"])},
    )


def _result_dataset(
    full_problem: DeclaredProblem,
    observations: Observations,
    is_fitted: np.ndarray,
    outcome: Outcome,
    seed: int,
) -> tuple[xr.Dataset, list[str]]:
    """Run the forecasts, and return what `posterior.nc` holds and warnings of any that failed.

    `observations` are all the rows with their final errors, and `outcome` predicts all of them.
    """
    final_problem = replace(full_problem, observations=observations, errors=Errors(), hold_out=None)
    dataset, forecast_warnings = posterior_dataset(final_problem, outcome, seed)
    dataset = with_replicates(dataset, observations, is_fitted, seed)
    dataset = with_true_predictions(dataset, full_problem, is_fitted)
    return dataset.assign_coords(forecast_labels(full_problem.forecasts)), forecast_warnings


def _scores(
    dataset: xr.Dataset,
    problem: DeclaredProblem,
    observations: Observations,
    is_fitted: np.ndarray,
    method_scores: dict[str, float],
    error_sizes: Sizes | None,
) -> dict[str, float]:
    """Return the scores of the fitted rows, of those held out, and of any estimated errors."""
    error_model = observations.take(is_fitted).error_model(problem.device)
    # The candidates are places where one might measure next, and no forecast to be scored.
    forecast_names = [name for name in problem.forecasts if name != CANDIDATES]
    scores = score_posterior(dataset.isel(observation=is_fitted), forecast_names, error_model)
    scores |= held_out_scores(dataset, observations) | method_scores
    if error_sizes:
        scores |= error_scores(dataset, problem.observations, error_sizes)
    # The members of one family share what the data see, however they differ further away.
    scores["distinct_members"] = min(distinct_members(dataset), scores.get("families", np.inf))
    return scores


def _assessment(
    dataset: xr.Dataset,
    full_problem: DeclaredProblem,
    observations: Observations,
    scores: dict[str, float],
    std_factors: dict[str, float],
    implausible: Implausible,
) -> dict[str, Any]:
    """Return the summary's entries that judge the result, in numbers and in graded sentences."""
    groups = list(group_summary(dataset, observations, std_factors))
    forecasts = list(forecast_summary(dataset, listed_forecasts(full_problem.forecasts)))
    findings = [
        *verdict(scores, common_unit(observations)),
        *group_verdict(groups),
        *failure_verdict(dataset),
        *series_verdict(dataset, observations, groups),
        *input_verdict(full_problem.input_warnings, implausible),
        *forecast_verdict(forecasts, full_problem.site.start),
    ]
    return {
        "scores": scores,
        "verdict": [sentence for _, sentence in findings],
        "grades": [grade for grade, _ in findings],
        "groups": groups,
        "forecasts": forecasts,
    }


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
    method = declared_method(method)
    full_problem, is_fitted, std_factors = _balance_errors(problem)
    check_unknowns(problem)
    problem = check_inversion(problem, method, max_minutes, max_forward_runs, snapshots)
    evaluator = Evaluator(problem)
    errors = ErrorsInUse(evaluator, method)
    full_problem = problem if is_fitted.all() else method.recast(full_problem).declared
    job = _inversion_job(evaluator, errors, method, whole_number("seed", seed, 0), snapshots)
    budget = Budget(max_minutes, max_forward_runs)

    def over_budget() -> bool:
        budget.runs = evaluator.runs_here
        return budget.is_spent()

    models = [problem.forward, *problem.forecasts.values(), problem.proxy]
    with (
        claim_folder(output, OUTPUTS["invert"], overwrite=overwrite, resume=resume) as folder,
        workspaces(folder, models),
        # An earlier release's checkpoint gets that release's priors.
        with_original_priors(warning_of_storage(job, problem.forward)) as job,
    ):
        run = drive(job, folder, show_progress=progress, over_budget=over_budget)
        steps_end_time = time.monotonic()
        state = run["state"]
        # A run that was resumed after its last step has not yet set up the evaluator.
        tally = evaluator.tally = state["tally"]
        errors.apply(state.get("errors"))
        outcome = method.result(evaluator, state["method"])
        prior_warning = beyond_the_prior(outcome.prior.predicted, evaluator.given.observations)

        completed = with_held_out_predictions(full_problem, is_fitted, outcome)
        lost = lost_members(tally, run["history"][0]["forward_runs"], outcome, completed)
        outcome = completed
        error_fit = state["errors"] if problem.errors.estimate else None
        error_sizes = Sizes(**error_fit["sizes"]) if error_fit else None
        observations = observations_with_final_errors(full_problem, is_fitted, outcome, error_fit)
        dataset, forecast_warnings = _result_dataset(
            full_problem, observations, is_fitted, outcome, seed
        )
        dataset.attrs |= lost
        scores = _scores(dataset, problem, observations, is_fitted, outcome.scores, error_sizes)

        seconds = run["seconds"] + time.monotonic() - steps_end_time
        implausible = implausible_in_posterior(dataset, problem.forward, problem.device)
        result_warnings = [*outcome.warnings, *implausible.warnings(), *forecast_warnings]
        summary = run_summary(job, state, tally, seconds, result_warnings, settings)
        # The warnings about the input and the prior go into the summary, but were issued before.
        warnings_to_issue = summary["warnings"]
        if prior_warning:
            summary["warnings"] = [prior_warning, *warnings_to_issue]
        summary = with_input_warnings(summary, problem.input_warnings)
        summary |= _assessment(
            dataset, full_problem, observations, scores, std_factors, implausible
        )
        summary |= {"history": run["history"], "snapshots": state["snapshots"]}
        if error_sizes:
            summary["errors"] = error_sizes._asdict()
        if folder:
            from geoinv.report.page import render_report

            render_page = partial(render_report, dataset, summary, method)
            write_finished(folder / "posterior.nc", dataset, render_page, summary)
    for message in warnings_to_issue:
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return Posterior(dataset, summary)
