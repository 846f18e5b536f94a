"""Measurements and their errors."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from geoinv.core.exceptions import InputError, number
from geoinv.core.grid import Grid
from geoinv.data.error_model import ErrorModel

UNITS = {"head": "m", "drawdown": "m", "stage": "m", "flow": "m³/s", "temperature": "°C"}
HEIGHTS = ("z", "layer", "screen_top", "screen_bottom")
_PLACE = ("x", "y", *HEIGHTS)
WHERE = ("name", *_PLACE, "model", "time")
_TEXTS = ("name", "quantity", "test", "model", "group")


def _column(name: str, values: Any, count: int) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), (count,)).copy()
    except (TypeError, ValueError):
        raise InputError(f"The observations' {name} must be one number or {count}.") from None


def is_given(column: np.ndarray) -> np.ndarray:
    return column != "" if column.dtype == object else ~np.isnan(column)


def _minus(given: Mapping[str, Any], count: int) -> dict[str, np.ndarray]:
    if strange := [key for key in given if key not in WHERE]:
        raise InputError(f"minus has {strange[0]!r}. Choose from {', '.join(WHERE)}.")
    return {
        key: np.broadcast_to(np.asarray(given.get(key, ""), str), count).astype(object)
        if key in _TEXTS
        else _column(f"minus {key}", given.get(key, np.nan), count)
        for key in WHERE
    }


def level_faults(
    z: np.ndarray, layer: np.ndarray, top: np.ndarray, bottom: np.ndarray
) -> list[tuple[np.ndarray, str]]:
    """The rows whose layer or screen cannot be, for each cause."""
    whole = np.isfinite(layer) & (layer >= 1) & (layer == np.floor(layer))
    return [
        (~whole & ~np.isnan(layer), "needs a whole number as its layer, from 1 at the top"),
        (np.isnan(top) != np.isnan(bottom), "has only one end of its screen. Give both"),
        (top < bottom, "has its screen_top below its screen_bottom. Give elevations, not depths"),
        ((z > top) | (z < bottom), "has a z outside its screen. Remove the wrong one"),
    ]


class Observations:
    """Measured values with Gaussian errors. Each argument is one value, or one per observation.

    Args:
        std: of the errors, in the values' unit. Give this or `covariance`.
        x, y, z, time: where and when; NaN where that does not apply.
        quantity: what was measured, such as `head`, `drawdown`, `concentration` or `flow` (m³/s).
        test: the name of the pumping test; each test has its own clock and rates.
        correlation_time: errors in one series correlate as `exp(-lag / correlation_time)`.
        covariance: `(observation, observation)`, for any other correlation.
        below_limit: true where the value is a detection limit, and the reading lay below it.
        layer: of the model, in place of `z`; 1 is the top.
        screen_top, screen_bottom: elevations in m, in place of `z`.
        model: which model of a MODFLOW simulation the place is in.
        group: rows whose misfit is reported together; by default those of one quantity.
        minus: for values that are this reading less another, what the other has of its own, as
            `{"time": 0}`, `{"layer": 3}` or `{"name": "B"}`; NaN or "" in any other row. Build the
            forward model through `with_forecasts`.
    """

    measured: int | None = None
    """If a model is built on further rows, the observations are the first so many."""

    def __init__(
        self,
        value: Any,
        std: Any = None,
        *,
        name: Any = None,
        x: Any = np.nan,
        y: Any = np.nan,
        z: Any = np.nan,
        time: Any = np.nan,
        quantity: Any = "head",
        test: Any = "",
        correlation_time: float = 0.0,
        covariance: Any = None,
        below_limit: Any = False,
        layer: Any = np.nan,
        screen_top: Any = np.nan,
        screen_bottom: Any = np.nan,
        model: Any = "",
        group: Any = "",
        minus: Mapping[str, Any] | None = None,
    ) -> None:
        count = len(np.atleast_1d(np.asarray(value)))
        if not count:
            raise InputError("There are no observations.")
        if (std is None) == (covariance is None):
            raise InputError("Give the observations' errors as either std or covariance.")
        self.value = _column("value", value, count)
        self.x, self.y, self.z, self.layer, self.screen_top, self.screen_bottom = (
            _column(*pair, count)
            for pair in zip(_PLACE, (x, y, z, layer, screen_top, screen_bottom), strict=True)
        )
        self.time = _column("time", time, count)
        self.name, self.quantity, self.test, self.model, self.group = (
            [str(each) for each in np.broadcast_to(np.asarray(texts, dtype=object), (count,))]
            for texts in ("" if name is None else name, quantity, test, model, group)
        )
        self.minus = _minus(minus or {}, count)
        self._covariance = None if covariance is None else np.asarray(covariance, dtype=float)
        if self._covariance is not None:
            matrix = self._covariance
            if matrix.shape != (count, count) or not np.allclose(matrix, matrix.T, atol=0):
                raise InputError(f"covariance must be a symmetric {count} × {count} matrix.")
            std = np.sqrt(matrix.diagonal().clip(0))
        self.std = _column("std", std, count)
        for bad, cause in (
            (~np.isfinite(self.value), "has no finite value"),
            (~(np.isfinite(self.std) & (self.std > 0)), "needs a positive std"),
            *level_faults(self.z, self.layer, self.screen_top, self.screen_bottom),
            *level_faults(*(self.minus[key] for key in HEIGHTS)),
        ):
            if bad.any():
                raise InputError(f"{self.labels()[bad.argmax()]} {cause}.")
        self._correlation_time = number("correlation_time", correlation_time, 0)
        if correlation_time and (covariance is not None or np.isnan(self.time).any()):
            raise InputError("correlation_time needs observations with a std and a time.")
        flags = _column("below_limit", below_limit, count)
        if not np.isin(flags, (0, 1)).all():
            raise InputError("below_limit must be true or false; the limit itself is the value.")
        self.below_limit = flags == 1
        self._check_independent_limits()
        self._correlations: list[tuple[np.ndarray, np.ndarray]] = []
        self._degrees: float | None = None

    def _check_independent_limits(self) -> None:
        correlated = np.zeros(len(self), dtype=bool)
        if self._covariance is not None:
            correlated = np.count_nonzero(self._covariance, axis=1) > 1
        elif self._correlation_time and self.below_limit.any():
            for rows in self.series():
                correlated[rows] = len(rows) > 1
        if (bad := correlated & self.below_limit).any():
            raise InputError(
                f"{self.labels()[bad.argmax()]} is a detection limit, so its error cannot "
                "correlate with others. Give a std without correlation_time, or leave it out."
            )

    @classmethod
    def from_table(cls, table: Any, *, correlation_time: float = 0.0) -> "Observations":
        """From the columns that `read_observations` gives."""
        if "value" not in table or "std" not in table or np.isnan(np.asarray(table["std"])).all():
            raise InputError(
                "The observations need a value and a std, the standard deviation of their error. "
                "Add a std column, or set table.std."
            )
        columns = (*_PLACE, *_TEXTS, "time", "below_limit")
        given = {key: table[key] for key in columns if key in table}
        given["minus"] = {key: table[f"minus_{key}"] for key in WHERE if f"minus_{key}" in table}
        return cls(table["value"], table["std"], correlation_time=correlation_time, **given)

    def __len__(self) -> int:
        return len(self.value)

    @property
    def independent(self) -> bool:
        """Whether no two errors correlate."""
        return self._covariance is None and not (self._correlation_time or self._correlations)

    @property
    def is_difference(self) -> np.ndarray:
        return np.any([is_given(own) for own in self.minus.values()], axis=0)

    def require_readings(self) -> None:
        """For a model that gives the reading at a row's place, and would subtract nothing."""
        if (rows := self.is_difference).any():
            raise InputError(
                f"{self.labels()[rows.argmax()]} is a difference. Build the model through "
                "geoinv.with_forecasts, which gives it both readings."
            )

    def columns(self) -> dict[str, Any]:
        """What, where and when, as arrays by the names of the arguments."""
        own = vars(self)
        return {key: own[key] for key in (*_PLACE, "time")} | {
            key: np.array(own[key], object) for key in _TEXTS
        }

    def kinds(self) -> list[str]:
        """Each row's quantity, told apart from differences of it. Kinds share no axis."""
        pairs = zip(self.quantity, self.is_difference.tolist(), strict=True)
        return [quantity + " difference" * less for quantity, less in pairs]

    def groups(self) -> list[str]:
        return [own or kind for own, kind in zip(self.group, self.kinds(), strict=True)]

    def title(self, row: int) -> str:
        """Of the row's series, such as `A, layer 1, less layer 3`."""

        def level(layer: float, z: float) -> str:
            return f"layer {layer:g}" if layer > 0 else "" if np.isnan(z) else f"z = {z:g}"

        other = {key: values[row] for key, values in self.minus.items()}
        place = "" if np.isnan(self.x[row]) else f"({self.x[row]:.8g}, {self.y[row]:.8g})"
        less = [
            other["name"] or ("" if np.isnan(other["x"]) else "another place"),
            level(other["layer"], other["z"]),
        ]
        if not np.isnan(other["time"]) and any(less):
            less.append("at another time")
        change = "change" * (not np.isnan(other["time"]))
        parts = [
            self.name[row] or place or f"row {row + 1}",
            level(self.layer[row], self.z[row]),
            f"less {' '.join(filter(None, less))}" if any(less) else change,
            f"test {self.test[row]}" if self.test[row] and len(set(self.test)) > 1 else "",
        ]
        return ", ".join(filter(None, parts))

    def take(self, rows: np.ndarray) -> "Observations":
        """Those rows, by their numbers or by a mask."""
        rows, part = np.arange(len(self))[rows], copy.copy(self)
        for key in ("value", "std", *_PLACE, "time", "below_limit"):
            vars(part)[key] = vars(self)[key][rows]
        for key in _TEXTS:
            vars(part)[key] = [vars(self)[key][row] for row in rows]
        part.minus = {key: values[rows] for key, values in self.minus.items()}
        if self.measured is not None:
            part.measured = int((rows < self.measured).sum())
        if self._covariance is not None:
            part._covariance = self._covariance[np.ix_(rows, rows)]
        new = np.full(len(self), -1)
        new[rows] = np.arange(len(rows))
        part._correlations = [
            (new[own][kept], matrix[np.ix_(kept, kept)])
            for own, matrix in self._correlations
            if (kept := new[own] >= 0).any()
        ]
        return part

    def with_errors(
        self, std: np.ndarray, correlations: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    ) -> "Observations":
        """`correlations` are those within sets of rows, each set with its matrix."""
        changed = copy.copy(self)
        changed.std, changed._correlations = std, list(correlations)
        return changed

    def scaled(self, factors: np.ndarray) -> "Observations":
        """With each std multiplied, and the same correlations."""
        changed = self.with_errors(self.std * factors, self._correlations)
        if self._covariance is not None:
            changed._covariance = self._covariance * np.outer(factors, factors)
        return changed

    def with_tails(self, degrees_of_freedom: float | None) -> "Observations":
        """With errors from Student's t, whose scale is the std."""
        changed = copy.copy(self)
        changed._degrees = degrees_of_freedom
        return changed

    def is_loose(self, row: int) -> bool:
        """Readings with no name and no place have nothing in common, although in one series."""
        return not self.name[row] and bool(np.isnan(self.x[row]))

    def identity(self) -> list[np.ndarray]:
        """What must be the same for a run to resume."""
        return [self.value, self.std, *[self.below_limit] * bool(self.below_limit.any())]

    def labels(self) -> list[str]:
        count = len(self) if self.measured is None else self.measured
        return [
            (f"Observation {row}" if row <= count else f"Forecast or subtracted row {row - count}")
            + (f" ({name})" if name else "")
            for row, name in enumerate(self.name, start=1)
        ]

    def further_columns(self) -> dict[str, Any]:
        """Those that most tables lack, where any row has one."""
        own = {key: v for key, v in self.columns().items() if key in (*_PLACE[3:], *_TEXTS[2:])}
        own |= {f"minus_{key}": values for key, values in self.minus.items()}
        return {key: values for key, values in own.items() if is_given(values).any()}

    def elevations(self, grid: Grid) -> np.ndarray:
        """`z`, or else the middle of the row's layer, or of the layer at its screen's middle."""
        self.require_readings()
        top, z = grid.z0 + grid.nz * grid.dz, self.z
        middle = top - (self.layer - 0.5) * grid.dz
        faults = [
            (self.layer > grid.nz, f"is in a layer that the grid lacks: it has {grid.nz}"),
            (abs(z - middle) > grid.dz * (0.5 + 1e-9), "has a z outside its layer"),
        ]
        if grid.nz > 1:  # With one layer, a screen has no choice to make.
            high, low = self.screen_top.clip(max=top), self.screen_bottom.clip(min=grid.z0)
            apart = (low > middle + grid.dz / 2) | (high < middle - grid.dz / 2)
            faults += [
                (high < low, f"has a screen outside the grid's z, {grid.z0:g} to {top:g}"),
                (apart, "has a screen outside its layer"),
            ]
            below = (((high + low) / 2 - grid.z0) // grid.dz).clip(max=grid.nz - 1)
            middle = np.where(np.isnan(middle), grid.z0 + (below + 0.5) * grid.dz, middle)
        for bad, cause in faults:
            if bad.any():
                raise InputError(
                    f"{self.labels()[bad.argmax()]} {cause}. Correct it; layer 1 is the top."
                )
        return np.where(np.isnan(z), middle, z)

    def positions(self, grid: Grid, rows: Any = slice(None)) -> np.ndarray:
        """`(row, 3)` distances in cells from the lowest corner, in `(z, y, x)` order."""
        z, labels = self.elevations(grid), np.array(self.labels())[rows].tolist()
        edges = grid.edges()[0][1:-1, None]
        slack = 1e-6 * grid.dz
        crossing = ((self.screen_bottom + slack < edges) & (edges < self.screen_top - slack)).any(0)
        if (bad := (crossing & np.isnan(self.z) & np.isnan(self.layer))[rows]).any():
            raise InputError(
                f"{labels[bad.argmax()]} has a screen in several layers, and this model reads one "
                "point. Give its layer or z, or name it after a well with a radius and that screen."
            )
        return grid.positions(self.x[rows], self.y[rows], z[rows], labels)

    def series(self) -> list[np.ndarray]:
        """The rows that share a name, a quantity, a test and a place, each in order of time."""
        groups: dict[tuple[str, str, str, str, bytes], list[int]] = {}
        places = np.nan_to_num(np.column_stack([vars(self)[key] for key in _PLACE]))
        if (less := self.is_difference).any():
            names = np.unique(self.minus["name"].astype(str), return_inverse=True)[1]
            others = [np.nan_to_num(self.minus[key]) for key in _PLACE]
            places = np.column_stack([places, less, names, *others])
        for row, (name, place) in enumerate(zip(self.name, places, strict=True)):
            key = name, self.quantity[row], self.test[row], self.model[row], place.tobytes()
            groups.setdefault(key, []).append(row)
        return [np.array(r)[np.argsort(self.time[r], kind="stable")] for r in groups.values()]

    def correlations(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sets of rows whose errors correlate, each with its matrix."""
        correlations = list(self._correlations)
        if self._covariance is not None:
            correlations = [(np.arange(len(self)), self._covariance / np.outer(self.std, self.std))]
        elif self._correlation_time:
            for rows in self.series():
                lags = np.abs(self.time[rows, None] - self.time[rows])
                correlations.append((rows, np.exp(-lags / self._correlation_time)))
        return correlations

    def error_model(self, device: torch.device) -> ErrorModel:
        std, blocks = torch.tensor(self.std, device=device), []
        for rows, correlation in self.correlations():
            root, failed = torch.linalg.cholesky_ex(torch.tensor(correlation, device=device))
            if failed:
                raise InputError(
                    "The error covariance is not positive definite. With correlation_time, "
                    "remove readings that repeat a place and time."
                )
            blocks.append((torch.tensor(rows, device=device), root))
        limits = torch.tensor(self.below_limit, device=device) if self.below_limit.any() else None
        return ErrorModel(
            torch.tensor(self.value, device=device), std, blocks, limits, self._degrees
        )
