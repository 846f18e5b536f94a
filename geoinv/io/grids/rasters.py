"""GeoTIFF, ESRI ASCII and pictures with a world file, through rasterio."""

import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.grid import AXES, MAX_CELLS
from geoinv.io.grids.crs import crs_attributes
from geoinv.io.grids.gslib import text_values
from geoinv.io.grids.pictures import picture_values, read_picture
from geoinv.io.text import parse_number, read_text, signature

_ESRI_KEY = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?"
_ESRI_LINE = re.compile(rf'\s*"?({_ESRI_KEY})"?[ \t;,=:]+([^\n]*)\n', re.IGNORECASE)
_MERE_NUMBERING = re.compile(r"(band|layer|lyr|level|z|k)?[\W_]*\d+", re.IGNORECASE)
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6  # TIFF's photometric codes.
_DARKEST_PICTURE = 32


def sidecars(path: Path) -> dict[str, Path]:
    """The raster's own `world`, `prj`, `aux` and `mask` files, whatever their letters' case."""
    stem, name, suffix = path.stem, path.name, path.suffix
    names = {
        "world": [(stem, f"{suffix[:2]}{suffix[-1:]}w"), (name, "w"), (stem, ".wld")],
        "prj": [(stem, ".prj")],
        "aux": [(name, ".aux.xml")],
        "mask": [(name, ".msk")],
    }
    return {
        kind: found
        for kind, options in names.items()
        for start, end in reversed(options)
        for found in (path.with_name(start + end.upper()), path.with_name(start + end.lower()))
        if found.is_file()
    }


@contextmanager
def _opened(path: Path, driver: str, content: str | None = None) -> Iterator[Any]:
    """A copy, alone with its sidecars: GDAL opens overviews and masks with any driver at all."""
    import rasterio

    beside = sidecars(path)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(), rasterio.Env():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        copy = Path(folder) / "raster.dat"
        try:
            copy.write_text(content) if content else shutil.copyfile(path, copy)
            if "world" in beside:
                world = read_text(beside["world"]).replace(",", ".")
                if len(terms := world.split()) != 6 or None in map(parse_number, terms):
                    raise InputError(
                        f"{beside['world']} must hold the six numbers of a world file."
                    )
                copy.with_suffix(".wld").write_text("\n".join(map(str, map(parse_number, terms))))
            if "aux" in beside:
                root = ElementTree.parse(beside["aux"]).getroot()
                root[:] = [e for e in root if e.tag in ("SRS", "GeoTransform", "PAMRasterBand")]
                ElementTree.ElementTree(root).write(f"{copy}.aux.xml")
            with rasterio.open(copy, driver=driver) as dataset:
                yield dataset
        except InputError:
            raise
        except Exception as error:  # Decoders raise their own types on damaged data.
            kind = {"GTiff": "TIFF", "AAIGrid": "ESRI ASCII"}.get(driver, driver)
            cause = str(error.__cause__ or error).replace(str(copy), path.name)
            raise InputError(
                f"{path} is not a readable {kind} file: {cause.replace(copy.name, path.name)}"
            ) from None


def _crs(path: Path, dataset: Any) -> dict[str, Any]:
    import rasterio

    if dataset.crs or not (prj := sidecars(path).get("prj")):
        return crs_attributes(dataset.crs)
    # Only the ASCII driver reads a .prj file, and it knows the older form that is not WKT.
    with tempfile.TemporaryDirectory() as folder:
        cell = Path(folder) / "cell.asc"
        cell.write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n")
        cell.with_suffix(".prj").write_text(read_text(prj).strip(), encoding="utf-8")
        with rasterio.open(cell, driver="AAIGrid") as described:
            if not described.crs:
                raise InputError(f"{prj} is not a coordinate system. Correct or remove it.")
            return crs_attributes(described.crs)


def _located(
    path: Path, dataset: Any, variables: dict[str, np.ndarray], z: Any = None
) -> xr.Dataset:
    """From `(z, row, column)` arrays in the file's order."""
    nz, ny, nx = next(iter(variables.values())).shape
    (dx, xy, x0, yx, dy, y0), attributes = dataset.transform[:6], dict[str, Any]()
    if dataset.transform.is_identity and not dataset.crs:
        if dataset.gcps[0]:
            raise InputError(f"{path} is placed by control points. Warp it to a north-up raster.")
        dy, y0 = -1.0, ny
    else:
        if abs(xy) * ny > 1e-3 * abs(dx) or abs(yx) * nx > 1e-3 * abs(dy) or not dx * dy:
            raise InputError(
                f"{path} is rotated or sheared (by {math.degrees(math.atan2(yx, dx)):.4g}°). "
                "Warp it to a north-up raster, as gdalwarp does."
            )
        attributes = _crs(path, dataset)
        dx, dy, x0, y0 = (attributes.get("map_unit", 1) * term for term in (dx, dy, x0, y0))
        attributes |= {"georeferenced": "raster", "cell_size": np.abs([np.nan, dy, dx])}
    centres = {
        "z": np.arange(nz) + 0.5 if z is None else z,
        "y": y0 + dy * (np.arange(ny) + 0.5),
        "x": x0 + dx * (np.arange(nx) + 0.5),
    }
    grid = xr.Dataset({n: (AXES, v) for n, v in variables.items()}, centres, attributes)
    if "map_unit" in attributes:
        grid["x"].attrs["units"] = grid["y"].attrs["units"] = "m"
    for variable, unit in zip(grid.values(), dataset.units[::nz] * len(grid), strict=False):
        variable.attrs.update({"units": unit} if unit else {})
    return grid.sortby(list(AXES))


