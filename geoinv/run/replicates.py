"""Predictions of the rows held out, and the data as the members would give them."""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.scores import weighted_mean
from geoinv.core import random
from geoinv.core.exceptions import RunError
from geoinv.data.error_sizes import Sizes, with_sizes
from geoinv.data.observations import Observations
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


def on_every_row(whole: DeclaredProblem, fitted: np.ndarray, outcome: Outcome) -> Outcome:
    """A member that fails at the rows held out is left out, with a warning."""
    if fitted.all():
        return outcome
    model, notes = with_parameters(on_rows(whole, ~fitted)).forward, list(outcome.warnings)

    def completed(ensemble: Ensemble) -> tuple[Ensemble, torch.Tensor]:
        own = ensemble.predicted
        held = run_model(model, ensemble.fields)
        predicted, mask = (
            own.new_empty(len(own), len(fitted)),
            torch.tensor(fitted, device=own.device),
        )
        predicted[:, mask], predicted[:, ~mask] = own, held.values.to(own)
        if held.failures:
            first = next(iter(held.failures.values()))
            cause = f"failed at the rows held out, the first because {first}"
            if len(held.failures) == len(own):
                raise RunError(f"Every member {cause}.")
            notes.append(f"{len(held.failures)} of {len(own)} members {cause}. They are left out.")
        ran = ~held.values[:, 0].isnan()
        return Ensemble(ensemble.fields[ran], predicted[ran]), ran

    (prior, _), (posterior, ran) = completed(outcome.prior), completed(outcome.posterior)
    variables = {
        name: (axes, values[ran.to(values.device)] if axes[:1] == ("member",) else values)
        for name, (axes, values) in outcome.variables.items()
    }
    weights = None if outcome.weights is None else outcome.weights[ran.to(outcome.weights.device)]
    return replace(
        outcome,
        prior=prior,
        posterior=posterior,
        weights=weights,
        warnings=notes,
        variables=variables,
    )


def with_whole_errors(
    whole: DeclaredProblem, fitted: np.ndarray, outcome: Outcome, estimate: State | None
) -> Observations:
    """The errors of held-out rows follow their predictions, and owe nothing to their readings."""
    data, predicted = whole.observations, outcome.posterior.predicted
    if estimate:
        weights = torch.ones_like(predicted[:, 0]) if outcome.weights is None else outcome.weights
        mean = weighted_mean(predicted, weights / weights.sum()).cpu().numpy()
        mean[fitted] = estimate["curves"].cpu().numpy()
        data = with_sizes(data, Sizes(**estimate["sizes"]), mean)
    return data.with_tails(whole.errors.degrees_of_freedom)


def with_true_predictions(
    dataset: xr.Dataset, whole: DeclaredProblem, fitted: np.ndarray
) -> xr.Dataset:
    """What a known truth gives at every row, if any is held out."""
    if fitted.all() or (truth := true_field(whole)) is None:
        return dataset
    truth = truth.to(torch.from_numpy(dataset["true_field"].to_numpy()).dtype)
    values = run_model(whole.forward, truth).values[0].detach().cpu().numpy()
    return dataset.assign(true_predicted=("observation", values))


def with_replicates(
    dataset: xr.Dataset, data: Observations, fitted: np.ndarray, seed: int
) -> xr.Dataset:
    cpu, predicted = torch.device("cpu"), dataset["predicted"]
    keys = random.derive(random.member_keys(seed, len(predicted), cpu), "replicated")
    errors = data.error_model(cpu).draw(keys).numpy()
    return dataset.assign(fitted=("observation", fitted), replicated=predicted + errors)
