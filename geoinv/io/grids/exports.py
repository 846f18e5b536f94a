"""Writing gridded arrays as GSLIB, VTK and GeoTIFF files, for use in other programs.

Arrays have the shape `(z, y, x)`, with all axes ascending. A grid is "even" if its cells are all of
one size, which GSLIB and GeoTIFF require.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from geoinv.core.exceptions import GeoinvWarning, InputError, one_of
from geoinv.core.grid import Grid
from geoinv.io.atomic import atomic_write
from geoinv.io.grids.crs import parse_crs
from geoinv.io.grids.placing import Frame

_GSLIB_NO_DATA = -9966699  # As SGeMS writes it.
# The formats that need cells of one size, with their names for messages.
_EVEN_FORMATS = {"gslib": "GSLIB", "geotiff": "GeoTIFF"}


def _xyz_text(values: tuple[float, ...]) -> str:
    """Return three numbers given in the order z, y, x as text in the order x, y, z."""
    return " ".join(f"{value:.15g}" for value in reversed(values))


def check_format_holds(kind: str, grid: Grid) -> None:
    """Raise InputError if a format, such as "gslib" or "geotiff", cannot hold the grid's cells."""
    if kind in _EVEN_FORMATS and not grid.is_even:
        raise InputError(
            f"A {_EVEN_FORMATS[kind]} file has cells of one size, and this grid's are uneven. "
            "Export it as VTK. A result's NetCDF file holds the cells' centres and sizes too."
        )


def _write_gslib(path: Path, grid: Grid, arrays: dict[str, np.ndarray]) -> None:
    """Write a GSLIB file, whose title line holds the cell counts, cell sizes and origin."""
    check_format_holds("gslib", grid)
    title = " ".join(map(_xyz_text, (grid.shape, grid.spacing, grid.origin)))
    single_line_names = [" ".join(name.split()) for name in arrays]
    header = "\n".join([title, str(len(arrays)), *single_line_names])
    columns = [np.nan_to_num(array.ravel(), nan=_GSLIB_NO_DATA) for array in arrays.values()]
    np.savetxt(
        path, np.column_stack(columns), "%.17g", header=header, comments="", encoding="utf-8"
    )


def _write_vtk(path: Path, grid: Grid, arrays: dict[str, np.ndarray]) -> None:
    """Write a legacy VTK file of cell data. It is binary, because the text form cannot hold NaN."""
    kind = "STRUCTURED_POINTS" if grid.is_even else "RECTILINEAR_GRID"
    corner_counts = _xyz_text(tuple(cell_count + 1 for cell_count in grid.shape))
    with path.open("wb") as file:

        def write_line(text: str) -> None:
            file.write(f"{text}\n".encode())

        def write_array(label: str, values: np.ndarray) -> None:
            write_line(f"{label} {values.size} double")
            file.write(values.astype(">f8").tobytes() + b"\n")  # VTK is big-endian.

        write_line("# vtk DataFile Version 3.0\ngeoinv\nBINARY")
        write_line(f"DATASET {kind}\nDIMENSIONS {corner_counts}")
        if grid.is_even:
            write_line(f"ORIGIN {_xyz_text(grid.origin)}\nSPACING {_xyz_text(grid.spacing)}")
        else:
            for axis, edges in zip("XYZ", reversed(grid.edges()), strict=True):
                write_array(f"{axis}_COORDINATES", edges)
        write_line(f"CELL_DATA {grid.size}\nFIELD FieldData {len(arrays)}")
        for name, values in arrays.items():
            write_array(f"{quote(name)} 1", values)


def write_geotiff(path: Path, frame: Frame, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a north-up GeoTIFF with a band for each layer of each `(z, y, x)` array.

    `frame` holds the grid and its coordinate system. NaN is the no-data value.
    """
    from rasterio import Affine, MemoryFile

    grid = frame.grid
    metres_per_unit = frame.unit
    check_format_holds("geotiff", grid)
    # A raster starts at its north-west corner, and its rows run southwards.
    bands = np.concatenate(list(arrays.values()))[:, ::-1].astype(float)
    transform_in_metres = grid.dx, 0, grid.x0, 0, -grid.dy, grid.y0 + grid.ny * grid.dy
    layer_suffixes = [f" z={z:.12g}" for z in grid.coordinates()["z"]] if grid.nz > 1 else [""]
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=grid.nx,
            height=grid.ny,
            count=len(bands),
            dtype="float64",
            crs=frame.crs and parse_crs(frame.crs),
            transform=Affine(*(term / metres_per_unit for term in transform_in_metres)),
            nodata=np.nan,
            compress="deflate",
            interleave="band",
            bigtiff="if_safer",
        ) as file:
            file.write(bands)
            file.descriptions = [name + suffix for name in arrays for suffix in layer_suffixes]
        with atomic_write(path) as scratch:
            scratch.write_bytes(memory.getbuffer())
    warn_of_stale_statistics(path)


def warn_of_stale_statistics(raster: Path) -> None:
    """Warn if a GIS has left its file of statistics and names beside a raster that is new."""
    sidecar = raster.with_name(f"{raster.name}.aux.xml")
    if sidecar.exists():
        warnings.warn(
            f"{sidecar} describes an earlier {raster.name}. Delete it, or a GIS will show the new "
            "raster with the old statistics and names.",
            GeoinvWarning,
            stacklevel=2,
        )


def write_grid(
    path: str | Path, grid: Grid, variables: Mapping[str, Any], *, crs: str | None = None
) -> None:
    """Write named `(z, y, x)` arrays as GSLIB (`.gslib`), legacy VTK (`.vtk`) or GeoTIFF (`.tif`).

    The suffix chooses the format. `crs` is a GeoTIFF's projected coordinate system, such as
    `EPSG:32632`.
    """
    path = Path(path).expanduser()
    writers = {".gslib": _write_gslib, ".vtk": _write_vtk}
    suffix = one_of("The file's suffix", path.suffix.lower(), [*writers, ".tif", ".tiff"])
    if not variables:
        raise InputError("There are no variables to write.")
    arrays = {str(name): grid.array(str(name), values) for name, values in variables.items()}
    if suffix not in writers:
        write_geotiff(path, Frame(grid, None if crs is None else str(crs)), arrays)
    elif crs is not None:
        raise InputError(f"A {suffix} file cannot hold a coordinate system. Write a .tif file.")
    else:
        with atomic_write(path) as scratch:
            writers[suffix](scratch, grid, arrays)
