"""Choosing which observations are fitted, and which are held out to test the predictions.

Rows are usually held out by whole pumping tests, wells or groups, either as the user names them or
in turn, as the folds of a cross-validation.
"""

from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations

_MAX_LISTED_NAMES = 12


def _listed(names: list[str]) -> str:
    """Join names with commas, cutting a long list short."""
    text = ", ".join(names[:_MAX_LISTED_NAMES])
    return text + ", …" if len(names) > _MAX_LISTED_NAMES else text


def _rows_named(observations: Observations, name: str) -> np.ndarray:
    """Return a mask of the rows of the test, well or group called `name`.

    A prefix, as in `well:A`, says which of the three is meant.
    """
    columns = {
        "test": np.array(observations.test),
        "well": np.array(observations.name),
        "group": np.array(observations.groups()),
    }
    # A test often bears the name of its pumped well, and then the name means the test.
    meanings = [(kind, name) for kind in columns]
    prefix, _, bare_name = name.partition(":")
    if prefix in columns:
        meanings.append((prefix, bare_name))
    for kind, wanted in meanings:
        rows = columns[kind] == wanted
        if kind == "well":  # A difference would pass on the reading that it subtracts.
            rows = rows | (observations.minus["name"] == wanted)
        if wanted and rows.any():
            return rows
    hints = []
    for kind, column in columns.items():
        if known_names := list(filter(None, dict.fromkeys(column.tolist()))):
            hints.append(f"The {kind}s are {_listed(known_names)}.")
    raise InputError(
        f"hold_out: no test, well or group is called {name!r}. {' '.join(hints)}".strip()
    )


def fitted_rows(observations: Observations, hold_out: Any) -> np.ndarray:
    """Return which rows are fitted, as bool `(observation,)`.

    `hold_out` is None, names of tests, wells or groups, or true for each row to leave out.
    """
    entries = np.atleast_1d(np.asarray([] if hold_out is None else hold_out))
    if entries.dtype == bool:
        if entries.shape != (len(observations),):
            raise InputError(
                f"hold_out has {entries.size} entries for {len(observations)} observations."
            )
        held_out = entries
    else:
        held_out = np.zeros(len(observations), bool)
        for name in entries.tolist():
            held_out |= _rows_named(observations, str(name))
    if held_out.all():
        raise InputError("hold_out leaves no observation to fit. Hold out fewer tests or wells.")
    return ~held_out


def _well_names(observations: Observations) -> list[str]:
    """Return each row's name. An unnamed row is called after its place, or else its number."""
    names = list(observations.name)
    for number, rows in enumerate(observations.series(), start=1):
        if not names[rows[0]]:
            for row in rows:
                names[row] = (
                    f"row {row + 1}"
                    if observations.has_no_name_or_place(row)
                    else f"place {number}"
                )
    return names


def folds_of(observations: Observations, most: int) -> dict[str, np.ndarray]:
    """Return the folds of a cross-validation, as masks of rows by the folds' titles.

    A fold is one pumping test or, if there is only one test, one well. If that would make more than
    `most` folds, each fold has several tests or wells.
    """
    names = observations.test
    if len(set(names)) < 2:
        names = _well_names(observations)
    distinct = list(dict.fromkeys(names))
    if len(distinct) < 2:
        raise InputError("Validation needs at least two tests or two wells, to leave one out.")
    # Neighbours in a file often stand side by side in the field, so they go to different folds.
    folds = [distinct[first::most] for first in range(min(most, len(distinct)))]
    return {_listed(fold): np.isin(names, fold) for fold in folds}
