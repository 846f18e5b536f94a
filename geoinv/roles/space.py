"""A box of continuous, integer and categorical parameters.

Searches work on the unit cube. A discrete parameter divides its side into equal bins, and a
point sits in the middle of its bin.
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
    low: float
    high: float
    log: bool = False
    bins: int = 0
    choices: tuple[Any, ...] = ()


def _side(name: str, given: Any) -> _Side:
    if isinstance(given, list | tuple) and len(given) == 2:
        given = {"low": given[0], "high": given[1]}
    keys = set(given) if isinstance(given, Mapping) else set()
    if keys == {"choices"} and isinstance(given["choices"], list | tuple | range):
        choices = tuple(given["choices"])
        if len(set(map(str, choices))) < max(2, len(choices)):
            raise InputError(f"{name} needs at least two choices, all different.")
        return _Side(-0.5, len(choices) - 0.5, bins=len(choices), choices=choices)
    if not {"low", "high"} <= keys <= {"low", "high", "log", "integer"}:
        raise InputError(f"The parameter {name} must be {_FORMS}; not {given!r}.")
    log, integer = (flag(f"{name}.{key}", given.get(key, False)) for key in ("log", "integer"))
    low, high = ((positive if log else number)(f"{name}.{k}", given[k]) for k in ("low", "high"))
    if low >= high or (log and integer):
        raise InputError(f"{name} needs low below high, and cannot be both log and integer.")
    if integer:
        low, high = (whole_number(f"{name}.{key}", given[key], -(2**53)) for key in ("low", "high"))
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
        self.sides = [_side(name, given) for name, given in parameters.items()]
        self.choices = {
            n: s.choices for n, s in zip(self.names, self.sides, strict=True) if s.choices
        }
        self._columns: dict[Any, Tensor] = {}

    def __len__(self) -> int:
        return len(self.names)

    @property
    def size(self) -> float:
        """How many points it has."""
        return math.prod(side.bins or math.inf for side in self.sides)

    def column(self, attribute: str, like: Tensor) -> Tensor:
        """Each side's `low`, `high`, `log` or `bins`."""
        if (key := (attribute, like.device, like.dtype)) not in self._columns:
            self._columns[key] = like.new_tensor([float(vars(s)[attribute]) for s in self.sides])
        return self._columns[key]

    def snap(self, units: Tensor) -> Tensor:
        bins, units = self.column("bins", units), units.clamp(0, 1)
        if not any(side.bins for side in self.sides):
            return units
        middles = ((units * bins).floor().minimum(bins - 1) + 0.5) / bins.clamp_min(1)
        return torch.where(bins > 0, middles, units)

    def values(self, units: Tensor) -> Tensor:
        low, high, log, bins = (self.column(key, units) for key in ("low", "high", "log", "bins"))
        values = torch.lerp(low, high, self.snap(units))
        return torch.where(
            bins > 0, values.round() + 0.0, torch.where(log > 0, values.exp(), values)
        )

    def units(self, values: Any, device: torch.device | None = None) -> Tensor:
        values = as_tensor(values, device).double()
        if values.ndim != 2 or values.shape[1] != len(self):
            raise InputError(f"Points must be (member, {len(self)}), not {(*values.shape,)}.")
        units = self._unclamped(values)
        if (outside := ~((units - 0.5).abs() <= 0.5 + 1e-6)).any():
            row, column = outside.nonzero()[0].tolist()
            raise InputError(f"{self.names[column]} = {values[row, column]:g} is out of bounds.")
        return self.snap(units)

    def _unclamped(self, values: Tensor) -> Tensor:
        low, high, log = (self.column(key, values) for key in ("low", "high", "log"))
        return (torch.where(log > 0, values.log(), values) - low) / (high - low)

    def holds(self, values: Any) -> bool:
        return bool(((self._unclamped(as_tensor(values).double()) - 0.5).abs() <= 0.5).all())

    def features(self, units: Tensor) -> Tensor:
        """Coordinates for distances, in which the choices of a parameter are all one apart."""
        if not self.choices:
            return units
        columns = []
        for side, own in zip(self.sides, self.snap(units).T[..., None], strict=True):
            if side.choices:
                index, order = (own * side.bins).floor(), own.new_tensor(range(1, side.bins))
                own = ((index < order).double() - order * (index == order)) / (
                    2 * order * (order + 1)
                ).sqrt()
            columns.append(own)
        return torch.cat(columns, dim=1)

    def named(self, values: Tensor) -> dict[str, Any]:
        """One point in plain values, with its choices spelt out."""
        return {
            name: side.choices[int(value)] if side.choices else int(value) if side.bins else value
            for name, side, value in zip(self.names, self.sides, values.tolist(), strict=True)
        }
