"""An external program's parameters as a table, with the transforms of a PEST control file.

Each row is one parameter, and its `transform` says how it varies:

    log     unknown and log-normal, with the median `value`, and `std` in log10 units
    none    unknown and normal, with the mean `value` and the standard deviation `std`
    fixed   always `value`
    tied    keeps the ratio that its `value` has to that of its parent, named in `tied_to`

The `log` and `none` parameters are called adjustable, as in PEST; `low` and `high` bound them. The
program gets each parameter times its `scale`, plus its `offset`.
"""

import hashlib
from collections import Counter
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError, naming
from geoinv.io.tables.table_files import only_table
from geoinv.roles.numbers import Numbers
from geoinv.simulators.running.simulator import Values

_ADJUSTABLE_TRANSFORMS = ("log", "none")
TRANSFORMS = (*_ADJUSTABLE_TRANSFORMS, "fixed", "tied")
_REQUIRED_COLUMNS = ("name", "transform", "value")
COLUMNS = (*_REQUIRED_COLUMNS, "std", "low", "high", "scale", "offset", "tied_to", "group")


class _ParameterColumns:
    """The columns of a parameter file by name, with defaults for those that it leaves out."""

    def __init__(self, path: str | Path) -> None:
        self.table = only_table(
            path,
            # The header is the row that has all the required columns.
            [lambda row, _: set(_REQUIRED_COLUMNS) <= set(map(str.lower, row))],
            ", ".join(_REQUIRED_COLUMNS),
        )
        self._headings = [heading.lower() for heading in self.table.headings]
        for heading in self._headings:
            if heading not in COLUMNS or self._headings.count(heading) > 1:
                raise InputError(
                    f"{path} cannot have that column {heading!r}. Use each of "
                    f"{', '.join(COLUMNS)} at most once."
                )

    def texts(self, name: str) -> np.ndarray:
        """Return a column's text `(row,)`, which is all "" if there is no such column."""
        if name not in self._headings:
            return np.full(len(self.table), "", object)
        return self.table.text(self._headings.index(name)).map_rows(str)

    def numbers(self, name: str, default: float = np.nan) -> np.ndarray:
        """Return a column's numbers `(row,)`, with the default wherever one is missing."""
        is_present = name in self._headings
        values = self.table.numbers(self._headings.index(name)) if is_present else np.nan
        return np.broadcast_to(np.where(np.isnan(values), default, values), len(self.table))


class ParameterTable:
    """A checked table of parameters, which gives their prior and the values for each run.

    Attributes:
        names: every parameter's name as written, in the table's order.
        unknowns: the prior of the adjustable parameters, or None if there are none.
    """

    def __init__(self, path: str | Path) -> None:
        columns = _ParameterColumns(path)
        self.path = columns.table.path.absolute()
        self.names: list[str] = columns.texts("name").tolist()
        transforms = np.array([transform.lower() for transform in columns.texts("transform")])
        is_tied = transforms == "tied"
        self._is_adjustable = np.isin(transforms, _ADJUSTABLE_TRANSFORMS)
        row_by_name = {name.lower(): row for row, name in enumerate(self.names)}
        parents = np.array([row_by_name.get(name.lower(), -1) for name in columns.texts("tied_to")])
        self._values = columns.numbers("value")
        std = columns.numbers("std")
        self._check_rows(columns, transforms, parents, std)

        self._tied_rows = np.flatnonzero(is_tied)
        self._parent_rows = parents[is_tied]
        parent_values = self._values[self._parent_rows]
        # Where both values are 0, the tied parameter equals its parent.
        self._tied_ratios = np.divide(
            self._values[is_tied],
            parent_values,
            out=1 + 0 * parent_values,
            where=parent_values != 0,
        )
        self._scale = columns.numbers("scale", 1)
        self._offset = columns.numbers("offset", 0)

        self.unknowns: Numbers | None = None
        if self._is_adjustable.any():
            adjustable = self._is_adjustable
            low = columns.numbers("low", -np.inf)
            high = columns.numbers("high", np.inf)
            with naming(str(path)):
                self.unknowns = Numbers(
                    columns.texts("name")[adjustable].tolist(),
                    centre=self._values[adjustable],
                    spread=std[adjustable],
                    log=(transforms == "log")[adjustable],
                    low=low[adjustable],
                    high=high[adjustable],
                )

    def _check_rows(
        self,
        columns: _ParameterColumns,
        transforms: np.ndarray,
        parents: np.ndarray,
        std: np.ndarray,
    ) -> None:
        """Refuse the first faulty row. `parents` has the row that each is tied to, or -1."""
        names = [name.lower() for name in self.names]
        name_counts = Counter(names)
        is_tied = transforms == "tied"
        has_adjustable_parent = (parents >= 0) & self._is_adjustable[parents]
        names_a_parent = columns.texts("tied_to") != ""
        for faults, cause in (
            ([len(name.split()) != 1 for name in names], "needs a name without spaces"),
            ([name_counts[name] > 1 for name in names], "has a name that is used twice"),
            (~np.isin(transforms, TRANSFORMS), f"needs a transform: {', '.join(TRANSFORMS)}"),
            (np.isnan(self._values), "needs a value"),
            (self._is_adjustable & ~(std > 0), "needs a positive std, or the transform fixed"),
            (is_tied & ~has_adjustable_parent, "must be tied_to a log or none one"),
            (~is_tied & names_a_parent, "has a tied_to, so its transform must be tied"),
            (
                is_tied & (self._values[parents] == 0) & (self._values != 0),
                "cannot keep a ratio to a parameter whose value is 0",
            ),
        ):
            is_faulty = np.asarray(faults)
            if is_faulty.any():
                name = self.names[is_faulty.argmax()]
                raise InputError(f"{columns.table.where(is_faulty)}: {name!r} {cause}.")

    def digest(self) -> str:
        """Return a SHA-256 hash of the table's file."""
        return hashlib.sha256(self.path.read_bytes()).hexdigest()

    def without_effect(self, used_names: set[str]) -> list[str]:
        """Return the adjustable parameters that the program does not use, even through a tie.

        Args:
            used_names: the parameters that the program's inputs hold, in lower case.
        """
        has_effect = np.array([name.lower() in used_names for name in self.names])
        parents_of_used = self._parent_rows[has_effect[self._tied_rows]]
        has_effect[parents_of_used] = True
        return [self.names[row] for row in np.flatnonzero(self._is_adjustable & ~has_effect)]

    def for_program(self, values: Values) -> np.ndarray:
        """Return every parameter as the program gets it, in the order of `names`.

        Args:
            values: one member's values by name, which include the adjustable parameters.
        """
        numbers = self._values.copy()
        if self.unknowns:
            adjusted = map(values.__getitem__, self.unknowns.names)
            numbers[self._is_adjustable] = np.fromiter(adjusted, float)
        numbers[self._tied_rows] = self._tied_ratios * numbers[self._parent_rows]
        return numbers * self._scale + self._offset
