"""Wells, as in MODFLOW's WEL package, with a rate for each pumping test.

A well with a radius is a borehole: it has a water level of its own, from which it pumps.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.forward.groundwater.clock import Schedule
from geoinv.forward.groundwater.grid_mesh import GridMesh
from geoinv.forward.groundwater.packages.base import (
    Columns,
    Package,
    RateTerm,
    Scale,
    Term,
    parameter_name,
)
from geoinv.forward.groundwater.packages.borehole import borehole_screen

_Rate = float | Sequence[Sequence[float]]


class WellTerm(RateTerm):
    """Each row brings `pumping` times `multiplier`, in m³/s; extraction is negative."""

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        return [columns["pumping"] * columns["multiplier"]]


class TaperedWellTerm(Term):
    """A well whose extraction fades smoothly to nothing as the head falls from `high` to `low`."""

    holds_heads = False

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        return [columns["pumping"] * columns["multiplier"], columns["low"], columns["high"]]

    def flow(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        rate, low, high = coefficients
        return rate * torch.where(rate < 0, smooth_step(heads[0], low, high), 1.0)


def smooth_step(head: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return MODFLOW's cubic that rises from 0 at the head `low` to 1 at `high`."""
    share = ((head - low) / (high - low)).clamp(0, 1)
    return share * share * (3 - 2 * share)


def _schedule(rate: Any) -> np.ndarray:
    """Return a constant rate, or pairs of start time and rate, as `(change, 2)`."""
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
        uncertainty = self.uncertainty or {}
        if uncertainty.get("rate", 1) < 1:
            raise InputError("The uncertainty of a rate is a factor of 1 or more, such as 1.1.")
        for key, is_given in (
            ("casing_radius", self.casing_radius),
            ("skin", self.skin or "skin" in uncertainty),
            ("screen", self.screen),
        ):
            if self.radius is None and is_given:
                raise InputError(f"A well's {key} needs its radius. Give that too.")
        if self.screen is not None and (self.z is not None or self.screen[0] >= self.screen[1]):
            raise InputError("Give a well either z, or a screen whose bottom is below its top.")

    @property
    def tests(self) -> list[str]:
        """Return the pumping tests that its rate names."""
        return list(self.rate) if isinstance(self.rate, Mapping) else []

    @property
    def apparent_radius(self) -> float:
        """Return the radius, in m, of a well without skin that has the same drawdown."""
        return (self.radius or 0.0) * math.exp(-self.skin)

    @property
    def storage(self) -> float:
        """Return the area inside the casing, in m²."""
        radius = self.radius if self.casing_radius is None else self.casing_radius
        return math.pi * (radius or 0.0) ** 2

    def schedule(self, test: str = "") -> np.ndarray:
        """Return the start times and rates `(change, 2)` in a test."""
        if not isinstance(self.rate, Mapping):
            return _schedule(self.rate)
        if not test:
            raise InputError(f"The well has a rate for each test. Name one of {self.tests}.")
        return _schedule(self.rate.get(test, 0.0))

    def parameter(self, index: int, *words: str) -> str:
        """Return the name of one of its parameters. A well without a name goes by its index."""
        return parameter_name("well", self.name or f"well{index + 1}", *words)

    def label(self, index: int) -> str:
        """Return what messages call the well, given its index among an aquifer's."""
        return f"Well {index + 1} ({self.name})" if self.name else f"Well {index + 1}"

    def screened(self, index: int, mesh: GridMesh) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that it is open to, lowest first, and its bottom and top in each."""
        label = self.label(index)
        if self.screen is None:
            if mesh.has_level_layers:
                cells = mesh.grid.cells([self.x], [self.y], self.z, [label])
            else:
                cells = mesh.cells_at(self.x, self.y, label, np.nan if self.z is None else self.z)
            return cells, np.stack([mesh.bottoms(cells), mesh.tops(cells)])
        cells = mesh.column_at(self.x, self.y, label)
        whole = np.stack([mesh.bottoms(cells), mesh.tops(cells)])
        bottom, top = intervals = whole.clip(*self.screen)
        is_open = (top - bottom > 1e-9 * (whole[1] - whole[0])) & mesh.active[cells]
        if not is_open.any():
            raise InputError(
                f"The screen of {label} meets no active cell between the elevations "
                f"{whole[0, 0]:g} and {whole[1, -1]:g}. Give its bottom and top as elevations."
            )
        return cells[is_open], intervals[:, is_open]

    def package(self, index: int, mesh: GridMesh, initial_heads: np.ndarray | None) -> Package:
        """Return the well on a mesh, whose initial heads are `(z, y, x)` if they are given."""
        cells, intervals = self.screened(index, mesh)
        uncertainty = self.uncertainty or {}
        has_parameters = bool(self.name or uncertainty)
        terms: list[Term] = []
        for test in self.tests or [""]:
            words = (test, "rate") if test else ("rate",)
            scale = Scale(self.parameter(index, *words), uncertainty.get("rate"))
            schedule = Schedule(
                self.label(index), "pumping", {test: self.schedule(test)}, pumps=True
            )
            terms.append(
                WellTerm(
                    cells[-1:] if self.radius is None else np.array([mesh.size]),
                    {"pumping": 1.0, "multiplier": 1.0},
                    scales={"pumping": scale} if has_parameters else {},
                    schedule=schedule,
                )
            )
        if self.radius is None:
            return Package(self.name or "", terms)

        # Skin is the logarithm of a ratio of radii, so a range of it is a factor on the radius.
        factor = math.exp(uncertainty["skin"]) if "skin" in uncertainty else None
        radius = self.apparent_radius
        scale = Scale(self.parameter(index, "apparent_radius"), factor, radius)
        terms.append(
            borehole_screen(
                self.label(index), mesh, cells, intervals, radius, scale if has_parameters else None
            )
        )
        initial_level = np.nan
        if initial_heads is not None:
            initial_level = np.average(
                initial_heads.flat[cells], weights=np.diff(intervals.T)[:, 0]
            )
        extracts = any(self.schedule(test)[:, 1].min() < 0 for test in self.tests or [""])
        return Package(
            self.name or "",
            terms,
            areas=[self.storage],
            initial_heads=initial_level,
            bottoms=intervals[0, 0] if extracts and mesh.has_water_table else -np.inf,
        )
