"""Building, writing and reading the NetCDF files that hold results.

A result is an xarray dataset. An ensemble in it has the leading dimension `member`, and a field
has the dimensions `z`, `y` and `x`. A posterior also holds the prior ensemble, in variables whose
names start with `prior_`. The main unknown field is called `field`; a "further field" is any other
uncertain field, such as specific storage.
"""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import AXES, Grid
from geoinv.data.observations import UNITS, Observations
from geoinv.io.atomic import atomic_write
from geoinv.io.grids.crs import wkt_in_metres
from geoinv.io.grids.reading import open_netcdf
from geoinv.io.results.state import check_format_version
from geoinv.io.text import existing_file
from geoinv.roles.forecasts import DRY_SUFFIX, listed_forecasts

FORMAT_VERSION = 1
# The variable in which a GIS finds the coordinate system.
_GRID_MAPPING = "spatial_ref"
# What tells a GIS that a coordinate is a map's x or y, by the Climate and Forecast conventions.
_MAP_AXES = {
    axis: {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate", "units": "m"}
    for axis in "yx"
}


def with_dimensions(
    name: str, values: Tensor, member: str | None, axes: tuple[str, ...] = ()
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return an ensemble `(member, ...)` as the pair of dimensions and array that xarray takes.

    Args:
        name: the variable's name. Its dimensions are `name_0`, `name_1` and so on by default,
            except that a field's are `z`, `y` and `x`.
        member: the name of the leading dimension. If None, only the first member is returned.
        axes: names for the other dimensions, in place of the defaults.
    """
    array = values.detach().cpu().numpy()
    numbered = tuple(f"{name}_{axis}" for axis in range(array.ndim - 1))
    dimensions = axes or (AXES if array.ndim == 4 else numbered)
    return (dimensions, array[0]) if member is None else ((member, *dimensions), array)


def result_dataset(
    variables: Mapping[str, Any],
    grid: Grid | None = None,
    observations: Observations | None = None,
    **attributes: Any,
) -> xr.Dataset:
    """Return the variables as a dataset with the coordinates of the grid and the observations.

    Attributes that are None are left out. The cell sizes, in m, are stored as the attribute
    `cell_size` if they are uniform, and otherwise as the coordinates `dz`, `dy` and `dx`.
    """
    coordinates: dict[str, Any] = dict(grid.coordinates()) if grid else {}
    if observations is not None:
        for column in ("name", "x", "y", "z", "time", "quantity"):
            coordinates[f"observation_{column}"] = "observation", getattr(observations, column)
        for column, values in observations.further_columns().items():
            coordinates[f"observation_{column}"] = "observation", values
        if observations.below_limit.any():
            coordinates["below_limit"] = "observation", observations.below_limit
    attributes = {name: value for name, value in attributes.items() if value is not None}
    if grid and grid.is_even:
        attributes["cell_size"] = np.array(grid.spacing, dtype=float)
    elif grid:
        for axis, cell_sizes in zip(AXES, grid.sizes(), strict=True):
            coordinates[f"d{axis}"] = axis, cell_sizes
    return xr.Dataset(variables, coordinates, {"format_version": FORMAT_VERSION, **attributes})


def forecast_variables(
    name: str, values: Tensor, axes: Mapping[str, Any], member: str | None, prefix: str = ""
) -> dict[str, Any]:
    """Return the variables that store a forecast `(member, ...)`, as `run_forecast` gave it.

    The infinite values of dry cells become NaN, and their signs go into a variable of their own.

    Args:
        axes: the labels along each of the forecast's dimensions.
        member: the name of the leading dimension. If None, only the first member is stored.
        prefix: goes before the names of the variables, but not of their dimensions.
    """
    coordinates = {f"{name}_{axis}": labels for axis, labels in axes.items()}
    dimensions, array = with_dimensions(name, values, member, tuple(coordinates))
    is_dry = np.isinf(array)
    variables: dict[str, Any] = {prefix + name: (dimensions, np.where(is_dry, np.nan, array))}
    if member and is_dry.any():
        side = np.sign(np.where(is_dry, array, 0)).astype(np.int8)
        variables[prefix + name + DRY_SUFFIX] = dimensions, side
    return variables | {axis: (axis, labels) for axis, labels in coordinates.items()}


def forecast_labels(forecasts: Mapping[str, Any]) -> dict[str, Any]:
    """Return the coordinates that give the place, time and quantity of each row of a forecast."""
    labels: dict[str, Any] = {}
    for name, forecast in listed_forecasts(forecasts).items():
        rows = forecast.places
        columns = {key: getattr(rows, key) for key in ("name", "x", "y", "z", "time", "quantity")}
        columns["unit"] = [UNITS.get(quantity, "") for quantity in rows.quantity]
        columns["threshold"] = forecast.threshold
        columns |= rows.further_columns()
        labels |= {f"{name}_{key}": (f"{name}_row", values) for key, values in columns.items()}
    return labels


def field_grid_variables(name: str, grid: Grid) -> dict[str, Any]:
    """Return the cell centres and sizes, in m, of a further field that has a separate grid.

    They are named `{name}_x`, `{name}_dx` and so on, to keep them apart from those of `field`.
    """
    cell_sizes = dict(zip(AXES, grid.sizes(), strict=True))
    variables = {
        f"{name}_{axis}": (f"{name}_{axis}", centres)
        for axis, centres in grid.coordinates().items()
    }
    return variables | {f"{name}_d{axis}": (f"{name}_{axis}", cell_sizes[axis]) for axis in AXES}


def log10_field_posterior(posterior: xr.Dataset, name: str) -> xr.Dataset:
    """Return a posterior that holds only the log10 of the further field `name`.

    Its dimensions are called `z`, `y` and `x` whatever the field's grid, so it can be mapped like
    the main field. It keeps the members' weights, the observations' places, and the variables on
    the dimension `mark`, which are the features drawn on maps.
    """
    logarithms = {prefix + name: np.log10(posterior[prefix + name]) for prefix in ("", "prior_")}
    result = xr.Dataset(logarithms | {"weight": posterior["weight"]}, attrs=posterior.attrs)
    result = result.assign_coords(posterior["observed"].coords)
    map_marks = {key: variable for key, variable in posterior.items() if variable.dims == ("mark",)}
    result = result.assign(map_marks)
    unit = " (1/m)" if name == "specific_storage" else ""
    result[name].attrs["quantity"] = f"log10 {name.replace('_', ' ')}{unit}"
    if f"{name}_x" not in result.dims:
        return result
    result = result.assign_coords({f"d{axis}": posterior[f"{name}_d{axis}"] for axis in AXES})
    return result.rename({f"{name}_{axis}": axis for axis in AXES})


def _with_map_placement(dataset: xr.Dataset) -> xr.Dataset:
    """Return a result with the attributes by which GDAL, and so QGIS, places its fields."""
    dataset = dataset.copy()
    wkt = None
    try:
        if "crs" in dataset.attrs:
            wkt = wkt_in_metres(dataset.attrs["crs"])
    except InputError as error:  # A mistyped system must not cost a finished result.
        warnings.warn(f"The result gets no coordinate system. {error}", GeoinvWarning, stacklevel=2)
    for variable in list(dataset.values()):
        plan = variable.dims[-2:]
        # A further field may have axes of its own, such as `porosity_y` and `porosity_x`.
        is_map = [str(name).rpartition("_")[2] for name in plan] == list(_MAP_AXES)
        if not (is_map and set(plan) <= set(dataset.coords)):
            continue
        for name, attributes in zip(plan, _MAP_AXES.values(), strict=True):
            dataset[name].attrs.update(attributes)
        if wkt:
            dataset[variable.name].attrs["grid_mapping"] = _GRID_MAPPING
    if wkt:
        dataset[_GRID_MAPPING] = (), 0, {"crs_wkt": wkt}
    return dataset


def _without_map_placement(dataset: xr.Dataset) -> xr.Dataset:
    """Return a result as it was before `_with_map_placement`."""
    for variable in dataset.variables.values():
        variable.attrs.pop("grid_mapping", None)
        if str(variable.attrs.get("standard_name")).startswith("projection_"):
            variable.attrs = {}
    return dataset.drop_vars(_GRID_MAPPING, errors="ignore")


def write_result(path: Path, dataset: xr.Dataset) -> None:
    """Write a result atomically, compressing the variables that have several dimensions."""
    compressed = {"zlib": True, "complevel": 3}
    encoding = {name: compressed for name, values in dataset.items() if values.ndim > 1}
    # Built in memory: HDF5 does not survive a full disk, and a plain write does.
    content = io.BytesIO()
    _with_map_placement(dataset).to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with atomic_write(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def read_result(path: str | Path) -> xr.Dataset:
    """Read a `posterior.nc`, `realizations.nc` or `predictions.nc` of this or an older release."""
    dataset = open_netcdf(existing_file(path))
    check_format_version(Path(path), dataset.attrs.get("format_version"), FORMAT_VERSION)
    return _without_map_placement(dataset)
