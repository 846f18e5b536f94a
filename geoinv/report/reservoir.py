"""The geology and temperatures of a calibration's best run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.report.charts import small_multiples
from geoinv.roles.drawing import Section

_MOST_GEOLOGIES = 12


def _draw(axes: Any, block: xr.DataArray, across: str, title: str, **style: Any) -> Any:
    plane = block.isel({across: block.sizes[across] // 2})
    axes.set_title(f"{title}, {across} = {float(plane[across]):,.0f} m", fontsize=10)
    axes.set(xlabel=f"{plane.dims[1]} (m)", ylabel=f"{plane.dims[0]} (m)")
    return axes.pcolormesh(*(plane[axis] for axis in plane.dims[::-1]), plane, **style)


def _cuts(block: xr.DataArray) -> list[str]:
    return [a for a in "yxz" if all(block.sizes[other] > 1 for other in "xyz" if other != a)]


def _sections_figure(runs: xr.Dataset) -> Figure:
    names, cuts = (
        [n for n in ("best_field", "best_temperature") if n in runs],
        _cuts(runs["best_field"]),
    )
    figure = Figure(
        (4 * len(cuts) + 1, 2.7 * len(names) + 1.2 * (len(cuts) == 1)), layout="constrained"
    )
    for row, name in zip(figure.subplots(len(names), len(cuts), squeeze=False), names, strict=True):
        style = {
            "cmap": "cividis" if name == "best_field" else "inferno",
            "vmin": runs[name].min(),
            "vmax": runs[name].max(),
        }
        for axes, across in zip(row, cuts, strict=True):
            image = _draw(
                axes,
                runs[name],
                across,
                "Geology" if name == "best_field" else "Temperature",
                **style,
            )
        figure.colorbar(image, ax=row, label="code or value" if name == "best_field" else "°C")
    return figure


def _geologies_figure(runs: xr.Dataset) -> Figure:
    which, fields = runs["parameters"].sel(parameter="geology").to_numpy(), runs["geologies"]
    order = dict.fromkeys(which[runs["rank"].to_numpy().argsort()].astype(int))
    figure, panels = small_multiples(min(len(order), _MOST_GEOLOGIES))
    for axes, k in zip(panels, order, strict=False):
        title = f"{k}: cost {float(runs['cost'][which == k].min()):.3g}"
        _draw(
            axes,
            fields[k],
            _cuts(fields[k])[0],
            title,
            cmap="cividis",
            vmin=fields.min(),
            vmax=fields.max(),
        )
    return figure


def _choice_figure(runs: xr.Dataset) -> Figure:
    figure, chosen = Figure((10, 3.8), layout="constrained"), runs["geology_realisation"].to_numpy()
    views = {"geology_map": "Multidimensional scaling", "geology_components": "Kernel PCA"}
    for axes, (name, title) in zip(figure.subplots(1, 2), views.items(), strict=True):
        points = runs[name].to_numpy()
        axes.scatter(*points.T, 8, runs["geology_image"], cmap="tab10", vmin=0, vmax=10, alpha=0.6)
        for k, point in enumerate(points[chosen]):
            axes.annotate(
                str(k), point, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "w"}
            )
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def reservoir_sections(runs: xr.Dataset) -> Iterator[Section]:
    if (
        "best_field" not in runs
        or not _cuts(runs["best_field"])
        or np.isnan(runs["best_field"]).all()
    ):
        return
    yield "The best run", "Through the middle of the grid.", _sections_figure(runs)
    if "geologies" in runs:
        yield (
            "Geologies, best first",
            "With the least cost that each reached.",
            _geologies_figure(runs),
        )
    if "geology_map" in runs:
        yield "How they were chosen", "Each training image has its colour.", _choice_figure(runs)
