"""Charts of forecasts over time, and the histogram of a continuous field.

A forecast is stored in one of two ways: as curves `(member, curve, time)`, or as rows
`(member, row)`, where each row has a quantity, a place and a time, like an observation. The rows
of one quantity at one place form a "series".

Beside a posterior variable `name`, a result holds the prior's as `prior_<name>` and, in a synthetic
case, the truth as `true_<name>`. A "band" is the 5, 50 and 95% quantiles of an ensemble.
"""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.failures import STAGES, Members, format_share, missing_note
from geoinv.analysis.forecasts import bands_of
from geoinv.analysis.stored import rows_of
from geoinv.core.site import quantity_of, start_of
from geoinv.report.charts import MAX_SERIES, add_legend, axis_label, draw_bands, small_multiples
from geoinv.report.clock import ReportClock
from geoinv.roles.drawing import DATA, POSTERIOR, PRIOR, Section

_MAX_CURVES = MAX_SERIES // 2
# The labels of the y axis, by the name of the forecast.
_CURVE_LABELS = {"head_forecast": "head (m)", "breakthrough": "share that has passed"}


def _true_values(posterior: xr.Dataset, name: str) -> np.ndarray | None:
    return posterior[f"true_{name}"].to_numpy() if f"true_{name}" in posterior else None


def _mark_survivors(axes: Any, stages: list[Members], index: Any) -> None:
    """Write on a panel what share of the prior and of the posterior its bands lack, if any."""
    before, after = (members.at(index).missing for members in stages)
    if before or after:
        text = (
            f"Survivors only. Dry or failed:\n{format_share(after)} ({format_share(before)} before)"
        )
        axes.text(0.03, 0.03, text, transform=axes.transAxes, color="#b91c1c", fontsize=8)


def curves_figure(posterior: xr.Dataset, name: str) -> Figure:
    """Draw a forecast `(member, curve, time)`. The curves are thinned evenly if there are many."""
    bands = bands_of(posterior, name)
    truth = _true_values(posterior, name)
    stages = [Members.of(posterior, prefix, name) for prefix in STAGES.values()]
    labels, times = (posterior[dimension].to_numpy() for dimension in posterior[name].dims[1:])
    curves = range(0, len(labels), math.ceil(len(labels) / _MAX_CURVES))
    is_log_time = 0 < 100 * times[0] < times[-1]
    clock = ReportClock(times, None if is_log_time else start_of(posterior))

    figure, panels = small_multiples(len(curves))
    for axes, curve in zip(panels, curves, strict=True):
        curve_bands = [band[:, curve] for band in bands]
        true_curve = None if truth is None else truth[curve]
        draw_bands(axes, clock(times), curve_bands, true_curve, as_curve=True, label="truth")
        _mark_survivors(axes, stages, curve)
        axes.set_xscale("log" if is_log_time else "linear")
        clock.format(axes)
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(_CURVE_LABELS.get(name, name.replace("_", " ")))
        axes.set_title(str(labels[curve])[:40], fontsize=10, parse_math=False)
    figure.supxlabel(clock.label, fontsize=10)
    handles_and_labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles_and_labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _series_to_show(
    series: list[np.ndarray], kinds: list[str], thresholds: np.ndarray
) -> list[np.ndarray]:
    """Return at most `MAX_SERIES` of the series, in their order. The other arguments are by row.

    Those with a threshold are preferred. Beyond that, the kinds of quantity take turns, so that
    no kind is lost.
    """
    series_kinds = [kinds[rows[0]] for rows in series]
    rank_within_kind = [series_kinds[:index].count(kind) for index, kind in enumerate(series_kinds)]
    lacks_threshold = [np.isnan(thresholds[rows]).all() for rows in series]
    by_priority = np.lexsort((rank_within_kind, lacks_threshold))
    return [series[index] for index in sorted(by_priority[:MAX_SERIES])]


