"""Reading GIS rasters through rasterio (GDAL): TIFF, ESRI ASCII, and pictures with a world file.

A raster may come with "sidecar" files of the same name, such as a world file, whose six numbers
place the pixels on the map. A TIFF may hold measured values, or be a picture whose colours stand
for facies; much of this module tells the two apart. Its pages and bands become layers or variables.

Results are datasets on `(z, y, x)` with ascending coordinates, and NaN for no-data.
"""

import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import AXES, MAX_CELLS
from geoinv.io.grids.crs import crs_attributes
from geoinv.io.grids.gslib import parse_cell_values
from geoinv.io.grids.pictures import picture_values, read_picture
from geoinv.io.grids.placing import Frame, cells_on_grid
from geoinv.io.text import parse_number, read_signature, read_text

_ESRI_KEY = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?"
# A line of an ESRI ASCII header. Groups: key and value.
_ESRI_LINE = re.compile(rf'\s*"?({_ESRI_KEY})"?[ \t;,=:]+([^\n]*)\n', re.IGNORECASE)
# A band description such as "Band 2", which names no variable.
_MERE_NUMBERING = re.compile(r"(band|layer|lyr|level|z|k)?[\W_]*\d+", re.IGNORECASE)
# TIFF's photometric codes, which say how a pixel's numbers are to be shown.
_WHITE_IS_ZERO = 0
_GREY = 1
_RGB = 2
_PALETTE = 3
_YCBCR = 6
# Bands labelled as colours whose values all stay below this are taken for codes, not a picture.
_MIN_PICTURE_BRIGHTNESS = 32
# GDAL's driver for a picture, by the file's first two bytes.
_PICTURE_DRIVERS = {b"\x89P": "PNG", b"GI": "GIF", b"\xff\xd8": "JPEG"}

_Window = tuple[tuple[int, int], ...]
"""The start and the stop of a raster's rows, and those of its columns."""


def sidecars(path: Path) -> dict[str, Path]:
    """Return the sidecar files that exist beside a raster, with suffixes in either case.

    The keys are `world` (position), `prj` (coordinate system), `aux` (GDAL's metadata) and `mask`.
    """
    stem, name, suffix = path.stem, path.name, path.suffix
    # The start and the ending of each possible name, the preferred first: a.tfw, a.tifw, a.wld.
    possible_names = {
        "world": [(stem, f"{suffix[:2]}{suffix[-1:]}w"), (name, "w"), (stem, ".wld")],
        "prj": [(stem, ".prj")],
        "aux": [(name, ".aux.xml")],
        "mask": [(name, ".msk")],
    }
    files: dict[str, Path] = {}
    for kind, options in possible_names.items():
        for start, ending in options:
            for candidate in (start + ending.lower(), start + ending.upper()):
                if path.with_name(candidate).is_file():
                    files.setdefault(kind, path.with_name(candidate))
    return files


def _copy_sidecars(sidecar_files: dict[str, Path], raster_copy: Path) -> None:
    """Put cleaned versions of a raster's world file and GDAL metadata beside its copy."""
    if "world" in sidecar_files:
        words = read_text(sidecar_files["world"]).replace(",", ".").split()
        terms = [parse_number(word) for word in words]
        if len(terms) != 6 or None in terms:
            raise InputError(f"{sidecar_files['world']} must hold the six numbers of a world file.")
        raster_copy.with_suffix(".wld").write_text("\n".join(map(str, terms)), encoding="utf-8")
    if "aux" in sidecar_files:
        root = ElementTree.parse(sidecar_files["aux"]).getroot()
        # Other elements could point GDAL at further files.
        root[:] = [child for child in root if child.tag in ("SRS", "GeoTransform", "PAMRasterBand")]
        ElementTree.ElementTree(root).write(f"{raster_copy}.aux.xml")


def _link_or_copy(path: Path, target: Path) -> None:
    """Make a file appear at `target`, if possible without copying what may be gigabytes."""
    for link in (target.symlink_to, target.hardlink_to):
        with suppress(OSError):
            link(path.resolve())
            return
    shutil.copyfile(path, target)


