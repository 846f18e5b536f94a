"""Observations that are one reading less another, such as changes in head or vertical gradients.

A difference cancels an error that both readings share, such as a wrong datum. Its row describes
the first reading, and its `minus` columns say how the subtracted one differs. `subtracted` spells
those readings out for a forward model. `differences` turns plain readings into differences from a
"reference": the first reading of a time series, or the highest of a vertical profile.
"""

from typing import Annotated, Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.data.observations import HEIGHTS, WHERE, Observations, is_given

Table = dict[str, Any]
"""Columns of equal length by name, as `Observations.columns` gives them."""

_LONGEST_SERIES = 5000  # Readings; the differences in a series have a dense correlation matrix.


def placed_by_name(table: Table, known: Table) -> Table:
    """Return a copy in which each row with a name and no place has that name's place in `known`."""
    table = {key: column.copy() for key, column in table.items()}
    unplaced = np.isnan(table["x"]) & (table["name"] != "") & (table["quantity"] != "flow")
    has_height = np.any([is_given(table[key]) for key in HEIGHTS], axis=0)
    for name in dict.fromkeys(table["name"][unplaced]):
        known_rows = np.flatnonzero((known["name"] == name) & ~np.isnan(known["x"]))
        named = unplaced & (table["name"] == name)
        for keys, rows in (
            (("x", "y"), named),
            (HEIGHTS, named & ~has_height),
            (("model",), named),
        ):
            blank_rows = rows & ~is_given(table[keys[0]])
            if not (len(known_rows) and blank_rows.any()):
                continue
            for key in keys:
                if len(set(map(str, known[key][known_rows]))) > 1:
                    raise InputError(
                        f"{name!r} is read at more than one {key}, so its name does not say which "
                        f"is meant. Give its {key}, or give each point a name of its own."
                    )
                table[key][blank_rows] = known[key][known_rows[0]]
    return table


def subtracted(rows: Observations, known: Table) -> Table:
    """Return a table of the readings that are subtracted, one for each difference in `rows`.

    Each is like its row, except for what `minus` gives. One with another name does not inherit the
    row's place, but looks its name up in `known`.
    """
    columns = rows.columns()
    minus = rows.minus
    other_name = is_given(minus["name"]) & (minus["name"] != columns["name"])
    other_xy = other_name | is_given(minus["x"])
    other_height = other_name | np.any([is_given(minus[key]) for key in HEIGHTS], axis=0)
    replaced_rows = dict.fromkeys(("x", "y"), other_xy) | dict.fromkeys(HEIGHTS, other_height)
    table = columns | {
        key: np.where(replaced_rows.get(key, is_given(minus[key])), minus[key], columns[key])
        for key in WHERE
    }
    table["model"] = np.where(other_name, minus["model"], table["model"])
    table = {key: column[rows.is_difference] for key, column in table.items()}
    return placed_by_name(table, known)


def _time_series(data: Observations, wanted: np.ndarray) -> list[np.ndarray]:
    """Return the wanted rows of each series that has several times, the earliest first."""
    series = [
        rows[wanted[rows]] for rows in data.series() if not data.has_no_name_or_place(rows[0])
    ]
    return [rows for rows in series if len(rows) and np.ptp(data.time[rows]) > 0]


def _vertical_profiles(data: Observations, wanted: np.ndarray) -> list[np.ndarray]:
    """Return the sets of wanted rows that differ only in their level, the highest first."""
    height = np.where(np.isnan(data.z), (data.screen_top + data.screen_bottom) / 2, data.z)
    rows_by_place: dict[Any, list[int]] = {}
    for row in np.flatnonzero(wanted & ~np.isnan(data.x)):
        # The time is text, so that the NaN of steady readings equals itself.
        place_and_time = data.x[row], data.y[row], str(data.time[row]), data.model[row]
        key = (*place_and_time, data.quantity[row], data.test[row])
        rows_by_place.setdefault(key, []).append(int(row))
    profiles = []
    for rows in map(np.array, rows_by_place.values()):
        if len(rows) < 2:
            continue
        depths = -height[rows] if np.isnan(data.layer[rows]).any() else data.layer[rows]
        if np.isnan(depths).any():
            raise InputError(
                f"{data.labels()[rows[0]]} shares its place with others, and it is not known "
                "which lies highest. Give them all a layer, or all an elevation."
            )
        if np.ptp(depths):
            profiles.append(rows[depths.argsort(kind="stable")])
    return profiles


