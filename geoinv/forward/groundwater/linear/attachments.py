"""What is joined to the grid's cells: the water in boreholes, and heads outside the aquifer."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.packages.well import PEACEMAN
from geoinv.roles.parameters import Parameters

_FLOOR, _SHARPNESS = 0.01, 20  # Of a well's resistance, in units of skin.
_RELATIVE_STEP = 1e-5


class Attachments:
    """*Places* are the cells, then the wells that have a radius, then the heads outside.

    Attributes:
        free, active: of each place.
        well_places: where each well's water is taken from.
        storage: of each borehole, in m².
        ends: `(link, 2)`, a cell and the place that it is joined to. The wells' links come first.
    """

    def __init__(self, aquifer: Aquifer, device: torch.device) -> None:
        grid, outlets, self._aquifer = aquifer.grid, aquifer.outlets, aquifer
        self._bores = bores = [k for k, well in enumerate(aquifer.wells) if well.radius]
        self.well_places = aquifer.well_cells.copy()
        self.well_places[bores] = grid.size + np.arange(len(bores))
        self.storage = np.array([aquifer.wells[k].storage for k in bores])
        heads = np.concatenate([[], *(own.heads for own in outlets)])
        self._outside, which = np.unique(heads, return_inverse=True)
        cells = [aquifer.screens[k][0] for k in bores] + [own.cells for own in outlets]
        self._counts = [len(own) for own in cells]
        others = self.well_places[bores].repeat(self._counts[: len(bores)])
        self.ends = np.column_stack(
            [np.concatenate([others[:0], *cells]), [*others, *(grid.size + len(bores) + which)]]
        ).astype(np.int64)
        added = np.arange(len(bores) + len(self._outside)) < len(bores)
        self.free = np.append(aquifer.free, added)
        self.active = np.append(aquifer.active, np.ones_like(added))
        self._cells = torch.tensor(self.ends[:, 0], device=device)
        sizes = [aquifer.screens[k][1] for k in bores] + [own.sizes for own in outlets]
        self._sizes = [torch.tensor(own, device=device).double() for own in sizes]
        (_, dy, dx), (_, y, x) = grid.sizes(), np.unravel_index(aquifer.well_cells, grid.shape)
        self._widths = np.column_stack([dy[y], dx[x]]).tolist()

    def __len__(self) -> int:
        return len(self.ends)

    def at_places(self, heads: np.ndarray) -> np.ndarray:
        """Heads `(z, y, x)`, followed by their mean along each screen and by those outside."""
        screens = [self._aquifer.screens[k] for k in self._bores]
        levels = [np.average(heads.flat[cells], weights=lengths) for cells, lengths in screens]
        return np.concatenate([heads.ravel(), levels, self._outside])

    def at_links(self, values: Tensor) -> Tensor:
        """From `(member, z, y, x)`, perhaps by axis, to `(member, 3, link)`."""
        values = values.reshape(len(values), -1, self._aquifer.grid.size)
        return values[..., self._cells].double().expand(-1, 3, -1)

    def conductances(self, conductivity: Tensor, parameters: Parameters) -> Tensor:
        """`(member, link)`, from the conductivity as `at_links` gives it."""
        aquifer, found = self._aquifer, []
        parts = list(zip(conductivity.split(self._counts, 2), self._sizes, strict=True))

        def value(name: str, otherwise: float) -> Tensor | float:
            known = name in parameters and name in aquifer.nominal
            return parameters[name].to(conductivity)[:, None] if known else otherwise

        for k, (own, lengths) in zip(self._bores, parts, strict=False):
            # Peaceman: the cell's head is that of radial flow at this distance from the well.
            (dy, dx), ratio = self._widths[k], (own[:, 1] / own[:, 2]).sqrt()
            distance = PEACEMAN * ((ratio * dx) ** 2 + dy**2).sqrt() / (1 + ratio)
            radius = value(aquifer.radius_name(k), aquifer.wells[k].apparent_radius)
            resistance = _FLOOR + softplus((distance / radius).log() - _FLOOR, _SHARPNESS)
            found.append(2 * math.pi * lengths * own[:, 2] * ratio / resistance)
        for outlets, (own, sizes) in zip(aquifer.outlets, parts[len(found) :], strict=True):
            if aquifer.leakage and outlets is aquifer.outlets[0]:
                typical = aquifer.nominal["leakance"]
                sizes = sizes * (value("leakance", typical) / typical)
            axis = outlets.axis
            found.append(sizes.expand(len(own), -1) if axis is None else sizes * own[:, axis])
        return torch.cat(found, dim=1)

    def slopes(
        self, conductivity: Tensor, parameters: Parameters, changes: list[Tensor | None]
    ) -> list[Tensor]:
        """The conductances by a cell's own value and by each parameter, each `(member, link)`.

        `changes` are those of log conductivity, in the same order.
        """
        own = self.at_links(conductivity).clone().requires_grad_()
        with torch.enable_grad():
            total = self.conductances(own, parameters).sum() + 0 * own.sum()
        by_log, own = torch.autograd.grad(total, own)[0] * own.detach(), own.detach()
        found = []
        for name, change in zip(["", *parameters], changes, strict=True):
            slope = (by_log * (0 if change is None else self.at_links(change))).sum(1)
            if name in self._aquifer.nominal:
                value = parameters[name].to(own)
                step = _RELATIVE_STEP * value.abs().clamp_min(1e-30)
                after, before = (
                    self.conductances(own, {**parameters, name: value + s}) for s in (step, -step)
                )
                slope += (after - before) / (2 * step[:, None])
            found.append(slope)
        return found
