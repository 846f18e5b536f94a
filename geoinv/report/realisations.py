"""The HTML page that sets simulated realisations beside their training image.

The comparison comes as a `Likeness`. It holds the training `image` and the realisations' `fields`,
and pieces of equal size cut from both, `(piece, z, y, x)`: `windows` of the image and `samples` of
the realisations. It also has their variograms and connectivity `curves`, and the facies' `names`,
which are empty if the values are continuous.
"""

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

_PIECES_SHOWN = 4  # Of the image, and as many of the realisations.
# Titles by the axis that the view cuts: 0 is z, 1 is y and 2 is x.
_VIEW_TITLES = {0: "In plan", 1: "In section along x", 2: "In section along y"}


def _side_by_side_figure(likeness: Likeness, cut_axis: int) -> Figure:
    """Draw pieces of the image above pieces of realisations, cut in the middle of `cut_axis`."""

    def middle_planes(pieces: np.ndarray) -> np.ndarray:
        axis = cut_axis + 1
        return pieces[:_PIECES_SHOWN].take(pieces.shape[axis] // 2, axis)

    planes_by_source = {
        "Image": middle_planes(likeness.windows),
        "Realisations": middle_planes(likeness.samples),
    }
    height, width = planes_by_source["Image"].shape[1:]
    panel_aspect = float(np.clip(height / width, 0.35, 1.2))
    figure = Figure((11.5, 2 * (2.5 * panel_aspect + 0.35)), layout="constrained")
    panels = figure.subplots(2, _PIECES_SHOWN, sharex=True, sharey=True)
    to_drawn, style, label_bar = field_colours(likeness.image, likeness.names, "value")
    for row, (source, planes) in zip(panels, planes_by_source.items(), strict=True):
        for axes, values in zip(row, planes, strict=False):
            image = axes.imshow(
                to_drawn(values),
                origin="lower",
                aspect=panel_aspect * width / height,
                interpolation="nearest",
                **style,
            )
        for axes in row[len(planes) :]:
            axes.set_axis_off()
        row[0].set_ylabel(f"{source}\n{'y' if cut_axis == 0 else 'z'} (cells)")
    figure.supxlabel(f"{'y' if cut_axis == 2 else 'x'} (cells)", fontsize=10)
    label_bar(figure.colorbar(image, ax=panels, shrink=0.9))
    return figure


def _histogram_figure(likeness: Likeness) -> Figure:
    """Draw the facies proportions, or else the histograms, of the image and the realisations."""
    figure = Figure((8, 2.8), layout="constrained")
    axes = figure.subplots()
    if likeness.names:
        percentages = 100 * np.array(list(likeness.shares().values()))
        positions = np.arange(len(likeness.names))
        axes.bar(positions - 0.2, percentages[:, 0], 0.4, color=PRIOR, label="image")
        axes.bar(positions + 0.2, percentages[:, 1], 0.4, color=POSTERIOR, label="realisations")
        labels = [name[:20] for name in likeness.names.values()]
        axes.set_xticks(positions, labels, parse_math=False)
    else:
        edges = np.linspace(np.nanmin(likeness.image), np.nanmax(likeness.image), 50)
        for values, colour, label in (
            (likeness.image, PRIOR, "image"),
            (likeness.fields, POSTERIOR, "realisations"),
        ):
            counts, _ = np.histogram(values, edges)
            percentages = 100 * counts / max(counts.sum(), 1)
            axes.stairs(
                percentages, edges, color=colour, fill=label == "image", lw=1.5, label=label
            )
        axes.set_xlabel("value")
    axes.set_ylabel("% of the cells")
    add_legend(figure)
    return figure


def _curves_figure(likeness: Likeness, kind: str) -> Figure:
    """Draw the realisations' `variogram` or `connectivity` curves over the image's range.

    There is a panel for each axis. Connectivity also has one for each `part` of the field that is
    measured: a facies, or the lowest or highest fifth of the values.
    """
    curves = [curve for curve in likeness.curves if curve.kind == kind]
    curves.sort(key=lambda curve: (curve.part, curve.axis))
    has_three_axes = min(likeness.samples.shape[1:]) > 3
    figure, panels = small_multiples(len(curves), columns=3 if has_three_axes else 4)
    for axes, curve in zip(panels, curves, strict=True):
        image_low, image_median, image_high = curve.image_band
        axes.fill_between(curve.lags, image_low, image_high, color=PRIOR, label="image, 5–95%")
        axes.plot(curve.lags, image_median, color="0.4", label="image, median")
        axes.plot(curve.lags, curve.median, color=DATA, label="realisations, median")
        title = f"{curve.part[:30]} along {curve.axis}".strip()
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set(xlabel="distance (cells)", ylim=(0, 1.05 if curve.part else None))
    panels[0].set_ylabel("chance of one body" if kind == "connectivity" else "semivariance")
    add_legend(figure)
    return figure


def _sections(fields: xr.Dataset, likeness: Likeness | None) -> Iterator[Section]:
    """Yield the title, the text and the figure of each section of the page."""
    if likeness:
        for cut_axis, title in _VIEW_TITLES.items():
            plane_shape = np.delete(likeness.samples.shape[1:], cut_axis)
            if min(plane_shape) > 1:
                text = "Windows of the training image above, and of realisations below."
                yield title, text, _side_by_side_figure(likeness, cut_axis)
    if "x" in fields.coords:
        maps = Maps(fields)
        text = "Two realisations on the whole grid, and the mean of all." + maps.caption
        yield "The ensemble", text, maps.realisations_figure()
    if not likeness:
        return
    title = "Proportions" if likeness.names else "Histogram"
    yield title, "Of all cells.", _histogram_figure(likeness)
    if likeness.curves:
        text = "How much two cells differ at each distance. The red line should lie in the band."
        yield "Variograms", text, _curves_figure(likeness, "variogram")
        text = "The chance that two cells of a kind lie in one body. It governs flow and transport."
        yield "Connectivity", text, _curves_figure(likeness, "connectivity")


def render_realisations(
    fields: xr.Dataset,
    likeness: Likeness | None,
    verdict: list[tuple[str, str]],
    heading: Mapping[str, Any],
) -> str:
    """Return the HTML of the page.

    Args:
        fields: the realisations, as `field(member, z, y, x)`.
        likeness: their comparison with the training image, if there is one.
        verdict: the findings, each a grade and a sentence.
        heading: the page's `title`, and a `remark` to go under it.
    """
    return render("realisations", _sections(fields, likeness), verdict=verdict, **heading)
