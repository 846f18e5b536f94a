"""Forecast curves, and the distribution of a continuous field."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.forecasts import bands_of
from geoinv.analysis.stored import rows_of
from geoinv.core.site import quantity_of, start_of
from geoinv.report.charts import MOST_SERIES, add_legend, axis_label, band_panel, small_multiples
from geoinv.report.clock import Clock
from geoinv.roles.drawing import DATA, POSTERIOR, PRIOR, Section

_CURVES = {"head_forecast": "head (m)", "breakthrough": "share that has passed"}


def curves_figure(posterior: xr.Dataset, name: str) -> Figure:
    """Of a forecast `(member, series, time)`; the series are thinned evenly if there are many."""
    bands = bands_of(posterior, name)
    labels, times = (posterior[axis].to_numpy() for axis in posterior[name].dims[1:])
    shown = range(0, len(labels), math.ceil(len(labels) / (MOST_SERIES // 2)))
    figure, panels = small_multiples(len(shown))
    truth = posterior[f"true_{name}"].to_numpy() if f"true_{name}" in posterior else None
    log = 0 < 100 * times[0] < times[-1]
    clock = Clock(times, None if log else start_of(posterior))
    for axes, row in zip(panels, shown, strict=True):
        own = None if truth is None else truth[row]
        band_panel(
            axes, clock(times), [band[:, row] for band in bands], own, line=True, label="truth"
        )
        axes.set_xscale("log" if log else "linear")
        clock.format(axes)
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(_CURVES.get(name, name.replace("_", " ")))
        axes.set_title(str(labels[row])[:40], fontsize=10, parse_math=False)
    figure.supxlabel(clock.label, fontsize=10)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def row_section(posterior: xr.Dataset, name: str) -> Section:
    """A panel for each series; those with a threshold come first if there are too many."""
    places, limits, bands = (
        rows_of(posterior, name),
        posterior[f"{name}_threshold"].to_numpy(),
        bands_of(posterior, name),
    )
    series, kinds = places.series(), places.kinds()
    firsts = [kinds[rows[0]] for rows in series]
    turns = [firsts[:k].count(kind) for k, kind in enumerate(firsts)]  # So that no kind is lost.
    chosen = np.lexsort((turns, [np.isnan(limits[rows]).all() for rows in series]))
    figure, panels = small_multiples(min(len(series), MOST_SERIES))
    truth = posterior[f"true_{name}"].to_numpy() if f"true_{name}" in posterior else None
    clock = Clock(places.time, start_of(posterior))
    for axes, rows in zip(panels, (series[k] for k in sorted(chosen[:MOST_SERIES])), strict=True):
        along, line = clock(places.time[rows]), len(rows) > 1
        own = [band[:, rows] for band in bands]
        true = None if truth is None or np.isnan(truth).any() else truth[rows]
        band_panel(axes, along, own, true, line, label="truth")
        known = limits[rows][~np.isnan(limits[rows])]
        if len(known):
            style = {"ls": "--"} if line and len(known) == len(rows) else {"ls": "", "marker": "_"}
            axes.plot(along, limits[rows], color="k", lw=1, ms=24, label="threshold", **style)
        shown = np.concatenate([*own[0], *own[1], known, [] if true is None else true])
        if margin := 0.06 * np.ptp(shown):
            axes.set_ylim(shown.min() - margin, shown.max() + margin)
        clock.format(axes)
        if not line:
            axes.set_xticks(along[~np.isnan(places.time[rows])])
        axes.set_title(places.title(rows[0])[:40], fontsize=10, parse_math=False)
        axes.set_ylabel(axis_label(kinds[rows[0]]), parse_math=False)
    if not np.isnan(places.time).all():
        figure.supxlabel(clock.label, fontsize=10)
    add_legend(figure)
    text = "These were not fitted to any data. The bands hold no error of measurement."
    text += f" Of {len(series)} series, {MOST_SERIES} are shown." * (len(series) > MOST_SERIES)
    return name.replace("_", " ").capitalize(), text, figure


def histogram_figure(posterior: xr.Dataset) -> Figure:
    figure = Figure((8, 2.8), layout="constrained")
    axes, span = figure.subplots(), (posterior["prior_field"].min(), posterior["prior_field"].max())
    edges = np.histogram_bin_edges([float(end) for end in span], 60)
    for prefix, colour in (("prior_", PRIOR), ("", POSTERIOR), ("true_", DATA)):
        if f"{prefix}field" in posterior:
            values = posterior[f"{prefix}field"]
            weights = None if prefix else posterior["weight"].broadcast_like(values).to_numpy()
            counts = np.histogram(values.to_numpy(), edges, weights=weights)[0]
            label = {"prior_": "before the data", "": "after the data", "true_": "truth"}[prefix]
            shares = counts / max(counts.sum(), 1e-300)
            axes.stairs(shares, edges, color=colour, fill=prefix == "prior_", lw=1.5, label=label)
    axes.set(ylabel="share of cells")
    axes.set_xlabel(quantity_of(posterior), parse_math=False)
    axes.legend(frameon=False)
    return figure