def _draw_series(
    axes: Any,
    times: np.ndarray,
    bands: list[np.ndarray],
    truth: np.ndarray | None,
    thresholds: np.ndarray,
) -> None:
    """Draw one series' prior and posterior bands, its truth, and its thresholds (NaN for none)."""
    as_curve = len(times) > 1
    draw_bands(axes, times, bands, truth, as_curve=as_curve, label="truth")
    stated_thresholds = thresholds[~np.isnan(thresholds)]
    if len(stated_thresholds):
        is_unbroken = as_curve and len(stated_thresholds) == len(times)
        style = {"ls": "--"} if is_unbroken else {"ls": "", "marker": "_"}
        axes.plot(times, thresholds, color="k", lw=1, ms=24, label="threshold", **style)
    prior_band, posterior_band = bands
    in_view = np.concatenate(
        [*prior_band, *posterior_band, stated_thresholds, [] if truth is None else truth]
    )
    in_view = in_view[~np.isnan(in_view)]
    margin = 0.06 * np.ptp(in_view) if len(in_view) else 0
    if margin:
        axes.set_ylim(in_view.min() - margin, in_view.max() + margin)


def row_section(posterior: xr.Dataset, name: str) -> Section:
    """Return the report's section on a forecast `(member, row)`, with a panel for each series."""
    table = rows_of(posterior, name)
    thresholds = posterior[f"{name}_threshold"].to_numpy()
    bands = bands_of(posterior, name)
    truth = _true_values(posterior, name)
    if truth is not None and np.isnan(truth).any():
        truth = None
    stages = [Members.of(posterior, prefix, name) for prefix in STAGES.values()]
    series = table.series()
    kinds = table.kinds()
    clock = ReportClock(table.time, start_of(posterior))

    figure, panels = small_multiples(min(len(series), MAX_SERIES))
    for axes, rows in zip(panels, _series_to_show(series, kinds, thresholds), strict=True):
        times = clock(table.time[rows])
        series_bands = [band[:, rows] for band in bands]
        series_truth = None if truth is None else truth[rows]
        _draw_series(axes, times, series_bands, series_truth, thresholds[rows])
        _mark_survivors(axes, stages, rows)
        clock.format(axes)
        if len(rows) == 1:
            axes.set_xticks(times[~np.isnan(table.time[rows])])
        axes.set_title(table.title(rows[0])[:40], fontsize=10, parse_math=False)
        axes.set_ylabel(axis_label(kinds[rows[0]]), parse_math=False)
    if not np.isnan(table.time).all():
        figure.supxlabel(clock.label, fontsize=10)
    add_legend(figure)

    text = "These were not fitted to any data. The bands hold no error of measurement."
    if len(series) > MAX_SERIES:
        text += f" Of {len(series)} series, {MAX_SERIES} are shown."
    return (
        name.replace("_", " ").capitalize(),
        f"{text} {missing_note(posterior, name)}".strip(),
        figure,
    )


def histogram_figure(posterior: xr.Dataset) -> Figure:
    """Draw the histograms of all cells' values in the prior, the posterior and any truth."""
    figure = Figure((8, 2.8), layout="constrained")
    axes = figure.subplots()
    prior_fields = posterior["prior_field"]
    edges = np.histogram_bin_edges([float(prior_fields.min()), float(prior_fields.max())], 60)
    for prefix, colour, label in (
        ("prior_", PRIOR, "before the data"),
        ("", POSTERIOR, "after the data"),
        ("true_", DATA, "truth"),
    ):
        if f"{prefix}field" in posterior:
            values = posterior[f"{prefix}field"]
            # Only the posterior's members have weights.
            weights = None if prefix else posterior["weight"].broadcast_like(values).to_numpy()
            counts, _ = np.histogram(values.to_numpy(), edges, weights=weights)
            shares = counts / max(counts.sum(), 1e-300)
            axes.stairs(shares, edges, color=colour, fill=prefix == "prior_", lw=1.5, label=label)
    axes.set(ylabel="share of cells")
    axes.set_xlabel(quantity_of(posterior), parse_math=False)
    axes.legend(frameon=False)
    return figure
