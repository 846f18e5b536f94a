"""Summarise forecasts: their 90% bands, and the chances that they pass their thresholds.

The forecasts here are tables like the observations: each row is a quantity at a place and a time,
perhaps with a threshold. The rows of one quantity at one place form a series. The `posterior`
dataset holds each member's value of every row, both before the inversion and after it.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.scores import quantiles
from geoinv.core.site import format_time
from geoinv.data.observations import UNITS
from geoinv.roles.forecasts import CANDIDATES, RowForecast

_MOST_SENTENCES = 8
STAGES = {"prior": "prior_", "posterior": ""}  # The prefix of each ensemble's variables.


def members_of(posterior: xr.Dataset, prefix: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a variable's values in the members that ran, and their weights, which sum to 1.

    `prefix` is one of those in `STAGES`. If no member ran, there is a single one that is all NaN.
    """
    values = posterior[prefix + name].to_numpy().astype(float)
    weights = np.ones(len(values)) if prefix else posterior["weight"].to_numpy()
    ran = ~np.isnan(values).reshape(len(values), -1).all(1) & (weights > 0)
    if not ran.any():
        return values[:1] * np.nan, np.ones(1)
    return values[ran], weights[ran] / weights[ran].sum()


def bands_of(posterior: xr.Dataset, name: str) -> list[np.ndarray]:
    """Return a variable's 5, 50 and 95% quantiles `(3, ...)` in the prior and in the posterior."""
    bands = []
    for prefix in STAGES.values():
        values, weights = members_of(posterior, prefix, name)
        bands.append(quantiles(values, [0.05, 0.5, 0.95], weights).cpu().numpy())
    return bands


def _json_list(values: np.ndarray) -> Any:
    """Return the array as a list with None in place of NaN, which JSON lacks."""
    return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]


def _threshold_chances(
    values: np.ndarray, weights: np.ndarray, threshold: np.ndarray
) -> dict[str, Any]:
    """Return the chances that a series `(member, time)` passes its `threshold` `(time,)`."""
    above = values > threshold
    below = values < threshold
    nan_without_threshold = 0 * threshold
    return {
        "chance_above": _json_list((weights @ above).clip(0, 1) + nan_without_threshold),
        "chance_ever_above": min(1.0, float(weights @ above.any(1))),
        "chance_ever_below": min(1.0, float(weights @ below.any(1))),
    }


def forecast_summary(
    posterior: xr.Dataset, forecasts: Mapping[str, RowForecast]
) -> Iterator[dict[str, Any]]:
    """Yield an entry of `summary.json` for each series that is forecast.

    Under `prior` and under `posterior`, an entry has the band as the lists `low`, `median` and
    `high`, with a value for each time. With a threshold, it also has the list `chance_above`, and
    the chances of ever lying above it and ever below it.
    """
    for name, forecast in forecasts.items():
        if name == CANDIDATES:  # These are readings that could be taken, and no forecasts.
            continue
        places = forecast.places
        bands = dict(zip(STAGES, bands_of(posterior, name), strict=True))
        members = {stage: members_of(posterior, prefix, name) for stage, prefix in STAGES.items()}
        for rows in places.series():
            threshold = forecast.threshold[rows]
            quantity = places.quantity[rows[0]]
            entry = {
                "name": places.title(rows[0]),
                "quantity": quantity,
                "unit": UNITS.get(quantity, ""),
                "variable": name,
                "rows": rows.tolist(),
                "time": _json_list(places.time[rows]),
                "threshold": _json_list(threshold),
            }
            if f"true_{name}" in posterior:
                truth = posterior[f"true_{name}"].to_numpy()[rows].astype(float)
                entry["truth"] = _json_list(truth)
            for stage, (values, weights) in members.items():
                low, median, high = _json_list(bands[stage][:, rows])
                statistics = {"low": low, "median": median, "high": high}
                if not np.isnan(threshold).all() and not np.isnan(values).all():
                    statistics |= _threshold_chances(values[:, rows], weights, threshold)
                entry[stage] = statistics
            yield entry


def format_band(band: Mapping[str, Any], at: int) -> list[str]:
    """Format a band's low end, median and high end, with enough digits to tell the ends apart.

    `band` is the `prior` or the `posterior` of a summary's entry, and `at` the index of a time.
    """
    low, high = band["low"][at], band["high"][at]
    if low is None:
        return ["unknown"] * 3
    magnitude = max(abs(low), abs(high))
    digits = int(np.clip(np.log10(magnitude / (high - low)) + 3, 3, 8)) if high > low else 4
    return [f"{value:.{digits}g}" for value in (low, band["median"][at], high)]


def format_range(band: Mapping[str, Any], at: int) -> str:
    """Format a band at one time as "low to high", or as one figure if its ends read the same."""
    low, _, high = format_band(band, at)
    return low if low == high else f"{low} to {high}"


def _threshold_sentence(entry: Mapping[str, Any], unit: str, start: datetime | None) -> str:
    """Say how likely a series is to lie above its threshold, and how likely below it."""
    thresholds = [threshold for threshold in entry["threshold"] if threshold is not None]
    limit = f"{thresholds[0]:.6g}{unit}" if len(set(thresholds)) == 1 else "its threshold"
    above, below = (
        f"{entry['posterior'][key]:.0%} (before: {entry['prior'][key]:.0%})"
        for key in ("chance_ever_above", "chance_ever_below")
    )
    if len(thresholds) > 1:
        times = f" at one or more of {len(thresholds)} times"
    elif len(entry["time"]) > 1:
        time = entry["time"][entry["threshold"].index(thresholds[0])]
        times = f" at {format_time(time, start)}"
    else:
        times = ""
    verb = "ever lies" if len(thresholds) > 1 else "lies"
    return (
        f"The chance that it lies above {limit}{times} is {above}, and that it "
        f"{verb} below is {below}."
    )


def _describe_series(entry: Mapping[str, Any], start: datetime | None) -> str:
    """Give a series' band at its last time in words, and its chances if it has a threshold."""
    prior, posterior = entry["prior"], entry["posterior"]
    unit = f" {entry['unit']}".rstrip()
    last_time = format_time(entry["time"][-1], start)
    at_time = f", at {last_time}" if last_time else ""
    text = (
        f"Forecast of the {entry['quantity']} at {entry['name']}{at_time}: "
        f"{format_range(posterior, -1)}{unit} with 90% probability "
        f"(before the data: {format_range(prior, -1)})."
    )
    if "chance_above" in posterior and "chance_above" in prior:
        return f"{text} {_threshold_sentence(entry, unit, start)}"
    return text


def forecast_verdict(
    entries: Sequence[Mapping[str, Any]], start: datetime | None = None
) -> list[tuple[str, str]]:
    """Describe the entries of `forecast_summary` in words, those with a threshold first.

    `start` is the date of time 0. Each sentence has the neutral grade `quiet`.
    """
    ordered = sorted(entries, key=lambda entry: "chance_above" not in entry["posterior"])
    sentences = [_describe_series(entry, start) for entry in ordered[:_MOST_SENTENCES]]
    left_out = len(ordered) - len(sentences)
    if left_out:
        sentences.append(f"The report and summary.json have {left_out} more forecast(s).")
    return [("quiet", sentence) for sentence in sentences]
