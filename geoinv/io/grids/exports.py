"""Grids as GSLIB, VTK and GeoTIFF files, for other programs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid
from geoinv.io.atomic import replacing
from geoinv.io.grids.crs import parse_crs
from geoinv.io.grids.placing import Frame

_NO_DATA = -9966699
_EVEN_FORMATS = {"gslib": "GSLIB", "geotiff": "GeoTIFF"}


def _three(values: tuple[float, ...]) -> str:
    return " ".join(f"{value:.15g}" for value in reversed(values))


def check_format_holds(kind: str, grid: Grid) -> None:
    if kind in _EVEN_FORMATS and not grid.is_even:
        raise InputError(
            f"A {_EVEN_FORMATS[kind]} file has cells of one size, and this grid's are uneven. "
            "Export it as VTK. A result's NetCDF file holds the cells' centres and sizes too."
        )


def _write_gslib(path: Path, grid: Grid, arrays: dict[str, np.ndarray]) -> None:
    check_format_holds("gslib", grid)
    title = " ".join(map(_three, (grid.shape, grid.spacing, grid.origin)))
    header = "\n".join([title, str(len(arrays)), *(" ".join(name.split()) for name in arrays)])
    rows = np.column_stack([np.nan_to_num(a.ravel(), nan=_NO_DATA) for a in arrays.values()])
    np.savetxt(path, rows, "%.17g", header=header, comments="", encoding="utf-8")


def _write_vtk(path: Path, grid: Grid, arrays: dict[str, np.ndarray]) -> None:
    """The binary form, because VTK's text form cannot hold NaN."""
    kind = "STRUCTURED_POINTS" if grid.is_even else "RECTILINEAR_GRID"
    corners = _three(tuple(n + 1 for n in grid.shape))
    with path.open("wb") as file:

        def line(text: str) -> None:
            file.write(f"{text}\n".encode())

        def block(label: str, values: np.ndarray) -> None:
            line(f"{label} {values.size} double")
            file.write(values.astype(">f8").tobytes() + b"\n")

        line(f"# vtk DataFile Version 3.0\ngeoinv\nBINARY\nDATASET {kind}\nDIMENSIONS {corners}")
        if grid.is_even:
            line(f"ORIGIN {_three(grid.origin)}\nSPACING {_three(grid.spacing)}")
        else:
            for axis, edges in zip("XYZ", reversed(grid.edges()), strict=True):
                block(f"{axis}_COORDINATES", edges)
        line(f"CELL_DATA {grid.size}\nFIELD FieldData {len(arrays)}")
        for name, values in arrays.items():
            block(f"{quote(name)} 1", values)


def write_geotiff(path: Path, frame: Frame, arrays: Mapping[str, np.ndarray]) -> None:
    """North up, with a band for each layer of each `(z, y, x)` array, and NaN as no-data."""
    from rasterio import Affine, MemoryFile

    grid, unit = frame.grid, frame.unit
    check_format_holds("geotiff", grid)
    bands = np.concatenate(list(arrays.values()))[:, ::-1].astype(float)
    layers = [f" z={z:.12g}" for z in grid.coordinates()["z"]] if grid.nz > 1 else [""]
    terms = grid.dx, 0, grid.x0, 0, -grid.dy, grid.y0 + grid.ny * grid.dy
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=grid.nx,
            height=grid.ny,
            count=len(bands),
            dtype="float64",
            crs=frame.crs and parse_crs(frame.crs),
            transform=Affine(*(t / unit for t in terms)),
            nodata=np.nan,
            compress="deflate",
            interleave="band",
            bigtiff="if_safer",
        ) as file:
            file.write(bands)
            file.descriptions = [name + layer for name in arrays for layer in layers]
        with replacing(path) as scratch:
            scratch.write_bytes(memory.getbuffer())
    # A GIS leaves statistics and names here, which would now describe another raster.
    path.with_name(f"{path.name}.aux.xml").unlink(missing_ok=True)


def write_grid(
    path: str | Path, grid: Grid, variables: Mapping[str, Any], *, crs: str | None = None
) -> None:
    """Arrays `(z, y, x)` by name, as GSLIB (`.gslib`), legacy VTK (`.vtk`) or GeoTIFF (`.tif`).

    `crs` is a GeoTIFF's projected coordinate system, such as `EPSG:32632`.
    """
    path, writers = Path(path).expanduser(), {".gslib": _write_gslib, ".vtk": _write_vtk}
    suffix = one_of("The file's suffix", path.suffix.lower(), [*writers, ".tif", ".tiff"])
    if not variables:
        raise InputError("There are no variables to write.")
    arrays = {str(name): grid.array(str(name), values) for name, values in variables.items()}
    if suffix not in writers:
        write_geotiff(path, Frame(grid, None if crs is None else str(crs)), arrays)
    elif crs is not None:
        raise InputError(f"A {suffix} file cannot hold a coordinate system. Write a .tif file.")
    else:
        with replacing(path) as scratch:
            writers[suffix](scratch, grid, arrays)
