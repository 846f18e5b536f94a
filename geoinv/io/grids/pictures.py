"""Grids saved as pictures. The top row is the largest y, and pages are layers from the bottom."""

from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import MAX_CELLS

_MOST_COLOURS, _MOST_BLURRED = 64, 6


def _smoothed_facies(greys: np.ndarray, *, lossy: bool) -> int:
    """How many facies these `(z, row, x)` bytes blur; 0 if they are clean or continuous.

    A blurred picture has a few plateaus far apart, and other greys only in thin fringes.
    """
    inner = greys[:, 1:-1, 1:-1]
    beside = greys[:, :-2, 1:-1], greys[:, 2:, 1:-1], greys[:, 1:-1, :-2], greys[:, 1:-1, 2:]
    flat = np.logical_and.reduce([inner == each for each in beside])
    counts, flats = (np.bincount(each.ravel(), minlength=256) for each in (inner, inner[flat]))
    # Compression scatters a plateau over the nearby greys.
    reach, levels, peaks = 12 if lossy else 0, np.arange(256), list[int]()
    heights = np.convolve(counts, np.ones(2 * reach + 1), "same") if lossy else flats.copy()
    while heights.max() > (0.1 if lossy else 0.005) * inner.size and len(peaks) < _MOST_BLURRED:
        peaks.append(int(heights.argmax()))
        heights[np.abs(levels - peaks[-1]) < 40] = 0
    if len(peaks) < 2 or np.count_nonzero(counts) < len(peaks) + 3:
        return 0
    near = np.abs(levels[:, None] - peaks).min(1) <= reach
    share = counts[near].sum() / inner.size
    if lossy:
        between = ~near & (levels > min(peaks)) & (levels < max(peaks))
        return len(peaks) * bool(share > 0.5 and counts[near].mean() > 4 * counts[between].mean())
    return len(peaks) * bool(share > 0.4 and flats[~near].sum() < 0.1 * counts[~near].sum())


def _check_sharp(path: Path, greys: np.ndarray, *, lossy: bool) -> None:
    facies, counts = _smoothed_facies(greys, lossy=lossy), np.bincount(greys.ravel())
    if not facies and np.count_nonzero(counts) > _MOST_COLOURS and counts.max() > 0.2 * greys.size:
        facies = _smoothed_facies(greys, lossy=True)  # Sharp resizing rings as JPEG does.
    if facies:
        raise InputError(
            f"{path} looks like {facies} facies blurred into {len(np.unique(greys))} shades. Save "
            "it without smoothing or JPEG compression, or threshold it. If it is truly "
            "continuous, save it as .npy or as a TIFF of floats."
        )


def picture_values(
    path: Path, pixels: np.ndarray, *, lossy: bool, drawn: bool = True
) -> np.ndarray:
    """`(z, row, x, sample)` pixels to `(z, row, x)` values. Only what is `drawn` may be blurred."""
    if pixels.shape[-1] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() < alpha.max():
            raise InputError(f"{path} has transparent parts. Flatten it onto a background colour.")
    if pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all():
        values = pixels[..., 0]
        if values.dtype.kind in "bu":
            white = 1 if values.dtype.kind == "b" else np.iinfo(values.dtype).max
            if ((values == 0) | (values == white)).all():
                values = (values != 0).astype(np.uint8)
            elif (drawn or lossy) and values.itemsize == 1:
                _check_sharp(path, values, lossy=lossy)
    else:
        # One number for each colour, ordered by brightness.
        pixels = pixels >> 8 if pixels.max() > 255 else pixels
        packed = pixels.astype(np.int64) @ np.array([2**16, 2**8, 1])
        colours, index = np.unique(packed, return_inverse=True)
        if len(colours) > _MOST_COLOURS:
            raise InputError(
                f"{path} has {len(colours):,} colours, too many for facies. Save it without "
                "smoothing or JPEG compression, or in grey levels if it is continuous."
            )
        brightness = 299 * (colours >> 16) + 587 * (colours >> 8 & 255) + 114 * (colours & 255)
        values = brightness.argsort(kind="stable").argsort()[index].reshape(packed.shape)
        _check_sharp(path, (brightness // 1000)[index].reshape(packed.shape), lossy=lossy)
    return values


def read_picture(path: Path) -> np.ndarray:
    """Black and white read as 0 and 1, greys as they are, colours as 0, 1, … from dark to light."""
    from PIL import Image, ImageSequence

    try:
        with Image.open(path) as picture:
            if picture.width * picture.height * getattr(picture, "n_frames", 1) > MAX_CELLS:
                raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
            plain = picture.mode in ("1", "L", "LA", "F") or picture.mode.startswith("I")
            lossy = picture.format in ("JPEG", "MPO")
            pages = ImageSequence.Iterator(picture)
            pixels = np.stack(
                [np.atleast_3d(np.array(p if plain else p.convert("RGBA"))) for p in pages]
            )
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is not a readable picture: {error}") from None
    return picture_values(path, pixels, lossy=lossy)[:, ::-1]
