"""Choose the geological fields that `geoinv forward` runs the forward model on.

Each field, with any values of uncertain parameters, is one *member* of the ensemble. The members
come from the file `fields` if there is one, else from `experiment.zones`, else from the prior.
"""

from typing import Any

import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.priors import build_prior
from geoinv.case.builders.reservoirs import zoned_field
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Forward
from geoinv.core.exceptions import naming
from geoinv.io.grids.reading import read_parameters
from geoinv.roles.model import DeclaredModel
from geoinv.roles.parameters import parameter_shapes
from geoinv.roles.prior import DeclaredPrior
from geoinv.run.ensembles import check_members


def members_to_predict(
    settings: Forward, experiment: Experiment, inputs: Inputs, model: DeclaredModel
) -> tuple[DeclaredPrior | None, Any, dict[str, Any]]:
    """Return either fields or a prior to draw them from, having checked that they suit `model`.

    Returns:
        The prior or None; the fields `(member, z, y, x)` or None; and, by name, the values of any
        of the model's uncertain parameters that the file of fields stores.
    """
    if settings.fields is not None:
        with naming("fields"):
            fields = experiment.fields(inputs.file(settings.fields))
            model.check_fields(torch.as_tensor(fields))
            stored = read_parameters(inputs.path(settings.fields)) if model.uncertain else {}
            model_parameters = parameter_shapes(model.uncertain)
        parameters = {name: values for name, values in stored.items() if name in model_parameters}
        return None, fields, parameters
    if zones := experiment.section.zones:
        fields = zoned_field(experiment.grid, zones)[None]
        model.check_fields(torch.as_tensor(fields))
        return None, fields, {}
    prior = build_prior(settings, experiment)
    check_members(prior, settings.members)
    model.check_prior(prior)
    return prior, None, {}
