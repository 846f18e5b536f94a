"""A program's parameters as a table, with the transforms of a PEST control file."""

import hashlib
from collections import Counter
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError, naming
from geoinv.io.tables.table_files import only_table
from geoinv.roles.numbers import Numbers
from geoinv.simulators.running.simulator import Values

TRANSFORMS = ("log", "none", "fixed", "tied")
COLUMNS = (
    "name",
    "transform",
    "value",
    "std",
    "low",
    "high",
    "scale",
    "offset",
    "tied_to",
    "group",
)
_NEEDED = COLUMNS[:3]


class ParameterTable:
    """The program gets `value × scale + offset`. A tied parameter keeps its ratio to another.

    Attributes:
        unknowns: the prior of those that are `log` or `none`, if there are any.
    """

    def __init__(self, path: str | Path) -> None:
        table = only_table(
            path, [lambda row, _: {*_NEEDED} <= {*map(str.lower, row)}], ", ".join(_NEEDED)
        )
        self.path, headings = table.path.absolute(), [own.lower() for own in table.headings]
        for heading in headings:
            if heading not in COLUMNS or headings.count(heading) > 1:
                raise InputError(
                    f"{path} cannot have that column {heading!r}. Use each of "
                    f"{', '.join(COLUMNS)} at most once."
                )

        def texts(name: str) -> np.ndarray:
            if name not in headings:
                return np.full(len(table), "", object)
            return table.text(headings.index(name)).each(str)

        def numbers(name: str, usual: float = np.nan) -> np.ndarray:
            own = table.numbers(headings.index(name)) if name in headings else np.nan
            return np.broadcast_to(np.where(np.isnan(own), usual, own), len(table))

        self.names: list[str] = texts("name").tolist()
        kinds = np.array([kind.lower() for kind in texts("transform")])
        keys = [name.lower() for name in self.names]
        rows, uses = {key: row for row, key in enumerate(keys)}, Counter(keys)
        self._free, tied = np.isin(kinds, TRANSFORMS[:2]), kinds == "tied"
        parents = np.array([rows.get(name.lower(), -1) for name in texts("tied_to")])
        self._value, std = numbers("value"), numbers("std")
        for bad, cause in (
            ([len(key.split()) != 1 for key in keys], "needs a name without spaces"),
            ([uses[key] > 1 for key in keys], "has a name that is used twice"),
            (~np.isin(kinds, TRANSFORMS), f"needs a transform: {', '.join(TRANSFORMS)}"),
            (np.isnan(self._value), "needs a value"),
            (self._free & ~(std > 0), "needs a positive std, or the transform fixed"),
            (tied & ((parents < 0) | ~self._free[parents]), "must be tied_to a log or none one"),
            (~tied & (texts("tied_to") != ""), "has a tied_to, so its transform must be tied"),
            (
                tied & (self._value[parents] == 0) & (self._value != 0),
                "cannot keep a ratio to a parameter whose value is 0",
            ),
        ):
            if (wrong := np.asarray(bad)).any():
                raise InputError(f"{table.where(wrong)}: {self.names[wrong.argmax()]!r} {cause}.")
        self._tied, self._parents = np.flatnonzero(tied), parents[tied]
        below = self._value[self._parents]
        self._ratios = np.divide(self._value[tied], below, out=1 + 0 * below, where=below != 0)
        self._scale, self._offset = numbers("scale", 1), numbers("offset", 0)
        self.unknowns: Numbers | None = None
        if self._free.any():
            bounds = numbers("low", -np.inf), numbers("high", np.inf)
            columns = texts("name"), self._value, std, kinds == "log", *bounds
            with naming(str(path)):
                self.unknowns = Numbers(*(own[self._free] for own in columns))  # type: ignore[arg-type]

    def digest(self) -> str:
        return hashlib.sha256(self.path.read_bytes()).hexdigest()

    def without_effect(self, used: set[str]) -> list[str]:
        """The unknowns that are neither among these lower-case names nor followed by one."""
        matters = np.array([name.lower() in used for name in self.names])
        matters[self._parents[matters[self._tied]]] = True
        return [self.names[row] for row in np.flatnonzero(self._free & ~matters)]

    def for_program(self, values: Values) -> np.ndarray:
        """In the order of `names`."""
        own = self._value.copy()
        if self.unknowns:
            own[self._free] = np.fromiter(map(values.__getitem__, self.unknowns.names), float)
        own[self._tied] = self._ratios * own[self._parents]
        return own * self._scale + self._offset
