"""Errors as the noise of each reading, plus a model error that the readings of a series share.

A series is the readings of one quantity at one place, such as a well's drawdown curve. Its model
error drifts as a first-order autoregression, on a "clock" that runs with the logarithm of time
early on and with time itself later. More readings of a series then average its noise away, but not
its model error. Either error may grow with the "signal", the size of the response to be explained.
The "stated std" is the standard deviation that the user gave with the observations.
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

LONGEST_SERIES = 2000  # Readings; each series has a dense covariance matrix.
# What the linear term of the clock adds by the last reading of a series.
_LINEAR_CLOCK_WEIGHT = 2.0
# The lag on the clock at which the correlation is 1/e. It is not estimated: smooth curves ask for
# a longer one, under which their shapes would be fitted at the cost of their levels.
CORRELATION_LAG = 4.0
_QUANTITIES_WITH_TRUE_ZERO = ("drawdown", "concentration", "flow")
_NORMAL_MAD = 0.6745  # The median absolute value of a standard normal number.
_FEWEST_DEVIATIONS = 5  # Fewer deviations from a smooth curve give no estimate of the noise.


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
        """Refuse settings that conflict with each other or with the observations."""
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
        if len(longest) > LONGEST_SERIES and not observations.has_no_name_or_place(longest[0]):
            raise InputError(
                f"{observations.labels()[longest[0]]} is one of {len(longest):,} readings in a "
                "series, which is too many to fit their errors. Thin them, as with table.thin=100."
            )


class Sizes(NamedTuple):
    """The sizes of the four parts of the error, each a standard deviation.

    Attributes:
        noise: the independent error of a reading, in multiples of the stated std.
        relative_noise: further independent error, as a share of the `signal`.
        shared: the model error of a series, in multiples of the stated std.
        relative_shared: further model error, as a share of the `signal`.
    """

    noise: Tensor | float = 1.0
    relative_noise: Tensor | float = 0.0
    shared: Tensor | float = 0.0
    relative_shared: Tensor | float = 0.0


def signal(observations: Observations, values: np.ndarray) -> np.ndarray:
    """Return the size of the response in each of `values`, `(observation,)`.

    A head's datum is arbitrary, so for such a quantity it is the change since the first reading.
    """
    sizes = np.abs(values)
    for rows in observations.series():
        if observations.quantity[rows[0]] not in _QUANTITIES_WITH_TRUE_ZERO:
            sizes[rows] = np.abs(values[rows] - values[rows[0]])
    return sizes


def reading_noise(observations: Observations, values: np.ndarray) -> float | None:
    """Estimate the std of the noise from how far `values` scatter about a smooth curve.

    Each reading is set against the cubic through two on either side, in the logarithm of time.
    Return None if no series shows the scatter.
    """
    deviations = []
    value_steps = []
    for rows in observations.series():
        times, first_at_time = np.unique(observations.time[rows], return_index=True)
        log_times = np.log(times[times > 0])
        readings = values[rows][first_at_time][times > 0]
        if len(readings) < 5:
            continue
        time_windows = np.lib.stride_tricks.sliding_window_view(log_times, 5)
        reading_windows = np.lib.stride_tricks.sliding_window_view(readings, 5)
        # These are the weights of the fourth divided difference, which is zero for a cubic.
        weights = 1 / (time_windows[:, :, None] - time_windows[:, None] + np.eye(5)).prod(2)
        divided_differences = (weights * reading_windows).sum(1)
        deviations.append(np.abs(divided_differences) / np.linalg.norm(weights, axis=1))
        value_steps.append(np.diff(np.unique(readings)))
    if sum(map(len, deviations)) < _FEWEST_DEVIATIONS:
        return None
    scatter = float(np.median(np.concatenate(deviations))) / _NORMAL_MAD
    # Readings rounded to a coarse step may not scatter at all.
    steps = np.concatenate(value_steps)
    rounding_std = np.quantile(steps, 0.1) / 12**0.5 if len(steps) else 0.0
    value_range = np.ptp(values)
    return max(scatter, min(rounding_std, value_range / 300), 1e-6 * value_range) or None


def clock(times: np.ndarray) -> np.ndarray:
    """Return the times of one series on the clock along which its model error drifts.

    The linear term keeps a recovery, or the end of a long record, from shrinking to a moment.
    """
    positive_times = times[times > 0]
    if not positive_times.size:
        return np.zeros(len(times))
    times = np.nan_to_num(times).clip(positive_times.min() / 2)
    return np.log(times) + _LINEAR_CLOCK_WEIGHT * times / positive_times.max()


def sparse_rows(observations: Observations) -> np.ndarray:
    """Select about one row for each unit of every series' clock, however densely it was read."""
    selected = []
    for rows in observations.series():
        ticks = clock(observations.time[rows])
        if np.ptp(ticks):
            even_ticks = np.linspace(ticks[0], ticks[-1], math.ceil(ticks[-1] - ticks[0]) + 1)
            rows = rows[np.unique(np.abs(ticks[:, None] - even_ticks).argmin(0))]
        selected.append(rows)
    return np.sort(np.concatenate(selected))


