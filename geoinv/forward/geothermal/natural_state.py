"""Temperatures along wells, as a forward model."""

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

_BYTES_PER_BLOCK, _MOST_STARTS = 2**14, 32
_REASONS = (
    "its rocks or inflows are unknown, negative or not finite",
    "the water boils, and the model is single-phase",
    f"the water passes {HOTTEST:g} °C, the limit of its properties",
    "no stable steady state was found",
)


class ReservoirState(NamedTuple):
    """Each is NaN for a failed member, whose reason is in `failures`.

    Attributes:
        temperature, pressure: in °C and Pa, `(member, z, y, x)`.
        upflow: in kg/s through the base and the top of each layer, `(member, z + 1, y, x)`.
        imbalances: of mass and of energy, summed over the cells, as shares `(member, 2)`.
    """

    temperature: Tensor
    pressure: Tensor
    upflow: Tensor
    imbalances: Tensor
    failures: dict[int, str]


class NaturalState(GriddedModel):
    """A geothermal reservoir's steady temperatures, in °C, as a forward model.

    Fields of rock codes to temperatures `(member, observation)`.

    A call may also give values `(member,)` of any of the parameters in `nominal`.

    Args:
        warm_start: parameter values. Each field is first solved with them, once, and its members
            start from there. It pays when few fields are run many times.
        water: in place of real water's properties.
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
        grid, self.device = reservoir.grid, resolve_device(device)
        super().__init__(grid, grid.mask("active", None), RockTable(rocks))
        self.add_parameters({}, reservoir.nominal)
        self._reservoir, self._layout = (
            reservoir,
            ReservoirLayout(reservoir, water or Water(), self.device),
        )
        self._warm_start, self._starts = warm_start, dict[str, Tensor | None]()
        self._named(warm_start, 1)
        self._readings = None
        if observations is not None:
            if others := set(observations.quantity) - {"temperature"}:
                raise InputError(
                    f"This model gives temperature, not {others.pop()}. Name the column so."
                )
            parts = (
                grid,
                self.active,
                np.empty(0, int),
                observations.positions(grid),
                observations.labels(),
            )
            self._readings = [
                torch.tensor(each, device=self.device) for each in interpolation(*parts)
            ]

    def _named(self, parameters: Mapping[str, Any] | None, members: int) -> Parameters:
        for name in (parameters or {}).keys() - self.nominal.keys():
            examples = ", ".join([*islice(self.nominal, 6), *self._reservoir.nominal])
            raise InputError(f"{name} is no parameter of this model. They are such as {examples}.")
        return {
            n: as_tensor(v, self.device).double().expand(members)
            for n, v in (parameters or {}).items()
        }

    def _equations(self, fields: Tensor, parameters: Parameters) -> tuple[Equations, Tensor]:
        """And which members are valid; the others get harmless values."""
        rocks = self.properties(fields, parameters)
        inflows = self._reservoir.inflows(parameters, torch.ones_like(rocks[0, 0, 0, 0]))
        valid = ((rocks > 0) & rocks.isfinite()).flatten(0, 3).all(0)
        valid &= (inflows[1] >= 0).flatten(0, 1).all(0) & sum(
            each.sum((0, 1)) if each.ndim > 1 else each for each in inflows
        ).isfinite()  # type: ignore[union-attr]
        rocks = torch.where(valid, rocks, rocks.new_tensor([1e-18] * 3 + [1]).view(4, 1, 1, 1, 1))
        return Equations.of(
            self._layout, rocks, *(torch.where(valid, each, 0.0) for each in inflows)
        ), valid

    def _solved(self, equations: Equations, starts: list[Tensor | None]) -> tuple[Tensor, Tensor]:
        cold = equations.heat.new_zeros(2, self.grid.size)
        cold[1] = self._reservoir.surface_temperature
        state = torch.stack([cold if start is None else start for start in starts], dim=-1)
        found = torch.zeros_like(state[0, 0], dtype=torch.bool)
        for is_cold in (False, True):
            if rows := [k for k, start in enumerate(starts) if (start is None) == is_cold]:
                own = torch.tensor(rows, device=self.device)
                state[..., own], found[own] = steady_state(
                    equations[own], state[..., own], cold=is_cold
                )
        return state, found

    def _start(self, field: np.ndarray) -> Tensor | None:
        if self._warm_start is None:
            return None
        name = hashlib.sha256(field.tobytes()).hexdigest()
        if name not in self._starts:
            fields = as_tensor(field[None], self.device)
            equations = self._equations(fields, self._named(self._warm_start, 1))[0]
            state, found = self._solved(equations, [None])
            kept = [*self._starts.items()][1 - _MOST_STARTS :]
            self._starts = dict(kept) | {name: state[..., 0] if found else None}
        return self._starts[name]

    def _batch(self, fields: Tensor, parameters: Parameters) -> tuple[Tensor, ...]:
        equations, valid = self._equations(fields, parameters)
        state, found = self._solved(equations, [*map(self._start, fields.double().cpu().numpy())])
        excess, temperature = state.unflatten(1, self.grid.shape)
        pressure = self._layout.cold_pressure + PRESSURE_UNIT * excess
        boils = self._layout.water.vapour_pressure(temperature.clamp(0, 374)) > pressure
        faults = ~valid, found & boils.flatten(0, 2).any(0), state[1].amax(0) > HOTTEST, ~found
        results = (
            temperature,
            pressure,
            equations.fluxes(state).masses[0],
            equations.imbalances(state),
        )
        return tuple(each.movedim(-1, 0) for each in (*results, torch.stack(faults)))

    def solve(self, fields: Any, parameters: Mapping[str, Any] | None = None) -> ReservoirState:
        fields = as_tensor(fields, self.device)
        if fields.shape[1:] != self.grid.shape:
            self.check_fields(fields)
        named = self._named(parameters, len(fields))

        def work(part: slice) -> tuple[Tensor, ...]:
            return self._batch(fields[part], {name: values[part] for name, values in named.items()})

        size = batch_size(self.device, _BYTES_PER_BLOCK * self.grid.size, on_cpu=2**27)
        batches = in_batches(work, len(fields), size, threaded=False)
        *results, faults = map(torch.cat, zip(*batches, strict=True))
        failures = {
            k: _REASONS[own.index(True)] for k, own in enumerate(faults.tolist()) if any(own)
        }
        for values in results:
            values[faults.any(1)] = torch.nan
        return ReservoirState(*results, failures)  # type: ignore[call-arg,arg-type]

    @shared_out
    def __call__(self, fields: Any, parameters: Mapping[str, Any] | None = None) -> Predictions:
        """Without observations, it gives the temperature in every block."""
        state = self.solve(fields, parameters)
        if self._readings is None:
            return Predictions(state.temperature, state.failures)
        cells, weights = self._readings
        return Predictions(
            (state.temperature.flatten(1)[:, cells] * weights).sum(-1), state.failures
        )
