"""Charts of the fit to the data and of convergence, and helpers that the other charts share.

A "band" is the 5, 50 and 95% quantiles of an ensemble's predictions, as an array `(3, point)`.
Bands come in pairs, the prior's first and then the posterior's. A "series" is the rows of the
observations that share a name, a quantity, a test and a place, in order of time. A "kind" is a
quantity, such as `head`, or its differences, such as `head difference`; kinds never share an axis.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.scores import quantiles
from geoinv.core.site import start_of
from geoinv.data.observations import UNITS, Observations
from geoinv.report.clock import ReportClock
from geoinv.roles.drawing import DATA, POSTERIOR, PRIOR, Section

MAX_SERIES = 24  # The most panels in a figure of series.
MAX_BARS = 300  # The most readings that are worth drawing as one bar each.
_DEFAULT_COLUMNS = 4
_MAX_NAMED_BARS = 40  # With more bars than this, they are numbered and not named.


def small_multiples(count: int, columns: int = _DEFAULT_COLUMNS) -> tuple[Figure, list[Any]]:
    """Return a figure and its `count` small panels, laid out in at most `columns` columns."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((min(max(3.2 * columns, 8), 12.8), 2.3 * rows + 0.8), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def mark_detection_limits(axes: Any, x: np.ndarray, y: np.ndarray, marker: str = "v") -> None:
    """Draw detection limits as open triangles that point to where the true readings lie."""
    if len(x):
        axes.plot(x, y, marker, color=DATA, mfc="none", ms=5, label="below this limit")


def draw_bands(
    axes: Any,
    x: np.ndarray,
    bands: list[np.ndarray],
    values: np.ndarray | None,
    *,
    as_curve: bool,
    label: str = "observed",
    below_limit: np.ndarray | None = None,
) -> None:
    """Draw the prior's and the posterior's bands, the posterior median, and any known values.

    Args:
        x: the horizontal position of each point.
        values: observed or true values to draw as dots, which the legend calls `label`.
        as_curve: join the points into filled bands. Otherwise each point gets a vertical bar.
        below_limit: true where a value is a detection limit and not a reading.
    """
    draw_range = axes.fill_between if as_curve else axes.vlines
    line_width = 0 if as_curve else 5
    stages = ("before the data", "after the data")
    for (low, _, high), colour, stage in zip(bands, (PRIOR, POSTERIOR), stages, strict=True):
        draw_range(x, low, high, color=colour, alpha=0.45, lw=line_width, label=f"{stage}, 5–95%")
    posterior_band = bands[1]
    median = posterior_band[1]
    axes.plot(x, median, "-" if as_curve else "_", color=POSTERIOR, lw=1, label="median")
    if values is not None:
        if below_limit is None:
            below_limit = np.zeros(len(values), dtype=bool)
        dot_size = 3 if as_curve else 6
        axes.plot(x[~below_limit], values[~below_limit], ".", color=DATA, ms=dot_size, label=label)
        mark_detection_limits(axes, x[below_limit], values[below_limit])
    # The prior can be a hundred times wider; keep the scale on the data.
    in_view = np.append(posterior_band, [] if values is None else values)
    low, high = in_view.min(), in_view.max()
    if high > low:
        axes.set_ylim(low - 0.35 * (high - low), high + 0.2 * (high - low))


def has_time_series(observations: Observations) -> bool:
    """Return whether every reading has a time, and some series has several readings."""
    return not np.isnan(observations.time).any() and max(map(len, observations.series())) > 1


def deferred_section(
    title: str, text: str, draw: Callable[..., Any], *arguments: Any
) -> Callable[[], Section]:
    """Return a function that makes a section of a report, calling `draw(*arguments)` only then."""
    return lambda: (title, text, draw(*arguments))


def clock_of(result: xr.Dataset, observations: Observations) -> ReportClock:
    """Return the time axis for the observations: dates, if the result has a start date.

    Pumping tests never get dates, since each test counts time from its start.
    """
    is_pumping_test = "drawdown" in observations.quantity or len(set(observations.test)) > 1
    return ReportClock(observations.time, None if is_pumping_test else start_of(result))


def label_series(
    axes: Any,
    observations: Observations,
    rows: np.ndarray,
    clock: ReportClock,
    title_suffix: str = "",
) -> None:
    """Give the panel of the series in `rows` its title, its y label and its time axis.

    A drawdown gets a logarithmic time axis, as is the custom.
    """
    first_row = rows[0]
    axes.set_title(observations.title(first_row)[:48] + title_suffix, fontsize=10, parse_math=False)
    kinds = observations.kinds()
    if len(set(kinds)) > 1 or axes.get_subplotspec().is_first_col():
        axes.set_ylabel(axis_label(kinds[first_row]), parse_math=False)
    clock.format(axes)
    if observations.quantity[first_row] == "drawdown" and observations.time[rows].min() > 0:
        axes.set_xscale("log")


