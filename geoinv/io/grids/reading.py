"""Reading grids, and ensembles of fields, from files of any supported format.

The format is recognised from the file's first bytes, not from its name. A grid is returned on the
dimensions `(z, y, x)` with ascending coordinates, and an ensemble as `(member, z, y, x)`.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import AXES, MAX_CELLS, Grid
from geoinv.io.grids.gslib import blank_no_data, read_text_grid
from geoinv.io.grids.netcdf_axes import with_standard_axes
from geoinv.io.grids.netcdf_gaps import with_gaps_blanked
from geoinv.io.grids.pictures import read_picture
from geoinv.io.grids.placing import Frame, placed
from geoinv.io.grids.rasters import (
    is_esri_ascii,
    read_esri_ascii,
    read_raster,
    read_raster_outline,
    sidecars,
)
from geoinv.io.text import existing_file, read_signature, read_text
from geoinv.roles.parameters import parameter_fields

# The bytes with which each binary format starts.
_SIGNATURES = {
    "picture": (b"\x89PNG", b"GIF8", b"\xff\xd8\xff"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "numpy": (b"\x93NUMPY",),
    "netcdf": (b"\x89HDF", b"CDF\x01", b"CDF\x02"),
    "archive": (b"PK\x03\x04",),
}
# Numbers that commonly stand for a missing value.
_NO_DATA_MARKERS = (
    -999,
    -999.25,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -32767,
    -32768,
    -99999,
    -999999,
    -(2**31),
)
# Numbers that may do so too. They only draw a warning, since they could be real values.
_DOUBTFUL_MARKERS = (255, 9999, 32767, 65535, 99999)


def _detect_format(path: Path) -> str:
    """Return "picture", "tiff", "numpy", "netcdf" or "text"."""
    start = read_signature(path)
    matches = (name for name, signatures in _SIGNATURES.items() if start.startswith(signatures))
    file_format = next(matches, "text")
    if file_format == "archive":
        raise InputError(f"{path} is an archive. Save the one array with numpy.save, as .npy.")
    if file_format == "text" and path.suffix.lower() in (".png", ".tif", ".tiff", ".npy", ".nc"):
        raise InputError(f"{path} is damaged, or is not a {path.suffix} file.")
    return file_format


def _check_size(path: Path, count: int) -> None:
    if not 0 < count <= MAX_CELLS:
        raise InputError(f"{path} has {count:,} values; it must have 1 to {MAX_CELLS:,}.")


def _read_numpy(path: Path) -> np.ndarray:
    """Read a .npy file of real numbers, checking its type and size before it is loaded."""
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a whole array of numbers: {error}") from None
    if mapped.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {mapped.dtype}, not real numbers.")
    _check_size(path, mapped.size)
    # A plain copy in memory, in this machine's byte order.
    return mapped.astype(mapped.dtype.newbyteorder("="), subok=False)


@contextmanager
def _unloaded_netcdf(path: Path) -> Iterator[xr.Dataset]:
    """Open a NetCDF file, whose values are only read when they are used. Times stay numbers."""
    try:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            yield dataset
    except InputError:
        raise
    except (ValueError, OSError, TypeError, IndexError) as error:
        raise InputError(f"{path} is not a readable NetCDF file: {error}") from None


def _loaded(path: Path, dataset: xr.Dataset) -> xr.Dataset:
    """Read a dataset's values into memory, unless there are too many."""
    _check_size(path, max((variable.size for variable in dataset.variables.values()), default=0))
    return dataset.load()


def open_netcdf(path: Path) -> xr.Dataset:
    """Load a whole NetCDF file into memory and close it. Times stay plain numbers."""
    with _unloaded_netcdf(path) as dataset:
        return _loaded(path, dataset)