class SeriesGroup(NamedTuple):
    """A batch of series of similar length, padded to the longest, as `(series, reading)`.

    Attributes:
        rows: indices into the observations; 0 in the padding.
        present: false in the padding.
        signal: in multiples of the stated std.
        lags: `(series, reading, reading)`, the distances between readings on the `clock`.
    """

    rows: Tensor
    present: Tensor
    signal: Tensor
    lags: Tensor

    def noise(self, sizes: Sizes) -> Tensor:
        """Return the noise variance, in units of the stated variance; 1 in the padding."""
        return (sizes.noise**2 + (sizes.relative_noise * self.signal) ** 2).where(self.present, 1.0)

    def covariance(self, sizes: Sizes, widening: Tensor) -> Tensor:
        """Return the error covariance `(series, reading, reading)`, in units of the stated std.

        `widening`, `(observation,)`, multiplies each reading's noise variance.
        """
        shared_variance = sizes.shared**2 + (sizes.relative_shared * self.signal) ** 2
        shared_std = shared_variance.clamp_min(1e-300).sqrt() * self.present
        drift = shared_std[:, :, None] * (-self.lags / CORRELATION_LAG).exp() * shared_std[:, None]
        noise_variance = self.noise(sizes) * widening[self.rows].where(self.present, 1.0)
        return drift + noise_variance.diag_embed()


def series_groups(
    observations: Observations, values: np.ndarray, device: torch.device
) -> list[SeriesGroup]:
    """Batch the series whose lengths lie between the same powers of two.

    `values` are predictions `(observation,)`, which give the signal.
    """
    by_length: dict[int, list[np.ndarray]] = {}
    for series in observations.series():
        # Readings with no name and no place share no error, so each is a series by itself.
        separate_series = (
            series[:, None] if observations.has_no_name_or_place(series[0]) else [series]
        )
        for rows in separate_series:
            by_length.setdefault(len(rows).bit_length(), []).append(rows)
    relative_signal = signal(observations, values) / observations.std
    ticks = np.zeros(len(values))
    for rows in observations.series():
        ticks[rows] = clock(observations.time[rows])
    groups = []
    for batch in by_length.values():
        lengths = np.array([len(rows) for rows in batch])
        present = np.arange(lengths.max()) < lengths[:, None]
        padded_rows = np.zeros(present.shape, np.int64)
        padded_rows[present] = np.concatenate(batch)
        lags = np.abs(ticks[padded_rows][:, :, None] - ticks[padded_rows][:, None])
        groups.append(
            SeriesGroup(
                rows=torch.tensor(padded_rows, device=device),
                present=torch.tensor(present, device=device),
                signal=torch.tensor(relative_signal[padded_rows], device=device),
                lags=torch.tensor(lags, device=device),
            )
        )
    return groups


def with_sizes(
    observations: Observations, sizes: Sizes, values: np.ndarray, widening: Tensor | None = None
) -> Observations:
    """Return the same readings, with the whole error as their std, and its correlations.

    `values` are predictions, which give the signal. `widening` multiplies each reading's noise
    variance. Both are `(observation,)`.
    """
    cpu = torch.device("cpu")
    scales = np.ones(len(observations))
    widening = torch.tensor(scales, device=cpu) if widening is None else widening.cpu()
    if not (sizes.shared or sizes.relative_shared or sizes.relative_noise):
        return observations.with_errors(
            observations.std * float(sizes.noise) * widening.sqrt().numpy()
        )
    correlations = []
    for group in series_groups(observations, values, cpu):
        matrices = group.covariance(sizes, widening).numpy()
        for rows, present, matrix in zip(
            group.rows.numpy(), group.present.numpy(), matrices, strict=True
        ):
            rows = rows[present]
            matrix = matrix[present][:, present]
            scales[rows] = matrix.diagonal() ** 0.5
            if len(rows) > 1:
                correlations.append((rows, matrix / np.outer(scales[rows], scales[rows])))
    return observations.with_errors(observations.std * scales, correlations)
