"""The figure of `geoinv check`: a plan of the site over one prior model, and its predictions.

It lets a user see, before a long run, whether wells and boundaries lie where they should.
`marks` are the site's landmarks: for each kind, such as `wells`, `boreholes` or `fixed head`, the
arrays `(x, y)` in m.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from geoinv.core.grid import Grid
from geoinv.data.observations import Observations
from geoinv.report.cells import draw_cells, log_colour_scale
from geoinv.report.charts import mark_detection_limits
from geoinv.report.marks import MARK_STYLES

_MAX_LABELS = 60
_LABEL_SIZE = np.array([0.07, 0.035])  # Its width and height, as shares of the plan's width.
_MARGIN = 0.15  # Around the wells, as a share of their extent.


def _draw_grid_layer(axes: Any, grid: Grid, values: np.ndarray) -> Any:
    """Draw one layer's values `(y, x)`, with the cells' edges if they are uneven."""
    _, y_edges, x_edges = grid.edges()
    axes.set_aspect("equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=5)
    if grid.is_even:
        extent = x_edges[0], x_edges[-1], y_edges[0], y_edges[-1]
        return axes.imshow(
            values, "cividis", origin="lower", extent=extent, interpolation="nearest"
        )
    edge_style = {"edgecolors": (1, 1, 1, 0.3), "lw": 0.15, "antialiased": True, "snap": False}
    return axes.pcolormesh(x_edges, y_edges, values, cmap="cividis", **edge_style)


def _window_around(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower left and upper right corners of a window around points `(point, 2)`.

    The window is not a sliver, even if the points lie on a line.
    """
    middle = (points.min(0) + points.max(0)) / 2
    extent = np.ptp(points, axis=0)
    margin = max(_MARGIN * extent.max(), 4 * np.min(grid.dx))
    half_size = np.maximum(extent, 0.6 * extent.max()) / 2 + margin
    return middle - half_size, middle + half_size


def _name_wells(plan: Any, observations: Observations) -> None:
    """Write each observation well's name on the plan once, unless it would cover another's."""
    labelled_places = np.empty((0, 2))
    label_size = _LABEL_SIZE * np.ptp(plan.get_xlim())
    for row, *_ in observations.series():
        place = observations.x[row], observations.y[row]
        if np.isnan(place[0]):
            continue
        would_overlap = (abs(labelled_places - place) < label_size).all(1).any()
        if len(labelled_places) < _MAX_LABELS and not would_overlap:
            labelled_places = np.vstack([labelled_places, place])
            plan.annotate(
                observations.name[row][:20],
                xy=place,
                xytext=(8, 8),
                textcoords="offset points",
                parse_math=False,
                fontsize=9,
                bbox={"fc": "w", "ec": "none", "alpha": 0.8, "pad": 1},
            )


def _draw_site(plan: Any, marks: dict[str, Any], observations: Observations) -> None:
    """Draw the landmarks and the places of the observations, with a legend."""
    all_marks = marks | {"observations": (observations.x, observations.y)}
    for kind, (x, y) in all_marks.items():
        plan.scatter(x, y, label=kind, **MARK_STYLES[kind])
    plan.set(xlabel="x (m)", ylabel="y (m)")
    plan.figure.legend(loc="outside lower left", ncols=5, frameon=False)


def _new_figure(observations: Observations, *extra_panels: str) -> tuple[Figure, dict[str, Any]]:
    """Return a figure and its panels by name.

    The `plan` is on the left. Beside it are any extra panels, and `fit of <quantity>` for each
    observed quantity.
    """
    fit_panels = [f"fit of {quantity}" for quantity in dict.fromkeys(observations.quantity)]
    side_panels = [*extra_panels, *fit_panels]
    figure = Figure((12, max(5.6, 3.1 * len(side_panels))), layout="constrained")
    mosaic: Any = [["plan", name] for name in side_panels]
    return figure, figure.subplot_mosaic(mosaic, width_ratios=(2, 1))


