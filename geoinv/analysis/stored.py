"""Read the observations, the forecasts and the members' variety back from a stored result.

A result is an xarray dataset. A table, such as the observations, is stored in it as coordinates
named `TABLE_COLUMN`: `observation_x`, `observation_time` and so on.
"""

import numpy as np
import xarray as xr

from geoinv.data.observations import Observations
from geoinv.roles.forecasts import CANDIDATES, DRY_SUFFIX, FAILURE_SUFFIX
from geoinv.roles.parameters import parameter_fields

_MOST_VALUES_COMPARED = 4000  # Of each variable in a member.
_MOST_MEMBERS_COMPARED = 1000
_COPY_DISTANCE = 0.3  # As a share of the root mean square distance between members.


def _table_columns(result: xr.Dataset, table: str) -> dict[str, np.ndarray]:
    """Return a stored table's columns by name."""
    prefix = f"{table}_"
    names = (str(name) for name in result.coords if str(name).startswith(prefix))
    return {name.removeprefix(prefix): result[name].to_numpy() for name in names}


def observations_of(result: xr.Dataset) -> Observations:
    """Rebuild a result's observations, with their errors' sizes but not their correlations."""
    columns = _table_columns(result, "observation")
    stored_as = {"value": "observed", "std": "std", "below_limit": "below_limit"}
    for column, variable in stored_as.items():
        if variable in result.variables:
            columns[column] = result[variable].to_numpy()
    return Observations.from_table(columns)


def rows_of(result: xr.Dataset, name: str) -> Observations:
    """Return the places and times of a forecast that is a table, with dummy values and errors."""
    columns = _table_columns(result, name)
    return Observations.from_table(columns | {"value": np.zeros(len(columns["row"])), "std": 1.0})


def forecast_names(posterior: xr.Dataset) -> list[str]:
    """Return the names of the variables that are forecasts, in both the prior and the posterior."""
    not_forecasts = {"field", "predicted", "parameters", CANDIDATES, *parameter_fields(posterior)}
    for suffix in (DRY_SUFFIX, FAILURE_SUFFIX):
        not_forecasts |= {f"{name}{suffix}" for name in posterior}
    by_member = (str(name) for name, array in posterior.items() if array.dims[:1] == ("member",))
    return [
        name for name in by_member if name not in not_forecasts and f"prior_{name}" in posterior
    ]


def _standardised(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Return a sample `(member, value)` of one variable, in units of its spread.

    Members without weight are left out, and positive parameters are taken as logarithms.
    """
    values = posterior[name].to_numpy()[posterior["weight"].to_numpy() > 0]
    stride = 1 + values[0].size // _MOST_VALUES_COMPARED
    values = np.nan_to_num(values.reshape(len(values), -1)[:, ::stride]).astype(float)
    take_log = name != "field" and (values > 0).all(0)
    values = np.log(values, out=values, where=take_log)
    values -= values[0]
    # Parameters have different units, but the cells of a field share one.
    spread = values.std(0) if name == "parameters" else values.std(0).mean()
    return values / np.maximum(spread, 1e-300)


def distinct_members(posterior: xr.Dataset) -> int:
    """Estimate how many members really differ, as resampling can leave many near copies.

    Members that lie far closer together than two usually do count as one.
    """
    names = ("field", "parameters", *parameter_fields(posterior))
    members = np.hstack([_standardised(posterior, name) for name in names if name in posterior])
    sample = members[:: 1 + len(members) // _MOST_MEMBERS_COMPARED]
    squared_norms = np.square(sample).sum(1)
    squared_distances = (squared_norms[:, None] + squared_norms - 2 * sample @ sample.T).clip(0)
    mean_square = squared_distances.sum() / max(1, len(sample) * (len(sample) - 1))
    copies_an_earlier = np.tril(squared_distances <= _COPY_DISTANCE**2 * mean_square, -1).any(1)
    return round(len(members) * float((~copies_an_earlier).mean()))
