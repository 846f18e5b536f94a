"""A few geologies, chosen from many, for a calibration to choose among."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from geoinv.analysis.distances import hausdorff_distances, proxy_distances
from geoinv.analysis.selection import select_models
from geoinv.case.config import Config, split_paths
from geoinv.case.experiment import Experiment
from geoinv.case.priors import build_prior
from geoinv.case.sections import entries
from geoinv.core.errors import InputError, flag, one_of, whole_number
from geoinv.core.observations import Observations
from geoinv.core.points import rasterise
from geoinv.core.random import derive, member_keys
from geoinv.priors.basins import basin
from geoinv.priors.cleaning import clean_facies


@dataclass(frozen=True)
class Geologies:
    """The section `experiment.geologies`. A synthetic truth is `among` those chosen, or `apart`."""

    images: list[str]
    members: int = 200
    clean: bool = True
    keep: int = 8
    distance: str = "hausdorff"
    truth: str = "among"

    def __post_init__(self) -> None:
        whole_number("keep", self.keep, 2)
        whole_number("members", self.members)
        flag("clean", self.clean)
        one_of("distance", self.distance, ("hausdorff", "proxy"))
        one_of("truth", self.truth, ("among", "apart"))

    def _drawn(self, config: Config, experiment: Experiment, number: int) -> Tensor:
        prior: Any = build_prior(config, experiment)
        fields = prior.sample(
            derive(member_keys(0, self.members, experiment.device), "geology", number)
        )
        if not self.clean:
            return fields
        if not prior.facies:
            raise InputError("Only facies can be cleaned. Set clean to false.")
        hard = prior.hard_data
        column = None if hard is None else next(c for c in hard if c not in ("x", "y", "z"))
        keep = column and ~np.isnan(rasterise(experiment.grid, hard, column, categorical=True))
        # The vote alone would wear thin units away, so each image's ensemble keeps its shares.
        counts = {code: int((fields == code).sum()) for code in prior.facies}
        return clean_facies(
            fields, {c: n / sum(counts.values()) for c, n in counts.items()}, keep=keep
        )

    def choose(
        self, config: Config, experiment: Experiment, forward: Any, data: Observations
    ) -> tuple[Tensor, Tensor | None, dict[str, Any]]:
        """The fields, a truth for synthetic data, and what the report shows of the choice."""
        images = split_paths(config["training_image"]) if config["training_image"] else self.images
        grid, seed, reference = (
            experiment.grid,
            entries(experiment.section.get("synthetic")).get("seed", 0),
            None,
        )
        if not config["training_image"] and config["hard_data"] is None:
            # The wells are logged in a basin that none of the images shows exactly.
            logged = basin("basin", grid.shape, seed + 1)
            logs = pd.DataFrame({axis: getattr(data, axis) for axis in "xyz"})
            logs["value"] = logged.flat[grid.cells(data.x, data.y, data.z, data.labels())]
            reference = torch.as_tensor(logged)
            experiment = replace(
                experiment, section=experiment.section | {"boreholes": logs.to_numpy().tolist()}
            )
        fields = torch.cat(
            [
                self._drawn(config | {"training_image": name}, experiment, k)
                for k, name in enumerate(images)
            ]
        )
        forward.check_fields(fields)
        source = torch.arange(len(images), device=fields.device).repeat_interleave(self.members)
        if self.distance == "hausdorff":
            distances = hausdorff_distances(fields, grid.spacing)
        else:
            responses = forward(fields).values
            fields, source = (each[~responses[:, 0].isnan()] for each in (fields, source))
            distances = proxy_distances(responses[~responses[:, 0].isnan()])
        chosen = select_models(distances, self.keep)
        shown = {
            "geology_map": (("realisation", "map_axis"), chosen.scaled[:, :2]),
            "geology_components": (("realisation", "map_axis"), chosen.components[:, :2]),
            "geology_image": (("realisation",), source),
            "geology_realisation": (("geology",), chosen.models),
        }
        fields = fields[chosen.models].cpu()
        truth = fields[seed % self.keep] if self.truth == "among" else reference
        return fields, truth, {name: (axes, values.cpu()) for name, (axes, values) in shown.items()}
