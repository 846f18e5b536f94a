"""The balances of mass and energy, by finite volumes. Tensors have the members last.

A state is `(2, cell, member)`: pressure beyond that of a cold column of water, in units of
`PRESSURE_UNIT`, and temperature. A layer of ghost cells above and below holds the boundaries.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.geothermal.reservoir import Reservoir
from geoinv.forward.geothermal.water import COLDEST, HOTTEST
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.linear.network import Network
from geoinv.forward.upwind import exchanges
from geoinv.linalg.dissection import dissect
from geoinv.linalg.lu_torch import TorchLU
from geoinv.linalg.stencil import sides

GRAVITY, ATMOSPHERE, PRESSURE_UNIT = 9.81, 101_325.0, 1e4
_LEAF, _LARGEST_FACTOR, _DAMPING, _OVERHEAT = 32, 300_000_000, 0.25, 30.0


class ReservoirLayout:
    """What all members share: the grid with its ghosts, and the pattern of the factors."""

    def __init__(self, reservoir: Reservoir, water: Any, device: torch.device) -> None:
        grid, self.reservoir, self.water = reservoir.grid, reservoir, water
        padded, ghosts = replace(grid, nz=grid.nz + 2), np.full((grid.nz + 2, 1, 1), np.nan)
        ghosts[[0, -1]] = 0
        aquifer = Aquifer(padded, fixed_head=np.broadcast_to(ghosts, padded.shape))
        face_cells = Network(aquifer, device).face_cells
        tree = dissect(aquifer.free, face_cells, _LEAF)
        if tree.factor_sizes.sum() > _LARGEST_FACTOR:
            raise InputError(
                f"{grid.size:,} blocks are too many for the built-in model. Coarsen them."
            )
        self.lu = TorchLU(tree, face_cells, device)
        self.order = torch.tensor(tree.cells - grid.nx * grid.ny, device=device)
        self.back = self.order.argsort()
        levels = (grid.dz * (grid.nz + 0.5 - np.arange(grid.nz + 2))).clip(0, grid.nz * grid.dz)
        depths = torch.tensor(levels, device=device).view(-1, 1, 1, 1)
        self.cold = torch.full_like(depths, reservoir.surface_temperature)
        # Water's properties take the pressure from the depth alone.
        self.pressure = ATMOSPHERE + 950 * GRAVITY * depths
        self.cold_density = water.density(self.cold, self.pressure)
        half_way = water.density(self.cold, self.pressure / 2)
        self.cold_pressure = (ATMOSPHERE + half_way * GRAVITY * depths)[1:-1]


class Fluxes(NamedTuple):
    """By axis: each face's mass flux per unit of pressure, its mass flux, and its exchanges."""

    mobilities: list[Tensor]
    masses: list[Tensor]
    ahead: list[Tensor]
    back: list[Tensor]


def _net_inflow(fluxes: list[Tensor], into_before: list[Tensor] | None = None) -> Tensor:
    """`(z, y, x, member)`: what each face gives the cell after it, and the one before it."""
    total = fluxes[0][:-1] + (-fluxes[0][1:] if into_before is None else into_before[0][1:])
    for axis in (1, 2):
        before, after = sides(total, axis)
        after += fluxes[axis][1:-1]
        before.add_((into_before or fluxes)[axis][1:-1], alpha=1 if into_before else -1)
    return total


