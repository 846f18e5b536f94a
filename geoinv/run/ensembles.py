"""`simulate` draws an ensemble of fields from a prior, and `predict` runs a forward model on one.

Both work through the members in batches. With an output folder they keep a checkpoint of the
batches that are done, so that an interrupted call can be resumed.

A "declared" prior or model is the user's object in a wrapper that gives it every optional
attribute, such as `grid` or `uncertain`.
"""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import GeoinvWarning, InputError, whole_number
from geoinv.core.protocols import Forward, Prior
from geoinv.core.site import Site
from geoinv.data.observations import Observations
from geoinv.io.atomic import delete_file
from geoinv.io.results.netcdf import (
    forecast_labels,
    forecast_variables,
    result_dataset,
    with_dimensions,
    write_result,
)
from geoinv.io.results.state import CHECKPOINT
from geoinv.priors.images import named_arrays
from geoinv.roles.forecasts import run_forecast
from geoinv.roles.model import DeclaredModel, declared_model
from geoinv.roles.parameters import parameter_shapes
from geoinv.roles.prior import Reference, declared_prior
from geoinv.roles.problem import State, run_model
from geoinv.run.driver import Job, Step, drive
from geoinv.run.folder import claim_folder, workspaces
from geoinv.run.memory import check_realisations_fit
from geoinv.run.outputs import OUTPUTS
from geoinv.run.realisations import report_realisations
from geoinv.runtime.devices import as_tensor

_MEMBERS_PER_BATCH = 64
_MAX_ENSEMBLE_VALUES = 2**31  # 8 GB in float32.


def array_digest(*arrays: Any) -> str:
    """Return the SHA-256 of the arrays' bytes, by which a checkpoint recognises its inputs."""
    sha256 = hashlib.sha256()
    for array in arrays:
        sha256.update(np.ascontiguousarray(array).data)
    return sha256.hexdigest()


def _run_in_batches(
    command: str,
    identity: State,
    members: int,
    run_batch: Callable[[slice], dict[str, Any]],
    folder: Path | None,
    progress: bool,
) -> list[dict[str, Any]]:
    """Return what `run_batch` gives for each slice of the members, with checkpoints in `folder`.

    `identity` holds values that must be the same for a checkpoint to be resumed.
    """

    def step(state: State) -> Step:
        first_member = len(state["batches"]) * _MEMBERS_PER_BATCH
        batch = run_batch(slice(first_member, first_member + _MEMBERS_PER_BATCH))
        return {"batches": [*state["batches"], batch]}, {}

    job = Job(
        title=command,
        identity={"command": command, "members": members, **identity},
        device=torch.device("cpu"),
        start=lambda: step({"batches": []}),
        step=step,
        progress=lambda state: min(1.0, len(state["batches"]) * _MEMBERS_PER_BATCH / members),
    )
    return drive(job, folder, show_progress=progress)["state"]["batches"]


def _replace_checkpoint(folder: Path, file_name: str, dataset: xr.Dataset) -> None:
    """Write the finished dataset, and delete the checkpoint, which holds the same values."""
    write_result(folder / file_name, dataset)
    delete_file(folder / CHECKPOINT)


def check_members(prior: Prior, members: int) -> None:
    """Refuse a number of members that is no positive whole number, or whose fields are too big."""
    grid = declared_prior(prior).grid
    cells = grid.size if grid else 1
    if whole_number("members", members) * cells > _MAX_ENSEMBLE_VALUES:
        raise InputError(f"{members:,} members would need over 8 GB. Simulate them in parts.")
    check_realisations_fit(members, cells)


