"""Serving the observations, the readings that they subtract, and the forecasts from one model.

A forward model is built for a table of rows, each a quantity at a place and time. A forecast is a
row with no measured value, and a difference is a row that needs a second reading to subtract. All
these rows go into one table for one model, and thin wrappers pick out the rows of each purpose.
"""

import copy
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from geoinv.core.exceptions import InputError, naming
from geoinv.core.protocols import Predictions
from geoinv.data.differences import Table, placed_by_name, subtracted
from geoinv.data.observations import WHERE, Observations
from geoinv.roles.model import DeclaredModel, declared_model
from geoinv.roles.parameters import Parameters
from geoinv.roles.problem import run_model
from geoinv.roles.rows import MixedRows, mixed_rows

Build = Callable[[Observations], Any]
"""A function that makes a forward model which predicts the rows that it is given."""

FORECAST = "forecast"  # The name of the forecast that is made from the user's table.
CANDIDATES = "candidates"  # The name of the forecast of readings that might yet be taken.
# The quantity of a row known only to be in metres.
HEAD_OR_DRAWDOWN = "length"
# Endings of the variables that say where a stored forecast is dry, and why members lack it.
DRY_SUFFIX = "_dry"
FAILURE_SUFFIX = "_failure"


class RowForecast(MixedRows):
    """A forecast of the rows `places`, given a model that predicts just those rows.

    Attributes:
        places: what is forecast, where and when.
        threshold: for each row, the value whose chance of being exceeded is wanted, or NaN.
        axes: the labels along each dimension of the forecast, into which the rows are reshaped.
    """

    def __init__(
        self,
        model: Any,
        places: Observations,
        threshold: np.ndarray | None = None,
        axes: Mapping[str, Any] | None = None,
    ) -> None:
        rows = np.arange(len(places))
        no_minus = np.full(len(rows), -1)
        super().__init__(declared_model(model), rows, no_minus, len(rows))
        self.places = places
        self.axes = axes or {"row": rows}
        self.threshold = np.full(len(rows), np.nan) if threshold is None else threshold

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        flat = super().__call__(fields, parameters)
        shape = [len(labels) for labels in self.axes.values()]
        dry = {member: known.reshape(shape) for member, known in flat.dry.items()}
        return Predictions(flat.values.unflatten(1, shape), flat.failures, dry)


def run_forecast(
    model: Any, fields: torch.Tensor, parameters: Parameters
) -> tuple[torch.Tensor, Mapping[int, str]]:
    """Return all that is known of a forecast `(member, ...)` on the CPU, and why members failed.

    A head in a dry cell is -inf, a drawdown there is inf, and any other missing value is NaN.
    """
    forecast = run_model(model, fields, parameters)
    values = forecast.values.detach().cpu().clone()
    for member, known in forecast.dry.items():
        values[member] = known
    return values, forecast.failures


def with_dry_as_infinite(result: Any, name: str) -> np.ndarray:
    """Return a variable of a result's xarray dataset as `run_forecast` gave it, in float64."""
    values = result[name].to_numpy().astype(float)
    if name + DRY_SUFFIX in result:
        side = result[name + DRY_SUFFIX].to_numpy()
        values[side != 0] = np.inf * side[side != 0]
    return values


def listed_forecasts(forecasts: Mapping[str, Any]) -> dict[str, RowForecast]:
    """Return the forecasts that are a plain list of rows, and not a map or another shape."""
    return {
        name: model
        for name, model in forecasts.items()
        if isinstance(model, RowForecast) and list(model.axes) == ["row"]
    }


def _infer_quantity(name: str, stated: str, observations: Observations) -> str:
    """Return the quantity of a forecast row, inferring it where the table does not say.

    It is then the quantity observed under that name or, for a new name, that of all observations.
    """
    if stated not in ("", HEAD_OR_DRAWDOWN):
        return stated
    observed = zip(observations.name, observations.quantity, strict=True)
    quantities = {quantity for observed_name, quantity in observed if observed_name == name}
    if not quantities:
        quantities = set(observations.quantity)
    if stated == HEAD_OR_DRAWDOWN:
        quantities = quantities & {"head", "drawdown"} or {"head"}
    if len(quantities) > 1:
        raise InputError(
            f"{name or 'A row'} could be a {' or a '.join(sorted(quantities))}. "
            "Add a quantity column."
        )
    return quantities.pop()