@contextmanager
def _open_isolated(path: Path, driver: str, content: str | None = None) -> Iterator[Any]:
    """Open a link to a raster, or a copy, that is alone with its sidecars in a temporary folder.

    GDAL would open any overviews and masks beside the original with any driver at all, which is
    unsafe for untrusted files. `content`, if given, is opened in place of the file's.
    """
    import rasterio

    sidecar_files = sidecars(path)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(), rasterio.Env():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        copy = Path(folder) / "raster.dat"
        try:
            if content:
                copy.write_text(content, encoding="utf-8")
            else:
                _link_or_copy(path, copy)
            _copy_sidecars(sidecar_files, copy)
            with rasterio.open(copy, driver=driver) as raster:
                yield raster
        except InputError:
            raise
        except Exception as error:  # Decoders raise their own types on damaged data.
            format_name = {"GTiff": "TIFF", "AAIGrid": "ESRI ASCII"}.get(driver, driver)
            cause = str(error.__cause__ or error)
            cause = cause.replace(str(copy), path.name).replace(copy.name, path.name)
            raise InputError(f"{path} is not a readable {format_name} file: {cause}") from None


def _raster_crs(path: Path, raster: Any) -> dict[str, Any]:
    """Return the attributes `crs` and `map_unit`, from the raster itself or its .prj file."""
    import rasterio

    if raster.crs or not (prj := sidecars(path).get("prj")):
        return crs_attributes(raster.crs)
    # Only the ASCII driver reads a .prj file, and it knows the older form that is not WKT.
    # The file is therefore put beside an ASCII grid of one cell.
    with tempfile.TemporaryDirectory() as folder:
        one_cell = Path(folder) / "cell.asc"
        one_cell.write_text(
            "ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n", encoding="utf-8"
        )
        one_cell.with_suffix(".prj").write_text(read_text(prj).strip(), encoding="utf-8")
        with rasterio.open(one_cell, driver="AAIGrid") as described:
            if not described.crs:
                raise InputError(f"{prj} is not a coordinate system. Correct or remove it.")
            return crs_attributes(described.crs)


def _outline(path: Path, raster: Any) -> xr.Dataset:
    """Return a dataset without values, of a raster's attributes and its y and x in its order."""
    ny, nx = raster.shape
    dx, x_per_row, x0, y_per_column, dy, y0 = raster.transform[:6]
    attributes: dict[str, Any] = {}
    if raster.transform.is_identity and not raster.crs:
        if raster.gcps[0]:
            raise InputError(f"{path} is placed by control points. Warp it to a north-up raster.")
        # It is not georeferenced, so its cells have size 1 and its top row is the largest y.
        dy = -1.0
        y0 = ny
    else:
        is_skewed = abs(x_per_row) * ny > 1e-3 * abs(dx) or abs(y_per_column) * nx > 1e-3 * abs(dy)
        if is_skewed or not dx * dy:
            angle = math.degrees(math.atan2(y_per_column, dx))
            raise InputError(
                f"{path} is rotated or sheared (by {angle:.4g}°). "
                "Warp it to a north-up raster, as gdalwarp does."
            )
        attributes = _raster_crs(path, raster)
        dx, dy, x0, y0 = (attributes.get("map_unit", 1) * term for term in (dx, dy, x0, y0))
        attributes |= {"georeferenced": "raster", "cell_size": np.abs([np.nan, dy, dx])}
    centres = {"y": y0 + dy * (np.arange(ny) + 0.5), "x": x0 + dx * (np.arange(nx) + 0.5)}
    return xr.Dataset(coords=centres, attrs=attributes)


