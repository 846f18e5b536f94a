"""Select a few representative geologies, for a calibration to choose among.

A calibration cannot search over whole fields, so `experiment.geologies` reduces them to a short
list. Many realisations are simulated from each training image, the distance between every pair is
measured, and a few are selected that span the whole set.
"""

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


def _simulate_realisations(
    options: GeologiesKeys, prior: DeclaredPrior, image_index: int
) -> Tensor:
    """Return fields `(member, z, y, x)` from one image's prior, without stray cells if asked."""
    random_keys = derive(member_keys(0, options.members, prior.device), "geology", image_index)
    fields = prior.sample(random_keys)
    if not options.clean:
        return fields
    if not prior.facies:
        raise InputError("Only facies can be cleaned. Set clean to false.")
    # Cleaning is a vote among neighbouring cells. That alone would wear thin units away, so the
    # ensemble is made to keep its proportions of facies.
    cell_counts = {code: int((fields == code).sum()) for code in prior.facies}
    total = sum(cell_counts.values())
    proportions = {code: count / total for code, count in cell_counts.items()}
    return clean_facies(fields, proportions, keep=prior.hard_cells)


def choose_geologies(
    options: GeologiesKeys,
    settings: Geology,
    experiment: Experiment,
    forward: Any,
    data: Observations,
) -> tuple[Tensor, Tensor | None, dict[str, Any]]:
    """Simulate many geologies, and select `options.keep` of them.

    Args:
        forward: the forward model, whose predictions give the distances for `distance: proxy`.
        data: the observations. If the case has no image or hard data of its own, synthetic
            boreholes are logged at their places.

    Returns:
        The selected fields `(geology, z, y, x)`; a true field for synthetic data, or None; and
        what the report plots of the selection, as `(dimensions, values)` by name. All are on the
        CPU.
    """
    user_images = settings.training_image
    grid = experiment.grid
    seed = recipe_of(experiment).seed  # That of `experiment.synthetic`.
    images = split_paths(user_images) if user_images else needed("geologies", options, "images")
    reference_field = None
    if not user_images and settings.hard_data is None:
        # The wells are logged in a basin that none of the images shows exactly.
        logged_basin = basin("basin", grid.shape, seed + 1)
        codes = logged_basin.flat[grid.cells(data.x, data.y, data.z, data.labels())]
        reference_field = torch.as_tensor(logged_basin)
        experiment = experiment.logged_at(np.column_stack([data.x, data.y, data.z, codes]).tolist())

    priors = (
        build_prior(settings.model_copy(update={"training_image": name}), experiment)
        for name in images
    )
    fields = torch.cat(
        [_simulate_realisations(options, prior, index) for index, prior in enumerate(priors)]
    )
    forward.check_fields(fields)
    image_indices = torch.arange(len(images), device=fields.device)
    image_of_field = image_indices.repeat_interleave(options.members)

    if options.distance == "hausdorff":
        distances = hausdorff_distances(fields, grid.spacing)
    else:
        responses = forward(fields).values
        succeeded = ~responses[:, 0].isnan()
        fields = fields[succeeded]
        image_of_field = image_of_field[succeeded]
        distances = proxy_distances(responses[succeeded])
    selection = select_models(distances, options.keep)

    # Each realisation's place in two dimensions, by multidimensional scaling and by kernel PCA.
    plotted = {
        "geology_map": (("realisation", "map_axis"), selection.scaled[:, :2]),
        "geology_components": (("realisation", "map_axis"), selection.components[:, :2]),
        "geology_image": (("realisation",), image_of_field),
        "geology_realisation": (("geology",), selection.models),
    }
    fields = fields[selection.models].cpu()
    truth = fields[seed % options.keep] if options.truth == "among" else reference_field
    return fields, truth, {name: (axes, values.cpu()) for name, (axes, values) in plotted.items()}
