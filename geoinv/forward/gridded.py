"""The base class of forward models on a grid, with the checks that they make before a long run.

A field holds one value for each cell, such as a facies code or a log conductivity. A model's
properties turn those values into conductivity, storage and porosity. The checks refuse fields, or
a prior, that do not fit the grid or that hold values without properties.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.forward.properties import Properties, declared_properties
from geoinv.roles.model import DeclaredModel
from geoinv.roles.prior import DeclaredPrior

# Fields are checked about this many cells at a time, to bound the memory.
_CELLS_PER_BATCH = 2**20


class GriddedModel(DeclaredModel):
    """A forward model that takes fields on one grid. The properties' parameters are the model's.

    Args:
        active: bool `(z, y, x)`, True in the cells that take part. Other cells are not checked.
        properties: turn a field into hydraulic properties; None if the model takes it as it is.
    """

    grid: Grid
    differentiable = False

    def __init__(self, grid: Grid, active: np.ndarray, properties: Properties | None) -> None:
        self.grid = grid
        self.active = active
        self.uncertain = {}
        self.nominal = {}
        if properties is not None:
            self.properties = declared_properties(properties)
            self.add_parameters(self.properties.uncertain, self.properties.nominal)

    def check_fields(self, fields: Tensor) -> None:
        """Refuse fields `(member, z, y, x)` of the wrong shape, or whose values lack properties."""
        shape = self.grid.shape
        if fields.shape[1:] != shape:
            raise InputError(
                f"The fields have shape {(*fields.shape,)}, but the grid needs "
                f"(member, {', '.join(map(str, shape))})."
            )
        if self.properties is not None:
            active = torch.tensor(self.active, device=fields.device)
            members_per_batch = max(1, _CELLS_PER_BATCH // active.numel())
            for batch in fields.split(members_per_batch):
                self.properties.check(batch.double()[:, active])

    def check_prior(self, prior: DeclaredPrior) -> None:
        """Refuse a prior on another grid, or with values that have no properties."""
        if prior.grid not in (None, self.grid):
            raise InputError(
                "The prior and the forward model have different grids. Give both the same."
            )
        possible_values = prior.facies or prior.value_range
        if possible_values and self.properties is not None:
            if not prior.facies and self.properties.facies is not None:
                raise InputError(
                    "The prior is continuous, but the properties are given by facies. Set "
                    "experiment.continuous, or use a training image of facies."
                )
            self.properties.check(torch.tensor(possible_values, dtype=torch.float64, device="cpu"))
