"""Simulated against observed, residuals on a map, and the misfit of each group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.forecasts import bands_of
from geoinv.core.site import marks_of
from geoinv.data.observations import Observations
from geoinv.report.charts import add_legend, axis_label, mark_limits
from geoinv.report.marks import add_key, draw_marks, plain_axes
from geoinv.roles.drawing import DATA, POSTERIOR

_MOST_DOTS, _MOST_KINDS, _MOST_NAMES, _MOST_GROUPS = 3000, 6, 25, 30


def _panels(count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    lines = -(-count // columns)
    figure = Figure((max(4.1 * columns, 6.5), 4.1 * lines + 0.4), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, place + 1) for place in range(count)]


def scatter_figure(posterior: xr.Dataset, data: Observations) -> Figure:
    (low, middle, high), kinds = bands_of(posterior, "predicted")[1], np.array(data.kinds())
    names, fitted = (
        [*dict.fromkeys(kinds.tolist())][:_MOST_KINDS],
        np.broadcast_to(posterior.get("fitted", True), len(data)),
    )
    figure, panels = _panels(len(names))
    for axes, kind in zip(panels, names, strict=True):
        own = kinds == kind
        for chosen, colour, label in ((fitted, POSTERIOR, "fitted"), (~fitted, DATA, "held out")):
            rows = np.flatnonzero(own & chosen & ~data.below_limit)
            if len(rows := rows[:: 1 + len(rows) // _MOST_DOTS]):
                axes.vlines(data.value[rows], low[rows], high[rows], color=colour, alpha=0.25, lw=1)
                axes.plot(
                    data.value[rows],
                    middle[rows],
                    ".",
                    color=colour,
                    ms=4,
                    label=f"{label}: median and 5–95%",
                )
        limits = own & data.below_limit
        mark_limits(axes, data.value[limits], middle[limits], "<")
        axes.axline((data.value[own][0],) * 2, slope=1, color="0.4", lw=1)
        axes.set_xlabel(f"observed {axis_label(kind)}", parse_math=False)
        axes.set_ylabel(f"simulated {axis_label(kind)}", parse_math=False)
        axes.locator_params(nbins=5)
        axes.set_box_aspect(1)
    add_legend(figure)
    return figure


def _placed(data: Observations) -> np.ndarray:
    return np.isfinite(data.x) & np.isfinite(data.y) & ~data.below_limit


def mapped_kinds(data: Observations) -> list[str]:
    """Those that were read at several places."""
    kinds, points = np.array(data.kinds())[_placed(data)], (data.x + 1j * data.y)[_placed(data)]
    names = [
        kind
        for kind in dict.fromkeys(kinds.tolist())
        if np.ptp(np.unique(points[kinds == kind], return_inverse=True)[1])
    ]
    return names[:_MOST_KINDS]


def residual_figure(posterior: xr.Dataset, data: Observations) -> Figure:
    """The mean at each place."""
    _, median, _ = bands_of(posterior, "predicted")[1]
    misses, kinds = median - data.value, np.array(data.kinds())
    placed, points = _placed(data), np.column_stack([data.x, data.y])
    figure, panels = _panels(len(names := mapped_kinds(data)))
    marks = {} if "marks_off_grid" in posterior.attrs else marks_of(posterior)
    for axes, kind in zip(panels, names, strict=True):
        rows = np.flatnonzero(placed & (kinds == kind))
        places, first, which = np.unique(
            points[rows], axis=0, return_index=True, return_inverse=True
        )
        means = np.bincount(which.ravel(), misses[rows]) / np.bincount(which.ravel())
        limit = max(np.abs(means).max(), np.median(data.std[rows]))
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "k", "zorder": 4}
        few = len(places) <= 10 * _MOST_NAMES
        dots = axes.scatter(*places.T, 90 if few else 8, means, linewidths=0.6 * few, **style)
        axes.margins(0.25)
        view = axes.get_xlim(), axes.get_ylim()
        draw_marks(axes, {k: own for k, own in marks.items() if k != "observations"})
        if "dx" in posterior.coords:  # The boundaries of an uneven grid lie far out.
            axes.set(xlim=view[0], ylim=view[1])
        else:
            axes.margins(0.05)
        for row, place in (
            zip(rows[first], places, strict=True) if len(places) <= _MOST_NAMES else ()
        ):
            axes.annotate(
                data.name[row][:12],
                place,
                (6, 6),
                textcoords="offset points",
                fontsize=8,
                parse_math=False,
            )
        axes.set_aspect("equal")
        plain_axes(axes)
        figure.colorbar(dots, ax=axes).set_label(
            f"simulated less observed {axis_label(kind)}", parse_math=False
        )
    return add_key(figure)


def group_figure(groups: Sequence[Mapping[str, Any]]) -> Figure:
    groups = sorted(groups, key=lambda own: own["misfit"])[-_MOST_GROUPS:]
    figure = Figure((8, 0.4 * len(groups) + 1.3), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(groups))
    before, after = ([own[key] for own in groups] for key in ("prior_misfit", "misfit"))
    axes.hlines(places, before, after, color="0.8")
    axes.plot(before, places, "o", color="#a1a1aa", label="before the data")
    axes.plot(after, places, "o", color=POSTERIOR, label="after the data")
    axes.axvline(1, color="0.4", ls="--", lw=1)
    names = [
        f"{own['name'][:30]}{'' if own['fitted'] else ', held out'} ({own['readings']:,})"
        for own in groups
    ]
    axes.set_yticks(places, names, parse_math=False)
    axes.set(
        xscale="log", xlabel="misfit, as a multiple of the error", ylim=(-0.7, len(groups) - 0.3)
    )
    add_legend(figure)
    return figure
