"""Recognising the spatial axes of a NetCDF file, and converting them to x, y and z in metres.

Files name their dimensions freely. Under the Climate and Forecast (CF) conventions, the attributes
`axis`, `standard_name`, `positive` and `units` of a coordinate say what it is.
"""

import re
from pathlib import Path
from typing import Any

import xarray as xr

from geoinv.core.exceptions import InputError
from geoinv.io.grids.crs import WGS84, crs_attributes, parse_crs
from geoinv.io.units import Unit, unit_of

_AXIS_NAMES = {
    "x": "x|easting|projection_x_coordinate|lon|longitude",
    "y": "y|northing|projection_y_coordinate|lat|latitude",
    "z": "z|depth|elevation|altitude|height",
}
# The `units` of a horizontal coordinate that has no physical unit.
_UNITLESS = ("", "1", "-", "none", "index", "cell", "cells", "pixel", "pixels")


def _axis_of(name: str, attributes: dict[Any, Any]) -> str | None:
    """Return whether a dimension is x, y or z, from its attributes or else from its name."""
    clues = [attributes.get("axis"), attributes.get("standard_name"), name]
    if "positive" in attributes:  # Only a vertical coordinate has this attribute.
        clues.append("z")
    for clue in clues:
        for axis, pattern in _AXIS_NAMES.items():
            if re.fullmatch(pattern, str(clue).strip().lower()):
                return axis
    return None


def _stated_crs(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the attributes `crs` and `map_unit` for any coordinate system that a file states."""
    # A result of geoinv is in metres. Its attribute names the case's system, whatever its unit.
    if "format_version" in dataset.attrs and "crs" in dataset.attrs:
        return {"crs": str(dataset.attrs["crs"])}
    for variable in dataset.variables.values():
        for key in ("crs_wkt", "spatial_ref", "epsg_code"):
            if text := variable.attrs.get(key):
                return crs_attributes(parse_crs(str(text)))
    text = str(dataset.attrs.get("crs", ""))
    is_code_or_wkt = re.match(r"(?i)epsg:\d+$|\w+\[", text)
    return crs_attributes(parse_crs(text)) if is_code_or_wkt else {}


def _points_down(name: str, attributes: dict[Any, Any], unit: Unit) -> bool:
    """Return whether a vertical coordinate is a depth."""
    is_depth = "depth" in (name.lower(), attributes.get("standard_name")) or unit.datum == "ground"
    direction = attributes.get("positive", "down" if is_depth else "up")
    return str(direction).strip().lower() == "down"


def with_standard_axes(path: Path, dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with its spatial dimensions called x, y and z, and in metres.

    A depth becomes a negative z, with the attributes `positive="up"` and `datum="surface"`. The
    dataset may gain the attributes `crs`, `map_unit` (the metres in the file's horizontal unit),
    and `georeferenced`, which says that its coordinates should be used to place it on a grid.
    """
    name_by_axis: dict[str, str] = {}
    # A dimension that is called x, y or z comes before another that is only marked so.
    for name in sorted(map(str, dataset.dims), key=lambda name: name.lower() not in _AXIS_NAMES):
        if axis := _axis_of(name, dataset[name].attrs):
            name_by_axis.setdefault(axis, name)
    placement = _stated_crs(dataset)
    dataset = dataset.rename({name: axis for axis, name in name_by_axis.items() if name != axis})
    for axis, name in name_by_axis.items():
        if axis not in dataset.coords or dataset[axis].dtype.kind not in "iuf":
            continue
        unit = unit_of(str(dataset[axis].attrs.get("units", "")))
        is_length = unit.dimension == "length"
        factor = unit.factor if is_length else 1.0
        axis_attributes: dict[str, Any] = {"units": "m"} if is_length else {}
        if axis == "z":
            if _points_down(name, dataset[axis].attrs, unit):
                factor = -factor
                axis_attributes |= {"positive": "up", "datum": "surface"}
        elif "degree" in unit.text.lower() or name.lower().startswith(("lon", "lat")):
            placement.setdefault("crs", WGS84)
        elif is_length:
            placement.setdefault("map_unit", factor)
        elif unit.text.lower() in _UNITLESS:
            factor = placement.get("map_unit", 1.0) if "crs" in placement else 1.0
        else:
            raise InputError(f"{path}: {name} is in {unit.text!r}. Give its units as m, km or ft.")
        if factor != 1:
            converted = factor * dataset[axis].values
            dataset = dataset.assign_coords({axis: (axis, converted, axis_attributes)})
    # geoinv's result files, which have a format version, are taken cell by cell.
    if {"x", "y"} <= set(dataset.coords) and "format_version" not in dataset.attrs:
        placement["georeferenced"] = "coordinates"
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if key != "crs"} | placement
    return dataset
