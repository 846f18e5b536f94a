"""How much one more reading would narrow a forecast, from the stored ensemble.

A reading `d` with an error `s` takes `cov(f, d)² / (var d + s²)` from the variance of a forecast
`f`. That is exact if the two are jointly Gaussian, and otherwise what the best line would take.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geoinv.analysis.assessment import is_indicator
from geoinv.analysis.stored import forecast_names, rows_of
from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import AXES
from geoinv.core.site import facies_names, start_of, when
from geoinv.roles.forecasts import CANDIDATES
from geoinv.roles.parameters import parameter_fields

_SHUFFLES, _FEWEST_MEMBERS, _MOST_PLACES = 200, 10, 20_000


class CandidateReadings(NamedTuple):
    """Of one kind, at many places. `values` is `(member, place)`, and `std` their errors."""

    kind: str
    names: list[str]
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    std: np.ndarray | float


def _main_pattern(values: np.ndarray) -> np.ndarray:
    """Each member's first principal component; NaN if it failed."""
    values = values.reshape(len(values), -1)
    ran = ~np.isnan(values).all(1)
    values = np.nan_to_num(values[ran]).astype(float)
    values = values[:, values.std(0) > 0] if ran.any() else values
    found = np.where(ran, 0.0, np.nan)
    if values.size:
        sizes, patterns = np.linalg.eigh((values := values - values.mean(0)) @ values.T)
        found[ran] = patterns[:, -1] * sizes[-1] ** 0.5
    return found


def forecast_numbers(posterior: xr.Dataset) -> dict[str, tuple[str, np.ndarray]]:
    """By name, what a forecast is in words, and its value in each member.

    A series counts at its last time, and a curve at its widest. Those with a threshold come first.
    A zone counts by the way in which it differs most, since pumping all but fixes its area.
    """
    found, start = {}, start_of(posterior)
    for name in forecast_names(posterior):
        own, words = posterior[name], name.replace("_", " ")
        if f"{name}_quantity" in posterior.coords:
            places, limits = rows_of(posterior, name), posterior[f"{name}_threshold"].to_numpy()
            for rows in sorted(places.series(), key=lambda rows: np.isnan(limits[rows]).all()):
                title, time = places.title(last := rows[-1]), places.time[last]
                text = f"the {places.quantity[last]} at {title}"
                text += "" if np.isnan(time) else f", at {when(time, start)}"
                key = f"{title}, {places.quantity[last]}" if title in found else title
                found[key] = text, own.to_numpy()[:, last]
        elif own.dims[1:] == AXES and is_indicator(own):
            found[name] = f"the shape of the {words}", _main_pattern(own.to_numpy())
        elif own.dims[2:] == (f"{name}_time",):
            for k, label in enumerate(own[own.dims[1]].to_numpy()):
                widest = own[:, k].std("member").fillna(0).argmax(...)
                time = when(float(own[own.dims[2]][widest]), start)
                found[f"{name} {label}"] = (
                    f"the {words} at {label}, at {time}",
                    own[:, k][widest].to_numpy(),
                )
    return found


def _of_candidates(posterior: xr.Dataset) -> CandidateReadings:
    """A candidate with several rows is read as their strongest pattern. Its error is the usual
    one of such observations."""
    places, values = rows_of(posterior, CANDIDATES), posterior[CANDIDATES].to_numpy()
    series, columns, errors = places.series(), [], []
    for rows in series:
        columns.append(_main_pattern(values[:, rows]) if len(rows) > 1 else values[:, rows[0]])
        like = posterior["observation_quantity"] == places.quantity[rows[0]]
        errors.append(float(posterior["std"][like].median()) if like.any() else 0.0)
    first = [rows[0] for rows in series]
    kind = f"a reading of {' or '.join(dict.fromkeys(places.quantity))}"
    names = [places.name[row] for row in first]
    return CandidateReadings(
        kind, names, places.x[first], places.y[first], np.column_stack(columns), np.array(errors)
    )


