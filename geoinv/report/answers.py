"""What an inversion's report leads with: a table of forecasts, and whether to trust the result.

A row of the table is a list of texts: the forecast's name, its time, the posterior median, the
posterior 5–95% range, the prior 5–95% range, the threshold, and the chances of ever lying above
and below that threshold. The last three are empty if the forecast has no threshold. A range that
lacks some members says so.

A "stage" is the prior or the posterior, and a "band" is the 5, 50 and 95% quantiles of a stage.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.assessment import is_indicator
from geoinv.analysis.failures import STAGES, Members, zone_chance
from geoinv.analysis.forecasts import (
    format_band,
    format_chance,
    format_range,
    format_survivors,
    series_statistics,
)
from geoinv.analysis.stored import forecast_names
from geoinv.core.grid import AXES
from geoinv.core.site import format_time, start_of

THRESHOLD_COLUMN = 5  # The index of the threshold in a row of the table.
_MAX_CURVES = 12  # The table lists at most this many curves of one forecast.
_SQUARE_METRES_PER_HECTARE = 1e4


def _table_row(name: str, time: str, stages: Mapping[str, Any], *threshold_cells: str) -> list[str]:
    """Return the row for a forecast at its last time.

    `stages` holds, under `prior` and `posterior`, lists over time of `low`, `median` and `high`.
    """
    _, median, _ = format_band(stages["posterior"], -1)
    posterior_range, prior_range = (
        format_range(stages[stage], -1) + format_survivors(stages[stage], -1)
        for stage in ("posterior", "prior")
    )
    return [name, time, median, posterior_range, prior_range, *threshold_cells, "", "", ""]


def _series_row(series: Mapping[str, Any], start: datetime | None) -> list[str]:
    """Return the row for one entry of `summary["forecasts"]`: a quantity at a place, over time."""
    thresholds = {threshold for threshold in series["threshold"] if threshold is not None}
    threshold_cells = []
    if all("chance_ever_above" in series[stage] for stage in STAGES):
        threshold_cells.append(f"{min(thresholds):.6g}" if len(thresholds) == 1 else "varies")
        for chance in ("chance_ever_above", "chance_ever_below"):
            before, after = (format_chance(series[stage], chance) for stage in STAGES)
            threshold_cells.append(f"{after} ({before})")
    name = f"{series['name']}: {series['quantity']}"
    if series["unit"]:
        name += f" ({series['unit']})"
    return _table_row(name, format_time(series["time"][-1], start), series, *threshold_cells)


def _cell_hectares(posterior: xr.Dataset) -> np.ndarray:
    """Return the area of each column of cells in hectares, `(y, x)`."""
    even_sizes = posterior.attrs.get("cell_size", (1, 1, 1))

    def cell_sizes(axis: str) -> np.ndarray:
        sizes = posterior.coords.get(f"d{axis}", even_sizes[AXES.index(axis)])
        return np.broadcast_to(sizes, posterior.sizes[axis])

    return np.outer(cell_sizes("y"), cell_sizes("x")) / _SQUARE_METRES_PER_HECTARE


def _zone_rows(posterior: xr.Dataset, name: str, title: str) -> Iterator[list[str]]:
    """Yield the area of a zone, such as a capture zone, and of the land that may lie in it.

    Areas are seen from above: a column of cells counts if any of its layers is in the zone.
    """
    hectares = _cell_hectares(posterior)
    stages = {}
    possible_areas = []
    for stage, prefix in STAGES.items():
        zones = Members.of(posterior, prefix, name)
        areas = (zones.values.max(1) * hectares).sum((1, 2))  # NaN for a member that failed.
        stages[stage] = series_statistics(replace(zones, values=areas[:, None]))
        chances = zone_chance(zones, in_plan=True)
        least, most = (f"{hectares[chance >= 0.05 - 1e-9].sum():.3g}" for chance in chances)
        possible_areas.append(least if least == most else f"{least} to {most}")
    yield _table_row(f"{title}: area (ha)", "", stages)
    prior_area, posterior_area = possible_areas
    label = "Land with a 5% chance or more of lying in it (ha)"
    yield [label, "", "", posterior_area, prior_area, "", "", ""]


def _curve_rows(
    posterior: xr.Dataset, name: str, title: str, start: datetime | None
) -> Iterator[list[str]]:
    """Yield a row for the last value of each curve of a forecast `(member, curve, time)`."""
    members = {stage: Members.of(posterior, prefix, name) for stage, prefix in STAGES.items()}
    forecast = posterior[name]
    labels, times = (forecast[dimension].to_numpy() for dimension in forecast.dims[1:])
    unit = " (m)" if name == "head_forecast" else ""
    for curve, label in enumerate(labels[:_MAX_CURVES]):
        stages = {stage: series_statistics(members[stage].at(curve)) for stage in STAGES}
        yield _table_row(f"{title}: {label}{unit}", format_time(times[-1], start), stages)


def forecast_table(posterior: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[list[str]]:
    """Yield the rows of the table of forecasts. Those with a threshold come first."""
    start = start_of(posterior)

    def lacks_threshold(series: Mapping[str, Any]) -> bool:
        return "chance_above" not in series["posterior"]

    for series in sorted(summary["forecasts"], key=lacks_threshold):
        yield _series_row(series, start)
    for name in forecast_names(posterior):
        forecast = posterior[name]
        title = name.replace("_", " ").capitalize()
        if forecast.dims[1:] == AXES and is_indicator(forecast):
            yield from _zone_rows(posterior, name, title)
        elif forecast.dims[2:] == (f"{name}_time",):
            yield from _curve_rows(posterior, name, title, start)


def overall_trust(
    verdict: Sequence[tuple[str, str]], summary: Mapping[str, Any]
) -> tuple[str, str]:
    """Return one grade, and the words that say how far the whole result can be trusted.

    `verdict` holds each finding's grade (`good`, `fair` or `poor`) and sentence. The worst grade
    decides, and a run that gave warnings is at best `fair`.
    """
    grades = {grade for grade, _ in verdict}
    if "poor" in grades:
        return (
            "poor",
            "This result should not be relied on as it stands. The findings in red say why.",
        )
    if "fair" in grades or summary["warnings"]:
        return "fair", "Use this result with care. The findings that are not green say why."
    if "held_out_coverage" in summary["scores"]:
        testing = "The ranges held the readings that were left out."
    else:
        testing = "No readings were left out, so the ranges have not been tested on this site."
    return (
        "good",
        f"This result is sound, if the model and its stated errors suit the site. {testing}",
    )
