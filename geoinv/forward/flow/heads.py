"""Heads at observations, as a forward model."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from geoinv.core.devices import as_tensor
from geoinv.core.errors import InputError
from geoinv.core.observations import Observations
from geoinv.core.parameters import Parameters
from geoinv.core.protocols import Predictions
from geoinv.forward.flow.aquifer import Aquifer
from geoinv.forward.flow.solver import FlowSolver
from geoinv.forward.gridded import GriddedModel
from geoinv.forward.interpolation import interpolation
from geoinv.forward.properties import Hydraulics, Properties, hydraulics


class HydraulicModel(GriddedModel):
    """What the forward models on an aquifer share: fields in, failures named."""

    def __init__(self, solver: FlowSolver, properties: Properties) -> None:
        super().__init__(solver.aquifer.grid, solver.aquifer.active, properties)
        self._solver, self.aquifer = solver, solver.aquifer

    def with_properties(self, properties: Properties) -> Self:
        model = copy.copy(self)
        model.properties = properties
        return model

    def _predict(self, rocks: Hydraulics) -> Tensor:
        raise NotImplementedError

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        fields = as_tensor(fields, self._solver.device)

        def work(part: slice) -> Tensor:
            own = {name: values[part] for name, values in (parameters or {}).items()}
            return self._predict(hydraulics(self.properties, fields[part], own))

        values = self._solver.in_whole_batches(work, len(fields))
        failed = values.flatten(1).isnan().any(1).nonzero()[:, 0].tolist()
        reason = "its properties are not positive and finite, or the flow solver did not converge"
        return Predictions(values, dict.fromkeys(failed, reason))


class Heads(HydraulicModel):
    """Fields to heads `(member, observation)`; steady if no observation has a time.

    Args:
        steps: time step lengths for backward Euler; by default time is integrated exactly.
        tolerance, device, backend: as for `FlowSolver`.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        properties: Properties,
        observations: Observations,
        *,
        steps: Any = None,
        tolerance: float = 2e-4,
        device: torch.device | str = "auto",
        backend: str = "auto",
    ) -> None:
        if others := set(observations.quantity) - {"head"}:
            raise InputError(f"The built-in solver gives heads, not {others.pop()}. Use MODFLOW 6.")
        cells, weights = interpolation(
            aquifer.grid, aquifer.active, aquifer.well_cells, observations.positions(aquifer.grid),
            observations.labels(),
        )  # fmt: skip
        used = (weights > 1e-12).any(0)
        cells, weights = cells[:, used], weights[:, used]
        solver = FlowSolver(aquifer, tolerance=tolerance, device=device, backend=backend)
        super().__init__(solver, properties)
        timeless = np.isnan(observations.time)
        if timeless.any() and not timeless.all():
            raise InputError(
                f"{observations.labels()[timeless.argmax()]} has no time, but others have. "
                "Give every time, or none for steady flow."
            )
        self.steady = bool(timeless.all())
        times, when = np.unique(observations.time, return_inverse=True)
        wanted, where = np.unique(cells, return_inverse=True)
        if self.steady:
            aquifer.check_has_steady_state()
            aquifer.steady_rates()
        else:
            self._plan = solver.plan(times, steps, wanted)
        places = when[:, None] * len(wanted) + where.reshape(cells.shape)
        self._places = torch.tensor(cells if self.steady else places, device=solver.device)
        self._weights = torch.tensor(weights, device=solver.device)

    def head_maps(self, fields: Tensor) -> Tensor:
        """Steady heads in every cell, `(member, z, y, x)`."""
        return self._solver.steady(self.properties(fields).conductivity)

    def read(self, heads: Tensor) -> Tensor:
        """The observations' share of heads in cells, with the members first."""
        return (heads.flatten(1)[:, self._places] * self._weights).sum(-1)

    def _predict(self, rocks: Hydraulics) -> Tensor:
        conductivity, storage, _ = rocks
        if self.steady:
            heads = self._solver.steady(conductivity)
        else:
            heads = self._solver.planned(conductivity, storage, self._plan)
        return self.read(heads)
