"""One forward model for the observations, for what they subtract, and for forecast rows."""

import copy
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError, naming
from geoinv.core.protocols import Predictions
from geoinv.data.differences import Table, placed_by_name, subtracted
from geoinv.data.observations import WHERE, Observations
from geoinv.roles.model import DeclaredModel, declared_model
from geoinv.roles.parameters import Parameters
from geoinv.roles.rows import MixedRows, mixed_rows

Build = Callable[[Observations], Any]
FORECAST, CANDIDATES, A_LENGTH = "forecast", "candidates", "length"


class RowForecast(MixedRows):
    """A model of `places`, as a forecast.

    Attributes:
        threshold: of each row, or NaN.
        axes: their lengths give the rows another shape.
    """

    def __init__(
        self,
        model: Any,
        places: Observations,
        threshold: np.ndarray | None = None,
        axes: Mapping[str, Any] | None = None,
    ) -> None:
        rows = np.arange(len(places))
        super().__init__(declared_model(model), rows, np.full(len(rows), -1), len(rows))
        self.places, self.axes = places, axes or {"row": rows}
        self.threshold = np.full(len(rows), np.nan) if threshold is None else threshold

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        flat = super().__call__(fields, parameters)
        shape = [len(along) for along in self.axes.values()]
        return Predictions(flat.values.unflatten(1, shape), flat.failures)


def listed_forecasts(forecasts: Mapping[str, Any]) -> dict[str, RowForecast]:
    """Those that are a list of rows."""
    return {
        name: own
        for name, own in forecasts.items()
        if isinstance(own, RowForecast) and list(own.axes) == ["row"]
    }


def _quantity(name: str, stated: str, observations: Observations) -> str:
    """Where the table does not say, what the name is observed for, or else all the others."""
    if stated not in ("", A_LENGTH):
        return stated
    pairs = list(zip(observations.name, observations.quantity, strict=True))
    kinds = {kind for own, kind in pairs if own == name} or {kind for _, kind in pairs}
    kinds = (kinds & {"head", "drawdown"} or {"head"}) if stated else kinds
    if len(kinds) > 1:
        raise InputError(
            f"{name or 'A row'} could be a {' or a '.join(sorted(kinds))}. Add a quantity column."
        )
    return kinds.pop()


def forecast_rows(table: Any, observations: Observations) -> tuple[Observations, np.ndarray]:
    """And their thresholds. A row with only a name has the place that it is observed at."""
    if not hasattr(table, "keys"):
        raise InputError("Give a table of columns, such as geoinv.read_forecasts returns.")
    given = {key: np.asarray(table[key]) for key in table if key not in ("value", "std")}
    known = (*WHERE, *(f"minus_{key}" for key in WHERE), "quantity", "test", "group", "threshold")
    if strange := [key for key in given if key not in known]:
        raise InputError(f"It has the column {strange[0]!r}. Choose from {', '.join(known)}.")
    count = max((own.size for own in given.values()), default=0)
    rows = Observations.from_table({"quantity": "", **given, "value": np.zeros(count), "std": 1.0})
    pairs = list(zip(rows.name, rows.quantity, strict=True))
    kinds = {pair: _quantity(*pair, observations) for pair in set(pairs)}
    rows.quantity = [kinds[pair] for pair in pairs]
    if len(tests := set(observations.test)) == 1:
        rows.test = [own or next(iter(tests)) for own in rows.test]
    columns = placed_by_name(rows.columns(), observations.columns())
    try:
        threshold = np.broadcast_to(given.get("threshold", np.array(np.nan)).astype(float), count)
    except ValueError:
        raise InputError(f"The threshold must be one number or {count}.") from None
    return Observations(rows.value, 1.0, minus=rows.minus, **columns), threshold.copy()


def _joined(tables: list[Table]) -> Table:
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def _keys(table: Table) -> list[str]:
    return list(map(repr, zip(*(table[k].tolist() for k in table if k != "group"), strict=True)))


def on_one_run(
    build: Build, parts: list[Observations], known: Observations | None = None
) -> list[Any]:
    """A model for each part, all from one that is built on the rows of the parts in turn, and then
    on any further points that they subtract. Names may also have their places among the `known`.
    """
    if len(parts) == 1 and not parts[0].is_difference.any():
        return [build(parts[0])]
    tables = [part.columns() for part in parts]
    places = _joined([*tables, *([known.columns()] if known else [])])
    keys = _keys(_joined(tables))
    found, count, pairs, start = {key: row for row, key in enumerate(keys)}, len(keys), [], 0
    for part in parts:
        rows, minus = start + np.arange(len(part)), np.full(len(part), -1)
        other, new = subtracted(part, places), []
        for k, (row, key) in enumerate(
            zip(np.flatnonzero(part.is_difference), _keys(other), strict=True)
        ):
            if key == keys[start + row] and part.independent:  # Else a derived one, of repeats.
                raise InputError(f"{part.labels()[row]} subtracts itself. Correct its minus.")
            if key not in found:
                found[key], count = count, count + 1
                new.append(k)
            minus[row] = found[key]
        tables.append({key: values[new] for key, values in other.items()})
        pairs.append((rows, minus))
        start += len(part)
    values = np.concatenate([*(part.value for part in parts), np.zeros(count - start)])
    whole = Observations(values, 1.0, **_joined(tables))
    whole.measured = len(parts[0]) if parts[0].measured is None else parts[0].measured
    model = declared_model(build(whole))
    return [mixed_rows(model, rows, minus, count) for rows, minus in pairs]


def sharing_a_run(build: Build, parts: list[Observations], marked: list[Observations]) -> list[Any]:
    """As `on_one_run`. A program's identity then changes with the rows of the `marked` parts,
    since its ledger knows only how many there are.
    """
    models = on_one_run(build, parts)
    if marked and isinstance(models[0], MixedRows) and models[0].identity:
        rows = repr([(_keys(part.columns()), _keys(part.minus)) for part in marked])
        models[0] = copy.copy(models[0])
        models[0].identity = hashlib.sha256((models[0].identity + rows).encode()).hexdigest()
    return models


def with_forecasts(
    build: Build, observations: Observations, forecasts: Any = None
) -> tuple[Any, dict[str, DeclaredModel]]:
    """The `forward` and the `forecasts` of a `Problem`, from one model, so that a program runs
    once for each member. Observations that are differences need this too.

    Args:
        build: makes the forward model for the rows that it is given: the observations, then the
            forecasts, then any further points that these subtract.
        forecasts: a table with the observations' columns, in m, s and m³/s, and perhaps a
            `threshold`; as from `read_forecasts`, or a dictionary.
    """
    if not isinstance(observations, Observations):
        raise InputError("Wrap the table of observations in Observations.from_table.")
    if forecasts is None:
        return sharing_a_run(build, [observations], [observations])[0], {}
    with naming("forecasts"):
        rows, threshold = forecast_rows(forecasts, observations)
    forward, later = sharing_a_run(build, parts := [observations, rows], parts)
    return forward, {FORECAST: RowForecast(later, rows, threshold)}
