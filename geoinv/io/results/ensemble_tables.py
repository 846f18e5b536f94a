"""A posterior's ensembles as CSV, with a row for each item and a column for each member."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoinv.io.atomic import write_text


def _as_text(cell: Any) -> Any:
    """A spreadsheet would work out a cell that starts like a formula."""
    starts = isinstance(cell, str) and cell.lstrip(" ").startswith((*"=+-@", "\t", "\r"))
    return f"'{cell}" if starts else cell


def _labels(result: xr.Dataset, name: str) -> pd.DataFrame:
    """What says which each value of a member is."""
    first = result[name].isel(member=0, drop=True)
    along = {str(key): own for key, own in first.coords.items()}
    if name == "predicted":
        along |= {key: result[key] for key in ("observed", "std", "fitted") if key in result}
    along |= {str(axis): first[axis] for axis in first.dims if name != "predicted"}
    columns = {}
    for key, own in along.items():
        values = own.broadcast_like(first).transpose(*first.dims).to_numpy().ravel()
        if not (pd.isna(values) | (values.astype(str) == "")).all():
            heading = key.removeprefix("observation_").removeprefix(f"{name}_")
            columns["name" if key == "parameter" else heading] = list(
                map(_as_text, values.tolist())
            )
    return pd.DataFrame(columns)


def _tables(result: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    weights = result["weight"].to_numpy()
    yield "weights", pd.DataFrame({"member": range(len(weights)), "weight": weights})
    titles = {"predicted": "predictions", "forecast": "forecasts"}
    for name, variable in result.items():
        is_map = variable.ndim == 4 or name == "field"
        if variable.dims[:1] != ("member",) or f"prior_{name}" not in result or is_map:
            continue
        labels = _labels(result, str(name))
        for prefix in ("", "prior_"):
            values = result[f"{prefix}{name}"].to_numpy()
            members = [f"member_{k}" for k in range(len(values))]
            table = pd.DataFrame(np.reshape(values, (len(values), -1)).T, columns=members)
            yield prefix + titles.get(str(name), str(name)), pd.concat([labels, table], axis=1)


def write_ensemble_tables(folder: Path, result: xr.Dataset) -> list[Path]:
    """The weights, and the parameters, predictions and forecasts before and after the data."""
    paths = []
    for name, table in _tables(result):
        paths.append(folder / f"{name}.csv")
        write_text(paths[-1], table.to_csv(index=False, lineterminator="\n"))
    return paths
