"""Heads at observations, as a forward model."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.devices import as_tensor, in_batches
from geoinv.core.errors import InputError
from geoinv.core.observations import Observations
from geoinv.core.protocols import Predictions
from geoinv.forward.flow.aquifer import Aquifer
from geoinv.forward.flow.solver import FlowSolver
from geoinv.forward.properties import Properties

_CELLS_PER_BATCH = 2**20


def _interpolation(aquifer: Aquifer, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Cells and weights, `(observation, 8)`, linear between the centres of active cells."""
    grid, labels = aquifer.grid, observations.labels()
    own = grid.cells(observations.x, observations.y, observations.z, labels)
    if (outside := ~aquifer.active.flat[own]).any():
        raise InputError(f"{labels[outside.argmax()]} lies in an inactive cell. Move or remove it.")
    centred = observations.positions(grid) - 0.5
    corners = np.floor(centred)[:, None] + list(itertools.product((0, 1), repeat=3))
    weights = (1 - np.abs(corners - centred[:, None])).prod(-1)
    cells = np.ravel_multi_index(tuple(corners.astype(int).T), grid.shape, mode="clip").T
    weights *= aquifer.active.flat[cells]
    # The head has a cusp at a well, so a reading in its cell takes that cell alone.
    alone = np.isin(own, aquifer.well_cells)[:, None] | (weights < 1e-12)
    return np.where(alone, own[:, None], cells), weights / weights.sum(1, keepdims=True)


class HydraulicModel:
    """What the forward models on an aquifer share: fields in, failures named."""

    def __init__(self, solver: FlowSolver, properties: Properties) -> None:
        self._solver, self._properties = solver, properties
        self.aquifer = solver.aquifer

    def _predict(self, fields: Tensor) -> Tensor:
        raise NotImplementedError

    def check_fields(self, fields: Tensor) -> None:
        """Refuse fields `(member, z, y, x)` that have the wrong shape or no properties."""
        shape = self.aquifer.grid.shape
        if fields.shape[1:] != shape:
            raise InputError(
                f"The fields have shape {(*fields.shape,)}, but the grid needs "
                f"(member, {', '.join(map(str, shape))})."
            )
        if hasattr(self._properties, "check"):
            active = torch.tensor(self.aquifer.active, device=fields.device)
            for member in fields.split(max(1, _CELLS_PER_BATCH // active.numel())):
                self._properties.check(member.double()[:, active])

    def check_prior(self, prior: Any) -> None:
        """Refuse a prior on another grid, or with values that have no properties."""
        if getattr(prior, "grid", self.aquifer.grid) != self.aquifer.grid:
            raise InputError("The prior and the aquifer have different grids. Give both the same.")
        values = getattr(prior, "facies", None) or getattr(prior, "value_range", None)
        if values and hasattr(self._properties, "check"):
            if not prior.facies and hasattr(self._properties, "facies"):
                raise InputError(
                    "The prior is continuous, but the properties are given by facies. Set "
                    "experiment.continuous, or use a training image of facies."
                )
            self._properties.check(torch.tensor(values, dtype=torch.float64, device="cpu"))

    def __call__(self, fields: Any) -> Predictions:
        fields = as_tensor(fields, self._solver.device)
        # Whole multiples of the kernel's batch on every thread, in bounded memory.
        unit = 16 * torch.get_num_threads()
        size = unit * max(1, _CELLS_PER_BATCH // (unit * self.aquifer.grid.size))
        parts = in_batches(
            lambda part: self._predict(fields[part]), len(fields), size, threaded=False
        )
        values = torch.cat(parts)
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
        cells, weights = _interpolation(aquifer, observations)
        solver = FlowSolver(aquifer, tolerance=tolerance, device=device, backend=backend)
        super().__init__(solver, properties)
        timeless = np.isnan(observations.time)
        if timeless.any() and not timeless.all():
            raise InputError(
                f"{observations.labels()[timeless.argmax()]} has no time, but others have. "
                "Give every time, or none for steady flow."
            )
        self._steady, self._steps = bool(timeless.all()), steps
        self._times, when = np.unique(observations.time, return_inverse=True)
        self._cells, where = np.unique(cells, return_inverse=True)
        if self._steady or aquifer.initial_head is None:
            aquifer.check_has_steady_state()
        if self._steady:
            aquifer.steady_rates()
        else:
            solver.timeline(self._times, steps)
        places = when[:, None] * len(self._cells) + where.reshape(cells.shape)
        self._places = torch.tensor(cells if self._steady else places, device=solver.device)
        self._weights = torch.tensor(weights, device=solver.device)

    def _predict(self, fields: Tensor) -> Tensor:
        conductivity, storage, _ = self._properties(fields)
        if self._steady:
            heads = self._solver.steady(conductivity)
        else:
            heads = self._solver.transient(
                conductivity, storage, self._times, steps=self._steps, cells=self._cells
            )
        return (heads.flatten(1)[:, self._places] * self._weights).sum(-1)
