"""Reading grids, usually training images, from pictures such as PNG, GIF and JPEG files.

A picture's top row is the largest y, and its pages are layers from the bottom up. Each colour
stands for one facies. Smoothing and JPEG compression blur the boundaries into many shades, which
would pass for further facies or a continuous field, so such pictures are detected and refused.
"""

from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import MAX_CELLS

_MAX_COLOURS = 64  # A colour picture with more cannot be of facies.
_MAX_BLURRED_FACIES = 6  # The most that are looked for in a blurred picture.
_MIN_FACIES_CONTRAST = 40  # The grey levels by which two facies must differ.


def _count_blurred_facies(greys: np.ndarray, *, lossy: bool) -> int:
    """Return how many facies are blurred in `(z, row, x)` greys, or 0 if sharp or continuous.

    The greys are 0 to 255. A blurred picture has a few plateaus of very different grey, and other
    greys only in thin fringes between them. `lossy` allows for the noise of JPEG compression.
    """
    interior = greys[:, 1:-1, 1:-1]
    neighbours = greys[:, :-2, 1:-1], greys[:, 2:, 1:-1], greys[:, 1:-1, :-2], greys[:, 1:-1, 2:]
    is_flat = np.logical_and.reduce([interior == neighbour for neighbour in neighbours])
    counts = np.bincount(interior.ravel(), minlength=256)
    flat_counts = np.bincount(interior[is_flat].ravel(), minlength=256)
    levels = np.arange(256)

    # The plateaus are the peaks of a histogram. Compression scatters each over the nearby greys.
    scatter = 12 if lossy else 0
    histogram = (
        np.convolve(counts, np.ones(2 * scatter + 1), "same") if lossy else flat_counts.copy()
    )
    min_peak_height = (0.1 if lossy else 0.005) * interior.size
    peaks: list[int] = []
    while histogram.max() > min_peak_height and len(peaks) < _MAX_BLURRED_FACIES:
        peaks.append(int(histogram.argmax()))
        histogram[np.abs(levels - peaks[-1]) < _MIN_FACIES_CONTRAST] = 0
    if len(peaks) < 2 or np.count_nonzero(counts) < len(peaks) + 3:
        return 0

    at_peak = np.abs(levels[:, None] - peaks).min(1) <= scatter
    plateau_fraction = counts[at_peak].sum() / interior.size
    if lossy:
        between = ~at_peak & (levels > min(peaks)) & (levels < max(peaks))
        is_blurred = plateau_fraction > 0.5 and counts[at_peak].mean() > 4 * counts[between].mean()
    else:
        fringes_are_thin = flat_counts[~at_peak].sum() < 0.1 * counts[~at_peak].sum()
        is_blurred = plateau_fraction > 0.4 and fringes_are_thin
    return len(peaks) if is_blurred else 0


def _check_sharp(path: Path, greys: np.ndarray, *, lossy: bool) -> None:
    """Raise InputError if `(z, row, x)` greys look like a few facies with blurred boundaries."""
    facies_count = _count_blurred_facies(greys, lossy=lossy)
    counts = np.bincount(greys.ravel())
    has_many_shades = np.count_nonzero(counts) > _MAX_COLOURS
    if not facies_count and has_many_shades and counts.max() > 0.2 * greys.size:
        # Resizing with a sharp filter leaves ripples at edges, as JPEG does.
        facies_count = _count_blurred_facies(greys, lossy=True)
    if facies_count:
        raise InputError(
            f"{path} looks like {facies_count} facies blurred into {len(np.unique(greys))} shades. "
            "Save it without smoothing or JPEG compression, or threshold it. If it is truly "
            "continuous, save it as .npy or as a TIFF of floats."
        )


def _colours_to_codes(path: Path, pixels: np.ndarray, *, lossy: bool) -> np.ndarray:
    """Return `(z, row, x, 3)` RGB pixels as codes 0, 1, … in the order of their brightness."""
    if pixels.max() > 255:
        pixels = pixels >> 8  # From 16 bits to 8.
    packed = pixels.astype(np.int64) @ np.array([2**16, 2**8, 1])
    colours, colour_index = np.unique(packed, return_inverse=True)
    if len(colours) > _MAX_COLOURS:
        raise InputError(
            f"{path} has {len(colours):,} colours, too many for facies. Save it without "
            "smoothing or JPEG compression, or in grey levels if it is continuous."
        )
    red, green, blue = colours >> 16, colours >> 8 & 255, colours & 255
    brightness = 299 * red + 587 * green + 114 * blue  # Luma, in thousandths of a grey level.
    _check_sharp(path, (brightness // 1000)[colour_index].reshape(packed.shape), lossy=lossy)
    brightness_rank = brightness.argsort(kind="stable").argsort()
    return brightness_rank[colour_index].reshape(packed.shape)


def picture_values(
    path: Path, pixels: np.ndarray, *, lossy: bool, drawn: bool = True
) -> np.ndarray:
    """Return `(z, row, x, channel)` pixels as `(z, row, x)` values.

    Black and white become 0 and 1, greys stay as they are, and colours become 0, 1, … from dark to
    light.

    Args:
        lossy: whether the file was compressed as JPEG.
        drawn: whether it is a drawing, and not measured data. Greys that are neither drawn nor
            lossy are not checked for blur.
    """
    has_alpha = pixels.shape[-1] in (2, 4)
    if has_alpha:
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() < alpha.max():
            raise InputError(f"{path} has transparent parts. Flatten it onto a background colour.")
    is_grey = pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all()
    if not is_grey:
        return _colours_to_codes(path, pixels, lossy=lossy)
    values = pixels[..., 0]
    if values.dtype.kind in "bu":
        white = 1 if values.dtype.kind == "b" else np.iinfo(values.dtype).max
        if ((values == 0) | (values == white)).all():
            return (values != 0).astype(np.uint8)
        if (drawn or lossy) and values.itemsize == 1:
            _check_sharp(path, values, lossy=lossy)
    return values


def read_picture(path: Path) -> np.ndarray:
    """Read a picture as `(z, y, x)` values with y ascending, converted by `picture_values`."""
    from PIL import Image, ImageSequence

    try:
        with Image.open(path) as picture:
            if picture.width * picture.height * getattr(picture, "n_frames", 1) > MAX_CELLS:
                raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
            is_grey = picture.mode in ("1", "L", "LA", "F") or picture.mode.startswith("I")
            lossy = picture.format in ("JPEG", "MPO")
            pages = [
                np.atleast_3d(np.array(page if is_grey else page.convert("RGBA")))
                for page in ImageSequence.Iterator(picture)
            ]
            pixels = np.stack(pages)
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is not a readable picture: {error}") from None
    return picture_values(path, pixels, lossy=lossy)[:, ::-1]
