"""The faces of a rectangular grid with level layers, and the flow through them.

Neighbours on such a grid are slices of one tensor, which is much faster than a list of faces.
Tensors have the members last, and flows are in m³/s.
"""

import math
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from geoinv.core.grid import Grid
from geoinv.forward.groundwater.grid_mesh import cell_volumes
from geoinv.linalg.stencil import sides


class Gridded(Protocol):
    """Anything with a grid, and a mask `(z, y, x)` of its active cells."""

    grid: Grid
    active: np.ndarray


class Network:
    """Cells joined by faces. Faces are numbered axis by axis, each in `(z, y, x)` order.

    Attributes:
        inactive: bool `(z, y, x, 1)`.
        face_cells: `(face, 2)`, the cells before and after each face.
    """

    def __init__(self, aquifer: Gridded, device: torch.device) -> None:
        grid = aquifer.grid
        self.shape = grid.shape
        active = torch.tensor(aquifer.active, device=device)[..., None]
        self.inactive = ~active
        # A conductance is its face's factor over the sum of its two cells' resistances.
        self._lengths: list[Tensor] = []
        factors: list[Any]
        if grid.is_even:
            factors = [2 * math.prod(grid.spacing) / step**2 for step in grid.spacing]
        else:
            volumes = torch.tensor(cell_volumes(grid), device=device)[..., None]
            self._lengths = [volumes.new_tensor(size[..., None]) for size in np.ix_(*grid.sizes())]
            factors = [
                2 * sides(volumes / lengths, axis)[0] for axis, lengths in enumerate(self._lengths)
            ]
        self._face_factors = [
            torch.logical_and(*sides(active, axis)).double() * factor
            for axis, factor in enumerate(factors)
        ]
        index = torch.arange(grid.size, device="cpu").view(self.shape)
        pairs = [torch.stack(sides(index, axis), dim=-1).reshape(-1, 2) for axis in range(3)]
        self.face_cells: np.ndarray = torch.cat(pairs).numpy()

    def _resistances(self, conductivity: Tensor) -> list[Tensor]:
        """Return the cells' resistances along each axis. Even cells leave out their length."""
        resistances = list(conductivity.reciprocal().expand(3, -1, -1, -1, -1))
        for axis, lengths in enumerate(self._lengths):
            resistances[axis] = resistances[axis] * lengths.to(conductivity.dtype)
        return resistances

    def conductances(self, conductivity: Tensor) -> list[Tensor]:
        """Return each axis's harmonic-mean conductances, from `(1 or 3, z, y, x, member)`."""
        resistance = self._resistances(conductivity)
        return [
            factor.to(conductivity.dtype) / torch.add(*sides(resistance[axis], axis))
            for axis, factor in enumerate(self._face_factors)
        ]

    def derivatives(self, conductivity: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return the derivatives of each axis's conductances by the log conductivity of its cells.

        Each pair is by the cells before the faces, and by those after them.
        """
        resistance = self._resistances(conductivity)
        by_axis = []
        for axis, factor in enumerate(self._face_factors):
            before, after = sides(resistance[axis], axis)
            total = before + after
            conductance = factor.to(total.dtype) / total
            by_axis.append((before / total * conductance, after / total * conductance))
        return by_axis

    def flows(self, conductances: list[Tensor], heads: Tensor) -> list[Tensor]:
        """Return the flow along each axis through its faces, at heads `(z, y, x, member)`."""
        return [face * torch.sub(*sides(heads, axis)) for axis, face in enumerate(conductances)]

    def upper_faces(self, conductances: list[Tensor], heads: Tensor) -> Tensor:
        """Return the flows `(3, z, y, x, member)` through cells' upper faces; 0 at the edge."""
        flows = heads.new_zeros(3, *heads.shape)
        for axis, flow in enumerate(self.flows(conductances, heads)):
            flows[axis].narrow(axis, 0, flow.shape[axis]).copy_(flow)
        return flows

    def inflow(self, conductances: list[Tensor], heads: Tensor) -> Tensor:
        """Return the net flow into each cell from its neighbours, `(cell, member)`."""
        flows = self.flows(conductances, heads)
        total = flows[0].new_zeros(*self.shape, flows[0].shape[-1])
        for axis, values in enumerate(flows):
            before, after = sides(total, axis)
            before.sub_(values)
            after.add_(values)
        return total.flatten(0, 2)
