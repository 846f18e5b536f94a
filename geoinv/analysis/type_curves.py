"""Fit a uniform aquifer to the drawdowns of pumping tests, and judge whether it leaks.

This is type-curve matching by least squares, with Theis's solution or Hantush and Jacob's leaky
one. The shape of a curve depends only on the diffusivity T / S and on the decay rate, which is
leakance over storativity. Its scale is 1 / T, and follows by linear regression.

Readings in a pumped well also feel its skin and the storage in its casing, so the aquifer is
fitted to the observation wells wherever there are any. Units are metres and seconds.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from geoinv.analysis.well_functions import Pump, UniformAquifer, WellSuperposition, as_if_confined
from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations

_MOST_FITTED_READINGS = 20_000
_SMALLEST_STORATIVITY = 1e-5
_LARGEST_STORATIVITY = 0.3
_CASING_STORAGE_TIME = 25  # In units of radius² / T, after Papadopulos and Cooper.

# The test for leakage.
_MOST_SERIES = 24
_MOST_READINGS_PER_SERIES = 60
_FEWEST_READINGS = 8
_SIGNIFICANT_CHI_SQUARED = 7.0  # With one degree of freedom, chance passes it under 1% of the time.
_WHITE_NOISE_CORRELATION = 0.6  # Residuals with a larger lag-one correlation are not noise.
_NOTICEABLE = 0.1  # Of the decay rate times the test's length, and of a second curve's weight.
_DECAY_RATE_AGREEMENT = 3  # The factor within which two estimates of it must agree.
_MOST_MISFIT_LEFT = 0.85  # The share of the sum of squares that leakage may leave as noise,
_MOST_CORRELATED_MISFIT_LEFT = 0.05  # and the share that it may leave as a systematic error.


@dataclass(frozen=True)
class Fit:
    """A uniform aquifer that was fitted to drawdowns.

    Attributes:
        error: the root mean square residual in m, over the readings that were `used`.
        used: a mask of the readings in observation wells or, without any, of the later readings in
            the pumped wells.
    """

    aquifer: UniformAquifer
    error: float
    used: np.ndarray

    @property
    def summary(self) -> str:
        """One line with the solution's name, the aquifer's properties and the error."""
        name = "Hantush–Jacob" if self.aquifer.leakance else "Theis"
        return f"{name} fit: {self.aquifer}; error {self.error:.2g} m rms."


def pumped_well_readings(pumps: Sequence[Pump], data: Observations) -> np.ndarray:
    """Return which readings were taken in a well during a test in which that well is pumped."""
    return np.any([pump.readings_while_pumped(data) for pump in pumps], axis=0)


def _with_jacobs_correction(data: Observations, thickness: float | None) -> Observations:
    """Return a copy of the readings as they would be in a confined aquifer."""
    data = copy.copy(data)
    data.value = as_if_confined(data.value, thickness)
    return data


def _match_type_curve(
    terms: WellSuperposition, data: Observations, *, leaky: bool
) -> UniformAquifer:
    """Return the aquifer whose type curve fits all these readings best.

    The unknowns are ln diffusivity and, if `leaky`, the logarithm of the decay rate times the
    test's length. A coarse scan gives the start for least squares.
    """
    observed = data.value / data.std
    duration = terms.elapsed.max()

    def curve_and_scale(unknowns: Any) -> tuple[np.ndarray, float]:
        decay_rate = np.exp(unknowns[1]) / duration if leaky else 0
        curve = terms.type_curve(np.exp(unknowns[0]), decay_rate) / data.std
        return curve, max(float(curve @ observed), 0) / max(float(curve @ curve), 1e-200)

    def residuals(unknowns: Any) -> np.ndarray:
        curve, scale = curve_and_scale(unknowns)
        return (scale * curve - observed) / (np.linalg.norm(observed) or 1)

    # At about these values of ln diffusivity, the drawdown would just have reached each reading.
    arrivals = np.log(terms.distance**2 / terms.elapsed)
    low, high = arrivals.min() - 3, arrivals.max() + 40
    scanned = np.arange(low + 0.5, high, 1.5)
    if leaky:
        starts = [[value, log_decay] for value in scanned for log_decay in (-1, 3)]
    else:
        starts = [[value] for value in scanned]
    start = min(starts, key=lambda unknowns: np.square(residuals(unknowns)).sum())
    bounds = np.array([[low, -12], [high, 15]])[:, : len(start)]
    best = least_squares(residuals, start, bounds=bounds, ftol=1e-12, gtol=1e-12).x
    _, scale = curve_and_scale(best)
    if not scale or np.square(residuals(best)).sum() > 0.9:
        raise InputError(
            "The readings do not follow the pumping. Drawdown must be positive down, and a rate "
            "positive for extraction; check their signs, and the units of the times."
        )
    storativity = float(np.exp(-best[0])) / scale
    decay_rate = float(np.exp(best[1]) / duration) if leaky else 0.0
    return UniformAquifer(1 / scale, storativity, leakance=storativity * decay_rate)


def _past_casing_storage(
    pumps: Sequence[Pump], data: Observations, terms: WellSuperposition, transmissivity: float
) -> np.ndarray:
    """Return which readings in pumped wells come after the casing's storage has ceased to count.

    If a well has too few of those, its readings longest after a change of rate are taken.
    """
    is_late = np.zeros(len(data), bool)
    for pump in pumps:
        in_well = pump.readings_while_pumped(data)
        if in_well.any():
            storage_ends = _CASING_STORAGE_TIME * (pump.radius or 0) ** 2 / transmissivity
            fewest = max(_FEWEST_READINGS, in_well.sum() // 4)
            latest_cutoff = np.sort(terms.time_since_change[in_well])[-fewest:][0]
            is_late |= in_well & (terms.time_since_change >= min(storage_ends, latest_cutoff))
    return is_late


def _fit_readings(
    pumps: Sequence[Pump], data: Observations, used: np.ndarray, *, leaky: bool
) -> UniformAquifer:
    """Fit an aquifer without skins to the readings in the mask `used`, thinned if they are many."""
    rows = np.flatnonzero(used)
    if len(rows) < 3:
        raise InputError(f"{len(rows)} reading(s) are too few to fit. Give at least three.")
    thinned = data.take(rows[:: math.ceil(len(rows) / _MOST_FITTED_READINGS)])
    terms = WellSuperposition(pumps, thinned)
    if not len(terms.rows):
        raise InputError("No observation well was read after pumping began. Check the times.")
    return _match_type_curve(terms, thinned, leaky=leaky)


def _fit_skins(
    pumps: Sequence[Pump], data: Observations, terms: WellSuperposition, aquifer: UniformAquifer
) -> dict[str, float]:
    """Return the skin of each pumped well that has readings, from what the aquifer leaves over."""
    weights = _past_casing_storage(pumps, data, terms, aquifer.transmissivity) / data.std
    residuals = (data.value - terms.drawdown(aquifer)) * weights
    skins = {}
    for name, rates in terms.in_well_rates.items():
        loss_per_skin = rates * weights / (2 * np.pi * aquifer.transmissivity)
        if loss_per_skin.any():
            skins[name] = float(loss_per_skin @ residuals / (loss_per_skin @ loss_per_skin))
    return skins


def fit_uniform(
    pumps: Sequence[Pump],
    data: Observations,
    thickness: float | None = None,
    *,
    leaky: bool = False,
) -> Fit:
    """Fit an aquifer to the observation wells, and then each skin to its pumped well's readings.

    Readings in pumped wells alone cannot tell storativity from skin, so the skin is then 0 if a
    plausible storativity allows it. A saturated `thickness` makes the aquifer unconfined.
    """
    observed = data.value
    data = _with_jacobs_correction(data, thickness)
    in_pumped_well = pumped_well_readings(pumps, data)
    terms = WellSuperposition(pumps, data)
    if in_pumped_well.all():
        first_guess = _fit_readings(pumps, data, in_pumped_well, leaky=leaky)
        used = _past_casing_storage(pumps, data, terms, first_guess.transmissivity)
        aquifer = _fit_readings(pumps, data, used, leaky=leaky)
        plausible = float(np.clip(aquifer.storativity, _SMALLEST_STORATIVITY, _LARGEST_STORATIVITY))
        leakance = aquifer.leakance * plausible / aquifer.storativity
        aquifer = replace(aquifer, storativity=plausible, leakance=leakance)
    else:
        used = ~in_pumped_well
        aquifer = _fit_readings(pumps, data, used, leaky=leaky)
    aquifer = replace(aquifer, skins=_fit_skins(pumps, data, terms, aquifer), thickness=thickness)
    residuals = (terms.drawdown(aquifer) - observed)[used]
    return Fit(aquifer, float(np.sqrt(np.mean(residuals**2))), used)


def _strongest_series(data: Observations, used: np.ndarray) -> list[np.ndarray]:
    """Return the rows of the series with the largest drawdowns, thinned evenly in log time."""
    chosen = []
    for rows in data.series():
        rows = rows[used[rows] & (data.time[rows] > 0)]
        if len(rows) > _MOST_READINGS_PER_SERIES:
            times = data.time[rows]
            even_times = np.geomspace(times[0], times[-1], _MOST_READINGS_PER_SERIES)
            rows = rows[np.unique(times.searchsorted(even_times).clip(max=len(rows) - 1))]
        if len(rows) >= _FEWEST_READINGS and np.ptp(data.value[rows]):
            chosen.append(rows)
    return sorted(chosen, key=lambda rows: -abs(data.value[rows]).max())[:_MOST_SERIES]


def _fit_series_separately(
    type_curve: Callable[[np.ndarray, np.ndarray], np.ndarray],
    data: Observations,
    series: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a curve with a separate scale and diffusivity to each series.

    Args:
        type_curve: takes the ln diffusivity of each reading, and the shared unknowns.
        series: the index of each reading's series.
        start: the first unknowns: each series' ln diffusivity, and then those that all share.

    Returns the best unknowns and their residuals.
    """
    series_count = series.max() + 1
    observed = data.value / data.std

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        curve = type_curve(unknowns[series], unknowns[series_count:]) / data.std
        scales = np.bincount(series, curve * observed) / np.bincount(series, curve**2).clip(1e-200)
        return (scales[series] * curve - observed) / np.linalg.norm(observed)

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        # A diffusivity acts on its series alone, so one finite difference serves all of them.
        groups = np.arange(len(unknowns)).clip(series_count - 1)
        steps = 1e-6 * (np.unique(groups)[:, None] == groups)
        base = residuals(unknowns)
        by_diffusivity, *by_shared = ((residuals(unknowns + step) - base) / 1e-6 for step in steps)
        return np.column_stack([by_diffusivity[:, None] * np.eye(series_count)[series], *by_shared])

    bounds = (start - 12, start + 12)
    solution = least_squares(residuals, start, jacobian, bounds, ftol=1e-5, gtol=1e-14, max_nfev=60)
    return solution.x, solution.fun


