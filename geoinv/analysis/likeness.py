"""Measure how much realisations look like their training image, and say so in words.

Cut-outs of one shape are taken from the image (the windows) and from the realisations (the
samples). They are compared by their variograms, their connectivity functions and their numbers of
bodies, and the scatter between the windows shows how large a difference is natural. Connectivity
is measured on a part of the geology: a facies, or the lowest or highest fifth of continuous
values. Small patches of the samples are also sought in the image, to detect verbatim copying.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoinv.analysis import geology
from geoinv.core.grid import AXES
from geoinv.roles.prior import Reference

_LARGEST_WINDOW = (32, 160, 160)  # In cells along z, y and x.
_CELLS_TO_COMPARE = 2**21  # In all the samples together.
_MOST_PARTS = 4
_MOST_PATCHES = 16
_PATCH_SHAPE_2D = (32, 32, 32)  # Its flat axis is cut down to one cell.
_PATCH_SHAPE_3D = (6, 20, 20)
_COPY_TOLERANCE = 0.02  # A copy's mean squared difference, as a share of the patch's variance.
# A small image's band is too narrow, so it is widened by these; a variogram's is in sills.
_BAND_MARGINS = {"variogram": 0.1, "connectivity": 0.05}
_LAGS_WITHIN_BAND = 0.75  # The share of its lags at which a curve must lie in the band.

Verdict = list[tuple[str, str]]
"""Pairs of a grade (good, fair, poor, or the neutral quiet) and a sentence."""


class Curve(NamedTuple):
    """One statistic of the image and of the realisations, as a function of the lag.

    Attributes:
        kind: `variogram` or `connectivity`.
        part: the name of the part whose connectivity it is; empty for a variogram.
        axis: `x`, `y` or `z`.
        lags: in cells.
        image_band: the 5, 50 and 95% quantiles over the image's windows, `(3, lag)`.
        median: the median over the realisations, `(lag,)`.
    """

    kind: str
    part: str
    axis: str
    lags: np.ndarray
    image_band: np.ndarray
    median: np.ndarray

    def departure(self, sill: float) -> int:
        """Return 1 if the realisations lie above the band at many lags, -1 if below, or else 0."""
        margin = _BAND_MARGINS[self.kind] * (sill if self.kind == "variogram" else 1)
        low, _, high = self.image_band
        above = self.median > high + margin
        below = self.median < low - margin
        if (above | below).mean() > 1 - _LAGS_WITHIN_BAND:
            return int(np.sign(above.sum() - below.sum()))
        return 0


@dataclass(frozen=True)
class Likeness:
    """The statistics of some realisations beside those of their training image.

    Attributes:
        image, fields: the whole image `(z, y, x)`, and the realisations `(member, z, y, x)`.
        windows, samples: cut-outs of the image and of the realisations, `(member, z, y, x)`.
        names: of the facies, by code; empty if the values are continuous.
        curves: the variograms and the connectivity functions along each axis.
        bodies: for each part, the number of its bodies in each window and in each sample.
        patch: the shape of the patches that were sought in the image.
        copied: the share of those patches that stand almost unchanged in it; NaN if none varies.
        trends: whether the realisations were asked to depart from the image's statistics.
    """

    image: np.ndarray
    fields: np.ndarray
    windows: np.ndarray
    samples: np.ndarray
    names: Mapping[int, str]
    curves: list[Curve]
    bodies: dict[str, tuple[np.ndarray, np.ndarray]]
    patch: tuple[int, ...]
    copied: float
    trends: bool

    def shares(self) -> dict[str, tuple[float, float]]:
        """Return each facies' proportion in the image and in the realisations, by its name."""
        return {
            name: (_proportion(self.image, code), _proportion(self.fields, code))
            for code, name in self.names.items()
        }


def _proportion(values: np.ndarray, code: int) -> float:
    return np.mean(values[~np.isnan(values)] == code)


