"""The figure and the words that say where to measure next (data worth).

Both are made from a `table` of places, best first. Its columns are `name`, `x` and `y` in m, the
`narrowing` (the share by which one reading there would cut a forecast's standard deviation), and
whether that is `beyond_chance`. Its `attrs` describe the `forecast` and the `reading` in words, and
give the narrowing that an ensemble of this size could show by `chance` alone.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from geoinv.core.site import marks_of
from geoinv.report.marks import add_map_legend, draw_marks, label_map_axes

_MAX_NAMED_PLACES = 10
_MAX_UNNAMED_PLACES = 5
_MIN_SEPARATION = 1 / 8  # Between unnamed places, as a share of the site's extent.


def _best_places(table: pd.DataFrame) -> pd.DataFrame:
    """Return the best few rows of the table.

    Places without names are cells of the grid. They are kept apart, since neighbours would say
    the same.
    """
    if table["name"].any():
        return table[:_MAX_NAMED_PLACES]
    places = table[["x", "y"]].to_numpy()
    min_distance = _MIN_SEPARATION * np.ptp(places, axis=0).max()
    is_eligible = np.ones(len(table), bool)
    best_rows: list[int] = []
    while is_eligible.any() and len(best_rows) < _MAX_UNNAMED_PLACES:
        row = int(is_eligible.argmax())  # The first that is left, and so the best.
        best_rows.append(row)
        distances = np.hypot(*(places - places[row]).T)
        is_eligible &= distances > min_distance
    return table.iloc[best_rows]


def _draw_narrowing(axes: Any, table: pd.DataFrame) -> Any:
    """Map the narrowing in %, as cells if the places fill a grid, and return the image."""
    located = table.dropna(subset=["x", "y"])
    style = {
        "cmap": "YlOrBr",
        "vmin": 0,
        "vmax": 100 * max(table["narrowing"].max(), table.attrs["chance"], 0.01),
    }
    x_count, y_count = located["x"].nunique(), located["y"].nunique()
    fills_a_grid = min(x_count, y_count) > 5 and x_count * y_count < 2.5 * len(located)
    if fills_a_grid:
        cells = 100 * located.pivot_table("narrowing", "y", "x")
        return axes.pcolormesh(cells.columns, cells.index, cells, shading="nearest", **style)
    return axes.scatter(
        located["x"],
        located["y"],
        s=float(np.clip(2.5e4 / max(len(located), 1), 4, 110)),
        c=100 * located["narrowing"],
        marker="s",
        edgecolors="0.7",
        linewidths=0.3,
        **style,
    )


def _draw_ranking(axes: Any, best: pd.DataFrame, chance: float) -> None:
    """Draw a bar for each of the best places, grey if chance could explain its narrowing."""
    labels = []
    for rank, (name, x, y, *_) in enumerate(best.itertuples(index=False), start=1):
        place = name[:24] or f"x = {x:,.7g}, y = {y:,.7g}"
        labels.append(f"{rank}. {place}")
    positions = -np.arange(len(best))
    colours = np.where(best["beyond_chance"], "#b45309", "#d4d4d8")
    axes.barh(positions, 100 * best["narrowing"], 0.6, color=colours)
    axes.axvline(100 * chance, color="0.3", ls="--", lw=1, label="what chance could give")
    axes.set_yticks(positions, labels, parse_math=False)
    axes.set_xlabel("narrowing of the forecast's range (%)")


def worth_figure(posterior: xr.Dataset, table: pd.DataFrame) -> Figure:
    """Draw a map of the narrowing with the best places numbered, and their bars beside it."""
    figure = Figure((11, 4.8), layout="constrained")
    plan, bars = figure.subplots(1, 2, width_ratios=(1.25, 1))
    image = _draw_narrowing(plan, table)
    # With `marks_off_grid`, the landmarks are in other coordinates than the map.
    if "marks_off_grid" not in posterior.attrs:
        coordinates = np.stack([posterior["observation_x"], posterior["observation_y"]])
        draw_marks(plan, {**marks_of(posterior), "observations": np.unique(coordinates, axis=1)})
    plan.set_aspect("equal")
    label_map_axes(plan)
    figure.colorbar(image, ax=plan, label="narrowing (%)", shrink=0.85)

    best = _best_places(table)
    circle = {"boxstyle": "circle,pad=0.15", "fc": "w", "ec": "k", "lw": 0.7}
    for rank, (x, y) in enumerate(zip(best["x"], best["y"], strict=True), start=1):
        if not np.isnan(x):
            plan.text(x, y, str(rank), ha="center", va="center", fontsize=8, bbox=circle, zorder=5)
    _draw_ranking(bars, best, table.attrs["chance"])
    return add_map_legend(figure)


def worth_in_words(table: pd.DataFrame) -> str:
    """Return sentences that name the best place, or say that no place stands out from chance."""
    best = table.iloc[0]
    forecast = table.attrs["forecast"]
    reading = table.attrs["reading"]
    chance = table.attrs["chance"]
    if not best["beyond_chance"]:
        return (
            f"No single place stands out for narrowing {forecast}, by {reading}. "
            f"The best gives {best['narrowing']:.0%}, but this ensemble could show "
            f"{chance:.0%} by chance alone."
        )
    place = best["name"] or f"x = {best['x']:,.7g}, y = {best['y']:,.7g}"
    return (
        f"At {place}, {reading} would narrow the range of {forecast} by about "
        f"{best['narrowing']:.0%}. Each place is judged alone. Anything under "
        f"{chance:.0%} could be the chance of this ensemble."
    )
