"""How much realisations look like their training image, in figures and in words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoinv.analysis import geology
from geoinv.core.grid import AXES
from geoinv.roles.prior import Reference

_WIDEST, _CELLS, _MOST_PARTS = (32, 160, 160), 2**21, 4
_PATCHES, _PATCH, _PATCH_IN_3D, _ALIKE = 16, 32, (6, 20, 20), 0.02
_FLOORS = {"variogram": 0.1, "connectivity": 0.05}  # A small image's band is too narrow.
_MOST_LAGS = 0.75
Verdict = list[tuple[str, str]]


class Curve(NamedTuple):
    """`theirs` is the 5, 50 and 95% of the image's windows, and `ours` the realisations' median."""

    kind: str
    part: str
    axis: str
    lags: np.ndarray
    theirs: np.ndarray
    ours: np.ndarray

    def departure(self, sill: float) -> int:
        """1 if it lies above the band at many lags, -1 if below, and else 0."""
        floor = _FLOORS[self.kind] * (sill if self.kind == "variogram" else 1)
        above, below = self.ours > self.theirs[2] + floor, self.ours < self.theirs[0] - floor
        return int(np.sign(above.sum() - below.sum())) * ((above | below).mean() > 1 - _MOST_LAGS)


@dataclass(frozen=True)
class Likeness:
    """
    Attributes:
        windows, samples: of the image and of the realisations, `(member, z, y, x)` in one shape.
        names: of the facies, by code; none if the values are continuous.
        bodies: by part, how many there are in each window and in each sample.
        copied: the share of the samples' patches that stand almost unchanged in the image.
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
        """The image's, and the realisations'."""
        return {
            name: tuple(np.mean(own[~np.isnan(own)] == code) for own in (self.image, self.fields))
            for code, name in self.names.items()
        }


def _best_windows(values: np.ndarray, shape: tuple[int, ...], count: int) -> np.ndarray:
    """Those of many random ones that have the fewest gaps."""
    windows = geology.windows(values, shape, count * (4 if np.isnan(values).any() else 1))
    return windows[np.isnan(windows).mean((1, 2, 3)).argsort(kind="stable")[:count]]


def _parts(
    values: np.ndarray, image: np.ndarray, names: Mapping[int, str]
) -> dict[str, np.ndarray]:
    """What connectivity is measured on."""
    if not names:
        low, high = np.nanquantile(image, [0.2, 0.8])
        return {"the lowest fifth": values <= low, "the highest fifth": values >= high}
    counts = {code: np.count_nonzero(image == code) for code in names}
    codes = sorted(counts, key=lambda code: -counts[code])
    return {names[code]: values == code for code in codes[len(codes) == 2 :][:_MOST_PARTS]}


def _variogram(values: np.ndarray, axis: int, lags: np.ndarray, facies: bool) -> np.ndarray:
    """Of facies, half the chance that two cells differ."""
    lines, found = np.moveaxis(values, axis + 1, 1), []
    for lag in lags:
        gaps = np.square(lines[:, lag:] - lines[:, :-lag]).reshape(len(lines), -1)
        total = np.nansum(gaps.clip(max=1) if facies else gaps, axis=1)
        found.append(total / 2 / np.isfinite(gaps).sum(1).clip(1))
    return np.stack(found, axis=1)


def copied_share(
    samples: np.ndarray, image: np.ndarray, patch: tuple[int, ...], facies: bool
) -> float:
    """Among patches that vary. Facies are compared by the commonest one; NaN if none varies."""
    from scipy import fft

    if facies:
        codes, counts = np.unique(image[~np.isnan(image)], return_counts=True)
        samples, image = ((own == codes[counts.argmax()]) + 0 * own for own in (samples, image))
    mean, std = np.nanmean(image), np.nanstd(image)
    image = np.nan_to_num((image - mean) / std, nan=10).astype(np.float32)
    patches = np.concatenate([geology.windows(own, patch, 4, k) for k, own in enumerate(samples)])
    patches = ((patches - mean) / std).astype(np.float32)
    varied = patches[patches.var((1, 2, 3)) > 0.3][:_PATCHES]
    size, valid = (
        [fft.next_fast_len(n, True) for n in image.shape],
        tuple(slice(n - m + 1) for n, m in zip(image.shape, patch, strict=True)),
    )

    def slid(spectrum: np.ndarray, own: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum * fft.rfftn(own, size).conj(), size)[valid]

    squares, spectrum = (
        slid(fft.rfftn(image**2, size), np.ones(patch, np.float32)),
        fft.rfftn(image, size),
    )
    gaps = [
        ((squares - 2 * slid(spectrum, own)).min() + (own**2).sum()) / own.size / own.var()
        for own in varied
    ]
    return float(np.mean(np.less(gaps, _ALIKE))) if gaps else np.nan