def _fullest_windows(values: np.ndarray, shape: tuple[int, ...], count: int) -> np.ndarray:
    """Cut random windows from `(z, y, x)`, preferring those with the fewest missing cells."""
    tries = 4 * count if np.isnan(values).any() else count
    windows = geology.windows(values, shape, tries)
    missing_share = np.isnan(windows).mean((1, 2, 3))
    return windows[missing_share.argsort(kind="stable")[:count]]


def _label_parts(
    values: np.ndarray, image: np.ndarray, names: Mapping[int, str]
) -> dict[str, np.ndarray]:
    """Number the bodies of each part whose connectivity is measured, by the part's name.

    The parts are the image's commonest facies, or only the rarer one of two.
    """
    if names:
        counts = {code: np.count_nonzero(image == code) for code in names}
        codes = sorted(counts, key=lambda code: -counts[code])
        codes = codes[1:] if len(codes) == 2 else codes[:_MOST_PARTS]
        indicators = {names[code]: values == code for code in codes}
    else:
        low, high = np.nanquantile(image, [0.2, 0.8])
        indicators = {"the lowest fifth": values <= low, "the highest fifth": values >= high}
    return {part: geology.label_bodies(inside) for part, inside in indicators.items()}


def _variogram(values: np.ndarray, axis: int, lags: np.ndarray, facies: bool) -> np.ndarray:
    """Return the variogram `(member, lag)`, skipping NaN.

    For facies it is half the chance that two cells differ.
    """
    lines = np.moveaxis(values, axis + 1, 1)
    semivariances = []
    for lag in lags:
        squares = np.square(lines[:, lag:] - lines[:, :-lag]).reshape(len(lines), -1)
        total = np.nansum(squares.clip(max=1) if facies else squares, axis=1)
        semivariances.append(total / 2 / np.isfinite(squares).sum(1).clip(1))
    return np.stack(semivariances, axis=1)


def copied_share(
    samples: np.ndarray, image: np.ndarray, patch_shape: tuple[int, ...], facies: bool
) -> float:
    """Return the share of the samples' patches that stand almost unchanged in the image.

    Only patches that vary count, and the share is NaN if none does. Facies are compared by the
    indicator of the commonest one.
    """
    from scipy import fft

    if facies:
        codes, counts = np.unique(image[~np.isnan(image)], return_counts=True)
        commonest = codes[counts.argmax()]
        # Adding zero times the values keeps the missing cells NaN.
        samples = (samples == commonest) + 0 * samples
        image = (image == commonest) + 0 * image
    mean, std = np.nanmean(image), np.nanstd(image)
    # A missing cell gets a value that no patch can match.
    image = np.nan_to_num((image - mean) / std, nan=10).astype(np.float32)
    patches = np.concatenate(
        [geology.windows(sample, patch_shape, 4, seed) for seed, sample in enumerate(samples)]
    )
    patches = ((patches - mean) / std).astype(np.float32)
    varied_patches = patches[patches.var((1, 2, 3)) > 0.3][:_MOST_PATCHES]
    fft_shape = [fft.next_fast_len(size, True) for size in image.shape]
    within_image = tuple(
        slice(size - width + 1) for size, width in zip(image.shape, patch_shape, strict=True)
    )

    def correlate(spectrum: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum * fft.rfftn(kernel, fft_shape).conj(), fft_shape)[within_image]

    # |window − patch|² = |window|² − 2 window · patch + |patch|², for every window at once.
    window_squares = correlate(fft.rfftn(image**2, fft_shape), np.ones(patch_shape, np.float32))
    image_spectrum = fft.rfftn(image, fft_shape)
    mismatches = []
    for patch in varied_patches:
        closest = (window_squares - 2 * correlate(image_spectrum, patch)).min() + (patch**2).sum()
        mismatches.append(closest / patch.size / patch.var())
    return float(np.mean(np.less(mismatches, _COPY_TOLERANCE))) if mismatches else np.nan