def _reference_rows(data: Observations, wanted: np.ndarray, between: str) -> np.ndarray:
    """Return the index of each row's reference, or -1 if it has none. A reference has itself."""
    references = np.full(len(data), -1)
    find_sets = _time_series if between == "times" else _vertical_profiles
    for rows in find_sets(data, wanted):
        if len(rows) > _LONGEST_SERIES:
            raise InputError(
                f"{data.labels()[rows[0]]} is one of {len(rows):,} readings in a series, which is "
                "too many for differences. Thin them, as with table.thin=100."
            )
        references[rows] = rows[0]
    return references


@checked
def differences(
    observations: Observations,
    between: Annotated[
        Literal["times", "layers"],
        Key(
            "Subtract from each reading the first of its series, or the highest at the same x, y "
            "and time."
        ),
    ] = "times",
    *,
    groups: Annotated[
        list[str] | None, Key("The groups whose readings are treated so. Null is all heads.")
    ] = None,
    offset: Annotated[
        float | None,
        Key(
            "The std of an error that those readings share, such as a wrong datum. The subtracted "
            "reading is then fitted too, with this error added. With null it is left out.",
            "m",
            above=0,
        ),
    ] = None,
) -> Observations:
    """Return the observations with differences in place of readings, and the errors of these.

    Differences from one reading share its error, so they correlate. Rows that have nothing to
    subtract stay as they are.
    """
    count = len(observations)
    wanted = _rows_in_groups(observations, groups)
    wanted = wanted & ~observations.is_difference & ~observations.below_limit
    references = _reference_rows(observations, wanted, between)
    is_reference = references == np.arange(count)
    rows = np.flatnonzero((references >= 0) & ~is_reference)
    if not len(rows):
        raise InputError(
            f"No readings differ in their {between} alone, so there are no differences to take. "
            "Check the groups, and that the rows have times, layers or elevations."
        )

    # The new values are D v, so their covariance is D C Dᵀ.
    entries = np.ones(len(rows)), (rows, references[rows])
    pick_reference = sparse.csr_array(entries, shape=(count, count))
    differencing = sparse.csr_array(sparse.identity(count)) - pick_reference
    covariance = differencing @ _sparse_covariance(observations) @ differencing.T
    covariance += sparse.diags((offset or 0) ** 2 * is_reference.astype(float))
    std = np.sqrt(covariance.diagonal())

    columns = observations.columns()
    minus = {key: column.copy() for key, column in observations.minus.items()}
    differing_keys = ("time",) if between == "times" else ("name", "x", "y", *HEIGHTS, "model")
    for key in differing_keys:
        minus[key][rows] = columns[key][references[rows]]
    values = differencing @ observations.value
    derived = Observations(
        values, std, below_limit=observations.below_limit, minus=minus, **columns
    )
    derived = derived.with_errors(std, _correlation_blocks(covariance, std, observations.time))
    return derived if offset else derived.take(~is_reference)


def _rows_in_groups(data: Observations, groups: list[str] | None) -> np.ndarray:
    """Return a mask of the rows in these groups, or of all heads if there are no groups."""
    if not groups:
        return np.equal(data.quantity, "head")
    for name in groups:
        if name not in data.groups():
            known = ", ".join(dict.fromkeys(data.groups()))
            raise InputError(f"No group is called {name!r}. The groups are {known}.")
    return np.isin(data.groups(), groups)


def _sparse_covariance(data: Observations) -> Any:
    """Return the covariance of the errors as a sparse `(observation, observation)` matrix."""
    uncorrelated = np.ones(len(data), bool)
    triplets = []  # Correlations, with their row and column indices.
    for rows, matrix in data.correlations():
        uncorrelated[rows] = False
        triplets.append((matrix.ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows))))
    diagonal = np.flatnonzero(uncorrelated)
    triplets.append((np.ones(len(diagonal)), diagonal, diagonal))
    correlations, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    values = correlations * data.std[rows] * data.std[columns]
    return sparse.csr_array((values, (rows, columns)), shape=(len(data), len(data)))


def _correlation_blocks(
    covariance: Any, std: np.ndarray, times: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each set of correlated rows, in order of time, with its correlation matrix."""
    block_of_row = connected_components(covariance, directed=False)[1]
    order = np.lexsort((times, block_of_row))
    blocks = np.split(order, np.flatnonzero(np.diff(block_of_row[order])) + 1)
    return [
        (rows, covariance[rows][:, rows].toarray() / np.outer(std[rows], std[rows]))
        for rows in blocks
        if len(rows) > 1
    ]
