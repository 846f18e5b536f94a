"""Figures of the fit: simulated against observed, a map of residuals, and each group's misfit.

A residual is the posterior median of a prediction less the observed value. A "kind" of reading is
a quantity, such as `head`, or its differences, such as `head difference`. Each kind has a panel.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.forecasts import bands_of
from geoinv.core.site import marks_of
from geoinv.data.observations import Observations
from geoinv.report.charts import add_legend, axis_label, mark_detection_limits
from geoinv.report.marks import add_map_legend, draw_marks, label_map_axes
from geoinv.roles.drawing import DATA, POSTERIOR

_MAX_DOTS = 3000  # A scatter plot of more readings is thinned.
_MAX_KINDS = 6
_MAX_NAMED_PLACES = 25  # A map of more places shows no names.
_MAX_LARGE_DOTS = 250  # A map of more places has small dots.
_MAX_GROUPS = 30


def _square_panels(count: int) -> tuple[Figure, list[Any]]:
    """Return a figure and its `count` panels, at most three to a row."""
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure((max(4.1 * columns, 6.5), 4.1 * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def scatter_figure(posterior: xr.Dataset, data: Observations) -> Figure:
    """Draw the posterior median and 5–95% range of each prediction against its reading."""
    _, (low, median, high) = bands_of(posterior, "predicted")
    kinds = np.array(data.kinds())
    shown_kinds = list(dict.fromkeys(kinds.tolist()))[:_MAX_KINDS]
    is_fitted = np.broadcast_to(posterior.get("fitted", True), len(data))
    subsets = ((is_fitted, POSTERIOR, "fitted"), (~is_fitted, DATA, "held out"))

    figure, panels = _square_panels(len(shown_kinds))
    for axes, kind in zip(panels, shown_kinds, strict=True):
        of_kind = kinds == kind
        for in_subset, colour, subset_name in subsets:
            rows = np.flatnonzero(of_kind & in_subset & ~data.below_limit)
            rows = rows[:: 1 + len(rows) // _MAX_DOTS]
            if len(rows):
                label = f"{subset_name}: median and 5–95%"
                axes.vlines(data.value[rows], low[rows], high[rows], color=colour, alpha=0.25, lw=1)
                axes.plot(data.value[rows], median[rows], ".", color=colour, ms=4, label=label)
        below_limit = of_kind & data.below_limit
        mark_detection_limits(axes, data.value[below_limit], median[below_limit], "<")
        first_value = data.value[of_kind][0]
        axes.axline((first_value, first_value), slope=1, color="0.4", lw=1)
        axes.set_xlabel(f"observed {axis_label(kind)}", parse_math=False)
        axes.set_ylabel(f"simulated {axis_label(kind)}", parse_math=False)
        axes.locator_params(nbins=5)
        axes.set_box_aspect(1)
    add_legend(figure)
    return figure


def _is_mappable(data: Observations) -> np.ndarray:
    """Return which rows have a residual to map: they have a place, and are no detection limit."""
    return np.isfinite(data.x) & np.isfinite(data.y) & ~data.below_limit


def mapped_kinds(data: Observations) -> list[str]:
    """Return the kinds of reading that get a map of residuals: those read at several places."""
    mappable = _is_mappable(data)
    kinds = np.array(data.kinds())[mappable]
    places = (data.x + 1j * data.y)[mappable]  # As complex numbers, to compare both at once.
    at_several_places = [
        kind for kind in dict.fromkeys(kinds.tolist()) if len(np.unique(places[kinds == kind])) > 1
    ]
    return at_several_places[:_MAX_KINDS]


def _name_places(axes: Any, names: list[str], places: np.ndarray) -> None:
    """Write each name beside its place. `places` is `(place, 2)`."""
    for name, place in zip(names, places, strict=True):
        axes.annotate(
            name[:12],
            xy=place,
            xytext=(6, 6),
            textcoords="offset points",
            fontsize=8,
            parse_math=False,
        )


def residual_figure(posterior: xr.Dataset, data: Observations) -> Figure:
    """Draw a map of the mean residual at each place, with the site's wells and boundaries."""
    _, (_, median, _) = bands_of(posterior, "predicted")
    residuals = median - data.value
    kinds = np.array(data.kinds())
    mappable = _is_mappable(data)
    coordinates = np.column_stack([data.x, data.y])
    # With `marks_off_grid`, the landmarks are in other coordinates than the observations.
    marks = {} if "marks_off_grid" in posterior.attrs else dict(marks_of(posterior))
    marks.pop("observations", None)

    shown_kinds = mapped_kinds(data)
    figure, panels = _square_panels(len(shown_kinds))
    for axes, kind in zip(panels, shown_kinds, strict=True):
        rows = np.flatnonzero(mappable & (kinds == kind))
        places, first_at_place, place_of_row = np.unique(
            coordinates[rows], axis=0, return_index=True, return_inverse=True
        )
        place_of_row = place_of_row.ravel()
        mean_residuals = np.bincount(place_of_row, residuals[rows]) / np.bincount(place_of_row)
        # Residuals well within the errors stay pale.
        colour_limit = max(np.abs(mean_residuals).max(), np.median(data.std[rows]))
        has_large_dots = len(places) <= _MAX_LARGE_DOTS
        dots = axes.scatter(
            *places.T,
            s=90 if has_large_dots else 8,
            c=mean_residuals,
            linewidths=0.6 if has_large_dots else 0.0,
            cmap="RdBu_r",
            vmin=-colour_limit,
            vmax=colour_limit,
            edgecolors="k",
            zorder=4,
        )
        axes.margins(0.25)
        x_limits, y_limits = axes.get_xlim(), axes.get_ylim()
        draw_marks(axes, marks)
        if "dx" in posterior.coords:  # The boundaries of an uneven grid lie far out.
            axes.set(xlim=x_limits, ylim=y_limits)
        else:
            axes.margins(0.05)
        if len(places) <= _MAX_NAMED_PLACES:
            _name_places(axes, [data.name[row] for row in rows[first_at_place]], places)
        axes.set_aspect("equal")
        label_map_axes(axes)
        colour_bar = figure.colorbar(dots, ax=axes)
        colour_bar.set_label(f"simulated less observed {axis_label(kind)}", parse_math=False)
    return add_map_legend(figure)


