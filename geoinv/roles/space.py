"""The search space of a calibration: a box of continuous, integer and categorical parameters.

Searches work on the unit cube, in which each parameter is one "side" running from 0 to 1. Here
`units` are points in that cube, and `values` the same points as the model takes them; both are
`(member, parameter)`. A discrete parameter divides its side into equal bins, and a point sits in
the middle of its bin.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, flag, number, positive, whole_number
from geoinv.runtime.devices import as_tensor

_FORMS = "[low, high], {low, high, log}, {low, high, integer} or {choices: [...]}"


@dataclass(frozen=True)
class _Side:
    """The range of one parameter.

    Attributes:
        low, high: what 0 and 1 on the unit cube stand for; natural logarithms if `log`. For a
            discrete parameter they lie half a step beyond its first and last values.
        bins: how many values a discrete parameter has; 0 for a continuous one.
        choices: the values of a categorical parameter.
    """

    low: float
    high: float
    log: bool = False
    bins: int = 0
    choices: tuple[Any, ...] = ()


def _parse_side(name: str, spec: Any) -> _Side:
    """Check the user's description of one parameter, in any of the `_FORMS`, and return it."""
    if isinstance(spec, list | tuple) and len(spec) == 2:
        spec = {"low": spec[0], "high": spec[1]}
    keys = set(spec) if isinstance(spec, Mapping) else set()
    if keys == {"choices"} and isinstance(spec["choices"], list | tuple | range):
        choices = tuple(spec["choices"])
        if len(set(map(str, choices))) < max(2, len(choices)):
            raise InputError(f"{name} needs at least two choices, all different.")
        return _Side(-0.5, len(choices) - 0.5, bins=len(choices), choices=choices)
    if not {"low", "high"} <= keys <= {"low", "high", "log", "integer"}:
        raise InputError(f"The parameter {name} must be {_FORMS}; not {spec!r}.")
    log, integer = (flag(f"{name}.{key}", spec.get(key, False)) for key in ("log", "integer"))
    check_bound = positive if log else number
    low, high = (check_bound(f"{name}.{key}", spec[key]) for key in ("low", "high"))
    if low >= high or (log and integer):
        raise InputError(f"{name} needs low below high, and cannot be both log and integer.")
    if integer:
        low, high = (whole_number(f"{name}.{key}", spec[key], -(2**53)) for key in ("low", "high"))
        return _Side(low - 0.5, high + 0.5, bins=high - low + 1)
    return _Side(math.log(low), math.log(high), log=True) if log else _Side(low, high)


class Space:
    """The named parameters of a calibration, and their ranges.

    Values are float64 `(member, parameter)`; a categorical one is the index of its choice.

    Each of `parameters` is `(low, high)`; a dictionary of `low`, `high`, and `log` or `integer`;
    or `{"choices": [...]}`, which have no order.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError(f"Give at least one parameter, as name: {_FORMS}.")
        self.names = [str(name) for name in parameters]
        self.sides = [_parse_side(name, spec) for name, spec in parameters.items()]
        self.choices = {
            name: side.choices
            for name, side in zip(self.names, self.sides, strict=True)
            if side.choices
        }
        self._columns: dict[Any, Tensor] = {}

    def __len__(self) -> int:
        return len(self.names)

    @property
    def size(self) -> float:
        """How many distinct points it has; infinite if any parameter is continuous."""
        return math.prod(side.bins or math.inf for side in self.sides)

    def column(self, attribute: str, like: Tensor) -> Tensor:
        """Return each side's `low`, `high`, `log` or `bins`, in the dtype and device of `like`."""
        key = attribute, like.device, like.dtype
        if key not in self._columns:
            entries = [float(vars(side)[attribute]) for side in self.sides]
            self._columns[key] = like.new_tensor(entries)
        return self._columns[key]

    def snap(self, units: Tensor) -> Tensor:
        """Clip points to the unit cube, and move discrete parameters to their bins' middles."""
        bins = self.column("bins", units)
        units = units.clamp(0, 1)
        if not any(side.bins for side in self.sides):
            return units
        middles = ((units * bins).floor().minimum(bins - 1) + 0.5) / bins.clamp_min(1)
        return torch.where(bins > 0, middles, units)

    def values(self, units: Tensor) -> Tensor:
        """Convert points of the unit cube to the parameters' values."""
        low, high, log, bins = (self.column(key, units) for key in ("low", "high", "log", "bins"))
        values = torch.lerp(low, high, self.snap(units))
        discrete = values.round() + 0.0  # Adding 0 turns -0 into 0.
        continuous = torch.where(log > 0, values.exp(), values)
        return torch.where(bins > 0, discrete, continuous)

    def units(self, values: Any, device: torch.device | None = None) -> Tensor:
        """Convert the parameters' values to points of the unit cube, refusing any outside."""
        values = as_tensor(values, device).double()
        if values.ndim != 2 or values.shape[1] != len(self):
            raise InputError(f"Points must be (member, {len(self)}), not {(*values.shape,)}.")
        units = self._to_unit_scale(values)
        outside = ~((units - 0.5).abs() <= 0.5 + 1e-6)
        if outside.any():
            row, column = outside.nonzero()[0].tolist()
            raise InputError(f"{self.names[column]} = {values[row, column]:g} is out of bounds.")
        return self.snap(units)

    def _to_unit_scale(self, values: Tensor) -> Tensor:
        """Scale values so that the bounds are 0 and 1, without clipping or snapping them."""
        low, high, log = (self.column(key, values) for key in ("low", "high", "log"))
        return (torch.where(log > 0, values.log(), values) - low) / (high - low)

    def contains(self, values: Any) -> bool:
        """Return whether all these values lie within their bounds."""
        units = self._to_unit_scale(as_tensor(values).double())
        return bool(((units - 0.5).abs() <= 0.5).all())

    def features(self, units: Tensor) -> Tensor:
        """Return coordinates for distances, in which a parameter's choices are all one apart."""
        if not self.choices:
            return units
        columns = []
        for side, column in zip(self.sides, self.snap(units).T[..., None], strict=True):
            if side.choices:
                # Helmert contrasts put the choices at the corners of a regular simplex.
                choice = (column * side.bins).floor()
                axis = column.new_tensor(range(1, side.bins))
                contrasts = (choice < axis).double() - axis * (choice == axis)
                columns.append(contrasts / (2 * axis * (axis + 1)).sqrt())
            else:
                columns.append(column)
        return torch.cat(columns, dim=1)

    def named(self, values: Tensor) -> dict[str, Any]:
        """Return one point `(parameter,)` as Python values by name, with its choices spelt out."""
        point = {}
        for name, side, value in zip(self.names, self.sides, values.tolist(), strict=True):
            if side.choices:
                point[name] = side.choices[int(value)]
            else:
                point[name] = int(value) if side.bins else value
        return point