@dataclass(frozen=True)
class Equations:
    """
    Attributes:
        passages, conductances: by axis, each face's permeability and thermal conductivity, times
            its area over its length.
        heat, inflow: through the base, `(y, x, member)`, with water at `inflow_temperature`.
    """

    layout: ReservoirLayout
    passages: list[Tensor]
    conductances: list[Tensor]
    heat: Tensor
    inflow: Tensor
    inflow_temperature: Tensor

    @classmethod
    def of(cls, layout: ReservoirLayout, rocks: Tensor, *inflows: Tensor) -> "Equations":
        reservoir, spacing = layout.reservoir, layout.reservoir.grid.spacing
        resistance = torch.nn.functional.pad(1 / rocks, (0, 0, 0, 0, 0, 0, 1, 1))
        passages, conductances = (
            [
                (
                    2 * math.prod(spacing) / step**2 / torch.add(*sides(resistance[row], axis))
                ).nan_to_num(posinf=0.0)
                for axis, (row, step) in enumerate(zip(rows, spacing, strict=True))
            ]
            for rows in ((0, 1, 2), (3, 3, 3))
        )
        passages[0][0] = 0
        if not reservoir.open_top:
            # One face stays open to fix the pressure; nothing can flow through a single opening.
            passages[0][-1].flatten(0, 1)[1:] = 0
        conductances[0][0] *= reservoir.base_temperature is not None
        return cls(layout, passages, conductances, *inflows)

    def __getitem__(self, members: Tensor) -> "Equations":
        faces = ([each[..., members] for each in own] for own in (self.passages, self.conductances))
        inflows = (each[..., members] for each in (self.heat, self.inflow, self.inflow_temperature))
        return Equations(self.layout, *faces, *inflows)  # type: ignore[arg-type]

    def _with_ghosts(self, state: Tensor) -> tuple[Tensor, Tensor]:
        reservoir = self.layout.reservoir
        both = torch.nn.functional.pad(
            state.unflatten(1, reservoir.grid.shape), (0, 0, 0, 0, 0, 0, 1, 1)
        )
        both[1, 0], both[1, -1] = reservoir.base_temperature or 0.0, reservoir.surface_temperature
        return both[0], both[1]

    def _fluid(self, temperature: Tensor) -> tuple[list[Tensor], Tensor]:
        """The faces' mobilities, and the lift across the horizontal ones in units of pressure."""
        layout, temperature = self.layout, temperature.clamp(COLDEST, HOTTEST + _OVERHEAT)
        density = layout.water.density(temperature, layout.pressure)
        fluidity = (
            density / layout.water.viscosity(temperature, layout.pressure) * (PRESSURE_UNIT / 2)
        )
        weight = GRAVITY * layout.reservoir.grid.dz / 2 / PRESSURE_UNIT
        lift = torch.add(*sides(layout.cold_density - density, 0)).mul_(weight)
        lift[-1] /= 2
        return [
            own * torch.add(*sides(fluidity, axis)) for axis, own in enumerate(self.passages)
        ], lift

    def _masses(self, mobilities: list[Tensor], lift: Tensor, pressure: Tensor) -> list[Tensor]:
        masses = [
            torch.sub(*sides(pressure, axis)).mul_(own) for axis, own in enumerate(mobilities)
        ]
        masses[0].addcmul_(mobilities[0], lift)
        masses[0][0] = self.inflow
        return masses

    def _fluxes(self, mobilities: list[Tensor], masses: list[Tensor]) -> Fluxes:
        capacity = self.layout.water.heat_capacity
        ahead, back = zip(
            *map(exchanges, (capacity * each for each in masses), self.conductances), strict=True
        )
        # The boundaries' temperatures lie on their faces, not a cell beyond.
        ahead[0][0] = back[0][0] = self.conductances[0][0]
        ahead[0][-1] = self.conductances[0][-1].maximum(capacity * masses[0][-1])
        back[0][-1] = ahead[0][-1] - capacity * masses[0][-1]
        return Fluxes(mobilities, masses, list(ahead), list(back))

    def fluxes(self, state: Tensor) -> Fluxes:
        pressure, temperature = self._with_ghosts(state)
        mobilities, lift = self._fluid(temperature)
        return self._fluxes(mobilities, self._masses(mobilities, lift, pressure))

    def _heat_gain(self, fluxes: Fluxes, temperature: Tensor) -> Tensor:
        """Less each cell's gain of mass at its own temperature, which vanishes at the solution."""
        rises = [temperature.diff(dim=axis) for axis in range(3)]
        gain = _net_inflow(
            [-a * r for a, r in zip(fluxes.ahead, rises, strict=True)],
            [*map(torch.mul, fluxes.back, rises)],
        )
        gain[0] += self.heat + self.layout.water.heat_capacity * self.inflow * (
            self.inflow_temperature - temperature[1]
        )
        return gain

    def _solver(
        self, ahead: list[Tensor], back: list[Tensor], diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """In single precision: it only steers an iteration whose residuals are exact."""
        layout = self.layout
        upper, lower = (
            -torch.cat([each.flatten(0, 2) for each in own]).float() for own in (back, ahead)
        )
        factor = layout.lu.factor(diagonal.flatten(0, 2)[layout.order].float(), upper, lower)

        def solve(right: Tensor) -> Tensor:
            ordered = right.flatten(0, 2).index_select(0, layout.order).T.float()
            return factor.solve(ordered).T.index_select(0, layout.back).view(right.shape).double()

        return solve

    def corrector(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        """A step toward the steady state, from factors made at this `state`.

        It solves for the pressure, and then for the temperature in the new flow. The latter is held
        back by the local rate of overturning, so that repeating it resembles the passing of time.
        """
        fluxes, capacity = self.fluxes(state), self.layout.water.heat_capacity
        temperature, mobilities = self._with_ghosts(state)[1], fluxes.mobilities
        flow = self._solver(mobilities, mobilities, _net_inflow(mobilities, mobilities))
        diagonal = _net_inflow(fluxes.ahead, fluxes.back)
        diagonal[0] += capacity * self.inflow
        lift_per_degree = self._fluid(temperature + 1)[1] - self._fluid(temperature)[1]
        overturning = (capacity * mobilities[0] * lift_per_degree * temperature.diff(dim=0)).abs()
        diagonal += _DAMPING * torch.add(*sides(overturning, 0)) / 2
        heat = self._solver(fluxes.ahead, fluxes.back, diagonal)

        def correction(state: Tensor) -> Tensor:
            pressure, temperature = self._with_ghosts(state)
            mobilities, lift = self._fluid(temperature)
            rise = flow(_net_inflow(self._masses(mobilities, lift, pressure)))
            pressure[1:-1] += rise
            fluxes = self._fluxes(mobilities, self._masses(mobilities, lift, pressure))
            return torch.stack([rise, heat(self._heat_gain(fluxes, temperature))]).flatten(1, 3)

        return correction

    def imbalances(self, state: Tensor) -> Tensor:
        """Of mass and energy, `(2, member)`: the cells' absolute gains over the throughflow."""
        fluxes, temperature = self.fluxes(state), self._with_ghosts(state)[1]
        capacity, cold = self.layout.water.heat_capacity, self.layout.reservoir.surface_temperature
        energies = [
            ahead * sides(temperature - cold, axis)[0] - back * sides(temperature - cold, axis)[1]
            for axis, (ahead, back) in enumerate(zip(fluxes.ahead, fluxes.back, strict=True))
        ]
        energies[0][0] += self.heat + capacity * self.inflow * (self.inflow_temperature - cold)
        heat = energies[0][-1].abs().sum((0, 1))
        # In still water, the scale is the flow that would carry that heat over 100 degrees.
        water = fluxes.masses[0].abs().sum((1, 2)).amax(0).maximum(heat / (100 * capacity))
        gains = torch.stack(
            [_net_inflow(each).abs().sum((0, 1, 2)) for each in (fluxes.masses, energies)]
        )
        return gains / torch.stack([water, heat]).clamp_min(1e-300)
