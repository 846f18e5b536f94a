"""A plan of a case over one prior model, and that model's predictions."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from geoinv.core.grid import Grid
from geoinv.data.observations import Observations
from geoinv.report.cells import draw_cells, log_colours
from geoinv.report.charts import mark_limits
from geoinv.report.marks import STYLES

_MOST_LABELS, _LABEL_ROOM, _MARGIN = 60, np.array([0.07, 0.035]), 0.15


def _cells(axes: Any, grid: Grid, values: np.ndarray) -> Any:
    _, y, x = grid.edges()
    axes.set_aspect("equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=5)
    if grid.is_even:
        extent = x[0], x[-1], y[0], y[-1]
        return axes.imshow(
            values, "cividis", origin="lower", extent=extent, interpolation="nearest"
        )
    lines = {"edgecolors": (1, 1, 1, 0.3), "lw": 0.15, "antialiased": True, "snap": False}
    return axes.pcolormesh(x, y, values, cmap="cividis", **lines)


def _around(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a window that holds the points `(point, 2)`, and is not a sliver."""
    middle, span = (points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0)
    half = np.maximum(span, 0.6 * span.max()) / 2 + max(_MARGIN * span.max(), 4 * np.min(grid.dx))
    return middle - half, middle + half


def _label(plan: Any, observations: Observations) -> None:
    """Each well once, unless its name would cover another's."""
    taken, room = np.empty((0, 2)), _LABEL_ROOM * np.ptp(plan.get_xlim())
    for row, *_ in observations.series():
        place = observations.x[row], observations.y[row]
        if np.isnan(place[0]):
            continue
        if len(taken) < _MOST_LABELS and not (abs(taken - place) < room).all(1).any():
            taken = np.vstack([taken, place])
            plan.annotate(
                observations.name[row][:20],
                place,
                (8, 8),
                textcoords="offset points",
                parse_math=False,
                fontsize=9,
                bbox={"fc": "w", "ec": "none", "alpha": 0.8, "pad": 1},
            )


def _mark(plan: Any, marks: dict[str, Any], observations: Observations) -> None:
    for name, (x, y) in (marks | {"observations": (observations.x, observations.y)}).items():
        plan.scatter(x, y, label=name, **STYLES[name])
    plan.set(xlabel="x (m)", ylabel="y (m)")
    plan.figure.legend(loc="outside lower left", ncols=5, frameon=False)


def _panels(observations: Observations, *more: str) -> tuple[Figure, dict[str, Any]]:
    """A plan, and beside it any further panels and one for each quantity."""
    names = [*more, *(f"fit of {own}" for own in dict.fromkeys(observations.quantity))]
    figure = Figure((12, max(5.6, 3.1 * len(names))), layout="constrained")
    mosaic: Any = [["plan", name] for name in names]
    return figure, figure.subplot_mosaic(mosaic, width_ratios=(2, 1))


def _draw_fit(panels: dict[str, Any], observations: Observations, predicted: np.ndarray) -> None:
    for quantity in dict.fromkeys(observations.quantity):
        fit, rows = panels[f"fit of {quantity}"], np.equal(observations.quantity, quantity)
        value, own, limits = (
            observations.value[rows],
            predicted[rows],
            observations.below_limit[rows],
        )
        fit.plot(value[~limits], own[~limits], ".")
        if limits.any():
            mark_limits(fit, value[limits], own[limits], "<")
            fit.legend(frameon=False)
        fit.axline((value[0],) * 2, slope=1, color="0.5", lw=1)
        fit.set(xlabel="observed", ylabel="predicted")
        fit.set_title(f"Its {quantity}, before any fitting", parse_math=False)
        fit.locator_params(axis="x", nbins=4)


def layout_figure(
    grid: Grid,
    field: np.ndarray,
    marks: dict[str, Any],
    observations: Observations,
    predicted: np.ndarray,
) -> Figure:
    """`marks` holds the x and y of any fixed heads, boreholes and wells.

    An uneven grid is shown twice: around the wells, and as a whole.
    """
    figure, panels = _panels(observations, *["whole"] * (not grid.is_even))
    plan, layer = panels["plan"], int(np.argmax((~np.isnan(field)).sum((1, 2))[::-1]))
    image, codes = _cells(plan, grid, field[-1 - layer]), np.unique(field[~np.isnan(field)])
    figure.colorbar(image, ax=plan, shrink=0.6, ticks=codes if len(codes) < 12 else None)
    _mark(plan, marks, observations)
    if not grid.is_even:
        whole, places = panels["whole"], [own for n, own in marks.items() if n != "fixed head"]
        low, high = _around(grid, np.hstack([(observations.x, observations.y), *places]).T)
        plan.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        _cells(whole, grid, field[-1 - layer])
        whole.scatter(*marks.get("fixed head", ([], [])), **STYLES["fixed head"])
        whole.add_patch(Rectangle(tuple(low), *(high - low), fill=False, ec="#e11d48", lw=1.5))
        whole.locator_params(nbins=3)
        whole.set_title("The whole grid")
    _label(plan, observations)
    plan.set_title("One prior model" + f", layer {layer + 1} from the top" * (grid.nz > 1))
    _draw_fit(panels, observations, predicted)
    return figure


def cell_layout_figure(
    corners: np.ndarray,
    conductivity: np.ndarray,
    layer: int,
    marks: dict[str, Any],
    observations: Observations,
    predicted: np.ndarray,
) -> Figure:
    """The same on one layer of a MODFLOW model's cells, `(cell, corner, 2)`."""
    figure, panels = _panels(observations)
    plan = panels["plan"]
    image = draw_cells(plan, corners, conductivity, cmap="cividis", norm=log_colours(conductivity))
    image.set(edgecolor=(1, 1, 1, 0.3), linewidth=min(0.3, 10 / len(corners) ** 0.5))
    figure.colorbar(image, ax=plan, shrink=0.6, label="conductivity (m/s)")
    _mark(plan, marks, observations)
    _label(plan, observations)
    plan.set_title(f"One prior model, layer {layer}")
    _draw_fit(panels, observations, predicted)
    return figure
