"""Report how well each group of observations, and each series, is fitted.

A good overall fit can hide a small group that is fitted badly. A misfit is the root mean square
of the residuals in units of their errors. Where the groups were balanced, the errors of large
groups were widened by a factor for the inversion; the misfits here use the errors as stated.

If a model is right, n readings' squared misfit is a chi-square with n degrees of freedom, over n.
That says how far a few readings may be missed by chance.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy import special

from geoinv.analysis.assessment import GOOD_MISFIT
from geoinv.analysis.scores import quantiles
from geoinv.data.balance import balance_in_words
from geoinv.data.observations import Observations

_MOST_NAMED = 8  # The groups or series that one sentence lists.
_RARE = 0.01  # A miss with a smaller chance is not put down to the errors.


def group_summary(
    posterior: xr.Dataset, data: Observations, factors: Mapping[str, float]
) -> Iterator[dict[str, Any]]:
    """Yield an entry for each group, with the median member's misfit before and after inversion.

    `factors` are those by which balancing multiplied each group's errors in `data`, and they are
    undone here. A group's rows that are held out have a separate entry, with `fitted` false.
    """
    groups = np.array(data.groups())
    fitted = posterior["fitted"].to_numpy()
    cpu = torch.device("cpu")
    for name, is_fitted in dict.fromkeys(zip(groups.tolist(), fitted.tolist(), strict=True)):
        rows = (groups == name) & (fitted == is_fitted)
        factor = factors.get(name, 1.0) if is_fitted else 1.0
        stated_errors = data.take(rows).scaled(np.full(rows.sum(), 1 / factor)).error_model(cpu)
        entry = {
            "name": name,
            "fitted": is_fitted,
            "readings": int(rows.sum()),
            "std_factor": factor,
        }
        for prefix, weights in (("prior_", None), ("", posterior["weight"].to_numpy())):
            predicted = posterior[f"{prefix}predicted"].to_numpy()[:, rows]
            misfits = stated_errors.misfit(torch.tensor(predicted, device=cpu))
            entry[f"{prefix}misfit"] = float(quantiles(misfits, [0.5], weights))
        yield entry


def _is_missed(misfit: float, readings: int, among: int = 1) -> bool:
    """Return whether the errors would rarely give such a misfit, in any of `among` such groups.

    Stated errors are rough, so a misfit up to `GOOD_MISFIT` passes however many readings have it.
    """
    chance = special.chdtrc(readings, readings * misfit**2)
    return bool(misfit > GOOD_MISFIT and chance * among < _RARE)


def _missed_groups(fitted: Sequence[Mapping[str, Any]], among: int = 1) -> list[str]:
    """Return the names of the groups that `_is_missed`, in the order of their entries."""
    return [
        entry["name"] for entry in fitted if _is_missed(entry["misfit"], entry["readings"], among)
    ]


def group_verdict(entries: Sequence[Mapping[str, Any]]) -> list[tuple[str, str]]:
    """Return `(grade, sentence)` pairs on the entries of `group_summary`; none for one group."""
    fitted = [entry for entry in entries if entry["fitted"]]
    if len(fitted) < 2:
        return []
    worst_first = sorted(fitted, key=lambda entry: -entry["misfit"])
    listed = ", ".join(
        f"{entry['name']} {entry['misfit']:,.1f} (before: {entry['prior_misfit']:,.1f})"
        for entry in worst_first[:_MOST_NAMED]
    )
    if len(fitted) > _MOST_NAMED:
        listed += ", …"
    factors = {entry["name"]: entry["std_factor"] for entry in fitted}
    balanced = any(factor != 1 for factor in factors.values())
    detail = (
        f"The misfits by group, in {'the stated' if balanced else 'their'} errors, are {listed}."
    )
    sentences = [("fair", balance_in_words(factors))] if balanced else []
    missed_names = _missed_groups(worst_first)
    if not missed_names:
        return [*sentences, ("good", f"Every group is fitted. {detail}")]
    if len(missed_names) > 1:
        subject = f"groups {', '.join(missed_names[:_MOST_NAMED])} are"
    else:
        subject = f"group {missed_names[0]} is"
    if _missed_groups(fitted, among=len(fitted)):
        return [*sentences, ("poor", f"The {subject} badly fitted. {detail}")]
    text = f"The {subject} missed, though among {len(fitted)} groups that may be chance."
    return [*sentences, ("fair", f"{text} {detail}")]


def _series_rows(data: Observations) -> list[np.ndarray]:
    """Return the rows of each series. A reading with no name and no place stands alone."""
    return [
        rows
        for series in data.series()
        for rows in (series[:, None] if data.has_no_name_or_place(series[0]) else [series])
    ]


def series_verdict(
    posterior: xr.Dataset, data: Observations, entries: Sequence[Mapping[str, Any]]
) -> list[tuple[str, str]]:
    """Return a graded sentence on any wells or gauges whose misses hide in a group that fits.

    `entries` are those of `group_summary`. Errors with heavy tails expect outliers, and get none.
    """
    is_fitted = posterior["fitted"].to_numpy()
    fitted_data = data.take(is_fitted)
    cpu = torch.device("cpu")
    errors = fitted_data.error_model(cpu)
    if errors.degrees:
        return []
    predicted = torch.tensor(posterior["predicted"].to_numpy()[:, is_fitted], device=cpu)
    squares = errors.residuals(predicted).square().numpy()
    all_series = _series_rows(fitted_data)
    member_misfits = np.stack([squares[:, rows].mean(1) ** 0.5 for rows in all_series], axis=1)
    weights = posterior["weight"].to_numpy()
    misfits = quantiles(torch.tensor(member_misfits, device=cpu), [0.5], weights)[0].numpy()

    missed_groups = _missed_groups([entry for entry in entries if entry["fitted"]])
    groups = fitted_data.groups()
    row_numbers = np.flatnonzero(is_fitted) + 1
    missed = []
    for index in np.argsort(-misfits):
        rows = all_series[index]
        first = rows[0]
        is_hidden = groups[first] not in missed_groups
        if is_hidden and _is_missed(misfits[index], len(rows), among=len(all_series)):
            name = fitted_data.name[first] or f"observation {row_numbers[first]}"
            test = f" in test {fitted_data.test[first]}" if fitted_data.test[first] else ""
            missed.append(f"{name}{test} by {misfits[index]:,.1f}")
    if not missed:
        return []
    listed = ", ".join(missed[:_MOST_NAMED]) + (", …" if len(missed) > _MOST_NAMED else "")
    text = f"Some readings are missed by more times their error than chance allows: {listed}."
    return [("fair", f"{text} Check their values, places and errors.")]
