"""Figures of a calibration's best geology and temperatures, and of the geologies that it tried.

`runs` is the calibration's dataset. It has the `cost` and the `rank` of each run, and the best
run's `best_field` and `best_temperature`, `(z, y, x)`. If the search also chose among several
`geologies`, the parameter `geology` is the index of the one that a run used.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.report.charts import small_multiples
from geoinv.roles.drawing import Section

_MAX_GEOLOGIES = 12
# For each variable of the best run: its title, its colour map, and the label of its colour bar.
_BEST_RUN_STYLES = {
    "best_field": ("Geology", "cividis", "code or value"),
    "best_temperature": ("Temperature", "inferno", "°C"),
}


def _draw_middle_plane(
    axes: Any, volume: xr.DataArray, across: str, title: str, **style: Any
) -> Any:
    """Draw the plane that cuts a volume in the middle of the axis `across`; return the image."""
    plane = volume.isel({across: volume.sizes[across] // 2})
    vertical, horizontal = plane.dims
    axes.set_title(f"{title}, {across} = {float(plane[across]):,.0f} m", fontsize=10)
    axes.set(xlabel=f"{horizontal} (m)", ylabel=f"{vertical} (m)")
    return axes.pcolormesh(plane[horizontal], plane[vertical], plane, **style)


def _axes_to_cut(volume: xr.DataArray) -> list[str]:
    """Return the axes across which a cut gives a plane of more than one cell each way."""
    return [
        across
        for across in "yxz"
        if all(volume.sizes[axis] > 1 for axis in "xyz" if axis != across)
    ]


def _best_run_figure(runs: xr.Dataset) -> Figure:
    """Draw a row of planes through the best run's geology, and one through its temperatures."""
    names = [name for name in _BEST_RUN_STYLES if name in runs]
    cuts = _axes_to_cut(runs["best_field"])
    height = 2.7 * len(names)
    if len(cuts) == 1:
        height += 1.2
    figure = Figure((4 * len(cuts) + 1, height), layout="constrained")
    rows = figure.subplots(len(names), len(cuts), squeeze=False)
    for row, name in zip(rows, names, strict=True):
        title, colour_map, bar_label = _BEST_RUN_STYLES[name]
        volume = runs[name]
        style = {"cmap": colour_map, "vmin": volume.min(), "vmax": volume.max()}
        for axes, across in zip(row, cuts, strict=True):
            image = _draw_middle_plane(axes, volume, across, title, **style)
        figure.colorbar(image, ax=row, label=bar_label)
    return figure


def _geologies_figure(runs: xr.Dataset) -> Figure:
    """Draw the geologies that were tried, best first, each with the least cost that it reached."""
    geologies = runs["geologies"]
    geology_of_run = runs["parameters"].sel(parameter="geology").to_numpy()
    best_runs_first = runs["rank"].to_numpy().argsort()
    ranked_geologies = dict.fromkeys(geology_of_run[best_runs_first].astype(int))
    style = {"cmap": "cividis", "vmin": geologies.min(), "vmax": geologies.max()}
    figure, panels = small_multiples(min(len(ranked_geologies), _MAX_GEOLOGIES))
    for axes, index in zip(panels, ranked_geologies, strict=False):
        least_cost = float(runs["cost"][geology_of_run == index].min())
        title = f"{index}: cost {least_cost:.3g}"
        volume = geologies[index]
        _draw_middle_plane(axes, volume, _axes_to_cut(volume)[0], title, **style)
    return figure


def _selection_figure(runs: xr.Dataset) -> Figure:
    """Draw all realisations as points, alike ones close together, and number the chosen ones."""
    figure = Figure((10, 3.8), layout="constrained")
    chosen_realisations = runs["geology_realisation"].to_numpy()
    projections = {"geology_map": "Multidimensional scaling", "geology_components": "Kernel PCA"}
    for axes, (name, title) in zip(figure.subplots(1, 2), projections.items(), strict=True):
        points = runs[name].to_numpy()
        axes.scatter(
            *points.T, s=8, c=runs["geology_image"], cmap="tab10", vmin=0, vmax=10, alpha=0.6
        )
        for index, point in enumerate(points[chosen_realisations]):
            axes.annotate(
                str(index), point, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "w"}
            )
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def reservoir_sections(runs: xr.Dataset) -> Iterator[Section]:
    """Yield each section's title, text and figure; none if the runs have no field to draw."""
    if "best_field" not in runs:
        return
    if not _axes_to_cut(runs["best_field"]) or np.isnan(runs["best_field"]).all():
        return
    yield "The best run", "Through the middle of the grid.", _best_run_figure(runs)
    if "geologies" in runs:
        text = "With the least cost that each reached."
        yield "Geologies, best first", text, _geologies_figure(runs)
    if "geology_map" in runs:
        yield "How they were chosen", "Each training image has its colour.", _selection_figure(runs)
