"""The finite-volume balance of an aquifer. Tensors here have the members last."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.packages.general_head import cell_volumes
from geoinv.linalg.stencil import sides


class Network:
    """Cells joined by faces. Faces are numbered axis by axis, each in `(z, y, x)` order."""

    def __init__(self, aquifer: Aquifer, device: torch.device) -> None:
        grid, self.shape = aquifer.grid, aquifer.grid.shape
        active = torch.tensor(aquifer.active, device=device)[..., None]
        self.inactive, self._lengths = ~active, []
        factors: list[Any]
        if grid.is_even:
            factors = [2 * math.prod(grid.spacing) / step**2 for step in grid.spacing]
        else:
            volumes = torch.tensor(cell_volumes(grid), device=device)[..., None]
            self._lengths = [volumes.new_tensor(own[..., None]) for own in np.ix_(*grid.sizes())]
            factors = [2 * sides(volumes / own, k)[0] for k, own in enumerate(self._lengths)]
        self._face_factors = [
            torch.logical_and(*sides(active, axis)).double() * factor
            for axis, factor in enumerate(factors)
        ]
        index = torch.arange(aquifer.grid.size, device="cpu").view(self.shape)
        pairs = [torch.stack(sides(index, axis), dim=-1).reshape(-1, 2) for axis in range(3)]
        self.face_cells: np.ndarray = torch.cat(pairs).numpy()

    def _resistances(self, conductivity: Tensor) -> list[Tensor]:
        """Along each axis. Even cells have their length in the faces' factors."""
        resistances = list(conductivity.reciprocal().expand(3, -1, -1, -1, -1))
        for axis, lengths in enumerate(self._lengths):
            resistances[axis] = resistances[axis] * lengths.to(conductivity.dtype)
        return resistances

    def conductances(self, conductivity: Tensor) -> list[Tensor]:
        """Harmonic-mean conductance of each axis's faces, from `(1 or 3, z, y, x, member)`."""
        resistance = self._resistances(conductivity)
        return [
            factor.to(conductivity.dtype) / torch.add(*sides(resistance[axis], axis))
            for axis, factor in enumerate(self._face_factors)
        ]

    def slopes(self, conductivity: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each axis's conductances by the log conductivity of the cells before and after them."""
        resistance, slopes = self._resistances(conductivity), []
        for axis, factor in enumerate(self._face_factors):
            before, after = sides(resistance[axis], axis)
            total = before + after
            conductance = factor.to(total.dtype) / total
            first = before / total * conductance
            slopes.append((first, after / total * conductance))
        return slopes

    def flows(self, conductances: list[Tensor], heads: Tensor) -> list[Tensor]:
        """Flow through each face in the direction of its axis, from heads `(z, y, x, member)`."""
        return [face * torch.sub(*sides(heads, axis)) for axis, face in enumerate(conductances)]

    def upper_faces(self, conductances: list[Tensor], heads: Tensor) -> Tensor:
        """The same for each cell's upper faces, `(3, z, y, x, member)`; 0 at the grid's edge."""
        flows = heads.new_zeros(3, *heads.shape)
        for axis, flow in enumerate(self.flows(conductances, heads)):
            flows[axis].narrow(axis, 0, flow.shape[axis]).copy_(flow)
        return flows

    def inflow(self, conductances: list[Tensor], heads: Tensor) -> Tensor:
        """Net flow into each cell from its neighbours, `(cell, member)`."""
        flows = self.flows(conductances, heads)
        total = flows[0].new_zeros(*self.shape, flows[0].shape[-1])
        for axis, values in enumerate(flows):
            before, after = sides(total, axis)
            before.sub_(values)
            after.add_(values)
        return total.flatten(0, 2)