def _read_netcdf(path: Path, leading: tuple[str, ...], frame: Frame | None) -> xr.Dataset:
    """Return a file's gridded variables on `(*leading, z, y, x)`, with z, y and x ascending.

    A variable is gridded if it has two or three spatial dimensions, and no others but `leading`.
    Dimensions that it lacks are added. With a `frame`, only the cells on its grid are read.
    """
    axes = (*leading, *AXES)
    with _unloaded_netcdf(path) as stored:
        dataset = with_standard_axes(path, stored)
        dataset = dataset.rename(
            {name: str(name).lower() for name in dataset.dims if str(name).lower() in leading}
        )
        gridded = [
            name
            for name, variable in dataset.items()
            if set(variable.dims) <= set(axes) and len(set(variable.dims) & set(AXES)) > 1
        ]
        if not gridded:
            raise InputError(f"{path} has no variable on the dimensions {', '.join(axes)}.")
        dataset = dataset[gridded]
        dataset = dataset.sortby([axis for axis in AXES if axis in dataset.indexes])
        dataset = _loaded(path, placed(path, dataset, frame) if frame else dataset)
    dataset = dataset.copy(data={name: with_gaps_blanked(dataset[name]) for name in gridded})
    dataset = dataset.expand_dims([axis for axis in axes if axis not in dataset.dims])
    return xr.broadcast(dataset)[0].transpose(*axes)


def _blank_undeclared_markers(path: Path, values: np.ndarray) -> np.ndarray:
    """Return the values with NaN for no-data markers that the file does not declare.

    A usual marker such as -9999 is blanked, with a warning, if no other value is within 5% of it.
    Numbers that are merely suspicious stay as they are, and draw a warning too.
    """
    if values.dtype.kind == "f":
        values = blank_no_data(values)
    is_extreme = (values <= max(_NO_DATA_MARKERS)) | (values >= min(_DOUBTFUL_MARKERS))
    extremes = np.unique(values[is_extreme]).astype(float)
    for marker in (*_NO_DATA_MARKERS, *_DOUBTFUL_MARKERS):
        # Single precision does not hold a marker such as -999.9 exactly.
        as_stored = extremes[np.isclose(extremes, marker, rtol=1e-7, atol=0)]
        if not len(as_stored):
            continue
        is_marker = np.isin(values, as_stored)
        marker_count = is_marker.sum()
        ordinary = values[~is_marker & ~np.isin(values, _NO_DATA_MARKERS)].astype(float)
        if marker < 0:
            is_no_data = not (np.abs(ordinary - marker) < -0.05 * marker).any()
            is_suspicious = marker_count > max(3, 0.01 * is_marker.size)
        else:
            is_no_data = False
            is_suspicious = (ordinary > 0).any() and not (ordinary > marker / 8).any()
        message = (
            f"{path} holds {marker} in {marker_count:,} cell(s), but does not declare it as "
            "no-data."
        )
        if is_no_data:
            values = np.where(is_marker, np.nan, values)
            message += " They are read as no-data."
        elif is_suspicious:
            message += " They are read as values; if they are gaps, declare it."
        else:
            continue
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return values


def _as_int32_or_float(values: np.ndarray) -> np.ndarray:
    """Return the values as int32 if all are whole numbers, such as facies codes, else as float."""
    all_whole = bool((values == np.round(values)).all()) and np.abs(values).max() < 2**31
    return np.ascontiguousarray(values, dtype=np.int32 if all_whole else float)


def _is_raster(path: Path, file_format: str) -> bool:
    return file_format == "tiff" or (file_format == "picture" and "world" in sidecars(path))


def _read_any_format(path: Path, shape: Sequence[int] | None, frame: Frame | None) -> xr.Dataset:
    """Read a grid with the reader for its format. Axes without coordinates get cells of size 1."""
    file_format = _detect_format(path)
    if file_format == "netcdf":
        dataset = _read_netcdf(path, leading=(), frame=frame)
        default_centres = {
            axis: np.arange(dataset.sizes[axis]) + 0.5
            for axis in AXES
            if axis not in dataset.coords
        }
        return dataset.assign_coords(default_centres)
    if _is_raster(path, file_format):
        return read_raster(path, frame)
    if file_format == "text":
        text = read_text(path)
        if is_esri_ascii(text):
            return read_esri_ascii(path, text)
        grid, arrays = read_text_grid(path, text, shape)
        attributes = {"georeferenced": "coordinates", "cell_size": np.array(grid.spacing)}
    else:
        values = read_picture(path) if file_format == "picture" else _read_numpy(path)
        if values.ndim not in (2, 3):
            raise InputError(f"{path} has shape {values.shape}; a grid is (y, x) or (z, y, x).")
        nz, ny, nx = (1, *values.shape)[-3:]
        grid = Grid(nx, ny, nz)
        arrays = {"field": values.reshape(nz, ny, nx)}
        attributes = {}
    variables = {name: (AXES, array) for name, array in arrays.items()}
    return xr.Dataset(variables, grid.coordinates(), attributes)


