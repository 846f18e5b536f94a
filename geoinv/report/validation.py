"""The HTML report of a cross-validation, in which each test or well was left out in turn.

`validation` is the dataset in `validation.nc`. For each observation it has what was `observed`, the
mean `predicted` by the inversion that left it out, that prediction's 90% band from `low` to `high`,
and whether the band `covered` the reading. `uniform` is the baseline: the prediction of a uniform
aquifer that was fitted to the same data.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.data.observations import Observations
from geoinv.report.charts import (
    MAX_SERIES,
    axis_label,
    clock_of,
    has_time_series,
    label_series,
    small_multiples,
)
from geoinv.report.html import render
from geoinv.report.page import settings_rows
from geoinv.roles.drawing import DATA, POSTERIOR

_UNIFORM_COLOUR = "#52525b"
_MAX_DOTS = 5000  # A scatter plot of more readings is thinned.


def _scatter_figure(validation: xr.Dataset, data: Observations) -> Figure:
    """Draw predicted against observed, for the ensemble and for the uniform aquifer.

    Each kind of reading, such as head or drawdown, has a row of panels.
    """
    kinds = np.array(data.kinds())
    distinct_kinds = dict.fromkeys(kinds.tolist())
    figure = Figure((10, 4.6 * len(distinct_kinds)), layout="constrained")
    panel_rows = figure.subplots(len(distinct_kinds), 2, sharex="row", sharey="row", squeeze=False)
    predictors = (
        ("predicted", "The ensemble's mean", POSTERIOR),
        ("uniform", "A uniform aquifer", _UNIFORM_COLOUR),
    )
    for panels, kind in zip(panel_rows, distinct_kinds, strict=True):
        rows = np.flatnonzero(kinds == kind)
        thinned = validation.isel(observation=rows[:: 1 + len(rows) // _MAX_DOTS])
        first_value = float(thinned["observed"][0])
        for axes, (variable, title, colour) in zip(panels, predictors, strict=True):
            axes.plot(thinned["observed"], thinned[variable], ".", color=colour, ms=3)
            axes.axline((first_value, first_value), slope=1, color=DATA, lw=1)
            axes.set_title(title)
            axes.set_xlabel(f"observed {axis_label(kind)}", parse_math=False)
        panels[0].set_ylabel(f"predicted without it: {axis_label(kind)}", parse_math=False)
    return figure


def _series_figure(validation: xr.Dataset, data: Observations) -> Figure:
    """Draw each time series over its predictions; of many, those that leave the band most often."""
    predicted = validation["predicted"].to_numpy()
    low = validation["low"].to_numpy()
    high = validation["high"].to_numpy()
    uniform = validation["uniform"].to_numpy()
    outside_band = ~validation["covered"].to_numpy()
    series = data.series()
    worst = np.argsort([-outside_band[rows].mean() for rows in series], kind="stable")[:MAX_SERIES]

    figure, panels = small_multiples(len(worst))
    clock = clock_of(validation, data)
    for axes, index in zip(panels, sorted(worst), strict=True):
        rows = series[index]
        times = clock(data.time[rows])
        axes.fill_between(
            times, low[rows], high[rows], color=POSTERIOR, alpha=0.3, lw=0, label="90% band"
        )
        axes.plot(times, predicted[rows], color=POSTERIOR, lw=1, label="ensemble's mean")
        axes.plot(times, uniform[rows], "--", color=_UNIFORM_COLOUR, lw=1, label="uniform aquifer")
        axes.plot(times, data.value[rows], ".", color=DATA, ms=3, label="left out")
        label_series(axes, data, rows, clock)
    figure.supxlabel(clock.label, fontsize=10)
    handles_and_labels = panels[0].get_legend_handles_labels()
    figure.legend(*handles_and_labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


def render_validation(
    validation: xr.Dataset,
    summary: dict[str, Any],
    data: Observations,
    verdict: list[tuple[str, str]],
) -> str:
    """Return the HTML of the report. `verdict` holds the findings, each a grade and a sentence."""
    text = "Each reading was predicted by an inversion that had not seen it."
    sections = [("Predicted against observed", text, _scatter_figure(validation, data))]
    if has_time_series(data):
        text = (
            "The band holds the prediction and its error, so nine readings in ten should lie in it."
        )
        if len(data.series()) > MAX_SERIES:
            text += f" The {MAX_SERIES} series that leave it most often are shown."
        sections.append(("The series left out", text, _series_figure(validation, data)))
    return render(
        "validation",
        sections,
        # The template lists failed runs, which a validation's summary does not have.
        summary=summary | {"failures": []},
        verdict=verdict,
        settings=list(settings_rows(summary["settings"])),
    )
