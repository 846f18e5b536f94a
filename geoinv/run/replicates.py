"""Completing an inversion's result: predictions of the rows held out, and replicated data.

Rows of the observations may be held out to test the result, so that the method never sees them.
Here `full_problem` has every row, and the mask `is_fitted` is true for those that the method saw.
An `Outcome` is what the method returned: its prior and its posterior ensemble.

Replicated data are each member's predictions plus a random draw of the errors: the readings that
the member might have given, were it the truth (the posterior predictive distribution).
"""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.scores import weighted_mean
from geoinv.core import random
from geoinv.core.exceptions import RunError
from geoinv.data.error_sizes import Sizes, with_sizes
from geoinv.data.observations import Observations
from geoinv.roles.model import DeclaredModel
from geoinv.roles.problem import (
    DeclaredProblem,
    Ensemble,
    Outcome,
    State,
    run_model,
    with_parameters,
)
from geoinv.roles.rows import on_rows
from geoinv.run.posterior import true_field


def _complete_ensemble(
    ensemble: Ensemble, held_out_model: DeclaredModel, is_fitted: np.ndarray, warnings: list[str]
) -> tuple[Ensemble, torch.Tensor]:
    """Return the ensemble with predictions for every row, and a mask of the members it keeps.

    Members that fail at the rows held out are dropped, which adds a message to `warnings`.
    """
    fitted_predictions = ensemble.predicted
    members = len(fitted_predictions)
    held_out = run_model(held_out_model, ensemble.fields)
    fitted_mask = torch.tensor(is_fitted, device=fitted_predictions.device)
    predicted = fitted_predictions.new_empty(members, len(is_fitted))
    predicted[:, fitted_mask] = fitted_predictions
    predicted[:, ~fitted_mask] = held_out.values.to(fitted_predictions)
    if held_out.failures:
        first_reason = next(iter(held_out.failures.values()))
        cause = f"failed at the rows held out, the first because {first_reason}"
        if len(held_out.failures) == members:
            raise RunError(f"Every member {cause}.")
        warnings.append(
            f"{len(held_out.failures)} of {members} members {cause}. They are left out."
        )
    succeeded = ~held_out.values[:, 0].isnan()
    return Ensemble(ensemble.fields[succeeded], predicted[succeeded]), succeeded


def with_held_out_predictions(
    full_problem: DeclaredProblem, is_fitted: np.ndarray, outcome: Outcome
) -> Outcome:
    """Return the outcome with its members' predictions extended to the rows held out.

    A member that fails at those rows is left out, with a warning.
    """
    if is_fitted.all():
        return outcome
    held_out_model = with_parameters(on_rows(full_problem, ~is_fitted)).forward
    warnings = list(outcome.warnings)
    prior, _ = _complete_ensemble(outcome.prior, held_out_model, is_fitted, warnings)
    posterior, succeeded = _complete_ensemble(
        outcome.posterior, held_out_model, is_fitted, warnings
    )
    variables = {}
    for name, (dimensions, values) in outcome.variables.items():
        if dimensions[:1] == ("member",):
            values = values[succeeded.to(values.device)]
        variables[name] = dimensions, values
    weights = outcome.weights
    if weights is not None:
        weights = weights[succeeded.to(weights.device)]
    return replace(
        outcome,
        prior=prior,
        posterior=posterior,
        weights=weights,
        warnings=warnings,
        variables=variables,
    )


def observations_with_final_errors(
    full_problem: DeclaredProblem, is_fitted: np.ndarray, outcome: Outcome, error_fit: State | None
) -> Observations:
    """Return all the observations, with any estimated errors and any heavy tails.

    `error_fit` has the estimated `sizes` of the errors, some of which are shares of the signal, and
    the `curves` that give that signal at the fitted rows. At the rows held out the posterior mean
    gives it, so that their errors owe nothing to their readings.
    """
    observations = full_problem.observations
    if error_fit:
        predicted = outcome.posterior.predicted
        weights = torch.ones_like(predicted[:, 0]) if outcome.weights is None else outcome.weights
        curves = weighted_mean(predicted, weights / weights.sum()).cpu().numpy()
        curves[is_fitted] = error_fit["curves"].cpu().numpy()
        observations = with_sizes(observations, Sizes(**error_fit["sizes"]), curves)
    return observations.with_tails(full_problem.errors.degrees_of_freedom)


def with_true_predictions(
    dataset: xr.Dataset, full_problem: DeclaredProblem, is_fitted: np.ndarray
) -> xr.Dataset:
    """Add `true_predicted`, what a known truth gives at every row, if any row is held out."""
    if is_fitted.all():
        return dataset
    truth = true_field(full_problem)
    if truth is None:
        return dataset
    stored_dtype = torch.from_numpy(dataset["true_field"].to_numpy()).dtype
    predicted = run_model(full_problem.forward, truth.to(stored_dtype)).values[0]
    return dataset.assign(true_predicted=("observation", predicted.detach().cpu().numpy()))


def with_replicates(
    dataset: xr.Dataset, observations: Observations, is_fitted: np.ndarray, seed: int
) -> xr.Dataset:
    """Add the data `replicated(member, observation)`, and the mask `fitted(observation)`."""
    cpu = torch.device("cpu")
    predicted = dataset["predicted"]
    random_keys = random.derive(random.member_keys(seed, len(predicted), cpu), "replicated")
    errors = observations.error_model(cpu).draw(random_keys).numpy()
    return dataset.assign(fitted=("observation", is_fitted), replicated=predicted + errors)
