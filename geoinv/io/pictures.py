"""Grids saved as pictures. The top row is the largest y, and pages are layers from the bottom."""

import math
from pathlib import Path

import numpy as np

from geoinv.core.errors import InputError
from geoinv.core.grid import MAX_CELLS

_MOST_COLOURS = 64


def _values(path: Path, pixels: np.ndarray) -> np.ndarray:
    """`(z, row, x, sample)` pixels to `(z, y, x)` values."""
    if pixels.shape[-1] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() < alpha.max():
            raise InputError(f"{path} has transparent parts. Flatten it onto a background colour.")
    if (pixels == pixels[..., :1]).all():
        values = pixels[..., 0]
        if values.dtype.kind in "bu":
            white = 1 if values.dtype.kind == "b" else np.iinfo(values.dtype).max
            if ((values == 0) | (values == white)).all():
                values = (values != 0).astype(np.uint8)
    else:
        # One number for each colour, ordered by brightness.
        packed = pixels.astype(np.int64) @ np.array([2**16, 2**8, 1])
        colours, index = np.unique(packed, return_inverse=True)
        if len(colours) > _MOST_COLOURS:
            raise InputError(
                f"{path} has {len(colours):,} colours, too many for facies. Save it without "
                "smoothing or JPEG compression, or in grey levels if it is continuous."
            )
        brightness = 299 * (colours >> 16) + 587 * (colours >> 8 & 255) + 114 * (colours & 255)
        values = brightness.argsort(kind="stable").argsort()[index].reshape(packed.shape)
    return values[:, ::-1]


def read_picture(path: Path) -> np.ndarray:
    """Black and white read as 0 and 1, greys as they are, colours as 0, 1, … from dark to light."""
    from PIL import Image, ImageSequence

    try:
        with Image.open(path) as picture:
            if picture.width * picture.height * getattr(picture, "n_frames", 1) > MAX_CELLS:
                raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
            plain = picture.mode in ("1", "L", "LA", "F") or picture.mode.startswith("I")
            pages = ImageSequence.Iterator(picture)
            pixels = np.stack(
                [np.atleast_3d(np.array(p if plain else p.convert("RGBA"))) for p in pages]
            )
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is not a readable picture: {error}") from None
    return _values(path, pixels)


def read_tiff(path: Path) -> np.ndarray:
    """Grey TIFFs of any number type and depth; others go the way of every picture."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            first, series = file.pages.first, file.series[0]
            if math.prod(series.shape) * len(file.series) > MAX_CELLS:
                raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
            grey = first.photometric == 1 and first.samplesperpixel == 1
            if not grey or first.compression not in tifffile.TIFF.DECOMPRESSORS:
                return read_picture(path)
            stacks = [each.asarray() for each in file.series if each.shape == series.shape]
    except InputError:
        raise
    except Exception as error:  # Decoders raise their own types on damaged data.
        raise InputError(f"{path} is not a readable TIFF file: {error}") from None
    return _values(path, np.stack(stacks).reshape(-1, *series.shape[-2:], 1))
