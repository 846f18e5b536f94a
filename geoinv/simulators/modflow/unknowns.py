"""An uncertain input of a MODFLOW 6 model, as a user states it, and its prior.

An `Unknown` acts on a property of cells, such as conductivity, or on an input of boundary packages,
such as recharge. It multiplies the model's values (`factor`), replaces them (`value`, with `factor`
for the spread) or adds to them (`shift`). Factors and values are log-normal, and shifts are normal.
It is one number, a number for each of some "parts" of the model (`per`), or a random field
(`length`). Nothing here depends on a particular model; `effects.py` applies an unknown to one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.roles.parameters import NORMAL_95, Numbers
from geoinv.simulators.modflow.region import Region, as_list

# The inputs that are properties of cells. All the others belong to boundary packages.
CELL_INPUTS = (
    "conductivity",
    "vertical_conductivity",
    "specific_storage",
    "specific_yield",
    "porosity",
)
# The inputs that a `value` can replace.
_REPLACEABLE_INPUTS = (*CELL_INPUTS, "recharge", "infiltration", "evapotranspiration")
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
        is_cell_input = self.input in CELL_INPUTS
        stated_keys = {key for key, value in vars(self).items() if value is not None}
        if misplaced := sorted(stated_keys & self._inapplicable_keys()):
            raise InputError(f"{misplaced[0]} does not apply to {self.input}. Remove it.")
        if is_cell_input:
            for part in self.parts:
                if part not in ("layer", "zone"):
                    raise InputError(f"{self.input} has no {part}. It can be per layer or zone.")
        if len(stated_keys & {"factor", "shift"}) != 1:
            or_shift = ", or its shift in metres" if self.input == "stage" else ""
            raise InputError(f"Say how uncertain it is: give its factor{or_shift}.")
        if self.length is not None and self.parts:
            raise InputError(
                "A field cannot also be per part or vary in time. Give two unknowns; both apply."
            )
        if self.limits and not self.limits[0] < self.limits[1]:
            raise InputError(f"limits must be [low, high], not {list(self.limits)}.")
        if self.bounds and not self.bounds[0] <= self.median <= self.bounds[1]:
            hint = " For the result, give limits." if is_cell_input else ""
            raise InputError(
                f"bounds {list(self.bounds)} are of the {self.acts_as} itself, and must hold its "
                f"median, {self.median:g}.{hint}"
            )

    def _inapplicable_keys(self) -> set[str]:
        """Return the keys that have no meaning for this unknown's input."""
        if self.input in CELL_INPUTS:
            keys = {"package", "boundary", "periods", "correlation_time"}
        else:
            keys = {"limits", "facies"}
        if self.input not in _REPLACEABLE_INPUTS:
            keys.add("value")
        if self.input != "stage":
            keys.add("shift")
        return keys

    @property
    def parts(self) -> list[str]:
        """Return what it has a separate number for, in alphabetical order but `period` last."""
        parts = set(as_list(self.per))
        if self.correlation_time:
            parts.add("period")
        return sorted(parts, key=lambda part: (part == "period", part))

    @property
    def acts_as(self) -> str:
        """Return how it changes the input: as a `shift`, a `value` or a `factor`."""
        if self.shift:
            return "shift"
        return "value" if self.value else "factor"

    @property
    def median(self) -> float:
        """Return the prior's median: 0 for a shift, 1 for a factor, or else the `value`."""
        return 0.0 if self.shift else self.value or 1.0

    @property
    def spread(self) -> float:
        """Return the prior's standard deviation: of the shift in metres, or else of the log10."""
        return (self.shift or math.log10(self.factor or 1)) / NORMAL_95

    def numbers(
        self, name: str, labels: Sequence[tuple[Any, ...]], period_ends: np.ndarray
    ) -> Numbers:
        """Return the prior of its numbers, which are named like `name[zone 3, period 2]`.

        Args:
            labels: for each number, which layer, zone and so on it is for, in the order of `parts`.
            period_ends: the time at which each stress period ends, in seconds.
        """
        parts = self.parts
        names = []
        for label in labels:
            words = ", ".join(f"{part} {which}" for part, which in zip(parts, label, strict=True))
            names.append(f"{name}[{words}]" if words else name)
        # The stress period, from 0, in which each number begins to act.
        first_period = min(as_list(self.periods), default=1)
        periods = [(label[-1] if "period" in parts else first_period) - 1 for label in labels]
        starts = np.append(0, period_ends)[periods]
        correlation = None
        if self.correlation_time:
            mid_times = (starts + period_ends[periods]) / 2
            # Numbers that differ only in their period form a series. Series are independent.
            series = np.unique([str(label[:-1]) for label in labels], return_inverse=True)[1]
            same_series = series[:, None] == series
            # A steady period may have no length, and so the same time as the next. A tiny lag
            # keeps the matrix from being singular.
            lags = np.abs(mid_times[:, None] - mid_times) / self.correlation_time + 1e-9
            off_diagonal = 1 - np.eye(len(mid_times))
            correlation = np.exp(-lags * off_diagonal) * same_series
        low, high = self.bounds or (-np.inf, np.inf)
        return Numbers(
            names,
            centre=self.median,
            spread=self.spread,
            log=not self.shift,
            low=low,
            high=high,
            correlation=correlation,
            onset=np.where(starts > 0, starts, -np.inf),
        )
