"""What every forward model on a grid checks before a long run."""

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.forward.properties import Properties, declared_properties
from geoinv.roles.model import DeclaredModel
from geoinv.roles.prior import DeclaredPrior

_CELLS_PER_BATCH = 2**20


class GriddedModel(DeclaredModel):
    grid: Grid
    differentiable = False

    def __init__(self, grid: Grid, active: np.ndarray, properties: Properties | None) -> None:
        self.grid, self.active = grid, active
        self.uncertain, self.nominal = {}, {}
        if properties is not None:
            self.properties = declared_properties(properties)
            self.add_parameters(self.properties.uncertain, self.properties.nominal)

    def check_fields(self, fields: Tensor) -> None:
        """Refuse fields `(member, z, y, x)` that have the wrong shape or no properties."""
        shape = self.grid.shape
        if fields.shape[1:] != shape:
            raise InputError(
                f"The fields have shape {(*fields.shape,)}, but the grid needs "
                f"(member, {', '.join(map(str, shape))})."
            )
        if self.properties is not None:
            active = torch.tensor(self.active, device=fields.device)
            for member in fields.split(max(1, _CELLS_PER_BATCH // active.numel())):
                self.properties.check(member.double()[:, active])

    def check_prior(self, prior: DeclaredPrior) -> None:
        """Refuse a prior on another grid, or with values that have no properties."""
        if prior.grid not in (None, self.grid):
            raise InputError(
                "The prior and the forward model have different grids. Give both the same."
            )
        values = prior.facies or prior.value_range
        if values and self.properties is not None:
            if not prior.facies and self.properties.facies is not None:
                raise InputError(
                    "The prior is continuous, but the properties are given by facies. Set "
                    "experiment.continuous, or use a training image of facies."
                )
            self.properties.check(torch.tensor(values, dtype=torch.float64, device="cpu"))
