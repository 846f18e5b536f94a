"""Object-based training images: facies 1 for the objects, 0 for the matrix.

Layers are filled from the top down. Each gets new objects until it holds the wanted share, and
an object tapers over the layers below, so one layer is simply the two-dimensional case.
Objects run along x, the image wraps around along y, and all lengths are in cells.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import scipy
from scipy.ndimage import gaussian_filter1d, label

from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.runtime.cache import cached_result

# A layer counts as jammed after this many proposals in a row that do not fit.
_FAILURES_ALLOWED = 3000


@dataclass(frozen=True)
class _Body:
    """An outline in plan: at each column `x`, it reaches `half_span` either side of `centre`."""

    x: np.ndarray
    centre: np.ndarray
    half_span: np.ndarray

    def cells(self, ny: int, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the `(y, x)` indices inside the outline narrowed by `scale`; y wraps around."""
        reach = int(self.half_span.max()) + 2
        y = np.rint(self.centre).astype(int)[:, None] + np.arange(-reach, reach + 1)
        inside = np.abs(y - self.centre[:, None]) < scale * self.half_span[:, None]
        return y[inside] % ny, np.broadcast_to(self.x[:, None], y.shape)[inside]


def _smooth_noise(rng: np.random.Generator, length: int, scale: float) -> np.ndarray:
    """Draw `length` values of noise with unit variance, smoothed over about `scale` cells."""
    margin = int(4 * scale) + 1
    noise = gaussian_filter1d(rng.standard_normal(length + 2 * margin), scale)
    return noise[margin:-margin] * np.sqrt(2 * np.sqrt(np.pi) * scale)


def _channel(x: np.ndarray, centre: np.ndarray, width: float) -> _Body:
    """Return the outline around a centre line, with `width` measured square to that line."""
    return _Body(x, centre, half_span=width / 2 * np.hypot(1, np.gradient(centre)))


def _touching_columns(layer: np.ndarray, body: _Body, gap: float) -> np.ndarray:
    """Return, for each of the body's columns, whether an object lies within `gap` of it."""
    widened = _Body(body.x, body.centre, body.half_span + gap)
    y, x = widened.cells(len(layer))
    return np.bincount(x[layer[y, x]], minlength=layer.shape[1])[body.x] > 0


def _disjoint_channel(rng: np.random.Generator, layer: np.ndarray, width: float) -> _Body | None:
    """Propose a channel across the whole image, which bends away from its neighbours."""
    ny, nx = layer.shape
    y = int(rng.integers(ny))
    reach = int(10 * width)
    # The corridor is the open ground, in a strip around `y`, that is connected to the start.
    strip = layer[np.arange(y - reach, y + reach + 1) % ny]
    regions, _ = label(~strip)
    corridor = (regions == regions[reach, 0]) & (regions > 0)
    lowest = corridor.argmax(axis=0) + 1.1 * width
    highest = 2 * reach - corridor[::-1].argmax(axis=0) - 1.1 * width
    if not corridor.any(axis=0).all() or (highest - lowest).min() < -0.5 * width:
        return None
    meanders = _smooth_noise(rng, nx, 4 * width) + 0.3 * _smooth_noise(rng, nx, 1.5 * width)
    free_course = reach + width * meanders
    centre = gaussian_filter1d(free_course.clip(lowest, highest), 0.7 * width, mode="nearest")
    body = _channel(np.arange(nx), centre + y - reach, width)
    return None if _touching_columns(layer, body, gap=max(1.5, 0.2 * width)).any() else body


def _branching_channel(rng: np.random.Generator, layer: np.ndarray, width: float) -> _Body | None:
    """Propose a channel through open ground that runs, both ways, until it joins another."""
    ny, nx = layer.shape
    start_x = int(rng.integers(nx))
    start_y = int(rng.integers(ny))
    clearance = int(1.5 * width)
    if layer[np.arange(start_y - clearance, start_y + clearance + 1) % ny, start_x].any():
        return None
    slope = 0.24 * _smooth_noise(rng, nx, 7 * width) + 0.2 * _smooth_noise(rng, nx, 1.2 * width)
    course = slope.cumsum()
    centre = start_y + course - course[start_x]
    # Joined once the centre line is well inside the other channel, so no stub shows.
    covered_below, covered_above = (
        layer[np.rint(centre + side * width / 4).astype(int) % ny, np.arange(nx)]
        for side in (-1, 1)
    )
    joins = np.flatnonzero(covered_below & covered_above)
    first_x = joins[joins < start_x].max(initial=0)
    last_x = joins[joins > start_x].min(initial=nx - 1)
    if last_x - first_x < min(6 * width, nx / 2):
        return None
    body = _channel(np.arange(first_x, last_x + 1), centre[first_x : last_x + 1], width)
    # Running along another channel would make one of double width.
    crowded_columns = _touching_columns(layer, body, gap=0.3 * width).sum()
    return body if crowded_columns < 6 * width else None


