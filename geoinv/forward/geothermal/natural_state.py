"""`NaturalState`: the temperatures along wells in a geothermal reservoir, as a forward model.

The natural state is the reservoir's steady state before any production, when the heat and water
that enter at its base all leave at its top. It is solved for each member of an ensemble, from a
field of rock codes and any named parameters. The water must stay liquid; a member in which it
boils, or that has no stable steady state, fails with a reason and does not affect the others.

The solver's "state" is `(2, cell, member)`: the pressure in excess of that in a cold column of
water, in units of `PRESSURE_UNIT`, and the temperature in °C.
"""

import hashlib
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.protocols import Predictions
from geoinv.data.observations import Observations
from geoinv.forward.geothermal.equations import PRESSURE_UNIT, Equations, ReservoirLayout
from geoinv.forward.geothermal.reservoir import Reservoir, ReservoirRock, RockTable
from geoinv.forward.geothermal.steady import steady_state
from geoinv.forward.geothermal.water import HOTTEST, Water
from geoinv.forward.gridded import GriddedModel
from geoinv.forward.interpolation import interpolation
from geoinv.roles.parameters import Parameters
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.cluster import shared_out
from geoinv.runtime.devices import as_tensor, resolve_device

# The memory that solving one member takes for each cell, which sets the size of a batch.
_BYTES_PER_CELL = 2**14
# Warm starts are remembered for this many fields.
_MAX_WARM_STARTS = 32
# Why a member may fail. The first that applies is reported.
_FAILURE_REASONS = (
    "its rocks or inflows are unknown, negative or not finite",
    "the water boils, and the model is single-phase",
    f"the water passes {HOTTEST:g} °C, the limit of its properties",
    "no stable steady state was found",
)


class ReservoirState(NamedTuple):
    """The solved members of an ensemble. A failed member has NaN in every tensor.

    Attributes:
        temperature, pressure: in °C and Pa, `(member, z, y, x)`.
        upflow: in kg/s through the base and the top of each layer, `(member, z + 1, y, x)`.
        imbalances: of mass and of energy, summed over the cells, as shares of the flow through the
            reservoir, `(member, 2)`.
        failures: the reason for each failure, by the member's index.
    """

    temperature: Tensor
    pressure: Tensor
    upflow: Tensor
    imbalances: Tensor
    failures: dict[int, str]


