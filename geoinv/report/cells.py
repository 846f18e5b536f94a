"""Maps on a MODFLOW model's own cells, in its coordinates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from geoinv.core.site import marks_of
from geoinv.report.charts import deferred
from geoinv.report.marks import add_key, draw_marks
from geoinv.roles.drawing import Section

_UNITS = {"conductivity": "m/s", "vertical_conductivity": "m/s", "specific_storage": "1/m"}
_LAYERS_IN_A_FIGURE, _INCHES = 3, 3.3


def draw_cells(axes: Any, corners: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """`corners` is `(cell, corner, 2)`."""
    cells = PolyCollection(corners, array=values, edgecolors="face", linewidths=0.2, **style)  # type: ignore[arg-type]
    axes.add_collection(cells)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=3)
    return cells


def log_colours(values: np.ndarray) -> LogNorm:
    """Over at least a factor of 2, so that rounding does not look like geology."""
    low, high = np.quantile(values[np.isfinite(values) & (values > 0)], [0, 1])
    widening = max(1, np.sqrt(2 * low / high))
    return LogNorm(low / widening, high * widening)


def _label(name: str) -> str:
    return f"{name.replace('_', ' ')} ({_UNITS.get(name, '-')})"


def _figure(own: xr.Dataset, name: str, layers: list[int], marks: Mapping[str, Any]) -> Figure:
    corners = np.stack([own["outline_x"], own["outline_y"]], axis=-1)[own["cell_outline"]]
    width, height = np.ptp(corners, axis=(0, 1))
    tall = _INCHES * np.clip(height / width, 0.3, 1.3) + 0.4
    figure = Figure((3 * _INCHES + 1.5, tall * len(layers) + 0.4), layout="constrained")
    rows = figure.subplots(len(layers), 3, squeeze=False, sharex=True, sharey=True)
    medians = [10 ** own[f"{prefix}cell_mean"].to_numpy() for prefix in ("prior_", "")]
    kept = (100 * own["cell_std"] / own["prior_cell_std"].where(lambda std: std > 1e-6)).to_numpy()
    for row, layer in zip(rows, layers, strict=True):
        cells = own["cell_layer"].to_numpy() == layer
        norm = log_colours(np.stack(medians)[:, cells])
        for axes, values, title in zip(row, medians, ("before", "after"), strict=False):
            image = draw_cells(axes, corners[cells], values[cells], norm=norm, cmap="viridis")
            axes.set_title(f"Layer {layer}, {title} the data", fontsize=10)
        figure.colorbar(image, ax=row[:2], label=_label(name), shrink=0.9)
        image = draw_cells(
            row[2], corners[cells], kept[cells], norm=Normalize(0, 100), cmap="magma"
        )
        row[2].set_title("Uncertainty that is left", fontsize=10)
        figure.colorbar(image, ax=row[2], label="% of the prior's", shrink=0.9)
        row[0].set_ylabel("y (m)")
    for axes in rows.flat:
        draw_marks(axes, marks)
    for axes in rows[-1]:
        axes.set_xlabel("x (m)")
    return add_key(figure)


def _cut(own: xr.Dataset, along: str, at: float) -> tuple[np.ndarray, np.ndarray]:
    """The cells that a line along x or y crosses, and their `(cell, corner, 2)` in that section."""
    u, v = (
        own[f"outline_{along}"].to_numpy(),
        own[f"outline_{'xy'.replace(along, '')}"].to_numpy() - at,
    )
    next_u, next_v = np.roll(u, -1, 1), np.roll(v, -1, 1)
    crosses = (v > 0) != (next_v > 0)
    places = u + (next_u - u) * v / np.where(crosses, v - next_v, 1)
    cells = np.flatnonzero(crosses.any(1)[own["cell_outline"]])
    outlines = own["cell_outline"].to_numpy()[cells]
    left = np.where(crosses, places, np.inf).min(1)[outlines]
    right = np.where(crosses, places, -np.inf).max(1)[outlines]
    low, high = own["cell_bottom"].to_numpy()[cells], own["cell_top"].to_numpy()[cells]
    return cells, np.stack([[left, right, right, left], [low, low, high, high]]).T


def _sections_figure(own: xr.Dataset, name: str) -> Figure:
    figure = Figure((10, 4.8), layout="constrained")
    values, panels = 10 ** own["cell_mean"].to_numpy(), figure.subplots(2)
    for axes, (along, other) in zip(panels, (("x", "y"), ("y", "x")), strict=True):
        at = float(np.quantile(own[f"outline_{other}"].mean("corner"), 0.5, method="nearest"))
        cells, corners = _cut(own, along, at)
        image = draw_cells(axes, corners, values[cells], norm=log_colours(values), cmap="viridis")
        axes.set(aspect="auto", xlabel=f"{along} (m)", ylabel="elevation (m)")
        axes.set_title(f"At {other} = {at:,.7g} m", fontsize=10)
    figure.colorbar(image, ax=panels, label=_label(name), shrink=0.9)
    return figure


def cell_sections(posterior: xr.Dataset) -> dict[str, Callable[[], Section]]:
    """What draws each uncertain property in every layer, and conductivity in section."""
    found: dict[str, Callable[[], Section]] = {}
    text = (
        "The geometric mean of the models, on MODFLOW's cells. Where all of the uncertainty is "
        "left, the data say nothing, and any pattern is the chance of a small ensemble."
    )
    for name in posterior["property"].to_numpy().tolist() if "cell_mean" in posterior else ():
        own, layer = posterior.sel(property=name), posterior["cell_layer"].to_numpy()
        uncertain, title = (
            np.unique(layer[own["prior_cell_std"] > 1e-6]).tolist(),
            name.replace("_", " ").capitalize(),
        )
        for number, first in enumerate(range(0, len(uncertain), _LAYERS_IN_A_FIGURE)):
            layers = uncertain[first:][:_LAYERS_IN_A_FIGURE]
            found[name + f"_{number + 1}" * bool(number)] = deferred(
                title, text, _figure, own, name, layers, marks_of(posterior)
            )
        if name == "conductivity" and uncertain and "cell_top" in own and np.ptp(layer):
            words = "The geometric mean after the data. The vertical scale is stretched."
            found["sections"] = deferred("Sections", words, _sections_figure, own, name)
    return found
