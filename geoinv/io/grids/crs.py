"""Coordinate systems, held as text: `EPSG:32632`, or else WKT."""

import re
import warnings
from typing import Any

from geoinv.core.exceptions import GeoinvWarning, InputError

DEGREES = "EPSG:4326"


def parse_crs(text: str) -> Any:
    """Only a code, WKT or a PROJ string: GDAL would take other text for a file or an address."""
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
    """A grid's `crs`, and its `map_unit` in metres. A merely local system gives neither."""
    if crs and crs.is_projected:
        return {"crs": crs.to_string(), "map_unit": crs.linear_units_factor[1]}
    return {"crs": crs.to_string()} if crs and crs.is_geographic else {}


def crs_name(text: str) -> str:
    named = re.match(r'\w+\["([^"]*)"', text)
    return f"{named[1]} ({parse_crs(text).to_proj4()})" if named else text


def map_unit(text: str) -> float:
    """Metres in one unit of a projected system. Any other system is refused."""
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


def same_crs(first: str, second: str) -> bool:
    """In plan, and whatever the dialect: a `.prj` file names things otherwise than EPSG does."""
    one, other = parse_crs(first), parse_crs(second)
    terms = [
        {k: v for k, v in crs.to_dict().items() if k not in ("vunits", "geoidgrids", "geoid_crs")}
        for crs in (one, other)
    ]
    if one == other:
        return True
    # Two datums on one ellipsoid may have the same terms, and only their codes tell them apart.
    coded = all(crs.to_epsg() and not crs.to_wkt().startswith("COMP") for crs in (one, other))
    return one.to_epsg() == other.to_epsg() if coded else bool(terms[0]) and terms[0] == terms[1]
