"""Drawdown in a uniform aquifer without bounds: the solutions of Theis, and Hantush and Jacob."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import exp1

from geoinv.data.observations import Observations

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NEGLIGIBLE = 30  # An exponent.
_DAY = 86400
AT_THE_WELL = 0.01
"""In m. A reading so near a pumped well, or within its radius, is that well's own."""


@dataclass(frozen=True)
class Pump:
    """`rates` has, for each test, pairs of a start in s and a rate of extraction in m³/s."""

    name: str
    x: float
    y: float
    radius: float | None
    rates: Mapping[str, Sequence[tuple[float, float]]]

    def distances(self, data: Observations) -> np.ndarray:
        return np.hypot(data.x - self.x, data.y - self.y)

    def holds(self, data: Observations) -> np.ndarray:
        """The readings in this well, whether or not it is pumped at the time."""
        return self.distances(data) <= (self.radius or AT_THE_WELL)

    def own(self, data: Observations) -> np.ndarray:
        """Those of them that belong to a test in which it is pumped."""
        return self.holds(data) & np.isin(data.test, list(self.rates))


@dataclass(frozen=True)
class UniformAquifer:
    """In m²/s, 1 and 1/s. `skins` are by the well's name. A `thickness` makes it unconfined."""

    transmissivity: float
    storativity: float
    leakance: float = 0.0
    skins: Mapping[str, float] = field(default_factory=dict)
    thickness: float | None = None

    @property
    def diffusivity(self) -> float:
        return self.transmissivity / self.storativity

    def __str__(self) -> str:
        flow, leak = self.transmissivity, self.leakance
        text = f"T = {flow:.3g} m²/s ({flow * _DAY:,.4g} m²/d), S = {self.storativity:.3g}"
        return text + (
            f", leakance {leak:.3g} 1/s (resistance {1 / leak / _DAY:,.4g} d)" if leak else ""
        )


def well_function(u: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Hantush's W(u, r/B), which is Theis's W(u) where r/B is 0."""
    if not np.any(beta):
        return exp1(u)
    square = beta**2 / 4
    low = np.log(np.maximum(u, square / (beta + _NEGLIGIBLE)))
    half = (np.log(np.maximum(u, beta) + _NEGLIGIBLE) - low) / 2
    y = np.exp(low[:, None] + half[:, None] * (1 + _NODES))
    return half * (np.exp(-y - square[:, None] / y) @ _WEIGHTS)


class Superposition:
    """The readings as sums of terms, one for each earlier change in a well's rate.

    Attributes:
        flowing: by the well's name, its rate at each of its own readings, and 0 at the others.
        rows, distance, elapsed, change: of each term.
        settled: the time since the last change, at each reading.
    """

    def __init__(self, pumps: Sequence[Pump], data: Observations) -> None:
        self.count, self.flowing = len(data), dict[str, np.ndarray]()
        tests, terms = np.array(data.test), []
        for pump in pumps:
            distance, flowing = pump.distances(data), np.zeros(len(data))
            for test, steps in pump.rates.items():
                starts, rates = np.array(steps, float).T
                for start, rate, change in zip(
                    starts, rates, np.diff(rates, prepend=0), strict=True
                ):
                    rows = np.flatnonzero((tests == test) & (data.time > start))
                    flowing[rows] = rate
                    reach = distance[rows].clip(pump.radius or AT_THE_WELL)
                    terms.append([rows, reach, data.time[rows] - start, np.full(len(rows), change)])
            self.flowing[pump.name] = flowing * pump.holds(data)
        self.rows, self.distance, self.elapsed, self.change = map(
            np.concatenate, zip(*terms, strict=True)
        )
        self.settled = np.full(len(data), np.inf)
        np.minimum.at(self.settled, self.rows, self.elapsed)

    def shape(self, diffusivity: float | np.ndarray, decay: float = 0.0) -> np.ndarray:
        """Drawdown times transmissivity, without skins. `decay` is leakance over storativity."""
        u = self.distance**2 / (4 * diffusivity * self.elapsed)
        terms = self.change * well_function(u, self.distance * np.sqrt(decay / diffusivity))
        return np.bincount(self.rows, terms, self.count) / (4 * np.pi)

    def drawdown(self, aquifer: UniformAquifer) -> np.ndarray:
        losses = sum(skin * self.flowing[name] for name, skin in aquifer.skins.items())
        shape = self.shape(aquifer.diffusivity, aquifer.leakance / aquifer.storativity)
        confined = (shape + losses / (2 * np.pi)) / aquifer.transmissivity
        return as_unconfined(confined, aquifer.thickness)


def as_if_confined(drawdown: np.ndarray, thickness: float | None) -> np.ndarray:
    """Jacob's correction, if there is a thickness. As in the solver, it is straight beyond half."""
    if thickness is None:
        return drawdown
    curved = drawdown.clip(max=thickness / 2)
    return curved - curved**2 / (2 * thickness) + (drawdown - curved) / 2


def as_unconfined(drawdown: np.ndarray, thickness: float | None) -> np.ndarray:
    """The inverse of `as_if_confined`."""
    if thickness is None:
        return drawdown
    curved = drawdown.clip(max=3 / 8 * thickness)
    return thickness * (1 - np.sqrt(1 - 2 * curved / thickness)) + 2 * (drawdown - curved)


def bourdet_derivative(time: np.ndarray, values: np.ndarray, window: float = 0.3) -> np.ndarray:
    """By ln time, from the nearest readings at least `window` to each side. NaN without them."""
    x = np.log(time)
    left, right = x.searchsorted(x - window, "right") - 1, x.searchsorted(x + window)
    inner = np.flatnonzero((left >= 0) & (right < len(x)))
    left, right, slopes = left[inner], right[inner], np.full(len(x), np.nan)
    before, after = x[inner] - x[left], x[right] - x[inner]
    rise, further = values[inner] - values[left], values[right] - values[inner]
    slopes[inner] = (rise / before * after + further / after * before) / (before + after)
    return slopes
