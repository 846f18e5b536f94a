"""The same problem, with log10 conductivity as its field."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from geoinv.core.devices import as_tensor
from geoinv.core.errors import PairingError
from geoinv.core.problem import Problem
from geoinv.forward.flow.heads import HydraulicModel
from geoinv.forward.log_scale import LogScale, log_conductivity
from geoinv.priors.images import hard_cells


class LogConductivity:
    """A prior's fields as log10 conductivity."""

    facies, scale = None, "log10"

    def __init__(self, problem: Problem) -> None:
        forward: Any = problem.forward
        self.source, self._properties = problem.prior, forward.properties
        self.grid, self.device = forward.grid, problem.device
        self.hard_cells = hard_cells(problem.prior, self.grid)

    def convert(self, fields: Tensor) -> Tensor:
        return log_conductivity(self._properties, fields).float()

    def sample(self, keys: Tensor) -> Tensor:
        return self.convert(self.source.sample(keys))


def on_log_scale(problem: Problem, refusal: str) -> Problem:
    """`refusal` is the message for models other than the built-in ones."""
    models: dict[Any, Any] = {None: problem.forward, **problem.forecasts}
    if not all(isinstance(model, HydraulicModel) for model in models.values()):
        raise PairingError(refusal)
    prior, truth = LogConductivity(problem), problem.truth
    if truth is not None:
        truth = as_tensor(prior.grid.array("The truth", truth), torch.device("cpu"))
        truth = prior.convert(truth).numpy()
    models = {
        name: each.with_properties(LogScale(each.properties)) for name, each in models.items()
    }
    return replace(problem, prior=prior, forward=models.pop(None), forecasts=models, truth=truth)
