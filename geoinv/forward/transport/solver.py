"""Advection, dispersion and diffusion of an inert solute in steady flow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.linear.network import Network
from geoinv.forward.upwind import exchanges, summed_at
from geoinv.linalg.dissection import dissect
from geoinv.linalg.lu_torch import TorchLU
from geoinv.linalg.stencil import sides

_LEAF, _LARGEST_FACTOR = 16, 200_000_000


class TransportStep(NamedTuple):
    """`mass` × dc/dt + A c = `source`, with vectors `(member, unknown)`.

    Attributes:
        outflow: the water that leaves the aquifer from each cell.
        inverse: gives the solver of `A + shift × mass`.
    """

    mass: Tensor
    source: Tensor
    outflow: Tensor
    inverse: Callable[[float], Callable[[Tensor], Tensor]]


class SoluteBalance:
    """The unknowns are the free cells. Water that enters at a cell has that cell's `source`."""

    def __init__(
        self, aquifer: Aquifer, dispersion: Dispersion, source: Any, device: torch.device
    ) -> None:
        self._grid, self._dispersion, network = aquifer.grid, dispersion, Network(aquifer, device)
        tree, sources = (
            dissect(aquifer.free, network.face_cells, _LEAF),
            aquifer.grid.array("source", source),
        )
        if tree.factor_sizes.sum() > _LARGEST_FACTOR:
            raise InputError("The grid is too large for the built-in transport. Coarsen it.")
        if not np.isfinite(sources[aquifer.active]).all():
            raise InputError("source must be finite in every active cell.")
        self._lu, self.cells = TorchLU(tree, network.face_cells, device), tree.cells
        self.footprint = 2 * self._lu.footprint
        cells = np.append(aquifer.well_cells, np.arange(self._grid.size))
        rates = np.append(aquifer.steady_rates(), aquifer.recharge * self._grid.dx * self._grid.dy)
        arrays = (
            tree.cells,
            *network.face_cells.T,
            aquifer.free.ravel(),
            np.nan_to_num(sources).reshape(-1, 1),
            *(np.bincount(cells, part)[:, None] for part in (rates.clip(0), (-rates).clip(0))),
        )
        (
            self._unknowns,
            self._before,
            self._after,
            self._free,
            self._source,
            self._added,
            self._taken,
        ) = (torch.tensor(array, device=device) for array in arrays)

    def _faces(self, flows: Tensor, porosity: Tensor) -> tuple[Tensor, Tensor]:
        """Flows and dispersive conductances `(face, member)`, from the tensor's diagonal."""
        spacing, own = self._grid.spacing, self._dispersion
        areas = [float(np.prod(spacing)) / step for step in spacing]
        centred = [(flows[k] + flows[k].roll(1, k)) / (2 * areas[k]) for k in range(3)]
        through, conductances = [], []
        for axis in range(3):
            flow = sides(flows[axis], axis)[0]
            across = sum(
                torch.add(*sides(centred[k], axis)).square() / 4 for k in range(3) if k != axis
            )
            along = (flow / areas[axis]).square()
            speed, pores = (along + across).sqrt(), 2 / torch.add(*sides(1 / porosity, axis))
            spread = (own.longitudinal * along + own.transverse * across) / speed.clamp_min(1e-300)
            through.append(flow.flatten(0, 2))
            conductances.append(
                ((spread + own.diffusion * pores) * (pores > 0)).flatten(0, 2)
                * (areas[axis] / spacing[axis])
            )
        return torch.cat(through), torch.cat(conductances)

    def __call__(self, flows: Tensor, porosity: Tensor) -> TransportStep:
        """From `steady_flows`, and porosity `(member, z, y, x)` that is 0 in inactive cells."""
        flow, conductance = self._faces(flows.movedim(0, -1), porosity.movedim(0, -1))
        before, after, count = self._before, self._after, self._grid.size
        free_before, free_after = self._free[before, None], self._free[after, None]
        # Water that leaves for a fixed head carries solute out, and nothing disperses back.
        leaving = torch.where(flow > 0, ~free_after, ~free_before)
        ahead, back = exchanges(flow, conductance * ~leaving)

        def at_cells(in_before: Tensor, in_after: Tensor) -> Tensor:
            return summed_at(before, in_before, count) + summed_at(after, in_after, count)

        source = at_cells(
            back * ~free_after * self._source[after], ahead * ~free_before * self._source[before]
        )
        outflow = at_cells(flow.clamp_min(0) * ~free_after, (-flow).clamp_min(0) * ~free_before)
        diagonal = (at_cells(ahead, back) + self._taken)[self._unknowns]
        mass = porosity.flatten(1)[:, self._unknowns] * float(np.prod(self._grid.spacing))
        return TransportStep(
            mass,
            (source + self._added * self._source)[self._unknowns].T,
            (outflow + self._taken)[self._unknowns].T,
            lambda shift: self._lu.factor(diagonal + shift * mass.T, -back, -ahead).solve,
        )
