"""Which observations are fitted, and which are only predicted."""

from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations

_MOST_LISTED = 12


def _rows_named(observations: Observations, name: str) -> np.ndarray:
    columns = {"test": np.array(observations.test), "well": np.array(observations.name)}
    columns["group"] = np.array(observations.groups())
    kind, _, rest = name.partition(":")
    # A test often bears the name of its pumped well, and then the name means the test.
    tries = [*((own, name) for own in columns), *([(kind, rest)] if kind in columns else [])]
    for own, wanted in tries:
        # A difference would pass on the reading that it subtracts.
        rows = (columns[own] == wanted) | ((observations.minus["name"] == wanted) & (own == "well"))
        if wanted and rows.any():
            return rows
    known = {own: [n for n in dict.fromkeys(names.tolist()) if n] for own, names in columns.items()}
    lists = [
        f"The {own}s are {', '.join(names[:_MOST_LISTED])}{', …' * (len(names) > _MOST_LISTED)}."
        for own, names in known.items()
        if names
    ]
    raise InputError(
        f"hold_out: no test, well or group is called {name!r}. {' '.join(lists)}".strip()
    )


def fitted_rows(observations: Observations, hold_out: Any) -> np.ndarray:
    """Bool `(observation,)`. `hold_out` is None, names, or true for each row to leave out."""
    given = np.atleast_1d(np.asarray([] if hold_out is None else hold_out))
    if given.dtype == bool:
        if given.shape != (len(observations),):
            raise InputError(
                f"hold_out has {given.size} entries for {len(observations)} observations."
            )
        held = given
    else:
        held = np.zeros(len(observations), bool)
        for name in given.tolist():
            held |= _rows_named(observations, str(name))
    if held.all():
        raise InputError("hold_out leaves no observation to fit. Hold out fewer tests or wells.")
    return ~held


def folds_of(observations: Observations, most: int) -> dict[str, np.ndarray]:
    """The rows of each test or, with one test, of each well; or of `most` groups of them."""
    names = observations.test
    if len(set(names)) < 2:
        names = list(observations.name)
        for number, rows in enumerate(observations.series(), start=1):
            for row in rows if not names[rows[0]] else ():
                names[row] = f"row {row + 1}" if observations.is_loose(row) else f"place {number}"
    distinct = list(dict.fromkeys(names))
    if len(distinct) < 2:
        raise InputError("Validation needs at least two tests or two wells, to leave one out.")
    # Neighbours in a file often stand side by side, so each group takes every so many.
    groups = [distinct[first::most] for first in range(min(most, len(distinct)))]
    return {
        ", ".join(own[:_MOST_LISTED]) + ", …" * (len(own) > _MOST_LISTED): np.isin(names, own)
        for own in groups
    }
