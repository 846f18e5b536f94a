"""Compute the statistics that say whether fields `(member, z, y, x)` look like a training image.

The image is represented by windows: random cut-outs with the same shape as the fields. Windows and
fields are each summarised by their proportions, variograms and connectivity functions, and the
scatter between the windows shows how large a difference is natural. A body is a face-connected
set of cells of one facies. An `axis` is 0, 1 or 2 for z, y or x, and lags are in cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from geoinv.core.grid import AXES

_MOST_LAGS = 14


def windows(image: np.ndarray, shape: tuple[int, ...], count: int, seed: int = 0) -> np.ndarray:
    """Cut `count` random windows from a `(z, y, x)` image, as `(count, *shape)`."""
    all_windows = np.lib.stride_tricks.sliding_window_view(image, shape)
    corners = np.random.default_rng(seed).integers(all_windows.shape[:3], size=(count, 3))
    return all_windows[tuple(corners.T)]


def _lagged_pairs(
    fields: np.ndarray, axis: int, lags: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield for each lag the tails and the heads of all pairs of cells that lie so far apart."""
    lines = np.moveaxis(fields, axis + 1, -1)
    return ((lines[..., :-lag], lines[..., lag:]) for lag in lags)


def variogram(fields: np.ndarray, axis: int, lags: np.ndarray) -> np.ndarray:
    """Return half the mean squared difference at each lag along an axis, `(member, lag)`."""
    pairs = _lagged_pairs(fields.astype(np.float32), axis, lags)
    return np.stack([np.square(tail - head).mean((1, 2, 3)) / 2 for tail, head in pairs], axis=1)


def label_bodies(inside: np.ndarray) -> np.ndarray:
    """Number the bodies in each member of an indicator from 1. Cells outside them get 0."""
    return np.stack([ndimage.label(field)[0] for field in inside])


def connectivity(labels: np.ndarray, axis: int, lags: np.ndarray) -> np.ndarray:
    """Return the chance that two cells of a facies lie in one body, `(member, lag)`.

    `labels` come from `label_bodies`. The chance is NaN where a member has no pair at that lag.
    """
    chances = []
    with np.errstate(invalid="ignore"):
        for tail, head in _lagged_pairs(labels, axis, lags):
            in_one_body = ((tail == head) & (tail > 0)).sum((1, 2, 3))
            in_the_facies = ((tail > 0) & (head > 0)).sum((1, 2, 3))
            chances.append(in_one_body / in_the_facies)
    return np.stack(chances, axis=1)


def isolated_share(fields: np.ndarray) -> float:
    """Return the share of cells that differ from every cell that they touch."""
    has_match = np.zeros(fields.shape, bool)
    for axis in (1, 2, 3):
        lines = np.moveaxis(fields, axis, 0)
        same_as_next = lines[1:] == lines[:-1]
        has_match_view = np.moveaxis(has_match, axis, 0)
        has_match_view[1:] |= same_as_next
        has_match_view[:-1] |= same_as_next
    return float(1 - has_match.mean())


def diversity(fields: np.ndarray) -> float:
    """Return the variance between members at a cell, as a share of the total variance.

    It is 1 if the members are unrelated, and 0 if they are copies.
    """
    total = fields.var(dtype=float)
    return float(fields.var(axis=0, ddof=1, dtype=float).mean() / total) if total else 0.0


def best_agreement(inside: np.ndarray, image: np.ndarray) -> float:
    """Return the share of cells where an indicator `(z, y, x)` matches the image's best window."""
    from scipy import signal

    signs = (np.where(values, 1, -1).astype(np.float32) for values in (image, inside))
    agreeing_less_differing = signal.correlate(*signs, mode="valid", method="fft")
    return float(agreeing_less_differing.max() / inside.size + 1) / 2


