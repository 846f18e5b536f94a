"""Predictions against the data, and convergence."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.scores import quantiles
from geoinv.core.site import start_of
from geoinv.data.observations import UNITS, Observations
from geoinv.report.clock import Clock
from geoinv.roles.drawing import DATA, POSTERIOR, PRIOR, Section

MOST_SERIES, COLUMNS, MOST_BARS, _MOST_NAMED = 24, 4, 300, 40


def small_multiples(count: int, columns: int = COLUMNS) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    lines = math.ceil(count / columns)
    figure = Figure((min(max(3.2 * columns, 8), 12.8), 2.3 * lines + 0.8), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, place + 1) for place in range(count)]


def mark_limits(axes: Any, along: np.ndarray, at: np.ndarray, marker: str = "v") -> None:
    """Open triangles that point to where the readings lie."""
    if len(along):
        axes.plot(along, at, marker, color=DATA, mfc="none", ms=5, label="below this limit")


def band_panel(
    axes: Any,
    along: np.ndarray,
    bands: list[np.ndarray],
    data: np.ndarray | None,
    line: bool,
    label: str = "observed",
    limits: np.ndarray | None = None,
) -> None:
    for (low, _, high), colour, name in zip(
        bands, (PRIOR, POSTERIOR), ("before the data", "after the data"), strict=True
    ):
        draw = axes.fill_between if line else axes.vlines
        draw(
            along, low, high, color=colour, alpha=0.45, lw=0 if line else 5, label=f"{name}, 5–95%"
        )
    axes.plot(along, bands[1][1], "-" if line else "_", color=POSTERIOR, lw=1, label="median")
    if data is not None:
        limits = np.zeros(len(data), dtype=bool) if limits is None else limits
        axes.plot(along[~limits], data[~limits], ".", color=DATA, ms=3 if line else 6, label=label)
        mark_limits(axes, along[limits], data[limits])
    # The prior can be a hundred times wider; keep the scale on the data.
    shown = np.append(bands[1], [] if data is None else data)
    low, high = shown.min(), shown.max()
    if high > low:
        axes.set_ylim(low - 0.35 * (high - low), high + 0.2 * (high - low))


def is_timed(observations: Observations) -> bool:
    return not np.isnan(observations.time).any() and max(map(len, observations.series())) > 1


def deferred(
    title: str, text: str, draw: Callable[..., Any], *arguments: Any
) -> Callable[[], Section]:
    """What draws a section, once it is wanted."""
    return lambda: (title, text, draw(*arguments))


def clock_of(result: xr.Dataset, observations: Observations) -> Clock:
    """Pumping tests count from their own starts."""
    tested = "drawdown" in observations.quantity or len(set(observations.test)) > 1
    return Clock(observations.time, None if tested else start_of(result))


def label_series(
    axes: Any, observations: Observations, rows: np.ndarray, clock: Clock, more: str = ""
) -> None:
    """With a logarithmic time for a drawdown, as is the custom."""
    first, times = rows[0], observations.time[rows]
    axes.set_title(observations.title(first)[:48] + more, fontsize=10, parse_math=False)
    if len(set(kinds := observations.kinds())) > 1 or axes.get_subplotspec().is_first_col():
        axes.set_ylabel(axis_label(kinds[first]), parse_math=False)
    clock.format(axes)
    if observations.quantity[first] == "drawdown" and times.min() > 0:
        axes.set_xscale("log")


def axis_label(kind: str) -> str:
    unit = UNITS.get(kind.removesuffix(" difference"))
    return f"{kind} ({unit})" if unit else kind


def add_legend(figure: Figure) -> None:
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = 4 if len(handles) <= 4 else 3
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
    )


def fit_figure(
    posterior: xr.Dataset, observations: Observations, shown: str = "predicted"
) -> Figure:
    """`shown` is the variable of the posterior band."""
    levels, weights = [0.05, 0.5, 0.95], posterior["weight"].to_numpy()
    bands = [
        quantiles(posterior["prior_predicted"].to_numpy(), levels).cpu().numpy(),
        quantiles(posterior[shown].to_numpy(), levels, weights).cpu().numpy(),
    ]
    series, limits = observations.series(), observations.below_limit
    timed, fitted = (
        is_timed(observations),
        np.broadcast_to(posterior.get("fitted", True), len(observations)),
    )
    kinds = np.array(observations.kinds())
    if not timed:
        each = dict.fromkeys(kinds.tolist())
        figure = Figure((10, 0.4 + 3.4 * len(each)), layout="constrained")
        for axes, kind in zip(figure.subplots(len(each), squeeze=False)[:, 0], each, strict=True):
            rows = np.flatnonzero(kinds == kind)
            own, values = [band[:, rows] for band in bands], observations.value[rows]
            band_panel(axes, np.arange(len(rows)), own, values, False, limits=limits[rows])
            if len(rows) <= _MOST_NAMED and any(names := [observations.name[k][:14] for k in rows]):
                axes.set_xticks(range(len(rows)), names, rotation=60, ha="right", parse_math=False)
            else:
                axes.locator_params(axis="x", integer=True)
                axes.set_xlabel("reading, counted from 0")
            axes.set_ylabel(axis_label(kind), parse_math=False)
    else:
        misses = (bands[1][1] - observations.value) / observations.std
        misses = np.where(limits, misses.clip(0), np.abs(misses))
        worst = np.argsort([-misses[rows].mean() for rows in series], kind="stable")[:MOST_SERIES]
        (figure, panels), clock = small_multiples(len(worst)), clock_of(posterior, observations)
        for axes, rows in zip(panels, (series[k] for k in sorted(worst)), strict=True):
            own = [band[:, rows] for band in bands]
            band_panel(
                axes,
                clock(observations.time[rows]),
                own,
                observations.value[rows],
                len(rows) > 1,
                limits=limits[rows],
            )
            label_series(
                axes, observations, rows, clock, "" if fitted[rows].all() else ", held out"
            )
        figure.supxlabel(clock.label, fontsize=10)
    add_legend(figure)
    return figure


def convergence_figure(history: list[dict[str, float]]) -> Figure:
    names = [name for name in history[-1] if name != "forward_runs"]
    figure = Figure((3.3 * len(names) + 0.5, 2.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        runs, values = np.array([(row["forward_runs"], row.get(name, np.nan)) for row in history]).T
        axes.plot(runs, values, ".-" if len(runs) < 50 else "-", color=POSTERIOR)
        axes.locator_params(axis="x", nbins=4)
        axes.set(xlabel="forward runs", title=name.replace("_", " "))
        if np.nanmin(values) > 0 and np.nanmax(values) > 20 * np.nanmin(values):
            axes.set_yscale("log")
        if name == "misfit":
            axes.axhline(1, color="0.5", ls="--", lw=1)
    return figure
