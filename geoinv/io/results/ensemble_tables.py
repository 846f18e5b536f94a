"""Export of a posterior's ensembles as CSV tables.

A table has a row for each parameter, observation or forecast, and a column for each ensemble
member. Gridded fields are not exported here. A head in a dry cell is -inf, so that it counts as
below any threshold, and any other missing value is blank.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoinv.io.atomic import write_text
from geoinv.roles.forecasts import DRY_SUFFIX, FAILURE_SUFFIX, with_dry_as_infinite


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would evaluate as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith((*"=+-@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell


def _label_columns(result: xr.Dataset, name: str) -> pd.DataFrame:
    """Return the columns that identify each row of a variable's table, such as name and time."""
    first_member = result[name].isel(member=0, drop=True)
    labels = {str(key): coordinate for key, coordinate in first_member.coords.items()}
    if name == "predicted":
        labels |= {key: result[key] for key in ("observed", "std", "fitted") if key in result}
    else:
        labels |= {str(axis): first_member[axis] for axis in first_member.dims}
    columns = {}
    for key, label in labels.items():
        values = label.broadcast_like(first_member).transpose(*first_member.dims).to_numpy().ravel()
        is_blank = pd.isna(values) | (values.astype(str) == "")
        if is_blank.all():
            continue
        if key == "parameter":
            heading = "name"
        else:
            heading = key.removeprefix("observation_").removeprefix(f"{name}_")
        columns[heading] = [_escape_formula(value) for value in values.tolist()]
    return pd.DataFrame(columns)


def _failure_rows(result: xr.Dataset) -> Iterator[dict[str, Any]]:
    """Yield a row for each member that lacks a forecast, and one for those that a stage lost."""
    for prefix, stage in (("", "posterior"), ("prior_", "prior")):
        lost = result.attrs.get(f"{prefix}lost_share", 0)
        count = result.sizes[f"{prefix}member"]
        weights = np.full(count, 1 / count) if prefix else result["weight"].to_numpy()
        missing = [("all", "lost", lost, result.attrs[f"{prefix}lost_because"])] if lost else []
        for name, reasons in result.items():
            if str(name).endswith(FAILURE_SUFFIX) and reasons.dims == (f"{prefix}member",):
                forecast = str(name).removeprefix(prefix).removesuffix(FAILURE_SUFFIX)
                missing += [
                    (forecast, str(member), (1 - lost) * weights[member], reason)
                    for member, reason in enumerate(reasons.to_numpy().tolist())
                    if reason
                ]
        for row in missing:
            cells = map(_escape_formula, (stage, *row))
            yield dict(
                zip(("ensemble", "forecast", "member", "share", "reason"), cells, strict=True)
            )


def _tables(result: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the file name, without its suffix, and the content of each table."""
    weights = result["weight"].to_numpy()
    yield "weights", pd.DataFrame({"member": range(len(weights)), "weight": weights})
    if failures := list(_failure_rows(result)):
        yield "failures", pd.DataFrame(failures)
    records = {f"{name}{suffix}" for name in result for suffix in (DRY_SUFFIX, FAILURE_SUFFIX)}
    file_names = {"predicted": "predictions", "forecast": "forecasts"}
    for name, variable in result.items():
        is_map = variable.ndim == 4 or name == "field"
        if variable.dims[:1] != ("member",) or f"prior_{name}" not in result or is_map:
            continue
        if name in records:
            continue
        labels = _label_columns(result, str(name))
        for prefix in ("", "prior_"):
            dtype = np.result_type(variable.dtype, np.float32)
            values = with_dry_as_infinite(result, f"{prefix}{name}").astype(dtype)
            headings = [f"member_{member}" for member in range(len(values))]
            table = pd.DataFrame(np.reshape(values, (len(values), -1)).T, columns=headings)
            yield prefix + file_names.get(str(name), str(name)), pd.concat([labels, table], axis=1)


def write_ensemble_tables(folder: Path, result: xr.Dataset) -> list[Path]:
    """Write a posterior's tables into a folder, and return their paths.

    They hold the members' weights, and the prior and posterior parameters, predictions and
    forecasts. If any members failed, one more says which and why.
    """
    paths = []
    for name, table in _tables(result):
        path = folder / f"{name}.csv"
        write_text(path, table.to_csv(index=False, lineterminator="\n"))
        paths.append(path)
    return paths
