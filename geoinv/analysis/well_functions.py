"""Compute drawdown in a uniform, unbounded aquifer, after Theis and after Hantush and Jacob.

Theis's solution is for a confined aquifer, and Hantush and Jacob's adds leakage through an
aquitard. Several wells and changing rates are superposed. Jacob's correction extends both to an
unconfined aquifer. Units are metres and seconds, and drawdown is positive down.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import exp1

from geoinv.data.observations import Observations

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(48)
_NEGLIGIBLE_EXPONENT = 30  # The integrand is cut off where it has fallen by about exp(-30).
_SECONDS_PER_DAY = 86400
AT_THE_WELL = 0.01
"""The radius in m within which a reading lies in a pumped well, if the well has no radius."""


@dataclass(frozen=True)
class Pump:
    """A pumped well, with its position and its radius in m.

    `rates` has, for each test by name, pairs of a start in s and a rate of extraction in m³/s.
    """

    name: str
    x: float
    y: float
    radius: float | None
    rates: Mapping[str, Sequence[tuple[float, float]]]

    def distances(self, data: Observations) -> np.ndarray:
        """Return the distance in plan from this well to each reading, in m."""
        return np.hypot(data.x - self.x, data.y - self.y)

    def contains(self, data: Observations) -> np.ndarray:
        """Return which readings were taken in this well, whether or not it was being pumped."""
        return self.distances(data) <= (self.radius or AT_THE_WELL)

    def readings_while_pumped(self, data: Observations) -> np.ndarray:
        """Return which readings were taken in this well during a test in which it is pumped."""
        is_in_well = self.contains(data)
        rows = np.flatnonzero(is_in_well)
        is_in_well[rows] = [data.test[row] in self.rates for row in rows]
        return is_in_well


@dataclass(frozen=True)
class UniformAquifer:
    """The properties of a homogeneous aquifer, and the skins of its pumped wells.

    Attributes:
        transmissivity: in m²/s.
        storativity: dimensionless.
        leakance: the aquitard's vertical conductivity over its thickness, in 1/s.
        skins: the dimensionless skin factors, by the well's name.
        thickness: the saturated thickness in m if the aquifer is unconfined, and otherwise None.
    """

    transmissivity: float
    storativity: float
    leakance: float = 0.0
    skins: Mapping[str, float] = field(default_factory=dict)
    thickness: float | None = None

    @property
    def diffusivity(self) -> float:
        """The hydraulic diffusivity T / S, in m²/s."""
        return self.transmissivity / self.storativity

    def __str__(self) -> str:
        per_day = self.transmissivity * _SECONDS_PER_DAY
        text = (
            f"T = {self.transmissivity:.3g} m²/s ({per_day:,.4g} m²/d), S = {self.storativity:.3g}"
        )
        if self.leakance:
            resistance = 1 / self.leakance / _SECONDS_PER_DAY
            text += f", leakance {self.leakance:.3g} 1/s (resistance {resistance:,.4g} d)"
        return text


def well_function(u: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return Hantush's W(u, β) with β = r/B, which is Theis's W(u) where β is 0.

    W is the integral of `exp(-y - β² / 4y) / y` from u to infinity. It is evaluated by
    Gauss–Legendre quadrature in ln y, over the range in which the integrand matters.
    """
    if not np.any(beta):
        return exp1(u)
    leakage_term = beta**2 / 4
    log_start = np.log(np.maximum(u, leakage_term / (beta + _NEGLIGIBLE_EXPONENT)))
    log_end = np.log(np.maximum(u, beta) + _NEGLIGIBLE_EXPONENT)
    half_width = (log_end - log_start) / 2
    y = np.exp(log_start[:, None] + half_width[:, None] * (1 + _GAUSS_NODES))
    return half_width * (np.exp(-y - leakage_term[:, None] / y) @ _GAUSS_WEIGHTS)


