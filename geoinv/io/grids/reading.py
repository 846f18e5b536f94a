"""Reading grids and ensembles of fields. The format is told by content, not by file name."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import AXES, MAX_CELLS, Grid
from geoinv.io.grids.gslib import blank_no_data, read_text_grid
from geoinv.io.grids.netcdf_axes import with_standard_axes
from geoinv.io.grids.pictures import read_picture
from geoinv.io.grids.placing import Frame, placed
from geoinv.io.grids.rasters import is_esri_ascii, read_esri_ascii, read_raster, sidecars
from geoinv.io.text import existing_file, read_text, signature
from geoinv.roles.parameters import parameter_fields

_SIGNATURES = {
    "picture": (b"\x89PNG", b"GIF8", b"\xff\xd8\xff"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "numpy": (b"\x93NUMPY",),
    "netcdf": (b"\x89HDF", b"CDF\x01", b"CDF\x02"),
    "archive": (b"PK\x03\x04",),
}
_MARKERS = (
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
_DOUBTFUL_MARKERS = (255, 9999, 32767, 65535, 99999)


def _format(path: Path) -> str:
    start = signature(path)
    kind = next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), "text")
    if kind == "archive":
        raise InputError(f"{path} is an archive. Save the one array with numpy.save, as .npy.")
    if kind == "text" and path.suffix.lower() in (".png", ".tif", ".tiff", ".npy", ".nc"):
        raise InputError(f"{path} is damaged, or is not a {path.suffix} file.")
    return kind


def _check_size(path: Path, count: int) -> None:
    if not 0 < count <= MAX_CELLS:
        raise InputError(f"{path} has {count:,} values; it must have 1 to {MAX_CELLS:,}.")


def _read_numpy(path: Path) -> np.ndarray:
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a whole array of numbers: {error}") from None
    if mapped.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {mapped.dtype}, not real numbers.")
    _check_size(path, mapped.size)
    return mapped.astype(mapped.dtype.newbyteorder("="), subok=False)


def open_netcdf(path: Path) -> xr.Dataset:
    try:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            _check_size(
                path, max((values.size for values in dataset.variables.values()), default=0)
            )
            return dataset.load()
    except InputError:
        raise
    except (ValueError, OSError, TypeError, IndexError) as error:
        raise InputError(f"{path} is not a readable NetCDF file: {error}") from None


def _read_netcdf(path: Path, leading: tuple[str, ...]) -> xr.Dataset:
    """The variables on `(*leading, z, y, x)`, with missing axes added and all ascending."""
    dataset, axes = with_standard_axes(path, open_netcdf(path)), (*leading, *AXES)
    dataset = dataset.rename({d: str(d).lower() for d in dataset.dims if str(d).lower() in leading})
    names = [
        n
        for n, v in dataset.items()
        if set(v.dims) <= set(axes) and len(set(v.dims) & set(AXES)) > 1
    ]
    if not names:
        raise InputError(f"{path} has no variable on the dimensions {', '.join(axes)}.")
    dataset = dataset[names]
    dataset = dataset.expand_dims([axis for axis in axes if axis not in dataset.dims])
    dataset = xr.broadcast(dataset)[0].transpose(*axes)
    return dataset.sortby([axis for axis in AXES if axis in dataset.coords])


def _without_markers(path: Path, values: np.ndarray) -> np.ndarray:
    """A usual no-data marker that stands apart from the other values is one, declared or not."""
    if values.dtype.kind == "f":
        values = blank_no_data(values)
    extremes = (values <= max(_MARKERS)) | (values >= min(_DOUBTFUL_MARKERS))
    seen = np.unique(values[extremes]).astype(float)
    for marker in (*_MARKERS, *_DOUBTFUL_MARKERS):
        if not len(own := seen[np.isclose(seen, marker, rtol=1e-7, atol=0)]):
            continue
        found = np.isin(values, own)
        others = values[~found & ~np.isin(values, _MARKERS)].astype(float)
        said = (
            f"{path} holds {marker} in {found.sum():,} cell(s), but does not declare it as no-data."
        )
        if marker < 0 and not (np.abs(others - marker) < -0.05 * marker).any():
            values, said = np.where(found, np.nan, values), f"{said} They are read as no-data."
        elif (marker < 0 and found.sum() > max(3, 0.01 * found.size)) or (
            marker > 0 and (others > 0).any() and not (others > marker / 8).any()
        ):
            said += " They are read as values; if they are gaps, declare it."
        else:
            continue
        warnings.warn(said, GeoinvWarning, stacklevel=2)
    return values


def _compact(values: np.ndarray) -> np.ndarray:
    """Whole numbers as integers, however the file stored them."""
    whole = bool((values == np.round(values)).all()) and np.abs(values).max() < 2**31
    return np.ascontiguousarray(values, dtype=np.int32 if whole else float)


def _read_any(path: Path, shape: Sequence[int] | None) -> xr.Dataset:
    kind, attributes = _format(path), {}
    if kind == "netcdf":
        dataset = _read_netcdf(path, ())
        missing = {a: np.arange(dataset.sizes[a]) + 0.5 for a in AXES if a not in dataset.coords}
        return dataset.assign_coords(missing)
    if kind == "tiff" or (kind == "picture" and "world" in sidecars(path)):
        return read_raster(path)
    if kind == "text":
        if is_esri_ascii(text := read_text(path)):
            return read_esri_ascii(path, text)
        grid, variables = read_text_grid(path, text, shape)
        attributes = {"georeferenced": "coordinates", "cell_size": np.array(grid.spacing)}
    else:
        values = read_picture(path) if kind == "picture" else _read_numpy(path)
        if values.ndim not in (2, 3):
            raise InputError(f"{path} has shape {values.shape}; a grid is (y, x) or (z, y, x).")
        nz, ny, nx = (1, *values.shape)[-3:]
        grid, variables = Grid(nx, ny, nz), {"field": values.reshape(nz, ny, nx)}
    return xr.Dataset({n: (AXES, v) for n, v in variables.items()}, grid.coordinates(), attributes)


def read_grid(path: str | Path, shape: Sequence[int] | None = None) -> xr.Dataset:
    """A grid file as variables on `(z, y, x)`, with ascending cell-centre coordinates.

    No-data values become NaN, and lengths metres. The attribute `crs` holds any coordinate system.
    `shape` is `(nz, ny, nx)`, for a GSLIB file that states no size.
    """
    file = existing_file(path)
    dataset = _read_any(file, shape)
    return dataset.copy(
        data={n: _compact(_without_markers(file, v.to_numpy())) for n, v in dataset.items()}
    )


def read_crs(path: Path) -> str | None:
    """The coordinate system of a grid or of a file of fields."""
    if (kind := _format(path)) == "netcdf":
        return with_standard_axes(path, open_netcdf(path)).attrs.get("crs")
    return None if kind == "numpy" else _read_any(path, None).attrs.get("crs")


def read_parameters(path: Path) -> dict[str, np.ndarray]:
    """Each member's uncertain parameters, if the file is a posterior that has any."""
    dataset = open_netcdf(path) if _format(path) == "netcdf" else xr.Dataset()
    fields = {name: dataset[name].to_numpy() for name in parameter_fields(dataset)}
    if "parameters" not in dataset or dataset["parameters"].dims != ("member", "parameter"):
        return fields
    numbers = zip(dataset["parameter"].values.tolist(), dataset["parameters"].values.T, strict=True)
    return dict(numbers) | fields


def holds_log_conductivity(path: Path) -> bool:
    """Whether the file is a result whose field is log10 conductivity, whatever the experiment's."""
    return _format(path) == "netcdf" and open_netcdf(path).attrs.get("scale") == "log10"


def read_fields(path: str | Path, frame: Frame | None = None) -> np.ndarray:
    """An ensemble `(member, z, y, x)` from NumPy or NetCDF; any other grid is one member."""
    path = existing_file(path)
    kind = _format(path)
    if kind == "numpy":
        values = _read_numpy(path)
        if values.ndim != 4:
            raise InputError(f"{path} has shape {values.shape}; fields are (member, z, y, x).")
        return values
    dataset = _read_netcdf(path, ("member",)) if kind == "netcdf" else read_grid(path)
    dataset = placed(path, dataset, frame) if frame else dataset
    if "field" not in dataset and len(dataset) > 1:
        raise InputError(f"{path} has several variables. Name the one to use 'field'.")
    values = dataset["field" if "field" in dataset else next(iter(dataset))].to_numpy()
    if kind == "netcdf" and "format_version" not in dataset.attrs:
        values = _without_markers(path, values)
    return np.ascontiguousarray(values).reshape(-1, *values.shape[-3:])