def _group_label(group: Mapping[str, Any]) -> str:
    """Return a group's name, whether it was held out, and its number of readings."""
    held_out = "" if group["fitted"] else ", held out"
    return f"{group['name'][:30]}{held_out} ({group['readings']:,})"


def group_figure(groups: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw the prior and the posterior misfit of each group of observations, the worst on top.

    `groups` is `summary["groups"]`. A misfit is a root mean square residual in multiples of the
    errors, so about 1 is a fit.
    """
    groups = sorted(groups, key=lambda group: group["misfit"])[-_MAX_GROUPS:]
    prior_misfits = [group["prior_misfit"] for group in groups]
    posterior_misfits = [group["misfit"] for group in groups]
    positions = np.arange(len(groups))

    figure = Figure((8, 0.4 * len(groups) + 1.3), layout="constrained")
    axes = figure.subplots()
    axes.hlines(positions, prior_misfits, posterior_misfits, color="0.8")
    axes.plot(prior_misfits, positions, "o", color="#a1a1aa", label="before the data")
    axes.plot(posterior_misfits, positions, "o", color=POSTERIOR, label="after the data")
    axes.axvline(1, color="0.4", ls="--", lw=1)
    axes.set_yticks(positions, [_group_label(group) for group in groups], parse_math=False)
    axes.set(
        xscale="log", xlabel="misfit, as a multiple of the error", ylim=(-0.7, len(groups) - 0.3)
    )
    add_legend(figure)
    return figure
