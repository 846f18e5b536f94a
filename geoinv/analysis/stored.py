"""What a stored result says of itself."""

import numpy as np
import xarray as xr

from geoinv.data.observations import Observations
from geoinv.roles.forecasts import CANDIDATES
from geoinv.roles.parameters import parameter_fields

_SAMPLED_VALUES, _MOST_COMPARED, _ALIKE = 4000, 1000, 0.3


def _columns(result: xr.Dataset, prefix: str) -> dict[str, np.ndarray]:
    own = (str(key) for key in result.coords if str(key).startswith(f"{prefix}_"))
    return {key.removeprefix(f"{prefix}_"): result[key].to_numpy() for key in own}


def observations_of(result: xr.Dataset) -> Observations:
    """With the errors' sizes, but not their correlations."""
    names = {"value": "observed", "std": "std", "below_limit": "below_limit"}
    own = {key: result[name].to_numpy() for key, name in names.items() if name in result.variables}
    return Observations.from_table(_columns(result, "observation") | own)


def rows_of(result: xr.Dataset, name: str) -> Observations:
    """Of a forecast that is a list of rows."""
    own = _columns(result, name)
    return Observations.from_table(own | {"value": np.zeros(len(own["row"])), "std": 1.0})


def forecast_names(posterior: xr.Dataset) -> list[str]:
    others = {"field", "predicted", "parameters", CANDIDATES, *parameter_fields(posterior)}
    names = (
        str(n) for n, own in posterior.items() if own.dims[:1] == ("member",) and n not in others
    )
    return [name for name in names if f"prior_{name}" in posterior]


def distinct_members(posterior: xr.Dataset) -> int:
    """Members that lie far closer together than two usually do count as one."""
    parts = []
    for name in ("field", "parameters", *parameter_fields(posterior)):
        if name in posterior:
            values = posterior[name].to_numpy()[posterior["weight"].to_numpy() > 0]
            values = values.reshape(len(values), -1)[:, :: 1 + values[0].size // _SAMPLED_VALUES]
            values = np.nan_to_num(values).astype(float)
            logs = name != "field" and (values > 0).all(0)
            values = np.log(values, out=values, where=logs)
            values -= values[0]
            spread = values.std(0) if name == "parameters" else values.std(0).mean()
            parts.append(values / np.maximum(spread, 1e-300))
    values = np.hstack(parts)
    some = values[:: 1 + len(values) // _MOST_COMPARED]
    squares = np.square(some).sum(1)
    gaps = (squares[:, None] + squares - 2 * some @ some.T).clip(0)
    usual = gaps.sum() / max(1, len(some) * (len(some) - 1))
    copies = np.tril(gaps <= _ALIKE**2 * usual, -1).any(1)
    return round(len(values) * float((~copies).mean()))
