"""The prior of a block of named numbers."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError

_ROUNDING = 1e-8


def _root(correlation: Any, count: int) -> Tensor:
    """The symmetric root, with which each score still belongs mostly to its own number."""
    matrix = np.asarray(correlation, dtype=float)
    if not (
        matrix.shape == (count, count)
        and np.allclose(matrix, matrix.T)
        and np.allclose(matrix.diagonal(), 1)
    ):
        raise InputError(
            f"correlation must be a symmetric {count} × {count} matrix with 1 on its diagonal."
        )
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * count:
        raise InputError("No numbers can have that correlation: it is not positive semidefinite.")
    return torch.tensor((vectors * np.sqrt(values.clip(0))) @ vectors.T, device="cpu")


class Numbers:
    """Unknown numbers with a normal or log-normal prior. Each argument is one value, or one each.

    Args:
        names: any text. A model's call gets each as a parameter of its own, `(member,)`.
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
        self.centre, self.spread = self._column("centre", centre), self._column("spread", spread)
        self.low, self.high = self._column("low", low), self._column("high", high)
        self.log, self.onset = self._column("log", log) != 0, self._column("onset", onset)
        for good, cause in (
            (np.isfinite(self.centre), "a finite centre"),
            ((self.centre > 0) | ~self.log, "a positive centre, since it is log-normal"),
            (np.isfinite(self.spread) & (self.spread >= 0), "a finite spread of 0 or more"),
            ((self.low <= self.centre) & (self.centre <= self.high), "a centre within its bounds"),
        ):
            if not good.all():
                raise InputError(f"The parameter {self.names[good.argmin()]} needs {cause}.")
        self._root = None if correlation is None else _root(correlation, len(self))

    def _column(self, name: str, values: Any) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(values, dtype=float), (len(self),)).copy()
        except (TypeError, ValueError):
            raise InputError(f"The parameters' {name} must be one value or {len(self)}.") from None

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Numbers({self.names[0]}{', ...' * (len(self) > 1)})"

    def within_bounds(self, scores: Tensor) -> Tensor:
        """Scores for the same values, with none beyond where its value meets a bound."""
        if self._root is not None:
            return scores
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = (
                np.where(self.log, np.log10(end.clip(0) / self.centre), end - self.centre)
                / self.spread
                for end in (self.low, self.high)
            )
        return scores.clamp(*(scores.new_tensor(np.nan_to_num(end)) for end in (low, high)))

    def informed(self, before: Tensor, after: Tensor, time: float) -> Tensor:
        """The scores `after`, without the part of their move that no data up to `time` can feel."""
        if (felt := ~(self.onset >= time * (1 - _ROUNDING))).all():
            return after
        if self._root is None:
            return torch.where(torch.tensor(felt, device=after.device), after, before)
        columns = self._root.numpy()[:, felt]
        return before + (after - before) @ after.new_tensor(columns @ np.linalg.pinv(columns))

    def values(self, scores: Tensor) -> Tensor:
        """Float64 `(member, name)`, from independent standard normal scores of that shape."""
        centre, spread, low, high = map(
            scores.new_tensor, (self.centre, self.spread, self.low, self.high)
        )
        log = torch.tensor(self.log, device=scores.device)
        shifts = spread * (scores if self._root is None else scores @ self._root.to(scores))
        # A plain number's shift stays out of the power, where it could overflow.
        return torch.where(log, centre * 10 ** (shifts * log), centre + shifts).clamp(low, high)