def leaks(pumps: Sequence[Pump], data: Observations, theis: Fit, leaky: Fit) -> bool:
    """Return whether the shapes of the series clearly ask for leakage.

    Each series gets a separate T and S, so that differences between wells count for nothing.
    Leakage must then help by more than chance, given how the residuals correlate, leave noise or
    next to nothing, and agree with that of the `leaky` fit. A slope that falls and then levels off
    or rises, as with zones or delayed yield, must do no better.
    """
    data = _with_jacobs_correction(data, theis.aquifer.thickness)
    series_rows = _strongest_series(data, theis.used)
    if not series_rows:
        return False
    readings = data.take(np.concatenate(series_rows))
    series_count = len(series_rows)
    series = np.repeat(range(series_count), [len(rows) for rows in series_rows])
    terms = WellSuperposition(pumps, readings)
    decay_rate = leaky.aquifer.leakance / leaky.aquifer.storativity
    if decay_rate * terms.elapsed.max() < _NOTICEABLE:
        return False

    def type_curve(log_diffusivity: np.ndarray, shared: np.ndarray) -> np.ndarray:
        # The shared unknowns are none for Theis, and ln decay rate for leakage. The rival model
        # adds the weight and the ln delay of a second, later Theis curve.
        diffusivity = np.exp(log_diffusivity)[terms.rows]
        delayed = np.zeros(len(readings))
        if len(shared) > 1:
            delayed += shared[1] * terms.type_curve(diffusivity / np.exp(shared[2]))
        return delayed + terms.type_curve(diffusivity, np.exp(shared[0]) if len(shared) else 0)

    def fit_from(*start: Any) -> tuple[np.ndarray, np.ndarray]:
        return _fit_series_separately(type_curve, readings, series, np.hstack(start))

    _, theis_residuals = fit_from(np.full(series_count, np.log(theis.aquifer.diffusivity)))
    leaky_unknowns, leaky_residuals = fit_from(
        np.full(series_count, np.log(leaky.aquifer.diffusivity)), np.log(decay_rate)
    )
    theis_squares = theis_residuals @ theis_residuals
    leaky_squares = max(leaky_residuals @ leaky_residuals, 1e-30)

    # Correlated residuals hold fewer independent readings than there are.
    lagged_products = (leaky_residuals[1:] * leaky_residuals[:-1])[np.diff(series) == 0]
    correlation = max(lagged_products.sum() / leaky_squares, 0)
    degrees_of_freedom = len(readings) - 2 * series_count - 1
    independent_readings = degrees_of_freedom * (1 - correlation) / (1 + correlation)

    if abs(leaky_unknowns[-1] - np.log(decay_rate)) > np.log(_DECAY_RATE_AGREEMENT):
        return False
    if independent_readings * np.log(theis_squares / leaky_squares) < _SIGNIFICANT_CHI_SQUARED:
        return False
    is_correlated = correlation > _WHITE_NOISE_CORRELATION
    most_left = _MOST_CORRELATED_MISFIT_LEFT if is_correlated else _MOST_MISFIT_LEFT
    if leaky_squares > theis_squares * most_left:
        return False

    for log_delay in (0.0, 5.0):
        rival_unknowns, rival_residuals = fit_from(leaky_unknowns, 0.1, log_delay)
        delayed_weight = rival_unknowns[-2]
        if delayed_weight > _NOTICEABLE:
            rival_squares = max(rival_residuals @ rival_residuals, 1e-30)
            chi_squared = independent_readings * np.log(leaky_squares / rival_squares)
            if chi_squared > _SIGNIFICANT_CHI_SQUARED:
                return False
    return True


def best_uniform(pumps: Sequence[Pump], data: Observations, thickness: float | None = None) -> Fit:
    """Fit Theis's solution, or Hantush and Jacob's if the aquifer clearly leaks."""
    theis = fit_uniform(pumps, data, thickness)
    if theis.used.sum() < _FEWEST_READINGS:
        return theis
    leaky = fit_uniform(pumps, data, thickness, leaky=True)
    return leaky if leaky.error < theis.error and leaks(pumps, data, theis, leaky) else theis