def _in_the_model(posterior: xr.Dataset, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """An unknown's own grid may reach beyond a MODFLOW model's active cells."""
    from scipy.spatial import KDTree

    if "outline_x" not in posterior or "marks_off_grid" in posterior.attrs:
        return np.ones(len(x), bool)
    corners = np.stack([posterior["outline_x"], posterior["outline_y"]], axis=-1)
    centres = corners.mean(1)
    gaps, nearest = KDTree(centres).query(np.column_stack([x, y]))
    return gaps <= np.linalg.norm(corners - centres[:, None], axis=2).max(1)[nearest]


def _of_cells(posterior: xr.Dataset) -> Iterator[CandidateReadings]:
    """Error-free means down each column of cells."""

    def columns(kind: str, own: xr.DataArray) -> CandidateReadings:
        every = 1 + int((own[0, 0].size / _MOST_PLACES) ** 0.5)
        means = own[:, :, ::every, ::every].mean([own.dims[1]])
        y, x = (
            each.ravel() for each in np.meshgrid(*(means[a] for a in means.dims[1:]), indexing="ij")
        )
        values = means.to_numpy().reshape(len(means), -1).astype(float)
        known = ~np.isnan(values).any(0) & _in_the_model(posterior, x, y)
        return CandidateReadings(
            kind, [""] * known.sum(), x[known], y[known], values[:, known], 0.0
        )

    field = posterior["field"]
    if field.dims[1:] == AXES and posterior.attrs.get("geology") != "none":
        names = facies_names(posterior)
        for code, name in [*names.items()][len(names) == 2 :]:
            yield columns(f"a borehole's share of {name}", (field == code).where(field.notnull()))
        if not names:
            yield columns("a borehole's mean value of the field", field)
    for name in (name for name in parameter_fields(posterior) if posterior[name].ndim == 4):
        yield columns(
            f"a measurement of {name.removesuffix('_factor').replace('_', ' ')}",
            xr.apply_ufunc(np.log, posterior[name]),
        )


def narrowing(
    forecasts: np.ndarray, readings: np.ndarray, std: np.ndarray | float, weights: np.ndarray
) -> np.ndarray:
    """The share by which each standard deviation would fall, `(forecast, place)`.

    `forecasts` is `(member, forecast)`. What a small ensemble explains by chance is taken off.
    """
    count = 1 / np.square(weights).sum()
    ours, theirs = (
        np.sqrt(weights)[:, None] * (own - weights @ own) for own in (forecasts, readings)
    )
    variances = np.square(theirs).sum(0)
    explained = np.square(ours.T @ theirs) / np.outer(np.square(ours).sum(0), variances).clip(
        1e-300
    )
    explained = (1 - (1 - explained) * (count - 1) / (count - 2)).clip(0, 1)
    return 1 - np.sqrt(1 - explained * variances / (variances + np.square(std)).clip(1e-300))


def data_worth(posterior: xr.Dataset, forecast: str | None = None) -> pd.DataFrame:
    """See `Posterior.data_worth`."""
    if not (numbers := forecast_numbers(posterior)):
        raise InputError("This result has no forecast to narrow. Give the case some forecasts.")
    words, values = numbers[one_of("forecast", forecast or next(iter(numbers)), numbers)]
    kinds = [_of_candidates(posterior)] if CANDIDATES in posterior else [*_of_cells(posterior)]
    if not (kinds := [own for own in kinds if len(own.x)]):
        raise InputError("This result has no places to choose from. Give the case candidates.")
    kept = np.isfinite(values) & (posterior["weight"].to_numpy() > 0)
    if CANDIDATES in posterior:
        kept &= posterior[CANDIDATES].notnull().to_numpy().all(1)
    weights = posterior["weight"].to_numpy()[kept]
    if not kept.any() or weights.sum() ** 2 < _FEWEST_MEMBERS * (1 - 1e-9) * weights @ weights:
        raise InputError(
            f"The worth of a reading needs {_FEWEST_MEMBERS} effective members or more."
        )
    rng, values = np.random.default_rng(0), values[kept].astype(float)
    shuffled = np.column_stack([values, *(rng.permutation(values) for _ in range(_SHUFFLES))])
    found = [
        narrowing(shuffled, own.values[kept], own.std, weights / weights.sum()) for own in kinds
    ]
    chance = float(np.quantile(np.max([own[1:].max(1) for own in found], axis=0), 0.95))
    best = int(np.argmax([own[0].max() for own in found]))
    columns = {
        "name": kinds[best].names,
        "x": kinds[best].x,
        "y": kinds[best].y,
        "narrowing": found[best][0],
    }
    table = pd.DataFrame(columns).assign(beyond_chance=found[best][0] > chance)
    table = table.sort_values("narrowing", ascending=False, kind="stable", ignore_index=True)
    table.attrs = {"forecast": words, "reading": kinds[best].kind, "chance": chance}
    return table