def _as_stored_variables(samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a prior's variables on the CPU, under names for NetCDF. The first becomes `field`."""
    (_, primary), *secondary = samples.items()
    variables = {"field": primary.cpu()}
    for name, values in secondary:
        stored_name = "field_2" if name == "field" else name.replace("/", "_")
        variables[stored_name] = values.cpu()
    return variables


def simulate(
    prior: Prior,
    members: int,
    *,
    seed: int = 0,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    training_image: Any = None,
    site: Site | None = None,
) -> xr.Dataset:
    """Draw realisations from a prior, and return them as `field(member, z, y, x)`.

    Any further variables of the prior keep their names.

    Args:
        output: a folder for `realizations.nc`, and for a `report.html` that sets them beside the
            training image. The attribute `verdict` then has its findings, a line each.
        training_image: for that report, if the prior does not keep its image, as a GAN does not.
        site: the names of the facies, for that report.
    """
    declared = declared_prior(prior)
    check_members(declared, members)
    reference = declared.reference()
    if training_image is not None:
        primary_image = next(iter(named_arrays(training_image).values()))
        reference = Reference(primary_image)
    random_keys = random.member_keys(whole_number("seed", seed, 0), members, declared.device)

    def simulate_batch(batch: slice) -> dict[str, Tensor]:
        return _as_stored_variables(declared.sample_variables(random_keys[batch]))

    with claim_folder(output, OUTPUTS["simulate"], overwrite=overwrite, resume=resume) as folder:
        identity = {"seed": seed}
        batches = _run_in_batches("simulate", identity, members, simulate_batch, folder, progress)
        variables = {
            name: with_dimensions(name, torch.cat([batch[name] for batch in batches]), "member")
            for name in batches[0]
        }
        dataset = result_dataset(
            variables,
            declared.grid,
            seed=seed,
            facies=declared.facies,
            scale=declared.scale,
            **(site or Site()).attributes(declared.facies),
        )
        if folder:
            remark = f"{members:,} realisations by {declared.class_name}."
            verdict = report_realisations(folder, dataset, reference, "Realisations", remark)
            if verdict:
                dataset.attrs["verdict"] = "\n".join(verdict)
            _replace_checkpoint(folder, "realizations.nc", dataset)
        return dataset


def _checked_parameters(
    model: DeclaredModel, parameters: Mapping[str, Any], members: int
) -> dict[str, Tensor]:
    """Return the parameters in float64, refusing any that the model lacks or of the wrong shape."""
    tensors = {name: as_tensor(values).double() for name, values in parameters.items()}
    shapes = parameter_shapes(model.uncertain)
    for name, values in tensors.items():
        if name not in shapes or values.shape != (members, *shapes[name]):
            raise InputError(
                f"{name} must be uncertain in this model, with a value or a field for each member."
            )
    return tensors


def _member_variables(
    parameters: Mapping[str, Tensor], weights: Any, members: int
) -> dict[str, Any]:
    """Return the variables that hold any weights, and the parameters that are single numbers."""
    variables: dict[str, Any] = {}
    if weights is not None:
        shares = as_tensor(weights).double().cpu().numpy()
        if shares.shape != (members,) or (shares < 0).any() or not 0 < shares.sum() < np.inf:
            raise InputError(f"weights must be {members} finite numbers of 0 or more, not all 0.")
        variables["weight"] = "member", shares / shares.sum()
    if numbers := {name: values.cpu() for name, values in parameters.items() if values.ndim == 1}:
        table = torch.stack(list(numbers.values()), dim=1).detach().numpy()
        variables["parameters"] = ("member", "parameter"), table
        variables["parameter"] = "parameter", list(numbers)
    return variables


def _predict_batch(
    model: DeclaredModel,
    forecast_models: Mapping[str, DeclaredModel],
    fields: Tensor,
    parameters: dict[str, Tensor],
) -> dict[str, Any]:
    """Return the predicted `values`, the `forecasts`, and the `reasons` why members failed.

    The reason is empty for a member that ran.
    """
    predictions = run_model(model, fields, parameters)
    forecasts = {
        name: run_forecast(forecast_model, fields, parameters)
        for name, forecast_model in forecast_models.items()
    }
    failures: dict[int, str] = {}
    for _, forecast_failures in forecasts.values():
        failures.update(forecast_failures)
    failures.update(predictions.failures)  # The main model's reason wins.
    return {
        "values": predictions.values.cpu(),
        "reasons": [failures.get(member, "") for member in range(len(predictions.values))],
        "forecasts": {name: values for name, (values, _) in forecasts.items()},
    }


def _predictions_dataset(
    batches: list[dict[str, Any]],
    failure_reasons: list[str],
    forecast_models: Mapping[str, DeclaredModel],
    observations: Observations | None,
) -> xr.Dataset:
    """Join the results of `_predict_batch` into the dataset that `predict` returns."""
    predicted = torch.cat([batch["values"] for batch in batches])
    dimensions, array = with_dimensions("predicted", predicted, "member")
    variables: dict[str, Any] = {
        "predicted": (("member", "observation") if array.ndim == 2 else dimensions, array),
        "failure": ("member", np.array(failure_reasons, dtype=object)),
    }
    for name, model in forecast_models.items():
        forecast = torch.cat([batch["forecasts"][name] for batch in batches])
        variables |= forecast_variables(name, forecast, model.axes, "member")
    dataset = result_dataset(variables, None, observations)
    return dataset.assign_coords(forecast_labels(forecast_models))


def predict(
    forward: Forward,
    fields: Any,
    observations: Observations | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    weights: Any = None,
    forecasts: Mapping[str, Forward] | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Run a model on fields `(member, z, y, x)`, and return `predicted(member, observation)`.

    A failed member is NaN, with its reason in `failure(member)`.

    Args:
        observations: only label the result.
        parameters: each member's value of any uncertain parameter, by name. The others take their
            medians. Those that are numbers are stored as `parameters(member, parameter)`.
        weights: `(member,)`, such as a posterior's, to store as `weight`.
        forecasts: further models to run, whose results are stored under their names.
        output: a folder for checkpoints and `predictions.nc`.
    """
    model = declared_model(forward)
    fields = as_tensor(fields)
    forecast_models = {
        name: declared_model(forecast) for name, forecast in (forecasts or {}).items()
    }
    all_models = [model, *forecast_models.values()]
    for model_to_check in all_models:
        model_to_check.check_fields(fields)
    parameter_values = _checked_parameters(model, parameters or {}, len(fields))
    member_variables = _member_variables(parameter_values, weights, len(fields))

    def run_batch(batch: slice) -> dict[str, Any]:
        batch_parameters = {name: values[batch] for name, values in parameter_values.items()}
        return _predict_batch(model, forecast_models, fields[batch], batch_parameters)

    with (
        claim_folder(output, OUTPUTS["forward"], overwrite=overwrite, resume=resume) as folder,
        workspaces(folder, all_models),
    ):
        inputs = (fields, *parameter_values.values())
        identity = {"fields": array_digest(*(tensor.cpu().numpy() for tensor in inputs))}
        if forecast_models:
            identity["forecasts"] = " ".join(forecast_models)
        batches = _run_in_batches("forward", identity, len(fields), run_batch, folder, progress)
        reasons = [reason for batch in batches for reason in batch["reasons"]]
        failures = [reason for reason in reasons if reason]
        if failures:
            message = (
                f"{len(failures)} member(s) failed, of {len(reasons)}; the variable 'failure' says "
                f"why. The first failed because {failures[0]}."
            )
            warnings.warn(message, GeoinvWarning, stacklevel=2)
        dataset = _predictions_dataset(batches, reasons, forecast_models, observations)
        dataset = dataset.assign(member_variables)
        if folder:
            _replace_checkpoint(folder, "predictions.nc", dataset)
        return dataset
