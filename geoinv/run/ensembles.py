"""Simulating an ensemble from a prior, and running a forward model on one."""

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
from geoinv.io.results.netcdf import forecast_labels, labelled, result_dataset, write_result
from geoinv.io.results.state import CHECKPOINT
from geoinv.priors.images import named_arrays
from geoinv.roles.model import declared_model
from geoinv.roles.parameters import parameter_shapes
from geoinv.roles.prior import Reference, declared_prior
from geoinv.roles.problem import State, run_model
from geoinv.run.driver import Job, Step, drive
from geoinv.run.folder import claim, workspaces
from geoinv.run.realisations import report_realisations
from geoinv.runtime.devices import as_tensor

_MEMBERS_PER_STEP = 64
_MOST_VALUES = 2**31


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()


def _collect(
    title: str,
    identity: State,
    members: int,
    work: Callable[[slice], dict[str, Any]],
    folder: Path | None,
    progress: bool,
) -> list[dict[str, Any]]:
    """What `work` gives for each batch of members."""

    def step(state: State) -> Step:
        done = len(state["batches"]) * _MEMBERS_PER_STEP
        return {"batches": [*state["batches"], work(slice(done, done + _MEMBERS_PER_STEP))]}, {}

    job = Job(
        title,
        {"command": title, "members": members, **identity},
        torch.device("cpu"),
        start=lambda: step({"batches": []}),
        step=step,
        progress=lambda state: min(1.0, len(state["batches"]) * _MEMBERS_PER_STEP / members),
    )
    return drive(job, folder, show_progress=progress)["state"]["batches"]


def _finish(folder: Path | None, name: str, dataset: xr.Dataset) -> xr.Dataset:
    if folder:
        write_result(folder / name, dataset)
        (folder / CHECKPOINT).unlink()
    return dataset


def check_members(prior: Prior, members: int) -> None:
    cells = grid.size if (grid := declared_prior(prior).grid) else 1
    if whole_number("members", members) * cells > _MOST_VALUES:
        raise InputError(f"{members:,} members would need over 8 GB. Simulate them in parts.")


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
    """Realisations as `field(member, z, y, x)`. Further variables keep their own names.

    Args:
        output: a folder for `realizations.nc`, and for a `report.html` that sets them beside the
            training image. The attribute `verdict` then has its findings, a line each.
        training_image: for that report, if the prior does not keep its own, as a GAN does not.
        site: the names of the facies, for that report.
    """
    declared = declared_prior(prior)
    check_members(declared, members)
    reference = declared.reference()
    if training_image is not None:
        reference = Reference(next(iter(named_arrays(training_image).values())))
    keys = random.member_keys(whole_number("seed", seed, 0), members, declared.device)

    def work(part: slice) -> dict[str, Tensor]:
        (_, primary), *others = declared.sample_variables(keys[part]).items()
        named = {"field_2" if name == "field" else name.replace("/", "_"): v for name, v in others}
        return {name: values.cpu() for name, values in {"field": primary, **named}.items()}

    with claim(output, overwrite=overwrite, resume=resume) as folder:
        batches = _collect("simulate", {"seed": seed}, members, work, folder, progress)
        variables = {
            name: labelled(name, torch.cat([batch[name] for batch in batches]), "member")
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
            if lines := report_realisations(folder, dataset, reference, "Realisations", remark):
                dataset.attrs["verdict"] = "\n".join(lines)
        return _finish(folder, "realizations.nc", dataset)


def predict(
    forward: Forward,
    fields: Any,
    observations: Observations | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    forecasts: Mapping[str, Forward] | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """`predicted(member, observation)` for fields `(member, z, y, x)`; `observations` label it.

    A failed member is NaN, with its reason in `failure(member)`. `parameters` gives each member's
    value of any uncertain one, by name; the others take their medians. Any `forecasts` are stored
    under their names.
    """
    model, fields = declared_model(forward), as_tensor(fields)
    later = {name: declared_model(each) for name, each in (forecasts or {}).items()}
    for each in (models := [model, *later.values()]):
        each.check_fields(fields)
    given = {name: as_tensor(values).double() for name, values in (parameters or {}).items()}
    shapes = parameter_shapes(model.uncertain)
    for name, values in given.items():
        if name not in shapes or values.shape != (len(fields), *shapes[name]):
            raise InputError(
                f"{name} must be uncertain in this model, with a value or a field for each member."
            )

    def work(part: slice) -> dict[str, Any]:
        own = {name: values[part] for name, values in given.items()}
        result = run_model(model, fields[part], own)
        more = {name: run_model(each, fields[part], own) for name, each in later.items()}
        failures = {
            row: why for each in (*more.values(), result) for row, why in each.failures.items()
        }
        reasons = [failures.get(row, "") for row in range(len(result.values))]
        forecast = {name: each.values.cpu() for name, each in more.items()}
        return {"values": result.values.cpu(), "reasons": reasons, "forecasts": forecast}

    with claim(output, overwrite=overwrite, resume=resume) as folder, workspaces(folder, models):
        identity = {"fields": digest(*(each.cpu().numpy() for each in (fields, *given.values())))}
        identity |= {"forecasts": " ".join(later)} if later else {}
        batches = _collect("forward", identity, len(fields), work, folder, progress)
        values = torch.cat([batch["values"] for batch in batches])
        reasons = [reason for batch in batches for reason in batch["reasons"]]
        if failed := sum(map(bool, reasons)):
            message = (
                f"{failed} member(s) failed; the variable 'failure' says why. The first failed "
                f"because {next(filter(None, reasons))}."
            )
            warnings.warn(message, GeoinvWarning, stacklevel=2)
        dimensions, array = labelled("predicted", values, "member")
        variables: dict[str, Any] = {
            "predicted": (("member", "observation") if array.ndim == 2 else dimensions, array),
            "failure": ("member", np.array(reasons, dtype=object)),
        }
        for name, each in later.items():
            axes = {f"{name}_{axis}": along for axis, along in each.axes.items()}
            values = torch.cat([batch["forecasts"][name] for batch in batches])
            variables[name] = labelled(name, values, "member", tuple(axes))
            variables |= {axis: (axis, along) for axis, along in axes.items()}
        dataset = result_dataset(variables, None, observations)
        return _finish(folder, "predictions.nc", dataset.assign_coords(forecast_labels(later)))
