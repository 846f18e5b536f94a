"""Statistics that say whether fields `(member, z, y, x)` look like a training image."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from geoinv.core.grid import AXES


def windows(image: np.ndarray, shape: tuple[int, ...], count: int, seed: int = 0) -> np.ndarray:
    """`count` random windows of a `(z, y, x)` image."""
    views = np.lib.stride_tricks.sliding_window_view(image, shape)
    corners = np.random.default_rng(seed).integers(views.shape[:3], size=(count, 3))
    return views[tuple(corners.T)]


def _pairs(fields: np.ndarray, axis: int, lags: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    lines = np.moveaxis(fields, axis + 1, -1)
    return ((lines[..., :-lag], lines[..., lag:]) for lag in lags)


def variogram(fields: np.ndarray, axis: int, lags: np.ndarray) -> np.ndarray:
    """Half the mean squared difference at each lag along `(z, y, x)[axis]`, `(member, lag)`."""
    pairs = _pairs(fields.astype(np.float32), axis, lags)
    return np.stack([np.square(a - b).mean((1, 2, 3)) / 2 for a, b in pairs], axis=1)


def label_bodies(inside: np.ndarray) -> np.ndarray:
    """Number each member's face-connected bodies from 1."""
    return np.stack([ndimage.label(field)[0] for field in inside])


def connectivity(labels: np.ndarray, axis: int, lags: np.ndarray) -> np.ndarray:
    """The chance that two cells of a facies lie in one body, `(member, lag)`; NaN without pairs."""
    with np.errstate(invalid="ignore"):
        curves = [
            ((a == b) & (a > 0)).sum((1, 2, 3)) / ((a > 0) & (b > 0)).sum((1, 2, 3))
            for a, b in _pairs(labels, axis, lags)
        ]
    return np.stack(curves, axis=1)


def isolated_share(fields: np.ndarray) -> float:
    """The share of cells that differ from every cell that they touch."""
    matched = np.zeros(fields.shape, bool)
    for axis in (1, 2, 3):
        lines, marks = np.moveaxis(fields, axis, 0), np.moveaxis(matched, axis, 0)
        same = lines[1:] == lines[:-1]
        marks[1:] |= same
        marks[:-1] |= same
    return float(1 - matched.mean())


def diversity(fields: np.ndarray) -> float:
    """The variance between members at a cell, as a share of the total; 1 if they are unrelated."""
    total = fields.var(dtype=float)
    return float(fields.var(axis=0, ddof=1, dtype=float).mean() / total) if total else 0.0


def best_agreement(inside: np.ndarray, image: np.ndarray) -> float:
    """The share of cells where a `(z, y, x)` indicator agrees with the image's nearest window."""
    from scipy import signal

    signs = (np.where(values, 1, -1).astype(np.float32) for values in (image, inside))
    return float(signal.correlate(*signs, mode="valid", method="fft").max() / inside.size + 1) / 2


@dataclass(frozen=True)
class Summary:
    """
    Attributes:
        means: each facies' share by its code, or the mean of a continuous field as `mean`.
        curves: by name, the lags and the `(member, lag)` values.
        bodies: the mean number in a field, of the facies that have curves.
    """

    means: dict[str, float]
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    diversity: float
    bodies: float


def summarise(fields: np.ndarray, facies: tuple[int, ...] | None) -> Summary:
    """Curves reach half way across the fields. Of two facies, only the second has curves."""
    parts = {f"facies {code}": fields == code for code in facies} if facies else {"mean": fields}
    curves, bodies = {}, 0.0
    for name, values in list(parts.items())[len(parts) == 2 :]:
        labels = label_bodies(values) if facies else None
        bodies += 0 if labels is None else float(labels.max((1, 2, 3)).mean())
        for axis, size in enumerate(fields.shape[1:]):
            if size > 1:
                lags = np.unique(np.geomspace(1, size // 2, 14).round().astype(int))
                suffix = AXES[axis] + (f", {name}" if facies else "")
                curves[f"variogram {suffix}"] = lags, variogram(values, axis, lags)
                if labels is not None:
                    curves[f"connectivity {suffix}"] = lags, connectivity(labels, axis, lags)
    means = {name: float(values.mean()) for name, values in parts.items()}
    return Summary(means, curves, diversity(fields), bodies)


def band(values: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% quantiles over members, `(3, lag)`, skipping NaN."""
    return np.nanquantile(_padded(values), [0.05, 0.5, 0.95], axis=0)


def _padded(values: np.ndarray) -> np.ndarray:
    """Zero at lags where no member has a value."""
    return np.where(np.isnan(values).all(0), 0.0, values)


def compare(sample: Summary, reference: Summary, scale: float = 1.0) -> dict[str, float]:
    """How far a sample lies from the image's windows. `scale` is the range of continuous values.

    `distance` sums it up: the curves' mean departure in half-widths of the windows' 5–95% band,
    plus the error in the means in units of 0.1, half the relative error in the number of bodies,
    and any lack of diversity. `inside_band` is the share of lags at which the sample's median lies
    in that band.
    """
    departures, inside = [], []
    sill = max(band(v)[1].max() for name, (_, v) in reference.curves.items() if "variogram" in name)
    for name, (_, values) in reference.curves.items():
        ours = sample.curves[name][1]
        (low, _, high), median = band(values), band(ours)[1]
        mean, our_mean = (np.nanmean(_padded(each), axis=0) for each in (values, ours))
        # A band can have no width, as when every window has perfectly flat layers.
        narrowest = 0.05 * max(mean.max(), 0.2 * sill, 1e-30)
        departures.append(np.abs(our_mean - mean) / np.maximum((high - low) / 2, narrowest))
        inside.append((low <= median) & (median <= high))
    mean_error = max(abs(sample.means[k] - value) for k, value in reference.means.items()) / scale
    sameness = max(0.0, reference.diversity - sample.diversity)
    broken = abs(sample.bodies - reference.bodies) / max(reference.bodies, 1) / 2
    return {
        "distance": float(np.concatenate(departures).mean() + mean_error / 0.1 + sameness + broken),
        "mean_error": mean_error,
        "inside_band": float(np.concatenate(inside).mean()),
        "diversity": sample.diversity,
    }