def forecast_rows(table: Any, observations: Observations) -> tuple[Observations, np.ndarray]:
    """Return a table of forecasts as rows with dummy values, and each row's threshold or NaN.

    What a row lacks is taken from the observations: its quantity, the pumping test if there is only
    one, and the place at which its name is observed.
    """
    if not hasattr(table, "keys"):
        raise InputError("Give a table of columns, such as geoinv.read_forecasts returns.")
    stated = {key: np.asarray(table[key]) for key in table if key not in ("value", "std")}
    allowed = (*WHERE, *(f"minus_{key}" for key in WHERE), "quantity", "test", "group", "threshold")
    if unknown := [key for key in stated if key not in allowed]:
        raise InputError(f"It has the column {unknown[0]!r}. Choose from {', '.join(allowed)}.")
    count = max((column.size for column in stated.values()), default=0)
    rows = Observations.from_table({"quantity": "", **stated, "value": np.zeros(count), "std": 1.0})
    names_and_quantities = list(zip(rows.name, rows.quantity, strict=True))
    inferred = {pair: _infer_quantity(*pair, observations) for pair in set(names_and_quantities)}
    rows.quantity = [inferred[pair] for pair in names_and_quantities]
    if len(set(observations.test)) == 1:
        rows.test = [test or observations.test[0] for test in rows.test]
    columns = placed_by_name(rows.columns(), observations.columns())
    try:
        threshold = np.broadcast_to(stated.get("threshold", np.array(np.nan)).astype(float), count)
    except ValueError:
        raise InputError(f"The threshold must be one number or {count}.") from None
    return Observations(rows.value, std=1.0, minus=rows.minus, **columns), threshold.copy()


def _concatenate(tables: list[Table]) -> Table:
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def _row_keys(table: Table) -> list[str]:
    """Return a text for each row that is the same for rows with the same reading in any group."""
    columns = (table[key].tolist() for key in table if key != "group")
    return [repr(row) for row in zip(*columns, strict=True)]


def on_one_run(
    build: Build, parts: list[Observations], known: Observations | None = None
) -> list[Any]:
    """Return a model for each set of rows in `parts`, all served by one underlying model.

    That model is built on the rows of the parts in turn, and then on any further readings that they
    subtract. A subtracted name may also have its place among the `known` observations.
    """
    if len(parts) == 1 and not parts[0].is_difference.any():
        return [build(parts[0])]
    tables = [part.columns() for part in parts]
    places = _concatenate([*tables, known.columns()] if known else tables)
    keys = _row_keys(_concatenate(tables))
    row_of_key = {key: row for row, key in enumerate(keys)}
    count = len(keys)  # The rows of the underlying model so far.
    selections = []  # For each part, its rows in that model and the rows they subtract, or -1.
    start = 0
    for part in parts:
        minus_rows = np.full(len(part), -1)
        minus_table = subtracted(part, places)
        added = []
        differences = zip(np.flatnonzero(part.is_difference), _row_keys(minus_table), strict=True)
        for index, (row, key) in enumerate(differences):
            # Derived differences, whose errors correlate, may be between repeats of one reading.
            if key == keys[start + row] and part.independent:
                raise InputError(f"{part.labels()[row]} subtracts itself. Correct its minus.")
            if key not in row_of_key:
                row_of_key[key] = count
                count += 1
                added.append(index)
            minus_rows[row] = row_of_key[key]
        tables.append({key: column[added] for key, column in minus_table.items()})
        selections.append((start + np.arange(len(part)), minus_rows))
        start += len(part)
    values = np.concatenate([*(part.value for part in parts), np.zeros(count - start)])
    all_rows = Observations(values, std=1.0, **_concatenate(tables))
    all_rows.measured = len(parts[0]) if parts[0].measured is None else parts[0].measured
    model = declared_model(build(all_rows))
    return [mixed_rows(model, rows, minus_rows, count) for rows, minus_rows in selections]


def sharing_a_run(build: Build, parts: list[Observations], marked: list[Observations]) -> list[Any]:
    """Return the models of `on_one_run`, with the rows of `marked` in the first one's identity.

    An external program's `identity` is the text that decides whether a run may resume. Its record
    of finished runs knows only how many rows there are, and would not notice that they changed.
    """
    models = on_one_run(build, parts)
    if marked and isinstance(models[0], MixedRows) and models[0].identity:
        rows = repr([(_row_keys(part.columns()), _row_keys(part.minus)) for part in marked])
        models[0] = copy.copy(models[0])
        models[0].identity = hashlib.sha256((models[0].identity + rows).encode()).hexdigest()
    return models


def with_forecasts(
    build: Build, observations: Observations, forecasts: Any = None
) -> tuple[Any, dict[str, DeclaredModel]]:
    """Return the `forward` and the `forecasts` of a `Problem`, both served by one model.

    A program then runs once for each member. Observations that are differences need this too.

    Args:
        build: makes the forward model for the rows that it is given: the observations, then the
            forecasts, then any further points that these subtract.
        forecasts: a table with the observations' columns, in m, s and m³/s, and perhaps a
            `threshold`; as from `read_forecasts`, or a dictionary.
    """
    if not isinstance(observations, Observations):
        raise InputError("Wrap the table of observations in Observations.from_table.")
    if forecasts is None:
        return sharing_a_run(build, [observations], marked=[observations])[0], {}
    with naming("forecasts"):
        rows, threshold = forecast_rows(forecasts, observations)
    parts = [observations, rows]
    forward, forecast_model = sharing_a_run(build, parts, marked=parts)
    return forward, {FORECAST: RowForecast(forecast_model, rows, threshold)}
