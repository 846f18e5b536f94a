"""Results as NetCDF."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from geoinv.core.grid import AXES, Grid
from geoinv.data.observations import UNITS, Observations
from geoinv.io.atomic import replacing
from geoinv.io.grids.reading import open_netcdf
from geoinv.io.results.state import check_format_version
from geoinv.io.text import existing_file
from geoinv.roles.forecasts import listed_forecasts

FORMAT_VERSION = 1


def labelled(
    name: str, values: Tensor, member: str | None, axes: tuple[str, ...] = ()
) -> tuple[tuple[str, ...], np.ndarray]:
    """An ensemble with its dimensions named; with `member` None, its only member."""
    array = values.detach().cpu().numpy()
    dimensions = AXES if array.ndim == 4 else tuple(f"{name}_{k}" for k in range(array.ndim - 1))
    dimensions = axes or dimensions
    return (dimensions, array[0]) if member is None else ((member, *dimensions), array)


def result_dataset(
    variables: Mapping[str, Any],
    grid: Grid | None = None,
    observations: Observations | None = None,
    **attributes: Any,
) -> xr.Dataset:
    coordinates: dict[str, Any] = dict(grid.coordinates()) if grid else {}
    if observations is not None:
        for column in ("name", "x", "y", "z", "time", "quantity"):
            coordinates[f"observation_{column}"] = "observation", getattr(observations, column)
        for column, values in observations.further_columns().items():
            coordinates[f"observation_{column}"] = "observation", values
        if observations.below_limit.any():
            coordinates["below_limit"] = "observation", observations.below_limit
    given = {name: value for name, value in attributes.items() if value is not None}
    if grid and grid.is_even:
        given["cell_size"] = np.array(grid.spacing, dtype=float)
    elif grid:
        coordinates |= {f"d{a}": (a, sizes) for a, sizes in zip(AXES, grid.sizes(), strict=True)}
    return xr.Dataset(variables, coordinates, {"format_version": FORMAT_VERSION, **given})


def forecast_labels(forecasts: Mapping[str, Any]) -> dict[str, Any]:
    """The coordinates that say what each row of a forecast is."""
    labels: dict[str, Any] = {}
    for name, forecast in listed_forecasts(forecasts).items():
        rows = forecast.places
        own = {key: getattr(rows, key) for key in ("name", "x", "y", "z", "time", "quantity")}
        own |= {"unit": [UNITS.get(q, "") for q in rows.quantity], "threshold": forecast.threshold}
        own |= rows.further_columns()
        labels |= {f"{name}_{key}": (f"{name}_row", values) for key, values in own.items()}
    return labels


def on_own_grid(name: str, grid: Grid) -> dict[str, Any]:
    """The variables that place a further field whose grid is not that of `field`."""
    sizes = dict(zip(AXES, grid.sizes(), strict=True))
    centres = {f"{name}_{a}": (f"{name}_{a}", along) for a, along in grid.coordinates().items()}
    return centres | {f"{name}_d{a}": (f"{name}_{a}", sizes[a]) for a in AXES}


def further_field(posterior: xr.Dataset, name: str) -> xr.Dataset:
    """A posterior of that field's log10 alone, on `z`, `y` and `x` whatever its grid."""
    logs = {prefix + name: np.log10(posterior[prefix + name]) for prefix in ("", "prior_")}
    kept = xr.Dataset(logs | {"weight": posterior["weight"]}, attrs=posterior.attrs)
    kept = kept.assign_coords(posterior["observed"].coords)
    kept = kept.assign({key: own for key, own in posterior.items() if own.dims == ("mark",)})
    unit = " (1/m)" * (name == "specific_storage")
    kept[name].attrs["quantity"] = f"log10 {name.replace('_', ' ')}{unit}"
    if f"{name}_x" not in kept.dims:
        return kept
    kept = kept.assign_coords({f"d{a}": posterior[f"{name}_d{a}"] for a in AXES})
    return kept.rename({f"{name}_{a}": a for a in AXES})


def write_result(path: Path, dataset: xr.Dataset) -> None:
    compressed = {"zlib": True, "complevel": 3}
    encoding = {name: compressed for name, values in dataset.items() if values.ndim > 1}
    # Built in memory: HDF5 does not survive a full disk, and a plain write does.
    content = io.BytesIO()
    dataset.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def read_result(path: str | Path) -> xr.Dataset:
    """A `posterior.nc`, `realizations.nc` or `predictions.nc` from this or any earlier release."""
    dataset = open_netcdf(existing_file(path))
    check_format_version(Path(path), dataset.attrs.get("format_version"), FORMAT_VERSION)
    return dataset
