"""Wells: their rates in each test, their screens, and their parameters."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked

PEACEMAN = 0.28
_LEAST_RESISTANCE = 0.1
_Rate = float | Sequence[Sequence[float]]


def _schedule(rate: Any) -> np.ndarray:
    if not np.iterable(rate):
        return np.array([[0.0, rate]], dtype=float)
    try:
        pairs = np.array(rate, dtype=float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all():
        raise InputError(f"A well's schedule must be [start time, rate] pairs: {rate!r}.")
    if pairs[0, 0] < 0 or (np.diff(pairs[:, 0]) <= 0).any():
        raise InputError(f"A well's start times must rise, from 0 or later: {rate!r}.")
    return pairs


@checked
@dataclass(frozen=True)
class Well:
    """A source in one cell or, with a `radius`, a borehole with a water level of its own.

    Attributes:
        name: of its parameters, and of the readings that are taken in it.
    """

    x: Annotated[float, Key("The well's place along x.", "m")]
    y: Annotated[float, Key("The well's place along y.", "m")]
    rate: Annotated[
        _Rate | Mapping[str, _Rate],
        Key(
            "Negative for pumping. It is a constant, or `[[start, rate], ...]` with the starts in "
            "s: each rate holds until the next start, and the well is off before the first. "
            "`{TEST: either}` gives it for each pumping test, and the well is off in the others.",
            "m³/s",
        ),
    ]
    z: Annotated[
        float | None,
        Key("The well's elevation. It may be null with one layer, or with a `screen`.", "m"),
    ] = None
    _: KW_ONLY
    name: str | None = None
    radius: Annotated[
        float | None,
        Key("Of the screen. With null, the well has no water level of its own.", "m", above=0),
    ] = None
    casing_radius: Annotated[
        float | None,
        Key("Where the level moves. Null is `radius`, and 0 stores no water.", "m", least=0),
    ] = None
    skin: Annotated[
        float, Key("The skin factor: it adds `skin × rate / 2πT` to the drawdown in the well.")
    ] = 0
    screen: Annotated[
        tuple[float, float] | None,
        Key("The elevations `[bottom, top]` of the screen. Null is the layer at `z`.", "m"),
    ] = None
    uncertainty: Annotated[
        Mapping[Literal["rate", "skin"], float] | None,
        Key(
            "`{rate: 1.1, skin: 2}` puts 95% of the prior within a factor of 1.1 of each test's "
            "rate, and within 2 of the skin. With null, both are known.",
            above=0,
        ),
    ] = None

    def __post_init__(self) -> None:
        if isinstance(self.rate, Mapping) and not (self.rate and all(self.rate)):
            raise InputError("A well's rates by test need at least one test, and a name for each.")
        for test in self.tests or [""]:
            self.schedule(test)
        spread = self.uncertainty or {}
        if spread.get("rate", 1) < 1:
            raise InputError("The uncertainty of a rate is a factor of 1 or more, such as 1.1.")
        for what, given in (
            ("casing_radius", self.casing_radius),
            ("skin", self.skin or "skin" in spread),
            ("screen", self.screen),
        ):
            if self.radius is None and given:
                raise InputError(f"A well's {what} needs its radius. Give that too.")
        if self.screen is not None and (self.z is not None or self.screen[0] >= self.screen[1]):
            raise InputError("Give a well either z, or a screen whose bottom is below its top.")

    @property
    def tests(self) -> list[str]:
        """Those that its rate names."""
        return list(self.rate) if isinstance(self.rate, Mapping) else []

    @property
    def apparent_radius(self) -> float:
        """Of a well without skin that has the same drawdown."""
        return (self.radius or 0.0) * math.exp(-self.skin)

    @property
    def storage(self) -> float:
        """The casing's area, in m²."""
        radius = self.radius if self.casing_radius is None else self.casing_radius
        return math.pi * (radius or 0.0) ** 2

    def schedule(self, test: str = "") -> np.ndarray:
        """`(change, 2)` start times and rates."""
        if not isinstance(self.rate, Mapping):
            return _schedule(self.rate)
        if not test:
            raise InputError(f"The well has a rate for each test. Name one of {self.tests}.")
        return _schedule(self.rate.get(test, 0.0))


def parameter_name(well: Well, index: int, *words: str) -> str:
    """A plain name, whatever the well and the test are called."""
    name = re.sub(r"\W", "_", "_".join([well.name or f"well{index + 1}", *words]))
    return name if name.isidentifier() else f"well{name}"


def screened(
    well: Well, label: str, grid: Grid, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that a well is open to, from the bottom up, and its length in each."""
    if well.screen is None:
        cells, lengths = grid.cells([well.x], [well.y], well.z, [label]), np.array([grid.dz])
    else:
        levels, layer = grid.edges()[0], grid.nx * grid.ny
        cells = grid.cells([well.x], [well.y], grid.z0, [label]) + layer * np.arange(grid.nz)
        lengths = np.diff(levels.clip(*well.screen))
        is_open = (lengths > 1e-9 * grid.dz) & active.flat[cells]
        if not is_open.any():
            raise InputError(
                f"The screen of {label} meets no active cell between the elevations "
                f"{levels[0]:g} and {levels[-1]:g}. Give its bottom and top as elevations."
            )
        cells, lengths = cells[is_open], lengths[is_open]
    if well.radius is not None:
        (_, dy, dx), (_, row, column) = grid.sizes(), np.unravel_index(cells[0], grid.shape)
        least = well.apparent_radius * math.exp(_LEAST_RESISTANCE) / (PEACEMAN / 2)
        if math.hypot(dx[column], dy[row]) < least:
            raise InputError(
                f"{label} lies in a cell of {dx[column]:.3g} × {dy[row]:.3g} m, which is too small "
                f"for its radius and skin. Make that cell {1.01 * least / 2**0.5:.3g} m wide or "
                "more."
            )
    return cells, lengths