def read_placed(path: Path, frame: Frame | None, shape: Sequence[int] | None = None) -> xr.Dataset:
    """Read a grid file as `read_grid` does, and lay it on the grid of any `frame`.

    Of a TIFF or a NetCDF file, only the part that the grid covers is read.
    """
    dataset = _read_any_format(path, shape, frame)
    if frame and _detect_format(path) != "netcdf":  # That is laid on the grid as it is read.
        dataset = placed(path, dataset, frame)
    cleaned = {
        name: _as_int32_or_float(_blank_undeclared_markers(path, variable.to_numpy()))
        for name, variable in dataset.items()
    }
    return dataset.copy(data=cleaned)


def read_grid(path: str | Path, shape: Sequence[int] | None = None) -> xr.Dataset:
    """Read a grid file as variables on `(z, y, x)`, with ascending cell-centre coordinates.

    No-data values become NaN, and lengths metres. The attribute `crs` holds any coordinate system.
    `shape` is `(nz, ny, nx)`, for a GSLIB file that states no size.
    """
    return read_placed(existing_file(path), None, shape)


def read_outline(path: Path) -> xr.Dataset:
    """Return a grid file's dimensions and attributes, without its values where that is possible."""
    file_format = _detect_format(path)
    if file_format == "netcdf":
        with _unloaded_netcdf(path) as stored:
            dataset = with_standard_axes(path, stored)
            axes = {axis: dataset[axis].to_numpy() for axis in "yx" if axis in dataset.dims}
            return xr.Dataset(coords=axes, attrs=dataset.attrs)
    if file_format == "numpy":
        counts = zip("xy", reversed(_read_numpy(path).shape), strict=False)
        return xr.Dataset(coords={axis: np.arange(count) for axis, count in counts})
    if _is_raster(path, file_format):
        return read_raster_outline(path)
    return _read_any_format(path, None, None)


def read_crs(path: Path) -> str | None:
    """Return the coordinate system of a grid or of a file of fields, or None if it states none."""
    return None if _detect_format(path) == "numpy" else read_outline(path).attrs.get("crs")


def open_if_netcdf(path: Path) -> xr.Dataset:
    """Return all that a NetCDF file holds, and an empty dataset for any other file."""
    return open_netcdf(path) if _detect_format(path) == "netcdf" else xr.Dataset()


def read_parameters(path: Path) -> dict[str, np.ndarray]:
    """Return a posterior's uncertain parameters by name, each with the member as its first axis.

    They include parameters that are whole fields. Any other file gives an empty dictionary.
    """
    dataset = open_if_netcdf(path)
    fields = {name: dataset[name].to_numpy() for name in parameter_fields(dataset)}
    if "parameters" not in dataset or dataset["parameters"].dims != ("member", "parameter"):
        return fields
    names = dataset["parameter"].values.tolist()
    return dict(zip(names, dataset["parameters"].values.T, strict=True)) | fields


def holds_log_conductivity(path: Path) -> bool:
    """Return whether a file is a result whose field is log10 conductivity, whatever the case's."""
    if _detect_format(path) != "netcdf":
        return False
    with _unloaded_netcdf(path) as dataset:
        return dataset.attrs.get("scale") == "log10"


def read_fields(path: str | Path, frame: Frame | None = None) -> np.ndarray:
    """Read an ensemble `(member, z, y, x)` from NumPy or NetCDF, or any other grid as one member.

    With a `frame`, which holds a model's grid, a file that has coordinates is laid on that grid.
    """
    path = existing_file(path)
    file_format = _detect_format(path)
    if file_format == "numpy":
        values = _read_numpy(path)
        if values.ndim != 4:
            raise InputError(f"{path} has shape {values.shape}; fields are (member, z, y, x).")
        return values
    if file_format == "netcdf":
        dataset = _read_netcdf(path, leading=("member",), frame=frame)
    else:
        dataset = read_placed(path, frame)
    if "field" not in dataset and len(dataset) > 1:
        raise InputError(f"{path} has several variables. Name the one to use 'field'.")
    values = dataset["field" if "field" in dataset else next(iter(dataset))].to_numpy()
    # geoinv's result files, which have a format version, hold no markers.
    if file_format == "netcdf" and "format_version" not in dataset.attrs:
        values = _blank_undeclared_markers(path, values)
    return np.ascontiguousarray(values).reshape(-1, *values.shape[-3:])
