"""The bands of forecast rows, and the chance that they pass their thresholds."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.scores import quantiles
from geoinv.core.site import when
from geoinv.data.observations import UNITS
from geoinv.roles.forecasts import CANDIDATES, RowForecast

_MOST_TOLD = 8
STAGES = {"prior": "prior_", "posterior": ""}


def members_of(posterior: xr.Dataset, prefix: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Those that ran, and their weights; one of NaN if none did."""
    values = posterior[prefix + name].to_numpy().astype(float)
    weights = np.ones(len(values)) if prefix else posterior["weight"].to_numpy()
    ran = ~np.isnan(values).reshape(len(values), -1).all(1) & (weights > 0)
    if not ran.any():
        return values[:1] * np.nan, np.ones(1)
    return values[ran], weights[ran] / weights[ran].sum()


def bands_of(posterior: xr.Dataset, name: str) -> list[np.ndarray]:
    """The 5, 50 and 95% quantiles of the prior, and of the posterior."""
    stages = (members_of(posterior, prefix, name) for prefix in STAGES.values())
    return [quantiles(values, [0.05, 0.5, 0.95], own).cpu().numpy() for values, own in stages]


def _plain(values: np.ndarray) -> Any:
    """JSON has no NaN."""
    return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]


def forecast_summary(
    posterior: xr.Dataset, forecasts: Mapping[str, RowForecast]
) -> Iterator[dict[str, Any]]:
    """For each series, lists that follow its times, and chances over all of them."""
    for name, forecast in (item for item in forecasts.items() if item[0] != CANDIDATES):
        places, bands = forecast.places, bands_of(posterior, name)
        members = {stage: members_of(posterior, own, name) for stage, own in STAGES.items()}
        for rows in places.series():
            limit, quantity = forecast.threshold[rows], places.quantity[rows[0]]
            entry = {
                "name": places.title(rows[0]),
                "quantity": quantity,
                "unit": UNITS.get(quantity, ""),
                "variable": name,
                "rows": rows.tolist(),
                "time": _plain(places.time[rows]),
                "threshold": _plain(limit),
            }
            if f"true_{name}" in posterior:
                entry["truth"] = _plain(posterior[f"true_{name}"].to_numpy()[rows].astype(float))
            for (stage, (values, weights)), band in zip(members.items(), bands, strict=True):
                own = dict(zip(("low", "median", "high"), _plain(band[:, rows]), strict=True))
                if not np.isnan(limit).all() and not np.isnan(values).all():
                    above, below = values[:, rows] > limit, values[:, rows] < limit
                    own["chance_above"] = _plain((weights @ above).clip(0, 1) + 0 * limit)
                    own["chance_ever_above"] = min(1.0, float(weights @ above.any(1)))
                    own["chance_ever_below"] = min(1.0, float(weights @ below.any(1)))
                entry[stage] = own
            yield entry


def figures(own: Mapping[str, Any], at: int) -> list[str]:
    """The low end, the median and the high end, with digits enough to tell the ends apart."""
    low, high = own["low"][at], own["high"][at]
    if low is None:
        return ["unknown"] * 3
    size = max(abs(low), abs(high))
    digits = int(np.clip(np.log10(size / (high - low)) + 3, 3, 8)) if high > low else 4
    return [f"{value:.{digits}g}" for value in (low, own["median"][at], high)]


def span(own: Mapping[str, Any], at: int) -> str:
    return " to ".join(dict.fromkeys(figures(own, at)[::2]))


def _sentence(entry: Mapping[str, Any], start: datetime | None) -> str:
    before, after, unit = entry["prior"], entry["posterior"], f" {entry['unit']}".rstrip()
    time = when(entry["time"][-1], start)
    text = (
        f"Forecast of the {entry['quantity']} at {entry['name']}{f', at {time}' * bool(time)}: "
        f"{span(after, -1)}{unit} with 90% probability (before the data: {span(before, -1)})."
    )
    if "chance_above" not in after or "chance_above" not in before:
        return text
    limits = [limit for limit in entry["threshold"] if limit is not None]
    limit = f"{limits[0]:.6g}{unit}" if len(set(limits)) == 1 else "its threshold"
    above, below = (
        f"{after[key]:.0%} (before: {before[key]:.0%})"
        for key in ("chance_ever_above", "chance_ever_below")
    )
    at = next(
        t for t, own in zip(entry["time"], entry["threshold"], strict=True) if own is not None
    )
    times = (
        f" at one or more of {len(limits)} times" if len(limits) > 1 else f" at {when(at, start)}"
    )
    times *= len(entry["time"]) > 1
    return (
        f"{text} The chance that it lies above {limit}{times} is {above}, and that it "
        f"{'ever lies' if len(limits) > 1 else 'lies'} below is {below}."
    )


def forecast_verdict(
    entries: Sequence[Mapping[str, Any]], start: datetime | None = None
) -> list[tuple[str, str]]:
    """A sentence for each series, at its last time; those with a threshold come first."""
    ordered = sorted(entries, key=lambda entry: "chance_above" not in entry["posterior"])
    sentences = [_sentence(entry, start) for entry in ordered[:_MOST_TOLD]]
    if more := len(ordered[_MOST_TOLD:]):
        sentences.append(f"The report and summary.json have {more} more forecast(s).")
    return [("quiet", sentence) for sentence in sentences]