class WellSuperposition:
    """The drawdown at each reading as a sum of terms, one for each earlier change of a well's rate.

    Attributes:
        rows: for each term, the reading that it adds to.
        distance: for each term, from the well to the reading in m; at least the well's radius.
        elapsed: for each term, the time since the change in s.
        rate_change: for each term, in m³/s.
        in_well_rates: by the well's name, its rate at each reading taken in it, and 0 at the rest.
        time_since_change: for each reading, the time since the last change of any rate in s.
    """

    def __init__(self, pumps: Sequence[Pump], data: Observations) -> None:
        self._reading_count = len(data)
        self.in_well_rates: dict[str, np.ndarray] = {}
        tests = np.array(data.test)
        rows, distances, elapsed, rate_changes = [], [], [], []
        for pump in pumps:
            distance = pump.distances(data).clip(pump.radius or AT_THE_WELL)
            rate_at_reading = np.zeros(len(data))
            for test, steps in pump.rates.items():
                starts, rates = np.array(steps, float).T
                changes = np.diff(rates, prepend=0)
                for start, rate, change in zip(starts, rates, changes, strict=True):
                    later = np.flatnonzero((tests == test) & (data.time > start))
                    rate_at_reading[later] = rate
                    rows.append(later)
                    distances.append(distance[later])
                    elapsed.append(data.time[later] - start)
                    rate_changes.append(np.full(len(later), change))
            self.in_well_rates[pump.name] = rate_at_reading * pump.contains(data)
        self.rows = np.concatenate(rows)
        self.distance = np.concatenate(distances)
        self.elapsed = np.concatenate(elapsed)
        self.rate_change = np.concatenate(rate_changes)
        self.time_since_change = np.full(len(data), np.inf)
        np.minimum.at(self.time_since_change, self.rows, self.elapsed)

    def type_curve(self, diffusivity: float | np.ndarray, decay_rate: float = 0.0) -> np.ndarray:
        """Return drawdown times transmissivity at each reading, without skins, in m³/s.

        `diffusivity` is in m²/s, and may differ for each term. `decay_rate` is leakance over
        storativity, in 1/s.
        """
        u = self.distance**2 / (4 * diffusivity * self.elapsed)
        beta = self.distance * np.sqrt(decay_rate / diffusivity)
        terms = self.rate_change * well_function(u, beta)
        return np.bincount(self.rows, terms, self._reading_count) / (4 * np.pi)

    def drawdown(self, aquifer: UniformAquifer) -> np.ndarray:
        """Return the drawdown at each reading in m, with the skin losses in the pumped wells."""
        skin_losses = sum(skin * self.in_well_rates[name] for name, skin in aquifer.skins.items())
        curve = self.type_curve(aquifer.diffusivity, aquifer.leakance / aquifer.storativity)
        confined = (curve + skin_losses / (2 * np.pi)) / aquifer.transmissivity
        return as_unconfined(confined, aquifer.thickness)


def as_if_confined(drawdown: np.ndarray, thickness: float | None) -> np.ndarray:
    """Apply Jacob's correction, s − s² / 2b, if there is a saturated `thickness` b.

    As in the flow solver, it continues as a straight line beyond half the thickness.
    """
    if thickness is None:
        return drawdown
    curved_part = drawdown.clip(max=thickness / 2)
    return curved_part - curved_part**2 / (2 * thickness) + (drawdown - curved_part) / 2


def as_unconfined(drawdown: np.ndarray, thickness: float | None) -> np.ndarray:
    """Undo Jacob's correction: this is the inverse of `as_if_confined`."""
    if thickness is None:
        return drawdown
    curved_part = drawdown.clip(max=3 / 8 * thickness)
    return thickness * (1 - np.sqrt(1 - 2 * curved_part / thickness)) + 2 * (drawdown - curved_part)


def bourdet_derivative(time: np.ndarray, values: np.ndarray, window: float = 0.3) -> np.ndarray:
    """Return Bourdet's smoothed derivative of `values` by the logarithm of a rising `time`.

    It is a weighted mean of the slopes to the nearest readings that lie at least `window` to each
    side in ln time. It is NaN where either is lacking.
    """
    log_time = np.log(time)
    left = log_time.searchsorted(log_time - window, "right") - 1
    right = log_time.searchsorted(log_time + window)
    inner = np.flatnonzero((left >= 0) & (right < len(log_time)))
    left, right = left[inner], right[inner]
    left_gap = log_time[inner] - log_time[left]
    right_gap = log_time[right] - log_time[inner]
    left_slope = (values[inner] - values[left]) / left_gap
    right_slope = (values[right] - values[inner]) / right_gap
    derivative = np.full(len(log_time), np.nan)
    derivative[inner] = (left_slope * right_gap + right_slope * left_gap) / (left_gap + right_gap)
    return derivative