def _to_dataset(
    raster: Any, outline: xr.Dataset, arrays: dict[str, np.ndarray], elevations: Any = None
) -> xr.Dataset:
    """Return `(z, row, column)` arrays, in the file's order, as a dataset on an outline's axes."""
    nz = len(next(iter(arrays.values())))
    centres = {
        "z": np.arange(nz) + 0.5 if elevations is None else elevations,
        **{axis: outline[axis].to_numpy() for axis in "yx"},
    }
    dataset = xr.Dataset(
        {name: (AXES, array) for name, array in arrays.items()}, centres, outline.attrs
    )
    if "map_unit" in outline.attrs:
        dataset["x"].attrs["units"] = dataset["y"].attrs["units"] = "m"
    # Each variable takes the unit of its first band. The list repeats in case it is too short.
    units = raster.units[::nz] * len(dataset)
    for variable, unit in zip(dataset.values(), units, strict=False):
        if unit:
            variable.attrs["units"] = unit
    return dataset.sortby(list(AXES))


def is_esri_ascii(text: str) -> bool:
    """Return whether a text starts with the header of an ESRI ASCII grid."""
    start = text[:1000]
    return bool(_ESRI_LINE.match(start) and re.search(r'^\s*"?n(cols|rows)\b', start, re.I | re.M))


def _parse_esri_header(path: Path, text: str) -> tuple[dict[str, float], int]:
    """Return the numbers of an ESRI ASCII header by key, and the position at which it ends."""
    header: dict[str, float] = {}
    position = 0
    while line := _ESRI_LINE.match(text, position):
        key = line[1].lower().replace("centre", "center").removesuffix("_value")
        word = line[2].strip(' \t;,"').replace(",", ".")
        number = math.nan if key == "nodata" and "nan" in word.lower() else parse_number(word)
        if number is None or key in header:
            raise InputError(f"{path}: the header must give {line[1]} once, as one number.")
        header[key] = number
        position = line.end()
    return header, position


def read_esri_ascii(path: Path, text: str) -> xr.Dataset:
    """Read an ESRI ASCII grid as the variable `field`.

    GDAL only places it. The values are parsed here, since GDAL takes a word or a gap for zero.
    """
    header, header_end = _parse_esri_header(path, text)
    cell_sizes = [header.get(key, header.get("cellsize", 0)) for key in ("dx", "dy")]
    corner = [
        header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", math.nan) - cell_size / 2)
        for axis, cell_size in zip("xy", cell_sizes, strict=True)
    ]
    nx, ny = (header.get(key, 0) for key in ("ncols", "nrows"))
    if min(nx, ny, *cell_sizes) <= 0 or nx % 1 or ny % 1 or np.isnan(corner).any():
        raise InputError(
            f"{path}: an ESRI ASCII header needs whole ncols and nrows, xllcorner and yllcorner "
            "(or xllcenter and yllcenter), and a positive cellsize (or dx and dy)."
        )
    body = text[header_end:].replace('"', "")
    # Commas separate the values if nothing else does, and there are enough of them. So does one
    # before a space. Any others are decimal marks.
    has_other_separator = re.search(r"[^\s,;][ \t;]+[^\s,;]", body[:10_000])
    if not has_other_separator and nx > 1 and body.count(",") >= (nx - 1) * ny:
        body = body.replace(",", " ")
    body = re.sub(r",(?=\s|$)", " ", body)
    first_line = text.count("\n", 0, header_end) + 1
    values = parse_cell_values(path, body, first_line, cells=int(nx * ny), variables=1)
    row_lengths = [len(row.split()) for row in body.replace(";", " ").splitlines() if row.strip()]
    looks_transposed = len(row_lengths) == nx and set(row_lengths) == {ny}
    # If ny divides nx, the lines may instead be proper rows that were wrapped.
    if looks_transposed and nx != ny and min(nx, ny) > 1 and nx % ny:
        raise InputError(f"{path} has {nx:g} rows of {ny:g} values. Exchange ncols and nrows.")
    values[values == header.get("nodata")] = np.nan
    template = "ncols {:.0f}\nnrows {:.0f}\nxllcorner {!r}\nyllcorner {!r}\ndx {!r}\ndy {!r}\n0\n"
    clean_header = template.format(nx, ny, *corner, *cell_sizes)
    with _open_isolated(path, "AAIGrid", content=clean_header) as raster:
        return _to_dataset(
            raster, _outline(path, raster), {"field": values.reshape(1, int(ny), int(nx))}
        )


