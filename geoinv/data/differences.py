"""Rows that are one reading less another: those that were measured so, and those derived."""

from typing import Annotated, Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.data.observations import HEIGHTS, WHERE, Observations, is_given

Table = dict[str, Any]
_LONGEST_SERIES = 5000


def placed_by_name(table: Table, known: Table) -> Table:
    """Rows with a name and no place take the place that the name has among the `known`."""
    table = {key: values.copy() for key, values in table.items()}
    nowhere = np.isnan(table["x"]) & (table["name"] != "") & (table["quantity"] != "flow")
    has_height = np.any([is_given(table[key]) for key in HEIGHTS], axis=0)
    for name in dict.fromkeys(table["name"][nowhere]):
        same = np.flatnonzero((known["name"] == name) & ~np.isnan(known["x"]))
        own = nowhere & (table["name"] == name)
        for keys, rows in ((("x", "y"), own), (HEIGHTS, own & ~has_height), (("model",), own)):
            rows = rows & ~is_given(table[keys[0]])
            for key in keys if len(same) and rows.any() else ():
                if len(set(map(str, known[key][same]))) > 1:
                    raise InputError(
                        f"{name!r} is read at more than one {key}, so its name does not say which "
                        f"is meant. Give its {key}, or give each point a name of its own."
                    )
                table[key][rows] = known[key][same[0]]
    return table


def subtracted(rows: Observations, known: Table) -> Table:
    """What the rows that are differences subtract. It is like the row, but for what is given."""
    own, other = rows.columns(), rows.minus
    renamed = is_given(other["name"]) & (other["name"] != own["name"])
    moved = renamed | is_given(other["x"])
    raised = renamed | np.any([is_given(other[key]) for key in HEIGHTS], axis=0)
    replaced = dict.fromkeys(("x", "y"), moved) | dict.fromkeys(HEIGHTS, raised)
    table = own | {
        key: np.where(replaced.get(key, is_given(other[key])), other[key], own[key])
        for key in WHERE
    }
    table["model"] = np.where(renamed, other["model"], table["model"])
    table = {key: values[rows.is_difference] for key, values in table.items()}
    return placed_by_name(table, known)


def _references(data: Observations, wanted: np.ndarray, between: str) -> np.ndarray:
    """For each row, the first of its series or the highest at its place and time; or -1."""
    first = np.full(len(data), -1)
    if between == "times":
        sets = [own[wanted[own]] for own in data.series() if not data.is_loose(own[0])]
        sets = [own for own in sets if len(own) and np.ptp(data.time[own]) > 0]
    else:
        height = np.where(np.isnan(data.z), (data.screen_top + data.screen_bottom) / 2, data.z)
        places: dict[Any, list[int]] = {}
        for row in np.flatnonzero(wanted & ~np.isnan(data.x)):
            where = data.x[row], data.y[row], str(data.time[row]), data.model[row]
            places.setdefault((*where, data.quantity[row], data.test[row]), []).append(int(row))
        sets = []
        for own in (np.array(own) for own in places.values() if len(own) > 1):
            depths = -height[own] if np.isnan(data.layer[own]).any() else data.layer[own]
            if np.isnan(depths).any():
                raise InputError(
                    f"{data.labels()[own[0]]} shares its place with others, and it is not known "
                    "which lies highest. Give them all a layer, or all an elevation."
                )
            sets += [own[depths.argsort(kind="stable")]] * bool(np.ptp(depths))
    for own in sets:
        if len(own) > _LONGEST_SERIES:
            raise InputError(
                f"{data.labels()[own[0]]} is one of {len(own):,} readings in a series, which is "
                "too many for differences. Thin them, as with table.thin=100."
            )
        first[own] = own[0]
    return first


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
    """The observations with differences in place of readings, and the errors that these have.

    Differences from one reading share its error, so they correlate. Rows that have nothing to
    subtract stay as they are.
    """
    data, count = observations, len(observations)
    for name in (name for name in groups or () if name not in data.groups()):
        known = ", ".join(dict.fromkeys(data.groups()))
        raise InputError(f"No group is called {name!r}. The groups are {known}.")
    wanted = np.isin(data.groups(), groups) if groups else np.equal(data.quantity, "head")
    first = _references(data, wanted & ~data.is_difference & ~data.below_limit, between)
    is_first = first == np.arange(count)
    if not len(rows := np.flatnonzero((first >= 0) & ~is_first)):
        raise InputError(
            f"No readings differ in their {between} alone, so there are no differences to take. "
            "Check the groups, and that the rows have times, layers or elevations."
        )
    less = sparse.csr_array((np.ones(len(rows)), (rows, first[rows])), shape=(count, count))
    mixing = sparse.csr_array(sparse.identity(count)) - less
    covariance = mixing @ _covariance(data) @ mixing.T
    covariance += sparse.diags((offset or 0) ** 2 * is_first.astype(float))
    columns = data.columns()
    minus = {key: values.copy() for key, values in data.minus.items()}
    for key in ("time",) if between == "times" else ("name", "x", "y", *HEIGHTS, "model"):
        minus[key][rows] = columns[key][first[rows]]
    std = np.sqrt(covariance.diagonal())
    derived = Observations(
        mixing @ data.value, std, below_limit=data.below_limit, minus=minus, **columns
    )
    sets = connected_components(covariance, directed=False)[1]
    order = np.lexsort((data.time, sets))
    blocks = np.split(order, np.flatnonzero(np.diff(sets[order])) + 1)
    correlations = [
        (own, covariance[own][:, own].toarray() / np.outer(std[own], std[own]))
        for own in blocks
        if len(own) > 1
    ]
    derived = derived.with_errors(std, correlations)
    return derived if offset else derived.take(~is_first)


def _covariance(data: Observations) -> Any:
    alone, parts = np.ones(len(data), bool), []
    for rows, matrix in data.correlations():
        alone[rows] = False
        parts.append((matrix.ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows))))
    parts.append((np.ones(alone.sum()), np.flatnonzero(alone), np.flatnonzero(alone)))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    values = values * data.std[rows] * data.std[columns]
    return sparse.csr_array((values, (rows, columns)), shape=(len(data), len(data)))
