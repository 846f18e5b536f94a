"""Fitting a uniform aquifer to drawdowns by least squares, and judging whether it leaks."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from geoinv.analysis.well_functions import Pump, Superposition, UniformAquifer, as_if_confined
from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations

_MOST_FITTED, _MOST_JUDGED, _MOST_SERIES, _FEWEST_JUDGED = 20_000, 60, 24, 8
_LARGEST_STORATIVITY, _SMALLEST_STORATIVITY = 0.3, 1e-5
_CASING_TIMES = 25  # Of radius² / T, after Papadopulos and Cooper.
_CLEAR = 7.0  # Chance passes this χ², of one degree of freedom, less than once in a hundred.
_WHITE, _NOTICEABLE, _AGREEMENT = 0.6, 0.1, 3
_LEFT, _LEFT_IF_CORRELATED = 0.85, 0.05  # Shares of the sum of squares.


@dataclass(frozen=True)
class Fit:
    """
    Attributes:
        error: the root mean square, in m, over the readings that were `used`.
        used: those of the observation wells, or else the later of the pumped wells' own.
    """

    aquifer: UniformAquifer
    error: float
    used: np.ndarray

    @property
    def summary(self) -> str:
        name = "Hantush–Jacob" if self.aquifer.leakance else "Theis"
        return f"{name} fit: {self.aquifer}; error {self.error:.2g} m rms."


def own_readings(pumps: Sequence[Pump], data: Observations) -> np.ndarray:
    return np.any([pump.own(data) for pump in pumps], axis=0)


def _corrected(data: Observations, thickness: float | None) -> Observations:
    data = copy.copy(data)
    data.value = as_if_confined(data.value, thickness)
    return data


def _least_squares(terms: Superposition, data: Observations, *, leaky: bool) -> UniformAquifer:
    """Drawdown is proportional to 1/T, so only the diffusivity and the leakage are searched."""
    wanted, last = data.value / data.std, terms.elapsed.max()

    def scaled(point: Any) -> tuple[np.ndarray, float]:
        shape = terms.shape(np.exp(point[0]), np.exp(point[1]) / last if leaky else 0) / data.std
        return shape, max(float(shape @ wanted), 0) / max(float(shape @ shape), 1e-200)

    def residuals(point: Any) -> np.ndarray:
        shape, scale = scaled(point)
        return (scale * shape - wanted) / (np.linalg.norm(wanted) or 1)

    arrival = np.log(terms.distance**2 / terms.elapsed)
    low, high = arrival.min() - 3, arrival.max() + 40
    starts = [
        [own, *decay]
        for own in np.arange(low + 0.5, high, 1.5)
        for decay in ([[-1], [3]] if leaky else [[]])
    ]
    start = min(starts, key=lambda point: np.square(residuals(point)).sum())
    bounds = np.array([[low, -12], [high, 15]])[:, : len(start)]
    point = least_squares(residuals, start, bounds=bounds, ftol=1e-12, gtol=1e-12).x
    if not (scale := scaled(point)[1]) or np.square(residuals(point)).sum() > 0.9:
        raise InputError(
            "The readings do not follow the pumping. Drawdown must be positive down, and a rate "
            "positive for extraction; check their signs, and the units of the times."
        )
    storativity = float(np.exp(-point[0])) / scale
    decay = float(np.exp(point[1]) / last) if leaky else 0.0
    return UniformAquifer(1 / scale, storativity, storativity * decay)


def _past_storage(
    pumps: Sequence[Pump], data: Observations, terms: Superposition, transmissivity: float
) -> np.ndarray:
    """The wells' own readings after the water in the casing has ceased to count, or the latest."""
    kept = np.zeros(len(data), bool)
    for pump in pumps:
        if (own := pump.own(data)).any():
            wait = _CASING_TIMES * (pump.radius or 0) ** 2 / transmissivity
            latest = np.sort(terms.settled[own])[-max(_FEWEST_JUDGED, own.sum() // 4) :][0]
            kept |= own & (terms.settled >= min(wait, latest))
    return kept


def _fitted_to(
    pumps: Sequence[Pump], data: Observations, used: np.ndarray, *, leaky: bool
) -> UniformAquifer:
    if len(rows := np.flatnonzero(used)) < 3:
        raise InputError(f"{len(rows)} reading(s) are too few to fit. Give at least three.")
    some = data.take(rows[:: math.ceil(len(rows) / _MOST_FITTED)])
    if not len((terms := Superposition(pumps, some)).rows):
        raise InputError("No observation well was read after pumping began. Check the times.")
    return _least_squares(terms, some, leaky=leaky)


def fit_uniform(
    pumps: Sequence[Pump],
    data: Observations,
    thickness: float | None = None,
    *,
    leaky: bool = False,
) -> Fit:
    """To the observation wells, and then each skin to its well's own readings.

    Those alone cannot tell storativity from skin, so the skin is then 0 if a plausible
    storativity allows it. A `thickness` makes the aquifer unconfined.
    """
    observed, data = data.value, _corrected(data, thickness)
    own, terms = own_readings(pumps, data), Superposition(pumps, data)
    used = own if own.all() else ~own
    aquifer = _fitted_to(pumps, data, used, leaky=leaky)
    if own.all():
        used = _past_storage(pumps, data, terms, aquifer.transmissivity)
        aquifer = _fitted_to(pumps, data, used, leaky=leaky)
        plausible = float(np.clip(aquifer.storativity, _SMALLEST_STORATIVITY, _LARGEST_STORATIVITY))
        leakance = aquifer.leakance * plausible / aquifer.storativity
        aquifer = replace(aquifer, storativity=plausible, leakance=leakance)
    weights = _past_storage(pumps, data, terms, aquifer.transmissivity) / data.std
    rest, skins = (data.value - terms.drawdown(aquifer)) * weights, {}
    for name, rates in terms.flowing.items():
        if (loss := rates * weights / (2 * np.pi * aquifer.transmissivity)).any():
            skins[name] = float(loss @ rest / (loss @ loss))
    aquifer = replace(aquifer, skins=skins, thickness=thickness)
    misses = (terms.drawdown(aquifer) - observed)[used]
    return Fit(aquifer, float(np.sqrt(np.mean(misses**2))), used)


def _judged_series(data: Observations, used: np.ndarray) -> list[np.ndarray]:
    """The strongest series, each thinned evenly in log time."""
    chosen = []
    for rows in data.series():
        rows = rows[used[rows] & (data.time[rows] > 0)]
        if len(rows) > _MOST_JUDGED:
            wanted = np.geomspace(data.time[rows[0]], data.time[rows[-1]], _MOST_JUDGED)
            rows = rows[np.unique(data.time[rows].searchsorted(wanted).clip(max=len(rows) - 1))]
        if len(rows) >= _FEWEST_JUDGED and np.ptp(data.value[rows]):
            chosen.append(rows)
    return sorted(chosen, key=lambda rows: -abs(data.value[rows]).max())[:_MOST_SERIES]


def _each_on_its_own(
    shape: Callable[[np.ndarray, np.ndarray], np.ndarray],
    data: Observations,
    series: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The best point and its residuals. Each series has its own size, and its own ln diffusivity.

    Those come first in the point. `shape` takes one for each reading, and the point's rest.
    """
    count, wanted = series.max() + 1, data.value / data.std

    def residuals(point: np.ndarray) -> np.ndarray:
        own = shape(point[series], point[count:]) / data.std
        scale = np.bincount(series, own * wanted) / np.bincount(series, own**2).clip(1e-200)
        return (scale[series] * own - wanted) / np.linalg.norm(wanted)

    def jacobian(point: np.ndarray) -> np.ndarray:
        groups = np.arange(len(point)).clip(count - 1)
        base, steps = residuals(point), 1e-6 * (np.unique(groups)[:, None] == groups)
        first, *others = ((residuals(point + step) - base) / 1e-6 for step in steps)
        return np.column_stack([first[:, None] * np.eye(count)[series], *others])

    found = least_squares(
        residuals, start, jacobian, (start - 12, start + 12), ftol=1e-5, gtol=1e-14, max_nfev=60
    )
    return found.x, found.fun


def leaks(pumps: Sequence[Pump], data: Observations, tight: Fit, leaky: Fit) -> bool:
    """Whether the series' shapes clearly ask for leakage.

    Each series gets a T and an S of its own, so that differences between wells count for nothing.
    Leakage must then help by more than chance, given how the residuals correlate, leave noise or
    next to nothing, and agree with that of the `leaky` fit. A slope that falls and then levels off
    or rises, as with zones or delayed yield, must do no better.
    """
    data = _corrected(data, tight.aquifer.thickness)
    if not (chosen := _judged_series(data, tight.used)):
        return False
    some, count = data.take(np.concatenate(chosen)), len(chosen)
    series, terms = np.repeat(range(count), list(map(len, chosen))), Superposition(pumps, some)
    decay, last = leaky.aquifer.leakance / leaky.aquifer.storativity, terms.elapsed.max()
    if decay * last < _NOTICEABLE:
        return False

    def shape(own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        diffusivity, values = np.exp(own)[terms.rows], np.zeros(len(some))
        if len(shared) > 1:
            values += shared[1] * terms.shape(diffusivity / np.exp(shared[2]))
        return values + terms.shape(diffusivity, np.exp(shared[0]) if len(shared) else 0)

    def fitted(*start: Any) -> tuple[np.ndarray, np.ndarray]:
        return _each_on_its_own(shape, some, series, np.hstack(start))

    _, without = fitted(np.full(count, np.log(tight.aquifer.diffusivity)))
    point, rest = fitted(np.full(count, np.log(leaky.aquifer.diffusivity)), np.log(decay))
    before, after = without @ without, max(rest @ rest, 1e-30)
    correlation = max((rest[1:] * rest[:-1])[np.diff(series) == 0].sum() / after, 0)
    independent = (len(some) - 2 * count - 1) * (1 - correlation) / (1 + correlation)
    if (
        abs(point[-1] - np.log(decay)) > np.log(_AGREEMENT)
        or independent * np.log(before / after) < _CLEAR
        or after > before * (_LEFT_IF_CORRELATED if correlation > _WHITE else _LEFT)
    ):
        return False
    rivals = (fitted(point, 0.1, delay) for delay in (0.0, 5.0))
    return not any(
        own[-2] > _NOTICEABLE and independent * np.log(after / max(left @ left, 1e-30)) > _CLEAR
        for own, left in rivals
    )


def best_uniform(pumps: Sequence[Pump], data: Observations, thickness: float | None = None) -> Fit:
    """Theis's solution, or Hantush and Jacob's if the aquifer clearly leaks."""
    tight = fit_uniform(pumps, data, thickness)
    if tight.used.sum() < _FEWEST_JUDGED:
        return tight
    leaky = fit_uniform(pumps, data, thickness, leaky=True)
    return leaky if leaky.error < tight.error and leaks(pumps, data, tight, leaky) else tight