class NaturalState(GriddedModel):
    """A geothermal reservoir's steady temperatures, in °C, as a forward model.

    A call takes fields of rock codes `(member, z, y, x)`, and returns temperatures
    `(member, observation)`. It may also give values `(member,)` of any parameter in `nominal`.

    Args:
        rocks: by their codes.
        warm_start: parameter values. Each field is first solved with them, once, and its members
            start from there. It pays when few fields are run many times.
        water: an object to use in place of `Water`, which has real water's properties.
    """

    def __init__(
        self,
        reservoir: Reservoir,
        rocks: Mapping[int, ReservoirRock],
        observations: Observations | None = None,
        *,
        warm_start: Mapping[str, float] | None = None,
        water: Any = None,
        device: torch.device | str = "auto",
    ) -> None:
        grid = reservoir.grid
        self.device = resolve_device(device)
        super().__init__(grid, grid.mask("active", None), RockTable(rocks))
        self.add_parameters({}, reservoir.nominal)
        self._reservoir = reservoir
        self._layout = ReservoirLayout(reservoir, water or Water(), self.device)
        self._warm_start = warm_start
        # By the hash of a field, its state under `warm_start`, or None if none was found.
        self._warm_states: dict[str, Tensor | None] = {}
        self._checked_parameters(warm_start, 1)  # So that a wrong name is reported at once.
        # The cells around each observation, and their weights.
        self._interpolation = None
        if observations is not None:
            if other_quantities := set(observations.quantity) - {"temperature"}:
                raise InputError(
                    f"This model gives temperature, not {other_quantities.pop()}. Name the column "
                    "so."
                )
            no_wells = np.empty(0, int)
            cells, weights = interpolation(
                grid, self.active, no_wells, observations.positions(grid), observations.labels()
            )
            self._interpolation = (
                torch.tensor(cells, device=self.device),
                torch.tensor(weights, device=self.device),
            )

    def _checked_parameters(
        self, parameters: Mapping[str, Any] | None, member_count: int
    ) -> Parameters:
        """Return the parameters as float64 tensors `(member,)`, and refuse any unknown name."""
        parameters = parameters or {}
        for name in parameters.keys() - self.nominal.keys():
            examples = ", ".join([*islice(self.nominal, 6), *self._reservoir.nominal])
            raise InputError(f"{name} is no parameter of this model. They are such as {examples}.")
        return {
            name: as_tensor(values, self.device).double().expand(member_count)
            for name, values in parameters.items()
        }

    def _equations(self, fields: Tensor, parameters: Parameters) -> tuple[Equations, Tensor]:
        """Return the members' equations, and bool `(member,)`: whether their inputs are valid.

        An invalid member gets tight rock and no inflows, so that it does no harm in its batch.
        """
        rocks = self.properties(fields, parameters)
        ones = torch.ones_like(rocks[0, 0, 0, 0])
        basal_heat, inflow, inflow_temperature = self._reservoir.inflows(parameters, ones)
        is_valid = ((rocks > 0) & rocks.isfinite()).flatten(0, 3).all(0)
        is_valid &= (inflow >= 0).flatten(0, 1).all(0)
        # The sum is finite only if all its terms are.
        is_valid &= (basal_heat.sum((0, 1)) + inflow.sum((0, 1)) + inflow_temperature).isfinite()
        tight_rock = rocks.new_tensor([1e-18, 1e-18, 1e-18, 1]).view(4, 1, 1, 1, 1)
        equations = Equations.from_rocks(
            self._layout,
            rocks=torch.where(is_valid, rocks, tight_rock),
            basal_heat=torch.where(is_valid, basal_heat, 0.0),
            inflow=torch.where(is_valid, inflow, 0.0),
            inflow_temperature=torch.where(is_valid, inflow_temperature, 0.0),
        )
        return equations, is_valid

    def _steady_states(
        self, equations: Equations, starts: list[Tensor | None]
    ) -> tuple[Tensor, Tensor]:
        """Return the members' states, and bool `(member,)`: whether each is steady and stable.

        Args:
            starts: each member's first state `(2, cell)`. None is water at the surface temperature.
        """
        cold_state = equations.basal_heat.new_zeros(2, self.grid.size)
        cold_state[1] = self._reservoir.surface_temperature
        state = torch.stack([cold_state if start is None else start for start in starts], dim=-1)
        is_solved = torch.zeros_like(state[0, 0], dtype=torch.bool)
        for is_cold in (False, True):
            indices = [index for index, start in enumerate(starts) if (start is None) == is_cold]
            if indices:
                members = torch.tensor(indices, device=self.device)
                state[..., members], is_solved[members] = steady_state(
                    equations[members], state[..., members], cold=is_cold
                )
        return state, is_solved

    def _warm_state(self, field: np.ndarray) -> Tensor | None:
        """Return a field's steady state `(2, cell)` under `warm_start`, or None if it has none."""
        if self._warm_start is None:
            return None
        key = hashlib.sha256(field.tobytes()).hexdigest()
        if key not in self._warm_states:
            fields = as_tensor(field[None], self.device)
            equations, _ = self._equations(fields, self._checked_parameters(self._warm_start, 1))
            state, is_solved = self._steady_states(equations, [None])
            most_recent = list(self._warm_states.items())[-(_MAX_WARM_STARTS - 1) :]
            self._warm_states = dict(most_recent) | {key: state[..., 0] if is_solved else None}
        return self._warm_states[key]

    def _solve_batch(self, fields: Tensor, parameters: Parameters) -> tuple[Tensor, ...]:
        """Return the four tensors of a `ReservoirState`, and the members' faults.

        The faults are bool `(member, reason)`, in the order of `_FAILURE_REASONS`.
        """
        equations, is_valid = self._equations(fields, parameters)
        starts = [self._warm_state(field) for field in fields.double().cpu().numpy()]
        state, is_solved = self._steady_states(equations, starts)
        excess_pressure, temperature = state.unflatten(1, self.grid.shape)
        pressure = self._layout.cold_pressure + PRESSURE_UNIT * excess_pressure
        # The vapour pressure ends at water's critical temperature, 374 °C.
        is_boiling = self._layout.water.vapour_pressure(temperature.clamp(0, 374)) > pressure
        boils = is_solved & is_boiling.flatten(0, 2).any(0)
        is_too_hot = state[1].amax(0) > HOTTEST
        faults = torch.stack([~is_valid, boils, is_too_hot, ~is_solved])
        upflow = equations.fluxes(state).mass_fluxes[0]
        results = temperature, pressure, upflow, equations.imbalances(state), faults
        return tuple(members_last.movedim(-1, 0) for members_last in results)

    def solve(self, fields: Any, parameters: Mapping[str, Any] | None = None) -> ReservoirState:
        """Return the whole steady state of each field of rock codes `(member, z, y, x)`."""
        fields = as_tensor(fields, self.device)
        if fields.shape[1:] != self.grid.shape:
            self.check_fields(fields)
        tensors = self._checked_parameters(parameters, len(fields))

        def solve_members(members: slice) -> tuple[Tensor, ...]:
            batch_parameters = {name: values[members] for name, values in tensors.items()}
            return self._solve_batch(fields[members], batch_parameters)

        size = batch_size(self.device, _BYTES_PER_CELL * self.grid.size, on_cpu=2**27)
        batches = in_batches(solve_members, len(fields), size, threaded=False)
        temperature, pressure, upflow, imbalances, faults = map(
            torch.cat, zip(*batches, strict=True)
        )
        failures = {
            member: _FAILURE_REASONS[member_faults.index(True)]
            for member, member_faults in enumerate(faults.tolist())
            if any(member_faults)
        }
        for values in (temperature, pressure, upflow, imbalances):
            values[faults.any(1)] = torch.nan
        return ReservoirState(temperature, pressure, upflow, imbalances, failures)

    @shared_out
    def __call__(self, fields: Any, parameters: Mapping[str, Any] | None = None) -> Predictions:
        """Return the temperatures at the observations or, if there are none, in every cell."""
        state = self.solve(fields, parameters)
        if self._interpolation is None:
            return Predictions(state.temperature, state.failures)
        cells, weights = self._interpolation
        predicted = (state.temperature.flatten(1)[:, cells] * weights).sum(-1)
        return Predictions(predicted, state.failures)
