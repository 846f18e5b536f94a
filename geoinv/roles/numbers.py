"""The prior of a block of named numbers, such as recharge rates or riverbed conductances.

Methods do not update the numbers themselves but their "scores": independent standard normal
values, one for each number, which `Numbers.values` correlates, scales and bounds.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError

_ROUNDING = 1e-8  # The relative slack for eigenvalues near 0, and for times that should be equal.


def _correlation_root(correlation: Any, count: int) -> Tensor:
    """Check a correlation matrix and return its symmetric square root.

    With that root, unlike Cholesky's, each score still belongs mostly to one number.
    """
    matrix = np.asarray(correlation, dtype=float)
    if not (
        matrix.shape == (count, count)
        and np.allclose(matrix, matrix.T)
        and np.allclose(matrix.diagonal(), 1)
    ):
        raise InputError(
            f"correlation must be a symmetric {count} × {count} matrix with 1 on its diagonal."
        )
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < -_ROUNDING * count:
        raise InputError("No numbers can have that correlation: it is not positive semidefinite.")
    root = (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T
    return torch.tensor(root, device="cpu")


class Numbers:
    """Unknown numbers with a normal or log-normal prior. Each argument is one value, or one each.

    Args:
        names: any text. A model's call gets each as a separate parameter, `(member,)`.
        centre: the median.
        spread: the standard deviation; of the log10 where `log` is true.
        low, high: a value beyond one of these bounds is set to it.
        correlation: `(name, name)`, of the values or their logarithms.
        onset: the time, in s, before which a number has no effect. An ensemble smoother then lets
            earlier data move it only through its correlation with the others.
    """

    def __init__(
        self,
        names: Sequence[str],
        centre: Any,
        spread: Any,
        log: Any = True,
        low: Any = -np.inf,
        high: Any = np.inf,
        correlation: Any = None,
        onset: Any = -np.inf,
    ) -> None:
        self.names = (names,) if isinstance(names, str) else tuple(map(str, names))
        if not self.names:
            raise InputError("A block of numbers needs at least one name.")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"Two parameters are called {repeated[0]}. Rename one.")
        self.centre = self._column("centre", centre)
        self.spread = self._column("spread", spread)
        self.low = self._column("low", low)
        self.high = self._column("high", high)
        self.log = self._column("log", log) != 0
        self.onset = self._column("onset", onset)
        for valid, cause in (
            (np.isfinite(self.centre), "a finite centre"),
            ((self.centre > 0) | ~self.log, "a positive centre, since it is log-normal"),
            (np.isfinite(self.spread) & (self.spread >= 0), "a finite spread of 0 or more"),
            ((self.low <= self.centre) & (self.centre <= self.high), "a centre within its bounds"),
        ):
            if not valid.all():
                raise InputError(f"The parameter {self.names[valid.argmin()]} needs {cause}.")
        self._root = None if correlation is None else _correlation_root(correlation, len(self))

    def _column(self, name: str, values: Any) -> np.ndarray:
        """Return an argument as a float array with one entry for each name."""
        try:
            return np.broadcast_to(np.asarray(values, dtype=float), (len(self),)).copy()
        except (TypeError, ValueError):
            raise InputError(f"The parameters' {name} must be one value or {len(self)}.") from None

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        more = ", ..." if len(self) > 1 else ""
        return f"Numbers({self.names[0]}{more})"

    def tied_to(self, others: Collection[str]) -> list[str]:
        """Return the names that are not among the `others`, but correlate with one that is."""
        if self._root is None:
            return []
        is_other = np.array([name in others for name in self.names])
        root = self._root.numpy()
        is_tied = (np.abs(root @ root[:, is_other]) > 1e-6).any(1) & ~is_other
        return [name for name, tied in zip(self.names, is_tied, strict=True) if tied]

    def within_bounds(self, scores: Tensor) -> Tensor:
        """Clip each score to where its value meets a bound, which leaves the values the same.

        The scores of correlated numbers have no bounds one by one, and are returned as they are.
        """
        if self._root is not None:
            return scores
        lowest = scores.new_tensor(self._scores_at(self.low))
        highest = scores.new_tensor(self._scores_at(self.high))
        return scores.clamp(lowest, highest)

    def _scores_at(self, bound: np.ndarray) -> np.ndarray:
        """Return the finite score at which each uncorrelated number equals its `bound`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts = np.where(self.log, np.log10(bound.clip(0) / self.centre), bound - self.centre)
            return np.nan_to_num(shifts / self.spread)

    def informed(self, before: Tensor, after: Tensor, time: float) -> Tensor:
        """Return the scores `after` an update, less what data up to `time` cannot constrain."""
        has_effect = ~(self.onset >= time * (1 - _ROUNDING))
        if has_effect.all():
            return after
        if self._root is None:
            return torch.where(torch.tensor(has_effect, device=after.device), after, before)
        # Project the update on the directions that change the numbers that have an effect.
        directions = self._root.numpy()[:, has_effect]
        projection = after.new_tensor(directions @ np.linalg.pinv(directions))
        return before + (after - before) @ projection

    def values(self, scores: Tensor) -> Tensor:
        """Return float64 `(member, name)`, from independent standard normal scores so shaped."""
        centre, spread, low, high = map(
            scores.new_tensor, (self.centre, self.spread, self.low, self.high)
        )
        log = torch.tensor(self.log, device=scores.device)
        shifts = spread * (scores if self._root is None else scores @ self._root.to(scores))
        # A plain number's shift stays out of the power, where it could overflow.
        return torch.where(log, centre * 10 ** (shifts * log), centre + shifts).clamp(low, high)
