"""Contours of a probability map as GeoJSON polygons."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.io.atomic import write_text
from geoinv.io.grids.crs import DEGREES, crs_name, parse_crs
from geoinv.io.grids.placing import Frame

_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
_LOCAL = 'LOCAL_CS["Model coordinates",UNIT["{}",{!r}],AXIS["x",EAST],AXIS["y",NORTH]]'


def _wound(ring: Any, *, outer: bool) -> list[list[float]]:
    """RFC 7946 wants outer rings anticlockwise, and holes clockwise."""
    points = np.array(ring)
    x, y = (points - points[0]).T
    return (points if (x[:-1] @ y[1:] > x[1:] @ y[:-1]) == outer else points[::-1]).tolist()


def _in_degrees(polygons: list[Any], crs: str) -> list[Any]:
    from rasterio.warp import transform_geom

    shape = {"type": "MultiPolygon", "coordinates": polygons}
    try:
        moved = transform_geom(parse_crs(crs), parse_crs(DEGREES), shape)
    except Exception:  # GDAL's own types.
        raise InputError(f"The grid lies outside {crs_name(crs)}. Check x0 and y0.") from None
    return moved["coordinates"] if moved["type"] == "MultiPolygon" else [moved["coordinates"]]


def write_contours(path: Path, frame: Frame, probability: np.ndarray) -> None:
    """One feature for each level: where the `(y, x)` probability is at least that."""
    from contourpy import contour_generator

    grid, centres, unit = frame.grid, frame.grid.coordinates(), frame.unit
    # The outer cells' values hold out to the grid's edge.
    pairs = zip("yx", grid.edges()[1:], strict=True)
    y, x = (np.r_[edges[0], centres[axis], edges[-1]] / unit for axis, edges in pairs)
    values = np.pad(np.nan_to_num(probability), 1, mode="edge")
    contours, features = contour_generator(x, y, values, fill_type="OuterOffset"), []
    for level in _LEVELS:
        # Just below the level, since shares of an ensemble often equal it exactly.
        filled: Any = contours.filled(level - 1e-4, 2)
        polygons = [
            [ring.tolist() for ring in np.split(points, offsets[1:-1])]
            for points, offsets in zip(*filled, strict=True)
        ]
        if not polygons:
            continue
        polygons = _in_degrees(polygons, frame.crs) if frame.crs else polygons
        rings = [[_wound(ring, outer=k == 0) for k, ring in enumerate(own)] for own in polygons]
        geometry = {"type": "MultiPolygon", "coordinates": rings}
        properties = {"probability": level, "case_crs": frame.crs}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    content: dict[str, Any] = {"type": "FeatureCollection"}
    if not frame.crs:
        # GDAL and QGIS honour this older member, and so do not take the lengths for degrees.
        local = _LOCAL.format("metre" if unit == 1 else "model unit", unit)
        content["crs"] = {"type": "name", "properties": {"name": local}}
        message = (
            f"{path.name} is in the model's own coordinates, which a web map cannot place. For "
            "standard GeoJSON, give the coordinate system, as experiment.crs=EPSG:32632."
        )
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    write_text(path, json.dumps(content | {"features": features}) + "\n")
