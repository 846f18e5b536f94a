"""Parsing, checking and comparing coordinate reference systems (CRS).

geoinv holds a CRS as text: a code such as `EPSG:32632`, or else well-known text (WKT). A grid needs
a projected system, whose coordinates are lengths, and not a geographic one in degrees.
"""

import re
import warnings
from typing import Any

from geoinv.core.exceptions import GeoinvWarning, InputError

WGS84 = "EPSG:4326"  # Longitude and latitude, in degrees.


def parse_crs(text: str) -> Any:
    """Return rasterio's CRS for a code, WKT or a PROJ string.

    Nothing else is passed on, because GDAL would take other text for a file or a web address.
    """
    import rasterio
    from rasterio.crs import CRS

    text = text.strip()
    try:
        with rasterio.Env():
            if code := re.fullmatch(r"(?:([A-Za-z]+):+\s*)?(\d+)", text):
                return CRS.from_authority((code[1] or "EPSG").upper(), code[2])
            return CRS.from_proj4(text) if text.startswith("+proj=") else CRS.from_wkt(text)
    except ValueError:
        raise InputError(
            f"{text[:60]!r} is not a known coordinate system. Give a code such as EPSG:32632."
        ) from None


def crs_attributes(crs: Any) -> dict[str, Any]:
    """Return the dataset attributes that describe a rasterio CRS.

    `crs` is its text, and `map_unit` the metres in one unit of a projected system. A merely local
    system gives neither.
    """
    if crs and crs.is_projected:
        return {"crs": crs.to_string(), "map_unit": crs.linear_units_factor[1]}
    return {"crs": crs.to_string()} if crs and crs.is_geographic else {}


def crs_name(text: str) -> str:
    """Return a CRS's text for a message, with lengthy WKT cut to its name and PROJ string."""
    named = re.match(r'\w+\["([^"]*)"', text)
    return f"{named[1]} ({parse_crs(text).to_proj4()})" if named else text


def map_unit(text: str) -> float:
    """Return the metres in one unit of a projected system. Any other system is refused."""
    crs = parse_crs(text)
    if not crs.is_projected:
        raise InputError(
            f"{crs_name(text)} is not a projected coordinate system: a grid needs lengths, not "
            "degrees. Use the site's UTM zone or national grid, and reproject any rasters to it."
        )
    if text.upper() == "EPSG:3857":
        message = "Web Mercator stretches lengths away from the equator. Use the site's UTM zone."
        warnings.warn(message, GeoinvWarning, stacklevel=1)
    return crs.linear_units_factor[1]


def wkt_in_metres(text: str) -> str:
    """Return the WKT of a projected system, or of its twin in metres if it has another unit."""
    crs = parse_crs(text)
    if map_unit(text) == 1:
        return crs.to_wkt()
    # PROJ gives the false easting and northing in metres, whatever the system's unit.
    terms = {key: value for key, value in _horizontal_terms(crs).items() if key != "to_meter"}
    return type(crs).from_dict(terms | {"units": "m"}).to_wkt()


def _horizontal_terms(crs: Any) -> dict[str, Any]:
    """Return the PROJ parameters of a rasterio CRS, without those that concern heights."""
    vertical = ("vunits", "geoidgrids", "geoid_crs")
    return {key: value for key, value in crs.to_dict().items() if key not in vertical}


def same_crs(first_text: str, second_text: str) -> bool:
    """Return whether two systems are the same in plan, however they are written.

    A `.prj` file, for example, uses other names than the EPSG database does.
    """
    first, second = parse_crs(first_text), parse_crs(second_text)
    first_terms, second_terms = _horizontal_terms(first), _horizontal_terms(second)
    if first == second:
        return True
    # Two datums on one ellipsoid may have the same terms, and only their codes tell them apart.
    # The code of a compound system includes its heights, and is of no use here.
    if all(crs.to_epsg() and not crs.to_wkt().startswith("COMP") for crs in (first, second)):
        return first.to_epsg() == second.to_epsg()
    return bool(first_terms) and first_terms == second_terms