def _curve(
    kind: str, part: str, axis: int, lags: np.ndarray, of_image: np.ndarray, of_fields: np.ndarray
) -> Curve:
    """Reduce a statistic `(member, lag)` to the windows' band and the samples' median."""
    return Curve(kind, part, AXES[axis], lags, geology.band(of_image), geology.band(of_fields)[1])


def likeness(fields: np.ndarray, reference: Reference, names: Mapping[int, str]) -> Likeness:
    """Compare realisations `(member, z, y, x)` with the training image in `reference`.

    `names` are those of the facies by code, and empty if the values are continuous.
    """
    image = reference.image
    is_facies = bool(names)
    # The windows must have room to move in the image, or they would all be the same.
    room = (size if size < 8 else 3 * size // 4 for size in image.shape)
    shape = tuple(map(min, fields.shape[1:], room, _LARGEST_WINDOW))
    count = int(np.clip(_CELLS_TO_COMPARE // np.prod(shape), 8, 64))
    samples = np.stack([_fullest_windows(field, shape, 1)[0] for field in fields[:count]])
    # The sum gives the windows the same missing cells as the first sample.
    windows = _fullest_windows(image, shape, max(count, 24)) + 0 * samples[0]
    window_labels = _label_parts(windows, image, names)
    sample_labels = _label_parts(samples, image, names)

    curves = []
    for axis, size in enumerate(shape):
        if size <= 3:
            continue
        lags = np.unique(np.geomspace(1, size // 2, 10).round().astype(int))
        of_image = _variogram(windows, axis, lags, is_facies)
        of_fields = _variogram(samples, axis, lags, is_facies)
        curves.append(_curve("variogram", "", axis, lags, of_image, of_fields))
        for part in window_labels:
            of_image = geology.connectivity(window_labels[part], axis, lags)
            of_fields = geology.connectivity(sample_labels[part], axis, lags)
            curves.append(_curve("connectivity", part, axis, lags, of_image, of_fields))
    bodies = {
        part: (window_labels[part].max((1, 2, 3)), sample_labels[part].max((1, 2, 3)))
        for part in window_labels
    }
    patch_shape = tuple(map(min, shape, _PATCH_SHAPE_3D if min(shape) > 1 else _PATCH_SHAPE_2D))
    return Likeness(
        image=image,
        fields=fields,
        windows=windows,
        samples=samples,
        names=names,
        curves=curves,
        bodies=bodies,
        patch=patch_shape,
        copied=copied_share(samples, image, patch_shape, is_facies),
        trends=reference.trends,
    )


def _grade(error: float, *, good: float, fair: float) -> str:
    """Grade an error, given the largest that is still good and the largest that is fair."""
    if error <= good:
        return "good"
    return "fair" if error <= fair else "poor"


def _proportion_verdict(comparison: Likeness) -> tuple[str, str]:
    """Grade the facies whose proportion is farthest off, allowing for a few members' scatter."""
    shares = comparison.shares()
    # Two facies are equally far off, and the tie goes to the one that is rarer in the image.
    name = max(shares, key=lambda name: np.ptp(shares[name]).round(6) - 1e-7 * shares[name][0])
    in_image, in_fields = shares[name]
    code = next(code for code in comparison.names if comparison.names[code] == name)
    window_shares = (comparison.windows == code).mean((1, 2, 3))
    by_chance = 2 * np.std(window_shares) / len(comparison.fields) ** 0.5
    text = f"The share of {name} is {in_fields:.0%}, against {in_image:.0%} in the image."
    return _grade(abs(in_fields - in_image) - by_chance, good=0.03, fair=0.07), text


def _histogram_verdict(comparison: Likeness) -> tuple[str, str]:
    """Grade the mean and the spread of continuous values, allowing for a few members' scatter."""
    image_mean = np.nanmean(comparison.image, dtype=float)
    image_std = np.nanstd(comparison.image, dtype=float)
    mean = np.nanmean(comparison.fields, dtype=float)
    std = np.nanstd(comparison.fields, dtype=float)
    window_means = np.nanmean(comparison.windows, (1, 2, 3))
    by_chance = 2 * np.nanstd(window_means) / len(comparison.fields) ** 0.5
    error = max(abs(mean - image_mean) / 2, abs(std - image_std)) - by_chance / 2
    text = (
        f"The mean is {mean:.3g} and the standard deviation {std:.3g}, against {image_mean:.3g} "
        f"and {image_std:.3g} in the image."
    )
    return _grade(error / image_std, good=0.05, fair=0.15), text


def _describe_departures(curves: list[Curve], kind: str, *, above: str, below: str) -> str:
    """Say which curves of a kind lie `above` or `below` the image's band; empty if none does."""
    sill = max((curve.image_band[1].max() for curve in curves if not curve.part), default=0)
    axes_by_fault: dict[tuple[str, str], list[str]] = {}
    for curve in curves:
        departure = curve.departure(sill) if curve.kind == kind else 0
        if departure:
            fault = curve.part or "the geology", above if departure > 0 else below
            axes_by_fault.setdefault(fault, []).append(curve.axis)
    return "; ".join(
        f"{part} is {adjective} along {' and '.join(reversed(axes))}"
        for (part, adjective), axes in axes_by_fault.items()
    )


def _structure_verdict(comparison: Likeness) -> Iterator[tuple[str, str]]:
    """Grade the variograms, the connectivity and, for facies, the numbers of bodies."""
    faults = _describe_departures(comparison.curves, "variogram", above="rougher", below="smoother")
    if faults:
        yield "fair", f"Beside the image, {faults}."
    else:
        yield "good", "The sizes of the bodies are like the image's."

    faults = _describe_departures(
        comparison.curves, "connectivity", above="better connected", below="less connected"
    )
    if faults:
        yield "poor", f"Beside the image, {faults}. That changes how water flows."
    else:
        yield "good", "The connections are like the image's."

    if not comparison.names:
        return
    for part, (in_windows, in_samples) in comparison.bodies.items():
        low, high = np.quantile(in_windows, [0.05, 0.95])
        is_usual = 0.8 * low - 1 <= in_samples.mean() <= 1.2 * high + 1
        text = (
            f"A window has {in_samples.mean():.1f} bodies of {part}, "
            f"against {in_windows.mean():.1f} in the image."
        )
        yield "good" if is_usual else "fair", text


def _copying_verdict(comparison: Likeness) -> tuple[str, str]:
    """Grade how much of the realisations is copied from the image."""
    size = " × ".join(str(cells) for cells in reversed(comparison.patch) if cells > 1)
    text = (
        f"Of patches of {size} cells, {comparison.copied:.0%} stand almost unchanged in the image."
    )
    if comparison.copied > 0.5:
        return "fair", f"{text} A larger image would give more variety."
    return "good", text


def likeness_verdict(comparison: Likeness) -> Verdict:
    """Put the comparison into graded sentences, of which the first sums up the rest."""
    distribution_verdict = _proportion_verdict if comparison.names else _histogram_verdict
    sentences = [distribution_verdict(comparison), *_structure_verdict(comparison)]
    grades = {grade for grade, _ in sentences}
    if comparison.trends:
        text = "Trends were asked for, so the realisations need not match the image's statistics."
        headline = "quiet", text
        sentences = [("quiet", sentence) for _, sentence in sentences]
    elif "poor" in grades:
        headline = "poor", "The realisations differ from the training image in ways that matter."
    elif "fair" in grades:
        headline = "fair", "The realisations resemble the training image, with some differences."
    else:
        headline = "good", "The realisations look like the training image."
    if not np.isnan(comparison.copied):
        sentences.append(_copying_verdict(comparison))
    return [headline, *sentences]
