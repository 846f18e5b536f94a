"""Estimate how much one more reading would narrow a forecast, from the stored ensemble.

A reading `d` with an error `s` takes `cov(f, d)² / (var d + s²)` from the variance of a forecast
`f`. That is exact if the two are jointly Gaussian, and otherwise it is what a linear regression
would take. The covariances come from the posterior's members, so no model is run.

The readings on offer are the case's `candidates`, which each member has predicted. Without any,
they are a borehole or a measurement of a property in each column of cells.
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
from geoinv.core.site import facies_names, format_time, start_of
from geoinv.roles.forecasts import CANDIDATES
from geoinv.roles.parameters import parameter_fields

_SHUFFLES = 200  # Permutations of the members, which show how much narrowing is mere chance.
_FEWEST_EFFECTIVE_MEMBERS = 10
_MOST_PLACES = 20_000  # A grid with more columns of cells is thinned.


class CandidateReadings(NamedTuple):
    """Readings of one kind that could be taken, at many places.

    Attributes:
        kind: the reading in words, such as "a borehole's share of sand".
        names, x, y: one for each place. A column of cells has an empty name.
        values: what each member predicts for the readings, `(member, place)`.
        std: the readings' errors.
    """

    kind: str
    names: list[str]
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    std: np.ndarray | float


def _first_principal_component(values: np.ndarray) -> np.ndarray:
    """Reduce `(member, ...)` to each member's first principal component; NaN if it failed."""
    values = values.reshape(len(values), -1)
    ran = ~np.isnan(values).all(1)
    values = np.nan_to_num(values[ran]).astype(float)
    if ran.any():
        values = values[:, values.std(0) > 0]
    component = np.where(ran, 0.0, np.nan)
    if values.size:
        centred = values - values.mean(0)
        eigenvalues, eigenvectors = np.linalg.eigh(centred @ centred.T)
        component[ran] = eigenvectors[:, -1] * eigenvalues[-1] ** 0.5
    return component


def forecast_numbers(posterior: xr.Dataset) -> dict[str, tuple[str, np.ndarray]]:
    """Reduce each forecast to one number for each member.

    A series of readings counts at its last time, and those with a threshold come first. A curve in
    time counts where the members differ most. A zone counts by the first principal component of
    its map, since pumping all but fixes its area.

    Returns, by the forecast's name, its description in words and its values `(member,)`.
    """
    numbers = {}
    start = start_of(posterior)
    for name in forecast_names(posterior):
        forecast = posterior[name]
        name_in_words = name.replace("_", " ")
        if f"{name}_quantity" in posterior.coords:
            places = rows_of(posterior, name)
            thresholds = posterior[f"{name}_threshold"].to_numpy()
            for rows in sorted(places.series(), key=lambda rows: np.isnan(thresholds[rows]).all()):
                last = rows[-1]
                title = places.title(last)
                description = f"the {places.quantity[last]} at {title}"
                if not np.isnan(places.time[last]):
                    description += f", at {format_time(places.time[last], start)}"
                key = f"{title}, {places.quantity[last]}" if title in numbers else title
                numbers[key] = description, forecast.to_numpy()[:, last]
        elif forecast.dims[1:] == AXES and is_indicator(forecast):
            description = f"the shape of the {name_in_words}"
            numbers[name] = description, _first_principal_component(forecast.to_numpy())
        elif forecast.dims[2:] == (f"{name}_time",):
            _, place_dimension, time_dimension = forecast.dims
            for place, label in enumerate(forecast[place_dimension].to_numpy()):
                curves = forecast[:, place]
                widest = curves.std("member").fillna(0).argmax(...)
                time = format_time(float(forecast[time_dimension][widest]), start)
                description = f"the {name_in_words} at {label}, at {time}"
                numbers[f"{name} {label}"] = description, curves[widest].to_numpy()
    return numbers


