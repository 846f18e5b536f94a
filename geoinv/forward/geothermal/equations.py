"""The steady balances of mass and energy in a geothermal reservoir, by finite volumes.

Water flows by Darcy's law, driven by pressure and by the buoyancy of hot water. Heat is conducted
through the rock and carried by the water. Many members of an ensemble are solved at once, and every
tensor has the members on its last axis.

- A "state" is `(2, cell, member)`. Its first row is the pressure in excess of that in a cold column
  of water, in units of `PRESSURE_UNIT`. Its second row is the temperature in °C.
- A layer of ghost cells below the grid, and another above, hold the boundary values.
- Values on faces are lists of three tensors, for the faces across z, y and x of the grid with its
  ghosts. So `faces[0][0]` is the base of the reservoir, and `faces[0][-1]` its top. A flux is
  positive from the cell "before" a face to the cell "after" it, which has the higher index.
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

GRAVITY = 9.81  # m/s².
ATMOSPHERE = 101_325.0  # Pa.
PRESSURE_UNIT = 1e4  # Pa; about one metre of water.
# Nested dissection splits the grid no further than groups of this many cells.
_LEAF_SIZE = 32
# A grid whose LU factors would have more entries than this is refused.
_MAX_FACTOR_ENTRIES = 300_000_000
# How strongly a temperature step is held back where buoyancy overturns the water.
_DAMPING = 0.25
# While iterating, water's properties follow the temperature up to this far beyond `HOTTEST`, in K.
_OVERHEAT_MARGIN = 30.0
# This makes `pad` add the two ghost layers to a tensor `(..., z, y, x, member)`.
_GHOST_PADDING = (0, 0, 0, 0, 0, 0, 1, 1)


class ReservoirLayout:
    """What all members share: the plan of the sparse LU factorisation, and the cold water column.

    Attributes:
        lu: factorises a matrix that couples each cell to its six neighbours.
        elimination_order: `(cell,)`, the cells in the order that `lu` takes them.
        inverse_order: `(cell,)`, which puts them back in the grid's order.
        nominal_pressure: in Pa, `(z + 2, 1, 1, 1)`, at which water's properties are evaluated.
        cold_density: in kg/m³, `(z + 2, 1, 1, 1)`, of water at the surface temperature.
        cold_pressure: in Pa, `(z, 1, 1, 1)`, the hydrostatic pressure in a column of that water.
    """

    def __init__(self, reservoir: Reservoir, water: Any, device: torch.device) -> None:
        self.reservoir = reservoir
        self.water = water
        grid = reservoir.grid

        # The cells are connected like those of an aquifer whose ghost layers have fixed heads.
        padded = replace(grid, nz=grid.nz + 2)
        fixed_head = np.full((grid.nz + 2, 1, 1), np.nan)
        fixed_head[[0, -1]] = 0
        aquifer = Aquifer(padded, fixed_head=np.broadcast_to(fixed_head, padded.shape))
        face_cells = Network(aquifer, device).face_cells
        dissection = dissect(aquifer.free, face_cells, _LEAF_SIZE)
        if dissection.factor_sizes.sum() > _MAX_FACTOR_ENTRIES:
            raise InputError(
                f"{grid.size:,} blocks are too many for the built-in model. Coarsen them."
            )
        self.lu = TorchLU(dissection, face_cells, device)
        cells_per_layer = grid.nx * grid.ny
        self.elimination_order = torch.tensor(dissection.cells - cells_per_layer, device=device)
        self.inverse_order = self.elimination_order.argsort()

        # The ghosts lie on the base and the top themselves.
        centre_depths = grid.dz * (grid.nz + 0.5 - np.arange(grid.nz + 2))
        depths = torch.tensor(centre_depths.clip(0, grid.nz * grid.dz), device=device)
        depths = depths.view(-1, 1, 1, 1)
        surface_temperature = torch.full_like(depths, reservoir.surface_temperature)
        # Water's properties take the pressure from the depth alone, with a density of 950 kg/m³.
        self.nominal_pressure = ATMOSPHERE + 950 * GRAVITY * depths
        self.cold_density = water.density(surface_temperature, self.nominal_pressure)
        mean_density_above = water.density(surface_temperature, self.nominal_pressure / 2)
        self.cold_pressure = (ATMOSPHERE + mean_density_above * GRAVITY * depths)[1:-1]


class Fluxes(NamedTuple):
    """The flow of water and heat through the faces. Each is a list by axis.

    Attributes:
        mobilities: the mass flux for a difference in pressure of one `PRESSURE_UNIT`, in kg/s.
        mass_fluxes: in kg/s.
        forward, backward: in W/K. The heat that is conducted and carried through a face is
            `forward × the temperature before it − backward × the temperature after it`.
    """

    mobilities: list[Tensor]
    mass_fluxes: list[Tensor]
    forward: list[Tensor]
    backward: list[Tensor]


def _sum_over_faces(into_after: list[Tensor], into_before: list[Tensor] | None = None) -> Tensor:
    """Return the sum of what each cell gets from its faces, `(z, y, x, member)` without ghosts.

    Args:
        into_after: what each face gives the cell after it.
        into_before: what each face gives the cell before it. By default this is the negative of
            `into_after`, so that the result is the net inflow of a flux.
    """
    from_above = -into_after[0][1:] if into_before is None else into_before[0][1:]
    total = into_after[0][:-1] + from_above
    for axis in (1, 2):
        before, after = sides(total, axis)  # These are views, so adding to them changes `total`.
        after += into_after[axis][1:-1]
        if into_before is None:
            before.add_(into_after[axis][1:-1], alpha=-1)
        else:
            before.add_(into_before[axis][1:-1])
    return total


def _face_conductances(resistivities: list[Tensor], spacing: tuple[float, ...]) -> list[Tensor]:
    """Return, by axis, the harmonic mean conductivity on each face times its area over its length.

    Args:
        resistivities: by axis, one over each cell's conductivity along it, with 0 in the ghosts.
    """
    conductances = []
    for axis, (resistivity, cell_size) in enumerate(zip(resistivities, spacing, strict=True)):
        conductance = 2 * math.prod(spacing) / cell_size**2 / torch.add(*sides(resistivity, axis))
        conductances.append(conductance.nan_to_num(posinf=0.0))  # Nothing flows between ghosts.
    return conductances


@dataclass(frozen=True)
class Equations:
    """The discrete balances of mass and energy for a batch of members.

    Attributes:
        transmissibilities: by axis, each face's permeability times its area over its length, in m³.
        thermal_conductances: the same with thermal conductivity, in W/K.
        basal_heat: the heat that enters through the base, in W, `(y, x, member)`.
        inflow: the water that enters through the base, in kg/s, `(y, x, member)`.
        inflow_temperature: that of this water, in °C, `(member,)`.
    """

    layout: ReservoirLayout
    transmissibilities: list[Tensor]
    thermal_conductances: list[Tensor]
    basal_heat: Tensor
    inflow: Tensor
    inflow_temperature: Tensor

    @classmethod
    def from_rocks(
        cls,
        layout: ReservoirLayout,
        rocks: Tensor,
        basal_heat: Tensor,
        inflow: Tensor,
        inflow_temperature: Tensor,
    ) -> "Equations":
        """Build the equations from `rocks`: kz, ky, kx and thermal conductivity in each cell.

        `rocks` is `(4, z, y, x, member)`, with permeabilities in m² and conductivity in W/m/K.
        """
        reservoir = layout.reservoir
        spacing = reservoir.grid.spacing
        *hydraulic, thermal = torch.nn.functional.pad(1 / rocks, _GHOST_PADDING)
        transmissibilities = _face_conductances(hydraulic, spacing)
        thermal_conductances = _face_conductances([thermal] * 3, spacing)
        transmissibilities[0][0] = 0  # Only the given inflow crosses the base.
        if not reservoir.open_top:
            # One face stays open to fix the pressure; nothing can flow through a single opening.
            transmissibilities[0][-1].flatten(0, 1)[1:] = 0
        if reservoir.base_temperature is None:
            thermal_conductances[0][0] = 0  # Only the given heat crosses the base.
        return cls(
            layout, transmissibilities, thermal_conductances, basal_heat, inflow, inflow_temperature
        )

    def __getitem__(self, members: Tensor) -> "Equations":
        """Return the equations of the members with these indices."""
        return Equations(
            layout=self.layout,
            transmissibilities=[faces[..., members] for faces in self.transmissibilities],
            thermal_conductances=[faces[..., members] for faces in self.thermal_conductances],
            basal_heat=self.basal_heat[..., members],
            inflow=self.inflow[..., members],
            inflow_temperature=self.inflow_temperature[..., members],
        )

    def _with_ghosts(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return a state's pressure and temperature with the ghosts, `(z + 2, y, x, member)`."""
        reservoir = self.layout.reservoir
        padded = torch.nn.functional.pad(state.unflatten(1, reservoir.grid.shape), _GHOST_PADDING)
        padded[1, 0] = reservoir.base_temperature or 0.0
        padded[1, -1] = reservoir.surface_temperature
        return padded[0], padded[1]

    def _mobilities_and_buoyancy(self, temperature: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the faces' mobilities, and the buoyancy across the faces between layers.

        The buoyancy is the upward pressure difference, in `PRESSURE_UNIT`, that comes from water
        being lighter than in the cold column.
        """
        layout = self.layout
        temperature = temperature.clamp(COLDEST, HOTTEST + _OVERHEAT_MARGIN)
        density = layout.water.density(temperature, layout.nominal_pressure)
        viscosity = layout.water.viscosity(temperature, layout.nominal_pressure)
        # Both of these are halved, so that adding the two sides of a face gives their mean.
        half_fluidity = density / viscosity * (PRESSURE_UNIT / 2)
        half_weight = GRAVITY * layout.reservoir.grid.dz / 2 / PRESSURE_UNIT
        buoyancy = torch.add(*sides(layout.cold_density - density, 0)).mul_(half_weight)
        buoyancy[-1] /= 2  # The top is only half a cell above the last centre.
        mobilities = [
            transmissibility * torch.add(*sides(half_fluidity, axis))
            for axis, transmissibility in enumerate(self.transmissibilities)
        ]
        return mobilities, buoyancy

    def _mass_fluxes(
        self, mobilities: list[Tensor], buoyancy: Tensor, pressure: Tensor
    ) -> list[Tensor]:
        """Return each face's mass flux by Darcy's law, in kg/s, with the inflow at the base."""
        mass_fluxes = [
            torch.sub(*sides(pressure, axis)).mul_(mobility)
            for axis, mobility in enumerate(mobilities)
        ]
        mass_fluxes[0].addcmul_(mobilities[0], buoyancy)
        mass_fluxes[0][0] = self.inflow
        return mass_fluxes

    def _with_heat_transport(self, mobilities: list[Tensor], mass_fluxes: list[Tensor]) -> Fluxes:
        """Return the fluxes, with the coefficients by which this flow and conduction move heat."""
        heat_capacity = self.layout.water.heat_capacity
        conductances = self.thermal_conductances
        forward, backward = [], []
        for mass_flux, conductance in zip(mass_fluxes, conductances, strict=True):
            along, against = exchanges(heat_capacity * mass_flux, conductance)
            forward.append(along)
            backward.append(against)
        # The boundaries' temperatures lie on their faces, not a cell beyond.
        forward[0][0] = backward[0][0] = conductances[0][0]
        carried_out_at_top = heat_capacity * mass_fluxes[0][-1]
        forward[0][-1] = conductances[0][-1].maximum(carried_out_at_top)
        backward[0][-1] = forward[0][-1] - carried_out_at_top
        return Fluxes(mobilities, mass_fluxes, forward, backward)

    def fluxes(self, state: Tensor) -> Fluxes:
        """Return the flow of water and heat through every face in a state."""
        pressure, temperature = self._with_ghosts(state)
        mobilities, buoyancy = self._mobilities_and_buoyancy(temperature)
        mass_fluxes = self._mass_fluxes(mobilities, buoyancy, pressure)
        return self._with_heat_transport(mobilities, mass_fluxes)

    def _heat_residual(self, fluxes: Fluxes, temperature: Tensor) -> Tensor:
        """Return each cell's net gain of heat in W, `(z, y, x, member)`.

        It leaves out the cell's net gain of mass at the cell's temperature, which vanishes at the
        solution. What remains depends only on differences of temperature.
        """
        differences = [temperature.diff(dim=axis) for axis in range(3)]
        gain = _sum_over_faces(
            into_after=[-fluxes.forward[axis] * differences[axis] for axis in range(3)],
            into_before=[fluxes.backward[axis] * differences[axis] for axis in range(3)],
        )
        inflow_excess = self.inflow_temperature - temperature[1]
        gain[0] += self.basal_heat + self.layout.water.heat_capacity * self.inflow * inflow_excess
        return gain

    def _factorised(
        self, forward: list[Tensor], backward: list[Tensor], diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Return a solver for the matrix with this diagonal, and these faces' negatives beside it.

        The solver takes and returns `(z, y, x, member)`. It works in single precision, since it
        only steers an iteration whose residuals are exact.
        """
        layout = self.layout
        upper = -torch.cat([faces.flatten(0, 2) for faces in backward]).float()
        lower = -torch.cat([faces.flatten(0, 2) for faces in forward]).float()
        ordered_diagonal = diagonal.flatten(0, 2)[layout.elimination_order].float()
        factors = layout.lu.factor(ordered_diagonal, upper, lower)

        def solve(residual: Tensor) -> Tensor:
            ordered = residual.flatten(0, 2).index_select(0, layout.elimination_order).T.float()
            solution = factors.solve(ordered).T.index_select(0, layout.inverse_order)
            return solution.view(residual.shape).double()

        return solve

    def corrector(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that gives a step from any state toward the steady state.

        Its matrices are factorised once, at this `state`. It solves for the pressure, and then for
        the temperature in the new flow. The temperature is held back by the local rate of
        overturning, so that repeating the step resembles the passing of time.
        """
        heat_capacity = self.layout.water.heat_capacity
        fluxes = self.fluxes(state)
        mobilities = fluxes.mobilities
        _, temperature = self._with_ghosts(state)
        pressure_diagonal = _sum_over_faces(mobilities, mobilities)
        solve_pressure = self._factorised(mobilities, mobilities, pressure_diagonal)

        heat_diagonal = _sum_over_faces(fluxes.forward, fluxes.backward)
        heat_diagonal[0] += heat_capacity * self.inflow
        # One degree of warming drives a vertical flow, which carries this much heat, in W/K.
        _, warmer_buoyancy = self._mobilities_and_buoyancy(temperature + 1)
        _, buoyancy = self._mobilities_and_buoyancy(temperature)
        buoyancy_per_degree = warmer_buoyancy - buoyancy
        overturning = (
            heat_capacity * mobilities[0] * buoyancy_per_degree * temperature.diff(dim=0)
        ).abs()
        heat_diagonal += _DAMPING * torch.add(*sides(overturning, 0)) / 2
        solve_temperature = self._factorised(fluxes.forward, fluxes.backward, heat_diagonal)

        def correction(state: Tensor) -> Tensor:
            pressure, temperature = self._with_ghosts(state)
            mobilities, buoyancy = self._mobilities_and_buoyancy(temperature)
            mass_residual = _sum_over_faces(self._mass_fluxes(mobilities, buoyancy, pressure))
            pressure_step = solve_pressure(mass_residual)
            pressure[1:-1] += pressure_step
            mass_fluxes = self._mass_fluxes(mobilities, buoyancy, pressure)
            fluxes = self._with_heat_transport(mobilities, mass_fluxes)
            temperature_step = solve_temperature(self._heat_residual(fluxes, temperature))
            return torch.stack([pressure_step, temperature_step]).flatten(1, 3)

        return correction

    def imbalances(self, state: Tensor) -> Tensor:
        """Return the relative errors in the balances of mass and of energy, `(2, member)`.

        Each is the sum of the cells' absolute net gains, over the flow through the reservoir.
        """
        heat_capacity = self.layout.water.heat_capacity
        surface_temperature = self.layout.reservoir.surface_temperature
        fluxes = self.fluxes(state)
        _, temperature = self._with_ghosts(state)
        # Heat is counted from the surface temperature.
        warming = temperature - surface_temperature
        heat_fluxes = []
        for axis in range(3):
            before, after = sides(warming, axis)
            heat_fluxes.append(fluxes.forward[axis] * before - fluxes.backward[axis] * after)
        inflow_warming = self.inflow_temperature - surface_temperature
        heat_fluxes[0][0] += self.basal_heat + heat_capacity * self.inflow * inflow_warming

        heat_scale = heat_fluxes[0][-1].abs().sum((0, 1))  # All that crosses the top.
        largest_vertical_flow = fluxes.mass_fluxes[0].abs().sum((1, 2)).amax(0)
        # In still water, the scale is the flow that would carry that heat over 100 degrees.
        mass_scale = largest_vertical_flow.maximum(heat_scale / (100 * heat_capacity))
        mass_error = _sum_over_faces(fluxes.mass_fluxes).abs().sum((0, 1, 2))
        heat_error = _sum_over_faces(heat_fluxes).abs().sum((0, 1, 2))
        scales = torch.stack([mass_scale, heat_scale]).clamp_min(1e-300)
        return torch.stack([mass_error, heat_error]) / scales
