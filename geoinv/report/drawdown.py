"""Log–log plots of drawdown and its derivative, by which pumping tests are diagnosed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from geoinv.analysis.type_curves import Fit
from geoinv.analysis.well_functions import Pump, Superposition, bourdet_derivative
from geoinv.data.observations import Observations

MOST_PANELS = 120
_DRAWDOWN, _SLOPE = "#1d4ed8", "#ea580c"
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_POINTS, _CURVE_POINTS, _DECADES = 300, 150, 3


def _distance(pumps: Sequence[Pump], data: Observations, row: int) -> float:
    """To the nearest well that is pumped in that row's test."""
    own = [pump for pump in pumps if data.test[row] in pump.rates]
    return min((math.hypot(data.x[row] - p.x, data.y[row] - p.y) for p in own), default=math.inf)


def _slopes(time: np.ndarray, values: np.ndarray, changes: Sequence[float]) -> np.ndarray:
    """Within each period of constant rates, and by the time since that period began."""
    slopes, periods = np.full(len(time), np.nan), np.searchsorted(changes, time)
    for period in np.unique(periods[periods > 0]):
        rows = periods == period
        slopes[rows] = bourdet_derivative(time[rows] - changes[period - 1], values[rows])
    return slopes


def _panel(
    axes: Any, pumps: Sequence[Pump], data: Observations, rows: np.ndarray, fit: Fit | None
) -> None:
    first, test = rows[0], data.test[rows[0]]
    steps = [step for pump in pumps for step in pump.rates.get(test, ())]
    changes, sign = sorted({start for start, _ in steps}), -1 if data.value[rows].sum() < 0 else 1
    time, values = data.time[rows], sign * data.value[rows]

    # Only in the first period is the derivative the classic one; later, its size is shown.
    def shown(time: np.ndarray, values: np.ndarray) -> np.ndarray:
        slopes = _slopes(time, values, changes)
        return np.where(time > [*changes, np.inf, np.inf][1], abs(slopes), slopes)

    some = np.unique(
        time.searchsorted(np.geomspace(time[0], time[-1], _MOST_POINTS)).clip(max=len(time) - 1)
    )
    some = some if len(time) > _MOST_POINTS else np.arange(len(time))
    axes.plot(time[some], values[some], "o", ms=2.5, color=_DRAWDOWN, label="drawdown")
    axes.plot(
        time[some],
        shown(time, values)[some],
        "+",
        ms=4,
        color=_SLOPE,
        label="its derivative by ln t",
    )
    if fit:
        dense = np.geomspace(time[0] / 2, time[-1], _CURVE_POINTS)
        place = {"x": data.x[first], "y": data.y[first], "test": test}
        curve = sign * Superposition(
            pumps, Observations(dense * 0, 1, time=dense, **place)
        ).drawdown(fit.aquifer)
        axes.plot(dense, curve, color=_DRAWDOWN, lw=0.8, label="the fit")
        axes.plot(dense, shown(dense, curve), "--", color=_SLOPE, lw=0.8, label="its derivative")
    for change in (change for change in changes[1:] if change < time[-1]):
        axes.axvline(change, color="0.8", lw=0.6, zorder=0)
    distance = _distance(pumps, data, first)
    own = any(pump.own(data)[first] for pump in pumps)
    parts = [test[:14] * (len(set(data.test)) > 1), data.name[first][:16]]
    title = f"{': '.join(filter(None, parts))}, {'pumped' if own else f'{distance:.4g} m'}"
    axes.set_title(title + " (rise)" * (sign < 0), fontsize=9, parse_math=False, y=1, pad=3)


def _decades(axis: Any, low: float, high: float) -> None:
    """Plain ticks: hundreds of panels with minor ticks and formulas take minutes to draw."""
    powers = np.arange(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    powers = powers[:: math.ceil(len(powers) / 6) or 1]
    axis.set_ticks(10.0**powers, ["10" + str(power).translate(_RAISED) for power in powers])
    axis.set_ticks([], minor=True)


def drawdown_figure(pumps: Sequence[Pump], data: Observations, fit: Fit | None) -> Figure:
    """A panel for each series, by test and then distance, and all on the same axes."""
    tests = list(dict.fromkeys(data.test))
    series = [own for rows in data.series() if len(own := rows[data.time[rows] > 0])]
    series.sort(key=lambda rows: (tests.index(data.test[rows[0]]), _distance(pumps, data, rows[0])))
    count, series = len(series), series[:MOST_PANELS]
    each = np.unique([data.test[rows[0]] for rows in series], return_counts=True)[1]
    by_test = len(tests) > 1 and 3 <= each[0] <= 10 and not np.ptp(each)
    columns = int(each[0]) if by_test else min(len(series), math.ceil(len(series) ** 0.5), 10)
    lines, width = math.ceil(len(series) / columns), max(2.0, 9 / columns)
    size = np.array([columns * width + 0.9, lines * width * 0.8 + 1.4])
    figure, spacing = Figure(tuple(size)), {"wspace": 0.06, "hspace": 0.28 / width**0.5}
    figure.subplots_adjust(
        0.8 / size[0], 0.65 / size[1], 1 - 0.1 / size[0], 1 - 0.9 / size[1], **spacing
    )
    times, peaks = (
        data.time[np.concatenate(series)],
        np.array([abs(data.value[r]).max() for r in series]),
    )
    peaks = peaks[peaks > 0] if peaks.any() else np.ones(1)
    span = times.min() / 2, times.max() * 2
    reach = max(peaks.min() / 100, peaks.max() / 10 ** (_DECADES + 0.5)), peaks.max() * 2
    for place, rows in enumerate(series):
        axes = figure.add_subplot(lines, columns, place + 1, xscale="log", yscale="log")
        axes.set(xlim=span, ylim=reach)
        axes.set_yscale("log", nonpositive="mask")
        _panel(axes, pumps, data, rows, fit)
        _decades(axes.xaxis, *span)
        _decades(axes.yaxis, *reach)
        axes.grid(color="0.92")
        axes.tick_params(
            labelsize=9,
            length=0,
            labelleft=not place % columns,
            labelbottom=place + columns >= len(series),
        )
    left_out = f" The first {len(series)} series of {count}." * (count > len(series))
    figure.suptitle((fit.summary if fit else "") + left_out, y=1 - 0.1 / size[1], fontsize=10)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="upper center",
        ncols=4,
        frameon=False,
        bbox_to_anchor=(0.5, 1 - 0.28 / size[1]),
    )
    figure.supxlabel("time since the test began, s", y=0.1 / size[1], fontsize=10)
    figure.supylabel("m", x=0.1 / size[0], fontsize=10)
    return figure
