"""Log–log plots of drawdown and its derivative, by which pumping tests are diagnosed.

The derivative is Bourdet's, `ds / d ln t`, which is level during radial flow. Times are in s since
the test began, and drawdowns in m. A "series" is the rows of the observations that come from one
place in one test, in order of time.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from geoinv.analysis.type_curves import Fit
from geoinv.analysis.well_functions import Pump, WellSuperposition, bourdet_derivative
from geoinv.data.observations import Observations

_MAX_PANELS = 120
_MAX_POINTS = 300  # Longer series are thinned, evenly in the logarithm of time.
_CURVE_POINTS = 150  # Along the fitted type curve.
_DRAWDOWN_DECADES = 3.5  # The y axis reaches at most this far below the largest drawdown.
_DRAWDOWN_COLOUR = "#1d4ed8"
_DERIVATIVE_COLOUR = "#ea580c"
_TO_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _distance_to_pump(pumps: Sequence[Pump], data: Observations, row: int) -> float:
    """Return the distance in m from a reading to the nearest well that is pumped in its test."""
    distances = (
        math.hypot(data.x[row] - pump.x, data.y[row] - pump.y)
        for pump in pumps
        if data.test[row] in pump.rates
    )
    return min(distances, default=math.inf)


def _derivative(
    time: np.ndarray, drawdown: np.ndarray, period_starts: Sequence[float]
) -> np.ndarray:
    """Return the derivative to plot; NaN before pumping starts.

    It is taken within each period of constant rates, by the time since that period began. Only in
    the first period is it the classic derivative; in later ones its magnitude is returned.
    """
    derivative = np.full(len(time), np.nan)
    periods = np.searchsorted(period_starts, time)
    for period in np.unique(periods[periods > 0]):
        in_period = periods == period
        elapsed = time[in_period] - period_starts[period - 1]
        derivative[in_period] = bourdet_derivative(elapsed, drawdown[in_period])
    first_period_end = period_starts[1] if len(period_starts) > 1 else np.inf
    return np.where(time > first_period_end, abs(derivative), derivative)


def _thinned_indices(time: np.ndarray) -> np.ndarray:
    """Return the indices of the readings to plot, at most `_MAX_POINTS` of them."""
    if len(time) <= _MAX_POINTS:
        return np.arange(len(time))
    wanted_times = np.geomspace(time[0], time[-1], _MAX_POINTS)
    return np.unique(time.searchsorted(wanted_times).clip(max=len(time) - 1))


def _series_title(pumps: Sequence[Pump], data: Observations, row: int) -> str:
    """Return a title such as `test 2: P3, 45 m`. The test is named only if there are several."""
    test_name = data.test[row][:14] if len(set(data.test)) > 1 else ""
    name = ": ".join(filter(None, [test_name, data.name[row][:16]]))
    reading = data.take(np.array([row]))
    is_in_pumped_well = any(pump.readings_while_pumped(reading)[0] for pump in pumps)
    if is_in_pumped_well:
        return f"{name}, pumped"
    return f"{name}, {_distance_to_pump(pumps, data, row):.4g} m"


def _draw_series(
    axes: Any, pumps: Sequence[Pump], data: Observations, rows: np.ndarray, fit: Fit | None
) -> None:
    """Draw one series and its derivative, any fitted curve, and a line at each change of rate."""
    first_row = rows[0]
    test = data.test[first_row]
    period_starts = sorted({start for pump in pumps for start, _ in pump.rates.get(test, ())})
    # A logarithmic axis can show a rise of the water level only with its sign turned.
    is_rise = data.value[rows].sum() < 0
    sign = -1 if is_rise else 1
    time = data.time[rows]
    drawdown = sign * data.value[rows]
    derivative = _derivative(time, drawdown, period_starts)

    shown = _thinned_indices(time)
    axes.plot(time[shown], drawdown[shown], "o", ms=2.5, color=_DRAWDOWN_COLOUR, label="drawdown")
    axes.plot(
        time[shown],
        derivative[shown],
        "+",
        ms=4,
        color=_DERIVATIVE_COLOUR,
        label="its derivative by ln t",
    )
    if fit:
        curve_time = np.geomspace(time[0] / 2, time[-1], _CURVE_POINTS)
        # Only the place and the times count here; the values and their errors are dummies.
        curve_points = Observations(
            curve_time * 0, 1, time=curve_time, x=data.x[first_row], y=data.y[first_row], test=test
        )
        curve = sign * WellSuperposition(pumps, curve_points).drawdown(fit.aquifer)
        curve_derivative = _derivative(curve_time, curve, period_starts)
        axes.plot(curve_time, curve, color=_DRAWDOWN_COLOUR, lw=0.8, label="the fit")
        axes.plot(
            curve_time,
            curve_derivative,
            "--",
            color=_DERIVATIVE_COLOUR,
            lw=0.8,
            label="its derivative",
        )
    for rate_change in period_starts[1:]:
        if rate_change < time[-1]:
            axes.axvline(rate_change, color="0.8", lw=0.6, zorder=0)
    title = _series_title(pumps, data, first_row)
    if is_rise:
        title += " (rise)"
    axes.set_title(title, fontsize=9, parse_math=False, y=1, pad=3)


def _set_decade_ticks(axis: Any, low: float, high: float) -> None:
    """Put up to six ticks at powers of ten, labelled in plain text.

    Hundreds of panels with Matplotlib's minor ticks and formulas would take minutes to draw.
    """
    powers = np.arange(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    stride = math.ceil(len(powers) / 6) or 1
    powers = powers[::stride]
    axis.set_ticks(10.0**powers, ["10" + str(power).translate(_TO_SUPERSCRIPT) for power in powers])
    axis.set_ticks([], minor=True)


def _sorted_series(pumps: Sequence[Pump], data: Observations) -> list[np.ndarray]:
    """Return each series' rows after time 0, ordered by test and then by distance to the pump."""
    tests = list(dict.fromkeys(data.test))

    def test_and_distance(rows: np.ndarray) -> tuple[int, float]:
        return tests.index(data.test[rows[0]]), _distance_to_pump(pumps, data, rows[0])

    series = [rows[data.time[rows] > 0] for rows in data.series()]
    return sorted((rows for rows in series if len(rows)), key=test_and_distance)


