"""The finite-volume equations of an inert solute's advection, dispersion and diffusion.

The flow is steady. There is one unknown concentration for each free cell, which is a cell that is
active and has no fixed head. Each face lies between a cell before it and a cell after it along its
axis, and a positive flow runs from the first to the second.

The equations of a batch of fields (its members) are built together, and factored by a sparse LU
decomposition in the order of a nested dissection of the grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.linear.network import Network
from geoinv.forward.upwind import exchanges, sum_into_cells
from geoinv.linalg.dissection import dissect
from geoinv.linalg.lu_torch import TorchLU
from geoinv.linalg.stencil import sides

# Nested dissection stops dividing the grid at blocks of this many cells.
_LEAF_CELLS = 16
# A grid is refused if its factors would hold more numbers than this.
_MAX_FACTOR_SIZE = 200_000_000


class SoluteEquations(NamedTuple):
    """The equations `pore_volumes × dc/dt + A c = source`, with vectors `(member, unknown)`.

    The matrix A holds advection and dispersion, and is reached only through `factor`.

    Attributes:
        pore_volumes: of the cells, in m³.
        source: the solute that enters each cell, in m³/s × concentration.
        outflow: the water that leaves the aquifer from each cell, in m³/s.
        factor: takes a shift in 1/s, and returns the solver of `A + shift × pore_volumes`.
    """

    pore_volumes: Tensor
    source: Tensor
    outflow: Tensor
    factor: Callable[[float], Callable[[Tensor], Tensor]]


class SoluteBalance:
    """Builds the equations of a solute in one aquifer, for any flows and porosities.

    Args:
        source: the concentration of the water that enters by a fixed head, a well or recharge. It
            is one number, or one for each cell.

    Attributes:
        cells: `(unknown,)`, the flat index in the grid of each unknown's cell.
        footprint: about how many numbers the factors of one member take.
    """

    def __init__(
        self, aquifer: Aquifer, dispersion: Dispersion, source: Any, device: torch.device
    ) -> None:
        grid = aquifer.grid
        self._grid = grid
        self._dispersion = dispersion
        face_cells = Network(aquifer, device).face_cells
        dissection = dissect(aquifer.free, face_cells, _LEAF_CELLS)
        source_concentrations = grid.array("source", source)
        if dissection.factor_sizes.sum() > _MAX_FACTOR_SIZE:
            raise InputError("The grid is too large for the built-in transport. Coarsen it.")
        if not np.isfinite(source_concentrations[aquifer.active]).all():
            raise InputError("source must be finite in every active cell.")
        self._lu = TorchLU(dissection, face_cells, device)
        self.cells = dissection.cells
        self.footprint = 2 * self._lu.footprint

        def on_device(array: np.ndarray) -> Tensor:
            return torch.tensor(array, device=device)

        self._unknown_cells = on_device(dissection.cells)
        self._cell_before, self._cell_after = (on_device(cells) for cells in face_cells.T)
        self._is_free = on_device(aquifer.free.ravel())
        self._source_concentrations = on_device(np.nan_to_num(source_concentrations).reshape(-1, 1))
        # The wells and then each cell's recharge, in m³/s. What enters and what leaves are summed
        # apart, as `(cell, 1)`, since they carry different concentrations.
        rate_cells = np.append(aquifer.well_cells, np.arange(grid.size))
        rates = np.append(aquifer.steady_rates(), aquifer.recharge * grid.dx * grid.dy)
        self._injection = on_device(np.bincount(rate_cells, rates.clip(0))[:, None])
        self._extraction = on_device(np.bincount(rate_cells, (-rates).clip(0))[:, None])

    def _face_flows_and_conductances(
        self, flows: Tensor, porosity: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the flows and dispersive conductances of the inner faces, `(face, member)`.

        Both are in m³/s. Only the diagonal of the dispersion tensor is used.

        Args:
            flows: through each cell's upper faces, `(3, z, y, x, member)`.
            porosity: `(z, y, x, member)`.
        """
        spacing = self._grid.spacing
        dispersion = self._dispersion
        areas = [float(np.prod(spacing)) / width for width in spacing]
        # The Darcy flux at the cells' centres: the mean of that through two opposite faces.
        centre_fluxes = [
            (flows[axis] + flows[axis].roll(1, axis)) / (2 * areas[axis]) for axis in range(3)
        ]
        face_flows, conductances = [], []
        for axis in range(3):
            flow = sides(flows[axis], axis)[0]
            # The flux parallel to a face is the mean of that in the cells on its two sides.
            tangential_squared = sum(
                torch.add(*sides(centre_fluxes[cross_axis], axis)).square() / 4
                for cross_axis in range(3)
                if cross_axis != axis
            )
            normal_squared = (flow / areas[axis]).square()
            flux = (normal_squared + tangential_squared).sqrt()
            # A harmonic mean, which is 0 beside an inactive cell.
            face_porosity = 2 / torch.add(*sides(1 / porosity, axis))
            mechanical = (
                dispersion.longitudinal * normal_squared
                + dispersion.transverse * tangential_squared
            ) / flux.clamp_min(1e-300)
            coefficient = (mechanical + dispersion.diffusion * face_porosity) * (face_porosity > 0)
            face_flows.append(flow.flatten(0, 2))
            conductances.append(coefficient.flatten(0, 2) * (areas[axis] / spacing[axis]))
        return torch.cat(face_flows), torch.cat(conductances)

    def __call__(self, flows: Tensor, porosity: Tensor) -> SoluteEquations:
        """Return the equations of a batch.

        Args:
            flows: steady, through each cell's upper faces, `(member, 3, z, y, x)` in m³/s.
            porosity: `(member, z, y, x)`, and 0 in inactive cells.
        """
        flow, conductance = self._face_flows_and_conductances(
            flows.movedim(0, -1), porosity.movedim(0, -1)
        )
        before, after = self._cell_before, self._cell_after
        free_before, free_after = self._is_free[before, None], self._is_free[after, None]
        # Water that leaves for a fixed head carries solute out, and nothing disperses back.
        leaving = torch.where(flow > 0, ~free_after, ~free_before)
        # The flux through a face is `forward × c before it − backward × c after it`.
        forward, backward = exchanges(flow, conductance * ~leaving)

        def sum_over_faces(to_before: Tensor, to_after: Tensor) -> Tensor:
            """Return the sums `(cell, member)` of what faces give to the cells on either side."""
            size = self._grid.size
            return sum_into_cells(before, to_before, size) + sum_into_cells(after, to_after, size)

        solute_from_fixed_heads = sum_over_faces(
            backward * ~free_after * self._source_concentrations[after],
            forward * ~free_before * self._source_concentrations[before],
        )
        water_to_fixed_heads = sum_over_faces(
            flow.clamp_min(0) * ~free_after, (-flow).clamp_min(0) * ~free_before
        )
        unknowns = self._unknown_cells
        diagonal = (sum_over_faces(forward, backward) + self._extraction)[unknowns]
        pore_volumes = porosity.flatten(1)[:, unknowns] * float(np.prod(self._grid.spacing))
        source = solute_from_fixed_heads + self._injection * self._source_concentrations
        outflow = water_to_fixed_heads + self._extraction

        def factor(shift: float) -> Callable[[Tensor], Tensor]:
            return self._lu.factor(diagonal + shift * pore_volumes.T, -backward, -forward).solve

        return SoluteEquations(pore_volumes, source[unknowns].T, outflow[unknowns].T, factor)
