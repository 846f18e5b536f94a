"""What all maps share: symbols for wells and boundaries, axes in metres, and a legend.

"Marks" are a site's landmarks: for each kind, such as `wells`, the arrays `(x, y)` in m.
"""

from typing import Any

from matplotlib.figure import Figure

from geoinv.core.site import Marks

# The keyword arguments of Matplotlib's `scatter` for each kind of mark, sized for a large map.
MARK_STYLES: dict[str, dict[str, Any]] = {
    "fixed head": {"marker": "s", "c": "#38bdf8", "s": 14},
    "rivers and drains": {"marker": "o", "c": "#2563eb", "s": 22},
    "barriers": {"marker": "s", "c": "#18181b", "s": 5},
    "boreholes": {"marker": "D", "facecolors": "none", "edgecolors": "#22c55e", "s": 90, "lw": 1.2},
    "wells": {"marker": "*", "c": "#e11d48", "s": 260, "zorder": 2},
    "observations": {"c": "w", "edgecolors": "k", "s": 30, "lw": 0.7, "zorder": 3},
}


def draw_marks(axes: Any, marks: Marks) -> None:
    """Draw the marks small enough for one panel among several, and smaller still if crowded."""
    for kind, (x, y) in marks.items():
        is_crowded = len(x) >= (30 if kind == "wells" else 150)
        size = MARK_STYLES[kind]["s"] / (7 if is_crowded else 2.2)
        style = {"lw": 0} | MARK_STYLES[kind] | {"s": size}
        axes.scatter(x, y, label=kind, **style)


def label_map_axes(axes: Any, horizontal: str = "x", vertical: str = "y") -> None:
    """Label a map's axes in metres, with the coordinates written out in full.

    Of panels that share their axes, only the outer ones are labelled.
    """
    axes.ticklabel_format(useOffset=False, style="plain")
    has_long_numbers = max(map(abs, axes.get_xlim())) > 1e4
    axes.locator_params(nbins=3 if has_long_numbers else 4)
    is_shared = len(axes.get_shared_x_axes().get_siblings(axes)) > 1
    position = axes.get_subplotspec()
    if not is_shared or position.is_last_row():
        axes.set_xlabel(f"{horizontal} (m)")
    if not is_shared or position.is_first_col():
        axes.set_ylabel(f"{vertical} (m)")


def add_map_legend(figure: Figure) -> Figure:
    """Put one legend of all the panels' labelled symbols below, and return the figure."""
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if handles:
        figure.legend(
            handles.values(),
            handles,
            loc="outside lower center",
            ncols=6,
            frameon=False,
            fontsize=9,
        )
    return figure
