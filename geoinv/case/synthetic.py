"""A synthetic truth and its noisy observations, for when the user gives none."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.geology import windows
from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.gaussian import fill_facies
from geoinv.case.images import point_table
from geoinv.case.inputs import Inputs
from geoinv.case.priors import build_unfilled_prior
from geoinv.case.sections import build
from geoinv.core import random
from geoinv.core.errors import InputError, flag, one_of, whole_number
from geoinv.core.observations import Observations
from geoinv.core.parameters import Parameters
from geoinv.forward.log_scale import log_conductivity
from geoinv.priors.objects import BUILT_IN_IMAGES, training_image

_TRIALS = 64


def _with_boreholes(experiment: Experiment, rows: Any) -> Experiment:
    return replace(experiment, section=experiment.section | {"boreholes": rows})


@dataclass(frozen=True)
class Synthetic:
    """The section `experiment.synthetic`."""

    seed: int
    image: str = "prior"
    parameters: str = "nominal"
    facies_at_wells: int | None = None
    facies_at: Any = None
    cored: Any = None
    noise: bool = True

    def __post_init__(self) -> None:
        one_of("image", self.image, (*BUILT_IN_IMAGES, "prior"))
        whole_number("seed", self.seed, 0)
        one_of("parameters", self.parameters, ("nominal", "random"))
        flag("noise", self.noise)
        if self.facies_at is not None and self.image != "prior":
            raise InputError("facies_at needs image=prior.")

    @classmethod
    def of(cls, experiment: Experiment) -> "Synthetic":
        return build(
            cls, "experiment.synthetic", experiment.section.get("synthetic") or {"seed": 0}
        )

    def _chosen(self, experiment: Experiment, trials: np.ndarray) -> np.ndarray:
        for field in trials:
            wanted = self.facies_at_wells
            if wanted is None or (field.flat[experiment.aquifer.well_cells] == wanted).all():
                return np.where(experiment.grid.mask("active", experiment.active), field, np.nan)
        raise InputError("no trial has that facies at every well. Set facies_at_wells to null.")

    def _cored(self, experiment: Experiment, facies: np.ndarray) -> Experiment:
        places = point_table("cored", self.cored)
        labels = [f"Cored point {k + 1}" for k in range(len(places))]
        cells = experiment.grid.cells(places["x"], places["y"], places.get("z"), labels)
        rows = places.assign(value=facies.flat[cells]).to_numpy().tolist()
        return _with_boreholes(experiment, [*(experiment.section.get("boreholes") or []), *rows])

    def _fresh_windows(self, experiment: Experiment) -> np.ndarray:
        """Of a freshly drawn image, which no prior has seen."""
        grid = experiment.grid
        shape = (2 * grid.nz - 1, grid.ny + 400, grid.nx + 400)
        options = (experiment.section.get("image") or {}) | {"shape": shape, "seed": self.seed + 1}
        return windows(training_image(self.image, **options), grid.shape, _TRIALS, self.seed)

    def draw(self, config: Config, experiment: Experiment) -> tuple[np.ndarray, Any]:
        """The truth `(z, y, x)`, and the prior, which knows its facies where it is cored."""
        kept, count = experiment.inputs.kept, 1 if self.facies_at_wells is None else _TRIALS
        keys = random.derive(random.member_keys(self.seed, count, experiment.device), "truth")
        own = self.facies_at not in (None, experiment.section.get("boreholes"))
        source: Any = build_unfilled_prior(
            config, _with_boreholes(experiment, self.facies_at) if own else experiment
        )

        def chosen() -> Tensor:
            if self.image == "prior":
                return torch.as_tensor(self._chosen(experiment, source.sample(keys).cpu().numpy()))
            return torch.as_tensor(self._chosen(experiment, self._fresh_windows(experiment)))

        truth = kept("truth", chosen)
        if own or (self.cored is not None and source.facies):
            cored = self.cored and source.facies
            known = self._cored(experiment, truth.numpy()) if cored else experiment
            source = build_unfilled_prior(config, known)
        prior = fill_facies(source, experiment)
        if prior is not source:
            return kept("fill", lambda: prior.fill(truth[None], keys[:1])[0].cpu()).numpy(), prior
        if experiment.log_scale and self.image != "prior":
            truth = log_conductivity(experiment.given_properties, truth)
        return truth.numpy(), prior


def observe(
    heads: Any,
    network: Observations,
    truth: np.ndarray,
    inputs: Inputs,
    seed: int,
    *,
    noisy: bool = True,
    parameters: Parameters | None = None,
) -> Observations:
    fields: Tensor = torch.as_tensor(truth)[None]
    heads.check_fields(fields)

    def readings() -> Tensor:
        noise = random.normal(random.derive(random.member_keys(seed, 1), "errors"), len(network))
        errors = network.error_model(fields.device).colour(noise)
        result = heads(fields, parameters)
        if result.failures:
            raise InputError(f"its run failed because {result.failures[0]}.")
        return (result.values.cpu() + noisy * errors)[0]

    observed = copy.copy(network)
    observed.value = inputs.kept("observations", readings).numpy()
    return observed
