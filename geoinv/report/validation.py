"""The page of a validation."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.data.observations import Observations
from geoinv.report.charts import (
    MOST_SERIES,
    axis_label,
    clock_of,
    is_timed,
    label_series,
    small_multiples,
)
from geoinv.report.html import render
from geoinv.report.page import flattened
from geoinv.roles.drawing import DATA, POSTERIOR

_UNIFORM, _MOST_DOTS = "#52525b", 5000


def _against_readings(validation: xr.Dataset, data: Observations) -> Figure:
    kinds = np.array(data.kinds())
    names = dict.fromkeys(kinds.tolist())
    figure = Figure((10, 4.6 * len(names)), layout="constrained")
    lines = figure.subplots(len(names), 2, sharex="row", sharey="row", squeeze=False)
    styles = (
        ("predicted", "The ensemble's mean", POSTERIOR),
        ("uniform", "A uniform aquifer", _UNIFORM),
    )
    for panels, kind in zip(lines, names, strict=True):
        rows = np.flatnonzero(kinds == kind)
        shown = validation.isel(observation=rows[:: 1 + len(rows) // _MOST_DOTS])
        for axes, (name, title, colour) in zip(panels, styles, strict=True):
            axes.plot(shown["observed"], shown[name], ".", color=colour, ms=3)
            axes.axline((float(shown["observed"][0]),) * 2, slope=1, color=DATA, lw=1)
            axes.set_title(title)
            axes.set_xlabel(f"observed {axis_label(kind)}", parse_math=False)
        panels[0].set_ylabel(f"predicted without it: {axis_label(kind)}", parse_math=False)
    return figure


def _series(validation: xr.Dataset, data: Observations) -> Figure:
    own = {name: validation[name].to_numpy() for name in ("predicted", "low", "high", "uniform")}
    series, outside = data.series(), ~validation["covered"].to_numpy()
    worst = np.argsort([-outside[rows].mean() for rows in series], kind="stable")[:MOST_SERIES]
    (figure, panels), clock = small_multiples(len(worst)), clock_of(validation, data)
    for axes, rows in zip(panels, (series[k] for k in sorted(worst)), strict=True):
        times = clock(data.time[rows])
        band = {"color": POSTERIOR, "alpha": 0.3, "lw": 0, "label": "90% band"}
        axes.fill_between(times, own["low"][rows], own["high"][rows], **band)
        axes.plot(times, own["predicted"][rows], color=POSTERIOR, lw=1, label="ensemble's mean")
        axes.plot(times, own["uniform"][rows], "--", color=_UNIFORM, lw=1, label="uniform aquifer")
        axes.plot(times, data.value[rows], ".", color=DATA, ms=3, label="left out")
        label_series(axes, data, rows, clock)
    figure.supxlabel(clock.label, fontsize=10)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def render_validation(
    validation: xr.Dataset,
    summary: dict[str, Any],
    data: Observations,
    verdict: list[tuple[str, str]],
) -> str:
    text = "Each reading was predicted by an inversion that had not seen it."
    sections = [("Predicted against observed", text, _against_readings(validation, data))]
    if is_timed(data):
        text = (
            "The band holds the prediction and its error, so nine readings in ten should lie in it."
        )
        if len(data.series()) > MOST_SERIES:
            text += f" The {MOST_SERIES} series that leave it most often are shown."
        sections.append(("The series left out", text, _series(validation, data)))
    settings = list(flattened(summary["settings"]))
    return render(
        "validation",
        sections,
        summary=summary | {"failures": []},
        verdict=verdict,
        settings=settings,
    )
