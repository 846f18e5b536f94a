"""What the forward models that move something with the flow have in common."""

import copy
from typing import Annotated, Any, Literal, Self

import torch
from torch import Tensor

from geoinv.core.protocols import Predictions
from geoinv.core.settings import Key
from geoinv.forward.gridded import GriddedModel
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.flow_solver import FlowSolver
from geoinv.forward.properties import Hydraulics, Properties, declared_properties, hydraulics
from geoinv.roles.parameters import Parameters
from geoinv.runtime.cluster import shared_out
from geoinv.runtime.devices import as_tensor, wants_gradient

Backend = Annotated[
    Literal["auto", "torch"],
    Key("With `torch`, the flow solver uses its PyTorch implementation on the CPU too."),
]


def _of(parameters: Parameters | None, part: slice) -> Parameters:
    return {name: values[part] for name, values in (parameters or {}).items()}


class HydraulicModel(GriddedModel):
    """What the forward models on an aquifer share: fields in, failures named."""

    aquifer: Aquifer
    swaps_properties = True

    def __init__(self, solver: FlowSolver, properties: Properties) -> None:
        super().__init__(solver.aquifer.grid, solver.aquifer.active, properties)
        self._solver, self.aquifer = solver, solver.aquifer

    def with_properties(self, properties: Properties) -> Self:
        model = copy.copy(self)
        model.properties = declared_properties(properties)
        return model

    def _predict(self, rocks: Hydraulics) -> Tensor:
        raise NotImplementedError

    def _run(self, fields: Tensor, parameters: Parameters) -> Tensor:
        return self._predict(hydraulics(self.properties, fields, parameters))

    def _harmless(self, fields: Tensor) -> Tensor:
        """Without the NaN of inactive cells, which would spread through a gradient."""
        if self.active.all():
            return fields
        inside = fields.flatten(1)[:, int(self.active.argmax())].detach().view(-1, 1, 1, 1)
        return torch.where(torch.tensor(self.active, device=fields.device), fields, inside)

    @staticmethod
    def _named_failures(values: Tensor) -> Predictions:
        failed = values.flatten(1).isnan().any(1).nonzero()[:, 0].tolist()
        reason = "its properties are not positive and finite, or the flow solver did not converge"
        return Predictions(values, dict.fromkeys(failed, reason))

    @shared_out
    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        fields = as_tensor(fields, self._solver.device)
        if self.differentiable and wants_gradient(fields, *(parameters or {}).values()):
            # In one piece, so that the solver can spread the backward pass over the threads too.
            return self._named_failures(self._run(self._harmless(fields), parameters or {}))
        recording = self.differentiable and torch.is_grad_enabled()

        def work(part: slice) -> Tensor:
            with torch.set_grad_enabled(recording):  # Each thread has its own mode.
                return self._run(fields[part], _of(parameters, part))

        return self._named_failures(self._solver.in_whole_batches(work, len(fields)))
