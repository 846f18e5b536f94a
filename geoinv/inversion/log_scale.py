"""Restate an inverse problem so that its fields hold log10 hydraulic conductivity.

A prior's fields may hold facies codes or other values, which the forward model's `properties` turn
into conductivity. Methods that adjust conductivity itself, such as the Kalman filter and the
comparison model method, need the prior, the models and any known truth all in log10 conductivity.
"""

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
    """A prior that draws from the problem's prior and converts each field to log10 conductivity."""

    grid: Grid
    # These would otherwise be taken from the wrapped prior, whose values mean something else.
    facies = None
    scale = "log10"
    value_range = None
    fills = {}  # noqa: RUF012  Never changed.

    def __init__(self, problem: DeclaredProblem) -> None:
        super().__init__(problem.prior)
        assert problem.forward.grid is not None
        self.grid = problem.forward.grid
        self._properties = problem.forward.properties

    def convert(self, fields: Tensor) -> Tensor:
        """Return the wrapped prior's values as float32 log10 conductivity, in the same shape."""
        return log_conductivity(self._properties, fields).float()

    def sample(self, keys: Tensor) -> Tensor:
        """Draw one field for each random key, `(member, z, y, x)`."""
        return self.convert(self.inner.sample(keys))


def on_log_scale(problem: DeclaredProblem, refusal: str) -> DeclaredProblem:
    """Return the problem with its prior, forward model, forecasts and truth in log10 conductivity.

    Args:
        refusal: the message of the `PairingError` that is raised if a model's hydraulic
            properties cannot be replaced.
    """
    # The forward model goes under None, which is no forecast's name.
    models: dict[Any, DeclaredModel] = {None: problem.forward, **problem.forecasts}
    if not all(model.swaps_properties for model in models.values()):
        raise PairingError(refusal)
    prior = LogConductivity(problem)
    truth = problem.truth
    if truth is not None:
        truth = as_tensor(prior.grid.array("The truth", truth), torch.device("cpu"))
        truth = prior.convert(truth).numpy()
    log_models = {
        name: model.with_properties(model.properties.changed(LogScale))
        for name, model in models.items()
    }
    forward = log_models.pop(None)
    return replace(problem, prior=prior, forward=forward, forecasts=log_models, truth=truth)
