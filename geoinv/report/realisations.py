"""The page that sets realisations beside their training image."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.likeness import Likeness
from geoinv.report.charts import add_legend, small_multiples
from geoinv.report.html import render
from geoinv.report.maps import Maps, field_colours
from geoinv.roles.drawing import DATA, POSTERIOR, PRIOR, Section

_SHOWN, _VIEWS = 4, {0: "In plan", 1: "In section along x", 2: "In section along y"}


def _beside(own: Likeness, across: int) -> Figure:
    rows = {"Image": own.windows, "Realisations": own.samples}
    planes = {
        name: fields[:_SHOWN].take(fields.shape[across + 1] // 2, across + 1)
        for name, fields in rows.items()
    }
    height, width = planes["Image"].shape[1:]
    tall = float(np.clip(height / width, 0.35, 1.2))
    figure = Figure((11.5, 2 * (2.5 * tall + 0.35)), layout="constrained")
    panels = figure.subplots(2, _SHOWN, sharex=True, sharey=True)
    ranks, style, key = field_colours(own.image, own.names, "value")
    for row, (name, fields) in zip(panels, planes.items(), strict=True):
        for axes, values in zip(row, fields, strict=False):
            image = axes.imshow(
                ranks(values),
                origin="lower",
                aspect=tall * width / height,
                interpolation="nearest",
                **style,
            )
        for axes in row[len(fields) :]:
            axes.set_axis_off()
        row[0].set_ylabel(f"{name}\n{'y' if across == 0 else 'z'} (cells)")
    figure.supxlabel(f"{'y' if across == 2 else 'x'} (cells)", fontsize=10)
    key(figure.colorbar(image, ax=panels, shrink=0.9))
    return figure


def _histogram(own: Likeness) -> Figure:
    figure = Figure((8, 2.8), layout="constrained")
    axes = figure.subplots()
    if own.names:
        shares, places = 100 * np.array(list(own.shares().values())), np.arange(len(own.names))
        axes.bar(places - 0.2, shares[:, 0], 0.4, color=PRIOR, label="image")
        axes.bar(places + 0.2, shares[:, 1], 0.4, color=POSTERIOR, label="realisations")
        axes.set_xticks(places, [name[:20] for name in own.names.values()], parse_math=False)
    else:
        edges = np.linspace(np.nanmin(own.image), np.nanmax(own.image), 50)
        for values, colour, label in (
            (own.image, PRIOR, "image"),
            (own.fields, POSTERIOR, "realisations"),
        ):
            counts = np.histogram(values, edges)[0]
            axes.stairs(
                100 * counts / max(counts.sum(), 1),
                edges,
                color=colour,
                fill=label == "image",
                lw=1.5,
                label=label,
            )
        axes.set_xlabel("value")
    axes.set_ylabel("% of the cells")
    add_legend(figure)
    return figure


def _curves(own: Likeness, kind: str) -> Figure:
    curves = sorted((c for c in own.curves if c.kind == kind), key=lambda c: (c.part, c.axis))
    figure, panels = small_multiples(len(curves), 3 if min(own.samples.shape[1:]) > 3 else 4)
    for axes, curve in zip(panels, curves, strict=True):
        axes.fill_between(curve.lags, *curve.theirs[::2], color=PRIOR, label="image, 5–95%")
        axes.plot(curve.lags, curve.theirs[1], color="0.4", label="image, median")
        axes.plot(curve.lags, curve.ours, color=DATA, label="realisations, median")
        axes.set_title(
            f"{curve.part[:30]} along {curve.axis}".strip(), fontsize=10, parse_math=False
        )
        axes.set(xlabel="distance (cells)", ylim=(0, 1.05 if curve.part else None))
    panels[0].set_ylabel("chance of one body" if kind == "connectivity" else "semivariance")
    add_legend(figure)
    return figure


def _sections(fields: xr.Dataset, own: Likeness | None) -> Iterator[Section]:
    for across, title in _VIEWS.items() if own else ():
        if own and min(np.delete(own.samples.shape[1:], across)) > 1:
            text = "Windows of the training image above, and of realisations below."
            yield title, text, _beside(own, across)
    if "x" in fields.coords:
        maps = Maps(fields)
        text = "Two realisations on the whole grid, and the mean of all." + maps.caption
        yield "The ensemble", text, maps.ensemble()
    if own:
        yield "Proportions" if own.names else "Histogram", "Of all cells.", _histogram(own)
    if own and own.curves:
        text = "How much two cells differ at each distance. The red line should lie in the band."
        yield "Variograms", text, _curves(own, "variogram")
        text = "The chance that two cells of a kind lie in one body. It governs flow and transport."
        yield "Connectivity", text, _curves(own, "connectivity")


def render_realisations(
    fields: xr.Dataset,
    own: Likeness | None,
    verdict: list[tuple[str, str]],
    heading: Mapping[str, Any],
) -> str:
    """`heading` has the `title` and a `remark`."""
    return render("realisations", _sections(fields, own), verdict=verdict, **heading)
