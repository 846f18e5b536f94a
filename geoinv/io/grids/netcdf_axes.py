"""A NetCDF file's axes, as the CF conventions mark them, turned into x, y and z in metres."""

import re
from pathlib import Path
from typing import Any

import xarray as xr

from geoinv.core.exceptions import InputError
from geoinv.io.grids.crs import DEGREES, crs_attributes, parse_crs
from geoinv.io.units import unit_of

_NAMES = {
    "x": "x|easting|projection_x_coordinate|lon|longitude",
    "y": "y|northing|projection_y_coordinate|lat|latitude",
    "z": "z|depth|elevation|altitude|height",
}


def _axis(name: str, attributes: dict[Any, Any]) -> str | None:
    marks = (attributes.get("axis"), attributes.get("standard_name"), name)
    for mark in (*marks, "z" if "positive" in attributes else None):
        for axis, names in _NAMES.items():
            if re.fullmatch(names, str(mark).strip().lower()):
                return axis
    return None


def _crs(dataset: xr.Dataset) -> dict[str, Any]:
    for variable in dataset.variables.values():
        if text := variable.attrs.get("crs_wkt") or variable.attrs.get("spatial_ref"):
            return crs_attributes(parse_crs(str(text)))
        if text := variable.attrs.get("epsg_code"):
            return crs_attributes(parse_crs(str(text)))
    text = str(dataset.attrs.get("crs", ""))
    return crs_attributes(parse_crs(text)) if re.match(r"(?i)epsg:\d+$|\w+\[", text) else {}


def with_standard_axes(path: Path, dataset: xr.Dataset) -> xr.Dataset:
    """A depth becomes a negative z. Its `positive` attribute is then `up`, and `datum` is set."""
    found: dict[str, str] = {}
    # A dimension that is called x, y or z comes before another that is only marked so.
    for name in sorted(map(str, dataset.dims), key=lambda name: name.lower() not in _NAMES):
        if axis := _axis(name, dataset[name].attrs):
            found.setdefault(axis, name)
    attributes = _crs(dataset)
    dataset = dataset.rename({name: axis for axis, name in found.items() if name != axis})
    for axis, name in found.items():
        if axis not in dataset.coords or dataset[axis].dtype.kind not in "iuf":
            continue
        own = dataset[axis].attrs
        unit = unit_of(str(own.get("units", "")))
        factor = unit.factor if unit.dimension == "length" else 1.0
        marks: dict[str, Any] = {"units": "m"} if unit.dimension == "length" else {}
        if axis == "z":
            depth = "depth" in (name.lower(), own.get("standard_name")) or unit.datum == "ground"
            if str(own.get("positive", "down" if depth else "up")).strip().lower() == "down":
                factor, marks = -factor, marks | {"positive": "up", "datum": "surface"}
        elif "degree" in unit.text.lower() or name.lower().startswith(("lon", "lat")):
            attributes.setdefault("crs", DEGREES)
        elif unit.dimension == "length":
            attributes.setdefault("map_unit", factor)
        elif unit.text.lower() in (
            "",
            "1",
            "-",
            "none",
            "index",
            "cell",
            "cells",
            "pixel",
            "pixels",
        ):
            factor = attributes.get("map_unit", 1.0) if "crs" in attributes else 1.0
        else:
            raise InputError(f"{path}: {name} is in {unit.text!r}. Give its units as m, km or ft.")
        if factor != 1:
            dataset = dataset.assign_coords({axis: (axis, factor * dataset[axis].values, marks)})
    if {"x", "y"} <= set(dataset.coords) and "format_version" not in dataset.attrs:
        attributes["georeferenced"] = "coordinates"
    dataset.attrs = {k: v for k, v in dataset.attrs.items() if k != "crs"} | attributes
    return dataset
