"""An uncertain input of a MODFLOW model, and its prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.roles.parameters import NORMAL_95, Numbers
from geoinv.simulators.modflow.region import Region, listed

CELL_INPUTS = (
    "conductivity",
    "vertical_conductivity",
    "specific_storage",
    "specific_yield",
    "porosity",
)
_REPLACEABLE = (*CELL_INPUTS, "recharge", "infiltration", "evapotranspiration")
_Part = Literal["layer", "zone", "package", "boundary", "period"]


@checked
@dataclass(frozen=True)
class Unknown(Region):
    """One number, several numbers or a field, which multiply, shift or replace an input."""

    input: Annotated[
        Literal[
            "conductivity",
            "vertical_conductivity",
            "specific_storage",
            "specific_yield",
            "porosity",
            "recharge",
            "infiltration",
            "evapotranspiration",
            "pumping",
            "inflow",
            "stage",
            "conductance",
            "barrier",
        ],
        Key("Which input of the model is uncertain."),
    ]
    factor: Annotated[
        float | None, Key("95% of the prior lies within this factor of the median.", least=1)
    ] = None
    value: Annotated[
        float | None,
        Key(
            "Replace the input, with this median in metres and seconds. Null multiplies it.",
            above=0,
        ),
    ] = None
    shift: Annotated[
        float | None,
        Key(
            "For a stage, in place of `factor`: 95% of the prior adds less than this.", "m", above=0
        ),
    ] = None
    bounds: Annotated[
        tuple[float, float] | None,
        Key("`[low, high]` of the factor, value or shift. One beyond them is set to the bound."),
    ] = None
    limits: Annotated[
        tuple[float, float] | None,
        Key(
            "For a property of cells, `[low, high]` of the result, in metres and seconds.", least=0
        ),
    ] = None
    length: Annotated[
        float | tuple[float, float] | None,
        Key(
            "Makes it a field in each layer, with this correlation length, or `[along, across]`. "
            "Null is one number.",
            "m",
            above=0,
        ),
    ] = None
    angle: Annotated[
        float, Key("The direction of `along`, anticlockwise from east.", "degrees")
    ] = 0
    kind: Annotated[
        Literal["exponential", "spherical", "gaussian", "matern"],
        Key("The shape of the field's correlation function."),
    ] = "exponential"
    per: Annotated[
        _Part | Sequence[_Part] | None,
        Key("A separate number for each layer, zone, package, boundary or stress period."),
    ] = None
    correlation_time: Annotated[
        float | None,
        Key("A number for each stress period; they stay alike for about so long.", "s", above=0),
    ] = None
    package: Annotated[
        str | Sequence[str] | None,
        Key("Only in these packages, by name or by type, such as `riv`."),
    ] = None
    boundary: Annotated[str | Sequence[str] | None, Key("Only at these boundary names.")] = None
    periods: Annotated[
        int | Sequence[int] | None, Key("Only in these stress periods, from 1.", least=1)
    ] = None
    facies: Annotated[
        int | None, Key("For a property of cells, only where the geology has this code.")
    ] = None

    def __post_init__(self) -> None:
        of_cells, given = (
            self.input in CELL_INPUTS,
            {k for k, v in vars(self).items() if v is not None},
        )
        barred = (
            {"package", "boundary", "periods", "correlation_time"}
            if of_cells
            else {"limits", "facies"}
        )
        barred |= {"value"} if self.input not in _REPLACEABLE else set()
        barred |= {"shift"} if self.input != "stage" else set()
        if wrong := sorted(given & barred):
            raise InputError(f"{wrong[0]} does not apply to {self.input}. Remove it.")
        if of_cells and (wrong := [part for part in self.parts if part not in ("layer", "zone")]):
            raise InputError(f"{self.input} has no {wrong[0]}. It can be per layer or zone.")
        if len(given & {"factor", "shift"}) != 1:
            shift = ", or its shift in metres" * (self.input == "stage")
            raise InputError(f"Say how uncertain it is: give its factor{shift}.")
        if self.length is not None and self.parts:
            raise InputError(
                "A field cannot also be per part or vary in time. Give two unknowns; both apply."
            )
        if self.limits and not self.limits[0] < self.limits[1]:
            raise InputError(f"limits must be [low, high], not {list(self.limits)}.")
        if self.bounds and not self.bounds[0] <= self.median <= self.bounds[1]:
            raise InputError(
                f"bounds {list(self.bounds)} are of the {self.acts_as} itself, and must hold its "
                f"median, {self.median:g}.{' For the result, give limits.' * of_cells}"
            )

    @property
    def parts(self) -> list[str]:
        """With the period last."""
        parts = {*listed(self.per), *["period"] * bool(self.correlation_time)}
        return sorted(parts, key=lambda part: (part == "period", part))

    @property
    def acts_as(self) -> str:
        return "shift" if self.shift else "value" if self.value else "factor"

    @property
    def median(self) -> float:
        return 0.0 if self.shift else self.value or 1.0

    @property
    def spread(self) -> float:
        """The standard deviation of the shift, or else of the log10."""
        return (self.shift or math.log10(self.factor or 1)) / NORMAL_95

    def numbers(self, name: str, labels: Sequence[tuple[Any, ...]], ends: np.ndarray) -> Numbers:
        """`labels` have an entry for each of `parts`, and `ends` are the periods', in s."""
        inside = (
            ", ".join(f"{part} {own}" for part, own in zip(self.parts, label, strict=True))
            for label in labels
        )
        names, correlation = [f"{name}[{words}]" if words else name for words in inside], None
        first = min(listed(self.periods), default=1)
        periods = [(label[-1] if "period" in self.parts else first) - 1 for label in labels]
        starts = np.append(0, ends)[periods]
        if self.correlation_time:
            when = (starts + ends[periods]) / 2
            series = np.unique([str(label[:-1]) for label in labels], return_inverse=True)[1]
            # A steady period may have no length, and so the same time as the next.
            lags = np.abs(when[:, None] - when) / self.correlation_time + 1e-9
            correlation = np.exp(-lags * (1 - np.eye(len(when)))) * (series[:, None] == series)
        low, high = self.bounds or (-np.inf, np.inf)
        onset = np.where(starts > 0, starts, -np.inf)
        return Numbers(
            names, self.median, self.spread, not self.shift, low, high, correlation, onset
        )