def _listed_candidates(posterior: xr.Dataset) -> CandidateReadings:
    """Return the candidates that the case lists.

    A candidate with several rows is read as their first principal component. Its error is the
    median error of the observations of the same quantity, or 0 if there are none.
    """
    places = rows_of(posterior, CANDIDATES)
    predicted = posterior[CANDIDATES].to_numpy()
    series = places.series()
    columns, errors = [], []
    for rows in series:
        if len(rows) > 1:
            columns.append(_first_principal_component(predicted[:, rows]))
        else:
            columns.append(predicted[:, rows[0]])
        alike = posterior["observation_quantity"] == places.quantity[rows[0]]
        errors.append(float(posterior["std"][alike].median()) if alike.any() else 0.0)
    first_rows = [rows[0] for rows in series]
    return CandidateReadings(
        kind=f"a reading of {' or '.join(dict.fromkeys(places.quantity))}",
        names=[places.name[row] for row in first_rows],
        x=places.x[first_rows],
        y=places.y[first_rows],
        values=np.column_stack(columns),
        std=np.array(errors),
    )


def _inside_model(posterior: xr.Dataset, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return whether each point lies within reach of one of the model's cells.

    The grid of an unknown field may extend beyond a MODFLOW model's active cells.
    """
    from scipy.spatial import KDTree

    if "outline_x" not in posterior or "marks_off_grid" in posterior.attrs:
        return np.ones(len(x), bool)
    corners = np.stack([posterior["outline_x"], posterior["outline_y"]], axis=-1)
    centres = corners.mean(1)
    cell_radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
    distances, nearest_cell = KDTree(centres).query(np.column_stack([x, y]))
    return distances <= cell_radii[nearest_cell]


def _column_means(posterior: xr.Dataset, kind: str, fields: xr.DataArray) -> CandidateReadings:
    """Return error-free readings of the mean of `(member, z, y, x)` down each column of cells."""
    stride = 1 + int((fields[0, 0].size / _MOST_PLACES) ** 0.5)
    means = fields[:, :, ::stride, ::stride].mean([fields.dims[1]])
    coordinates = [means[dimension] for dimension in means.dims[1:]]
    y, x = (mesh.ravel() for mesh in np.meshgrid(*coordinates, indexing="ij"))
    values = means.to_numpy().reshape(len(means), -1).astype(float)
    usable = ~np.isnan(values).any(0) & _inside_model(posterior, x, y)
    return CandidateReadings(
        kind, names=[""] * usable.sum(), x=x[usable], y=y[usable], values=values[:, usable], std=0.0
    )


def _grid_candidates(posterior: xr.Dataset) -> Iterator[CandidateReadings]:
    """Yield each kind of reading that could be taken in any column of cells."""
    field = posterior["field"]
    if field.dims[1:] == AXES and posterior.attrs.get("geology") != "none":
        facies = list(facies_names(posterior).items())
        if len(facies) == 2:
            facies = facies[1:]  # One facies' share gives the other's.
        for code, name in facies:
            indicator = (field == code).where(field.notnull())
            yield _column_means(posterior, f"a borehole's share of {name}", indicator)
        if not facies:
            yield _column_means(posterior, "a borehole's mean value of the field", field)
    for name in parameter_fields(posterior):
        if posterior[name].ndim == 4:
            kind = f"a measurement of {name.removesuffix('_factor').replace('_', ' ')}"
            yield _column_means(posterior, kind, xr.apply_ufunc(np.log, posterior[name]))


def narrowing(
    forecasts: np.ndarray, readings: np.ndarray, std: np.ndarray | float, weights: np.ndarray
) -> np.ndarray:
    """Return the share by which each reading would lower each forecast's standard deviation.

    What a small ensemble explains by chance is taken off, as in an adjusted R².

    Args:
        forecasts: `(member, forecast)`.
        readings: `(member, place)`, with the errors `std`.
        weights: `(member,)`, which sum to 1.

    Returns an array `(forecast, place)`.
    """

    def anomalies(values: np.ndarray) -> np.ndarray:
        return np.sqrt(weights)[:, None] * (values - weights @ values)

    effective_members = 1 / np.square(weights).sum()
    forecast_anomalies = anomalies(forecasts)
    reading_anomalies = anomalies(readings)
    forecast_variances = np.square(forecast_anomalies).sum(0)
    reading_variances = np.square(reading_anomalies).sum(0)
    covariances = forecast_anomalies.T @ reading_anomalies
    variance_products = np.outer(forecast_variances, reading_variances).clip(1e-300)
    r_squared = np.square(covariances) / variance_products
    adjusted = (1 - (1 - r_squared) * (effective_members - 1) / (effective_members - 2)).clip(0, 1)
    noisy_variances = (reading_variances + np.square(std)).clip(1e-300)
    return 1 - np.sqrt(1 - adjusted * reading_variances / noisy_variances)


def _usable_members(posterior: xr.Dataset, forecast_values: np.ndarray) -> np.ndarray:
    """Return which members have weight, a forecast and every reading; refuse too few of them."""
    usable = np.isfinite(forecast_values) & (posterior["weight"].to_numpy() > 0)
    if CANDIDATES in posterior:
        usable &= posterior[CANDIDATES].notnull().to_numpy().all(1)
    weights = posterior["weight"].to_numpy()[usable]
    fewest = _FEWEST_EFFECTIVE_MEMBERS * (1 - 1e-9)  # With room for rounding.
    if not usable.any() or weights.sum() ** 2 < fewest * weights @ weights:
        raise InputError(
            f"The worth of a reading needs {_FEWEST_EFFECTIVE_MEMBERS} effective members or more."
        )
    return usable


def data_worth(posterior: xr.Dataset, forecast: str | None = None) -> pd.DataFrame:
    """Rank places by how much one reading there would narrow a forecast, by default the first.

    Of several kinds of reading, the one that narrows it most is taken. The table has each place's
    `name`, `x`, `y` and `narrowing`, and whether that is `beyond_chance`: more than the best place
    reaches in 95% of the trials in which the forecast is shuffled among the members. Its `attrs`
    hold that level as `chance`, and the `forecast` and the `reading` in words.
    """
    numbers = forecast_numbers(posterior)
    if not numbers:
        raise InputError("This result has no forecast to narrow. Give the case some forecasts.")
    description, values = numbers[one_of("forecast", forecast or next(iter(numbers)), numbers)]
    if CANDIDATES in posterior:
        kinds = [_listed_candidates(posterior)]
    else:
        kinds = list(_grid_candidates(posterior))
    kinds = [readings for readings in kinds if len(readings.x)]
    if not kinds:
        raise InputError("This result has no places to choose from. Give the case candidates.")
    usable = _usable_members(posterior, values)
    weights = posterior["weight"].to_numpy()[usable]
    values = values[usable].astype(float)

    # The real forecast comes first, and is followed by its shuffled copies.
    rng = np.random.default_rng(0)
    forecasts = np.column_stack([values, *(rng.permutation(values) for _ in range(_SHUFFLES))])
    narrowings = [
        narrowing(forecasts, readings.values[usable], readings.std, weights / weights.sum())
        for readings in kinds
    ]
    best_by_chance = np.max([shares[1:].max(1) for shares in narrowings], axis=0)
    chance = float(np.quantile(best_by_chance, 0.95))
    best_kind = int(np.argmax([shares[0].max() for shares in narrowings]))

    readings = kinds[best_kind]
    shares = narrowings[best_kind][0]
    columns = {"name": readings.names, "x": readings.x, "y": readings.y, "narrowing": shares}
    table = pd.DataFrame(columns).assign(beyond_chance=shares > chance)
    table = table.sort_values("narrowing", ascending=False, kind="stable", ignore_index=True)
    table.attrs = {"forecast": description, "reading": readings.kind, "chance": chance}
    return table
