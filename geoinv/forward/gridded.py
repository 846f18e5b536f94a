"""What every forward model on a grid checks before a long run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.errors import InputError
from geoinv.core.grid import Grid

_CELLS_PER_BATCH = 2**20


class GriddedModel:
    differentiable = False

    def __init__(self, grid: Grid, active: np.ndarray, properties: Any) -> None:
        self.grid, self.active, self.properties = grid, active, properties
        self.uncertain: dict[str, tuple[float, float]] = getattr(properties, "uncertain", {})
        # Every parameter that a call may set, with the value that it has otherwise.
        self.nominal: dict[str, float] = dict(getattr(properties, "nominal", {}))

    def check_fields(self, fields: Tensor) -> None:
        """Refuse fields `(member, z, y, x)` that have the wrong shape or no properties."""
        shape = self.grid.shape
        if fields.shape[1:] != shape:
            raise InputError(
                f"The fields have shape {(*fields.shape,)}, but the grid needs "
                f"(member, {', '.join(map(str, shape))})."
            )
        if hasattr(self.properties, "check"):
            active = torch.tensor(self.active, device=fields.device)
            for member in fields.split(max(1, _CELLS_PER_BATCH // active.numel())):
                self.properties.check(member.double()[:, active])

    def check_prior(self, prior: Any) -> None:
        """Refuse a prior on another grid, or with values that have no properties."""
        if getattr(prior, "grid", self.grid) != self.grid:
            raise InputError(
                "The prior and the forward model have different grids. Give both the same."
            )
        values = getattr(prior, "facies", None) or getattr(prior, "value_range", None)
        if values and hasattr(self.properties, "check"):
            if not prior.facies and hasattr(self.properties, "facies"):
                raise InputError(
                    "The prior is continuous, but the properties are given by facies. Set "
                    "experiment.continuous, or use a training image of facies."
                )
            self.properties.check(torch.tensor(values, dtype=torch.float64, device="cpu"))
