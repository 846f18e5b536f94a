"""Choose the geological fields that `geoinv forward` runs the forward model on.

Each field, with any values of uncertain parameters, is one *member* of the ensemble. The members
come from the file `fields` if there is one, else from `experiment.zones`, else from the prior.

Running an inversion's posterior in another case is a *scenario*. All that the inversion found is
then used, or else refused. An unknown that only the scenario has is drawn from its prior.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.failures import format_share
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.priors import build_prior
from geoinv.case.builders.reservoirs import zoned_field
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Forward
from geoinv.core import random
from geoinv.core.exceptions import InputError, naming
from geoinv.io.grids.reading import open_if_netcdf, read_parameters
from geoinv.io.tables.columns import warn
from geoinv.roles.model import DeclaredModel
from geoinv.roles.parameters import (
    Uncertain,
    number_blocks,
    parameter_shapes,
    parameter_values,
    score_counts,
)
from geoinv.roles.prior import DeclaredPrior
from geoinv.run.ensembles import check_members

_MOST_NAMES = 5  # In one message.


@dataclass(frozen=True)
class MembersToPredict:
    """The members to run: either `fields` `(member, z, y, x)`, or a `prior` to draw them from.

    Attributes:
        parameters: each member's value of the model's uncertain parameters, by name.
        weights: `(member,)`, if the file of fields has them.
        remarks: lines to print about how the members were made up.
    """

    fields: Any = None
    prior: DeclaredPrior | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    weights: np.ndarray | None = None
    remarks: tuple[str, ...] = ()


def _listed(names: Collection[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(list(names)[:_MOST_NAMES]) + more


def _at_medians(model: DeclaredModel) -> tuple[str, ...]:
    """Return the remark for members that have no values of the uncertain parameters."""
    names = parameter_shapes(model.uncertain)
    return (f"Every member takes the prior's median of {_listed(names)}.",) if names else ()


def _check_parameters_are_used(stored: dict[str, np.ndarray], uncertain: Uncertain) -> None:
    """Refuse stored parameters that the model lacks, or has in another shape."""
    shapes = parameter_shapes(uncertain)
    if unused := [name for name in stored if name not in shapes]:
        declared = f"has only {_listed(shapes)}" if shapes else "has no unknowns"
        raise InputError(
            f"it holds fitted values of {_listed(unused)}, but this case {declared}, so the "
            "calibration would be lost. Give the inversion's case as case=FILE, or declare those "
            "unknowns under the same names. To run the geology alone, save the variable 'field' "
            "as a .npy file."
        )
    for name, values in stored.items():
        if values.shape[1:] != shapes[name]:
            raise InputError(
                f"its {name} has the shape {values.shape[1:]}, and this case's has {shapes[name]}. "
                "Declare it as the inversion did."
            )


def _check_geology_is_used(result: xr.Dataset, settings: Forward, experiment: Experiment) -> None:
    """Refuse a MODFLOW scenario that ignores a fitted geology, or has one that was not fitted."""
    if experiment.simulation is None:
        return
    was_fitted = result.attrs.get("geology") != "none"
    by_facies = any(unknown.facies is not None for unknown in experiment.unknowns.values())
    if was_fitted and experiment.geology is None and not by_facies:
        raise InputError(
            "it holds a fitted geology, but this case gives that no properties, so the calibration "
            "would be lost. Give the inversion's case as case=FILE, or its experiment.facies or "
            "experiment.continuous."
        )
    if not was_fitted and experiment.geology is not None and settings.prior.name != "none":
        raise InputError(
            "it holds no geology, and this case's would be one value everywhere. Invert this case, "
            "or give prior=none if that is meant."
        )


def _drawn_parameters(
    uncertain: Uncertain, stored: Collection[str], members: int, seed: int, device: torch.device
) -> dict[str, torch.Tensor]:
    """Return a draw from its prior, for each member, of every parameter that is not `stored`."""
    if parameter_shapes(uncertain).keys() <= set(stored):
        return {}
    for block in number_blocks(uncertain):
        if tied := block.tied_to(stored):
            raise InputError(
                f"it lacks {_listed(tied)}, which correlate with parameters that it holds, and so "
                "cannot be drawn apart from them. Invert this case."
            )
    # Not the inversion's own numbers, which would tie a new unknown to a fitted one.
    keys = random.derive(random.member_keys(seed, members, device), "scenario")
    scores = random.normal(keys, sum(score_counts(uncertain)))
    drawn = parameter_values(uncertain, scores, singly=True)
    return {name: values for name, values in drawn.items() if name not in stored}


def _stored_members(
    path: Path, settings: Forward, experiment: Experiment, model: DeclaredModel
) -> MembersToPredict:
    """Return the members in a file, with all else that it holds of them if it is a posterior."""
    fields = experiment.fields(path)
    model.check_fields(torch.as_tensor(fields))
    result, stored = open_if_netcdf(path), read_parameters(path)
    has_weights = "weight" in result and result["weight"].dims == ("member",)
    if not (has_weights or stored):
        return MembersToPredict(fields, remarks=_at_medians(model))

    _check_parameters_are_used(stored, model.uncertain)
    _check_geology_is_used(result, settings, experiment)
    drawn = _drawn_parameters(
        model.uncertain, stored.keys(), len(fields), settings.seed, experiment.device
    )
    if drawn:
        warn(
            f"{path.name} has no values of {_listed(drawn)}, so each member draws them from the "
            "prior. The data have not narrowed them."
        )
    if lost := result.attrs.get("lost_share"):
        warn(
            f"{path.name} lacks the {format_share(lost)} of its members that failed, most often "
            f"because {result.attrs['lost_because']}. The predictions rest on the survivors alone."
        )
    weights = result["weight"].to_numpy() if has_weights else None
    remarks: tuple[str, ...] = ()
    if weights is not None and np.ptp(weights) > 0:
        remarks = ("The members do not count equally. Weigh them by the variable 'weight'.",)
    return MembersToPredict(fields, None, {**stored, **drawn}, weights, remarks)


def members_to_predict(
    settings: Forward, experiment: Experiment, inputs: Inputs, model: DeclaredModel
) -> MembersToPredict:
    """Return the members that the settings ask for, having checked that they suit `model`."""
    if settings.fields is not None:
        with naming("fields"):
            return _stored_members(inputs.file(settings.fields), settings, experiment, model)
    if zones := experiment.section.zones:
        fields = zoned_field(experiment.grid, zones)[None]
        model.check_fields(torch.as_tensor(fields))
        return MembersToPredict(fields, remarks=_at_medians(model))
    prior = build_prior(settings, experiment)
    check_members(prior, settings.members)
    model.check_prior(prior)
    return MembersToPredict(prior=prior, remarks=_at_medians(model))
