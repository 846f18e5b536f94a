"""The same problem, with log10 conductivity as its field."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import PairingError
from geoinv.core.grid import Grid
from geoinv.forward.log_scale import LogScale, log_conductivity
from geoinv.roles.model import DeclaredModel
from geoinv.roles.prior import PriorWrapper
from geoinv.roles.problem import DeclaredProblem
from geoinv.runtime.devices import as_tensor


class LogConductivity(PriorWrapper):
    """A prior's fields as log10 conductivity, by the properties of the problem's model."""

    grid: Grid
    facies, scale, value_range, fills = None, "log10", None, {}

    def __init__(self, problem: DeclaredProblem) -> None:
        super().__init__(problem.prior)
        assert problem.forward.grid is not None
        self.grid, self._properties = problem.forward.grid, problem.forward.properties

    def convert(self, fields: Tensor) -> Tensor:
        return log_conductivity(self._properties, fields).float()

    def sample(self, keys: Tensor) -> Tensor:
        return self.convert(self.inner.sample(keys))


def on_log_scale(problem: DeclaredProblem, refusal: str) -> DeclaredProblem:
    """`refusal` is the message for models that cannot take other properties."""
    models: dict[Any, DeclaredModel] = {None: problem.forward, **problem.forecasts}
    if not all(model.swaps_properties for model in models.values()):
        raise PairingError(refusal)
    prior, truth = LogConductivity(problem), problem.truth
    if truth is not None:
        truth = as_tensor(prior.grid.array("The truth", truth), torch.device("cpu"))
        truth = prior.convert(truth).numpy()
    models = {
        name: each.with_properties(each.properties.changed(LogScale))
        for name, each in models.items()
    }
    return replace(problem, prior=prior, forward=models.pop(None), forecasts=models, truth=truth)
