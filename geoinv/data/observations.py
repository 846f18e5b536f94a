"""The table of measurements that an inversion fits, with their places, times and errors.

Each row is one reading, or a "difference": one reading less another, such as a change in head
since time 0. A "series" is the rows of one quantity at one place in one pumping test, such as a
well's drawdown curve. A blank entry is NaN in a column of numbers, and "" in a column of text.
"""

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
"""The columns that can give the vertical position of a reading."""
_PLACE_COLUMNS = ("x", "y", *HEIGHTS)
WHERE = ("name", *_PLACE_COLUMNS, "model", "time")
"""The columns that say where and when a reading was taken."""
_TEXT_COLUMNS = ("name", "quantity", "test", "model", "group")
_OPTIONAL_COLUMNS = ("layer", "screen_top", "screen_bottom", "test", "model", "group")


def _float_column(name: str, values: Any, count: int) -> np.ndarray:
    """Return one number, or one for each row, as a new float array `(count,)`."""
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), (count,)).copy()
    except (TypeError, ValueError):
        raise InputError(f"The observations' {name} must be one number or {count}.") from None


def is_given(column: np.ndarray) -> np.ndarray:
    """Return which entries of a column are not blank."""
    return column != "" if column.dtype == object else ~np.isnan(column)


def _text_column(values: Any, count: int) -> list[str]:
    return [str(text) for text in np.broadcast_to(np.asarray(values, dtype=object), (count,))]


def _minus_columns(minus: Mapping[str, Any], count: int) -> dict[str, np.ndarray]:
    """Expand the argument `minus` to a full column for each of `WHERE`, blank where not given."""
    if unknown := [key for key in minus if key not in WHERE]:
        raise InputError(f"minus has {unknown[0]!r}. Choose from {', '.join(WHERE)}.")
    columns = {}
    for key in WHERE:
        if key in _TEXT_COLUMNS:
            texts = np.asarray(minus.get(key, ""), str)
            columns[key] = np.broadcast_to(texts, count).astype(object)
        else:
            columns[key] = _float_column(f"minus {key}", minus.get(key, np.nan), count)
    return columns


def _level_in_words(layer: float, z: float) -> str:
    """Return `layer 2`, or else `z = 5`, or nothing if both are NaN."""
    if layer > 0:
        return f"layer {layer:g}"
    return "" if np.isnan(z) else f"z = {z:g}"


def level_faults(
    z: np.ndarray, layer: np.ndarray, top: np.ndarray, bottom: np.ndarray
) -> list[tuple[np.ndarray, str]]:
    """Return each way in which a layer or screen can be wrong, as a mask of rows and a message.

    `top` and `bottom` are the elevations of the ends of the screens.
    """
    valid_layer = np.isfinite(layer) & (layer >= 1) & (layer == np.floor(layer))
    return [
        (~valid_layer & ~np.isnan(layer), "needs a whole number as its layer, from 1 at the top"),
        (np.isnan(top) != np.isnan(bottom), "has only one end of its screen. Give both"),
        (top < bottom, "has its screen_top below its screen_bottom. Give elevations, not depths"),
        ((z > top) | (z < bottom), "has a z outside its screen. Remove the wrong one"),
    ]