def is_esri_ascii(text: str) -> bool:
    first = _ESRI_LINE.match(text[:1000])
    return bool(first and re.search(r'^\s*"?n(cols|rows)\b', text[:1000], re.I | re.M))


def read_esri_ascii(path: Path, text: str) -> xr.Dataset:
    """GDAL places it. The values are read here, since GDAL takes a word or a gap for zero."""
    header, at = dict[str, float](), 0
    while line := _ESRI_LINE.match(text, at):
        key = line[1].lower().replace("centre", "center").removesuffix("_value")
        word = line[2].strip(' \t;,"').replace(",", ".")
        number = math.nan if key == "nodata" and "nan" in word.lower() else parse_number(word)
        if number is None or key in header:
            raise InputError(f"{path}: the header must give {line[1]} once, as one number.")
        header[key], at = number, line.end()
    steps = [header.get(key, header.get("cellsize", 0)) for key in ("dx", "dy")]
    corner = [
        header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", math.nan) - step / 2)
        for axis, step in zip("xy", steps, strict=True)
    ]
    nx, ny = (header.get(key, 0) for key in ("ncols", "nrows"))
    if min(nx, ny, *steps) <= 0 or nx % 1 or ny % 1 or np.isnan(corner).any():
        raise InputError(
            f"{path}: an ESRI ASCII header needs whole ncols and nrows, xllcorner and yllcorner "
            "(or xllcenter and yllcenter), and a positive cellsize (or dx and dy)."
        )
    body = text[at:].replace('"', "")
    if not re.search(r"[^\s,;][ \t;]+[^\s,;]", body[:10_000]) and nx > 1:
        body = body.replace(",", " ") if body.count(",") >= (nx - 1) * ny else body
    body = re.sub(r",(?=\s|$)", " ", body)
    values = text_values(path, body, text.count("\n", 0, at) + 1, int(nx * ny), 1)
    rows = [len(row.split()) for row in body.replace(";", " ").splitlines() if row.strip()]
    if nx != ny and min(nx, ny) > 1 and len(rows) == nx and set(rows) == {ny} and nx % ny:
        raise InputError(f"{path} has {nx:g} rows of {ny:g} values. Exchange ncols and nrows.")
    values[values == header.get("nodata")] = np.nan
    plain = "ncols {:.0f}\nnrows {:.0f}\nxllcorner {!r}\nyllcorner {!r}\ndx {!r}\ndy {!r}\n0\n"
    with _opened(path, "AAIGrid", plain.format(nx, ny, *corner, *steps)) as dataset:
        return _located(path, dataset, {"field": values.reshape(1, int(ny), int(nx))})


def _pages(path: Path, dataset: Any) -> tuple[np.ndarray, np.ndarray]:
    """Values `(page, band, row, column)`, and where they are valid."""
    import rasterio

    count = max(1, len(dataset.subdatasets))
    if count * dataset.count * math.prod(dataset.shape) > MAX_CELLS:
        raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
    values, valid = [dataset.read()], [dataset.read_masks() > 0]
    for name in dataset.subdatasets[1:]:
        with rasterio.open(name, driver="GTiff") as page:
            if (page.count, page.shape) == (dataset.count, dataset.shape):
                values.append(page.read())
                valid.append((page.read_masks() > 0) & (values[-1] != dataset.nodata))
    if values[0].dtype.kind == "c":
        raise InputError(f"{path} holds complex numbers, not real ones.")
    return np.stack(values), np.stack(valid)


def _tiff_layout(path: Path, plane: int) -> tuple[int, np.ndarray | None]:
    """The photometric code, and any grey stack that has one page for all its layers."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        first, series = file.pages.first, file.series[0]
        hidden = len(file.pages) == first.samplesperpixel == 1 and plane < series.size
        if hidden and series.size > MAX_CELLS:
            raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
        return int(first.photometric), series.asarray() if hidden else None


def _palette_is_a_picture(path: Path, dataset: Any, codes: np.ndarray) -> bool:
    """A ramp of greys, or black and white at a standard palette's ends, stands for no classes."""
    palette = dataset.colormap(1)
    colours = [palette[code][:3] for code in codes.tolist()]
    if all(colour == (code,) * 3 for code, colour in zip(codes, colours, strict=True)):
        return True
    if not dataset.transform.is_identity:
        return False
    order = np.argsort(np.array(colours) @ [299, 587, 114], kind="stable")
    if codes[-1] == len(codes) - 1 and (order != codes).any():
        message = (
            f"{path} keeps its palette's codes, which from dark to light are {order.tolist()}."
        )
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return colours == [(0, 0, 0), (255, 255, 255)] and codes[0] == 0 and codes[1] > 200


