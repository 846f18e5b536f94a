"""Writing filled contours of a probability map, such as a capture zone's, as GeoJSON polygons."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.io.atomic import write_text
from geoinv.io.grids.crs import WGS84, crs_name, parse_crs
from geoinv.io.grids.placing import Frame

_PROBABILITY_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
# The well-known text of a local coordinate system, given its unit's name and length in m.
_LOCAL_CRS = 'LOCAL_CS["Model coordinates",UNIT["{}",{!r}],AXIS["x",EAST],AXIS["y",NORTH]]'


def _oriented_ring(ring: Any, *, outer: bool) -> list[list[float]]:
    """Return a ring's points anticlockwise if it is outer, or clockwise for a hole (RFC 7946)."""
    points = np.array(ring)
    x, y = (points - points[0]).T
    is_anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]  # The shoelace formula's area is positive.
    return (points if is_anticlockwise == outer else points[::-1]).tolist()


def _to_degrees(polygons: list[Any], crs: str) -> list[Any]:
    """Return polygons in the coordinate system `crs` as longitudes and latitudes."""
    from rasterio.warp import transform_geom

    shape = {"type": "MultiPolygon", "coordinates": polygons}
    try:
        moved = transform_geom(parse_crs(crs), parse_crs(WGS84), shape)
    except Exception:  # GDAL raises exception types that rasterio does not export.
        raise InputError(f"The grid lies outside {crs_name(crs)}. Check x0 and y0.") from None
    return moved["coordinates"] if moved["type"] == "MultiPolygon" else [moved["coordinates"]]


def write_contours(path: Path, frame: Frame, probability: np.ndarray) -> None:
    """Write one feature for each level: the area where the `(y, x)` probability is at least that.

    `frame` holds the grid and its coordinate system. Without one, the polygons stay in the model's
    coordinates, and a warning says so.
    """
    from contourpy import contour_generator

    centres = frame.grid.coordinates()
    metres_per_unit = frame.unit
    # The outer cells' values hold out to the grid's edge.
    y, x = (
        np.r_[edges[0], centres[axis], edges[-1]] / metres_per_unit
        for axis, edges in zip("yx", frame.grid.edges()[1:], strict=True)
    )
    values = np.pad(np.nan_to_num(probability), 1, mode="edge")
    contours = contour_generator(x, y, values, fill_type="OuterOffset")
    features = []
    for level in _PROBABILITY_LEVELS:
        # From just below the level, since fractions of an ensemble often equal it exactly.
        filled: Any = contours.filled(level - 1e-4, 2)
        # A polygon is a list of rings: its outline, and then its holes.
        polygons = [
            [ring.tolist() for ring in np.split(points, offsets[1:-1])]
            for points, offsets in zip(*filled, strict=True)
        ]
        if not polygons:
            continue
        if frame.crs:
            polygons = _to_degrees(polygons, frame.crs)
        oriented = [
            [_oriented_ring(ring, outer=index == 0) for index, ring in enumerate(polygon)]
            for polygon in polygons
        ]
        geometry = {"type": "MultiPolygon", "coordinates": oriented}
        properties = {"probability": level, "case_crs": frame.crs}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    content: dict[str, Any] = {"type": "FeatureCollection"}
    if not frame.crs:
        # GDAL and QGIS honour the older member "crs", and so do not take the lengths for degrees.
        local = _LOCAL_CRS.format(
            "metre" if metres_per_unit == 1 else "model unit", metres_per_unit
        )
        content["crs"] = {"type": "name", "properties": {"name": local}}
        message = (
            f"{path.name} is in the model's own coordinates, which a web map cannot place. For "
            "standard GeoJSON, give the coordinate system, as experiment.crs=EPSG:32632."
        )
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    write_text(path, json.dumps(content | {"features": features}) + "\n")