def likeness(fields: np.ndarray, reference: Reference, names: Mapping[int, str]) -> Likeness:
    """Of `(member, z, y, x)`, on windows that leave room to move in the image."""
    image = reference.image
    room = (n if n < 8 else 3 * n // 4 for n in image.shape)
    shape = tuple(map(min, fields.shape[1:], room, _WIDEST))
    count = int(np.clip(_CELLS // np.prod(shape), 8, 64))
    samples = np.stack([_best_windows(own, shape, 1)[0] for own in fields[:count]])
    windows = _best_windows(image, shape, max(count, 24)) + 0 * samples[0]
    parts = [_parts(own, image, names) for own in (windows, samples)]
    labels = {part: [geology.label_bodies(own[part]) for own in parts] for part in parts[0]}
    curves = []
    for axis, size in enumerate(shape):
        if size > 3:
            lags = np.unique(np.geomspace(1, size // 2, 10).round().astype(int))
            pairs = {
                ("variogram", ""): [
                    _variogram(own, axis, lags, bool(names)) for own in (windows, samples)
                ]
            }
            for part, both in labels.items():
                pairs["connectivity", part] = [
                    geology.connectivity(own, axis, lags) for own in both
                ]
            curves += [
                Curve(*key, AXES[axis], lags, geology.band(theirs), geology.band(ours)[1])
                for key, (theirs, ours) in pairs.items()
            ]
    bodies = {part: (a.max((1, 2, 3)), b.max((1, 2, 3))) for part, (a, b) in labels.items()}
    patch = tuple(map(min, shape, _PATCH_IN_3D if min(shape) > 1 else [_PATCH] * 3))
    copied = copied_share(samples, image, patch, bool(names))
    return Likeness(
        image, fields, windows, samples, names, curves, bodies, patch, copied, reference.trends
    )


def _grade(miss: float, good: float, fair: float) -> str:
    return "good" if miss <= good else "fair" if miss <= fair else "poor"


def _histogram(own: Likeness) -> tuple[str, str]:
    """A few members may miss by their own scatter."""
    if own.names:
        name, (theirs, ours) = max(
            own.shares().items(), key=lambda item: np.ptp(item[1]).round(6) - 1e-7 * item[1][0]
        )
        code = next(code for code in own.names if own.names[code] == name)
        chance = 2 * np.std((own.windows == code).mean((1, 2, 3))) / len(own.fields) ** 0.5
        text = f"The share of {name} is {ours:.0%}, against {theirs:.0%} in the image."
        return _grade(abs(ours - theirs) - chance, 0.03, 0.07), text
    (mean, std), (our_mean, our_std) = (
        (np.nanmean(each, dtype=float), np.nanstd(each, dtype=float))
        for each in (own.image, own.fields)
    )
    chance = 2 * np.nanstd(np.nanmean(own.windows, (1, 2, 3))) / len(own.fields) ** 0.5
    miss = max(abs(our_mean - mean) / 2, abs(our_std - std)) - chance / 2
    return _grade(miss / std, 0.05, 0.15), (
        f"The mean is {our_mean:.3g} and the standard deviation {our_std:.3g}, against {mean:.3g} "
        f"and {std:.3g} in the image."
    )


def _structure(own: Likeness) -> Iterator[tuple[str, str]]:
    sill = max((curve.theirs[1].max() for curve in own.curves if not curve.part), default=0)
    words = {
        "variogram": ("", "rougher", "smoother"),
        "connectivity": ("", "better connected", "less connected"),
    }
    for kind, alike in (
        ("variogram", "The sizes of the bodies"),
        ("connectivity", "The connections"),
    ):
        found: dict[tuple[str, str], list[str]] = {}
        for curve in (curve for curve in own.curves if curve.kind == kind):
            if word := words[kind][curve.departure(sill)]:
                found.setdefault((curve.part or "the geology", word), []).append(curve.axis)
        faults = [
            f"{part} is {word} along {' and '.join(axes[::-1])}"
            for (part, word), axes in found.items()
        ]
        if not faults:
            yield "good", f"{alike} are like the image's."
        elif kind == "variogram":
            yield "fair", f"Beside the image, {'; '.join(faults)}."
        else:
            yield "poor", f"Beside the image, {'; '.join(faults)}. That changes how water flows."
    for part, (theirs, ours) in own.bodies.items() if own.names else ():
        low, high = np.quantile(theirs, [0.05, 0.95])
        text = f"A window has {ours.mean():.1f} bodies of {part}"
        text += f", against {theirs.mean():.1f} in the image."
        yield "good" if 0.8 * low - 1 <= ours.mean() <= 1.2 * high + 1 else "fair", text


def likeness_verdict(own: Likeness) -> Verdict:
    """The first sentence sums up the rest."""
    sentences = [_histogram(own), *_structure(own)]
    grades = {grade for grade, _ in sentences}
    if own.trends:
        text = "Trends were asked for, so the realisations need not match the image's statistics."
        head, sentences = ("quiet", text), [("quiet", sentence) for _, sentence in sentences]
    elif "poor" in grades:
        head = "poor", "The realisations differ from the training image in ways that matter."
    elif "fair" in grades:
        head = "fair", "The realisations resemble the training image, with some differences."
    else:
        head = "good", "The realisations look like the training image."
    if own.copied == own.copied:
        size = " × ".join(str(n) for n in own.patch[::-1] if n > 1)
        text = f"Of patches of {size} cells, {own.copied:.0%} stand almost unchanged in the image."
        advice = " A larger image would give more variety." * (own.copied > 0.5)
        sentences.append(("fair" if advice else "good", text + advice))
    return [head, *sentences]