def _by_name(path: Path, names: list[str], values: np.ndarray) -> tuple[dict[str, Any], Any]:
    """Variables `(z, row, column)` from `(page, band, row, column)`, and any elevations."""
    parts = [re.fullmatch(r"(.+) z=(-?[\d.]+(?:e[+-]\d+)?)", name) for name in names]
    if len(values) == 1 and all(parts):
        bands = {(p[1], float(p[2])): band for p, band in zip(parts, values[0], strict=True) if p}
        variables, z = dict.fromkeys(n for n, _ in bands), sorted({z for _, z in bands})
        if len(variables) * len(z) == len(bands) == len(names):
            return {name: np.stack([bands[name, each] for each in z]) for name in variables}, z
    distinct = all(names) and len(set(names)) == len(names)
    if distinct and not all(map(_MERE_NUMBERING.fullmatch, names)):
        return dict(zip(names, values.swapaxes(0, 1), strict=True)), None
    if len(names) > 1 and len(values) > 1:
        return {f"band_{k + 1}": values[:, k] for k in range(len(names))}, None
    if len(names) > 1:
        message = (
            f"{path}: its {len(names)} bands are read as layers, with band 1 at the bottom. If "
            "they are variables, give each band a description."
        )
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return {"field": values.reshape(-1, *values.shape[2:])}, None


def _outer_mask(path: Path) -> Any:
    if not (mask := sidecars(path).get("mask")):
        return True
    with _opened(mask, "GTiff") as dataset:
        return dataset.read() > 0


def read_raster(path: Path) -> xr.Dataset:
    """A TIFF, or a picture with a world file. No-data is NaN, and lengths are in metres."""
    driver = {b"\x89P": "PNG", b"GI": "GIF", b"\xff\xd8": "JPEG"}.get(signature(path)[:2], "GTiff")
    with _opened(path, driver) as dataset:
        (values, valid), roles = _pages(path, dataset), [r.name for r in dataset.colorinterp]
        names = [(name or "").strip() for name in dataset.descriptions]
        kind, stack = {"red": _RGB, "palette": _PALETTE}.get(roles[0], _GREY), None
        if driver == "GTiff":
            kind, stack = _tiff_layout(path, math.prod(dataset.shape))
        if stack is not None:
            values = stack.reshape(-1, 1, *dataset.shape)
            valid = values != dataset.nodata
        unsigned = values.dtype.kind == "u" and values.itemsize <= 2
        colour = kind in (_RGB, _YCBCR) and unsigned and len(roles) in (3, 4)
        # GDAL labels any three or four bands of bytes as colour, unless it is told otherwise.
        named = all(names) and names[0].lower() not in ("red", "r")
        dark = colour and values[values != (dataset.nodata or 0)].max(initial=0) < _DARKEST_PICTURE
        if kind == _RGB and (not colour or named or (dark and (values != values[:, :1]).any())):
            colour = False
            if roles[-1] == "alpha" and dataset.nodata is None:
                valid = np.ones_like(valid)
        elif roles[-1] == "alpha":
            alpha = values[:, -1:]
            valid = (valid[:, :-1] & (alpha > 0)) | (alpha.max() == 0)
            values, names = values[:, :-1], names[:-1]
        valid = valid & _outer_mask(path)
        scales, offsets = (
            np.array(terms[: len(names)])[:, None, None]
            for terms in (dataset.scales, dataset.offsets)
        )
        scaled = (scales != 1).any() or offsets.any()
        lossy = "JPEG" in (driver, dataset.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", "")[-4:])
        measured = scaled or dataset.nodata is not None or any(names)
        grey = len(names) == 1 and unsigned and not measured
        if kind == _PALETTE and valid.any():
            grey = _palette_is_a_picture(path, dataset, np.unique(values[valid])) and grey
        inks = kind not in (_GREY, _RGB, _PALETTE, _YCBCR) and unsigned and len(names) in (1, 3, 4)
        if inks and (kind != _WHITE_IS_ZERO or dataset.transform.is_identity):
            return _located(path, dataset, {"field": read_picture(path)[:, ::-1]})
        if colour or grey:
            valid, names = valid.any(1, keepdims=True), [""]
            pixels, drawn = np.moveaxis(values, 1, -1), colour or dataset.transform.is_identity
            if not valid.all() and valid.any():
                pixels = np.where(valid[:, 0, ..., None], pixels, pixels[valid[:, 0]][0])
            values = picture_values(path, pixels, lossy=lossy, drawn=drawn)[:, None]
        elif scaled:
            values = values * scales + offsets
        values = values if valid.all() else np.where(valid, values, np.nan)
        return _located(path, dataset, *_by_name(path, names, values))