def _ellipse(rng: np.random.Generator, layer: np.ndarray, width: float) -> _Body | None:
    """Propose a slightly tilted ellipse anywhere, even over others or partly off the image."""
    ny, nx = layer.shape
    half_length = width * rng.uniform(2, 3.5)
    half_width = width * rng.uniform(0.55, 0.85)
    middle = rng.uniform(-half_length, nx + half_length)
    x = np.flatnonzero(np.abs(np.arange(nx) - middle) < half_length)
    if not len(x):
        return None
    centre = rng.uniform(0, ny) + rng.normal(0, 0.15) * (x - middle)
    return _Body(x, centre, half_width * np.sqrt(1 - ((x - middle) / half_length) ** 2))


# Draws an object of some width for a bool `(y, x)` layer, or gives None if it does not fit.
_Proposal = Callable[[np.random.Generator, np.ndarray, float], _Body | None]
_PROPOSALS: dict[str, _Proposal] = {
    "branching_channels": _branching_channel,
    "disjoint_channels": _disjoint_channel,
    "ellipses": _ellipse,
}
BUILT_IN_IMAGES = tuple(_PROPOSALS)


def _bodies_for_layer(
    propose: _Proposal, rng: np.random.Generator, layer: np.ndarray, width: float, share: float
) -> Iterator[_Body]:
    """Yield bodies until `layer` is as near to `share` as it can get.

    The caller must draw each body into the layer before it asks for the next.
    """
    missing_cells = share * layer.size - layer.sum()
    failures = 0
    while missing_cells > 0:
        body = propose(rng, layer, width)
        added_cells = 0 if body is None else (~layer[body.cells(len(layer))]).sum()
        if body is None or not added_cells:
            failures += 1
            if failures > _FAILURES_ALLOWED:
                raise InputError(
                    f"Objects {width:g} cells wide jam at a share of {layer.mean():.2f} in this "
                    f"image. Ask for less than share={share:g}, or for a larger image."
                )
            continue
        if added_cells > 2 * missing_cells:  # It would overshoot by more than is missing.
            return
        missing_cells -= added_cells
        failures = 0
        yield body


def _draw_image(
    propose: _Proposal,
    shape: tuple[int, ...],
    share: float,
    width: float,
    thickness: int,
    seed: int,
) -> np.ndarray:
    """Return bool `(z, y, x)`, true inside the objects."""
    nz, ny, nx = shape
    rng = np.random.default_rng(seed)
    # Spare layers above let the top of the image inherit objects like any other layer.
    image = np.zeros((nz + 2 * (thickness - 1), ny, nx), bool)
    for top in reversed(range(len(image))):
        for body in _bodies_for_layer(propose, rng, image[top], width, share):
            for depth in range(min(thickness, top + 1)):
                taper = np.sqrt(1 - (depth / thickness) ** 2)
                image[top - depth][body.cells(ny, taper)] = True
    return image[:nz]


@checked
def training_image(
    kind: Annotated[
        str, Key("The kind of objects. They run along x.", written=Literal[BUILT_IN_IMAGES])
    ] = "branching_channels",
    shape: Annotated[
        tuple[int, int, int], Key("The image's size as `[nz, ny, nx]`.", "cells", least=1)
    ] = (1, 1500, 1500),
    *,
    share: Annotated[float, Key("The share of cells inside objects.", above=0, most=0.9)] = 0.26,
    width: Annotated[
        float, Key("The width of a channel or, roughly, of an ellipse.", "cells", least=2)
    ] = 10.0,
    thickness: Annotated[
        int,
        Key("An object's thickness. It is flat on top and rounded below.", "layers", least=1),
    ] = 4,
    seed: Annotated[int, Key("Another seed gives another image of the kind.", least=0)] = 0,
) -> np.ndarray:
    """Return a built-in training image: uint8 `(z, y, x)`, 1 in the objects and 0 elsewhere."""
    propose = _PROPOSALS[one_of("kind", kind, _PROPOSALS)]
    share, width = float(share), float(width)
    nz, ny, nx = Grid(shape[2], shape[1], shape[0]).shape
    if min(ny, nx) < 4 * width:
        raise InputError(f"An image of {nx} × {ny} cells is too small for width={width:g}.")
    settings = (nz, ny, nx), share, width, min(int(thickness), nz), seed
    # Drawing is slow, so the image is cached between runs, as compressed bits.
    compressed = cached_result(
        ["image", kind, settings, np.__version__, scipy.__version__],
        lambda: zlib.compress(np.packbits(_draw_image(propose, *settings)).tobytes()),
    )
    bits = np.frombuffer(zlib.decompress(compressed), np.uint8)
    return np.unpackbits(bits, count=nz * ny * nx).reshape(nz, ny, nx)
