"""What the forward models that move something with an aquifer's flow have in common."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from geoinv.core.protocols import Predictions
from geoinv.forward.gridded import GriddedModel
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.flow_solver import FlowSolver
from geoinv.forward.groundwater.solving import named_failures
from geoinv.forward.properties import Hydraulics, Properties, declared_properties, hydraulics
from geoinv.roles.parameters import Parameters
from geoinv.runtime.cluster import shared_out
from geoinv.runtime.devices import as_tensor


class HydraulicModel(GriddedModel):
    """A model of particles or of a solute in an aquifer. It has no derivatives.

    A subclass predicts from a batch's hydraulic properties, and gives NaN for a failed member.
    """

    aquifer: Aquifer
    swaps_properties = True

    def __init__(self, solver: FlowSolver, properties: Properties) -> None:
        super().__init__(solver.aquifer.grid, solver.aquifer.active, properties)
        self._solver = solver
        self.aquifer = solver.aquifer

    def with_properties(self, properties: Properties) -> Self:
        model = copy.copy(self)
        model.properties = declared_properties(properties)
        return model

    def _predict(self, rocks: Hydraulics) -> Tensor:
        """Return the predictions `(member, ...)` of a batch with those properties."""
        raise NotImplementedError

    @shared_out
    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        fields = as_tensor(fields, self._solver.device)

        def work(members: slice) -> Tensor:
            of_members = {name: values[members] for name, values in (parameters or {}).items()}
            with torch.no_grad():  # Each thread has its own mode.
                return self._predict(hydraulics(self.properties, fields[members], of_members))

        values = self._solver.over_members(work, len(fields))
        return Predictions(values, named_failures(values.flatten(1).isnan().any(1).long()))