def _column_count(data: Observations, series: list[np.ndarray]) -> int:
    """Return the number of columns: a row for each test if that is neat, else about a square."""
    _, series_per_test = np.unique([data.test[rows[0]] for rows in series], return_counts=True)
    has_several_tests = len(set(data.test)) > 1
    if has_several_tests and 3 <= series_per_test[0] <= 10 and not np.ptp(series_per_test):
        return int(series_per_test[0])
    return min(len(series), math.ceil(len(series) ** 0.5), 10)


def _axis_limits(
    data: Observations, series: list[np.ndarray]
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the limits of time and of drawdown that all panels share."""
    times = data.time[np.concatenate(series)]
    peaks = np.array([abs(data.value[rows]).max() for rows in series])
    peaks = peaks[peaks > 0] if peaks.any() else np.ones(1)
    lowest_drawdown = max(peaks.min() / 100, peaks.max() / 10**_DRAWDOWN_DECADES)
    return (times.min() / 2, times.max() * 2), (lowest_drawdown, peaks.max() * 2)


def drawdown_figure(pumps: Sequence[Pump], data: Observations, fit: Fit | None) -> Figure:
    """Draw a panel for each series, ordered by test and then distance, all on the same axes.

    `fit` is a uniform aquifer fitted to the data, whose type curves are drawn over the readings.
    """
    all_series = _sorted_series(pumps, data)
    series = all_series[:_MAX_PANELS]
    columns = _column_count(data, series)
    panel_rows = math.ceil(len(series) / columns)
    # Sizes and margins are in inches.
    panel_width = max(2.0, 9 / columns)
    width = columns * panel_width + 0.9
    height = panel_rows * panel_width * 0.8 + 1.4
    figure = Figure((width, height))
    figure.subplots_adjust(
        left=0.8 / width,
        bottom=0.65 / height,
        right=1 - 0.1 / width,
        top=1 - 0.9 / height,
        wspace=0.06,
        hspace=0.28 / panel_width**0.5,
    )

    time_limits, drawdown_limits = _axis_limits(data, series)
    for index, rows in enumerate(series):
        axes = figure.add_subplot(panel_rows, columns, index + 1, xscale="log", yscale="log")
        axes.set(xlim=time_limits, ylim=drawdown_limits)
        axes.set_yscale("log", nonpositive="mask")
        _draw_series(axes, pumps, data, rows, fit)
        _set_decade_ticks(axes.xaxis, *time_limits)
        _set_decade_ticks(axes.yaxis, *drawdown_limits)
        axes.grid(color="0.92")
        axes.tick_params(
            labelsize=9,
            length=0,
            labelleft=index % columns == 0,
            labelbottom=index + columns >= len(series),
        )

    title = fit.summary if fit else ""
    if len(all_series) > len(series):
        title += f" The first {len(series)} series of {len(all_series)}."
    figure.suptitle(title, y=1 - 0.1 / height, fontsize=10)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="upper center",
        ncols=4,
        frameon=False,
        bbox_to_anchor=(0.5, 1 - 0.28 / height),
    )
    figure.supxlabel("time since the test began, s", y=0.1 / height, fontsize=10)
    figure.supylabel("m", x=0.1 / width, fontsize=10)
    return figure
