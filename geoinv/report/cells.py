"""Maps and cross-sections on a MODFLOW model's cells, in the model's coordinates.

The cells may be any polygons. A stored result describes them by these variables:

- `outline_x` and `outline_y`, `(outline, corner)`: the polygons in plan, in m.
- `cell_outline` and `cell_layer`, `(cell,)`: which polygon and which layer each cell has.
- `cell_top` and `cell_bottom`, `(cell,)`: elevations in m, where they are known.
- `cell_mean` and `cell_std`, `(property, cell)`: the posterior mean and standard deviation of a
  property's log10. `prior_cell_mean` and `prior_cell_std` are those of the prior.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from geoinv.core.site import marks_of
from geoinv.report.charts import deferred_section
from geoinv.report.marks import add_map_legend, draw_marks
from geoinv.roles.drawing import Section

_UNITS = {"conductivity": "m/s", "vertical_conductivity": "m/s", "specific_storage": "1/m"}
_LAYERS_PER_FIGURE = 3
_PANEL_INCHES = 3.3
_NEGLIGIBLE_STD = 1e-6  # A cell whose prior std of log10 is no larger counts as known.


def draw_cells(axes: Any, corners: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """Draw polygons `(cell, corner, 2)` coloured by `values`, and return their collection."""
    cells = PolyCollection(corners, array=values, edgecolors="face", linewidths=0.2, **style)  # type: ignore[arg-type]
    axes.add_collection(cells)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=3)
    return cells


def log_colour_scale(values: np.ndarray) -> LogNorm:
    """Return a logarithmic colour scale that covers the positive values.

    It spans at least a factor of 2, so that rounding does not look like geology.
    """
    low, high = np.quantile(values[np.isfinite(values) & (values > 0)], [0, 1])
    widening = max(1, np.sqrt(2 * low / high))
    return LogNorm(low / widening, high * widening)


def _property_label(name: str) -> str:
    return f"{name.replace('_', ' ')} ({_UNITS.get(name, '-')})"


def _layers_figure(
    result: xr.Dataset, name: str, layers: list[int], marks: Mapping[str, Any]
) -> Figure:
    """Draw three maps of each layer: the prior, the posterior, and the uncertainty that is left.

    `result` is the stored posterior with the property `name` selected. `marks` holds the `(x, y)`
    of the wells and boundaries, by kind.
    """
    outlines = np.stack([result["outline_x"], result["outline_y"]], axis=-1)
    corners = outlines[result["cell_outline"]]
    width, height = np.ptp(corners, axis=(0, 1))
    row_inches = _PANEL_INCHES * np.clip(height / width, 0.3, 1.3) + 0.4
    figure = Figure((3 * _PANEL_INCHES + 1.5, row_inches * len(layers) + 0.4), layout="constrained")
    rows = figure.subplots(len(layers), 3, squeeze=False, sharex=True, sharey=True)

    geometric_means = [10 ** result[f"{prefix}cell_mean"].to_numpy() for prefix in ("prior_", "")]
    prior_std = result["prior_cell_std"].where(lambda std: std > _NEGLIGIBLE_STD)
    percent_left = (100 * result["cell_std"] / prior_std).to_numpy()
    for row, layer in zip(rows, layers, strict=True):
        in_layer = result["cell_layer"].to_numpy() == layer
        norm = log_colour_scale(np.stack(geometric_means)[:, in_layer])
        for axes, means, stage in zip(row[:2], geometric_means, ("before", "after"), strict=True):
            image = draw_cells(axes, corners[in_layer], means[in_layer], norm=norm, cmap="viridis")
            axes.set_title(f"Layer {layer}, {stage} the data", fontsize=10)
        figure.colorbar(image, ax=row[:2], label=_property_label(name), shrink=0.9)
        image = draw_cells(
            row[2], corners[in_layer], percent_left[in_layer], norm=Normalize(0, 100), cmap="magma"
        )
        row[2].set_title("Uncertainty that is left", fontsize=10)
        figure.colorbar(image, ax=row[2], label="% of the prior's", shrink=0.9)
        row[0].set_ylabel("y (m)")
    for axes in rows.flat:
        draw_marks(axes, marks)
    for axes in rows[-1]:
        axes.set_xlabel("x (m)")
    return add_map_legend(figure)


def _cells_on_line(
    result: xr.Dataset, along: str, across: str, position: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that a line in plan crosses, and their rectangles in that cross-section.

    The line runs along the axis `along` (`x` or `y`), at `position` on the axis `across`. The
    rectangles are `(cell, corner, 2)`: the coordinate along the line, and the elevation.
    """
    # Each edge of a polygon runs from one corner to the next.
    coordinate = result[f"outline_{along}"].to_numpy()
    offset = result[f"outline_{across}"].to_numpy() - position
    next_coordinate = np.roll(coordinate, -1, 1)
    next_offset = np.roll(offset, -1, 1)
    edge_crosses = (offset > 0) != (next_offset > 0)
    offset_change = np.where(edge_crosses, offset - next_offset, 1)
    crossings = coordinate + (next_coordinate - coordinate) * offset / offset_change

    cells = np.flatnonzero(edge_crosses.any(1)[result["cell_outline"]])
    outlines = result["cell_outline"].to_numpy()[cells]
    left = np.where(edge_crosses, crossings, np.inf).min(1)[outlines]
    right = np.where(edge_crosses, crossings, -np.inf).max(1)[outlines]
    bottom = result["cell_bottom"].to_numpy()[cells]
    top = result["cell_top"].to_numpy()[cells]
    return cells, np.stack([[left, right, right, left], [bottom, bottom, top, top]]).T