def axis_label(kind: str) -> str:
    """Return a kind of reading with its unit, if that is known, such as `head (m)`."""
    unit = UNITS.get(kind.removesuffix(" difference"))
    return f"{kind} ({unit})" if unit else kind


def add_legend(figure: Figure) -> None:
    """Put one legend above the figure, which lists each label of its panels once."""
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = 4 if len(handles) <= 4 else 3
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
    )


def _fit_as_bars(observations: Observations, bands: list[np.ndarray]) -> Figure:
    """Draw a panel for each kind of reading, with a pair of bars for each reading."""
    kinds = np.array(observations.kinds())
    distinct_kinds = dict.fromkeys(kinds.tolist())
    figure = Figure((10, 0.4 + 3.4 * len(distinct_kinds)), layout="constrained")
    panels = figure.subplots(len(distinct_kinds), squeeze=False)[:, 0]
    for axes, kind in zip(panels, distinct_kinds, strict=True):
        rows = np.flatnonzero(kinds == kind)
        draw_bands(
            axes,
            np.arange(len(rows)),
            [band[:, rows] for band in bands],
            observations.value[rows],
            as_curve=False,
            below_limit=observations.below_limit[rows],
        )
        names = [observations.name[row][:14] for row in rows]
        if len(rows) <= _MAX_NAMED_BARS and any(names):
            axes.set_xticks(range(len(rows)), names, rotation=60, ha="right", parse_math=False)
        else:
            axes.locator_params(axis="x", integer=True)
            axes.set_xlabel("reading, counted from 0")
        axes.set_ylabel(axis_label(kind), parse_math=False)
    return figure


def _fit_as_series(
    posterior: xr.Dataset, observations: Observations, bands: list[np.ndarray]
) -> Figure:
    """Draw a panel for each time series, or for those that fit worst if there are too many."""
    series = observations.series()
    below_limit = observations.below_limit
    is_fitted = np.broadcast_to(posterior.get("fitted", True), len(observations))
    posterior_median = bands[1][1]
    residuals = (posterior_median - observations.value) / observations.std
    # Any prediction under a detection limit agrees with it.
    misfits = np.where(below_limit, residuals.clip(0), np.abs(residuals))
    worst = np.argsort([-misfits[rows].mean() for rows in series], kind="stable")[:MAX_SERIES]

    figure, panels = small_multiples(len(worst))
    clock = clock_of(posterior, observations)
    for axes, index in zip(panels, sorted(worst), strict=True):
        rows = series[index]
        draw_bands(
            axes,
            clock(observations.time[rows]),
            [band[:, rows] for band in bands],
            observations.value[rows],
            as_curve=len(rows) > 1,
            below_limit=below_limit[rows],
        )
        title_suffix = "" if is_fitted[rows].all() else ", held out"
        label_series(axes, observations, rows, clock, title_suffix)
    figure.supxlabel(clock.label, fontsize=10)
    return figure


def fit_figure(
    posterior: xr.Dataset, observations: Observations, band_variable: str = "predicted"
) -> Figure:
    """Draw the observations over the prior's and the posterior's predictions of them.

    `band_variable` names the variable of the posterior band: `predicted`, or `replicated` for the
    predictions with random errors added.
    """
    levels = [0.05, 0.5, 0.95]
    weights = posterior["weight"].to_numpy()
    bands = [
        quantiles(posterior["prior_predicted"].to_numpy(), levels).cpu().numpy(),
        quantiles(posterior[band_variable].to_numpy(), levels, weights).cpu().numpy(),
    ]
    if has_time_series(observations):
        figure = _fit_as_series(posterior, observations, bands)
    else:
        figure = _fit_as_bars(observations, bands)
    add_legend(figure)
    return figure


def convergence_figure(history: list[dict[str, float]]) -> Figure:
    """Draw each diagnostic against the forward runs. `history` has an entry for each step."""
    names = [name for name in history[-1] if name != "forward_runs"]
    figure = Figure((3.3 * len(names) + 0.5, 2.8), layout="constrained")
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        points = [(step["forward_runs"], step.get(name, np.nan)) for step in history]
        runs, values = np.array(points).T
        axes.plot(runs, values, ".-" if len(runs) < 50 else "-", color=POSTERIOR)
        axes.locator_params(axis="x", nbins=4)
        axes.set(xlabel="forward runs", title=name.replace("_", " "))
        if np.nanmin(values) > 0 and np.nanmax(values) > 20 * np.nanmin(values):
            axes.set_yscale("log")
        if name == "misfit":  # A misfit of 1 is a fit within the errors.
            axes.axhline(1, color="0.5", ls="--", lw=1)
    return figure
