"""Object-based training images: facies 1 for the objects, 0 for the matrix.

Layers are filled from the top down. Each gets new objects until it holds the wanted share, and
an object tapers over the layers below, so one layer is simply the two-dimensional case.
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
from geoinv.runtime.cache import remembered

_FAILURES_ALLOWED = 3000


@dataclass(frozen=True)
class _Body:
    """An outline in plan: at each column `x`, it reaches `half_span` either side of `centre`."""

    x: np.ndarray
    centre: np.ndarray
    half_span: np.ndarray

    def cells(self, ny: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """`(y, x)` indices inside the outline narrowed by `scale`; y wraps around."""
        reach = int(self.half_span.max()) + 2
        y = np.rint(self.centre).astype(int)[:, None] + np.arange(-reach, reach + 1)
        inside = np.abs(y - self.centre[:, None]) < scale * self.half_span[:, None]
        return y[inside] % ny, np.broadcast_to(self.x[:, None], y.shape)[inside]


def _wander(rng: np.random.Generator, length: int, scale: float) -> np.ndarray:
    """Smooth noise of unit variance."""
    margin = int(4 * scale) + 1
    noise = gaussian_filter1d(rng.standard_normal(length + 2 * margin), scale)
    return noise[margin:-margin] * np.sqrt(2 * np.sqrt(np.pi) * scale)


def _channel(x: np.ndarray, centre: np.ndarray, width: float) -> _Body:
    return _Body(x, centre, width / 2 * np.hypot(1, np.gradient(centre)))


def _touches(layer: np.ndarray, body: _Body, gap: float) -> np.ndarray:
    """For each column, whether something lies within `gap` of the outline."""
    wider = _Body(body.x, body.centre, body.half_span + gap)
    y, x = wider.cells(len(layer), 1.0)
    return np.bincount(x[layer[y, x]], minlength=layer.shape[1])[body.x] > 0


def _disjoint_channel(rng: np.random.Generator, layer: np.ndarray, width: float) -> _Body | None:
    """A channel across the whole image that bends away from its neighbours."""
    ny, nx = layer.shape
    y, reach = int(rng.integers(ny)), int(10 * width)
    regions = label(~layer[np.arange(y - reach, y + reach + 1) % ny])[0]
    corridor = (regions == regions[reach, 0]) & (regions > 0)
    lowest = corridor.argmax(axis=0) + 1.1 * width
    highest = 2 * reach - corridor[::-1].argmax(axis=0) - 1.1 * width
    if not corridor.any(axis=0).all() or (highest - lowest).min() < -0.5 * width:
        return None
    wanted = reach + width * (_wander(rng, nx, 4 * width) + 0.3 * _wander(rng, nx, 1.5 * width))
    centre = gaussian_filter1d(wanted.clip(lowest, highest), 0.7 * width, mode="nearest")
    body = _channel(np.arange(nx), centre + y - reach, width)
    return None if _touches(layer, body, max(1.5, 0.2 * width)).any() else body


def _branching_channel(rng: np.random.Generator, layer: np.ndarray, width: float) -> _Body | None:
    """A channel through open ground that runs, both ways, until it joins another."""
    ny, nx = layer.shape
    start, y = int(rng.integers(nx)), int(rng.integers(ny))
    room = int(1.5 * width)
    if layer[np.arange(y - room, y + room + 1) % ny, start].any():
        return None
    slope = 0.24 * _wander(rng, nx, 7 * width) + 0.2 * _wander(rng, nx, 1.2 * width)
    centre = y + slope.cumsum() - slope.cumsum()[start]
    # Joined once the centre line is well inside the other channel, so no stub shows.
    inside = [
        layer[np.rint(centre + side * width / 4).astype(int) % ny, np.arange(nx)]
        for side in (-1, 1)
    ]
    joins = np.flatnonzero(inside[0] & inside[1])
    first, last = joins[joins < start].max(initial=0), joins[joins > start].min(initial=nx - 1)
    if last - first < min(6 * width, nx / 2):
        return None
    body = _channel(np.arange(first, last + 1), centre[first : last + 1], width)
    # Running along another channel would make one of double width.
    crowded = _touches(layer, body, 0.3 * width).sum()
    return body if crowded < 6 * width else None


def _ellipse(rng: np.random.Generator, layer: np.ndarray, width: float) -> _Body | None:
    ny, nx = layer.shape
    half_length, half_width = width * rng.uniform(2, 3.5), width * rng.uniform(0.55, 0.85)
    middle = rng.uniform(-half_length, nx + half_length)
    x = np.flatnonzero(np.abs(np.arange(nx) - middle) < half_length)
    if not len(x):
        return None
    centre = rng.uniform(0, ny) + rng.normal(0, 0.15) * (x - middle)
    return _Body(x, centre, half_width * np.sqrt(1 - ((x - middle) / half_length) ** 2))


_Proposal = Callable[[np.random.Generator, np.ndarray, float], _Body | None]
_PROPOSALS: dict[str, _Proposal] = {
    "branching_channels": _branching_channel,
    "disjoint_channels": _disjoint_channel,
    "ellipses": _ellipse,
}
BUILT_IN_IMAGES = tuple(_PROPOSALS)


def _fill(
    propose: _Proposal, rng: np.random.Generator, layer: np.ndarray, width: float, share: float
) -> Iterator[_Body]:
    """Bodies to add, one by one, until `layer` is as near to `share` as it can get."""
    missing, failures = share * layer.size - layer.sum(), 0
    while missing > 0:
        body = propose(rng, layer, width)
        added = 0 if body is None else (~layer[body.cells(len(layer), 1.0)]).sum()
        if body is None or not added:
            failures += 1
            if failures > _FAILURES_ALLOWED:
                raise InputError(
                    f"Objects {width:g} cells wide jam at a share of {layer.mean():.2f} in this "
                    f"image. Ask for less than share={share:g}, or for a larger image."
                )
            continue
        if added > 2 * missing:
            return
        missing, failures = missing - added, 0
        yield body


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
    """A built-in training image, uint8 `(z, y, x)`."""
    propose, share, width = _PROPOSALS[one_of("kind", kind, _PROPOSALS)], float(share), float(width)
    nz, ny, nx = Grid(shape[2], shape[1], shape[0]).shape
    if min(ny, nx) < 4 * width:
        raise InputError(f"An image of {nx} × {ny} cells is too small for width={width:g}.")
    settings = (nz, ny, nx), share, width, min(int(thickness), nz), seed
    packed = remembered(
        ["image", kind, settings, np.__version__, scipy.__version__],
        lambda: zlib.compress(np.packbits(_drawn(propose, *settings)).tobytes()),
    )
    cells = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=nz * ny * nx)
    return cells.reshape(nz, ny, nx)


def _drawn(
    propose: _Proposal, shape: tuple[int, ...], share: float, width: float, depth: int, seed: int
) -> np.ndarray:
    (nz, ny, nx), rng = shape, np.random.default_rng(seed)
    # Spare layers above let the top of the image inherit objects like any other layer.
    image = np.zeros((nz + 2 * (depth - 1), ny, nx), bool)
    for top in reversed(range(len(image))):
        for body in _fill(propose, rng, image[top], width, share):
            for below in range(min(depth, top + 1)):
                image[top - below][body.cells(ny, np.sqrt(1 - (below / depth) ** 2))] = True
    return image[:nz]