def _cross_sections_figure(result: xr.Dataset, name: str) -> Figure:
    """Draw a property's posterior geometric mean along x and along y, through the median cell."""
    figure = Figure((10, 4.8), layout="constrained")
    panels = figure.subplots(2)
    means = 10 ** result["cell_mean"].to_numpy()
    for axes, (along, across) in zip(panels, (("x", "y"), ("y", "x")), strict=True):
        centres = result[f"outline_{across}"].mean("corner")
        position = float(np.quantile(centres, 0.5, method="nearest"))
        cells, corners = _cells_on_line(result, along, across, position)
        norm = log_colour_scale(means)
        image = draw_cells(axes, corners, means[cells], norm=norm, cmap="viridis")
        axes.set(aspect="auto", xlabel=f"{along} (m)", ylabel="elevation (m)")
        axes.set_title(f"At {across} = {position:,.7g} m", fontsize=10)
    figure.colorbar(image, ax=panels, label=_property_label(name), shrink=0.9)
    return figure


def cell_sections(posterior: xr.Dataset) -> dict[str, Callable[[], Section]]:
    """Return, by figure name, functions that draw the report's sections on MODFLOW's cells.

    They map each property in every layer where it is uncertain, and show the conductivity in
    cross-section. A result that has no MODFLOW cells gives none.
    """
    drawers: dict[str, Callable[[], Section]] = {}
    if "cell_mean" not in posterior:
        return drawers
    map_text = (
        "The geometric mean of the models, on MODFLOW's cells. Where all of the uncertainty is "
        "left, the data say nothing, and any pattern is the chance of a small ensemble."
    )
    cell_layers = posterior["cell_layer"].to_numpy()
    for name in posterior["property"].to_numpy().tolist():
        result = posterior.sel(property=name)
        title = name.replace("_", " ").capitalize()
        is_uncertain = result["prior_cell_std"] > _NEGLIGIBLE_STD
        uncertain_layers = np.unique(cell_layers[is_uncertain]).tolist()
        starts = range(0, len(uncertain_layers), _LAYERS_PER_FIGURE)
        for number, start in enumerate(starts, start=1):
            layers = uncertain_layers[start : start + _LAYERS_PER_FIGURE]
            figure_name = name if number == 1 else f"{name}_{number}"
            drawers[figure_name] = deferred_section(
                title, map_text, _layers_figure, result, name, layers, marks_of(posterior)
            )
        has_cross_sections = uncertain_layers and "cell_top" in result and np.ptp(cell_layers)
        if name == "conductivity" and has_cross_sections:
            text = "The geometric mean after the data. The vertical scale is stretched."
            drawers["sections"] = deferred_section(
                "Sections", text, _cross_sections_figure, result, name
            )
    return drawers
