"""Summarise forecasts: their 90% bands, and the chances that they pass their thresholds.

The forecasts here are tables like the observations: each row is a quantity at a place and a time,
perhaps with a threshold. The rows of one quantity at one place form a series. The `posterior`
dataset holds each member's value of every row, both before the inversion and after it.

A chance counts every member, as `failures` describes. A band rests on those that gave a value.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.failures import STAGES, Members, format_share
from geoinv.analysis.scores import quantiles
from geoinv.core.site import format_time
from geoinv.data.observations import UNITS
from geoinv.roles.forecasts import CANDIDATES, RowForecast

_MOST_SENTENCES = 8


def band_of(members: Members) -> np.ndarray:
    """Return the 5, 50 and 95% quantiles `(3, ...)` of each value, among the members that gave it.

    They are NaN where none did.
    """
    values = members.values.reshape(len(members.values), -1)
    has_value = np.isfinite(values) & (members.weights > 0)[:, None]
    band = np.full((3, values.shape[1]), np.nan)
    # Most values are given by the same members, and are taken together.
    columns_by_members = defaultdict(list)
    for column, gave in enumerate(has_value.T):
        columns_by_members[gave.tobytes()].append(column)
    for columns in columns_by_members.values():
        gave = has_value[:, columns[0]]
        if gave.any():
            given, weights = values[np.ix_(gave, columns)], members.weights[gave]
            found = quantiles(given, [0.05, 0.5, 0.95], weights / weights.sum())
            band[:, columns] = found.cpu().numpy()
    return band.reshape(3, *members.values.shape[1:])


def bands_of(posterior: xr.Dataset, name: str) -> list[np.ndarray]:
    """Return a variable's 5, 50 and 95% quantiles `(3, ...)` in the prior and in the posterior."""
    return [band_of(Members.of(posterior, prefix, name)) for prefix in STAGES.values()]


def _json_list(values: np.ndarray) -> Any:
    """Return the array as a list with None in place of NaN, which JSON lacks."""
    return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]


def _threshold_chances(series: Members, threshold: np.ndarray) -> dict[str, Any]:
    """Return the chances that a series `(member, time)` passes its `threshold` `(time,)`.

    Each is given as its range, the least and the most that it can be, and as the middle of that.
    """
    above: Any = series.values > threshold
    below: Any = series.values < threshold
    unknown = np.isnan(series.values) & ~np.isnan(threshold)
    nan_without_threshold = 0 * threshold
    ranges = {
        "chance_above": series.chance(above, unknown) + nan_without_threshold,
        "chance_ever_above": series.chance(above.any(1), unknown.any(1)),
        "chance_ever_below": series.chance(below.any(1), unknown.any(1)),
    }
    chances = {key: _json_list(ends.mean(0)) for key, ends in ranges.items()}
    return chances | {f"{key}_range": _json_list(ends.T) for key, ends in ranges.items()}


def series_statistics(series: Members) -> dict[str, Any]:
    """Return the band of a series `(member, time)`, and the shares that it lacks, as lists."""
    low, median, high = _json_list(band_of(series))
    return {
        "low": low,
        "median": median,
        "high": high,
        "share_dry": series.share(np.isinf(series.values)).tolist(),
        "share_failed": (series.share(np.isnan(series.values)) + series.lost).clip(0, 1).tolist(),
        "failed_because": series.cause or None,
    }


def forecast_summary(
    posterior: xr.Dataset, forecasts: Mapping[str, RowForecast]
) -> Iterator[dict[str, Any]]:
    """Yield an entry of `summary.json` for each series that is forecast.

    Under `prior` and under `posterior`, an entry has its `series_statistics`. With a threshold, it
    also has the list `chance_above`, and the chances of ever lying above it and ever below it.
    """
    for name, forecast in forecasts.items():
        if name == CANDIDATES:  # These are readings that could be taken, and no forecasts.
            continue
        places = forecast.places
        members = {stage: Members.of(posterior, prefix, name) for stage, prefix in STAGES.items()}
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
            for stage in STAGES:
                series = members[stage].at(rows)
                statistics = series_statistics(series)
                if not np.isnan(threshold).all():
                    statistics |= _threshold_chances(series, threshold)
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


def format_survivors(band: Mapping[str, Any], at: int) -> str:
    """Return words to follow a band that lacks some members at one time; otherwise nothing."""
    # The summaries of earlier releases have neither share.
    dry, failed = (band[key][at] if key in band else 0 for key in ("share_dry", "share_failed"))
    shares = {"dry": dry, "failed": failed}
    missing = " and ".join(f"{format_share(share)} {key}" for key, share in shares.items() if share)
    if not missing:
        return ""
    if band["low"][at] is None:
        return f", with {missing}"
    return f", among the survivors alone, with {missing}"


def format_chance(statistics: Mapping[str, Any], key: str) -> str:
    """Format one of a stage's chances, as a range if the members that failed leave it open."""
    least, most = (f"{end:.0%}" for end in statistics.get(f"{key}_range", [statistics[key]] * 2))
    return least if least == most else f"{least} to {most}"


def _threshold_sentence(entry: Mapping[str, Any], unit: str, start: datetime | None) -> str:
    """Say how likely a series is to lie above its threshold, and how likely below it."""
    thresholds = [threshold for threshold in entry["threshold"] if threshold is not None]
    limit = f"{thresholds[0]:.6g}{unit}" if len(set(thresholds)) == 1 else "its threshold"
    above, below = (
        f"{format_chance(entry['posterior'], key)} (before: {format_chance(entry['prior'], key)})"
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
    has_band = posterior["low"][-1] is not None
    band = f"{format_range(posterior, -1)}{unit} with 90% probability" if has_band else "no value"
    text = (
        f"Forecast of the {entry['quantity']} at {entry['name']}{at_time}: "
        f"{band}{format_survivors(posterior, -1)} "
        f"(before the data: {format_range(prior, -1)}{format_survivors(prior, -1)})."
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
