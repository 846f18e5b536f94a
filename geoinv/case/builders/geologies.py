"""A few geologies, chosen from many, for a calibration to choose among."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.distances import hausdorff_distances, proxy_distances
from geoinv.analysis.selection import select_models
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.priors import build_prior
from geoinv.case.builders.synthetic import recipe_of
from geoinv.case.config import split_paths
from geoinv.case.schema.commands import Geology
from geoinv.case.schema.geothermal import GeologiesKeys
from geoinv.case.schema.sections import needed
from geoinv.core.exceptions import InputError
from geoinv.core.random import derive, member_keys
from geoinv.data.observations import Observations
from geoinv.priors.basins import basin
from geoinv.priors.cleaning import clean_facies
from geoinv.roles.prior import DeclaredPrior


def _drawn(recipe: GeologiesKeys, prior: DeclaredPrior, number: int) -> Tensor:
    fields = prior.sample(derive(member_keys(0, recipe.members, prior.device), "geology", number))
    if not recipe.clean:
        return fields
    if not prior.facies:
        raise InputError("Only facies can be cleaned. Set clean to false.")
    # The vote alone would wear thin units away, so each image's ensemble keeps its shares.
    counts = {code: int((fields == code).sum()) for code in prior.facies}
    return clean_facies(
        fields, {c: n / sum(counts.values()) for c, n in counts.items()}, keep=prior.hard_cells
    )


def choose_geologies(
    recipe: GeologiesKeys,
    settings: Geology,
    experiment: Experiment,
    forward: Any,
    data: Observations,
) -> tuple[Tensor, Tensor | None, dict[str, Any]]:
    """The fields, a truth for synthetic data, and what the report shows of the choice."""
    given, grid, seed = settings.training_image, experiment.grid, recipe_of(experiment).seed
    images = split_paths(given) if given else needed("geologies", recipe, "images")
    reference = None
    if not given and settings.hard_data is None:
        # The wells are logged in a basin that none of the images shows exactly.
        logged = basin("basin", grid.shape, seed + 1)
        codes = logged.flat[grid.cells(data.x, data.y, data.z, data.labels())]
        reference = torch.as_tensor(logged)
        experiment = experiment.logged_at(np.column_stack([data.x, data.y, data.z, codes]).tolist())
    priors = (
        build_prior(settings.model_copy(update={"training_image": name}), experiment)
        for name in images
    )
    fields = torch.cat([_drawn(recipe, prior, k) for k, prior in enumerate(priors)])
    forward.check_fields(fields)
    source = torch.arange(len(images), device=fields.device).repeat_interleave(recipe.members)
    if recipe.distance == "hausdorff":
        distances = hausdorff_distances(fields, grid.spacing)
    else:
        responses = forward(fields).values
        fields, source = (each[~responses[:, 0].isnan()] for each in (fields, source))
        distances = proxy_distances(responses[~responses[:, 0].isnan()])
    chosen = select_models(distances, recipe.keep)
    shown = {
        "geology_map": (("realisation", "map_axis"), chosen.scaled[:, :2]),
        "geology_components": (("realisation", "map_axis"), chosen.components[:, :2]),
        "geology_image": (("realisation",), source),
        "geology_realisation": (("geology",), chosen.models),
    }
    fields = fields[chosen.models].cpu()
    truth = fields[seed % recipe.keep] if recipe.truth == "among" else reference
    return fields, truth, {name: (axes, values.cpu()) for name, (axes, values) in shown.items()}
