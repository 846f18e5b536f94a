"""Errors as noise of each reading, plus a model error that the readings of a series share.

The model error drifts as a first-order autoregression, on a clock that runs with the logarithm
of time early on and with time itself later. More readings of a series then average its noise away,
but not its model error.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.data.balance import balancing_factors
from geoinv.data.observations import Observations

LONGEST_SERIES = 2000
_LINEAR_PART = 2.0
# The lag on the clock at which the correlation is 1/e. It is not estimated: smooth curves ask for
# a longer one, under which their shapes would be fitted at the cost of their levels.
MEMORY = 4.0
_FROM_ZERO = ("drawdown", "concentration", "flow")
_NORMAL_MAD, _FEWEST_DIFFERENCES = 0.6745, 5


@checked
@dataclass(frozen=True)
class Errors:
    """What is unknown about the errors of the observations."""

    estimate: Annotated[
        bool,
        Key(
            "Estimate from the data the size of the noise, and of a model error that the readings "
            "of each series share. A stated `std` is then a first guess, and may be left out."
        ),
    ] = False
    degrees_of_freedom: Annotated[
        float | None,
        Key(
            "Give the errors the heavy tails of Student's t, so that a few wild readings count for "
            "little. 4 is usual. Null is Gaussian.",
            least=1,
        ),
    ] = None
    balance: Annotated[
        Literal["equal"] | dict[Any, float] | None,
        Key(
            "`equal`, or `{GROUP: share}`: widen the errors of groups with many readings, until "
            "each has that share of the sum of squares for misses of the stated size."
        ),
    ] = None

    def check(self, observations: Observations) -> None:
        balancing_factors(observations, np.ones(len(observations), bool), self.balance)
        if self.balance is not None and self.estimate:
            raise InputError("errors.estimate would undo errors.balance. Choose one of them.")
        if not (self.estimate or self.degrees_of_freedom):
            return
        if not observations.independent or observations.below_limit.any():
            raise InputError(
                "Errors that are estimated or heavy-tailed cannot go with a correlation_time, a "
                "covariance, derived differences or detection limits. Remove those, or "
                "the keys under errors."
            )
        longest = max(observations.series(), key=len)
        if len(longest) > LONGEST_SERIES and not observations.is_loose(longest[0]):
            raise InputError(
                f"{observations.labels()[longest[0]]} is one of {len(longest):,} readings in a "
                "series, which is too many to fit their errors. Thin them, as with table.thin=100."
            )


class Sizes(NamedTuple):
    """Each is a number or a tensor. Those called relative are shares of the `signal`, and the
    others multiples of the stated std.
    """

    noise: Tensor | float = 1.0
    relative_noise: Tensor | float = 0.0
    shared: Tensor | float = 0.0
    relative_shared: Tensor | float = 0.0


def signal(observations: Observations, values: np.ndarray) -> np.ndarray:
    """The size of what is to be explained. A head's datum is arbitrary, so its change counts."""
    sizes = np.abs(values)
    for rows in observations.series():
        if observations.quantity[rows[0]] not in _FROM_ZERO:
            sizes[rows] = np.abs(values[rows] - values[rows[0]])
    return sizes


def reading_noise(observations: Observations, values: np.ndarray) -> float | None:
    """How far `values` scatter about a smooth curve in each series; None if no series shows it.

    Each reading is set against the cubic through two on either side, in the logarithm of time.
    """
    misses, steps = [], []
    for rows in observations.series():
        times, first = np.unique(observations.time[rows], return_index=True)
        logs, own = np.log(times[times > 0]), values[rows][first][times > 0]
        if len(own) < 5:
            continue
        at, window = (np.lib.stride_tricks.sliding_window_view(each, 5) for each in (logs, own))
        weights = 1 / (at[:, :, None] - at[:, None] + np.eye(5)).prod(2)
        misses.append(np.abs((weights * window).sum(1)) / np.linalg.norm(weights, axis=1))
        steps.append(np.diff(np.unique(own)))
    if sum(map(len, misses)) < _FEWEST_DIFFERENCES:
        return None
    # Readings rounded to a coarse step may not scatter at all.
    changes = np.concatenate(steps)
    rounding = np.quantile(changes, 0.1) / 12**0.5 if len(changes) else 0.0
    smallest = 1e-6 * np.ptp(values)
    return (
        max(
            float(np.median(np.concatenate(misses))) / _NORMAL_MAD,
            min(rounding, np.ptp(values) / 300),
            smallest,
        )
        or None
    )