def _read_pages(path: Path, raster: Any, window: _Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the values `(page, band, row, column)`, and a mask that is false for no-data.

    Pages of another shape than the first, such as thumbnails, are left out.
    """
    import rasterio

    window_size = math.prod(stop - start for start, stop in window)
    page_count = max(1, len(raster.subdatasets))
    if page_count * raster.count * window_size > MAX_CELLS:
        raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
    values = [raster.read(window=window)]
    valid = [raster.read_masks(window=window) > 0]
    for name in raster.subdatasets[1:]:
        with rasterio.open(name, driver="GTiff") as page:
            if (page.count, page.shape) == (raster.count, raster.shape):
                values.append(page.read(window=window))
                valid.append((page.read_masks(window=window) > 0) & (values[-1] != raster.nodata))
    if values[0].dtype.kind == "c":
        raise InputError(f"{path} holds complex numbers, not real ones.")
    return np.stack(values), np.stack(valid)


def _tiff_layout(path: Path, cells_per_layer: int) -> tuple[int, np.ndarray | None]:
    """Return a TIFF's photometric code, and any stack of layers that GDAL cannot see.

    Some programs store all the layers of a grey stack under a single page.
    """
    import tifffile

    with tifffile.TiffFile(path) as file:
        first_page = file.pages.first
        series = file.series[0]
        is_one_grey_page = len(file.pages) == first_page.samplesperpixel == 1
        has_hidden_layers = is_one_grey_page and cells_per_layer < series.size
        if has_hidden_layers and series.size > MAX_CELLS:
            raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
        return int(first_page.photometric), series.asarray() if has_hidden_layers else None


def _palette_is_a_picture(path: Path, raster: Any, codes: np.ndarray) -> bool:
    """Return whether a palette's `codes` in use are mere shades, and stand for no classes.

    That is so for a ramp of greys, and for black and white at the two ends of a standard palette.
    """
    palette = raster.colormap(1)
    colours = [palette[code][:3] for code in codes.tolist()]
    if all(colour == (code,) * 3 for code, colour in zip(codes, colours, strict=True)):
        return True
    if not raster.transform.is_identity:
        return False
    dark_to_light = np.argsort(np.array(colours) @ [299, 587, 114], kind="stable")
    # The same picture as a PNG would be numbered from dark to light, which the user may expect.
    if codes[-1] == len(codes) - 1 and (dark_to_light != codes).any():
        message = (
            f"{path} keeps its palette's codes, which from dark to light are "
            f"{dark_to_light.tolist()}."
        )
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return colours == [(0, 0, 0), (255, 255, 255)] and codes[0] == 0 and codes[1] > 200


def _bands_to_variables(
    path: Path, band_names: list[str], values: np.ndarray
) -> tuple[dict[str, Any], Any]:
    """Return `(z, row, column)` variables from `(page, band, row, column)`, and any elevations.

    Bands described as `NAME z=ELEVATION`, as geoinv writes them, are the layers of variables. Other
    named bands are variables, with the pages as layers. Unnamed bands of a single page are layers.
    """
    matches = [re.fullmatch(r"(.+) z=(-?[\d.]+(?:e[+-]\d+)?)", name) for name in band_names]
    if len(values) == 1 and all(matches):
        bands = {
            (match[1], float(match[2])): band
            for match, band in zip(matches, values[0], strict=True)
            if match
        }
        names = dict.fromkeys(name for name, _ in bands)
        elevations = sorted({z for _, z in bands})
        if len(names) * len(elevations) == len(bands) == len(band_names):
            variables = {name: np.stack([bands[name, z] for z in elevations]) for name in names}
            return variables, elevations
    are_distinct = all(band_names) and len(set(band_names)) == len(band_names)
    if are_distinct and not all(map(_MERE_NUMBERING.fullmatch, band_names)):
        return dict(zip(band_names, values.swapaxes(0, 1), strict=True)), None
    if len(band_names) > 1 and len(values) > 1:
        return {f"band_{band + 1}": values[:, band] for band in range(len(band_names))}, None
    if len(band_names) > 1:
        message = (
            f"{path}: its {len(band_names)} bands are read as layers, with band 1 at the bottom. "
            "If they are variables, give each band a description."
        )
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return {"field": values.reshape(-1, *values.shape[2:])}, None


def _sidecar_mask(path: Path, window: _Window) -> Any:
    """Return where a raster's separate mask file marks it as valid, or True if there is none."""
    mask_file = sidecars(path).get("mask")
    if not mask_file:
        return True
    with _open_isolated(mask_file, "GTiff") as mask:
        return mask.read(window=window) > 0


def _has_pixel_type(values: np.ndarray) -> bool:
    """Return whether the values are unsigned integers of 8 or 16 bits, as a picture's are."""
    return values.dtype.kind == "u" and values.itemsize <= 2


def _is_colour_picture(
    raster: Any, values: np.ndarray, band_names: list[str], photometric: int
) -> bool:
    """Return whether the bands of `(page, band, row, column)` values are a picture's colours."""
    if not (photometric in (_RGB, _YCBCR) and _has_pixel_type(values) and raster.count in (3, 4)):
        return False
    if photometric == _YCBCR:
        return True
    # GDAL labels any three or four bands of bytes as RGB, unless it is told otherwise. Bands that
    # have names, or that differ and hold only small numbers, are data all the same.
    has_variable_names = all(band_names) and band_names[0].lower() not in ("red", "r")
    is_dark = values[values != (raster.nodata or 0)].max(initial=0) < _MIN_PICTURE_BRIGHTNESS
    return not (has_variable_names or (is_dark and (values != values[:, :1]).any()))


def _picture_band(
    path: Path, values: np.ndarray, valid: np.ndarray, *, lossy: bool, drawn: bool
) -> np.ndarray:
    """Return a picture's `(page, band, row, column)` pixels as values in a single band.

    `valid` has one band. `lossy` and `drawn` are as for `picture_values`.
    """
    pixels = np.moveaxis(values, 1, -1)
    if not valid.all() and valid.any():
        # No-data pixels borrow a valid colour, so that they do not count as another facies.
        pixels = np.where(valid[:, 0, ..., None], pixels, pixels[valid[:, 0]][0])
    return picture_values(path, pixels, lossy=lossy, drawn=drawn)[:, None]


def _has_greys_elsewhere(raster: Any, values: np.ndarray) -> bool:
    """Return whether a window's pixels are black and white, although the whole raster's are not."""
    extremes = 0, np.iinfo(values.dtype).max
    if not (values.any() and np.isin(values, extremes).all()):
        return False
    blocks = (raster.read(1, window=window) for _, window in raster.block_windows(1))
    return not all(np.isin(block, extremes).all() for block in blocks)


def _window_around(outline: xr.Dataset, cells: dict[str, np.ndarray]) -> _Window:
    """Return the rows and columns that hold cells, which are counted along ascending axes."""
    window = []
    for axis in "yx":
        centres = outline[axis].to_numpy()
        start, stop = (cells[axis][0], cells[axis][-1] + 1) if cells else (0, len(centres))
        if centres[0] > centres[-1]:
            start, stop = len(centres) - stop, len(centres) - start
        window.append((int(start), int(stop)))
    return tuple(window)


def _driver_of(path: Path) -> str:
    return _PICTURE_DRIVERS.get(read_signature(path)[:2], "GTiff")


def read_raster_outline(path: Path) -> xr.Dataset:
    """Return the y, x and attributes of a TIFF or a placed picture, without reading its values."""
    with _open_isolated(path, _driver_of(path)) as raster:
        return _outline(path, raster)


def read_raster(path: Path, frame: Frame | None = None) -> xr.Dataset:
    """Read a TIFF, or a picture with a world file. No-data is NaN, and lengths are in metres.

    With a `frame`, only the window that its grid covers is read. A colour picture is read whole,
    since its codes depend on all its colours.
    """
    driver = _driver_of(path)
    with _open_isolated(path, driver) as raster:
        band_colours = [interpretation.name for interpretation in raster.colorinterp]
        band_names = [(name or "").strip() for name in raster.descriptions]
        hidden_stack = None
        if driver == "GTiff":
            photometric, hidden_stack = _tiff_layout(path, math.prod(raster.shape))
        else:
            photometric = {"red": _RGB, "palette": _PALETTE}.get(band_colours[0], _GREY)
        outline = _outline(path, raster)
        may_be_colour = _has_pixel_type(np.empty(0, raster.dtypes[0])) and (
            photometric not in (_WHITE_IS_ZERO, _GREY, _PALETTE) or band_colours[-1] == "alpha"
        )
        cells = {}
        if frame and hidden_stack is None and not may_be_colour:
            cells = cells_on_grid(path, outline.sortby(["y", "x"]), frame)
        window = _window_around(outline, cells)
        outline = outline.isel(y=slice(*window[0]), x=slice(*window[1]))
        values, valid = _read_pages(path, raster, window)
        if hidden_stack is not None:
            values = hidden_stack.reshape(-1, 1, *raster.shape)
            valid = values != raster.nodata

        # Work out which cells are valid, from any alpha band and any mask file.
        is_colour = _is_colour_picture(raster, values, band_names, photometric)
        if band_colours[-1] == "alpha":
            if photometric == _RGB and not is_colour:
                # The fourth band is data too, and GDAL was wrong to use it as a mask.
                if raster.nodata is None:
                    valid = np.ones_like(valid)
            else:
                alpha = values[:, -1:]
                valid = (valid[:, :-1] & (alpha > 0)) | (alpha.max() == 0)
                values = values[:, :-1]
                band_names = band_names[:-1]
        valid = valid & _sidecar_mask(path, window)

        # One band of pixels is a grey picture, unless its metadata show that it was measured.
        scales = np.array(raster.scales[: len(band_names)])[:, None, None]
        offsets = np.array(raster.offsets[: len(band_names)])[:, None, None]
        is_scaled = (scales != 1).any() or offsets.any()
        is_measured = is_scaled or raster.nodata is not None or any(band_names)
        is_grey = len(band_names) == 1 and _has_pixel_type(values) and not is_measured
        if photometric == _PALETTE and valid.any():
            is_grey = _palette_is_a_picture(path, raster, np.unique(values[valid])) and is_grey

        # Pillow converts the rarer colour models, such as CMYK and inverted greys.
        has_rare_colour_model = (
            photometric not in (_GREY, _RGB, _PALETTE, _YCBCR)
            and _has_pixel_type(values)
            and len(band_names) in (1, 3, 4)
        )
        lacks_position = raster.transform.is_identity
        if has_rare_colour_model and (photometric != _WHITE_IS_ZERO or lacks_position):
            return _to_dataset(raster, outline, {"field": read_picture(path)[:, ::-1]})

        if is_grey and cells and _has_greys_elsewhere(raster, values):
            is_grey = False
        if is_colour or is_grey:
            compression = raster.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", "")
            lossy = driver == "JPEG" or compression.endswith("JPEG")
            valid = valid.any(1, keepdims=True)
            values = _picture_band(
                path, values, valid, lossy=lossy, drawn=is_colour or lacks_position
            )
            band_names = [""]
        elif is_scaled:
            values = values * scales + offsets
        if not valid.all():
            values = np.where(valid, values, np.nan)
        arrays, elevations = _bands_to_variables(path, band_names, values)
        dataset = _to_dataset(raster, outline, arrays, elevations)
        if not cells:
            return dataset
        in_window = {axis: indices - indices[0] for axis, indices in cells.items()}
        return dataset.isel(in_window).assign_attrs(placed_in_plan=True)