class Observations:
    """Measured values with Gaussian errors. Each argument is one value, or one per observation.

    Args:
        std: the standard deviation of the errors, in the values' unit. Give this or `covariance`.
        name: of the well or other place that was read.
        x, y, z, time: where and when, in m and s; NaN where that does not apply.
        quantity: what was measured, such as `head`, `drawdown`, `concentration` or `flow` (m³/s).
        test: the name of the pumping test; each test has its own clock and rates.
        correlation_time: errors in one series correlate as `exp(-lag / correlation_time)`.
        covariance: `(observation, observation)`, for any other correlation.
        below_limit: true where the value is a detection limit, and the reading lay below it.
        layer: of the model, in place of `z`; 1 is the top.
        screen_top, screen_bottom: elevations in m, in place of `z`.
        model: which model of a MODFLOW simulation the place is in.
        group: rows whose misfit is reported together; by default those of one quantity.
        minus: for values that are this reading less another, the columns in which the other
            differs, as `{"time": 0}`, `{"layer": 3}` or `{"name": "B"}`; NaN or "" in any other
            row. Build the forward model through `with_forecasts`.
    """

    measured: int | None = None
    """How many of the first rows are real observations, if rows for forecasts follow them."""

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
        self.value = _float_column("value", value, count)
        self.x = _float_column("x", x, count)
        self.y = _float_column("y", y, count)
        self.z = _float_column("z", z, count)
        self.layer = _float_column("layer", layer, count)
        self.screen_top = _float_column("screen_top", screen_top, count)
        self.screen_bottom = _float_column("screen_bottom", screen_bottom, count)
        self.time = _float_column("time", time, count)
        self.name = _text_column("" if name is None else name, count)
        self.quantity = _text_column(quantity, count)
        self.test = _text_column(test, count)
        self.model = _text_column(model, count)
        self.group = _text_column(group, count)
        self.minus = _minus_columns(minus or {}, count)
        self._covariance = None if covariance is None else np.asarray(covariance, dtype=float)
        if self._covariance is not None:
            matrix = self._covariance
            if matrix.shape != (count, count) or not np.allclose(matrix, matrix.T, atol=0):
                raise InputError(f"covariance must be a symmetric {count} × {count} matrix.")
            std = np.sqrt(matrix.diagonal().clip(0))
        self.std = _float_column("std", std, count)
        self._check_rows()
        self._correlation_time = number("correlation_time", correlation_time, 0)
        if correlation_time and (covariance is not None or np.isnan(self.time).any()):
            raise InputError("correlation_time needs observations with a std and a time.")
        flags = _float_column("below_limit", below_limit, count)
        if not np.isin(flags, (0, 1)).all():
            raise InputError("below_limit must be true or false; the limit itself is the value.")
        self.below_limit = flags == 1
        self._check_independent_limits()
        self._correlations: list[tuple[np.ndarray, np.ndarray]] = []
        self._degrees_of_freedom: float | None = None

    def _check_rows(self) -> None:
        """Refuse a row whose value, std, layer or screen is impossible."""
        for faulty, cause in (
            (~np.isfinite(self.value), "has no finite value"),
            (~(np.isfinite(self.std) & (self.std > 0)), "needs a positive std"),
            *level_faults(self.z, self.layer, self.screen_top, self.screen_bottom),
            *level_faults(*(self.minus[key] for key in HEIGHTS)),
        ):
            if faulty.any():
                raise InputError(f"{self.labels()[faulty.argmax()]} {cause}.")

    def _check_independent_limits(self) -> None:
        """Refuse a detection limit whose error correlates with that of another row."""
        correlated = np.zeros(len(self), dtype=bool)
        if self._covariance is not None:
            correlated = np.count_nonzero(self._covariance, axis=1) > 1
        elif self._correlation_time and self.below_limit.any():
            for rows in self.series():
                correlated[rows] = len(rows) > 1
        faulty = correlated & self.below_limit
        if faulty.any():
            raise InputError(
                f"{self.labels()[faulty.argmax()]} is a detection limit, so its error cannot "
                "correlate with others. Give a std without correlation_time, or leave it out."
            )

    @classmethod
    def from_table(cls, table: Any, *, correlation_time: float = 0.0) -> "Observations":
        """Build observations from a table with the columns that `read_observations` gives."""
        if "value" not in table or "std" not in table or np.isnan(np.asarray(table["std"])).all():
            raise InputError(
                "The observations need a value and a std, the standard deviation of their error. "
                "Add a std column, or set table.std."
            )
        keys = (*_PLACE_COLUMNS, *_TEXT_COLUMNS, "time", "below_limit")
        columns = {key: table[key] for key in keys if key in table}
        columns["minus"] = {key: table[f"minus_{key}"] for key in WHERE if f"minus_{key}" in table}
        return cls(table["value"], table["std"], correlation_time=correlation_time, **columns)

    def __len__(self) -> int:
        return len(self.value)

    @property
    def independent(self) -> bool:
        """Whether no two errors correlate."""
        return self._covariance is None and not (self._correlation_time or self._correlations)

    @property
    def is_difference(self) -> np.ndarray:
        """Whether each row is one reading less another, bool `(observation,)`."""
        return np.any([is_given(column) for column in self.minus.values()], axis=0)

    def require_readings(self) -> None:
        """Refuse differences, on behalf of a model that would predict only the first reading."""
        is_difference = self.is_difference
        if is_difference.any():
            raise InputError(
                f"{self.labels()[is_difference.argmax()]} is a difference. Build the model through "
                "geoinv.with_forecasts, which gives it both readings."
            )

    def columns(self) -> dict[str, Any]:
        """Return what was read, where and when, as arrays under the names of the arguments."""
        numbers = {key: vars(self)[key] for key in (*_PLACE_COLUMNS, "time")}
        texts = {key: np.array(vars(self)[key], object) for key in _TEXT_COLUMNS}
        return numbers | texts

    def kinds(self) -> list[str]:
        """Return each row's quantity, such as `head`, or `head difference` for a difference.

        Rows of different kinds do not share an axis in a figure.
        """
        return [
            f"{quantity} difference" if is_difference else quantity
            for quantity, is_difference in zip(self.quantity, self.is_difference, strict=True)
        ]

    def groups(self) -> list[str]:
        """Return each row's group: the one that was stated, or else the row's kind."""
        return [group or kind for group, kind in zip(self.group, self.kinds(), strict=True)]

    def title(self, row: int) -> str:
        """Return a title for the row's series, such as `A, layer 1, less layer 3`."""
        place = "" if np.isnan(self.x[row]) else f"({self.x[row]:.8g}, {self.y[row]:.8g})"
        phrases = [
            self.name[row] or place or f"row {row + 1}",
            _level_in_words(self.layer[row], self.z[row]),
            self._subtraction_in_words(row),
            f"test {self.test[row]}" if self.test[row] and len(set(self.test)) > 1 else "",
        ]
        return ", ".join(filter(None, phrases))

    def _subtraction_in_words(self, row: int) -> str:
        """Return what the row subtracts, as `less layer 3` or `change`; "" for a plain reading."""
        minus = {key: column[row] for key, column in self.minus.items()}
        at_another_time = not np.isnan(minus["time"])
        phrases = [
            minus["name"] or ("" if np.isnan(minus["x"]) else "another place"),
            _level_in_words(minus["layer"], minus["z"]),
        ]
        if not any(phrases):
            return "change" if at_another_time else ""
        if at_another_time:
            phrases.append("at another time")
        return f"less {' '.join(filter(None, phrases))}"

    def take(self, rows: np.ndarray) -> "Observations":
        """Return the observations in `rows`, which are indices or a mask, with their errors."""
        rows = np.arange(len(self))[rows]
        subset = copy.copy(self)
        for key in ("value", "std", *_PLACE_COLUMNS, "time", "below_limit"):
            vars(subset)[key] = vars(self)[key][rows]
        for key in _TEXT_COLUMNS:
            vars(subset)[key] = [vars(self)[key][row] for row in rows]
        subset.minus = {key: column[rows] for key, column in self.minus.items()}
        if self.measured is not None:
            subset.measured = int((rows < self.measured).sum())
        if self._covariance is not None:
            subset._covariance = self._covariance[np.ix_(rows, rows)]
        new_index = np.full(len(self), -1)  # -1 marks a row that is left out.
        new_index[rows] = np.arange(len(rows))
        subset._correlations = []
        for block_rows, matrix in self._correlations:
            new_rows = new_index[block_rows]
            is_taken = new_rows >= 0
            if is_taken.any():
                block = new_rows[is_taken], matrix[np.ix_(is_taken, is_taken)]
                subset._correlations.append(block)
        return subset

    def with_errors(
        self, std: np.ndarray, correlations: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    ) -> "Observations":
        """Return a copy with these errors.

        Each of `correlations` is a set of rows, with the correlation matrix of their errors.
        """
        changed = copy.copy(self)
        changed.std = std
        changed._correlations = list(correlations)
        return changed

    def scaled(self, factors: np.ndarray) -> "Observations":
        """Return a copy with each std multiplied by its factor, and the same correlations."""
        changed = self.with_errors(self.std * factors, self._correlations)
        if self._covariance is not None:
            changed._covariance = self._covariance * np.outer(factors, factors)
        return changed

    def with_tails(self, degrees_of_freedom: float | None) -> "Observations":
        """Return a copy whose errors follow Student's t, with the std as its scale."""
        changed = copy.copy(self)
        changed._degrees_of_freedom = degrees_of_freedom
        return changed

    def has_no_name_or_place(self, row: int) -> bool:
        """Return whether the row has neither a name nor a place.

        Such rows have nothing in common, although `series` puts them together.
        """
        return not self.name[row] and bool(np.isnan(self.x[row]))

    def identity(self) -> list[np.ndarray]:
        """Return the arrays that must be unchanged for a run to resume."""
        if self.below_limit.any():
            return [self.value, self.std, self.below_limit]
        return [self.value, self.std]

    def labels(self) -> list[str]:
        """Return what to call each row in a message, such as `Observation 3 (well A)`."""
        measured = len(self) if self.measured is None else self.measured
        labels = []
        for row, name in enumerate(self.name, start=1):
            if row <= measured:
                label = f"Observation {row}"
            else:
                label = f"Forecast or subtracted row {row - measured}"
            labels.append(f"{label} ({name})" if name else label)
        return labels

    def further_columns(self) -> dict[str, Any]:
        """Return those optional columns, such as `layer` or `minus_time`, that any row fills."""
        columns = {
            key: column for key, column in self.columns().items() if key in _OPTIONAL_COLUMNS
        }
        columns |= {f"minus_{key}": column for key, column in self.minus.items()}
        return {key: column for key, column in columns.items() if is_given(column).any()}

    def elevations(self, grid: Grid) -> np.ndarray:
        """Return the elevation of each row in m, or NaN if it has none.

        It is `z`, or else the middle of the row's layer, or else the middle of the layer that holds
        the middle of its screen.
        """
        self.require_readings()
        top = grid.z0 + grid.nz * grid.dz
        middle = top - (self.layer - 0.5) * grid.dz  # Of the row's layer; NaN if it has none.
        faults = [
            (self.layer > grid.nz, f"is in a layer that the grid lacks: it has {grid.nz}"),
            (abs(self.z - middle) > grid.dz * (0.5 + 1e-9), "has a z outside its layer"),
        ]
        if grid.nz > 1:  # With one layer, a screen has no choice to make.
            screen_top = self.screen_top.clip(max=top)
            screen_bottom = self.screen_bottom.clip(min=grid.z0)
            off_grid = screen_top < screen_bottom
            off_layer = (screen_bottom > middle + grid.dz / 2) | (screen_top < middle - grid.dz / 2)
            faults += [
                (off_grid, f"has a screen outside the grid's z, {grid.z0:g} to {top:g}"),
                (off_layer, "has a screen outside its layer"),
            ]
            screen_middle = (screen_top + screen_bottom) / 2
            layers_below = ((screen_middle - grid.z0) // grid.dz).clip(max=grid.nz - 1)
            middle = np.where(np.isnan(middle), grid.z0 + (layers_below + 0.5) * grid.dz, middle)
        for faulty, cause in faults:
            if faulty.any():
                raise InputError(
                    f"{self.labels()[faulty.argmax()]} {cause}. Correct it; layer 1 is the top."
                )
        return np.where(np.isnan(self.z), middle, self.z)

    def positions(self, grid: Grid, rows: Any = slice(None)) -> np.ndarray:
        """Return the rows' distances in cells from the lowest corner, `(row, 3)` in `(z, y, x)`."""
        z = self.elevations(grid)
        labels = np.array(self.labels())[rows].tolist()
        interfaces = grid.edges()[0][1:-1, None]
        slack = 1e-6 * grid.dz
        above_bottom = self.screen_bottom + slack < interfaces
        below_top = interfaces < self.screen_top - slack
        crosses_layers = (above_bottom & below_top).any(0)
        faulty = (crosses_layers & np.isnan(self.z) & np.isnan(self.layer))[rows]
        if faulty.any():
            raise InputError(
                f"{labels[faulty.argmax()]} has a screen in several layers, and this model reads "
                "one point. Give its layer or z, or name it after a well with a radius and that "
                "screen."
            )
        return grid.positions(self.x[rows], self.y[rows], z[rows], labels)

    def series(self) -> list[np.ndarray]:
        """Return the rows that share a name, quantity, test and place, each set in time order."""
        places = np.nan_to_num(np.column_stack([vars(self)[key] for key in _PLACE_COLUMNS]))
        is_difference = self.is_difference
        if is_difference.any():  # The rows of a series must also subtract the same place.
            minus_names = np.unique(self.minus["name"].astype(str), return_inverse=True)[1]
            minus_places = [np.nan_to_num(self.minus[key]) for key in _PLACE_COLUMNS]
            places = np.column_stack([places, is_difference, minus_names, *minus_places])
        rows_by_series: dict[tuple[str, str, str, str, bytes], list[int]] = {}
        for row, (name, place) in enumerate(zip(self.name, places, strict=True)):
            key = name, self.quantity[row], self.test[row], self.model[row], place.tobytes()
            rows_by_series.setdefault(key, []).append(row)
        return [
            np.array(rows)[np.argsort(self.time[rows], kind="stable")]
            for rows in rows_by_series.values()
        ]

    def correlations(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the sets of rows whose errors correlate, each with its correlation matrix."""
        correlations = list(self._correlations)
        if self._covariance is not None:
            correlations = [(np.arange(len(self)), self._covariance / np.outer(self.std, self.std))]
        elif self._correlation_time:
            for rows in self.series():
                lags = np.abs(self.time[rows, None] - self.time[rows])
                correlations.append((rows, np.exp(-lags / self._correlation_time)))
        return correlations

    def error_model(self, device: torch.device) -> ErrorModel:
        """Return the likelihood of these observations, with its tensors on `device`."""
        std = torch.tensor(self.std, device=device)
        blocks = []
        for rows, correlation in self.correlations():
            factor, failed = torch.linalg.cholesky_ex(torch.tensor(correlation, device=device))
            if failed:
                raise InputError(
                    "The error covariance is not positive definite. With correlation_time, "
                    "remove readings that repeat a place and time."
                )
            blocks.append((torch.tensor(rows, device=device), factor))
        limits = torch.tensor(self.below_limit, device=device) if self.below_limit.any() else None
        return ErrorModel(
            value=torch.tensor(self.value, device=device),
            std=std,
            blocks=blocks,
            below_limit=limits,
            degrees=self._degrees_of_freedom,
        )