def clock(times: np.ndarray) -> np.ndarray:
    """Of one series. The linear part gives a recovery, or a long record, its due."""
    if not (later := times[times > 0]).size:
        return np.zeros(len(times))
    times = np.nan_to_num(times).clip(later.min() / 2)
    return np.log(times) + _LINEAR_PART * times / later.max()


def sparse_rows(observations: Observations) -> np.ndarray:
    """About one reading for each unit of every series' clock, however densely it was read."""
    kept = []
    for rows in observations.series():
        if np.ptp(ticks := clock(observations.time[rows])):
            wanted = np.linspace(ticks[0], ticks[-1], math.ceil(ticks[-1] - ticks[0]) + 1)
            rows = rows[np.unique(np.abs(ticks[:, None] - wanted).argmin(0))]
        kept.append(rows)
    return np.sort(np.concatenate(kept))


class SeriesGroup(NamedTuple):
    """Series of like length, padded to the longest. Tensors are `(series, reading)`.

    Attributes:
        rows: of the observations; 0 where `present` is false.
        signal: in multiples of the stated std.
        lags: `(series, reading, reading)`, on the `clock`.
    """

    rows: Tensor
    present: Tensor
    signal: Tensor
    lags: Tensor

    def noise(self, sizes: Sizes) -> Tensor:
        """Its variance, in units of the stated one; 1 in the padding."""
        return (sizes.noise**2 + (sizes.relative_noise * self.signal) ** 2).where(self.present, 1.0)

    def covariance(self, sizes: Sizes, widening: Tensor) -> Tensor:
        """In units of the stated std. `widening` multiplies each reading's noise variance."""
        squares = sizes.shared**2 + (sizes.relative_shared * self.signal) ** 2
        shared = squares.clamp_min(1e-300).sqrt() * self.present
        drift = shared[:, :, None] * (-self.lags / MEMORY).exp() * shared[:, None]
        return (
            drift + (self.noise(sizes) * widening[self.rows].where(self.present, 1.0)).diag_embed()
        )


def series_groups(
    observations: Observations, values: np.ndarray, device: torch.device
) -> list[SeriesGroup]:
    """`values` are predictions, which give the signal."""
    by_length: dict[int, list[np.ndarray]] = {}
    for series in observations.series():
        for rows in series[:, None] if observations.is_loose(series[0]) else [series]:
            by_length.setdefault(len(rows).bit_length(), []).append(rows)
    strength, ticks, groups = (
        signal(observations, values) / observations.std,
        np.zeros(len(values)),
        [],
    )
    for rows in observations.series():
        ticks[rows] = clock(observations.time[rows])
    for alike in by_length.values():
        lengths = np.array([len(rows) for rows in alike])
        present = np.arange(lengths.max()) < lengths[:, None]
        padded = np.zeros(present.shape, np.int64)
        padded[present] = np.concatenate(alike)
        lags = np.abs(ticks[padded][:, :, None] - ticks[padded][:, None])
        parts = padded, present, strength[padded], lags
        groups.append(SeriesGroup(*(torch.tensor(part, device=device) for part in parts)))
    return groups


def with_sizes(
    observations: Observations, sizes: Sizes, values: np.ndarray, widening: Tensor | None = None
) -> Observations:
    """The same readings, with the whole error as their std, and its correlations."""
    cpu, scales, correlations = torch.device("cpu"), np.ones(len(observations)), []
    widening = torch.tensor(scales, device=cpu) if widening is None else widening.cpu()
    if not (sizes.shared or sizes.relative_shared or sizes.relative_noise):
        return observations.with_errors(
            observations.std * float(sizes.noise) * widening.sqrt().numpy()
        )
    for group in series_groups(observations, values, cpu):
        matrices = group.covariance(sizes, widening).numpy()
        for rows, present, matrix in zip(
            group.rows.numpy(), group.present.numpy(), matrices, strict=True
        ):
            rows, matrix = rows[present], matrix[present][:, present]
            scales[rows] = matrix.diagonal() ** 0.5
            if len(rows) > 1:
                correlations.append((rows, matrix / np.outer(scales[rows], scales[rows])))
    return observations.with_errors(observations.std * scales, correlations)