@dataclass(frozen=True)
class Summary:
    """The geological statistics of a set of fields.

    Attributes:
        means: each facies' proportion as `facies CODE`, or a continuous field's mean as `mean`.
        curves: for each variogram and connectivity function, its lags and values `(member, lag)`.
        diversity: from 0 if the fields are copies to 1 if they are unrelated.
        bodies: the mean number of bodies in a field, of the facies that have curves.
    """

    means: dict[str, float]
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    diversity: float
    bodies: float


def summarise(fields: np.ndarray, facies: tuple[int, ...] | None) -> Summary:
    """Compute the statistics of fields with these `facies` codes, or None if they are continuous.

    Curves reach half way across the fields. Of two facies, only the second has curves.
    """
    if facies:
        variables = {f"facies {code}": fields == code for code in facies}
    else:
        variables = {"mean": fields}
    with_curves = list(variables.items())
    if len(with_curves) == 2:
        with_curves = with_curves[1:]
    curves = {}
    bodies = 0.0
    for name, values in with_curves:
        labels = label_bodies(values) if facies else None
        if labels is not None:
            bodies += float(labels.max((1, 2, 3)).mean())
        for axis, size in enumerate(fields.shape[1:]):
            if size > 1:
                lags = np.unique(np.geomspace(1, size // 2, _MOST_LAGS).round().astype(int))
                suffix = f"{AXES[axis]}, {name}" if facies else AXES[axis]
                curves[f"variogram {suffix}"] = lags, variogram(values, axis, lags)
                if labels is not None:
                    curves[f"connectivity {suffix}"] = lags, connectivity(labels, axis, lags)
    means = {name: float(values.mean()) for name, values in variables.items()}
    return Summary(means, curves, diversity(fields), bodies)


def band(values: np.ndarray) -> np.ndarray:
    """Return the 5, 50 and 95% quantiles `(3, lag)` of curves `(member, lag)`, skipping NaN."""
    return np.nanquantile(_fill_empty_lags(values), [0.05, 0.5, 0.95], axis=0)


def _fill_empty_lags(values: np.ndarray) -> np.ndarray:
    """Return the curves with zeros at the lags where no member has a value."""
    return np.where(np.isnan(values).all(0), 0.0, values)


def compare(sample: Summary, reference: Summary, scale: float = 1.0) -> dict[str, float]:
    """Score how far a `sample` of fields lies from the `reference`, the image's windows.

    `scale` is the range of continuous values, by which the error of their mean is divided.

    `distance` sums it all up: the curves' mean departure in half-widths of the windows' 5–95% band,
    plus the error in the means in units of 0.1, half the relative error in the number of bodies,
    and any lack of diversity. `inside_band` is the share of lags at which the sample's median lies
    in that band.
    """
    sill = max(
        band(values)[1].max()
        for name, (_, values) in reference.curves.items()
        if "variogram" in name
    )
    departures, inside_band = [], []
    for name, (_, reference_values) in reference.curves.items():
        _, sample_values = sample.curves[name]
        low, _, high = band(reference_values)
        _, sample_median, _ = band(sample_values)
        reference_mean = np.nanmean(_fill_empty_lags(reference_values), axis=0)
        sample_mean = np.nanmean(_fill_empty_lags(sample_values), axis=0)
        # A band can have no width, as when every window has perfectly flat layers.
        narrowest = 0.05 * max(reference_mean.max(), 0.2 * sill, 1e-30)
        half_width = np.maximum((high - low) / 2, narrowest)
        departures.append(np.abs(sample_mean - reference_mean) / half_width)
        inside_band.append((low <= sample_median) & (sample_median <= high))
    curve_error = np.concatenate(departures).mean()
    mean_error = max(abs(sample.means[name] - mean) for name, mean in reference.means.items())
    mean_error = mean_error / scale
    lost_diversity = max(0.0, reference.diversity - sample.diversity)
    body_count_error = abs(sample.bodies - reference.bodies) / max(reference.bodies, 1)
    return {
        "distance": float(curve_error + mean_error / 0.1 + lost_diversity + body_count_error / 2),
        "mean_error": mean_error,
        "inside_band": float(np.concatenate(inside_band).mean()),
        "diversity": sample.diversity,
    }