def _draw_fit(panels: dict[str, Any], observations: Observations, predicted: np.ndarray) -> None:
    """Draw the predictions `(observation,)` against the readings, in each quantity's panel."""
    for quantity in dict.fromkeys(observations.quantity):
        axes = panels[f"fit of {quantity}"]
        rows = np.equal(observations.quantity, quantity)
        observed = observations.value[rows]
        simulated = predicted[rows]
        below_limit = observations.below_limit[rows]
        axes.plot(observed[~below_limit], simulated[~below_limit], ".")
        if below_limit.any():
            mark_detection_limits(axes, observed[below_limit], simulated[below_limit], "<")
            axes.legend(frameon=False)
        axes.axline((observed[0], observed[0]), slope=1, color="0.5", lw=1)
        axes.set(xlabel="observed", ylabel="predicted")
        axes.set_title(f"Its {quantity}, before any fitting", parse_math=False)
        axes.locator_params(axis="x", nbins=4)


def _zoom_to_wells(
    panels: dict[str, Any],
    grid: Grid,
    values: np.ndarray,
    marks: dict[str, Any],
    observations: Observations,
) -> None:
    """Narrow the plan to the wells, and show where that window lies in the panel `whole`."""
    # The fixed heads of an uneven grid lie far out, so they do not set the window.
    landmarks = [places for kind, places in marks.items() if kind != "fixed head"]
    points = np.hstack([(observations.x, observations.y), *landmarks]).T
    low, high = _window_around(grid, points)
    panels["plan"].set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))

    overview = panels["whole"]
    _draw_grid_layer(overview, grid, values)
    overview.scatter(*marks.get("fixed head", ([], [])), **MARK_STYLES["fixed head"])
    overview.add_patch(Rectangle(tuple(low), *(high - low), fill=False, ec="#e11d48", lw=1.5))
    overview.locator_params(nbins=3)
    overview.set_title("The whole grid")


def layout_figure(
    grid: Grid,
    field: np.ndarray,
    marks: dict[str, Any],
    observations: Observations,
    predicted: np.ndarray,
) -> Figure:
    """Draw the site over one prior `field`, and that field's predictions against the readings.

    `field` is `(z, y, x)` with z upwards, and `predicted` is `(observation,)`. The plan shows the
    highest of the layers that have the most values. An uneven grid is shown twice: around the
    wells, and as a whole.
    """
    extra_panels = [] if grid.is_even else ["whole"]
    figure, panels = _new_figure(observations, *extra_panels)
    plan = panels["plan"]
    has_value = ~np.isnan(field)
    layer_from_top = int(np.argmax(has_value.sum((1, 2))[::-1]))
    layer_values = field[-1 - layer_from_top]

    image = _draw_grid_layer(plan, grid, layer_values)
    distinct_values = np.unique(field[has_value])
    ticks = distinct_values if len(distinct_values) < 12 else None  # So few are facies codes.
    figure.colorbar(image, ax=plan, shrink=0.6, ticks=ticks)
    _draw_site(plan, marks, observations)
    if not grid.is_even:
        _zoom_to_wells(panels, grid, layer_values, marks, observations)
    _name_wells(plan, observations)
    title = "One prior model"
    if grid.nz > 1:
        title += f", layer {layer_from_top + 1} from the top"
    plan.set_title(title)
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
    """Draw the site over one layer of a MODFLOW model, and its predictions against the readings.

    Args:
        corners: of that layer's cells, `(cell, corner, 2)` in m.
        conductivity: `(cell,)` in m/s.
        layer: its number, for the title.
        predicted: `(observation,)`.
    """
    figure, panels = _new_figure(observations)
    plan = panels["plan"]
    norm = log_colour_scale(conductivity)
    image = draw_cells(plan, corners, conductivity, cmap="cividis", norm=norm)
    image.set(edgecolor=(1, 1, 1, 0.3), linewidth=min(0.3, 10 / len(corners) ** 0.5))
    figure.colorbar(image, ax=plan, shrink=0.6, label="conductivity (m/s)")
    _draw_site(plan, marks, observations)
    _name_wells(plan, observations)
    plan.set_title(f"One prior model, layer {layer}")
    _draw_fit(panels, observations, predicted)
    return figure
